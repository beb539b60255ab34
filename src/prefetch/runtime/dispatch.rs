//! Turns a batch of a volume's requests into work, as its arbiter allows. It does no I/O, and the
//! simulator uses it too.

use std::sync::Arc;

use super::tap::{Batch, IDLE_US};
use crate::cache::evict::Admission;
use crate::format::plan::Block;
use crate::prefetch::arbiter::Arbiter;
use crate::prefetch::launch::{Burst, LaunchSet, Phase, QUIET_US};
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
            idle: batch.quiet_us >= IDLE_US,
            ..Orders::default()
        };
        for note in batch.notes {
            if !note.request.write {
                arbiter.observe_read(note.phase == Phase::First);
                if note.phase != Phase::Within {
                    orders.ended_bursts.extend(self.end_burst(arbiter));
                }
                if note.phase == Phase::First {
                    (self.burst, self.matched) = (known_launches().map(Burst::new), false);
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
        if batch.quiet_us >= QUIET_US {
            orders.ended_bursts.extend(self.end_burst(arbiter));
        }
        orders
    }

    /// Returns the blocks of the current burst, if there is one.
    pub fn end_burst(&mut self, arbiter: &mut Arbiter) -> Option<Vec<Block>> {
        arbiter.in_launch = false;
        self.burst.take().map(Burst::into_blocks)
    }
}
