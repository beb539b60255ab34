//! Sorts boots into groups, as in ThinkAhead: trim the outliers, split into categories by how much
//! a boot reads, group each category by correlation, and pick each group's centroid.
//!
//! Blocks that hardly any boot reads are dropped before boots are compared, so noise cannot split a
//! group. The work is linear in the number of boots.

use hashbrown::HashMap;

use crate::format::plan::Block;
use crate::prefetch::boot::kinds::size_class;
use crate::prefetch::boot::reads::Boot;
use crate::prefetch::boot::similarity::{Footprint, medoid, sample};

/// One boot in this many is trimmed from each end of its size class: 2.5%.
const TRIM_ONE_IN: usize = 40;
/// A block must be read by one boot in this many of its group, and by two at least.
const KEEP_ONE_IN: usize = 10;
/// From this many boots on, one that resembles no other is dropped.
const BOOTS_TO_JUDGE_LONERS: usize = 5;
pub const MAX_GROUPS: usize = 4;
/// Bounds the comparisons when no two boots are alike.
const MAX_LEADERS: usize = 32;
const CENTROID_CANDIDATES: usize = 24;
const DENSITY_POINTS: usize = 256;

/// Boots that are alike.
#[derive(Debug)]
pub struct Cluster<'a> {
    pub members: Vec<&'a Boot>,
    pub centroid: &'a Boot,
    /// The blocks that are not noise, in disk order.
    pub blocks: Vec<Block>,
}

impl<'a> Cluster<'a> {
    /// All the boots, noise and all. There must be one.
    pub fn unfiltered(boots: &[&'a Boot]) -> Self {
        let footprints = |boot: &&'a Boot| (*boot, Footprint::new(&boot.order));
        let candidates: Vec<_> = sample(boots, CENTROID_CANDIDATES)
            .iter()
            .map(footprints)
            .collect();
        Self {
            members: boots.to_vec(),
            centroid: candidates[medoid(&candidates, |a, b| a.1.correlation(&b.1))].0,
            blocks: read_by(boots, 1),
        }
    }

    /// A group's size counts for more than its number of boots, so that a flood of short runs does
    /// not outrank real boots. A boot that no other confirms ranks last.
    fn importance(&self) -> (u64, usize) {
        let blocks = self.blocks.len();
        let confirmations = self.members.len() as u64 - 1;
        (confirmations * (blocks as u64).pow(2), blocks)
    }

    fn without_noise(boots: &[&'a Boot]) -> Self {
        let needed = (boots.len() / KEEP_ONE_IN).max(2).min(boots.len());
        Self {
            blocks: read_by(boots, needed),
            ..Self::unfiltered(boots)
        }
    }
}

/// The groups of a plan for `boots`: the first few of their [`kinds`].
pub fn clusters(boots: &[Boot]) -> Vec<Cluster<'_>> {
    let mut clusters = kinds(boots);
    clusters.truncate(MAX_GROUPS);
    clusters
}

/// All the groups among `boots`, the most important first. Boots that read nothing are in none.
pub fn kinds(boots: &[Boot]) -> Vec<Cluster<'_>> {
    let boots = trim(boots.iter().filter(|boot| !boot.order.is_empty()).collect());
    let readers = readers(&boots);
    let needed = (boots.len() / TRIM_ONE_IN).max(2);
    let cleaned = boots.iter().map(|&boot| {
        let mut order = boot.order.clone();
        order.retain(|block| readers[block] >= needed);
        // If most of a boot's blocks are rare, they are not noise.
        if order.len() * 2 < boot.order.len() {
            order.clone_from(&boot.order);
        }
        (order.len(), (boot, Footprint::new(&order)))
    });
    let mut clusters: Vec<Cluster> = (categories(cleaned.collect()).iter())
        .flat_map(|category| groups(category))
        .map(|members| Cluster::without_noise(&members))
        .collect();
    clusters.sort_by_key(|cluster| std::cmp::Reverse(cluster.importance()));
    if boots.len() >= BOOTS_TO_JUDGE_LONERS && clusters[0].members.len() > 1 {
        clusters.retain(|cluster| cluster.members.len() > 1);
    }
    clusters.retain(|cluster| !cluster.blocks.is_empty());
    clusters
}

fn trim(mut boots: Vec<&Boot>) -> Vec<&Boot> {
    boots.sort_by_key(|boot| boot.order.len());
    let mut kept = Vec::new();
    for class in boots.chunk_by(|a, b| size_class(a) == size_class(b)) {
        let outer = class.len() / TRIM_ONE_IN;
        kept.extend(&class[outer..class.len() - outer]);
    }
    kept
}

/// How many of the boots read each block.
fn readers(boots: &[&Boot]) -> HashMap<Block, usize> {
    let mut readers = HashMap::new();
    for &block in boots.iter().flat_map(|boot| &boot.order) {
        *readers.entry(block).or_default() += 1;
    }
    readers
}

fn read_by(boots: &[&Boot], at_least: usize) -> Vec<Block> {
    let mut readers = readers(boots);
    readers.retain(|_, count| *count >= at_least);
    let mut blocks: Vec<Block> = readers.into_keys().collect();
    blocks.sort_unstable();
    blocks
}

/// Splits items at the minima of the density of their sizes.
fn categories<T>(items: Vec<(usize, T)>) -> Vec<Vec<T>> {
    let sizes: Vec<f64> = items.iter().map(|&(size, _)| size as f64).collect();
    let cuts = density_minima(&sizes);
    let mut categories: Vec<Vec<T>> = (0..=cuts.len()).map(|_| Vec::new()).collect();
    for (size, item) in items {
        categories[cuts.partition_point(|&cut| cut < size as f64)].push(item);
    }
    categories
}

/// The local minima of a Gaussian kernel density estimate, in order.
fn density_minima(values: &[f64]) -> Vec<f64> {
    let n = values.len() as f64;
    let low = values.iter().copied().fold(f64::INFINITY, f64::min);
    let high = values.iter().copied().fold(0.0, f64::max);
    if low >= high {
        return Vec::new();
    }
    let mean = values.iter().sum::<f64>() / n;
    let squares = values.iter().map(|value| (value - mean).powi(2));
    let deviation = (squares.sum::<f64>() / n).sqrt();
    // Silverman's rule, with a floor so that a difference of a few blocks makes no peak.
    let width = (0.9 * deviation * n.powf(-0.2)).max(0.03 * mean).max(2.0);
    let point = |index: usize| low + (high - low) * index as f64 / DENSITY_POINTS as f64;
    let kernel = |distance: f64| (-0.5 * (distance / width).powi(2)).exp();
    let density_at = |at: f64| values.iter().map(|value| kernel(value - at)).sum();
    let density: Vec<f64> = (0..=DENSITY_POINTS).map(point).map(density_at).collect();
    (1..DENSITY_POINTS)
        .filter(|&at| density[at] < density[at - 1] && density[at] <= density[at + 1])
        .map(point)
        .collect()
}

/// Groups one category. A first pass gathers boots around the first of each kind; a second
/// gathers them around what turned out to be typical, so the order of the boots matters little.
fn groups<'a>(category: &[(&'a Boot, Footprint)]) -> Vec<Vec<&'a Boot>> {
    let typical = |members: &Vec<usize>| {
        let candidates = sample(members, CENTROID_CANDIDATES);
        candidates[medoid(&candidates, |&a, &b| {
            category[a].1.correlation(&category[b].1)
        })]
    };
    let centroids = gather(category, Vec::new()).iter().map(typical).collect();
    let boots = |members: Vec<usize>| members.into_iter().map(|at| category[at].0).collect();
    gather(category, centroids).into_iter().map(boots).collect()
}

/// Puts each boot with the leader that it is most like, or makes it a leader.
fn gather(category: &[(&Boot, Footprint)], mut leaders: Vec<usize>) -> Vec<Vec<usize>> {
    let mut groups = vec![Vec::new(); leaders.len()];
    for (index, (_, footprint)) in category.iter().enumerate() {
        if let Some(group) = footprint.most_alike(leaders.iter().map(|&at| &category[at].1)) {
            groups[group].push(index);
            continue;
        }
        // Make room by dropping the oldest leader whose group has no other member.
        if leaders.len() == MAX_LEADERS {
            let Some(lonely) = groups.iter().position(|group| group.len() == 1) else {
                continue;
            };
            leaders.remove(lonely);
            groups.remove(lonely);
        }
        leaders.push(index);
        groups.push(vec![index]);
    }
    groups.retain(|group| !group.is_empty());
    groups
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shape(boots: &[Boot]) -> Vec<(usize, usize)> {
        clusters(boots)
            .iter()
            .map(|c| (c.members.len(), c.blocks.len()))
            .collect()
    }

    #[test]
    fn one_boot_is_one_group_and_none_is_none() {
        assert_eq!(shape(&[Boot::reading(0..50)]), [(1, 50)]);
        assert_eq!(shape(&[Boot::default()]), []);
    }

    #[test]
    fn what_only_one_boot_reads_is_dropped() {
        let noisy = |at: u32| Boot::reading((0..200).chain(at..at + 60));
        assert_eq!(shape(&[noisy(1000), noisy(2000)]), [(2, 200)]);
    }

    #[test]
    fn an_aborted_boot_does_not_shrink_the_plan() {
        assert_eq!(
            shape(&[Boot::reading(0..20), Boot::reading(0..300)])[0],
            (1, 300)
        );
        let mut boots = vec![Boot::reading(0..300); 4];
        boots.push(Boot::reading(0..20));
        assert_eq!(shape(&boots), [(4, 300)]);
    }

    #[test]
    fn roles_of_one_size_are_told_apart_by_correlation() {
        let role = |at: u32| Boot::reading((0..500).chain(at..at + 60));
        let boots = [role(1000), role(2000), role(1000), role(2000), role(2000)];
        assert_eq!(shape(&boots), [(3, 560), (2, 560)]);
        assert_eq!(clusters(&boots)[0].centroid, &boots[1]);
    }

    #[test]
    fn the_density_is_cut_between_its_peaks_only() {
        let sizes = |peak: f64| (0..20).map(move |step| peak + f64::from(step));
        assert!(density_minima(&sizes(400.0).collect::<Vec<_>>()).is_empty());
        let cuts = density_minima(&sizes(400.0).chain(sizes(900.0)).collect::<Vec<_>>());
        assert!(
            matches!(cuts[..], [cut] if (500.0..800.0).contains(&cut)),
            "{cuts:?}"
        );
    }

    #[test]
    fn two_boots_among_a_hundred_short_runs_are_the_first_group() {
        let mut boots = vec![Boot::reading(0..1800); 2];
        boots.extend(vec![Boot::reading(5000..5040); 98]);
        assert_eq!(shape(&boots), [(2, 1800), (94, 40)]);
    }

    #[test]
    fn ten_thousand_boots_lose_their_outliers_and_keep_their_two_kinds() {
        let boot = |index: u32| match index % 100 {
            0 => Boot::reading(0..20),
            1 => Boot::reading(0..60),
            2..40 => Boot::reading((0..30).chain(500..520).chain([10_000 + index])),
            _ => Boot::reading((0..40).chain([10_000 + index])),
        };
        let boots: Vec<Boot> = (0..10_000).map(boot).collect();
        assert_eq!(shape(&boots), [(5850, 40), (3650, 50)]);
    }
}
