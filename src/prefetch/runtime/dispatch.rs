//! Turns a batch of a volume's requests into work, as its arbiter allows. It does no I/O, and the
//! simulator uses it too.

use std::sync::Arc;

use super::tap::{Batch, IDLE_US};
use crate::cache::evict::Admission;
use crate::format::plan::Block;
use crate::prefetch::arbiter::Arbiter;
use crate::prefetch::launch::{Burst, LaunchSet, Phase, QUIET_US, Trigger};
use crate::prefetch::{Conditions, Request};

/// A launch reads each block once, so on trial a scan would evict it before the next launch.
pub const LAUNCH_ADMISSION: Admission = Admission::Protected;

#[derive(Debug, Default)]
pub struct Orders {
    /// What to fetch for a launch, and for sequential streams.
    pub launch: Vec<Block>,
    pub sequential: Vec<Block>,
    /// What the models, and launch learning, should learn from.
    pub samples: Vec<Request>,
    pub ended_bursts: Vec<Vec<Block>>,
    pub launches_matched: u64,
    pub had_requests: bool,
    /// How long it has been since the last read.
    pub quiet_us: u64,
    /// The volume has not read for so long that the models should drop their state for it.
    pub idle: bool,
}

#[derive(Debug, Default)]
pub struct Dispatcher {
    burst: Option<Burst>,
    /// The current burst has matched a sequence.
    matched: bool,
}

impl Dispatcher {
    /// `known_launches` is called when a burst starts. It gives `None` if launch learning is off.
    pub fn dispatch(
        &mut self,
        batch: Batch,
        arbiter: &mut Arbiter,
        conditions: Conditions,
        known_launches: impl Fn() -> Option<Arc<LaunchSet>>,
    ) -> Orders {
        let mut orders = Orders {
            had_requests: !batch.notes.is_empty(),
            quiet_us: batch.quiet_us,
            idle: batch.quiet_us >= IDLE_US,
            ..Orders::default()
        };
        for note in batch.notes {
            if !note.request.write {
                arbiter.observe_read(note.phase == Phase::First);
                let time_us = note.request.time_us;
                if note.phase != Phase::Within || self.is_over(time_us) {
                    orders.ended_bursts.extend(self.end_burst(arbiter));
                }
                let trigger = match note.phase {
                    Phase::First => Some(Trigger::Quiet),
                    _ => (note.request.missed && arbiter.has_booted()).then_some(Trigger::Miss),
                };
                if let Some(trigger) = trigger.filter(|_| self.burst.is_none()) {
                    self.burst = known_launches().map(|known| Burst::new(known, trigger, time_us));
                    self.matched = false;
                }
                if let Some(burst) = &mut self.burst {
                    burst.observe(&note.request, conditions, &mut orders.launch);
                    arbiter.in_launch = burst.is_following();
                    orders.launches_matched += u64::from(arbiter.in_launch && !self.matched);
                    self.matched |= arbiter.in_launch;
                }
            }
            if note.sampled && !arbiter.in_launch {
                orders.samples.push(note.request);
            }
        }
        if arbiter.detector_fetches() {
            orders.sequential = batch.ahead;
        }
        if batch.quiet_us >= QUIET_US || self.is_over(batch.now_us) {
            orders.ended_bursts.extend(self.end_burst(arbiter));
        }
        orders
    }

    fn is_over(&self, now_us: u64) -> bool {
        (self.burst.as_ref()).is_some_and(|burst| burst.is_over(now_us))
    }

    /// Returns the blocks of the current burst, if there is one.
    pub fn end_burst(&mut self, arbiter: &mut Arbiter) -> Option<Vec<Block>> {
        arbiter.in_launch = false;
        self.burst.take().map(Burst::into_blocks)
    }
}
