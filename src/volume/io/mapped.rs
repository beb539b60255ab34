//! Decides when a channel copies hits from the cache's mapping, in place of asking its ring.
//!
//! A page that has left memory blocks the channel, where the ring would not. So once that happens,
//! the channel leaves the mapping alone for a while.

use std::time::Duration;

use tokio::time::Instant;

use crate::uring::major_faults;

/// The channel looks whether it has waited for the disk at least once in this many pages.
const PAGES_A_LOOK: u32 = 16;
/// Copies that took less than this together did not wait for the disk.
const QUICK: Duration = Duration::from_micros(40);
const PAUSE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct MappedHits {
    paused_until: Option<Instant>,
    major_faults: i64,
    /// When the first copy since the last look began, and how many pages have been copied since.
    copying: Option<(Instant, u32)>,
}

impl MappedHits {
    pub fn are_allowed(&self, now: Instant) -> bool {
        self.paused_until.is_none_or(|until| until <= now)
    }

    /// Counts a page that is about to be copied. False if the copying has been paused meanwhile.
    pub fn may_copy_page(&mut self) -> bool {
        if self.copying.is_some_and(|(_, pages)| pages == PAGES_A_LOOK) {
            self.look();
        }
        let (since, pages) = self.copying.unwrap_or_else(|| (Instant::now(), 0));
        let allowed = self.are_allowed(since);
        self.copying = allowed.then_some((since, pages + 1));
        allowed
    }

    /// Pauses the copying if it has had to wait for the disk. Call it after each batch of reads.
    pub fn look(&mut self) {
        if let Some((since, _)) = self.copying.take() {
            let now = Instant::now();
            if now - since > QUICK {
                self.count_faults(major_faults(), now);
            }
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
