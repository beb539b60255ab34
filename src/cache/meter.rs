//! What the scheduler counts, for `status` and the metrics.

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Priority;

/// Downloads. A frame that several volumes want counts for the one whose request fetched it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    pub gets: u64,
    /// As stored, so after compression.
    pub bytes: u64,
    pub frames: u64,
    /// Requests that failed, and frames that arrived damaged.
    pub failures: u64,
}

/// How far a queue has come, in frames. Those that were already cached count as done.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub done: u64,
    pub total: u64,
}

impl Progress {
    pub fn is_complete(self) -> bool {
        self.done == self.total
    }
}

#[derive(Default)]
pub(super) struct Meter {
    pub traffic: Mutex<Traffic>,
    /// Each with a count of the times that its queue was set, since the scheduler lags a little.
    progress: Mutex<[(u64, Progress); 3]>,
}

impl Meter {
    pub fn progress(&self, priority: Priority) -> Progress {
        self.progress.lock()[priority as usize].1
    }

    pub fn restart(&self, priority: Priority, total: usize) {
        let (version, progress) = &mut self.progress.lock()[priority as usize];
        *version += 1;
        *progress = Progress {
            done: 0,
            total: total as u64,
        };
    }

    /// Notes what is left of a queue, unless it has been set again since `version`.
    pub fn advance(&self, priority: Priority, version: u64, left: usize) {
        let (current, progress) = &mut self.progress.lock()[priority as usize];
        if *current == version {
            progress.done = progress.total.saturating_sub(left as u64);
        }
    }
}
