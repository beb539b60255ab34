//! A stopped queue's used ring, which is all of our making that a saved or migrated guest brings back.
//!
//! Two guests may well stop with the same entries. So a stop leaves a *stamp* in the entry that the
//! next answer will overwrite. A driver reads no entry beyond the used index.

use std::collections::HashSet;

use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};

use super::dirty_log::DirtyLog;
use crate::format::checksum;

/// The flags and the index come before the entries.
const ENTRIES_OFFSET: u64 = 4;
const ENTRY_BYTES: usize = 8;
/// The upper half of a stamp's id, which no request's head has. The lower half is the used index.
const STAMP_ID: u32 = 0xFB1C << 16;

pub struct UsedRing {
    /// In the guest's memory.
    pub address: u64,
    pub index: u16,
    /// Each is a request's head, and the bytes that its answer wrote.
    entries: Vec<[u32; 2]>,
}

impl UsedRing {
    /// `size` must not be 0.
    pub fn read(memory: &GuestMemoryMmap, address: u64, index: u16, size: u16) -> Option<Self> {
        let entry = |slot: usize| {
            let words: [u32; 2] = memory.read_obj(entry_address(address, slot)).ok()?;
            Some(words.map(u32::from_le))
        };
        Some(Self {
            address,
            index,
            entries: (0..size.into()).map(entry).collect::<Option<_>>()?,
        })
    }

    fn next_slot(&self) -> usize {
        usize::from(self.index) % self.entries.len()
    }

    fn stamp_id(&self) -> u32 {
        STAMP_ID | u32::from(self.index)
    }

    /// The value of the stamp, if the queue has answered nothing since it was stamped.
    pub fn stamp(&self) -> Option<u32> {
        let [id, value] = self.entries[self.next_slot()];
        (id == self.stamp_id()).then_some(value)
    }

    /// Leaves a stamp, unless there is one, the queue was never used, or no entry is free.
    pub fn set_stamp(&mut self, memory: &GuestMemoryMmap, value: u32, log: Option<&DirtyLog>) {
        // A driver reuses a head only after it has read that head's entry, and it reads in order.
        // So if any head appears twice, the driver has read the oldest entry.
        let mut heads = HashSet::new();
        let has_free_entry = self.entries.iter().any(|[head, _]| !heads.insert(*head));
        // Firmware may leave a queue running after its memory has been put to another use.
        let holds_answers = self.entries.iter().any(|&[_, written]| written > 0)
            && (self.entries.iter()).all(|&[head, _]| (head as usize) < self.entries.len());
        if !(has_free_entry && holds_answers) {
            return;
        }
        let slot = self.next_slot();
        let stamp = [self.stamp_id(), value];
        let address = entry_address(self.address, slot);
        if memory.write_obj(stamp.map(u32::to_le), address).is_ok() {
            self.entries[slot] = stamp;
            log.inspect(|log| log.mark(address.0, ENTRY_BYTES as u64));
        }
    }

    pub fn digest(&self) -> u64 {
        let words = self.entries.as_flattened().iter();
        let bytes: Vec<u8> = words.flat_map(|word| word.to_le_bytes()).collect();
        checksum(&[&self.index.to_le_bytes(), &bytes])
    }
}

fn entry_address(ring: u64, slot: usize) -> GuestAddress {
    GuestAddress(ring + ENTRIES_OFFSET + (slot * ENTRY_BYTES) as u64)
}
