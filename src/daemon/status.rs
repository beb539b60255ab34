//! What `status` reports. The field names are the promised JSON.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::atomic::Ordering::SeqCst;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::attachment::Attachment;
use super::front_end::{FrontEnd, Protocol};
use super::registry::Daemon;
use super::served::Served;
use crate::format::attachment::{AttachmentRecord, DiskName, Unclaimed};
use crate::format::device::{SectorSize, Serial};
use crate::format::limits::Limits;
use crate::prefetch::boot;
use crate::volume::{Lifecycle, State};

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub ready: bool,
    pub version: String,
    pub pid: u32,
    pub store: String,
    pub socket_dir: PathBuf,
    pub metrics: Option<SocketAddr>,
    pub cache: CacheStatus,
    /// The whole host's downloads, compressed as they are stored.
    pub downloaded_bytes: u64,
    pub download_requests: u64,
    /// Absent until enough has been downloaded to measure it.
    pub link: Option<LinkStatus>,
    /// Write logs that no longer feed a volume. They hold guest data until an operator deletes them.
    pub set_aside: Vec<PathBuf>,
    pub volumes: Vec<VolumeStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct CacheStatus {
    pub size: u64,
    pub used_bytes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LinkStatus {
    pub latency_seconds: f64,
    pub bytes_per_second: f64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum VolumeState {
    Serving,
    Waiting,
    Detaching,
    Fenced,
    Failed,
    Incoming,
    HandedOver,
}

impl VolumeState {
    pub const ALL: [Self; 7] = [
        Self::Serving,
        Self::Waiting,
        Self::Detaching,
        Self::Fenced,
        Self::Failed,
        Self::Incoming,
        Self::HandedOver,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Serving => "serving",
            Self::Waiting => "waiting",
            Self::Detaching => "detaching",
            Self::Fenced => "fenced",
            Self::Failed => "failed",
            Self::Incoming => "incoming",
            Self::HandedOver => "handed_over",
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct VolumeStatus {
    pub name: DiskName,
    pub state: VolumeState,
    /// Why it or its guest is not being served, or why its uploads or writes are waiting.
    pub problem: Option<String>,
    pub socket: PathBuf,
    pub protocol: Protocol,
    pub since: Timestamp,
    pub read_only: bool,
    pub standby: bool,
    pub limits: Limits,
    pub ephemeral: bool,
    #[serde(flatten)]
    pub activity: Activity,
}

/// Counts run from when this daemon opened the disk. They are all zero while it is not open.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Activity {
    pub size: u64,
    pub sector_size: Option<SectorSize>,
    pub serial: Option<Serial>,
    pub connected: bool,
    /// Whether the connected vhost-user front end has begun the handshake.
    pub handshaken: Option<bool>,
    pub reads: u64,
    /// Reads that waited for no download.
    pub hits: u64,
    pub hit_rate: Option<f64>,
    /// For how long at least one read was waiting for a download.
    pub waited_seconds: f64,
    /// For how long at least one request was waiting for the limits.
    pub throttled_seconds: f64,
    pub writes: u64,
    pub errors: u64,
    pub downloaded_bytes: u64,
    pub download_requests: u64,
    pub uploaded_bytes: u64,
    pub uploaded_objects: u64,
    /// What only this host has, and the age of the oldest of it.
    pub unstored_bytes: u64,
    pub unstored_seconds: f64,
    pub extents: u64,
    pub map_bytes: u64,
    pub preload: Option<boot::Status>,
    pub predict: Option<crate::prefetch::runtime::Status>,
}

impl Daemon {
    pub(super) fn status(&self) -> Status {
        let services = &self.services;
        let (cache, traffic) = (services.fetcher.cache().stats(), services.fetcher.traffic());
        Status {
            ready: self.ready.load(SeqCst),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            pid: std::process::id(),
            store: services.catalog.store().describe(),
            socket_dir: services.options.socket_dir.clone(),
            metrics: services.options.metrics,
            cache: CacheStatus {
                size: cache.capacity_bytes,
                used_bytes: cache.used_bytes,
            },
            downloaded_bytes: traffic.bytes,
            download_requests: traffic.gets,
            link: services
                .fetcher
                .bandwidth()
                .map(|bytes_per_second| LinkStatus {
                    latency_seconds: services.fetcher.link().latency.as_secs_f64(),
                    bytes_per_second,
                }),
            set_aside: services.host.set_aside_logs().unwrap_or_default(),
            volumes: self
                .all_attachments()
                .iter()
                .map(|attachment| attachment.status())
                .collect(),
        }
    }
}

impl Attachment {
    pub(super) fn status(&self) -> VolumeStatus {
        let record = &self.record();
        let (state, problem, activity) = match self.served() {
            Some(served) => served.status(record, &self.lifecycle),
            None => {
                let state = match self.lifecycle.state() {
                    State::Suspending(_) | State::Failed(_) => VolumeState::Failed,
                    _ => VolumeState::Waiting,
                };
                (state, Some(self.problem()), Activity::default())
            }
        };
        VolumeStatus {
            name: record.disk.clone(),
            state: if record.leaving {
                VolumeState::Detaching
            } else {
                state
            },
            problem,
            socket: record.socket.clone(),
            protocol: Protocol::of(&record.options),
            since: record.since,
            read_only: record.options.read_only || record.disk.snapshot.is_some(),
            standby: record.options.standby,
            limits: record.options.limits,
            ephemeral: record.ephemeral.is_some(),
            activity,
        }
    }
}

impl Served {
    fn status(
        &self,
        record: &AttachmentRecord,
        lifecycle: &Lifecycle,
    ) -> (VolumeState, Option<String>, Activity) {
        let (stats, traffic) = (self.volume.stats(), self.client.traffic());
        let reads = stats.guest.reads.count();
        let hits = reads.saturating_sub(stats.guest.misses);
        let (preload, predict) = self.prefetch.status();
        let activity = Activity {
            size: self.volume.size(),
            sector_size: Some(self.volume.sector_size()),
            serial: Some(self.serial(record)),
            connected: self.is_connected(),
            handshaken: self.with_front_end(FrontEnd::handshaken).flatten(),
            reads,
            hits,
            hit_rate: (reads > 0).then(|| hits as f64 / reads as f64),
            waited_seconds: stats.guest.waited.as_secs_f64(),
            throttled_seconds: stats.throttled.as_secs_f64(),
            writes: stats.guest.writes.count(),
            errors: stats.guest.errors,
            downloaded_bytes: traffic.bytes,
            download_requests: traffic.gets,
            uploaded_bytes: stats.uploaded.bytes,
            uploaded_objects: stats.uploaded.objects,
            unstored_bytes: stats.unstored_bytes,
            unstored_seconds: stats.unstored_age.as_secs_f64(),
            extents: stats.extents,
            map_bytes: stats.map_bytes,
            preload: Some(preload),
            predict: Some(predict),
        };
        let state = match (&stats.stopped, lifecycle.state().unclaimed()) {
            (Some(why), _) if why.is_fenced() => VolumeState::Fenced,
            (Some(_), _) => VolumeState::Failed,
            (None, Some(Unclaimed::Incoming)) => VolumeState::Incoming,
            (None, Some(Unclaimed::HandedOver {})) => VolumeState::HandedOver,
            (None, None) => VolumeState::Serving,
        };
        let waits = [stats.store_error, stats.shortage].into_iter().flatten();
        let problem = (stats.stopped.map(|why| why.to_string()))
            .or(lifecycle.problem().filter(|_| !record.leaving))
            .or(waits.reduce(|store, disk| format!("{store}; {disk}")))
            .or_else(|| self.with_front_end(FrontEnd::problem).flatten());
        (state, problem, activity)
    }
}
