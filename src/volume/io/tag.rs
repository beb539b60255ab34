//! What an operation on a channel's ring is for.

use crate::format::LogSeq;
use crate::format::cast::to_usize;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Tag {
    /// A part of the request in this slot.
    Read(usize),
    Append(LogSeq),
    Sync,
}

/// The ring carries 64 bits. The lowest two are the kind.
impl From<Tag> for u64 {
    fn from(tag: Tag) -> Self {
        match tag {
            Tag::Read(slot) => (slot as u64) << 2,
            Tag::Append(seq) => seq.0 << 2 | 1,
            Tag::Sync => 2,
        }
    }
}

impl From<u64> for Tag {
    fn from(bits: u64) -> Self {
        match bits & 3 {
            0 => Self::Read(to_usize(bits >> 2)),
            1 => Self::Append(LogSeq(bits >> 2)),
            _ => Self::Sync,
        }
    }
}
