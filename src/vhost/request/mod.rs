//! What a virtio-blk request asks for. Whatever passes here lies inside the disk and is allowed.

#[cfg(test)]
mod tests;

use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_S_IOERR, VIRTIO_BLK_S_OK, VIRTIO_BLK_S_UNSUPP, VIRTIO_BLK_T_DISCARD,
    VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_GET_ID, VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT,
    VIRTIO_BLK_T_WRITE_ZEROES, VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP,
};
use vm_memory::{ByteValued, GuestMemoryMmap, Le32, Le64};

use super::chain::{self, Chain, Malformed, Table, total_bytes};
use crate::format::{SECTOR_BYTES, Sector};
use crate::uring::IoVec;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub enum Status {
    Ok = VIRTIO_BLK_S_OK,
    IoError = VIRTIO_BLK_S_IOERR,
    Unsupported = VIRTIO_BLK_S_UNSUPP,
}

impl From<Malformed> for Status {
    fn from(_: Malformed) -> Self {
        Self::IoError
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Command {
    /// Into the chain's writable buffers.
    Read {
        start: Sector,
    },
    /// From the chain's readable buffers.
    Write {
        start: Sector,
    },
    /// Both a discard and a write of zeroes.
    Zero {
        start: Sector,
        sectors: u64,
    },
    Flush,
    GetId,
}

/// What requests are checked against.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    pub end: Sector,
    pub read_only: bool,
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Header {
    kind: Le32,
    _priority: Le32,
    sector: Le64,
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
struct ZeroRange {
    sector: Le64,
    sectors: Le32,
    flags: Le32,
}

// SAFETY: it holds only integers, with no padding.
unsafe impl ByteValued for Header {}
// SAFETY: it holds only integers, with no padding.
unsafe impl ByteValued for ZeroRange {}

/// Reads the request at `head`, and leaves only its data and its status byte in `chain`.
pub fn parse(
    chain: &mut Chain,
    memory: &GuestMemoryMmap,
    table: Table,
    head: u16,
    limits: Limits,
) -> Result<Command, Status> {
    chain.walk(memory, table, head)?;
    // SAFETY: the buffers were just found in `memory`, which is still borrowed.
    let header: Header = unsafe { chain::read_front(&mut chain.readable) }?;
    let sector = header.sector.into();
    match header.kind.into() {
        VIRTIO_BLK_T_OUT | VIRTIO_BLK_T_DISCARD | VIRTIO_BLK_T_WRITE_ZEROES if limits.read_only => {
            Err(Status::IoError)
        }
        VIRTIO_BLK_T_IN => {
            let start = limits.check(sector, data_sectors(&chain.writable, &chain.readable)?)?;
            Ok(Command::Read { start })
        }
        VIRTIO_BLK_T_OUT => {
            let start = limits.check(sector, data_sectors(&chain.readable, &chain.writable)?)?;
            Ok(Command::Write { start })
        }
        kind @ (VIRTIO_BLK_T_DISCARD | VIRTIO_BLK_T_WRITE_ZEROES) => {
            // SAFETY: as for the header.
            let range: ZeroRange = unsafe { chain::read_front(&mut chain.readable) }?;
            let known_flags = match kind {
                VIRTIO_BLK_T_WRITE_ZEROES => VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP,
                _ => 0,
            };
            // The guest is told to send one range at a time.
            if u32::from(range.flags) & !known_flags != 0 || !chain.readable.is_empty() {
                return Err(Status::Unsupported);
            }
            let sectors = u32::from(range.sectors).into();
            let start = limits.check(range.sector.into(), sectors)?;
            Ok(Command::Zero { start, sectors })
        }
        VIRTIO_BLK_T_FLUSH => Ok(Command::Flush),
        VIRTIO_BLK_T_GET_ID => Ok(Command::GetId),
        _ => Err(Status::Unsupported),
    }
}

/// The length of a transfer. Buffers that point the wrong way must not pass for an empty one.
fn data_sectors(data: &[IoVec], opposite: &[IoVec]) -> Result<u64, Malformed> {
    let bytes = total_bytes(data);
    let valid =
        opposite.is_empty() && bytes.is_multiple_of(SECTOR_BYTES) && bytes < u32::MAX.into();
    valid.then_some(bytes / SECTOR_BYTES).ok_or(Malformed)
}

impl Limits {
    fn check(self, start: u64, sectors: u64) -> Result<Sector, Status> {
        match start.checked_add(sectors) {
            Some(end) if end <= self.end.0 => Ok(Sector(start)),
            _ => Err(Status::IoError),
        }
    }
}
