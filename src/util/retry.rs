//! The one retry policy: capped exponential backoff, with jitter.
//!
//! Jitter comes from `fastrand`'s thread-local generator and sleeps from tokio's clock, so a seeded
//! simulation repeats exactly. To repeat a closure, call `.retry(POLICY.delays())` on it.

use std::time::Duration;

pub use backon::Retryable;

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
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    const POLICY: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(5));

    #[test]
    fn the_ceiling_doubles_up_to_its_limit_and_never_overflows() {
        let ceilings = [0, 1, 2, 3, u32::MAX].map(|retries| POLICY.ceiling(retries).as_secs());
        assert_eq!(ceilings, [1, 2, 4, 5, 5]);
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
