//! Resuming a guest while the store is out of reach, from the local copy of its map and its log.
//!
//! The guest gets hits and writes, as it would have without the restart. Nothing is uploaded until
//! the store answers, proves to be as this host left it, and has given it a new epoch.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::disk::VirtualDisk;
use super::epoch::{self, Opening};
use super::error::{Error, Result};
use super::host::Host;
use super::local_logs::LocalLogs;
use super::log::{Log, Scanned};
use super::upload::{Head, Uploader};
use super::writer::{RECONNECT, Writer, WriterState};
use super::{Tenure, Volume};
use crate::cache::Client;
use crate::catalog::{Owner, Takeover};
use crate::format::checkpoint::Checkpoint;
use crate::format::local::{LocalMap, MapContents};
use crate::format::migration::GuestStop;
use crate::format::record::VolumeRecord;
use crate::format::{LogSeq, Seq};

impl Volume {
    /// `None` if what this host has is not certain to be the whole disk. `outage` says why the
    /// store is out of reach.
    pub async fn resume_offline(
        host: &Arc<Host>,
        LocalMap { label, head }: LocalMap,
        client: Arc<Client>,
        read_only: bool,
        outage: String,
    ) -> Result<Option<Arc<Self>>> {
        let record = label.volume.clone();
        let lock = host.lock(record.id, &record.name).await?;
        let logs = LocalLogs::find(host, record.id, &record.name).await?;
        let mut all = logs.all.iter();
        let own = all.find(|log| label.contents == MapContents::Volume { log: log.token });
        let (Some(own), stored) = (own.cloned(), head.log_seq) else {
            return Ok(None);
        };
        let volume = Self::unclaimed(host, &record, client, label.size, read_only);
        volume.disk.reset(&head.layout, label.size, Some(label));
        let maps = Arc::clone(&volume.disk.maps);
        let log = host.on_disk(move |host| {
            let marks = own.marks.get().unwrap_or_default();
            let scanned = Scanned::read(host, own.folder, own.marks)?;
            // New writes must not take the numbers of lost records that the store may have.
            let whole = marks.stored <= stored
                && marks.sent <= scanned.scan.end_of_run(stored)
                && scanned.damage(stored).is_none();
            (whole.then(|| Log::open(host, scanned, maps, stored))).transpose()
        });
        let Some(log) = log.await? else {
            return Ok(None);
        };

        let offline = Offline {
            disk: Arc::clone(&volume.disk),
            log: Arc::clone(&log),
            replayed: log.written(),
            stops: Arc::clone(&volume.stops),
            logs,
            record,
            head,
        };
        let tenure = Tenure {
            _lock: lock,
            inherited: true,
            set_aside: Vec::new(),
        };
        let state = WriterState::Offline(outage);
        volume.take_over(log, tenure, state, |state| offline.reconnect(state));
        Ok(Some(volume))
    }
}

struct Offline {
    disk: Arc<VirtualDisk>,
    log: Arc<Log>,
    /// The last record from before the restart.
    replayed: LogSeq,
    stops: Arc<Mutex<Vec<GuestStop>>>,
    logs: LocalLogs,
    record: VolumeRecord,
    /// The store as this host last knew it.
    head: Checkpoint,
}

impl Offline {
    async fn reconnect(self, state: watch::Sender<WriterState>) {
        for retries in 0.. {
            RECONNECT.sleep(retries).await;
            match self.begin_epoch().await {
                Ok(writer) => {
                    tracing::info!(volume = self.disk.name, "the store works again");
                    state.send_replace(WriterState::Ready(Arc::new(writer)));
                }
                Err(error) if error.may_pass() => {
                    state.send_replace(WriterState::Offline(error.to_string()));
                    continue;
                }
                Err(reason) => drop(state.send_replace(WriterState::Lost(reason))),
            }
            return;
        }
    }

    /// Objects beyond this host's own head landed before the restart, and are kept, since a replica
    /// may have them. Only if they hold writes that the guest's disk lacks are they cut off.
    async fn begin_epoch(&self) -> Result<Writer> {
        let (host, record, head) = (&self.disk.host, &self.record, &self.head);
        host.upgrade_if_ephemeral(record).await?;
        let manifest = host.catalog.names().manifest(record).await?;
        let own = self.logs.resuming(&manifest, None)?.clone();
        let takeover = Takeover::Resume(own.token);
        let opening = host.on_disk(move |_| Opening::announce(own, &manifest));
        let opening = opening.await?;

        let owner = Owner::claim(&host.catalog, record, host.id(), takeover).await?;
        let manifest = owner.manifest().await;
        let (from, found) = match epoch::recover(host, record, &manifest).await {
            // An ephemeral volume's source may have been removed. The local map has all else.
            Err(error) if error.is_damage() && record.id.is_ephemeral() => {
                (Default::default(), head.clone())
            }
            recovered => recovered.map(|it| (it.from, it.head))?,
        };
        self.logs.resuming(&manifest, Some(found.log_seq))?;
        let (at, stored) = (head.position, head.log_seq);
        if !(from.seq..=found.position.seq).contains(&at.seq)
            || manifest.position_of(at.seq).unwrap_or_default() != at
        {
            return Err(Error::Diverged {
                volume: record.name.clone(),
                cause: "the store is not as this host left it".into(),
            });
        }
        let end = match found.log_seq <= self.replayed {
            true => Head::from(&found),
            false => Head::from(head),
        };
        let mut landed = Vec::new();
        for seq in at.seq.0 + 1..=end.position.seq.0 {
            let position = manifest.position_of(Seq(seq)).unwrap_or_default();
            let header = host.catalog.objects().header(record.id, position).await?;
            landed.push(Arc::new(header));
        }
        opening.commit(&owner, from, end).await?;

        let (manifest, last) = (owner.manifest().await, self.log.written());
        self.disk.grow(manifest.size).await;
        self.stops.lock().splice(..0, manifest.stops.clone());
        (host.on_disk(move |host| opening.confirm(host, &manifest, stored, last))).await?;
        let head = head.clone();
        let (disk, log) = (Arc::clone(&self.disk), Arc::clone(&self.log));
        let uploader = Uploader::new(disk, log, owner, &head);
        uploader.catch_up(landed).await;
        Ok(Writer::new(uploader, from))
    }
}
