//! The answer to `pool status`.

use std::time::Instant;

use anyhow::Result;
use jiff::Timestamp;

use super::Manager;
use super::state::{Phase, State};
use crate::pool::protocol::{ImageStatus, Status, VmStatus};
use crate::pool::vm::{Process, Stage, VmDir};

impl Manager {
    pub(super) fn status(&self) -> Result<Status> {
        let now = Instant::now();
        let mut state = self.state.lock();
        let inventory = state.inventory(now);
        let targets = state.planner.targets(&inventory);
        let images = self.images.iter().zip(&state.images).enumerate();
        let images = images.map(|(index, ((name, config), image))| {
            let backoff = image.backoff.as_ref();
            let wait = backoff.and_then(|backoff| backoff.until.checked_duration_since(now));
            ImageStatus {
                name: name.clone(),
                target: targets[index],
                ready: inventory[index].ready,
                booting: inventory[index].booting,
                pack_kept: state.kept_packs.contains(image.saved.source(name)),
                hits: image.hits,
                misses: image.misses,
                failures: backoff.map_or(0, |backoff| backoff.failures),
                error: backoff.map(|backoff| backoff.reason.clone()),
                retry_at: wait.map(|wait| Timestamp::now() + wait),
                saved_state: config.saved_state.then(|| image.saved.status()),
            }
        });
        Ok(Status {
            policy: self.config.policy,
            size: self.config.capacity().instances,
            drained: state.drained,
            images: images.collect(),
            vms: self
                .home
                .vms()?
                .iter()
                .filter_map(|dir| vm_status(&state, dir))
                .collect(),
        })
    }
}

/// A taken VM is listed while it runs, so that one whose caller lost track of it can be found.
fn vm_status(state: &State, dir: &VmDir) -> Option<VmStatus> {
    let (stage, record) = dir.read().ok()??;
    let pid = Process::find(&dir.process())
        .ok()
        .flatten()
        .map(|process| process.pid());
    (stage != Stage::Taken || pid.is_some()).then(|| VmStatus {
        id: dir.id(),
        volume: record.current_volume().clone(),
        restored: record.restored_from.is_some(),
        image: record.image,
        state: stage,
        pid,
        error: match state.slots.get(dir).map(|slot| &slot.phase) {
            Some(Phase::Leaving(reason)) => reason.clone(),
            _ => None,
        },
    })
}
