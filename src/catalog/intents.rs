//! Intents: the records by which the sweep finds a stream that was being made or removed.
//!
//! A process that makes a stream renews its intent like a lease, and no one else removes the stream
//! meanwhile. A removal's intent has no lease, since anyone may finish a removal at any time.

use futures::{StreamExt, TryStreamExt, stream};

use super::error::{Result, if_intact};
use super::handle::{Catalog, PARALLEL_REQUESTS};
use super::keys;
use super::lease::{self, Lease, Moment};
use crate::format::record::{Intent, Links};
use crate::format::{StreamId, Token};

/// An intent as the sweep finds it.
pub(super) struct Found {
    pub key: String,
    /// Absent if the record is damaged. It then counts as a lease that goes by the key's age.
    pub intent: Option<Intent>,
    /// A process may still be making the stream.
    pub is_live: bool,
    /// It was written longer ago than a lease lasts.
    pub is_old: bool,
}

impl Found {
    pub fn is_lease(&self) -> bool {
        (self.intent.as_ref()).is_none_or(|intent| intent.heartbeat.is_some())
    }
}

/// Says that this process is making a stream. The lease is unbroken only if it was written soon
/// after `since`.
pub(super) async fn announce(
    catalog: &Catalog,
    since: Moment,
    stream: StreamId,
    links: Links,
    is_copy: bool,
) -> Result<Lease> {
    let key = keys::intent(stream, Token::random());
    Lease::take_since(catalog, since, key, move |heartbeat| Intent {
        links: links.clone(),
        is_copy,
        heartbeat: Some(heartbeat),
    })
    .await
}

/// Asks the sweep to purge a stream if it is nameless, once nothing holds it.
pub(super) async fn leave_to_sweep(
    catalog: &Catalog,
    stream: StreamId,
    links: Links,
) -> Result<()> {
    let intent = Intent {
        links,
        is_copy: false,
        heartbeat: None,
    };
    (catalog.put(&keys::intent(stream, Token::random()), &intent)).await
}

/// Gives up on a new stream, so that the sweep need not wait for its lease to lapse.
pub(super) async fn hand_to_sweep(catalog: &Catalog, links: Links, lease: Lease) {
    lease.stop().await;
    let intent = Intent {
        links,
        is_copy: false,
        heartbeat: None,
    };
    if let Err(error) = catalog.put(lease.key(), &intent).await {
        tracing::debug!(%error, "the sweep will wait for the lease to lapse");
    }
}

pub(super) async fn find(catalog: &Catalog, stream: StreamId) -> Result<Vec<Found>> {
    let now = catalog.store.now().await?;
    let listed = catalog.list(&keys::intents(stream), None).await?;
    let read = async |entry: crate::store::Entry| {
        let intent = match if_intact(catalog.get::<Intent>(&entry.key).await)? {
            Some(None) => return Ok(None),
            found => found.flatten(),
        };
        let is_old = lease::is_old(&entry, now);
        let is_live = match &intent {
            Some(intent) => (intent.heartbeat.as_ref())
                .is_some_and(|heartbeat| !lease::has_lapsed(heartbeat, &entry, now)),
            None => !is_old,
        };
        Ok(Some(Found {
            key: entry.key,
            intent,
            is_live,
            is_old,
        }))
    };
    (stream::iter(listed).map(read).buffered(PARALLEL_REQUESTS))
        .try_filter_map(futures::future::ok)
        .try_collect()
        .await
}
