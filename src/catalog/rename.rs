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
    let hold = async {
        match record.ancestry.first() {
            Some(origin) => catalog.holds().add_clone(origin, record.id, to).await,
            None => Ok(()),
        }
    };
    futures::join!(hold, drop_note(catalog, note)).0?;
    Ok(record)
}

/// Gives a replica its source's name and takes away any other. The name's mirror changes last, so
/// that the next pass sees a rename that was cut short.
pub(super) async fn follow_rename(to: &Catalog, owner: &Owner, has_name: bool) -> Result<()> {
    let volume = owner.volume();
    let mirror_key = keys::name_mirror(volume.id);
    let mirrored = if_intact(to.get::<VolumeRecord>(&mirror_key).await)?.flatten();
    if has_name && mirrored.is_some_and(|mirror| mirror.name == volume.name) {
        return Ok(());
    }
    let former = other_names::<VolumeRecord>(to, volume.id, &volume.name).await?;
    if let Some(record) = former.first() {
        to.put(&mirror_key, record).await?;
    }
    let note = note_rename(to, volume).await?;
    owner.verify().await?;
    let key = |name| keys::name(StreamKind::Volume, name);
    if !has_name
        && !to.create(&key(&volume.name), volume).await?
        && to.names().volume(&volume.name).await?.id != volume.id
    {
        drop_note(to, note).await;
        return Err(in_the_way("volume", &volume.name));
    }
    for record in &former {
        to.delete(key(&record.name)).await?;
        tracing::info!(volume = %volume.name, from = %record.name, "renamed the replica");
    }
    futures::join!(mirror::add(to, &mirror_key, volume), drop_note(to, note));
    Ok(())
}

/// Takes away a volume's name if it has another. False if this is its only one.
pub(super) async fn remove_spare_name(
    catalog: &Catalog,
    volume: &VolumeRecord,
    host: &HostId,
    takeover: Takeover,
) -> Result<bool> {
    let others = other_names::<VolumeRecord>(catalog, volume.id, &volume.name).await?;
    let Some(other) = others.first() else {
        return Ok(false);
    };
    match catalog.names().volume_info(volume.clone()).await {
        Ok(info) => require_available(catalog, &info, host, takeover).await?,
        Err(error @ Error::Store(_)) => return Err(error),
        // It is damaged or half removed, so no host is using the name.
        Err(_) => {}
    }
    mirror::add(catalog, &keys::name_mirror(volume.id), other).await;
    catalog
        .delete(keys::name(StreamKind::Volume, &volume.name))
        .await?;
    tracing::warn!(
        "an interrupted rename left volume {} with two names; only this one is removed, and the \
         data stays as volume {}",
        volume.name,
        other.name
    );
    Ok(true)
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
