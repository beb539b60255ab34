//! Decides whether a source still descends from what its replica holds.
//!
//! A source that is restored from a backup goes back in time, and then uses the same epochs and
//! sequence numbers again for other data. Positions alone therefore prove nothing, so each pass
//! notes in the replica which claim and manifest of the source it saw.
//!
//! A source that is sound may also go back a little. While a claim is waiting for its manifest, the
//! old owner's last uploads can land after the new owner has looked, and are then cut off. The
//! note says how much of the replica is safe from that.

use std::collections::BTreeMap;

use jiff::SignedDuration;

use super::{Catalog, Error, Resolved, Result, UPLOAD_WINDOW, View, keys, mirror};
use crate::format::checkpoint::Checkpoint;
use crate::format::record::{Claim, CopiedFrom, Manifest, Phase, VolumeRecord};
use crate::format::{Epoch, Position, Seq, StreamId};

/// S3 gives its times in whole seconds.
const AGE_ERROR: SignedDuration = SignedDuration::from_secs(2);

/// The last object that a replica holds.
pub(super) fn reached(replica: &Manifest) -> Position {
    replica.position_of(replica.floor).unwrap_or_default()
}

/// How many sectors map to each object, by tag.
pub(super) fn live_sectors(checkpoint: &Checkpoint) -> BTreeMap<u128, u64> {
    let live = (checkpoint.layout.usage()).filter(|(_, _, sectors)| *sectors > 0);
    live.map(|(_, object, sectors)| (object.tag, sectors))
        .collect()
}

/// `None` for something that is missing or corrupt.
pub(super) fn if_intact<T>(read: Result<T>) -> Result<Option<T>> {
    match read {
        Err(error) if error.is_damage() => Ok(None),
        other => other.map(Some),
    }
}

fn require(holds: bool, cause: impl FnOnce() -> String) -> Result<()> {
    holds.then_some(()).ok_or_else(|| Error::Diverged(cause()))
}

/// A source and a target, as one pass finds them.
pub(super) struct Descent<'a> {
    from: &'a Catalog,
    to: &'a Catalog,
    stream: StreamId,
    head: &'a Checkpoint,
    manifest: Manifest,
    /// The epochs in the keys of the source's claims, in order.
    claims: Vec<Epoch>,
    seen: CopiedFrom,
}

impl<'a> Descent<'a> {
    /// `view` is of the volume or one of its snapshots.
    pub async fn observe(
        from: &'a Catalog,
        to: &'a Catalog,
        volume: &VolumeRecord,
        view: &'a View,
    ) -> Result<Self> {
        let manifest = match &view.manifest {
            Some(manifest) => manifest.clone(),
            None => from.names().manifest(volume).await?,
        };
        // After the view: whoever claims later sees every object that the view did.
        let claims = Vec::from_iter(from.names().claimed_epochs(volume.id).await?);
        // A damaged claim is passed over, so that it does not stop the copy.
        let mut claim = None;
        for &epoch in claims.iter().rev() {
            let read = mirror::get::<Claim>(from, &keys::claim(volume.id, epoch)).await;
            if let Some(found) = if_intact(read)?.flatten() {
                claim = Some((epoch, found.write_id));
                break;
            }
        }
        let head = view.state.position.seq;
        let unsure = Seq(head.0.saturating_sub(UPLOAD_WINDOW));
        let settled = match &view.source {
            _ if manifest.phase == Phase::Replica => {
                (manifest.copied_from.as_ref()).map_or(unsure, |seen| seen.settled.min(head))
            }
            _ if claims.last() > Some(&manifest.epoch) => unsure,
            Resolved::Snapshot(_, snapshot) if !manifest.snapshots.contains(snapshot) => unsure,
            // Its next owner reads it before claiming, and may miss a collector's late object.
            _ if manifest.phase == Phase::Released => manifest.floor.min(head),
            _ => head,
        };
        Ok(Self {
            from,
            to,
            stream: volume.id,
            head: &view.state,
            seen: CopiedFrom {
                claim,
                manifest: (manifest.epoch, manifest.revision),
                settled,
            },
            manifest,
            claims,
        })
    }

    /// The note to leave in a replica that [`Self::require`] has passed.
    pub fn note_for(&self, replica: &Manifest) -> CopiedFrom {
        let before = replica.copied_from.as_ref().map(|seen| seen.settled);
        let before = before.unwrap_or_default().min(self.head.position.seq);
        CopiedFrom {
            settled: self.seen.settled.max(before),
            ..self.seen
        }
    }

    /// Fails with `Diverged` unless the replica can move to the source's state and lose nothing that
    /// the source ever reported as stored.
    pub async fn require(&self, replica: &Manifest) -> Result<()> {
        let reached = reached(replica);
        let seen = match &replica.copied_from {
            Some(seen) if self.is_same_store(seen).await? => Some(seen),
            _ => None,
        };

        let later = (self.manifest.lineage.iter()).find(|start| start.epoch > reached.epoch);
        let epoch_end = later.map_or(reached.seq, |start| Seq(start.seq.0.saturating_sub(1)));
        let shared = epoch_end.min(self.head.position.seq);
        let lacks = || {
            format!(
                "the replica holds object {} of epoch {}, and the source's history does not",
                reached.seq, reached.epoch
            )
        };
        if shared < reached.seq {
            let cut_off = match seen {
                Some(seen) => shared >= seen.settled,
                None => self.was_cut_off(shared, reached).await?,
            };
            require(cut_off, lacks)?;
        } else {
            let in_lineage = self.manifest.position_of(reached.seq);
            let follows =
                self.head.position >= reached && in_lineage.is_none_or(|at| at == reached);
            require(follows, lacks)?;
            match seen {
                None => self.require_same_objects(reached, true).await?,
                Some(seen) if in_lineage.is_none() && seen.settled == reached.seq => {
                    self.require_same_objects(reached, false).await?;
                }
                Some(_) => {}
            }
        }
        require(
            seen.is_none_or(|seen| seen.manifest <= self.seen.manifest),
            || "the source's manifest is older than the one that was last copied".into(),
        )
    }

    async fn claim(&self, epoch: Epoch) -> Result<Option<Claim>> {
        let read = mirror::get(self.from, &keys::claim(self.stream, epoch)).await;
        Ok(if_intact(read)?.flatten())
    }

    /// Whether the note speaks of this source. False if the source is itself a later copy, as when
    /// a replica goes on to follow another that has failed over.
    async fn is_same_store(&self, seen: &CopiedFrom) -> Result<bool> {
        let Some((epoch, write_id)) = seen.claim.filter(|_| seen.claim != self.seen.claim) else {
            return Ok(true);
        };
        // Claims are never deleted. One that is damaged tells nothing.
        if self.claims.contains(&epoch)
            && (self.claim(epoch).await?).is_none_or(|claim| claim.write_id == write_id)
        {
            return Ok(true);
        }
        if let Some(&first) = self.claims.first()
            && let Some(claim) = self.claim(first).await?
            && claim.replicating
            && claim.raised_to.unwrap_or(first) > seen.manifest.0
        {
            return Ok(false);
        }
        Err(Error::Diverged(format!(
            "the source no longer has the claim on epoch {epoch} that it had when it was last copied"
        )))
    }

    /// For a replica with no note: whether there is proof that the objects after `shared` were
    /// lost to a takeover.
    async fn was_cut_off(&self, shared: Seq, reached: Position) -> Result<bool> {
        let taken = self.claims.iter().find(|&&epoch| epoch > reached.epoch);
        let (Some(&taken), true) = (taken, reached.seq.0 - shared.0 <= UPLOAD_WINDOW) else {
            return Ok(false);
        };
        let lead = self.claimed_before_copy(taken, reached).await?;
        Ok(lead > Some(SignedDuration::ZERO) || self.same_object_at(reached).await? == Some(true))
    }

    /// Looks for signs of another history where the lineage and the claims cannot show one.
    async fn require_same_objects(&self, reached: Position, without_note: bool) -> Result<()> {
        if reached.seq == Seq(0) {
            return Ok(());
        }
        let reused = || {
            format!(
                "the source has used epoch {} again, for other data",
                reached.epoch
            )
        };
        match self.same_object_at(reached).await? {
            Some(same) => return require(same, reused),
            None if without_note => {
                let lead = self.claimed_before_copy(reached.epoch, reached).await?;
                require(lead.is_none_or(|lead| lead > -AGE_ERROR), reused)?;
            }
            None => {}
        }
        let copied = self.to.objects().checkpoint(self.stream, reached).await;
        let Some(copied) = if_intact(copied)?.as_ref().map(live_sectors) else {
            return Ok(());
        };
        // What the replica's state has overwritten cannot be live in a later one.
        for (_, object, sectors) in self.head.layout.usage() {
            let is_later = object.stream == self.stream && object.position.seq > reached.seq;
            require(
                is_later || sectors <= copied.get(&object.tag).map_or(0, |live| *live),
                || {
                    format!(
                        "the source has data in {} that the replica's history lacks",
                        keys::object(object)
                    )
                },
            )?;
        }
        Ok(())
    }

    /// `None` unless both stores have the object.
    async fn same_object_at(&self, at: Position) -> Result<Option<bool>> {
        let (ours, theirs) = futures::join!(
            self.from.objects().header(self.stream, at),
            self.to.objects().header(self.stream, at)
        );
        let both = if_intact(ours)?.zip(if_intact(theirs)?);
        Ok(both.map(|(ours, theirs)| ours.object.tag == theirs.object.tag))
    }

    /// How long before the replica's checkpoint was written the source's epoch was claimed. Each
    /// age is by its own store's clock, so the two clocks need not agree.
    async fn claimed_before_copy(
        &self,
        epoch: Epoch,
        reached: Position,
    ) -> Result<Option<SignedDuration>> {
        let (claim, copy) = futures::try_join!(
            age(
                self.from,
                keys::claims(self.stream),
                keys::claim(self.stream, epoch)
            ),
            age(
                self.to,
                keys::checkpoints(self.stream),
                keys::checkpoint(self.stream, reached)
            )
        )?;
        Ok(claim.zip(copy).map(|(claim, copy)| claim - copy))
    }
}

async fn age(catalog: &Catalog, prefix: String, key: String) -> Result<Option<SignedDuration>> {
    let listed = catalog.store.list(&prefix, None).await?;
    let written = listed
        .iter()
        .find(|entry| entry.key == key)
        .and_then(|entry| entry.modified);
    let now = catalog.store.now().await?;
    Ok(now
        .zip(written)
        .map(|(now, written)| now.duration_since(written)))
}
