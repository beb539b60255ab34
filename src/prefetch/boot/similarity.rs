//! How alike two boots are.

use crate::format::plan::Block;

/// Boots that correlate above this are of one kind.
pub const ALIKE: f64 = 0.7;

/// Presence is compared over the blocks that either boot read, and this share more that neither
/// did. Over the whole disk, any two boots of an image would correlate almost perfectly. At a
/// tenth, boots stop being alike when each reads about 4% that the other does not.
const UNREAD_SHARE: f64 = 0.1;

/// A boot's blocks in disk order, each with its place in the order of first reads.
#[derive(Debug, Clone)]
pub struct Footprint(Vec<(Block, u32)>);

impl Footprint {
    pub fn new(order: &[Block]) -> Self {
        let mut places: Vec<_> = order.iter().copied().zip(0..).collect();
        places.sort_unstable();
        Self(places)
    }

    /// The places that each block common to both has in each.
    fn shared<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = (f64, f64)> {
        let mut at = 0;
        self.0.iter().filter_map(move |&(block, place)| {
            while other.0.get(at)?.0 < block {
                at += 1;
            }
            (other.0[at].0 == block).then(|| (place.into(), other.0[at].1.into()))
        })
    }

    pub fn jaccard(&self, other: &Self) -> f64 {
        let both = self.shared(other).count();
        both as f64 / (self.0.len() + other.0.len() - both).max(1) as f64
    }

    /// The index of the footprint that correlates best with this one, if they are alike. Of equals, the last.
    pub fn most_alike<'a>(&self, others: impl Iterator<Item = &'a Self>) -> Option<usize> {
        let likeness = others.map(|other| self.correlation(other)).enumerate();
        let (index, likeness) = likeness.max_by(|a, b| a.1.total_cmp(&b.1))?;
        (likeness > ALIKE).then_some(index)
    }

    /// The lesser of two Pearson correlations: of what the boots read, and of the order.
    pub fn correlation(&self, other: &Self) -> f64 {
        let mut order = Moments::default();
        self.shared(other).for_each(|(x, y)| order.add(x, y, 1.0));
        let (ours, theirs) = (self.0.len() as f64, other.0.len() as f64);
        let unread = (ours + theirs - order.n) * UNREAD_SHARE;
        let presence = presence_correlation(order.n, ours - order.n, theirs - order.n, unread);
        presence.min(order.pearson().unwrap_or(1.0))
    }
}

/// The Pearson correlation of two vectors of ones and zeros, from how often each pair occurs.
pub fn presence_correlation(both: f64, only_first: f64, only_second: f64, neither: f64) -> f64 {
    let mut moments = Moments::default();
    moments.add(1.0, 1.0, both);
    moments.add(1.0, 0.0, only_first);
    moments.add(0.0, 1.0, only_second);
    moments.add(0.0, 0.0, neither);
    moments.pearson().unwrap_or(0.0)
}

/// The index of the item that is most similar to the others. Of equals, the last.
pub fn medoid<T>(items: &[T], similarity: impl Fn(&T, &T) -> f64) -> usize {
    let total = |item: &T| -> f64 { items.iter().map(|other| similarity(item, other)).sum() };
    let totals = items.iter().map(total).enumerate();
    let best = totals.max_by(|a, b| a.1.total_cmp(&b.1));
    best.map_or(0, |(index, _)| index)
}

/// At most `limit` items, evenly spread.
pub fn sample<T: Copy>(items: &[T], limit: usize) -> Vec<T> {
    let count = items.len().min(limit);
    (0..count)
        .map(|index| items[index * items.len() / count])
        .collect()
}

#[derive(Default)]
struct Moments {
    n: f64,
    x: f64,
    y: f64,
    xx: f64,
    yy: f64,
    xy: f64,
}

impl Moments {
    fn add(&mut self, x: f64, y: f64, times: f64) {
        self.n += times;
        self.x += x * times;
        self.y += y * times;
        self.xx += x * x * times;
        self.yy += y * y * times;
        self.xy += x * y * times;
    }

    /// Undefined if either vector is constant.
    fn pearson(&self) -> Option<f64> {
        let spread = (self.n * self.xx - self.x * self.x) * (self.n * self.yy - self.y * self.y);
        (spread > 0.0).then(|| (self.n * self.xy - self.x * self.y) / spread.sqrt())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(blocks: impl Iterator<Item = u32>) -> Footprint {
        Footprint::new(&blocks.map(Block).collect::<Vec<_>>())
    }

    #[test]
    fn boots_differ_by_what_they_read_or_by_its_order() {
        let base = of(0..1000);
        assert!(base.correlation(&base) > 0.999);
        assert!(base.correlation(&of((0..990).chain(5000..5010))) > ALIKE);
        assert!(base.correlation(&of((0..900).chain(5000..5100))) < ALIKE);
        assert!(base.correlation(&of((500..1000).chain(0..500))) < ALIKE);
        assert!(base.correlation(&of(0..0)) < ALIKE);
    }

    #[test]
    fn jaccard_is_the_shared_part_of_the_union() {
        assert_eq!(of(0..60).jaccard(&of(40..100)), 0.2);
    }
}
