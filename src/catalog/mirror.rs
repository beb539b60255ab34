//! Second copies of metadata, written beside their originals and read only when those fail.
//!
//! Release 0.1 neither reads nor writes mirrors, so it can delete an original and leave its mirror.
//! Each kind of record therefore has a rule for when a mirror without an original counts. The rules
//! are in `manifests`, `holds`, `names`, `owner` and `Objects::checkpoints`.

use bytes::Bytes;

use super::{Catalog, Result, keys};
use crate::format::envelope::Record;
use crate::format::{FormatError, StreamId};

/// Which of the two keys something was read from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ReadFrom {
    Original,
    Mirror,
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
        Err(error) if error.is_full() => {
            tracing::warn!(%error, "going on without a mirror; `foreblk repair` adds it");
            Ok(())
        }
        other => other,
    }
}

/// Like [`put`], for a stream's owner, which must be able to record a removal in a full store.
pub(super) async fn put_making_room(
    catalog: &Catalog,
    stream: StreamId,
    key: &str,
    bytes: Bytes,
) -> Result<()> {
    match put(catalog, key, bytes.clone()).await {
        Err(error) if error.is_full() => {
            make_room(catalog, stream).await?;
            Ok(catalog.store.put(key, bytes).await?)
        }
        other => other,
    }
}

/// Writes a mirror whose absence is no reason to fail, since its original is in force already.
pub(super) async fn add(catalog: &Catalog, mirror_key: &str, record: &impl Record) {
    warn_if_failed(catalog.put(mirror_key, record).await);
}

pub(super) fn warn_if_failed(written: Result<()>) {
    if let Err(error) = written {
        tracing::warn!(%error, "going on without a mirror; `foreblk repair` adds it");
    }
}

/// Deletes the mirrors of a stream's manifests, checkpoints and claims that equal their originals.
pub(super) async fn make_room(catalog: &Catalog, stream: StreamId) -> Result<()> {
    let folders = [keys::manifests, keys::checkpoints, keys::claims];
    let read = async |key: &str| catalog.load(key, |bytes| Ok(bytes.clone())).await;
    let mut redundant = Vec::new();
    for folder in folders.map(|folder| folder(stream)) {
        for entry in catalog.list(&folder, None).await? {
            let mirror_key = keys::mirror(&entry.key);
            if !keys::is_mirror(&entry.key)
                && let Some(mirror) = read(&mirror_key).await?
                && read(&entry.key).await? == Some(mirror)
            {
                redundant.push(mirror_key);
            }
        }
    }
    if !redundant.is_empty() {
        catalog.store.delete(&redundant).await?;
        tracing::warn!(
            %stream,
            "the store is full, so mirrors were deleted; `foreblk repair` adds them again"
        );
    }
    Ok(())
}
