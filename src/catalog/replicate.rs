//! Copies an image, a volume or a snapshot to a second store.
//!
//! Each pass takes a view of the source, copies the objects that it maps to, writes a checkpoint of
//! it, and only then moves the replica's manifest there. The replica is therefore always some whole
//! earlier state of the source. The replicator owns the replica like any writer, so attaching the
//! replica fences it. Replicas count their epochs from a new multiple of 2^32, so that keys written
//! after a failover never meet the source's.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

use super::check::inspect;
use super::create::{announce, first_manifest, publish};
use super::lease::Lease;
use super::sweep::require_whole;
use super::{
    Catalog, Error, Owner, Pruner, READ_TRIES, Reading, Resolved, Result, Source, Takeover, View,
    hostname, keys,
};
use crate::format::checkpoint::Checkpoint;
use crate::format::object::Object;
use crate::format::record::{
    HostId, ImageRecord, Intent, Origin, Phase, Snapshot, StreamKind, VolumeRecord,
};
use crate::format::{Epoch, Layout, Position, Seq, StreamId, Token};

const PARALLEL_COPIES: usize = 4;
const GENERATION_BITS: u32 = 32;

/// What one pass copied.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct Replicated {
    pub objects: u64,
    pub bytes: u64,
    /// Whether the replica moved on.
    pub changed: bool,
}

pub struct Replicator {
    copier: Copier,
    source: Source,
    /// Kept between passes, so that a follower claims one epoch.
    owner: Option<Owner>,
}

struct Copier {
    from: Catalog,
    to: Catalog,
    progress: Box<dyn Fn(u64) + Send + Sync>,
    done: Replicated,
}

impl Replicator {
    /// `progress` hears of the bytes copied.
    pub fn new(
        from: Catalog,
        to: Catalog,
        source: Source,
        progress: impl Fn(u64) + Send + Sync + 'static,
    ) -> Self {
        Self {
            copier: Copier {
                from,
                to,
                progress: Box::new(progress),
                done: Replicated::default(),
            },
            source,
            owner: None,
        }
    }

    /// Brings the replica up to what the source's store holds now. To follow, call it again.
    pub async fn pass(&mut self) -> Result<Replicated> {
        self.copier.to.require_create_only().await?;
        let mut tries = 1;
        loop {
            let view = View::open(&self.copier.from, &self.source).await?;
            let outcome = match &view.source {
                Resolved::Image(image) => self.copier.image(image, &view.state).await,
                Resolved::Volume(volume) => {
                    let manifest = view.manifest.iter();
                    let snapshots = manifest.flat_map(|m| m.snapshots.clone()).collect();
                    self.volume(volume, &view, snapshots).await
                }
                Resolved::Snapshot(volume, snapshot) => {
                    self.volume(volume, &view, vec![snapshot.clone()]).await
                }
            };
            view.close().await;
            match outcome {
                // A snapshot was removed under us. What has been copied is not copied again.
                Err(Error::Missing { .. }) if tries < READ_TRIES => tries += 1,
                other => return other.map(|()| std::mem::take(&mut self.copier.done)),
            }
        }
    }

    async fn volume(
        &mut self,
        volume: &VolumeRecord,
        view: &View,
        mut snapshots: Vec<Snapshot>,
    ) -> Result<()> {
        let to = self.copier.to.clone();
        let head = view.state.position;
        let named = to.names().find_volume(&volume.name).await?;
        if named.as_ref().is_some_and(|other| other.id != volume.id) {
            return Err(in_the_way("volume", &volume.name));
        }
        let lease = match named {
            None => Some(self.begin_volume(volume, view.size).await?),
            Some(_) => None,
        };
        let lowest = Epoch(((head.epoch.0 >> GENERATION_BITS) + 1) << GENERATION_BITS);
        // An owner that failed is not used again: the next pass claims afresh.
        let owner = match self.owner.take() {
            Some(owner) if lease.is_none() && owner.epoch() >= lowest => owner,
            _ => {
                let host = HostId {
                    id: Token::random(),
                    name: format!("`foreblk replicate` on {}", hostname()),
                };
                let owner = Owner::claim(&to, volume, &host, Takeover::Replica(lowest)).await?;
                self.copier.ancestry(volume).await?;
                owner
            }
        };
        owner.verify().await?;

        let before = owner.manifest().await;
        if view.manifest.is_none() && before.floor > head.seq {
            return Err(Error::Invalid(format!(
                "the replica of {} is already newer than {}; replicate the volume instead",
                volume.name, self.source
            )));
        }
        if view.manifest.is_none() {
            // Copying one snapshot says nothing about the others.
            let mut kept = before.snapshots.clone();
            kept.retain(|old| snapshots.iter().all(|new| new.name != old.name));
            snapshots.splice(..0, kept);
        }
        let reached = before.position_of(before.floor).unwrap_or_default();
        if lease.is_some()
            || (reached, before.size, &before.snapshots) != (head, view.size, &snapshots)
        {
            for new in snapshots.iter().filter(|s| !before.snapshots.contains(s)) {
                let checkpoint = self
                    .copier
                    .from
                    .objects()
                    .checkpoint(volume.id, new.position)
                    .await?;
                self.copier.state(&checkpoint).await?;
            }
            self.copier.state(&view.state).await?;
            advance(&owner, view, snapshots).await?;
            self.copier.done.changed = true;
        }
        if let Some(lease) = lease {
            let intent = Intent::for_volume(volume);
            publish(&to, volume.id, intent, lease, Ok(()), volume).await?;
        }
        self.owner = Some(owner);
        Ok(())
    }

    async fn begin_volume(&self, volume: &VolumeRecord, size: u64) -> Result<Lease> {
        let to = &self.copier.to;
        let lease = announce(to, volume.id, &Intent::for_volume(volume)).await?;
        let manifest = to.names().newest_manifest(volume.id).await;
        if matches!(manifest, Err(Error::Missing { .. })) || manifest?.is_none() {
            let key = keys::manifest(volume.id, Epoch(0), 0);
            to.put(&key, &first_manifest(Phase::Replica, size)).await?;
        }
        Ok(lease)
    }
}

/// Moves the replica to a state that it holds whole, and deletes what it no longer needs.
async fn advance(owner: &Owner, view: &View, snapshots: Vec<Snapshot>) -> Result<()> {
    let head = view.state.position;
    let next = Position {
        epoch: owner.epoch(),
        seq: head.seq.next(),
    };
    let moved = owner.commit(|manifest| {
        manifest.lineage = [head, next]
            .into_iter()
            .filter(|at| at.seq > Seq(0))
            .collect();
        manifest.floor = head.seq;
        manifest.size = view.size;
        manifest.snapshots = snapshots;
        Ok(())
    });
    moved.await?;
    let mut pruner = Pruner::default();
    pruner.survey(owner, &view.state).await?;
    pruner.prune(owner, head, Reading::All).await.map(drop)
}

fn in_the_way(kind: &str, name: &impl std::fmt::Display) -> Error {
    Error::Invalid(format!(
        "the target store has another {kind} named {name}; remove it there, or use another store"
    ))
}

impl Copier {
    /// Copies a checkpoint of a volume and the volume's own objects under it.
    async fn state(&mut self, checkpoint: &Checkpoint) -> Result<()> {
        self.done.bytes += self.to.objects().put_checkpoint(checkpoint).await?;
        self.objects(checkpoint.stream, &checkpoint.layout).await
    }

    async fn objects(&mut self, stream: StreamId, layout: &Layout) -> Result<()> {
        let present = self
            .to
            .objects()
            .positions(&keys::objects(stream), None)
            .await?;
        let mut wanted = layout.live_objects();
        wanted.retain(|object| object.stream == stream && !present.contains(&object.position));
        let (from, to) = (&self.from, &self.to);
        let copy = |object: Arc<Object>| async move {
            let (bytes, damage) = inspect(from, &object).await?;
            if let Some(damage) = damage.filter(|d| !d.ranges(&object, layout).is_empty()) {
                return Err(damage.into_error(&object));
            }
            let len = bytes.len() as u64;
            to.store.put(&keys::object(&object), bytes).await?;
            Ok(len)
        };
        let mut copies = stream::iter(wanted).map(copy).buffered(PARALLEL_COPIES);
        while let Some(bytes) = copies.try_next().await? {
            self.done.objects += 1;
            self.done.bytes += bytes;
            (self.progress)(bytes);
        }
        Ok(())
    }

    async fn image(&mut self, image: &ImageRecord, checkpoint: &Checkpoint) -> Result<()> {
        match self.to.names().find_image(&image.name).await? {
            Some(other) if other.id != image.id => return Err(in_the_way("image", &image.name)),
            Some(_)
                if self
                    .to
                    .objects()
                    .checkpoints(image.id)
                    .await?
                    .contains(&image.position) =>
            {
                self.objects(image.id, &checkpoint.layout).await?
            }
            Some(_) => self.state(checkpoint).await?,
            None => {
                let intent = Intent::for_image(&image.name);
                let lease = announce(&self.to, image.id, &intent).await?;
                self.state(checkpoint).await?;
                require_whole(&self.to, checkpoint).await?;
                (publish(&self.to, image.id, intent, lease, Ok(()), image)).await?;
                self.done.changed = true;
            }
        }
        self.learned(image.id).await
    }

    /// Copies the checkpoints that a volume descends from. Each stays for as long as its clone does,
    /// and has no name in the replica, unless it is an image whose name is free.
    async fn ancestry(&mut self, volume: &VolumeRecord) -> Result<()> {
        let mut clone = (volume.id, &volume.name);
        for (depth, origin) in volume.ancestry.iter().enumerate() {
            self.to.holds().add_clone(origin, clone.0, clone.1).await?;
            self.ancestor(origin, volume.ancestry.get(depth + 1))
                .await?;
            clone = (origin.stream, &origin.name);
        }
        Ok(())
    }

    async fn ancestor(&mut self, origin: &Origin, parent: Option<&Origin>) -> Result<()> {
        let checkpoint = self
            .from
            .objects()
            .checkpoint(origin.stream, origin.position)
            .await?;
        let kind = match origin.snapshot {
            Some(_) => StreamKind::Volume,
            None => StreamKind::Image,
        };
        if kind == StreamKind::Image
            && let Some(image) = self.from.names().find_image(&origin.name).await?
            && image.id == origin.stream
            && (self.to.names().find_image(&image.name).await?)
                .is_none_or(|there| there.id == image.id)
        {
            return self.image(&image, &checkpoint).await;
        }
        let intent = Intent {
            kind,
            name: origin.name.clone(),
            origin: parent.map(|parent| parent.stream),
            heartbeat: None,
        };
        self.to.put(&keys::intent(origin.stream), &intent).await?;
        self.state(&checkpoint).await
    }

    /// Copies traces, plans and packs, so that the replica boots as quickly. Keys in a folder never
    /// change. Those beside the folders, the plan among them, are overwritten, so they go last.
    async fn learned(&mut self, stream: StreamId) -> Result<()> {
        let prefix = keys::learned(stream);
        let listed = |catalog: &Catalog| {
            let (store, prefix) = (Arc::clone(&catalog.store), prefix.clone());
            async move {
                let entries = store.list(&prefix, None).await?.into_iter();
                Ok::<BTreeSet<String>, Error>(entries.map(|entry| entry.key).collect())
            }
        };
        let (wanted, present) = futures::try_join!(listed(&self.from), listed(&self.to))?;
        let (fixed, changing): (Vec<_>, Vec<_>) =
            (wanted.iter()).partition(|key| key[prefix.len()..].contains('/'));
        let mut replaced = false;
        let new = fixed.into_iter().filter(|key| !present.contains(*key));
        for key in new.chain(changing) {
            let Some(bytes) = self.from.load(key, |bytes| Ok(bytes.clone())).await? else {
                continue;
            };
            let there = self.to.load(key, |there| Ok(*there == bytes)).await?;
            if there != Some(true) {
                replaced |= there.is_some();
                self.to.store.put(key, bytes).await?;
            }
        }
        // What the old plan used would otherwise pile up.
        if replaced {
            let stale: Vec<String> = present.difference(&wanted).cloned().collect();
            self.to.store.delete(&stale).await?;
        }
        Ok(())
    }
}
