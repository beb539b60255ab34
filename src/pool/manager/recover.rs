//! Starting up: reads the history, and adopts or removes what an earlier manager left.

use std::fs::File;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::Manager;
use super::state::{Phase, Slot, State};
use super::take::since_epoch;
use crate::daemon::explain;
use crate::format::pool::VmRecord;
use crate::pool::config::Config;
use crate::pool::home::Home;
use crate::pool::policy::Capacity;
use crate::pool::vm::{self, Backend, Stage, Vm, VmDir};

impl Manager {
    pub(super) async fn open(
        config: Config,
        home: Home,
        lock: File,
        backend: Backend,
    ) -> Result<Arc<Self>> {
        let (history, requests) = home.history(config.window.get())?;
        let manager = Arc::new(Self {
            images: config.images.clone().into_iter().collect(),
            state: Mutex::new(State::new(&config)),
            history: Mutex::new(history),
            changed: watch::Sender::new(()),
            stopping: CancellationToken::new(),
            _lock: lock,
            config,
            backend,
            home,
        });
        for request in requests {
            if let Some(image) = manager.index_of(&request.image) {
                manager
                    .state
                    .lock()
                    .planner
                    .record(since_epoch(request.time), image);
            }
        }
        let mut room = manager.config.capacity();
        for dir in manager.home.vms()? {
            match dir.read() {
                Ok(Some((Stage::Taken, _))) => {}
                Ok(Some((stage, record))) => manager.recover(dir, stage, record, &mut room).await,
                // It was interrupted before anything else was made, or after all else was removed.
                Ok(None) => vm::forget_if_ended(&dir)?,
                Err(error) => warn!(reason = explain(&error), "leaving a VM alone"),
            }
        }
        Ok(manager)
    }

    async fn recover(
        self: &Arc<Self>,
        dir: VmDir,
        stage: Stage,
        record: VmRecord,
        room: &mut Capacity,
    ) {
        let image = self.index_of(&record.image);
        let adopt = async {
            ensure!(stage == Stage::Standby, "it was not standing by");
            let config = &self.images[image.context("its image is not in the pool")?.0].1;
            ensure!(
                record.recipe == config.recipe()
                    && (config.saved_state || record.restored_from.is_none()),
                "its image's settings have changed"
            );
            let vm = Vm::adopt(dir.clone(), record).await?;
            ensure!(room.reserve(config.memory.0), "the pool has shrunk");
            Ok(vm)
        };
        let adopted = adopt.await;
        self.change(|state| {
            state.slots.insert(
                dir.clone(),
                Slot {
                    image,
                    phase: Phase::Leaving(None),
                },
            );
            match adopted {
                Ok(vm) => {
                    info!(vm = dir.id(), image = %vm.record.image, "adopted a standby VM");
                    self.add_standby(state, vm);
                }
                Err(error) => {
                    info!(
                        vm = dir.id(),
                        reason = explain(&error),
                        "removing a leftover VM"
                    );
                    self.discard(state, dir);
                }
            }
        });
    }

    /// Removes the sockets and records of taken VMs that have ended. Their volumes are not touched.
    pub(super) fn forget_ended(&self) {
        for dir in self.home.vms().unwrap_or_default() {
            if matches!(dir.read(), Ok(Some((Stage::Taken, _))))
                && let Err(error) = vm::forget_if_ended(&dir)
            {
                warn!(reason = explain(&error), "cannot tidy up after a VM");
            }
        }
    }
}
