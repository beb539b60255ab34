//! Serving a request: from a standby VM if one works, and otherwise by starting one.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use jiff::Timestamp;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::Manager;
use super::state::{Phase, Slot};
use crate::daemon::explain;
use crate::format::Name;
use crate::format::pool::HistoryLine;
use crate::pool::policy::ImageIndex;
use crate::pool::protocol::{Handover, Offer};
use crate::pool::vm::{Stage, Vm, VmDir};

/// Why a standby VM could not be offered.
enum ResumeError {
    /// The VM is no good, and another may be.
    Broken(anyhow::Error),
    /// The request cannot be met, and trying other VMs would only use them up.
    Refused(anyhow::Error),
}

impl Manager {
    /// Gets a VM running for one caller. [`Self::settle`] must follow a success.
    pub(super) async fn offer(
        self: &Arc<Self>,
        image: &Name,
        name: Option<&Name>,
        cancel: &CancellationToken,
    ) -> Result<Offer> {
        let index = self.index_of(image).with_context(|| {
            format!("image {image} is not in the pool; add [pool.images.{image}] to the configuration and restart `pool run`")
        })?;
        let standby = self.offer_standby(index, name).await?;
        if let (None, Some(name)) = (&standby, name) {
            self.backend.require_unused(name).await?;
        }
        let hit = standby.is_some();
        self.count_request(index, hit);
        let vm = match standby {
            Some(vm) => vm,
            None => self.offer_new(index, name, cancel).await?,
        };
        let has_mac = (vm.record.recipe.args.iter()).any(|arg| arg.contains("{mac}"));
        let handover = Handover {
            image: image.clone(),
            volume: vm.record.current_volume().clone(),
            pid: vm.process.pid(),
            qmp: vm.dir.qmp(),
            console: vm.dir.console(),
            id: vm.dir.id(),
            hit,
            restored: vm.record.restored_from.is_some(),
            mac: has_mac.then(|| vm.dir.mac()),
        };
        Ok(Offer {
            dir: vm.dir,
            vm: handover,
        })
    }

    /// Frees the slot once the caller has gone. The VM is removed unless the caller accepted it.
    pub(super) fn close_offer(self: &Arc<Self>, dir: VmDir) {
        self.change(|state| match dir.read() {
            Ok(Some((Stage::Taken, record))) => {
                info!(vm = dir.id(), volume = %record.current_volume(), "handed over");
                state.slots.remove(&dir);
            }
            _ => self.discard(state, dir),
        });
    }

    async fn offer_standby(
        self: &Arc<Self>,
        image: ImageIndex,
        name: Option<&Name>,
    ) -> Result<Option<Vm>> {
        while let Some(mut vm) = self.change(|state| state.claim(image, Phase::Offered)) {
            match self.resume_standby(&mut vm, name).await {
                Ok(()) => return Ok(Some(vm)),
                Err(ResumeError::Broken(error)) => {
                    warn!(
                        vm = vm.dir.id(),
                        reason = explain(&error),
                        "a standby VM is unusable"
                    );
                    self.change(|state| self.discard(state, vm.dir));
                }
                Err(ResumeError::Refused(error)) => {
                    let intact = vm.record.renamed.is_none() && vm.pause().await.is_ok();
                    self.change(|state| {
                        match intact && vm.advance(Stage::Offered, Stage::Standby).is_ok() {
                            true => self.add_standby(state, vm),
                            false => self.discard(state, vm.dir),
                        }
                    });
                    return Err(error);
                }
            }
        }
        Ok(None)
    }

    /// The rename comes last, so that a VM that turns out to be broken never holds the name.
    async fn resume_standby(&self, vm: &mut Vm, name: Option<&Name>) -> Result<(), ResumeError> {
        vm.advance(Stage::Standby, Stage::Offered)
            .map_err(ResumeError::Broken)?;
        let promoted = self.backend.daemon.promote(vm.record.volume.clone());
        let (promoted, connected) = tokio::join!(promoted, self.require_connected(vm));
        match promoted {
            Ok(()) => {}
            Err(error) if error.is_not_attached() => return Err(ResumeError::Broken(error.into())),
            Err(error) => return Err(ResumeError::Refused(error.into())),
        }
        connected.map_err(ResumeError::Broken)?;
        vm.resume().await.map_err(ResumeError::Broken)?;
        match name {
            Some(name) => self
                .backend
                .rename(vm, name)
                .await
                .map_err(ResumeError::Refused),
            None => Ok(()),
        }
    }

    /// A miss. The VM is a real guest from the start: it takes no slot and yields to nobody.
    async fn offer_new(
        self: &Arc<Self>,
        image: ImageIndex,
        name: Option<&Name>,
        cancel: &CancellationToken,
    ) -> Result<Vm> {
        let image_name = &self.images[image.0].0;
        let dir = self.home.new_vm();
        self.change(|state| {
            state.slots.insert(
                dir.clone(),
                Slot {
                    image: None,
                    phase: Phase::Offered,
                },
            )
        });
        let offer = async {
            let launched = self.launch(&dir, image, false, cancel).await;
            if !cancel.is_cancelled() {
                self.change(|state| self.note_boot(state, image, &launched));
            }
            let mut vm = launched.with_context(|| format!("cannot boot image {image_name}"))?;
            vm.advance(Stage::Booting, Stage::Offered)?;
            if let Some(name) = name {
                self.backend.rename(&mut vm, name).await?;
            }
            Ok(vm)
        };
        offer
            .await
            .inspect_err(|_| self.change(|state| self.discard(state, dir.clone())))
    }

    fn count_request(&self, image: ImageIndex, hit: bool) {
        let line = HistoryLine {
            time: Timestamp::now(),
            image: self.images[image.0].0.clone(),
        };
        if let Err(error) = self.history.lock().append(&line) {
            warn!(%error, "cannot write the request history");
        }
        self.change(|state| {
            state.planner.record(since_epoch(line.time), image);
            state.images[image.0].hits += u64::from(hit);
            state.images[image.0].misses += u64::from(!hit);
        });
    }
}

pub(super) fn since_epoch(time: Timestamp) -> Duration {
    time.as_duration().try_into().unwrap_or_default()
}
