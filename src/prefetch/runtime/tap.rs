//! The part of prediction that runs on the I/O thread.
//!
//! A cached read that is in no stream, burst or sample costs a few comparisons, and its batch one uncontended lock.
//! Hits wake the driver only if it is parked. Both queues are bounded, and what does not fit is dropped.

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Config;
use crate::cache::{Access, Observer};
use crate::format::plan::Block;
use crate::prefetch::Request;
use crate::prefetch::launch::{Gate, Phase};
use crate::prefetch::sequential::{Detector, Settings};

const MAX_NOTES: usize = 1024;
const MAX_AHEAD: usize = 4096;
/// The models see this many requests in a row each second, every miss, and some more after each miss. A volume that
/// runs from the cache gains little from them, so few of its requests are sampled.
const SAMPLES_A_SECOND: u32 = 128;
const SAMPLES_A_MISS: u32 = 64;
const MAX_SAMPLES: u32 = 1024;

/// A volume that has not read for this long frees its memory.
pub const IDLE_US: u64 = 30_000_000;

/// A request that the driver or the learner wants.
#[derive(Debug, Clone, Copy)]
pub struct Note {
    pub request: Request,
    pub phase: Phase,
    pub sampled: bool,
}

#[derive(Debug, Default)]
pub struct Batch {
    pub notes: Vec<Note>,
    /// The blocks that the sequential detector wants.
    pub ahead: Vec<Block>,
    /// How long it has been since the last read.
    pub quiet_us: u64,
    pub now_us: u64,
}

/// Runs the detector, and picks the requests to pass on. It reads no clock, and the simulator uses it too.
pub struct Sampler {
    config: Config,
    batch: Batch,
    settings: Settings,
    /// Made at the first miss.
    detector: Option<Box<Detector>>,
    gate: Gate,
    feeds_models: bool,
    samples_left: u32,
    next_samples_us: u64,
    /// The last batch was empty, so the driver sleeps until it is woken.
    parked: bool,
}

impl Sampler {
    pub fn new(config: Config, now_us: u64) -> Self {
        Self {
            config,
            batch: Batch::default(),
            settings: Settings::PAUSED,
            detector: None,
            gate: Gate::quiet_since(now_us),
            feeds_models: config.models == Some(true),
            samples_left: 0,
            next_samples_us: 0,
            parked: true,
        }
    }

    /// Empties the queues, and sets how far the detector reads ahead from now on, if at all.
    pub fn take(&mut self, settings: Option<Settings>, now_us: u64) -> Batch {
        self.settings = settings.unwrap_or(Settings::PAUSED);
        self.parked = self.batch.notes.is_empty();
        self.batch.now_us = now_us;
        self.batch.quiet_us = self.gate.quiet_us(now_us);
        if self.batch.quiet_us >= IDLE_US {
            self.detector = None;
        }
        std::mem::take(&mut self.batch)
    }

    pub fn observe(&mut self, mut request: Request) {
        let mut phase = Phase::Outside;
        if !request.write {
            phase = self.gate.pass(request.time_us, request.missed);
            if request.missed && self.config.sequential {
                self.detector.get_or_insert_default();
            }
            if let Some(detector) = &mut self.detector {
                let room = MAX_AHEAD - self.batch.ahead.len();
                let ahead = detector.observe(&request, self.settings);
                self.batch.ahead.extend(ahead.take(room));
            }
            // Only reads renew the sample, so a guest that only writes goes idle.
            if request.time_us >= self.next_samples_us {
                self.samples_left = SAMPLES_A_SECOND;
                self.next_samples_us = request.time_us + 1_000_000;
            }
            if request.missed {
                self.samples_left = (self.samples_left + SAMPLES_A_MISS).min(MAX_SAMPLES);
            }
        }
        let sampled = self.feeds_models && self.samples_left > 0;
        let wanted = sampled || request.missed || (self.config.launches && phase != Phase::Outside);
        if wanted && self.batch.notes.len() < MAX_NOTES {
            self.samples_left -= u32::from(sampled);
            let detector = self.detector.as_ref();
            request.followed = detector.is_some_and(|detector| detector.is_following(&request));
            self.batch.notes.push(Note {
                request,
                phase,
                sampled,
            });
        }
    }
}

/// A served volume's sampler, which its I/O threads and its driver share.
pub(super) struct Tap {
    pub config: Config,
    epoch: Instant,
    sampler: Mutex<Sampler>,
    pub wake: Notify,
}

impl Tap {
    pub fn new(config: Config, epoch: Instant) -> Self {
        let sampler = Mutex::new(Sampler::new(config, epoch.elapsed().as_micros() as u64));
        Self {
            config,
            epoch,
            sampler,
            wake: Notify::new(),
        }
    }

    pub fn now_us(&self) -> u64 {
        self.epoch.elapsed().as_micros() as u64
    }

    pub fn sample_for_models(&self, sample: bool) {
        self.sampler.lock().feeds_models = sample;
    }

    pub fn take(&self, settings: Option<Settings>) -> Batch {
        let now_us = self.now_us();
        self.sampler.lock().take(settings, now_us)
    }
}

impl Observer for Tap {
    fn observe(&self, accesses: &[Access]) {
        let mut sampler = self.sampler.lock();
        let ahead_before = sampler.batch.ahead.len();
        // A batch usually has one time, which is then converted once.
        for together in accesses.chunk_by(|a, b| a.at == b.at) {
            let elapsed = together[0]
                .at
                .saturating_duration_since(self.epoch.into_std());
            let time_us = elapsed.as_micros() as u64;
            for access in together {
                sampler.observe(Request {
                    time_us,
                    offset: access.offset,
                    length: access.length,
                    write: access.write,
                    missed: access.missed,
                    followed: false,
                });
            }
        }
        let urgent =
            sampler.batch.ahead.len() > ahead_before || accesses.iter().any(|access| access.missed);
        if urgent || (sampler.parked && !sampler.batch.notes.is_empty()) {
            sampler.parked = false;
            drop(sampler);
            self.wake.notify_one();
        }
    }
}
