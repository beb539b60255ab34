//! Removing images and volumes.
//!
//! A removal writes an intent, takes away the name, and then deletes the stream unless something
//! holds it. A clone that raced with the removal thus keeps its data, which goes with the clone.

use super::create::announce;
use super::holds::require_unused;
use super::lease::{Lease, is_this_process};
use super::{Catalog, Error, Owner, Result, Takeover, keys};
use crate::format::record::{HostId, Intent, Manifest, Phase, StreamKind, VolumeRecord};
use crate::format::{FormatError, Name, StreamId};

/// How many keys a purge deletes between two looks at the intent.
const PURGE_STEP: usize = 1000;

pub async fn remove_image(catalog: &Catalog, name: &Name) -> Result<()> {
    let image = catalog.names().image(name).await?;
    require_unused(
        format!("image {name}"),
        catalog.holds().users(image.id, None).await?,
    )?;
    let intent = Intent::for_image(name);
    let lease = announce(catalog, image.id, &intent).await?;
    unname(catalog, image.id, &intent).await?;
    purge_announced(catalog, image.id, &intent, lease).await
}

/// Use `volume::Host::remove`, which also minds this host's log.
pub async fn remove_volume(
    catalog: &Catalog,
    volume: &VolumeRecord,
    host: &HostId,
    takeover: Takeover,
) -> Result<()> {
    // One whose removal was interrupted has no manifest, or one that says so.
    let manifest = match catalog.names().newest_manifest(volume.id).await {
        Err(
            newer @ Error::Unreadable {
                cause: FormatError::Newer { .. },
                ..
            },
        ) => return Err(newer),
        // It can be neither opened nor claimed, so this is the only way to be rid of it.
        Err(error) if error.is_damage() && takeover == Takeover::Force => {
            let users = catalog.holds().users(volume.id, None).await?;
            require_unused(format!("volume {}", volume.name), users)?;
            None
        }
        other => other?,
    };
    let owner = match manifest.filter(|manifest| manifest.phase != Phase::Removed) {
        Some(manifest) => {
            let users = catalog.holds().users(volume.id, None).await?;
            require_no_dependents(volume, &manifest, users)?;
            Some(Owner::claim(catalog, volume, host, takeover).await?)
        }
        None => None,
    };
    let intent = Intent::for_volume(volume);
    let lease = announce(catalog, volume.id, &intent).await?;
    if let Some(owner) = owner {
        let mark = owner.commit(|manifest| {
            manifest.phase = Phase::Removed;
            require_no_dependents(volume, manifest, Vec::new())
        });
        if let Err(error) = mark.await {
            owner.abandon().await;
            return Err(error);
        }
    }
    unname(catalog, volume.id, &intent).await?;
    purge_announced(catalog, volume.id, &intent, lease).await
}

pub(super) async fn stream_named(catalog: &Catalog, intent: &Intent) -> Result<Option<StreamId>> {
    Ok(match intent.kind {
        StreamKind::Image => catalog
            .names()
            .find_image(&intent.name)
            .await?
            .map(|found| found.id),
        StreamKind::Volume => catalog
            .names()
            .find_volume(&intent.name)
            .await?
            .map(|found| found.id),
    })
}

/// Deletes a name, unless it has passed to another stream.
pub(super) async fn unname(catalog: &Catalog, stream: StreamId, intent: &Intent) -> Result<()> {
    if stream_named(catalog, intent).await? == Some(stream) {
        catalog
            .delete(keys::name(intent.kind, &intent.name))
            .await?;
    }
    Ok(())
}

/// Removes a stream that never got its name. What this fails to remove, the sweep will.
pub(super) async fn discard(catalog: &Catalog, stream: StreamId, intent: &Intent, lease: Lease) {
    if let Err(error) = purge_announced(catalog, stream, intent, lease).await {
        tracing::warn!(%error, "cannot clean up now; `foreblk volume gc` will");
    }
}

async fn purge_announced(
    catalog: &Catalog,
    stream: StreamId,
    intent: &Intent,
    lease: Lease,
) -> Result<()> {
    lease.stop().await;
    let is_own = |now: &Intent| now.heartbeat.as_ref().is_none_or(is_this_process);
    let purged = purge(catalog, stream, intent, is_own).await;
    let key = keys::intent(stream);
    if !matches!(purged, Ok(true)) && catalog.get(&key).await?.as_ref().is_none_or(is_own) {
        // Without a heartbeat, the sweep takes it up even while this process lives.
        catalog.put(&key, intent).await?;
    }
    purged.map(drop)
}

/// Deletes a nameless stream, its hold on its origin and its intent. False if it is still in use,
/// or once the stored intent is not `expected`: a `replicate` may have taken the stream up again.
pub(super) async fn purge(
    catalog: &Catalog,
    stream: StreamId,
    intent: &Intent,
    expected: impl Fn(&Intent) -> bool,
) -> Result<bool> {
    let listed = catalog.store.list(&keys::stream(stream), None).await?;
    if !catalog.holds().live(stream).await?.is_empty() {
        return Ok(false);
    }
    let mut doomed: Vec<String> = listed.into_iter().map(|entry| entry.key).collect();
    // The newest manifest goes last, so that an older one never comes into force.
    let manifests = keys::manifests(stream);
    let newest = doomed.iter().rposition(|key| key.starts_with(&manifests));
    let mut last: Vec<String> = newest.map(|at| doomed.remove(at)).into_iter().collect();
    last.extend(intent.origin.map(|origin| keys::hold(origin, stream.0)));
    let key = keys::intent(stream);
    for keys in (doomed.chunks(PURGE_STEP)).chain([&last[..], std::slice::from_ref(&key)]) {
        if !catalog.get(&key).await?.as_ref().is_some_and(&expected) {
            return Ok(false);
        }
        catalog.store.delete(keys).await?;
    }
    Ok(true)
}

fn require_no_dependents(
    volume: &VolumeRecord,
    manifest: &Manifest,
    users: Vec<String>,
) -> Result<()> {
    let snapshots = manifest.snapshots.iter();
    let snapshots = snapshots.map(|snapshot| format!("snapshot {}@{}", volume.name, snapshot.name));
    require_unused(
        format!("volume {}", volume.name),
        snapshots.chain(users).collect(),
    )
}
