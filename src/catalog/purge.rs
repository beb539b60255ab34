//! Deleting a nameless stream. This is the one path by which an image or a volume leaves the store,
//! whether a removal, a failed creation or the sweep takes it.
//!
//! The tombstone and the intents go last. Until then the tombstone keeps every older manifest out
//! of force, and an intent lets the sweep finish the work.

use super::error::Result;
use super::handle::Catalog;
use super::keys::{self, Pointer};
use super::lease::Lease;
use crate::format::record::Links;
use crate::format::{Revision, StreamId};

/// How many keys are deleted between two checks that the tombstone is still the newest manifest.
const STEP: usize = 1000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Purged {
    Whole,
    /// The name has gone. The data stays for its clones or readers, and an intent for the sweep.
    NameOnly,
    /// The stream has a newer manifest than the caller knew of. Nothing more was deleted.
    Superseded,
}

/// `tombstone` is the stream's newest revision. With none, the caller must know that the stream
/// has no manifest and can get none.
pub(super) async fn purge(
    catalog: &Catalog,
    stream: StreamId,
    tombstone: Option<Revision>,
    links: &Links,
) -> Result<Purged> {
    let manifests = catalog.manifests(stream);
    let (folder, intents) = (keys::stream(stream), keys::intents(stream));
    let (stored, intents, named) = futures::try_join!(
        catalog.list_keys(&folder),
        catalog.list_keys(&intents),
        keys_of_name(catalog, stream, tombstone, links)
    )?;
    let under = |folder: String| stored.iter().filter(move |key| key.starts_with(&folder));
    let revisions = under(keys::manifests(stream)).filter_map(|key| keys::revision(key));
    if revisions.max() > tombstone {
        return Ok(Purged::Superseded);
    }
    let mut holders = Vec::from_iter(under(keys::holds(stream)).filter_map(|it| keys::holder(it)));
    holders.dedup();
    if !catalog
        .holds()
        .live_among(stream, holders)
        .await?
        .is_empty()
    {
        return catalog.delete(named).await.map(|()| Purged::NameOnly);
    }

    let tombstone_keys = manifests.keys(tombstone);
    let holds = (links.origins.iter()).map(|origin| keys::hold(*origin, stream.0));
    let mut doomed = named;
    doomed.extend(stored.into_iter().filter(|it| !tombstone_keys.contains(it)));
    doomed.extend(holds.flat_map(keys::with_mirror));
    for (step, keys) in doomed.chunks(STEP).enumerate() {
        // `replicate` may have taken the stream up again.
        if step > 0 && manifests.list().await?.last().copied() > tombstone {
            return Ok(Purged::Superseded);
        }
        catalog.delete(keys.to_vec()).await?;
    }
    // A stream that was copied here may be copied again, and must then go on from this revision.
    let is_kept = tombstone >= Some(Revision::FIRST_OF_COPY);
    let last = tombstone_keys.into_iter().filter(|_| !is_kept);
    catalog.delete(last.chain(intents)).await?;
    Ok(Purged::Whole)
}

/// The stream's dead pointers, and its hint unless another stream wants the name.
async fn keys_of_name(
    catalog: &Catalog,
    stream: StreamId,
    tombstone: Option<Revision>,
    links: &Links,
) -> Result<Vec<String>> {
    let Some((kind, name)) = &links.name else {
        return Ok(Vec::new());
    };
    let is_dead = |pointer: &Pointer| {
        pointer.stream == stream && tombstone.is_none_or(|last| pointer.revision <= last)
    };
    let pointers = catalog.names().pointers(*kind, name).await?;
    let (dead, others): (Vec<_>, Vec<_>) = pointers.into_iter().partition(is_dead);
    let hint = others.is_empty().then(|| keys::hint(*kind, name));
    Ok(dead.iter().map(Pointer::key).chain(hint).collect())
}

/// Removes a stream that this process was making, and whose first manifest it has not sent or has
/// lost to a rival. What this fails to remove, the sweep will.
pub(super) async fn discard(catalog: &Catalog, stream: StreamId, links: &Links, lease: Lease) {
    lease.stop().await;
    // A rival for the name may have written a tombstone.
    let purged = purge(catalog, stream, Some(Revision::FIRST), links).await;
    if let Err(error) = purged {
        tracing::warn!(%error, "cannot clean up now; `foreblk volume gc` will");
    }
}
