use super::*;
use crate::prefetch::models::Accuracy;
use crate::prefetch::models::tests::{random, strides};

const CACHE_FRAMES: usize = 10_000;

/// Reads 4 KiB at each offset, a millisecond apart. The second read comes after a pause, if asked.
fn replay(offsets: impl Iterator<Item = u64>, pause: bool, models: bool) -> (Outcome, Accuracy) {
    replay_on(offsets, pause, models, 100e6, CACHE_FRAMES)
}

fn replay_on(
    offsets: impl Iterator<Item = u64>,
    pause: bool,
    models: bool,
    rate: f64,
    cache_frames: usize,
) -> (Outcome, Accuracy) {
    let read = |(index, offset): (u64, u64)| Event {
        time_us: index * 1000 + u64::from(pause && index > 0) * QUIET_US,
        op: Op::Read,
        offset,
        length: 4096,
    };
    let events = (0..).zip(offsets).map(read).collect();
    let link = Link::steady(0.020, rate);
    let conditions = Conditions::new(link.estimate(0.0), cache_frames, 1.0);
    let setup = Setup {
        eviction: Policy::S3Fifo,
        detector: Some(Settings::suited_to(conditions)),
        around: Around::Aligned(1),
        models,
        launches: false,
    };
    let mut simulator = Simulator::new(setup, &link, cache_frames, 1.0);
    let outcome = simulator.replay(&Trace { events }, 1.0);
    (outcome, simulator.models.overall_accuracy())
}

#[test]
fn the_simulator_charges_a_miss_one_round_trip_and_one_block() {
    let (outcome, _) = replay([0, 4096, 1 << 30].into_iter(), false, false);
    assert_eq!(
        (outcome.reads, outcome.hits, outcome.wasted_bytes),
        (3, 1, 0)
    );
    assert_eq!(outcome.fetched_bytes, 2 * BLOCK_BYTES);
    assert!((outcome.stall_seconds - 2.0 * (0.02 + 65536.0 / 100e6)).abs() < 1e-9);
}

#[test]
fn the_models_learn_a_stride_that_the_rules_miss() {
    let [(rules, _), (models, accuracy)] = [false, true].map(|on| replay(strides(300), true, on));
    assert!(
        models.stall_seconds < 0.5 * rules.stall_seconds,
        "{models:?} {rules:?}"
    );
    let (class, offset) = (
        accuracy.next_offset_f1.unwrap(),
        accuracy.next_offset_mae.unwrap(),
    );
    assert!(
        class.model > 0.9 && class.model > class.rule && offset.model < offset.rule / 2.0,
        "{accuracy:?}"
    );
    let (class, hotness) = (accuracy.hotness_f1.unwrap(), accuracy.hotness_mae.unwrap());
    assert!(
        class.model > class.rule && hotness.model < hotness.rule / 2.0,
        "{accuracy:?}"
    );
}

#[test]
fn the_models_fetch_nothing_for_random_reads() {
    let [rules, models] = [false, true].map(|on| replay(random(2000), true, on).0);
    assert_eq!(models, rules);
}

#[test]
fn the_models_fetch_nothing_in_a_boot_that_has_not_paused() {
    let [rules, models] = [false, true].map(|on| replay(strides(300), false, on).0);
    assert_eq!(models, rules);
}

#[test]
fn an_idle_link_carries_the_next_regions_unless_reads_are_random() {
    const REGIONS: u64 = 400;
    let run = |offsets: &[u64], on| replay_on(offsets.iter().copied(), true, on, 1e9, 1 << 18).0;
    // The first read of each region misses, unless another region's forecast has fetched it.
    let misses = |regions: u64| {
        let walk: Vec<_> = (0..regions * 4)
            .map(|step| step * 8 * BLOCK_BYTES)
            .collect();
        let outcome = run(&walk, true);
        outcome.reads - outcome.hits
    };
    let [learning, longer] = [REGIONS, 2 * REGIONS].map(misses);
    assert!(longer - learning < REGIONS / 2, "{learning} {longer}");

    let scattered: Vec<_> = random(1000).collect();
    assert_eq!(run(&scattered, true), run(&scattered, false));
}
