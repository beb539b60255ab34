//! The part of prediction that runs on the I/O thread.
//!
//! A cached read that is in no stream, burst or sample costs a few comparisons, and its batch one uncontended lock.
//! Hits wake the driver only if it is parked. Both queues are bounded, and what does not fit is dropped.

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Config;
use crate::cache::{Access, Observer};
use crate::prefetch::Request;
use crate::prefetch::launch::{Gate, Phase};
use crate::prefetch::sequential::{Detector, Settings};

const MAX_NOTES: usize = 1024;
const MAX_AHEAD: usize = 4096;
/// The models see this many requests in a row each second, every miss, and some more after each miss. A volume that
/// runs from the cache has little to gain from them, and so pays little.
const SAMPLES_A_SECOND: u32 = 128;
const SAMPLES_A_MISS: u32 = 64;
const MAX_SAMPLES: u32 = 1024;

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
    /// The frames that the sequential detector wants.
    pub ahead: Vec<u32>,
}

struct State {
    batch: Batch,
    settings: Settings,
    /// Made at the first miss.
    detector: Option<Box<Detector>>,
    gate: Gate,
    samples_left: u32,
    next_samples_us: u64,
    /// The driver found nothing last time, and is not coming back soon.
    parked: bool,
}

pub struct Tap {
    pub config: Config,
    epoch: Instant,
    state: Mutex<State>,
    pub wake: Notify,
}

impl Tap {
    pub fn new(config: Config, epoch: Instant) -> Self {
        let state = State {
            batch: Batch::default(),
            settings: Settings::PAUSED,
            detector: None,
            gate: Gate::quiet_since(epoch.elapsed().as_micros() as u64),
            samples_left: 0,
            next_samples_us: 0,
            parked: true,
        };
        Self {
            config,
            epoch,
            state: Mutex::new(state),
            wake: Notify::new(),
        }
    }

    pub fn now_us(&self) -> u64 {
        self.epoch.elapsed().as_micros() as u64
    }

    /// Empties the queues, sets how far the detector reads ahead from now on, and says how long reads have been quiet.
    pub fn take(&self, settings: Settings) -> (Batch, u64) {
        let now_us = self.now_us();
        let mut state = self.state.lock();
        state.settings = settings;
        state.parked = state.batch.notes.is_empty();
        (
            std::mem::take(&mut state.batch),
            state.gate.quiet_us(now_us),
        )
    }

    pub fn forget_streams(&self) {
        self.state.lock().detector = None;
    }

    fn note(&self, state: &mut State, mut request: Request) {
        let mut phase = Phase::Outside;
        if !request.write {
            phase = state.gate.pass(request.time_us);
            if request.missed && self.config.sequential {
                state.detector.get_or_insert_default();
            }
            if let Some(detector) = &mut state.detector {
                let room = MAX_AHEAD - state.batch.ahead.len();
                state
                    .batch
                    .ahead
                    .extend(detector.observe(&request, state.settings).take(room));
            }
            // Only reads renew the sample, so a guest that only writes goes idle.
            if request.time_us >= state.next_samples_us {
                (state.samples_left, state.next_samples_us) =
                    (SAMPLES_A_SECOND, request.time_us + 1_000_000);
            }
            if request.missed {
                state.samples_left = (state.samples_left + SAMPLES_A_MISS).min(MAX_SAMPLES);
            }
        }
        let sampled = self.config.models && state.samples_left > 0;
        let wanted = sampled || request.missed || (self.config.launches && phase != Phase::Outside);
        if wanted && state.batch.notes.len() < MAX_NOTES {
            state.samples_left -= u32::from(sampled);
            request.followed = state
                .detector
                .as_ref()
                .is_some_and(|detector| detector.is_following(&request));
            state.batch.notes.push(Note {
                request,
                phase,
                sampled,
            });
        }
    }
}

impl Observer for Tap {
    fn observe(&self, accesses: &[Access]) {
        let mut state = self.state.lock();
        let ahead_before = state.batch.ahead.len();
        let mut last: Option<(std::time::Instant, u64)> = None;
        for &Access {
            at,
            offset,
            length,
            write,
            missed,
        } in accesses
        {
            // A batch is usually stamped once.
            let time_us = match last {
                Some((then, time_us)) if then == at => time_us,
                _ => at
                    .saturating_duration_since(self.epoch.into_std())
                    .as_micros() as u64,
            };
            last = Some((at, time_us));
            self.note(
                &mut state,
                Request {
                    time_us,
                    offset,
                    length,
                    write,
                    missed,
                    followed: false,
                },
            );
        }
        let urgent =
            state.batch.ahead.len() > ahead_before || accesses.iter().any(|access| access.missed);
        if urgent || (state.parked && !state.batch.notes.is_empty()) {
            state.parked = false;
            drop(state);
            self.wake.notify_one();
        }
    }
}
