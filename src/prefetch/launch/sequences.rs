//! What is known of one image's launches: sequences, and bursts that have been seen only once.
//!
//! A burst that a sequence covers changes nothing. Any other is kept as a candidate, and when a second one like it
//! comes, what the two have in common becomes a sequence. So a sequence that misses too much stays in use until it has
//! been learned again, and one disturbed launch does it no harm.
//!
//! A burst may hold several launches, and other programs' reads. Known launches are taken out of it before it is
//! learned, and what is left over from a new sequence stays a candidate.

use crate::format::launches::{Launch, Launches, MAX_LAUNCHES, MAX_TOTAL_BLOCKS};
use crate::format::plan::Block;

/// A shorter burst stalls too little to be worth learning.
pub const MIN_BLOCKS: usize = 8;
/// A sequence is learned again when it lacks more than this share of a launch's blocks, in percent.
const MAX_MISSED_PERCENT: usize = 10;

/// What was learned from a burst.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Learned {
    Nothing,
    Candidate,
    Sequence,
}

#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub launch: Launch,
    /// Positions in the launch, ordered by the block that stands there.
    by_block: Vec<u16>,
}

impl Entry {
    fn new(launch: Launch) -> Self {
        let mut by_block: Vec<u16> = (0..launch.blocks.len() as u16).collect();
        by_block.sort_unstable_by_key(|&position| launch.blocks[usize::from(position)]);
        Self { launch, by_block }
    }

    fn candidate(blocks: Vec<Block>) -> Self {
        let confirmed = false;
        Self::new(Launch { confirmed, blocks })
    }

    pub fn position(&self, block: Block) -> Option<usize> {
        let found = self.by_block.binary_search_by_key(&block, |&position| {
            self.launch.blocks[usize::from(position)]
        });
        found.ok().map(|index| usize::from(self.by_block[index]))
    }

    fn len(&self) -> usize {
        self.by_block.len()
    }

    fn common(&self, blocks: &[Block]) -> impl Iterator<Item = Block> {
        blocks
            .iter()
            .copied()
            .filter(|&block| self.position(block).is_some())
    }

    /// What this candidate and a burst share, if that is a launch: half of the shorter, or more in the same order than
    /// chance explains.
    fn recurring(&self, burst: &[Block]) -> Option<Vec<Block>> {
        let mut common: Vec<Block> = self.common(burst).collect();
        let count = common.len();
        if count * 2 < self.len().min(burst.len()) {
            common = self.in_order(&common);
            // Of n blocks in a random order, about 2 √n are in order.
            if common.len().pow(2) < 9 * count {
                return None;
            }
        }
        (common.len() >= MIN_BLOCKS).then_some(common)
    }

    /// The longest subsequence of `common` that is in this entry's order.
    fn in_order(&self, common: &[Block]) -> Vec<Block> {
        // For each length, the index at which the best subsequence of that length ends.
        let mut ends: Vec<usize> = Vec::new();
        let mut previous = Vec::with_capacity(common.len());
        let positions: Vec<_> = common.iter().map(|&block| self.position(block)).collect();
        for (index, position) in positions.iter().enumerate() {
            let length = ends.partition_point(|&end| positions[end] < *position);
            previous.push(length.checked_sub(1).map(|shorter| ends[shorter]));
            match ends.get_mut(length) {
                Some(end) => *end = index,
                None => ends.push(index),
            }
        }
        let backwards = std::iter::successors(ends.last().copied(), |&index| previous[index]);
        let mut blocks: Vec<Block> = backwards.map(|index| common[index]).collect();
        blocks.reverse();
        blocks
    }
}

#[derive(Clone, Debug, Default)]
pub struct LaunchSet {
    /// Oldest first.
    entries: Vec<Entry>,
}

impl LaunchSet {
    pub fn from_stored(stored: Launches) -> Self {
        Self {
            entries: stored.0.into_iter().map(Entry::new).collect(),
        }
    }

    pub fn to_stored(&self) -> Launches {
        let launches = self.entries.iter().map(|entry| entry.launch.clone());
        Launches(launches.collect())
    }

    pub fn sequence_count(&self) -> usize {
        self.sequences().count()
    }

    pub(super) fn sequences(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| entry.launch.confirmed)
    }

    /// Whether a burst is too short to learn, or sequences already have nearly all of it.
    pub fn covers(&self, burst: &[Block]) -> bool {
        self.unexplained(burst).is_none()
    }

    /// The part of a burst that is to be learned, if any is.
    fn unexplained(&self, burst: &[Block]) -> Option<Vec<Block>> {
        let is_little = |missed: usize| missed * 100 <= burst.len() * MAX_MISSED_PERCENT;
        let mut launched = Vec::new();
        for sequence in self.sequences() {
            let common = sequence.common(burst).count();
            // A small program gets its own sequence, even if a large one reads all that it does.
            if is_little(burst.len() - common) && common * 2 >= sequence.len() {
                return None;
            }
            if common * 4 >= sequence.len() * 3 {
                launched.push(sequence);
            }
        }
        let rest = without(burst, &launched);
        if is_little(rest.len()) {
            return None;
        }
        // A little more than one known launch is that launch, changed.
        let changed = launched.len() == 1 && !is_substantial(&rest, burst);
        Some(if changed { burst.to_vec() } else { rest }).filter(|new| new.len() >= MIN_BLOCKS)
    }

    /// Learns from a burst's distinct blocks, in the order of their first reads.
    pub fn learn(&mut self, burst: &[Block]) -> Learned {
        let Some(burst) = self.unexplained(burst) else {
            return Learned::Nothing;
        };
        let partner = (self.entries.iter().enumerate())
            .filter(|(_, entry)| !entry.launch.confirmed)
            .filter_map(|(index, entry)| Some((index, entry.recurring(&burst)?)))
            .max_by_key(|(_, blocks)| blocks.len());
        let Some((index, blocks)) = partner else {
            self.add(Entry::candidate(burst));
            return Learned::Candidate;
        };
        let partner = self.entries.remove(index).launch.blocks;
        self.entries.retain(|old| {
            !old.launch.confirmed || old.common(&blocks).count() * 2 < old.len().max(blocks.len())
        });
        let sequence = Entry::new(Launch {
            confirmed: true,
            blocks,
        });
        for side in [partner, burst] {
            let blocks = without(&side, &[&sequence]);
            if blocks.len() >= MIN_BLOCKS && is_substantial(&blocks, &side) {
                self.add(Entry::candidate(blocks));
            }
        }
        self.add(sequence);
        Learned::Sequence
    }

    /// Makes room at the expense of old candidates while they hold over a third of it, and then of old sequences.
    fn add(&mut self, entry: Entry) {
        self.entries.push(entry);
        while fullness(self.entries.iter()) > 1.0 {
            let candidates = self.entries.iter().filter(|entry| !entry.launch.confirmed);
            let drop_a_sequence = fullness(candidates) <= 1.0 / 3.0;
            let oldest = self
                .entries
                .iter()
                .position(|entry| entry.launch.confirmed == drop_a_sequence);
            self.entries.remove(oldest.unwrap_or(0));
        }
    }
}

fn without(blocks: &[Block], sequences: &[&Entry]) -> Vec<Block> {
    let is_new = |&block: &Block| {
        sequences
            .iter()
            .all(|known| known.position(block).is_none())
    };
    blocks.iter().copied().filter(is_new).collect()
}

/// Whether a part of a burst is large enough to be another program's launch.
fn is_substantial(part: &[Block], burst: &[Block]) -> bool {
    part.len() * 4 > burst.len()
}

/// The share of the launch set's tighter limit that these entries use.
fn fullness<'a>(entries: impl Iterator<Item = &'a Entry>) -> f32 {
    let (count, blocks) = entries.fold((0, 0), |(count, blocks), entry| {
        (count + 1, blocks + entry.len())
    });
    (count as f32 / MAX_LAUNCHES as f32).max(blocks as f32 / MAX_TOTAL_BLOCKS as f32)
}
