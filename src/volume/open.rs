//! Opening a volume: take it, recover it from the store, and replay this host's log on top.
//!
//! Nothing local is deleted, erased or set aside before the new epoch's manifest is in force.

use std::path::PathBuf;
use std::sync::Arc;

use futures::future::OptionFuture;
use tokio::sync::oneshot;

use super::disk::VirtualDisk;
use super::epoch::{self, Opening};
use super::error::{Error, Result};
use super::host::Host;
use super::local_logs::{LocalLog, LocalLogs};
use super::log::{Log, Scanned};
use super::upload::{Head, Uploader};
use super::writer::{Writer, WriterState};
use super::{Tenure, Volume};
use crate::cache::Client;
use crate::catalog::{self, Owner, Recovered, Takeover, keys};
use crate::format::local::MapContents;
use crate::format::record::{KEPT_EPOCHS, Manifest, Phase, VolumeRecord};
use crate::format::{Layout, LogSeq, Position, Token};

/// How often a volume is tried while other hosts keep writing its next manifest first.
const TAKE_TRIES: usize = 8;

#[derive(Debug, Clone, Copy, Default)]
pub struct OpenOptions {
    /// Refuse the guest's writes. The volume is still claimed, so that it cannot change.
    pub read_only: bool,
    /// Take the volume from another host, and go on past a log that is damaged or does not fit.
    pub force: bool,
    /// A guest is still running on the volume, so fail if it has been anywhere else meanwhile.
    pub resume: bool,
    /// A running guest has come from another host, which may have handed the volume over.
    pub arrival: bool,
    /// Replay this log, though it is not the one that feeds the volume, if the volume is released
    /// and its last write is this one.
    pub adopt: Option<(Token, LogSeq)>,
}

impl OpenOptions {
    fn choose_log<'a>(
        self,
        logs: &'a LocalLogs,
        manifest: &Manifest,
        stored: Option<LogSeq>,
    ) -> Result<Option<&'a LocalLog>> {
        if let Some((token, last)) = self.adopt {
            let fits = manifest.phase == Phase::Released && stored.is_none_or(|it| it == last);
            let log = logs.all.iter().find(|log| fits && log.token == token);
            return log
                .map(Some)
                .ok_or(Error::AttachedMeanwhile(logs.volume.clone()));
        }
        if self.resume {
            return logs.resuming(manifest, stored).map(Some);
        }
        match logs.feeding(manifest, stored) {
            Err(Error::Diverged { .. }) if self.force => Ok(None),
            chosen => chosen,
        }
    }

    fn takeover(self, own: Option<&LocalLog>) -> Takeover {
        match own {
            Some(log) if self.resume => Takeover::Resume(log.token),
            _ if self.force => Takeover::Force,
            _ if self.arrival => Takeover::HandedOver,
            _ => Takeover::Never,
        }
    }
}

/// A volume that has been recovered, and whose new epoch is in force.
struct Started {
    recovered: Recovered,
    log: Arc<Log>,
    inherited: bool,
    set_aside: Vec<PathBuf>,
}

impl Volume {
    /// `client` is the volume's share of the link, from this host's fetcher.
    pub async fn open(
        host: &Arc<Host>,
        record: &VolumeRecord,
        client: Arc<Client>,
        options: OpenOptions,
    ) -> Result<Arc<Self>> {
        let volume = Self::unclaimed(host, record, client, 0, options.read_only);
        volume.claim(options).await?;
        Ok(volume)
    }

    /// A disk that has a size, and can neither be read nor written before [`Self::claim`].
    pub fn unclaimed(
        host: &Arc<Host>,
        record: &VolumeRecord,
        client: Arc<Client>,
        size: u64,
        read_only: bool,
    ) -> Arc<Self> {
        let disk = VirtualDisk::new(host, client, record, None, read_only);
        disk.reset(&Layout::default(), size, None);
        Self::new(disk, record, Some(WriterState::Unclaimed))
    }

    /// Makes this host the owner of a volume that is unclaimed here.
    pub async fn claim(&self, options: OpenOptions) -> Result<()> {
        let (disk, host, record) = (&self.disk, &self.disk.host, &self.record);
        let lock = host.lock(record.id, &record.name).await?;
        let logs = LocalLogs::find(host, record.id, &record.name).await?;
        host.upgrade_if_ephemeral(record).await?;
        let (owner, started) = take_and_start(disk, record, &logs, options).await?;

        *self.stops.lock() = owner.manifest().await.stops;
        let Started {
            recovered,
            log,
            inherited,
            set_aside,
        } = started;
        let uploader = Uploader::new(Arc::clone(disk), Arc::clone(&log), owner, &recovered.head);
        let writer = WriterState::Ready(Arc::new(Writer::new(uploader, recovered.from)));
        let tenure = Tenure {
            _lock: lock,
            inherited,
            set_aside,
        };
        self.take_over(log, tenure, writer, |_| async {});
        Ok(())
    }
}

async fn take_and_start(
    disk: &Arc<VirtualDisk>,
    record: &VolumeRecord,
    logs: &LocalLogs,
    options: OpenOptions,
) -> Result<(Owner, Started)> {
    let names = disk.host.catalog.names();
    // A manifest that may be out of date will do only if nothing can be refused because of it.
    let cannot_refuse =
        |seen: &Manifest| seen.phase == Phase::Released && logs.all.is_empty() && !options.resume;
    let mut seen = names.manifest_just_seen(record).filter(cannot_refuse);
    for _ in 0..TAKE_TRIES {
        let before = match seen.take() {
            Some(manifest) => manifest,
            None => names.manifest(record).await?,
        };
        let Some(taken) = take(&disk.host, record, logs, before, options).await? else {
            continue;
        };
        let Taken {
            owner,
            before,
            prepared,
        } = taken;
        match start(disk, &owner, &before, prepared, logs, options).await {
            Ok(started) => return Ok((owner, started)),
            // The next try finds out who has the volume now.
            Err(error) if error.is_fenced() => {}
            Err(error) => {
                owner.abandon(&before).await;
                return Err(error);
            }
        }
    }
    Err(catalog::Error::Contended(format!("volume {}", record.name)).into())
}

struct Taken {
    owner: Owner,
    /// The manifest that the volume was taken from.
    before: Manifest,
    prepared: Prepared,
}

struct Prepared {
    opening: Opening,
    scanned: Scanned,
    /// The manifest that took the volume has also begun the epoch.
    has_begun: bool,
    /// The volume, if it could be read while it was being taken.
    recovered: Option<Recovered>,
}

/// `None` if `before` is no longer the newest manifest.
async fn take(
    host: &Arc<Host>,
    record: &VolumeRecord,
    logs: &LocalLogs,
    before: Manifest,
    options: OpenOptions,
) -> Result<Option<Taken>> {
    // Taking the volume fences its last owner, so whatever can refuse comes first.
    let own = options.choose_log(logs, &before, None)?;
    let mut next = before.claimed_by(&host.catalog, host.id(), options.takeover(own))?;
    if options.arrival && !before.is_at_rest() && own.is_none() {
        return Err(Error::LogGone(record.name.clone()));
    }
    let log = own.map_or_else(|| LocalLog::new(host, record.id), Clone::clone);
    let (opening, scanned) = prepare(host, log, &before).await?;

    // A volume at rest ends at its floor, so one manifest can take it and begin the epoch. That
    // manifest is written before the volume is read, so it can neither judge a log nor shorten the
    // lineage. If it landed late for a migrating guest, the guest could not go back to its source.
    let has_begun = before.is_at_rest()
        && !options.arrival
        && logs.all.is_empty()
        && before.lineage.len() < 2 * KEPT_EPOCHS;
    if has_begun {
        opening.begin(&mut next, Position::default(), before.floor);
    }
    let (written, is_written) = oneshot::channel();
    let recover = async {
        let checkpoints = host.catalog.objects().checkpoints(record.id).await.ok()?;
        // A list of objects that is made earlier could miss those of a rival with the same epoch.
        is_written.await.ok()?;
        let recovered = catalog::recover(&host.catalog, record, &next, &checkpoints);
        recovered.await.ok()
    };
    let (owner, recovered) = futures::join!(
        Owner::take_and_tell(&host.catalog, record, next.clone(), || _ = written.send(())),
        OptionFuture::from(has_begun.then_some(recover))
    );
    let Some(owner) = owner? else {
        if own.is_none() {
            host.on_disk(move |host| opening.log.remove(host)).await?;
        }
        return Ok(None);
    };
    let prepared = Prepared {
        opening,
        scanned,
        has_begun,
        recovered: recovered.flatten(),
    };
    Ok(Some(Taken {
        owner,
        before,
        prepared,
    }))
}

async fn prepare(
    host: &Arc<Host>,
    log: LocalLog,
    manifest: &Manifest,
) -> Result<(Opening, Scanned)> {
    let manifest = manifest.clone();
    host.on_disk(move |host| {
        let scanned = Scanned::read(host, log.folder.clone(), Arc::clone(&log.marks))?;
        Ok((Opening::announce(log, &manifest)?, scanned))
    })
    .await
}

async fn start(
    disk: &Arc<VirtualDisk>,
    owner: &Owner,
    before: &Manifest,
    prepared: Prepared,
    logs: &LocalLogs,
    options: OpenOptions,
) -> Result<Started> {
    let (host, volume) = (&disk.host, owner.volume().clone());
    let recovered = match prepared.recovered {
        Some(recovered) => recovered,
        None if prepared.has_begun => {
            epoch::recover(host, &volume, &owner.manifest().await).await?
        }
        None => epoch::recover(host, &volume, before).await?,
    };
    let (head, stored) = (Head::from(&recovered.head), recovered.head.log_seq);
    let has_unknown_epoch = before.phase != Phase::Replica
        && recovered.last_epoch > before.lineage.last().map(|start| start.epoch);
    if prepared.has_begun && (has_unknown_epoch || head.position.seq != before.floor) {
        // Another owner has followed `before`, and its manifest is lost or has been overwritten.
        let key = format!("the newest manifest in {}", keys::manifests(volume.id));
        return Err(catalog::Error::Missing { key }.into());
    }

    let own = options.choose_log(logs, before, Some(stored))?;
    let (mut opening, mut scanned) = (prepared.opening, prepared.scanned);
    let is_given_up = own.is_none() && logs.all.iter().any(|it| it.token == opening.log.token);
    if is_given_up {
        (opening, scanned) = prepare(host, LocalLog::new(host, volume.id), before).await?;
    }
    let token = opening.log.token;
    // An adopted log is a copy, and `repair` tells of the damage in its original.
    let damage = scanned.damage(stored).filter(|_| options.adopt.is_none());
    if let Some(cause) = damage.clone().filter(|_| !options.force) {
        let path = scanned.folder;
        return Err(Error::LogDamaged { path, cause });
    }
    let last = scanned.scan.end_of_run(stored);
    let stale = logs.of_store(before).filter(|log| log.token != token);
    let stale: Vec<LocalLog> = stale.cloned().collect();

    if !prepared.has_begun {
        opening.commit(owner, recovered.from, head).await?;
    }
    let before = before.epoch;

    let manifest = owner.manifest().await;
    let label = host.map_label(&volume, manifest.size, MapContents::Volume { log: token });
    disk.reset(&recovered.head.layout, manifest.size, label);
    let maps = Arc::clone(&disk.maps);
    let replayed = host.on_disk(move |host| {
        let (name, mut set_aside) = (&volume.name, Vec::new());
        // It may be behind the store, and the log is about to let go of the difference.
        host.disk.remove(&host.map_path(volume.id, None))?;
        // A folder that cannot be read must not keep the volume from opening.
        if let Err(error) = host.withdraw_aside_logs(volume.id, manifest.epoch) {
            tracing::warn!(volume = %name, %error, "cannot check the logs that were set aside");
        }
        for log in stale {
            set_aside.extend(log.set_aside(host, &volume, before)?);
        }
        if let Some(cause) = damage {
            let aside = host.aside_folder(&volume)?;
            scanned.scan.copy_to(&*host.disk, &aside)?;
            let path = aside.display();
            tracing::error!(volume = %name, %path, cause, "a damaged write log was copied aside");
            set_aside.push(aside);
        }
        opening.confirm(host, &manifest, stored, last)?;
        let log = Log::open(host, scanned, maps, stored)?;
        Ok((log, set_aside))
    });
    let (log, set_aside) = replayed.await?;
    Ok(Started {
        recovered,
        log,
        inherited: own.is_some(),
        set_aside,
    })
}
