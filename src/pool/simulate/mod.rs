//! Replays a request log through the manager's own [`Planner`], in virtual time.
//!
//! The model is the paper's: boots, removals and requests each take a fixed time, a request never
//! queues, and one that finds only a booting VM is a miss. Time 0 is the first request.

mod log;
mod time;

use std::collections::{BTreeMap, VecDeque};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Serialize;

use log::RequestLog;

use super::policy::{Capacity, ImageIndex, Inventory, Planner, Policy, Tuning};
use crate::util::csv;

/// The pool to simulate, and how long things take in it.
#[derive(Clone, Copy, Debug)]
pub struct Model {
    pub size: usize,
    pub tuning: Tuning,
    pub max_boots: usize,
    /// The time between updates. Not zero.
    pub interval: Duration,
    pub boot_time: Duration,
    pub discard_time: Duration,
    pub hit_time: Duration,
    pub miss_time: Duration,
    /// If given, the pool is also simulated with saved states.
    pub restore_time: Option<Duration>,
}

impl Model {
    /// The same pool, where a restore takes the place of every boot.
    fn restoring(&self) -> Option<Self> {
        let restore_time = self.restore_time?;
        Some(Self {
            boot_time: restore_time,
            miss_time: restore_time,
            hit_time: self.hit_time.min(restore_time),
            restore_time: None,
            ..*self
        })
    }
}

/// Why requests found no VM ready.
#[derive(Debug, Default, PartialEq, Serialize)]
pub struct Misses {
    /// The image had never been asked for.
    pub first_request: u64,
    /// Its last request had left the history window.
    pub outside_window: u64,
    /// The policy knew it, and the pool had no VM of it, or no more.
    pub no_slot: u64,
    /// A VM of it was on its way.
    pub still_booting: u64,
}

/// How one policy fared.
#[derive(Debug, Default, Serialize)]
pub struct Outcome {
    pub requests: u64,
    pub hits: u64,
    pub hit_rate: f64,
    pub mean_service_seconds: f64,
    /// Standby VMs that were started.
    pub boots: u64,
    /// Those of them that were discarded unused.
    pub wasted_boots: u64,
    pub misses: Misses,
    /// How it fared with saved states.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restored: Option<Box<Outcome>>,
}

/// Replays the log in a file through each policy.
pub fn compare(file: &Path, model: &Model) -> Result<BTreeMap<Policy, Outcome>> {
    let read = || RequestLog::parse(csv::open(file)?);
    let log = read().with_context(|| format!("cannot read {}", file.display()))?;
    Ok(Policy::ALL
        .map(|policy| (policy, simulate(&log, policy, model)))
        .into())
}

fn simulate(log: &RequestLog, policy: Policy, model: &Model) -> Outcome {
    let mut pool = VirtualPool::new(policy, *model, log.images);
    // Requests with the same time are all served before the pool can react.
    for batch in log.requests.chunk_by(|a, b| a.0 == b.0) {
        let now = batch[0].0;
        pool.run_until(now);
        for &(_, image) in batch {
            pool.serve(now, image);
        }
        pool.plan(now);
    }
    let mut outcome = pool.outcome;
    outcome.hit_rate = outcome.hits as f64 / outcome.requests.max(1) as f64;
    outcome.mean_service_seconds = outcome.hit_rate * model.hit_time.as_secs_f64()
        + (1.0 - outcome.hit_rate) * model.miss_time.as_secs_f64();
    outcome.restored = (model.restoring()).map(|model| Box::new(simulate(log, policy, &model)));
    outcome
}

/// Work in progress, with the time when each piece ends. All take equally long, so it is in order.
type Pending = VecDeque<(Duration, ImageIndex)>;

struct VirtualPool {
    model: Model,
    planner: Planner,
    /// An image's `limit` is 0 until its first request: the pool cannot know of it sooner.
    inventory: Vec<Inventory>,
    booting: Pending,
    leaving: Pending,
    /// `None` while the pool is at rest, when updates would change nothing.
    next_update: Option<Duration>,
    outcome: Outcome,
}

impl VirtualPool {
    fn new(policy: Policy, model: Model, images: usize) -> Self {
        let capacity = Capacity {
            instances: model.size,
            memory: u64::MAX,
        };
        Self {
            model,
            planner: Planner::new(policy, model.tuning, capacity, model.max_boots, images),
            inventory: vec![Inventory::default(); images],
            booting: Pending::new(),
            leaving: Pending::new(),
            next_update: None,
            outcome: Outcome::default(),
        }
    }

    fn run_until(&mut self, end: Duration) {
        let first = |pending: &Pending| pending.front().map(|&(time, _)| time);
        while let Some(now) = [first(&self.booting), first(&self.leaving), self.next_update]
            .into_iter()
            .flatten()
            .min()
            && now <= end
        {
            while let Some((_, image)) = self.booting.pop_front_if(|(time, _)| *time == now) {
                self.inventory[image.0].booting -= 1;
                self.inventory[image.0].ready += 1;
            }
            while let Some((_, image)) = self.leaving.pop_front_if(|(time, _)| *time == now) {
                self.inventory[image.0].leaving -= 1;
            }
            let update = self.next_update == Some(now);
            if update {
                self.planner.update(&self.inventory);
            }
            self.plan(now);
            if update {
                let busy = !self.booting.is_empty() || !self.leaving.is_empty();
                self.next_update = busy.then_some(now + self.model.interval);
            }
        }
        self.next_update.get_or_insert_with(|| {
            let into_interval =
                Duration::from_nanos_u128(end.as_nanos() % self.model.interval.as_nanos());
            end - into_interval + self.model.interval
        });
    }

    fn serve(&mut self, now: Duration, image: ImageIndex) {
        let inventory = &mut self.inventory[image.0];
        let misses = &mut self.outcome.misses;
        if inventory.ready > 0 {
            inventory.ready -= 1;
            self.outcome.hits += 1;
        } else if inventory.limit == 0 {
            inventory.limit = usize::MAX;
            misses.first_request += 1;
        } else if inventory.booting > 0 {
            misses.still_booting += 1;
        } else if self.planner.remembers(image) {
            misses.no_slot += 1;
        } else {
            misses.outside_window += 1;
        }
        self.outcome.requests += 1;
        self.planner.record(now, image);
    }

    fn plan(&mut self, now: Duration) {
        let steps = self.planner.next_steps(&self.inventory);
        for image in steps.discard {
            self.inventory[image.0].ready -= 1;
            self.inventory[image.0].leaving += 1;
            self.leaving
                .push_back((now + self.model.discard_time, image));
            self.outcome.wasted_boots += 1;
        }
        for image in steps.boot {
            self.inventory[image.0].booting += 1;
            self.booting.push_back((now + self.model.boot_time, image));
            self.outcome.boots += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(csv: &str, size: usize, window: usize) -> Outcome {
        let model = Model {
            size,
            tuning: Tuning {
                window,
                ..Tuning::default()
            },
            max_boots: 100,
            interval: Duration::from_secs(900),
            boot_time: Duration::from_secs(600),
            discard_time: Duration::from_secs(120),
            hit_time: Duration::from_secs(120),
            miss_time: Duration::from_secs(1080),
            restore_time: None,
        };
        simulate(
            &RequestLog::parse(csv.as_bytes()).unwrap(),
            Policy::Lru,
            &model,
        )
    }

    #[test]
    fn a_vm_serves_one_request_once_it_has_booted() {
        let outcome = run("0,a\n599,a\n600,a\n600,a\n", 1, 1000);
        assert_eq!(
            (outcome.hits, outcome.boots, outcome.wasted_boots),
            (1, 2, 0)
        );
        let misses = Misses {
            first_request: 1,
            still_booting: 1,
            no_slot: 1,
            outside_window: 0,
        };
        assert_eq!(outcome.misses, misses);
        assert_eq!(outcome.mean_service_seconds, (120.0 + 3.0 * 1080.0) / 4.0);
    }

    #[test]
    fn a_replacement_waits_for_the_update_the_removal_and_the_boot() {
        // The update after 10,000 s is at 10,800 s, so b is ready at 11,520 s.
        assert_eq!(run("0,a\n10000,b\n11519,b\n", 1, 1000).hits, 0);
        let outcome = run("0,a\n10000,b\n11520,b\n", 1, 1000);
        assert_eq!((outcome.hits, outcome.wasted_boots), (1, 1));
    }

    #[test]
    fn a_forgotten_image_is_told_from_a_new_one() {
        let misses = run("0,a\n10000,b\n20000,a\n", 1, 1).misses;
        assert_eq!(
            misses,
            Misses {
                first_request: 2,
                outside_window: 1,
                ..Misses::default()
            }
        );
    }
}
