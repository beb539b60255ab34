//! The name of an image's saved state, which is the only name that is ever overwritten.
//!
//! Both streams have an intent while the name moves, so the sweep removes whichever an interruption
//! leaves nameless. The old one stays for as long as it has clones.

use super::holds::require_unused;
use super::lease::{self, Lease};
use super::naming::{announce, publish};
use super::remove::discard;
use super::{Catalog, Error, Names, Result, keys, mirror, remove_image};
use crate::format::Name;
use crate::format::checkpoint::Checkpoint;
use crate::format::record::{ImageRecord, Intent, StreamKind};
use crate::format::saved::state_name;

impl Names<'_> {
    /// The saved state that has an image's name. It may be from an earlier image of that name.
    pub async fn find_saved_state(self, image: &Name) -> Result<Option<ImageRecord>> {
        let Ok(name) = state_name(image) else {
            return Ok(None);
        };
        let found = self.find_image(&name).await?;
        Ok(found.filter(|record| record.saved.is_some()))
    }

    /// The saved state that a new one of this name would replace.
    pub async fn replaceable(self, name: &Name) -> Result<Option<ImageRecord>> {
        match self.find_image(name).await? {
            Some(other) if other.saved.is_none() => Err(Error::Invalid(format!(
                "image {name} exists and is not a saved state; remove it to free its name"
            ))),
            found => Ok(found),
        }
    }
}

impl Catalog {
    /// The checkpoint that includes a saved state's memory. `None` for any other image.
    pub(super) async fn memory_checkpoint(
        &self,
        image: &ImageRecord,
    ) -> Result<Option<Checkpoint>> {
        let Some(saved) = &image.saved else {
            return Ok(None);
        };
        let checkpoint = self.objects().checkpoint(image.id, saved.position).await?;
        Ok(Some(checkpoint))
    }
}

/// Removes an image and its saved state, unless either is in use.
pub async fn remove_image_and_state(catalog: &Catalog, name: &Name) -> Result<()> {
    let names = catalog.names();
    if let Some(state) = names.find_saved_state(name).await?
        && let Some(image) = names.find_image(name).await?
    {
        let users = catalog.holds().users(image.id, None).await?;
        require_unused(format!("image {name}"), users)?;
        remove_image(catalog, &state.name).await?;
    }
    remove_image(catalog, name).await
}

/// Who else may write a new image's stream.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Writers {
    ThisProcess,
    /// Another `replicate` may have named it already, so only the sweep may remove it.
    AnyReplicator,
}

/// Gives a new image its name. A saved state takes it from an earlier one.
pub(super) async fn publish_image(
    catalog: &Catalog,
    intent: Intent,
    lease: Lease,
    prepared: Result<()>,
    record: &ImageRecord,
    writers: Writers,
) -> Result<()> {
    if record.saved.is_none() || prepared.is_err() {
        return publish(catalog, record.id, intent, lease, prepared, record).await;
    }
    let announce_old = async {
        require_no_rival(catalog, record).await?;
        let old = catalog.names().replaceable(&record.name).await?;
        let Some(old) = old.filter(|old| old.id != record.id) else {
            return Ok(None);
        };
        lease.require_unbroken().await?;
        Ok(Some((old.id, announce(catalog, old.id, &intent).await?)))
    };
    let (old, old_lease) = match announce_old.await {
        Ok(Some(old)) => old,
        Err(error) if writers == Writers::AnyReplicator => return Err(error),
        other => return publish(catalog, record.id, intent, lease, other.map(drop), record).await,
    };
    // If this fails, the name may still land. The sweep decides, once the leases are dead.
    overwrite_name(catalog, record).await?;
    lease.end().await;
    mirror::warn_if_failed(catalog.delete(keys::name_mirror(old)).await);
    discard(catalog, old, &intent, old_lease).await;
    Ok(())
}

pub(super) async fn overwrite_name(catalog: &Catalog, record: &ImageRecord) -> Result<()> {
    (catalog.put(&keys::name(StreamKind::Image, &record.name), record)).await?;
    mirror::add(catalog, &keys::name_mirror(record.id), record).await;
    Ok(())
}

/// Each writer has its intent before it looks for others, so no two overwrite the name at once.
async fn require_no_rival(catalog: &Catalog, record: &ImageRecord) -> Result<()> {
    let intents = catalog.readable_records::<Intent>(keys::INTENTS).await?;
    let own = keys::intent(record.id);
    let rivals: Vec<_> = (intents.iter())
        .filter(|(key, it)| *key != own && it.kind == StreamKind::Image && it.name == record.name)
        .filter_map(|(key, intent)| Some((key, intent.heartbeat.as_ref()?)))
        .collect();
    let lapsed = lease::lapsed(catalog, keys::INTENTS, rivals.clone()).await?;
    match rivals.iter().find(|(key, _)| !lapsed.contains(*key)) {
        None => Ok(()),
        Some((_, heartbeat)) => Err(Error::Invalid(format!(
            "process {} on {} is also writing {}; try again when it has ended, or an hour after \
             it was killed",
            heartbeat.process.pid, heartbeat.process.hostname, record.name
        ))),
    }
}
