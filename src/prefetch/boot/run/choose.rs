//! Finds what to preload for a volume: its own last boot, its image's plan, or borrowed boots.

use crate::catalog::{Catalog, Result};
use crate::format::StreamId;
use crate::format::plan::{Basis, Group, PackIndex};
use crate::format::record::ImageRef;
use crate::format::trace::Recording;
use crate::prefetch::boot::reads::Boot;
use crate::prefetch::boot::store::BootStore;
use crate::prefetch::boot::train::cluster::Cluster;
use crate::prefetch::boot::train::order;
use crate::prefetch::boot::train::relatives::{self, ENOUGH_BOOTS};
use crate::uring::blocking;

#[derive(Default)]
pub struct Choice {
    /// Where the first group came from, for people to read.
    pub source: String,
    /// At least one.
    pub groups: Vec<Group>,
    pub pack: Option<PackIndex>,
    /// It rests on other images' boots alone.
    pub foreign: bool,
}

/// The volume's last boot and its image's plan, in one round trip to the store.
pub async fn choose(
    catalog: &Catalog,
    volume: StreamId,
    image: Option<&ImageRef>,
) -> Result<Option<Choice>> {
    let plan = async {
        match image {
            Some(image) => BootStore::of(catalog, image.id).plan().await,
            None => Ok(None),
        }
    };
    let own = BootStore::of(catalog, volume);
    let (plan, last_boot) = futures::try_join!(plan, own.last_boot())?;
    let mut choice = plan.map(|plan| Choice {
        source: plan.basis.to_string(),
        foreign: plan.basis != Basis::Trained,
        groups: plan.groups,
        pack: Some(plan.pack),
    });
    if let Some(last_boot) = last_boot {
        let own = blocking(move || order::reuse(&Cluster::unfiltered(&[&digest(last_boot)]), &[]));
        // The image's groups stay, in case the guest follows one of them.
        let choice = choice.get_or_insert_default();
        choice.groups.insert(0, own.await);
        choice.source = "its last boot".into();
        choice.foreign = false;
    }
    Ok(choice)
}

fn digest(recording: Recording) -> Boot {
    Boot::of(&recording.unstalled())
}

/// Zero-shot: orders borrowed boots with the weights of the nearest relative.
pub async fn borrow(catalog: &Catalog, image: Option<&ImageRef>) -> Result<Option<Choice>> {
    let Some(image) = image else {
        return Ok(None);
    };
    let boot_store = BootStore::of(catalog, image.id);
    let (own, mut images) = futures::try_join!(
        boot_store.boots(ENOUGH_BOOTS, digest),
        catalog.names().images()
    )?;
    let Some(at) = images.iter().position(|other| other.id == image.id) else {
        return Ok(None);
    };
    let labels = images.swap_remove(at).labels;
    let wanted = ENOUGH_BOOTS - own.len();
    let related = relatives::with_boots(catalog, &labels, images, digest, |found| {
        found.iter().map(|(_, boots)| boots.len()).sum::<usize>() >= wanted
    })
    .await?;
    let mut source = "untrained boots of its image".to_owned();
    let (mut tunings, foreign) = (Vec::new(), own.is_empty());
    if let Some((nearest, _)) = related.first() {
        if foreign {
            source = format!("borrowed from {}", nearest.name);
        }
        let plan = BootStore::of(catalog, nearest.id).plan().await?;
        tunings.extend(plan.iter().flat_map(|plan| plan.groups[0].tunings()));
    }
    let borrowed = related.into_iter().map(|(_, boots)| boots).collect();
    let groups = blocking(move || relatives::zero_shot(own, borrowed, &tunings)).await;
    Ok((!groups.is_empty()).then_some(Choice {
        source,
        groups,
        pack: None,
        foreign,
    }))
}
