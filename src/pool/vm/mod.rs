//! One VM's life: a record, a cloned volume and a QEMU process, made in that order.
//!
//! Every step may be interrupted. [`Backend::destroy`] works from the record alone, removes whatever
//! exists, and can be repeated.

mod boot;
mod dir;
mod fit;
mod process;
mod qmp;
mod saved;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::task::block_in_place;
use tokio_util::sync::CancellationToken;

pub use dir::{Stage, VmDir};
pub use fit::NoUsableState;
pub use process::Process;

use super::config::ImageConfig;
use crate::catalog::{self, Base, Catalog, Source};
use crate::daemon::{self, AttachOptions, NewVolume, Offline};
use crate::format::pool::{Renamed, VmRecord};
use crate::format::{Name, StreamId};

/// A healthy, paused QEMU answers in a millisecond.
const RESUME_PATIENCE: Duration = Duration::from_secs(10);
/// Pausing waits for the guest's reads, which may be queued behind those of real guests.
const PAUSE_PATIENCE: Duration = Duration::from_secs(120);

/// A VM whose guest has booted.
#[derive(Debug, Clone)]
pub struct Vm {
    pub dir: VmDir,
    pub record: VmRecord,
    pub process: Arc<Process>,
}

impl Vm {
    /// Takes up a standby VM of an earlier manager, if it is still alive and paused.
    pub async fn adopt(dir: VmDir, record: VmRecord) -> Result<Self> {
        let Some(process) = Process::find(&dir.process())? else {
            bail!("its QEMU has ended");
        };
        let vm = Self {
            dir,
            record,
            process: Arc::new(process),
        };
        vm.reach("paused", &[], RESUME_PATIENCE).await?;
        Ok(vm)
    }

    pub async fn pause(&self) -> Result<()> {
        self.reach("paused", &["stop"], PAUSE_PATIENCE).await
    }

    pub async fn resume(&self) -> Result<()> {
        self.reach("running", &["cont"], RESUME_PATIENCE).await
    }

    async fn reach(&self, wanted: &str, commands: &[&str], patience: Duration) -> Result<()> {
        let state = qmp::run(&self.dir.qmp(), commands, patience).await?;
        ensure!(state == wanted, "QEMU's state is {state:?}, not {wanted:?}");
        Ok(())
    }

    /// Makes a step that nobody else has the right to have made.
    pub fn advance(&self, from: Stage, to: Stage) -> Result<()> {
        ensure!(
            self.dir.advance(from, to)?,
            "its record is gone from {}",
            self.dir.path().display()
        );
        Ok(())
    }
}

/// Where the VMs' disks come from.
pub struct Backend {
    pub catalog: Catalog,
    pub daemon: daemon::Client,
    pub offline: Offline,
}

impl Backend {
    /// Clones, attaches and boots. After an error, the caller must destroy `dir`.
    pub async fn launch(
        &self,
        dir: &VmDir,
        image: &Name,
        config: &ImageConfig,
        standby: bool,
        cancel: &CancellationToken,
    ) -> Result<Vm> {
        let record = self.begin(dir, image, config, None).await?;
        let disk = (self.clone_disk(&record.volume, image, config, standby, true)).await?;
        // Only the boot is cut short: a request to the store could land after the clean-up.
        let Some(process) = cancel
            .run_until_cancelled(boot::boot(dir, config, &disk))
            .await
        else {
            bail!("the boot was cancelled");
        };
        Ok(Vm {
            dir: dir.clone(),
            record,
            process: Arc::new(process?),
        })
    }

    /// Makes the VM's directory and record.
    async fn begin(
        &self,
        dir: &VmDir,
        image: &Name,
        config: &ImageConfig,
        restored_from: Option<StreamId>,
    ) -> Result<VmRecord> {
        // Without a daemon, the clone could be neither used nor safely removed.
        self.daemon.status().await?;
        let record = VmRecord {
            image: image.clone(),
            recipe: config.recipe(),
            volume: format!("pool-{}", dir.id()).parse()?,
            renamed: None,
            restored_from,
        };
        block_in_place(|| dir.create(&record))?;
        Ok(record)
    }

    /// Returns the socket: with `wait` when the volume exists, and otherwise as soon as it listens.
    async fn clone_disk(
        &self,
        volume: &Name,
        image: &Name,
        config: &ImageConfig,
        standby: bool,
        wait: bool,
    ) -> Result<PathBuf> {
        let new = NewVolume {
            base: Base::Clone {
                from: Source::Image(image.clone()),
                size: None,
            },
            ephemeral: config.ephemeral,
            wait,
        };
        let options = AttachOptions {
            standby,
            preload: true,
            ..AttachOptions::default()
        };
        Ok(self
            .daemon
            .create(volume.clone(), new, options)
            .await?
            .socket)
    }

    pub async fn require_unused(&self, name: &Name) -> Result<()> {
        match self.catalog.names().find_volume(name).await? {
            None if self.offline.attached_stream(name)?.is_none() => Ok(()),
            _ => Err(catalog::Error::taken("volume", name).into()),
        }
    }

    /// Renames the volume of a VM that is at [`Stage::Offered`]. After an error, `record.renamed`
    /// is `None` if the volume is known to be as it was.
    pub async fn rename(&self, vm: &mut Vm, name: &Name) -> Result<()> {
        self.require_unused(name).await?;
        let attached = self.offline.attached_stream(&vm.record.volume)?;
        let stream = attached.context("its volume is no longer attached")?;
        vm.record.renamed = Some(Renamed {
            name: name.clone(),
            stream,
        });
        block_in_place(|| vm.dir.write(Stage::Offered, &vm.record))?;
        let renamed = (self.daemon)
            .rename(vm.record.volume.clone(), name.clone())
            .await;
        if renamed.is_err()
            && let Some(other) = self.catalog.names().find_volume(name).await?
            && other.id != stream
        {
            let record = VmRecord {
                renamed: None,
                ..vm.record.clone()
            };
            block_in_place(|| vm.dir.write(Stage::Offered, &record))?;
            vm.record = record;
        }
        Ok(renamed?)
    }

    /// Removes the VM's process, volume and directory, unless it has been taken.
    pub async fn destroy(&self, dir: &VmDir) -> Result<()> {
        let Some(record) = dir.condemn()? else {
            return forget_if_ended(dir);
        };
        if let Some(process) = Process::find(&dir.process())? {
            process.kill().await?;
        }
        if record.recipe.ephemeral {
            self.discard(&record.volume).await?;
            if let Some(Renamed { name, stream }) = &record.renamed
                && self.offline.attached_stream(name)? == Some(*stream)
            {
                self.discard(name).await?;
            }
            return dir.remove();
        }
        // An interrupted rename can leave the volume under either name, or under both.
        self.remove_volume(&record.volume).await?;
        if let Some(Renamed { name, stream }) = &record.renamed
            && self
                .catalog
                .names()
                .find_volume(name)
                .await?
                .is_some_and(|volume| volume.id == *stream)
        {
            self.remove_volume(name).await?;
        }
        dir.remove()
    }

    /// Detaches a volume, if it is attached, without storing its writes.
    async fn discard(&self, name: &Name) -> Result<()> {
        match self.daemon.detach(name.clone().into(), true).await {
            Err(error) if !error.is_not_attached() => Err(error.into()),
            _ => Ok(()),
        }
    }

    async fn remove_volume(&self, name: &Name) -> Result<()> {
        self.discard(name).await?;
        if self.catalog.names().find_volume(name).await?.is_some() {
            self.offline.remove(name, false).await?;
        } else {
            // A clone or a removal that was cut short leaves a nameless stream, which holds the image.
            catalog::sweep(&self.catalog).await?;
        }
        Ok(())
    }
}

/// Removes the directory of a VM that is not the pool's, once no process needs its sockets.
pub fn forget_if_ended(dir: &VmDir) -> Result<()> {
    match Process::find(&dir.process())? {
        Some(_) => Ok(()),
        None => dir.remove(),
    }
}
