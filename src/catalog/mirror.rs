//! Second copies of the store's identity, manifests, checkpoints and clones' holds.
//!
//! There is one rule: a record exists if its key or its mirror does, and the mirror is read when
//! the key is absent or damaged. Both are deleted together. The mirror of a create-only record is
//! written only by the winner of the original.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::error::Result;
use super::handle::Catalog;
use super::keys;
use crate::format::envelope::Record;
use crate::format::{FormatError, StreamId};

/// Which of the two keys something was read from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ReadFrom {
    Original,
    Mirror,
}

/// The records under a prefix, as `parse` reads their keys. A record and its mirror count once.
pub(super) async fn list<T: Ord>(
    catalog: &Catalog,
    prefix: &str,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<BTreeSet<T>> {
    let listed = catalog.list_keys(prefix).await?;
    Ok(listed.iter().filter_map(|key| parse(key)).collect())
}

/// Reads a key, or its mirror if the key is absent or damaged. `None` if both are absent.
pub(super) async fn load<T>(
    catalog: &Catalog,
    key: &str,
    decode: impl Fn(&Bytes) -> Result<T, FormatError>,
) -> Result<Option<(T, ReadFrom)>> {
    let damage = match catalog.load(key, &decode).await {
        Ok(Some(value)) => return Ok(Some((value, ReadFrom::Original))),
        Ok(None) => None,
        Err(error) if error.is_repairable() => Some(error),
        Err(error) => return Err(error),
    };
    match (catalog.load(&keys::mirror(key), &decode).await, damage) {
        (Ok(Some(value)), damage) => {
            if let Some(error) = damage {
                tracing::warn!(%error, "reading its mirror instead");
            }
            Ok(Some((value, ReadFrom::Mirror)))
        }
        (Err(error), _) if !error.is_repairable() => Err(error),
        (_, Some(error)) | (Err(error), None) => Err(error),
        (Ok(None), None) => Ok(None),
    }
}

pub(super) async fn get<R: Record>(catalog: &Catalog, key: &str) -> Result<Option<R>> {
    let found = load(catalog, key, |bytes| R::decode(bytes)).await?;
    Ok(found.map(|(record, _)| record))
}

/// Writes a key and its mirror at the same time. In a full store, the original alone will do.
pub(super) async fn put(catalog: &Catalog, key: &str, bytes: Bytes) -> Result<()> {
    let write = async |key: &str| Ok(catalog.store.put(key, bytes.clone()).await?);
    let mirror_key = keys::mirror(key);
    let (original, mirror): (Result<()>, Result<()>) =
        futures::join!(write(key), write(&mirror_key));
    original?;
    match mirror {
        Err(error) if error.is_full() => warn_of_missing(&error),
        other => other?,
    }
    Ok(())
}

/// Writes the mirror of a record that is in force already, so a failure is only logged.
pub(super) async fn add(catalog: &Catalog, key: &str, record: &impl Record) {
    if let Err(error) = catalog.put(&keys::mirror(key), record).await {
        warn_of_missing(&error);
    }
}

fn warn_of_missing(error: &dyn std::error::Error) {
    tracing::warn!(%error, "going on without a mirror; `foreblk repair` adds it");
}

/// For a full store: deletes the mirrors of a stream's manifests and checkpoints that equal their
/// originals, so that a removal can be recorded.
pub(super) async fn make_room(catalog: &Catalog, stream: StreamId) -> Result<()> {
    let read = async |key: &str| catalog.load(key, |bytes| Ok(bytes.clone())).await;
    let mut redundant = Vec::new();
    for folder in [keys::manifests(stream), keys::checkpoints(stream)] {
        for key in catalog.list_keys(&folder).await? {
            if keys::original(&key) != key
                && let Some(mirror) = read(&key).await?
                && read(keys::original(&key)).await? == Some(mirror)
            {
                redundant.push(key);
            }
        }
    }
    if !redundant.is_empty() {
        catalog.delete(redundant).await?;
        tracing::warn!(
            %stream,
            "the store is full, so mirrors were deleted; `foreblk repair` adds them again"
        );
    }
    Ok(())
}
