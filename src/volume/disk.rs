//! The state that a volume's channels share with its background work.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::RwLock;

use super::host::Host;
use super::local_map::LocalMapFile;
use super::log::{Log, Maps};
use super::stats::Counters;
use crate::cache::{Client, Observer};
use crate::format::checkpoint::Checkpoint;
use crate::format::record::VolumeRecord;

pub struct VirtualDisk {
    pub host: Arc<Host>,
    pub client: Arc<Client>,
    /// For messages.
    pub name: String,
    pub size: AtomicU64,
    pub read_only: bool,
    pub maps: Arc<RwLock<Maps>>,
    /// Absent for an image or a snapshot.
    pub log: Option<Arc<Log>>,
    pub local_map: Arc<LocalMapFile>,
    pub observers: RwLock<Vec<Arc<dyn Observer>>>,
    pub counters: Counters,
    /// Each demand for a frame has a clone until it is answered, even if its channel has gone.
    pub demands: Arc<()>,
}

impl VirtualDisk {
    pub fn logged(
        host: &Arc<Host>,
        client: Arc<Client>,
        record: &VolumeRecord,
        size: u64,
        read_only: bool,
        log: &Arc<Log>,
        local_map: Arc<LocalMapFile>,
    ) -> Arc<Self> {
        let (name, maps) = (record.name.to_string(), Arc::clone(&log.maps));
        Arc::new(Self {
            read_only,
            log: Some(Arc::clone(log)),
            ..Self::new(host, client, name, size, maps, local_map)
        })
    }

    pub fn frozen(
        host: &Arc<Host>,
        client: Arc<Client>,
        name: String,
        size: u64,
        state: &Checkpoint,
        local_map: Arc<LocalMapFile>,
    ) -> Arc<Self> {
        let maps = Arc::new(RwLock::new(Maps::new(state.layout.clone())));
        Arc::new(Self::new(host, client, name, size, maps, local_map))
    }

    fn new(
        host: &Arc<Host>,
        client: Arc<Client>,
        name: String,
        size: u64,
        maps: Arc<RwLock<Maps>>,
        local_map: Arc<LocalMapFile>,
    ) -> Self {
        Self {
            host: Arc::clone(host),
            client,
            name,
            size: size.into(),
            read_only: true,
            maps,
            log: None,
            local_map,
            observers: RwLock::default(),
            counters: Counters::default(),
            demands: Arc::default(),
        }
    }

    /// Lets the guest use a size that the store has.
    pub async fn grow(&self, size: u64) {
        if size > self.size.load(SeqCst) {
            self.local_map.resize(size).await;
            if let Some(log) = &self.log {
                log.save_size(size).await;
            }
            self.size.fetch_max(size, SeqCst);
        }
    }
}
