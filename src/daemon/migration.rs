//! Live migration: a volume follows its guest from host to host.
//!
//! The source hands the volume over when its guest's queues stop while QEMU logs dirty pages. The
//! destination claims it when the queues start there. A migration that fails is the same in reverse:
//! the queues start again at the source, which claims a new epoch if nobody has written meanwhile.
//! A guest that moves while it is paused sends no such signal, so its destination has to ask.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use jiff::Timestamp;
use tokio::sync::{Mutex, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use super::custody::{Custody, Queues, Standing};
use super::served::Occasion;
use super::{AttachOptions, Daemon, StateDir};
use crate::cache::{Client, Fetcher};
use crate::catalog::{self, Catalog};
use crate::format::attachment::Unclaimed;
use crate::format::record::{Phase, VolumeRecord};
use crate::format::{LogSeq, Token};
use crate::uring::blocking;
use crate::util::retry::Backoff;
use crate::volume::{self, Arrival, OpenOptions, Volume};

const CLAIM_POLL: Duration = Duration::from_millis(10);
const CLAIM_RETRY: Backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(1));
/// A host that has claimed a volume that was handed over has this long to begin its epoch.
const DISPLACE_AFTER: Duration = Duration::from_secs(10);
/// How long a detach leaves a volume that was just handed over for its destination to claim.
const ON_OFFER: Duration = Duration::from_secs(2);
/// A running guest's volume comes sooner than this, unasked.
const ASK_AFTER: Duration = Duration::from_secs(1);
const PUBLISH_EVERY: Duration = Duration::from_secs(10);
/// How the store is asked for a request, while a guest is paused and after it has gone.
const WHILE_PAUSED: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(5));
const WHILE_GONE: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(60));

pub struct Migration {
    volume: Arc<Volume>,
    pub standing: watch::Sender<Standing>,
    catalog: Catalog,
    host: Token,
    state_dir: StateDir,
    fetcher: Arc<Fetcher>,
    /// When the volume was last handed over. It is held during a claim or a hand-over, neither of
    /// which a detach may cut short.
    changing: Mutex<Option<Instant>>,
    task: parking_lot::Mutex<Option<JoinHandle<()>>>,
}

/// Why a volume is to be opened without a claim, and its size. `None` if it is opened as usual.
pub async fn unclaimed(
    daemon: &Daemon,
    record: &VolumeRecord,
    options: &AttachOptions,
    occasion: Occasion,
) -> volume::Result<Option<(Unclaimed, u64)>> {
    let (state_dir, id) = (daemon.options.state_dir.clone(), record.id);
    let noted = blocking(move || state_dir.unclaimed(id)).await;
    let mut why = match occasion {
        Occasion::Attach => options.incoming.then_some(Unclaimed::Incoming),
        Occasion::Resume | Occasion::Detach => noted,
    };
    let mut size = 0;
    if why.is_some() {
        let info = daemon.catalog.names().volume_info(record.clone()).await?;
        // A crash may have come just after a claim here, or just before a hand-over.
        let is_own = info.is_held_by(daemon.host.id().id);
        let has_begun = info.manifest.phase == Phase::Held && !info.manifest.handed_over;
        why = why.filter(|_| !(is_own && has_begun));
        size = info.manifest.size;
    }
    if why.is_some() {
        // With a copy from an earlier tenure, a restart in an outage would serve the disk as it was.
        daemon.host.remove_local_map(id, None).await;
    }
    if why != noted {
        let state_dir = daemon.options.state_dir.clone();
        let written = blocking(move || state_dir.set_unclaimed(id, why)).await;
        written.map_err(|cause| volume::Error::Local {
            path: daemon.options.state_dir.path().to_owned(),
            cause: Arc::new(std::io::Error::other(format!("{cause:#}"))),
        })?;
    }
    Ok(why.map(|why| (why, size)))
}

impl Migration {
    /// Its task runs until [`Self::stop`].
    pub fn start(daemon: &Daemon, volume: &Arc<Volume>, standing: Standing) -> Arc<Self> {
        let migration = Arc::new(Self {
            volume: Arc::clone(volume),
            standing: watch::Sender::new(standing),
            catalog: daemon.catalog.clone(),
            host: daemon.host.id().id,
            state_dir: daemon.options.state_dir.clone(),
            fetcher: Arc::clone(&daemon.fetcher),
            changing: Mutex::default(),
            task: Default::default(),
        });
        let this = Arc::clone(&migration);
        *migration.task.lock() = Some(tokio::spawn(async move { this.run().await }));
        migration
    }

    /// Ends the task at once, as a crash would.
    pub async fn stop(&self) {
        let task = self.task.lock().take();
        if let Some(task) = task {
            task.abort();
            let _ = task.await;
        }
        // Nothing will finish a hand-over now, and a command may be waiting for its end.
        self.standing.send_modify(|now| {
            if matches!(now.custody, Custody::Draining | Custody::Leaving) {
                now.custody = Custody::Here;
            }
        });
    }

    async fn run(&self) {
        // Its downloads go on after the guest has arrived.
        let warmer = LazyLock::new(|| self.fetcher.client());
        let mut changes = self.standing.subscribe();
        loop {
            let now = changes.borrow_and_update().clone();
            self.volume.set_eager(now.logging);
            match (&now.custody, now.queues) {
                (Custody::Leaving, _) => self.hand_over().await,
                (Custody::Away(_), Queues::Waiting) => self.arrive().await,
                _ => tokio::select! {
                    _ = changes.changed() => {}
                    () = self.meanwhile(&now, || Arc::clone(&warmer)) => {}
                },
            }
        }
    }

    /// What is done until something changes.
    async fn meanwhile(&self, now: &Standing, warmer: impl FnOnce() -> Arc<Client>) {
        match (&now.custody, now.queues) {
            (Custody::Away(Unclaimed::Incoming), _) => match self.volume.follow(&warmer()).await {},
            (Custody::Draining, _) => {
                // The hand-over meets any failure again, and reports it.
                let _ = self.volume.drain().await;
                self.standing.send_modify(|now| {
                    if matches!(now.custody, Custody::Draining) {
                        now.custody = Custody::Leaving;
                    }
                });
            }
            (Custody::Here, Queues::Running) if now.logging => loop {
                if let Err(error) = self.volume.publish_working_set().await {
                    tracing::debug!(%error, "cannot tell the destination what to fetch");
                }
                sleep(PUBLISH_EVERY).await;
            },
            (Custody::Here, Queues::Stopped) if !now.standby => {
                let pace = if now.connected {
                    WHILE_PAUSED
                } else {
                    WHILE_GONE
                };
                for delay in pace.delays() {
                    sleep(delay).await;
                    if self.volume.is_wanted().await.unwrap_or(false) {
                        return self.standing.send_modify(Standing::leave_if_stopped);
                    }
                }
            }
            _ => std::future::pending().await,
        }
    }

    async fn hand_over(&self) {
        let mut left_at = self.changing.lock().await;
        let mut last = LogSeq::default();
        let note = async |written| {
            last = written;
            self.record(Some(Unclaimed::HandedOver { written })).await;
        };
        let outcome = self.volume.hand_over(note).await;
        *left_at = Some(Instant::now());
        let volume = &self.volume.record().name;
        let custody = match outcome {
            Ok(()) => {
                tracing::info!(%volume, "handed over");
                Custody::Away(Unclaimed::HandedOver { written: last })
            }
            Err(error) => {
                tracing::error!(%volume, %error, "cannot hand the volume over");
                Custody::Lost(error)
            }
        };
        self.standing.send_modify(|now| now.custody = custody);
    }

    /// Claims the volume for a guest that waits, for as long as it does.
    async fn arrive(&self) {
        let since = Instant::now();
        // The claim that is in the way, and when it was first seen.
        let mut rival: Option<(Timestamp, Instant)> = None;
        for delay in CLAIM_RETRY.delays() {
            let overdue = rival.filter(|(_, seen)| seen.elapsed() > DISPLACE_AFTER);
            let Err(error) = self.claim(overdue.map(|(claim, _)| claim)).await else {
                return;
            };
            rival = match error {
                volume::Error::Catalog(catalog::Error::Held { since: claim, .. }) => {
                    let known = rival.filter(|&(known, _)| known == claim);
                    known.or(Some((claim, Instant::now())))
                }
                // An outage holds the rival up too.
                _ => None,
            };
            let now = self.standing.borrow().clone();
            if !matches!(
                (&now.custody, now.queues),
                (Custody::Away(_), Queues::Waiting)
            ) {
                return;
            }
            if is_held(&error)
                && since.elapsed() > ASK_AFTER
                && let Err(error) = self.ask().await
            {
                tracing::debug!(%error, "cannot ask for the volume");
            }
            let obstacle = match &error {
                volume::Error::Catalog(catalog::Error::Held { host, .. }) => {
                    format!("its guest waits for {host} to hand the volume over")
                }
                other => other.to_string(),
            };
            (self.standing).send_modify(|now| now.obstacle = Some(obstacle));
            if since.elapsed() > ASK_AFTER {
                sleep(delay).await;
            } else {
                sleep(CLAIM_POLL).await;
            }
        }
    }

    /// Asks the owner for the volume, unless the request is there. A host deletes it as it finishes
    /// a claim, even if it names the new epoch.
    async fn ask(&self) -> catalog::Result<()> {
        let record = self.volume.record();
        let epoch = self
            .catalog
            .names()
            .volume_info(record.clone())
            .await?
            .epoch;
        let migration = self.catalog.migration(record.id);
        match migration.is_requested(epoch).await {
            Ok(true) => Ok(()),
            _ => migration.request(epoch).await,
        }
    }

    /// One try at making this host the owner, if it is not.
    async fn claim(&self, displace: Option<Timestamp>) -> volume::Result<()> {
        let _changing = self.changing.lock().await;
        let custody = self.standing.borrow().custody.clone();
        let unchanged_since = match custody {
            Custody::Away(Unclaimed::Incoming) => None,
            Custody::Away(Unclaimed::HandedOver { written }) => Some(written),
            Custody::Here | Custody::Draining | Custody::Leaving => return Ok(()),
            Custody::Lost(reason) => return Err(reason),
        };
        let options = OpenOptions {
            arrival: Some(Arrival {
                unchanged_since,
                displace,
            }),
            ..OpenOptions::default()
        };
        let record = self.volume.record();
        match self.volume.claim(options).await {
            Ok(()) => {}
            Err(error) if error.may_pass() || is_held(&error) => return Err(error),
            Err(error) => {
                tracing::error!(volume = %record.name, %error, "the guest cannot have its disk");
                (self.standing).send_modify(|now| now.custody = Custody::Lost(error.clone()));
                return Err(error);
            }
        }
        tracing::info!(volume = %record.name, "claimed for its guest");
        self.record(None).await;
        self.standing.send_modify(Standing::claimed);
        let (catalog, stream) = (self.catalog.clone(), record.id);
        // What stays behind names an epoch that is over, and goes with the volume.
        tokio::spawn(async move { catalog.migration(stream).forget().await });
        Ok(())
    }

    fn is_away(&self) -> bool {
        matches!(self.standing.borrow().custody, Custody::Away(_))
    }

    fn is_handed_over(&self) -> bool {
        let custody = &self.standing.borrow().custody;
        matches!(custody, Custody::Away(Unclaimed::HandedOver { .. }))
    }

    /// For a command that needs the volume: takes it back if it was handed over, as for a save.
    pub async fn reclaim(&self) -> volume::Result<()> {
        let is_settled =
            |now: &Standing| !matches!(now.custody, Custody::Draining | Custody::Leaving);
        drop(self.standing.subscribe().wait_for(is_settled).await);
        match self.is_handed_over() {
            true => self.claim(None).await,
            false => Ok(()),
        }
    }

    /// For a detach: ends the task between two of its steps, and takes back a volume that no host
    /// has come for, so that it can be released. It waits out an outage.
    pub async fn finish(&self) -> volume::Result<()> {
        let changing = self.changing.lock().await;
        self.stop().await;
        let left_at = *changing;
        drop(changing);
        // The claim for a guest that was refused may stand, and no guest is left to refuse.
        self.standing.send_modify(|now| {
            if matches!(now.custody, Custody::Lost(_)) && self.volume.is_unclaimed() {
                now.custody = Custody::Away(Unclaimed::Incoming);
            }
        });
        let mut retries = 0;
        while self.is_away() {
            let on_offer = left_at.is_some_and(|at| at.elapsed() < ON_OFFER);
            let tried = match self.is_untaken().await {
                Ok(false) => break,
                Ok(true) if on_offer => Ok(()),
                Ok(true) => self.claim(None).await,
                Err(error) => Err(error.into()),
            };
            match tried {
                Err(error) if is_held(&error) => break,
                Err(error) if !error.is_outage() => return Err(error),
                _ if self.is_away() => CLAIM_RETRY.sleep(retries).await,
                _ => {}
            }
            retries = retries.saturating_add(1);
        }
        Ok(())
    }

    async fn is_untaken(&self) -> catalog::Result<bool> {
        let record = self.volume.record().clone();
        match self.catalog.names().volume_info(record).await {
            Err(catalog::Error::Unknown { .. }) => Ok(false),
            info => Ok(info?.is_held_by(self.host)),
        }
    }

    /// Tells the next daemon why the volume is unclaimed. Without that, it refuses the guest.
    pub async fn record(&self, unclaimed: Option<Unclaimed>) {
        let (state_dir, stream) = (self.state_dir.clone(), self.volume.record().id);
        if let Err(error) = blocking(move || state_dir.set_unclaimed(stream, unclaimed)).await {
            tracing::warn!(volume = %self.volume.record().name, "{error:#}");
        }
    }
}

fn is_held(error: &volume::Error) -> bool {
    matches!(error, volume::Error::Catalog(catalog::Error::Held { .. }))
}
