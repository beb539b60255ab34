//! A Hoeffding tree ("Mining high-speed data streams") over `C` classes, with adaptive naive Bayes leaves.
//!
//! A leaf keeps a Gaussian for each class and feature. It splits on information gain once the Hoeffding bound separates
//! the two best features, and answers by naive Bayes or by majority, whichever has been right more often there.
//! A tree that has used all its leaves starts again when its errors grow.

use super::drift::Adwin;
use super::tree::{Split, Tree, best_two, hoeffding_bound};

const MAX_LEAVES: usize = 96;
const GRACE_PERIOD: u32 = 100;
const TIE_THRESHOLD: f32 = 0.1;
/// A split must gain this many bits, or noise would use up the leaves.
const MIN_GAIN: f32 = 0.02;
const THRESHOLDS: u32 = 10;
/// Added to every variance, so that a feature which has not varied yet cannot veto a class.
const VARIANCE_FLOOR: f32 = 16.0;
/// A leaf halves its statistics at this weight, so it follows slow change and its sums stay exact enough.
const MAX_WEIGHT: f32 = 8192.0;
const DRIFT_DELTA: f64 = 1e-5;

#[derive(Debug)]
pub struct HoeffdingTree<const N: usize, const C: usize> {
    tree: Tree<Leaf<N, C>>,
    split_confidence: f32,
    drift: Adwin,
}

impl<const N: usize, const C: usize> HoeffdingTree<N, C> {
    /// `split_confidence` is the chance allowed of splitting on a feature that is not the best.
    pub fn new(split_confidence: f32) -> Self {
        Self {
            tree: Tree::new(Leaf::new([0.0; C]), MAX_LEAVES),
            split_confidence,
            drift: Adwin::new(DRIFT_DELTA),
        }
    }

    pub fn predict(&self, features: &[u8; N]) -> usize {
        let leaf = self.tree.leaf(features);
        if leaf.bayes_lead > 0.0 {
            leaf.bayes(features)
        } else {
            leaf.majority()
        }
    }

    pub fn learn(&mut self, features: &[u8; N], class: usize) {
        let full = self.tree.is_full();
        let leaf = self.tree.leaf_mut(features);
        let was_right = leaf.learn(features, class);
        if !full
            && leaf.seen.is_multiple_of(GRACE_PERIOD)
            && let Some(split) = leaf.split(self.split_confidence)
        {
            self.tree.split(features, split, Leaf::new);
        }
        if self.drift.worsened(f32::from(u8::from(!was_right))) && full {
            *self = Self::new(self.split_confidence);
        }
    }

    pub fn memory(&self) -> usize {
        self.tree.memory()
    }
}

#[derive(Debug)]
struct Leaf<const N: usize, const C: usize> {
    /// The classes that the parent expected here. They count towards the majority only.
    inherited: [f32; C],
    weights: [f32; C],
    means: [[f32; N]; C],
    /// Sums of squared deviations from the means.
    spreads: [[f32; N]; C],
    lowest: [u8; N],
    highest: [u8; N],
    /// How many more instances naive Bayes has got right than the majority class.
    bayes_lead: f32,
    seen: u32,
}

impl<const N: usize, const C: usize> Leaf<N, C> {
    fn new(inherited: [f32; C]) -> Self {
        Self {
            inherited,
            weights: [0.0; C],
            means: [[0.0; N]; C],
            spreads: [[0.0; N]; C],
            lowest: [u8::MAX; N],
            highest: [0; N],
            bayes_lead: 0.0,
            seen: 0,
        }
    }

    fn majority(&self) -> usize {
        highest_class::<C>(|class| self.weights[class] + self.inherited[class])
    }

    fn bayes(&self, features: &[u8; N]) -> usize {
        highest_class::<C>(|class| {
            let weight = self.weights[class];
            if weight == 0.0 {
                return f32::MIN;
            }
            // The variances are multiplied so as to take one logarithm. An f64 holds the product of 70 of them.
            let (mut distance, mut variances) = (0.0, 1.0);
            for (feature, &value) in features.iter().enumerate() {
                let variance = self.spreads[class][feature] / weight + VARIANCE_FLOOR;
                let deviation = f32::from(value) - self.means[class][feature];
                distance += deviation * deviation / variance;
                variances *= f64::from(variance);
            }
            weight.ln() - (distance + variances.ln() as f32) / 2.0
        })
    }

    /// Says whether the leaf would have answered rightly.
    fn learn(&mut self, features: &[u8; N], class: usize) -> bool {
        let (by_bayes, by_majority) = (self.bayes(features) == class, self.majority() == class);
        let was_right = if self.bayes_lead > 0.0 {
            by_bayes
        } else {
            by_majority
        };
        self.bayes_lead += f32::from(i8::from(by_bayes) - i8::from(by_majority));
        self.seen = self.seen.wrapping_add(1);
        self.weights[class] += 1.0;
        for (feature, &value) in features.iter().enumerate() {
            self.lowest[feature] = self.lowest[feature].min(value);
            self.highest[feature] = self.highest[feature].max(value);
            let mean = &mut self.means[class][feature];
            let deviation = f32::from(value) - *mean;
            *mean += deviation / self.weights[class];
            self.spreads[class][feature] += deviation * (f32::from(value) - *mean);
        }
        if self.weights[class] >= MAX_WEIGHT {
            let sums = self
                .weights
                .iter_mut()
                .chain(&mut self.inherited)
                .chain(self.spreads.as_flattened_mut());
            sums.chain([&mut self.bayes_lead])
                .for_each(|sum| *sum /= 2.0);
        }
        was_right
    }

    fn split(&self, confidence: f32) -> Option<Split<[f32; C]>> {
        if entropy(&self.weights) < MIN_GAIN {
            return None;
        }
        let (split, best, second) =
            best_two((0..N).filter_map(|feature| self.best_split_on(feature)))?;
        let bound = hoeffding_bound((C as f32).log2(), confidence, self.weights.iter().sum());
        (best >= MIN_GAIN && (best - second > bound || bound < TIE_THRESHOLD)).then_some(split)
    }

    fn best_split_on(&self, feature: usize) -> Option<(f32, Split<[f32; C]>)> {
        let span = self.highest[feature]
            .checked_sub(self.lowest[feature])
            .filter(|&span| span > 0)?;
        let (total, before): (f32, f32) = (self.weights.iter().sum(), entropy(&self.weights));
        let candidates = (1..=THRESHOLDS).map(|step| {
            let threshold =
                self.lowest[feature] + (u32::from(span) * step).div_ceil(THRESHOLDS + 1) as u8;
            let below: [f32; C] =
                std::array::from_fn(|class| self.weight_below(class, feature, threshold));
            let sides = [
                below,
                std::array::from_fn(|class| self.weights[class] - below[class]),
            ];
            let after: f32 = sides
                .iter()
                .map(|side| side.iter().sum::<f32>() / total * entropy(side))
                .sum();
            let split = Split {
                feature: feature as u8,
                threshold,
                sides,
            };
            (before - after, split)
        });
        best_two(candidates).map(|(split, gain, _)| (gain, split))
    }

    /// Takes the logistic curve for the normal distribution, which it follows to within 1%.
    fn weight_below(&self, class: usize, feature: usize, threshold: u8) -> f32 {
        let weight = self.weights[class];
        let deviation = (self.spreads[class][feature] / weight.max(1.0))
            .sqrt()
            .max(0.1);
        let z = (f32::from(threshold) - 0.5 - self.means[class][feature]) / deviation;
        weight / (1.0 + (-1.702 * z).exp())
    }
}

fn highest_class<const C: usize>(score: impl Fn(usize) -> f32) -> usize {
    best_two((0..C).map(|class| (score(class), class))).map_or(0, |(class, ..)| class)
}

fn entropy(weights: &[f32]) -> f32 {
    let total: f32 = weights.iter().sum();
    weights
        .iter()
        .map(|weight| weight / total)
        .filter(|&share| share > 0.0)
        .map(|share| -share * share.log2())
        .sum()
}
