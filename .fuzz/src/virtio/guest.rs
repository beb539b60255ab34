//! A guest's memory and driver. The first of every choice is a sound one, so that a few bytes make
//! a request that is accepted, and each further byte takes it somewhere else.

use std::fs::File;

use arbitrary::{Result, Unstructured};
use nix::sys::memfd::{MFdFlags, memfd_create};
use vhost::vhost_user::message::VhostUserMemoryRegion;
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_T_DISCARD, VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_GET_ID, VIRTIO_BLK_T_IN,
    VIRTIO_BLK_T_OUT, VIRTIO_BLK_T_WRITE_ZEROES,
};
use virtio_bindings::virtio_ring::{VRING_DESC_F_INDIRECT, VRING_DESC_F_NEXT, VRING_DESC_F_WRITE};
use virtio_queue::desc::split::Descriptor;
use vm_memory::{ByteValued, Bytes, GuestAddress};

use super::config::MAX_QUEUE_SIZE;
use super::dirty_log::DirtyLog;
use super::memory::Memory;
use super::queue::{Addresses, Settings};
use crate::format::Sector;

const NEXT: u16 = VRING_DESC_F_NEXT as u16;
const WRITE: u16 = VRING_DESC_F_WRITE as u16;
const INDIRECT: u16 = VRING_DESC_F_INDIRECT as u16;

/// Where two regions meet. They are mapped apart.
const SEAM: u64 = 0x1_0000;
/// Where the second ends. It has room for the longest buffer.
const END: u64 = 5 << 30;
const LAST_REGION: u64 = u64::MAX - 0x1fff;
const REGIONS: [(u64, u64); 3] = [(0, SEAM), (SEAM, END - SEAM), (LAST_REGION, 0x1000)];

const TABLE: u64 = 0;
const AVAILABLE: u64 = 0x4000;
const USED: u64 = 0x5000;
const HEADER: u64 = 0x7800;
const STATUS: u64 = 0x7900;
const INDIRECT_TABLE: u64 = 0x8000;
const DATA: u64 = 0xd000;

pub struct Guest {
    pub memory: Memory,
    pub settings: Settings,
    offered: u16,
    next_descriptor: u16,
}

impl Guest {
    pub fn new(input: &mut Unstructured) -> Result<Self> {
        let mut memory = Memory::default();
        for (start, bytes) in REGIONS {
            let region = VhostUserMemoryRegion::new(start, bytes, start, 0);
            (memory.add(&region, shared_file(bytes))).expect("a valid region");
        }
        let settings = Settings {
            size: *input.choose(&[16, 1, 4, MAX_QUEUE_SIZE])?,
            addresses: Addresses {
                descriptors: address(input, TABLE)?,
                available: address(input, AVAILABLE)?,
                used: address(input, USED)?,
            },
            base: *input.choose(&[0, u16::MAX - 1])?,
            enabled: true,
            ..Settings::default()
        };
        let guest = Self {
            memory,
            offered: settings.base,
            settings,
            next_descriptor: 0,
        };
        let (rings, index) = (guest.settings.addresses, guest.offered.to_le_bytes());
        guest.put(rings.available, 2, &index);
        guest.put(rings.used, 2, &index);
        Ok(guest)
    }

    /// It ends before the guest's memory does.
    pub fn dirty_log(&self) -> DirtyLog {
        DirtyLog::map(shared_file(4096), 0, 4096, self.memory.faults()).expect("a valid log")
    }

    /// What falls outside memory is lost.
    fn put(&self, base: u64, offset: u64, bytes: &[u8]) {
        let at = GuestAddress(base.wrapping_add(offset));
        let _ = self.memory.mapped().write(bytes, at);
    }

    fn put_descriptor(&self, table: u64, index: u16, descriptor: Descriptor) {
        self.put(table, 16 * u64::from(index), descriptor.as_slice());
    }

    /// Offers a request to a disk that ends at `end`.
    pub fn offer(&mut self, input: &mut Unstructured, end: Sector) -> Result<()> {
        let mut buffers = self.request(input, end)?;
        if input.arbitrary()? {
            let table = address(input, INDIRECT_TABLE)?;
            self.link(table, 0, u16::MAX, &buffers);
            buffers = vec![(table, length(input, 16 * buffers.len() as u32)?, INDIRECT)];
        }
        let (head, size, rings) = (
            self.next_descriptor,
            self.settings.size,
            self.settings.addresses,
        );
        self.next_descriptor = self.link(rings.descriptors, head, size, &buffers);
        let entry = 4 + 2 * u64::from(self.offered % size);
        self.put(rings.available, entry, &head.to_le_bytes());
        self.offered = self.offered.wrapping_add(1);
        self.put(rings.available, 2, &self.offered.to_le_bytes());
        Ok(())
    }

    /// Writes a request's header and its range to zero. Gives its buffers' addresses, lengths and flags.
    fn request(&self, input: &mut Unstructured, end: Sector) -> Result<Vec<(u64, u32, u16)>> {
        let kind = *input.choose(&[
            VIRTIO_BLK_T_IN,
            VIRTIO_BLK_T_OUT,
            VIRTIO_BLK_T_DISCARD,
            VIRTIO_BLK_T_WRITE_ZEROES,
            VIRTIO_BLK_T_FLUSH,
            VIRTIO_BLK_T_GET_ID,
            u32::MAX,
        ])?;
        let sector = near(input, &[0, end.0, u64::MAX])?;
        let header = address(input, HEADER)?;
        self.put(header, 0, &kind.to_le_bytes());
        self.put(header, 8, &sector.to_le_bytes());
        let mut buffers = vec![(header, length(input, 16)?, 0)];
        if matches!(kind, VIRTIO_BLK_T_DISCARD | VIRTIO_BLK_T_WRITE_ZEROES) {
            let (range, flags) = (address(input, DATA)?, input.int_in_range(0..=2u32)?);
            self.put(range, 0, &sector.to_le_bytes());
            self.put(range, 8, &length(input, 1)?.to_le_bytes());
            self.put(range, 12, &flags.to_le_bytes());
            buffers.push((range, length(input, 16)?, 0));
        } else {
            let flags = if kind == VIRTIO_BLK_T_OUT { 0 } else { WRITE };
            for _ in 0..*input.choose(&[1, 0, 2, 3])? {
                let buffer = (address(input, DATA)?, length(input, 512)?, flags);
                let copies = *input.choose(&[1, 1, 1, 2, 126, MAX_QUEUE_SIZE - 2])?;
                buffers.extend(std::iter::repeat_n(buffer, copies.into()));
            }
        }
        buffers.push((address(input, STATUS)?, length(input, 1)?, WRITE));
        Ok(buffers)
    }

    /// Chains the buffers from `index` on, in a table of `size` entries. Gives the next index.
    fn link(&self, table: u64, mut index: u16, size: u16, buffers: &[(u64, u32, u16)]) -> u16 {
        for (count, &(address, length, flags)) in (1..).zip(buffers) {
            let more = if count < buffers.len() { NEXT } else { 0 };
            let next = (index + 1) % size;
            let descriptor = Descriptor::new(address, length, flags | more, next);
            self.put_descriptor(table, index, descriptor);
            index = next;
        }
        index
    }

    /// Overwrites a descriptor, or any bytes at all.
    pub fn corrupt(&self, input: &mut Unstructured) -> Result<()> {
        let place = *input.choose(&[TABLE, INDIRECT_TABLE, AVAILABLE, USED, HEADER, DATA])?;
        let (base, offset) = (address(input, place)?, input.arbitrary::<u8>()?);
        if input.arbitrary()? {
            let count = input.int_in_range(1..=32)?.min(input.len());
            self.put(base, offset.into(), input.bytes(count)?);
        } else {
            let (address, length) = (address(input, place)?, length(input, 16)?);
            let (flags, next) = input.arbitrary::<(u8, u8)>()?;
            let descriptor = Descriptor::new(address, length, flags.into(), next.into());
            self.put_descriptor(base, offset.into(), descriptor);
        }
        Ok(())
    }
}

fn shared_file(bytes: u64) -> File {
    let file = File::from(memfd_create(c"guest", MFdFlags::empty()).expect("a memfd"));
    file.set_len(bytes).expect("a sparse file");
    file
}

/// Mostly the first landmark. Else another, a number near one, or any number.
fn near(input: &mut Unstructured, landmarks: &[u64]) -> Result<u64> {
    Ok(match input.arbitrary::<u8>()? {
        0..160 => landmarks[0],
        160..200 => *input.choose(landmarks)?,
        200..248 => (input.choose(landmarks)?).wrapping_add_signed(input.arbitrary::<i8>()?.into()),
        248.. => input.arbitrary()?,
    })
}

fn address(input: &mut Unstructured, usual: u64) -> Result<u64> {
    near(input, &[usual, 0, SEAM, END, LAST_REGION + 0x1000])
}

fn length(input: &mut Unstructured, usual: u32) -> Result<u32> {
    Ok(near(input, &[usual.into(), 0, 1 << 20, 1 << 31])? as u32)
}
