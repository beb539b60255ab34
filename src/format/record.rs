//! The catalog's records: the store's identity, manifests, holds and intents. Each is JSON in an
//! envelope.

use std::collections::BTreeMap;
use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::attachment::DiskName;
use super::device::{SectorSize, Serial};
use super::envelope::{Magic, Record};
use super::migration::GuestStop;
use super::saved::SavedState;
use super::{Epoch, LogSeq, Name, Position, Revision, Seq, StreamId, Token};

/// Stands for a host's name where the record that gave it is lost.
pub const UNKNOWN_HOST: &str = "an unknown host";

/// Where a store has its [`StoreRecord`].
pub const STORE_KEY: &str = "store";
/// Earlier releases take these keys for an image and a volume that they are too old to read, and
/// then neither sweep nor repair the store.
pub const GUARD_KEYS: [&str; 2] = ["images/needs-foreblk-0.3", "volumes/needs-foreblk-0.3"];

/// How many terms a manifest keeps, and at least how many epochs its lineage keeps.
pub const KEPT_EPOCHS: usize = 64;

/// Tells a store from an empty folder, from a replica, and from any other store at the same place.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoreRecord {
    pub id: Token,
    pub created: Timestamp,
    /// The server was seen to honour create-only writes when this record was written.
    pub create_only: bool,
}

/// What an image says about itself, so that its relatives can be found.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Labels {
    pub family: Option<String>,
    pub owner: Option<String>,
    pub tags: BTreeMap<String, String>,
}

/// Describes an image. It is part of the image's [`Manifest`].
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
    /// Present for a saved state.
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

/// A volume's name, and what was fixed when it was created. It is part of the volume's [`Manifest`].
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

/// A state directory, and the machine that it is on.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct HostId {
    pub id: Token,
    pub name: String,
}

/// Which host holds a volume, and since when by that host's clock.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub host: HostId,
    pub since: Timestamp,
}

impl Claim {
    /// Stands for a claim that is lost. No host can take it for its own.
    pub fn by_unknown_host(since: Timestamp) -> Self {
        let host = HostId {
            id: Token(0),
            name: UNKNOWN_HOST.into(),
        };
        Self { host, since }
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
    /// A host holds the volume, and may have writes that the store lacks.
    Held,
    /// All data is stored, and any host may take the volume.
    Released,
    /// As `Released`, and nothing but `replicate` has written here.
    Replica,
}

/// What a stream is.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Subject {
    Image(ImageRecord),
    Volume(VolumeRecord),
    /// The stream was removed, was never finished, or is only kept for its clones. Its data goes
    /// with the last hold on it. A manifest that says so is a *tombstone*.
    Nameless(Links),
}

impl Subject {
    pub fn name(&self) -> Option<(StreamKind, &Name)> {
        match self {
            Self::Image(image) => Some((StreamKind::Image, &image.name)),
            Self::Volume(volume) => Some((StreamKind::Volume, &volume.name)),
            Self::Nameless(_) => None,
        }
    }

    pub fn stream(&self) -> Option<StreamId> {
        match self {
            Self::Image(image) => Some(image.id),
            Self::Volume(volume) => Some(volume.id),
            Self::Nameless(_) => None,
        }
    }

    pub fn renamed(self, name: Name) -> Self {
        match self {
            Self::Image(image) => Self::Image(ImageRecord { name, ..image }),
            Self::Volume(volume) => Self::Volume(VolumeRecord { name, ..volume }),
            nameless @ Self::Nameless(_) => nameless,
        }
    }

    pub fn links(&self) -> Links {
        match self {
            Self::Image(image) => Links::of_image(&image.name),
            Self::Volume(volume) => Links::of_volume(volume),
            Self::Nameless(links) => links.clone(),
        }
    }
}

/// Where a stream has keys outside its own folder, which have to go when the stream does.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Links {
    /// The name that may point to the stream.
    pub name: Option<(StreamKind, Name)>,
    /// The streams on which this one has a hold.
    pub origins: Vec<StreamId>,
}

impl Links {
    pub fn of_image(name: &Name) -> Self {
        Self {
            name: Some((StreamKind::Image, name.clone())),
            origins: Vec::new(),
        }
    }

    pub fn of_volume(volume: &VolumeRecord) -> Self {
        Self {
            name: Some((StreamKind::Volume, volume.name.clone())),
            origins: Vec::from_iter(volume.ancestry.first().map(|origin| origin.stream)),
        }
    }
}

/// An epoch in which a host served the volume. It is stored as a list, to keep manifests small.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(Epoch, Token, Token)", into = "(Epoch, Token, Token)")]
pub struct Term {
    pub epoch: Epoch,
    pub host: Token,
    /// Random. A store that was restored from a backup uses the epoch again, but not this token.
    pub writer: Token,
}

impl From<(Epoch, Token, Token)> for Term {
    fn from((epoch, host, writer): (Epoch, Token, Token)) -> Self {
        Self {
            epoch,
            host,
            writer,
        }
    }
}

impl From<Term> for (Epoch, Token, Token) {
    fn from(term: Term) -> Self {
        (term.epoch, term.host, term.writer)
    }
}

/// The whole state of an image or a volume. Each change is a new manifest with the next revision,
/// written create-only, and only the highest revision counts.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    pub revision: Revision,
    /// The revision before this one need not be in the store. Any other manifest that lacks its
    /// predecessor was written after its stream had been removed.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_first: bool,
    /// Random for each owner, which thus knows its own manifests from all others.
    pub writer: Token,
    pub subject: Subject,
    /// It rises with each new owner.
    pub epoch: Epoch,
    pub phase: Phase,
    /// Present while the phase is `Held`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub claim: Option<Claim>,
    /// The host from which the volume was taken by force, until the new owner's epoch has begun.
    /// That host may still have the only copy of some writes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub displaced: Option<Claim>,
    pub size: u64,
    /// The first object of each epoch that recovery may still need, in order. An epoch ends where
    /// the next one starts.
    pub lineage: Vec<Position>,
    /// The latest epochs in which the volume was served, oldest first.
    pub terms: Vec<Term>,
    /// The stream is known to reach this object. A run that ends sooner is damage, not a prefix.
    pub floor: Seq,
    /// A log record that was once the store's last, and an epoch in or before which it was stored.
    /// Objects that a collector has added since do not change it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_write: Option<(Epoch, LogSeq)>,
    /// The local log that feeds the stream. Any other log is stale.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub log: Option<Token>,
    /// Random for each try at opening the volume, so that a state directory knows its own manifests
    /// from those of a copy of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub opening: Option<Token>,
    pub snapshots: Vec<Snapshot>,
    /// For a replica.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub copied_from: Option<CopiedFrom>,
    /// The holder has stored everything and stopped, or has not yet begun to serve a volume that it
    /// found at rest. A host that has the running guest may take the volume.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub handed_over: bool,
    /// Where its guests last stopped, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub stops: Vec<GuestStop>,
}

impl Manifest {
    /// The first manifest of a stream that no host holds.
    pub fn new(subject: Subject, size: u64) -> Self {
        Self {
            revision: Revision::FIRST,
            is_first: true,
            writer: Token::random(),
            subject,
            epoch: Epoch(0),
            phase: Phase::Released,
            claim: None,
            displaced: None,
            size,
            lineage: Vec::new(),
            terms: Vec::new(),
            floor: Seq(0),
            last_write: None,
            log: None,
            opening: None,
            snapshots: Vec::new(),
            copied_from: None,
            handed_over: false,
            stops: Vec::new(),
        }
    }

    pub fn volume(&self) -> Option<&VolumeRecord> {
        match &self.subject {
            Subject::Volume(volume) => Some(volume),
            _ => None,
        }
    }

    pub fn image(&self) -> Option<&ImageRecord> {
        match &self.subject {
            Subject::Image(image) => Some(image),
            _ => None,
        }
    }

    pub fn is_tombstone(&self) -> bool {
        matches!(self.subject, Subject::Nameless(_))
    }

    /// Whether every write is stored, so that the volume ends exactly at `floor`.
    pub fn is_at_rest(&self) -> bool {
        self.phase != Phase::Held || self.handed_over
    }

    /// Lets go of a volume whose last object is `floor`.
    pub fn release(&mut self, floor: Seq) {
        self.phase = Phase::Released;
        self.floor = floor;
        self.claim = None;
        self.displaced = None;
        self.log = None;
        self.handed_over = false;
    }

    /// Where object `seq` is, unless it is older than the lineage.
    pub fn position_of(&self, seq: Seq) -> Option<Position> {
        let start = self.lineage.iter().rfind(|start| start.seq <= seq)?;
        Some(Position { seq, ..*start })
    }

    pub fn snapshot(&self, name: &Name) -> Option<&Snapshot> {
        self.snapshots.iter().find(|known| known.name == *name)
    }

    /// Whether this host is known to have served the volume in that epoch.
    pub fn was_served_by(&self, epoch: Epoch, host: Token) -> bool {
        (self.terms.iter()).any(|term| term.epoch == epoch && term.host == host)
    }
}

/// What `replicate` last saw of a replica's source.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct CopiedFrom {
    /// The epoch and the revision of the source's manifest.
    pub manifest: (Epoch, Revision),
    /// The source's last term: its epoch, and its writer's token.
    pub term: Option<(Epoch, Token)>,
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

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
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

/// Says that a stream is being made or removed, so that the sweep finds what an interruption leaves.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Intent {
    pub links: Links,
    /// The stream comes from another store, by `replicate`.
    pub is_copy: bool,
    /// Present while a process is making the stream, which no one else may then remove.
    pub heartbeat: Option<Heartbeat>,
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
    StoreRecord = b"FBLKSTOR",
    ImageRecord = b"FBLKIMAG",
    Manifest = b"FBLKSTAT",
    Hold = b"FBLKHOLD",
    Intent = b"FBLKWORK",
}
