//! The checkpoints that snapshots and holds keep, and which of the stream's objects those map to.
//!
//! A checkpoint is read once, and only when an answer depends on it. Until then it counts as keeping
//! every object that is not newer than itself.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::{StreamExt, stream};

use super::error::{Error, Result};
use super::owner::Owner;
use crate::format::checkpoint::Checkpoint;
use crate::format::record::Manifest;
use crate::format::{Position, Seq};

/// How many checkpoints are read at once. Each can be tens of megabytes.
const READS_AT_ONCE: usize = 8;

/// How far a prune goes to learn what snapshots keep.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reading {
    All,
    /// No further than one round of requests. What it cannot tell is left for a later prune.
    Brief,
}

/// For each object, the most sectors that any one checkpoint maps to. A sector never comes back to
/// life, so that is also how many they map to together.
pub type Kept = BTreeMap<Position, u64>;

#[derive(Default)]
pub struct Roots {
    read: BTreeMap<Position, Vec<(Position, u64)>>,
    unread: BTreeSet<Position>,
    /// The sum of `read`.
    kept: Arc<Kept>,
    /// The highest number among `unread`.
    newest_unread: Option<Seq>,
}

impl Roots {
    /// What the checkpoints that have been read keep.
    pub fn kept(&self) -> Arc<Kept> {
        Arc::clone(&self.kept)
    }

    /// False only if it is certain that no checkpoint maps to the object.
    pub fn may_keep(&self, object: Position) -> bool {
        self.kept.contains_key(&object) || Some(object.seq) <= self.newest_unread
    }

    /// Adds a checkpoint that is at hand, which saves reading it.
    pub fn add(&mut self, checkpoint: &Checkpoint) {
        let objects: Vec<_> = own_objects(checkpoint).collect();
        add_to(Arc::make_mut(&mut self.kept), &objects);
        self.read.insert(checkpoint.position, objects);
        self.mark_read(checkpoint.position);
    }

    fn mark_read(&mut self, at: Position) {
        self.unread.remove(&at);
        self.newest_unread = self.unread.iter().map(|at| at.seq).max();
    }

    pub(super) fn contains(&self, checkpoint: Position) -> bool {
        self.read.contains_key(&checkpoint) || self.unread.contains(&checkpoint)
    }

    /// Makes these the checkpoints that are kept.
    pub(super) fn set(&mut self, wanted: &BTreeSet<Position>) {
        let before = self.read.len();
        self.read.retain(|at, _| wanted.contains(at));
        if self.read.len() < before {
            let mut kept = Kept::new();
            for objects in self.read.values() {
                add_to(&mut kept, objects);
            }
            self.kept = Arc::new(kept);
        }
        let unread = wanted.iter().filter(|at| !self.read.contains_key(at));
        self.unread = unread.copied().collect();
        self.newest_unread = self.unread.iter().map(|at| at.seq).max();
    }

    /// Reads the checkpoints that could map to an object numbered `oldest` or higher.
    pub(super) async fn read(
        &mut self,
        owner: &Owner,
        manifest: &Manifest,
        oldest: Seq,
        reading: Reading,
    ) -> Result<()> {
        let needed = self.unread.iter().copied().filter(|at| at.seq >= oldest);
        let needed: Vec<Position> = needed.collect();
        if reading == Reading::Brief && needed.len() > READS_AT_ONCE {
            return Ok(());
        }
        let (catalog, id) = (&owner.catalog, owner.volume().id);
        let mut checkpoints = stream::iter(needed)
            .map(|at| async move { (at, catalog.objects().checkpoint(id, at).await) })
            .buffer_unordered(READS_AT_ONCE);
        while let Some((at, checkpoint)) = checkpoints.next().await {
            let is_snapshot = || manifest.snapshots.iter().any(|s| s.position == at);
            match checkpoint {
                Ok(checkpoint) => self.add(&checkpoint),
                // The holder came too late for its snapshot, and is about to find that out.
                Err(Error::Missing { .. }) if !is_snapshot() => self.mark_read(at),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

fn add_to(kept: &mut Kept, objects: &[(Position, u64)]) {
    for &(object, sectors) in objects {
        let most = kept.entry(object).or_default();
        *most = sectors.max(*most);
    }
}

/// The stream's own objects that a checkpoint maps to, with how many sectors of each.
pub(super) fn own_objects(checkpoint: &Checkpoint) -> impl Iterator<Item = (Position, u64)> {
    (checkpoint.layout.usage())
        .filter(|(_, object, live)| *live > 0 && object.stream == checkpoint.stream)
        .map(|(_, object, live)| (object.position, live))
}
