//! Replies to requests. A read's data is always one chunk, so "don't fragment" needs no work.

use std::ops::Range;

use super::length_field;
use super::request::{Command, Cookie, Request};

const SIMPLE_MAGIC: u32 = 0x6744_6698;
const STRUCTURED_MAGIC: u32 = 0x668e_33ef;
const FLAG_DONE: u16 = 1;

const TYPE_NONE: u16 = 0;
const TYPE_OFFSET_DATA: u16 = 1;
const TYPE_BLOCK_STATUS: u16 = 5;
const TYPE_ERROR: u16 = 1 << 15 | 1;

const EPERM: u32 = 1;
const EIO: u32 = 5;
const ENOMEM: u32 = 12;
const EINVAL: u32 = 22;
const ENOSPC: u32 = 28;

/// The flags of an extent in `base:allocation` that is a hole and reads as zeros.
pub const STATE_HOLE_ZERO: u32 = 3;
pub const STATE_DIRTY: u32 = 1;

/// Why a request failed. A client that takes structured replies gets the text.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("the command is unknown")]
    UnknownCommand,
    #[error("a flag is unknown, or does not go with the command")]
    UnknownFlag,
    #[error("the range is beyond the disk, or does not go with the command")]
    BadRange,
    #[error("the write goes beyond the end of the disk")]
    NoSpace,
    #[error("a read or write can have at most 32 MiB")]
    TooLong,
    #[error("no metadata context was selected")]
    NoContext,
    #[error("the disk is read-only")]
    ReadOnly,
    #[error("the server is out of memory")]
    NoMemory,
    #[error("the volume has stopped; see `foreblk status`")]
    Stopped,
    #[error("the data cannot be read; see the daemon's log")]
    Unreadable,
}

impl Failure {
    fn code(self) -> u32 {
        match self {
            Self::UnknownCommand
            | Self::UnknownFlag
            | Self::BadRange
            | Self::TooLong
            | Self::NoContext => EINVAL,
            Self::NoSpace => ENOSPC,
            Self::ReadOnly => EPERM,
            Self::NoMemory => ENOMEM,
            Self::Stopped | Self::Unreadable => EIO,
        }
    }
}

/// A length in bytes, and the flags that a context gives to it.
pub type Extent = (u32, u32);

fn simple(cookie: Cookie, code: u32) -> Vec<u8> {
    let (magic, cookie) = (SIMPLE_MAGIC.to_be_bytes(), cookie.0.to_be_bytes());
    [&magic[..], &code.to_be_bytes(), &cookie].concat()
}

fn chunk_header(cookie: Cookie, flags: u16, kind: u16, length: usize) -> Vec<u8> {
    // There is room for the offset that follows in a read's reply.
    let mut out = Vec::with_capacity(28);
    out.extend_from_slice(&STRUCTURED_MAGIC.to_be_bytes());
    out.extend_from_slice(&flags.to_be_bytes());
    out.extend_from_slice(&kind.to_be_bytes());
    out.extend_from_slice(&cookie.0.to_be_bytes());
    out.extend_from_slice(&length_field(length));
    out
}

/// The reply to a request that succeeded, up to the `data_bytes` that follow it for a read.
pub fn success(request: &Request, structured: bool, data_bytes: usize) -> Vec<u8> {
    let cookie = request.cookie;
    if !structured || request.command != Command::Read {
        return simple(cookie, 0);
    }
    if data_bytes == 0 {
        return chunk_header(cookie, FLAG_DONE, TYPE_NONE, 0);
    }
    let mut out = chunk_header(cookie, FLAG_DONE, TYPE_OFFSET_DATA, 8 + data_bytes);
    out.extend_from_slice(&request.bytes.start.to_be_bytes());
    out
}

pub fn failure(cookie: Cookie, structured: bool, failure: Failure) -> Vec<u8> {
    if !structured {
        return simple(cookie, failure.code());
    }
    let message = failure.to_string();
    let mut out = chunk_header(cookie, FLAG_DONE, TYPE_ERROR, 6 + message.len());
    out.extend_from_slice(&failure.code().to_be_bytes());
    out.extend_from_slice(&length_field(message.len())[2..]);
    out.extend_from_slice(message.as_bytes());
    out
}

/// The reply that gives the extents of each selected context, in the order of their ids.
pub fn block_status(cookie: Cookie, contexts: &[Vec<Extent>]) -> Vec<u8> {
    let mut out = Vec::new();
    for (id, extents) in (0u32..).zip(contexts) {
        let is_last = id as usize + 1 == contexts.len();
        let flags = if is_last { FLAG_DONE } else { 0 };
        let length = 4 + 8 * extents.len();
        out.extend(chunk_header(cookie, flags, TYPE_BLOCK_STATUS, length));
        out.extend(id.to_be_bytes());
        for (length, flags) in extents {
            out.extend(length.to_be_bytes());
            out.extend(flags.to_be_bytes());
        }
    }
    out
}

/// Cuts `bytes`, which is shorter than 4 GiB, into extents with the flags `inside` for the `marked`
/// ranges and `outside` for the rest. The marked ranges are in order, and may reach beyond `bytes`.
pub fn extents(
    bytes: Range<u64>,
    marked: impl Iterator<Item = Range<u64>>,
    inside: u32,
    outside: u32,
) -> impl Iterator<Item = Extent> {
    let Range { start: mut at, end } = bytes;
    let ends = marked.flat_map(move |range| [(range.start, outside), (range.end, inside)]);
    ends.chain([(end, outside)])
        .filter_map(move |(until, flags)| {
            let length = until.min(end).saturating_sub(at);
            at += length;
            Some((u32::try_from(length).ok().filter(|&n| n > 0)?, flags))
        })
}
