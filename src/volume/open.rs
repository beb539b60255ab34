//! Opening a volume: claim it, recover it from the store, and replay this host's log on top.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::disk::{Maps, VirtualDisk};
use super::log::Log;
use super::upload::Uploader;
use super::writer::Writer;
use super::{Backing, Host, Result, Volume};
use crate::cache::Client;
use crate::catalog::{self, Owner, Recovered, Resolved, Takeover, View};
use crate::format::record::{Manifest, Phase, VolumeRecord};
use crate::format::{Position, Token};

#[derive(Debug, Clone, Copy, Default)]
pub struct OpenOptions {
    /// Refuse the guest's writes. The volume is still claimed, so that it cannot change.
    pub read_only: bool,
    /// Take the volume from another host, and go on past damage in the log.
    pub force: bool,
    /// A guest is still running on the volume, so fail if it has been anywhere else meanwhile.
    pub resume: bool,
}

/// A volume that has been recovered, and whose new epoch is in force.
struct Started {
    recovered: Recovered,
    size: u64,
    maps: Arc<RwLock<Maps>>,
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
        let lock = host.lock(record).await?;
        let stream = record.id;
        let logs = host.on_disk(move |host| host.logs_of(stream)).await?;
        let takeover = match (options.resume, logs.as_slice()) {
            (true, &[log]) => Takeover::Resume(log),
            (true, _) => {
                return Err(super::Error::Catalog(catalog::Error::Fenced {
                    volume: record.name.clone(),
                    reason: "this host no longer has its write log".into(),
                }));
            }
            (false, _) if options.force => Takeover::Force,
            (false, _) => Takeover::Never,
        };
        let owner = Owner::claim(&host.catalog, record, host.id(), takeover).await?;
        let started = match start(host, &owner, logs, options.force).await {
            Ok(started) => started,
            Err(error) => {
                owner.abandon().await;
                return Err(error);
            }
        };

        let disk = Arc::new(VirtualDisk {
            host: Arc::clone(host),
            client,
            name: record.name.to_string(),
            size: started.size.into(),
            read_only: options.read_only,
            maps: started.maps,
            log: Some(Arc::clone(&started.log)),
            observers: RwLock::default(),
            counters: Default::default(),
            demands: Arc::default(),
        });
        let uploader = Uploader::new(Arc::clone(&disk), started.log, owner, &started.recovered);
        let writer = Arc::new(Writer::new(uploader, started.recovered.from));
        Ok(Arc::new(Self {
            disk,
            backing: Mutex::new(Some(Backing::Owned {
                background: tokio::spawn(Arc::clone(&writer).run()),
                _lock: lock,
            })),
            writer: Some(writer),
            inherited: started.inherited,
            set_aside: started.set_aside,
        }))
    }

    /// Serves an image or a snapshot, read-only. Any number of hosts may do so at once.
    pub fn frozen(host: &Arc<Host>, view: View, client: Arc<Client>) -> Arc<Self> {
        let name = match &view.source {
            Resolved::Image(image) => image.name.to_string(),
            Resolved::Volume(volume) => volume.name.to_string(),
            Resolved::Snapshot(volume, snapshot) => format!("{}@{}", volume.name, snapshot.name),
        };
        Arc::new(Self {
            disk: Arc::new(VirtualDisk {
                host: Arc::clone(host),
                client,
                name,
                size: view.size.into(),
                read_only: true,
                maps: Arc::new(RwLock::new(Maps::new(view.layout().clone()))),
                log: None,
                observers: RwLock::default(),
                counters: Default::default(),
                demands: Arc::default(),
            }),
            writer: None,
            backing: Mutex::new(Some(Backing::Frozen(Box::new(view)))),
            inherited: false,
            set_aside: Vec::new(),
        })
    }
}

async fn start(host: &Arc<Host>, owner: &Owner, logs: Vec<Token>, force: bool) -> Result<Started> {
    let (volume, manifest) = (owner.volume(), owner.manifest().await);
    let checkpoints = host.catalog.objects().checkpoints(volume.id).await?;
    let recovered = catalog::recover(&host.catalog, volume, &manifest, &checkpoints).await?;

    let own_log = manifest.log.filter(|log| logs.contains(log));
    let record = volume.clone();
    let set_aside = host.on_disk(move |host| {
        let stale = logs.into_iter().filter(|log| Some(*log) != own_log);
        let moved = stale.filter_map(|log| host.set_aside(&record, log).transpose());
        moved.collect::<std::io::Result<Vec<_>>>()
    });
    let mut set_aside = set_aside.await?;

    let token = own_log.unwrap_or_else(Token::random);
    let maps = Arc::new(RwLock::new(Maps::new(recovered.head.layout.clone())));
    let folder = host.log_folder(volume.id, token);
    let salvage = force.then(|| volume.name.clone());
    let stored = recovered.head.log_seq;
    let (log, salvaged) = Log::open(host, folder, Arc::clone(&maps), stored, salvage).await?;
    set_aside.extend(salvaged);

    // Until this is in force, a late upload could still lengthen the run that was just recovered.
    let begin = owner.commit(|manifest| {
        begin_epoch(manifest, &recovered, token);
        Ok(())
    });
    begin.await?;
    Ok(Started {
        recovered,
        size: manifest.size,
        maps,
        log,
        inherited: own_log.is_some(),
        set_aside,
    })
}

/// Ends the earlier epochs where recovery found them to end.
fn begin_epoch(manifest: &mut Manifest, recovered: &Recovered, log: Token) {
    let head = recovered.head.position.seq;
    let lineage = &mut manifest.lineage;
    lineage.retain(|start| start.seq <= head);
    // No recovery starts before the checkpoint that this one started from.
    let needed = lineage
        .iter()
        .rposition(|start| start.seq <= recovered.from.seq);
    lineage.drain(..needed.unwrap_or(0));
    lineage.push(Position {
        epoch: manifest.epoch,
        seq: head.next(),
    });
    (manifest.phase, manifest.floor, manifest.log) = (Phase::Held, head, Some(log));
}
