//! Turns groups of boots into orders of blocks, one for each bandwidth bin. No I/O.

use hashbrown::HashMap;

use super::cluster::Cluster;
use super::replay::{self, Fixed, Pacing};
use super::score::Scores;
use super::search;
use crate::format::plan::{BLOCK_BYTES, Bin, Block, Blocks, Group, Tuning, Weights};
use crate::prefetch::boot::pack::USUAL_BANDWIDTH;
use crate::prefetch::boot::reads::Boot;
use crate::prefetch::boot::similarity::sample;
use crate::prefetch::link_model::{Link, Sizes};

/// The middle of each bandwidth bin, in bytes a second.
const BINS: [f64; 5] = [3e6, USUAL_BANDWIDTH, 30e6, 100e6, 250e6];
/// How many boots of a group each candidate is tried on.
const TRIAL_BOOTS: usize = 3;
/// How many boots of a group the scores are taken from.
const SCORED: usize = 200;
/// A pack is laid out in one order, and fetching it in another takes more requests. So a bin gets
/// an order of its own only if that cuts the stall by this share, and by this many seconds.
const WORTHWHILE: (f64, f64) = (0.03, 0.03);

/// What the search for weights aims at.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Fitness {
    /// The least time that a closed-loop guest waits.
    #[default]
    Stall,
    /// The highest hit rate + 0.1 × accuracy in an open loop, as in the ThinkAhead paper.
    Paper,
}

#[derive(Debug, Clone, Copy)]
pub struct Settings {
    pub fitness: Fitness,
    pub seed: u64,
    /// The gaps between reads are divided by this.
    pub speedup: f64,
    /// In seconds: from the start of preloading to the first read, and from a request to its reply.
    pub head_start: f64,
    pub latency: f64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            fitness: Fitness::Stall,
            seed: 0,
            speedup: 1.0,
            head_start: 0.0,
            latency: 0.020,
        }
    }
}

/// Searches for the group's weights in every bin. `size` gives a block's bytes in the store.
pub fn tune(cluster: &Cluster, settings: Settings, size: &dyn Fn(Block) -> u32) -> Group {
    let trial = Trial::new(cluster, settings, size);
    let search = |rate| search::minimise(settings.seed, |weights| trial.cost(weights, rate));
    let best_over = |fallback, rate| {
        let found = search(rate);
        let needed = trial.cost(fallback, rate) * (1.0 - WORTHWHILE.0) - WORTHWHILE.1;
        let worthwhile = settings.fitness == Fitness::Paper || trial.cost(found, rate) < needed;
        if worthwhile { found } else { fallback }
    };
    let usual = best_over(Weights::FIRST_TIME, USUAL_BANDWIDTH);
    trial.group(BINS.map(|rate| match rate == USUAL_BANDWIDTH {
        true => (rate, usual),
        false => (rate, best_over(usual, rate)),
    }))
}

/// Orders the group with weights that were found elsewhere, or else by first time. No search.
pub fn reuse(cluster: &Cluster, tunings: &[Tuning]) -> Group {
    // Sizes affect only the estimates of stall, which are not shown for a plan that is not stored.
    let trial = Trial::new(cluster, Settings::default(), &|_| BLOCK_BYTES as u32 / 2);
    let bin = |tuning: &Tuning| (tuning.bytes_per_second.max(1) as f64, tuning.weights);
    match tunings {
        [] => trial.group([(USUAL_BANDWIDTH, Weights::FIRST_TIME)]),
        _ => trial.group(tunings.iter().map(bin)),
    }
}

/// Orders the group by first time in every bin. No search.
pub fn first_time(cluster: &Cluster, size: &dyn Fn(Block) -> u32) -> Group {
    let weights = BINS.iter().map(|&rate| (rate, Weights::FIRST_TIME));
    Trial::new(cluster, Settings::default(), size).group(weights)
}

/// A group made ready for many simulations. Its blocks are renumbered without gaps.
struct Trial<'a> {
    cluster: &'a Cluster<'a>,
    settings: Settings,
    scores: Scores,
    /// The block that each new number stands for.
    blocks: Vec<Block>,
    boots: Vec<Boot>,
    sizes: Sizes,
}

impl<'a> Trial<'a> {
    fn new(cluster: &'a Cluster, settings: Settings, size: &dyn Fn(Block) -> u32) -> Self {
        let boots = sample(&cluster.members, TRIAL_BOOTS);
        let mut blocks = cluster.blocks.clone();
        let reads = boots.iter().flat_map(|boot| &boot.reads);
        blocks.extend(reads.flat_map(|read| read.blocks.clone()));
        blocks.sort_unstable();
        blocks.dedup();
        let number = |block: u32| blocks.partition_point(|other| other.0 < block) as u32;
        let renumber = |boot: &Boot| {
            let mut boot = boot.clone();
            for Blocks(range) in boot.reads.iter_mut().map(|read| &mut read.blocks) {
                *range = number(range.start)..number(range.end);
            }
            boot
        };
        let typical = first_times(cluster.centroid);
        let scored = sample(&cluster.members, SCORED);
        let paced = scored.into_iter().map(|boot| (boot, pace(boot, &typical)));
        Self {
            cluster,
            settings,
            scores: Scores::new(&cluster.blocks, paced).renamed(|block| Block(number(block.0))),
            boots: boots.into_iter().map(renumber).collect(),
            sizes: Sizes::Listed(blocks.iter().map(|&block| size(block)).collect()),
            blocks,
        }
    }

    fn replay(&self, order: &[Block], pacing: Pacing, rate: f64) -> replay::Outcome {
        let link = Link::steady(self.settings.latency, rate);
        let mut total = replay::Outcome::default();
        for boot in &self.boots {
            let mut policy = Fixed::new(order.to_vec());
            let outcome = replay::run(boot, &mut policy, pacing, self.settings, &link, &self.sizes);
            total.absorb(outcome);
        }
        total
    }

    /// The mean stall of a boot, in seconds.
    fn stall(&self, order: &[Block], rate: f64) -> f64 {
        self.replay(order, Pacing::Closed, rate).stall / self.boots.len() as f64
    }

    fn cost(&self, weights: Weights, rate: f64) -> f64 {
        let order = self.scores.order(weights);
        match self.settings.fitness {
            // To the millisecond, so that the search does not chase rounding.
            Fitness::Stall => (self.stall(&order, rate) * 1e3).round() / 1e3,
            Fitness::Paper => {
                let outcome = self.replay(&order, Pacing::Open, rate);
                -(outcome.hit_rate() + 0.1 * outcome.accuracy().unwrap_or(0.0))
            }
        }
    }

    fn group(&self, weights: impl IntoIterator<Item = (f64, Weights)>) -> Group {
        let bin = |(rate, weights): (f64, Weights)| {
            let order = self.scores.order(weights);
            Bin {
                tuning: Tuning {
                    bytes_per_second: rate as u64,
                    weights,
                    stall_us: (self.stall(&order, rate) * 1e6) as u64,
                    lazy_stall_us: (self.stall(&[], rate) * 1e6) as u64,
                },
                order: order.iter().map(|at| self.blocks[at.index()]).collect(),
            }
        };
        let mut centroid = self.cluster.centroid.order.clone();
        centroid.retain(|block| self.cluster.blocks.binary_search(block).is_ok());
        Group {
            boots: self.cluster.members.len() as u32,
            centroid,
            bins: weights.into_iter().map(bin).collect(),
        }
    }
}

fn first_times(boot: &Boot) -> HashMap<Block, f64> {
    // Of two times for one block, the later in the iteration stays.
    let reads = boot.reads.iter().rev();
    reads
        .flat_map(|read| read.blocks.clone().map(|block| (block, read.time)))
        .collect()
}

/// The factor that brings a boot's clock to the centroid's. Without it, a block that only the
/// boots on a busy host read would seem to come late.
fn pace(boot: &Boot, typical: &HashMap<Block, f64>) -> f64 {
    let ratio = |(block, time): (Block, f64)| Some(typical.get(&block)? / time);
    let mut ratios: Vec<f64> = first_times(boot).into_iter().filter_map(ratio).collect();
    ratios.retain(|ratio| ratio.is_normal());
    ratios.sort_by(f64::total_cmp);
    ratios.get(ratios.len() / 2).copied().unwrap_or(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::prefetch::boot::train::cluster::clusters;

    fn slowest_bin(boots: &[Boot], fitness: Fitness) -> Bin {
        let settings = Settings {
            fitness,
            latency: 0.0,
            ..Settings::default()
        };
        tune(&clusters(boots)[0], settings, &|_| 65_536)
            .bins
            .remove(0)
    }

    #[test]
    fn the_papers_fitness_puts_a_busy_block_first_and_ours_keeps_the_order_of_need() {
        // The busy block is read only after the link has had the time to fetch a single block.
        let boots = [Boot::reading(
            [1; 20].into_iter().chain(2..6).chain([9; 100]),
        )];
        let ours = slowest_bin(&boots, Fitness::Stall);
        assert_eq!(ours.order, [1, 2, 3, 4, 5, 9]);
        assert!(ours.tuning.stall_us < ours.tuning.lazy_stall_us);

        let mut late = Boot::reading([1, 2, 3].into_iter().chain([9; 40]));
        late.reads[1..]
            .iter_mut()
            .for_each(|read| read.time = 0.045);
        let paper = slowest_bin(&[late], Fitness::Paper);
        assert!(paper.order[..2].contains(&Block(9)), "{paper:?}");
    }

    #[test]
    fn a_boot_on_a_busy_host_is_brought_to_the_centroids_pace() {
        let typical = Boot::reading(0..50);
        let mut slow = typical.clone();
        slow.reads.iter_mut().for_each(|read| read.time *= 4.0);
        assert_eq!(pace(&slow, &first_times(&typical)), 0.25);
    }
}
