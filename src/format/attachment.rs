//! What a daemon remembers of each disk that it serves, so that it can serve it again.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::device::Serial;
use super::envelope::{Magic, Record};
use super::limits::Limits;
use super::record::VolumeRecord;
use super::{Name, NameError, Position, StreamId};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct AttachmentRecord {
    pub disk: DiskName,
    /// Tells the volume from a later one of the same name, or from one in another store.
    pub id: StreamId,
    /// Does the same for a snapshot.
    pub snapshot_created: Option<Timestamp>,
    /// For a replica that is read without a claim: the last object that its reader sees.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replica: Option<Position>,
    pub socket: PathBuf,
    pub since: Timestamp,
    pub options: AttachOptions,
    /// A detach has begun.
    pub leaving: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ephemeral: Option<Ephemeral>,
}

/// A volume that exists only while it is attached.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ephemeral {
    /// The store has no such record.
    pub volume: VolumeRecord,
    /// The kernel's boot id when it was made.
    pub boot: Option<String>,
}

/// Why a volume is attached to a host that does not own it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Unclaimed {
    /// Its guest is expected from another host.
    Incoming,
    /// Its guest has left for another host or a file. Format version 2 had a field here.
    HandedOver {},
}

impl Record for AttachmentRecord {
    const MAGIC: Magic = *b"FBLKATCH";
}

impl Record for Unclaimed {
    const MAGIC: Magic = *b"FBLKUNCL";
}

/// What can be attached: `VOLUME`, or `VOLUME@SNAPSHOT`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct DiskName {
    pub volume: Name,
    pub snapshot: Option<Name>,
}

impl From<Name> for DiskName {
    fn from(volume: Name) -> Self {
        let snapshot = None;
        Self { volume, snapshot }
    }
}

impl FromStr for DiskName {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let Some((volume, snapshot)) = text.split_once('@') else {
            return text.parse::<Name>().map(Self::from);
        };
        Ok(Self {
            volume: volume.parse()?,
            snapshot: Some(snapshot.parse()?),
        })
    }
}

impl TryFrom<String> for DiskName {
    type Error = NameError;

    fn try_from(text: String) -> Result<Self, NameError> {
        text.parse()
    }
}

impl From<DiskName> for String {
    fn from(name: DiskName) -> Self {
        name.to_string()
    }
}

impl fmt::Display for DiskName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.snapshot {
            Some(snapshot) => write!(f, "{}@{snapshot}", self.volume),
            None => self.volume.fmt(f),
        }
    }
}

/// An attachment that an earlier release recorded lacks the later options.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct AttachOptions {
    /// Absolute. The default is in the daemon's socket directory.
    pub socket: Option<PathBuf>,
    pub access: SocketAccess,
    pub read_only: bool,
    pub force: bool,
    /// Refuse if it is attached already, and a guest is connected.
    pub if_unused: bool,
    pub preload: bool,
    pub hydrate: bool,
    /// Whether its boot and its launches are learned from.
    pub record: bool,
    /// In place of the daemon's setting.
    pub fill: Option<Fill>,
    /// The socket speaks NBD, in place of vhost-user.
    pub nbd: bool,
    /// Its downloads yield to those of other volumes, until it is promoted.
    pub standby: bool,
    /// Do not claim the volume until a migrating guest starts here.
    pub incoming: bool,
    pub limits: Limits,
    /// In place of the disk's own.
    pub serial: Option<Serial>,
}

impl Default for AttachOptions {
    fn default() -> Self {
        Self {
            socket: None,
            access: SocketAccess::default(),
            read_only: false,
            force: false,
            if_unused: false,
            preload: true,
            hydrate: false,
            record: true,
            fill: None,
            nbd: false,
            standby: false,
            incoming: false,
            limits: Limits::default(),
            serial: None,
        }
    }
}

/// Whether a guest that keeps waiting has the disk around its misses fetched for it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Fill {
    Auto,
    Off,
}

/// Who may connect. Whatever is unset takes the daemon's setting.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SocketAccess {
    /// A name or a number, as is the group.
    pub owner: Option<String>,
    pub group: Option<String>,
    pub mode: Option<SocketMode>,
}

/// Permission bits, written in octal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct SocketMode(pub u32);

impl FromStr for SocketMode {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match u32::from_str_radix(text, 8) {
            Ok(bits) if bits <= 0o777 => Ok(Self(bits)),
            _ => Err(format!(
                "invalid mode {text:?}: write it in octal, like \"0660\""
            )),
        }
    }
}

impl TryFrom<String> for SocketMode {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<SocketMode> for String {
    fn from(mode: SocketMode) -> Self {
        format!("{:04o}", mode.0)
    }
}
