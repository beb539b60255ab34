//! Giving a volume to the host that its running guest is moving to, and telling whether a guest
//! that was saved finds the disk as it left it.

use std::sync::Arc;

use super::Volume;
use super::error::{Error, Result};
use super::warm;
use crate::catalog;
use crate::format::LogSeq;
use crate::format::migration::{GuestStop, RingPosition, Unanswered};
use crate::uring::blocking;

/// How many of its guests' stops a volume remembers.
const MAX_STOPS: usize = 32;
/// The most requests that are kept with a stop. A guest that had more cannot go on from it.
const MAX_UNANSWERED: usize = 1024;

impl Volume {
    /// While set, writes are uploaded at once, and the guest is slowed to keep the backlog short.
    pub fn set_eager(&self, eager: bool) {
        self.disk.log().iter().for_each(|log| log.set_eager(eager));
    }

    /// Tells the next host which parts of the disk to fetch.
    pub async fn publish_working_set(&self) -> Result<()> {
        let host = &self.disk.host;
        let (layout, cache) = (self.layout(), Arc::clone(host.fetcher.cache()));
        let set = blocking(move || warm::working_set(&layout, &cache)).await;
        let migration = host.catalog.migration(self.record.id);
        Ok(migration.put_working_set(&set).await?)
    }

    /// Whether another host has a guest that waits for this volume.
    pub async fn is_wanted(&self) -> Result<bool> {
        let epoch = self.writer().await?.uploader.owner.epoch();
        let migration = self.disk.host.catalog.migration(self.record.id);
        Ok(migration.is_requested(epoch).await?)
    }

    /// The part of a hand-over that may be cancelled: it returns when every write is stored.
    pub async fn drain(&self) -> Result<()> {
        self.writer().await?.uploader.drain().await
    }

    /// Stores everything, and lets a host that expects the guest claim the volume. Drop the channels
    /// first. It waits out an outage. `note` hears of the disk's last write, and runs before the
    /// store is told: another host may have the volume from then on.
    pub async fn hand_over(&self, note: impl AsyncFnOnce(LogSeq)) -> Result<()> {
        let writer = self.writer().await?;
        let uploader = &writer.uploader;
        uploader.log.stop(Error::Closed);
        uploader.drain().await?;
        let _no_more_maintenance = writer.collector.interrupt().await;
        uploader.halt(Error::Closed);
        // From here on, only the store can tell a restarted daemon whose the volume is.
        self.disk.local_map.remove().await;
        // The collector's last object may still take effect, but it holds no write.
        let (head, stops) = (uploader.head(), self.stops.lock().clone());
        *self.handed_over.lock() = Some(uploader.log.as_stored());
        note(head.log_seq).await;
        let mark = || {
            uploader.owner.commit(|manifest| {
                (manifest.handed_over, manifest.floor) = (true, head.position.seq);
                manifest.stops.clone_from(&stops);
                Ok(())
            })
        };
        match uploader.persist(mark).await {
            // The destination may claim as soon as it sees the manifest. It has every write.
            Ok(()) | Err(catalog::Error::Fenced { .. }) => {}
            Err(error) => return Err(error.into()),
        }
        let destroyed = uploader.log.destroy().await;
        self.unclaim().await;
        destroyed
    }

    /// Syncs the log of a guest that has stopped. Its memory may now outlive this host, and counts on
    /// writes that it has not flushed. Drop the channels first. It blocks, but never for the store.
    pub fn sync_log(&self) {
        let Some(log) = self.disk.log() else { return };
        if let Some(job) = log.begin_sync() {
            let synced = job.segments.iter().try_for_each(|it| it.file.sync());
            if let Err(error) = &synced {
                tracing::error!(volume = self.disk.name, %error, "cannot sync the write log");
            }
            log.synced(job, synced.is_ok(), None);
        }
    }

    /// Notes that the guest's queues have stopped. Drop the channels first.
    pub fn note_stop(&self, ring: RingPosition, unanswered: Vec<Unanswered>) {
        // Every boot begins at such a position, and has no memory of the disk.
        let Some(log) = self.disk.log().filter(|_| ring.taken > 0) else {
            return;
        };
        let mut stops = self.stops.lock();
        stops.retain(|stop| stop.ring != ring);
        let surplus = stops.len().saturating_sub(MAX_STOPS - 1);
        stops.drain(..surplus);
        stops.push(GuestStop {
            ring,
            written: log.written(),
            unanswered: Some(unanswered)
                .filter(|all| all.len() <= MAX_UNANSWERED)
                .unwrap_or_default(),
        });
    }

    /// Notes where the guest's queues start. It stopped there, perhaps under a daemon that has died
    /// since, and a copy of it may yet go on from the same place.
    pub fn note_start(&self, ring: RingPosition) {
        let is_known = self.stops.lock().iter().any(|stop| stop.ring == ring);
        if !is_known {
            self.note_stop(ring, Vec::new());
        }
    }

    /// For a guest that was saved or has migrated, and goes on from this position: the requests that
    /// it still waits for. It fails if the guest is known to have left the disk in another state.
    pub fn resume_from(&self, ring: RingPosition) -> Result<Vec<Unanswered>> {
        let stops = self.stops.lock();
        let Some(stop) = stops.iter().rfind(|stop| stop.ring == ring) else {
            return Ok(Vec::new());
        };
        match self.disk.log() {
            Some(log) if log.written() != stop.written => {
                Err(Error::ChangedSinceSave(self.record.name.clone()))
            }
            _ => Ok(stop.unanswered.clone()),
        }
    }
}
