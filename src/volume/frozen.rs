//! Serving a snapshot, or a replica as it is at one moment, read-only.
//! Any number of hosts may do so at once.

use std::sync::Arc;

use parking_lot::Mutex;

use super::disk::VirtualDisk;
use super::host::Host;
use super::writer::RECONNECT;
use super::{Backing, Volume};
use crate::cache::Client;
use crate::catalog::{self, Resolved, Source, View};
use crate::format::checkpoint::Checkpoint;
use crate::format::local::{LocalMap, MapContents};
use crate::format::record::VolumeRecord;
use crate::format::{Name, Position};
use crate::util::retry::Retryable;

/// The view that holds the snapshot in the store, once there is one.
pub type HeldView = Arc<Mutex<Option<View>>>;

impl Volume {
    /// Returns the disk, and what a later [`Self::resume_snapshot_offline`] must find.
    pub async fn open_snapshot(
        host: &Arc<Host>,
        record: &VolumeRecord,
        snapshot: &Name,
        client: Arc<Client>,
    ) -> catalog::Result<(Arc<Self>, MapContents)> {
        let (view, contents) = hold(host, record, snapshot).await?;
        let label = host.map_label(record, view.size, contents);
        let (disk, head) = (
            VirtualDisk::new(host, client, record, Some(snapshot), true),
            view.state.clone(),
        );
        disk.reset(&head.layout, view.size, label);
        let map = Arc::clone(&disk.local_map);
        let save_map = async move { map.refresh(|| head).await };
        let view = Arc::new(Mutex::new(Some(view)));
        Ok((Self::frozen(disk, record, view, save_map), contents))
    }

    /// Serves a volume as the store has it now, without claiming it. Returns its last object too.
    pub(super) async fn open_view(
        host: &Arc<Host>,
        record: &VolumeRecord,
        client: Arc<Client>,
    ) -> catalog::Result<(Arc<Self>, Position)> {
        let view = View::open(&host.catalog, &Source::Volume(record.name.clone())).await?;
        let position = view.state.position;
        let disk = VirtualDisk::new(host, client, record, None, true);
        disk.reset(&view.state.layout, view.size, None);
        let view = Arc::new(Mutex::new(Some(view)));
        Ok((Self::frozen(disk, record, view, async {}), position))
    }

    /// Serves from the local copy of the snapshot's map, and takes a hold when the store answers.
    pub fn resume_snapshot_offline(
        host: &Arc<Host>,
        LocalMap { label, head }: LocalMap,
        snapshot: &Name,
        client: Arc<Client>,
    ) -> Arc<Self> {
        let (record, contents) = (label.volume.clone(), label.contents);
        let disk = VirtualDisk::new(host, client, &record, Some(snapshot), true);
        disk.reset(&head.layout, label.size, Some(label));
        let name = disk.name.clone();
        let held = HeldView::default();
        let (host, snapshot, slot) = (Arc::clone(host), snapshot.clone(), Arc::clone(&held));
        Self::frozen(disk, &record.clone(), held, async move {
            let attempt = || hold(&host, &record, &snapshot);
            let in_outage = |error: &_| matches!(error, catalog::Error::Store(_));
            let cause = match attempt.retry(RECONNECT.delays()).when(in_outage).await {
                Ok((view, found)) if is_same(&view, &head) && found == contents => {
                    return drop(slot.lock().replace(view));
                }
                Ok((view, _)) => {
                    view.close().await;
                    "it has been replaced".to_owned()
                }
                Err(error) => error.to_string(),
            };
            tracing::error!(
                volume = name,
                cause,
                "cannot hold the snapshot; misses may fail"
            );
        })
    }

    fn frozen(
        disk: Arc<VirtualDisk>,
        record: &VolumeRecord,
        view: HeldView,
        background: impl Future<Output = ()> + Send + 'static,
    ) -> Arc<Self> {
        let volume = Self::new(disk, record, None);
        *volume.backing.lock() = Some(Backing {
            background: tokio::spawn(background),
            view,
            tenure: None,
        });
        volume
    }
}

fn is_same(view: &View, head: &Checkpoint) -> bool {
    (view.state.stream, view.state.position) == (head.stream, head.position)
}

async fn hold(
    host: &Host,
    record: &VolumeRecord,
    snapshot: &Name,
) -> catalog::Result<(View, MapContents)> {
    let source = Source::Snapshot(record.name.clone(), snapshot.clone());
    let view = View::open(&host.catalog, &source).await?;
    let Resolved::Snapshot(_, found) = &view.source else {
        unreachable!("a snapshot's name resolves to a snapshot");
    };
    let created = found.created;
    Ok((view, MapContents::Snapshot { created }))
}
