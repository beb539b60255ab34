//! Copies checkpoints, their objects, images and ancestors from one store to another.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

use super::ciphertext;
use crate::catalog::check::inspect;
use crate::catalog::descent::live_sectors;
use crate::catalog::error::{Error, Result, if_intact};
use crate::catalog::handle::{Catalog, PARALLEL_REQUESTS};
use crate::catalog::holds::holds_needed_by;
use crate::catalog::intents::{self, announce, leave_to_sweep};
use crate::catalog::keys;
use crate::catalog::lease::Moment;
use crate::catalog::manifests::{next_revision, tombstone};
use crate::catalog::publish::put_image_hint;
use crate::catalog::roots::own_objects;
use crate::catalog::saved::{remove_replaced, reserve_image_name};
use crate::catalog::source::{Resolved, Source};
use crate::catalog::view::View;
use crate::format::checkpoint::Checkpoint;
use crate::format::object::Object;
use crate::format::record::{
    Holder, ImageRecord, Keeps, Links, Manifest, Origin, Phase, Subject, VolumeRecord,
};
use crate::format::{Layout, Position, StreamId};

const PARALLEL_COPIES: usize = 4;

/// What one pass copied.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct Replicated {
    pub objects: u64,
    pub bytes: u64,
    /// Whether the replica moved on.
    pub changed: bool,
}

/// Says of a name that is taken that it is in the target store.
pub(super) fn in_the_way(error: Error) -> Error {
    match error {
        Error::Taken { kind, name } => Error::InTheWay { kind, name },
        other => other,
    }
}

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
        let present = self.present(stream).await?;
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
        let objects = self.to.objects();
        let present = &self.present(stream).await?;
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

    /// The stream's objects in the target, less any whose length differs from the source's.
    async fn present(&self, stream: StreamId) -> Result<BTreeSet<Position>> {
        let prefix = keys::objects(stream);
        let (ours, theirs) =
            futures::try_join!(self.from.list(&prefix, None), self.to.list(&prefix, None))?;
        let lengths = BTreeMap::from_iter(ours.into_iter().map(|entry| (entry.key, entry.size)));
        let mut present = BTreeSet::new();
        for entry in theirs {
            let Some(at) = keys::position(&entry.key) else {
                continue;
            };
            let is_as_long = lengths.get(&entry.key).is_none_or(|it| *it == entry.size);
            // An intact object of another length is from another history, or the source's is damaged.
            if is_as_long || self.is_intact_in_target(stream, at).await? {
                present.insert(at);
            }
        }
        Ok(present)
    }

    async fn is_intact_in_target(&self, stream: StreamId, at: Position) -> Result<bool> {
        let Some(header) = if_intact(self.to.objects().header(stream, at).await)? else {
            return Ok(false);
        };
        let (_, damage) = inspect(&self.to, &Arc::new(header.object)).await?;
        Ok(damage.is_none())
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
        let to = &self.to.clone();
        let last = last_in_target(to, image.id).await?;
        let there = to.names().find_image(&image.name).await?;
        if there.as_ref().is_some_and(|it| !may_replace(image, it)) {
            return Err(in_the_way(Error::taken("image", &image.name)));
        }
        let copy = last.as_ref().and_then(Manifest::image);
        if let Some(copy) = copy.filter(|copy| copy.name != image.name) {
            return Err(Error::Invalid(format!(
                "the target store has image {} under the name {}; remove it there, or use another \
                 store",
                image.name, copy.name
            )));
        }
        if copy.is_some() && there.is_none() {
            let (name, store) = (image.name.clone(), to.store.describe());
            return Err(Error::NameLost { name, store });
        }
        let mut lease = None;
        if copy != Some(image) {
            let (began, links) = (Moment::now(to).await?, Links::of_image(&image.name));
            lease = Some(announce(to, began, image.id, links, true).await?);
        }
        self.state(checkpoint, None).await?;
        let with_memory = self.from.memory_checkpoint(image).await?;
        if let Some(with_memory) = &with_memory {
            self.state(with_memory, None).await?;
        }
        if let Some(lease) = lease {
            let whole = with_memory.as_ref().unwrap_or(checkpoint);
            to.objects().require_whole(whole).await?;
            let named = name_image(to, image, last.as_ref()).await;
            // After a failure, the intent stays for the sweep.
            named.map_err(in_the_way)?;
            lease.end().await;
            // The purge of an earlier copy may have been deleting meanwhile.
            to.objects().require_whole(whole).await?;
            self.done.changed = true;
        }
        self.learned(image.id).await
    }

    /// Copies the checkpoints that a volume descends from. Each stays for as long as its clone does,
    /// and has no name in the replica, unless it is an image whose name is free.
    pub async fn ancestry(&mut self, volume: &VolumeRecord) -> Result<Vec<Checkpoint>> {
        for origin in &volume.ancestry {
            self.require_no_later_epoch(origin).await?;
        }
        let mut copied = Vec::new();
        for (depth, (clone, name, origin)) in holds_needed_by(volume).into_iter().enumerate() {
            self.to.holds().add_clone(origin, clone, name).await?;
            let parent = volume.ancestry.get(depth + 1);
            copied.push(self.ancestor(origin, parent).await?);
        }
        Ok(copied)
    }

    /// A volume with objects of an epoch after its own is taken to have lost its newest manifest.
    async fn require_no_later_epoch(&self, origin: &Origin) -> Result<()> {
        let there = if_intact(self.to.manifests(origin.stream).newest().await)?.flatten();
        if there.is_none_or(|there| there.is_tombstone() || there.epoch >= origin.position.epoch) {
            return Ok(());
        }
        Err(Error::Invalid(format!(
            "{origin} is from after a failover that the target store's volume {name} has not \
             followed; replicate {name} first if it is a replica there, or else remove it there or \
             use another store",
            name = origin.name
        )))
    }

    /// The clone's hold has been written, so a removal that this does not see leaves the data.
    async fn ancestor(&mut self, origin: &Origin, parent: Option<&Origin>) -> Result<Checkpoint> {
        let objects = self.from.objects();
        let checkpoint = objects.checkpoint(origin.stream, origin.position).await?;
        let last = last_in_target(&self.to, origin.stream).await?;
        let name_there = last.as_ref().and_then(|last| last.subject.name());
        if origin.snapshot.is_none()
            && name_there.is_none_or(|(_, name)| *name == origin.name)
            && let Some(image) = self.from.names().find_image(&origin.name).await?
            && image.id == origin.stream
            && (self.to.names().find_image(&image.name).await?).is_none_or(|it| it.id == image.id)
        {
            return self.image(&image, &checkpoint).await.map(|()| checkpoint);
        }
        if name_there.is_none() {
            keep_nameless(&self.to, origin.stream, last.as_ref(), parent).await?;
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

/// The stream's newest manifest. It fails while a purge may be deleting the keys that a copy would
/// use: a purge deletes the stream's pointers together with its first data.
pub(super) async fn last_in_target(to: &Catalog, stream: StreamId) -> Result<Option<Manifest>> {
    let last = to.manifests(stream).newest().await?;
    if let Some(last) = (last.as_ref()).filter(|it| it.is_tombstone() && it.phase != Phase::Replica)
        && let Some((kind, name)) = last.subject.links().name
    {
        let pointers = to.names().pointers(kind, &name).await?;
        if (pointers.iter()).any(|it| it.stream == stream && it.revision < last.revision) {
            let store = to.store.describe();
            return Err(Error::BeingRemoved { name, store });
        }
    }
    Ok(last)
}

/// Writes the manifest of an image that the target holds whole. `last` is the manifest before it.
async fn name_image(to: &Catalog, image: &ImageRecord, last: Option<&Manifest>) -> Result<()> {
    let manifest = Manifest {
        revision: next_revision(last, true),
        ..Manifest::new(Subject::Image(image.clone()), image.size)
    };
    if last.and_then(Manifest::image).is_none() {
        reserve_image_name(to, image, manifest.revision).await?;
    }
    if !to.manifests(image.id).append(&manifest).await? {
        return Err(Error::Contended(format!("image {}", image.name)));
    }
    futures::join!(put_image_hint(to, Some(image)), remove_replaced(to, image));
    Ok(())
}

/// Gives an ancestor that has no name in the target a new tombstone, which stops any purge that is
/// under way, and an intent, by which the sweep removes the ancestor after its last clone.
async fn keep_nameless(
    to: &Catalog,
    stream: StreamId,
    last: Option<&Manifest>,
    parent: Option<&Origin>,
) -> Result<()> {
    let links = Links {
        name: last.and_then(|last| last.subject.links().name),
        origins: Vec::from_iter(parent.map(|parent| parent.stream)),
    };
    let earlier = intents::find(to, stream).await?;
    leave_to_sweep(to, stream, links.clone()).await?;
    // Another `replicate` is making a first copy of the ancestor, and must not be fenced.
    if !earlier.iter().any(|intent| intent.is_live) {
        let tombstone = tombstone(last, next_revision(last, true), links);
        to.manifests(stream).append(&tombstone).await?;
    }
    let repeated = earlier.into_iter().filter(|intent| !intent.is_lease());
    to.delete(repeated.map(|intent| intent.key)).await
}

/// Only a later saved state takes the name of another image.
fn may_replace(image: &ImageRecord, there: &ImageRecord) -> bool {
    let are_states = image.saved.is_some() && there.saved.is_some();
    image.id == there.id || (are_states && image.created > there.created)
}
