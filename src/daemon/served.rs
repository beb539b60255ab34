//! One open disk: its volume, its share of the link, its predictors and its socket.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;

use super::front_end::FrontEnd;
use super::services::Services;
use super::socket::{Bound, SocketFile};
use crate::cache::Client;
use crate::format::Layout;
use crate::format::attachment::{AttachmentRecord, Unclaimed};
use crate::format::device::Serial;
use crate::format::record::VolumeRecord;
use crate::prefetch::VolumePrefetch;
use crate::prefetch::boot::BootOptions;
use crate::uring::blocking;
use crate::volume::{self, DiskId, History, Lifecycle, Opened, Volume};
use crate::{nbd, vhost};

/// How long a guest that has just exited may take to show as gone.
const HANG_UP: Duration = Duration::from_secs(2);

pub struct Served {
    pub volume: Arc<Volume>,
    pub client: Arc<Client>,
    pub prefetch: VolumePrefetch,
    listening: Mutex<Option<(FrontEnd, SocketFile)>>,
}

impl Served {
    /// Runs `opening`, and notes in `record` which state of the disk that opened. Returns why the
    /// volume is unclaimed, if it is. No guest can reach the disk until [`Self::listen`].
    ///
    /// `is_new` is false for an attachment of an earlier daemon, whose guest has booted already.
    pub async fn open(
        services: &Services,
        record: &mut AttachmentRecord,
        volume: &VolumeRecord,
        client: Arc<Client>,
        is_new: bool,
        opening: impl Future<Output = volume::Result<Opened>>,
    ) -> volume::Result<(Arc<Self>, Option<Unclaimed>)> {
        let options = &record.options;
        let is_snapshot = record.disk.snapshot.is_some();
        client.set_background(options.standby);
        // Backups must not be learned from as if they were boots.
        let is_backup = options.nbd && is_snapshot;
        // The preload needs only the record, so it runs while the volume is claimed and recovered.
        let boot = BootOptions {
            preload: options.preload,
            hydrate: options.hydrate && !record.leaving,
            record: options.record,
            fill: options.fill,
            booting: is_new && !options.incoming && !is_backup,
            owner: !(is_snapshot || options.read_only || record.ephemeral.is_some()),
        };
        let start_prefetch = services.prefetcher.start(&client, volume, boot);

        let opened = opening.await?;
        record.snapshot_created = opened.snapshot_created;
        record.replica = opened.replica;
        let volume = opened.volume;
        volume.set_limits(record.options.limits);
        let mapped = Arc::downgrade(&volume);
        let layout = move || mapped.upgrade().map(|volume| volume.layout());
        let prefetch = start_prefetch(Arc::new(move || layout().unwrap_or_default()));
        prefetch
            .observers()
            .for_each(|observer| volume.add_observer(observer));
        if !record.leaving {
            client.warm(volume.with_layout(Layout::live_objects));
        }
        let served = Self {
            volume,
            client,
            prefetch,
            listening: Mutex::default(),
        };
        Ok((Arc::new(served), opened.unclaimed))
    }

    pub fn listen(
        &self,
        services: &Services,
        record: &AttachmentRecord,
        lifecycle: &Arc<Lifecycle>,
        socket: Bound,
    ) -> Result<()> {
        let volume = Arc::clone(&self.volume);
        let name = record.disk.to_string();
        let disk = DiskId::of(record);
        let peers = Arc::clone(&services.peers);
        let started = socket.listen().and_then(|(listener, file)| {
            let server = if record.options.nbd {
                let snapshot = record.disk.snapshot.as_ref();
                let options = nbd::Options {
                    name,
                    disk,
                    peers,
                    history: snapshot.map(|name| History::new(&volume, name)),
                };
                FrontEnd::Nbd(nbd::Server::start(listener, volume, options)?)
            } else {
                // Any number of hosts may serve a frozen disk, and only this one an ephemeral volume.
                let changes_hosts = !(volume.is_frozen() || volume.is_ephemeral());
                let options = vhost::Options {
                    name,
                    disk,
                    peers,
                    migratable: !volume.is_ephemeral(),
                    lifecycle: changes_hosts.then(|| Arc::clone(lifecycle)),
                    serial: self.serial(record).into(),
                    workers: services.options.workers,
                };
                FrontEnd::VhostUser(vhost::Server::start(listener, volume, options)?)
            };
            Ok((server, file))
        });
        *self.listening.lock() = Some(started.context("cannot listen on the socket")?);
        Ok(())
    }

    pub fn serial(&self, record: &AttachmentRecord) -> Serial {
        let chosen = record.options.serial.clone();
        chosen.unwrap_or_else(|| self.volume.record().serial_as(&record.disk))
    }

    /// `None` while the socket does not listen.
    pub fn with_front_end<T>(&self, look: impl FnOnce(&FrontEnd) -> T) -> Option<T> {
        let listening = self.listening.lock();
        listening.as_ref().map(|(server, _)| look(server))
    }

    pub fn is_connected(&self) -> bool {
        self.with_front_end(FrontEnd::connected) == Some(true)
    }

    /// Whether a guest is connected, and is not just leaving.
    pub async fn is_in_use(&self) -> bool {
        let left = async {
            while self.is_connected() {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        tokio::time::timeout(HANG_UP, left).await.is_err()
    }

    /// Disconnects the guest, and removes the socket.
    async fn hang_up(&self) {
        let listening = self.listening.lock().take();
        if let Some((server, _file)) = listening {
            blocking(move || drop(server)).await;
        }
    }

    /// Stores everything and releases the volume. It waits out an outage.
    pub async fn close(&self) -> volume::Result<()> {
        self.hang_up().await;
        tokio::join!(self.prefetch.finish(), self.volume.detach()).1
    }

    /// For a volume that is about to be removed, which takes its log and its claim with it.
    pub async fn discard(&self) {
        self.volume.settle_creation().await;
        self.suspend().await;
        self.prefetch.finish().await;
    }

    /// Stops without a word to the store. The volume stays this host's.
    pub async fn suspend(&self) {
        self.hang_up().await;
        self.volume.suspend().await;
    }
}
