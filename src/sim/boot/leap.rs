//! The Leap baseline, after "Effectively Prefetching Remote Memory with Leap": on a miss, follow
//! the stride that most recent accesses share, and go further while the prefetches are read.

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
        let stride = i64::from(block.0) - i64::from(std::mem::replace(&mut self.last, block).0);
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
            let steps = (1..).take(self.depth);
            steps
                .filter_map(|step| block.offset(step * trend))
                .collect()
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
        let mut after = |blocks: &[u32], missed| {
            blocks
                .iter()
                .for_each(|&block| leap.observe(Block(block), missed));
            leap.take_queue(1.0)
        };
        assert_eq!(after(&[900, 20, 333, 7], true), None);
        assert_eq!(after(&[100, 103, 106, 109], true).unwrap(), [112]);
        assert_eq!(after(&[112], false), None);
        assert_eq!(after(&[115], true).unwrap(), [118, 121, 124, 127]);
    }
}
