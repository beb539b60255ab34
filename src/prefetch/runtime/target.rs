//! Where predictions go: from blocks of the disk, through the volume's map, to the cache and its scheduler.

use std::sync::Arc;

use hashbrown::HashSet;

use crate::cache::evict::{Admission, Hint};
use crate::cache::{Client, Fetcher, Priority};
use crate::format::plan::{BLOCK_BYTES, Block};
use crate::prefetch::{Conditions, CurrentLayout};

/// A block that was written in small pieces lies in many frames. This many are fetched, on average.
const MAX_FRAMES_A_BLOCK: usize = 4;

/// No method blocks on I/O.
pub trait Target: Send + Sync + 'static {
    fn conditions(&self) -> Conditions;

    fn is_far_and_wide(&self) -> bool;

    /// Whether frames of a boot plan are queued or in flight.
    fn is_preloading(&self) -> bool;

    /// Fetches these blocks in order, and says how many of their frames were not cached.
    fn fetch(&self, blocks: &[Block], admission: Admission) -> u64;

    fn hint(&self, block: Block, hint: Hint);
}

pub struct ServedDisk {
    pub fetcher: Arc<Fetcher>,
    pub client: Arc<Client>,
    pub layout: CurrentLayout,
}

impl Target for ServedDisk {
    fn conditions(&self) -> Conditions {
        let (link, traffic) = (self.fetcher.link(), self.fetcher.traffic());
        let compression = (traffic.frames * BLOCK_BYTES) as f64 / traffic.bytes.max(1) as f64;
        Conditions::new(link, self.fetcher.cache().capacity(), compression)
    }

    fn is_far_and_wide(&self) -> bool {
        self.fetcher.is_far_and_wide()
    }

    fn is_preloading(&self) -> bool {
        let plan = self.client.progress(Priority::Plan);
        plan.done < plan.total
    }

    fn fetch(&self, blocks: &[Block], admission: Admission) -> u64 {
        if blocks.is_empty() {
            return 0;
        }
        let (layout, cache) = ((self.layout)(), self.fetcher.cache());
        let mut seen = HashSet::new();
        let (cached, wanted): (Vec<_>, Vec<_>) = (blocks.iter())
            .flat_map(|block| layout.frames(block.bytes()))
            .filter(|frame| seen.insert(frame.id()))
            .take(blocks.len() * MAX_FRAMES_A_BLOCK)
            .partition(|frame| cache.contains(frame.id()));
        if admission == Admission::Protected {
            cached
                .iter()
                .for_each(|frame| cache.hint(frame.id(), Hint::Hot));
        }
        let count = wanted.len() as u64;
        if count > 0 {
            self.client.prefetch(wanted, admission);
        }
        count
    }

    fn hint(&self, block: Block, hint: Hint) {
        for frame in (self.layout)().frames(block.bytes()) {
            self.fetcher.cache().hint(frame.id(), hint);
        }
    }
}
