//! A simulated daemon: how it starts, and how it opens a volume for a guest.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::admin::Report;
use super::disk::SimDisk;
use super::guest::{Guest, Outcome};
use super::model::History;
use super::store::{Bucket, SimStore};
use super::{Check, some_time};
use crate::cache::{Cache, Fetcher};
use crate::format::FRAME_BYTES;
use crate::format::attachment::{AttachOptions, AttachmentRecord};
use crate::format::record::VolumeRecord;
use crate::uring::IoMode;
use crate::volume::writer::WriterState;
use crate::volume::{Error, Host, OpenOptions, Tuning, Volume};

pub const ATTACH: OpenOptions = options(false, false);
pub const FORCE: OpenOptions = options(true, false);
pub const RESUME: OpenOptions = options(false, true);

const fn options(force: bool, resume: bool) -> OpenOptions {
    OpenOptions {
        read_only: false,
        force,
        resume,
        arrival: false,
        adopt: None,
    }
}

/// Limits that are small enough for a few writes to reach them.
pub fn some_tuning() -> Tuning {
    let segment_bytes = 64 << fastrand::u32(10..12);
    Tuning {
        log_bytes: segment_bytes * fastrand::u64(3..8),
        log_mode: IoMode::Buffered,
        segment_bytes,
        batch_bytes: fastrand::u64(16..128) << 10,
        batch_age: Duration::from_secs(5),
        checkpoint_objects: fastrand::u64(1..8),
        map_bytes_per_gib: 0,
        least_map_bytes: [1000, 1500, 2500, 1 << 20][fastrand::usize(..4)],
    }
}

pub fn boot(
    disk: &SimDisk,
    bucket: &Arc<Mutex<Bucket>>,
    tuning: Tuning,
) -> Result<Arc<Host>, Error> {
    let state_dir = Path::new("/state");
    let folder = state_dir.join("cache");
    let cache = Cache::open(disk, &folder, 8 * FRAME_BYTES as u64, IoMode::Buffered);
    let catalog = SimStore::catalog(bucket, &disk.process);
    let fetcher = Fetcher::new(catalog.clone(), cache.map_err(Error::local(&folder))?);
    Host::new(catalog, Arc::new(disk.clone()), state_dir, fetcher, tuning)
}

/// What a daemon would have recorded of the volume's attachment.
pub fn attachment(volume: &VolumeRecord) -> AttachmentRecord {
    AttachmentRecord {
        disk: volume.name.clone().into(),
        id: volume.id,
        snapshot_created: None,
        replica: None,
        socket: "/state/socket".into(),
        since: volume.created,
        options: AttachOptions::default(),
        leaving: false,
        ephemeral: None,
    }
}

/// Opens the volume as the real daemon does. True if it has resumed a guest without the store.
pub async fn open(
    host: &Arc<Host>,
    record: &VolumeRecord,
    options: OpenOptions,
) -> Result<(Arc<Volume>, bool), Error> {
    let mut attachment = attachment(record);
    attachment.options.force = options.force;
    let client = host.fetcher.client();
    let opened = if options.resume {
        Box::pin(host.reopen(&attachment, client)).await?
    } else {
        Box::pin(host.attach(record, None, &attachment.options, client)).await?
    };
    let offline = is_offline(&opened.volume);
    Ok((opened.volume, offline))
}

pub fn is_offline(volume: &Volume) -> bool {
    let state = volume.writer.as_ref();
    state.is_some_and(|state| matches!(*state.borrow(), WriterState::Offline(_)))
}

/// A running daemon with its guest.
pub struct Daemon {
    pub guest: Guest,
    pub commands: JoinSet<Check<Report>>,
    pub volume: Arc<Volume>,
    pub disk: SimDisk,
    pub machine: usize,
    pub resumed_offline: bool,
}

impl Daemon {
    /// Runs the guest, whom no fault may give an error, until its daemon dies or pauses.
    pub async fn work(&mut self, history: &mut History, rounds: usize) -> Check {
        for _ in 0..rounds {
            match self.guest.round(history).await? {
                Outcome::Completed => sleep(some_time(Duration::from_millis(300))).await,
                Outcome::Interrupted => break,
                Outcome::Failed(error) => return Err(format!("the guest got an error: {error}")),
            }
        }
        Ok(())
    }

    /// Returns its machine.
    pub fn kill(self) -> usize {
        let (traffic, weather) = (self.volume.stats().uploaded, &self.disk.process.weather);
        weather.count("bytes collected", traffic.moved_bytes);
        weather.count("objects merged", traffic.merged_objects);
        weather.count("bytes rewritten", traffic.rewritten_bytes);
        weather.count("objects deleted", traffic.deleted_objects);
        self.disk.kill();
        self.machine
    }
}
