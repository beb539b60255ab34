//! Decides whether hotness hints help the cache, by trying both ways on a small scale.
//!
//! Two small shadow S3-FIFO caches see the same sample of the host's blocks, and only one takes the hints. The real cache
//! gets them only while that one hits more often.

use crate::cache::evict::{Hint, Policy, ShadowCache};

const MAX_SLOTS: usize = 1024;
/// The lead fades by this much whenever the two disagree, so it follows the last few hundred disagreements.
const FADE: f32 = 0.995;
/// A smaller lead may be chance.
const MIN_LEAD: f32 = 10.0;

#[derive(Debug)]
pub struct SetDueling {
    plain: ShadowCache,
    hinted: ShadowCache,
    /// One block in this many is sampled.
    stride: u64,
    lead: f32,
}

impl SetDueling {
    pub fn new(cache_frames: usize) -> Self {
        let stride = cache_frames.div_ceil(MAX_SLOTS).max(1);
        let slots = (cache_frames / stride).max(1);
        Self {
            plain: ShadowCache::new(Policy::S3Fifo, slots),
            hinted: ShadowCache::new(Policy::S3Fifo, slots),
            stride: stride as u64,
            lead: 0.0,
        }
    }

    pub fn hints_win(&self) -> bool {
        self.lead > MIN_LEAD
    }

    /// `key` tells a block from every other on the host.
    pub fn read(&mut self, key: u64) {
        if (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32).is_multiple_of(self.stride) {
            let (with, without) = (self.hinted.read(key), self.plain.read(key));
            if with != without {
                self.lead = self.lead * FADE + if with { 1.0 } else { -1.0 };
            }
        }
    }

    pub fn hint(&mut self, key: u64, hint: Hint) {
        self.hinted.hint(key, hint);
    }

    pub fn memory(&self) -> usize {
        self.plain.memory() + self.hinted.memory()
    }
}
