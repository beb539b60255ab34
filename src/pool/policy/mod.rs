//! Decides which VMs to boot and which to discard. No I/O and no clock: the manager and the
//! simulator both drive this code.
//!
//! The policies are those of "Caching VM Instances for Fast VM Provisioning: A Comparative
//! Evaluation". Two rules keep churn low. A free slot is filled at once, but a booted VM becomes
//! expendable only at a periodic update. And an expendable VM stays until its room is needed for a
//! boot that could start now.

mod apportionment;
mod history;
mod planner;

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use planner::{Inventory, Planner};

/// How the pool is shared among images.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Policy {
    /// One VM for each of the latest requests.
    Lru,
    /// In proportion to each image's requests in the window.
    #[default]
    Mfu,
    /// As `Mfu`, with older requests counting exponentially less.
    Mru,
    /// As `Mru`, but no image gets more VMs than its largest burst.
    Burst,
}

impl Policy {
    pub const ALL: [Self; 4] = [Self::Lru, Self::Mfu, Self::Mru, Self::Burst];
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Lru => "lru",
            Self::Mfu => "mfu",
            Self::Mru => "mru",
            Self::Burst => "burst",
        })
    }
}

/// How the request history is read. The defaults are the paper's.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// How many requests are remembered.
    pub window: usize,
    /// A request's weight falls by a factor of e with this many later requests.
    pub decay: usize,
    /// Requests within this time form one burst.
    pub burst_span: Duration,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            window: 1000,
            decay: 10,
            burst_span: Duration::from_secs(11 * 60),
        }
    }
}

/// An image's place in the caller's list of images.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ImageIndex(pub usize);

/// Room for VMs.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    pub instances: usize,
    /// Bytes of guest memory.
    pub memory: u64,
}

impl Capacity {
    fn fits(self, memory: u64) -> bool {
        self.instances > 0 && self.memory >= memory
    }

    /// Takes the room for one VM, if it is there.
    pub fn reserve(&mut self, memory: u64) -> bool {
        let fits = self.fits(memory);
        if fits {
            self.instances -= 1;
            self.memory -= memory;
        }
        fits
    }
}
