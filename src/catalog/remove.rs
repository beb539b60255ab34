//! Removing images and volumes.
//!
//! A removal writes an intent, takes away the name, and then deletes the stream unless something
//! holds it. A clone that raced with the removal thus keeps its data, which goes with the clone.
//!
//! A volume is first claimed, and *marked* by a manifest that says it is removed. Whoever sees a
//! mark may finish the removal, and a write that failed may still land, so no mark is taken back.
//! Release 0.1 does take its own back, so a second removal claims the volume and marks it again.
//!
//! A released volume takes eight round trips, each of which needs the one before:
//! 1. Read the name, which gives the stream.
//! 2. List the manifests, claims, holds and unfinished renames.
//! 3. Read the manifest. A claim made without it could fence a running guest.
//! 4. Claim the volume, and write the intent.
//! 5. Mark it. Only the claim's winner may write that key.
//! 6. Verify, and list the holds. Only now is a forced claimant or a reader sure to see the mark.
//! 7. Delete the name and the data, in any order: the mark keeps everyone out of what is left.
//! 8. Delete the claims, the mark and the intent. Any sooner, a claim could be won again or an older
//!    manifest come into force while there is a name, or data be left with no intent.
//!
//! A full store takes no intent, claim or manifest. A removal then uses deletes alone: it deletes
//! what a racing clone or claimant reads last, and only then looks for their holds and claims.

use super::holds::require_unused;
use super::lease::{Lease, is_this_process};
use super::naming::announce;
use super::owner::require_available;
use super::rename::remove_spare_name;
use super::sweep::sweep_one;
use super::{Catalog, Error, Owner, Result, Takeover, VolumeInfo, keys, mirror};
use crate::format::envelope::Record;
use crate::format::record::{
    HostId, ImageRecord, Intent, Manifest, Phase, StreamKind, VolumeRecord,
};
use crate::format::{Name, StreamId};
use crate::store::Entry;

/// How many keys a purge deletes between two looks at the intent.
const PURGE_STEP: usize = 1000;

pub async fn remove_image(catalog: &Catalog, name: &Name) -> Result<()> {
    let image = catalog.names().image(name).await?;
    require_unused(
        format!("image {name}"),
        catalog.holds().users(image.id, None).await?,
    )?;
    let intent = Intent::for_image(name);
    let lease = match announce(catalog, image.id, &intent).await {
        Err(error) if error.is_full() => return delete_image(catalog, &image).await,
        other => other?,
    };
    unname_looked_up(catalog, image.id, &intent).await?;
    purge_announced(catalog, image.id, &intent, lease).await
}

/// Removes an image from a full store. If that is interrupted, `volume gc` finishes it or, while
/// the image is still whole, `repair` names it again.
async fn delete_image(catalog: &Catalog, image: &ImageRecord) -> Result<()> {
    let (stream, intent) = (image.id, Intent::for_image(&image.name));
    let name_key = keys::name(StreamKind::Image, &image.name);
    unname_looked_up(catalog, stream, &intent).await?;
    let users = catalog.holds().users(stream, None).await;
    if let Err(error) =
        users.and_then(|users| require_unused(format!("image {}", image.name), users))
    {
        catalog.create(&name_key, image).await?;
        mirror::add(catalog, &keys::name_mirror(stream), image).await;
        return Err(error);
    }
    delete_under(catalog, &keys::checkpoints(stream)).await?;
    delete_under(catalog, &keys::stream(stream)).await
}

async fn delete_under(catalog: &Catalog, prefix: &str) -> Result<()> {
    let listed = catalog.list(prefix, None).await?.into_iter();
    let keys: Vec<String> = listed.map(|entry| entry.key).collect();
    Ok(catalog.store.delete(&keys).await?)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Removed {
    Volume,
    /// The volume lives on under another name.
    NameOnly,
}

/// Use `volume::Host::remove`, which also minds this host's log.
pub async fn remove_volume(
    catalog: &Catalog,
    volume: &VolumeRecord,
    host: &HostId,
    takeover: Takeover,
) -> Result<Removed> {
    let prefix = keys::renames(volume.id);
    let (info, users, renames, _) = futures::join!(
        catalog.names().volume_info(volume.clone()),
        catalog.holds().users(volume.id, None),
        catalog.list(&prefix, None),
        catalog.create_only_works()
    );
    if !renames?.is_empty() && remove_spare_name(catalog, volume, host, takeover).await? {
        return Ok(Removed::NameOnly);
    }
    let remove = async {
        let released = match info {
            Ok(info) if info.is_released() => remove_released(catalog, &info, users?, host).await,
            Err(error @ Error::Store(_)) => Err(error),
            _ => Ok(false),
        };
        match released {
            Ok(false) | Err(Error::Outdated(_)) => {
                remove_announced(catalog, volume, host, takeover).await
            }
            other => other.map(drop),
        }
    };
    match remove.await {
        Err(error) if error.is_full() => delete_volume(catalog, volume, host, takeover).await?,
        Err(Error::Fenced { .. } | Error::Unknown { .. }) if was_swept(catalog, volume).await? => {}
        other => other?,
    }
    Ok(Removed::Volume)
}

/// A sweep finishes a removal that was paused for long enough, or an earlier one that died. It stops
/// when it meets this process's intent, and no sweep takes that up while the process lives.
async fn was_swept(catalog: &Catalog, volume: &VolumeRecord) -> Result<bool> {
    let named = catalog.names().find_volume(&volume.name).await?;
    if named.is_some_and(|named| named.id == volume.id) {
        return Ok(false);
    }
    if let Some(intent) = catalog.get::<Intent>(&keys::intent(volume.id)).await?
        && intent.heartbeat.as_ref().is_some_and(is_this_process)
    {
        sweep_one(catalog, volume.id, &intent).await?;
    }
    Ok(catalog.names().claimed_epochs(volume.id).await?.is_empty())
}

/// Takes the steps of [`remove_announced`] side by side where their order does not matter. False
/// if another host claims the volume first.
async fn remove_released(
    catalog: &Catalog,
    info: &VolumeInfo,
    users: Vec<String>,
    host: &HostId,
) -> Result<bool> {
    let volume = &info.record;
    let (stream, intent) = (volume.id, Intent::for_volume(volume));
    require_no_dependents(volume, &info.manifest, users)?;
    let (owner, lease) = match futures::join!(
        Owner::claim_released(catalog, info, host),
        announce(catalog, stream, &intent)
    ) {
        (Ok(Some(owner)), Ok(lease)) => (owner, lease),
        (Ok(Some(owner)), Err(error)) if !error.is_full() => {
            owner.abandon().await;
            return Err(error);
        }
        // The intent stays for the sweep, since it may be that of a rival removal by now.
        (owner, lease) => return owner.and(lease).map(|_| false),
    };
    mark(&owner).await?;
    // With the volume marked, no reader can open it, so the holds are final.
    let (prefix, key) = (keys::stream(stream), keys::intent(stream));
    let (listed, holds, named, announced, ()) = futures::try_join!(
        catalog.list(&prefix, None),
        catalog.holds().live(stream),
        is_own_name(catalog, stream, &intent),
        catalog.get(&key),
        owner.verify()
    )?;
    lease.stop().await;
    let (rest, newest) = split_off_newest_manifest(stream, listed);
    let (claims, data): (Vec<_>, Vec<_>) =
        (rest.into_iter()).partition(|key| is_claim(stream, key));
    let mut first = Vec::from_iter(named.then(|| keys::name(intent.kind, &intent.name)));
    first.push(keys::name_mirror(stream));
    let purges = holds.is_empty() && announced.as_ref().is_some_and(is_own);
    if purges {
        let data = (data.into_iter()).filter(|key| *key != keys::name_mirror(stream));
        first.extend(data.chain(holds_of(stream, &intent)));
    }
    let purge = async {
        for keys in first.chunks(PURGE_STEP) {
            let delete = async { Ok(catalog.store.delete(keys).await?) };
            let ((), goes_on) = futures::try_join!(delete, may_purge(catalog, stream, is_own))?;
            if !(purges && goes_on) {
                return Ok(false);
            }
        }
        let last = [claims, newest, vec![key.clone()]].concat();
        catalog.store.delete(&last).await?;
        Ok(true)
    };
    let purged = purge.await;
    (leave_rest_to_sweep(catalog, stream, &intent, purged).await).map(|()| true)
}

fn is_claim(stream: StreamId, key: &str) -> bool {
    key.starts_with(&keys::claims(stream)) || key.starts_with(&keys::claim_mirrors(stream))
}

async fn mark(owner: &Owner) -> Result<()> {
    let marked = owner.commit(|manifest| {
        manifest.phase = Phase::Removed;
        Ok(())
    });
    marked.await.inspect_err(|error| {
        if matches!(error, Error::Store(_)) && !error.is_full() {
            let volume = &owner.volume().name;
            tracing::warn!(%volume, "the removal may still take effect; run it again to finish it");
        }
    })
}

async fn remove_announced(
    catalog: &Catalog,
    volume: &VolumeRecord,
    host: &HostId,
    takeover: Takeover,
) -> Result<()> {
    // One whose removal was interrupted has no manifest, or one that says so.
    let manifest = match catalog.names().newest_manifest(volume.id).await {
        // It can be neither opened nor claimed, so this is the only way to be rid of it.
        Err(error) if error.is_repairable() && takeover == Takeover::Force => {
            let users = catalog.holds().users(volume.id, None).await?;
            require_unused(format!("volume {}", volume.name), users)?;
            None
        }
        other => other?,
    };
    let owner = match manifest {
        Some(mark) if mark.phase == Phase::Removed => {
            Some(Owner::claim_marked(catalog, volume, host, takeover, mark).await?)
        }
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
        if let Err(error) = require_no_dependents(volume, &owner.manifest().await, Vec::new()) {
            owner.abandon().await;
            return Err(error);
        }
        mark(&owner).await?;
    }
    unname_looked_up(catalog, volume.id, &intent).await?;
    purge_announced(catalog, volume.id, &intent, lease).await
}

/// Removes a volume from a full store. The name goes last, so that if this is interrupted, the
/// volume cannot be opened and `volume rm --force` finishes the work.
async fn delete_volume(
    catalog: &Catalog,
    volume: &VolumeRecord,
    host: &HostId,
    takeover: Takeover,
) -> Result<()> {
    let (stream, intent) = (volume.id, Intent::for_volume(volume));
    match catalog.names().volume_info(volume.clone()).await {
        Ok(info) => {
            require_available(catalog, &info, host, takeover).await?;
            require_no_dependents(volume, &info.manifest, Vec::new())?;
            withdraw_manifest(catalog, &info, takeover).await?;
        }
        Err(Error::Unknown { .. }) => {}
        Err(error) if error.is_repairable() && takeover == Takeover::Force => {}
        Err(error) => return Err(error),
    }
    // An owner that finds its claim gone is fenced.
    for prefix in [keys::claim_mirrors(stream), keys::claims(stream)] {
        delete_under(catalog, &prefix).await?;
    }
    let users = catalog.holds().users(stream, None).await?;
    require_unused(format!("volume {}", volume.name), users)?;
    for prefix in [keys::manifests, keys::checkpoints, keys::objects].map(|folder| folder(stream)) {
        delete_under(catalog, &prefix).await?;
    }
    catalog.store.delete(&holds_of(stream, &intent)).await?;
    unname_looked_up(catalog, stream, &intent).await?;
    delete_under(catalog, &keys::stream(stream)).await?;
    catalog.delete(keys::intent(stream)).await
}

/// Deletes a volume's manifests, after which no new claimant or reader can open it. If one came
/// first, this puts the manifest back and fails.
async fn withdraw_manifest(catalog: &Catalog, info: &VolumeInfo, takeover: Takeover) -> Result<()> {
    let (volume, manifest) = (&info.record, &info.manifest);
    let prefix = keys::manifests(volume.id);
    let key = keys::manifest(volume.id, manifest.epoch, manifest.revision);
    let listed = catalog.list(&prefix, None).await?.into_iter();
    let older = Vec::from_iter(listed.map(|entry| entry.key).filter(|other| *other < key));
    for keys in [older, vec![keys::mirror(&key), key.clone()]] {
        catalog.store.delete(&keys).await?;
    }
    let undisturbed = async {
        let (claim, later, users) = futures::try_join!(
            catalog.names().newest_claim(volume.id),
            catalog.list(&prefix, None),
            catalog.holds().users(volume.id, None)
        )?;
        let claimed = claim.is_some_and(|(epoch, _)| epoch > info.epoch);
        if !later.is_empty() || (claimed && takeover != Takeover::Force) {
            let name = &volume.name;
            return Err(Error::Invalid(format!(
                "another host has just changed volume {name}; try again"
            )));
        }
        require_unused(format!("volume {}", volume.name), users)
    };
    let outcome = undisturbed.await;
    if outcome.is_err() {
        mirror::put(catalog, &key, manifest.encode().into()).await?;
    }
    outcome
}

/// The keys of a stream's hold on its origin.
pub(super) fn holds_of(stream: StreamId, intent: &Intent) -> Vec<String> {
    let hold = intent.origin.map(|origin| keys::hold(origin, stream.0));
    hold.map_or_else(Vec::new, |key| vec![keys::mirror(&key), key])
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
        delete_name(catalog, stream, intent).await?;
    }
    Ok(())
}

/// Whether a name that has just led to this stream, perhaps by way of its mirror, still does.
async fn is_own_name(catalog: &Catalog, stream: StreamId, intent: &Intent) -> Result<bool> {
    match stream_named(catalog, intent).await {
        Err(error) if error.is_repairable() => Ok(true),
        found => Ok(found? == Some(stream)),
    }
}

/// Like [`unname`], for a name that has just led to this stream.
async fn unname_looked_up(catalog: &Catalog, stream: StreamId, intent: &Intent) -> Result<()> {
    if is_own_name(catalog, stream, intent).await? {
        delete_name(catalog, stream, intent).await?;
    }
    Ok(())
}

async fn delete_name(catalog: &Catalog, stream: StreamId, intent: &Intent) -> Result<()> {
    let name = catalog.delete(keys::name(intent.kind, &intent.name));
    futures::try_join!(name, catalog.delete(keys::name_mirror(stream))).map(drop)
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
    let purged = purge(catalog, stream, intent, is_own).await;
    leave_rest_to_sweep(catalog, stream, intent, purged).await
}

fn is_own(intent: &Intent) -> bool {
    intent.heartbeat.as_ref().is_none_or(is_this_process)
}

async fn leave_rest_to_sweep(
    catalog: &Catalog,
    stream: StreamId,
    intent: &Intent,
    purged: Result<bool>,
) -> Result<()> {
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
    let listed = catalog.list(&keys::stream(stream), None).await?;
    if !catalog.holds().live(stream).await?.is_empty() {
        return Ok(false);
    }
    let (doomed, mut last) = split_off_newest_manifest(stream, listed);
    last.extend(holds_of(stream, intent));
    let key = keys::intent(stream);
    for keys in (doomed.chunks(PURGE_STEP)).chain([&last[..], std::slice::from_ref(&key)]) {
        if !may_purge(catalog, stream, &expected).await? {
            return Ok(false);
        }
        catalog.store.delete(keys).await?;
    }
    Ok(true)
}

/// Whether a purge may take its next step. A `replicate` that needs the stream as an ancestor writes
/// a hold, and then an intent with no heartbeat, which looks like any other that has none.
async fn may_purge(
    catalog: &Catalog,
    stream: StreamId,
    expected: impl Fn(&Intent) -> bool,
) -> Result<bool> {
    let Some(now) = catalog.get(&keys::intent(stream)).await?.filter(expected) else {
        return Ok(false);
    };
    Ok(now.heartbeat.is_some() || catalog.holds().live(stream).await?.is_empty())
}

/// The newest manifest goes last, so that an older one never comes into force.
fn split_off_newest_manifest(stream: StreamId, listed: Vec<Entry>) -> (Vec<String>, Vec<String>) {
    let (all, manifests) = (listed.into_iter().map(|e| e.key), keys::manifests(stream));
    let revision = |key: &String| keys::position(key).filter(|_| key.starts_with(&manifests));
    let newest = all.clone().filter_map(|key| revision(&key)).max();
    all.partition(|key| newest.is_none() || revision(key) != newest)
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
