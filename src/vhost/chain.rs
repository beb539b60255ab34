//! Follows a chain of descriptors to the buffers that it names.
//!
//! The guest may change the descriptors at any time, so each is read once. The walk is our own
//! because `virtio_queue`'s cannot start from a head that was recovered from the journal.

use virtio_queue::desc::split::Descriptor;
use vm_memory::{
    Address, ByteValued, Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryMmap,
    GuestMemoryRegion, VolatileSlice,
};

use super::config::MAX_QUEUE_SIZE;
use crate::format::cast::to_usize;
use crate::uring::IoVec;

const DESCRIPTOR_BYTES: u32 = 16;
const _: () = assert!(size_of::<Descriptor>() == DESCRIPTOR_BYTES as usize);

/// A table of descriptors in guest memory.
#[derive(Debug, Clone, Copy)]
pub struct Table {
    pub address: GuestAddress,
    pub size: u32,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Malformed;

/// The buffers of one request, each non-empty and inside guest memory. They stay valid for as long
/// as the memory that was walked stays mapped.
#[derive(Default)]
pub struct Chain {
    pub readable: Vec<IoVec>,
    /// Without the status byte.
    pub writable: Vec<IoVec>,
    /// The last byte that the device may write. Even a malformed chain may have one.
    pub status: Option<IoVec>,
    /// Whether it is malformed for naming an address outside the shared memory.
    pub outside_memory: bool,
}

impl Chain {
    /// Replaces the contents with the chain that starts at `head`.
    pub fn walk(
        &mut self,
        memory: &GuestMemoryMmap,
        table: Table,
        head: u16,
    ) -> Result<(), Malformed> {
        self.readable.clear();
        self.writable.clear();
        self.outside_memory = false;
        let walked = self.collect(memory, table, head);
        self.status = self.writable.last_mut().map(|last| {
            last.len -= 1;
            IoVec {
                base: last.base.wrapping_add(last.len),
                len: 1,
            }
        });
        self.writable.pop_if(|last| last.len == 0);
        walked.and(self.status.map(drop).ok_or(Malformed))
    }

    fn collect(
        &mut self,
        memory: &GuestMemoryMmap,
        mut table: Table,
        mut index: u16,
    ) -> Result<(), Malformed> {
        let mut indirect = false;
        // The walk goes on past a bad buffer, to find the status byte and report it.
        let mut outcome = Ok(());
        for _ in 0..=MAX_QUEUE_SIZE {
            let descriptor = table.read(memory, index).ok_or(Malformed)?;
            if descriptor.refers_to_indirect_table() {
                if indirect || !descriptor.len().is_multiple_of(DESCRIPTOR_BYTES) {
                    return Err(Malformed);
                }
                table = Table {
                    address: descriptor.addr(),
                    size: descriptor.len() / DESCRIPTOR_BYTES,
                };
                self.outside_memory |= !memory.address_in_range(table.address);
                (indirect, index) = (true, 0);
                continue;
            }
            outcome = outcome.and(self.add(memory, &descriptor));
            if !descriptor.has_next() {
                return outcome;
            }
            index = descriptor.next();
        }
        Err(Malformed)
    }

    /// Adds a descriptor's buffer, in several pieces if it crosses from one region to the next.
    fn add(&mut self, memory: &GuestMemoryMmap, descriptor: &Descriptor) -> Result<(), Malformed> {
        let list = match descriptor.is_write_only() {
            true => &mut self.writable,
            false if self.writable.is_empty() => &mut self.readable,
            false => return Err(Malformed),
        };
        let (mut address, mut left) = (descriptor.addr(), u64::from(descriptor.len()));
        while left > 0 {
            if list.len() == 2 * usize::from(MAX_QUEUE_SIZE) {
                return Err(Malformed);
            }
            let Some((region, offset)) = memory.to_region_addr(address) else {
                self.outside_memory = true;
                return Err(Malformed);
            };
            let length = left.min(region.len() - offset.0);
            list.push(IoVec {
                base: region.as_ptr().wrapping_add(to_usize(offset.0)),
                len: to_usize(length),
            });
            address = address.checked_add(length).ok_or(Malformed)?;
            left -= length;
        }
        Ok(())
    }
}

impl Table {
    fn read(self, memory: &GuestMemoryMmap, index: u16) -> Option<Descriptor> {
        let index = Some(u32::from(index)).filter(|&index| index < self.size)?;
        let address = self
            .address
            .checked_add((index * DESCRIPTOR_BYTES).into())?;
        memory.read_obj(address).ok()
    }
}

pub fn total_bytes(buffers: &[IoVec]) -> u64 {
    buffers.iter().map(|buffer| buffer.len as u64).sum()
}

/// Takes the first `bytes` bytes off `buffers`, or all if they hold fewer, and passes on each piece.
pub fn take_front(buffers: &mut Vec<IoVec>, mut bytes: usize, mut each: impl FnMut(IoVec)) {
    buffers.retain_mut(|buffer| {
        let len = bytes.min(buffer.len);
        if len > 0 {
            each(IoVec { len, ..*buffer });
            bytes -= len;
            buffer.base = buffer.base.wrapping_add(len);
            buffer.len -= len;
        }
        buffer.len > 0
    });
}

/// Takes a `T` off the front of `buffers`, and copies it out of guest memory.
///
/// # Safety
/// The buffers must be mapped.
pub unsafe fn read_front<T: ByteValued>(buffers: &mut Vec<IoVec>) -> Result<T, Malformed> {
    let (mut value, mut filled) = (T::zeroed(), 0);
    take_front(buffers, size_of::<T>(), |piece| {
        // SAFETY: the caller vouches for the piece, and all our access to it is volatile.
        let source = unsafe { VolatileSlice::new(piece.base, piece.len) };
        filled += source.copy_to(&mut value.as_mut_slice()[filled..]);
    });
    (filled == size_of::<T>()).then_some(value).ok_or(Malformed)
}

/// Copies as much of `bytes` as fits into guest memory, and says how much that was.
///
/// # Safety
/// The buffers must be mapped.
pub unsafe fn write_to(buffers: &[IoVec], bytes: &[u8]) -> usize {
    buffers.iter().fold(0, |written, buffer| {
        // SAFETY: the caller vouches for the buffer, and all our access to it is volatile.
        unsafe { VolatileSlice::new(buffer.base, buffer.len) }.copy_from(&bytes[written..]);
        bytes.len().min(written + buffer.len)
    })
}
