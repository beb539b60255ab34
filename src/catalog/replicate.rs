//! Copies an image, a volume or a snapshot to a second store.
//!
//! Each pass takes a view of the source, copies the objects that it maps to, writes a checkpoint of
//! it, and only then moves the replica's manifest there. The replica is therefore always some whole
//! earlier state of the source. The replicator owns the replica like any writer, so attaching the
//! replica fences it. A source that no longer descends from the replica is refused.

mod ciphertext;
mod copier;

use serde::Serialize;

use self::copier::Copier;
use super::create::first_manifest;
use super::descent::{Descent, if_intact, live_sectors, reached};
use super::inventory::require_name_not_lost;
use super::lease::Lease;
use super::naming::{announce, publish};
use super::rename::follow_rename;
use super::sweep::{is_named, require_whole, sweep};
use super::{
    Catalog, Error, Owner, Pruner, READ_TRIES, Reading, Resolved, Result, Source, Takeover, View,
    hostname, keys,
};
use crate::format::record::{CopiedFrom, HostId, Intent, Manifest, Phase, Snapshot, VolumeRecord};
use crate::format::{Epoch, Position, Seq, Token};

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

pub(super) fn in_the_way(kind: &str, name: &impl std::fmt::Display) -> Error {
    Error::Invalid(format!(
        "the target store has another {kind} named {name}; remove it there, or use another store"
    ))
}
