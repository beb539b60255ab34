//! Holds: the records by which clones and readers keep a stream's data from being deleted.
//!
//! Whoever needs data that is not its own writes a hold first, and then checks that the data is
//! still there. Whoever deletes lists the holds last. So one of the two always sees the other.

use std::collections::BTreeSet;

use futures::{StreamExt, TryStreamExt, stream};

use super::error::{Error, Result};
use super::handle::Catalog;
use super::{keys, lease, mirror};
use crate::format::envelope::Record;
use crate::format::record::{Hold, Holder, Keeps, Origin, VolumeRecord};
use crate::format::{Name, StreamId};

/// How many of a stream's users a message names.
const USERS_NAMED: usize = 20;
/// How many holds are read at once. An image has one for each of its clones.
const HOLDS_AT_ONCE: usize = 256;

/// The holds in a store.
#[derive(Clone, Copy)]
pub struct Holds<'a> {
    catalog: &'a Catalog,
}

impl Catalog {
    pub fn holds(&self) -> Holds<'_> {
        Holds { catalog: self }
    }
}

impl Holds<'_> {
    /// Who has a hold on a stream: clones' streams and readers' tokens.
    pub(super) async fn holders(self, stream: StreamId) -> Result<BTreeSet<StreamId>> {
        mirror::list(self.catalog, &keys::holds(stream), keys::holder).await
    }

    async fn read(self, stream: StreamId, holder: StreamId) -> Result<Option<(String, Hold)>> {
        let key = keys::hold(stream, holder.0);
        let hold = mirror::get(self.catalog, &key).await?;
        Ok(hold.map(|hold| (key, hold)))
    }

    /// The holds that still count. Dead readers' holds are deleted on the way. A hold that cannot
    /// be read is an error, so that nothing is deleted until `repair` has seen to it.
    pub(super) async fn live(self, stream: StreamId) -> Result<Vec<Hold>> {
        let holders = Vec::from_iter(self.holders(stream).await?);
        self.live_among(stream, holders).await
    }

    pub(super) async fn live_among(
        self,
        stream: StreamId,
        holders: Vec<StreamId>,
    ) -> Result<Vec<Hold>> {
        let prefix = keys::holds(stream);
        let mut holds: Vec<(String, Hold)> = stream::iter(holders)
            .map(|holder| self.read(stream, holder))
            .buffered(HOLDS_AT_ONCE)
            .try_filter_map(futures::future::ok)
            .try_collect()
            .await?;
        let readers = holds.iter().filter_map(|(key, hold)| match &hold.holder {
            Holder::Reader(heartbeat) => Some((key, heartbeat)),
            Holder::Clone(_) => None,
        });
        let dead = Vec::from_iter(lease::lapsed(self.catalog, &prefix, readers.collect()).await?);
        holds.retain(|(key, _)| !dead.contains(key));
        // A user who may only read can still ask who depends on a stream.
        self.catalog.try_delete(dead).await;
        Ok(holds.into_iter().map(|(_, hold)| hold).collect())
    }

    pub(super) async fn add_clone(
        self,
        origin: &Origin,
        clone: StreamId,
        name: &Name,
    ) -> Result<()> {
        let key = keys::hold(origin.stream, clone.0);
        mirror::put(self.catalog, &key, clone_hold(origin, name).encode().into()).await
    }

    /// Who depends on a stream, or only on one of its snapshots, in words. It is empty only if
    /// nobody does. Of many, it reads and names a few, and its last item counts the rest.
    pub async fn users(self, stream: StreamId, snapshot: Option<&Name>) -> Result<Vec<String>> {
        let mut unread = self.holders(stream).await?.into_iter();
        let (mut holds, mut batch) = (Vec::new(), USERS_NAMED);
        while holds.len() < USERS_NAMED && unread.len() > 0 {
            let holders = unread.by_ref().take(batch).collect();
            holds.extend(self.live_among(stream, holders).await?);
            holds.retain(|hold| snapshot.is_none() || hold.snapshot.as_ref() == snapshot);
            batch *= 2;
        }
        let mut users = in_words(holds);
        let more = unread.len() + users.len().saturating_sub(USERS_NAMED);
        users.truncate(USERS_NAMED);
        users.extend((more > 0).then(|| format!("and up to {more} more")));
        Ok(users)
    }

    /// Everyone who depends on a stream, at the cost of a request for each.
    pub async fn all_users(self, stream: StreamId) -> Result<Vec<String>> {
        self.live(stream).await.map(in_words)
    }
}

fn in_words(holds: Vec<Hold>) -> Vec<String> {
    let users = holds
        .into_iter()
        .map(|hold| match (hold.holder, hold.ephemeral) {
            (Holder::Clone(name), _) => format!("volume {name}"),
            (Holder::Reader(heartbeat), Some(name)) => {
                format!("ephemeral volume {name} on {}", heartbeat.process.hostname)
            }
            (Holder::Reader(heartbeat), None) => {
                let process = heartbeat.process;
                format!("a reader on {} (pid {})", process.hostname, process.pid)
            }
        });
    BTreeSet::from_iter(users).into_iter().collect()
}

pub(super) fn clone_hold(origin: &Origin, clone: &Name) -> Hold {
    Hold {
        holder: Holder::Clone(clone.clone()),
        keeps: Keeps::Checkpoint(origin.position),
        snapshot: origin.snapshot.clone(),
        ephemeral: None,
    }
}

/// The holds that keep a volume's data: each clone's stream and name, and the origin that it holds.
pub(super) fn holds_needed_by(volume: &VolumeRecord) -> Vec<(StreamId, &Name, &Origin)> {
    let ancestors = (volume.ancestry.iter()).map(|origin| (origin.stream, &origin.name));
    let clones = std::iter::once((volume.id, &volume.name)).chain(ancestors);
    (clones.zip(&volume.ancestry))
        .map(|((clone, name), origin)| (clone, name, origin))
        .collect()
}

/// Refuses to remove `what` if it has users.
pub(super) fn require_unused(what: String, users: Vec<String>) -> Result<()> {
    if users.is_empty() {
        return Ok(());
    }
    Err(Error::InUse { what, users })
}
