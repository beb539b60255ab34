//! The Leap baseline, after "Effectively Prefetching Remote Memory with Leap": on a miss, follow
//! the stride that most recent accesses share, further while that pays.

use std::collections::VecDeque;

use hashbrown::HashSet;

use crate::format::plan::Block;
use crate::prefetch::boot::train::replay::Policy;

const HISTORY: usize = 32;
const MAX_DEPTH: usize = 8;

#[derive(Default)]
pub struct Leap {
    /// Leap sees only the first access to a block, as a page fault handler would.
    seen: HashSet<Block>,
    last: Block,
    /// The latest first.
    strides: VecDeque<i64>,
    trend: Option<i64>,
    hits_since_miss: usize,
    depth: usize,
    queue: Option<Vec<Block>>,
}

impl Leap {
    /// The stride of a majority, in the shortest window of recent strides that has one.
    fn majority(&self) -> Option<i64> {
        [HISTORY / 8, HISTORY / 4, HISTORY / 2, HISTORY]
            .into_iter()
            .find_map(|window| {
                let recent = || self.strides.iter().take(window).copied();
                recent()
                    .find(|&stride| recent().filter(|&other| other == stride).count() > window / 2)
            })
    }
}

impl Policy for Leap {
    fn observe(&mut self, block: Block, missed: bool) {
        if !self.seen.insert(block) {
            return;
        }
        let stride = i64::from(block) - i64::from(std::mem::replace(&mut self.last, block));
        self.strides.push_front(stride);
        self.strides.truncate(HISTORY);
        // A block that was prefetched but is late still shows that the guess was right.
        if !missed || self.depth > 0 && Some(stride) == self.trend {
            self.hits_since_miss += 1;
        }
        if !missed {
            return;
        }
        self.trend = self.majority().or(self.trend);
        let earned = match std::mem::take(&mut self.hits_since_miss) {
            0 => usize::from(Some(stride) == self.trend),
            hits => (hits + 1).next_power_of_two(),
        };
        self.depth = earned.min(MAX_DEPTH).max(self.depth / 2);
        self.queue = self.trend.map(|trend| {
            let ahead = (1..)
                .map(|step| i64::from(block) + step * trend)
                .take(self.depth);
            ahead.filter_map(|block| block.try_into().ok()).collect()
        });
    }

    fn take_queue(&mut self, _bandwidth: f64) -> Option<Vec<Block>> {
        self.queue.take()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stride_is_followed_and_scattered_reads_are_not() {
        let mut leap = Leap::default();
        [900, 20, 333, 7]
            .into_iter()
            .for_each(|block| leap.observe(block, true));
        assert_eq!(leap.take_queue(1.0), None);
        [100, 103, 106, 109]
            .into_iter()
            .for_each(|block| leap.observe(block, true));
        assert_eq!(leap.take_queue(1.0), Some(vec![112]));
        leap.observe(112, false);
        leap.observe(115, true);
        assert_eq!(leap.take_queue(1.0), Some(vec![118, 121, 124, 127]));
    }
}
