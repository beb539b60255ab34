//! The part of `repair` that deals with the write logs that this host has set aside.

use anyhow::Result;

use super::job::Offline;
use crate::catalog::{Outcome, Source, Step, View};
use crate::format::record::{Phase, VolumeRecord};
use crate::volume::{AsideLog, Fit};

impl Offline {
    /// Takes back each log that goes on from where its volume ends, and reports the others.
    pub async fn take_logs_back(&self, only: Option<&Source>, dry_run: bool) -> Result<Vec<Step>> {
        let (logs, mut steps) = (self.host.aside_logs().await?, Vec::new());
        if logs.is_empty() {
            return Ok(steps);
        }
        let volumes = self.catalog.names().volumes().await?;
        for log in &logs {
            let is_wanted = |volume: &&VolumeRecord| {
                let is_named = |only: &Source| matches!(only, Source::Either(name) | Source::Volume(name) if *name == volume.name);
                volume.id == log.stream && only.is_none_or(is_named)
            };
            if let Some(volume) = volumes.iter().find(is_wanted) {
                steps.extend(self.take_log_back(volume, log, dry_run).await?);
            }
        }
        Ok(steps)
    }

    async fn take_log_back(
        &self,
        volume: &VolumeRecord,
        log: &AsideLog,
        dry_run: bool,
    ) -> Result<Option<Step>> {
        let source = Source::Volume(volume.name.clone());
        let (names, host) = (self.catalog.names(), self.host_id().id);
        let info = names.volume_info(volume.clone()).await?;
        let claimed_here = names.was_claimed_by(volume.id, log.epoch(), host).await?;
        let view = View::open(&self.catalog, &source).await?;
        let fit = log.fit(&view.state, &info.manifest, claimed_here);
        let stored = view.state.log_seq;
        view.close().await;
        let is_free = info.holder.is_none() && info.manifest.phase == Phase::Released;
        let (outcome, action) = match fit {
            Fit::Stored => return Ok(None),
            Fit::Diverged => (
                Outcome::Unrepaired,
                "the volume has changed since, so they would corrupt it; delete the folder once \
                 you have no use for them"
                    .to_owned(),
            ),
            Fit::Continues(_) if !is_free => (
                Outcome::Unrepaired,
                "detach the volume before anything writes to it, and run this again".to_owned(),
            ),
            Fit::Continues(records) => {
                if !dry_run {
                    self.host.take_back(volume, log, stored).await?;
                }
                let outcome = if dry_run {
                    Outcome::Planned
                } else {
                    Outcome::Done
                };
                (
                    outcome,
                    format!("store its last {records} records, and keep the folder"),
                )
            }
        };
        let damage = log.damage(stored).filter(|_| fit != Fit::Diverged);
        Ok(Some(Step {
            source,
            key: log.folder.display().to_string(),
            problem: "has writes that were set aside".to_owned(),
            action,
            lost: damage.map(|cause| format!("its writes from the damage on: {cause}")),
            outcome,
        }))
    }
}
