//! The state that a volume's channels share with its background work.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::RwLock;

use super::host::Host;
use super::limiter::Limiter;
use super::local_map::LocalMapFile;
use super::log::{Log, Maps};
use super::stats::Counters;
use crate::cache::{Client, Observer};
use crate::format::local::MapLabel;
use crate::format::record::VolumeRecord;
use crate::format::{Layout, Name};
use crate::util::counter::Counter;

pub struct VirtualDisk {
    pub host: Arc<Host>,
    pub client: Arc<Client>,
    /// For messages.
    pub name: String,
    pub size: AtomicU64,
    pub read_only: bool,
    pub maps: Arc<RwLock<Maps>>,
    /// Absent for a snapshot, and while this host does not own the volume.
    log: RwLock<Option<Arc<Log>>>,
    pub local_map: Arc<LocalMapFile>,
    pub observers: RwLock<Vec<Arc<dyn Observer>>>,
    pub counters: Counters,
    pub limiter: Limiter,
    /// Each demand for a frame counts until it is answered, even if its channel has gone.
    pub demands: Counter,
}

impl VirtualDisk {
    /// It is empty, and has no log.
    pub fn new(
        host: &Arc<Host>,
        client: Arc<Client>,
        record: &VolumeRecord,
        snapshot: Option<&Name>,
        read_only: bool,
    ) -> Arc<Self> {
        Arc::new(Self {
            host: Arc::clone(host),
            client,
            name: match snapshot {
                Some(snapshot) => format!("{}@{snapshot}", record.name),
                None => record.name.to_string(),
            },
            size: 0.into(),
            read_only,
            maps: Arc::default(),
            log: RwLock::default(),
            local_map: LocalMapFile::new(&host.disk, host.map_path(record.id, snapshot)),
            observers: RwLock::default(),
            counters: Counters::default(),
            limiter: Limiter::default(),
            demands: Counter::default(),
        })
    }

    pub fn log(&self) -> Option<Arc<Log>> {
        self.log.read().clone()
    }

    /// Channels that are made from now on write to this log.
    pub fn set_log(&self, log: Option<Arc<Log>>) {
        *self.log.write() = log;
    }

    /// Starts the disk afresh from what the store holds. It must have no channel.
    pub fn reset(&self, layout: &Layout, size: u64, label: Option<MapLabel>) {
        *self.maps.write() = Maps::new(layout.clone());
        self.size.store(size, SeqCst);
        self.local_map.open(label);
    }

    /// Lets the guest use a size that the store has.
    pub async fn grow(&self, size: u64) {
        if size > self.size.load(SeqCst) {
            self.local_map.resize(size).await;
            if let Some(log) = self.log() {
                log.save_size(size).await;
            }
            self.size.fetch_max(size, SeqCst);
        }
    }
}
