//! Compares the pool that a policy wants with the pool that exists, and names the next steps.
//!
//! A VM takes up room from the start of its boot to the end of its removal, so the pool never
//! exceeds its capacity, even for a moment.

use std::cmp::Reverse;
use std::time::Duration;

use super::apportionment::{Share, apportion};
use super::history::{Demand, History};
use super::{Capacity, ImageIndex, Policy, Tuning};

/// What the pool holds of one image.
#[derive(Clone, Copy, Debug, Default)]
pub struct Inventory {
    /// Bytes of memory for each VM.
    pub memory: u64,
    pub ready: usize,
    pub booting: usize,
    /// VMs that are being removed.
    pub leaving: usize,
    /// The most VMs it may be given, whatever the policy says.
    pub limit: usize,
}

impl Inventory {
    pub fn held(&self) -> usize {
        self.ready + self.booting
    }
}

/// What to start now: an entry for each VM.
#[derive(Debug, Default, PartialEq)]
pub struct Steps {
    pub boot: Vec<ImageIndex>,
    /// Only ready VMs are discarded.
    pub discard: Vec<ImageIndex>,
}

/// One policy, with its history. Every `inventory` argument has an entry for each image, by index.
#[derive(Debug)]
pub struct Planner {
    policy: Policy,
    capacity: Capacity,
    max_boots: usize,
    history: History,
    /// The demand for each image, or `None` if a request has come since it was worked out.
    demand: Option<Vec<Demand>>,
    /// How many VMs of each image the last update found in surplus, less those discarded since.
    expendable: Vec<usize>,
}

impl Planner {
    pub fn new(
        policy: Policy,
        tuning: Tuning,
        capacity: Capacity,
        max_boots: usize,
        images: usize,
    ) -> Self {
        Self {
            policy,
            capacity,
            max_boots,
            history: History::new(tuning),
            demand: None,
            expendable: vec![0; images],
        }
    }

    pub fn record(&mut self, time: Duration, image: ImageIndex) {
        self.history.record(time, image);
        self.demand = None;
    }

    /// Whether the window holds a request for `image`.
    pub fn remembers(&self, image: ImageIndex) -> bool {
        self.history
            .newest_first()
            .any(|requested| requested == image)
    }

    /// How many VMs each image should have.
    pub fn targets(&mut self, inventory: &[Inventory]) -> Vec<usize> {
        tally(&self.slots(inventory), inventory.len())
    }

    /// The periodic update: VMs beyond their image's target may now give way to others.
    pub fn update(&mut self, inventory: &[Inventory]) {
        let targets = self.targets(inventory);
        let surplus =
            |(inventory, target): (&Inventory, usize)| inventory.held().saturating_sub(target);
        self.expendable = inventory.iter().zip(targets).map(surplus).collect();
    }

    /// The images that are likely but have no slot, most likely first.
    pub fn next_likeliest(&mut self, inventory: &[Inventory]) -> Vec<ImageIndex> {
        let targets = self.targets(inventory);
        let policy = self.policy;
        let demand = self.demand();
        let mut images: Vec<usize> = (0..inventory.len())
            .filter(|&image| targets[image] == 0)
            .collect();
        images.sort_by_key(|&image| Reverse(demand[image].recency));
        if policy != Policy::Lru {
            images.sort_by(|&a, &b| {
                weight(policy, &demand[b]).total_cmp(&weight(policy, &demand[a]))
            });
        }
        images.into_iter().map(ImageIndex).collect()
    }

    /// What to start now. The caller must carry out every step.
    pub fn next_steps(&mut self, inventory: &[Inventory]) -> Steps {
        let mut steps = Steps::default();
        let booting: usize = inventory.iter().map(|inventory| inventory.booting).sum();
        let free_boots = self.max_boots.saturating_sub(booting);
        let mut room_now =
            self.room_beside(inventory, |inventory| inventory.held() + inventory.leaving);
        let mut room_soon = self.room_beside(inventory, Inventory::held);
        if free_boots == 0 || (room_soon.instances == 0 && self.expendable.iter().all(|&n| n == 0))
        {
            return steps;
        }

        let slots = self.slots(inventory);
        let mut spare = self.spare(inventory, &tally(&slots, inventory.len()));
        let mut unmatched: Vec<usize> = inventory.iter().map(Inventory::held).collect();
        let empty_slots = slots.into_iter().filter(|image| {
            let filled = unmatched[image.0] > 0;
            unmatched[image.0] -= usize::from(filled);
            !filled
        });
        for image in empty_slots.take(free_boots) {
            let memory = inventory[image.0].memory;
            while !room_soon.fits(memory)
                && let Some(victim) = spare.pop()
            {
                self.expendable[victim.0] -= 1;
                room_soon.instances += 1;
                room_soon.memory += inventory[victim.0].memory;
                steps.discard.push(victim);
            }
            // Room that is still being vacated is kept for this slot, so a lesser one cannot take it.
            if room_soon.reserve(memory) && room_now.reserve(memory) {
                steps.boot.push(image);
            }
        }
        steps
    }

    /// The ready VMs that may be discarded, with the least wanted last.
    fn spare(&mut self, inventory: &[Inventory], targets: &[usize]) -> Vec<ImageIndex> {
        let mut spare = Vec::new();
        for (image, inventory) in inventory.iter().enumerate() {
            let surplus = inventory.held().saturating_sub(targets[image]);
            let count = surplus.min(inventory.ready).min(self.expendable[image]);
            spare.extend(std::iter::repeat_n(ImageIndex(image), count));
        }
        let demand = self.demand();
        spare.sort_by_key(|image| Reverse(demand[image.0].recency));
        spare
    }

    /// The capacity that is left when each image has `count` VMs.
    fn room_beside(
        &self,
        inventory: &[Inventory],
        count: impl Fn(&Inventory) -> usize,
    ) -> Capacity {
        inventory
            .iter()
            .fold(self.capacity, |room, inventory| Capacity {
                instances: room.instances.saturating_sub(count(inventory)),
                memory: room
                    .memory
                    .saturating_sub(inventory.memory.saturating_mul(count(inventory) as u64)),
            })
    }

    fn demand(&mut self) -> &[Demand] {
        self.demand
            .get_or_insert_with(|| self.history.demand(self.expendable.len()))
    }

    /// The pool that the policy wants: an image for each slot, best slot first.
    fn slots(&mut self, inventory: &[Inventory]) -> Vec<ImageIndex> {
        let policy = self.policy;
        let mut room = self.capacity;
        let mut slots = Vec::new();
        let mut assigned = vec![0; inventory.len()];
        if policy == Policy::Lru {
            for image in self.history.newest_first() {
                if assigned[image.0] < inventory[image.0].limit
                    && room.reserve(inventory[image.0].memory)
                {
                    assigned[image.0] += 1;
                    slots.push(image);
                }
            }
        }
        // Under `Lru` this shares only the room that a short history leaves over.
        let shares = self
            .demand()
            .iter()
            .zip(inventory)
            .enumerate()
            .filter(|(_, (_, inventory))| inventory.limit > 0);
        let shares = shares.map(|(image, (demand, inventory))| Share {
            image: ImageIndex(image),
            weight: weight(policy, demand),
            recency: demand.recency,
            limit: match policy {
                // An image that nobody has asked for yet may still have one spare slot.
                Policy::Burst => demand.burst.max(1).min(inventory.limit),
                _ => inventory.limit,
            },
            held: inventory.held(),
            memory: inventory.memory,
            assigned: assigned[image],
        });
        slots.extend(apportion(shares.collect(), room));
        slots
    }
}

fn weight(policy: Policy, demand: &Demand) -> f64 {
    match policy {
        Policy::Lru | Policy::Mfu => demand.count as f64,
        Policy::Mru | Policy::Burst => demand.decayed,
    }
}

fn tally(slots: &[ImageIndex], images: usize) -> Vec<usize> {
    let mut counts = vec![0; images];
    for image in slots {
        counts[image.0] += 1;
    }
    counts
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const EMPTY: Inventory = Inventory {
        memory: 1,
        ready: 0,
        booting: 0,
        leaving: 0,
        limit: usize::MAX,
    };

    /// A planner over three images that has seen `requests`, an hour apart.
    fn planner(policy: Policy, instances: usize, requests: &[usize]) -> Planner {
        let capacity = Capacity {
            instances,
            memory: u64::MAX,
        };
        let mut planner = Planner::new(policy, Tuning::default(), capacity, 2, 3);
        for (hour, &image) in requests.iter().enumerate() {
            planner.record(Duration::from_secs(hour as u64 * 3600), ImageIndex(image));
        }
        planner
    }

    #[test]
    fn each_policy_reads_the_same_history_in_its_own_way() {
        let requests = [vec![0; 60], vec![1; 19], vec![2]].concat();
        let targets = |policy| planner(policy, 8, &requests).targets(&[EMPTY; 3]);
        assert_eq!(targets(Policy::Lru), [0, 7, 1]);
        assert_eq!(targets(Policy::Mfu), [6, 2, 0]);
        assert_eq!(targets(Policy::Mru), [1, 6, 1]);
        assert_eq!(targets(Policy::Burst), [1, 1, 1]);
    }

    #[test]
    fn a_pool_with_no_history_starts_with_every_image() {
        for policy in Policy::ALL {
            assert_eq!(
                planner(policy, 3, &[]).targets(&[EMPTY; 3]),
                [1, 1, 1],
                "{policy}"
            );
        }
    }

    #[test]
    fn a_booted_vm_gives_way_only_after_an_update_and_only_to_a_boot_that_can_start() {
        let mut planner = planner(Policy::Mfu, 4, &[1]);
        let mut inventory = [Inventory { ready: 4, ..EMPTY }, EMPTY, EMPTY];
        assert_eq!(planner.next_steps(&inventory), Steps::default());

        planner.update(&inventory);
        assert_eq!(
            planner.next_steps(&inventory),
            Steps {
                boot: vec![],
                discard: vec![ImageIndex(0); 2]
            }
        );
        inventory[0] = Inventory {
            ready: 2,
            leaving: 2,
            ..EMPTY
        };
        assert_eq!(planner.next_steps(&inventory), Steps::default());
        inventory[0].leaving = 0;
        assert_eq!(
            planner.next_steps(&inventory),
            Steps {
                boot: vec![ImageIndex(1); 2],
                discard: vec![]
            }
        );
    }

    #[test]
    fn an_image_that_may_not_boot_leaves_its_slots_to_others() {
        for policy in Policy::ALL {
            let inventory = [Inventory { limit: 0, ..EMPTY }, EMPTY, EMPTY];
            assert_eq!(
                planner(policy, 1, &[1, 0, 0]).targets(&inventory),
                [0, 1, 0],
                "{policy}"
            );
        }
    }

    #[test]
    fn next_likeliest_are_the_likeliest_images_without_a_slot() {
        let next_likeliest =
            planner(Policy::Mfu, 1, &[2, 2, 0, 0, 0, 1]).next_likeliest(&[EMPTY; 3]);
        assert_eq!(next_likeliest, [ImageIndex(2), ImageIndex(1)]);
    }

    proptest! {
        /// Runs random events, then lets the pool settle.
        #[test]
        fn the_pool_stays_in_bounds_and_comes_to_rest_at_its_targets(
            policy in prop::sample::select(&Policy::ALL[..]),
            events in prop::collection::vec((0..4u8, 0..3usize), 0..100),
        ) {
            let capacity = Capacity { instances: 5, memory: 9 };
            let mut planner = Planner::new(policy, Tuning::default(), capacity, 2, 3);
            let mut inventory = [1, 2, 4].map(|memory| Inventory { memory, ..EMPTY });
            let settle = (0..40).flat_map(|round| [(1, round % 3), (2, round % 3), (3, 0)]);
            for (second, (event, image)) in events.into_iter().chain(settle).enumerate() {
                match event {
                    0 => {
                        planner.record(Duration::from_secs(second as u64), ImageIndex(image));
                        inventory[image].ready = inventory[image].ready.saturating_sub(1);
                    }
                    1 => inventory[image].ready += std::mem::take(&mut inventory[image].booting),
                    2 => inventory[image].leaving = 0,
                    _ => planner.update(&inventory),
                }
                let steps = planner.next_steps(&inventory);
                for image in steps.discard {
                    inventory[image.0].ready -= 1;
                    inventory[image.0].leaving += 1;
                }
                for image in steps.boot {
                    inventory[image.0].booting += 1;
                }
                let present = |inventory: &Inventory| inventory.held() + inventory.leaving;
                prop_assert!(inventory.iter().map(present).sum::<usize>() <= 5);
                prop_assert!(inventory.iter().map(|s| present(s) as u64 * s.memory).sum::<u64>() <= 9);
                prop_assert!(inventory.iter().map(|s| s.booting).sum::<usize>() <= 2);
            }
            for (inventory, target) in inventory.iter().zip(planner.targets(&inventory)) {
                prop_assert!(inventory.ready >= target && inventory.booting + inventory.leaving == 0);
            }
        }
    }
}
