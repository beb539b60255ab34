//! Finishes or undoes the imports, creations and removals that were interrupted.

use super::remove::{purge, stream_named, unname};
use super::{Catalog, Error, Result, keys, lease};
use crate::format::StreamId;
use crate::format::checkpoint::Checkpoint;
use crate::format::record::{ImageRecord, Intent, Phase, StreamKind, VolumeRecord};

/// Removes what interrupted imports, creations and removals left. Returns how many streams.
pub async fn sweep(catalog: &Catalog) -> Result<u64> {
    let mut swept = 0;
    loop {
        let before = swept;
        let intents = catalog.readable_records::<Intent>(keys::INTENTS).await?;
        let leases =
            (intents.iter()).filter_map(|(key, intent)| Some((key, intent.heartbeat.as_ref()?)));
        let lapsed = lease::lapsed(catalog, keys::INTENTS, leases.collect()).await?;
        for (key, intent) in intents {
            if let Ok(stream) = keys::last_part(&key).parse()
                && (intent.heartbeat.is_none() || lapsed.contains(&key))
            {
                match settle(catalog, stream, &intent).await {
                    Ok(purged) => swept += u64::from(purged),
                    Err(error @ Error::Store(_)) => return Err(error),
                    Err(error) => tracing::warn!(%error, key, "cannot sweep a stream"),
                }
            }
        }
        // Removing a clone may have freed its origin.
        if swept == before {
            return Ok(swept);
        }
    }
}

/// Like [`sweep`], and also removes what landed in a stream after it was removed: a fenced
/// writer's last uploads, or a trace. Finding those takes a list of the whole store.
pub async fn sweep_thoroughly(catalog: &Catalog) -> Result<u64> {
    let mut swept = sweep(catalog).await?;
    let listed = catalog.list(keys::STREAMS, None).await?;
    let keys: Vec<String> = listed.into_iter().map(|entry| entry.key).collect();
    for keys in keys.chunk_by(|a, b| keys::stream_of(a) == keys::stream_of(b)) {
        let Some(stream) = keys::stream_of(&keys[0]) else {
            continue;
        };
        let folders = [keys::objects(stream), keys::learned(stream)];
        let stray = |key: &String| folders.iter().any(|folder| key.starts_with(folder));
        // A stream that is being made has an intent, and by the time that goes it has a
        // checkpoint or a manifest. One that has lost those still has its name.
        let abandoned = async {
            Ok::<_, Error>(
                catalog
                    .get::<Intent>(&keys::intent(stream))
                    .await?
                    .is_none()
                    && (catalog.list(&keys::stream(stream), None).await?.iter())
                        .all(|entry| stray(&entry.key))
                    && !is_named(catalog, stream).await?,
            )
        };
        // In doubt, it stays.
        if keys.iter().all(stray) && abandoned.await.unwrap_or(false) {
            catalog.store.delete(keys).await?;
            swept += 1;
        }
    }
    Ok(swept)
}

/// A volume may have been renamed, so every name is searched, and each must be readable.
pub(super) async fn is_named(catalog: &Catalog, stream: StreamId) -> Result<bool> {
    let (images, volumes) = futures::try_join!(
        catalog.records::<ImageRecord>(keys::IMAGES),
        catalog.records::<VolumeRecord>(keys::VOLUMES)
    )?;
    Ok(images.iter().any(|(_, image)| image.id == stream)
        || volumes.iter().any(|(_, volume)| volume.id == stream))
}

/// Finishes or drops an abandoned intent. True if the stream is gone.
async fn settle(catalog: &Catalog, stream: StreamId, intent: &Intent) -> Result<bool> {
    let named = stream_named(catalog, intent).await? == Some(stream);
    let in_use = match intent.kind {
        StreamKind::Image => named,
        StreamKind::Volume => {
            let manifest = catalog.names().newest_manifest(stream).await?;
            manifest.is_some_and(|manifest| manifest.phase != Phase::Removed)
                && is_named(catalog, stream).await?
        }
    };
    // Each renewal changes the record, and a `replicate` that is run again writes its own.
    if catalog.get(&keys::intent(stream)).await?.as_ref() != Some(intent) {
        return Ok(false);
    }
    if in_use {
        return catalog.delete(keys::intent(stream)).await.map(|()| false);
    }
    // A name that has appeared since then is a new copy's.
    if named {
        unname(catalog, stream, intent).await?;
    }
    purge(catalog, stream, intent, |now| now == intent).await
}

/// Fails unless a checkpoint and the stream's own objects under it are all in the store. A lease
/// alone does not prove that: release 0.1 sweeps by its own clock, which may be far off.
pub(super) async fn require_whole(catalog: &Catalog, checkpoint: &Checkpoint) -> Result<()> {
    let (stream, prefix) = (checkpoint.stream, keys::objects(checkpoint.stream));
    let (objects, checkpoints) = futures::try_join!(
        catalog.objects().positions(&prefix, None),
        catalog.objects().checkpoints(stream)
    )?;
    let mut needed = checkpoint.layout.live_objects().into_iter();
    let key = match needed.find(|o| o.stream == stream && !objects.contains(&o.position)) {
        Some(object) => keys::object(&object),
        None if checkpoints.contains(&checkpoint.position) => return Ok(()),
        None => keys::checkpoint(stream, checkpoint.position),
    };
    Err(Error::Invalid(format!(
        "{key} was deleted from {} while this command ran, perhaps by an older foreblk on a host \
         whose clock is wrong; run the command again",
        catalog.store.describe()
    )))
}
