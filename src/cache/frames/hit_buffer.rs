//! Carries hits to the evictor in batches, so that a hit never waits for the cache's lock.
//!
//! Each thread notes its hits in a buffer of its own. A hit that finds its buffer busy or full goes
//! unnoted, which costs the evictor a little accuracy and the guest nothing.

use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

use super::space::Space;

const BUFFERS: usize = 32;
/// A buffer is handed over at this length, and holds twice as much in case the lock is taken.
const BATCH: usize = 64;

static THREADS: AtomicUsize = AtomicUsize::new(0);
thread_local! {
    static OWN_BUFFER: usize = THREADS.fetch_add(1, Ordering::Relaxed) % BUFFERS;
}

/// Aligned so that no two share a cache line.
#[repr(align(128))]
struct Buffer(Mutex<Vec<u32>>);

pub struct HitBuffer([Buffer; BUFFERS]);

impl HitBuffer {
    pub fn new() -> Self {
        Self(std::array::from_fn(|_| {
            Buffer(Mutex::new(Vec::with_capacity(2 * BATCH)))
        }))
    }

    pub fn note(&self, slot: u32, space: &Mutex<Space>) {
        let Some(mut slots) = self.0[OWN_BUFFER.with(|own| *own)].0.try_lock() else {
            return;
        };
        if slots.len() < 2 * BATCH {
            slots.push(slot);
        }
        if slots.len() >= BATCH
            && let Some(mut space) = space.try_lock()
        {
            space.touch(&mut slots);
        }
    }

    /// Brings the evictor up to date, before it decides anything.
    pub fn hand_over(&self, space: &mut Space) {
        let buffers = self.0.iter().filter_map(|buffer| buffer.0.try_lock());
        buffers.for_each(|mut slots| space.touch(&mut slots));
    }
}
