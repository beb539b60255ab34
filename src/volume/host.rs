//! What all volumes on a host share: its identity, its folders and its budgets.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::error::{Error, Result};
use super::image_maps::ImageMaps;
use super::local_map::LocalMapFile;
use super::permits::Permits;
use super::space::Space;
use crate::cache::Fetcher;
use crate::catalog::{self, Catalog};
use crate::format::cast::{narrow, to_usize};
use crate::format::envelope::Record;
use crate::format::local::{LocalMap, MapContents, MapLabel};
use crate::format::record::{HostId, VolumeRecord};
use crate::format::{Name, StreamId, Token};
use crate::uring::{Disk, IoMode, LocalFile, blocking};

/// The smallest log that holds a few segments, each with room for the largest record.
pub const MIN_LOG_BYTES: u64 = 16 << 20;
/// The folder of the state directory that has the local copies of maps.
pub const MAPS_FOLDER: &str = "maps";
/// How many objects the host builds and uploads at once, which bounds that memory.
const UPLOADS: usize = 6;
const COLLECTORS: usize = 2;
/// How long a volume keeps its only permit of each kind while another volume waits.
const UPLOAD_PATIENCE: Duration = Duration::from_secs(10);
const COLLECTOR_PATIENCE: Duration = Duration::from_secs(60);
/// An identity that fails to be read this often is on a bad sector, and is replaced.
const IDENTITY_READS: usize = 3;

tokio::task_local! {
    /// Each job that the task gives to the local disk holds a clone of this until it has ended.
    pub(super) static DISK_WORK: Arc<()>;
}

#[derive(Debug, Clone, Copy)]
pub struct Tuning {
    /// The most local space that one volume's log takes. It grows to that only under load.
    pub log_bytes: u64,
    pub log_mode: IoMode,
    pub segment_bytes: u64,
    /// A batch is uploaded when it is this large, or this old.
    pub batch_bytes: u64,
    pub batch_age: Duration,
    /// A busy volume is checkpointed about once in this many objects.
    pub checkpoint_objects: u64,
    /// The most memory that a volume's maps take for each GiB of the disk, and the least that any
    /// volume is allowed.
    pub map_bytes_per_gib: u64,
    pub least_map_bytes: u64,
}

impl Tuning {
    pub fn new(log_bytes: u64, log_mode: IoMode) -> Self {
        let log_bytes = log_bytes.max(MIN_LOG_BYTES);
        Self {
            log_bytes,
            log_mode,
            segment_bytes: (log_bytes >> 23).clamp(4, 16) << 20,
            batch_bytes: (log_bytes / 8).min(24 << 20),
            batch_age: Duration::from_secs(5),
            checkpoint_objects: 32,
            map_bytes_per_gib: 8 << 20,
            least_map_bytes: 1 << 20,
        }
    }

    /// A segment's size when the disk is short of space. It has room for the largest record.
    pub fn small_segment_bytes(&self) -> u64 {
        self.segment_bytes.min(2 << 20)
    }

    /// The most memory that the maps of a disk of this size take.
    pub fn map_limit(&self, disk_bytes: u64) -> u64 {
        let share = (disk_bytes >> 20).saturating_mul(self.map_bytes_per_gib) >> 10;
        share.max(self.least_map_bytes)
    }
}

/// Turns at building objects.
pub(super) struct Turns {
    pub uploads: Permits,
    pub collectors: Permits,
}

impl Default for Turns {
    fn default() -> Self {
        Self {
            uploads: Permits::new(UPLOADS, UPLOAD_PATIENCE),
            collectors: Permits::new(COLLECTORS, COLLECTOR_PATIENCE),
        }
    }
}

pub struct Host {
    pub(super) catalog: Catalog,
    pub(super) disk: Arc<dyn Disk>,
    pub(super) fetcher: Arc<Fetcher>,
    pub(super) tuning: Tuning,
    pub(super) space: Arc<Space>,
    store_turns: Turns,
    /// Work on the store keeps its turn for minutes in an outage, which must not hold up an
    /// ephemeral volume.
    ephemeral_turns: Turns,
    id: HostId,
    pub(super) state_dir: PathBuf,
    pub(super) image_maps: ImageMaps,
}

/// Keeps this host's other processes away from one volume's log.
pub(super) struct VolumeLock {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    _file: Arc<dyn LocalFile>,
}

impl Drop for VolumeLock {
    fn drop(&mut self) {
        // A lock file that stays behind is taken over by the next comer.
        let _ = self.disk.remove(&self.path);
    }
}

impl Host {
    /// Reads the state directory's identity, or gives it one. It blocks.
    pub fn new(
        catalog: Catalog,
        disk: Arc<dyn Disk>,
        state_dir: &Path,
        fetcher: Arc<Fetcher>,
        tuning: Tuning,
    ) -> Result<Arc<Self>> {
        let id = identity(&*disk, state_dir).map_err(Error::local(state_dir))?;
        Ok(Arc::new(Self {
            space: Space::new(Arc::clone(fetcher.cache()), tuning.small_segment_bytes()),
            catalog,
            disk,
            fetcher,
            tuning,
            store_turns: Turns::default(),
            ephemeral_turns: Turns::default(),
            id,
            state_dir: state_dir.to_owned(),
            image_maps: ImageMaps::default(),
        }))
    }

    pub(super) fn turns(&self, stream: StreamId) -> &Turns {
        match stream.is_ephemeral() {
            true => &self.ephemeral_turns,
            false => &self.store_turns,
        }
    }

    pub fn id(&self) -> &HostId {
        &self.id
    }

    pub(super) async fn on_disk<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Arc<Self>) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let host = Arc::clone(self);
        let under_way = DISK_WORK.try_with(Arc::clone).ok();
        let done = blocking(move || {
            let _under_way = under_way;
            work(&host)
        });
        done.await.map_err(Error::local(&self.logs()))
    }

    pub(super) fn logs(&self) -> PathBuf {
        self.state_dir.join("logs")
    }

    pub(super) fn marks(&self) -> PathBuf {
        self.state_dir.join("marks")
    }

    pub(super) fn map_path(&self, stream: StreamId, snapshot: Option<&Name>) -> PathBuf {
        self.state_dir.join(MAPS_FOLDER).join(match snapshot {
            Some(snapshot) => format!("{stream}@{snapshot}.map"),
            None => format!("{stream}.map"),
        })
    }

    /// `None` if the machine does not tell one boot from the next.
    pub(super) fn map_label(
        &self,
        volume: &VolumeRecord,
        size: u64,
        contents: MapContents,
    ) -> Option<MapLabel> {
        Some(MapLabel {
            boot: self.disk.boot_id()?,
            store: self.catalog.store().describe(),
            volume: volume.clone(),
            size,
            contents,
        })
    }

    /// The map of a disk that was served from this store since the machine started.
    pub async fn local_map(&self, stream: StreamId, snapshot: Option<&Name>) -> Option<LocalMap> {
        let (disk, path) = (Arc::clone(&self.disk), self.map_path(stream, snapshot));
        let map = blocking(move || LocalMapFile::read(&*disk, &path)).await?;
        let current = self.map_label(&map.label.volume, map.label.size, map.label.contents)?;
        (map.label == current).then_some(map)
    }

    /// For a disk that is not open, and must not be resumed without the store.
    pub async fn remove_local_map(&self, stream: StreamId, snapshot: Option<&Name>) {
        let file = LocalMapFile::new(&self.disk, self.map_path(stream, snapshot));
        file.remove().await;
    }

    pub(super) fn aside(&self) -> PathBuf {
        self.state_dir.join("set-aside")
    }

    /// A new name under `set-aside`, where nothing is ever deleted.
    pub(super) fn aside_folder(&self, volume: &VolumeRecord) -> io::Result<PathBuf> {
        self.disk.create_folder(&self.aside())?;
        let name = format!("{}-{}-{}", volume.name, volume.id, Token::random());
        Ok(self.aside().join(name))
    }

    pub(super) async fn lock(
        self: &Arc<Self>,
        stream: StreamId,
        name: &Name,
    ) -> Result<VolumeLock> {
        let lock = self.on_disk(move |host| host.try_lock(stream)).await?;
        lock.ok_or_else(|| Error::Busy(name.clone()))
    }

    /// `None` if the lock is taken. It blocks.
    pub(super) fn try_lock(&self, stream: StreamId) -> io::Result<Option<VolumeLock>> {
        let path = self.logs().join(format!("{stream}.lock"));
        let file = self.disk.open(&path, IoMode::Buffered)?;
        if !file.try_lock()? {
            return Ok(None);
        }
        // The last holder may have unlinked the file before we locked it. A length marks it as
        // ours, and takes no space on a full disk.
        let mark: u64 = narrow(1 + Token::random().0 % (1 << 20));
        file.set_size(mark)?;
        let ours = self.disk.open(&path, IoMode::Buffered)?.size()? == mark;
        Ok(ours.then(|| VolumeLock {
            disk: Arc::clone(&self.disk),
            path,
            _file: file,
        }))
    }
}

pub(super) fn identity(disk: &dyn Disk, state_dir: &Path) -> io::Result<HostId> {
    disk.create_folder(&state_dir.join("logs"))?;
    let file = disk.open(&state_dir.join("host-id"), IoMode::Buffered)?;
    // Another process holds this only while it does what follows.
    while !file.try_lock()? {
        std::thread::sleep(Duration::from_millis(1));
    }
    let name = catalog::hostname();
    let mut bytes = vec![0; to_usize(file.size()?.min(4096))];
    let readable = (0..IDENTITY_READS).any(|_| file.read_at(&mut bytes, 0).is_ok());
    let known = HostId::decode(&bytes).ok().filter(|_| readable);
    // Losing the identity loses no data: this host then needs --force, as any other would.
    let id = known.as_ref().map_or_else(Token::random, |known| known.id);
    let id = HostId { id, name };
    if known.is_none() {
        file.write_at(&id.encode(), 0)?;
    } else if let Err(error) = file.write_at(&bytes, 0) {
        tracing::debug!(%error, "cannot write the host's identity again");
    }
    // Even one that was found is written and synced: its writer may have died, or failed to sync.
    file.sync()?;
    disk.sync_folder(state_dir)?;
    Ok(id)
}
