//! Which slot holds which frame: a chained hash table that readers search without a lock.
//!
//! One writer at a time changes it; the cache's lock ensures that. A reader trusts a slot only after
//! pinning it and finding it live with the wanted id, and a pinned slot is never reused. A slot can
//! move to another chain while a reader is on it, so each chain ends in its own bucket's number, and
//! a reader that arrives at the wrong end starts again.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};

use crate::format::cache::Label;
use crate::format::page::{FRAME_PAGES, PageChecksum};
use crate::format::{FRAME_BYTES, FrameId, StreamId};

/// Marks a link as the end of the chain whose bucket is in the other bits.
const END: u32 = 1 << 31;
pub const MAX_SLOTS: u32 = END - 1;

// A slot's state is these flags over its count of pins.
const LIVE: u32 = 1 << 31;
const READ: u32 = 1 << 30;
const PINS: u32 = READ - 1;

/// How many consecutive frames are hashed as one.
const NEIGHBOURS: u128 = 64;

/// Slots are allocated in groups as the cache fills. A pin holds its group rather than the whole
/// cache, so that threads do not contend for one reference count.
const GROUP_SLOTS: usize = 64;
type Group = [Slot; GROUP_SLOTS];

/// Its halves change separately, so only a pin or the cache's lock makes a load reliable.
#[derive(Default)]
struct SplitU128([AtomicU64; 2]);

impl SplitU128 {
    fn load(&self) -> u128 {
        let [low, high] = &self.0;
        u128::from(low.load(Relaxed)) | u128::from(high.load(Relaxed)) << 64
    }

    fn store(&self, value: u128) {
        let [low, high] = &self.0;
        low.store(value as u64, Relaxed);
        high.store((value >> 64) as u64, Relaxed);
    }
}

/// The fields that a hit needs come first, so that they share as few cache lines as they can.
#[derive(Default)]
#[repr(C)]
struct Slot {
    id: SplitU128,
    next: AtomicU32,
    state: AtomicU32,
    pages: [AtomicU32; FRAME_PAGES],
    stream: SplitU128,
}

impl Slot {
    fn id(&self) -> FrameId {
        FrameId(self.id.load())
    }
}

/// A frame that stays where it is until this is dropped.
pub struct Hit {
    group: Arc<Group>,
    slot: u32,
    /// The slot's state when it was pinned.
    seen: u32,
}

impl Hit {
    /// Where the frame starts in [`super::Cache::file`].
    pub fn offset(&self) -> u64 {
        data_offset(self.slot)
    }

    pub(super) fn slot(&self) -> u32 {
        self.slot
    }

    pub(super) fn id(&self) -> FrameId {
        self.entry().id()
    }

    /// What the frame's page of this number must match before anyone uses its bytes.
    pub fn checksum(&self, page: usize) -> PageChecksum {
        PageChecksum(self.entry().pages[page].load(Relaxed))
    }

    /// Whether a guest had read it before.
    pub fn was_read(&self) -> bool {
        self.seen & READ != 0
    }

    pub(super) fn mark_read(&self) {
        if !self.was_read() {
            self.entry().state.fetch_or(READ, Release);
        }
    }

    fn entry(&self) -> &Slot {
        &self.group[self.slot as usize % GROUP_SLOTS]
    }
}

impl Drop for Hit {
    fn drop(&mut self) {
        self.entry().state.fetch_sub(1, Release);
    }
}

pub fn data_offset(slot: u32) -> u64 {
    u64::from(slot) * FRAME_BYTES as u64
}

/// Ids are random but for their low bits, which count frames.
pub fn hash(id: FrameId) -> u64 {
    (id.0 as u64 ^ (id.0 >> 64) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

pub struct Index {
    buckets: Box<[AtomicU32]>,
    groups: Box<[OnceLock<Arc<Group>>]>,
}

impl Index {
    pub fn new(slots: u32) -> Self {
        let groups = (slots as usize).div_ceil(GROUP_SLOTS);
        Self {
            buckets: (0..slots.max(1))
                .map(|bucket| AtomicU32::new(END | bucket))
                .collect(),
            groups: (0..groups).map(|_| OnceLock::new()).collect(),
        }
    }

    /// The slot that held the frame a moment ago. Only the writer may rely on the answer.
    pub fn find(&self, id: FrameId) -> Option<u32> {
        let bucket = self.bucket(id);
        loop {
            let mut link = self.buckets[bucket as usize].load(Acquire);
            while link & END == 0 {
                let slot = self.slot(link);
                if slot.id() == id {
                    return Some(link);
                }
                link = slot.next.load(Acquire);
            }
            if link == END | bucket {
                return None;
            }
        }
    }

    pub fn pin(&self, id: FrameId) -> Option<Hit> {
        let slot = self.find(id)?;
        let hit = Hit {
            group: Arc::clone(self.group(slot)),
            slot,
            seen: self.slot(slot).state.fetch_add(1, Acquire),
        };
        (hit.seen & LIVE != 0 && hit.entry().id() == id).then_some(hit)
    }

    /// Makes a claimed or unused slot the home of a frame that has none.
    pub fn publish(&self, slot: u32, label: &Label) {
        let entry = self.slot(slot);
        let head = &self.buckets[self.bucket(label.id) as usize];
        entry.id.store(label.id.0);
        entry.stream.store(label.stream.0);
        for (page, checksum) in entry.pages.iter().zip(label.pages) {
            page.store(checksum.0, Relaxed);
        }
        entry.next.store(head.load(Relaxed), Release);
        entry.state.fetch_or(LIVE, Release);
        head.store(slot, Release);
    }

    /// Hides a live slot from new readers. Those that have pinned it go on.
    pub fn withdraw(&self, slot: u32) {
        self.slot(slot).state.fetch_and(!LIVE, AcqRel);
        self.unlink(slot);
    }

    /// The live frames and their streams. A slot that is reused meanwhile may give a false pair.
    pub fn frames(&self) -> impl Iterator<Item = (FrameId, StreamId)> + '_ {
        let groups = self.groups.iter().filter_map(OnceLock::get);
        groups
            .flat_map(|group| group.iter())
            .filter(|slot| slot.state.load(Acquire) & LIVE != 0)
            .map(|slot| (slot.id(), StreamId(slot.stream.load())))
    }

    /// Takes a live or withdrawn slot for reuse, unless it is pinned.
    pub fn claim(&self, slot: u32) -> bool {
        let clear = |state| (state & PINS == 0).then_some(0);
        let Ok(state) = self.slot(slot).state.fetch_update(AcqRel, Acquire, clear) else {
            return false;
        };
        if state & LIVE != 0 {
            self.unlink(slot);
        }
        true
    }

    /// The slot keeps its own link, for a reader that is standing on it.
    fn unlink(&self, slot: u32) {
        let entry = self.slot(slot);
        let mut link = &self.buckets[self.bucket(entry.id()) as usize];
        while link.load(Relaxed) != slot {
            link = &self.slot(link.load(Relaxed)).next;
        }
        link.store(entry.next.load(Relaxed), Release);
    }

    /// Consecutive frames get consecutive buckets, so that a working set takes few cache lines.
    fn bucket(&self, id: FrameId) -> u32 {
        let (buckets, within) = (self.buckets.len() as u64, id.0 % NEIGHBOURS);
        let first = ((hash(FrameId(id.0 - within)) >> 32) * buckets) >> 32;
        ((first + within as u64) % buckets) as u32
    }

    fn group(&self, slot: u32) -> &Arc<Group> {
        self.groups[slot as usize / GROUP_SLOTS]
            .get_or_init(|| Arc::new(std::array::from_fn(|_| Slot::default())))
    }

    fn slot(&self, slot: u32) -> &Slot {
        &self.group(slot)[slot as usize % GROUP_SLOTS]
    }

    /// What the index takes once every slot is in use.
    #[cfg(test)]
    pub fn full_bytes(&self) -> usize {
        let group = size_of::<Group>() + 2 * size_of::<usize>();
        size_of_val(&*self.buckets) + size_of_val(&*self.groups) + self.groups.len() * group
    }
}
