//! Finds what to preload for a volume: its own last boot, its image's plan, or borrowed boots.

use crate::catalog::{Catalog, Result};
use crate::format::StreamId;
use crate::format::plan::{Group, PackIndex};
use crate::format::record::ImageRef;
use crate::format::trace::Recording;
use crate::prefetch::boot::reads::Boot;
use crate::prefetch::boot::store::BootStore;
use crate::prefetch::boot::train::cluster::Cluster;
use crate::prefetch::boot::train::order;
use crate::prefetch::boot::train::relatives;
use crate::prefetch::boot::train::relatives::ENOUGH_BOOTS;
use crate::uring::blocking;

pub struct Choice {
    /// Where the first group came from, for people to read.
    pub source: String,
    /// At least one.
    pub groups: Vec<Group>,
    pub pack: Option<PackIndex>,
}

/// With a plan or a last boot, this takes one round trip to the store.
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
    let planned = plan.map(|plan| Choice {
        source: plan.basis.to_string(),
        groups: plan.groups,
        pack: Some(plan.pack),
    });
    Ok(match (last_boot, planned, image) {
        (Some(last_boot), planned, _) => Some(after(last_boot, planned).await),
        (None, None, Some(image)) => borrow(catalog, image).await?,
        (None, planned, _) => planned,
    })
}

/// Puts a volume's own boot first. The image's groups stay, in case the guest follows one of them.
async fn after(last_boot: Recording, planned: Option<Choice>) -> Choice {
    let own = blocking(move || order::reuse(&Cluster::unfiltered(&[&digest(last_boot)]), &[]));
    let (mut groups, pack) =
        planned.map_or((Vec::new(), None), |choice| (choice.groups, choice.pack));
    groups.insert(0, own.await);
    Choice {
        source: "its last boot".into(),
        groups,
        pack,
    }
}

fn digest(recording: Recording) -> Boot {
    Boot::of(&recording.unstalled())
}

/// Zero-shot: orders borrowed boots with the weights of the nearest relative.
async fn borrow(catalog: &Catalog, image: &ImageRef) -> Result<Option<Choice>> {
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
    let mut tunings = Vec::new();
    if let Some((nearest, _)) = related.first() {
        if own.is_empty() {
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
    }))
}
