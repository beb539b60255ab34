//! Allocates slots. All of it is behind the cache's one lock, which is never held over I/O.
//!
//! A slot is free, being written, live (in the index and the evictor), or retired: forgotten, but
//! perhaps still pinned, and still labelled on disk. A free slot keeps the bytes of its last frame
//! until it is erased.

use super::free::FreeSlots;
use super::index::{Index, hash};
use crate::cache::evict::{Admission, Evictor, Hint, Policy};
use crate::format::FrameId;
use crate::format::cache::{HotSlots, Label};

/// Victims are taken up to this many at a time. They tend to be neighbours, which keeps runs whole.
const EVICTION_BATCH: u32 = 64;
/// After a write to a free slot fails, this many frames replace others before one tries again.
const RECYCLED_WRITES: u32 = 64;

/// A slot that its holder alone may write.
#[derive(Clone, Copy)]
pub struct Grant {
    pub slot: u32,
    /// It held a frame just now, so the file system already has blocks for it.
    pub recycled: bool,
    /// It may hold the bytes of an earlier frame.
    pub has_old_data: bool,
}

pub struct Space {
    evictor: Evictor,
    free: FreeSlots,
    retired: Vec<u32>,
    capacity: u32,
    /// The free slots were made by evicting, so they are no sign of room.
    full: bool,
    recycle: u32,
    /// For each slot, whether it may have been written since it was last erased.
    has_data: Vec<bool>,
    pub live: u32,
    pub evictions: u64,
    pub failed_writes: u64,
}

impl Space {
    /// Every slot starts as if granted: publish or release each. The file has `used_slots`.
    pub fn new(policy: Policy, capacity: u32, used_slots: u32) -> Self {
        Self {
            evictor: Evictor::new(policy, capacity as usize),
            free: FreeSlots::none(capacity),
            retired: Vec::new(),
            capacity,
            full: false,
            recycle: 0,
            has_data: (0..capacity).map(|slot| slot < used_slots).collect(),
            live: 0,
            evictions: 0,
            failed_writes: 0,
        }
    }

    /// How many frames fit without displacing any.
    pub fn room(&self) -> u32 {
        let free = self.free.count() + self.retired.len() as u32;
        let cramped = self.recycle > 0 || (self.full && free <= self.batch());
        if cramped { 0 } else { free }
    }

    fn batch(&self) -> u32 {
        (self.capacity / 64).clamp(1, EVICTION_BATCH)
    }

    pub fn grant(
        &mut self,
        index: &Index,
        previous: Option<u32>,
        admission: Admission,
        following: u32,
    ) -> Option<Grant> {
        self.full &= self.free.count() <= self.batch();
        if admission == Admission::Spare {
            if self.room() == 0 {
                return None;
            }
        } else if self.recycle > 0 {
            self.recycle -= 1;
            if let Some(slot) = self.evict(index) {
                return Some(Grant {
                    slot,
                    recycled: true,
                    has_old_data: true,
                });
            }
        } else if self.free.count() == 0 {
            self.full = true;
            for _ in 0..self.batch() {
                let Some(slot) = self.evict(index) else { break };
                self.free.add(slot);
            }
        }
        let slot = self.free.take(previous, following)?;
        Some(Grant {
            slot,
            recycled: false,
            has_old_data: std::mem::replace(&mut self.has_data[slot as usize], true),
        })
    }

    /// Evicts up to `frames`, and frees their slots once their labels are cleared.
    pub fn retire_coldest(&mut self, index: &Index, frames: u64) {
        for _ in 0..frames {
            let Some(slot) = self.evict(index) else { break };
            self.retired.push(slot);
        }
    }

    /// Takes the free slots that hold old data, in order. Release each afterwards.
    pub fn take_unerased(&mut self) -> Vec<u32> {
        let slots: Vec<u32> = (0..self.capacity)
            .filter(|&slot| self.has_data[slot as usize] && self.free.contains(slot))
            .collect();
        slots.iter().for_each(|&slot| self.free.remove(slot));
        slots
    }

    pub fn release_erased(&mut self, slot: u32) {
        self.has_data[slot as usize] = false;
        self.free.add(slot);
    }

    fn evict(&mut self, index: &Index) -> Option<u32> {
        let slot = self.evictor.evict(|slot| !index.claim(slot))?;
        self.live -= 1;
        self.evictions += 1;
        Some(slot)
    }

    /// Makes a written slot live, unless another thread was quicker with the same frame.
    pub fn publish(&mut self, index: &Index, slot: u32, label: &Label, admission: Admission) {
        if index.find(label.id).is_some() {
            return self.retired.push(slot);
        }
        index.publish(slot, label);
        self.evictor.insert(slot, hash(label.id), admission);
        self.live += 1;
    }

    /// Takes back a slot that could not be written. The data file is sparse, so on a full disk only
    /// slots that were used before can be: the cache goes on within the size that it has reached.
    pub fn fail(&mut self, grant: Grant) {
        self.failed_writes += 1;
        self.recycle = if grant.recycled { 0 } else { RECYCLED_WRITES };
        self.free.add(grant.slot);
    }

    pub fn release(&mut self, slot: u32) {
        self.free.add(slot);
    }

    /// Frees a slot that has its blocks, and likely its pages, so it is cheaper than a new one.
    pub fn release_for_reuse(&mut self, slot: u32) {
        self.free.add(slot);
        self.free.rewind(slot);
    }

    pub fn retire(&mut self, index: &Index, id: FrameId) {
        if let Some(slot) = index.find(id) {
            index.withdraw(slot);
            self.evictor.remove(slot);
            self.retired.push(slot);
            self.live -= 1;
        }
    }

    /// Takes the retired slots that nobody reads any more. Release each once its label is cleared.
    pub fn take_retired(&mut self, index: &Index) -> Vec<u32> {
        self.retired
            .extract_if(.., |slot| index.claim(*slot))
            .collect()
    }

    pub fn touch(&mut self, slot: u32) {
        self.evictor.touch(slot);
    }

    pub fn hint(&mut self, index: &Index, id: FrameId, hint: Hint) {
        if let Some(slot) = index.find(id) {
            self.evictor.hint(slot, hint);
        }
    }

    pub fn hot_slots(&self) -> HotSlots {
        HotSlots::new(self.capacity, |slot| self.evictor.is_protected(slot))
    }
}
