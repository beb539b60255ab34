//! Holds: the marks by which clones and readers keep a stream's data from being deleted.

use super::lease;
use super::{Catalog, Error, Result, keys};
use crate::format::record::{Hold, Holder, Keeps, Origin};
use crate::format::{Name, StreamId};

/// The holds in a store.
#[derive(Clone, Copy)]
pub struct Holds<'a> {
    pub(super) catalog: &'a Catalog,
}

impl Holds<'_> {
    /// The holds that still count. Dead readers' holds are deleted on the way.
    pub(super) async fn live(self, stream: StreamId) -> Result<Vec<Hold>> {
        let prefix = keys::holds(stream);
        let mut holds = self.catalog.records::<Hold>(&prefix).await?;
        let readers = holds.iter().filter_map(|(key, hold)| match &hold.holder {
            Holder::Reader(heartbeat) => Some((key, heartbeat)),
            Holder::Clone(_) => None,
        });
        let dead = Vec::from_iter(lease::lapsed(self.catalog, &prefix, readers.collect()).await?);
        holds.retain(|(key, _)| !dead.contains(key));
        // A user who may only read can still ask who depends on a stream.
        if !dead.is_empty()
            && let Err(error) = self.catalog.store.delete(&dead).await
        {
            tracing::debug!(%error, "cannot delete expired holds");
        }
        Ok(holds.into_iter().map(|(_, hold)| hold).collect())
    }

    pub(super) async fn add_clone(
        self,
        origin: &Origin,
        clone: StreamId,
        name: &Name,
    ) -> Result<()> {
        let hold = Hold {
            holder: Holder::Clone(name.clone()),
            keeps: Keeps::Checkpoint(origin.position),
            snapshot: origin.snapshot.clone(),
        };
        self.catalog
            .put(&keys::hold(origin.stream, clone.0), &hold)
            .await
    }

    /// Who depends on a stream, or only on one of its snapshots, in words.
    pub async fn users(self, stream: StreamId, snapshot: Option<&Name>) -> Result<Vec<String>> {
        let holds = self.live(stream).await?.into_iter();
        let mut users: Vec<String> = holds
            .filter(|hold| snapshot.is_none() || hold.snapshot.as_ref() == snapshot)
            .map(|hold| match hold.holder {
                Holder::Clone(name) => format!("volume {name}"),
                Holder::Reader(heartbeat) => {
                    let process = heartbeat.process;
                    format!("a reader on {} (pid {})", process.hostname, process.pid)
                }
            })
            .collect();
        users.sort();
        users.dedup();
        Ok(users)
    }
}

/// Refuses to remove `what` if it has users.
pub(super) fn require_unused(what: String, users: Vec<String>) -> Result<()> {
    if users.is_empty() {
        return Ok(());
    }
    Err(Error::InUse { what, users })
}
