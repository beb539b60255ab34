//! The object: a numbered, immutable batch of frames.
//!
//! `table header frames header header_length:u32`. The table says where each frame is. Its size
//! follows from the object's length in sectors, so a reader fetches it with one ranged GET. The
//! header says which disk ranges the data belongs to; recovery cannot go on without it, so a
//! second copy ends the object.

use std::ops::Range;
use std::sync::Arc;

use super::cast::{narrow, to_usize};
use super::envelope::{self, Magic, Reader, put_varint};
use super::frame;
use super::{
    Epoch, FRAME_SECTORS, FormatError, FrameId, LogSeq, Position, SECTOR_BYTES, Sector, Seq,
    StreamId, ensure, random_bits,
};

const TABLE_MAGIC: Magic = *b"FBLKOBJT";
pub const HEADER_MAGIC: Magic = *b"FBLKOBJH";
/// The most data in one object, before compression: 256 MiB.
pub const MAX_SECTORS: u64 = 4096 * FRAME_SECTORS;

/// What a reader must know about an object to find and verify its frames.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Object {
    pub stream: StreamId,
    pub position: Position,
    /// Random, with the low 16 bits clear. It keeps frame ids unique even across copies of a store.
    pub tag: u128,
    /// The length of its data. Every frame but the last is full.
    pub sectors: u32,
}

impl Object {
    /// The fewest bytes that [`Self::encode`] writes.
    pub(super) const MIN_ENCODED_BYTES: usize = 35;

    pub fn new(stream: StreamId, position: Position, sectors: u64) -> Self {
        assert!(sectors <= MAX_SECTORS, "an object holds at most 256 MiB");
        Self {
            stream,
            position,
            tag: random_bits() << 16,
            sectors: narrow(sectors),
        }
    }

    pub fn frames(&self) -> u32 {
        self.sectors.div_ceil(narrow(FRAME_SECTORS))
    }

    pub fn frame_id(&self, index: u32) -> FrameId {
        FrameId(self.tag | u128::from(index))
    }

    /// The uncompressed length of a frame, in bytes.
    pub fn frame_len(&self, index: u32) -> usize {
        let rest = u64::from(self.sectors).saturating_sub(u64::from(index) * FRAME_SECTORS);
        to_usize(rest.min(FRAME_SECTORS) * SECTOR_BYTES)
    }

    /// The length of the frame table at the start of the object.
    pub fn table_len(&self) -> u64 {
        (envelope::OVERHEAD_BYTES + 16 + 4 * (self.frames() as usize + 1)) as u64
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.stream.0.to_le_bytes());
        out.extend_from_slice(&self.tag.to_le_bytes());
        put_varint(out, self.position.epoch.0);
        put_varint(out, self.position.seq.0);
        put_varint(out, self.sectors.into());
    }

    pub(super) fn decode(reader: &mut Reader) -> Result<Self, FormatError> {
        let (stream, tag) = (StreamId(reader.u128()?), reader.u128()?);
        ensure(tag & 0xffff == 0, "an object's tag has low bits set")?;
        Ok(Self {
            stream,
            tag,
            position: Position {
                epoch: Epoch(reader.varint()?),
                seq: Seq(reader.varint()?),
            },
            sectors: reader.bounded_u32(MAX_SECTORS)?,
        })
    }
}

/// One frame of one object. While it exists, this process's collector keeps the object.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FrameRef {
    pub object: Arc<Object>,
    pub index: u32,
}

impl FrameRef {
    pub fn id(&self) -> FrameId {
        self.object.frame_id(self.index)
    }

    /// The uncompressed length in bytes.
    pub fn data_len(&self) -> usize {
        self.object.frame_len(self.index)
    }
}

/// What an object does to a range of the disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Change {
    /// The range reads as zeros.
    Zero,
    /// The range reads as the object's next sectors.
    Write,
    /// Like `Write`, but only where the disk still maps to this place in an older object of the
    /// stream. The collector writes these, so it cannot undo a newer write.
    Move { from: Seq, offset: u32 },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Extent {
    pub start: Sector,
    pub sectors: u64,
    pub change: Change,
}

impl Extent {
    /// How much of the object's data the extent takes.
    pub fn data_sectors(&self) -> u64 {
        match self.change {
            Change::Zero => 0,
            Change::Write | Change::Move { .. } => self.sectors,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Header {
    pub object: Object,
    /// The last log record that this object and those before it hold.
    pub log_seq: LogSeq,
    /// In disk order, without overlap. The object's data is theirs, end to end.
    pub extents: Vec<Extent>,
}

impl Header {
    pub fn new(
        stream: StreamId,
        position: Position,
        log_seq: LogSeq,
        extents: Vec<Extent>,
    ) -> Self {
        let sectors = extents.iter().map(Extent::data_sectors).sum();
        Self {
            object: Object::new(stream, position, sectors),
            log_seq,
            extents,
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut body = Vec::new();
        self.object.encode(&mut body);
        put_varint(&mut body, self.log_seq.0);
        put_varint(&mut body, self.extents.len() as u64);
        let mut end = Sector(0);
        for extent in &self.extents {
            put_varint(&mut body, extent.start - end);
            put_varint(&mut body, extent.sectors);
            match extent.change {
                Change::Zero => body.push(0),
                Change::Write => body.push(1),
                Change::Move { from, offset } => {
                    body.push(2);
                    put_varint(&mut body, from.0);
                    put_varint(&mut body, offset.into());
                }
            }
            end = extent.start + extent.sectors;
        }
        envelope::seal(&HEADER_MAGIC, &body)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let mut reader = Reader::new(envelope::open(&HEADER_MAGIC, bytes)?);
        let object = Object::decode(&mut reader)?;
        let log_seq = LogSeq(reader.varint()?);
        let count = reader.count(3)?;
        let mut extents = Vec::with_capacity(count);
        let mut end = Sector(0);
        for _ in 0..count {
            let start = end + reader.bounded(Sector::LIMIT - end)?;
            let sectors = reader.bounded(Sector::LIMIT - start)?;
            let change = match reader.array()? {
                [0] => Change::Zero,
                [1] => Change::Write,
                [2] => Change::Move {
                    from: Seq(reader.varint()?),
                    offset: reader.bounded_u32(MAX_SECTORS)?,
                },
                _ => return Err(FormatError::Malformed("an extent is of an unknown kind")),
            };
            extents.push(Extent {
                start,
                sectors,
                change,
            });
            end = start + sectors;
        }
        reader.finish()?;
        ensure(
            extents.iter().map(Extent::data_sectors).sum::<u64>() == u64::from(object.sectors),
            "its extents do not add up to its data",
        )?;
        Ok(Self {
            object,
            log_seq,
            extents,
        })
    }

    /// Reads the first copy from a prefix of the object.
    pub fn decode_first(prefix: &[u8]) -> Result<Self, FormatError> {
        let table_len = envelope::claimed_len(&TABLE_MAGIC, prefix)?;
        Self::decode(prefix.get(table_len..).ok_or(FormatError::Truncated)?)
    }

    /// Reads the second copy from a suffix of the object.
    pub fn decode_last(suffix: &[u8]) -> Result<Self, FormatError> {
        let (rest, len) = suffix.split_last_chunk().ok_or(FormatError::Truncated)?;
        let start = rest.len().checked_sub(u32::from_le_bytes(*len) as usize);
        let copy = &rest[start.ok_or(FormatError::Truncated)?..];
        // No checksum covers the length, and a damaged one may point into a guest's data.
        let is_whole = envelope::claimed_len(&HEADER_MAGIC, copy)? == copy.len();
        ensure(is_whole, "its last header has the wrong length")?;
        Self::decode(copy)
    }
}

/// Where each frame of an object is stored.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FrameTable {
    /// Where each frame starts, then where the last one ends.
    offsets: Vec<u32>,
}

impl FrameTable {
    /// Reads the table from the first [`Object::table_len`] bytes of the object.
    pub fn decode(object: &Object, bytes: &[u8]) -> Result<Self, FormatError> {
        let mut reader = Reader::new(envelope::open(&TABLE_MAGIC, bytes)?);
        ensure(reader.u128()? == object.tag, "it is another object")?;
        let offsets: Vec<u32> = (0..=object.frames())
            .map(|_| reader.u32())
            .collect::<Result<_, _>>()?;
        reader.finish()?;
        let sizes = narrow::<_, u32>(frame::HEADER_BYTES)..=narrow(frame::MAX_STORED_BYTES);
        let plausible = |pair: &[u32]| pair[1] > pair[0] && sizes.contains(&(pair[1] - pair[0]));
        ensure(
            offsets.windows(2).all(plausible),
            "a frame has an impossible size",
        )?;
        Ok(Self { offsets })
    }

    /// The bytes of the object that hold these frames, which must exist.
    pub fn span(&self, frames: Range<u32>) -> Range<u64> {
        self.offsets[frames.start as usize].into()..self.offsets[frames.end as usize].into()
    }
}

/// Lays out an object. Push every frame in order, then finish.
pub struct ObjectBuilder {
    object: Object,
    header: Range<usize>,
    offsets: Vec<u32>,
    bytes: Vec<u8>,
}

impl ObjectBuilder {
    /// `stored_bytes` is what the frames are expected to take, so that the buffer never moves.
    pub fn new(header: &Header, stored_bytes: usize) -> Self {
        let table_len = to_usize(header.object.table_len());
        let encoded = header.encode();
        let mut bytes = Vec::with_capacity(table_len + 2 * encoded.len() + stored_bytes + 4);
        bytes.resize(table_len, 0);
        bytes.extend_from_slice(&encoded);
        Self {
            object: header.object.clone(),
            header: table_len..bytes.len(),
            offsets: vec![narrow(bytes.len())],
            bytes,
        }
    }

    /// The id of the frame that comes next.
    pub fn next_id(&self) -> FrameId {
        self.object.frame_id(narrow(self.offsets.len() - 1))
    }

    pub fn push(&mut self, data: &[u8], effort: frame::Effort) {
        frame::encode(self.next_id(), data, effort, &mut self.bytes);
        self.offsets.push(narrow(self.bytes.len()));
    }

    /// Adds a frame that was encoded under any id.
    pub fn push_encoded(&mut self, stored: &[u8]) {
        let (id, start) = (self.next_id(), self.bytes.len());
        self.bytes.extend_from_slice(stored);
        frame::relabel(id, &mut self.bytes[start..]);
        self.offsets.push(narrow(self.bytes.len()));
    }

    pub fn finish(mut self) -> Vec<u8> {
        let frames = self.offsets.len() - 1;
        assert_eq!(frames, self.object.frames() as usize, "frames are missing");
        let mut body = self.object.tag.to_le_bytes().to_vec();
        body.extend(self.offsets.iter().flat_map(|offset| offset.to_le_bytes()));
        self.bytes[..self.header.start].copy_from_slice(&envelope::seal(&TABLE_MAGIC, &body));
        self.bytes.extend_from_within(self.header.clone());
        self.bytes
            .extend_from_slice(&narrow::<_, u32>(self.header.len()).to_le_bytes());
        self.bytes
    }
}

/// Checks a whole object. Returns the frames that cannot be read; an error means that none can.
pub fn damaged_frames(object: &Object, bytes: &[u8]) -> Result<Vec<u32>, FormatError> {
    let table = FrameTable::decode(object, bytes)?;
    let intact = |index: u32| {
        let span = table.span(index..index + 1);
        bytes
            .get(to_usize(span.start)..to_usize(span.end))
            .is_some_and(|stored| frame::verify(object.frame_id(index), stored).is_ok())
    };
    Ok((0..object.frames()).filter(|&i| !intact(i)).collect())
}
