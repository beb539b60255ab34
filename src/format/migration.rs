//! What two hosts tell each other, through the store, when a running guest moves between them.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::envelope::{self, Magic, Reader, Record, put_varint};
use super::limits::Limits;
use super::{Epoch, FormatError, LogSeq, Sector};

/// A moment at which a guest ceased to use its disk, as for a pause, a migration or a disconnection.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct GuestStop {
    /// By which a copy of the guest is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ring: Option<RingPosition>,
    /// By which the guest is known while its hypervisor's process lives.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub visit: Option<Visit>,
    /// The last write that the disk had then.
    pub written: LogSeq,
    /// Oldest first in each queue. QEMU neither saves these nor sends them to another host.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unanswered: Vec<Unanswered>,
    /// For the host that the guest migrates to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub limits: Option<Limits>,
}

/// Random for each time that a guest is let in, and lasts until it stops or is cut off.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Visit(pub u64);

/// A request that was taken from a queue before a stop, and has to be done after it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unanswered {
    pub queue: u16,
    pub head: u16,
}

/// Where a guest's queues are, and how far they have come. A saved guest brings both back.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RingPosition {
    /// Of the first queue's used ring, in the guest's memory.
    pub address: u64,
    /// The sum of the queues' available indices.
    pub taken: u32,
    /// A checksum of the used rings. Format version 2 lacks it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub digest: Option<u64>,
}

/// Asks the owner of an epoch to hand the volume over, if its guest is not running.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct HandoverRequest {
    pub epoch: Epoch,
}

impl Record for HandoverRequest {
    const MAGIC: Magic = *b"FBLKHAND";
}

/// The parts of a disk that its guest has been using, in disk order and without overlap.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct WorkingSet(pub Vec<Range<Sector>>);

impl WorkingSet {
    pub const MAGIC: Magic = *b"FBLKWSET";

    /// Adds a range that starts at or after the end of the last.
    pub fn push(&mut self, range: Range<Sector>) {
        match self.0.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => self.0.push(range),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let (mut body, mut end) = (Vec::new(), Sector(0));
        put_varint(&mut body, self.0.len() as u64);
        for range in &self.0 {
            put_varint(&mut body, range.start - end);
            put_varint(&mut body, range.end - range.start);
            end = range.end;
        }
        envelope::seal(&Self::MAGIC, &body)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let mut reader = Reader::new(envelope::open(&Self::MAGIC, bytes)?);
        let (mut ranges, mut end) = (Vec::new(), Sector(0));
        for _ in 0..reader.count(2)? {
            let start = end + reader.bounded(Sector::LIMIT - end)?;
            end = start + reader.bounded(Sector::LIMIT - start)?;
            ranges.push(start..end);
        }
        reader.finish().map(|()| Self(ranges))
    }
}
