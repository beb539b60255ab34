//! The store as it is once the findings so far have been carried out. A dry run reads through this,
//! and so foresees every step of a real one.

use std::collections::{BTreeMap, BTreeSet};

use crate::catalog::error::{Result, if_intact};
use crate::catalog::handle::Catalog;
use crate::catalog::keys;
use crate::format::checkpoint::Checkpoint;
use crate::format::record::Manifest;
use crate::format::{Position, Revision, StreamId};

pub struct Mended<'a> {
    pub catalog: &'a Catalog,
    /// What the findings put in place of keys that cannot be read.
    pub checkpoints: BTreeMap<(StreamId, Position), Checkpoint>,
    pub manifests: BTreeMap<StreamId, Manifest>,
    /// The revision that each stream's pointers show it to have reached.
    pub reached: BTreeMap<StreamId, Revision>,
}

impl Mended<'_> {
    /// `None` if the checkpoint is lost.
    pub async fn checkpoint(&self, stream: StreamId, at: Position) -> Result<Option<Checkpoint>> {
        let stored = if_intact(self.catalog.objects().checkpoint(stream, at).await)?;
        Ok(stored.or_else(|| self.checkpoints.get(&(stream, at)).cloned()))
    }

    pub async fn checkpoints(&self, stream: StreamId) -> Result<BTreeSet<Position>> {
        let mut positions = self.catalog.objects().checkpoints(stream).await?;
        let mended = self.checkpoints.keys().filter(|(of, _)| *of == stream);
        positions.extend(mended.map(|(_, at)| at));
        Ok(positions)
    }

    /// The manifest in force. `None` if it is lost.
    pub async fn manifest(&self, stream: StreamId) -> Result<Option<Manifest>> {
        let manifest = match if_intact(self.catalog.manifests(stream).newest().await)? {
            Some(stored) => stored,
            None => self.manifests.get(&stream).cloned(),
        };
        Ok(manifest.filter(|it| Some(&it.revision) >= self.reached.get(&stream)))
    }

    /// Whether a stream has been removed since it was listed. A removal writes its tombstone before
    /// it deletes what would be missed, so this is asked after looking.
    pub async fn is_gone(&self, stream: StreamId) -> Result<bool> {
        let catalog = self.catalog;
        match if_intact(catalog.manifests(stream).newest().await)? {
            Some(Some(manifest)) => Ok(manifest.is_tombstone()),
            Some(None) => Ok(!catalog.list_keys(&keys::intents(stream)).await?.is_empty()
                || catalog.list_keys(&keys::stream(stream)).await?.is_empty()),
            None => Ok(false),
        }
    }
}
