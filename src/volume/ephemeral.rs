//! Discarding ephemeral volumes. While one is served it is like any other, except that its log is
//! never synced, and that the catalog keeps its stream in the state directory.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Volume;
use super::error::Result;
use super::host::{Host, MAPS_FOLDER};
use crate::catalog::{keys, upgrade_ephemeral};
use crate::format::StreamId;
use crate::format::record::VolumeRecord;

/// The hex digits of a stream's id, with which the name of each of its files starts.
const ID_DIGITS: usize = 32;

/// Where a state directory has the streams of ephemeral volumes.
pub fn ephemeral_folder(state_dir: &Path) -> PathBuf {
    state_dir.join("ephemeral")
}

impl Volume {
    pub fn is_ephemeral(&self) -> bool {
        self.record.id.is_ephemeral()
    }
}

impl Host {
    /// An ephemeral volume that an earlier release began has its records in that release's format.
    pub(super) async fn upgrade_if_ephemeral(&self, volume: &VolumeRecord) -> Result<()> {
        if volume.id.is_ephemeral() {
            upgrade_ephemeral(&self.catalog, volume).await?;
        }
        Ok(())
    }

    /// Removes every file of the ephemeral volumes that are `doomed`. None of them may be open.
    pub async fn remove_ephemeral(
        self: &Arc<Self>,
        doomed: impl Fn(StreamId) -> bool + Send + 'static,
    ) -> Result<()> {
        self.on_disk(move |host| {
            let streams = ephemeral_folder(&host.state_dir).join(keys::STREAMS);
            let maps = host.state_dir.join(MAPS_FOLDER);
            for folder in [maps, host.logs(), host.marks(), streams] {
                for name in host.disk.list(&folder)? {
                    let id = name.get(..ID_DIGITS).and_then(|id| id.parse().ok());
                    if id.is_some_and(|id: StreamId| id.is_ephemeral() && doomed(id)) {
                        host.disk.remove(&folder.join(name))?;
                    }
                }
            }
            Ok(())
        })
        .await
    }
}
