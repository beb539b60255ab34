//! Replays traces against the daemon's own predictors and eviction, on a simulated link.
//!
//! The loop is closed: a stall delays every later request. Each trace is a newly attached volume with
//! no boot plan, on an emptied cache. The models and the learned launches carry over, as they do on a
//! host. The models see writes, which take no time.

mod compare;
mod downloads;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashSet;
use serde::Serialize;

use crate::cache::evict::{Admission, Hint, Policy, ShadowCache};
use crate::cache::{Neighbour, ReadAroundBudget};
use crate::format::plan::{BLOCK_BYTES, Block};
use crate::format::trace::{Event, Op, Trace};
use crate::prefetch::arbiter::Arbiter;
use crate::prefetch::boot::{self, record::MAX_EVENTS, train::replay::TOGETHER};
use crate::prefetch::launch::{LaunchSet, QUIET_US};
use crate::prefetch::link_model::Link;
use crate::prefetch::models::{Advisor, Identity, Models};
use crate::prefetch::runtime::dispatch::{Dispatcher, LAUNCH_ADMISSION};
use crate::prefetch::runtime::{Config, tap::Sampler};
use crate::prefetch::sequential::Settings;
use crate::prefetch::{Conditions, Request};
pub use compare::{Options, Report, Row, compare};
use downloads::Downloads;

/// What a miss fetches besides its own block.
#[derive(Clone, Copy, Debug)]
pub enum Around {
    /// The rest of the aligned run of this many blocks.
    Aligned(u32),
    /// The daemon's read-around.
    Adaptive,
}

/// A way to run the cache.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub eviction: Policy,
    /// The sequential detector, if it is on.
    pub detector: Option<Settings>,
    pub around: Around,
    pub models: bool,
    pub launches: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Outcome {
    pub stall_seconds: f64,
    pub reads: u64,
    /// Reads that did not wait at all.
    pub hits: u64,
    pub fetched_bytes: u64,
    /// Bytes that were evicted unread, or never read.
    pub wasted_bytes: u64,
}

/// One host.
pub struct Simulator<'a> {
    setup: Setup,
    link: &'a Link,
    conditions: Conditions,
    block_bytes: u64,
    pub models: Models,
    launches: Arc<LaunchSet>,
    volumes: u32,
    /// In seconds.
    now: f64,
}

/// What lasts for one trace.
struct Volume<'a> {
    cache: ShadowCache,
    downloads: Downloads<'a>,
    /// Blocks that were fetched and have not been read since, and those to protect when they arrive.
    unread: HashSet<Block>,
    to_protect: HashSet<Block>,
    blocks_used: u64,
    budget: ReadAroundBudget<Block>,
    arbiter: Arbiter,
    sampler: Sampler,
    dispatcher: Dispatcher,
    advisor: Option<Advisor>,
}

impl<'a> Simulator<'a> {
    /// Every block shrinks by the factor `compression` in the store.
    pub fn new(setup: Setup, link: &'a Link, cache_frames: usize, compression: f64) -> Self {
        Self {
            setup,
            link,
            conditions: Conditions::new(link.estimate(0.0), cache_frames, compression),
            block_bytes: (BLOCK_BYTES as f64 / compression) as u64,
            models: Models::new(cache_frames),
            launches: Arc::default(),
            volumes: 0,
            now: 0.0,
        }
    }

    fn now_us(&self) -> u64 {
        (self.now * 1e6) as u64
    }

    /// Replays a trace whose gaps are divided by `speedup`.
    pub fn replay(&mut self, trace: &Trace, speedup: f64) -> Outcome {
        self.volumes += 1;
        let config = Config {
            sequential: self.setup.detector.is_some(),
            models: Some(self.setup.models),
            launches: self.setup.launches,
        };
        let mut volume = Volume {
            cache: ShadowCache::new(self.setup.eviction, self.conditions.cache_frames),
            downloads: Downloads::new(self.link, self.block_bytes),
            unread: HashSet::new(),
            to_protect: HashSet::new(),
            blocks_used: 0,
            budget: ReadAroundBudget::default(),
            arbiter: Arbiter::new(true),
            sampler: Sampler::new(config, self.now_us()),
            dispatcher: Dispatcher::default(),
            advisor: None,
        };
        // The guest starts after a pause, so that its first reads can be a launch.
        let pause = (QUIET_US + 1) as f64 / 1e6;
        self.now += pause;
        let boot_ends = self.now + boot::Config::default().trace_time.as_secs_f64();
        let (mut outcome, mut requests) = (Outcome::default(), 0);
        let gap = |a: &Event, b: &Event| (b.time_us - a.time_us) as f64 / 1e6;
        for group in trace.events.chunk_by(|a, b| gap(a, b) < TOGETHER) {
            self.now += gap(&trace.events[requests.max(1) - 1], &group[0]) / speedup;
            requests += group.len();
            if self.now >= boot_ends || requests >= MAX_EVENTS {
                volume.arbiter.end_boot();
            }
            self.submit(&mut volume, group, &mut outcome);
        }
        // The last burst ends, and the last forecasts are scored, in the pause after the trace.
        self.now += 10.0 * pause;
        self.predict(&mut volume);
        volume.receive(f64::MAX, &[]);
        outcome.fetched_bytes = volume.downloads.blocks_sent * self.block_bytes;
        outcome.wasted_bytes = outcome.fetched_bytes - volume.blocks_used * self.block_bytes;
        outcome
    }

    /// Sends requests together, and waits for all of them.
    fn submit(&mut self, volume: &mut Volume, group: &[Event], outcome: &mut Outcome) {
        volume.receive(self.now, &[]);
        self.predict(volume);
        let (mut awaited, mut done) = (Vec::new(), self.now);
        for event in group.iter().filter(|event| event.length > 0) {
            let mut request = Request {
                time_us: self.now_us(),
                offset: event.offset,
                length: event.length,
                write: event.op == Op::Write,
                ..Request::default()
            };
            if !request.write {
                let (hits, misses): (Vec<_>, Vec<_>) =
                    request.blocks().partition(|&block| volume.holds(block));
                hits.into_iter().for_each(|block| volume.read(block));
                let mut new = misses.clone();
                new.retain(|&block| volume.downloads.arrival(block).is_none());
                let runs = new.chunk_by(|a, b| a.offset(1) == Some(*b));
                runs.for_each(|run| {
                    self.fetch_misses(volume, run[0].0..run[run.len() - 1].0 + 1, &new)
                });
                let arrivals = misses
                    .iter()
                    .filter_map(|&block| volume.downloads.arrival(block));
                done = arrivals.fold(done, f64::max);
                request.missed = !misses.is_empty();
                outcome.reads += 1;
                outcome.hits += u64::from(!request.missed);
                awaited.extend(misses);
            }
            volume.sampler.observe(request);
        }
        self.predict(volume);
        awaited.sort_unstable();
        volume.receive(done, &awaited);
        outcome.stall_seconds += done - std::mem::replace(&mut self.now, done);
    }

    /// Requests a run of a read's `misses`, which are sorted, with its neighbours.
    fn fetch_misses(&self, volume: &mut Volume, run: Range<u32>, misses: &[Block]) {
        if let Around::Aligned(blocks) = self.setup.around {
            volume.downloads.request(run.clone(), self.now);
            let around = (run.end..run.end.next_multiple_of(blocks))
                .chain(run.start / blocks * blocks..run.start);
            return around
                .for_each(|block| volume.prefetch(Block(block), Admission::Trial, self.now));
        }
        let mut budget = std::mem::take(&mut volume.budget);
        let (mode, cache_frames) = (volume.arbiter.read_around(), self.conditions.cache_frames);
        let limits = volume
            .downloads
            .transfers
            .limits(self.now, mode, cache_frames);
        let was_read = |&block: &Block| volume.holds(block) && !volume.unread.contains(&block);
        let [after, before] = budget.select(&limits, was_read, |distance| {
            let key = Block(if distance > 0 { run.end - 1 } else { run.start }).offset(distance)?;
            let requested =
                volume.downloads.arrival(key).is_some() || misses.binary_search(&key).is_ok();
            (!requested && !volume.holds(key)).then_some(Neighbour {
                key,
                bytes: self.block_bytes,
                left_by_plan: false,
            })
        });
        volume.budget = budget;
        volume
            .downloads
            .request(run.start..run.end + after, self.now);
        volume
            .downloads
            .request(run.start - before..run.start, self.now);
    }

    /// Does the work of the daemon's driver and learner, without their delays.
    fn predict(&mut self, volume: &mut Volume) {
        let (conditions, now_us, arbiter) = (self.conditions, self.now_us(), &mut volume.arbiter);
        let settings = self.setup.detector.filter(|_| arbiter.detector_fetches());
        let batch = volume.sampler.take(settings, now_us);
        let known = || self.setup.launches.then(|| Arc::clone(&self.launches));
        let mut orders = volume
            .dispatcher
            .dispatch(batch, arbiter, conditions, known);
        for burst in &orders.ended_bursts {
            Arc::make_mut(&mut self.launches).learn(burst);
        }
        if !orders.samples.is_empty() {
            let identity = Identity {
                volume: self.volumes,
                ..Identity::default()
            };
            volume
                .advisor
                .get_or_insert_with(|| Advisor::new(identity, conditions));
        }
        if let Some(advisor) = &mut volume.advisor {
            let advice = advisor.advise(&mut self.models, &orders.samples, conditions, now_us);
            let useful = !orders.idle && advisor.steering(&self.models).read_ahead;
            arbiter.set_models_useful(useful, conditions);
            if arbiter.models_fetch() {
                orders.sequential.extend(advice.fetch);
            }
            for (block, hint) in advice.hints {
                volume.cache.hint(block.0.into(), hint);
            }
        }
        volume.advisor.take_if(|_| orders.idle);
        for block in orders.launch {
            volume.prefetch(block, LAUNCH_ADMISSION, self.now);
        }
        for block in orders.sequential {
            volume.prefetch(block, Admission::Trial, self.now);
        }
    }
}

impl Volume<'_> {
    fn holds(&self, block: Block) -> bool {
        self.cache.slot(block.0.into()).is_some()
    }

    fn prefetch(&mut self, block: Block, admission: Admission, now: f64) {
        let protect = admission == Admission::Protected;
        if !self.holds(block) {
            self.downloads.prefetch(block, now);
            self.to_protect.extend(protect.then_some(block));
        } else if protect {
            self.cache.hint(block.0.into(), Hint::Hot);
        }
    }

    /// Caches what has arrived by `now`, and reads the blocks in `awaited`, which is sorted.
    fn receive(&mut self, now: f64, awaited: &[Block]) {
        while let Some(block) = self.downloads.next_arrival(now) {
            let admission = match self.to_protect.remove(&block) {
                true => Admission::Protected,
                false => Admission::Trial,
            };
            self.cache.admit(block.0.into(), admission);
            self.unread.insert(block);
            if awaited.binary_search(&block).is_ok() {
                self.read(block);
            }
        }
    }

    fn read(&mut self, block: Block) {
        self.cache.read(block.0.into());
        self.blocks_used += u64::from(self.unread.remove(&block));
    }
}
