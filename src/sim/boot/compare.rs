//! Compares policies on held-out boots. A test boot is never trained on; only the History-based
//! baseline sees it, which is its definition.

use std::collections::HashSet;
use std::path::PathBuf;

use serde::Serialize;

use super::policies::{PolicyName, Training};
use crate::format::plan::BLOCK_BYTES;
use crate::prefetch::boot::reads::Boot;
use crate::prefetch::boot::record::csv::Trace;
use crate::prefetch::boot::train::order::Settings;
use crate::prefetch::boot::train::replay::{self, Outcome, Pacing};
use crate::prefetch::link_model::{Link, Sizes};

pub struct Experiment {
    pub train: Vec<Trace>,
    pub test: Vec<Trace>,
    /// Boots of other images, for when `train` holds too few.
    pub relatives: Vec<Trace>,
    pub policies: Vec<PolicyName>,
    pub links: Vec<Link>,
    pub pacing: Pacing,
    pub settings: Settings,
    /// What each of the disk's frames takes in the store. Without it, all take the same.
    pub frame_sizes: Option<Vec<u32>>,
    /// The factor by which blocks shrink in the store, if their sizes are not known.
    pub compression: f64,
}

/// One policy's results at one block size on one link.
#[derive(Debug, Serialize)]
pub struct Row {
    pub block_bytes: u64,
    /// The rates that the link goes round.
    pub bytes_per_second: Vec<f64>,
    pub policy: PolicyName,
    pub hit_rate: f64,
    pub accuracy: Option<f64>,
    pub p50_wait_seconds: f64,
    pub p99_wait_seconds: f64,
    /// The mean over the test boots.
    pub stall_seconds: f64,
}

/// The files to train on, to test on and to borrow from. A file is in only one set, however often
/// and by whatever names it is given. If no tests are given, they are taken from `train`.
pub fn assign_files([train, test, relatives]: [&[PathBuf]; 3], seed: u64) -> [Vec<PathBuf>; 3] {
    let mut seen = HashSet::new();
    let [mut test, mut train, relatives] = [test, train, relatives].map(|paths| {
        let mut paths = paths.to_vec();
        paths.retain(|path| seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())));
        paths
    });
    if test.is_empty() {
        test = match relatives.is_empty() {
            true => split(&mut train, seed),
            false => std::mem::take(&mut train),
        };
    }
    [train, test, relatives]
}

/// Moves a fifth of the items, chosen by the seed and at least one, to the list that it returns.
fn split<T>(items: &mut Vec<T>, seed: u64) -> Vec<T> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let held_out = ((items.len() + 2) / 5).max(1).min(items.len());
    (0..held_out)
        .map(|_| items.remove(rng.usize(..items.len())))
        .collect()
}

impl Experiment {
    /// `block_bytes` is a multiple of the frame size.
    pub fn run(&self, block_bytes: u64) -> Vec<Row> {
        let sizes = self.sizes(block_bytes);
        let digest = |trace| {
            let mut boot = Boot::new(trace, block_bytes);
            boot.order.retain(|&block| sizes.of(block) > 0);
            boot
        };
        let [train, test, relatives]: [Vec<Boot>; 3] =
            [&self.train, &self.test, &self.relatives].map(|set| set.iter().map(digest).collect());
        let training = Training::new(train, relatives, self.settings, &sizes);
        let mut rows = Vec::new();
        for link in &self.links {
            for &policy in &self.policies {
                let mut total = Outcome::default();
                for (index, boot) in test.iter().enumerate() {
                    let mut running = training.start(policy, index, boot);
                    let (pacing, guest) = (self.pacing, self.settings);
                    total.absorb(replay::run(
                        boot,
                        &mut *running,
                        pacing,
                        guest,
                        link,
                        &sizes,
                    ));
                }
                rows.push(Row {
                    block_bytes,
                    bytes_per_second: link.rates.clone(),
                    policy,
                    hit_rate: total.hit_rate(),
                    accuracy: total.accuracy(),
                    p50_wait_seconds: total.wait_at(0.5),
                    p99_wait_seconds: total.wait_at(0.99),
                    stall_seconds: total.stall / test.len() as f64,
                });
            }
        }
        rows
    }

    fn sizes(&self, block_bytes: u64) -> Sizes {
        if let Some(frames) = &self.frame_sizes {
            let blocks = frames.chunks((block_bytes / BLOCK_BYTES) as usize);
            return Sizes::Listed(blocks.map(|frames| frames.iter().sum()).collect());
        }
        let traces = self.train.iter().chain(&self.test).chain(&self.relatives);
        let ends = traces.flat_map(Trace::reads).map(|read| read.bytes().end);
        Sizes::Uniform {
            blocks: ends.max().unwrap_or(0).div_ceil(block_bytes) as usize,
            bytes: (block_bytes as f64 / self.compression).ceil() as u32,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fifth_is_held_out_and_never_also_trained_on() {
        for (count, held_out) in [(1, 1), (2, 1), (8, 2), (100, 20)] {
            let mut train: Vec<u32> = (0..count).collect();
            let test = split(&mut train, 7);
            assert_eq!(
                (test.len(), train.len()),
                (held_out, count as usize - held_out)
            );
            assert!(test.iter().all(|item| !train.contains(item)));
        }
    }
}
