//! Works out a stream's layout from its objects' headers, when the records that gave it are lost.

use std::collections::BTreeSet;

use futures::{StreamExt, TryStreamExt, stream};

use super::mended::Mended;
use crate::catalog::error::Result;
use crate::catalog::handle::{Catalog, PARALLEL_REQUESTS};
use crate::catalog::keys;
use crate::format::checkpoint::Checkpoint;
use crate::format::object::{Change, Extent, Header};
use crate::format::record::{Manifest, Origin, Phase};
use crate::format::{Epoch, Layout, LogSeq, Position, Seq, StreamId};

/// What the store has of one stream.
pub struct History {
    stream: StreamId,
    pub objects: BTreeSet<Position>,
    pub checkpoints: BTreeSet<Position>,
    /// Where each epoch starts, as in a manifest.
    lineage: Vec<Position>,
    /// It ends in objects that the volume has given up, as it does those after a hole.
    given_up: bool,
}

impl History {
    pub async fn list(
        mended: &Mended<'_>,
        stream: StreamId,
        manifest: Option<&Manifest>,
    ) -> Result<Self> {
        Self::leading_to(mended, stream, manifest, None).await
    }

    /// Leaves out all that follows `end`, since a later epoch may have used its numbers again. An
    /// epoch that the manifest does not cover starts at its first key that is still there.
    pub async fn leading_to(
        mended: &Mended<'_>,
        stream: StreamId,
        manifest: Option<&Manifest>,
        end: Option<Position>,
    ) -> Result<Self> {
        let catalog = mended.catalog;
        let mut checkpoints = mended.checkpoints(stream).await?;
        let mut objects = (catalog.objects().positions(&keys::objects(stream), None)).await?;
        let mut known = manifest.map_or_else(Vec::new, |manifest| manifest.lineage.clone());
        let is_early = |at: &Position| end.is_none_or(|end| *at <= end);
        checkpoints.retain(is_early);
        objects.retain(is_early);
        known.retain(is_early);
        let given_up = manifest.zip(end).is_some_and(|(manifest, end)| {
            manifest.phase != Phase::Replica
                && manifest.position_of(end.seq).is_some_and(|at| at != end)
        });
        // The lineage of a replica, or of a volume that was repaired, starts within an epoch.
        let covered = |at: &&Position| {
            let ends = known.first().zip(known.last());
            ends.is_some_and(|(first, last)| *at >= first && at.epoch <= last.epoch)
        };
        let others = objects.union(&checkpoints).filter(|at| !covered(at));
        let mut lineage: Vec<Position> = Vec::new();
        for &at in BTreeSet::from_iter(others.chain(&known)) {
            if at.seq > Seq(0) && lineage.last().is_none_or(|last| last.epoch < at.epoch) {
                lineage.retain(|start| start.seq < at.seq);
                lineage.push(at);
            }
        }
        Ok(Self {
            stream,
            objects,
            checkpoints,
            lineage,
            given_up,
        })
    }

    pub fn position_of(&self, seq: Seq) -> Option<Position> {
        let start = self.lineage.iter().rfind(|start| start.seq <= seq)?;
        Some(Position { seq, ..*start })
    }

    /// Those of `positions` that no later epoch superseded, oldest first.
    pub fn current(&self, positions: &BTreeSet<Position>) -> Vec<Position> {
        let current = |at: &Position| self.position_of(at.seq) == Some(*at);
        positions.iter().copied().filter(current).collect()
    }

    /// The checkpoint that recovery should start from, whether or not it is there.
    pub fn newest_checkpoint(&self, manifest: &Manifest) -> Option<Position> {
        let mut listed = self.checkpoints.iter().copied();
        let newest = listed.rfind(|&at| manifest.position_of(at.seq) == Some(at));
        let start = newest.unwrap_or_default().seq;
        let is_stored =
            |seq| (manifest.position_of(Seq(seq))).is_some_and(|at| self.objects.contains(&at));
        // A volume is checkpointed as it is released, and only then can its objects have gaps.
        if manifest.log.is_none() && !(start.0 + 1..=manifest.floor.0).all(is_stored) {
            return manifest.position_of(manifest.floor);
        }
        newest
    }

    /// Whether the stream's own objects under a checkpoint are all there.
    pub fn is_whole(&self, state: &Checkpoint) -> bool {
        let needed = state.layout.live_objects();
        (needed.iter()).all(|o| o.stream != self.stream || self.objects.contains(&o.position))
    }

    /// The newest checkpoint before object `before` that can be read and `suits`, or else
    /// the origin's state. `None` if that is lost too.
    pub async fn start(
        &self,
        mended: &Mended<'_>,
        before: Seq,
        origin: Option<&Origin>,
        suits: impl Fn(&Checkpoint) -> bool,
    ) -> Result<Option<Checkpoint>> {
        for at in self.current(&self.checkpoints).into_iter().rev() {
            if at.seq < before
                && let Some(checkpoint) = mended.checkpoint(self.stream, at).await?
                && suits(&checkpoint)
            {
                return Ok(Some(checkpoint));
            }
        }
        let layout = match origin {
            Some(origin) => {
                (mended.checkpoint(origin.stream, origin.position).await?).map(|c| c.layout)
            }
            None => Some(Layout::default()),
        };
        Ok(layout.map(|layout| Checkpoint {
            stream: self.stream,
            position: Position::default(),
            log_seq: LogSeq(0),
            layout,
        }))
    }

    /// The headers that can be read of the objects in this range, in order.
    pub async fn headers(&self, catalog: &Catalog, after: Seq, last: Seq) -> Result<Vec<Header>> {
        let mut wanted = self.current(&self.objects);
        wanted.retain(|at| after < at.seq && at.seq <= last);
        stream::iter(wanted)
            .map(|at| async move {
                match catalog.objects().header(self.stream, at).await {
                    Err(error) if error.is_repairable() => Ok(None),
                    other => other.map(Some),
                }
            })
            .buffered(PARALLEL_REQUESTS)
            .try_filter_map(futures::future::ok)
            .try_collect()
            .await
    }

    /// The checkpoint at a position, and how many objects it had to do without. `None` if one of
    /// those cannot have been garbage: it is damaged, or belongs to an image.
    pub async fn rebuild(
        &self,
        mended: &Mended<'_>,
        at: Position,
        origin: Option<&Origin>,
    ) -> Result<Option<(Checkpoint, u64)>> {
        let is_whole = |state: &Checkpoint| self.is_whole(state);
        let Some(mut state) = self.start(mended, at.seq, origin, is_whole).await? else {
            return Ok(None);
        };
        let after = state.position.seq;
        let headers = self.headers(mended.catalog, after, at.seq).await?;
        let listed = self.current(&self.objects).into_iter();
        let listed = listed.filter(|object| after < object.seq && object.seq <= at.seq);
        let gaps = at.seq.0 - after.0 - headers.len() as u64;
        let is_damaged = listed.count() > headers.len() && !self.given_up;
        if is_damaged || (gaps > 0 && at.epoch == Epoch(0)) {
            return Ok(None);
        }
        apply_across_gaps(&mut state, &headers);
        state.position = at;
        Ok(Some((state, gaps)))
    }
}

/// Applies objects in order, though some between them are gone.
///
/// A move normally applies where the disk still maps to its source. If that is gone, the move
/// applies except where a write that is newer than its source has been seen.
pub fn apply_across_gaps(state: &mut Checkpoint, headers: &[Header]) {
    let (mut moves, mut unbroken) = (BTreeSet::new(), true);
    for header in headers {
        let seq = header.object.position.seq;
        unbroken &= seq == state.position.seq.next();
        let mut cursor = state.layout.begin(header.object.clone());
        for extent in &header.extents {
            if matches!(extent.change, Change::Move { .. }) {
                moves.insert(seq);
            }
            let parts = match extent.change {
                Change::Move { from, .. } if !unbroken => {
                    let is_newer = |other: Seq| other > from && !moves.contains(&other);
                    as_writes(state, extent, is_newer)
                }
                _ => vec![*extent],
            };
            state.layout.apply_extents(&mut cursor, &parts);
        }
        (state.position, state.log_seq) = (header.object.position, header.log_seq);
    }
}

/// A move, as writes to the sectors that no newer object of the stream has.
fn as_writes(state: &Checkpoint, moved: &Extent, is_newer: impl Fn(Seq) -> bool) -> Vec<Extent> {
    // No object has the number 0, so this only passes over the data.
    let skip = Change::Move {
        from: Seq(0),
        offset: 0,
    };
    let (mut parts, mut start, end) = (Vec::new(), moved.start, moved.start + moved.sectors);
    let mut extend = |until, change| {
        if until > start {
            let sectors = until - start;
            parts.push(Extent {
                start,
                sectors,
                change,
            });
            start = until;
        }
    };
    for piece in state.layout.pieces(moved.start..end) {
        let object = piece.at.object;
        if object.stream == state.stream && is_newer(object.position.seq) {
            extend(piece.start, Change::Write);
            extend(piece.end(), skip);
        }
    }
    extend(end, Change::Write);
    parts
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Sector;

    fn object(seq: u64, start: u64, sectors: u64, change: Change) -> Header {
        let position = Position {
            epoch: Epoch(1),
            seq: Seq(seq),
        };
        let start = Sector(start);
        let extents = vec![Extent {
            start,
            sectors,
            change,
        }];
        Header::new(StreamId(1), position, LogSeq(seq), extents)
    }

    fn mapping(headers: &[Header]) -> Vec<(Sector, u64, Seq, u32)> {
        let mut state = Checkpoint {
            stream: StreamId(1),
            position: Position::default(),
            log_seq: LogSeq(0),
            layout: Layout::default(),
        };
        apply_across_gaps(&mut state, headers);
        (state.layout.all_pieces())
            .map(|p| (p.start, p.sectors, p.at.object.position.seq, p.at.offset))
            .collect()
    }

    #[test]
    fn collected_objects_are_not_needed_and_a_move_undoes_no_newer_write() {
        let moved = |from| Change::Move {
            from: Seq(from),
            offset: 0,
        };
        // Object 2 overwrote a part of object 1 while the collector copied it.
        let all = [
            object(1, 0, 12, Change::Write),
            object(2, 4, 4, Change::Write),
            object(3, 0, 12, moved(1)),
            object(4, 4, 4, moved(2)),
        ];
        assert_eq!(mapping(&all[1..3]), mapping(&all[..3]));
        assert_eq!(mapping(&all[2..]), mapping(&all));
        assert_eq!(mapping(&all)[1], (Sector(4), 4, Seq(4), 0));
    }
}
