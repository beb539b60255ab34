//! Turns fractional shares into whole standby VMs.
//!
//! Slots are given one at a time by the Sainte-Laguë method: the next goes to the image with the
//! highest `weight / (2k + 1)`, where it has `k`. Unlike rounding each share, that fills every
//! slot, passes on what a capped or oversized image cannot use, and lists the best slots first.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use super::{Capacity, ImageIndex};

/// Another image must be this many times as likely before a booted VM is discarded for it, so near
/// ties cause no churn.
const HYSTERESIS: f64 = 2.0;

/// One image's share of the pool.
#[derive(Clone, Copy, Debug)]
pub struct Share {
    pub image: ImageIndex,
    pub weight: f64,
    /// Breaks ties: higher wins.
    pub recency: usize,
    /// The most slots it may have.
    pub limit: usize,
    /// The VMs it has now.
    pub held: usize,
    /// Bytes of memory for each VM.
    pub memory: u64,
    /// The slots it has been given so far.
    pub assigned: usize,
}

impl Share {
    fn quotient(&self) -> f64 {
        let bonus = if self.assigned < self.held {
            HYSTERESIS
        } else {
            1.0
        };
        bonus * self.weight / (2 * self.assigned + 1) as f64
    }
}

impl Ord for Share {
    fn cmp(&self, other: &Self) -> Ordering {
        // Images with no weight at all take turns, and the one that already has a VM goes first.
        self.quotient()
            .total_cmp(&other.quotient())
            .then(other.assigned.cmp(&self.assigned))
            .then(self.recency.cmp(&other.recency))
            .then(self.held.cmp(&other.held))
            .then(other.image.cmp(&self.image))
    }
}

impl PartialOrd for Share {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Share {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Share {}

/// Shares `room` among `shares`. The result names an image for each slot, best slot first.
pub fn apportion(shares: Vec<Share>, mut room: Capacity) -> Vec<ImageIndex> {
    let mut queue = BinaryHeap::from(shares);
    let mut slots = Vec::new();
    while room.instances > 0
        && let Some(mut share) = queue.pop()
    {
        if share.assigned < share.limit && room.reserve(share.memory) {
            slots.push(share.image);
            share.assigned += 1;
            queue.push(share);
        }
    }
    slots
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn shares(weights: &[f64]) -> Vec<Share> {
        let share = |(index, &weight)| Share {
            image: ImageIndex(index),
            weight,
            recency: 0,
            limit: usize::MAX,
            held: 0,
            memory: 1,
            assigned: 0,
        };
        weights.iter().enumerate().map(share).collect()
    }

    fn counts(shares: &[Share], instances: usize, memory: u64) -> Vec<usize> {
        let mut counts = vec![0; shares.len()];
        for slot in apportion(shares.to_vec(), Capacity { instances, memory }) {
            counts[slot.0] += 1;
        }
        counts
    }

    #[test]
    fn a_small_share_is_not_rounded_away() {
        // The paper's example, which its own rounding turns into 7, 3 and 0.
        assert_eq!(counts(&shares(&[6.7, 2.6, 0.7]), 10, u64::MAX), [6, 3, 1]);
    }

    #[test]
    fn images_without_weight_take_turns() {
        assert_eq!(counts(&shares(&[0.0, 0.0, 0.0]), 7, u64::MAX), [3, 2, 2]);
    }

    #[test]
    fn a_near_tie_does_not_displace_a_booted_vm() {
        let mut shares = shares(&[1.0, 1.5]);
        shares[0].held = 1;
        assert_eq!(counts(&shares, 1, u64::MAX), [1, 0]);
        shares[1].weight = 3.0;
        assert_eq!(counts(&shares, 1, u64::MAX), [0, 1]);
    }

    proptest! {
        #[test]
        fn limits_hold_and_no_usable_slot_is_left(
            images in prop::collection::vec((0.0..10.0f64, 0..6usize, 0..4usize, 1..8u64), 1..10),
            instances in 0..30usize,
            memory in 0..100u64,
        ) {
            let mut shares = shares(&vec![0.0; images.len()]);
            for (share, image) in shares.iter_mut().zip(images) {
                (share.weight, share.limit, share.held, share.memory) = image;
            }
            let counts = counts(&shares, instances, memory);
            let slots: usize = counts.iter().sum();
            let used: u64 = shares.iter().zip(&counts).map(|(c, &n)| c.memory * n as u64).sum();
            prop_assert!(slots <= instances && used <= memory);
            for (share, &count) in shares.iter().zip(&counts) {
                prop_assert!(count <= share.limit);
                prop_assert!(count == share.limit || slots == instances || used + share.memory > memory);
            }
        }
    }
}
