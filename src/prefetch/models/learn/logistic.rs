//! Online logistic regression on inputs, or cues, that each take one of a few levels.

pub const LEVELS: usize = 8;
const LEARNING_RATE: f32 = 0.02;

/// A weight for each level of each of `N` cues, kept apart for each of `K` kinds of case.
#[derive(Debug)]
pub struct CueWeights<const N: usize, const K: usize>([[[f32; K]; LEVELS]; N]);

impl<const N: usize, const K: usize> Default for CueWeights<N, K> {
    fn default() -> Self {
        Self([[[0.0; K]; LEVELS]; N])
    }
}

impl<const N: usize, const K: usize> CueWeights<N, K> {
    pub fn of(&self, cues: [u8; N], kind: usize) -> impl Iterator<Item = f32> {
        (self.0.iter().zip(cues)).map(move |(cue, level)| cue[usize::from(level)][kind])
    }

    pub fn add(&mut self, cues: [u8; N], kind: usize, step: f32) {
        for (cue, level) in self.0.iter_mut().zip(cues) {
            cue[usize::from(level)][kind] += step;
        }
    }
}

pub fn sigmoid(log_odds: f32) -> f32 {
    1.0 / (1.0 + (-log_odds).exp())
}

/// What to add to the weights that gave `chance`.
pub fn step(chance: f32, happened: bool) -> f32 {
    LEARNING_RATE * (f32::from(u8::from(happened)) - chance)
}
