//! Zero-shot: which other images' boots to borrow for an image that has too few of its own.

use std::cmp::Reverse;

use crate::format::record::{ImageRecord, Labels};
use crate::prefetch::boot::reads::Boot;
use crate::prefetch::boot::similarity::{Footprint, medoid};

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
pub fn nearest_first(labels: &Labels, mut images: Vec<ImageRecord>) -> Vec<ImageRecord> {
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

/// The boots to learn from: the image's `own`, and those `borrowed` that overlap them. With none of
/// its own, the measure is the most typical boot of the nearest relative.
///
/// `borrowed` holds each relative's boots, the nearest relative first.
pub fn credible(mut own: Vec<Boot>, borrowed: Vec<Vec<Boot>>) -> Vec<Boot> {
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
    use crate::format::{Position, StreamId};

    fn image(name: &str, family: &str, owner: &str, tags: &[&str]) -> ImageRecord {
        ImageRecord {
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
