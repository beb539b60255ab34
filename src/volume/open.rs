//! Opening a volume: claim it, recover it from the store, and replay this host's log on top.
//!
//! Nothing local is deleted, erased or set aside before the new epoch's manifest is in force.

use std::path::PathBuf;
use std::sync::Arc;

use jiff::Timestamp;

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
use crate::catalog::{self, Owner, Recovered, Takeover};
use crate::format::local::MapContents;
use crate::format::record::{Manifest, Phase, VolumeRecord};
use crate::format::{Layout, LogSeq, Token};

#[derive(Debug, Clone, Copy, Default)]
pub struct OpenOptions {
    /// Refuse the guest's writes. The volume is still claimed, so that it cannot change.
    pub read_only: bool,
    /// Take the volume from another host, and go on past a log that is damaged or does not fit.
    pub force: bool,
    /// A guest is still running on the volume, so fail if it has been anywhere else meanwhile.
    pub resume: bool,
    pub arrival: Option<Arrival>,
    /// Replay this log, though it is not the one that feeds the volume, if the volume is released
    /// and its last write is this one.
    pub adopt: Option<(Token, LogSeq)>,
}

/// A running guest has come from another host, which may have handed the volume over.
#[derive(Debug, Clone, Copy)]
pub struct Arrival {
    /// For a guest that has come back, or never left: the last write that it made here.
    pub unchanged_since: Option<LogSeq>,
    /// Take it even from the host that claimed it at this time, if that has not begun its epoch.
    pub displace: Option<Timestamp>,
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
        let expects_release = !(options.resume || options.force || options.arrival.is_some());
        match self.try_claim(options, expects_release).await {
            Err(error) if is_outdated(&error) => self.try_claim(options, false).await,
            outcome => outcome,
        }
    }

    async fn try_claim(&self, options: OpenOptions, expects_release: bool) -> Result<()> {
        let (disk, host, record) = (&self.disk, &self.disk.host, &self.record);
        let lock = host.lock(record).await?;
        let logs = LocalLogs::find(host, record).await?;
        // A claim fences the last owner and is kept for good, so whatever can refuse comes first.
        let mut prepared = None;
        if options.resume || !logs.all.is_empty() {
            let manifest = host.catalog.names().manifest(record).await?;
            if let Some(log) = options.choose_log(&logs, &manifest, None)? {
                prepared = Some(prepare(host, log.clone(), &manifest).await?);
            }
        }
        let takeover = match &prepared {
            Some((opening, _)) if options.resume => Takeover::Resume(opening.log.token),
            _ if options.force => Takeover::Force,
            _ => options
                .arrival
                .map_or(Takeover::Never, |arrival| Takeover::HandedOver {
                    displace: arrival.displace,
                }),
        };
        // That way does not verify the new epoch, so it is only for a host with no log to lose.
        let quick = match expects_release && logs.all.is_empty() {
            true => epoch::claim_released(host, record).await?,
            false => None,
        };
        let claim = Owner::claim(&host.catalog, record, host.id(), takeover);
        let (owner, recovered) = match quick {
            Some(claimed) => claimed,
            None => (claim.await?, None),
        };
        let started = match start(disk, &owner, recovered, &logs, prepared, options).await {
            Ok(started) => started,
            Err(error) if is_outdated(&error) => return Err(error),
            Err(error) => {
                owner.abandon().await;
                return Err(error);
            }
        };

        *self.stops.lock() = owner.manifest().await.stops;
        let Started {
            recovered,
            log,
            inherited,
            set_aside,
        } = started;
        let uploader = Uploader::new(Arc::clone(disk), Arc::clone(&log), owner, &recovered);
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

fn is_outdated(error: &Error) -> bool {
    matches!(error, Error::Catalog(catalog::Error::Outdated(_)))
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
    recovered: Option<Recovered>,
    logs: &LocalLogs,
    prepared: Option<(Opening, Scanned)>,
    options: OpenOptions,
) -> Result<Started> {
    let host = &disk.host;
    let (volume, manifest) = (owner.volume().clone(), owner.manifest().await);
    let recovered = match recovered {
        Some(recovered) => recovered,
        None => epoch::recover(host, owner, &manifest).await?,
    };
    let (head, stored) = (Head::from(&recovered.head), recovered.head.log_seq);

    let own = options.choose_log(logs, &manifest, Some(stored))?;
    // The displaced host began its epoch after all, and may have acknowledged writes.
    let is_held = manifest.phase == Phase::Held && !manifest.handed_over;
    if options.arrival.is_some() && is_held && own.is_none() {
        return Err(Error::ClaimedMeanwhile(volume.name));
    }
    let log = own.map_or_else(|| LocalLog::new(host, volume.id), Clone::clone);
    let token = log.token;
    let (opening, scanned) = match prepared.filter(|(opening, _)| opening.log.token == token) {
        Some(prepared) => prepared,
        None => prepare(host, log, &manifest).await?,
    };
    // An adopted log is a copy, and `repair` tells of the damage in its original.
    let damage = scanned.damage(stored).filter(|_| options.adopt.is_none());
    if let Some(cause) = damage.clone().filter(|_| !options.force) {
        let path = scanned.folder;
        return Err(Error::LogDamaged { path, cause });
    }
    let last = scanned.scan.end_of_run(stored);
    let expected = options.arrival.and_then(|arrival| arrival.unchanged_since);
    if expected.is_some_and(|expected| expected != last) {
        return Err(Error::WrittenElsewhere(volume.name));
    }
    let stale = logs.of_store(&manifest).filter(|log| log.token != token);
    let stale: Vec<LocalLog> = stale.cloned().collect();

    let before = manifest.epoch;
    opening.commit(owner, recovered.from, head).await?;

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
