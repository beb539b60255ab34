//! What an operation on a channel's ring is for.

use crate::format::LogSeq;
use crate::format::cast::to_usize;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Tag {
    /// A part of the request in this slot.
    CacheRead(usize),
    LogRead(usize),
    Append(LogSeq),
    Sync,
}

/// The ring carries 64 bits. The lowest two are the kind.
impl From<Tag> for u64 {
    fn from(tag: Tag) -> Self {
        match tag {
            Tag::CacheRead(slot) => (slot as u64) << 2,
            Tag::LogRead(slot) => (slot as u64) << 2 | 1,
            Tag::Append(seq) => seq.0 << 2 | 2,
            Tag::Sync => 3,
        }
    }
}

impl From<u64> for Tag {
    fn from(bits: u64) -> Self {
        match bits & 3 {
            0 => Self::CacheRead(to_usize(bits >> 2)),
            1 => Self::LogRead(to_usize(bits >> 2)),
            2 => Self::Append(LogSeq(bits >> 2)),
            _ => Self::Sync,
        }
    }
}
