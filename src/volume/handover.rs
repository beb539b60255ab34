//! Giving a volume to the host that its guest is moving to, and taking it there.
//!
//! The source marks the volume as handed over, and the destination claims it. A migration that
//! fails is the same in reverse. A guest that moves while it is paused gives its source no sign, so
//! its destination has to ask. A note on the local disk tells a restarted daemon why a volume that
//! it has attached is not its own.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::Volume;
use super::error::{Error, Result};
use super::guests::{Guest, Past};
use super::host::Host;
use super::log::StaleGuest;
use super::open::OpenOptions;
use super::warm;
use crate::catalog::{self, VolumeInfo};
use crate::format::StreamId;
use crate::format::attachment::Unclaimed;
use crate::format::cast::to_usize;
use crate::format::envelope::Record;
use crate::format::limits::Limits;
use crate::format::record::Phase;
use crate::uring::{IoMode, blocking};
use crate::util::retry::Backoff;

/// How long a detach leaves a volume that was just handed over for its destination to claim.
const ON_OFFER: Duration = Duration::from_secs(2);
const TAKE_BACK_RETRY: Backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(1));
const MAX_NOTE_BYTES: u64 = 4096;

/// Whether a volume that this host does not own can be claimed for a guest.
pub(super) enum Availability {
    /// With the limits that the guest had, if it had any.
    Available(Option<Limits>),
    /// Not yet, for this reason.
    Held(String),
    Refused(StaleGuest),
}

pub(super) fn is_held(error: &Error) -> bool {
    matches!(error, Error::Catalog(catalog::Error::Held { .. }))
}

impl Host {
    /// Fails with `Held` if another host has the volume, even one that has handed it over.
    pub fn require_not_held_elsewhere(&self, info: &VolumeInfo) -> catalog::Result<()> {
        match &info.holder {
            Some(claim) if !info.is_held_by(self.id().id) => Err(catalog::Error::Held {
                volume: info.record.name.clone(),
                host: claim.host.name.clone(),
                since: claim.since,
            }),
            _ => Ok(()),
        }
    }

    fn unclaimed_folder(&self) -> PathBuf {
        self.state_dir.join("unclaimed")
    }

    /// Without a readable note, the volume is resumed from its log, or refused for the lack of one.
    pub async fn unclaimed(self: &Arc<Self>, volume: StreamId) -> Option<Unclaimed> {
        let read = self.on_disk(move |host| {
            let folder = host.unclaimed_folder();
            let name = volume.to_string();
            if !host.disk.list(&folder)?.contains(&name) {
                return Ok(None);
            }
            let file = host.disk.open(&folder.join(name), IoMode::Buffered)?;
            let mut bytes = vec![0; to_usize(file.size()?.min(MAX_NOTE_BYTES))];
            file.read_at(&mut bytes, 0)?;
            Ok(Unclaimed::decode(&bytes).ok())
        });
        read.await.ok().flatten()
    }

    /// Notes durably why an attached volume is not this host's, or that it is.
    pub(super) async fn set_unclaimed(
        self: &Arc<Self>,
        volume: StreamId,
        why: Option<Unclaimed>,
    ) -> Result<()> {
        self.on_disk(move |host| {
            let folder = host.unclaimed_folder();
            let name = volume.to_string();
            let path = folder.join(&name);
            if let Some(why) = why {
                host.disk.create_folder(&folder)?;
                let staged = path.with_extension("new");
                let file = host.disk.open(&staged, IoMode::Buffered)?;
                file.set_size(0)?;
                file.write_at(&why.encode(), 0)?;
                file.sync()?;
                host.disk.rename(&staged, &path)?;
            } else if host.disk.list(&folder)?.contains(&name) {
                host.disk.remove(&path)?;
            } else {
                return Ok(());
            }
            host.disk.sync_folder(&folder)
        })
        .await
    }
}

impl Volume {
    /// While set, writes are uploaded at once, and the guest is slowed to keep the backlog short.
    pub(super) fn set_eager(&self, eager: bool) {
        self.disk.log().iter().for_each(|log| log.set_eager(eager));
    }

    /// Tells the next host which parts of the disk to fetch.
    pub(super) async fn publish_working_set(&self) -> Result<()> {
        let host = &self.disk.host;
        let (layout, cache) = (self.layout(), Arc::clone(host.fetcher.cache()));
        let set = blocking(move || warm::working_set(&layout, &cache)).await;
        let migration = host.catalog.migration(self.record.id);
        Ok(migration.put_working_set(&set).await?)
    }

    /// Whether another host has a guest that waits for this volume.
    pub(super) async fn is_wanted(&self) -> Result<bool> {
        let epoch = self.writer().await?.uploader.owner.epoch();
        let migration = self.disk.host.catalog.migration(self.record.id);
        Ok(migration.is_requested(epoch).await?)
    }

    /// The part of a hand-over that may be cancelled: it returns when every write is stored.
    pub(super) async fn drain(&self) -> Result<()> {
        self.writer().await?.uploader.drain().await
    }

    /// Stores everything, and lets a host that expects the guest claim the volume. Drop the channels
    /// first. It waits out an outage.
    pub(super) async fn hand_over(&self) -> Result<()> {
        let writer = self.writer().await?;
        let uploader = &writer.uploader;
        uploader.log.stop(Error::Closed);
        uploader.drain().await?;
        let _no_more_maintenance = writer.collector.interrupt().await;
        uploader.halt(Error::Closed);
        // From here on, only the store can tell a restarted daemon whose the volume is.
        self.disk.local_map.remove().await;
        self.note_unclaimed(Some(Unclaimed::HandedOver {})).await;
        // The collector's last object may still take effect, but it holds no write.
        let head = uploader.head();
        let stops = self.stops_to_store();
        let mark = || {
            uploader.owner.commit(|manifest| {
                (manifest.handed_over, manifest.floor) = (true, head.position.seq);
                manifest.stops.clone_from(&stops);
                Ok(())
            })
        };
        match uploader.persist(mark).await {
            // The destination may claim as soon as it sees the manifest. It has every write.
            Ok(()) | Err(catalog::Error::Fenced { .. }) => {}
            Err(error) => return Err(error.into()),
        }
        *self.handed_over_at.lock() = Some(Instant::now());
        if let Err(error) = uploader.log.destroy().await {
            tracing::warn!(volume = self.disk.name, %error, "cannot remove an empty write log");
        }
        self.unclaim().await;
        tracing::info!(volume = self.disk.name, "handed over");
        Ok(())
    }

    /// If the note cannot be written, the next daemon refuses the guest.
    async fn note_unclaimed(&self, why: Option<Unclaimed>) {
        if let Err(error) = self.disk.host.set_unclaimed(self.record.id, why).await {
            tracing::warn!(volume = self.disk.name, %error, "cannot note who owns the volume");
        }
    }

    /// Looks whether a claim for this guest could succeed. If `may_ask`, and the guest has come from
    /// another host, it asks the owner to hand the volume over.
    ///
    /// This only spares a stale guest's volume a claim: [`Self::recognize`] decides after the claim.
    pub(super) async fn availability(&self, guest: &Guest, may_ask: bool) -> Result<Availability> {
        let host = &self.disk.host;
        let info = host
            .catalog
            .names()
            .volume_info(self.record.clone())
            .await?;
        let manifest = &info.manifest;
        if manifest.phase == Phase::Replica {
            return Ok(Availability::Refused(StaleGuest::Unknown));
        }
        if info.is_held_by(host.id().id) {
            return Ok(Availability::Available(None));
        }
        let holder = match host.require_not_held_elsewhere(&info) {
            Err(catalog::Error::Held { host, .. }) => Some(host),
            _ => None,
        };
        match (holder, guest.past) {
            (None, Past::None) => return Ok(Availability::Available(None)),
            // The volume's own guest is elsewhere, and may be paused or on its way.
            (Some(holder), Past::None) => {
                let problem = format!("its guest is new, and waits for {holder} to detach it");
                return Ok(Availability::Held(problem));
            }
            (Some(holder), _) if !manifest.handed_over => {
                let migration = host.catalog.migration(self.record.id);
                // A host deletes the request as it finishes a claim, even if it names the new epoch.
                if may_ask
                    && !migration
                        .is_requested(manifest.epoch)
                        .await
                        .unwrap_or(false)
                {
                    migration.request(manifest.epoch).await?;
                }
                let problem = format!("its guest waits for {holder} to hand the volume over");
                return Ok(Availability::Held(problem));
            }
            _ => {}
        }
        let newest = manifest.stops.iter().map(|stop| stop.written).max();
        let found = guest.find_stop(&manifest.stops, newest.unwrap_or_default());
        Ok(found.map_or_else(Availability::Refused, |stop| {
            Availability::Available(stop.limits)
        }))
    }

    /// Claims a volume that is free, or that its last owner has handed over.
    pub(super) async fn claim_handed_over(&self) -> Result<()> {
        let options = OpenOptions {
            arrival: true,
            ..OpenOptions::default()
        };
        self.claim(options).await?;
        tracing::info!(volume = self.disk.name, "claimed");
        self.note_unclaimed(None).await;
        let catalog = self.disk.host.catalog.clone();
        let stream = self.record.id;
        // What stays behind names an epoch that is over, and goes with the volume.
        tokio::spawn(async move { catalog.migration(stream).forget().await });
        Ok(())
    }

    /// Like [`Self::close`], but it also releases a volume that was handed over and that no host has
    /// come for. It waits out an outage.
    pub async fn detach(&self) -> Result<()> {
        let mut retries = 0;
        while self.is_unclaimed() {
            match self.take_back().await {
                Ok(false) => {}
                Err(error) if error.is_outage() => {}
                finished => {
                    self.note_unclaimed(None).await;
                    finished?;
                    break;
                }
            }
            TAKE_BACK_RETRY.sleep(retries).await;
            retries = retries.saturating_add(1);
        }
        self.close().await
    }

    /// False while the volume is this host's to take back, and its destination may yet claim it.
    async fn take_back(&self) -> Result<bool> {
        let host = &self.disk.host;
        match host.catalog.names().volume_info(self.record.clone()).await {
            Ok(info) if info.is_held_by(host.id().id) => {}
            Ok(_) | Err(catalog::Error::Unknown { .. }) => return Ok(true),
            Err(error) => return Err(error.into()),
        }
        if (self.handed_over_at.lock()).is_some_and(|at| at.elapsed() < ON_OFFER) {
            return Ok(false);
        }
        match self.claim_handed_over().await {
            Err(error) if !is_held(&error) => Err(error),
            _ => Ok(true),
        }
    }
}
