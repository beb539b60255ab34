//! Says which reads may belong to a burst. It runs on the I/O path, so it only compares times and counts.

/// This long without a read ends a burst, and lets the next read start one.
pub const QUIET_US: u64 = 2_000_000;
/// A burst is cut off after this long, or this many reads: what follows is the program's work, not its launch.
pub(super) const MAX_US: u64 = 60_000_000;
pub(super) const MAX_READS: u32 = 16_384;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// The first read after a quiet spell.
    First,
    /// No more than a burst's length after such a read, or after a miss.
    Within,
    Outside,
}

#[derive(Debug)]
pub struct Gate {
    last_read_us: u64,
    closes_us: u64,
    reads_left: u32,
}

impl Gate {
    /// Reads that begin at once, as a boot's do, follow no quiet spell.
    pub fn quiet_since(now_us: u64) -> Self {
        Self {
            last_read_us: now_us,
            closes_us: 0,
            reads_left: 0,
        }
    }

    /// How long it has been since the last read.
    pub fn quiet_us(&self, now_us: u64) -> u64 {
        now_us.saturating_sub(self.last_read_us)
    }

    pub fn pass(&mut self, now_us: u64, missed: bool) -> Phase {
        // Queues report out of order.
        let quiet_us = self.quiet_us(now_us);
        self.last_read_us += quiet_us;
        if quiet_us >= QUIET_US || missed {
            (self.closes_us, self.reads_left) = (now_us.saturating_add(MAX_US), MAX_READS);
        }
        if quiet_us >= QUIET_US {
            Phase::First
        } else if self.reads_left > 0 && now_us < self.closes_us {
            self.reads_left -= 1;
            Phase::Within
        } else {
            Phase::Outside
        }
    }
}
