//! Fetches its disk for a guest that keeps waiting.
//!
//! While a guest stalls and the link has room, that room goes to the regions nearest to its misses, in
//! proportion to the stall. The I/O threads note misses and waits in a bounded queue. The download
//! scheduler asks for one region at a time, when it has nothing better to do. There is no task or timer.
//!
//! A wait for a frame that a boot plan or a launch is already fetching does not count, since no fill
//! would have prevented it.

mod budget;
mod order;
mod policy;
#[cfg(test)]
mod tests;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Instant;

use hashbrown::HashSet;
use parking_lot::Mutex;

use super::CurrentLayout;
use super::arbiter::SharedArbiter;
use crate::cache::{Access, Cache, Client, FillRoom, FillSource, Observer};
use crate::format::object::FrameRef;
use crate::format::plan::{BLOCK_BYTES, Blocks, Landmarks};
use order::Region;
use policy::{Contents, Policy};

/// The notes that may wait for the scheduler. Later ones are dropped.
const MAX_NOTES: usize = 256;

enum Note {
    Missed(Region, Instant),
    Stalled(Instant, Instant),
}

/// One volume's fill. Dropping it stops it.
pub struct Filler {
    this: Weak<Self>,
    client: Arc<Client>,
    cache: Arc<Cache>,
    layout: CurrentLayout,
    arbiter: Arc<SharedArbiter>,
    /// Apart from the policy, so that an I/O thread never waits for the scheduler.
    notes: Mutex<Vec<Note>>,
    policy: Mutex<Policy>,
    frames: AtomicU64,
}

/// The time by tokio's clock, which simulations advance.
fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}

impl Filler {
    pub fn new(
        client: Arc<Client>,
        cache: Arc<Cache>,
        layout: CurrentLayout,
        arbiter: Arc<SharedArbiter>,
    ) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            this: Weak::clone(this),
            client,
            cache,
            layout,
            arbiter,
            notes: Mutex::default(),
            policy: Mutex::new(Policy::new(now())),
            frames: AtomicU64::new(0),
        })
    }

    /// Starts at once, for a boot that no trained plan covers.
    pub fn expect_stalls(&self, landmarks: &Landmarks) {
        self.policy.lock().expect_stalls(landmarks, now());
        self.client.fill_from(self.this.clone());
    }

    /// The frames that it has asked for while they were not cached.
    pub fn frames(&self) -> u64 {
        self.frames.load(Ordering::Relaxed)
    }

    fn note(&self, note: Note) {
        let mut notes = self.notes.lock();
        if notes.len() < MAX_NOTES {
            notes.push(note);
        }
        let is_first = notes.len() == 1;
        drop(notes);
        if is_first {
            self.client.fill_from(self.this.clone());
        }
    }
}

impl Observer for Filler {
    fn observe(&self, accesses: &[Access]) {
        for miss in accesses.iter().filter(|access| access.missed) {
            if let Some(block) = Blocks::covering(miss.bytes(), BLOCK_BYTES).next() {
                self.note(Note::Missed(Region::of(block), miss.at));
            }
        }
    }

    fn waited(&self, since: Instant, until: Instant) {
        self.note(Note::Stalled(since, until));
    }
}

impl FillSource for Filler {
    fn catch_up(&self) {
        let notes = std::mem::take(&mut *self.notes.lock());
        if notes.is_empty() {
            return;
        }
        let is_foreseen = self.arbiter.update(|arbiter| arbiter.foresees_reads());
        let mut policy = self.policy.lock();
        for note in notes {
            match note {
                Note::Missed(region, at) => policy.missed(region, at),
                Note::Stalled(since, until) if !is_foreseen => policy.stalled(since, until),
                Note::Stalled(..) => {}
            }
        }
    }

    fn is_booting(&self) -> bool {
        !self.arbiter.update(|arbiter| arbiter.has_booted())
    }

    fn next_frames(&self, room: FillRoom) -> Vec<FrameRef> {
        let layout = std::cell::LazyCell::new(|| (self.layout)());
        let frames_of = |region: Region| {
            let mut seen = HashSet::new();
            let frames = layout.frames(region.bytes());
            frames.filter(move |frame| seen.insert(frame.id()))
        };
        let look = |region| {
            let frames: Vec<_> = frames_of(region).map(|frame| frame.id()).collect();
            Contents {
                frames: frames.len(),
                is_cached: frames.iter().all(|&id| self.cache.contains(id)),
                was_read: frames.iter().any(|&id| self.cache.was_read(id)),
            }
        };
        let region = self.policy.lock().next(room, now(), look);
        let frames = region.into_iter().flat_map(frames_of);
        let missing: Vec<_> = frames.filter(|f| !self.cache.contains(f.id())).collect();
        (self.frames).fetch_add(missing.len() as u64, Ordering::Relaxed);
        missing
    }
}
