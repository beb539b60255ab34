//! How much of the guest's data may be uploaded before the collector has had its turn.
//!
//! Objects take effect in the order of their numbers, and a number is never given to other data,
//! since a PUT that failed may still land. So once a full store has refused the guest's objects, the
//! collector's cannot pass them. It has to go first before that, and the allowance makes it so.

use std::time::Duration;

use tokio::time::Instant;

/// A collector that is slow or stuck holds up the guest's data for no longer than this.
const LONGEST_HOLD: Duration = Duration::from_secs(10);

pub struct Allowance {
    /// Absent while there is no limit.
    left: Option<u64>,
    held_until: Option<Instant>,
}

impl Allowance {
    pub fn new(bytes: Option<u64>) -> Self {
        Self {
            left: bytes,
            held_until: None,
        }
    }

    pub fn spend(&mut self, bytes: u64) {
        self.left = self.left.map(|left| left.saturating_sub(bytes));
    }

    /// Until when batches must wait, unless a new allowance comes first.
    pub fn hold(&mut self, now: Instant) -> Option<Instant> {
        if self.left != Some(0) {
            return None;
        }
        let until = *self.held_until.get_or_insert(now + LONGEST_HOLD);
        (now < until).then_some(until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spent_allowance_holds_batches_only_for_a_while() {
        let now = Instant::now();
        let mut allowance = Allowance::new(Some(10));
        allowance.spend(9);
        assert_eq!(allowance.hold(now), None);
        allowance.spend(9);
        assert_eq!(allowance.hold(now), Some(now + LONGEST_HOLD));
        assert_eq!(
            allowance.hold(now + LONGEST_HOLD / 2),
            Some(now + LONGEST_HOLD)
        );
        assert_eq!(allowance.hold(now + LONGEST_HOLD), None);
    }
}
