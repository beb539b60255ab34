//! A volume's owner without a log, a cache or background tasks. Each method makes the calls to the
//! catalog that its namesake in `Volume` makes, in the same order and with the same overlap.

use std::sync::Arc;

use futures::future::OptionFuture;

use super::store::{Client, Request, time_at};
use crate::catalog::{self, Catalog, Error, Owner, Pruner, Reading, Result, Takeover, keys};
use crate::format::checkpoint::Checkpoint;
use crate::format::frame::Effort;
use crate::format::object::{Change, Extent, Header, ObjectBuilder};
use crate::format::record::{HostId, Manifest, Phase, Snapshot, VolumeRecord};
use crate::format::{Name, Position, SECTOR_BYTES, Sector, Seq, Token};

/// Fewer than in `Volume::open`, since two takeovers can defeat each other at every try.
const TAKE_TRIES: usize = 3;

pub fn host(number: u8) -> HostId {
    HostId {
        id: Token(number.into()),
        name: format!("host{number}"),
    }
}

/// The part of `Opening::begin` that does not concern the local log.
fn begin_epoch(manifest: &mut Manifest, last: Seq) {
    manifest.lineage.retain(|start| start.seq <= last);
    manifest.lineage.push(Position {
        epoch: manifest.epoch,
        seq: last.next(),
    });
    manifest.floor = last;
    manifest.displaced = None;
    manifest.handed_over = false;
}

async fn recover(
    catalog: &Catalog,
    volume: &VolumeRecord,
    manifest: &Manifest,
) -> Result<Checkpoint> {
    let checkpoints = catalog.objects().checkpoints(volume.id).await?;
    let recovered = catalog::recover(catalog, volume, manifest, &checkpoints).await?;
    Ok(recovered.head)
}

async fn retry_through_outage<T>(step: impl AsyncFn() -> Result<T>) -> Result<T> {
    loop {
        match step().await {
            Err(Error::Store(_)) => {}
            other => return other,
        }
    }
}

/// The owner that once put `manifest` in force, whatever has happened in the store since.
pub async fn owner_of(client: &Arc<Client>, catalog: &Catalog, manifest: &Manifest) -> Owner {
    let volume = manifest.volume().unwrap();
    let now = client.contents.lock().clone();
    let is_manifest = |key: &String| key.starts_with(&keys::manifests(volume.id));
    (client.contents.lock().objects).retain(|key, _| !is_manifest(key));
    let predecessor = keys::manifest(volume.id, manifest.revision.previous());
    client.send(Request::Put(predecessor, "".into())).await;
    let owner = Owner::take(catalog, volume, manifest.clone()).await;
    *client.contents.lock() = now;
    owner.unwrap().unwrap()
}

pub struct Served {
    pub catalog: Catalog,
    pub owner: Owner,
    pub head: Checkpoint,
}

impl Served {
    pub async fn open(
        catalog: &Catalog,
        name: &Name,
        host: &HostId,
        takeover: Takeover,
    ) -> Result<Self> {
        let names = catalog.names();
        let volume = names.volume(name).await?;
        let mut seen = (names.manifest_just_seen(&volume)).filter(|it| it.phase == Phase::Released);
        for _ in 0..TAKE_TRIES {
            let before = match seen.take() {
                Some(manifest) => manifest,
                None => names.manifest(&volume).await?,
            };
            let mut next = before.claimed_by(catalog, host, takeover)?;
            if before.is_at_rest() {
                begin_epoch(&mut next, before.floor);
            }
            let early = (before.is_at_rest()).then(|| recover(catalog, &volume, &next));
            let taken = Owner::take(catalog, &volume, next.clone());
            let (owner, early) = futures::join!(taken, OptionFuture::from(early));
            let Some(owner) = owner? else {
                continue;
            };
            return match Self::start(catalog, &owner, &before, early.and_then(Result::ok)).await {
                Ok(head) => Ok(Self {
                    catalog: catalog.clone(),
                    owner,
                    head,
                }),
                Err(Error::Fenced { .. }) => continue,
                Err(error) => {
                    owner.abandon(&before).await;
                    Err(error)
                }
            };
        }
        Err(Error::Contended(format!("volume {name}")))
    }

    async fn start(
        catalog: &Catalog,
        owner: &Owner,
        before: &Manifest,
        early: Option<Checkpoint>,
    ) -> Result<Checkpoint> {
        let volume = owner.volume();
        if !before.is_at_rest() {
            let head = recover(catalog, volume, before).await?;
            let begun = owner.commit(|manifest| {
                begin_epoch(manifest, head.position.seq);
                Ok(())
            });
            begun.await?;
            return Ok(head);
        }
        let head = match early {
            Some(head) => head,
            None => recover(catalog, volume, &owner.manifest().await).await?,
        };
        if head.position.seq != before.floor {
            let key = keys::manifests(volume.id);
            return Err(Error::Missing { key });
        }
        Ok(head)
    }

    /// Fills a sector with `stamp`. On success, the write may be reported as stored.
    pub async fn write(&mut self, sector: usize, stamp: u8) -> Result<()> {
        let head = &mut self.head;
        head.position = Position {
            epoch: self.owner.epoch(),
            seq: head.position.seq.next(),
        };
        let extent = Extent {
            start: Sector(sector as u64),
            sectors: 1,
            change: Change::Write,
        };
        let header = Header::new(head.stream, head.position, head.log_seq, vec![extent]);
        head.layout.apply(&header);
        let mut builder = ObjectBuilder::new(&header, 0);
        builder.push(&[stamp; SECTOR_BYTES as usize], Effort::Fast);
        let key = keys::object(&header.object);
        let bytes = bytes::Bytes::from(builder.finish());
        let store = self.catalog.store();
        retry_through_outage(async || Ok(store.put(&key, bytes.clone()).await?)).await?;
        self.owner.verify().await
    }

    pub async fn create_snapshot(&self, name: &Name) -> Result<()> {
        self.owner.verify().await?;
        self.catalog.objects().put_checkpoint(&self.head).await?;
        let listed = self.owner.commit(|manifest| {
            manifest.floor = manifest.floor.max(self.head.position.seq);
            manifest.snapshots.push(Snapshot {
                name: name.clone(),
                created: time_at(0),
                size: manifest.size,
                position: self.head.position,
            });
            Ok(())
        });
        listed.await
    }

    /// Stores a checkpoint, and finds the objects that it leaves dead.
    async fn checkpoint_and_survey(&self) -> Result<Pruner> {
        let (stored, listed) = futures::join!(
            self.catalog.objects().put_checkpoint(&self.head),
            Pruner::list_objects(&self.owner)
        );
        stored?;
        let mut pruner = Pruner::default();
        pruner.survey_listed(&self.owner, &self.head, listed?).await;
        Ok(pruner)
    }

    pub async fn checkpoint_and_prune(&self) -> Result<()> {
        let mut pruner = self.checkpoint_and_survey().await?;
        let pruned = pruner.prune(&self.owner, self.head.position, Reading::All);
        pruned.await.map(drop)
    }

    pub async fn release(&self) -> Result<()> {
        let floor = self.head.position.seq;
        retry_through_outage(async || self.owner.release(floor, |_| ()).await).await
    }

    /// As in `Collector::finish`, only the release decides whether the volume was closed.
    pub async fn close(&self, has_garbage: bool) -> Result<()> {
        if !has_garbage {
            return futures::join!(self.checkpoint_and_survey(), self.release()).1;
        }
        let pruner = self.checkpoint_and_survey().await;
        let prune = async {
            let mut pruner = pruner?;
            let pruned = pruner.prune(&self.owner, self.head.position, Reading::Brief);
            pruned.await
        };
        futures::join!(prune, self.release()).1
    }
}
