//! Erasing what this host has cached of removed volumes and images, with or without the daemon.

use anyhow::Result;

use super::client::{Client, ClientError};
use super::registry::Daemon;
use super::state_dir::StateDir;
use crate::cache::Cache;
use crate::format::StreamId;
use crate::uring::{SystemDisk, blocking};

impl Daemon {
    /// A stream that is attached here was removed from another store.
    pub(super) async fn erase_cached(&self, stream: StreamId) -> Result<()> {
        if !self.is_attached(stream) {
            self.services.host.erase_cached(stream).await?;
        }
        Ok(())
    }

    pub(super) async fn sweep_host(&self) -> Result<()> {
        Ok(self
            .services
            .host
            .sweep(|stream| self.is_attached(stream))
            .await?)
    }

    fn is_attached(&self, stream: StreamId) -> bool {
        let attachments = self.all_attachments();
        attachments.iter().any(|known| known.record().id == stream)
    }
}

/// For a command that has just removed a stream. The removal stands even if this fails.
pub async fn erase_removed(state_dir: &StateDir, stream: StreamId) {
    let erased = match Client::new(state_dir.path(), None)
        .erase_cached(stream)
        .await
    {
        Err(ClientError::NotRunning(_)) => {
            let folder = state_dir.cache();
            let erased = blocking(move || Cache::erase_closed(&SystemDisk, &folder, stream));
            erased.await.map_err(anyhow::Error::from)
        }
        answer => answer.map_err(anyhow::Error::from),
    };
    if let Err(error) = erased {
        tracing::warn!(%error, "the removed data stays in this host's cache until the daemon's next sweep");
    }
}
