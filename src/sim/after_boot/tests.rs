use std::time::Duration;

use super::*;
use crate::prefetch::after_boot::conditions;
use crate::prefetch::models::tests::{random, strides, trace};

const FAST: LinkEstimate = LinkEstimate {
    latency: Duration::from_millis(20),
    bandwidth: 100e6,
};
const CACHE_FRAMES: usize = 10_000;

fn replay(trace: &[Request], models: bool) -> (Outcome, Accuracy) {
    let detector = Some(Settings::suited_to(conditions(FAST, CACHE_FRAMES)));
    let setup = Setup {
        eviction: Policy::S3Fifo,
        detector,
        around: Around::Aligned(1),
        models,
        launches: false,
    };
    let mut simulator = Simulator::new(setup, FAST, CACHE_FRAMES);
    (simulator.replay(trace, 1.0), simulator.accuracy())
}

#[test]
fn the_simulator_charges_a_miss_one_round_trip_and_one_frame() {
    let (outcome, _) = replay(&trace([0, 4096, 1 << 30].into_iter()), false);
    assert_eq!(
        (
            outcome.reads,
            outcome.hits,
            outcome.fetched_bytes,
            outcome.wasted_bytes
        ),
        (3, 1, 2 * FRAME_BYTES, 0)
    );
    assert!((outcome.stall_seconds - 2.0 * (0.02 + 65536.0 / 100e6)).abs() < 1e-9);
}

#[test]
fn the_models_learn_a_stride_that_the_rules_miss() {
    let trace = trace(strides(300));
    let ((rules, _), (models, accuracy)) = (replay(&trace, false), replay(&trace, true));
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
    let trace = trace(random(2000));
    assert_eq!(replay(&trace, true).0, replay(&trace, false).0);
}
