//! Copies an image, a volume or a snapshot to a second store.
//!
//! Each pass takes a view of the source, copies the objects that it maps to, writes a checkpoint of
//! it, and only then moves the replica's manifest there. The replica is therefore always some whole
//! earlier state of the source. The replicator owns the replica like any writer, so attaching the
//! replica fences it. A source that no longer descends from the replica is refused.

mod ciphertext;
mod copier;

pub use self::copier::Replicated;
use self::copier::{Copier, in_the_way, last_in_target};
use super::descent::{Descent, live_sectors, reached};
use super::error::{Error, Result, if_intact};
use super::handle::{Catalog, READ_TRIES};
use super::intents::announce;
use super::lease::Moment;
use super::manifests::{next_revision, tombstone};
use super::owner::Owner;
use super::prune::Pruner;
use super::roots::Reading;
use super::source::{Resolved, Source};
use super::view::View;
use crate::format::record::{
    CopiedFrom, Links, Manifest, Phase, Snapshot, StreamKind, Subject, VolumeRecord,
};
use crate::format::{Epoch, Position, Revision, Seq};

/// A source stays below the next multiple of 2^32, however often it is taken.
const GENERATION_BITS: u32 = 32;
/// The start of 2025, in milliseconds. Counting from then keeps epochs short in JSON.
const TIME_ORIGIN: i64 = 1_735_689_600_000;

pub struct Replicator {
    copier: Copier,
    source: Source,
    /// Kept between passes, so that a follower takes one epoch.
    owner: Option<Owner>,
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
            copier: Copier::new(from, to, Box::new(progress)),
            source,
            owner: None,
        }
    }

    /// Brings the replica up to what the source's store holds now. To follow, call it again.
    pub async fn pass(&mut self) -> Result<Replicated> {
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
                // Another `replicate` has written the same image's or ancestor's manifest.
                Err(Error::Contended(_)) if tries < READ_TRIES => tries += 1,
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
        let last = self.find_replica(volume).await?;
        // What an interrupted first copy left is no replica yet. One that was renamed still is.
        let exists = last.as_ref().is_some_and(|last| !last.is_tombstone());
        let descent = Descent::observe(&from, &to, volume, view).await?;
        // Before the take, so that a wrong source does not fence a follower of the right one.
        if let Some(replica) = last.as_ref().filter(|_| exists) {
            self.require_forward(&descent, view, replica).await?;
        }
        let mut lease = None;
        if !exists {
            let (began, links) = (Moment::now(&to).await?, Links::of_volume(volume));
            lease = Some(announce(&to, began, volume.id, links, true).await?);
        }
        // An owner that failed is not used again: the next pass takes the replica afresh.
        let kept = (self.owner.take()).filter(|owner| exists && owner.epoch() >= above(head.epoch));
        let is_first_pass = kept.is_none();
        let owner = match kept {
            Some(owner) => owner.verify().await.map(|()| owner)?,
            None => take(&to, volume, last.as_ref(), head).await?,
        };
        let before = owner.manifest().await;
        if before.volume().is_some_and(|it| it.name != volume.name) {
            owner.rename(&volume.name).await.map_err(in_the_way)?;
            tracing::info!(volume = %volume.name, "renamed the replica");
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
        let changed =
            !exists || (reached, before.size, &before.snapshots) != (head, size, &snapshots);
        for new in snapshots.iter().filter(|s| !before.snapshots.contains(s)) {
            let checkpoint = from.objects().checkpoint(volume.id, new.position).await?;
            self.copier.state(&checkpoint, Some(reached)).await?;
        }
        // A first pass also puts back whatever has gone missing from the replica.
        if changed || is_first_pass {
            self.copier.state(&view.state, Some(reached)).await?;
            self.copier.known = live_sectors(&view.state).into_keys().collect();
        }
        if !exists {
            to.objects().require_whole(&view.state).await?;
        }
        if changed {
            let advanced = advance(&owner, volume, view, size, snapshots, note);
            advanced.await.map_err(in_the_way)?;
            self.copier.done.changed = true;
        } else if before.copied_from != Some(note) {
            let noted = owner.commit(|manifest| {
                manifest.copied_from = Some(note);
                Ok(())
            });
            noted.await?;
        }
        if let Some(lease) = lease {
            lease.end().await;
            // The purge of an earlier copy may have been deleting meanwhile.
            for checkpoint in ancestors.iter().chain([&view.state]) {
                to.objects().require_whole(checkpoint).await?;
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

    /// A replica gets a pointer only after a manifest, and keeps a manifest even once it is removed.
    async fn require_no_earlier_copy(&self, volume: &VolumeRecord) -> Result<()> {
        let to = &self.copier.to;
        let pointers = to
            .names()
            .pointers(StreamKind::Volume, &volume.name)
            .await?;
        let is_named = (pointers.iter())
            .any(|it| it.stream == volume.id && it.revision >= Revision::FIRST_OF_COPY);
        if is_named && to.manifests(volume.id).newest().await?.is_none() {
            let (name, store) = (volume.name.clone(), to.store.describe());
            return Err(Error::ReplicaLost { name, store });
        }
        Ok(())
    }

    /// The newest manifest of the volume's stream in the target, unless something is in the way.
    async fn find_replica(&self, volume: &VolumeRecord) -> Result<Option<Manifest>> {
        let (to, name) = (&self.copier.to, &volume.name);
        // In this order, since a pointer comes before the manifest that has its name.
        let last = last_in_target(to, volume.id).await?;
        if last.is_none() {
            self.require_no_earlier_copy(volume).await?;
        }
        let named = to.names().find_volume(name).await?;
        if named.as_ref().is_some_and(|other| other.id != volume.id) {
            return Err(in_the_way(Error::taken("volume", name)));
        }
        let Some((last, replica)) = last.as_ref().and_then(|it| Some((it, it.volume()?))) else {
            return Ok(last);
        };
        if last.phase != Phase::Replica {
            return Err(Error::NoLongerReplica(name.clone()));
        }
        if named.is_none() && replica.name == *name {
            let (name, store) = (name.clone(), to.store.describe());
            return Err(Error::NameLost { name, store });
        }
        Ok(Some(last.clone()))
    }
}

/// Becomes the replica's owner. A first copy has no name until it is whole.
async fn take(
    to: &Catalog,
    volume: &VolumeRecord,
    last: Option<&Manifest>,
    head: Position,
) -> Result<Owner> {
    let mut next = match last {
        Some(last) if !last.is_tombstone() => last.for_next_owner(),
        _ => tombstone(last, next_revision(last, true), Links::of_volume(volume)),
    };
    next.phase = Phase::Replica;
    next.epoch = last.map(|last| last.epoch.next()).unwrap_or_default();
    let lowest = above(head.epoch);
    if next.epoch < lowest {
        // By the clock, so that two replicas that both fail over do not use the same epochs.
        let now = (to.store.now().await?).unwrap_or_else(|| to.clock().wall());
        let elapsed = u64::try_from(now.as_millisecond() - TIME_ORIGIN).unwrap_or_default();
        next.epoch = Epoch(lowest.0.saturating_add(elapsed));
    }
    let owner = Owner::take(to, volume, next).await?;
    owner.ok_or_else(|| Error::Contended(format!("the replica of {}", volume.name)))
}

/// An epoch that the source will not reach, so that keys written after a failover never meet its.
fn above(source: Epoch) -> Epoch {
    Epoch((source.0 | ((1 << GENERATION_BITS) - 1)).saturating_add(1))
}

/// Moves the replica to a state that it holds whole, and deletes what it no longer needs.
async fn advance(
    owner: &Owner,
    volume: &VolumeRecord,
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
        manifest.subject = Subject::Volume(volume.clone());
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
