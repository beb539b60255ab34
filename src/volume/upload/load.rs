//! How hard the guest is writing, as its batches show.

use std::time::Duration;

use tokio::time::Instant;

use crate::volume::Tuning;

/// A guest that fills batches quicker than this, in bytes a second, is writing flat out.
const BUSY_RATE: f64 = 50e6;
/// A little longer than the largest batch takes at that rate.
const BUSY_FOR: Duration = Duration::from_millis(600);
/// A guest has stopped when it has been silent for this many of its usual gaps between batches.
const QUIET_GAPS: u32 = 8;
/// Longer gaps count as this long.
const LONGEST_GAP: Duration = Duration::from_secs(3600);

pub struct Load {
    /// In all batches so far.
    pub bytes: u64,
    last_full_batch: Option<Instant>,
    busy_until: Option<Instant>,
    last_batch: Instant,
    /// A moving average of the time between two batches.
    usual_gap: Duration,
}

impl Default for Load {
    fn default() -> Self {
        Self {
            bytes: 0,
            last_full_batch: None,
            busy_until: None,
            last_batch: Instant::now(),
            usual_gap: Duration::ZERO,
        }
    }
}

impl Load {
    pub fn wrote(&mut self, bytes: u64, backlog: u64, tuning: &Tuning) {
        let now = Instant::now();
        let gap = (now - self.last_batch).min(LONGEST_GAP);
        self.usual_gap = (self.usual_gap * 7 + gap) / 8;
        self.last_batch = now;
        self.bytes += bytes;
        if bytes < tuning.batch_bytes {
            return;
        }
        let quick = |last: Instant| (now - last).as_secs_f64() * BUSY_RATE < bytes as f64;
        if self.last_full_batch.replace(now).is_some_and(quick) || backlog > 2 * bytes {
            self.busy_until = Some(now + BUSY_FOR);
        }
    }

    pub fn quiet_from(&self, tuning: &Tuning) -> Instant {
        self.last_batch + (self.usual_gap * QUIET_GAPS).max(2 * tuning.batch_age)
    }

    pub fn is_busy(&self, backlog: u64, tuning: &Tuning) -> bool {
        let recently = self.busy_until.is_some_and(|until| until > Instant::now());
        recently || backlog > 2 * tuning.batch_bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::uring::IoMode;

    #[tokio::test(start_paused = true)]
    async fn a_guest_has_not_stopped_while_it_keeps_its_own_slow_rhythm() {
        let (tuning, mut load) = (Tuning::new(1 << 30, IoMode::Buffered), Load::default());
        let gap = Duration::from_secs(90);
        for _ in 0..20 {
            tokio::time::advance(gap).await;
            load.wrote(4096, 0, &tuning);
        }
        let wait = load.quiet_from(&tuning) - Instant::now();
        assert!((4 * gap..=8 * gap).contains(&wait), "{wait:?}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_guest_is_busy_while_it_fills_batches_quickly_or_has_a_backlog() {
        let (tuning, mut load) = (Tuning::new(1 << 30, IoMode::Buffered), Load::default());
        load.wrote(tuning.batch_bytes, 0, &tuning);
        assert!(!load.is_busy(0, &tuning));
        load.wrote(tuning.batch_bytes, 0, &tuning);
        assert!(load.is_busy(0, &tuning));
        tokio::time::advance(BUSY_FOR).await;
        assert!(!load.is_busy(0, &tuning));
        assert!(load.is_busy(3 * tuning.batch_bytes, &tuning));
    }
}
