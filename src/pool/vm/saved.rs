//! Saves a running VM's memory and devices, and starts new VMs from them.
//!
//! The guest's memory is a file of ours that QEMU maps. With `x-ignore-shared`, QEMU's migration
//! stream holds only the rest, and is kept in the same file, after the memory.

use std::fs::File;
use std::io::SeekFrom;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::fcntl::{FallocateFlags, FcntlArg, SealFlag, fallocate, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::boot::{Memory, Qemu, version_of};
use super::qmp::Monitor;
use super::{Backend, Vm, VmDir, fit};
use crate::format::Name;
use crate::format::record::ImageRecord;
use crate::format::saved::{Machine, SavedVm};
use crate::import::StoppedVm;
use crate::pool::config::ImageConfig;

/// Firmware and video memory make up most of it.
const MAX_DEVICE_BYTES: u64 = 1 << 30;
const MIGRATION_POLL: Duration = Duration::from_millis(2);

impl Backend {
    /// The image's saved state. It is an error if there is none that these settings can use.
    pub async fn saved_state(&self, image: &Name, config: &ImageConfig) -> Result<ImageRecord> {
        let names = self.catalog.names();
        let (image, state) = futures::try_join!(names.image(image), names.find_saved_state(image))?;
        Ok(fit::require_usable(&image, state, config)?)
    }

    /// Boots a VM, and stops it for good once it is ready. The caller must destroy `dir` in any case.
    pub async fn capture(
        &self,
        dir: &VmDir,
        image: &Name,
        config: &ImageConfig,
        cancel: &CancellationToken,
    ) -> Result<StoppedVm> {
        // An ephemeral volume cannot be drained for a migration, nor read back.
        let config = &ImageConfig {
            ephemeral: false,
            ..config.clone()
        };
        let volume = self.begin(dir, image, config, None).await?.volume;
        let disk = self.clone_disk(&volume, image, config, false, true).await?;
        let (memory_bytes, limit) = (config.memory_bytes(), config.boot_timeout.0);
        let memory = memory_file(memory_bytes)?;
        let run = async {
            let version = version_of(config).await?;
            let mut qemu = Qemu::start(dir, config, &disk, version, Memory::ToSave(&memory))?;
            let inspect = async {
                let mut monitor = Monitor::when_listening(&dir.qmp()).await?;
                fit::require_saveable(&mut monitor).await?;
                fit::machine(&mut monitor).await
            };
            let machine = timeout(limit, qemu.watch(inspect)).await;
            let machine = machine.context("QEMU's monitor did not answer")??;
            qemu.boot(config).await?;
            let saved = timeout(limit, qemu.watch(save_devices(dir, &memory, memory_bytes))).await;
            let device_bytes = saved.context("QEMU did not finish saving its devices")??;
            qemu.into_process().kill().await?;
            anyhow::Ok(SavedVm {
                memory_bytes,
                device_bytes,
                args: config.args.clone(),
                machine,
            })
        };
        let vm = (cancel.run_until_cancelled(run).await).context("interrupted")??;
        self.daemon.detach(volume.clone().into(), false).await?;
        // Only this volume knows of such requests, so a clone's guest would wait for them for ever.
        let names = self.catalog.names();
        let stops = names.manifest(&names.volume(&volume).await?).await?.stops;
        ensure!(
            stops.last().is_none_or(|stop| stop.unanswered.is_empty()),
            "the guest's disk still had requests in flight; save again when the store answers"
        );
        Ok(StoppedVm { volume, memory, vm })
    }

    /// Restores a VM onto a new clone of `state`. A standby has not run yet, and is paused.
    /// After an error, the caller must destroy `dir`.
    pub async fn restore(
        &self,
        dir: &VmDir,
        image: &Name,
        config: &ImageConfig,
        state: &ImageRecord,
        standby: bool,
        cancel: &CancellationToken,
    ) -> Result<Vm> {
        let found = state.saved.as_ref().zip(state.memory_image());
        let (saved, memory_image) = found.context("it is not a saved state")?;
        let record = self.begin(dir, image, config, Some(state.id)).await?;
        let memory = memory_file(saved.vm.total_bytes())?;
        let (cloned, is_cloned) = tokio::sync::oneshot::channel();

        // This part is never cut short: a request to the store could land after the clean-up.
        let clone = async {
            let disk = self.clone_disk(&record.volume, &state.name, config, standby, false);
            let _ = cloned.send(disk.await?);
            let (created, named) = tokio::join!(
                self.daemon.await_creation(record.volume.clone()),
                self.catalog.names().image(&state.name)
            );
            created?;
            // The clone is of whatever had the name, which must be the disk that this memory knows.
            ensure!(named?.id == state.id, "it was replaced meanwhile");
            Ok(())
        };
        let start = async {
            let version = version_of(config).await?;
            let disk = is_cloned.await?;
            let mut qemu = Qemu::start(dir, config, &disk, version, Memory::Saved(&memory))?;
            let (monitor, machine) = qemu.watch(inspect(dir)).await?;
            fit::require_same(&saved.vm.machine, &machine)?;
            anyhow::Ok((qemu, monitor))
        };
        let load = async {
            let fill = async {
                let filled = self.daemon.load_memory(memory_image, standby, &memory);
                filled.await.context("its memory cannot be loaded")
            };
            let ((mut qemu, mut monitor), ()) = tokio::try_join!(start, fill)?;
            (qemu.watch(load_devices(dir, &mut monitor, &memory, &saved.vm))).await?;
            anyhow::Ok(qemu.into_process())
        };
        let limit = config.boot_timeout.0;
        let (cloned, loaded) =
            tokio::join!(clone, cancel.run_until_cancelled(timeout(limit, load)));
        cloned?;
        let loaded = loaded.context("the restore was cancelled")?;
        let process = loaded.with_context(|| format!("it was not loaded after {limit:?}"))??;
        let vm = Vm {
            dir: dir.clone(),
            record,
            process: process.into(),
        };
        if !standby {
            vm.resume().await?;
        }
        Ok(vm)
    }
}

/// Zeros that take no memory until they are written. The daemon maps them, so they cannot shrink.
fn memory_file(bytes: u64) -> Result<File> {
    let create = || -> std::io::Result<File> {
        let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
        let file = File::from(memfd_create(c"foreblk.ram", flags)?);
        file.set_len(bytes)?;
        let seals = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_SEAL;
        fcntl(&file, FcntlArg::F_ADD_SEALS(seals))?;
        Ok(file)
    };
    create().context("cannot make the guest's memory")
}

async fn inspect(dir: &VmDir) -> Result<(Monitor, Machine)> {
    let mut monitor = Monitor::when_listening(&dir.qmp()).await?;
    let machine = fit::machine(&mut monitor).await?;
    Ok((monitor, machine))
}

/// Has QEMU leave the memory out of its migration stream, and returns that stream's address.
async fn prepare_migration(dir: &VmDir, monitor: &mut Monitor) -> Result<Value> {
    let capabilities = json!({"capabilities": [{"capability": "x-ignore-shared", "state": true}]});
    (monitor.call("migrate-set-capabilities", capabilities)).await?;
    Ok(json!({"uri": format!("unix:{}", dir.migration().display())}))
}

async fn migration_completed(monitor: &mut Monitor) -> Result<()> {
    loop {
        let state = monitor.execute("query-migrate").await?;
        match state["status"].as_str() {
            Some("completed") => return Ok(()),
            Some("failed" | "cancelled") => {
                bail!("QEMU's migration failed: {}", state["error-desc"])
            }
            _ => sleep(MIGRATION_POLL).await,
        }
    }
}

async fn open_at(memory: &File, offset: u64) -> Result<tokio::fs::File> {
    let mut file = tokio::fs::File::from_std(memory.try_clone()?);
    file.seek(SeekFrom::Start(offset)).await?;
    Ok(file)
}

/// Returns the bytes that it appended. The guest runs until QEMU stops it, since only a migration
/// makes its disk finish the requests in flight.
async fn save_devices(dir: &VmDir, memory: &File, memory_bytes: u64) -> Result<u64> {
    let listener = UnixListener::bind(dir.migration())?;
    let mut monitor = Monitor::when_listening(&dir.qmp()).await?;
    let address = prepare_migration(dir, &mut monitor).await?;
    monitor.call("migrate", address).await?;
    let receive = async {
        let mut stream = listener.accept().await?.0.take(MAX_DEVICE_BYTES);
        let mut file = open_at(memory, memory_bytes).await?;
        let bytes = tokio::io::copy(&mut stream, &mut file).await?;
        file.flush().await?;
        ensure!(
            bytes < MAX_DEVICE_BYTES,
            "its devices hold over 1 GiB; give the guest no memory other than `memory`"
        );
        Ok(bytes)
    };
    Ok(tokio::try_join!(receive, migration_completed(&mut monitor))?.0)
}

/// QEMU writes the new generation id into the memory, so that must be loaded first.
async fn load_devices(
    dir: &VmDir,
    monitor: &mut Monitor,
    memory: &File,
    vm: &SavedVm,
) -> Result<()> {
    let address = prepare_migration(dir, monitor).await?;
    monitor.call("migrate-incoming", address).await?;
    let mut stream = UnixStream::connect(dir.migration()).await?;
    let file = open_at(memory, vm.memory_bytes).await?;
    let mut devices = tokio::io::BufReader::with_capacity(1 << 20, file.take(vm.device_bytes));
    tokio::io::copy_buf(&mut devices, &mut stream).await?;
    stream.shutdown().await?;
    migration_completed(monitor).await?;
    let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    let (start, length) = (vm.memory_bytes.cast_signed(), vm.device_bytes.cast_signed());
    Ok(fallocate(memory, punch, start, length)?)
}
