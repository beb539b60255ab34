//! Finds what to preload for a volume: its own last boot, its image's plan, or borrowed boots.

use futures::future::try_join_all;

use crate::catalog::{Catalog, Result};
use crate::format::plan::{Block, Group, PackIndex, Tuning};
use crate::format::record::{ImageRecord, ImageRef, Labels};
use crate::format::trace::Recording;
use crate::format::{Name, StreamId};
use crate::prefetch::boot::reads::{BLOCK_BYTES, Boot};
use crate::prefetch::boot::store::BootStore;
use crate::prefetch::boot::train::cluster::{Cluster, clusters};
use crate::prefetch::boot::train::order;
use crate::prefetch::boot::train::relatives;
use crate::prefetch::boot::train::relatives::ENOUGH_BOOTS;
use crate::uring::blocking;

/// How many relatives are asked for their boots at once.
const RELATIVES_A_STEP: usize = 8;
/// How many relatives are asked at all.
const MAX_RELATIVES: usize = 64;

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
    let own = blocking(move || {
        order::reuse(
            &Cluster::unfiltered(&[&digest(last_boot)]),
            &[],
            &typical_size,
        )
    });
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
    Boot::new(&recording.unstalled(), BLOCK_BYTES)
}

/// Sizes bear only on estimates of stall, which nobody reads of a plan that is not stored.
fn typical_size(_: Block) -> u32 {
    BLOCK_BYTES as u32 / 2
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
    let relatives_with_boots = relatives_with_boots(catalog, &labels, images, digest, |found| {
        found.iter().map(|(_, boots)| boots.len()).sum::<usize>() >= wanted
    })
    .await?;
    let (source, tunings) = match relatives_with_boots.first() {
        Some((nearest, _)) => (
            borrowed_from(&nearest.name, &own),
            tunings(catalog, nearest).await?,
        ),
        None => (OWN_BOOTS.to_owned(), Vec::new()),
    };
    let groups: Vec<Group> = blocking(move || {
        let boots = relatives::credible(
            own,
            relatives_with_boots
                .into_iter()
                .map(|(_, boots)| boots)
                .collect(),
        );
        let order = |cluster| order::reuse(cluster, &tunings, &typical_size);
        clusters(&boots).iter().map(order).collect()
    })
    .await;
    Ok((!groups.is_empty()).then_some(Choice {
        source,
        groups,
        pack: None,
    }))
}

const OWN_BOOTS: &str = "untrained boots of its image";

fn borrowed_from(nearest: &Name, own: &[Boot]) -> String {
    match own {
        [] => format!("borrowed from {nearest}"),
        _ => OWN_BOOTS.to_owned(),
    }
}

async fn tunings(catalog: &Catalog, image: &ImageRecord) -> Result<Vec<Tuning>> {
    let plan = BootStore::of(catalog, image.id).plan().await?;
    Ok(plan
        .iter()
        .flat_map(|plan| &plan.groups[0].bins)
        .map(|bin| bin.tuning)
        .collect())
}

/// The relatives among `images` that have boots, nearest first, each with its latest few, until
/// there are `enough`.
pub async fn relatives_with_boots<T>(
    catalog: &Catalog,
    labels: &Labels,
    images: Vec<ImageRecord>,
    digest: fn(Recording) -> T,
    enough: impl Fn(&[(ImageRecord, Vec<T>)]) -> bool,
) -> Result<Vec<(ImageRecord, Vec<T>)>> {
    let mut relatives = relatives::nearest_first(labels, images);
    relatives.truncate(MAX_RELATIVES);
    let mut found = Vec::new();
    for step in relatives.chunks(RELATIVES_A_STEP) {
        if enough(&found) {
            break;
        }
        let boots_of =
            |id| async move { BootStore::of(catalog, id).boots(ENOUGH_BOOTS, digest).await };
        let ids: Vec<StreamId> = step.iter().map(|relative| relative.id).collect();
        let boots = try_join_all(ids.into_iter().map(boots_of)).await?;
        found.extend(
            step.iter()
                .cloned()
                .zip(boots)
                .filter(|(_, boots)| !boots.is_empty()),
        );
    }
    Ok(found)
}
