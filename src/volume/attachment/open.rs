//! Opening an attachment's disk: for a command, and again after a restart.
//!
//! After a restart a guest may still be running. It gets the very disk that it had, unchanged by any
//! other host, or nothing. If the store fails or stalls, the disk comes from this host's own files.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::sleep;

use crate::cache::Client;
use crate::catalog::{self, VolumeInfo};
use crate::format::attachment::{AttachOptions, AttachmentRecord, Unclaimed};
use crate::format::local::MapContents;
use crate::format::record::{Phase, VolumeRecord};
use crate::format::{Name, Position};
use crate::store::StoreError;
use crate::volume::Volume;
use crate::volume::error::{Error, Result};
use crate::volume::host::{DISK_WORK, Host};
use crate::volume::open::OpenOptions;

/// How long a guest waits for the store after a restart, before it is served without.
const STORE_PATIENCE: Duration = Duration::from_secs(3);
const PATIENCE_STEPS: u32 = 30;

/// An open disk, with the fields of an [`AttachmentRecord`] that tell which state of it this is.
pub struct Opened {
    pub volume: Arc<Volume>,
    /// Why this host has not claimed the volume.
    pub unclaimed: Option<Unclaimed>,
    pub snapshot_created: Option<Timestamp>,
    pub replica: Option<Position>,
}

impl From<Arc<Volume>> for Opened {
    fn from(volume: Arc<Volume>) -> Self {
        Self {
            volume,
            unclaimed: None,
            snapshot_created: None,
            replica: None,
        }
    }
}

impl Opened {
    fn snapshot(volume: Arc<Volume>, contents: MapContents) -> Self {
        let snapshot_created = match contents {
            MapContents::Snapshot { created } => Some(created),
            MapContents::Volume { .. } => None,
        };
        Self {
            snapshot_created,
            ..volume.into()
        }
    }
}

impl Host {
    /// Opens a volume that exists, or its snapshot, for a new attachment.
    pub async fn attach(
        self: &Arc<Self>,
        volume: &VolumeRecord,
        snapshot: Option<&Name>,
        options: &AttachOptions,
        client: Arc<Client>,
    ) -> Result<Opened> {
        if let Some(name) = snapshot {
            let (opened, contents) = Volume::open_snapshot(self, volume, name, client).await?;
            return Ok(Opened::snapshot(opened, contents));
        }
        if options.incoming || (options.read_only && !options.force) {
            let info = self.catalog.names().volume_info(volume.clone()).await?;
            let is_replica = info.manifest.phase == Phase::Replica;
            if is_replica && options.incoming {
                return Err(Error::IncomingReplica(volume.name.clone()));
            }
            if is_replica {
                return self.open_replica(volume, client).await;
            }
            if options.incoming && !self.is_serving(&info) {
                let why = Unclaimed::Incoming;
                self.set_unclaimed(volume.id, Some(why)).await?;
                return Ok(self.open_unclaimed(&info, why, options, client).await);
            }
        }
        self.set_unclaimed(volume.id, None).await?;
        let options = OpenOptions {
            read_only: options.read_only,
            force: options.force,
            ..OpenOptions::default()
        };
        Ok(Volume::open(self, volume, client, options).await?.into())
    }

    /// Opens what an earlier daemon had attached, to serve it or to finish its detach.
    pub async fn reopen(
        self: &Arc<Self>,
        record: &AttachmentRecord,
        client: Arc<Client>,
    ) -> Result<Opened> {
        let unclaimed = match record.disk.snapshot {
            Some(_) => None,
            None => self.unclaimed(record.id).await,
        };
        let from_store = || self.reopen_from_store(record, unclaimed, Arc::clone(&client));
        if record.leaving || record.replica.is_some() || unclaimed.is_some() {
            return from_store().await;
        }
        let disk_work = Arc::new(());
        let failure = tokio::select! {
            biased;
            opened = DISK_WORK.scope(Arc::clone(&disk_work), Box::pin(from_store())) => match opened {
                // An ephemeral volume keeps its own writes even if its source has been removed.
                Err(error) if error.is_outage() || record.ephemeral.is_some() => Some(error),
                outcome => return outcome,
            },
            () = self.store_stalls(record, &disk_work) => None,
        };
        let cause = (failure.as_ref()).map_or("the store does not answer".into(), Error::to_string);
        match self
            .reopen_offline(record, Arc::clone(&client), cause)
            .await?
        {
            Some(opened) => Ok(opened),
            None if let Some(error) = failure => Err(error),
            None => Box::pin(from_store()).await,
        }
    }

    /// Ends when an open has waited too long for the store, and the disk may be served without.
    ///
    /// Cancelling the open at that moment is like a crash, since none of its work on the local disk
    /// is under way: each such job holds a clone of `disk_work`. Time spent on them does not count.
    async fn store_stalls(&self, record: &AttachmentRecord, disk_work: &Arc<()>) {
        // The caller has one reference, and the open's task-local value is another.
        let waits_for_store = async || {
            sleep(STORE_PATIENCE / PATIENCE_STEPS).await;
            Arc::strong_count(disk_work) <= 2
        };
        for _ in 0..PATIENCE_STEPS {
            while !waits_for_store().await {}
        }
        let snapshot = record.disk.snapshot.as_ref();
        if self.local_map(record.id, snapshot).await.is_none() {
            pending::<()>().await;
        }
        while !waits_for_store().await {}
    }

    async fn reopen_from_store(
        self: &Arc<Self>,
        record: &AttachmentRecord,
        unclaimed: Option<Unclaimed>,
        client: Arc<Client>,
    ) -> Result<Opened> {
        let volume = self.find_attached(record).await?;
        if record.disk.snapshot.is_some() || record.replica.is_some() {
            let opened = match &record.disk.snapshot {
                None => self.open_replica(&volume, client).await?,
                Some(name) => {
                    self.attach(&volume, Some(name), &record.options, client)
                        .await?
                }
            };
            return require_same_state(record, opened).await;
        }
        if let Some(why) = unclaimed {
            let info = self.catalog.names().volume_info(volume.clone()).await?;
            // A crash may have come just after a claim here, or just before a hand-over.
            if !self.is_serving(&info) {
                return Ok(self
                    .open_unclaimed(&info, why, &record.options, client)
                    .await);
            }
            self.set_unclaimed(record.id, None).await?;
        } else if record.leaving {
            self.require_served_from_here(&volume).await?;
        }
        let options = OpenOptions {
            read_only: record.options.read_only,
            resume: !record.leaving,
            ..OpenOptions::default()
        };
        Ok(Volume::open(self, &volume, client, options).await?.into())
    }

    /// `None` if this host's files are not certain to be the whole disk.
    async fn reopen_offline(
        self: &Arc<Self>,
        record: &AttachmentRecord,
        client: Arc<Client>,
        cause: String,
    ) -> Result<Option<Opened>> {
        let snapshot = record.disk.snapshot.as_ref();
        let Some(map) = self.local_map(record.id, snapshot).await else {
            return Ok(None);
        };
        tracing::warn!(volume = %record.disk, cause, "resuming without the store");
        self.catalog.store().expect_contents();
        let Some(name) = snapshot else {
            let resumed =
                Volume::resume_offline(self, map, client, record.options.read_only, cause);
            return Ok(resumed.await?.map(Opened::from));
        };
        let contents = map.label.contents;
        let volume = Volume::resume_snapshot_offline(self, map, name, client);
        let opened = require_same_state(record, Opened::snapshot(volume, contents));
        opened.await.map(Some)
    }

    fn is_serving(&self, info: &VolumeInfo) -> bool {
        let manifest = &info.manifest;
        info.is_held_by(self.id().id) && manifest.phase == Phase::Held && !manifest.handed_over
    }

    async fn open_unclaimed(
        self: &Arc<Self>,
        info: &VolumeInfo,
        why: Unclaimed,
        options: &AttachOptions,
        client: Arc<Client>,
    ) -> Opened {
        // With a copy from an earlier tenure, a restart in an outage would serve the disk as it was.
        self.remove_local_map(info.record.id, None).await;
        let size = info.manifest.size;
        Opened {
            unclaimed: Some(why),
            ..Volume::unclaimed(self, &info.record, client, size, options.read_only).into()
        }
    }

    async fn open_replica(
        self: &Arc<Self>,
        volume: &VolumeRecord,
        client: Arc<Client>,
    ) -> Result<Opened> {
        let (opened, position) = Volume::open_view(self, volume, client).await?;
        Ok(Opened {
            replica: Some(position),
            ..opened.into()
        })
    }

    /// Goes by the id, since the name may have changed or passed to another volume.
    async fn find_attached(&self, record: &AttachmentRecord) -> Result<VolumeRecord> {
        let store = self.catalog.store();
        if let Some(ephemeral) = &record.ephemeral {
            store.expect_contents();
            return Ok(ephemeral.volume.clone());
        }
        let names = self.catalog.names();
        if let Some(info) = names.find_by_id(record.id).await? {
            return Ok(info.record);
        }
        // These tell a removal from manifests that are lost, and from a store that is not mounted.
        names.find_volume(&record.disk.volume).await?;
        if let Err(error @ catalog::Error::NoStore(_)) = self.catalog.require_store().await {
            return Err(Error::Catalog(
                StoreError::Unavailable(error.to_string()).into(),
            ));
        }
        Err(Error::NoLongerStored(record.disk.clone()))
    }
}

async fn require_same_state(record: &AttachmentRecord, opened: Opened) -> Result<Opened> {
    let changed = if opened.snapshot_created != record.snapshot_created {
        Error::NoLongerStored(record.disk.clone())
    } else if opened.replica != record.replica && !record.leaving {
        Error::ReplicaAdvanced(record.disk.volume.clone())
    } else {
        return Ok(opened);
    };
    opened.volume.close().await?;
    Err(changed)
}
