//! Turns forecasts about a region into the chance that each of its blocks is read before it would be evicted.
//!
//! The models say how much of a region will be read and how the next read relates to the last. A block's chance also
//! depends on how far off it lies and on its own past. An online logistic regression learns the weight of
//! each of these inputs.

use super::features::{REGION_BLOCKS, members};
use super::forecasts::Next;
use super::learn::logistic::{self, CueWeights, LEVELS};

const DISTANCES: usize = 11;
/// A block lies in a region with no earlier use, or else has not been used before, or has.
const PASTS: usize = 3;
const CUES: usize = 6;
/// The log odds before anything is learned: about one in twenty.
const PRIOR: f32 = -3.0;

/// What is known of a region at a read. A forecast is absent while its model is losing to its rule.
#[derive(Clone, Copy, Debug)]
pub struct Situation {
    /// The first and last block of the read, counted within the region.
    pub first: u8,
    pub last: u8,
    pub hotness: Option<f32>,
    pub next: Option<Next>,
    /// The block in which the next read is expected to start.
    pub next_block: Option<u8>,
    /// A bit for each block that this volume or another clone has read or written before.
    pub past: u32,
    /// A bit for each block that was read lately.
    pub recent: u32,
    pub length: u32,
    pub followed: bool,
}

impl Situation {
    /// The forecasts, the read's length, and how much was read lately, in an unbroken run, and long ago.
    fn cues(&self) -> [u8; CUES] {
        let level = |count: u32| (u32::BITS - count.leading_zeros()).min(LEVELS as u32 - 1) as u8;
        let heat = |hotness: f32| 1 + (hotness.sqrt() * (LEVELS - 2) as f32).round() as u8;
        let run = (self.recent << (REGION_BLOCKS - 1 - u32::from(self.last))).leading_ones();
        [
            self.hotness.map_or(0, heat),
            self.next.map_or(0, |next| 1 + next as u8) + 4 * u8::from(self.followed),
            level(self.length / 4096),
            level(self.recent.count_ones()),
            level(run),
            level((self.past & !self.recent).count_ones()),
        ]
    }

    /// Six bands ahead, four behind, and one for the block that the next-offset forest predicts.
    fn distance(&self, block: u8) -> usize {
        match (
            block.checked_sub(self.last + 1),
            self.first.saturating_sub(block + 1),
        ) {
            (Some(0), _) => 0,
            _ if self.next_block == Some(block) => 10,
            (Some(ahead), _) => 1 + ahead.ilog2() as usize,
            (None, 0) => 6,
            (None, 1..3) => 7,
            (None, 3..8) => 8,
            (None, _) => 9,
        }
    }

    fn past(&self, block: u8) -> usize {
        match self.past & !self.recent {
            0 => 0,
            past => 1 + (past >> block & 1) as usize,
        }
    }
}

#[derive(Debug, Default)]
pub struct BlockReuseModel {
    by_distance: CueWeights<CUES, DISTANCES>,
    by_past: CueWeights<CUES, PASTS>,
    by_both: [[f32; PASTS]; DISTANCES],
}

impl BlockReuseModel {
    /// The blocks, neither read lately nor in `skip`, whose chance of being read is at least `threshold`, up to `limit` of the likeliest.
    pub fn select(&self, situation: &Situation, skip: u32, threshold: f32, limit: usize) -> u32 {
        let cues = situation.cues();
        let mut likely: Vec<_> = members(!situation.recent & !skip)
            .map(|block| (self.chance(situation, cues, block), block))
            .collect();
        likely.retain(|&(chance, _)| chance >= threshold);
        likely.sort_by(|a, b| b.0.total_cmp(&a.0));
        likely
            .iter()
            .take(limit)
            .fold(0, |bits, (_, block)| bits | 1 << block)
    }

    /// Learns that, of the blocks not read lately, those in `read` were read in time.
    pub fn learn(&mut self, situation: &Situation, read: u32) {
        let cues = situation.cues();
        let mut steps = [0.0; REGION_BLOCKS as usize];
        for block in members(!situation.recent) {
            let chance = self.chance(situation, cues, block);
            steps[usize::from(block)] = logistic::step(chance, read >> block & 1 == 1);
        }
        for block in members(!situation.recent) {
            let (distance, past) = (situation.distance(block), situation.past(block));
            let step = steps[usize::from(block)];
            // A weight that many blocks of one proposal share takes a smaller step.
            self.by_both[distance][past] += step * 4.0;
            self.by_distance.add(cues, distance, step);
            self.by_past.add(cues, past, step / 4.0);
        }
    }

    fn chance(&self, situation: &Situation, cues: [u8; CUES], block: u8) -> f32 {
        let (distance, past) = (situation.distance(block), situation.past(block));
        let pairs = (self.by_distance.of(cues, distance)).zip(self.by_past.of(cues, past));
        let weights: f32 = pairs.map(|(a, b)| a + b).sum();
        logistic::sigmoid(PRIOR + self.by_both[distance][past] + weights)
    }
}
