//! Starts and stops a guest's queues as a whole: asks the volume's owner before they run, and checks
//! that a guest that was saved or has migrated finds the disk as it left it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::journal::Journal;
use super::lifecycle::{Lifecycle, Start};
use crate::format::cast::narrow;
use crate::format::migration::{RingPosition, Unanswered};
use crate::volume::Volume;

/// A queue as it starts or stops.
pub struct Ring {
    pub used_address: u64,
    pub used_index: u16,
    /// The index of the first request that has not been taken.
    pub base: u16,
    /// The front end's journal of it, if it keeps one.
    pub journal: Option<Journal>,
}

/// By the queues' indices.
pub type Rings = BTreeMap<usize, Ring>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Stopped,
    /// For the volume's owner, who is asked again shortly.
    Waiting,
    Running,
    Refused,
}

pub struct Gate {
    volume: Arc<Volume>,
    lifecycle: Option<Arc<dyn Lifecycle>>,
    phase: Phase,
    /// The queues that have stopped while others still run.
    stopped: Rings,
}

impl Gate {
    pub fn new(volume: Arc<Volume>, lifecycle: Option<Arc<dyn Lifecycle>>) -> Self {
        lifecycle.iter().for_each(|owner| owner.connected(true));
        Self {
            volume,
            lifecycle,
            phase: Phase::Stopped,
            stopped: Rings::new(),
        }
    }

    pub fn set_logging(&self, logging: bool) {
        (self.lifecycle.iter()).for_each(|owner| owner.logging(logging));
    }

    /// The front end wants queues to run. They may if the answer is [`Phase::Running`].
    pub fn start(&mut self, rings: impl FnOnce() -> Rings) -> Phase {
        if matches!(self.phase, Phase::Running | Phase::Refused) {
            return self.phase;
        }
        let refusal = match (self.lifecycle.as_ref()).map_or(Start::Now, |owner| owner.starting()) {
            Start::Later => {
                self.phase = Phase::Waiting;
                return self.phase;
            }
            Start::Now => {
                let rings = rings();
                let restored = self.restore(&rings);
                (restored.map(|()| self.volume.note_start(position(&rings)))).err()
            }
            Start::Never(reason) => Some(reason),
        };
        self.phase = Phase::Running;
        if let Some(reason) = refusal {
            tracing::error!(reason, "the guest's disk will not run");
            self.phase = Phase::Refused;
            if let Some(owner) = &self.lifecycle {
                owner.refused(reason);
            }
        }
        self.phase
    }

    /// Queues that begin in mid-course, with empty journals, come from a file or another host.
    fn restore(&self, rings: &Rings) -> Result<(), String> {
        let journals = || rings.values().filter_map(|ring| ring.journal.as_ref());
        let position = position(rings);
        if position.taken == 0 || journals().any(Journal::has_run) {
            return Ok(());
        }
        let unanswered = (self.volume.resume_from(position)).map_err(|error| error.to_string())?;
        let mut owed = Vec::new();
        for (&index, ring) in rings {
            let own = unanswered
                .iter()
                .filter(|it| usize::from(it.queue) == index);
            let heads: Vec<u16> = own.map(|request| request.head).collect();
            let missing = usize::from(ring.base.wrapping_sub(ring.used_index));
            let fits = |journal: &&Journal| {
                heads.len() == missing && heads.iter().all(|&head| head < journal.capacity())
            };
            match ring.journal.as_ref().filter(fits) {
                _ if missing == 0 => {}
                Some(journal) => owed.push((journal, ring.used_index, heads)),
                None => {
                    return Err(format!(
                        "the guest was stopped with {missing} requests in flight, and which they \
                         were is not known; boot it afresh"
                    ));
                }
            }
        }
        for (journal, used_index, heads) in owed {
            (journal.recover(used_index)).map_err(|error| error.to_string())?;
            (heads.into_iter().zip(0..)).for_each(|(head, order)| journal.begin(head, order));
        }
        Ok(())
    }

    /// A queue has stopped, and no worker runs.
    pub fn stop_queue(&mut self, index: usize, ring: Option<Ring>, was_last: bool) {
        self.stopped.extend(ring.map(|ring| (index, ring)));
        if !was_last {
            return;
        }
        if self.phase == Phase::Running {
            let unanswered = self.stopped.iter().flat_map(|(&index, ring)| {
                let heads = ring.journal.iter().flat_map(Journal::in_flight);
                let queue = narrow(index);
                heads.map(move |head| Unanswered { queue, head })
            });
            (self.volume).note_stop(position(&self.stopped), unanswered.collect());
            self.volume.sync_log();
        }
        self.stop();
    }

    /// All queues have stopped, and no worker runs.
    pub fn stop(&mut self) {
        self.stopped.clear();
        if std::mem::replace(&mut self.phase, Phase::Stopped) != Phase::Stopped {
            self.lifecycle.iter().for_each(|owner| owner.stopped());
        }
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        (self.lifecycle.iter()).for_each(|owner| owner.connected(false));
    }
}

fn position(rings: &Rings) -> RingPosition {
    RingPosition {
        address: rings.values().next().map_or(0, |ring| ring.used_address),
        taken: rings.values().map(|ring| u32::from(ring.base)).sum(),
    }
}
