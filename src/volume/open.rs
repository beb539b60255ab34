//! Opening a volume: claim it, recover it from the store, and replay this host's log on top.
//!
//! Nothing local is deleted, erased or set aside before the new epoch's manifest is in force.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::RwLock;

use super::Volume;
use super::disk::VirtualDisk;
use super::epoch::{self, Opening};
use super::error::{Error, Result};
use super::host::Host;
use super::local_logs::{LocalLog, LocalLogs};
use super::log::{Log, Maps, Scanned};
use super::upload::Uploader;
use super::writer::{Writer, WriterState};
use crate::cache::Client;
use crate::catalog::{Owner, Recovered, Takeover};
use crate::format::local::MapContents;
use crate::format::record::{Manifest, VolumeRecord};
use crate::format::{LogSeq, Token};

#[derive(Debug, Clone, Copy, Default)]
pub struct OpenOptions {
    /// Refuse the guest's writes. The volume is still claimed, so that it cannot change.
    pub read_only: bool,
    /// Take the volume from another host, and go on past a log that is damaged or does not fit.
    pub force: bool,
    /// A guest is still running on the volume, so fail if it has been anywhere else meanwhile.
    pub resume: bool,
}

impl OpenOptions {
    fn choose_log<'a>(
        self,
        logs: &'a LocalLogs,
        manifest: &Manifest,
        stored: Option<LogSeq>,
    ) -> Result<Option<&'a LocalLog>> {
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
    size: u64,
    log: Arc<Log>,
    token: Token,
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
            _ => Takeover::Never,
        };
        let owner = Owner::claim(&host.catalog, record, host.id(), takeover).await?;
        let started = match start(host, &owner, &logs, prepared, options).await {
            Ok(started) => started,
            Err(error) => {
                owner.abandon().await;
                return Err(error);
            }
        };

        let (size, log) = (started.size, started.log);
        let label = host.map_label(record, size, MapContents::Volume { log: started.token });
        let map = host.local_map_file(record.id, None, label);
        let disk = VirtualDisk::logged(host, client, record, size, options.read_only, &log, map);
        let uploader = Uploader::new(Arc::clone(&disk), log, owner, &started.recovered);
        let writer = WriterState::Ready(Arc::new(Writer::new(uploader, started.recovered.from)));
        let mut volume = Self::owned(disk, lock, writer, |_| async {});
        (volume.inherited, volume.set_aside) = (started.inherited, started.set_aside);
        Ok(Arc::new(volume))
    }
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
    host: &Arc<Host>,
    owner: &Owner,
    logs: &LocalLogs,
    prepared: Option<(Opening, Scanned)>,
    options: OpenOptions,
) -> Result<Started> {
    let (volume, manifest) = (owner.volume().clone(), owner.manifest().await);
    let recovered = epoch::recover(host, owner, &manifest).await?;
    let (head, stored) = (recovered.head.position, recovered.head.log_seq);

    let own = options.choose_log(logs, &manifest, Some(stored))?;
    let log = own.map_or_else(|| LocalLog::new(host, volume.id), Clone::clone);
    let token = log.token;
    let (opening, scanned) = match prepared.filter(|(opening, _)| opening.log.token == token) {
        Some(prepared) => prepared,
        None => prepare(host, log, &manifest).await?,
    };
    let damage = scanned.damage(stored);
    if let Some(cause) = damage.clone().filter(|_| !options.force) {
        let path = scanned.folder;
        return Err(Error::LogDamaged { path, cause });
    }
    let stale = logs.of_store(&manifest).filter(|log| log.token != token);
    let stale: Vec<LocalLog> = stale.cloned().collect();

    opening.commit(owner, recovered.from, head).await?;

    let manifest = owner.manifest().await;
    let (size, maps) = (manifest.size, Maps::new(recovered.head.layout.clone()));
    let replayed = host.on_disk(move |host| {
        let (name, mut set_aside) = (&volume.name, Vec::new());
        // It may be behind the store, and the log is about to let go of the difference.
        host.disk.remove(&host.map_path(volume.id, None))?;
        for log in stale {
            set_aside.extend(log.set_aside(host, name)?);
        }
        if let Some(cause) = damage {
            let aside = host.aside_folder(name)?;
            scanned.scan.copy_to(&*host.disk, &aside)?;
            let path = aside.display();
            tracing::error!(volume = %name, %path, cause, "a damaged write log was copied aside");
            set_aside.push(aside);
        }
        opening.confirm(host, &manifest, stored, scanned.scan.end_of_run(stored))?;
        let log = Log::open(host, scanned, Arc::new(RwLock::new(maps)), stored)?;
        Ok((log, set_aside))
    });
    let (log, set_aside) = replayed.await?;
    Ok(Started {
        recovered,
        size,
        log,
        token,
        inherited: own.is_some(),
        set_aside,
    })
}
