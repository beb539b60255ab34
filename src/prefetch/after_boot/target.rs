//! Where predictions go: from frames of the disk, through the volume's map, to the cache and its scheduler.

use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashSet;

use crate::cache::evict::Hint;
use crate::cache::{Client, Fetcher, Priority};
use crate::format::Layout;
use crate::prefetch::{Conditions, FRAME_BYTES};

/// A frame of the disk that was written in small pieces lies in many stored frames. A prediction pays for this many.
const MAX_STORED_PER_FRAME: usize = 4;

/// Data that shrinks more than this says little about the data that comes next.
const MAX_COMPRESSION: f64 = 3.0;

/// No method blocks on I/O.
pub trait Target: Send + Sync + 'static {
    fn conditions(&self) -> Conditions;

    /// A boot plan is being fetched, and knows better than any guess.
    fn is_preloading(&self) -> bool;

    /// Fetches these frames in order, and says how many stored frames that takes beyond those cached.
    fn fetch(&self, frames: &[u32]) -> u64;

    fn hint(&self, frame: u32, hint: Hint);

    /// While set, a predictor chooses what a miss brings with it, in place of the scheduler's read-around.
    fn set_foreseen(&self, foreseen: bool);
}

/// A volume that the daemon serves. `layout` gives its map as it is now.
pub struct ServedDisk {
    pub fetcher: Arc<Fetcher>,
    pub client: Arc<Client>,
    pub layout: Box<dyn Fn() -> Layout + Send + Sync>,
}

impl Target for ServedDisk {
    fn conditions(&self) -> Conditions {
        // The link is measured in stored bytes, which are compressed.
        let (mut link, traffic) = (self.fetcher.link(), self.fetcher.traffic());
        let compression = (traffic.frames * FRAME_BYTES) as f64 / traffic.bytes.max(1) as f64;
        link.bandwidth *= compression.clamp(1.0, MAX_COMPRESSION);
        super::conditions(link, self.fetcher.cache().capacity())
    }

    fn is_preloading(&self) -> bool {
        let plan = self.client.progress(Priority::Plan);
        plan.done < plan.total
    }

    fn fetch(&self, frames: &[u32]) -> u64 {
        if frames.is_empty() {
            return 0;
        }
        let layout = (self.layout)();
        let runs = frames.chunk_by(|&a, &b| a.checked_add(1) == Some(b));
        let mut seen = HashSet::new();
        let wanted: Vec<_> = runs
            .flat_map(|run| layout.frames(bytes_of(run[0], run.len())))
            .filter(|frame| seen.insert(frame.id()) && !self.fetcher.cache().contains(frame.id()))
            .take(frames.len() * MAX_STORED_PER_FRAME)
            .collect();
        let count = wanted.len() as u64;
        if count > 0 {
            self.client.read_ahead(wanted);
        }
        count
    }

    fn hint(&self, frame: u32, hint: Hint) {
        for stored in (self.layout)().frames(bytes_of(frame, 1)) {
            self.fetcher.cache().hint(stored.id(), hint);
        }
    }

    fn set_foreseen(&self, foreseen: bool) {
        self.client.set_foreseen(foreseen);
    }
}

fn bytes_of(first: u32, count: usize) -> Range<u64> {
    u64::from(first) * FRAME_BYTES..(u64::from(first) + count as u64) * FRAME_BYTES
}
