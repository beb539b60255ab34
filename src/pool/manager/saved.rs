//! Chooses between a restore and a boot, and follows the images' saved states in the store.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tracing::{debug, info, warn};

use super::state::{KnownState, Phase};
use super::{Manager, lacks_daemon};
use crate::catalog;
use crate::daemon::explain;
use crate::format::record::ImageRecord;
use crate::pool::policy::ImageIndex;
use crate::pool::vm::{NoUsableState, Vm, VmDir};

/// The longest between two looks at the store.
const FOLLOW_EVERY: Duration = Duration::from_secs(30);

impl Manager {
    /// Restores a VM if it can, and otherwise boots one. After an error, the caller must destroy `dir`.
    pub(super) async fn launch(
        self: &Arc<Self>,
        dir: &VmDir,
        image: ImageIndex,
        standby: bool,
        cancel: &CancellationToken,
    ) -> Result<Vm> {
        let (name, config) = &self.images[image.0];
        if let Some(state) = self.look_up_state(image).await
            && self.state.lock().images[image.0]
                .saved
                .is_due(Instant::now())
        {
            let restore = (self.backend).restore(dir, name, config, &state, standby, cancel);
            match restore.await {
                Ok(vm) => {
                    self.change(|state| state.images[image.0].saved.restored());
                    return Ok(vm);
                }
                Err(error) if cancel.is_cancelled() || lacks_daemon(&error) => return Err(error),
                Err(error) => {
                    let reason = explain(&error);
                    warn!(image = %name, reason, "cannot restore; booting instead");
                    self.change(|all| all.images[image.0].saved.failed(state.id, reason));
                    self.backend.destroy(dir).await?;
                }
            }
        }
        (self.backend.launch(dir, name, config, standby, cancel)).await
    }

    /// Also removes the standbys that came from a state that is no longer the image's.
    async fn look_up_state(self: &Arc<Self>, image: ImageIndex) -> Option<ImageRecord> {
        let (name, config) = &self.images[image.0];
        if !config.saved_state {
            return None;
        }
        let found = match self.backend.saved_state(name, config).await {
            Err(error) if !is_final(&error) => {
                debug!(image = %name, reason = explain(&error), "cannot look for a saved state");
                self.state.lock().images[image.0].saved.unusable = Some(explain(&error));
                return None;
            }
            found => found,
        };
        let known = found.as_ref().ok().map(|state| KnownState {
            id: state.id,
            name: state.name.clone(),
            created: state.created,
        });
        let current = known.as_ref().map(|state| state.id);
        self.change(|state| {
            let saved = &mut state.images[image.0].saved;
            saved.found(known, found.as_ref().err().map(explain));
            let slots = (state.slots.values()).filter(|slot| slot.image == Some(image));
            let outdated = slots.filter_map(|slot| match &slot.phase {
                Phase::Ready(vm) if Some(vm.record.restored_from?) != current => {
                    Some(vm.dir.clone())
                }
                _ => None,
            });
            for dir in outdated.collect::<Vec<_>>() {
                info!(vm = dir.id(), image = %name, "its saved state was replaced or removed");
                self.discard(state, dir);
            }
        });
        found.ok()
    }

    /// It runs for as long as the manager does.
    pub(super) async fn follow_saved_states(self: &Arc<Self>) {
        loop {
            for image in 0..self.images.len() {
                self.look_up_state(ImageIndex(image)).await;
            }
            sleep(FOLLOW_EVERY.min(self.config.interval.0)).await;
        }
    }
}

/// False for an outage or damage, which says nothing of the standbys that were restored before it.
fn is_final(error: &anyhow::Error) -> bool {
    error.is::<NoUsableState>()
        || matches!(error.downcast_ref(), Some(catalog::Error::Unknown { .. }))
}
