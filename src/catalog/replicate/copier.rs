//! Copies checkpoints, their objects, images and ancestors from one store to another.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};

use crate::catalog::check::inspect;
use crate::catalog::descent::{if_intact, live_sectors};
use crate::catalog::inventory::{is_removed, other_names, require_name_not_lost};
use crate::catalog::naming::announce;
use crate::catalog::remove::stream_named;
use crate::catalog::roots::own_objects;
use crate::catalog::saved::{Writers, overwrite_name, publish_image};
use crate::catalog::sweep::require_whole;
use crate::catalog::{Catalog, Error, PARALLEL_REQUESTS, Resolved, Result, Source, View, keys};
use crate::format::checkpoint::Checkpoint;
use crate::format::object::Object;
use crate::format::record::{
    Holder, ImageRecord, Intent, Keeps, Manifest, Origin, Phase, StreamKind, VolumeRecord,
};
use crate::format::{Layout, Name, Position, StreamId};

use super::{Replicated, ciphertext, in_the_way};

const PARALLEL_COPIES: usize = 4;

pub(super) struct Copier {
    pub from: Catalog,
    pub to: Catalog,
    progress: Box<dyn Fn(u64) + Send + Sync>,
    pub done: Replicated,
    /// The tags of objects whose keys in the target are known to hold no other object.
    pub known: BTreeSet<u128>,
}

impl Copier {
    pub fn new(from: Catalog, to: Catalog, progress: Box<dyn Fn(u64) + Send + Sync>) -> Self {
        Self {
            from,
            to,
            progress,
            done: Replicated::default(),
            known: BTreeSet::new(),
        }
    }

    /// Copies a checkpoint and the stream's own objects under it. The target may have other data
    /// under the same keys, from before the source was restored. That is replaced only if it lies
    /// beyond `reached`, where an interrupted pass left it.
    pub async fn state(
        &mut self,
        checkpoint: &Checkpoint,
        reached: Option<Position>,
    ) -> Result<()> {
        let (stream, layout, at) = (checkpoint.stream, &checkpoint.layout, checkpoint.position);
        let live = live_sectors(checkpoint);
        let there = if_intact(self.to.objects().checkpoint(stream, at).await)?;
        let same = there.map(|there| live_sectors(&there) == live);
        match same {
            Some(true) => self.known.extend(live.keys()),
            Some(false) => self.require_spare(stream, at, reached).await?,
            None => {}
        }
        let prefix = keys::objects(stream);
        let present = self.to.objects().positions(&prefix, None).await?;
        let own = (layout.live_objects().into_iter()).filter(|object| object.stream == stream);
        let (mut found, missing): (Vec<_>, Vec<_>) =
            own.partition(|object| present.contains(&object.position));
        found.retain(|object| !self.known.contains(&object.tag));
        let wrong = self.mismatched(found, reached).await?;
        // In this order: a checkpoint vouches for what is under its keys, and keeps it from a prune.
        self.objects(wrong, layout).await?;
        if same != Some(true) || reached.is_some_and(|reached| at > reached) {
            self.done.bytes += self.to.objects().put_checkpoint(checkpoint).await?;
        }
        self.objects(missing, layout).await?;
        self.known.extend(live.keys());
        Ok(())
    }

    /// Copies again those of the target's checkpoints that it has lost, or lost an object of. It
    /// goes on after one that fails.
    pub async fn refill(
        &mut self,
        stream: StreamId,
        checkpoints: BTreeSet<Position>,
        reached: Position,
    ) -> Result<()> {
        if checkpoints.is_empty() {
            return Ok(());
        }
        let (objects, prefix) = (self.to.objects(), keys::objects(stream));
        let present = &objects.positions(&prefix, None).await?;
        let if_broken = |at: Position| async move {
            let there = if_intact(objects.checkpoint(stream, at).await)?;
            let is_whole =
                there.is_some_and(|it| own_objects(&it).all(|(at, _)| present.contains(&at)));
            Result::<_>::Ok((!is_whole).then_some(at))
        };
        let checked = stream::iter(checkpoints).map(if_broken);
        let broken: Vec<_> = checked.buffered(PARALLEL_COPIES).try_collect().await?;
        let mut outcome = Ok(());
        for at in broken.into_iter().flatten() {
            let copied = match self.from.objects().checkpoint(stream, at).await {
                Ok(checkpoint) => self.state(&checkpoint, Some(reached)).await,
                Err(error) => Err(error),
            };
            outcome = outcome.and(copied);
        }
        outcome
    }

    /// Those of the objects whose keys in the target hold something else.
    async fn mismatched(
        &self,
        objects: Vec<Arc<Object>>,
        reached: Option<Position>,
    ) -> Result<Vec<Arc<Object>>> {
        let compare = |object: Arc<Object>| async move {
            let (stream, at) = (object.stream, object.position);
            match if_intact(self.to.objects().header(stream, at).await)? {
                Some(there) if there.object.tag == object.tag => Ok(None),
                Some(_) => (self.require_spare(stream, at, reached).await).map(|()| Some(object)),
                None => Ok(Some(object)),
            }
        };
        let compared = stream::iter(objects)
            .map(compare)
            .buffered(PARALLEL_REQUESTS);
        compared
            .try_filter_map(futures::future::ok)
            .try_collect()
            .await
    }

    /// Fails if the replica, or a clone in the target, may need what the target has at a position.
    async fn require_spare(
        &self,
        stream: StreamId,
        at: Position,
        reached: Option<Position>,
    ) -> Result<()> {
        let cloned = self.to.holds().live(stream).await?.iter().any(|hold| {
            matches!((&hold.holder, hold.keeps), (Holder::Clone(_), Keeps::Checkpoint(kept)) if kept >= at)
        });
        if !cloned && reached.is_some_and(|reached| at > reached) {
            return Ok(());
        }
        Err(Error::Diverged(format!(
            "the two stores have different data as of object {} of epoch {} in {}",
            at.seq,
            at.epoch,
            keys::stream(stream)
        )))
    }

    async fn objects(&mut self, wanted: Vec<Arc<Object>>, layout: &Layout) -> Result<()> {
        let (from, to) = (&self.from, &self.to);
        let copy = |object: Arc<Object>| async move {
            if let Some(len) = ciphertext::copy(from, to, &object).await? {
                return Ok(len);
            }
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

    pub async fn image_and_state(&mut self, image: &ImageRecord, disk: &Checkpoint) -> Result<()> {
        self.image(image, disk).await?;
        let state = self.from.names().find_saved_state(&image.name).await?;
        let Some(state) = state.filter(|state| state.is_saved_from(image)) else {
            return Ok(());
        };
        let there = self.to.names().find_image(&state.name).await?;
        if there.is_some_and(|there| !may_replace(&state, &there)) {
            let name = &state.name;
            tracing::warn!("the target store keeps its own {name}; remove that to have this one");
            return Ok(());
        }
        let view = View::open(&self.from, &Source::Image(state.name)).await?;
        let copied = match &view.source {
            Resolved::Image(state) => self.image(state, &view.state).await,
            _ => Ok(()),
        };
        view.close().await;
        copied
    }

    async fn image(&mut self, image: &ImageRecord, checkpoint: &Checkpoint) -> Result<()> {
        let there = self.to.names().find_image(&image.name).await?;
        if there
            .as_ref()
            .is_some_and(|there| !may_replace(image, there))
        {
            return Err(in_the_way("image", &image.name));
        }
        if let Some(other) = self.renamed_image(image.id, &image.name).await? {
            return Err(Error::Invalid(format!(
                "the target store has image {} under the name {other}; remove it there, or use \
                 another store",
                image.name
            )));
        }
        let intent = Intent::for_image(&image.name);
        let copy = there.filter(|there| there.id == image.id);
        let lease = match copy {
            Some(_) => None,
            None => Some(announce(&self.to, image.id, &intent).await?),
        };
        self.state(checkpoint, None).await?;
        let with_memory = self.from.memory_checkpoint(image).await?;
        if let Some(with_memory) = &with_memory {
            self.state(with_memory, None).await?;
            // Release 0.1 copies only the disk, and records it as an ordinary image.
            if copy.is_some_and(|copy| copy.saved.is_none()) {
                let view = View::open(&self.to, &Source::Image(image.name.clone())).await?;
                let completed = match view.state.stream == image.id {
                    true => overwrite_name(&self.to, image).await,
                    false => Err(in_the_way("image", &image.name)),
                };
                view.close().await;
                completed?;
                self.done.changed = true;
            }
        }
        if let Some(lease) = lease {
            let whole = with_memory.as_ref().unwrap_or(checkpoint);
            require_whole(&self.to, whole).await?;
            publish_image(
                &self.to,
                intent,
                lease,
                Ok(()),
                image,
                Writers::AnyReplicator,
            )
            .await?;
            require_whole(&self.to, whole).await?;
            self.done.changed = true;
        }
        self.learned(image.id).await
    }

    /// What the target calls an image, if `repair` has given it another name in either store. Such a
    /// copy must get no intent under this name, or the sweep would take it for a nameless one.
    async fn renamed_image(&self, stream: StreamId, name: &Name) -> Result<Option<Name>> {
        let there = self.to.names().find_image(name).await?;
        if there.is_some_and(|there| there.id == stream) {
            return Ok(None);
        }
        let mut others = other_names::<ImageRecord>(&self.to, stream, name).await?;
        Ok(others.records.pop().map(|image| image.name))
    }

    /// Copies the checkpoints that a volume descends from. Each stays for as long as its clone does,
    /// and has no name in the replica, unless it is an image whose name is free.
    pub async fn ancestry(&mut self, volume: &VolumeRecord) -> Result<Vec<Checkpoint>> {
        for origin in &volume.ancestry {
            self.require_no_later_epoch(origin).await?;
        }
        let (mut clone, mut copied) = ((volume.id, &volume.name), Vec::new());
        for (depth, origin) in volume.ancestry.iter().enumerate() {
            self.to.holds().add_clone(origin, clone.0, clone.1).await?;
            let parent = volume.ancestry.get(depth + 1);
            copied.push(self.ancestor(origin, parent).await?);
            clone = (origin.stream, &origin.name);
        }
        Ok(copied)
    }

    /// A volume with objects of an epoch after its own is taken to have lost its newest manifest.
    async fn require_no_later_epoch(&self, origin: &Origin) -> Result<()> {
        let there = if_intact(self.to.names().newest_manifest(origin.stream).await)?.flatten();
        let is_overtaken = |there: Manifest| match there.phase {
            Phase::Removed => false,
            // Its first copy has yet to choose an epoch.
            Phase::Replica if there.lineage.is_empty() => false,
            _ => there.epoch < origin.position.epoch,
        };
        if !there.is_some_and(is_overtaken) {
            return Ok(());
        }
        Err(Error::Invalid(format!(
            "{origin} is from after a failover that the target store's volume {name} has not \
             followed; replicate {name} first if it is a replica there, or else remove it there or \
             use another store",
            name = origin.name
        )))
    }

    async fn ancestor(&mut self, origin: &Origin, parent: Option<&Origin>) -> Result<Checkpoint> {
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
            && (self.renamed_image(origin.stream, &origin.name).await?).is_some()
        {
            return self.state(&checkpoint, None).await.map(|()| checkpoint);
        }
        if kind == StreamKind::Image
            && let Some(image) = self.from.names().find_image(&origin.name).await?
            && image.id == origin.stream
            && (self.to.names().find_image(&image.name).await?)
                .is_none_or(|there| there.id == image.id)
        {
            return self.image(&image, &checkpoint).await.map(|()| checkpoint);
        }
        let intent = Intent {
            kind,
            name: origin.name.clone(),
            origin: parent.map(|parent| parent.stream),
            heartbeat: None,
        };
        // In this order: a removal that missed the hold has marked the volume, and then unnames it.
        let is_marked = is_removed(&self.to, origin.stream).await?;
        if stream_named(&self.to, &intent).await? != Some(origin.stream) {
            require_name_not_lost(&self.to, origin.stream, &origin.name).await?;
            self.to.put(&keys::intent(origin.stream), &intent).await?;
        } else if is_marked {
            return Err(Error::Invalid(format!(
                "volume {name} is being removed from the target store; try again once \
                 `foreblk volume rm {name}` has finished there",
                name = origin.name
            )));
        }
        self.state(&checkpoint, None).await.map(|()| checkpoint)
    }

    /// Copies traces, plans and packs, so that the replica boots as quickly. Keys in a folder never
    /// change. Those beside the folders, the plan among them, are overwritten, so they go last.
    async fn learned(&mut self, stream: StreamId) -> Result<()> {
        let prefix = keys::learned(stream);
        let listed = |catalog: &Catalog| {
            let (catalog, prefix) = (catalog.clone(), prefix.clone());
            async move {
                let entries = catalog.list(&prefix, None).await?.into_iter();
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

/// Only a later saved state takes the name of another image.
fn may_replace(image: &ImageRecord, there: &ImageRecord) -> bool {
    let are_states = image.saved.is_some() && there.saved.is_some();
    image.id == there.id || (are_states && image.created > there.created)
}
