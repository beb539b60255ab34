//! Rebuilds a volume's layout: the newest checkpoint, then the unbroken run of objects after it.
//!
//! The manifest's lineage says which epoch wrote each object, so whatever a stale owner uploaded
//! late is never read. Objects beyond a gap are ignored: the result is a prefix of the writes.

use std::collections::BTreeSet;

use futures::{StreamExt, TryStreamExt, stream};

use super::error::{Error, Result};
use super::handle::{Catalog, PARALLEL_REQUESTS};
use super::keys;
use super::mirror::ReadFrom;
use crate::format::checkpoint::Checkpoint;
use crate::format::record::{Manifest, Phase, VolumeRecord};
use crate::format::{Epoch, Layout, LogSeq, Position, Sector, Seq};

/// A writer never uploads an object further than this beyond the end of its unbroken run. An object
/// found further out therefore proves that the gap before it is damage, not a crash.
pub const UPLOAD_WINDOW: u64 = 8;

pub struct Recovered {
    /// The volume at the end of its run.
    pub head: Checkpoint,
    /// The checkpoint that recovery started from, or the start of the stream. It is the latter too
    /// if only the checkpoint's mirror could be read, so that the owner writes a new checkpoint.
    pub from: Position,
    /// The latest epoch that has an object after `from`, whether or not the lineage has it.
    pub last_epoch: Option<Epoch>,
}

/// An owner lists `checkpoints` after it has taken the volume. Anyone else lists them before
/// reading `manifest`, so that none is from an epoch that the manifest has not heard of.
pub async fn recover(
    catalog: &Catalog,
    volume: &VolumeRecord,
    manifest: &Manifest,
    checkpoints: &BTreeSet<Position>,
) -> Result<Recovered> {
    let mut starts: Vec<Position> = checkpoints
        .iter()
        .copied()
        .filter(|&at| manifest.position_of(at.seq) == Some(at))
        .collect();
    starts.insert(0, Position::default());
    let newest = starts.pop().unwrap_or_default();
    let floor = manifest.floor.max(newest.seq);
    match replay(catalog, volume, manifest, newest, floor).await {
        Err(error) if error.is_damage() => {
            // An older checkpoint serves as well, if every object since is still there.
            for &older in starts.iter().rev() {
                match replay(catalog, volume, manifest, older, floor).await {
                    Err(error) if error.is_damage() => {}
                    other => return other,
                }
            }
            Err(error)
        }
        other => other,
    }
}

async fn replay(
    catalog: &Catalog,
    volume: &VolumeRecord,
    manifest: &Manifest,
    from: Position,
    floor: Seq,
) -> Result<Recovered> {
    let stream = volume.id;
    let (prefix, after) = (keys::objects(stream), keys::object_at(stream, from));
    let ((mut head, read_from), listed) = futures::try_join!(
        starting_point(catalog, volume, from),
        catalog.objects().positions(&prefix, Some(&after))
    )?;

    let next = |at: &Position| manifest.position_of(at.seq.next());
    let run: Vec<Position> = std::iter::successors(next(&from), next)
        .take_while(|at| listed.contains(at))
        .collect();
    let end = run.last().copied().unwrap_or(from);
    let too_far = |at: &Position| {
        manifest.position_of(at.seq) == Some(*at) && at.seq.0 > end.seq.0 + UPLOAD_WINDOW
    };
    if end.seq < floor || listed.iter().any(too_far) {
        return Err(Error::missing(&match next(&end) {
            Some(gap) => keys::object_at(stream, gap),
            None => format!("the newest checkpoint in {}", keys::checkpoints(stream)),
        }));
    }

    let mut headers = stream::iter(run)
        .map(|at| catalog.objects().header(stream, at))
        .buffered(PARALLEL_REQUESTS);
    while let Some(header) = headers.try_next().await? {
        head.layout.apply(&header);
        head.position = header.object.position;
        head.log_seq = header.log_seq;
    }
    if lacks_history(manifest, &listed, &head) {
        // A reader's manifest may only be out of date.
        let now = catalog.names().manifest(volume).await?;
        if lacks_history(&now, &listed, &head) {
            let prefix = keys::manifests(stream);
            return Err(Error::missing(&format!("the newest manifest in {prefix}")));
        }
    }
    let from = match read_from {
        ReadFrom::Original => from,
        ReadFrom::Mirror => Position::default(),
    };
    let last_epoch = listed.last().map(|at| at.epoch);
    Ok(Recovered {
        head,
        from,
        last_epoch,
    })
}

/// Whether the data shows that there was a later manifest than this one. An owner records its epoch
/// before it uploads, and a new size before it takes writes beyond the old one.
pub(super) fn lacks_history(
    manifest: &Manifest,
    objects: &BTreeSet<Position>,
    head: &Checkpoint,
) -> bool {
    let last_epoch = |positions: Option<&Position>| positions.map(|at| at.epoch);
    let beyond = Sector::containing(manifest.size)..Sector::LIMIT;
    manifest.phase != Phase::Replica
        && (last_epoch(objects.last()) > last_epoch(manifest.lineage.last())
            || head.layout.pieces(beyond).next().is_some())
}

async fn starting_point(
    catalog: &Catalog,
    volume: &VolumeRecord,
    at: Position,
) -> Result<(Checkpoint, ReadFrom)> {
    if at.seq > Seq(0) {
        return catalog.objects().checkpoint_and_copy(volume.id, at).await;
    }
    let layout = match volume.ancestry.first() {
        Some(origin) => {
            catalog
                .objects()
                .checkpoint(origin.stream, origin.position)
                .await?
                .layout
        }
        None => Layout::default(),
    };
    let start = Checkpoint {
        stream: volume.id,
        position: at,
        log_seq: LogSeq(0),
        layout,
    };
    Ok((start, ReadFrom::Original))
}
