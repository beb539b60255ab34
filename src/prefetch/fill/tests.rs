//! The policy against a model of a guest, a disk and a cache.

use std::time::{Duration, Instant};

use hashbrown::HashMap;

use super::order::{Order, Region};
use super::policy::{Contents, Policy};
use crate::cache::{FillRoom, LinkRoom};
use crate::format::plan::{Block, Landmarks};

const MISS: Duration = Duration::from_millis(35);
const REGIONS_A_GIB: u32 = 256;
/// What the cloud link carries during a miss.
const REGIONS_A_MISS: usize = 8;

struct Guest {
    policy: Policy,
    now: Instant,
    regions: u32,
    room: FillRoom,
    /// The regions that were filled, each with whether it was read.
    filled: HashMap<Region, bool>,
}

impl Guest {
    fn with_disk_of(gib: u32) -> Self {
        let now = Instant::now();
        Self {
            policy: Policy::new(now),
            now,
            regions: gib * REGIONS_A_GIB,
            room: FillRoom {
                link: LinkRoom::Spare,
                cache_frames: usize::MAX,
            },
            filled: HashMap::new(),
        }
    }

    fn fill(&mut self, most: usize) {
        for _ in 0..most {
            let look = |region: Region| Contents {
                frames: if region.0 < self.regions { 64 } else { 0 },
                is_cached: region.0 >= self.regions || self.filled.contains_key(&region),
                was_read: self.filled.get(&region) == Some(&true),
            };
            match self.policy.next(self.room, self.now, look) {
                Some(region) => self.filled.insert(region, false),
                None => break,
            };
        }
    }

    fn miss(&mut self, region: u32) {
        self.policy.missed(Region(region), self.now);
        self.policy.stalled(self.now, self.now + MISS);
        self.now += MISS;
    }

    fn read_at_random(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        let mut rng = fastrand::Rng::with_seed(1);
        while self.now < end && self.filled.len() < self.regions as usize {
            let region = rng.u32(..self.regions);
            match self.filled.get_mut(&Region(region)) {
                Some(was_read) => *was_read = true,
                None => {
                    self.miss(region);
                    self.fill(REGIONS_A_MISS);
                }
            }
        }
    }

    fn filled_gib(&self) -> f64 {
        self.filled.len() as f64 / f64::from(REGIONS_A_GIB)
    }
}

#[test]
fn random_reads_fetch_a_disk_of_4_gib_but_not_one_of_1_tib() {
    let mut small = Guest::with_disk_of(4);
    small.read_at_random(10);
    assert_eq!(small.filled_gib(), 4.0);

    // It gets 1 GiB at once, and another in each ten minutes.
    let mut large = Guest::with_disk_of(1024);
    large.read_at_random(600);
    let filled = large.filled_gib();
    assert!((1.0..2.2).contains(&filled), "{filled} GiB");
}

#[test]
fn a_second_of_stall_costs_at_most_4_gib_and_the_first_fifth_costs_nothing() {
    let mut guest = Guest::with_disk_of(64);
    for misses in 1..=10 {
        guest.miss(misses * 1000);
        guest.fill(usize::MAX);
        let charged = (f64::from(misses) * MISS.as_secs_f64() - 0.2).max(0.0);
        let beyond = guest.filled_gib() - 4.0 * charged;
        assert!((0.0..0.005).contains(&beyond), "{misses}: {beyond}");
    }
}

#[test]
fn reads_that_wait_together_count_once() {
    let mut guest = Guest::with_disk_of(1);
    guest.miss(0);
    (0..100).for_each(|_| guest.policy.stalled(guest.now - MISS, guest.now));
    guest.fill(usize::MAX);
    assert_eq!(guest.filled.len(), 0);
}

#[test]
fn filling_stops_when_the_stalls_do_and_rare_misses_do_not_start_it() {
    let mut guest = Guest::with_disk_of(4);
    (0..20).for_each(|region| guest.miss(region));
    guest.fill(1);
    for region in 100..200 {
        guest.now += Duration::from_secs(5);
        guest.fill(usize::MAX);
        guest.miss(region);
        guest.fill(usize::MAX);
    }
    assert_eq!(guest.filled.len(), 1);
}

#[test]
fn a_full_cache_is_not_filled_with_more_than_it_keeps_on_trial() {
    let mut guest = Guest::with_disk_of(1024);
    guest.room.cache_frames = 640;
    guest.read_at_random(2);
    assert_eq!(guest.filled.len(), 11);
}

#[test]
fn the_kernel_comes_first_then_what_is_nearest_to_the_misses_and_soon_the_landmarks() {
    let mut order = Order::default();
    order.add_landmarks(&Landmarks {
        boot: vec![Block(0)],
        others: vec![Block(900 * 64)],
    });
    for region in [100, 200, 200] {
        order.missed(Region(region));
    }
    let regions: Vec<u32> = std::iter::from_fn(|| order.next()).map(|r| r.0).collect();
    assert_eq!(regions[..8], [0, 200, 100, 201, 199, 101, 99, 1]);
    assert_eq!(regions[13..15], [900, 203]);
    assert_eq!(regions.len(), 1 + 457, "nothing beyond 1 GiB from a miss");
}
