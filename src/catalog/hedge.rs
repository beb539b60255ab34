//! Hedged reads: one that is slower than most is sent again, and the first answer is taken.
//!
//! Each read earns a twentieth of a second try, so hedging adds at most 5% to the requests. A read
//! that seems to hang may overdraw that by two, since it matters most when few have been made.

use std::collections::VecDeque;
use std::future::{pending, ready};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until, timeout};

use crate::store::{Entry, Store, StoreError};

/// What a second try costs, where a read earns 1.
const COST: i32 = 20;
const MAX_CREDIT: i32 = 8 * COST;
const OVERDRAFT: i32 = 2 * COST;

/// The 95th percentile is taken over at least and at most so many of the latest replies.
const SAMPLES: (usize, usize) = (20, 200);
/// A busy host alone can delay a reply by less than this.
const MIN_SLOW: Duration = Duration::from_millis(40);
/// A read seems to hang after this long, unless that is within the 95th percentile.
const HUNG: Duration = Duration::from_millis(400);
/// A second try is dropped after this long, or a long list would be fetched twice over.
const SECOND_TRY_LIMIT: Duration = Duration::from_secs(2);
/// A longer range is bulk data, for which no guest or attach waits.
const MAX_HEDGED_BYTES: u64 = 256 << 10;

/// A cheap handle. The default one never hedges.
#[derive(Clone, Default)]
pub struct Hedger(Option<Arc<Mutex<History>>>);

struct History {
    latencies: VecDeque<Duration>,
    /// Their 95th percentile.
    slow: Duration,
    credit: i32,
}

impl History {
    fn replied(&mut self, latency: Duration) {
        if self.latencies.len() == SAMPLES.1 {
            self.latencies.pop_front();
        }
        self.latencies.push_back(latency);
        if self.latencies.len() >= SAMPLES.0 {
            let mut latencies = Vec::from(self.latencies.clone());
            let rank = (latencies.len() * 95).div_ceil(100) - 1;
            self.slow = MIN_SLOW.max(*latencies.select_nth_unstable(rank).1);
        }
    }

    fn spend(&mut self, overdraft: i32) -> bool {
        let allowed = self.credit + overdraft >= COST;
        if allowed {
            self.credit -= COST;
            tracing::debug!("sending a slow read again");
        }
        allowed
    }
}

impl Hedger {
    pub fn enabled() -> Self {
        Self(Some(Arc::new(Mutex::new(History {
            latencies: VecDeque::new(),
            slow: HUNG,
            credit: 0,
        }))))
    }

    /// Makes a request that only reads. It is not hedged before `awaited` ends.
    pub async fn run<T, F: Future<Output = Result<T, StoreError>>>(
        &self,
        awaited: impl Future<Output = ()>,
        request: impl Fn() -> F,
    ) -> Result<T, StoreError> {
        let Some(history) = &self.0 else {
            return request().await;
        };
        let slow = {
            let mut history = history.lock();
            history.credit = MAX_CREDIT.min(history.credit + 1);
            history.slow
        };
        let asked = Instant::now();
        let second = async {
            awaited.await;
            sleep_until(asked + slow).await;
            let paid = history.lock().spend(0);
            if !paid {
                self.hung_since(asked).await;
            }
            timeout(SECOND_TRY_LIMIT, request()).await
        };
        let outcome = tokio::select! {
            biased;
            outcome = request() => outcome,
            Ok(outcome) = second => outcome,
        };
        if !matches!(outcome, Err(StoreError::Unavailable(_))) {
            history.lock().replied(asked.elapsed());
        }
        outcome
    }

    /// Ends when a reply that is silent from now on is to be asked for again, and counts that try.
    pub async fn when_hung(&self, awaited: impl Future<Output = ()>) {
        let since = Instant::now();
        awaited.await;
        self.hung_since(since).await;
    }

    async fn hung_since(&self, since: Instant) {
        if let Some(history) = &self.0 {
            let limit = HUNG.max(history.lock().slow);
            sleep_until(since + limit).await;
            if history.lock().spend(OVERDRAFT) {
                return;
            }
        }
        pending().await
    }

    /// Like [`Store::read`]. Only the wait for the reply to start is hedged, since sizes differ.
    pub(super) async fn read(
        &self,
        store: &dyn Store,
        key: &str,
        range: Option<Range<u64>>,
    ) -> Result<Bytes, StoreError> {
        let is_bulk = |range: &Range<u64>| range.end - range.start > MAX_HEDGED_BYTES;
        if self.0.is_none() || range.as_ref().is_some_and(is_bulk) {
            return store.read(key, range).await;
        }
        let body = self.run(ready(()), || store.get(key, range.clone()));
        let chunks: Vec<Bytes> = body.await?.try_collect().await?;
        Ok(chunks.concat().into())
    }

    pub(super) async fn list(
        &self,
        store: &dyn Store,
        prefix: &str,
        after: Option<&str>,
    ) -> Result<Vec<Entry>, StoreError> {
        self.run(ready(()), || store.list(prefix, after)).await
    }
}

#[cfg(test)]
mod tests {
    use std::cell::{Cell, RefCell};

    use tokio::time::sleep;

    use super::*;
    use crate::util::random::log_normal;

    /// The requests sent for 2,000 reads, and the 99th percentile of the reads' times in ms.
    async fn measure(hedger: Hedger, latency_ms: impl Fn() -> f64) -> (u32, u128) {
        let (requests, mut times) = (Cell::new(0), Vec::new());
        let request = || {
            requests.set(requests.get() + 1);
            let wait = Duration::from_secs_f64(latency_ms() / 1e3);
            async move {
                sleep(wait).await;
                Ok(())
            }
        };
        for _ in 0..2000 {
            let asked = Instant::now();
            hedger.run(ready(()), &request).await.unwrap();
            times.push(asked.elapsed().as_millis());
        }
        times.sort_unstable();
        (requests.get(), times[1980])
    }

    #[tokio::test(start_paused = true)]
    async fn the_tail_shrinks_for_at_most_a_twentieth_more_requests() {
        let rng = RefCell::new(fastrand::Rng::with_seed(1));
        let latency = || match rng.borrow_mut().u32(..50) {
            0 => 1000.0,
            seed => 30.0 * log_normal(&mut fastrand::Rng::with_seed(seed.into()), 0.6),
        };
        assert_eq!(measure(Hedger::default(), &latency).await, (2000, 1000));
        let (requests, slowest) = measure(Hedger::enabled(), &latency).await;
        assert!(requests <= 2102 && slowest < 250, "{requests} {slowest}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_store_that_keeps_getting_slower_is_not_sent_ever_more() {
        let latency = Cell::new(100.0);
        let slower = || latency.replace(latency.get() + 5.0);
        let (requests, _) = measure(Hedger::enabled(), slower).await;
        assert!((2050..=2102).contains(&requests), "{requests}");
    }
}
