//! `pool run`: keeps the pool as the planner wants it.
//!
//! One loop starts boots and removals, each of which is a task that owns its slot until it ends.
//! Whatever changes the state wakes that loop. Standby VMs outlive the manager, and the next one
//! adopts them.

mod recover;
mod saved;
mod server;
mod state;
mod status;
mod stranded;
mod take;

use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::client::{Client, NotRunning};
use super::config::{Config, ImageConfig};
use super::home::{HistoryFile, Home};
use super::policy::ImageIndex;
use super::vm::{Backend, Stage, Vm, VmDir};
use crate::daemon::{ClientError, explain};
use crate::format::Name;
use crate::util::retry::{Backoff, Retryable};
use state::{Phase, Slot, State};

/// How long a stopping manager spends on unfinished boots. Its successor removes what is left.
const STOP_PATIENCE: Duration = Duration::from_secs(20);
const REMOVAL_BACKOFF: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(30));
/// How often the daemon is told again which packs to keep, in case it has restarted.
const PACK_REMINDER: Duration = Duration::from_secs(30);

pub struct Manager {
    config: Config,
    /// The configured images, by [`ImageIndex`].
    images: Vec<(Name, ImageConfig)>,
    backend: Backend,
    home: Home,
    history: Mutex<HistoryFile>,
    state: Mutex<State>,
    changed: watch::Sender<()>,
    stopping: CancellationToken,
    _lock: File,
}

/// Manages the pool until `stop` completes.
pub async fn run(
    config: Config,
    state_dir: &Path,
    backend: Backend,
    stop: impl Future,
) -> Result<()> {
    config.validate()?;
    let home = Home::in_state_dir(state_dir);
    let lock = home.lock().await?;
    // Starting afresh also proves that a daemon runs here, and on the same store.
    backend.daemon.keep_packs(Vec::new()).await?;
    let manager = Manager::open(config, home, lock, backend).await?;
    let listener = server::listen(&manager.home)?;
    info!(policy = %manager.config.policy, size = manager.config.size, "the pool is open");
    let _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
    tokio::select! {
        _ = stop => {}
        () = manager.serve(listener) => {}
        () = manager.keep_filled() => {}
        () = manager.keep_packs() => {}
        () = manager.replace_stranded() => {}
        () = manager.follow_saved_states() => {}
    }
    manager.stopping.cancel();
    let at_rest = |state: &State| {
        state
            .slots
            .values()
            .all(|slot| matches!(slot.phase, Phase::Ready(_)))
            .then_some(())
    };
    if timeout(STOP_PATIENCE, manager.wait_for(at_rest))
        .await
        .is_err()
    {
        warn!("some VMs are not yet removed; the next `pool run` or `pool drain` will finish that");
    }
    Ok(())
}

/// Removes all standby VMs: through the manager, or here if none is running.
pub async fn drain(state_dir: &Path, backend: impl FnOnce() -> Result<Backend>) -> Result<()> {
    match Client::new(state_dir).drain().await {
        Err(error) if error.is::<NotRunning>() => drain_unmanaged(state_dir, backend()?).await,
        drained => drained,
    }
}

async fn drain_unmanaged(state_dir: &Path, backend: Backend) -> Result<()> {
    let home = Home::in_state_dir(state_dir);
    if !home.path().exists() {
        return Ok(());
    }
    let lock = home.lock().await?;
    // A daemon that does not answer keeps no packs, and shows up below if any volume needs it.
    let _ = backend.daemon.keep_packs(Vec::new()).await;
    // A pool with no room adopts nothing.
    let manager = Manager::open(Config::default(), home, lock, backend).await?;
    manager.drain().await
}

/// Such a failure is no fault of an image or of its saved state.
fn lacks_daemon(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(ClientError::NotRunning(_)))
}

impl Manager {
    fn index_of(&self, image: &Name) -> Option<ImageIndex> {
        self.images
            .iter()
            .position(|(name, _)| name == image)
            .map(ImageIndex)
    }

    /// Changes the state, and wakes whoever waits for a change.
    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.changed.send_replace(());
        result
    }

    async fn wait_for<T>(&self, check: impl Fn(&State) -> Option<T>) -> T {
        let mut changed = self.changed.subscribe();
        loop {
            if let Some(value) = check(&self.state.lock()) {
                return value;
            }
            // The sender is a field of `self`, so this cannot fail.
            let _ = changed.changed().await;
        }
    }

    async fn keep_filled(self: &Arc<Self>) {
        let mut changed = self.changed.subscribe();
        let mut next_update = Instant::now();
        loop {
            let now = Instant::now();
            let update = now >= next_update;
            if update {
                next_update = now + self.config.interval.0;
                self.forget_ended();
            }
            let next_retry = self.start_steps(now, update);
            let wake = next_retry.map_or(next_update, |retry| retry.min(next_update));
            tokio::select! {
                _ = changed.changed() => {}
                () = sleep_until(wake.into()) => {}
            }
        }
    }

    /// Starts what the planner asks for, and returns when a back-off will next end.
    fn start_steps(self: &Arc<Self>, now: Instant, update: bool) -> Option<Instant> {
        let mut state = self.state.lock();
        let inventory = state.inventory(now);
        if update {
            state.planner.update(&inventory);
        }
        let steps = state.planner.next_steps(&inventory);
        for image in steps.discard {
            if let Some(vm) = state.claim(image, Phase::Leaving(None)) {
                info!(vm = vm.dir.id(), image = %vm.record.image, "making room for a likelier image");
                self.discard(&mut state, vm.dir);
            }
        }
        for image in steps.boot {
            let (dir, cancel) = (self.home.new_vm(), self.stopping.child_token());
            let phase = Phase::Booting(cancel.clone());
            state.slots.insert(
                dir.clone(),
                Slot {
                    image: Some(image),
                    phase,
                },
            );
            tokio::spawn(Arc::clone(self).fill(dir, image, cancel));
        }
        state.next_retry(now)
    }

    async fn fill(self: Arc<Self>, dir: VmDir, image: ImageIndex, cancel: CancellationToken) {
        let name = &self.images[image.0].0;
        let started = Instant::now();
        let prepared = async {
            let vm = self.launch(&dir, image, true, &cancel).await?;
            vm.pause().await?;
            Ok(vm)
        };
        let prepared = prepared.await;
        self.change(|state| {
            // The record and the slot change under one lock, so `pool status` never sees only one.
            let prepared =
                prepared.and_then(|vm| vm.advance(Stage::Booting, Stage::Standby).map(|()| vm));
            if !cancel.is_cancelled() {
                self.note_boot(state, image, &prepared);
            }
            match prepared {
                Ok(vm) => {
                    info!(vm = dir.id(), image = %name, took = ?started.elapsed(), "standing by");
                    self.add_standby(state, vm);
                }
                Err(_) => self.discard(state, dir),
            }
        });
    }

    /// Starts, lengthens or ends an image's back-off.
    fn note_boot(&self, state: &mut State, image: ImageIndex, outcome: &Result<Vm>) {
        let Err(error) = outcome else {
            state.images[image.0].backoff = None;
            return;
        };
        let reason = explain(error);
        warn!(image = %self.images[image.0].0, reason, "a boot failed");
        state.images[image.0].back_off(reason, !lacks_daemon(error), Instant::now());
    }

    /// Makes a paused VM available, for as long as its process lives.
    fn add_standby(self: &Arc<Self>, state: &mut State, vm: Vm) {
        if state.drained {
            return self.discard(state, vm.dir);
        }
        state.set_phase(&vm.dir, Phase::Ready(vm.clone()));
        let manager = Arc::clone(self);
        tokio::spawn(async move {
            let gone = |state: &State| (!state.slots.contains_key(&vm.dir)).then_some(());
            tokio::select! {
                () = vm.process.exited() => {}
                () = manager.wait_for(gone) => return,
            }
            manager.change(|state| {
                if state
                    .slots
                    .get(&vm.dir)
                    .is_some_and(|slot| matches!(slot.phase, Phase::Ready(_)))
                {
                    warn!(vm = vm.dir.id(), image = %vm.record.image, "a standby VM died");
                    manager.discard(state, vm.dir);
                }
            });
        });
    }

    /// Removes a VM, unless it was taken, and then frees its slot. It tries until it succeeds.
    fn discard(self: &Arc<Self>, state: &mut State, dir: VmDir) {
        let image = state.slots.get(&dir).and_then(|slot| slot.image);
        state.slots.insert(
            dir.clone(),
            Slot {
                image,
                phase: Phase::Leaving(None),
            },
        );
        let manager = Arc::clone(self);
        tokio::spawn(async move {
            let mut failures = 0;
            let report = |error: &anyhow::Error, _| {
                failures += 1;
                // The first tries may race with a request that a killed manager left with the daemon.
                if failures > 3 {
                    let reason = explain(error);
                    warn!(vm = dir.id(), reason, "cannot remove a VM yet");
                    manager.change(|state| state.set_phase(&dir, Phase::Leaving(Some(reason))));
                }
            };
            let destroy = || manager.backend.destroy(&dir);
            if destroy
                .retry(REMOVAL_BACKOFF.delays())
                .notify(report)
                .await
                .is_ok()
            {
                manager.change(|state| state.slots.remove(&dir));
            }
        });
    }

    /// Stops refilling for good, and returns when the pool is empty.
    async fn drain(self: &Arc<Self>) -> Result<()> {
        self.change(|state| {
            state.drained = true;
            let mut ready = Vec::new();
            for (dir, slot) in &mut state.slots {
                match &mut slot.phase {
                    Phase::Booting(cancel) => cancel.cancel(),
                    Phase::Ready(_) => ready.push(dir.clone()),
                    // Only a failure from now on should fail this drain.
                    Phase::Leaving(reason) => *reason = None,
                    Phase::Offered => {}
                }
            }
            for dir in ready {
                self.discard(state, dir);
            }
        });
        let stuck = |state: &State| {
            let reason = |slot: &Slot| match &slot.phase {
                Phase::Leaving(reason) => reason.clone(),
                _ => None,
            };
            state
                .slots
                .values()
                .map(reason)
                .collect::<Option<Vec<String>>>()
        };
        match self.wait_for(stuck).await.as_slice() {
            [] => Ok(()),
            all @ [reason, ..] => bail!(
                "{} of the pool's VMs could not be removed: {reason}",
                all.len()
            ),
        }
    }

    /// The cheaper tier: has the daemon cache the boot packs or saved states of likely images that
    /// got no VM.
    async fn keep_packs(&self) {
        let mut changed = self.changed.subscribe();
        let mut remind = true;
        loop {
            let wanted = self.wanted_packs();
            if remind || wanted != self.state.lock().kept_packs {
                match self.backend.daemon.keep_packs(wanted.clone()).await {
                    Ok(()) => self.state.lock().kept_packs = wanted,
                    Err(error) => {
                        warn!(%error, "cannot have boot packs kept");
                        sleep(PACK_REMINDER).await;
                    }
                }
            }
            remind = timeout(PACK_REMINDER, changed.changed()).await.is_err();
        }
    }

    /// The likeliest come first, since they have the first claim on the cache.
    fn wanted_packs(&self) -> Vec<Name> {
        let mut state = self.state.lock();
        let inventory = state.inventory(Instant::now());
        let count = if state.drained { 0 } else { self.config.packs };
        let images = state.planner.next_likeliest(&inventory).into_iter();
        let bootable = images.filter(|image| state.images[image.0].backoff.is_none());
        bootable
            .take(count)
            .map(|image| (state.images[image.0].saved.source(&self.images[image.0].0)).clone())
            .collect()
    }
}
