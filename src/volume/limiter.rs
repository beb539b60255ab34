//! Holds a volume's requests to its limits, with a token bucket for each.
//!
//! Only a channel's oldest waiting request has a turn booked, so channels are served in rotation. A
//! request starts as soon as the buckets are out of debt, and is paid for afterwards, so none is
//! too large to pass.

use std::collections::VecDeque;
use std::num::NonZeroU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::format::limits::Limits;

/// A thread that wakes late must be able to catch up, or the rate would fall short of the limit.
const LEAST_BURST: Duration = Duration::from_millis(50);
/// Requests that are held back go on in batches, since each wake-up costs the neighbours too.
const LEAST_WAIT: Duration = Duration::from_millis(10);
/// How soon a waiting channel notices that the limits have changed.
const RECHECK: Duration = Duration::from_millis(100);

/// What all of a volume's channels share.
#[derive(Default)]
pub struct Limiter {
    active: AtomicBool,
    /// Counts changes of the limits. A change voids the turns that were booked before it.
    generation: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    limits: Limits,
    /// When each bucket, for requests and for bytes, is full again. `None` is full.
    full_at: [Option<Instant>; 2],
    /// The time for which some request was held back, up to the last turn that was booked.
    throttled: Duration,
    last_turn: Option<Instant>,
}

impl State {
    /// Takes a request's cost from the buckets, and says when it may start.
    fn book(&mut self, bytes: u64, now: Instant) -> Instant {
        let limits = self.limits;
        let burst = Duration::from_secs(limits.burst_seconds.into()).max(LEAST_BURST);
        let debt = |full_at: &Instant| full_at.saturating_duration_since(now + burst);
        let wait = self.full_at.iter().flatten().map(debt).max();
        let turn = now + wait.unwrap_or_default();
        let costs = [(limits.max_iops, 1), (limits.max_bandwidth, bytes)];
        for (full_at, (rate, amount)) in self.full_at.iter_mut().zip(costs) {
            let from = full_at.unwrap_or(turn).max(turn);
            *full_at = rate.map(|rate| from + time_to_earn(amount, rate));
        }
        let counted_until = self.last_turn.unwrap_or(now).max(now);
        self.throttled += turn.saturating_duration_since(counted_until);
        self.last_turn = Some(turn.max(counted_until));
        turn
    }

    fn throttled_until(&self, now: Instant) -> Duration {
        let ahead = self.last_turn.unwrap_or(now).saturating_duration_since(now);
        self.throttled.saturating_sub(ahead)
    }
}

fn time_to_earn(amount: u64, rate: NonZeroU64) -> Duration {
    Duration::from_nanos(amount.saturating_mul(1_000_000_000) / rate)
}

impl Limiter {
    /// New limits start with full buckets.
    pub fn set(&self, limits: Limits) {
        let mut state = self.state.lock();
        if state.limits != limits {
            *state = State {
                limits,
                throttled: state.throttled_until(Instant::now()),
                ..State::default()
            };
            self.generation.fetch_add(1, Relaxed);
            self.active.store(!limits.is_unlimited(), Relaxed);
        }
    }

    pub fn limits(&self) -> Limits {
        self.state.lock().limits
    }

    pub fn is_active(&self) -> bool {
        self.active.load(Relaxed)
    }

    /// For how long at least one request has been held back.
    pub fn throttled(&self) -> Duration {
        self.state.lock().throttled_until(Instant::now())
    }

    fn book(&self, bytes: u64, now: Instant) -> Turn {
        let mut state = self.state.lock();
        Turn {
            at: state.book(bytes, now),
            generation: self.generation.load(Relaxed),
        }
    }
}

#[derive(Clone, Copy)]
struct Turn {
    at: Instant,
    generation: u64,
}

/// One channel's requests that wait for the limiter.
#[derive(Default)]
pub struct Waiting {
    /// Each one's slot and bytes, oldest first.
    requests: VecDeque<(usize, u64)>,
    /// The oldest one's.
    turn: Option<Turn>,
    waived: bool,
}

impl Waiting {
    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    pub fn push(&mut self, slot: usize, bytes: u64) {
        self.requests.push_back((slot, bytes));
    }

    /// From now on requests are paid for, but do not wait.
    pub fn waive(&mut self) {
        self.waived = true;
    }

    /// The slot of the oldest request, if its turn has come.
    pub fn pop(&mut self, limiter: &Limiter, now: Instant) -> Option<usize> {
        let &(slot, bytes) = self.requests.front()?;
        let current = |turn: &Turn| turn.generation == limiter.generation.load(Relaxed);
        let booked = self.turn.take().filter(current);
        let turn = booked.unwrap_or_else(|| limiter.book(bytes, now));
        if turn.at > now && !self.waived {
            self.turn = Some(turn);
            return None;
        }
        self.requests.pop_front();
        Some(slot)
    }

    /// How long until [`Self::pop`] is worth calling again.
    pub fn timeout(&self) -> Option<Duration> {
        let left = self.turn?.at.saturating_duration_since(Instant::now());
        Some(left.clamp(LEAST_WAIT, RECHECK))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn limiter(iops: u64, bandwidth: u64, burst_seconds: u32) -> Limiter {
        let limiter = Limiter::default();
        limiter.set(Limits {
            max_iops: NonZeroU64::new(iops),
            max_bandwidth: NonZeroU64::new(bandwidth),
            burst_seconds,
        });
        limiter
    }

    /// How many requests each of some busy channels starts, if they wake every millisecond.
    fn started<const N: usize>(
        limiter: &Limiter,
        bytes: u64,
        from: Instant,
        length: Duration,
    ) -> [u32; N] {
        let mut channels = [(); N].map(|()| (Waiting::default(), 0));
        for tick in 0..=length.as_millis() as u32 {
            for (waiting, count) in &mut channels {
                loop {
                    if waiting.is_empty() {
                        waiting.push(0, bytes);
                    }
                    if waiting.pop(limiter, from + SECOND / 1000 * tick).is_none() {
                        break;
                    }
                    *count += 1;
                }
            }
        }
        channels.map(|(_, count)| count)
    }

    #[test]
    fn the_tighter_limit_sets_the_rate() {
        for (bytes, expected) in [(512, 5000), (1 << 20, 100)] {
            let limiter = limiter(5000, 100 << 20, 0);
            let [count] = started(&limiter, bytes, Instant::now(), 10 * SECOND);
            assert_eq!(count, expected * 10 + expected / 20 + 1, "{bytes} bytes");
        }
    }

    #[test]
    fn a_rest_saves_up_one_burst_and_no_more() {
        let (limiter, now) = (limiter(100, 0, 3), Instant::now());
        assert_eq!(started(&limiter, 512, now, SECOND), [401]);
        let later = now + 3600 * SECOND;
        assert_eq!(started(&limiter, 512, later, Duration::ZERO), [301]);
    }

    #[test]
    fn channels_share_the_limit_evenly() {
        let counts: [_; 4] = started(&limiter(100, 0, 0), 512, Instant::now(), 10 * SECOND);
        assert_eq!(counts.iter().sum::<u32>(), 1006);
        assert!(counts.iter().all(|&count| count >= 249), "{counts:?}");
    }

    #[test]
    fn what_is_waived_is_still_paid_for() {
        let (limiter, now) = (limiter(10, 0, 0), Instant::now());
        let mut waiting = Waiting::default();
        waiting.waive();
        for slot in 0..20 {
            waiting.push(slot, 512);
            assert_eq!(waiting.pop(&limiter, now), Some(slot));
        }
        assert_eq!(started(&limiter, 512, now, SECOND), [0]);
    }
}
