use std::collections::HashSet;
use std::ops::Range;

use proptest::prelude::*;

use super::*;

/// Reads and loads ranges of keys.
struct Cache(ShadowCache);

impl Cache {
    fn new(policy: Policy, capacity: usize) -> Self {
        Self(ShadowCache::new(policy, capacity))
    }

    fn load(&mut self, key: u64, admission: Admission) -> u32 {
        self.0.admit(key, admission)
    }

    fn read(&mut self, keys: Range<u64>) {
        keys.for_each(|key| _ = self.0.read(key));
    }

    /// Reads each frame in 16 pieces, with read-ahead running 50 frames in front.
    fn scan(&mut self, keys: Range<u64>) {
        for key in keys {
            self.load(key + 50, Admission::Trial);
            (0..16).for_each(|_| self.read(key..key + 1));
        }
    }

    fn held(&self, keys: Range<u64>) -> usize {
        keys.filter(|key| self.0.slot(*key).is_some()).count()
    }
}

#[test]
fn a_scan_evicts_neither_a_hot_set_nor_a_boot_set() {
    for (policy, survivors) in [(Policy::S3Fifo, 700), (Policy::Lru, 0)] {
        let mut cache = Cache::new(policy, 1000);
        for key in 0..400 {
            cache.load(key, Admission::Protected);
        }
        cache.read(0..400);
        cache.read(400..700);
        cache.read(400..700);
        cache.scan(10_000..30_000);
        assert_eq!(cache.held(0..700), survivors, "{policy:?}");
    }
}

#[test]
fn lru_gives_up_the_least_recently_read() {
    let mut cache = Cache::new(Policy::Lru, 3);
    cache.read(0..3);
    cache.read(0..1);
    cache.read(3..4);
    assert_eq!(
        [0, 1, 2, 3].map(|key| cache.held(key..key + 1)),
        [1, 0, 1, 1]
    );
}

#[test]
fn a_frame_that_returns_soon_after_eviction_is_protected() {
    let mut cache = Cache::new(Policy::S3Fifo, 1000);
    cache.read(0..1050);
    assert_eq!(cache.held(0..50), 0);
    cache.read(0..50);
    cache.scan(10_000..20_000);
    assert_eq!(cache.held(0..50), 50);
}

#[test]
fn a_new_hot_set_displaces_a_boot_set_that_nobody_reads() {
    let mut cache = Cache::new(Policy::S3Fifo, 1000);
    for key in 0..1000 {
        cache.load(key, Admission::Protected);
    }
    (0..6).for_each(|_| cache.read(5000..5600));
    assert_eq!(cache.held(5000..5600), 600);
}

#[test]
fn hints_decide_who_goes_first_but_never_expose_a_protected_frame() {
    let mut cache = Cache::new(Policy::S3Fifo, 100);
    let boot = cache.load(1000, Admission::Protected);
    cache.read(0..99);
    cache.0.evictor.hint(boot, Hint::Cold);
    cache.0.hint(0, Hint::Hot);
    cache.0.hint(50, Hint::Cold);
    assert!(cache.0.evictor.is_protected(boot));
    let victims = [(); 2].map(|()| cache.0.evictor.evict(|_| false).unwrap());
    assert_eq!(victims, [50, 1].map(|key| cache.0.slot(key).unwrap()));
}

#[test]
fn unread_spare_frames_go_first() {
    for policy in [Policy::Lru, Policy::S3Fifo] {
        let mut cache = Cache::new(policy, 10);
        cache.read(0..8);
        cache.load(8, Admission::Spare);
        let unread = cache.load(9, Admission::Spare);
        cache.read(8..9);
        assert_eq!(cache.0.evictor.evict(|_| false), Some(unread));
    }
}

#[test]
fn a_slot_takes_at_most_16_bytes_with_its_ghost() {
    let mut cache = Cache::new(Policy::S3Fifo, 10_000);
    cache.read(0..30_000);
    let Evictor {
        links,
        states,
        tags,
        ghosts,
        ..
    } = &cache.0.evictor;
    let memory = links.capacity() * size_of::<Link>()
        + states.capacity() * size_of::<State>()
        + tags.capacity() * 4;
    assert!(ghosts.memory() > 0 && memory + ghosts.memory() <= 16 * 10_000);
}

proptest! {
    #[test]
    fn a_victim_is_found_exactly_when_a_tracked_slot_is_unpinned(
        lru: bool,
        steps in prop::collection::vec((0..9u8, 0..12u32, any::<u16>()), 0..200),
    ) {
        let mut evictor = Evictor::new(if lru { Policy::Lru } else { Policy::S3Fifo }, 12);
        let mut tracked = HashSet::new();
        for (step, slot, bits) in steps {
            match step {
                0..3 => {
                    let admission = [Admission::Trial, Admission::Protected, Admission::Spare][usize::from(step)];
                    evictor.insert(slot, u64::from(bits % 16), admission);
                    tracked.insert(slot);
                }
                3 | 4 => evictor.touch(slot),
                5 => evictor.hint(slot, if bits % 2 == 0 { Hint::Hot } else { Hint::Cold }),
                6 => {
                    evictor.remove(slot);
                    tracked.remove(&slot);
                }
                _ => {
                    let pinned = |slot: u32| (bits | bits >> 3) >> slot & 1 == 1;
                    match evictor.evict(pinned) {
                        Some(victim) => prop_assert!(!pinned(victim) && tracked.remove(&victim)),
                        None => prop_assert!(tracked.iter().all(|&slot| pinned(slot))),
                    }
                }
            }
        }
    }
}
