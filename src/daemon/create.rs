//! Attaching a volume that does not exist yet, and ending an ephemeral one.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;

use super::protocol::{Attached, NewVolume};
use super::served::{Basis, Occasion, Served};
use super::{AttachOptions, Daemon, DiskName, State, default_socket};
use crate::catalog::{Draft, SourceHold};
use crate::format::attachment::{AttachmentRecord, Ephemeral};
use crate::format::{Name, StreamId};
use crate::uring::{Disk, SystemDisk};

impl Daemon {
    pub(super) async fn create(
        self: &Arc<Self>,
        name: Name,
        new: NewVolume,
        options: AttachOptions,
    ) -> Result<Attached> {
        let disk = DiskName::from(name.clone());
        let _lock = self.locks.lock(&disk).await;
        ensure!(
            self.attachment(&disk).is_none(),
            "volume {disk} already exists, and is attached on this host; choose another name"
        );
        let _attaching = self.make_room_for(&disk).await?;
        let path = (options.socket.clone())
            .unwrap_or_else(|| default_socket(&self.options.socket_dir, &disk));
        let id = match new.ephemeral {
            true => StreamId::ephemeral(),
            false => StreamId::random(),
        };
        let (socket, draft) = tokio::join!(
            self.bind(&disk, &path, &options),
            Draft::new(&self.catalog, &name, &new.base, id)
        );
        if let (Ok(draft), Err(_)) = (&draft, &socket) {
            draft.abandon(&self.catalog).await;
        }
        let (draft, socket) = (draft?, socket?);
        let volume = draft.record.clone();
        let record = AttachmentRecord {
            disk: disk.clone(),
            id,
            snapshot_created: None,
            socket: path,
            since: Timestamp::now(),
            options,
            leaving: false,
            ephemeral: new.ephemeral.then(|| Ephemeral {
                volume: volume.clone(),
                boot: SystemDisk.boot_id(),
            }),
        };

        let (options, basis) = (&record.options, Basis::New(Box::new(draft)));
        let (served, remembered) = tokio::join!(
            Served::open(self, &volume, None, options, Occasion::Attach, basis),
            self.remember(&record)
        );
        let published = async {
            let served = served.clone()?;
            remembered.and_then(|()| served.listen(self, &disk, socket))?;
            self.set(record.clone(), State::Open(Arc::clone(&served)));
            if new.wait {
                served.volume.created().await?;
            }
            anyhow::Ok(())
        };
        if let Err(error) = published.await {
            if let Err(error) = self.undo_create(&record, served.ok().as_deref()).await {
                tracing::warn!(volume = %disk, "cannot undo an attach: {error:#}");
            }
            return Err(error);
        }
        tracing::info!(volume = %disk, socket = %record.socket.display(), "created and attached");
        Ok(Attached {
            socket: record.socket,
            set_aside: Vec::new(),
        })
    }

    /// A volume that came to exist, though it cannot be served, is released and stays.
    async fn undo_create(&self, record: &AttachmentRecord, open: Option<&Served>) -> Result<()> {
        match open {
            _ if record.ephemeral.is_some() => self.discard_ephemeral(record, open).await,
            Some(served) if served.volume.created().await.is_err() => {
                served.suspend().await;
                self.finish_detach(&record.disk, None).await
            }
            _ => self.finish_detach(&record.disk, open).await,
        }
    }

    /// Detaches an ephemeral volume. It needs the disk's lock.
    pub(super) async fn discard_ephemeral(
        &self,
        record: &AttachmentRecord,
        open: Option<&Served>,
    ) -> Result<()> {
        if let Some(served) = open {
            served.discard().await;
            served.volume.forget_cached_writes();
        }
        let id = record.id;
        let removed = self.host.remove_ephemeral(move |other| other == id).await;
        let ephemeral = record.ephemeral.as_ref();
        if let Some(hold) = ephemeral.and_then(|it| SourceHold::of(&self.catalog, &it.volume)) {
            hold.end().await;
        }
        self.finish_detach(&record.disk, None).await?;
        removed.context("it is detached, but some of its files stay until the daemon starts again")
    }

    /// Removes what a crash left of ephemeral volumes that are not among these attachments.
    pub(super) async fn remove_ephemeral_leftovers(&self, attached: &[AttachmentRecord]) {
        let kept: Vec<StreamId> = attached.iter().map(|record| record.id).collect();
        let removed = self.host.remove_ephemeral(move |id| !kept.contains(&id));
        if let Err(error) = removed.await {
            tracing::warn!(%error, "cannot remove what is left of an ephemeral volume");
        }
    }
}

/// Whether it is an ephemeral volume that is not to be served again. Its flushes were never synced,
/// so it does not outlast a restart of the machine.
pub(super) fn has_ended(record: &AttachmentRecord) -> bool {
    let ephemeral = record.ephemeral.as_ref();
    ephemeral.is_some_and(|it| record.leaving || it.boot != SystemDisk.boot_id())
}
