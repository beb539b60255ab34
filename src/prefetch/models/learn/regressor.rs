//! One member of the forest: an incremental regression tree whose leaves each watch a random subset of the features.
//!
//! A leaf keeps a histogram of the target for each feature that it watches, and splits where variance falls most, once
//! the Hoeffding bound separates the two best features. Targets lie between 0 and 1.

use fastrand::Rng;

use super::tree::{Split, Tree, best_two, hoeffding_bound};

const MAX_LEAVES: usize = 40;
const WATCHED: usize = 12;
const BINS: usize = 8;
const BIN_WIDTH: usize = 256 / BINS;
const GRACE_PERIOD: f32 = 200.0;
const SPLIT_CONFIDENCE: f32 = 0.01;
const TIE_THRESHOLD: f32 = 0.05;
/// A split must explain this share of the leaf's variance, or noise would use up the leaves.
const MIN_EXPLAINED: f32 = 0.03;
/// A leaf's estimate forgets over about this much weight.
const MEMORY: f32 = 600.0;
/// A leaf that finds no split in this much weight starts again with other features.
const PATIENCE: f32 = 6000.0;

/// What a leaf answers with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Estimate {
    /// Right for an amount that will be weighed against a cost.
    Mean,
    /// Right for a position, where the mean of two likely answers is no answer.
    Median,
}

#[derive(Debug)]
pub struct RegressionTree {
    tree: Tree<Leaf>,
    estimate: Estimate,
}

impl RegressionTree {
    pub fn new(features: usize, estimate: Estimate, rng: &mut Rng) -> Self {
        Self {
            tree: Tree::new(Leaf::new(0.0, 0.0, features, rng), MAX_LEAVES),
            estimate,
        }
    }

    pub fn predict(&self, features: &[u8]) -> f32 {
        self.tree.leaf(features).value
    }

    pub fn learn(&mut self, features: &[u8], target: f32, weight: f32, rng: &mut Rng) {
        let full = self.tree.is_full();
        let leaf = self.tree.leaf_mut(features);
        leaf.follow(target, weight, self.estimate);
        if full || !leaf.record(features, target, weight) {
            return;
        }
        if let Some(split) = leaf.split() {
            let new_leaf = |mean| Leaf::new(mean, GRACE_PERIOD / 4.0, features.len(), rng);
            self.tree.split(features, split, new_leaf);
        } else if leaf.total.weight > PATIENCE {
            *leaf = Leaf {
                scatter: leaf.scatter,
                ..Leaf::new(leaf.value, leaf.support, features.len(), rng)
            };
        }
    }

    pub fn memory(&self) -> usize {
        self.tree.memory()
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Bin {
    weight: f32,
    sum: f32,
}

impl Bin {
    fn add(&mut self, other: Self) {
        self.weight += other.weight;
        self.sum += other.sum;
    }

    fn mean(self) -> f32 {
        self.sum / self.weight
    }
}

#[derive(Debug)]
struct Leaf {
    value: f32,
    /// The weight behind `value`.
    support: f32,
    /// The typical distance of targets from `value`, which sets the median's step.
    scatter: f32,
    watched: [u8; WATCHED],
    histograms: [[Bin; BINS]; WATCHED],
    total: Bin,
    squares: f32,
    next_attempt: f32,
}

impl Leaf {
    fn new(value: f32, support: f32, features: usize, rng: &mut Rng) -> Self {
        let mut order: Vec<u8> = (0..features as u8).collect();
        rng.shuffle(&mut order);
        Self {
            value,
            support,
            scatter: 0.25,
            watched: std::array::from_fn(|index| order[index % features]),
            histograms: Default::default(),
            total: Bin::default(),
            squares: 0.0,
            next_attempt: GRACE_PERIOD,
        }
    }

    fn follow(&mut self, target: f32, weight: f32, estimate: Estimate) {
        self.support = (self.support + weight).min(MEMORY);
        let (error, rate) = (target - self.value, weight / self.support);
        self.value += match estimate {
            Estimate::Mean => error * rate,
            Estimate::Median => {
                self.scatter += (error.abs() - self.scatter) * rate;
                let step = 2.0 * self.scatter * rate;
                error.clamp(-step, step)
            }
        };
    }

    /// Says whether it is time to look for a split.
    fn record(&mut self, features: &[u8], target: f32, weight: f32) -> bool {
        let instance = Bin {
            weight,
            sum: weight * target,
        };
        for (histogram, &feature) in self.histograms.iter_mut().zip(&self.watched) {
            histogram[usize::from(features[usize::from(feature)]) / BIN_WIDTH].add(instance);
        }
        self.total.add(instance);
        self.squares += weight * target * target;
        let due = self.total.weight >= self.next_attempt;
        if due {
            self.next_attempt += GRACE_PERIOD;
        }
        due
    }

    /// Its sides are their means.
    fn split(&self) -> Option<Split<f32>> {
        let spread = self.squares - self.total.sum * self.total.mean();
        let (split, best, second) =
            best_two((0..WATCHED).filter_map(|index| self.best_split_on(index)))?;
        let bound = hoeffding_bound(1.0, SPLIT_CONFIDENCE, self.total.weight);
        let worthwhile = best > (spread * MIN_EXPLAINED).max(self.total.weight * 1e-6);
        (worthwhile && (second / best < 1.0 - bound || bound < TIE_THRESHOLD)).then_some(split)
    }

    fn best_split_on(&self, index: usize) -> Option<(f32, Split<f32>)> {
        let mut below = Bin::default();
        let candidates = (1..BINS).filter_map(|bin| {
            below.add(self.histograms[index][bin - 1]);
            let above = Bin {
                weight: self.total.weight - below.weight,
                sum: self.total.sum - below.sum,
            };
            (below.weight.min(above.weight) >= GRACE_PERIOD / 8.0).then(|| {
                let explained = below.weight * above.weight / self.total.weight
                    * (below.mean() - above.mean()).powi(2);
                let split = Split {
                    feature: self.watched[index],
                    threshold: (bin * BIN_WIDTH) as u8,
                    sides: [below.mean(), above.mean()],
                };
                (explained, split)
            })
        });
        best_two(candidates).map(|(split, explained, _)| (explained, split))
    }
}
