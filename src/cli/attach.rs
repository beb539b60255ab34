//! `attach` and `detach`

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, ValueEnum};

use super::limit::LimitArgs;
use super::new_volume::NewArgs;
use super::{Context, output, progress};
use crate::daemon::{AttachOptions, DiskName, NewVolume, SocketAccess, SocketMode, VolumeStatus};
use crate::format::attachment::Fill;
use crate::format::device::Serial;
use crate::format::limits::Limits;

#[derive(Args)]
pub struct Attach {
    /// A volume, or VOLUME@SNAPSHOT to serve a snapshot read-only
    volume: DiskName,
    #[command(flatten)]
    new: NewArgs,
    /// Return once the new volume can be read. If it then cannot be created, its writes fail
    #[arg(long, requires = "base")]
    no_wait: bool,
    /// Where to listen [default: VOLUME.sock, in the daemon's socket directory]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    #[command(flatten)]
    access: AccessArgs,
    /// Speak NBD on the socket, in place of vhost-user
    #[arg(long, conflicts_with = "incoming")]
    nbd: bool,
    /// Refuse the guest's writes
    #[arg(long)]
    read_only: bool,
    /// Take the volume from another host, losing the writes that it has not stored
    #[arg(long, conflicts_with = "base")]
    force: bool,
    /// Listen for a guest that migrates from another host, and claim the volume when it arrives
    #[arg(long, conflicts_with_all = ["force", "base"])]
    incoming: bool,
    /// Fail if it is attached here already and a guest is connected
    #[arg(long)]
    if_unused: bool,
    /// Whether to fetch the blocks that a boot is expected to read
    #[arg(
        long,
        value_name = "on|off",
        default_value = "on",
        hide_possible_values = true
    )]
    preload: Switch,
    /// Also fetch the rest of the disk, last, into free cache space
    #[arg(long)]
    hydrate: bool,
    /// Whether to fetch around the misses of a guest that keeps waiting [default: the setting
    /// `fill`, or off with --preload off]
    #[arg(long, value_name = "auto|off", hide_possible_values = true)]
    fill: Option<Fill>,
    /// Whether later boots and launches learn from what this guest reads
    #[arg(
        long,
        value_name = "on|off",
        default_value = "on",
        hide_possible_values = true
    )]
    record: Switch,
    /// The serial number that the guest is told, in place of the volume's own
    #[arg(long, value_name = "TEXT")]
    serial: Option<Serial>,
    #[command(flatten)]
    limits: LimitArgs,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Switch {
    On,
    Off,
}

#[derive(Args)]
pub struct AccessArgs {
    /// The user who owns the socket. Setting it takes a daemon that runs as root
    #[arg(long, value_name = "USER")]
    socket_owner: Option<String>,
    /// The group that owns the socket, such as QEMU's
    #[arg(long, value_name = "GROUP")]
    socket_group: Option<String>,
    /// The socket's permissions, in octal [default: 0600, or 0660 with a group]
    #[arg(long, value_name = "MODE")]
    socket_mode: Option<SocketMode>,
}

impl From<AccessArgs> for SocketAccess {
    fn from(args: AccessArgs) -> Self {
        Self {
            owner: args.socket_owner,
            group: args.socket_group,
            mode: args.socket_mode,
        }
    }
}

impl Attach {
    pub async fn run(self, context: &Context) -> Result<()> {
        let options = AttachOptions {
            socket: self.socket.map(std::path::absolute).transpose()?,
            access: self.access.into(),
            read_only: self.read_only,
            force: self.force,
            if_unused: self.if_unused,
            preload: self.preload == Switch::On,
            hydrate: self.hydrate,
            record: self.record == Switch::On,
            fill: self.fill,
            nbd: self.nbd,
            standby: false,
            serial: self.serial,
            incoming: self.incoming,
            limits: Limits::default().changed(self.limits.into()),
        };
        let (daemon, disk) = (context.daemon(), self.volume);
        let attached = match self.new.base(&disk)? {
            Some(base) => {
                let new = NewVolume {
                    base,
                    ephemeral: self.new.ephemeral,
                    wait: !self.no_wait,
                };
                daemon.create(disk.volume, new, options).await?
            }
            None => daemon.attach(disk, options).await?,
        };
        warn_of_logs_set_aside(&attached.set_aside);
        output::line(attached.socket.display())
    }
}

pub fn warn_of_logs_set_aside(logs: &[PathBuf]) {
    for log in logs {
        output::note(format_args!(
            "warning: a write log on this host was stale or damaged, and is set aside in {}",
            log.display()
        ));
    }
}

#[derive(Args)]
pub struct Detach {
    /// A volume, or VOLUME@SNAPSHOT
    volume: DiskName,
    /// Fail if a guest is connected. Otherwise its disk stalls until it is attached again
    #[arg(long)]
    if_unused: bool,
}

impl Detach {
    pub async fn run(self, context: &Context) -> Result<()> {
        let daemon = context.daemon();
        let volumes = daemon.status().await?.volumes;
        let in_use = |known: &VolumeStatus| known.name == self.volume && known.activity.connected;
        if !self.if_unused && volumes.iter().any(in_use) {
            output::note(format_args!(
                "warning: a guest is connected to {}; its disk stalls until this volume is \
                 attached here again, unchanged",
                self.volume
            ));
        }
        let _spinner = progress::spinner("storing the last writes");
        match self.if_unused {
            true => daemon.detach_if_unused(self.volume).await?,
            false => daemon.detach(self.volume, false).await?,
        }
        Ok(())
    }
}
