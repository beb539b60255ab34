//! The daemon that serves all of a host's volumes, and the client that commands it.
//!
//! An attachment outlives the process: it is recorded in the state directory, and the next daemon
//! serves it again at the same socket. Operations on one disk take turns, and none of them holds
//! the table of attachments across an await, so `status` and other disks never wait for the store.

mod attach;
mod capacity;
mod client;
mod control;
mod create;
mod custody;
mod detach;
mod front_end;
mod http;
mod job;
mod limit;
mod memory;
mod metrics;
mod migration;
mod protocol;
pub mod qemu;
mod restore;
mod same_store;
mod served;
mod service;
mod signals;
mod socket;
mod state_dir;
mod status;
mod take_back;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;

pub use crate::format::attachment::{AttachOptions, DiskName, SocketAccess, SocketMode};
pub use client::{Client, ClientError, store_identity};
pub use job::{Job, Offline};
pub use protocol::NewVolume;
pub use service::{serve, serve_until};
pub use signals::{stop_requested, unless_stopped};
pub use socket::{check_length as check_socket_length, default_socket};
pub use state_dir::{StateDir, require_own};
pub use status::{Status, VolumeState, VolumeStatus};

use crate::cache::Fetcher;
use crate::cache::evict::Policy;
use crate::catalog::Catalog;
use crate::format::attachment::AttachmentRecord;
use crate::prefetch::{Prefetcher, boot, runtime};
use crate::util::keyed_mutex::KeyedMutex;
use crate::volume::Host;
use served::Served;

pub const DEFAULT_CACHE_BYTES: u64 = 20 << 30;
pub const DEFAULT_LOG_BYTES: u64 = 4 << 30;

pub struct Options {
    pub state_dir: StateDir,
    /// As [`store_identity`] spells it.
    pub store: String,
    /// As [`crate::store::endpoint`] spells it.
    pub endpoint: Option<String>,
    pub cache_bytes: u64,
    pub eviction: Policy,
    pub preload: boot::Config,
    pub predict: runtime::Config,
    /// For each volume.
    pub tuning: crate::volume::Tuning,
    /// Whether the guests' I/O to the log and the cache goes through the page cache.
    pub io_mode: crate::uring::IoMode,
    /// The most I/O threads that one volume has.
    pub workers: usize,
    pub socket_dir: PathBuf,
    pub socket_access: SocketAccess,
    pub metrics: Option<SocketAddr>,
}

struct Daemon {
    options: Options,
    catalog: Catalog,
    fetcher: Arc<Fetcher>,
    host: Arc<Host>,
    prefetcher: Prefetcher,
    peers: Arc<crate::vhost::Peers>,
    /// An entry changes only under its disk's lock.
    attachments: Mutex<BTreeMap<DiskName, Attachment>>,
    locks: KeyedMutex<DiskName>,
    ready: AtomicBool,
    capacity: capacity::Capacity,
}

#[derive(Clone)]
struct Attachment {
    record: AttachmentRecord,
    state: State,
}

#[derive(Clone)]
enum State {
    Open(Arc<Served>),
    /// It is from before a restart, and cannot be opened yet, for this reason.
    Waiting(String),
    /// It is from before a restart, and will not be opened unless someone attaches it again.
    Failed(String),
}

impl Daemon {
    fn attachment(&self, disk: &DiskName) -> Option<Attachment> {
        self.attachments.lock().get(disk).cloned()
    }

    fn all_attachments(&self) -> Vec<Attachment> {
        self.attachments.lock().values().cloned().collect()
    }

    fn set(&self, record: AttachmentRecord, state: State) {
        let disk = record.disk.clone();
        let replaced = self
            .attachments
            .lock()
            .insert(disk, Attachment { record, state });
        drop(replaced);
    }

    async fn remember(&self, record: &AttachmentRecord) -> anyhow::Result<()> {
        let (state_dir, record) = (self.options.state_dir.clone(), record.clone());
        crate::uring::blocking(move || state_dir.remember(&record)).await
    }
}

/// An error and its causes on one line, leaving out any cause that the line already quotes.
pub fn explain(error: &anyhow::Error) -> String {
    let mut line = error.to_string();
    for cause in error.chain().skip(1).map(ToString::to_string) {
        if !line.contains(&cause) {
            line = format!("{line}: {cause}");
        }
    }
    line
}
