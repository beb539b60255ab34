//! Detaching a disk. Once begun it is carried through, by the next daemon if this one stops.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

use super::protocol::Detach;
use super::served::Served;
use super::{Attachment, Daemon, DiskName, State};
use crate::uring::blocking;

const NOT_ALL_STORED: &str = "it is detached, but its last writes here may not be in the store";

impl Daemon {
    pub(super) async fn detach(self: &Arc<Self>, disk: DiskName, how: Detach) -> Result<()> {
        let _lock = self.locks.lock(&disk).await;
        let Attachment { mut record, state } = self.require(&disk)?;
        if let State::Open(served) = &state {
            ensure!(
                how != Detach::IfUnused || !served.is_in_use().await,
                "{disk} is in use by a guest"
            );
            if served.is_connected() {
                tracing::warn!(volume = %disk, "detaching while a guest is connected");
            }
        }
        record.leaving = true;
        self.set(record.clone(), state.clone());
        // Detaching frees space, so a full disk must not prevent it.
        if let Err(error) = self.remember(&record).await {
            tracing::warn!(volume = %disk, "{error:#}");
        }
        if record.ephemeral.is_some() {
            let open = state.served(&disk).ok();
            return self.discard_ephemeral(&record, open.as_deref()).await;
        }
        match state {
            State::Open(served) if how == Detach::Discard && disk.snapshot.is_none() => {
                served.discard().await;
                self.finish_detach(&disk, None).await
            }
            State::Open(served) => self.finish_detach(&disk, Some(&served)).await,
            State::Waiting(_) => self.reopen(record).await,
            State::Failed(reason) => {
                self.finish_detach(&disk, None).await?;
                bail!("{NOT_ALL_STORED}: {reason}")
            }
        }
    }

    /// For a disk that was opened only to be detached, which may have set its log aside.
    pub(super) async fn finish_detach_of_reopened(
        &self,
        disk: &DiskName,
        served: &Served,
    ) -> Result<()> {
        let set_aside = served.volume.set_aside();
        self.finish_detach(disk, Some(served)).await?;
        match set_aside.first() {
            Some(path) => bail!(
                "{NOT_ALL_STORED}: another host has served it since, so they are in {}; \
                 `foreblk repair` may take them back",
                path.display()
            ),
            None => Ok(()),
        }
    }

    /// Closes the disk, if it is open, and forgets it even if that fails.
    pub(super) async fn finish_detach(&self, disk: &DiskName, open: Option<&Served>) -> Result<()> {
        let mut closed = Ok(());
        if let Some(served) = open {
            closed = served.close().await.context(NOT_ALL_STORED);
        }
        let (state_dir, name) = (self.options.state_dir.clone(), disk.clone());
        let forgotten = blocking(move || state_dir.forget(&name)).await;
        let removed = self.attachments.lock().remove(disk);
        drop(removed);
        tracing::info!(volume = %disk, "detached");
        closed.and(forgotten)
    }
}
