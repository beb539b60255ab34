//! Decides when a channel copies hits from the cache's mapping, in place of asking its ring.
//!
//! A page that has left memory blocks the channel, where the ring would not. So once that happens,
//! the channel leaves the mapping alone for a while.

use std::time::Duration;

use tokio::time::Instant;

use crate::uring::major_faults;

/// The ring copies longer reads, on several cores.
pub const MAX_MAPPED_BYTES: usize = 32 << 10;
/// Copies that took less than this together did not wait for the disk.
const QUICK: Duration = Duration::from_micros(40);
const PAUSE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct MappedHits {
    paused_until: Option<Instant>,
    major_faults: i64,
}

impl MappedHits {
    pub fn are_allowed(&self, now: Instant) -> bool {
        self.paused_until.is_none_or(|until| until <= now)
    }

    /// Notes that a batch of copies has just ended.
    pub fn copied(&mut self, since: Instant) {
        let now = Instant::now();
        if now - since > QUICK {
            self.count_faults(major_faults(), now);
        }
    }

    fn count_faults(&mut self, total: i64, now: Instant) {
        if std::mem::replace(&mut self.major_faults, total) != total {
            self.paused_until = Some(now + PAUSE);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_wait_for_the_disk_pauses_the_copying() {
        let (mut hits, now) = (MappedHits::default(), Instant::now());
        hits.count_faults(0, now);
        assert!(hits.are_allowed(now));
        hits.count_faults(1, now);
        assert!(!hits.are_allowed(now + PAUSE / 2));
        hits.count_faults(1, now + PAUSE);
        assert!(hits.are_allowed(now + PAUSE));
    }
}
