//! Holds credentials, and renews them before they expire.
//!
//! A request waits for a renewal only if what is held has expired.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::environment::Environment;
use super::failure::Failure;
use super::settings::Settings;
use super::sources::{Credential, fetch};

/// How long before their expiry credentials are renewed, and how often lasting ones are read again.
const MARGIN: Duration = Duration::from_secs(300);
/// The pause after a renewal that failed, or that gave credentials which had expired already.
const RETRY_AFTER: Duration = Duration::from_secs(10);
pub const FETCH_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone)]
struct Held {
    credential: Arc<Credential>,
    source: String,
    renew_at: Instant,
    /// By the wall clock, which runs on while the host is suspended.
    expires_at: Option<SystemTime>,
}

pub struct Credentials {
    environment: Environment,
    settings: Arc<Settings>,
    held: Mutex<Option<Held>>,
    /// Lets one fetch run at a time, and keeps the last failure for those who queued behind it.
    fetching: tokio::sync::Mutex<Option<(Instant, Failure)>>,
}

impl Credentials {
    pub fn new(environment: Environment, settings: Arc<Settings>) -> Arc<Self> {
        Arc::new(Self {
            environment,
            settings,
            held: Mutex::new(None),
            fetching: tokio::sync::Mutex::new(None),
        })
    }

    /// Where the credentials in use came from.
    pub fn source(&self) -> Option<String> {
        self.held.lock().as_ref().map(|held| held.source.clone())
    }

    /// `now` is the time by the store's clock.
    pub async fn get(self: &Arc<Self>, now: SystemTime) -> Result<Arc<Credential>, Failure> {
        let stale = match &mut *self.held.lock() {
            Some(held) if held.expires_at.is_none_or(|expiry| now < expiry) => {
                if held.renew_at <= Instant::now() {
                    held.renew_at = Instant::now() + RETRY_AFTER;
                    let (this, stale) = (Arc::clone(self), Arc::clone(&held.credential));
                    tokio::spawn(async move {
                        if let Err(failure) = this.renew(Some(stale), now).await {
                            tracing::warn!("cannot renew the store's credentials: {failure}");
                        }
                    });
                }
                return Ok(Arc::clone(&held.credential));
            }
            held => held.as_ref().map(|held| Arc::clone(&held.credential)),
        };
        self.renew(stale, now).await
    }

    /// Fetches credentials, unless someone else has just replaced `stale`.
    pub async fn renew(
        &self,
        stale: Option<Arc<Credential>>,
        now: SystemTime,
    ) -> Result<Arc<Credential>, Failure> {
        let asked = Instant::now();
        let mut last_failure = self.fetching.lock().await;
        if let Some(held) = &*self.held.lock()
            && stale.is_none_or(|stale| !Arc::ptr_eq(&stale, &held.credential))
        {
            return Ok(Arc::clone(&held.credential));
        }
        if let Some((_, failure)) = last_failure.as_ref().filter(|(at, _)| *at > asked) {
            return Err(failure.clone());
        }
        // Boxed, so that aws-config's large future is not a part of every request's.
        let fetching = Box::pin(fetch(&self.environment, &self.settings));
        let fetched = (timeout(FETCH_TIMEOUT, fetching).await)
            .unwrap_or_else(|_| Err(Failure::transient("the source of credentials timed out")))
            .inspect_err(|failure| *last_failure = Some((Instant::now(), failure.clone())))?;

        // The store is the judge of credentials that look expired: a role's source that is in an
        // outage hands out old ones, which stay good meanwhile.
        let lifetime = (fetched.expires_at)
            .map(|expiry| expiry.duration_since(now))
            .map(|lifetime| lifetime.unwrap_or(RETRY_AFTER));
        let renew_in = lifetime.map_or(MARGIN, |life| life.saturating_sub(MARGIN).max(life / 2));
        let credential = Arc::new(fetched.credential);
        *self.held.lock() = Some(Held {
            credential: Arc::clone(&credential),
            source: fetched.source,
            renew_at: Instant::now() + renew_in,
            expires_at: lifetime.map(|lifetime| now + lifetime),
        });
        Ok(credential)
    }
}
