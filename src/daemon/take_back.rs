//! The part of `repair` that deals with the write logs that this host has set aside.

use anyhow::Result;

use super::job::Offline;
use crate::catalog::{Outcome, Source, Step, View, VolumeInfo};
use crate::format::record::Phase;
use crate::volume::{AsideLog, Fit};

impl Offline {
    /// Takes back each log that goes on from where its volume ends, and reports the others.
    pub async fn take_logs_back(&self, only: Option<&Source>, dry_run: bool) -> Result<Vec<Step>> {
        let (logs, mut steps) = (self.host.aside_logs().await?, Vec::new());
        if logs.is_empty() {
            return Ok(steps);
        }
        for log in &logs {
            let info = match self.catalog.names().find_by_id(log.stream).await {
                // The repair has reported that.
                Err(error) if error.is_damage() => continue,
                found => found?,
            };
            let is_wanted = |info: &VolumeInfo| match only {
                Some(Source::Either(name) | Source::Volume(name)) => *name == info.record.name,
                other => other.is_none(),
            };
            if let Some(info) = info.filter(is_wanted) {
                steps.extend(self.take_log_back(&info, log, dry_run).await?);
            }
        }
        Ok(steps)
    }

    async fn take_log_back(
        &self,
        info: &VolumeInfo,
        log: &AsideLog,
        dry_run: bool,
    ) -> Result<Option<Step>> {
        let volume = &info.record;
        let source = Source::Volume(volume.name.clone());
        let claimed_here = (info.manifest).was_served_by(log.epoch(), self.host_id().id);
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
