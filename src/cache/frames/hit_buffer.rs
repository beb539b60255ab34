//! Carries hits to the evictor in batches, so that a hit never waits for the cache's lock.
//!
//! Each thread notes its hits in a buffer of its own, with their times. The evictor gets the hits of
//! all buffers merged by time, because it counts reads of a frame that come close together as one use.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use parking_lot::Mutex;

use super::space::Space;

const BUFFERS: usize = 32;
/// A buffer is handed over at this length, and holds twice as much in case the lock is taken.
const BATCH: usize = 64;

static THREADS: AtomicUsize = AtomicUsize::new(0);
thread_local! {
    static OWN_BUFFER: usize = THREADS.fetch_add(1, Ordering::Relaxed) % BUFFERS;
}

/// Slots, and when each was read. Aligned so that no two buffers share a cache line.
#[repr(align(128))]
struct Buffer(Mutex<Vec<(Instant, u32)>>);

pub struct HitBuffer {
    buffers: [Buffer; BUFFERS],
    merged: Buffer,
}

impl HitBuffer {
    pub fn new() -> Self {
        let buffer = |hits| Buffer(Mutex::new(Vec::with_capacity(hits)));
        Self {
            buffers: std::array::from_fn(|_| buffer(2 * BATCH)),
            merged: buffer(BUFFERS * 2 * BATCH),
        }
    }

    /// A hit whose buffer is busy goes into the next one. If that is busy too, or if the buffer is
    /// full, the evictor is not told of it.
    pub fn note(&self, slot: u32, space: &Mutex<Space>) {
        let buffer = |step: usize| {
            self.buffers[(OWN_BUFFER.with(|own| *own) + step) % BUFFERS]
                .0
                .try_lock()
        };
        let Some(mut hits) = buffer(0).or_else(|| buffer(1)) else {
            return;
        };
        if hits.len() < 2 * BATCH {
            hits.push((Instant::now(), slot));
        }
        let due = hits.len() >= BATCH;
        drop(hits);
        if due && let Some(mut space) = space.try_lock() {
            self.hand_over(&mut space);
        }
    }

    /// Brings the evictor up to date, before it decides anything.
    pub fn hand_over(&self, space: &mut Space) {
        // Only the holder of `space` takes this lock, so it is always free.
        let mut merged = self.merged.0.lock();
        let buffers = self.buffers.iter().filter_map(|buffer| buffer.0.try_lock());
        buffers.for_each(|mut hits| merged.append(&mut hits));
        merged.sort_unstable();
        merged.drain(..).for_each(|(_, slot)| space.touch(slot));
    }
}
