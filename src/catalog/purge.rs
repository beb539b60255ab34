//! Deleting a nameless stream. This is the one path by which an image or a volume leaves the store,
//! whether a removal, a failed creation or the sweep takes it.
//!
//! The tombstone and the intents go last. Until then the tombstone keeps every older manifest out
//! of force, and an intent lets the sweep finish the work. Both stay for an hour if the last
//! owner may still be writing: without the tombstone, its keys would pass for a damaged volume.

use std::collections::BTreeSet;

use jiff::Timestamp;

use super::error::{Result, if_intact};
use super::handle::Catalog;
use super::keys::{self, Pointer};
use super::lease::{Lease, is_old};
use crate::format::record::{HostId, Links, Manifest, StreamKind};
use crate::format::{Revision, StreamId};
use crate::store::Entry;

/// How many keys are deleted between two checks that the tombstone is still the newest manifest.
const STEP: usize = 1000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Purged {
    Whole,
    /// The name and the data have gone. The tombstone stays, and an intent for the sweep.
    AllButTombstone,
    /// An earlier purge left only the tombstone, which has to stay longer.
    TooSoon,
    /// The name has gone. The data stays for its clones or readers, and an intent for the sweep.
    NameOnly,
    /// The stream has a newer manifest than the caller knew of. Nothing more was deleted.
    Superseded,
}

impl Purged {
    pub fn has_freed_stream(self) -> bool {
        matches!(self, Self::Whole | Self::AllButTombstone)
    }
}

/// `tombstone` is the stream's newest revision. With none, the caller must know that the stream
/// has no manifest and can get none. `idle_host` is known not to be serving the stream.
pub(super) async fn purge(
    catalog: &Catalog,
    stream: StreamId,
    tombstone: Option<Revision>,
    links: &Links,
    idle_host: Option<&HostId>,
) -> Result<Purged> {
    let manifests = catalog.manifests(stream);
    let (folder, intents) = (keys::stream(stream), keys::intents(stream));
    let now = catalog.store.now().await?;
    let (listed, intents, pointers, last) = futures::try_join!(
        catalog.list(&folder, None),
        catalog.list_keys(&intents),
        pointers_of_name(catalog, links),
        predecessor(catalog, stream, tombstone)
    )?;
    let tombstone_keys = manifests.keys(tombstone);
    let is_young = |entry: &Entry| tombstone_keys.contains(&entry.key) && !is_old(entry, now);
    // An image has never had an owner, nor has a stream whose first revision is its tombstone.
    let may_be_written = !matches!(links.name, Some((StreamKind::Image, _)))
        && tombstone > Some(Revision::FIRST)
        && listed.iter().any(is_young)
        && !last.is_some_and(|last| has_stopped(stream, &last, &pointers, idle_host));
    let named = keys_of_name(stream, tombstone, links, pointers);
    let stored = Vec::from_iter(listed.iter().map(|entry| entry.key.clone()));
    let under = |folder: String| stored.iter().filter(move |key| key.starts_with(&folder));
    let revisions = under(keys::manifests(stream)).filter_map(|key| keys::revision(key));
    if revisions.max() > tombstone {
        return Ok(Purged::Superseded);
    }
    if is_held(catalog, stream, &listed, now).await? {
        return catalog.delete(named).await.map(|()| Purged::NameOnly);
    }

    let has_data = stored.iter().any(|key| !tombstone_keys.contains(key));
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
    if may_be_written && !is_kept {
        return Ok(if has_data {
            Purged::AllButTombstone
        } else {
            Purged::TooSoon
        });
    }
    let last = tombstone_keys.into_iter().filter(|_| !is_kept);
    catalog.delete(last.chain(intents)).await?;
    Ok(Purged::Whole)
}

/// Whether a clone or a reader still needs the stream, given its keys. A hold can land after its
/// clone has failed and cleaned up, so an old one counts only if the store has a sign of its clone.
async fn is_held(
    catalog: &Catalog,
    stream: StreamId,
    listed: &[Entry],
    now: Option<Timestamp>,
) -> Result<bool> {
    let folder = keys::holds(stream);
    let mut young = BTreeSet::new();
    let mut old = BTreeSet::new();
    for entry in listed.iter().filter(|entry| entry.key.starts_with(&folder)) {
        let holders = if is_old(entry, now) {
            &mut old
        } else {
            &mut young
        };
        holders.extend(keys::holder(&entry.key));
    }
    for &clone in old.difference(&young) {
        // In this order, since a new clone keeps its intent until it has its manifest.
        for folder in [keys::intents, keys::manifests, keys::stream] {
            if !catalog.list_keys(&folder(clone)).await?.is_empty() {
                return Ok(true);
            }
        }
    }
    let live = catalog.holds().live_among(stream, Vec::from_iter(young));
    Ok(!live.await?.is_empty())
}

/// The manifest before the tombstone, unless it is damaged or an earlier purge has deleted it.
async fn predecessor(
    catalog: &Catalog,
    stream: StreamId,
    tombstone: Option<Revision>,
) -> Result<Option<Manifest>> {
    let Some(tombstone) = tombstone.filter(|it| *it > Revision::FIRST) else {
        return Ok(None);
    };
    let key = keys::manifest(stream, tombstone.previous());
    Ok(if_intact(catalog.get(&key).await)?.flatten())
}

/// Whether the owner that wrote `last` has stopped. The last step of a release is a pointer to its
/// manifest. Whatever else of that owner's may still land is recognised as a late write.
fn has_stopped(
    stream: StreamId,
    last: &Manifest,
    pointers: &[Pointer],
    idle_host: Option<&HostId>,
) -> bool {
    match &last.claim {
        Some(claim) => idle_host.is_some_and(|host| host.id == claim.host.id),
        None => (pointers.iter()).any(|it| it.stream == stream && it.revision == last.revision),
    }
}

async fn pointers_of_name(catalog: &Catalog, links: &Links) -> Result<Vec<Pointer>> {
    match &links.name {
        Some((kind, name)) => catalog.names().pointers(*kind, name).await,
        None => Ok(Vec::new()),
    }
}

/// The stream's dead pointers, and its hint unless another stream wants the name.
fn keys_of_name(
    stream: StreamId,
    tombstone: Option<Revision>,
    links: &Links,
    pointers: Vec<Pointer>,
) -> Vec<String> {
    let is_dead = |pointer: &Pointer| {
        pointer.stream == stream && tombstone.is_none_or(|last| pointer.revision <= last)
    };
    let (dead, others): (Vec<_>, Vec<_>) = pointers.into_iter().partition(is_dead);
    let name = links.name.as_ref().filter(|_| others.is_empty());
    let hint = name.map(|(kind, name)| keys::hint(*kind, name));
    dead.iter().map(Pointer::key).chain(hint).collect()
}

/// Removes a stream that this process was making, and whose first manifest it has not sent or has
/// lost to a rival. What this fails to remove, the sweep will.
pub(super) async fn discard(catalog: &Catalog, stream: StreamId, links: &Links, lease: Lease) {
    lease.stop().await;
    // A rival for the name may have written a tombstone.
    let purged = purge(catalog, stream, Some(Revision::FIRST), links, None).await;
    if let Err(error) = purged {
        tracing::warn!(%error, "cannot clean up now; `foreblk volume gc` will");
    }
}
