//! Renaming volumes and their replicas.
//!
//! A rename writes the new name and then deletes the old one, so one that is cut short leaves both.
//! A note in the stream outlasts that state. A removal that finds a note looks for a second name,
//! and if there is one, takes away its own name and leaves the data.

use super::descent::if_intact;
use super::inventory::other_names;
use super::owner::require_available;
use super::replicate::in_the_way;
use super::{Catalog, Error, Owner, Result, Takeover, keys, mirror};
use crate::format::record::{HostId, StreamKind, VolumeRecord};
use crate::format::{Name, Token};

/// Moves a volume to another name. Its owner, if it has one, is not disturbed.
pub async fn rename_volume(catalog: &Catalog, from: &Name, to: &Name) -> Result<VolumeRecord> {
    let record = VolumeRecord {
        name: to.clone(),
        ..catalog.names().volume(from).await?
    };
    if from == to {
        return Err(Error::taken("volume", to));
    }
    let note = note_rename(catalog, &record).await?;
    if !catalog
        .create(&keys::name(StreamKind::Volume, to), &record)
        .await?
    {
        drop_note(catalog, note).await;
        return Err(Error::taken("volume", to));
    }
    let mirror_key = keys::name_mirror(record.id);
    let unnamed = catalog.delete(keys::name(StreamKind::Volume, from));
    futures::join!(unnamed, mirror::add(catalog, &mirror_key, &record)).0?;
    futures::join!(rename_hold(catalog, &record), drop_note(catalog, note)).0?;
    Ok(record)
}

/// Gives a replica its source's name and takes away any other. The name's mirror changes last, so
/// that the next pass sees a rename that was cut short.
pub(super) async fn follow_rename(to: &Catalog, owner: &Owner, is_named: bool) -> Result<()> {
    let volume = owner.volume();
    let mirror_key = keys::name_mirror(volume.id);
    let mirrored = if_intact(to.get::<VolumeRecord>(&mirror_key).await)?.flatten();
    if is_named && mirrored.is_some_and(|mirror| mirror.name == volume.name) {
        return Ok(());
    }
    let former = other_names::<VolumeRecord>(to, volume.id, &volume.name).await?;
    if let Some(record) = former.records.first() {
        to.put(&mirror_key, record).await?;
    }
    let note = note_rename(to, volume).await?;
    owner.verify().await?;
    if !is_named && !take_name(to, volume).await? {
        drop_note(to, note).await;
        return Err(in_the_way("volume", &volume.name));
    }
    for record in &former.records {
        give_up_name(to, record, volume).await?;
        tracing::info!(volume = %volume.name, from = %record.name, "renamed the replica");
    }
    mirror::add(to, &mirror_key, volume).await;
    if former.unreadable.is_none() {
        drop_note(to, note).await;
    }
    Ok(())
}

/// False if another volume has the name.
async fn take_name(catalog: &Catalog, volume: &VolumeRecord) -> Result<bool> {
    let key = keys::name(StreamKind::Volume, &volume.name);
    Ok(catalog.create(&key, volume).await? || has_name(catalog, volume).await?)
}

async fn has_name(catalog: &Catalog, volume: &VolumeRecord) -> Result<bool> {
    let named = catalog.names().find_volume(&volume.name).await?;
    Ok(named.is_some_and(|named| named.id == volume.id))
}

/// Deletes one of two names. Another process may be deleting the other, so each looks afterwards,
/// and puts its own back if it was the last.
async fn give_up_name(catalog: &Catalog, spare: &VolumeRecord, kept: &VolumeRecord) -> Result<()> {
    catalog
        .delete(keys::name(StreamKind::Volume, &spare.name))
        .await?;
    if has_name(catalog, kept).await? {
        return Ok(());
    }
    let advice = match take_name(catalog, spare).await? {
        true => "try again",
        false => "`foreblk repair` names it again",
    };
    Err(Error::Invalid(format!(
        "volume {} has just lost its other name, {}; {advice}",
        spare.name, kept.name
    )))
}

/// Takes away a volume's name if it has another. False if this is its only one.
pub(super) async fn remove_spare_name(
    catalog: &Catalog,
    volume: &VolumeRecord,
    host: &HostId,
    takeover: Takeover,
) -> Result<bool> {
    let name = &volume.name;
    let others = other_names::<VolumeRecord>(catalog, volume.id, name).await?;
    let Some(other) = others.records.first() else {
        return others.unreadable.map_or(Ok(false), |error| {
            Err(Error::Invalid(format!(
                "an interrupted rename may have left volume {name} with a second name; run \
                 `foreblk repair` first: {error}"
            )))
        });
    };
    match catalog.names().volume_info(volume.clone()).await {
        Ok(info) => require_available(catalog, &info, host, takeover).await?,
        Err(error @ Error::Store(_)) => return Err(error),
        // It is damaged or half removed, so no host is using the name.
        Err(_) => {}
    }
    give_up_name(catalog, volume, other).await?;
    mirror::add(catalog, &keys::name_mirror(volume.id), other).await;
    if let Err(error) = rename_hold(catalog, other).await {
        tracing::warn!(%error, "its origin may still list it under the old name");
    }
    tracing::warn!(
        "an interrupted rename left volume {name} with two names; only this one is removed, and \
         the volume stays as {}",
        other.name
    );
    Ok(true)
}

/// A clone's hold has its name, for those who ask what uses the origin.
async fn rename_hold(catalog: &Catalog, volume: &VolumeRecord) -> Result<()> {
    match volume.ancestry.first() {
        Some(origin) => {
            catalog
                .holds()
                .add_clone(origin, volume.id, &volume.name)
                .await
        }
        None => Ok(()),
    }
}

/// Returns the note's key. The note is never read, so damage to it does no harm.
async fn note_rename(catalog: &Catalog, renamed: &VolumeRecord) -> Result<String> {
    let key = format!("{}{}", keys::renames(renamed.id), Token::random());
    catalog.put(&key, renamed).await.map(|()| key)
}

/// A note that stays only makes a removal read every name.
async fn drop_note(catalog: &Catalog, key: String) {
    if let Err(error) = catalog.delete(key).await {
        tracing::debug!(%error, "cannot delete the note of a rename");
    }
}
