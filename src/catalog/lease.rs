//! Records that last only while their process does: a reader's hold, an import's intent.
//!
//! Others treat a lease as lapsed an hour after its last renewal, or at once if they can see that
//! its process is gone. Both the time of the renewal and the time now come from the store, so no
//! host's wall clock counts. The holder gives up on its lease after half an hour without a renewal.

use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use jiff::Timestamp;
use nix::errno::Errno;
use nix::unistd::Pid;
use tokio::sync::Mutex;
use tokio::task::JoinHandle;

use super::error::{Error, Result};
use super::handle::Catalog;
use crate::format::envelope::Record;
use crate::format::record::{Heartbeat, Process, UNKNOWN_HOST};
use crate::store::Entry;

const LIFETIME: Duration = Duration::from_secs(3600);
pub(super) const RENEW_EVERY: Duration = Duration::from_secs(300);

pub fn hostname() -> String {
    let name = nix::unistd::gethostname().unwrap_or_default();
    name.to_string_lossy().into_owned()
}

static THIS_PROCESS: LazyLock<Process> = LazyLock::new(|| {
    let scope = || {
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
        let namespace = std::fs::read_link("/proc/self/ns/pid").ok()?;
        Some(format!("{} {}", boot.trim(), namespace.display()))
    };
    Process {
        hostname: hostname(),
        scope: scope().unwrap_or_default(),
        pid: std::process::id(),
    }
});

/// For a lease whose record is lost. It lapses in an hour, unless its process renews it.
pub(super) async fn by_unknown_process(catalog: &Catalog) -> Result<Heartbeat> {
    let now = (catalog.store.now().await?).unwrap_or_else(|| catalog.clock().wall());
    Ok(Heartbeat {
        process: Process {
            hostname: UNKNOWN_HOST.into(),
            scope: String::new(),
            pid: 0,
        },
        expires: now + LIFETIME,
    })
}

/// For a lease that the next process takes up. It lapses only by time.
pub(super) async fn by_this_host(catalog: &Catalog) -> Result<Heartbeat> {
    let mut heartbeat = Moment::now(catalog).await?.heartbeat(catalog);
    heartbeat.process.scope.clear();
    Ok(heartbeat)
}

/// Whether a key was written longer ago than a lease lasts. In doubt, it was not. The store's time
/// `now` must be from before the list, so that a pause between the two makes no key look older.
pub(super) fn is_old(entry: &Entry, now: Option<Timestamp>) -> bool {
    (entry.modified.zip(now)).is_some_and(|(written, now)| written < now - LIFETIME)
}

/// Machines that were restored from one memory snapshot have the same scope, so the name counts too.
fn is_gone(process: &Process) -> bool {
    !process.scope.is_empty()
        && process.scope == THIS_PROCESS.scope
        && process.hostname == THIS_PROCESS.hostname
        && i32::try_from(process.pid)
            .is_ok_and(|pid| nix::sys::signal::kill(Pid::from_raw(pid), None) == Err(Errno::ESRCH))
}

/// Whether the lease under a listed key has lapsed. In doubt, it has not.
pub(super) fn has_lapsed(heartbeat: &Heartbeat, entry: &Entry, now: Option<Timestamp>) -> bool {
    let has_expired = match entry.modified {
        Some(_) => is_old(entry, now),
        None => now.is_some_and(|now| heartbeat.expires < now),
    };
    has_expired || is_gone(&heartbeat.process)
}

/// The keys of those leases under `prefix` that have lapsed.
pub(super) async fn lapsed(
    catalog: &Catalog,
    prefix: &str,
    leases: Vec<(&String, &Heartbeat)>,
) -> Result<BTreeSet<String>> {
    let (gone, others): (Vec<_>, Vec<_>) =
        (leases.into_iter()).partition(|(_, heartbeat)| is_gone(&heartbeat.process));
    let mut lapsed: BTreeSet<String> = gone.into_iter().map(|(key, _)| key.clone()).collect();
    if !others.is_empty() {
        let now = catalog.store.now().await?;
        let listed = catalog.store.list(prefix, None).await?;
        for (key, heartbeat) in others {
            let found = listed.binary_search_by(|entry| entry.key.cmp(key));
            if found.is_ok_and(|at| has_lapsed(heartbeat, &listed[at], now)) {
                lapsed.insert(key.clone());
            }
        }
    }
    Ok(lapsed)
}

type Encoder = Box<dyn Fn(Heartbeat) -> Vec<u8> + Send + Sync>;

/// The host's monotonic time, and the store's time. The first stands still in a paused VM, and the
/// second may step.
#[derive(Clone, Copy)]
pub(super) struct Moment {
    monotonic: Duration,
    store: Option<Timestamp>,
}

impl Moment {
    pub async fn now(catalog: &Catalog) -> Result<Self> {
        Ok(Self {
            store: catalog.store.now().await?,
            monotonic: catalog.clock().monotonic(),
        })
    }

    fn heartbeat(self, catalog: &Catalog) -> Heartbeat {
        let now = self.store.unwrap_or_else(|| catalog.clock().wall());
        Heartbeat {
            process: THIS_PROCESS.clone(),
            expires: now + LIFETIME,
        }
    }

    fn since(self, earlier: Self) -> Duration {
        let by_store = (self.store.zip(earlier.store))
            .and_then(|(now, then)| now.duration_since(then).try_into().ok());
        let by_host = self.monotonic.saturating_sub(earlier.monotonic);
        by_host.max(by_store.unwrap_or_default())
    }
}

struct State {
    /// When the last renewal that succeeded began.
    renewed: Moment,
    lapsed: bool,
}

struct Shared {
    catalog: Catalog,
    key: String,
    encode: Encoder,
    state: Mutex<State>,
}

impl Shared {
    async fn note_lapse(&self, state: &mut State) {
        let now = Moment::now(&self.catalog).await.unwrap_or(Moment {
            monotonic: self.catalog.clock().monotonic(),
            store: None,
        });
        state.lapsed |= now.since(state.renewed) > LIFETIME / 2;
    }

    async fn renew(&self) -> Result<()> {
        let mut state = self.state.lock().await;
        let began = Moment::now(&self.catalog).await?;
        let body = (self.encode)(began.heartbeat(&self.catalog));
        self.catalog.store.put(&self.key, body.into()).await?;
        self.note_lapse(&mut state).await;
        state.renewed = began;
        Ok(())
    }
}

/// Dropping a lease stops its renewal, and leaves the record to expire.
pub(super) struct Lease {
    shared: Arc<Shared>,
    renewal: JoinHandle<()>,
}

impl Lease {
    pub async fn take<R: Record>(
        catalog: &Catalog,
        key: String,
        record: impl Fn(Heartbeat) -> R + Send + Sync + 'static,
    ) -> Result<Self> {
        Self::take_since(catalog, Moment::now(catalog).await?, key, record).await
    }

    /// It is unbroken only if it was written soon after `since`.
    pub async fn take_since<R: Record>(
        catalog: &Catalog,
        since: Moment,
        key: String,
        record: impl Fn(Heartbeat) -> R + Send + Sync + 'static,
    ) -> Result<Self> {
        let shared = Arc::new(Shared {
            catalog: catalog.clone(),
            key,
            encode: Box::new(move |heartbeat| record(heartbeat).encode()),
            state: Mutex::new(State {
                renewed: since,
                lapsed: false,
            }),
        });
        shared.renew().await?;
        let renewing = Arc::clone(&shared);
        let renewal = tokio::spawn(async move {
            loop {
                tokio::time::sleep(RENEW_EVERY).await;
                if let Err(error) = renewing.renew().await {
                    tracing::warn!(%error, key = renewing.key, "cannot renew a lease");
                }
            }
        });
        Ok(Self { shared, renewal })
    }

    pub fn key(&self) -> &str {
        &self.shared.key
    }

    /// False if others may at some time have taken the lease for lapsed.
    pub async fn is_unbroken(&self) -> bool {
        let mut state = self.shared.state.lock().await;
        self.shared.note_lapse(&mut state).await;
        !state.lapsed
    }

    pub async fn require_unbroken(&self) -> Result<()> {
        if self.is_unbroken().await {
            return Ok(());
        }
        Err(Error::LeaseLapsed)
    }

    /// Stops renewing, once no renewal is in flight.
    pub async fn stop(&self) {
        let _idle = self.shared.state.lock().await;
        self.renewal.abort();
    }

    /// Deletes the record. If that fails, it expires.
    pub async fn end(self) {
        self.stop().await;
        self.shared.catalog.try_delete([self.key().into()]).await;
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.renewal.abort();
    }
}

#[cfg(test)]
mod tests {
    use jiff::SignedDuration;

    use super::*;
    use crate::format::record::{Intent, Links};
    use crate::util::clock::VirtualClock;

    #[test]
    fn a_process_on_another_host_with_the_same_boot_id_is_not_taken_for_dead() {
        let mut process = Process {
            pid: i32::MAX.cast_unsigned(),
            ..THIS_PROCESS.clone()
        };
        assert!(is_gone(&process));
        process.hostname.push_str("-twin");
        assert!(!is_gone(&process));
    }

    #[tokio::test(start_paused = true)]
    async fn a_holder_counts_the_time_that_it_slept_and_not_steps_of_its_wall_clock() {
        let root = tempfile::tempdir().unwrap();
        let store = crate::store::open(root.path().to_str().unwrap(), &Default::default());
        let clock = Arc::new(VirtualClock::default());
        let catalog = Catalog::new(store.unwrap(), false).with_clock(clock.clone());
        let intent = |heartbeat| Intent {
            links: Links::default(),
            is_copy: false,
            heartbeat: Some(heartbeat),
        };
        let lease = Lease::take(&catalog, "lease".into(), intent).await.unwrap();

        clock.step(SignedDuration::from_hours(2));
        tokio::time::sleep(LIFETIME).await;
        assert!(lease.is_unbroken().await);

        clock.step(SignedDuration::from_hours(-4));
        tokio::time::advance(LIFETIME).await;
        lease.shared.renew().await.unwrap();
        assert!(!lease.is_unbroken().await, "a late renewal mends nothing");
    }
}
