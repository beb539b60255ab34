//! A request's header, and whether it may be served.

use std::io;
use std::ops::Range;

use super::reply::Failure;
use super::{Export, Fields, MAX_PAYLOAD_BYTES, Session, violation};

pub const HEADER_BYTES: usize = 28;
const MAGIC: u32 = 0x2560_9513;

const CMD_READ: u16 = 0;
const CMD_WRITE: u16 = 1;
const CMD_DISC: u16 = 2;
const CMD_FLUSH: u16 = 3;
const CMD_TRIM: u16 = 4;
const CMD_CACHE: u16 = 5;
const CMD_WRITE_ZEROES: u16 = 6;
const CMD_BLOCK_STATUS: u16 = 7;

const FLAG_FUA: u16 = 1;
const FLAG_NO_HOLE: u16 = 1 << 1;
const FLAG_DF: u16 = 1 << 2;
const FLAG_REQ_ONE: u16 = 1 << 3;
const FLAG_FAST_ZERO: u16 = 1 << 4;

/// Pairs a reply with its request. Only the client gives it a meaning.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cookie(pub u64);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Command {
    Read,
    Write,
    /// A trim or a zero write. Either unmaps the range, which is always fast.
    Zero,
    Flush,
    Cache,
    BlockStatus {
        one_extent: bool,
    },
}

/// A request that may be served: its range is on the disk, and the session allows it.
#[derive(Debug, Clone)]
pub struct Request {
    pub cookie: Cookie,
    pub command: Command,
    pub bytes: Range<u64>,
    /// A write must be durable before its reply.
    pub fua: bool,
}

#[derive(Debug, Clone, Copy)]
pub struct Header {
    flags: u16,
    kind: u16,
    pub cookie: Cookie,
    offset: u64,
    length: u32,
}

impl Header {
    pub fn parse(bytes: &[u8; HEADER_BYTES]) -> io::Result<Self> {
        let mut fields = Fields(bytes);
        let mut parse = || {
            fields.u32().filter(|&magic| magic == MAGIC)?;
            Some(Self {
                flags: fields.u16()?,
                kind: fields.u16()?,
                cookie: Cookie(fields.u64()?),
                offset: fields.u64()?,
                length: fields.u32()?,
            })
        };
        parse().ok_or_else(|| violation("a request has the wrong magic number"))
    }

    pub fn is_disconnect(&self) -> bool {
        self.kind == CMD_DISC
    }

    /// How much data follows the header, even if the request is refused.
    pub fn payload_bytes(&self) -> usize {
        match self.kind {
            CMD_WRITE => self.length as usize,
            _ => 0,
        }
    }

    pub fn check(&self, export: &Export, session: &Session) -> Result<Request, Failure> {
        let (command, flags) = match self.kind {
            CMD_READ if session.structured_replies => (Command::Read, FLAG_DF),
            CMD_READ => (Command::Read, 0),
            CMD_WRITE => (Command::Write, 0),
            CMD_FLUSH => (Command::Flush, 0),
            CMD_TRIM => (Command::Zero, 0),
            CMD_CACHE => (Command::Cache, 0),
            CMD_WRITE_ZEROES => (Command::Zero, FLAG_NO_HOLE | FLAG_FAST_ZERO),
            CMD_BLOCK_STATUS => {
                let one_extent = self.flags & FLAG_REQ_ONE != 0;
                (Command::BlockStatus { one_extent }, FLAG_REQ_ONE)
            }
            _ => return Err(Failure::UnknownCommand),
        };
        // The protocol lets any command carry FUA.
        if self.flags & !(flags | FLAG_FUA) != 0 {
            return Err(Failure::UnknownFlag);
        }
        let end = self.offset.checked_add(self.length.into());
        match (command, end.filter(|&end| end <= export.size)) {
            (Command::Write | Command::Zero, _) if export.read_only => Err(Failure::ReadOnly),
            (Command::Read | Command::Write, _) if self.length > MAX_PAYLOAD_BYTES => {
                Err(Failure::TooLong)
            }
            (Command::BlockStatus { .. }, _) if session.contexts.is_empty() => {
                Err(Failure::NoContext)
            }
            (Command::BlockStatus { .. }, _) if self.length == 0 => Err(Failure::BadRange),
            (Command::Flush, _) if end != Some(0) => Err(Failure::BadRange),
            (_, None) if matches!(self.kind, CMD_WRITE | CMD_WRITE_ZEROES) => Err(Failure::NoSpace),
            (_, None) => Err(Failure::BadRange),
            (_, Some(end)) => Ok(Request {
                cookie: self.cookie,
                command,
                bytes: self.offset..end,
                fua: self.flags & FLAG_FUA != 0,
            }),
        }
    }
}
