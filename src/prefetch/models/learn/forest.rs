//! An adaptive random forest for regression ("Adaptive random forests for data stream regression").
//!
//! Each tree learns every instance with a Poisson weight, and has two drift detectors on its error. A warning starts a
//! successor in the background, and a confirmed drift puts the successor in the tree's place.

use fastrand::Rng;

use super::drift::Adwin;
use super::regressor::{Estimate, RegressionTree};

const TREES: usize = 5;
const POISSON_MEAN: f32 = 6.0;
const WARNING_DELTA: f64 = 1e-2;
const DRIFT_DELTA: f64 = 1e-5;

#[derive(Debug)]
struct Member {
    tree: RegressionTree,
    successor: Option<RegressionTree>,
    warning: Adwin,
    drift: Adwin,
}

impl Member {
    fn new(tree: RegressionTree) -> Self {
        Self {
            tree,
            successor: None,
            warning: Adwin::new(WARNING_DELTA),
            drift: Adwin::new(DRIFT_DELTA),
        }
    }
}

#[derive(Debug)]
pub struct Forest<const N: usize> {
    members: [Member; TREES],
    estimate: Estimate,
    rng: Rng,
}

impl<const N: usize> Forest<N> {
    pub fn new(estimate: Estimate, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let members =
            std::array::from_fn(|_| Member::new(RegressionTree::new(N, estimate, &mut rng)));
        Self {
            members,
            estimate,
            rng,
        }
    }

    pub fn predict(&self, features: &[u8; N]) -> f32 {
        let mut votes = self
            .members
            .each_ref()
            .map(|member| member.tree.predict(features));
        match self.estimate {
            Estimate::Mean => votes.iter().sum::<f32>() / TREES as f32,
            Estimate::Median => *votes.select_nth_unstable_by(TREES / 2, f32::total_cmp).1,
        }
    }

    /// Learns a target between 0 and 1.
    pub fn learn(&mut self, features: &[u8; N], target: f32) {
        let (estimate, rng) = (self.estimate, &mut self.rng);
        for member in &mut self.members {
            let error = (member.tree.predict(features) - target).abs();
            if member.warning.worsened(error) {
                member.successor = Some(RegressionTree::new(N, estimate, rng));
            }
            if member.drift.worsened(error) {
                let fresh = || RegressionTree::new(N, estimate, rng);
                *member = Member::new(member.successor.take().unwrap_or_else(fresh));
            }
            let weight = poisson(rng);
            if weight > 0.0 {
                for tree in std::iter::once(&mut member.tree).chain(&mut member.successor) {
                    tree.learn(features, target, weight, rng);
                }
            }
        }
    }

    pub fn memory(&self) -> usize {
        let trees = self
            .members
            .iter()
            .flat_map(|member| std::iter::once(&member.tree).chain(&member.successor));
        trees.map(RegressionTree::memory).sum()
    }
}

fn poisson(rng: &mut Rng) -> f32 {
    let limit = (-POISSON_MEAN).exp();
    let (mut count, mut product) = (0.0, rng.f32());
    while product > limit {
        count += 1.0;
        product *= rng.f32();
    }
    count
}
