//! Finds standby VMs that have lost their disks.
//!
//! If the daemon restarts while a VM is paused, QEMU before 9.1 connects again but never repeats the
//! handshake, and its disk hangs for good. Such a VM is replaced.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::Manager;
use super::state::Phase;
use crate::daemon::{DiskName, Status, explain};
use crate::pool::vm::Vm;

/// QEMU tries to reconnect at least once a second.
const RECONNECT_PATIENCE: Duration = Duration::from_secs(5);
const RECONNECT_POLL: Duration = Duration::from_millis(50);
const CHECK_EVERY: Duration = Duration::from_secs(5);

fn lacks_handshake(status: &Status, vm: &Vm) -> bool {
    let disk = DiskName::from(vm.record.volume.clone());
    (status.volumes.iter()).any(|v| v.name == disk && v.activity.handshaken == Some(false))
}

impl Manager {
    /// Waits for a QEMU that is reconnecting. A daemon that does not answer is not the VM's fault.
    pub(super) async fn require_connected(&self, vm: &Vm) -> Result<()> {
        let deadline = Instant::now() + RECONNECT_PATIENCE;
        while let Ok(status) = self.backend.daemon.status().await
            && lacks_handshake(&status, vm)
        {
            ensure!(
                Instant::now() < deadline,
                "its QEMU has not reconnected to the daemon; before 9.1, a paused one cannot"
            );
            sleep(RECONNECT_POLL).await;
        }
        Ok(())
    }

    /// It runs for as long as the manager does.
    pub(super) async fn replace_stranded(self: &Arc<Self>) {
        loop {
            sleep(CHECK_EVERY).await;
            let Ok(status) = self.backend.daemon.status().await else {
                continue;
            };
            let ready = |phase: &Phase| match phase {
                Phase::Ready(vm) if lacks_handshake(&status, vm) => Some(vm.clone()),
                _ => None,
            };
            let suspects: Vec<Vm> = {
                let state = self.state.lock();
                (state.slots.values().filter_map(|slot| ready(&slot.phase))).collect()
            };
            let check = |vm: Vm| async move {
                let Err(error) = self.require_connected(&vm).await else {
                    return;
                };
                self.change(|state| {
                    let slot = state.slots.get(&vm.dir);
                    if slot.is_some_and(|slot| matches!(slot.phase, Phase::Ready(_))) {
                        warn!(
                            vm = vm.dir.id(),
                            reason = explain(&error),
                            "a standby VM is unusable"
                        );
                        self.discard(state, vm.dir);
                    }
                });
            };
            futures::future::join_all(suspects.into_iter().map(check)).await;
        }
    }
}
