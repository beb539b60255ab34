//! The bytes of the protocol, as the NBD project's `proto.md` defines them. Numbers are big-endian.
//!
//! Nothing here knows of sockets or volumes, so the fuzz target compiles this folder on its own.

pub mod handshake;
pub mod reply;
pub mod request;

use std::io;

/// The most data in one read or write: what a client may assume of any server.
pub const MAX_PAYLOAD_BYTES: u32 = 32 << 20;

/// The disk, as one client is told of it.
#[derive(Debug, Clone)]
pub struct Export {
    pub name: String,
    pub size: u64,
    pub read_only: bool,
    pub sector_bytes: u32,
}

/// What can be asked about a range with `NBD_CMD_BLOCK_STATUS`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum MetaContext {
    Allocation,
    /// Which ranges differ from the snapshot of this name.
    DirtyBitmap(String),
}

/// What a client has negotiated.
#[derive(Debug, Default)]
pub struct Session {
    pub structured_replies: bool,
    /// A context's id is its index.
    pub contexts: Vec<MetaContext>,
}

/// An error after which the rest of the stream cannot be understood.
fn violation(what: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}

/// Takes fields off the front of a message. Each gives `None` if too few bytes are left.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_be_bytes)
    }

    /// Bytes that follow their 32-bit length.
    fn string(&mut self) -> Option<&'a [u8]> {
        let length = self.u32()?;
        self.0.split_off(..length as usize)
    }
}

/// The length of something that the server has built, which is always far below 4 GiB.
fn length_field(length: usize) -> [u8; 4] {
    u32::try_from(length).unwrap_or(u32::MAX).to_be_bytes()
}
