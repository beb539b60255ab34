//! What is known of one image's launches: sequences, and bursts that have been seen only once.
//!
//! A burst that a sequence covers changes nothing. Any other is kept as a candidate, and when a second one like it
//! comes, what the two have in common becomes a sequence. So a sequence that misses too much stays in use until it has
//! been learned again, and one disturbed launch does it no harm.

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
        Launches(
            self.entries
                .iter()
                .map(|entry| entry.launch.clone())
                .collect(),
        )
    }

    pub fn sequence_count(&self) -> usize {
        self.sequences().count()
    }

    pub(super) fn sequences(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| entry.launch.confirmed)
    }

    /// Whether a burst is too short to learn, or a sequence already has nearly all of it.
    pub fn covers(&self, burst: &[Block]) -> bool {
        let needed = burst.len() * (100 - MAX_MISSED_PERCENT);
        burst.len() < MIN_BLOCKS
            || self.sequences().any(|sequence| {
                let common = sequence.common(burst).count();
                // A small program deserves its own sequence, even if a large one reads all that it does.
                common * 100 >= needed && common * 2 >= sequence.len()
            })
    }

    /// Learns from a burst's distinct blocks, in the order of their first reads.
    pub fn learn(&mut self, burst: &[Block]) -> Learned {
        if self.covers(burst) {
            return Learned::Nothing;
        }
        let candidates = self
            .entries
            .iter()
            .enumerate()
            .filter(|(_, entry)| !entry.launch.confirmed);
        let partner = candidates
            .map(|(index, entry)| (entry.common(burst).count(), index, entry.len()))
            .filter(|&(common, _, len)| common >= MIN_BLOCKS && common * 2 >= len.min(burst.len()))
            .max();
        let Some((common, index, len)) = partner else {
            self.add(burst.to_vec(), false);
            return Learned::Candidate;
        };
        let blocks: Vec<Block> = self.entries[index].common(burst).collect();
        // A side that is mostly something else may yet be a launch of its own.
        if common * 2 >= len {
            self.entries.remove(index);
        }
        self.entries.retain(|old| {
            !old.launch.confirmed || old.common(&blocks).count() * 2 < old.len().max(common)
        });
        self.add(blocks, true);
        if common * 2 < burst.len() {
            self.add(burst.to_vec(), false);
        }
        Learned::Sequence
    }

    /// Makes room at the expense of old candidates while they hold over a third of it, and then of old sequences.
    fn add(&mut self, blocks: Vec<Block>, confirmed: bool) {
        self.entries.push(Entry::new(Launch { confirmed, blocks }));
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

/// The share of the launch set's tighter limit that these entries use.
fn fullness<'a>(entries: impl Iterator<Item = &'a Entry>) -> f32 {
    let (count, blocks) = entries.fold((0, 0), |(count, blocks), entry| {
        (count + 1, blocks + entry.len())
    });
    (count as f32 / MAX_LAUNCHES as f32).max(blocks as f32 / MAX_TOTAL_BLOCKS as f32)
}
