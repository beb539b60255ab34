//! The commands that act on a disk that is attached.

use anyhow::{Result, bail, ensure};

use super::front_end::FrontEnd;
use super::job;
use super::protocol::{Detach, Job, Refusal};
use super::registry::Daemon;
use crate::format::Name;
use crate::format::attachment::DiskName;
use crate::format::limits::{LimitChange, Limits};
use crate::volume::{Collected, Ending, Event, State, Volume};

impl Daemon {
    pub async fn detach(&self, disk: DiskName, how: Detach) -> Result<()> {
        let _lock = self.locks.lock(&disk).await;
        let attachment = self.require(&disk)?;
        if let Some(served) = attachment.served() {
            ensure!(
                how != Detach::IfUnused || !served.is_in_use().await,
                "{disk} is in use by a guest"
            );
            if served.is_connected() {
                tracing::warn!(volume = %disk, "detaching while a guest is connected");
            }
        }
        let ending = match how {
            Detach::Discard => Ending::Discard,
            Detach::Always | Detach::IfUnused => Ending::Store,
        };
        attachment.detach(ending).await
    }

    /// Returns the limits that are then in force.
    pub async fn limit(&self, disk: DiskName, change: LimitChange) -> Result<Limits> {
        let _lock = self.locks.lock(&disk).await;
        let attachment = self.require(&disk)?;
        let before = attachment.record().options.limits;
        let limits = before.changed(change);
        if limits != before {
            (attachment.update(|record| record.options.limits = limits)).await?;
            tracing::info!(volume = %disk, "{limits}");
        }
        Ok(limits)
    }

    pub async fn promote(&self, volume: Name) -> Result<()> {
        let disk = volume.into();
        let _lock = self.locks.lock(&disk).await;
        let attachment = self.require(&disk)?;
        (attachment.update(|record| record.options.standby = false)).await
    }

    pub async fn rename(&self, volume: Name, name: Name) -> Result<()> {
        let from = DiskName::from(volume);
        let to = DiskName::from(name);
        ensure!(from != to, "volume {to} already has that name");
        // Always in this order, so that two renames cannot wait for each other.
        let _first = self.locks.lock((&from).min(&to)).await;
        let _second = self.locks.lock((&from).max(&to)).await;
        let attachment = self.require(&from)?;
        let served = attachment.require_served().await?;
        ensure!(self.attachment(&to).is_none(), "volume {to} already exists");
        if !served.volume.is_ephemeral() {
            served.volume.rename(&to.volume).await?;
        }
        attachment.rename(to).await
    }

    pub async fn run_job(&self, volume: Name, job: Job) -> Result<Option<Collected>> {
        let disk = volume.into();
        // The lock waits out an attach or a detach. It is not kept: a long job must delay neither.
        let lock = self.locks.lock(&disk).await;
        let attachment = self.require(&disk)?;
        drop(lock);
        let lifecycle = &attachment.lifecycle;
        if job != Job::Sync {
            // A volume that was handed over to a file is taken back.
            (lifecycle.wait_for(|state| !matches!(state, State::Draining))).await;
            let state = lifecycle.request(Event::Needed).await;
            if let (State::Away(_), Some(problem)) = (state, lifecycle.problem()) {
                bail!(problem);
            }
        }
        let served = attachment.require_served().await?;
        ensure!(
            !served.volume.is_ephemeral() || matches!(job, Job::Resize(_) | Job::Collect),
            "volume {disk} is ephemeral, so nothing of it goes to the store and it has no \
             snapshots; attach a volume without --ephemeral for that"
        );
        // The command goes on as on any host that does not hold the volume.
        if served.volume.is_frozen()
            || (job == Job::Sync && self.may_be_elsewhere(&served.volume).await?)
        {
            bail!(Refusal::NotAttached(disk));
        }
        let outcome = job::run(&job, &served.volume).await?;
        if let Job::Resize(_) = job {
            served.with_front_end(FrontEnd::size_changed);
        }
        Ok(outcome)
    }

    /// Whether another host may have writes to an attached volume, as before or after a migration.
    async fn may_be_elsewhere(&self, volume: &Volume) -> Result<bool> {
        if !volume.is_unclaimed() {
            return Ok(false);
        }
        let names = self.services.catalog.names();
        match names.volume_info(volume.record().clone()).await {
            Err(error) if error.is_damage() => Ok(true),
            Err(error) => Err(error.into()),
            Ok(info) => Ok((self.services.host.require_not_held_elsewhere(&info)).is_err()),
        }
    }
}
