//! Finishes or undoes the imports, creations and removals that were interrupted.

use std::collections::BTreeSet;

use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::OnceCell;

use super::remove::{purge, stream_named, unname};
use super::{Catalog, Error, PARALLEL_REQUESTS, Result, keys, lease};
use crate::format::checkpoint::Checkpoint;
use crate::format::record::{Intent, Phase, StreamKind, VolumeRecord};
use crate::format::{Epoch, StreamId};

/// One search of all names, made when first needed. It serves only leftovers that were found to be
/// abandoned before it began.
type NamedStreams = OnceCell<Result<BTreeSet<StreamId>>>;

/// Removes what interrupted imports, creations and removals left. Returns how many streams.
pub async fn sweep(catalog: &Catalog) -> Result<u64> {
    let mut swept = 0;
    loop {
        let before = swept;
        let mut intents = catalog.readable_records::<Intent>(keys::INTENTS).await?;
        let leases =
            (intents.iter()).filter_map(|(key, intent)| Some((key, intent.heartbeat.as_ref()?)));
        let lapsed = lease::lapsed(catalog, keys::INTENTS, leases.collect()).await?;
        intents.retain(|(key, intent)| intent.heartbeat.is_none() || lapsed.contains(key));
        let named = &NamedStreams::new();
        let mut outcomes = stream::iter(intents)
            .map(|(key, intent)| async move {
                match keys::last_part(&key).parse() {
                    Ok(stream) => (settle(catalog, stream, &intent, named).await, key),
                    Err(_) => (Ok(false), key),
                }
            })
            .buffer_unordered(PARALLEL_REQUESTS);
        while let Some((outcome, key)) = outcomes.next().await {
            match outcome {
                Ok(purged) => swept += u64::from(purged),
                Err(error @ Error::Store(_)) => return Err(error),
                Err(error) => tracing::warn!(%error, key, "cannot sweep a stream"),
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
    let (swept, listed) = futures::try_join!(sweep(catalog), catalog.list(keys::STREAMS, None))?;
    let keys: Vec<String> = listed.into_iter().map(|entry| entry.key).collect();
    let streams = keys.chunk_by(|a, b| keys::stream_of(a) == keys::stream_of(b));
    let streams = streams.filter_map(|keys| Some((keys::stream_of(&keys[0])?, keys)));
    let suspects = streams.filter(|(stream, keys)| keys.iter().all(|key| is_late(*stream, key)));
    let suspects = Vec::from_iter(suspects.map(|(stream, keys)| (stream, keys.to_vec())));
    // In doubt, a stream stays.
    let mut abandoned: Vec<(StreamId, Vec<String>)> = stream::iter(suspects)
        .map(|(stream, keys)| async move {
            let certain = is_abandoned(catalog, stream).await.unwrap_or(false);
            Ok::<_, Error>(certain.then_some((stream, keys)))
        })
        .buffered(PARALLEL_REQUESTS)
        .try_filter_map(futures::future::ok)
        .try_collect()
        .await?;
    if abandoned.is_empty() {
        return Ok(swept);
    }
    // One that has lost its checkpoints and manifests still has its name.
    let named = catalog.names().named_streams().await;
    abandoned.retain(|(stream, _)| named.as_ref().is_ok_and(|named| !named.contains(stream)));
    let count = abandoned.len() as u64;
    let doomed = Vec::from_iter(abandoned.into_iter().flat_map(|(_, keys)| keys));
    catalog.store.delete(&doomed).await?;
    Ok(swept + count)
}

/// Whether a key is of a kind that can land after its stream was removed.
fn is_late(stream: StreamId, key: &str) -> bool {
    let folders = [keys::objects, keys::learned, keys::renames];
    folders
        .iter()
        .any(|folder| key.starts_with(&folder(stream)))
}

/// A stream that is being made has an intent, and by the time that goes it has a checkpoint or a
/// manifest.
async fn is_abandoned(catalog: &Catalog, stream: StreamId) -> Result<bool> {
    if (catalog.get::<Intent>(&keys::intent(stream)).await?).is_some() {
        return Ok(false);
    }
    let listed = catalog.list(&keys::stream(stream), None).await?;
    Ok(!listed.is_empty() && listed.iter().all(|entry| is_late(stream, &entry.key)))
}

/// A volume may have been renamed, so every name is searched.
pub(super) async fn is_named(catalog: &Catalog, stream: StreamId) -> Result<bool> {
    Ok(catalog.names().named_streams().await?.contains(&stream))
}

/// Only a volume that is being served is renamed, and its claim stays until it is removed. `repair`
/// gives a name with its mirror.
async fn may_be_renamed(catalog: &Catalog, stream: StreamId, intent: &Intent) -> Result<bool> {
    let mirror_key = keys::name_mirror(stream);
    let (claims, mirror) = futures::join!(
        catalog.names().claimed_epochs(stream),
        catalog.get::<VolumeRecord>(&mirror_key)
    );
    let same_name = mirror.is_ok_and(|mirror| mirror.is_none_or(|m| m.name == intent.name));
    Ok(!(claims?.is_empty() && same_name))
}

/// A host that took a volume by force may have read it before it was marked, and be about to serve it.
async fn require_unclaimed_since(
    catalog: &Catalog,
    stream: StreamId,
    intent: &Intent,
    marked: Epoch,
) -> Result<()> {
    match catalog.names().newest_claim(stream).await? {
        Some((epoch, claim)) if epoch > marked => Err(Error::Invalid(format!(
            "{} claimed volume {name} during its removal; `foreblk volume rm {name} --force` \
             finishes that",
            claim.host.name,
            name = intent.name
        ))),
        _ => Ok(()),
    }
}

/// For an intent that this process has given up.
pub(super) async fn sweep_one(catalog: &Catalog, stream: StreamId, intent: &Intent) -> Result<()> {
    let all_named = NamedStreams::new();
    settle(catalog, stream, intent, &all_named).await.map(drop)
}

/// Finishes or drops an abandoned intent. True if the stream is gone.
async fn settle(
    catalog: &Catalog,
    stream: StreamId,
    intent: &Intent,
    all_named: &NamedStreams,
) -> Result<bool> {
    let named = stream_named(catalog, intent).await? == Some(stream);
    let has_any_name = async {
        let search = all_named.get_or_init(|| catalog.names().named_streams());
        Ok::<_, Error>((search.await.as_ref().map_err(Error::clone)?).contains(&stream))
    };
    let in_use = match intent.kind {
        StreamKind::Image => named,
        StreamKind::Volume => match catalog.names().newest_manifest(stream).await {
            // A creation writes its claim beside its manifest, and a removal deletes both at once.
            // A forced removal does not mark a volume whose manifest is damaged.
            Err(error) if !named && error.is_repairable() => has_any_name.await?,
            Err(error) => return Err(error),
            Ok(None) => false,
            Ok(Some(mark)) if mark.phase == Phase::Removed => {
                if named {
                    require_unclaimed_since(catalog, stream, intent, mark.epoch).await?;
                }
                false
            }
            Ok(Some(_)) if named => true,
            Ok(Some(manifest))
                if manifest.epoch == Epoch(0)
                    && !may_be_renamed(catalog, stream, intent).await? =>
            {
                false
            }
            Ok(Some(_)) => has_any_name.await?,
        },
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
    let (stream, at) = (checkpoint.stream, checkpoint.position);
    let listed = catalog.list(&keys::stream(stream), None).await?;
    let stored = BTreeSet::from_iter(listed.into_iter().map(|entry| entry.key));
    let mut needed = checkpoint.layout.live_objects().into_iter();
    let key = match needed.find(|o| o.stream == stream && !stored.contains(&keys::object(o))) {
        Some(object) => keys::object(&object),
        None if stored.contains(&keys::checkpoint(stream, at)) => return Ok(()),
        // A mirror may stand in for it.
        None if catalog.objects().checkpoints(stream).await?.contains(&at) => return Ok(()),
        None => keys::checkpoint(stream, at),
    };
    Err(Error::Invalid(format!(
        "{key} was deleted from {} while this command ran, perhaps by an older foreblk on a host \
         whose clock is wrong; run the command again",
        catalog.store.describe()
    )))
}
