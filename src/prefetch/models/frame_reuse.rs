//! Turns forecasts about a region into the odds that each of its frames is read before it would be evicted.
//!
//! The models say how much of a region will be read and how the next read relates to the last. A frame's odds also
//! depend on how far off it lies and on its own past. An online logistic regression weighs all that, so the forecasts
//! count for exactly as much as they have been worth.

use super::features::{REGION_FRAMES, members};
use super::forecasts::Next;

const DISTANCES: usize = 11;
/// Frames not read before, in a region with a past and in one without, and frames that were.
const PASTS: usize = 3;
/// A cue takes at most this many values, and each is weighed once by distance and once by past.
const LEVELS: usize = 8;
const CUES: usize = 6;
const LEARNING_RATE: f32 = 0.02;
/// The log odds before anything is learned: about one in twenty.
const PRIOR: f32 = -3.0;

/// What is known of a region at a read. A forecast is absent while its model is losing to its rule.
#[derive(Clone, Copy, Debug)]
pub struct Situation {
    /// The first and last frame of the read, counted within the region.
    pub first: u8,
    pub last: u8,
    pub hotness: Option<f32>,
    pub next: Option<Next>,
    /// The frame in which the next read is expected to start.
    pub next_frame: Option<u8>,
    /// A bit for each frame that this volume or another clone has read or written before.
    pub past: u32,
    /// A bit for each frame that was read lately.
    pub recent: u32,
    pub length: u32,
    pub followed: bool,
}

impl Situation {
    /// The forecasts, the read's length, and how much was read lately, in an unbroken run, and long ago.
    fn cues(&self) -> [usize; CUES] {
        let level =
            |count: u32| (count.checked_ilog2().map_or(0, |log| log + 1) as usize).min(LEVELS - 1);
        let run = (self.recent << (REGION_FRAMES - 1 - u32::from(self.last))).leading_ones();
        [
            self.hotness.map_or(0, |hotness| {
                1 + (hotness.sqrt() * (LEVELS - 2) as f32).round() as usize
            }),
            self.next.map_or(0, |next| 1 + next as usize) + 4 * usize::from(self.followed),
            level(self.length / 4096),
            level(self.recent.count_ones()),
            level(run),
            level((self.past & !self.recent).count_ones()),
        ]
    }

    /// Six bands ahead, four behind, and one for the frame that the forest points at.
    fn distance(&self, frame: u8) -> usize {
        match (
            frame.checked_sub(self.last + 1),
            self.first.saturating_sub(frame + 1),
        ) {
            (Some(0), _) => 0,
            _ if self.next_frame == Some(frame) => 10,
            (Some(ahead), _) => 1 + ahead.ilog2() as usize,
            (None, 0) => 6,
            (None, 1..3) => 7,
            (None, 3..8) => 8,
            (None, _) => 9,
        }
    }

    fn past(&self, frame: u8) -> usize {
        match self.past & !self.recent {
            0 => 0,
            past => 1 + (past >> frame & 1) as usize,
        }
    }
}

#[derive(Debug, Default)]
pub struct FrameReuseModel {
    by_distance: [[[f32; DISTANCES]; LEVELS]; CUES],
    by_past: [[[f32; PASTS]; LEVELS]; CUES],
    by_both: [[f32; PASTS]; DISTANCES],
}

impl FrameReuseModel {
    /// The frames, neither read lately nor in `skip`, whose chance of being read is at least `threshold`, up to `limit` of the likeliest.
    pub fn select(&self, situation: &Situation, skip: u32, threshold: f32, limit: usize) -> u32 {
        let cues = situation.cues();
        let mut likely: Vec<_> = members(!situation.recent & !skip)
            .map(|frame| (self.chance(situation, &cues, frame), frame))
            .collect();
        likely.retain(|&(chance, _)| chance >= threshold);
        likely.sort_by(|a, b| b.0.total_cmp(&a.0));
        likely
            .iter()
            .take(limit)
            .fold(0, |bits, (_, frame)| bits | 1 << frame)
    }

    /// Learns that, of the frames not read lately, those in `read` were read in time.
    pub fn learn(&mut self, situation: &Situation, read: u32) {
        let cues = situation.cues();
        let mut steps = [0.0; REGION_FRAMES as usize];
        for frame in members(!situation.recent) {
            steps[usize::from(frame)] =
                LEARNING_RATE * ((read >> frame & 1) as f32 - self.chance(situation, &cues, frame));
        }
        for frame in members(!situation.recent) {
            let (step, distance, past) = (
                steps[usize::from(frame)],
                situation.distance(frame),
                situation.past(frame),
            );
            // A weight that many frames of one bet share takes a smaller step.
            self.by_both[distance][past] += step * 4.0;
            for (cue, &level) in cues.iter().enumerate() {
                self.by_distance[cue][level][distance] += step;
                self.by_past[cue][level][past] += step / 4.0;
            }
        }
    }

    fn chance(&self, situation: &Situation, cues: &[usize; CUES], frame: u8) -> f32 {
        let (distance, past) = (situation.distance(frame), situation.past(frame));
        let weights = cues.iter().enumerate().map(|(cue, &level)| {
            self.by_distance[cue][level][distance] + self.by_past[cue][level][past]
        });
        let log_odds = PRIOR + self.by_both[distance][past] + weights.sum::<f32>();
        1.0 / (1.0 + (-log_odds).exp())
    }
}
