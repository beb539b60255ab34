//! `libvirt-plug` and `libvirt-unplug`
//!
//! libvirt runs no hook for a hot-plugged disk, and QEMU stops the whole guest until a new
//! vhost-user disk's socket accepts it. So a disk is added only once QEMU itself has connected to
//! the socket, and a volume is detached only once the guest has given its disk up.

use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use clap::Args;
use tokio::time::{Instant, sleep};

use super::hypervisor::DiskArgs;
use super::virsh::{Domain, Virsh};
use super::{Context, output};
use crate::daemon::{AttachOptions, DiskName, VolumeState, VolumeStatus, qemu};

const UNPLUG_POLL: Duration = Duration::from_millis(250);

#[derive(Args)]
struct PlugArgs {
    /// The running guest's name in libvirt
    domain: String,
    /// A volume, or VOLUME@SNAPSHOT
    volume: DiskName,
    /// Change the domain's definition too, for its later starts
    #[arg(long)]
    persistent: bool,
    /// The libvirt to connect to [default: as for virsh]
    #[arg(long, value_name = "URI")]
    connect: Option<String>,
}

impl PlugArgs {
    fn virsh(&self) -> Virsh<'_> {
        Virsh {
            uri: self.connect.as_deref(),
            domain: &self.domain,
            persistent: self.persistent,
        }
    }

    async fn attachment(&self, context: &Context) -> Result<Option<VolumeStatus>> {
        let volumes = context.daemon().status().await?.volumes;
        Ok(volumes.into_iter().find(|known| known.name == self.volume))
    }
}

#[derive(Args)]
pub struct Plug {
    #[command(flatten)]
    plug: PlugArgs,
    /// The disk's name in the domain [default: the first free one of vda to vdz]
    #[arg(long, value_name = "DEV")]
    target: Option<String>,
    /// Attach the volume with --nbd [default: as it is attached now]
    #[arg(long)]
    nbd: bool,
}

impl Plug {
    pub async fn run(self, context: &Context) -> Result<()> {
        let volume = &self.plug.volume;
        let target = self.choose_target().await?;
        let attaches = self.plug.attachment(context).await?.is_none();
        if attaches {
            let options = AttachOptions {
                nbd: self.nbd,
                if_unused: true,
                ..AttachOptions::default()
            };
            let attached = context.daemon().attach(volume.clone(), options).await?;
            super::attach::warn_of_logs_set_aside(&attached.set_aside);
        }
        let added = self.add_disk(context, &target).await;
        if added.is_err()
            && attaches
            && let Err(error) = context.daemon().detach_if_unused(volume.clone()).await
        {
            output::note(format_args!("warning: {volume} stays attached: {error}"));
        }
        added.with_context(|| format!("cannot add {volume} to {}", self.plug.domain))?;
        output::line(target)
    }

    async fn choose_target(&self) -> Result<String> {
        let PlugArgs { domain, volume, .. } = &self.plug;
        let virsh = self.plug.virsh();
        let mut views = vec![running_domain(&virsh).await?];
        if self.plug.persistent {
            views.push(virsh.definition().await?);
        }
        if let Some(target) = views.iter().find_map(|view| view.target_of(volume)) {
            bail!("{domain} already has {volume}, as {target}");
        }
        let is_free = |target: &String| !views.iter().any(|view| view.has_target(target));
        let mut usual = ('a'..='z').map(|letter| format!("vd{letter}"));
        (self.target.clone().or_else(|| usual.find(is_free)))
            .with_context(|| format!("{domain} uses all of vda to vdz; pass --target"))
    }

    async fn add_disk(&self, context: &Context, target: &str) -> Result<()> {
        let volume = &self.plug.volume;
        let attachment = self.plug.attachment(context).await?;
        let attachment = attachment.context("it has been detached meanwhile")?;
        ensure!(
            attachment.state == VolumeState::Serving,
            "it is not being served; see `foreblk status`"
        );
        ensure!(
            !attachment.activity.connected,
            "it is in use by another guest"
        );
        let is_read_only_volume = attachment.read_only && volume.snapshot.is_none();
        ensure!(
            !(self.plug.persistent && (attachment.ephemeral || is_read_only_volume)),
            "it is ephemeral or read-only, which the hook would not repeat at the next start; \
             leave out --persistent"
        );
        let virsh = self.plug.virsh();
        let disk = DiskArgs {
            volume: volume.clone(),
            nbd: self.nbd,
        };
        let (socket, nbd) = disk.locate(context, None).await?;
        let disk = match nbd {
            // QEMU tries an NBD socket once, and reports a failure.
            Some(disk) => qemu::libvirt_nbd_disk(volume, &socket, target, &disk),
            None => {
                virsh.try_socket(&socket).await.context(
                    "QEMU cannot connect to its socket; see \"Who may connect\" in libvirt.md",
                )?;
                qemu::libvirt_disk(volume, &socket, target)
            }
        };
        virsh.attach_device(&disk).await
    }
}

#[derive(Args)]
pub struct Unplug {
    #[command(flatten)]
    plug: PlugArgs,
    /// How long to wait for the guest to give the disk up
    #[arg(long, value_name = "SECONDS", default_value_t = 60)]
    timeout: u32,
}

impl Unplug {
    pub async fn run(self, context: &Context) -> Result<()> {
        let PlugArgs { domain, volume, .. } = &self.plug;
        let virsh = self.plug.virsh();
        let running = running_domain(&virsh).await?;
        let target = (running.target_of(volume))
            .with_context(|| format!("{domain} has no disk for {volume}"))?;
        // Without a daemon, the guest's requests in flight cannot end.
        context.daemon().status().await?;
        let deadline = Instant::now() + Duration::from_secs(self.timeout.into());
        virsh.request_removal(target).await?;
        while virsh.state().await?.target_of(volume).is_some() {
            ensure!(
                Instant::now() < deadline,
                "{domain} has not given up {target} yet, so {volume} stays attached; \
                 once `virsh domblklist` no longer shows the disk, run `foreblk detach {volume}`"
            );
            sleep(UNPLUG_POLL).await;
        }
        Ok(context.daemon().detach_if_unused(volume.clone()).await?)
    }
}

async fn running_domain(virsh: &Virsh<'_>) -> Result<Domain> {
    let state = virsh.state().await?;
    ensure!(
        state.is_running(),
        "{} is not running; change its disks with `virsh edit`",
        virsh.domain
    );
    Ok(state)
}
