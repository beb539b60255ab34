//! Decides who fetches for one volume. It does no I/O, and the simulators use it too.
//!
//! | Source | Fetches unless |
//! |---|---|
//! | Boot plan | It has proved wrong |
//! | Launch | (always) |
//! | Sequential detector | The plan is loading, or the plan or a launch holds the latest reads |
//! | Models | The plan is loading, a launch holds the latest reads, or a boot has not yet paused |
//! | Fill | A trained plan or a launch holds the latest reads |
//! | Read-around | The plan or a launch holds the latest reads, or the models replace it |

use parking_lot::Mutex;

use super::Conditions;
use crate::cache::ReadAround;

/// How well the boot plan matches the guest's latest reads.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PlanFit {
    Exact,
    Partial,
    /// So few are in it that it has been withdrawn.
    Wrong,
}

/// How far a boot has come. It is the boot that is recorded: `boot::run` says when it ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Boot {
    NotStarted,
    Reading,
    /// Its reads have paused at least once.
    Paused,
    Over,
}

#[derive(Debug)]
pub struct Arbiter {
    boot: Boot,
    plan: Option<PlanFit>,
    /// The plan is still being chosen, or was made from this disk's own boots and has not failed.
    pub trusts_plan: bool,
    /// Frames of the boot plan are queued or in flight.
    pub plan_loading: bool,
    /// The latest read is in a launch that is being followed.
    pub in_launch: bool,
    models_beat_read_around: bool,
}

impl Arbiter {
    /// `booting` is false if the guest is already running, as after a restart of the daemon.
    pub fn new(booting: bool) -> Self {
        Self {
            boot: if booting {
                Boot::NotStarted
            } else {
                Boot::Over
            },
            plan: None,
            trusts_plan: false,
            plan_loading: false,
            in_launch: false,
            models_beat_read_around: false,
        }
    }

    pub fn observe_read(&mut self, after_pause: bool) {
        self.boot = match self.boot {
            Boot::NotStarted => Boot::Reading,
            Boot::Reading if after_pause => Boot::Paused,
            unchanged => unchanged,
        };
    }

    pub fn end_boot(&mut self) {
        self.boot = Boot::Over;
        self.plan = None;
        self.trusts_plan = false;
    }

    pub fn set_plan_fit(&mut self, fit: PlanFit) {
        self.plan = Some(fit);
    }

    /// Models whose proposals are read replace read-around where waste hurts. Elsewhere read-around
    /// is the faster of the two, and they only add to it.
    pub fn set_models_useful(&mut self, useful: bool, conditions: Conditions) {
        self.models_beat_read_around = useful && conditions.waste_hurts();
    }

    /// Whether the boot has paused or ended.
    pub fn has_booted(&self) -> bool {
        matches!(self.boot, Boot::Paused | Boot::Over)
    }

    /// Whether a trained plan or a launch is fetching what the guest reads, so that no guess would help.
    pub fn foresees_reads(&self) -> bool {
        self.in_launch || (self.trusts_plan && matches!(self.plan, None | Some(PlanFit::Exact)))
    }

    fn is_link_free(&self) -> bool {
        !self.plan_loading && !self.in_launch
    }

    /// While a boot follows its plan, what lies between the plan's frames will not be read.
    pub fn detector_fetches(&self) -> bool {
        self.is_link_free() && self.plan != Some(PlanFit::Exact)
    }

    /// In the dense reads at the start of a boot, read-around does better than the models.
    pub fn models_fetch(&self) -> bool {
        self.is_link_free() && self.has_booted()
    }

    pub fn read_around(&self) -> ReadAround {
        match self.plan {
            _ if self.in_launch => ReadAround::Off,
            _ if self.models_beat_read_around && self.models_fetch() => ReadAround::Off,
            Some(PlanFit::Exact) => ReadAround::Off,
            Some(PlanFit::Wrong) => ReadAround::ThroughPlan,
            Some(PlanFit::Partial) | None => ReadAround::On,
        }
    }
}

/// A served volume's arbiter, which its tasks share. It passes on each change of read-around.
pub struct SharedArbiter {
    arbiter: Mutex<Arbiter>,
    set_read_around: Box<dyn Fn(ReadAround) + Send + Sync>,
}

impl SharedArbiter {
    pub fn new(booting: bool, set: impl Fn(ReadAround) + Send + Sync + 'static) -> Self {
        Self {
            arbiter: Mutex::new(Arbiter::new(booting)),
            set_read_around: Box::new(set),
        }
    }

    pub fn update<T>(&self, change: impl FnOnce(&mut Arbiter) -> T) -> T {
        let mut arbiter = self.arbiter.lock();
        let before = arbiter.read_around();
        let result = change(&mut arbiter);
        if arbiter.read_around() != before {
            (self.set_read_around)(arbiter.read_around());
        }
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_detector_fetches_only_once_a_boot_leaves_its_plan() {
        let mut arbiter = Arbiter::new(true);
        let fetches = [PlanFit::Exact, PlanFit::Partial].map(|fit| {
            arbiter.set_plan_fit(fit);
            arbiter.detector_fetches()
        });
        assert_eq!(fetches, [false, true]);
    }

    #[test]
    fn the_models_wait_for_a_pause_in_the_boot_however_late_the_guest_starts() {
        let mut arbiter = Arbiter::new(true);
        let fetches = [true, false, true].map(|after_pause| {
            arbiter.observe_read(after_pause);
            arbiter.models_fetch()
        });
        assert_eq!(fetches, [false, false, true]);
        assert!(Arbiter::new(false).models_fetch());
    }
}
