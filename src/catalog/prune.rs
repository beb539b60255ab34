//! Deleting a volume's dead objects. This is the only code that deletes from a live stream.
//!
//! An object goes only when all of these hold, of which the first is established first:
//! 1. A checkpoint that does not map to it is in the store. Dead objects never come back to life.
//! 2. No snapshot, clone or reader needs it, on any host.
//! 3. This owner has not been displaced, so every later owner starts at or after that checkpoint.
//!
//! However long the owner pauses after that, the delete remains harmless.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};

use super::error::Result;
use super::keys;
use super::owner::Owner;
use super::roots::{Reading, Roots, own_objects};
use crate::format::checkpoint::Checkpoint;
use crate::format::object::Object;
use crate::format::record::{Hold, Keeps, Manifest, Phase};
use crate::format::{Position, Seq};

struct Condemned {
    /// Readers that started at or after this position cannot need it.
    since: Position,
    /// Alive while a read or a copy of the layout in this process refers to the object.
    object: Weak<Object>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Pruned {
    pub deleted: u64,
    /// Dead objects that a snapshot or a clone still needs.
    pub kept: u64,
    /// Dead objects that only a reader still needs.
    pub being_read: u64,
}

/// One owner's memory of what is dead. It is rebuilt by listing, so none of it is stored.
#[derive(Default)]
pub struct Pruner {
    condemned: BTreeMap<Position, Condemned>,
    pub roots: Roots,
}

impl Pruner {
    /// Notes that the stored checkpoint `at` no longer maps to an object.
    pub fn condemn(&mut self, owner: &Owner, object: &Arc<Object>, at: Seq) {
        let condemned = Condemned {
            since: Position {
                epoch: owner.epoch(),
                seq: at,
            },
            object: Arc::downgrade(object),
        };
        self.condemned.insert(object.position, condemned);
    }

    pub fn has_condemned(&self) -> bool {
        !self.condemned.is_empty()
    }

    /// Condemns whatever earlier owners left dead or stranded. `newest` is in the store.
    pub async fn survey(&mut self, owner: &Owner, newest: &Checkpoint) -> Result<()> {
        let listed = Self::list_objects(owner).await?;
        self.survey_listed(owner, newest, listed).await;
        Ok(())
    }

    pub async fn list_objects(owner: &Owner) -> Result<BTreeSet<Position>> {
        let prefix = keys::objects(owner.volume().id);
        owner.catalog.objects().positions(&prefix, None).await
    }

    /// Like [`Self::survey`], for objects that were listed while `newest` was being stored.
    pub async fn survey_listed(
        &mut self,
        owner: &Owner,
        newest: &Checkpoint,
        listed: BTreeSet<Position>,
    ) {
        let live: BTreeSet<Position> = own_objects(newest).map(|(at, _)| at).collect();
        let manifest = owner.manifest().await;
        for at in listed {
            if !live.contains(&at) && is_behind(at, newest.position, &manifest) {
                self.condemned.entry(at).or_insert(Condemned {
                    since: Position {
                        epoch: owner.epoch(),
                        seq: newest.position.seq,
                    },
                    object: Weak::new(),
                });
            }
        }
    }

    /// Learns what snapshots and holds keep.
    pub async fn refresh(&mut self, owner: &Owner) -> Result<()> {
        let (manifest, _) = self.find_roots(owner).await?;
        self.roots
            .read(owner, &manifest, Seq(0), Reading::All)
            .await
    }

    async fn find_roots(&mut self, owner: &Owner) -> Result<(Manifest, Vec<Hold>)> {
        // In this order: a clone writes its hold before it checks that its snapshot is still there.
        let manifest = owner.settled_manifest().await?;
        let holds = owner.catalog.holds().live(owner.volume().id).await?;
        let snapshots = manifest.snapshots.iter().map(|snapshot| snapshot.position);
        let held = holds.iter().filter_map(|hold| match hold.keeps {
            Keeps::Checkpoint(at) => Some(at),
            Keeps::Since(_) => None,
        });
        self.roots.set(&snapshots.chain(held).collect());
        Ok((manifest, holds))
    }

    /// Deletes what is condemned and not needed, and the checkpoints and manifests before `newest`.
    pub async fn prune(
        &mut self,
        owner: &Owner,
        newest: Position,
        reading: Reading,
    ) -> Result<Pruned> {
        let (catalog, stream) = (&owner.catalog, owner.volume().id);
        let manifests = catalog.manifests(stream);
        // That saves a round trip, and costs a few requests if there is nothing to delete.
        let verifies_early = reading == Reading::Brief;
        let verified = async {
            match verifies_early {
                true => owner.verify().await,
                false => Ok(()),
            }
        };
        let ((manifest, holds), checkpoints, revisions, ()) = futures::try_join!(
            self.find_roots(owner),
            catalog.objects().checkpoints(stream),
            manifests.list(),
            verified
        )?;
        if let Some(oldest) = self.condemned.keys().map(|at| at.seq).min() {
            self.roots.read(owner, &manifest, oldest, reading).await?;
        }
        let oldest_reader = holds.iter().filter_map(|hold| match hold.keeps {
            Keeps::Since(at) => Some(at),
            Keeps::Checkpoint(_) => None,
        });
        let oldest_reader = oldest_reader.min();
        let unread = |since| oldest_reader.is_none_or(|reader| reader >= since);

        let objects: Vec<Position> = (self.condemned.iter())
            .filter(|(at, condemned)| {
                condemned.object.strong_count() == 0
                    && unread(condemned.since)
                    && !self.roots.may_keep(**at)
            })
            .map(|(at, _)| *at)
            .collect();
        let checkpoints = checkpoints.into_iter().filter(|&at| {
            at != newest
                && is_behind(at, newest, &manifest)
                && unread(newest)
                && !self.roots.contains(at)
        });
        let checkpoints = checkpoints.map(|at| keys::checkpoint(stream, at));
        let superseded = revisions.range(..manifest.revision.previous()).copied();
        let doomed: Vec<String> = (objects.iter().map(|&at| keys::object_at(stream, at)))
            .chain(checkpoints.flat_map(keys::with_mirror))
            .chain(manifests.keys(superseded))
            .collect();

        if !doomed.is_empty() {
            if !verifies_early {
                owner.verify().await?;
            }
            catalog.store.delete(&doomed).await?;
        }
        for at in &objects {
            self.condemned.remove(at);
        }
        let kept = self
            .condemned
            .keys()
            .filter(|at| self.roots.may_keep(**at))
            .count();
        Ok(Pruned {
            deleted: objects.len() as u64,
            kept: kept as u64,
            being_read: (self.condemned.len() - kept) as u64,
        })
    }
}

/// Whether recovery from the checkpoint `newest` will never look at this position.
fn is_behind(at: Position, newest: Position, manifest: &Manifest) -> bool {
    // In a replica, what lies beyond the checkpoint is not stranded, but a copy under way.
    let stranded = at.epoch < manifest.epoch
        && manifest.position_of(at.seq) != Some(at)
        && manifest.phase != Phase::Replica;
    at.epoch <= manifest.epoch && (at.seq <= newest.seq || stranded)
}
