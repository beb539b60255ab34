//! What a host keeps beside a volume's write log: the log's marks, and a copy of the volume's map.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::checkpoint::{self, Checkpoint};
use super::envelope::{self, Magic, Record};
use super::migration::{GuestStop, Visit};
use super::object::{HEADER_MAGIC, Header};
use super::record::VolumeRecord;
use super::{Epoch, FormatError, LogSeq, Token, ensure};

/// The room for each of the two copies of the marks.
const MARKS_COPY_BYTES: usize = 4096;

/// What the host knows to be true of a log and of the store that it feeds. The numbers may lag, so
/// each is a lower bound: a log or a store that falls short of one has lost something.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marks {
    /// Where the store was when the volume was last opened.
    pub store: String,
    /// The last epoch that this state directory began. It is 0 until there has been one.
    pub epoch: Epoch,
    /// The manifest's `opening` for that epoch, and for each later try, whose manifest may yet land.
    pub openings: Vec<Token>,
    pub stored: LogSeq,
    pub durable: LogSeq,
    /// The last record in an object that this epoch has sent, and that the store may thus have.
    #[serde(default)]
    pub sent: LogSeq,
    /// The disk's size in bytes.
    pub size: u64,
    /// The visit that is being served.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub visit: Option<Visit>,
    /// The volume's stops, which reach its manifest only with a release or a hand-over.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub stops: Vec<GuestStop>,
}

impl Record for Marks {
    const MAGIC: Magic = *b"FBLKMARK";
}

impl Marks {
    /// Two copies, in a file of a fixed size that a full disk can still overwrite.
    pub fn encode_file(&self) -> Vec<u8> {
        let mut copy = self.encode();
        copy.resize(copy.len().next_multiple_of(MARKS_COPY_BYTES), 0);
        copy.repeat(2)
    }

    pub fn decode_file(bytes: &[u8]) -> Result<Self, FormatError> {
        let (first, second) = bytes.split_at(bytes.len() / 2);
        match Self::decode(first) {
            Err(newer @ FormatError::Newer { .. }) => Err(newer),
            first => first.or_else(|_| Self::decode(second)),
        }
    }
}

/// Says what a [`LocalMap`] is the map of.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct MapLabel {
    /// The kernel's boot id. The file is never synced, so it counts only within one boot.
    pub boot: String,
    pub store: String,
    pub volume: VolumeRecord,
    /// In bytes.
    pub size: u64,
    pub contents: MapContents,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MapContents {
    /// The volume itself, less the writes in this log.
    Volume {
        log: Token,
    },
    Snapshot {
        created: Timestamp,
    },
}

impl Record for MapLabel {
    const MAGIC: Magic = *b"FBLKLMAP";
}

/// A label and a checkpoint, then the header of each object since, and a new label for each resize.
pub struct LocalMap {
    pub label: MapLabel,
    pub head: Checkpoint,
}

impl LocalMap {
    /// The start of the file. Append [`Header::encode`] and [`MapLabel::encode`] to it.
    pub fn encode(&self) -> Vec<u8> {
        [self.label.encode(), self.head.encode()].concat()
    }

    /// An entry that is cut short is an error. It cannot be told from one whose length is damaged,
    /// which would hide all later ones.
    pub fn decode(mut bytes: &[u8]) -> Result<Self, FormatError> {
        let mut label = MapLabel::decode(take(&MapLabel::MAGIC, &mut bytes)?)?;
        let mut head = Checkpoint::decode(take(&checkpoint::MAGIC, &mut bytes)?)?;
        while !bytes.is_empty() {
            if bytes.starts_with(&MapLabel::MAGIC) {
                label = MapLabel::decode(take(&MapLabel::MAGIC, &mut bytes)?)?;
                continue;
            }
            let header = Header::decode(take(&HEADER_MAGIC, &mut bytes)?)?;
            let position = header.object.position;
            ensure(
                position.seq == head.position.seq.next(),
                "an object is left out",
            )?;
            head.layout.apply(&header);
            (head.position, head.log_seq) = (position, header.log_seq);
        }
        Ok(Self { label, head })
    }
}

/// Splits off the envelope at the start of `bytes`.
fn take<'a>(magic: &Magic, bytes: &mut &'a [u8]) -> Result<&'a [u8], FormatError> {
    let len = envelope::claimed_len(magic, bytes)?;
    bytes.split_off(..len).ok_or(FormatError::Truncated)
}
