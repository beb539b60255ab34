//! Changing an attachment's limits. They are recorded first, so that a restart keeps them.

use std::fmt;

use anyhow::{Result, ensure};

use super::{Attachment, Daemon, DiskName, State};
use crate::format::limits::{LimitChange, Limits};
use crate::util::size::Size;

impl Daemon {
    /// Returns the limits that are then in force.
    pub(super) async fn limit(&self, disk: DiskName, change: LimitChange) -> Result<Limits> {
        let _lock = self.locks.lock(&disk).await;
        let Attachment { mut record, state } = self.require(&disk)?;
        let limits = record.options.limits.changed(change);
        if limits == record.options.limits {
            return Ok(limits);
        }
        ensure!(!record.leaving, "{disk} is being detached");
        record.options.limits = limits;
        self.remember(&record).await?;
        if let State::Open(served) = &state {
            served.volume.set_limits(limits);
        }
        self.set(record, state);
        tracing::info!(volume = %disk, "{limits}");
        Ok(limits)
    }
}

impl fmt::Display for Limits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let iops = self.max_iops.map(|rate| format!("{rate} IOPS"));
        let bandwidth = (self.max_bandwidth).map(|rate| format!("{}/s", Size(rate.get())));
        let rates: Vec<_> = iops.into_iter().chain(bandwidth).collect();
        match (rates.join(" and ").as_str(), self.burst_seconds) {
            ("", _) => f.write_str("unlimited"),
            (rates, 0) => write!(f, "limited to {rates}"),
            (rates, burst) => write!(f, "limited to {rates}, with bursts of {burst} s"),
        }
    }
}
