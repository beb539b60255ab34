//! Gives an image a plan and a pack: from its own boots, or from the image it was committed from.

pub mod background;
pub mod cluster;
pub mod content;
pub mod order;
pub mod relatives;
pub mod replay;
pub mod score;
mod search;

use jiff::Timestamp;

use super::pack;
use super::pack::StoredImage;
use super::reads::Boot;
use super::similarity::Footprint;
use super::store::{BootStore, KEPT_BOOTS};
use crate::catalog::{Catalog, Error, Result};
use crate::format::plan::{Basis, Group, Plan};
use crate::format::record::ImageRecord;
use crate::uring::blocking;
use cluster::{Cluster, clusters};
use order::Settings;

/// A group whose blocks overlap those of the plan in force by this much is nothing new.
const UNCHANGED_FROM: f64 = 0.98;

/// Trains on the image's stored boots, and publishes the result.
pub async fn train(catalog: &Catalog, image: &ImageRecord, settings: Settings) -> Result<Plan> {
    retrain(catalog, image, settings, None).await?.ok_or_else(|| {
        Error::Invalid(format!(
            "image {0} has no recorded boot that reads its data; attach a volume of it, boot it \
             and detach it, or run `foreblk image trace add {0} FILE`",
            image.name
        ))
    })
}

/// Like [`train`], but does nothing if there is nothing to learn that `current` does not know.
pub async fn retrain(
    catalog: &Catalog,
    image: &ImageRecord,
    settings: Settings,
    current: Option<Plan>,
) -> Result<Option<Plan>> {
    let mut stored = StoredImage::open(catalog, image).await?;
    let boots = BootStore::of(catalog, image.id)
        .boots(KEPT_BOOTS, |recording| {
            let mut boot = Boot::of(&recording.unstalled());
            boot.order.retain(|&block| stored.has_data(block));
            boot
        })
        .await?;
    stored
        .measure(catalog, boots.iter().flat_map(|boot| &boot.order).copied())
        .await?;
    let (stored, groups) = blocking(move || {
        let mut clusters = clusters(&boots);
        if current.is_some_and(|plan| clusters.iter().all(|cluster| is_known(cluster, &plan))) {
            clusters.clear();
        }
        let tune = |cluster| order::tune(cluster, settings, &|block| stored.size(block));
        let groups: Vec<Group> = clusters.iter().map(tune).collect();
        (stored, groups)
    })
    .await;
    publish(catalog, image, &stored, Basis::Trained, groups).await
}

fn is_known(cluster: &Cluster, plan: &Plan) -> bool {
    let blocks = Footprint::new(&cluster.blocks);
    let overlap = |group: &Group| Footprint::new(&group.bins[0].order).jaccard(&blocks);
    plan.groups
        .iter()
        .any(|group| overlap(group) >= UNCHANGED_FROM)
}

/// Gives a committed image its parent's plan, with a pack of its own frames.
pub async fn inherit(catalog: &Catalog, image: &ImageRecord) -> Result<Option<Plan>> {
    let Some(parent) = &image.parent else {
        return Ok(None);
    };
    let Some(Plan { groups, .. }) = BootStore::of(catalog, parent.id).plan().await? else {
        return Ok(None);
    };
    let mut stored = StoredImage::open(catalog, image).await?;
    let blocks = groups.iter().flat_map(|group| &group.bins[0].order);
    stored.measure(catalog, blocks.copied()).await?;
    publish(
        catalog,
        image,
        &stored,
        Basis::Inherited(parent.name.clone()),
        groups,
    )
    .await
}

/// Builds the pack for these groups, if there are any, and stores it with the plan.
pub async fn publish(
    catalog: &Catalog,
    image: &ImageRecord,
    stored: &StoredImage,
    basis: Basis,
    groups: Vec<Group>,
) -> Result<Option<Plan>> {
    if groups.is_empty() {
        return Ok(None);
    }
    let plan = Plan {
        created: Timestamp::now(),
        basis,
        pack: stored.index(&groups),
        groups,
    };
    let boot_store = BootStore::of(catalog, image.id);
    boot_store
        .publish(&plan, pack::build(catalog, &plan.pack).await?)
        .await?;
    require_alive(catalog, image).await?;
    Ok(Some(plan))
}

/// To be called after writing to an image's library. Learning takes no hold, so that it never
/// stands in the way of `image rm`; what a removal may have missed is cleared away here instead.
pub async fn require_alive(catalog: &Catalog, image: &ImageRecord) -> Result<()> {
    if catalog
        .names()
        .find_image(&image.name)
        .await?
        .is_some_and(|found| found.id == image.id)
    {
        return Ok(());
    }
    BootStore::of(catalog, image.id).forget().await?;
    Err(Error::Invalid(format!(
        "image {} was removed meanwhile",
        image.name
    )))
}
