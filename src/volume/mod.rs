//! A served disk: the read path, the write log, the uploader and the collector.
//!
//! A write goes to the local [`log`], and from there to the store in order. A read looks in the
//! log's map, then in the stored layout, and gets frames through the host's cache. Guest I/O runs
//! on [`IoChannel`]s, one a thread, and never enters the async runtime unless it misses.

#![cfg_attr(
    not(test),
    warn(clippy::cast_possible_truncation, clippy::cast_sign_loss)
)]

mod attachment;
mod changes;
mod create;
mod disk;
#[cfg(test)]
mod dst;
mod ephemeral;
mod epoch;
mod erase;
mod error;
mod frozen;
mod gc;
mod guests;
mod handover;
mod host;
mod image_maps;
mod io;
mod limiter;
mod local_logs;
mod local_map;
mod log;
mod marks;
mod offline;
mod open;
mod peers;
mod permits;
mod set_aside;
mod space;
mod stats;
mod survey;
mod upload;
mod warm;
mod writer;

use std::path::PathBuf;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use futures::FutureExt;
use futures::future::{OptionFuture, join};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::Instant;

pub use attachment::{Ending, Event, Lifecycle, Opened, Site, Start, State};
pub use changes::{Changes, History};
pub use ephemeral::ephemeral_folder;
pub use error::{Error, Result};
pub use gc::Collected;
pub use guests::{Guest, Past, Rings};
pub use host::{Host, MIN_LOG_BYTES, Tuning};
pub use io::{IoChannel, MAX_REQUEST_BYTES, Op, RequestError};
pub use log::{Bookmark, DiskId, SharedBookmark, StaleGuest};
pub use open::OpenOptions;
pub use peers::{Peer, Peers};
pub use set_aside::{AsideLog, Fit};
pub use stats::{Histogram, Stats};
pub use survey::Survey;

use crate::cache::Observer;
use crate::catalog::{self, SourceHold};
use crate::format::device::SectorSize;
use crate::format::limits::Limits;
use crate::format::migration::GuestStop;
use crate::format::record::{Manifest, Snapshot, VolumeRecord};
use crate::format::{Layout, Name};
use disk::VirtualDisk;
use frozen::HeldView;
use host::VolumeLock;
use log::Log;
use writer::{Writer, WriterState};

/// What a volume has until it is closed or suspended.
struct Backing {
    background: JoinHandle<()>,
    /// For a snapshot.
    view: HeldView,
    /// For a volume that this host owns.
    tenure: Option<Tenure>,
}

struct Tenure {
    _lock: VolumeLock,
    /// This host held the volume before this claim, and has not released it.
    inherited: bool,
    set_aside: Vec<PathBuf>,
}

/// Dropping a volume is like a crash: the log and the claim stay, for the next open to take up.
pub struct Volume {
    disk: Arc<VirtualDisk>,
    /// Absent for a snapshot.
    writer: Option<watch::Sender<WriterState>>,
    backing: Mutex<Option<Backing>>,
    record: VolumeRecord,
    /// Oldest first. They are stored when the volume is released or handed over.
    stops: Arc<Mutex<Vec<GuestStop>>>,
    has_inherited_stops: OnceLock<()>,
    handed_over_at: Mutex<Option<Instant>>,
}

impl Volume {
    fn new(disk: Arc<VirtualDisk>, record: &VolumeRecord, state: Option<WriterState>) -> Arc<Self> {
        Arc::new(Self {
            disk,
            writer: state.map(watch::Sender::new),
            backing: Mutex::default(),
            record: record.clone(),
            stops: Arc::default(),
            has_inherited_stops: OnceLock::new(),
            handed_over_at: Mutex::default(),
        })
    }

    /// Starts to serve through this log. `connect` ends an offline state.
    fn take_over<F: Future<Output = ()> + Send + 'static>(
        &self,
        log: Arc<Log>,
        tenure: Tenure,
        first: WriterState,
        connect: impl FnOnce(watch::Sender<WriterState>) -> F,
    ) {
        let Some(state) = &self.writer else { return };
        if self.is_ephemeral() {
            log.skip_syncs();
        }
        let hold = SourceHold::of(&self.disk.host.catalog, &self.record);
        let renew = OptionFuture::from(hold.map(|hold| hold.keep(!tenure.inherited)));
        self.recall_stops(&log, tenure.set_aside.is_empty());
        self.disk.set_log(Some(log));
        state.send_replace(first);
        let work = writer::run(
            Arc::clone(&self.disk),
            state.clone(),
            connect(state.clone()),
        );
        *self.backing.lock() = Some(Backing {
            background: tokio::spawn(join(work, renew).map(drop)),
            view: HeldView::default(),
            tenure: Some(tenure),
        });
    }

    /// Stops owning the volume, without a word to the store.
    async fn unclaim(&self) {
        let _until_unclaimed = self.stop().await;
        self.disk.set_log(None);
        if let Some(state) = &self.writer {
            state.send_replace(WriterState::Unclaimed);
        }
    }

    /// Whether it is a volume that this host does not own at present.
    pub fn is_unclaimed(&self) -> bool {
        self.writer.is_some() && self.disk.log().is_none()
    }

    /// Whether it is a snapshot, or a fixed view of a replica.
    pub fn is_frozen(&self) -> bool {
        self.writer.is_none()
    }

    fn with_tenure<T: Default>(&self, look: impl FnOnce(&Tenure) -> T) -> T {
        let backing = self.backing.lock();
        let tenure = backing.as_ref().and_then(|backing| backing.tenure.as_ref());
        tenure.map(look).unwrap_or_default()
    }

    pub fn record(&self) -> &VolumeRecord {
        &self.record
    }

    /// In bytes. It only grows.
    pub fn size(&self) -> u64 {
        self.disk.size.load(SeqCst)
    }

    /// What a guest is to be told. Requests are counted in 512-byte sectors regardless.
    pub fn sector_size(&self) -> SectorSize {
        self.record.sector_size
    }

    pub fn read_only(&self) -> bool {
        self.disk.read_only
    }

    /// Logs of this volume that were found to be stale when it was opened, and where they are now.
    pub fn set_aside(&self) -> Vec<PathBuf> {
        self.with_tenure(|tenure| tenure.set_aside.clone())
    }

    /// A path for one thread's requests.
    pub fn io_channel(&self) -> std::io::Result<IoChannel> {
        if self.is_unclaimed() {
            return Err(std::io::Error::other(Error::Unclaimed));
        }
        IoChannel::new(Arc::clone(&self.disk))
    }

    /// Applies to every channel, and to the requests that are already waiting.
    pub fn set_limits(&self, limits: Limits) {
        self.disk.limiter.set(limits);
    }

    pub fn add_observer(&self, observer: Arc<dyn Observer>) {
        self.disk.observers.write().push(observer);
    }

    /// Where the stored data is now. Writes still in the log are not in it. Drop the copy soon: the
    /// collector deletes nothing that it refers to.
    pub fn layout(&self) -> Layout {
        self.disk.maps.read().stored.clone()
    }

    /// Looks at the stored layout without copying it. Writes wait meanwhile, so be brief.
    pub fn with_layout<T>(&self, look: impl FnOnce(&Layout) -> T) -> T {
        look(&self.disk.maps.read().stored)
    }

    pub fn stats(&self) -> Stats {
        let mut stats = Stats {
            guest: self.disk.counters.so_far(),
            throttled: self.disk.limiter.throttled(),
            ..Stats::default()
        };
        if let Some(log) = self.disk.log() {
            (stats.unstored_bytes, stats.unstored_age) = log.backlog();
            stats.stopped = log.stopped().filter(|why| !matches!(why, Error::Closed));
            stats.shortage = log.shortage();
        }
        match self.writer.as_ref().map(|state| state.borrow().clone()) {
            Some(WriterState::Ready(writer)) => writer.uploader.report(&mut stats),
            Some(WriterState::Offline(outage)) => stats.store_error = Some(outage),
            Some(WriterState::Unclaimed | WriterState::Lost(_)) | None => {}
        }
        let maps = self.disk.maps.read();
        stats.extents = maps.stored.extents() as u64;
        stats.map_bytes = maps.memory_bytes() as u64;
        stats
    }

    /// Waits until the volume has an epoch.
    async fn writer(&self) -> Result<Arc<Writer>> {
        writer::wait_for(self.writer.as_ref().ok_or(Error::Frozen)?).await
    }

    /// Returns when every acknowledged write is in the store. It waits out an outage.
    pub async fn sync(&self) -> Result<()> {
        if self.disk.log().is_none() {
            return Ok(());
        }
        let uploader = &self.writer().await?.uploader;
        uploader.sync().await?;
        Ok(uploader.persist(|| uploader.raise_floor()).await?)
    }

    /// Moves the volume to another name. [`Self::record`] keeps the old one.
    pub async fn rename(&self, name: &Name) -> Result<()> {
        let uploader = &self.writer().await?.uploader;
        uploader.require_running()?;
        Ok(uploader.owner.rename(name).await?)
    }

    /// Keeps the disk as it is now, with every acknowledged write, as a power cut would leave it.
    pub async fn create_snapshot(&self, name: &Name) -> Result<Snapshot> {
        self.writer().await?.collector.create_snapshot(name).await
    }

    pub async fn remove_snapshot(&self, name: &Name) -> Result<()> {
        self.writer().await?.collector.remove_snapshot(name).await
    }

    pub async fn resize(&self, size: u64) -> Result<()> {
        catalog::require_valid_size(size)?;
        catalog::require_whole_sectors(size, self.sector_size())?;
        let writer = self.writer().await?;
        let owner = &writer.uploader.owner;
        let grown = owner.commit(|manifest| {
            // The next owner relies on it that no manifest follows a release.
            if let Err(reason) = writer.uploader.require_running() {
                return Err(match reason {
                    Error::Catalog(error) => error,
                    other => catalog::Error::Invalid(other.to_string()),
                });
            }
            if size < manifest.size {
                return Err(catalog::Error::Invalid(format!(
                    "volume {} has {} bytes, and can only grow",
                    owner.volume().name,
                    manifest.size
                )));
            }
            manifest.size = size;
            Ok(())
        });
        grown.await?;
        self.disk.grow(size).await;
        Ok(())
    }

    /// Collects garbage until the volume is 75% live, and deletes all that is dead.
    pub async fn collect(&self) -> Result<Collected> {
        self.writer().await?.collector.collect_now().await
    }

    /// Stores everything and releases the volume. Drop the channels first. It waits out an outage. If
    /// it fails, the volume is as after [`Self::suspend`], and the log is kept.
    pub async fn close(&self) -> Result<()> {
        let released = match self.disk.log() {
            Some(log) => {
                log.stop(Error::Closed);
                self.release().await
            }
            None => Ok(()),
        };
        if released.is_ok() && !self.is_unclaimed() {
            self.disk.local_map.remove().await;
        }
        if let Some(view) = self.stop().await.and_then(|ended| ended.view.lock().take()) {
            view.close().await;
        }
        released
    }

    async fn release(&self) -> Result<()> {
        let writer = self.writer().await?;
        let uploader = &writer.uploader;
        // A host that is known to be fenced writes nothing more.
        let verified = async { Ok(uploader.persist(|| uploader.owner.verify()).await?) };
        futures::try_join!(uploader.drain(), verified)?;
        let release = async {
            uploader.halt(Error::Closed);
            let floor = uploader.head().position.seq;
            let mark = || {
                let stops = |manifest: &mut Manifest| manifest.stops = self.stops_to_store();
                uploader.owner.release(floor, stops)
            };
            // The log is empty. Were it to outlive the release, it would be set aside for nothing.
            uploader.log.destroy().await?;
            Ok(uploader.persist(mark).await?)
        };
        writer.collector.finish(release).await
    }

    /// Stops serving, without a word to the store. The volume stays this host's, with its log
    /// synced, until it is opened again or removed.
    pub async fn suspend(&self) {
        self.stop().await;
    }

    /// Ends a command's use of a volume. It is released, unless this host was holding it already:
    /// a guest may be waiting for the daemon to come back.
    pub async fn put_back(&self) -> Result<()> {
        if !self.with_tenure(|tenure| tenure.inherited) {
            return self.close().await;
        }
        self.suspend().await;
        Ok(())
    }

    async fn stop(&self) -> Option<Backing> {
        let mut backing = self.backing.lock().take()?;
        (self.disk.log().iter()).for_each(|log| log.stop(Error::Closed));
        backing.background.abort();
        // It ends as cancelled; what matters is that it has ended before the lock is dropped.
        let _ = (&mut backing.background).await;
        self.halt();
        self.disk.local_map.close().await;
        if let Some(log) = self.disk.log() {
            log.sync_all().await;
        }
        Some(backing)
    }

    fn halt(&self) {
        if let Some(state) = &self.writer {
            writer::halt(&self.disk, state, Error::Closed);
        }
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        if let Some(backing) = self.backing.get_mut() {
            backing.background.abort();
        }
        self.halt();
    }
}
