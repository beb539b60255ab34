//! One volume's task: issues sequential read-ahead, follows and records launches, and feeds the learner.
//!
//! Whoever knows most decides what is fetched: a boot plan, then a launch sequence, then the detector and the models.

use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::VolumeState;
use super::learner::{Job, Learner};
use super::tap::{Batch, Tap};
use crate::prefetch::launch::store::LaunchStore;
use crate::prefetch::launch::{Burst, Phase, QUIET_US};
use crate::prefetch::sequential::Settings;
use crate::prefetch::{Conditions, Request};

/// How often hits are collected while they keep coming.
const BUSY_TICK: Duration = Duration::from_millis(4);
/// How often time is made to pass for the models and the burst when none do.
const SLOW_TICK: Duration = Duration::from_millis(500);
/// A volume that has not read for this long gives up its memory.
pub const IDLE_US: u64 = 30_000_000;

/// The longest that a boot is taken to last, if its reads never pause.
const BOOT_US: u64 = 360_000_000;

pub struct Driver {
    tap: Arc<Tap>,
    state: Arc<VolumeState>,
    launch_store: Option<Arc<LaunchStore>>,
    learner: Option<Learner>,
    burst: Option<Burst>,
    /// The burst under way has matched a sequence.
    matched: bool,
    foreseen: bool,
    active: bool,
    /// Until then the models only learn: in a boot, the scheduler's read-around does better.
    boot_ends_us: u64,
}

impl Driver {
    pub fn new(
        tap: Arc<Tap>,
        state: Arc<VolumeState>,
        launch_store: Option<Arc<LaunchStore>>,
        learner: Option<Learner>,
    ) -> Self {
        Self {
            boot_ends_us: tap.now_us() + BOOT_US,
            tap,
            state,
            launch_store,
            learner,
            burst: None,
            matched: false,
            foreseen: false,
            active: false,
        }
    }

    pub async fn run(mut self, stop: CancellationToken) {
        loop {
            let stopping = stop.is_cancelled();
            let busy = self.step().await;
            if stopping {
                return self.end_burst().await;
            }
            tokio::select! {
                () = self.tap.wake.notified() => {}
                () = tokio::time::sleep(if busy { BUSY_TICK } else { SLOW_TICK }), if self.active => {}
                () = stop.cancelled() => {}
            }
        }
    }

    /// Says whether the tap had anything.
    async fn step(&mut self) -> bool {
        let conditions = self.state.target.conditions();
        let preloading = self.state.target.is_preloading();
        let paused = preloading || self.in_launch();
        let (Batch { notes, ahead }, quiet_us) = self.tap.take(if paused {
            Settings::PAUSED
        } else {
            Settings::suited_to(conditions)
        });
        self.active |= !notes.is_empty();

        let (mut launch, mut requests) = (Vec::new(), Vec::new());
        for note in &notes {
            if !note.request.write {
                self.follow_burst(&note.request, note.phase, conditions, &mut launch)
                    .await;
            }
            requests.extend((note.sampled && !self.in_launch()).then_some(note.request));
        }
        let launch_frames = self.state.target.fetch(&launch);
        let sequential_frames = if preloading {
            0
        } else {
            self.state.target.fetch(&ahead)
        };
        if quiet_us >= QUIET_US {
            self.end_burst().await;
        }

        let may_fetch = !preloading && self.tap.now_us() >= self.boot_ends_us;
        let mut learning = false;
        if self.active && quiet_us >= IDLE_US {
            self.retire();
        } else if let Some(learner) = self.learner.as_ref().filter(|_| self.active) {
            let state = Arc::downgrade(&self.state);
            learning = learner.offer(Job {
                state,
                requests,
                now_us: self.tap.now_us(),
                may_fetch,
            });
        }
        let steering = {
            let mut status = self.state.status.lock();
            status.launch_frames += launch_frames;
            status.sequential_frames += sequential_frames;
            status.steering
        };
        // A learner that has fallen behind hands misses back to the scheduler's read-around.
        let foreseen = self.in_launch()
            || (learning && steering.read_ahead && conditions.waste_hurts() && may_fetch);
        if foreseen != std::mem::replace(&mut self.foreseen, foreseen) {
            self.state.target.set_foreseen(foreseen);
        }
        !notes.is_empty()
    }

    fn in_launch(&self) -> bool {
        self.burst.as_ref().is_some_and(Burst::is_following)
    }

    async fn follow_burst(
        &mut self,
        read: &Request,
        phase: Phase,
        conditions: Conditions,
        fetch: &mut Vec<u32>,
    ) {
        if phase == Phase::First {
            self.boot_ends_us = 0;
        }
        if phase != Phase::Within {
            self.end_burst().await;
        }
        if let Some(launch_store) = self.launch_store.as_ref().filter(|_| phase == Phase::First) {
            launch_store.refresh_if_stale();
            (self.burst, self.matched) = (Some(Burst::new(launch_store.launches())), false);
        }
        if let Some(burst) = &mut self.burst {
            burst.observe(read, conditions, fetch);
            if burst.is_following() && !std::mem::replace(&mut self.matched, true) {
                self.state.status.lock().launches_matched += 1;
            }
        }
    }

    async fn end_burst(&mut self) {
        if let (Some(burst), Some(launch_store)) = (self.burst.take(), &self.launch_store) {
            launch_store.learn(burst.into_frames()).await;
        }
    }

    fn retire(&mut self) {
        self.active = false;
        self.tap.forget_streams();
        let mut advisor = self.state.advisor.lock();
        *advisor = None;
        let mut status = self.state.status.lock();
        (status.memory_bytes, status.steering) = Default::default();
    }
}
