//! Renaming volumes and their replicas.

use super::descent::if_intact;
use super::inventory::other_names;
use super::replicate::in_the_way;
use super::{Catalog, Error, Owner, Result, keys, mirror};
use crate::format::Name;
use crate::format::record::{StreamKind, VolumeRecord};

/// Moves a volume to another name. Its owner, if it has one, is not disturbed.
pub async fn rename_volume(catalog: &Catalog, from: &Name, to: &Name) -> Result<VolumeRecord> {
    let record = VolumeRecord {
        name: to.clone(),
        ..catalog.names().volume(from).await?
    };
    let key = keys::name(StreamKind::Volume, to);
    if from == to || !catalog.create(&key, &record).await? {
        return Err(Error::taken("volume", to));
    }
    let mirror_key = keys::name_mirror(record.id);
    let unnamed = catalog.delete(keys::name(StreamKind::Volume, from));
    futures::join!(unnamed, mirror::add(catalog, &mirror_key, &record)).0?;
    if let Some(origin) = record.ancestry.first() {
        catalog.holds().add_clone(origin, record.id, to).await?;
    }
    Ok(record)
}

/// Gives a replica its source's name and takes away any other, since removing one of two names
/// would remove the data of both. The name's mirror changes last, so it shows a rename that was cut
/// short.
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
    owner.verify().await?;
    let key = |name| keys::name(StreamKind::Volume, name);
    if !has_name
        && !to.create(&key(&volume.name), volume).await?
        && to.names().volume(&volume.name).await?.id != volume.id
    {
        return Err(in_the_way("volume", &volume.name));
    }
    for record in &former {
        to.delete(key(&record.name)).await?;
        tracing::info!(volume = %volume.name, from = %record.name, "renamed the replica");
    }
    mirror::add(to, &mirror_key, volume).await;
    Ok(())
}
