//! Holding a snapshot for a new clone before it is known which checkpoint the snapshot is.
//!
//! Finding that out takes two round trips, in which the intent and then a hold can be written. The
//! hold names the snapshot, and keeps all of the volume's data, as a reader's first hold does.
//! Release 0.1 reads it in the same way.
//!
//! The clone's lasting hold then replaces it. Both have one key, so a deleter that has listed the
//! first cannot miss both. The first is create-only, so it cannot land over the second.

use super::lease::Lease;
use super::naming::announce;
use super::remove::{discard, holds_of};
use super::{Catalog, Result, keys};
use crate::format::record::{Hold, Holder, Intent, Keeps, StreamKind};
use crate::format::{Name, Position, StreamId};

/// A clone's intent, and its first hold. If this is dropped, the sweep removes them.
pub(super) struct Reservation {
    clone: StreamId,
    intent: Intent,
    pub lease: Lease,
}

impl Reservation {
    pub async fn make(
        catalog: &Catalog,
        (name, clone): (&Name, StreamId),
        (source, snapshot): (StreamId, &Name),
    ) -> Result<Self> {
        let intent = Intent {
            kind: StreamKind::Volume,
            name: name.clone(),
            origin: Some(source),
            heartbeat: None,
        };
        let hold = Hold {
            holder: Holder::Clone(name.clone()),
            keeps: Keeps::Since(Position::default()),
            snapshot: Some(snapshot.clone()),
            ephemeral: None,
        };
        let (lease, usable) = futures::join!(
            announce(catalog, clone, &intent),
            catalog.require_create_only()
        );
        let lease = lease?;
        if let Err(error) = usable {
            lease.end().await;
            return Err(error);
        }
        if let Err(error) = catalog.create(&keys::hold(source, clone.0), &hold).await {
            // The hold may yet land, so the intent stays for the sweep.
            let _ = catalog.store.delete(&holds_of(clone, &intent)).await;
            return Err(error);
        }
        Ok(Self {
            clone,
            intent,
            lease,
        })
    }

    pub async fn cancel(self, catalog: &Catalog) {
        discard(catalog, self.clone, &self.intent, self.lease).await;
    }
}
