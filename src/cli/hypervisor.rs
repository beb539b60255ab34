//! `qemu-args` and `libvirt-xml`

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};

use super::Context;
use super::new_volume::NewArgs;
use super::output::{self, Format};
use crate::catalog::{Base, Source};
use crate::daemon::qemu::{self, NbdDisk, Version};
use crate::daemon::{AttachOptions, ClientError, DiskName, StateDir, default_socket};
use crate::format::StreamId;
use crate::format::device::{SectorSize, Serial};
use crate::util::size::Size;

#[derive(Args)]
pub struct DiskArgs {
    /// A volume, or VOLUME@SNAPSHOT
    pub volume: DiskName,
    /// The disk is going to be attached with --nbd [default: as it is attached now]
    #[arg(long)]
    pub nbd: bool,
}

#[derive(Args)]
pub struct QemuArgs {
    #[command(flatten)]
    disk: DiskArgs,
    /// Also print the arguments for this much guest memory, shared if vhost-user needs that
    #[arg(long, value_name = "SIZE")]
    memory: Option<Size>,
    /// The QEMU whose version to suit [default: the one in PATH]
    #[arg(long, value_name = "PROGRAM")]
    qemu: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
}

impl QemuArgs {
    pub async fn run(self, context: &Context) -> Result<()> {
        let (socket, nbd) = self.disk.locate(context, None).await?;
        let mut args = match self.memory {
            Some(size) => {
                require_guest_memory(size)?;
                match nbd {
                    Some(_) => qemu::private_memory_args(size.0),
                    None => qemu::memory_args(size.0),
                }
            }
            None => Vec::new(),
        };
        let name = &self.disk.volume;
        args.extend(match (&nbd, &self.qemu) {
            (Some(disk), _) => qemu::nbd_disk_args(name, &socket, disk),
            (None, Some(program)) => qemu::disk_args(name, &socket, Version::of(program)?),
            (None, None) => qemu::disk_args(name, &socket, installed_version()),
        });
        self.format.print(&args, |args| {
            let words: Vec<_> = args.iter().map(|arg| shell_word(arg)).collect();
            words.join(" ")
        })
    }
}

pub fn require_guest_memory(size: Size) -> Result<()> {
    ensure!(
        size.0 >= 1 << 20,
        "{size} is too little memory; write it like 2G"
    );
    Ok(())
}

fn installed_version() -> Version {
    let usual = format!("qemu-system-{}", std::env::consts::ARCH);
    let mut programs = [usual.as_str(), "/usr/libexec/qemu-kvm"].into_iter();
    let found = programs.find_map(|program| Version::of(Path::new(program)).ok());
    found.unwrap_or_else(|| {
        output::note(format_args!(
            "warning: {usual} was not found, so these arguments suit QEMU 9.2 and later; see --qemu"
        ));
        Version::RECONNECT_MS
    })
}

/// Quotes only what needs it, so that `$(foreblk qemu-args ...)` works with any ordinary path.
fn shell_word(word: &str) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "-_=,./@:+%".contains(c);
    match word.chars().all(is_plain) {
        true => word.to_owned(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}

#[derive(Args)]
pub struct LibvirtXml {
    #[command(flatten)]
    disk: DiskArgs,
    #[command(flatten)]
    new: NewArgs,
    /// The disk's name in the domain
    #[arg(long, value_name = "DEV", default_value = "vda")]
    target: String,
    /// Print just one element. To add a disk to a running guest, use libvirt-plug
    #[arg(long, value_name = "ELEMENT")]
    only: Option<Element>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Element {
    Disk,
    Memory,
}

impl LibvirtXml {
    pub async fn run(self, context: &Context) -> Result<()> {
        let new = self.new.base(&self.disk.volume)?;
        let (socket, nbd) = self.disk.locate(context, new).await?;
        // Our escaping is sound, but libvirt 11.3 loses it when it writes the domain out again.
        if socket.to_string_lossy().contains(['&', '<', '\'']) {
            output::note(
                "warning: libvirt may fail to start a guest whose socket path has &, < or ' in it; \
                 if it does, choose another socket-dir",
            );
        }
        let (name, target) = (&self.new.after(&self.disk.volume), &self.target);
        let disk = match &nbd {
            Some(disk) => qemu::libvirt_nbd_disk(name, &socket, target, disk),
            None => qemu::libvirt_disk(name, &socket, target),
        };
        let memory = qemu::LIBVIRT_MEMORY;
        match self.only {
            Some(Element::Disk) => output::line(disk),
            // NBD needs nothing of the guest's memory.
            Some(Element::Memory) if nbd.is_some() => Ok(()),
            None if nbd.is_some() => output::line(disk),
            Some(Element::Memory) => output::line(memory),
            None => output::line(format_args!(
                "<!-- In the domain element: -->\n{memory}\n<!-- In the devices element: -->\n{disk}"
            )),
        }
    }
}

impl DiskArgs {
    /// Where the disk's socket is, or else where `attach` would put it; and, if it speaks NBD, what
    /// else the hypervisor must be told. `new` is what attaching will create it from.
    pub async fn locate(
        &self,
        context: &Context,
        new: Option<Base>,
    ) -> Result<(PathBuf, Option<NbdDisk>)> {
        let name = &self.volume;
        let (socket, options) = match StateDir::new(&context.state_dir).recall(name)? {
            Some(record) => (record.socket, record.options),
            None => {
                let options = AttachOptions {
                    nbd: self.nbd,
                    ..AttachOptions::default()
                };
                (future_socket(context, name, new.is_some()).await?, options)
            }
        };
        if !options.nbd {
            ensure!(
                !self.nbd,
                "{name} is attached without --nbd; detach it first"
            );
            return Ok((socket, None));
        }
        let (sector_size, serial) = identity(context, name, new).await?;
        let disk = NbdDisk {
            read_only: options.read_only || name.snapshot.is_some(),
            sector_size,
            serial: options.serial.unwrap_or(serial),
        };
        Ok((socket, Some(disk)))
    }
}

/// The daemon is asked first, since the store may not have a volume that it serves.
async fn identity(
    context: &Context,
    disk: &DiskName,
    new: Option<Base>,
) -> Result<(SectorSize, Serial)> {
    let served = context.daemon().status().await.map(|status| status.volumes);
    let served = served.into_iter().flatten().find(|it| it.name == *disk);
    if let Some(known) = served.and_then(|it| it.activity.sector_size.zip(it.activity.serial)) {
        return Ok(known);
    }
    let catalog = context.catalog()?;
    let sector_size = match new {
        None => {
            let record = catalog.names().volume(&disk.volume).await?;
            return Ok((record.sector_size, record.serial_as(disk)));
        }
        Some(Base::Blank { .. }) => SectorSize::default(),
        Some(Base::Clone { from, .. }) => catalog.names().resolve(&from).await?.sector_size(),
    };
    // The volume has no id yet.
    Ok((sector_size, Serial::distinct(disk, StreamId(0))))
}

async fn future_socket(context: &Context, disk: &DiskName, is_new: bool) -> Result<PathBuf> {
    let source = match disk.snapshot.clone() {
        Some(name) => Source::Snapshot(disk.volume.clone(), name),
        None => Source::Volume(disk.volume.clone()),
    };
    if !is_new {
        context.catalog()?.names().resolve(&source).await?;
    }
    let folder = match context.daemon().status().await {
        Ok(status) => status.socket_dir,
        Err(ClientError::NotRunning(_)) => context.socket_dir(),
        Err(error) => return Err(error.into()),
    };
    Ok(default_socket(&folder, disk))
}
