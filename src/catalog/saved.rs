//! The name of an image's saved state, which passes from one stream to the next without a gap.
//!
//! The new state takes the name while the old one still has it. Lookups prefer the later of the two,
//! until the old one has been removed. Its data stays for as long as it has clones.

use super::error::{Error, Result};
use super::handle::Catalog;
use super::holds::require_unused;
use super::keys::Pointer;
use super::names::{Names, Verdict, latest};
use super::naming::{put_pointer, require_name_free};
use super::remove::{Removal, remove_image};
use crate::format::checkpoint::Checkpoint;
use crate::format::record::{ImageRecord, StreamKind};
use crate::format::saved::state_name;
use crate::format::{Name, Revision, StreamId};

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

/// Removes an image and its saved state, unless either is in use. Returns their streams.
pub async fn remove_image_and_state(catalog: &Catalog, name: &Name) -> Result<Vec<StreamId>> {
    let names = catalog.names();
    let mut removed = Vec::new();
    if let Some(state) = names.find_saved_state(name).await?
        && let Some(image) = names.find_image(name).await?
    {
        let users = catalog.holds().users(image.id, None).await?;
        require_unused(format!("image {name}"), users)?;
        remove_replaced(catalog, &state).await;
        removed.push(remove_image(catalog, &state.name).await?);
    }
    removed.push(remove_image(catalog, name).await?);
    Ok(removed)
}

/// Points a name at an image's coming manifest, and fails unless the image may take the name.
/// Returns the saved state that it is to replace.
pub(super) async fn reserve_image_name(
    catalog: &Catalog,
    image: &ImageRecord,
    revision: Revision,
) -> Result<Option<ImageRecord>> {
    let mut replaced = None;
    if image.saved.is_some() {
        replaced = catalog.names().replaceable(&image.name).await?;
    }
    if let Some(replaced) = &replaced {
        remove_replaced(catalog, replaced).await;
    }
    let pointer = Pointer {
        kind: StreamKind::Image,
        name: image.name.clone(),
        stream: image.id,
        revision,
    };
    put_pointer(catalog, &pointer).await?;
    require_name_free(catalog, &pointer, replaced.as_ref().map(|it| it.id)).await?;
    Ok(replaced)
}

/// Removes the earlier saved states that still have the name of `state`. One that stays does no
/// harm, and goes when the name is next replaced or removed.
pub(super) async fn remove_replaced(catalog: &Catalog, state: &ImageRecord) {
    if state.saved.is_none() {
        return;
    }
    let (names, kind, name) = (catalog.names(), StreamKind::Image, &state.name);
    let remove = async {
        for pointer in latest(&names.pointers(kind, name).await?) {
            if let Verdict::Agrees(manifest) = names.judge(&pointer).await?
                && (manifest.image()).is_some_and(|other| other.created < state.created)
            {
                let removal = Removal {
                    catalog,
                    kind,
                    name,
                    stream: pointer.stream,
                    unforced_by: None,
                    when_unused: true,
                };
                removal.run().await?;
            }
        }
        Result::<()>::Ok(())
    };
    if let Err(error) = remove.await {
        tracing::warn!(%error, "cannot remove the saved state that {name} replaces");
    }
}
