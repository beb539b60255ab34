//! Eases off when the server asks for fewer requests.
//!
//! There is no limit until it asks. The limit on requests in flight then halves with each round that
//! is turned away, grows by one with each round that is served, and goes once the server is calm.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

/// So high that one stray refusal slows nothing.
const FIRST_LIMIT: f64 = 128.0;
/// One request that hangs must not hold up all others.
const LEAST_LIMIT: f64 = 2.0;
/// The server is calm once it has turned nothing away for this long.
const CALM: Duration = Duration::from_secs(30);
/// Refusals that pass sooner than this are not worth a word.
const NOTICEABLE: Duration = Duration::from_secs(2);
const WARN_EVERY: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Throttle {
    state: Mutex<State>,
    /// Admits requests in order of arrival. Only its holder waits for `freed`.
    queue: tokio::sync::Mutex<()>,
    freed: Notify,
}

#[derive(Default)]
struct State {
    in_flight: u32,
    /// Counts the cuts. Requests that were sent before a cut do not cause another.
    round: u64,
    episode: Option<Episode>,
}

/// A time in which the server is turning requests away.
struct Episode {
    limit: f64,
    began: Instant,
    /// When the server last asked us to wait until.
    latest: Instant,
    warned: Option<Instant>,
    /// When its unbroken run of refusals began, and its last words. A success ends the run.
    run: Option<(Instant, String)>,
}

impl State {
    fn episode(&mut self) -> Option<&mut Episode> {
        self.episode.take_if(|last| last.latest.elapsed() >= CALM);
        self.episode.as_mut()
    }

    fn try_admit(&mut self) -> Option<u64> {
        let in_flight = f64::from(self.in_flight);
        if (self.episode()).is_some_and(|episode| in_flight + 1.0 > episode.limit) {
            return None;
        }
        self.in_flight += 1;
        Some(self.round)
    }
}

impl Throttle {
    pub async fn admit(&self) -> Permit<'_> {
        let _first_in_line = self.queue.lock().await;
        loop {
            let admitted = self.state.lock().try_admit();
            if let Some(round) = admitted {
                let throttle = self;
                return Permit { throttle, round };
            }
            let _ = timeout(CALM, self.freed.notified()).await;
        }
    }

    /// For how long the server has served nothing, and its last words, if it is in such a run.
    pub fn refusing(&self) -> Option<(Duration, String)> {
        let mut state = self.state.lock();
        let episode = state.episode()?;
        let (began, words) = episode.run.clone()?;
        Some((episode.latest.max(Instant::now()) - began, words))
    }

    /// The server's words, if it has served nothing for long enough that people should hear of it.
    pub fn complaint(&self) -> Option<String> {
        let (lasted, words) = self.refusing()?;
        (lasted >= NOTICEABLE).then_some(words)
    }
}

/// One request in flight, until it is dropped.
pub struct Permit<'a> {
    throttle: &'a Throttle,
    round: u64,
}

impl Permit<'_> {
    pub fn served(self) {
        if let Some(episode) = self.throttle.state.lock().episode() {
            episode.limit += 1.0 / episode.limit;
            episode.run = None;
        }
    }

    /// `wait` is how long the server asked us to stay away.
    pub fn turned_away(self, words: &str, wait: Duration) {
        let now = Instant::now();
        let mut state = self.throttle.state.lock();
        let cuts = state.episode().is_none() || state.round == self.round;
        state.round += u64::from(cuts);
        let episode = state.episode.get_or_insert(Episode {
            limit: 2.0 * FIRST_LIMIT,
            began: now,
            latest: now,
            warned: None,
            run: None,
        });
        if cuts {
            episode.limit = (episode.limit / 2.0).max(LEAST_LIMIT);
        }
        episode.latest = episode.latest.max(now + wait);
        let began = episode.run.as_ref().map_or(now, |(began, _)| *began);
        episode.run = Some((began, words.to_owned()));
        let due = (episode.warned).is_none_or(|warned| warned.elapsed() >= WARN_EVERY);
        if due && episode.latest - episode.began >= NOTICEABLE {
            episode.warned = Some(now);
            drop(state);
            tracing::warn!("the store is busy, so foreblk eases off and keeps trying: {words}");
        }
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.throttle.state.lock().in_flight -= 1;
        self.throttle.freed.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    /// As many requests as are admitted at once, up to 1,000.
    fn fill(throttle: &Throttle) -> Vec<Permit<'_>> {
        let admit = || tokio::task::unconstrained(throttle.admit()).now_or_never();
        std::iter::from_fn(admit).take(1000).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn the_limit_halves_once_a_round_grows_slowly_and_goes_when_the_server_is_calm() {
        let throttle = Throttle::default();
        for expected in [1000, 128, 64, 32, 16, 8, 4, 2, 2] {
            let round = fill(&throttle);
            assert_eq!(round.len(), expected);
            for permit in round {
                permit.turned_away("SlowDown", Duration::ZERO);
            }
        }
        assert_eq!(throttle.complaint(), None);
        tokio::time::advance(NOTICEABLE).await;
        assert_eq!(throttle.complaint().unwrap(), "SlowDown");

        for _ in 0..10 {
            fill(&throttle).into_iter().for_each(Permit::served);
        }
        assert_eq!(throttle.complaint(), None);
        assert!((8..=12).contains(&fill(&throttle).len()));
        tokio::time::advance(CALM).await;
        assert_eq!(fill(&throttle).len(), 1000);
    }
}
