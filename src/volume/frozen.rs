//! Serving a snapshot, read-only. Any number of hosts may do so at once.

use std::sync::Arc;

use parking_lot::Mutex;

use super::disk::VirtualDisk;
use super::host::Host;
use super::writer::RECONNECT;
use super::{Backing, Volume};
use crate::cache::Client;
use crate::catalog::{self, Resolved, Source, View};
use crate::format::Name;
use crate::format::checkpoint::Checkpoint;
use crate::format::local::{LocalMap, MapContents};
use crate::format::record::VolumeRecord;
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
        let map = host.local_map_file(record.id, Some(snapshot), label);
        let (name, head) = (format!("{}@{snapshot}", record.name), view.state.clone());
        let disk = VirtualDisk::frozen(host, client, name, view.size, &head, Arc::clone(&map));
        let save_map = async move { map.refresh(|| head).await };
        let view = Arc::new(Mutex::new(Some(view)));
        Ok((Self::frozen(disk, view, save_map), contents))
    }

    /// Serves from the local copy of the snapshot's map, and takes a hold when the store answers.
    pub fn resume_snapshot_offline(
        host: &Arc<Host>,
        LocalMap { label, head }: LocalMap,
        snapshot: &Name,
        client: Arc<Client>,
    ) -> Arc<Self> {
        let (record, contents) = (label.volume.clone(), label.contents);
        let (name, size) = (format!("{}@{snapshot}", record.name), label.size);
        let map = host.local_map_file(record.id, Some(snapshot), Some(label));
        let disk = VirtualDisk::frozen(host, client, name.clone(), size, &head, map);
        let held = HeldView::default();
        let (host, snapshot, slot) = (Arc::clone(host), snapshot.clone(), Arc::clone(&held));
        Self::frozen(disk, held, async move {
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
        view: HeldView,
        background: impl Future<Output = ()> + Send + 'static,
    ) -> Arc<Self> {
        Arc::new(Self {
            disk,
            writer: None,
            backing: Mutex::new(Some(Backing {
                background: tokio::spawn(background),
                view,
                _lock: None,
            })),
            inherited: false,
            set_aside: Vec::new(),
        })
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
