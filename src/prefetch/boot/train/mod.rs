//! Gives an image a plan and a pack: from its own boots, or from the image it was committed from.

pub mod background;
pub mod cluster;
pub mod content;
mod judge;
mod landmarks;
pub mod order;
pub mod relatives;
pub mod replay;
pub mod score;
mod search;

use jiff::Timestamp;

use super::pack::{self, StoredImage};
use super::reads::Boot;
use super::similarity::Footprint;
use super::store::{BootStore, KEPT_BOOTS};
use crate::catalog::{Catalog, Error, Result};
use crate::format::plan::{Basis, Block, Group, Plan};
use crate::format::record::ImageRecord;
use crate::format::trace::Recording;
use crate::uring::blocking;
use cluster::{Cluster, MAX_GROUPS, clusters};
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

/// Like [`train`], but leaves `current` in force if the boots hold nothing new, or if a plan made
/// from them would do worse on some kind of boot.
pub async fn retrain(
    catalog: &Catalog,
    image: &ImageRecord,
    mut settings: Settings,
    current: Option<Plan>,
) -> Result<Option<Plan>> {
    let stored = StoredImage::open(catalog, image).await?;
    let store = BootStore::of(catalog, image.id);
    let digest = |boot: Recording| (stored.boot(&boot.unstalled()), boot.about.latency_us);
    let boots = store.boots(KEPT_BOOTS, digest).await?;
    let (boots, latencies): (Vec<_>, Vec<_>) = boots.into_iter().unzip();
    let mut latencies: Vec<u64> = latencies.into_iter().flatten().collect();
    latencies.sort_unstable();
    let latency_us = latencies.get(latencies.len() / 2).copied();
    settings.latency = latency_us.map_or(settings.latency, |micros| micros as f64 / 1e6);
    let blocks = boots.iter().flat_map(|boot| boot.order.clone()).collect();
    let make_groups = move |stored: &StoredImage| {
        let tune = |cluster: &Cluster| order::tune(cluster, settings, &|block| stored.size(block));
        match current {
            Some(current) => improve(&current, &boots, tune, settings).unwrap_or_default(),
            None => clusters(&boots).iter().map(tune).collect(),
        }
    };
    let basis = (Basis::Trained, latency_us);
    publish(catalog, image, stored, basis, blocks, make_groups).await
}

/// The groups that should replace those of `current`, if any.
fn improve(
    current: &Plan,
    boots: &[Boot],
    tune: impl Fn(&Cluster) -> Group,
    settings: Settings,
) -> Option<Vec<Group>> {
    let is_comparable = |kind: &Cluster| judge::is_comparable(kind.blocks.len(), &current.groups);
    let mut kinds = cluster::kinds(boots);
    kinds.sort_by_key(|kind| !is_comparable(kind));
    let chosen = &kinds[..kinds.len().min(MAX_GROUPS)];
    let is_new = |kind| current.basis != Basis::Trained || !is_known(kind, current);
    if !is_comparable(chosen.first()?) || !chosen.iter().any(is_new) {
        return None;
    }
    let groups = chosen.iter().map(tune).collect();
    judge::replacement(groups, &current.groups, &kinds, settings)
}

fn is_known(cluster: &Cluster, plan: &Plan) -> bool {
    let blocks = Footprint::new(&cluster.blocks);
    let overlap = |group: &Group| Footprint::new(group.blocks()).jaccard(&blocks);
    (plan.groups.iter()).any(|group| overlap(group) >= UNCHANGED_FROM)
}

/// Gives a committed image its parent's plan, with a pack of its own frames.
pub async fn inherit(catalog: &Catalog, image: &ImageRecord) -> Result<Option<Plan>> {
    let Some(parent) = &image.parent else {
        return Ok(None);
    };
    let Some(plan) = BootStore::of(catalog, parent.id).plan().await? else {
        return Ok(None);
    };
    let groups = plan.groups;
    let stored = StoredImage::open(catalog, image).await?;
    let blocks = groups.iter().flat_map(Group::blocks).copied().collect();
    let basis = (Basis::Inherited(parent.name.clone()), plan.latency_us);
    publish(catalog, image, stored, basis, blocks, |_| groups).await
}

/// Measures `blocks`, and makes groups of them on a thread that may block. If there are any, it
/// stores them as the image's plan, with a pack.
async fn publish(
    catalog: &Catalog,
    image: &ImageRecord,
    mut stored: StoredImage,
    (basis, latency_us): (Basis, Option<u64>),
    blocks: Vec<Block>,
    make_groups: impl FnOnce(&StoredImage) -> Vec<Group> + Send + 'static,
) -> Result<Option<Plan>> {
    stored.measure(catalog, blocks).await?;
    let (groups, stored) = blocking(move || (make_groups(&stored), stored)).await;
    if groups.is_empty() {
        return Ok(None);
    }
    let plan = Plan {
        created: Timestamp::now(),
        basis,
        latency_us,
        pack: stored.index(&groups),
        groups,
    };
    let store = BootStore::of(catalog, image.id);
    pack::store(catalog, &store, &plan.pack).await?;
    store.publish(&plan).await?;
    require_alive(catalog, image).await?;
    Ok(Some(plan))
}

/// Call it after writing to an image's [`BootStore`]. Training takes no hold, so `image rm` may have
/// run meanwhile. If so, this deletes what was written.
pub async fn require_alive(catalog: &Catalog, image: &ImageRecord) -> Result<()> {
    let found = catalog.names().find_image(&image.name).await?;
    if found.is_some_and(|found| found.id == image.id) {
        return Ok(());
    }
    BootStore::of(catalog, image.id).clear().await?;
    let problem = format!("image {} was removed meanwhile", image.name);
    Err(Error::Invalid(problem))
}
