//! The predictors together, on synthetic workloads whose best policy is known.

use fastrand::Rng;

use super::advisor::Advice;
use super::features::REGION_BYTES;
use super::*;
use crate::cache::evict::Hint;
use crate::format::plan::BLOCK_BYTES;
use crate::prefetch::{Conditions, Request};

const CONDITIONS: Conditions = Conditions {
    bandwidth_delay: 2_000_000,
    cache_frames: 10_000,
};

/// Reads of 4 KiB, a millisecond apart.
fn trace(offsets: impl Iterator<Item = u64>) -> Vec<Request> {
    let read = |(offset, index): (u64, u64)| Request {
        time_us: index * 1000,
        offset,
        length: 4096,
        ..Request::default()
    };
    offsets.zip(0u64..).map(read).collect()
}

/// Every fourth block of a region, and then another region. No sequential detector follows this.
pub fn strides(regions: u64) -> impl Iterator<Item = u64> {
    (0..regions * 8).map(|step| step / 8 * 5 * REGION_BYTES + step % 8 * 4 * BLOCK_BYTES)
}

pub fn random(count: usize) -> impl Iterator<Item = u64> {
    let mut rng = Rng::with_seed(1);
    (0..count).map(move |_| rng.u64(1 << 24..1 << 26) * 4096)
}

/// A volume on which every read misses.
struct Volume {
    models: Models,
    advisor: Advisor,
    now_us: u64,
}

impl Volume {
    fn new(conditions: Conditions) -> Self {
        let advisor = Advisor::new(Identity::default(), conditions);
        Self {
            models: Models::new(conditions.cache_frames),
            advisor,
            now_us: 0,
        }
    }

    fn read(&mut self, offsets: impl Iterator<Item = u64>) -> Advice {
        let mut advice = Advice::default();
        for read in trace(offsets) {
            self.now_us += 20_000;
            self.advisor.observe(
                &mut self.models,
                &Request {
                    time_us: self.now_us,
                    missed: true,
                    ..read
                },
                &mut advice,
            );
        }
        advice
    }

    fn steering(&self) -> Steering {
        self.advisor.steering(&self.models)
    }
}

#[test]
fn the_models_stop_steering_when_the_workload_turns_random() {
    let mut volume = Volume::new(CONDITIONS);
    assert_eq!(volume.steering(), Steering::default());
    volume.read(strides(150));
    assert!(volume.steering().read_ahead);
    volume.read(random(500));
    assert!(!volume.steering().read_ahead);
    assert_eq!(volume.read(random(800).skip(500)).fetch, [0u32; 0]);
}

#[test]
fn hints_steer_once_they_save_a_hot_set_that_s3_fifo_alone_would_lose() {
    // Four regions are read again every few seconds, but too much is scanned between for the ghosts to remember them.
    let mut volume = Volume::new(Conditions {
        cache_frames: 256,
        ..CONDITIONS
    });
    let mut advice = Advice::default();
    for round in 0..40 {
        let hot = (0..48).map(|block| block * BLOCK_BYTES);
        let scan = (0..280).map(|block| (1 << 32) + (round * 280 + block) * BLOCK_BYTES);
        advice = volume.read(hot.chain(scan));
    }
    assert!(volume.steering().eviction);
    assert!(
        advice
            .hints
            .iter()
            .any(|&(block, hint)| block.0 >= 1 << 16 && hint == Hint::Cold)
    );
}

#[test]
fn the_models_and_a_busy_volume_leave_room_for_the_queues_within_2_mib() {
    let mut volume = Volume::new(Conditions {
        cache_frames: 1 << 20,
        ..CONDITIONS
    });
    let mut rng = Rng::with_seed(2);
    let mut peak = 0;
    for _ in 0..150 {
        let (base, span) = (rng.u64(..1 << 22), 1 << rng.u32(6..22));
        volume.read((0..100).map(|_| (base + rng.u64(..span)) * 4096));
        peak = peak.max(volume.models.memory() + volume.advisor.memory());
    }
    assert!((500_000..1_600_000).contains(&peak), "{peak}");
}
