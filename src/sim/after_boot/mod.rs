//! Replays traces against the daemon's own predictors and eviction, on a simulated link.
//!
//! The loop is closed: a stall delays every later request. Each trace is a new volume on an emptied cache, while the
//! models and the launch library carry over, as they do on a host. Writes are seen by the models and cost nothing.

mod compare;
mod downloads;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use hashbrown::HashSet;
use serde::Serialize;

use crate::cache::evict::ShadowCache;
use crate::cache::evict::{Admission, Policy};
use crate::cache::{LinkEstimate, ReadAroundBudget};
use crate::prefetch::launch::{Burst, Gate, LaunchSet, Phase, QUIET_US};
use crate::prefetch::models::{Accuracy, Advice, Advisor, Identity, Models};
use crate::prefetch::sequential::{Detector, Settings};
use crate::prefetch::{Conditions, FRAME_BYTES, Request};
pub use compare::{Report, compare};
use downloads::Downloads;

/// Requests closer together than this in a trace go out together.
const TOGETHER_US: u64 = 100;

/// What a miss fetches besides its own frame.
#[derive(Clone, Copy, Debug)]
pub enum Around {
    /// The rest of the aligned run of this many frames.
    Aligned(u32),
    /// The daemon's rule: about a round trip's worth, for as long as such guesses are read.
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

/// The distinct frames that these requests read.
pub fn working_set(requests: &[Request]) -> usize {
    requests
        .iter()
        .filter(|request| !request.write)
        .flat_map(Request::frames)
        .collect::<HashSet<_>>()
        .len()
}

#[derive(Debug)]
pub struct Simulator {
    setup: Setup,
    link: LinkEstimate,
    conditions: Conditions,
    models: Models,
    launches: Arc<LaunchSet>,
    volumes: u32,
    /// In microseconds.
    now: f64,
}

/// What lasts for one trace.
struct Run {
    cache: ShadowCache,
    downloads: Downloads,
    /// Frames that were fetched and have not been read since.
    unread: HashSet<u32>,
    frames_used: u64,
    detector: Detector,
    advisor: Advisor,
    budget: ReadAroundBudget<u32>,
    gate: Gate,
    burst: Option<Burst>,
}

impl Simulator {
    pub fn new(setup: Setup, link: LinkEstimate, cache_frames: usize) -> Self {
        Self {
            setup,
            link,
            conditions: crate::prefetch::after_boot::conditions(link, cache_frames),
            models: Models::new(cache_frames),
            launches: Arc::default(),
            volumes: 0,
            now: 0.0,
        }
    }

    /// The models' scores over every trace so far.
    pub fn accuracy(&self) -> Accuracy {
        self.models.overall_accuracy()
    }

    /// Replays a trace whose gaps are divided by `speedup`.
    pub fn replay(&mut self, requests: &[Request], speedup: f64) -> Outcome {
        self.volumes += 1;
        let mut run = Run {
            cache: ShadowCache::new(self.setup.eviction, self.conditions.cache_frames),
            downloads: Downloads::new(self.link),
            unread: HashSet::new(),
            frames_used: 0,
            detector: Detector::default(),
            advisor: Advisor::new(
                Identity {
                    volume: self.volumes,
                    ..Identity::default()
                },
                self.conditions,
            ),
            budget: ReadAroundBudget::default(),
            burst: None,
            gate: Gate::quiet_since(self.now as u64),
        };
        self.now += QUIET_US as f64;
        let mut outcome = Outcome::default();
        let mut previous_us = requests.first().map_or(0, |first| first.time_us);
        for group in requests.chunk_by(|a, b| b.time_us.saturating_sub(a.time_us) < TOGETHER_US) {
            self.now += group[0].time_us.saturating_sub(previous_us) as f64 / speedup;
            previous_us = group[group.len() - 1].time_us;
            let stall = self.submit(&mut run, group, &mut outcome);
            outcome.stall_seconds += stall / 1e6;
        }
        self.end_burst(&mut run);
        if self.setup.models {
            // The outcomes of the last forecasts become known in the quiet after the trace.
            self.now += 10.0 * QUIET_US as f64;
            run.advisor
                .advance(&mut self.models, self.now as u64, &mut Advice::default());
        }
        run.receive(f64::MAX, &[]);
        outcome.fetched_bytes = run.downloads.frames_sent * FRAME_BYTES;
        outcome.wasted_bytes = (run.downloads.frames_sent - run.frames_used) * FRAME_BYTES;
        outcome
    }

    /// Sends requests together, waits for all of them, and says how long that took.
    fn submit(&mut self, run: &mut Run, group: &[Request], outcome: &mut Outcome) -> f64 {
        run.receive(self.now, &[]);
        let (mut awaited, mut done, mut advice) = (Vec::new(), self.now, Advice::default());
        for request in group {
            let mut request = Request {
                time_us: self.now as u64,
                missed: false,
                ..*request
            };
            if !request.write {
                for frame in request.frames() {
                    if run.holds(frame) {
                        run.read(frame);
                    } else {
                        request.missed = true;
                        awaited.push(frame);
                        let is_new = !run.downloads.is_coming(frame);
                        done = done.max(run.downloads.demand(frame, self.now));
                        if is_new {
                            self.read_around(run, frame);
                        }
                    }
                }
                outcome.reads += 1;
                outcome.hits += u64::from(!request.missed);
            }
            self.predict(run, request, &mut advice);
        }
        for frame in advice.fetch {
            run.guess(frame, self.now);
        }
        for (frame, hint) in advice.hints {
            run.cache.hint(frame.into(), hint);
        }
        awaited.sort_unstable();
        run.receive(done, &awaited);
        done - std::mem::replace(&mut self.now, done)
    }

    fn read_around(&self, run: &mut Run, frame: u32) {
        let steers = self.setup.models && run.advisor.steering(&self.models).read_ahead;
        if (steers && self.conditions.waste_hurts())
            || run.burst.as_ref().is_some_and(Burst::is_following)
        {
            return;
        }
        match self.setup.around {
            Around::Aligned(frames) => {
                let first = frame - frame % frames;
                for frame in (frame..first.saturating_add(frames)).chain(first..frame) {
                    run.guess(frame, self.now);
                }
            }
            Around::Adaptive => {
                let Run {
                    budget,
                    cache,
                    unread,
                    ..
                } = run;
                budget.missed(&self.link, |&guess| {
                    cache.slot(guess.into()).is_some() && !unread.contains(&guess)
                });
                let reach = (self.link.around_bytes() / FRAME_BYTES) as u32;
                let mut left = self.conditions.cache_frames / 16;
                for (step, reach) in [(1, reach), (-1, reach / 2)] {
                    let neighbours =
                        std::iter::successors(Some(frame), |frame| frame.checked_add_signed(step));
                    for frame in neighbours.skip(1).take(left.min(reach as usize)) {
                        if run.holds(frame)
                            || run.downloads.is_coming(frame)
                            || !run.budget.spend(frame)
                        {
                            break;
                        }
                        run.downloads.guess(frame, self.now);
                        left -= 1;
                    }
                }
            }
        }
    }

    fn predict(&mut self, run: &mut Run, mut request: Request, advice: &mut Advice) {
        let mut in_launch = false;
        if self.setup.launches && !request.write {
            let phase = run.gate.pass(request.time_us);
            if phase != Phase::Within {
                self.end_burst(run);
                run.burst = (phase == Phase::First).then(|| Burst::new(Arc::clone(&self.launches)));
            }
            if let Some(burst) = &mut run.burst {
                burst.observe(&request, self.conditions, &mut advice.fetch);
                in_launch = burst.is_following();
            }
        }
        if let Some(settings) = self.setup.detector.filter(|_| !request.write) {
            advice.fetch.extend(run.detector.observe(
                &request,
                if in_launch {
                    Settings::PAUSED
                } else {
                    settings
                },
            ));
            request.followed = run.detector.is_following(&request);
        }
        if self.setup.models && !in_launch {
            run.advisor.observe(&mut self.models, &request, advice);
        }
    }

    fn end_burst(&mut self, run: &mut Run) {
        if let Some(burst) = run.burst.take() {
            let frames = burst.into_frames();
            Arc::make_mut(&mut self.launches).learn(&frames);
        }
    }
}

impl Run {
    fn holds(&self, frame: u32) -> bool {
        self.cache.slot(frame.into()).is_some()
    }

    fn guess(&mut self, frame: u32, now: f64) {
        if !self.holds(frame) {
            self.downloads.guess(frame, now);
        }
    }

    /// Takes into the cache what has arrived by `now`, and hands the guest the frames in `awaited`, which is sorted.
    fn receive(&mut self, now: f64, awaited: &[u32]) {
        while let Some(frame) = self.downloads.next_arrival(now) {
            self.cache.admit(frame.into(), Admission::Trial);
            self.unread.insert(frame);
            if awaited.binary_search(&frame).is_ok() {
                self.read(frame);
            }
        }
    }

    fn read(&mut self, frame: u32) {
        self.cache.read(frame.into());
        self.frames_used += u64::from(self.unread.remove(&frame));
    }
}
