//! The catalog's records: names, claims, manifests, holds and intents. Each is JSON in an envelope.

use std::collections::BTreeMap;
use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::attachment::DiskName;
use super::device::{SectorSize, Serial};
use super::envelope::{Magic, Record};
use super::migration::GuestStop;
use super::saved::SavedState;
use super::{Epoch, LogSeq, Name, Position, Seq, StreamId, Token};

/// Stands for a host's name where the record that gave it is lost.
pub const UNKNOWN_HOST: &str = "an unknown host";

/// What an image says about itself, so that its relatives can be found.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Labels {
    pub family: Option<String>,
    pub owner: Option<String>,
    pub tags: BTreeMap<String, String>,
}

/// Gives a sealed stream its name. Writing it is the last step of an import.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ImageRecord {
    pub name: Name,
    pub id: StreamId,
    pub created: Timestamp,
    /// The disk's size in bytes.
    pub size: u64,
    /// The bytes of the frames that are not all zeros, and what they take in the store.
    pub data_bytes: u64,
    pub stored_bytes: u64,
    /// Where the checkpoint of its disk is.
    pub position: Position,
    pub labels: Labels,
    /// For a committed image, the image that its volume came from. It is a hint, not a dependency.
    pub parent: Option<ImageRef>,
    #[serde(default, skip_serializing_if = "SectorSize::is_default")]
    pub sector_size: SectorSize,
    /// Present for a saved state, which is an ordinary image to release 0.1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub saved: Option<Box<SavedState>>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ImageRef {
    pub name: Name,
    pub id: StreamId,
}

/// The checkpoint that a volume started from.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    /// The image's or volume's name at the time.
    pub name: Name,
    /// Absent for an image.
    pub snapshot: Option<Name>,
    pub stream: StreamId,
    pub position: Position,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.snapshot {
            Some(snapshot) => write!(f, "{}@{snapshot}", self.name),
            None => write!(f, "{}", self.name),
        }
    }
}

/// Gives a volume its name. All that can change about the volume is in its [`Manifest`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeRecord {
    pub name: Name,
    pub id: StreamId,
    pub created: Timestamp,
    /// Its origin, then that one's origin, and so on. A blank volume has none.
    pub ancestry: Vec<Origin>,
    /// The image at the end of the ancestry, if it ends in one.
    pub image: Option<ImageRef>,
    #[serde(default, skip_serializing_if = "SectorSize::is_default")]
    pub sector_size: SectorSize,
    /// Absent for a volume that release 0.1 made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub serial: Option<Serial>,
}

impl VolumeRecord {
    /// The serial number of the volume, or of its snapshot, when it is attached as `disk`.
    pub fn serial_as(&self, disk: &DiskName) -> Serial {
        match (&self.serial, &disk.snapshot) {
            (None, _) => Serial::truncated(disk),
            (Some(serial), None) => serial.clone(),
            (Some(_), Some(_)) => Serial::distinct(disk, self.id),
        }
    }
}

/// What the records of images and volumes have in common.
pub trait NameRecord: Record + Clone + PartialEq + Send + Sync {
    const KIND: StreamKind;
    fn name(&self) -> &Name;
    fn id(&self) -> StreamId;
    fn with_name(self, name: Name) -> Self;
}

macro_rules! name_record {
    ($record:ty, $kind:expr, $magic:literal) => {
        impl Record for $record {
            const MAGIC: Magic = *$magic;

            fn version(&self) -> u16 {
                self.sector_size.version()
            }
        }

        impl NameRecord for $record {
            const KIND: StreamKind = $kind;

            fn name(&self) -> &Name {
                &self.name
            }

            fn id(&self) -> StreamId {
                self.id
            }

            fn with_name(self, name: Name) -> Self {
                Self { name, ..self }
            }
        }
    };
}

name_record!(ImageRecord, StreamKind::Image, b"FBLKIMAG");
name_record!(VolumeRecord, StreamKind::Volume, b"FBLKVOLU");

/// A state directory, and the machine that it is on.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct HostId {
    pub id: Token,
    pub name: String,
}

/// Takes an epoch. It is written create-only, so each epoch has one owner.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub host: HostId,
    pub since: Timestamp,
    /// Lets a retry recognise its own first try.
    pub write_id: Token,
    /// The owner only copies the volume from another store, and gives way to any writer.
    pub replicating: bool,
    /// The owner's epoch, if it is later than the one in the key. A replica skips epochs this way,
    /// and still has to win the next key, as everyone does.
    pub raised_to: Option<Epoch>,
    /// The owner writes mirrors of its manifests and checkpoints, which release 0.1 does not.
    #[serde(default)]
    pub mirrors: bool,
}

impl Claim {
    /// Stands for a claim that is lost. No host can take it for its own.
    pub fn by_unknown_host(since: Timestamp) -> Self {
        Self {
            host: HostId {
                id: Token(0),
                name: UNKNOWN_HOST.into(),
            },
            since,
            write_id: Token(0),
            replicating: false,
            raised_to: None,
            mirrors: false,
        }
    }

    pub fn is_by_unknown_host(&self) -> bool {
        self.host.id == Token(0)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub name: Name,
    pub created: Timestamp,
    pub size: u64,
    /// Where its checkpoint is.
    pub position: Position,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    /// The epoch's owner may be writing.
    Held,
    /// All data is stored, and anyone may claim the next epoch.
    Released,
    /// As `Released`, and nothing but `replicate` has written here.
    Replica,
    Removed,
}

/// A volume's changing state. Only an epoch's owner writes one, and only the one with the highest
/// (epoch, revision) counts, so nothing that a stale owner writes is ever read.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    pub epoch: Epoch,
    pub revision: u64,
    pub phase: Phase,
    pub size: u64,
    /// The first object of each epoch that recovery may still need, in order. An epoch ends where
    /// the next one starts.
    pub lineage: Vec<Position>,
    /// The stream is known to reach this object. A run that ends sooner is damage, not a prefix.
    pub floor: Seq,
    /// The store's last log record when this epoch began, and an epoch in or before which it was
    /// stored. Objects that a collector has added since do not change it. Release 0.1 drops it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_write: Option<(Epoch, LogSeq)>,
    /// The local log that feeds the stream. Any other log is stale.
    pub log: Option<Token>,
    /// Random for each try at opening the volume, so that a state directory knows its own manifests
    /// from those of a copy of it. A version 1 host drops it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub opening: Option<Token>,
    pub snapshots: Vec<Snapshot>,
    /// For a replica. Release 0.1 leaves it out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub copied_from: Option<CopiedFrom>,
    /// The owner has stored everything and stopped, and a host that has the running guest may claim
    /// the volume. To release 0.1 it is still held.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub handed_over: bool,
    /// Where its guests last stopped, oldest first. Release 0.1 drops them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub stops: Vec<GuestStop>,
}

impl Manifest {
    /// Where object `seq` is, unless it is older than the lineage.
    pub fn position_of(&self, seq: Seq) -> Option<Position> {
        let start = self.lineage.iter().rfind(|start| start.seq <= seq)?;
        Some(Position { seq, ..*start })
    }

    pub fn snapshot(&self, name: &Name) -> Option<&Snapshot> {
        self.snapshots.iter().find(|known| known.name == *name)
    }
}

/// What `replicate` last saw of a replica's source.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct CopiedFrom {
    /// The epoch in the key of its newest claim, and that claim's write id.
    pub claim: Option<(Epoch, Token)>,
    /// The epoch and revision of its manifest.
    pub manifest: (Epoch, u64),
    /// No takeover can cut off the objects up to this one.
    pub settled: Seq,
}

/// A running process, identified well enough to tell on its own machine that it has died.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Process {
    pub hostname: String,
    /// The kernel's boot id and the pid namespace.
    pub scope: String,
    pub pid: u32,
}

/// A claim to be alive, which its process renews.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heartbeat {
    pub process: Process,
    /// For readers that cannot go by when the store says that the record was written.
    pub expires: Timestamp,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Holder {
    Clone(Name),
    Reader(Heartbeat),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Keeps {
    /// This checkpoint, and the objects that it maps to.
    Checkpoint(Position),
    /// Whatever was alive at this position or at any later one.
    Since(Position),
}

/// Stops part of a stream from being deleted.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hold {
    pub holder: Holder,
    pub keeps: Keeps,
    /// The snapshot that the holder asked for. Two snapshots may share a checkpoint.
    pub snapshot: Option<Name>,
    /// For messages: the ephemeral volume that the reader serves.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ephemeral: Option<Name>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StreamKind {
    Image,
    Volume,
}

impl StreamKind {
    pub fn noun(self) -> &'static str {
        match self {
            Self::Image => "image",
            Self::Volume => "volume",
        }
    }
}

/// Marks a stream that is being made or removed, so that what an interruption leaves is found.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Intent {
    pub kind: StreamKind,
    pub name: Name,
    /// The stream on which this one has a hold.
    pub origin: Option<StreamId>,
    /// Absent once no process is at work on it.
    pub heartbeat: Option<Heartbeat>,
}

impl Intent {
    pub fn for_image(name: &Name) -> Self {
        Self {
            kind: StreamKind::Image,
            name: name.clone(),
            origin: None,
            heartbeat: None,
        }
    }

    pub fn for_volume(volume: &VolumeRecord) -> Self {
        Self {
            kind: StreamKind::Volume,
            name: volume.name.clone(),
            origin: volume.ancestry.first().map(|origin| origin.stream),
            heartbeat: None,
        }
    }
}

macro_rules! magics {
    ($($record:ty = $magic:literal),* $(,)?) => {
        $(impl Record for $record {
            const MAGIC: Magic = *$magic;
        })*
    };
}

magics! {
    HostId = b"FBLKHOST",
    Claim = b"FBLKCLAM",
    Manifest = b"FBLKMANI",
    Hold = b"FBLKHOLD",
    Intent = b"FBLKINTT",
}
