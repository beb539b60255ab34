//! The rule-based predictor: follows interleaved sequential streams, up or down the disk, and reads ahead of each.
//!
//! It is cheap enough for the I/O path and never allocates. Only a miss starts a stream, so cached data is left alone.
//! A stream's window is a multiple of what it has really read, which bounds the waste when it stops.

use std::ops::Range;

use super::{Conditions, Request};
use crate::format::plan::{BLOCK_BYTES, Block, Blocks};

const STREAMS: usize = 32;
/// A read continues a stream if it lands within this many bytes of the last one. Queues reorder, and files have gaps.
const SLACK: u64 = 2 * BLOCK_BYTES;
/// A stream that has been passed over by this many reads is over.
const STALE_AFTER: u64 = 2048;
const WIDE_BANDWIDTH_DELAY: u64 = 8 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The window is this many times the bytes that the stream has read.
    pub growth: u64,
    pub max_window: u64,
}

impl Settings {
    /// Streams are followed, and nothing is fetched for them.
    pub const PAUSED: Self = Self {
        growth: 0,
        max_window: 0,
    };

    /// The window covers several round trips, so that the link stays busy between refills. On a
    /// wide link it also covers the slowest of many replies, and opens sooner, since waste is cheap.
    pub fn suited_to(conditions: Conditions) -> Self {
        let wide = conditions.bandwidth_delay >= WIDE_BANDWIDTH_DELAY;
        let (growth, round_trips) = if wide { (4, 6) } else { (1, 4) };
        let for_link = (conditions.bandwidth_delay * round_trips).clamp(1 << 20, 192 << 20);
        Self {
            growth,
            max_window: for_link.min(conditions.room() as u64 * BLOCK_BYTES / 2),
        }
    }
}

#[derive(Clone, Debug, Default)]
struct Stream {
    /// The read that went furthest in the stream's direction.
    last: Range<u64>,
    descending: bool,
    bytes_read: u64,
    /// How far past `last` read-ahead has been asked for, in bytes.
    lead: u64,
    confirmed: bool,
    used_at: u64,
}

#[derive(Debug, Default)]
pub struct Detector {
    streams: [Stream; STREAMS],
    reads: u64,
    last_active: Option<u64>,
}

impl Detector {
    /// Returns the blocks to fetch now, nearest first.
    pub fn observe(
        &mut self,
        read: &Request,
        settings: Settings,
    ) -> impl Iterator<Item = Block> + use<> {
        let (Blocks(blocks), descending) = self.follow(read, settings).unwrap_or_default();
        let Range { start, end } = blocks;
        blocks.map(move |block| match descending {
            true => Block(end - 1 - (block - start)),
            false => Block(block),
        })
    }

    /// Whether a stream under way has reached this read, which must already have been observed.
    pub fn is_following(&self, read: &Request) -> bool {
        self.streams
            .iter()
            .any(|stream| stream.lead > 0 && stream.last.start == read.offset)
    }

    fn follow(&mut self, read: &Request, settings: Settings) -> Option<(Blocks, bool)> {
        self.reads += 1;
        let now = self.reads;
        if !read.missed && now - self.last_active? > STALE_AFTER {
            return None;
        }
        let bytes = read.offset..read.end();
        let live = self
            .streams
            .iter_mut()
            .filter(|stream| stream.used_at > 0 && now - stream.used_at <= STALE_AFTER);
        let nearest = live
            .filter(|stream| stream.is_near(&bytes))
            .max_by_key(|stream| stream.used_at);
        if let Some(stream) = nearest {
            // A read that gets no further, such as a hot block's, does not keep the stream alive.
            if !stream.advance(bytes) {
                return None;
            }
            stream.used_at = now;
            self.last_active = Some(now);
            return Some((
                Blocks::covering(stream.refill(settings)?, BLOCK_BYTES),
                stream.descending,
            ));
        }
        if read.missed {
            // Random misses replace each other before they replace a confirmed stream.
            let claim = |stream: &&mut Stream| {
                stream.used_at + u64::from(stream.confirmed) * 4 * STREAMS as u64
            };
            *self.streams.iter_mut().min_by_key(claim)? = Stream {
                last: bytes,
                bytes_read: u64::from(read.length),
                used_at: now,
                ..Stream::default()
            };
            self.last_active = Some(now);
        }
        None
    }
}

impl Stream {
    fn is_near(&self, bytes: &Range<u64>) -> bool {
        bytes.start <= self.last.end.saturating_add(SLACK)
            && self.last.start <= bytes.end.saturating_add(SLACK)
    }

    fn advance(&mut self, bytes: Range<u64>) -> bool {
        if !self.confirmed {
            self.descending = bytes.end <= self.last.start;
        }
        let progress = match self.descending {
            true => self.last.start.saturating_sub(bytes.start),
            false => bytes.end.saturating_sub(self.last.end),
        };
        if progress > 0 {
            self.confirmed = true;
            self.bytes_read += progress.min(bytes.end - bytes.start);
            self.lead = self.lead.saturating_sub(progress);
            self.last = bytes;
        }
        progress > 0
    }

    /// Tops the window up once a quarter of it is used, so that requests stay large.
    fn refill(&mut self, settings: Settings) -> Option<Range<u64>> {
        let window = self
            .bytes_read
            .saturating_mul(settings.growth)
            .min(settings.max_window);
        if window < BLOCK_BYTES / 2 || self.lead > window - window / 4 {
            return None;
        }
        let lead = std::mem::replace(&mut self.lead, window);
        Some(match self.descending {
            true => self.last.start.saturating_sub(window)..self.last.start.saturating_sub(lead),
            false => self.last.end.saturating_add(lead)..self.last.end.saturating_add(window),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use proptest::prelude::*;

    use super::*;

    const SETTINGS: Settings = Settings {
        growth: 2,
        max_window: 4 << 20,
    };

    /// The misses, and the blocks fetched in all, when reads of `length` go through an endless cache.
    fn run(offsets: impl Iterator<Item = u64>, length: u32) -> (usize, usize) {
        let (mut detector, mut cached, mut misses) = (Detector::default(), HashSet::new(), 0);
        for offset in offsets {
            let mut read = Request {
                offset,
                length,
                ..Request::default()
            };
            read.missed = read.blocks().filter(|&block| cached.insert(block)).count() > 0;
            misses += usize::from(read.missed);
            cached.extend(detector.observe(&read, SETTINGS));
        }
        (misses, cached.len())
    }

    #[test]
    fn interleaved_streams_in_both_directions_miss_only_as_they_start() {
        let offsets = (0..1000u64).flat_map(|step| {
            (1..=12u64).map(move |stream| {
                (stream << 32) + if stream % 2 == 0 { step } else { 1000 - step } * 32768
            })
        });
        let (misses, fetched) = run(offsets, 32768);
        assert!(misses <= 24, "{misses}");
        assert!(fetched <= 12 * (500 + 66), "{fetched}");
    }

    #[test]
    fn a_stream_survives_among_random_misses() {
        let mut rng = fastrand::Rng::with_seed(1);
        let offsets = (0..5000).map(|step| {
            if step % 25 == 0 {
                step / 25 * 65536
            } else {
                rng.u64(1..1 << 24) << 20
            }
        });
        assert!(run(offsets, 65536).0 <= 4800 + 2);
    }

    #[test]
    fn small_random_reads_cause_no_read_ahead() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (misses, fetched) = run((0..2000).map(|_| rng.u64(..1 << 17) * 4096), 4096);
        assert_eq!(fetched, misses);
    }

    #[test]
    fn a_scan_of_cached_data_is_ignored() {
        let mut detector = Detector::default();
        for step in 0..100 {
            let hit = Request {
                offset: step << 20,
                length: 1 << 20,
                ..Request::default()
            };
            assert_eq!(detector.observe(&hit, SETTINGS).count(), 0);
        }
    }

    proptest! {
        #[test]
        fn no_read_asks_for_more_than_a_window(
            reads in prop::collection::vec((prop_oneof![0..1u64 << 19, u64::MAX - (1 << 19)..], any::<u32>(), 0..32), 0..50),
        ) {
            let mut detector = Detector::default();
            for (offset, length, shift) in reads {
                let read = Request { offset, length: length >> shift, missed: true, ..Request::default() };
                prop_assert!(detector.observe(&read, SETTINGS).count() <= 65);
            }
        }
    }
}
