//! ThinkAhead's score: a block goes early if it is read often, early on average, or early at all.

use crate::format::plan::{Block, Weights};
use crate::prefetch::boot::reads::Boot;

impl Weights {
    pub const FIRST_TIME: Self = Self::new(0.0, 0.0);
    pub const MEAN_TIME: Self = Self::new(0.0, 1.0);
    pub const COUNT: Self = Self::new(1.0, 0.0);

    pub const fn new(count: f64, mean_time: f64) -> Self {
        Self { count, mean_time }
    }

    pub fn first_time(self) -> f64 {
        (1.0 - self.count - self.mean_time).max(0.0)
    }
}

/// The three terms of one block's score, each from 0 to 1.
#[derive(Debug, Clone, Copy)]
struct Terms {
    block: Block,
    count: f64,
    mean_time: f64,
    first_time: f64,
}

/// The terms of a set of blocks, in order of first time, which also breaks ties.
#[derive(Debug)]
pub struct Scores(Vec<Terms>);

impl Scores {
    /// Scores `blocks`, which are in disk order. Each boot comes with a factor for its clock.
    pub fn new<'a>(blocks: &[Block], boots: impl Iterator<Item = (&'a Boot, f64)>) -> Self {
        let blank = |&block| Terms {
            block,
            count: 0.0,
            mean_time: 0.0,
            first_time: f64::MAX,
        };
        let mut terms: Vec<Terms> = blocks.iter().map(blank).collect();
        let mut latest = f64::MIN_POSITIVE;
        for (boot, pace) in boots {
            for read in &boot.reads {
                let time = read.time * pace;
                let from = blocks.partition_point(|&block| block.0 < read.blocks.0.start);
                for term in terms[from..]
                    .iter_mut()
                    .take_while(|t| t.block.0 < read.blocks.0.end)
                {
                    term.count += 1.0;
                    term.mean_time += time;
                    term.first_time = term.first_time.min(time);
                    latest = latest.max(time);
                }
            }
        }
        terms.retain(|term| term.count > 0.0);
        terms.sort_by(|a, b| a.first_time.total_cmp(&b.first_time));
        let most = terms.iter().map(|term| term.count).fold(1.0, f64::max);
        for term in &mut terms {
            term.mean_time = 1.0 - term.mean_time / term.count / latest;
            term.first_time = 1.0 - term.first_time / latest;
            term.count /= most;
        }
        Self(terms)
    }

    pub fn renamed(mut self, name: impl Fn(Block) -> Block) -> Self {
        self.0
            .iter_mut()
            .for_each(|term| term.block = name(term.block));
        self
    }

    /// The blocks, highest score first.
    pub fn order(&self, weights: Weights) -> Vec<Block> {
        let first_time = weights.first_time();
        let scored = self.0.iter().map(|term| {
            let score = weights.count * term.count
                + weights.mean_time * term.mean_time
                + first_time * term.first_time;
            (score, term.block)
        });
        let mut scored: Vec<_> = scored.collect();
        scored.sort_by(|a, b| b.0.total_cmp(&a.0));
        scored.into_iter().map(|(_, block)| block).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_weight_favours_its_own_term() {
        let boot = Boot::reading([7, 8, 9, 9, 9, 9, 7]);
        let scores = Scores::new(&[7, 8, 9].map(Block), [(&boot, 1.0)].into_iter());
        assert_eq!(scores.order(Weights::FIRST_TIME), [7, 8, 9]);
        assert_eq!(scores.order(Weights::MEAN_TIME), [8, 7, 9]);
        assert_eq!(scores.order(Weights::COUNT), [9, 7, 8]);
    }
}
