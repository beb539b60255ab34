//! Copies an image, a volume or a snapshot to a second store.
//!
//! Each pass takes a view of the source, copies the objects that it maps to, writes a checkpoint of
//! it, and only then moves the replica's manifest there. The replica is therefore always some whole
//! earlier state of the source. The replicator owns the replica like any writer, so attaching the
//! replica fences it. A source that no longer descends from the replica is refused.

mod ciphertext;

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

use super::check::inspect;
use super::create::{announce, first_manifest, publish};
use super::descent::{Descent, if_intact, live_sectors, reached};
use super::inventory::{is_removed, other_names, require_name_not_lost};
use super::lease::Lease;
use super::roots::own_objects;
use super::saved::{Writers, overwrite_name, publish_image};
use super::sweep::{is_named, require_whole, sweep};
use super::{
    Catalog, Error, Owner, PARALLEL_REQUESTS, Pruner, READ_TRIES, Reading, Resolved, Result,
    Source, Takeover, View, hostname, keys, mirror,
};
use crate::format::checkpoint::Checkpoint;
use crate::format::object::Object;
use crate::format::record::{
    CopiedFrom, Holder, HostId, ImageRecord, Intent, Keeps, Manifest, Origin, Phase, Snapshot,
    StreamKind, VolumeRecord,
};
use crate::format::{Epoch, Layout, Name, Position, Seq, StreamId, Token};

const PARALLEL_COPIES: usize = 4;
/// A source stays below the next multiple of 2^32, however often it is claimed.
const GENERATION_BITS: u32 = 32;
/// The start of 2025, in milliseconds. Counting from then keeps epochs short in JSON.
const TIME_ORIGIN: i64 = 1_735_689_600_000;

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
    /// The tags of objects whose keys in the target are known to hold no other object.
    known: BTreeSet<u128>,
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
                known: BTreeSet::new(),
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
                Resolved::Image(image) => self.copier.image_and_state(image, &view.state).await,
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
                // Another `replicate` may have moved the replica on since the view was taken.
                Err(Error::Diverged(_)) if tries == 1 => tries += 1,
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
        let (from, to) = (self.copier.from.clone(), self.copier.to.clone());
        let head = view.state.position;
        let named = to.names().find_volume(&volume.name).await?;
        if named.as_ref().is_some_and(|other| other.id != volume.id) {
            return Err(in_the_way("volume", &volume.name));
        }
        // What an interrupted first copy left is no replica yet. One that was renamed still is.
        let mut exists = named.is_some() || is_named(&to, volume.id).await?;
        if !exists {
            require_name_not_lost(&to, volume.id, &volume.name).await?;
        }
        let descent = Descent::observe(&from, &to, volume, view).await?;
        // Before the claim, so that a wrong source does not fence a follower of the right one.
        let mut checked = None;
        if exists && self.owner.is_none() {
            let replica = to.names().manifest(volume).await?;
            if replica.phase == Phase::Replica {
                self.require_forward(&descent, view, &replica).await?;
                checked = Some(replica);
            }
        }
        let lease = match exists {
            false => Some(self.begin_volume(volume, view).await?),
            true => None,
        };
        // An owner that failed is not used again: the next pass claims afresh.
        let kept = (self.owner.take())
            .filter(|owner| named.is_some() && owner.epoch() >= above(head.epoch));
        let is_first_pass = kept.is_none();
        let owner = match kept {
            Some(owner) => owner,
            None => self.claim(volume, head, exists).await?,
        };
        owner.verify().await?;
        // Another `replicate` may have made the replica since this one looked.
        exists = exists || is_named(&to, volume.id).await?;

        let before = match exists {
            true => owner.manifest().await,
            false => first_manifest(Phase::Replica, view.size),
        };
        if checked.as_ref() != Some(&before) {
            self.require_forward(&descent, view, &before).await?;
        }
        if is_first_pass && lease.is_none() {
            follow_rename(&to, &owner, named.is_some()).await?;
        }
        let (reached, note) = (reached(&before), descent.note_for(&before));
        let mut ancestors = Vec::new();
        if is_first_pass {
            let copied = if_intact(to.objects().checkpoint(volume.id, reached).await)?;
            self.copier.known = (copied.iter().flat_map(live_sectors))
                .map(|(tag, _)| tag)
                .collect();
            ancestors = self.copier.ancestry(volume).await?;
        }
        // An old snapshot that cannot be made whole does not hold the replica back.
        let mut refilled = Ok(());
        if is_first_pass {
            let old = snapshots.iter().filter(|s| before.snapshots.contains(s));
            let old = old.map(|snapshot| snapshot.position).collect();
            refilled = self.copier.refill(volume.id, old, reached).await;
        }
        if view.manifest.is_none() {
            // Copying one snapshot says nothing about the others.
            let mut kept = before.snapshots.clone();
            kept.retain(|old| snapshots.iter().all(|new| new.name != old.name));
            snapshots.splice(..0, kept);
        }
        // A snapshot has the size that its volume had then.
        let size = view.size.max(before.size);
        let changed = named.is_none()
            || (reached, before.size, &before.snapshots) != (head, size, &snapshots);
        for new in snapshots.iter().filter(|s| !before.snapshots.contains(s)) {
            let checkpoint = from.objects().checkpoint(volume.id, new.position).await?;
            self.copier.state(&checkpoint, Some(reached)).await?;
        }
        // A first pass also puts back whatever has gone missing from the replica.
        if changed || is_first_pass {
            self.copier.state(&view.state, Some(reached)).await?;
            self.copier.known = live_sectors(&view.state).into_keys().collect();
        }
        if changed {
            advance(&owner, view, size, snapshots, note).await?;
            self.copier.done.changed = true;
        } else if before.copied_from != Some(note) {
            let noted = owner.commit(|manifest| {
                manifest.copied_from = Some(note);
                Ok(())
            });
            noted.await?;
        }
        if let Some(lease) = lease {
            require_whole(&to, &view.state).await?;
            let intent = Intent::for_volume(volume);
            publish(&to, volume.id, intent, lease, Ok(()), volume).await?;
            // A sweep that decided before the name was written may have been deleting meanwhile.
            for checkpoint in ancestors.iter().chain([&view.state]) {
                require_whole(&to, checkpoint).await?;
            }
        }
        refilled?;
        self.owner = Some(owner);
        Ok(())
    }

    async fn require_forward(
        &self,
        descent: &Descent<'_>,
        view: &View,
        replica: &Manifest,
    ) -> Result<()> {
        if view.manifest.is_none() && replica.floor > view.state.position.seq {
            return Err(Error::Invalid(format!(
                "the replica is already newer than {}; replicate the volume instead",
                self.source
            )));
        }
        descent.require(replica).await
    }

    async fn begin_volume(&self, volume: &VolumeRecord, view: &View) -> Result<Lease> {
        let to = &self.copier.to;
        let newest = async || match to.names().newest_manifest(volume.id).await {
            Err(Error::Missing { .. }) => Ok(None),
            other => other,
        };
        // A removal that was interrupted is finished first.
        if newest()
            .await?
            .is_some_and(|manifest| manifest.phase == Phase::Removed)
        {
            sweep(to).await?;
        }
        let lease = announce(to, volume.id, &Intent::for_volume(volume)).await?;
        let epoch = match newest().await? {
            None => Epoch(0),
            // With no claim, it is from a fenced host that wrote after an earlier copy was removed.
            Some(stray) if to.names().newest_claim(volume.id).await?.is_none() => {
                stray.epoch.next()
            }
            Some(_) => return Ok(lease),
        };
        let first = Manifest {
            epoch,
            ..first_manifest(Phase::Replica, view.size)
        };
        to.put(&keys::manifest(volume.id, epoch, 0), &first).await?;
        Ok(lease)
    }

    /// A new copy starts one epoch higher for each millisecond of the target's clock, which is
    /// faster than epochs can be claimed. All its epochs are thus above those of a copy that was
    /// removed, whose paused owner can then neither overwrite its objects nor outrank its manifests.
    async fn claim(&self, volume: &VolumeRecord, head: Position, exists: bool) -> Result<Owner> {
        let to = &self.copier.to;
        let mut lowest = above(head.epoch);
        if !exists || to.names().manifest(volume).await?.epoch < lowest {
            let now = (to.store.now().await?).unwrap_or_else(|| to.clock().wall());
            let elapsed = u64::try_from(now.as_millisecond() - TIME_ORIGIN).unwrap_or_default();
            lowest = Epoch(lowest.0.saturating_add(elapsed));
        }
        let host = HostId {
            id: Token::random(),
            name: format!("`foreblk replicate` on {}", hostname()),
        };
        Owner::claim(to, volume, &host, Takeover::Replica(lowest)).await
    }
}

/// An epoch that the source will not reach, so that keys written after a failover never meet its.
fn above(source: Epoch) -> Epoch {
    Epoch((source.0 | ((1 << GENERATION_BITS) - 1)).saturating_add(1))
}

/// Gives a replica its source's name and takes away any other, since removing one of two names
/// would remove the data of both. The name's mirror changes last, so it shows a rename that was cut
/// short.
async fn follow_rename(to: &Catalog, owner: &Owner, has_name: bool) -> Result<()> {
    let volume = owner.volume();
    let mirror_key = keys::name_mirror(volume.id);
    let mirrored = if_intact(to.get::<VolumeRecord>(&mirror_key).await)?.flatten();
    if has_name && mirrored.is_some_and(|mirror| mirror.name == volume.name) {
        return Ok(());
    }
    let former = other_names::<VolumeRecord>(to, volume.id, &volume.name).await?;
    if let Some(record) = former.first() {
        to.put(&mirror_key, record).await?;
    }
    owner.verify().await?;
    let key = |name| keys::name(StreamKind::Volume, name);
    if !has_name
        && !to.create(&key(&volume.name), volume).await?
        && to.names().volume(&volume.name).await?.id != volume.id
    {
        return Err(in_the_way("volume", &volume.name));
    }
    for record in &former {
        to.delete(key(&record.name)).await?;
        tracing::info!(volume = %volume.name, from = %record.name, "renamed the replica");
    }
    mirror::add(to, &mirror_key, volume).await;
    Ok(())
}

/// Moves the replica to a state that it holds whole, and deletes what it no longer needs.
async fn advance(
    owner: &Owner,
    view: &View,
    size: u64,
    snapshots: Vec<Snapshot>,
    note: CopiedFrom,
) -> Result<()> {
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
        manifest.size = size;
        manifest.snapshots = snapshots;
        manifest.copied_from = Some(note);
        Ok(())
    });
    moved.await?;
    let mut pruner = Pruner::default();
    pruner.survey(owner, &view.state).await?;
    pruner.prune(owner, head, Reading::All).await.map(drop)
}

/// Only a later saved state takes the name of another image.
fn may_replace(image: &ImageRecord, there: &ImageRecord) -> bool {
    let are_states = image.saved.is_some() && there.saved.is_some();
    image.id == there.id || (are_states && image.created > there.created)
}

fn in_the_way(kind: &str, name: &impl std::fmt::Display) -> Error {
    Error::Invalid(format!(
        "the target store has another {kind} named {name}; remove it there, or use another store"
    ))
}

impl Copier {
    /// Copies a checkpoint and the stream's own objects under it. The target may have other data
    /// under the same keys, from before the source was restored. That is replaced only if it lies
    /// beyond `reached`, where an interrupted pass left it.
    async fn state(&mut self, checkpoint: &Checkpoint, reached: Option<Position>) -> Result<()> {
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
    async fn refill(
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

    async fn image_and_state(&mut self, image: &ImageRecord, disk: &Checkpoint) -> Result<()> {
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
        Ok(others.pop().map(|image| image.name))
    }

    /// Copies the checkpoints that a volume descends from. Each stays for as long as its clone does,
    /// and has no name in the replica, unless it is an image whose name is free.
    async fn ancestry(&mut self, volume: &VolumeRecord) -> Result<Vec<Checkpoint>> {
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
        if super::remove::stream_named(&self.to, &intent).await? != Some(origin.stream) {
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
