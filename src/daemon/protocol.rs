//! The control protocol: a connection carries one request and one reply, each a line of JSON.
//!
//! It is private to foreblk, and a command and its daemon are of one release.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::catalog::Base;
use crate::format::attachment::{AttachOptions, DiskName};
use crate::format::limits::LimitChange;
use crate::format::saved::MemoryImage;
use crate::format::{Name, StreamId};

#[derive(Debug, Serialize, Deserialize)]
pub struct Message {
    /// The store that the sender means, if it was told one.
    pub store: Option<String>,
    /// The S3 server that it means, if it was told one.
    pub endpoint: Option<String>,
    /// The sender was given a key, and so expects its data to be encrypted.
    pub has_key: bool,
    pub request: Request,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Status,
    /// Whether the daemon's store has a key in this scratch folder.
    FindMarker {
        folder: String,
    },
    Attach {
        disk: DiskName,
        options: AttachOptions,
    },
    Limit {
        disk: DiskName,
        change: LimitChange,
    },
    Create {
        name: Name,
        new: NewVolume,
        options: AttachOptions,
    },
    Detach {
        disk: DiskName,
        how: Detach,
    },
    Run {
        volume: Name,
        job: Job,
    },
    Promote {
        volume: Name,
    },
    Rename {
        volume: Name,
        to: Name,
    },
    KeepPacks {
        images: Vec<Name>,
    },
    /// It ends if its client leaves.
    WarmImage {
        image: Name,
        all: bool,
    },
    AwaitCreation {
        volume: Name,
    },
    /// Erases the cached frames of a stream that has been removed.
    EraseCached {
        stream: StreamId,
    },
    /// Does the part of the hourly sweep that concerns this host's own files.
    SweepHost,
    /// It comes with the file to fill, and ends if its client leaves.
    LoadMemory {
        image: MemoryImage,
        standby: bool,
    },
}

/// Work that needs a volume open.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Job {
    Sync,
    Resize(u64),
    Collect,
    CreateSnapshot(Name),
    RemoveSnapshot(Name),
}

/// A volume that is made by attaching it.
#[derive(Debug, Serialize, Deserialize)]
pub struct NewVolume {
    pub base: Base,
    pub ephemeral: bool,
    /// Answer when the volume exists, rather than when its socket listens.
    pub wait: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Detach {
    Always,
    IfUnused,
    Discard,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Attached {
    pub socket: PathBuf,
    /// Write logs that were found to be stale, and where they are now.
    pub set_aside: Vec<PathBuf>,
}

pub type Reply<T> = Result<T, Refusal>;

#[derive(Debug, Clone, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Refusal {
    #[error("{0} is not attached on this host")]
    NotAttached(DiskName),
    #[error("the daemon serves the store {serving}, not {asked}; use another --state-dir for that")]
    OtherStore { serving: String, asked: String },
    #[error(
        "the daemon has {store} at {serving}, and nothing shows that {asked} is the same server; \
         set AWS_ENDPOINT_URL as the daemon has it, or use another --state-dir for that server"
    )]
    OtherServer {
        store: String,
        serving: String,
        asked: String,
    },
    #[error("{0}")]
    Failed(String),
}
