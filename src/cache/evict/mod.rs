//! Chooses which cache slot to give up next: LRU, or S3-FIFO with hotness hints.
//!
//! Slots are dense numbers. Every operation takes amortised constant time, a slot costs 15 bytes with its ghost, and
//! only `insert` and the first eviction allocate. Operations on a slot that is not tracked do nothing.
//!
//! S3-FIFO ("FIFO queues are all you need for cache eviction") tries a new frame in a small queue, and keeps it in the
//! main queue only if it is read again. Two changes suit it to frames, which are larger than most reads:
//!
//! - A frame's first read, and the reads that closely follow it, count as one use. Otherwise a scan in small reads, or
//!   any scan behind read-ahead, would look like reuse.
//! - Boot frames skip the trial, since they are read once a boot however valuable they are.

mod ghosts;
mod queue;
mod shadow;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

use ghosts::Ghosts;
use queue::{Link, Queue};
pub use shadow::ShadowCache;

/// A read of one of this many frames, the last to be used, continues that use.
const RECENT: usize = 32;
/// The small queue gets a tenth of the cache, but a small cache spares up to this many slots to hold read-ahead.
const READ_AHEAD_ROOM: usize = 256;
const MAX_USES: u8 = 3;

/// The slots that S3-FIFO keeps for new frames, in a cache of this many.
pub fn trial_share(slots: usize) -> usize {
    (slots / 10).max((slots / 4).min(READ_AHEAD_ROOM))
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Policy {
    Lru,
    #[default]
    S3Fifo,
}

/// Why a frame enters the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// A miss, or read-ahead: it is kept only if it is read again.
    Trial,
    /// Part of a boot or a launch, or protected before a restart: no scan displaces it.
    Protected,
    /// Fetched only because there was room: the first to go unless it is read.
    Spare,
}

/// A forecast for a cached frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hint {
    /// It will not be read again soon. This never demotes a protected frame.
    Cold,
    /// It will be read again: protect it.
    Hot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Place {
    Spare,
    Small,
    Main,
}

/// A slot's place, its uses since it last moved, and whether it was ever read, in one byte.
#[derive(Clone, Copy, Debug)]
struct State(u8);

impl State {
    const UNTRACKED: Self = Self(3);

    fn new(place: Place, uses: u8, read: bool) -> Self {
        Self(place as u8 | uses.min(MAX_USES) << 2 | u8::from(read) << 4)
    }

    fn place(self) -> Option<Place> {
        [Place::Spare, Place::Small, Place::Main]
            .get(usize::from(self.0 & 3))
            .copied()
    }

    fn uses(self) -> u8 {
        self.0 >> 2 & MAX_USES
    }

    fn was_read(self) -> bool {
        self.0 >> 4 != 0
    }
}

#[derive(Debug)]
pub struct Evictor {
    policy: Policy,
    links: Vec<Link>,
    states: Vec<State>,
    tags: Vec<u32>,
    /// Indexed by `Place`. LRU uses only the spare and main queues.
    queues: [Queue; 3],
    ghosts: Ghosts,
    recent: Vec<u32>,
    next_recent: usize,
}

impl Evictor {
    /// An evictor for slots below `capacity`. Address space is reserved now, and touched as slots come into use.
    pub fn new(policy: Policy, capacity: usize) -> Self {
        Self {
            policy,
            links: Vec::with_capacity(capacity),
            states: Vec::with_capacity(capacity),
            tags: Vec::with_capacity(capacity),
            queues: [Queue::EMPTY; 3],
            ghosts: Ghosts::default(),
            recent: vec![u32::MAX; (capacity / 16).clamp(2, RECENT)],
            next_recent: 0,
        }
    }

    /// Starts to track `slot`, which now holds the frame whose key hashes to `key_hash`. This is not a read.
    pub fn insert(&mut self, slot: u32, key_hash: u64, admission: Admission) {
        self.remove(slot);
        let index = slot as usize;
        if index >= self.states.len() {
            self.links.resize(index + 1, Link::UNLINKED);
            self.states.resize(index + 1, State::UNTRACKED);
            self.tags.resize(index + 1, 0);
        }
        // Mixed again, so that a weak hash such as a frame number will do.
        let mixed = (key_hash ^ key_hash >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let tag = ((mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32) as u32;
        self.tags[index] = tag;
        let (place, uses) = match (self.policy, admission) {
            (_, Admission::Spare) => (Place::Spare, 0),
            (Policy::Lru, _) => (Place::Main, 0),
            (Policy::S3Fifo, Admission::Protected) => (Place::Main, 1),
            (Policy::S3Fifo, Admission::Trial) if self.ghosts.take(tag) => (Place::Main, 0),
            (Policy::S3Fifo, Admission::Trial) => (Place::Small, 0),
        };
        self.enqueue(slot, place, uses, false);
    }

    /// Notes a guest's read of `slot`. Call it for every read, including the one that missed.
    pub fn touch(&mut self, slot: u32) {
        let state = self.state(slot);
        let Some(place) = state.place() else { return };
        if self.policy == Policy::Lru {
            return self.enqueue(slot, Place::Main, 0, true);
        }
        if state.was_read() && (state.uses() == MAX_USES || self.recent.contains(&slot)) {
            return;
        }
        self.recent[self.next_recent] = slot;
        self.next_recent += 1;
        if self.next_recent == self.recent.len() {
            self.next_recent = 0;
        }
        let uses = state.uses() + u8::from(state.was_read());
        match place {
            Place::Spare => self.enqueue(slot, Place::Small, uses, true),
            _ => self.states[slot as usize] = State::new(place, uses, true),
        }
    }

    /// Applies a forecast to `slot`. LRU ignores it.
    pub fn hint(&mut self, slot: u32, hint: Hint) {
        let state = self.state(slot);
        match (self.policy, hint, state.place()) {
            (Policy::Lru, ..) | (.., None) => {}
            (_, Hint::Hot, Some(Place::Main)) => {
                self.states[slot as usize] =
                    State::new(Place::Main, state.uses().max(1), state.was_read());
            }
            (_, Hint::Hot, _) => self.enqueue(slot, Place::Main, 1, state.was_read()),
            (_, Hint::Cold, Some(Place::Small)) if state.was_read() && state.uses() == 0 => {
                self.enqueue(slot, Place::Spare, 0, true);
            }
            (_, Hint::Cold, _) => {}
        }
    }

    /// Whether `slot` has passed its trial. Insert such a frame as `Admission::Protected` after a restart.
    pub fn is_protected(&self, slot: u32) -> bool {
        let state = self.state(slot);
        state.place() == Some(Place::Main) || state.uses() > 0
    }

    /// Stops tracking `slot`, and leaves no ghost.
    pub fn remove(&mut self, slot: u32) {
        if let Some(place) = self.state(slot).place() {
            self.queues[place as usize].unlink(&mut self.links, slot);
            self.states[slot as usize] = State::UNTRACKED;
        }
    }

    /// Picks a victim that is not `pinned`, and stops tracking it. `None` means that every slot is pinned.
    pub fn evict(&mut self, mut pinned: impl FnMut(u32) -> bool) -> Option<u32> {
        let tracked: usize = self.queues.iter().map(Queue::len).sum();
        let small_share = trial_share(tracked);
        // Pinned slots met in a row in each queue: once that is all of them, the queue has nothing to give.
        let mut skipped = [0; 3];
        loop {
            let order = if self.queues[Place::Small as usize].len() >= small_share {
                [Place::Spare, Place::Small, Place::Main]
            } else {
                [Place::Spare, Place::Main, Place::Small]
            };
            let place = order
                .into_iter()
                .find(|&place| skipped[place as usize] < self.queues[place as usize].len())?;
            let slot = self.queues[place as usize].oldest()?;
            let state = self.state(slot);
            if state.uses() > 0 {
                self.enqueue(slot, Place::Main, state.uses() - 1, state.was_read());
                skipped[place as usize] = 0;
                skipped[Place::Main as usize] = 0;
            } else if pinned(slot) {
                self.enqueue(slot, place, 0, state.was_read());
                skipped[place as usize] += 1;
            } else {
                if place != Place::Main && state.was_read() {
                    self.ghosts.add(self.tags[slot as usize], tracked);
                }
                self.remove(slot);
                return Some(slot);
            }
        }
    }

    fn state(&self, slot: u32) -> State {
        self.states
            .get(slot as usize)
            .copied()
            .unwrap_or(State::UNTRACKED)
    }

    /// Makes `slot` the newest of `place`, wherever it was.
    fn enqueue(&mut self, slot: u32, place: Place, uses: u8, read: bool) {
        self.remove(slot);
        self.queues[place as usize].push(&mut self.links, slot);
        self.states[slot as usize] = State::new(place, uses, read);
    }
}
