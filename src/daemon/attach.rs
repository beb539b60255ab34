//! Attaching a disk, and changing an attachment. An attach that fails leaves nothing behind.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;

use super::protocol::{Attached, Refusal};
use super::served::{Basis, Occasion, Served};
use super::socket::{self, Bound, Permissions};
use super::{AttachOptions, Attachment, Daemon, DiskName, State, default_socket};
use crate::catalog;
use crate::format::Name;
use crate::format::attachment::AttachmentRecord;
use crate::format::record::Claim;
use crate::uring::blocking;

impl Daemon {
    pub(super) async fn attach(
        self: &Arc<Self>,
        disk: DiskName,
        options: AttachOptions,
    ) -> Result<Attached> {
        let _lock = self.locks.lock(&disk).await;
        ensure!(
            (self.attachment(&disk)).is_none_or(|earlier| earlier.record.ephemeral.is_none()),
            "{disk} is already attached, and is ephemeral; `foreblk status` shows its socket"
        );
        // Its old guest may still be there, so a disk that waits is resumed, with the checks of that.
        if let Some(Attachment {
            record,
            state: State::Waiting(_),
        }) = self.attachment(&disk)
            && !record.leaving
            && !options.force
        {
            self.reopen(record).await?;
        }
        let earlier = self.attachment(&disk);
        if let Some(Attachment {
            record,
            state: State::Open(served),
        }) = &earlier
        {
            let forced = options.force && served.volume.is_unclaimed();
            let forced = forced.then(|| format!("volume {disk} waits for a migrating guest"));
            let asks_store = (options.incoming || options.force) && disk.snapshot.is_none();
            let reason = match served.spent().or(forced) {
                None if asks_store => self.unnoticed_takeover(served).await?,
                reason => reason,
            };
            let Some(reason) = reason else {
                return attach_again(record, served, &options).await;
            };
            // That guest's view of the disk is out of date, so it must not get the new one.
            ensure!(
                !served.is_in_use().await,
                "{reason}; stop its guest here, then attach it again"
            );
            served.suspend().await;
            self.set(record.clone(), State::Failed(reason));
        }
        let _attaching = self.make_room_for(&disk).await?;
        let path = (options.socket.clone())
            .or(earlier.map(|earlier| earlier.record.socket))
            .unwrap_or_else(|| default_socket(&self.options.socket_dir, &disk));

        // Both are quick, and a fault in either is found before the volume is claimed.
        let (socket, volume) = tokio::join!(
            self.bind(&disk, &path, &options),
            self.catalog.names().volume(&disk.volume)
        );
        let (volume, socket) = (volume?, socket?);
        let snapshot = disk.snapshot.as_ref();
        let served = Served::open(
            self,
            &volume,
            snapshot,
            &options,
            Occasion::Attach,
            Basis::Store,
        )
        .await?;
        let record = AttachmentRecord {
            disk: disk.clone(),
            id: volume.id,
            snapshot_created: served.snapshot_created,
            socket: path,
            since: Timestamp::now(),
            options,
            leaving: false,
            ephemeral: None,
        };
        let published = async {
            self.remember(&record).await?;
            served.listen(self, &disk, socket)
        };
        if let Err(error) = published.await {
            if let Err(error) = self.finish_detach(&disk, Some(&served)).await {
                tracing::warn!(volume = %disk, "cannot undo an attach: {error:#}");
            }
            return Err(error);
        }
        tracing::info!(volume = %disk, socket = %record.socket.display(), "attached");
        let attached = Attached {
            socket: record.socket.clone(),
            set_aside: served.volume.set_aside(),
        };
        self.set(record, State::Open(served));
        Ok(attached)
    }

    /// Why a guest that comes from another host must not have the volume as it is open here. An idle
    /// owner may take a minute to find that it is fenced.
    async fn unnoticed_takeover(&self, served: &Served) -> Result<Option<String>> {
        if served.volume.is_unclaimed() {
            return Ok(None);
        }
        let record = served.volume.record();
        let info = self.catalog.names().volume_info(record.clone()).await?;
        let may_be_own = info.is_held_by(self.host.id().id)
            || (info.holder.as_ref()).is_some_and(Claim::is_by_unknown_host);
        let reason = format!("another host has taken volume {} over", record.name);
        Ok((!may_be_own).then_some(reason))
    }

    pub(super) async fn bind(
        self: &Arc<Self>,
        disk: &DiskName,
        path: &Path,
        options: &AttachOptions,
    ) -> Result<Bound> {
        socket::check_length(path)?;
        // A waiting attachment has no live socket, but its guest keeps trying that path.
        let rival = self
            .attachments
            .lock()
            .values()
            .find_map(|Attachment { record, .. }| {
                (record.socket == path && record.disk != *disk).then(|| record.disk.clone())
            });
        if let Some(rival) = rival {
            bail!(
                "the socket {} is in use by {rival}; choose another path",
                path.display()
            );
        }
        let (daemon, path, access) = (Arc::clone(self), path.to_owned(), options.access.clone());
        blocking(move || {
            let options = &daemon.options;
            let permissions = Permissions::resolve(&access, &options.socket_access)?;
            let folder = &options.socket_dir;
            if path.parent() == Some(folder) {
                (options
                    .state_dir
                    .prepare_socket_dir(folder, permissions.is_shared()))
                .with_context(|| format!("cannot create {}", folder.display()))?;
            }
            Bound::new(&path, permissions)
        })
        .await
    }

    pub(super) async fn promote(&self, volume: Name) -> Result<()> {
        let disk = volume.into();
        let _lock = self.locks.lock(&disk).await;
        let Attachment { mut record, state } = self.require(&disk)?;
        record.options.standby = false;
        self.remember(&record).await?;
        if let State::Open(served) = &state {
            served.promote();
        }
        self.set(record, state);
        Ok(())
    }

    pub(super) async fn rename(&self, volume: Name, name: Name) -> Result<()> {
        let (from, to) = (DiskName::from(volume), DiskName::from(name));
        ensure!(from != to, "volume {to} already has that name");
        // Always in this order, so that two renames cannot wait for each other.
        let _first = self.locks.lock((&from).min(&to)).await;
        let _second = self.locks.lock((&from).max(&to)).await;
        let Attachment { mut record, state } = self.require(&from)?;
        state.served(&from)?;
        ensure!(self.attachment(&to).is_none(), "volume {to} already exists");

        if record.ephemeral.is_none() {
            catalog::rename_volume(&self.catalog, &from.volume, &to.volume).await?;
        }
        record.disk = to.clone();
        self.set(record, state);
        self.attachments.lock().remove(&from);
        tracing::info!(volume = %to, %from, "renamed");
        let state_dir = self.options.state_dir.clone();
        blocking(move || state_dir.rename(&from, &to)).await
    }

    pub(super) fn require(&self, disk: &DiskName) -> Result<Attachment, Refusal> {
        self.attachment(disk)
            .ok_or_else(|| Refusal::NotAttached(disk.clone()))
    }
}

impl State {
    pub(super) fn served(&self, disk: &DiskName) -> Result<Arc<Served>> {
        match self {
            Self::Open(served) => Ok(Arc::clone(served)),
            Self::Waiting(reason) => bail!("{disk} cannot be opened yet: {reason}"),
            Self::Failed(_) => bail!(Refusal::NotAttached(disk.clone())),
        }
    }
}

/// Asking for what is already so is no error, which lets a script or a hook run twice.
async fn attach_again(
    record: &AttachmentRecord,
    served: &Served,
    options: &AttachOptions,
) -> Result<Attached> {
    let AttachmentRecord { disk, socket, .. } = record;
    let read_only = served.volume.read_only();
    let same = options.socket.as_ref().is_none_or(|asked| asked == socket)
        && options.nbd == record.options.nbd
        && (options.serial.as_ref()).is_none_or(|asked| *asked == served.serial(disk))
        && read_only == (options.read_only || disk.snapshot.is_some())
        && [&record.options.access, &Default::default()].contains(&&options.access);
    ensure!(
        same,
        "{disk} is already attached{}{} at {}; detach it first to attach it another way",
        if read_only { " read-only" } else { "" },
        if record.options.nbd {
            " with --nbd"
        } else {
            ""
        },
        socket.display()
    );
    ensure!(
        options.limits.is_unlimited() || options.limits == record.options.limits,
        "{disk} is already attached, {}; change that with `foreblk limit`",
        record.options.limits
    );
    ensure!(
        !((options.if_unused || options.incoming) && served.is_in_use().await),
        "{disk} is in use by another guest"
    );
    Ok(Attached {
        socket: socket.clone(),
        set_aside: Vec::new(),
    })
}
