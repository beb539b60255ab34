//! The one retry policy: capped exponential backoff, with jitter.
//!
//! Jitter comes from `fastrand`'s thread-local generator and sleeps from tokio's clock, so a seeded
//! simulation repeats exactly. To repeat a closure, call `.retry(POLICY.delays())` on it.

use std::time::Duration;

pub use backon::Retryable;
use tokio::time::Instant;

#[derive(Debug, Clone, Copy)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
}

impl Backoff {
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest }
    }

    /// The longest wait before a retry that follows `retries` earlier ones.
    pub fn ceiling(self, retries: u32) -> Duration {
        let doubled = self.first.saturating_mul(2u32.saturating_pow(retries));
        doubled.min(self.longest)
    }

    /// From half the ceiling to all of it, so that callers who failed together retry apart.
    pub fn delay(self, retries: u32) -> Duration {
        self.ceiling(retries).mul_f64(0.5 + fastrand::f64() / 2.0)
    }

    /// The delay before each retry in turn, without end. `take` limits the retries.
    pub fn delays(self) -> impl Iterator<Item = Duration> + Send + Sync + Unpin {
        std::iter::successors(Some(0u32), |retries| Some(retries.saturating_add(1)))
            .map(move |retries| self.delay(retries))
    }

    pub async fn sleep(self, retries: u32) {
        tokio::time::sleep(self.delay(retries)).await;
    }

    /// Retries for a time, however many tries that takes.
    pub fn for_at_most(self, limit: Duration) -> TimedRetries {
        TimedRetries {
            backoff: self,
            limit,
            first_failure: None,
            retries: 0,
        }
    }
}

/// Allows retries until an outage has lasted for a limit, counted from its first failure.
#[derive(Debug)]
pub struct TimedRetries {
    backoff: Backoff,
    limit: Duration,
    first_failure: Option<Instant>,
    retries: u32,
}

impl TimedRetries {
    /// Records a failure, and returns the delay before the next try, or `None` to give up. The
    /// delay is at least what the server asked for, so a wait beyond the limit means giving up.
    pub fn next_delay(&mut self, asked: Option<Duration>) -> Option<Duration> {
        let lasted = self
            .first_failure
            .get_or_insert_with(Instant::now)
            .elapsed();
        let left = self.limit.saturating_sub(lasted);
        let delay = self.backoff.delay(self.retries);
        self.retries = self.retries.saturating_add(1);
        let asked = asked.unwrap_or_default();
        (!left.is_zero() && asked <= left).then(|| delay.max(asked).min(left))
    }

    /// Counts an outage from `start`, unless one has begun already.
    pub fn failing_since(&mut self, start: Instant) {
        self.first_failure.get_or_insert(start);
    }

    /// Records progress, so that the next failure begins a new outage.
    pub fn reset(&mut self) {
        self.first_failure = None;
        self.retries = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const POLICY: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(5));

    #[test]
    fn the_ceiling_doubles_up_to_its_limit_and_never_overflows() {
        let ceilings = [0, 1, 2, 3, u32::MAX].map(|retries| POLICY.ceiling(retries).as_secs());
        assert_eq!(ceilings, [1, 2, 4, 5, 5]);
    }

    #[tokio::test(start_paused = true)]
    async fn each_outage_is_retried_for_the_whole_limit() {
        let limit = Duration::from_secs(300);
        let mut retries = POLICY.for_at_most(limit);
        for asked in [None, Some(Duration::ZERO)] {
            let started = Instant::now();
            while let Some(delay) = retries.next_delay(asked) {
                tokio::time::sleep(delay).await;
            }
            assert_eq!(started.elapsed().as_secs(), limit.as_secs());
            retries.reset();
        }
        let asked = Some(Duration::from_secs(90));
        assert_eq!(retries.next_delay(asked), asked);
        assert_eq!(retries.next_delay(Some(limit * 2)), None);
    }

    #[tokio::test(start_paused = true)]
    async fn a_seed_decides_how_long_retries_take() {
        let fail_four_times = async |seed| {
            fastrand::seed(seed);
            let (started, fail) = (Instant::now(), || async { Err::<(), ()>(()) });
            fail.retry(POLICY.delays().take(3)).await.unwrap_err();
            started.elapsed()
        };
        let took = fail_four_times(1).await;
        assert!((3.5..7.01).contains(&took.as_secs_f64()), "{took:?}");
        assert_eq!(fail_four_times(1).await, took);
        assert_ne!(fail_four_times(2).await, took);
    }
}
