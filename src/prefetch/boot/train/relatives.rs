//! Zero-shot: which other images' boots to borrow for an image that has too few of its own.

use std::cmp::Reverse;

use futures::future::try_join_all;

use super::cluster::clusters;
use super::order;
use crate::catalog::{Catalog, Result};
use crate::format::StreamId;
use crate::format::plan::{Group, Tuning};
use crate::format::record::{ImageRecord, Labels};
use crate::format::trace::Recording;
use crate::prefetch::boot::BootStore;
use crate::prefetch::boot::reads::Boot;
use crate::prefetch::boot::similarity::{Footprint, medoid};

/// How many relatives are asked for their boots at once.
const RELATIVES_A_STEP: usize = 8;
/// How many relatives are asked at all.
const MAX_RELATIVES: usize = 64;
/// The choice is relaxed until there are this many boots.
pub const ENOUGH_BOOTS: usize = 5;
/// A borrowed boot must overlap the most credible one by this Jaccard index.
const MIN_JACCARD: f64 = 0.5;

/// How close another image of the same family is. Images with no family are one family.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tier {
    /// The same owner and the same tags.
    Tags,
    Owner,
    Family,
}

fn tier(ours: &Labels, theirs: &Labels) -> Option<Tier> {
    (ours.family == theirs.family).then(|| {
        match (ours.owner == theirs.owner, ours.tags == theirs.tags) {
            (true, true) => Tier::Tags,
            (true, false) => Tier::Owner,
            (false, _) => Tier::Family,
        }
    })
}

/// The relatives among `images`: by tier, then by tags in common, then the newest first.
fn nearest_first(labels: &Labels, mut images: Vec<ImageRecord>) -> Vec<ImageRecord> {
    images.retain(|image| tier(labels, &image.labels).is_some());
    images.sort_by_cached_key(|image| {
        let shared = |(key, value): &(&String, &String)| image.labels.tags.get(*key) == Some(value);
        let shared_tags = labels.tags.iter().filter(shared).count();
        (
            tier(labels, &image.labels),
            Reverse(shared_tags),
            Reverse(image.created),
        )
    });
    images
}

/// The relatives among `images` that have boots, nearest first, each with its latest few, until
/// there are `enough`.
pub async fn with_boots<T>(
    catalog: &Catalog,
    labels: &Labels,
    images: Vec<ImageRecord>,
    digest: fn(Recording) -> T,
    enough: impl Fn(&[(ImageRecord, Vec<T>)]) -> bool,
) -> Result<Vec<(ImageRecord, Vec<T>)>> {
    let mut relatives = nearest_first(labels, images);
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
        found.extend(step.iter().cloned().zip(boots));
        found.retain(|(_, boots)| !boots.is_empty());
    }
    Ok(found)
}

/// The plan of an image that is not trained. It searches for no weights: `tunings` are those of the
/// nearest relative's plan, if it has one.
pub fn zero_shot(own: Vec<Boot>, borrowed: Vec<Vec<Boot>>, tunings: &[Tuning]) -> Vec<Group> {
    let order = |cluster| order::reuse(cluster, tunings);
    clusters(&credible(own, borrowed))
        .iter()
        .map(order)
        .collect()
}

/// The boots to learn from: the image's `own`, and those `borrowed` that overlap them. With none of
/// its own, the measure is the most typical boot of the nearest relative.
///
/// `borrowed` holds each relative's boots, the nearest relative first.
fn credible(mut own: Vec<Boot>, borrowed: Vec<Vec<Boot>>) -> Vec<Boot> {
    let nearest = std::iter::once(&own)
        .chain(&borrowed)
        .find(|boots| !boots.is_empty());
    let footprint = |boot: &Boot| Footprint::new(&boot.order);
    let Some(nearest) = nearest.map(|boots| boots.iter().map(footprint).collect::<Vec<_>>()) else {
        return own;
    };
    let measure = &nearest[medoid(&nearest, Footprint::jaccard)];
    let overlaps = |boot: &Boot| footprint(boot).jaccard(measure) >= MIN_JACCARD;
    let wanted = ENOUGH_BOOTS.saturating_sub(own.len());
    own.extend(borrowed.into_iter().flatten().filter(overlaps).take(wanted));
    own
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Position;

    fn image(name: &str, family: &str, owner: &str, tags: &[&str]) -> ImageRecord {
        ImageRecord {
            saved: None,
            sector_size: Default::default(),
            name: name.parse().unwrap(),
            id: StreamId::random(),
            created: jiff::Timestamp::UNIX_EPOCH,
            size: 0,
            data_bytes: 0,
            stored_bytes: 0,
            position: Position::default(),
            labels: Labels {
                family: Some(family.into()),
                owner: Some(owner.into()),
                tags: tags.iter().map(|&tag| (tag.into(), "1".into())).collect(),
            },
            parent: None,
        }
    }

    #[test]
    fn relatives_are_ranked_by_family_then_owner_then_tags() {
        let images = vec![
            image("stranger", "fedora", "ann", &["a", "b"]),
            image("family", "debian", "bob", &["a", "b"]),
            image("owner", "debian", "ann", &[]),
            image("some-tags", "debian", "ann", &["a"]),
            image("tags", "debian", "ann", &["a", "b"]),
        ];
        let ranked = nearest_first(&image("new", "debian", "ann", &["a", "b"]).labels, images);
        let names: Vec<&str> = ranked.iter().map(|image| image.name.as_str()).collect();
        assert_eq!(names, ["tags", "some-tags", "owner", "family"]);
    }

    #[test]
    fn borrowing_stops_at_five_boots_and_skips_those_that_do_not_overlap() {
        let (near, unlike, far) = (
            Boot::reading(0..100),
            Boot::reading(80..180),
            Boot::reading(0..90),
        );
        let borrowed = vec![
            vec![],
            vec![near.clone(); 2],
            vec![unlike.clone(); 3],
            vec![far.clone(); 9],
        ];
        let chosen = credible(Vec::new(), borrowed.clone());
        assert_eq!(chosen, [vec![near; 2], vec![far; 3]].concat());
        assert_eq!(credible(vec![unlike.clone()], borrowed), vec![unlike; 4]);
    }
}
