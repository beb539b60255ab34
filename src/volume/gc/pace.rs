//! While a guest writes flat out, the collector copies only a small share of what the guest does.
//! The emptiest objects are then nearly dead, so even that share bounds the garbage.

/// The guest writes this many bytes for each that the collector copies.
const RATIO: u64 = 20;

#[derive(Default)]
pub struct Pace {
    /// How much the guest must have written in all before the collector's next turn.
    next_turn: u64,
}

impl Pace {
    pub fn copied(&mut self, bytes: u64, written: u64) {
        self.next_turn = written + bytes * RATIO;
    }

    pub fn allows(&self, written: u64, busy: bool) -> bool {
        written >= self.next_turn || !busy
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_collector_yields_only_while_the_guest_writes_flat_out() {
        let mut pace = Pace::default();
        pace.copied(10, 1000);
        assert!(!pace.allows(1199, true));
        assert!(pace.allows(1200, true));
        assert!(pace.allows(1000, false));
    }
}
