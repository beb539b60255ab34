//! One open disk: its volume, its share of the link, its predictors and its socket.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use jiff::Timestamp;
use parking_lot::Mutex;

use super::custody::{Custody, GuestEvents, Standing};
use super::front_end::{FrontEnd, Protocol};
use super::migration::{self, Migration};
use super::socket::{Bound, SocketFile};
use super::{AttachOptions, Daemon, DiskName};
use crate::cache::Client;
use crate::catalog::Draft;
use crate::format::attachment::Unclaimed;
use crate::format::device::Serial;
use crate::format::local::{LocalMap, MapContents};
use crate::format::record::VolumeRecord;
use crate::format::{Layout, Name};
use crate::prefetch::VolumePrefetch;
use crate::prefetch::boot::BootOptions;
use crate::uring::blocking;
use crate::volume::{self, DiskId, History, OpenOptions, Volume};
use crate::{nbd, vhost};

/// How long a guest that has just exited may take to show as gone.
const HANG_UP: Duration = Duration::from_secs(2);

/// Why a disk is opened.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    Attach,
    /// Its guest is still running from before a restart.
    Resume,
    /// Only to store its data and release it.
    Detach,
}

/// What a disk is resumed from while the store is out of reach.
pub struct Outage {
    pub map: LocalMap,
    pub cause: volume::Error,
}

/// What a disk is opened from.
pub enum Basis {
    Store,
    Outage(Box<Outage>),
    /// It does not exist yet.
    New(Box<Draft>),
}

pub struct Served {
    pub volume: Arc<Volume>,
    pub client: Arc<Client>,
    pub prefetch: VolumePrefetch,
    /// For a snapshot, when it was taken.
    pub snapshot_created: Option<Timestamp>,
    /// Absent for a snapshot, which any number of hosts may serve, and for an ephemeral volume.
    /// Also absent with NBD, which does not tell whether a guest is running.
    pub migration: Option<Arc<Migration>>,
    id: DiskId,
    protocol: Protocol,
    /// For a snapshot.
    history: Option<History>,
    /// In place of the disk's own.
    serial: Option<Serial>,
    listening: Mutex<Option<(FrontEnd, SocketFile)>>,
}

impl Served {
    /// Opens the volume, or its snapshot. No guest can reach it until [`Self::listen`].
    pub async fn open(
        daemon: &Daemon,
        record: &VolumeRecord,
        snapshot: Option<&Name>,
        options: &AttachOptions,
        occasion: Occasion,
        basis: Basis,
    ) -> volume::Result<Arc<Self>> {
        let unclaimed = match (snapshot, &basis) {
            (None, Basis::Store) => migration::unclaimed(daemon, record, options, occasion).await?,
            _ => None,
        };
        let is_claimed = snapshot.is_none() && !record.id.is_ephemeral();
        let client = daemon.fetcher.client();
        client.set_background(options.standby);
        // Backups must not be learned from as if they were boots.
        let is_backup = options.nbd && snapshot.is_some();
        // The preload needs only the record, so it runs while the volume is claimed and recovered.
        let boot = BootOptions {
            preload: options.preload,
            hydrate: options.hydrate && occasion != Occasion::Detach,
            record: options.record,
            fill: options.fill,
            booting: occasion == Occasion::Attach && !options.incoming && !is_backup,
            owner: is_claimed && !options.read_only,
        };
        let start_prefetch = daemon.prefetcher.start(&client, record, boot);

        let (host, link) = (&daemon.host, Arc::clone(&client));
        let (volume, contents) = match (snapshot, basis) {
            (_, Basis::New(draft)) => {
                let created = Volume::create(host, &draft, link, options.read_only);
                (created.await?, None)
            }
            (Some(name), Basis::Store) => {
                let (volume, contents) = Volume::open_snapshot(host, record, name, link).await?;
                (volume, Some(contents))
            }
            (Some(name), Basis::Outage(outage)) => {
                let (contents, map) = (outage.map.label.contents, outage.map);
                let volume = Volume::resume_snapshot_offline(host, map, name, link);
                (volume, Some(contents))
            }
            (None, Basis::Store) if let Some((_, size)) = unclaimed => {
                let read_only = options.read_only;
                (Volume::unclaimed(host, record, link, size, read_only), None)
            }
            (None, Basis::Store) => {
                let options = OpenOptions {
                    read_only: options.read_only,
                    force: options.force && occasion == Occasion::Attach,
                    resume: occasion == Occasion::Resume,
                    ..OpenOptions::default()
                };
                (Volume::open(host, record, link, options).await?, None)
            }
            (None, Basis::Outage(outage)) => {
                let Outage { map, cause } = *outage;
                let why = cause.to_string();
                let resumed = Volume::resume_offline(host, map, link, options.read_only, why);
                (resumed.await?.ok_or(cause)?, None)
            }
        };
        let snapshot_created = match contents {
            Some(MapContents::Snapshot { created }) => Some(created),
            _ => None,
        };
        volume.set_limits(options.limits);
        let mapped = Arc::downgrade(&volume);
        let layout = move || mapped.upgrade().map(|volume| volume.layout());
        let prefetch = start_prefetch(Arc::new(move || layout().unwrap_or_default()));
        prefetch
            .observers()
            .for_each(|observer| volume.add_observer(observer));
        if occasion != Occasion::Detach {
            client.warm(volume.with_layout(Layout::live_objects));
        }
        let (why, resumed) = (unclaimed.map(|(why, _)| why), occasion == Occasion::Resume);
        let standing = Standing::new(why, resumed, options.standby);
        Ok(Arc::new(Self {
            protocol: Protocol::of(options),
            history: snapshot.map(|name| History::new(&volume, name)),
            migration: (is_claimed && !options.nbd)
                .then(|| Migration::start(daemon, &volume, standing)),
            volume,
            client,
            prefetch,
            snapshot_created,
            serial: options.serial.clone(),
            id: DiskId::new(record.id, snapshot_created),
            listening: Mutex::default(),
        }))
    }

    pub fn listen(&self, daemon: &Daemon, disk: &DiskName, socket: Bound) -> Result<()> {
        let events = |migration: &Arc<Migration>| -> Arc<dyn vhost::Lifecycle> {
            Arc::new(GuestEvents(migration.standing.clone()))
        };
        let options = vhost::Options {
            migratable: !self.volume.is_ephemeral(),
            lifecycle: self.migration.as_ref().map(events),
            disk: self.id,
            peers: Arc::clone(&daemon.peers),
            name: disk.to_string(),
            serial: self.serial(disk).into(),
            workers: daemon.options.workers,
        };
        let started = socket.listen().and_then(|(listener, file)| {
            let volume = Arc::clone(&self.volume);
            let server = match self.protocol {
                Protocol::VhostUser => {
                    FrontEnd::VhostUser(vhost::Server::start(listener, volume, options)?)
                }
                Protocol::Nbd => {
                    let (name, history) = (disk.to_string(), self.history.clone());
                    FrontEnd::Nbd(nbd::Server::start(
                        listener,
                        volume,
                        nbd::Options { name, history },
                    )?)
                }
            };
            Ok((server, file))
        });
        *self.listening.lock() = Some(started.context("cannot listen on the socket")?);
        Ok(())
    }

    pub fn standing(&self) -> Option<Standing> {
        Some(self.migration.as_ref()?.standing.borrow().clone())
    }

    /// Why the volume has to be opened afresh before a new guest can have it.
    pub fn spent(&self) -> Option<String> {
        match self.standing().map(|now| now.custody) {
            Some(Custody::Lost(reason)) => Some(reason.to_string()),
            Some(Custody::Leaving | Custody::Away(Unclaimed::HandedOver { .. })) => Some(format!(
                "volume {} has been handed over",
                self.volume.record().name
            )),
            _ => self.volume.stats().stopped.map(|reason| reason.to_string()),
        }
    }

    pub fn promote(&self) {
        self.client.set_background(false);
        if let Some(migration) = &self.migration {
            migration.standing.send_modify(|now| now.standby = false);
        }
    }

    pub fn is_connected(&self) -> bool {
        let listening = self.listening.lock();
        listening
            .as_ref()
            .is_some_and(|(server, _)| server.connected())
    }

    pub fn serial(&self, disk: &DiskName) -> Serial {
        (self.serial.clone()).unwrap_or_else(|| self.volume.record().serial_as(disk))
    }

    pub fn is_handshaken(&self) -> Option<bool> {
        self.listening.lock().as_ref()?.0.handshaken()
    }

    /// Why the last guest was not served.
    pub fn guest_problem(&self) -> Option<String> {
        self.listening.lock().as_ref()?.0.problem()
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

    pub fn size_changed(&self) {
        if let Some((server, _)) = &*self.listening.lock() {
            server.size_changed();
        }
    }

    /// Disconnects the guest, and removes the socket.
    async fn hang_up(&self) {
        let listening = self.listening.lock().take();
        if let Some((server, _file)) = listening {
            blocking(move || server.stop()).await;
        }
    }

    /// Stores everything and releases the volume. It waits out an outage.
    pub async fn close(&self) -> volume::Result<()> {
        self.hang_up().await;
        if let Some(migration) = &self.migration {
            let finished = migration.finish().await;
            migration.record(None).await;
            finished?;
        }
        tokio::join!(self.prefetch.finish(), self.volume.close()).1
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
        if let Some(migration) = &self.migration {
            migration.stop().await;
        }
        self.volume.suspend().await;
    }
}
