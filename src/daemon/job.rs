//! Work that needs a volume open. The daemon does it for a volume that it serves. For any other,
//! the command opens the volume itself, for just that long.

use std::sync::Arc;

use anyhow::{Result, anyhow, bail, ensure};
use jiff::Timestamp;

use super::erase::erase_removed;
use super::protocol::Job;
use super::services::open_host;
use super::signals::unless_stopped;
use super::state_dir::{StateDir, require_own};
use crate::cache::{Cache, Fetcher};
use crate::catalog::{self, Catalog, Takeover};
use crate::format::record::{Claim, HostId, Manifest, Phase, StreamKind, VolumeRecord};
use crate::format::{Name, StreamId};
use crate::store::is_same_store;
use crate::volume::{self, Collected, Host, OpenOptions, Tuning, Volume};

/// Only [`Job::Collect`] has something to report.
pub(super) async fn run(job: &Job, volume: &Volume) -> volume::Result<Option<Collected>> {
    match job {
        Job::Sync => volume.sync().await?,
        Job::Resize(size) => volume.resize(*size).await?,
        Job::Collect => return volume.collect().await.map(Some),
        Job::CreateSnapshot(name) => drop(volume.create_snapshot(name).await?),
        Job::RemoveSnapshot(name) => volume.remove_snapshot(name).await?,
    }
    Ok(None)
}

fn served_elsewhere(volume: &Name, host: &str, since: Timestamp) -> anyhow::Error {
    anyhow!("volume {volume} is served by {host} since {since:.0}; run this command there")
}

/// This host, as a command sees it without the daemon.
pub struct Offline {
    pub(super) catalog: Catalog,
    state_dir: StateDir,
    fetcher: Arc<Fetcher>,
    pub(super) host: Arc<Host>,
}

impl Offline {
    pub fn new(catalog: Catalog, state_dir: StateDir, tuning: Tuning) -> Result<Self> {
        require_own(state_dir.path(), "state directory")?;
        let (fetcher, host) = open_host(&catalog, &state_dir, Cache::disabled(), tuning)?;
        Ok(Self {
            catalog,
            state_dir,
            fetcher,
            host,
        })
    }

    pub fn host_id(&self) -> &HostId {
        self.host.id()
    }

    pub async fn run(&self, name: &Name, job: &Job) -> Result<Option<Collected>> {
        let info = self.catalog.names().info(name).await?;
        let record = info.record.clone();
        // A volume that no host holds is all in the store, unless it was taken from this host.
        if *job == Job::Sync && info.holder.is_none() {
            self.host.require_nothing_left_behind(&info).await?;
            return Ok(None);
        }
        // An attachment whose guest has not arrived, or has left, has no log to resume.
        if let Some(Claim { host, since, .. }) = &info.holder
            && self.host.unclaimed(record.id).await.is_some()
        {
            if !info.is_held_by(self.host.id().id) {
                return Err(served_elsewhere(name, &host.name, *since));
            }
            if *job == Job::Sync && info.manifest.handed_over {
                return Ok(None);
            }
        }
        if info.manifest.phase == Phase::Replica {
            bail!(
                "volume {name} is a replica, which only `replicate` changes; attach it to fail over"
            );
        }
        self.require_logs_store(&record, &info.manifest).await?;
        let attached = self.is_attached(&record)?;
        let client = self.fetcher.client();
        // A guest may be waiting for the daemon, which must find the very log that it left.
        let options = OpenOptions {
            resume: attached,
            ..OpenOptions::default()
        };
        let volume = match Volume::open(&self.host, &record, client, options).await {
            Err(volume::Error::Catalog(catalog::Error::Held { host, since, .. })) => {
                return Err(served_elsewhere(name, &host, since));
            }
            opened => opened?,
        };
        // A first signal ends the job and a second the release, so that one alone leaves no claim.
        let outcome = unless_stopped(run(job, &volume)).await;
        let ended = match attached {
            true => unless_stopped(volume.put_back()).await,
            false => unless_stopped(volume.close()).await,
        };
        outcome.and_then(|outcome| ended.map(|()| outcome))
    }

    /// A backup of the store names the same log, and opening it would move that log's writes there.
    /// Only the daemon takes another place to mean that the store has moved.
    async fn require_logs_store(&self, volume: &VolumeRecord, manifest: &Manifest) -> Result<()> {
        let Some(own) = self.host.store_of_log(volume, manifest).await? else {
            return Ok(());
        };
        let here = self.catalog.store().describe();
        ensure!(
            is_same_store(&own, &here),
            "this host's write log for volume {} was written for the store {own}; use that store, \
             or if it has moved to {here}, start the daemon and attach the volume",
            volume.name
        );
        Ok(())
    }

    /// `force` takes the volume from another host, or from a daemon here that is not running.
    pub async fn remove(&self, name: &Name, force: bool) -> Result<()> {
        let stream = self
            .catalog
            .names()
            .locate(StreamKind::Volume, name)
            .await?;
        let attached = self.attached_stream(name)? == Some(stream);
        if attached && (!force || self.state_dir.has_daemon()) {
            bail!("volume {name} is attached on this host; detach it first");
        }
        // An attachment goes with its log, which may be for the same volume in another store.
        if self.host.remove(name, stream, force).await? && attached {
            self.state_dir.forget(&name.clone().into())?;
        }
        erase_removed(&self.state_dir, stream).await;
        Ok(())
    }

    /// Removes a volume that the daemon has attached and cannot detach, as in a full store.
    /// `discard` asks the daemon to let go of it.
    pub async fn remove_served(&self, name: &Name, discard: impl Future) -> Result<()> {
        let stream = self
            .catalog
            .names()
            .locate(StreamKind::Volume, name)
            .await?;
        ensure!(
            self.attached_stream(name)? == Some(stream),
            "another volume named {name} is attached on this host; detach it first"
        );
        // The store comes first: it may refuse, and a detach that is under way ends only once fenced.
        let volume = (name, stream);
        catalog::remove_volume(&self.catalog, volume, self.host_id(), Takeover::Force).await?;
        discard.await;
        self.host.remove_logs(name, stream).await?;
        erase_removed(&self.state_dir, stream).await;
        // The daemon has used the room for its last uploads.
        catalog::sweep_thoroughly(&self.catalog).await?;
        Ok(())
    }

    /// The stream that is attached on this host under a name, whether or not the daemon runs.
    pub fn attached_stream(&self, name: &Name) -> Result<Option<StreamId>> {
        let record = self.state_dir.recall(&name.clone().into())?;
        Ok(record.map(|record| record.id))
    }

    fn is_attached(&self, volume: &VolumeRecord) -> Result<bool> {
        Ok(self.attached_stream(&volume.name)? == Some(volume.id))
    }
}
