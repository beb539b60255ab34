//! Finishes or undoes the imports, creations and removals that were interrupted.

use std::collections::BTreeSet;

use futures::{StreamExt, stream};

use super::error::{Error, Result, if_intact};
use super::handle::{Catalog, PARALLEL_REQUESTS};
use super::intents::{self, Found, leave_to_sweep};
use super::inventory::{Stock, take_stock};
use super::keys::{self, Pointer};
use super::lease::is_old;
use super::manifests::{next_revision, tombstone};
use super::names::Verdict;
use super::naming::tidy_pointers;
use super::purge::{Purged, purge};
use super::saved::remove_replaced;
use crate::format::record::{Links, Manifest, Phase, StreamKind};
use crate::format::{Name, Revision, StreamId};

/// Removes what interrupted imports, creations and removals left. Returns how many streams.
pub async fn sweep(catalog: &Catalog) -> Result<u64> {
    let mut swept = 0;
    loop {
        let listed = catalog.list_keys(keys::INTENTS).await?;
        let streams = BTreeSet::from_iter(listed.iter().filter_map(|key| keys::stream_of(key)));
        let round = count_swept(streams.into_iter().map(|it| settle(catalog, it))).await?;
        swept += round;
        // Removing a clone may have freed its origin.
        if round == 0 {
            return Ok(swept);
        }
    }
}

/// Like [`sweep`], and also removes what has no intent: writes that landed after their stream was
/// removed, and dead pointers. Finding those takes a list of the whole store.
pub async fn sweep_thoroughly(catalog: &Catalog) -> Result<u64> {
    let swept = sweep(catalog).await?;
    let mut streams = take_stock(catalog).await?;
    streams.retain(|_, stock| !stock.has_intent);
    let tidied = streams
        .into_iter()
        .map(|(it, stock)| tidy(catalog, it, stock));
    Ok(swept + count_swept(tidied).await?)
}

/// A stream that cannot be swept does not hold up the others.
async fn count_swept(
    jobs: impl Iterator<Item = impl Future<Output = Result<bool>>>,
) -> Result<u64> {
    let mut outcomes = stream::iter(Vec::from_iter(jobs)).buffer_unordered(PARALLEL_REQUESTS);
    let mut swept = 0;
    while let Some(outcome) = outcomes.next().await {
        match outcome {
            Ok(is_gone) => swept += u64::from(is_gone),
            Err(error @ Error::Store(_)) => return Err(error),
            Err(error) => tracing::warn!(%error, "cannot sweep a stream"),
        }
    }
    Ok(swept)
}

/// Deals with a stream's intents, unless a process is still making it. True if the stream is gone.
async fn settle(catalog: &Catalog, stream: StreamId) -> Result<bool> {
    // In this order, since `replicate` writes its intent before it takes a nameless stream.
    let last = catalog.manifests(stream).newest().await?;
    let found = intents::find(catalog, stream).await?;
    if found.is_empty() || found.iter().any(|it| it.is_live) {
        return Ok(false);
    }
    if let Some(named) = last.as_ref().filter(|last| !last.is_tombstone()) {
        drop_intents(catalog, stream, named, found).await?;
        return Ok(false);
    }

    let mut links = last
        .as_ref()
        .map(|it| it.subject.links())
        .unwrap_or_default();
    let intents = || found.iter().filter_map(|it| it.intent.as_ref());
    for intent in intents() {
        links.name = intent.links.name.clone().or(links.name);
        links.origins.extend(&intent.links.origins);
    }
    links.origins.sort();
    links.origins.dedup();
    let is_copy = intents().any(|intent| intent.is_copy);
    let was_being_made = found.iter().any(Found::is_lease);
    let revision = match &last {
        Some(last) if !was_being_made && last.phase != Phase::Replica => last.revision,
        None if was_being_made && !is_copy && has_been_served(catalog, stream, &links).await? => {
            return Err(Error::missing(&keys::manifests(stream)));
        }
        _ => match fence(catalog, stream, last.as_ref(), is_copy, &links).await? {
            Some(revision) => revision,
            None => return Ok(false),
        },
    };
    let purged = purge(catalog, stream, Some(revision), &links, None).await?;
    let is_unfinished = matches!(
        purged,
        Purged::NameOnly | Purged::AllButTombstone | Purged::TooSoon
    );
    if is_unfinished && (was_being_made || found.len() > 1) {
        leave_to_sweep(catalog, stream, links).await?;
        catalog.delete(found.into_iter().map(|it| it.key)).await?;
    }
    Ok(purged.has_freed_stream())
}

/// For a stream that has a name. A removal writes its intent beside its tombstone, so a young intent
/// with no lease may be about to matter.
async fn drop_intents(
    catalog: &Catalog,
    stream: StreamId,
    manifest: &Manifest,
    mut found: Vec<Found>,
) -> Result<()> {
    found.retain(|it| it.is_lease() || it.is_old);
    for intent in found.iter().filter_map(|it| it.intent.as_ref()) {
        tidy_pointers(catalog, stream, &intent.links).await?;
    }
    if let Some(image) = manifest.image() {
        remove_replaced(catalog, image).await;
    }
    catalog.delete(found.into_iter().map(|it| it.key)).await
}

/// A volume gets objects only once it exists. One that has some has thus lost its manifests.
async fn has_been_served(catalog: &Catalog, stream: StreamId, links: &Links) -> Result<bool> {
    let is_image = matches!(links.name, Some((StreamKind::Image, _)));
    Ok(!is_image && !catalog.list_keys(&keys::objects(stream)).await?.is_empty())
}

/// Writes a tombstone, after which a stalled process can no longer name the stream. Returns its
/// revision, or `None` if that process came first.
async fn fence(
    catalog: &Catalog,
    stream: StreamId,
    last: Option<&Manifest>,
    is_copy: bool,
    links: &Links,
) -> Result<Option<Revision>> {
    let mut revision = next_revision(last, is_copy);
    if let (None, Some((kind, name))) = (last, &links.name) {
        let orphans = catalog.manifests(stream).list().await?.into_iter();
        revision =
            (orphans.filter(|it| *it > revision).map(Revision::next)).fold(revision, Revision::max);
        // A removal in a full store deletes the manifests first, and leaves the pointers.
        let pointers = catalog.names().pointers(*kind, name).await?;
        let own = pointers.iter().filter(|pointer| pointer.stream == stream);
        revision = own.map(|it| it.revision).fold(revision, Revision::max);
    }
    let tombstone = tombstone(last, revision, links.clone());
    let manifests = catalog.manifests(stream);
    let appended = async {
        if revision > Revision::FIRST {
            return manifests.append(&tombstone).await;
        }
        // No mirror: if one landed late, the stalled manifest would pass for a finished creation.
        let won = manifests.create(&tombstone).await?;
        Ok(won && manifests.newest().await?.as_ref() == Some(&tombstone))
    };
    match appended.await {
        // The stalled process cannot write its manifest either, and the purge makes room.
        Err(error) if error.is_full() => Ok(last.map(|last| last.revision).or(Some(revision))),
        won => Ok(won?.then_some(revision)),
    }
}

/// For a stream with no intent. True if it is gone.
async fn tidy(catalog: &Catalog, stream: StreamId, stock: Stock) -> Result<bool> {
    let names = BTreeSet::from_iter(stock.pointers.iter().map(|it| (it.kind, it.name.clone())));
    if names.len() == 1 && stock.has_mirrored_manifest(stream) {
        return Ok(false);
    }
    let last = catalog.manifests(stream).newest().await?;
    if let Some(last) = last.as_ref().filter(|last| last.is_tombstone()) {
        let is_kept = last.revision >= Revision::FIRST_OF_COPY;
        let is_purged =
            is_kept && stock.count_under(&keys::manifests(stream)) == stock.stored.len();
        if last.phase != Phase::Replica && !is_purged {
            tidy_names(catalog, stream, names).await?;
            let purged = purge(
                catalog,
                stream,
                Some(last.revision),
                &last.subject.links(),
                None,
            )
            .await?;
            return Ok(purged.has_freed_stream());
        }
    }
    if stock.stored.is_empty() {
        return drop_old_pointers(catalog, stock.pointers)
            .await
            .map(|()| false);
    }
    if !stock.is_only_late_writes(stream, last.as_ref()) {
        return tidy_names(catalog, stream, names).await.map(|()| false);
    }
    // A renamed volume can be missed by the list of pointers, but it then has newer manifests. This
    // list also has the keys that an earlier release wrote, for a volume that is yet to be converted.
    let now = catalog.store.list(&keys::stream(stream), None).await?;
    let keys = Vec::from_iter(stock.stored.into_iter().map(|entry| entry.key));
    let is_unchanged = now.iter().map(|entry| &entry.key).eq(&keys);
    if is_unchanged {
        catalog.delete(keys).await?;
    }
    Ok(is_unchanged)
}

async fn tidy_names(
    catalog: &Catalog,
    stream: StreamId,
    names: BTreeSet<(StreamKind, Name)>,
) -> Result<()> {
    for name in names {
        let links = Links {
            name: Some(name),
            origins: Vec::new(),
        };
        tidy_pointers(catalog, stream, &links).await?;
    }
    Ok(())
}

/// For the pointers to a stream that has no keys. A creation writes its pointer beside its intent,
/// and gives up long before the pointer is old.
async fn drop_old_pointers(catalog: &Catalog, pointers: Vec<Pointer>) -> Result<()> {
    let now = catalog.store.now().await?;
    for pointer in pointers {
        let folder = keys::pointers(pointer.kind, &pointer.name);
        let mut listed = catalog.list(&folder, None).await?;
        listed.retain(|entry| entry.key == pointer.key() && is_old(entry, now));
        if listed.is_empty() {
            continue;
        }
        // The pointer of a stream that the store has lost stays, as the only sign of the loss.
        let verdict = if_intact(catalog.names().judge(&pointer).await)?;
        if matches!(verdict, Some(Verdict::Pending(None))) {
            catalog.delete([pointer.key()]).await?;
        }
    }
    Ok(())
}
