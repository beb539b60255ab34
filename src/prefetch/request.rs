//! A guest's request, and the state of the host, as the predictors see them.

use std::ops::Range;

use crate::cache::evict;

pub const FRAME_BYTES: u64 = crate::format::FRAME_BYTES as u64;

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

    pub fn frames(&self) -> Range<u32> {
        frames_of(self.offset..self.end())
    }
}

/// The frames that hold some of these bytes. Nothing is predicted past 256 TiB, where frame numbers end.
pub fn frames_of(bytes: Range<u64>) -> Range<u32> {
    let number = |frame: u64| u32::try_from(frame).unwrap_or(u32::MAX);
    let first = number(bytes.start / FRAME_BYTES);
    if bytes.is_empty() {
        first..first
    } else {
        first..number(bytes.end.div_ceil(FRAME_BYTES))
    }
}

/// What the host can afford to fetch on a guess.
#[derive(Clone, Copy, Debug)]
pub struct Conditions {
    /// The bytes of disk that the link moves in one round trip.
    pub bandwidth_delay: u64,
    pub cache_frames: usize,
}

impl Conditions {
    /// Whether wrong guesses hold up misses, or push frames out of the cache before they are read. The models then
    /// replace the scheduler's generous read-around. Otherwise it is the faster of the two, and they only add to it.
    pub fn waste_hurts(&self) -> bool {
        self.bandwidth_delay < 1 << 20 || self.room() < 2048
    }

    /// How many frames can be fetched before the cache may evict the first of them unread.
    pub fn room(&self) -> usize {
        evict::trial_share(self.cache_frames)
    }
}
