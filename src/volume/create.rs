//! Creating a volume and opening it in one step.
//!
//! The disk can be read as soon as its source's map is known, since it is the source until it is
//! written. The store is told meanwhile. Writes and flushes wait until the volume has its name and
//! its source is held, so a creation that fails has promised the guest nothing.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use tokio::task::JoinHandle;

use super::disk::VirtualDisk;
use super::epoch::Opening;
use super::error::{Error, Result};
use super::host::Host;
use super::local_logs::LocalLog;
use super::log::{Log, Scanned};
use super::upload::Uploader;
use super::writer::{Writer, WriterState};
use super::{Tenure, Volume};
use crate::cache::Client;
use crate::catalog::{self, Draft, Owner};
use crate::format::checkpoint::Checkpoint;
use crate::format::local::MapContents;
use crate::format::record::Origin;
use crate::format::{Layout, LogSeq, Position, StreamId};

async fn layout_of(host: &Host, origin: Option<&Origin>) -> Result<Layout> {
    let Some(origin) = origin else {
        return Ok(Layout::default());
    };
    let (objects, stream) = (host.catalog.objects(), origin.stream);
    let layout = match host.image_maps.get(stream) {
        Some(layout) => layout,
        None => objects.checkpoint(stream, origin.position).await?.layout,
    };
    if origin.snapshot.is_none() {
        host.image_maps.put(stream, layout.clone());
    }
    Ok(layout)
}

impl Volume {
    /// Returns when the disk can be read. [`Self::created`] tells whether it came to exist.
    pub async fn create(
        host: &Arc<Host>,
        draft: &Draft,
        client: Arc<Client>,
        read_only: bool,
    ) -> Result<Arc<Self>> {
        let (record, size) = (&draft.record, draft.size);
        let volume = Self::unclaimed(host, record, client, size, read_only);
        let (disk, local) = (Arc::clone(&volume.disk), LocalLog::new(host, record.id));
        let (opened, is_open) = oneshot::channel();
        // A task of its own, so that it cleans up after itself whatever becomes of the volume.
        let storing = store(Arc::clone(&disk), draft.clone(), local.clone(), is_open);
        let storing = tokio::spawn(storing);

        let open = async {
            let (folder, marks) = (local.folder.clone(), Arc::clone(&local.marks));
            let (layout, lock, scanned) = tokio::join!(
                layout_of(host, record.ancestry.first()),
                host.lock(record.id, &record.name),
                host.on_disk(move |host| Scanned::read(host, folder, marks))
            );
            let (layout, lock, scanned) = (layout?, lock?, scanned?);
            let label = host.map_label(record, size, MapContents::Volume { log: local.token });
            disk.reset(&layout, size, label);
            let maps = Arc::clone(&disk.maps);
            let log = host.on_disk(move |host| Log::open(host, scanned, maps, LogSeq(0)));
            Ok::<_, Error>((lock, log.await?))
        };
        let (lock, log) = match open.await {
            Ok(open) => open,
            Err(error) => {
                drop(opened);
                let stored = storing.await;
                // What stays has no record in it, and belongs to no volume.
                let _ = host.on_disk(move |host| local.remove(host)).await;
                return Err(match stored {
                    // That explains a map that is missing.
                    Ok(Err(gone @ Error::Catalog(catalog::Error::Unknown { .. }))) => gone,
                    _ => error,
                });
            }
        };

        log.set_gate_closed(true);
        let tenure = Tenure {
            _lock: lock,
            inherited: false,
            set_aside: Vec::new(),
        };
        let state = WriterState::Offline("it is being created".into());
        volume.take_over(Arc::clone(&log), tenure, state, |state| {
            // The task has ended already if it cannot hear this.
            let _ = opened.send(state.clone());
            begin_writing(disk, log, record.id, storing, state)
        });
        Ok(volume)
    }

    /// Waits until a new volume has its name, and its source is safe from removal.
    pub async fn created(&self) -> Result<()> {
        let (Some(state), Some(log)) = (&self.writer, self.disk.log()) else {
            return Ok(());
        };
        let mut changes = state.subscribe();
        loop {
            match &*changes.borrow_and_update() {
                _ if !log.is_gate_closed() => return Ok(()),
                WriterState::Lost(reason) => return Err(reason.clone()),
                _ => {}
            }
            changes.changed().await.map_err(|_| Error::Closed)?;
        }
    }

    /// Waits until a creation has made its last request, whether or not it succeeded.
    pub async fn settle_creation(&self) {
        // Only a volume that was resumed can lack its epoch for long.
        if !self.with_tenure(|tenure| tenure.inherited) {
            let _ = self.writer().await;
        }
    }
}

/// Writes the volume to the store, and opens the log's gate. It gives the volume its name only once
/// `is_open` has brought the writer's state.
async fn store(
    disk: Arc<VirtualDisk>,
    draft: Draft,
    log: LocalLog,
    is_open: oneshot::Receiver<watch::Sender<WriterState>>,
) -> Result<Owner> {
    let (host, mut manifest) = (&disk.host, draft.first_manifest(disk.host.id()));
    let marked = host.on_disk(move |host| {
        let opening = Opening::announce(log, &manifest)?;
        opening.begin(&mut manifest, Position::default(), Default::default());
        // No other manifest can come first, so the marks need not wait for this one.
        opening.confirm(host, &manifest, LogSeq(0), LogSeq(0))?;
        Ok(manifest)
    });
    let manifest = marked.await?;
    let state = Mutex::new(None);
    let ready = async {
        let unopened = |_| catalog::Error::Invalid("the disk could not be opened".into());
        let sent = is_open.await.map_err(unopened)?;
        *state.lock() = Some(sent);
        Ok(())
    };
    let safe = || {
        disk.log().iter().for_each(|log| log.set_gate_closed(false));
        (state.lock().iter()).for_each(|state| state.send_modify(|_| ()));
    };
    let stored = draft.store_claimed(&host.catalog, manifest, ready, safe);
    Ok(stored.await?)
}

async fn begin_writing(
    disk: Arc<VirtualDisk>,
    log: Arc<Log>,
    stream: StreamId,
    mut storing: JoinHandle<Result<Owner>>,
    state: watch::Sender<WriterState>,
) {
    let from = Position::default();
    let head = Checkpoint {
        stream,
        position: from,
        log_seq: LogSeq(0),
        layout: disk.maps.read().stored.clone(),
    };
    let mut changes = state.subscribe();
    let gate_opened = async { drop(changes.wait_for(|_| !log.is_gate_closed()).await) };
    let stored = tokio::select! {
        biased;
        stored = &mut storing => stored,
        () = gate_opened => {
            // From now on a restart in an outage must find the map, and until now it must not.
            disk.local_map.refresh(|| head.clone()).await;
            storing.await
        }
    };
    let outcome = match stored.unwrap_or(Err(Error::Panicked)) {
        Ok(owner) => {
            let uploader = Uploader::new(disk, log, owner, &head);
            WriterState::Ready(Arc::new(Writer::new(uploader, from)))
        }
        Err(reason) => {
            if log.is_gate_closed()
                && let Err(error) = log.destroy().await
            {
                tracing::warn!(volume = disk.name, %error, "cannot remove an unused write log");
            }
            WriterState::Lost(reason)
        }
    };
    state.send_replace(outcome);
}
