//! This host's clocks. They are passed in, so that a simulation can skew and step them.
//!
//! A wall clock is only for times that people read. Whatever two hosts must agree on goes by
//! `Store::now`, and whatever one process measures goes by the monotonic clock.

use std::time::Duration;

use jiff::Timestamp;

pub trait Clock: Send + Sync {
    /// It may be hours off, and may step either way.
    fn wall(&self) -> Timestamp;

    /// The time since some fixed moment. Unlike `Instant`, it runs on while the host is suspended.
    fn monotonic(&self) -> Duration;
}

pub struct SystemClock;

impl Clock for SystemClock {
    fn wall(&self) -> Timestamp {
        Timestamp::now()
    }

    fn monotonic(&self) -> Duration {
        let mut time = libc::timespec {
            tv_sec: 0,
            tv_nsec: 0,
        };
        // SAFETY: the call writes one `timespec`, and `time` is one that outlives it.
        let status = unsafe { libc::clock_gettime(libc::CLOCK_BOOTTIME, &mut time) };
        assert_eq!(status, 0, "Linux has CLOCK_BOOTTIME");
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    }
}

#[cfg(test)]
pub use simulated::VirtualClock;

#[cfg(test)]
mod simulated {
    use jiff::SignedDuration;
    use parking_lot::Mutex;
    use tokio::time::Instant;

    use super::{Clock, Duration, Timestamp};

    /// A clock in tokio's virtual time. Each run starts on the same date, so a seed replays exactly.
    pub struct VirtualClock {
        started: Instant,
        wall_at_start: Mutex<Timestamp>,
    }

    impl Default for VirtualClock {
        fn default() -> Self {
            Self {
                started: Instant::now(),
                wall_at_start: Mutex::new(Timestamp::from_second(1_800_000_000).unwrap()),
            }
        }
    }

    impl VirtualClock {
        /// Another host's clock, whose wall time is this far ahead.
        pub fn skewed(&self, by: SignedDuration) -> Self {
            let clock = Self {
                started: self.started,
                wall_at_start: Mutex::new(*self.wall_at_start.lock()),
            };
            clock.step(by);
            clock
        }

        /// Moves the wall time, and not the monotonic time.
        pub fn step(&self, by: SignedDuration) {
            *self.wall_at_start.lock() += by;
        }
    }

    impl Clock for VirtualClock {
        fn wall(&self) -> Timestamp {
            *self.wall_at_start.lock() + self.monotonic()
        }

        fn monotonic(&self) -> Duration {
            self.started.elapsed()
        }
    }
}
