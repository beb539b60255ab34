//! `qemu-args` and `libvirt-xml`

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::{Args, ValueEnum};

use super::Context;
use super::new_volume::NewArgs;
use super::output::{self, Format};
use crate::catalog::Source;
use crate::daemon::qemu::{self, Version};
use crate::daemon::{ClientError, DiskName, StateDir, default_socket};
use crate::util::size::Size;

#[derive(Args)]
pub struct QemuArgs {
    /// A volume, or VOLUME@SNAPSHOT
    volume: DiskName,
    /// Also print the arguments for this much guest memory, shared as vhost-user requires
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
        let socket = socket_of(context, &self.volume, false).await?;
        let version = match &self.qemu {
            Some(program) => Version::of(program)?,
            None => installed_version(),
        };
        let mut args = match self.memory {
            Some(size) => {
                anyhow::ensure!(
                    size.0 >= 1 << 20,
                    "{size} is too little memory; write it like 2G"
                );
                qemu::memory_args(size.0)
            }
            None => Vec::new(),
        };
        args.extend(qemu::disk_args(&self.volume, &socket, version));
        self.format.print(&args, |args| {
            let words: Vec<_> = args.iter().map(|arg| shell_word(arg)).collect();
            words.join(" ")
        })
    }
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
    match word
        .chars()
        .all(|c| c.is_alphanumeric() || "-_=,./@:+%".contains(c))
    {
        true => word.to_owned(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}

#[derive(Args)]
pub struct LibvirtXml {
    /// A volume, or VOLUME@SNAPSHOT
    volume: DiskName,
    #[command(flatten)]
    new: NewArgs,
    /// The disk's name in the domain
    #[arg(long, value_name = "DEV", default_value = "vda")]
    target: String,
    /// Print just one element, as `virsh attach-device` wants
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
        let is_new = self.new.base(&self.volume)?.is_some();
        let socket = socket_of(context, &self.volume, is_new).await?;
        // Our escaping is sound, but libvirt 11.3 loses it when it writes the domain out again.
        if socket.to_string_lossy().contains(['&', '<', '\'']) {
            output::note(
                "warning: libvirt may fail to start a guest whose socket path has &, < or ' in it; \
                 if it does, choose another socket-dir",
            );
        }
        let disk = qemu::libvirt_disk(&self.new.after(&self.volume), &socket, &self.target);
        let memory = qemu::LIBVIRT_MEMORY;
        match self.only {
            Some(Element::Disk) => output::line(disk),
            Some(Element::Memory) => output::line(memory),
            None => output::line(format_args!(
                "<!-- In the domain element: -->\n{memory}\n<!-- In the devices element: -->\n{disk}"
            )),
        }
    }
}

/// Where the disk's socket is, or else where `attach` would put it.
async fn socket_of(context: &Context, disk: &DiskName, is_new: bool) -> Result<PathBuf> {
    if let Some(record) = StateDir::new(&context.state_dir).recall(disk)? {
        return Ok(record.socket);
    }
    let source = match disk.clone() {
        DiskName {
            volume,
            snapshot: Some(name),
        } => Source::Snapshot(volume, name),
        DiskName { volume, .. } => Source::Volume(volume),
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
