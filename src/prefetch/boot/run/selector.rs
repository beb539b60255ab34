//! The run-time policy: which order to preload in, given the live reads and the link.
//!
//! It is pure, so the daemon and the simulator run the same code. It follows one group at one
//! bandwidth bin, changes either when the evidence says so, and stops while the plan is wrong.

use std::collections::VecDeque;

use hashbrown::{HashMap, HashSet};

use crate::format::plan::{Block, Group};
use crate::prefetch::arbiter::PlanFit;
use crate::prefetch::boot::pack::{USUAL_BANDWIDTH, nearest_bin, remoteness};
use crate::prefetch::boot::similarity::{ALIKE, presence_correlation};

/// Another bin must be nearer by this factor, so that an estimate on a border does not flap.
const BIN_MARGIN: f64 = 1.25;

/// How many of the latest new blocks are compared with the centroids.
const RECENT: usize = 32;
/// Another centroid must correlate better than the current one by this much.
const SWITCH_MARGIN: f64 = 0.1;
/// A block agrees with a centroid if it comes at most this many places, and a tenth, too early.
const EARLY_PLACES: usize = 64;

/// The plan is wrong when it holds under a quarter both of the recent blocks and of this many. The
/// longer view carries it over one changed file, such as a new initrd.
const MEMORY: usize = 256;
const WRONG_BELOW: f64 = 0.25;
const RIGHT_FROM: f64 = 0.5;
/// The fit is exact when this many of the latest blocks were all in the plan.
const UNPLANNED_WINDOW: usize = 4;
/// The plan has failed once it lacks this many blocks, and more than one in this many of all so far.
const FAILED_FROM: usize = 16;
const FAILED_ONE_IN: usize = 10;

pub struct PlanSelector {
    groups: Vec<Group>,
    /// For each group, the place at which it expects each of its blocks.
    places: Vec<HashMap<Block, usize>>,
    group: usize,
    bandwidth: f64,
    bin: usize,
    backed_off: bool,
    /// The queue has changed since it was last taken.
    changed: bool,
    seen: HashSet<Block>,
    /// How many of the blocks seen are in some group.
    progress: usize,
    /// For each of the latest blocks that are in some group, a bit for each group that it agrees with.
    agreement: VecDeque<u32>,
    /// For each of the latest blocks, whether it is in some group.
    planned: VecDeque<bool>,
}

impl PlanSelector {
    /// Starts with the first group. There must be one.
    pub fn new(mut groups: Vec<Group>, bandwidth: Option<f64>) -> Self {
        groups.truncate(u32::BITS as usize);
        let places = |group: &Group| {
            // The centroid's own place for a block overrides the one that the order gives.
            let ordered = group.blocks().iter().copied().zip(0..);
            ordered
                .chain(group.centroid.iter().copied().zip(0..))
                .collect()
        };
        let bandwidth = bandwidth.unwrap_or(USUAL_BANDWIDTH);
        Self {
            places: groups.iter().map(places).collect(),
            bin: nearest_bin(&groups[0], bandwidth),
            groups,
            group: 0,
            bandwidth,
            backed_off: false,
            changed: true,
            seen: HashSet::new(),
            progress: 0,
            agreement: VecDeque::new(),
            planned: VecDeque::new(),
        }
    }

    pub fn group(&self) -> usize {
        self.group
    }

    pub fn fit(&self) -> PlanFit {
        let mut latest = self.planned.iter().rev().take(UNPLANNED_WINDOW);
        if self.backed_off {
            PlanFit::Wrong
        } else if latest.all(|&planned| planned) {
            PlanFit::Exact
        } else {
            PlanFit::Partial
        }
    }

    /// Whether so much of the boot so far was outside the plan that the rest will miss too.
    pub fn has_failed(&self) -> bool {
        let unplanned = self.seen.len() - self.progress;
        unplanned >= FAILED_FROM && unplanned > self.seen.len() / FAILED_ONE_IN
    }

    /// Has [`Self::take_queue`] give the queue again.
    pub fn repeat_queue(&mut self) {
        self.changed = true;
    }

    /// All the blocks of the current group, in the current order.
    pub fn order(&self) -> &[Block] {
        &self.groups[self.group].bins[self.bin].order
    }

    /// What to preload from now on, if that has changed.
    pub fn take_queue(&mut self) -> Option<Vec<Block>> {
        std::mem::take(&mut self.changed).then(|| {
            let order = if self.backed_off { &[] } else { self.order() };
            order
                .iter()
                .copied()
                .filter(|block| !self.seen.contains(block))
                .collect()
        })
    }

    /// Takes a new estimate of the link, in bytes a second.
    pub fn set_bandwidth(&mut self, bandwidth: f64) {
        self.bandwidth = bandwidth;
        let group = &self.groups[self.group];
        let nearest = nearest_bin(group, bandwidth);
        if remoteness(group, nearest, bandwidth) * BIN_MARGIN
            < remoteness(group, self.bin, bandwidth)
        {
            self.changed |= group.bins[nearest].order != group.bins[self.bin].order;
            self.bin = nearest;
        }
    }

    /// Takes note that the guest has read a block that holds stored data.
    pub fn observe(&mut self, block: Block) {
        if !self.seen.insert(block) {
            return;
        }
        let known = self.places.iter().any(|places| places.contains_key(&block));
        slide(&mut self.planned, known, MEMORY);
        self.update_fit();
        if known {
            let latest = self.progress + self.progress / 10 + EARLY_PLACES;
            let agrees =
                |places: &HashMap<_, usize>| places.get(&block).is_some_and(|&at| at <= latest);
            let bits = self
                .places
                .iter()
                .rfold(0, |bits, places| bits << 1 | u32::from(agrees(places)));
            slide(&mut self.agreement, bits, RECENT);
            self.progress += 1;
            self.update_group();
        }
    }

    fn update_fit(&mut self) {
        if self.planned.len() < RECENT {
            return;
        }
        let share = |latest: usize| {
            let recent = self.planned.iter().rev().take(latest);
            let planned = recent.filter(|&&known| known).count();
            planned as f64 / latest.min(self.planned.len()) as f64
        };
        let wrong = match self.backed_off {
            true => share(RECENT) < RIGHT_FROM,
            false => share(RECENT) < WRONG_BELOW && share(MEMORY) < WRONG_BELOW,
        };
        self.changed |= wrong != self.backed_off;
        self.backed_off = wrong;
    }

    /// The correlation of the live reads with a centroid, over the recent blocks and as many that
    /// neither has come to.
    fn correlation(&self, group: usize) -> f64 {
        let window = self.agreement.len() as f64;
        let agreed = self
            .agreement
            .iter()
            .filter(|&bits| bits >> group & 1 == 1)
            .count() as f64;
        presence_correlation(agreed, window - agreed, 0.0, window)
    }

    fn update_group(&mut self) {
        if self.groups.len() == 1 {
            return;
        }
        let needed = ALIKE.max(self.correlation(self.group) + SWITCH_MARGIN);
        // Of equals, `max_by` takes the last, which is here the likeliest.
        let rivals = (0..self.groups.len())
            .rev()
            .map(|group| (group, self.correlation(group)));
        if let Some((group, correlation)) = rivals.max_by(|a, b| a.1.total_cmp(&b.1))
            && correlation > needed
        {
            self.group = group;
            self.bin = nearest_bin(&self.groups[group], self.bandwidth);
            self.changed = true;
        }
    }
}

fn slide<T>(window: &mut VecDeque<T>, item: T, len: usize) {
    if window.len() == len {
        window.pop_front();
    }
    window.push_back(item);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::plan::{Bin, Blocks, Tuning, Weights};

    /// Its order for a fast link is the reverse of that for a slow one.
    fn group(blocks: impl Iterator<Item = u32>) -> Group {
        let centroid: Vec<Block> = blocks.map(Block).collect();
        let bin = |bytes_per_second, order| Bin {
            tuning: Tuning {
                bytes_per_second,
                weights: Weights::FIRST_TIME,
                stall_us: 0,
                lazy_stall_us: 0,
            },
            order,
        };
        let reversed = centroid.iter().rev().copied().collect();
        let bins = vec![
            bin(10_000_000, centroid.clone()),
            bin(100_000_000, reversed),
        ];
        Group {
            boots: 2,
            centroid,
            bins,
        }
    }

    fn read(selector: &mut PlanSelector, blocks: impl Iterator<Item = u32>) {
        blocks.for_each(|block| selector.observe(Block(block)));
    }

    fn started(groups: Vec<Group>) -> PlanSelector {
        let mut selector = PlanSelector::new(groups, None);
        assert_eq!(selector.take_queue().unwrap()[0], 0);
        selector
    }

    #[test]
    fn the_bin_follows_the_bandwidth_but_does_not_flap_on_a_border() {
        let mut selector = started(vec![group(0..10)]);
        selector.set_bandwidth(33e6);
        assert_eq!(selector.take_queue(), None);
        selector.observe(Block(9));
        selector.set_bandwidth(60e6);
        assert_eq!(selector.take_queue().unwrap()[0], 8);
        selector.set_bandwidth(30e6);
        assert_eq!(selector.take_queue(), None);
    }

    #[test]
    fn a_few_blocks_of_another_role_switch_the_group() {
        let role = |at: u32| group((0..500).chain(at..at + 100));
        let mut selector = started(vec![role(1000), role(2000)]);
        read(&mut selector, (0..500).chain([7777, 2000]));
        assert_eq!(selector.take_queue(), None, "one block is not evidence");
        read(&mut selector, 2001..2005);
        assert_eq!(selector.take_queue(), Some(Blocks(2005..2100).collect()));
    }

    #[test]
    fn the_same_blocks_in_another_order_switch_the_group() {
        let swapped = (0..100).chain(500..900).chain(100..500);
        let mut selector = started(vec![group(0..900), group(swapped.clone())]);
        read(&mut selector, swapped.take(110));
        assert_eq!(selector.group(), 1);
    }

    #[test]
    fn a_wrong_plan_is_withdrawn_until_it_proves_right() {
        let mut selector = started(vec![group(0..500)]);
        read(&mut selector, 1000..1040);
        assert_eq!(selector.take_queue(), Some(Vec::new()));
        read(&mut selector, 0..20);
        assert_eq!(selector.take_queue(), Some(Blocks(20..500).collect()));
    }

    #[test]
    fn one_changed_file_does_not_discredit_a_plan() {
        let mut selector = started(vec![group(0..500)]);
        read(&mut selector, (0..200).chain(1000..1150));
        assert_eq!(selector.take_queue(), None);
    }
}
