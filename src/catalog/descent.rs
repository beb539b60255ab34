//! Decides whether a source still descends from what its replica holds.
//!
//! A source that is restored from a backup goes back in time, and then uses the same epochs and
//! sequence numbers again for other data. Positions alone therefore prove nothing, so each pass
//! notes in the replica which manifest of the source it saw, and that manifest's last term.
//!
//! A source that is sound may also go back a little. After a takeover, the old owner's last uploads
//! can land when the new owner has already looked, and are then cut off. The note says how much of
//! the replica is safe from that.

use std::collections::BTreeMap;

use super::error::{Error, Result, if_intact};
use super::handle::Catalog;
use super::keys;
use super::recover::UPLOAD_WINDOW;
use super::source::Resolved;
use super::view::View;
use crate::format::checkpoint::Checkpoint;
use crate::format::record::{CopiedFrom, KEPT_EPOCHS, Manifest, Phase, VolumeRecord};
use crate::format::{Position, Seq, StreamId};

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
        // This was read after the view's objects, so whoever takes the volume later sees them all.
        let manifest = match &view.manifest {
            Some(manifest) => manifest.clone(),
            None => from.names().manifest(volume).await?,
        };
        let head = view.state.position.seq;
        let unsure = Seq(head.0.saturating_sub(UPLOAD_WINDOW));
        let has_begun = (manifest.lineage.last()).is_some_and(|it| it.epoch == manifest.epoch);
        let settled = match &view.source {
            _ if manifest.phase == Phase::Replica => {
                (manifest.copied_from.as_ref()).map_or(unsure, |seen| seen.settled.min(head))
            }
            Resolved::Snapshot(_, snapshot) if !manifest.snapshots.contains(snapshot) => unsure,
            // Its next owner goes on from the floor, and cuts off a collector's late object.
            _ if manifest.is_at_rest() => manifest.floor.min(head),
            _ if has_begun => head,
            _ => unsure.max(manifest.floor.min(head)),
        };
        Ok(Self {
            from,
            to,
            stream: volume.id,
            head: &view.state,
            seen: CopiedFrom {
                manifest: (manifest.epoch, manifest.revision),
                term: manifest.terms.last().map(|term| (term.epoch, term.writer)),
                settled,
            },
            manifest,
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
        let seen = replica
            .copied_from
            .filter(|seen| self.is_about_source(seen));
        let is_proved = match &seen {
            Some(seen) => self.require_same_term(seen)?,
            None => false,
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
            let was_cut_off = match seen {
                Some(seen) => shared >= seen.settled,
                // With no note, the only proof is that the source still has the object.
                None => {
                    reached.seq.0 - shared.0 <= UPLOAD_WINDOW
                        && self.same_object_at(reached).await? == Some(true)
                }
            };
            require(was_cut_off, lacks)?;
        } else {
            let in_lineage = self.manifest.position_of(reached.seq);
            let follows =
                self.head.position >= reached && in_lineage.is_none_or(|at| at == reached);
            require(follows, lacks)?;
            let may_be_cut_off = seen.is_some_and(|seen| seen.settled < reached.seq);
            if (!is_proved || in_lineage.is_none()) && !may_be_cut_off {
                self.require_same_objects(reached).await?;
            }
        }
        require(
            seen.is_none_or(|seen| seen.manifest <= self.seen.manifest),
            || "the source's manifest is older than the one that was last copied".into(),
        )
    }

    /// False if the note is about another store, as when a replica goes on to follow another
    /// replica that has failed over. Such a one counts its epochs in a later generation.
    fn is_about_source(&self, seen: &CopiedFrom) -> bool {
        seen.manifest.0.generation() >= self.manifest.epoch.generation()
    }

    /// Fails if the source lacks the term that was its last when the note was made. False if that
    /// term is too old for the source to tell.
    fn require_same_term(&self, seen: &CopiedFrom) -> Result<bool> {
        let terms = &self.manifest.terms;
        let Some((epoch, writer)) = seen.term else {
            return Ok(false);
        };
        if terms.first().is_some_and(|oldest| oldest.epoch > epoch) && terms.len() >= KEPT_EPOCHS {
            return Ok(false);
        }
        let is_known = (terms.iter()).any(|term| (term.epoch, term.writer) == (epoch, writer));
        require(is_known, || {
            format!(
                "the source no longer has the epoch {epoch} that it had when it was last copied"
            )
        })
        .map(|()| true)
    }

    /// Looks for signs of another history where the lineage and the terms cannot show one.
    async fn require_same_objects(&self, reached: Position) -> Result<()> {
        if reached.seq == Seq(0) {
            return Ok(());
        }
        if let Some(same) = self.same_object_at(reached).await? {
            let epoch = reached.epoch;
            return require(same, || {
                format!("the source has used epoch {epoch} again, for other data")
            });
        }
        let copied = self.to.objects().checkpoint(self.stream, reached).await;
        let Some(copied) = if_intact(copied)?.as_ref().map(live_sectors) else {
            return Ok(());
        };
        // What the replica's state has overwritten cannot be live in a later one.
        for (_, object, sectors) in self.head.layout.usage() {
            let is_later = object.stream == self.stream && object.position.seq > reached.seq;
            let was_live = sectors <= copied.get(&object.tag).map_or(0, |live| *live);
            require(is_later || was_live, || {
                let key = keys::object(object);
                format!("the source has data in {key} that the replica's history lacks")
            })?;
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
}
