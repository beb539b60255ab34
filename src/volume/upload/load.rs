//! How hard the guest is writing, as its batches show.

use std::time::Duration;

use tokio::time::Instant;

use crate::volume::Tuning;

/// A guest that fills batches quicker than this, in bytes a second, is writing flat out.
const BUSY_RATE: f64 = 50e6;
const BUSY_FOR: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Load {
    /// In all batches so far.
    pub bytes: u64,
    last_full_batch: Option<Instant>,
    busy_until: Option<Instant>,
}

impl Load {
    pub fn wrote(&mut self, bytes: u64, backlog: u64, tuning: &Tuning) {
        self.bytes += bytes;
        if bytes < tuning.batch_bytes {
            return;
        }
        let now = Instant::now();
        let quick = |last: Instant| (now - last).as_secs_f64() * BUSY_RATE < bytes as f64;
        if self.last_full_batch.replace(now).is_some_and(quick) || backlog > 2 * bytes {
            self.busy_until = Some(now + BUSY_FOR);
        }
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
