//! Keeps the backlog short while the guest migrates, so that little is left to store at the stop.

use std::time::Duration;

use super::Log;

pub const BATCH_AGE: Duration = Duration::from_millis(200);
/// Past this backlog, the guest writes at half the speed of the uploads.
const SHORT_BACKLOG: u64 = 8 << 20;
/// The wait after a MiB that uploads have not made room for. A store outage slows writes to this.
const DELAY_PER_MIB: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Eager {
    /// The bytes that may still be written without a wait, however long the backlog is.
    credit: u64,
}

impl Eager {
    /// How long the next writer waits after a record of this cost.
    pub fn delay(&mut self, backlog: u64, cost: u64) -> Option<Duration> {
        if backlog <= SHORT_BACKLOG {
            return None;
        }
        let owed = cost.saturating_sub(self.credit);
        self.credit = self.credit.saturating_sub(cost);
        (owed > 0).then(|| DELAY_PER_MIB.mul_f64(owed as f64 / f64::from(1 << 20)))
    }

    pub fn stored(&mut self, cost: u64) {
        self.credit = (self.credit + cost / 2).min(SHORT_BACKLOG);
    }
}

impl Log {
    pub fn set_eager(&self, eager: bool) {
        let mut state = self.state.lock();
        if eager != state.eager.is_some() {
            state.eager = eager.then(Eager::default);
            self.batch_ready.notify_one();
        }
    }

    pub fn is_eager(&self) -> bool {
        self.state.lock().eager.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn a_long_backlog_admits_half_of_what_is_stored_without_a_wait() {
        let mut eager = Eager::default();
        assert_eq!(eager.delay(SHORT_BACKLOG, MIB), None);
        assert_eq!(eager.delay(100 * MIB, MIB), Some(DELAY_PER_MIB));
        eager.stored(4 * MIB);
        let delays = [(); 3].map(|()| eager.delay(100 * MIB, MIB));
        assert_eq!(delays, [None, None, Some(DELAY_PER_MIB)]);
    }
}
