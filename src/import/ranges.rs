//! The parts of a disk that may hold data, in whole frames.
//!
//! Small holes are bridged, so that even the most fragmented disk takes a bounded list. That costs
//! only time, since frames of zeros are dropped later.

use std::ops::Range;

use crate::format::FRAME_BYTES;

const MAX_RANGES: u64 = 1 << 20;
const FRAME: u64 = FRAME_BYTES as u64;

pub struct DataRanges {
    size: u64,
    /// The longest hole that is bridged.
    bridge: u64,
    ranges: Vec<Range<u64>>,
}

impl DataRanges {
    pub fn new(size: u64) -> Self {
        Self::bridging(size, 0)
    }

    pub fn bridging(size: u64, hole: u64) -> Self {
        Self {
            size,
            bridge: hole.max(size / MAX_RANGES),
            ranges: Vec::new(),
        }
    }

    /// Adds bytes that start no sooner than those added before. Any beyond the disk are left out.
    pub fn add(&mut self, bytes: Range<u64>) {
        if bytes.is_empty() || bytes.start >= self.size {
            return;
        }
        let start = bytes.start / FRAME * FRAME;
        let end = bytes
            .end
            .min(self.size)
            .next_multiple_of(FRAME)
            .min(self.size);
        match self.ranges.last_mut() {
            Some(last) if start <= last.end + self.bridge => last.end = end.max(last.end),
            _ => self.ranges.push(start..end),
        }
    }

    pub fn bytes(&self) -> u64 {
        self.ranges
            .iter()
            .map(|range| range.end - range.start)
            .sum()
    }

    /// The ranges in order, cut into pieces of at most `limit` bytes, a multiple of the frame.
    pub fn split(self, limit: u64) -> impl Iterator<Item = Range<u64>> {
        self.ranges
            .into_iter()
            .flat_map(move |Range { start, end }| {
                let starts = (start..end).step_by(limit as usize);
                starts.map(move |start| start..end.min(start + limit))
            })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn pieces_are_aligned_and_in_order_and_cover_all_data(
            sectors in 1..20_000u64,
            steps in prop::collection::vec((0..400_000u64, 0..400_000u64), 0..30),
        ) {
            let size = sectors * 512;
            let (mut data, mut added, mut at) = (DataRanges::new(size), Vec::new(), 0);
            for (hole, length) in steps {
                added.push(at + hole..at + hole + length);
                data.add(at + hole..at + hole + length);
                at += hole + length;
            }
            let pieces: Vec<_> = data.split(2 * FRAME).collect();
            prop_assert!(pieces.windows(2).all(|pair| pair[0].end <= pair[1].start));
            for piece in &pieces {
                prop_assert!(piece.start % FRAME == 0 && piece.end - piece.start <= 2 * FRAME);
                prop_assert!(piece.end == size || (piece.end < size && piece.end % FRAME == 0));
            }
            for byte in added.into_iter().flat_map(|range| range.step_by(509)) {
                prop_assert!(byte >= size || pieces.iter().any(|piece| piece.contains(&byte)));
            }
        }
    }

    #[test]
    fn a_huge_fragmented_disk_takes_a_bounded_list() {
        let size = 1 << 38;
        let mut data = DataRanges::new(size);
        for start in (0..size).step_by(2 * FRAME_BYTES) {
            data.add(start..start + 1);
        }
        assert!(data.ranges.len() as u64 <= MAX_RANGES);
    }
}
