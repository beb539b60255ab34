//! A guest's request, and the state of the host, as the predictors see them.

use crate::cache::{LinkEstimate, evict};
use crate::format::plan::{BLOCK_BYTES, Blocks};

/// Data that shrinks more than this says little about the data that comes next.
const MAX_COMPRESSION: f64 = 3.0;

/// A guest's read or write.
#[derive(Clone, Copy, Debug, Default)]
pub struct Request {
    /// Since any fixed moment, the same for every volume that shares models.
    pub time_us: u64,
    pub offset: u64,
    pub length: u32,
    pub write: bool,
    /// The guest had to wait for the store.
    pub missed: bool,
    /// The sequential detector is reading ahead of it.
    pub followed: bool,
}

impl Request {
    pub fn end(&self) -> u64 {
        self.offset.saturating_add(u64::from(self.length))
    }

    pub fn blocks(&self) -> Blocks {
        Blocks::covering(self.offset..self.end(), BLOCK_BYTES)
    }
}

/// What limits prefetching on this host.
#[derive(Clone, Copy, Debug)]
pub struct Conditions {
    /// The bytes of disk that the link moves in one round trip.
    pub bandwidth_delay: u64,
    pub cache_frames: usize,
}

impl Conditions {
    /// The link is measured in stored bytes, which are fewer by the factor `compression`.
    pub fn new(mut link: LinkEstimate, cache_frames: usize, compression: f64) -> Self {
        link.bandwidth *= compression.clamp(1.0, MAX_COMPRESSION);
        // The scheduler's window is one and a half round trips, within limits.
        Self {
            bandwidth_delay: link.window_bytes() * 2 / 3,
            cache_frames,
        }
    }

    /// Whether wrong prefetches delay misses, or evict frames before they are read.
    pub fn waste_hurts(&self) -> bool {
        self.bandwidth_delay < 1 << 20 || self.room() < 2048
    }

    /// How many frames can be fetched before the cache may evict the first of them unread.
    pub fn room(&self) -> usize {
        evict::trial_share(self.cache_frames)
    }
}
