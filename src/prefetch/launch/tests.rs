use std::ops::Range;
use std::sync::Arc;

use proptest::prelude::*;

use super::*;
use crate::format::launches::Launches;
use crate::format::plan::Block;
use crate::prefetch::{Conditions, Request};

const ROOMY: Conditions = Conditions {
    bandwidth_delay: 2_000_000,
    cache_frames: 100_000,
};

/// Scattered blocks, the same for the same numbers.
fn program(numbers: Range<u32>) -> Vec<Block> {
    numbers
        .map(|number| Block(number.wrapping_mul(7919) % 1_000_003))
        .collect()
}

fn with_bursts(bursts: &[&[Block]]) -> LaunchSet {
    let mut launches = LaunchSet::default();
    for burst in bursts {
        launches.learn(burst);
    }
    launches
}

/// What has been preloaded once these blocks have been read.
fn preloaded(launches: &LaunchSet, reads: &[Block], conditions: Conditions) -> Vec<Block> {
    let mut burst = Burst::new(Arc::new(launches.clone()), Trigger::Quiet, 0);
    let mut fetch = Vec::new();
    for &block in reads {
        let read = Request {
            offset: block.bytes().start,
            length: 4096,
            ..Request::default()
        };
        burst.observe(&read, conditions, &mut fetch);
    }
    fetch
}

#[test]
fn only_what_recurs_is_preloaded_and_in_order() {
    let launch = program(0..60);
    let noisy = |noise| [&launch[..30], &program(noise), &launch[30..]].concat();
    let (first, second) = (noisy(1000..1020), noisy(2000..2020));
    assert_eq!(
        preloaded(&with_bursts(&[&first]), &launch[..5], ROOMY),
        [0u32; 0]
    );
    assert_eq!(
        preloaded(&with_bursts(&[&first, &second]), &launch[..2], ROOMY),
        launch[2..]
    );
}

#[test]
fn programs_that_start_alike_are_told_apart() {
    let with_loader = |own| [program(0..4), program(own)].concat();
    let (editor, compiler) = (with_loader(1000..1500), with_loader(2000..2500));
    let launches = with_bursts(&[&editor, &compiler, &editor, &compiler]);
    assert_eq!(launches.sequence_count(), 2);
    let fetched = preloaded(&launches, &editor[..40], ROOMY);
    assert!(editor[40..].iter().all(|block| fetched.contains(block)));
    assert!(
        fetched
            .iter()
            .filter(|block| !editor.contains(block))
            .count()
            <= 132
    );
}

#[test]
fn a_launch_is_matched_when_the_guest_has_its_start_cached() {
    let launch = program(0..400);
    assert_eq!(
        preloaded(&with_bursts(&[&launch, &launch]), &launch[350..353], ROOMY).last(),
        launch.last()
    );
}

#[test]
fn reading_the_same_frames_in_another_order_is_no_launch() {
    let launch = program(0..4000);
    let mut shuffled = launch.clone();
    fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
    assert_eq!(
        preloaded(&with_bursts(&[&launch, &launch]), &shuffled[..200], ROOMY),
        [0u32; 0]
    );
}

#[test]
fn preloading_stays_within_what_a_small_cache_can_hold() {
    let launch = program(0..1000);
    let small = Conditions {
        cache_frames: 200,
        ..ROOMY
    };
    let fetched = preloaded(&with_bursts(&[&launch, &launch]), &launch[..100], small);
    assert!(
        (120..100 + small.room()).contains(&fetched.len()),
        "{}",
        fetched.len()
    );
}

#[test]
fn a_sequence_is_learned_again_once_it_misses_over_a_tenth() {
    let old = program(0..90);
    let mut launches = with_bursts(&[&old, &old]);
    assert_eq!(launches.learn(&program(0..100)), Learned::Nothing);
    let updated = program(0..101);
    assert_eq!(launches.learn(&updated), Learned::Candidate);
    assert_eq!(
        preloaded(&launches, &updated[..10], ROOMY).last(),
        old.last()
    );
    assert_eq!(launches.learn(&updated), Learned::Sequence);
    assert_eq!(
        preloaded(&launches, &updated[..10], ROOMY).last(),
        updated.last()
    );
    assert_eq!(launches.sequence_count(), 1);
}

#[test]
fn one_off_bursts_do_not_displace_a_sequence() {
    let launch = program(0..100);
    let mut launches = with_bursts(&[&launch, &launch]);
    for start in (1..300).map(|burst| burst * 1000) {
        launches.learn(&program(start..start + 200));
    }
    assert!(launches.covers(&launch));
}

#[test]
fn a_burst_needs_two_seconds_of_quiet_and_does_not_last_for_ever() {
    let mut gate = Gate::quiet_since(0);
    let phases =
        [1_999_999, 3_000_000, 5_000_000, 4_999_000, 6_999_999].map(|time| gate.pass(time, false));
    assert_eq!(
        phases,
        [
            Phase::Outside,
            Phase::Outside,
            Phase::First,
            Phase::Within,
            Phase::Within
        ]
    );
    assert_eq!(
        (7..100)
            .map(|second| gate.pass(second * 1_000_000, false))
            .last(),
        Some(Phase::Outside)
    );
    let phases = [true, false].map(|missed| gate.pass(100_000_000, missed));
    assert_eq!(phases, [Phase::Within; 2]);
}

/// Merges the programs' reads at random, keeping the order of each.
fn at_once(seed: u64, programs: &[&[Block]]) -> Vec<Block> {
    let mut turns: Vec<usize> = (0..programs.len())
        .flat_map(|index| vec![index; programs[index].len()])
        .collect();
    fastrand::Rng::with_seed(seed).shuffle(&mut turns);
    let mut reads: Vec<_> = programs.iter().map(|program| program.iter()).collect();
    turns
        .iter()
        .map(|&turn| *reads[turn].next().unwrap())
        .collect()
}

fn holds_most(fetched: &[Block], program: &[Block]) -> bool {
    let held = program.iter().filter(|block| fetched.contains(block));
    held.count() * 10 >= program.len() * 9
}

#[test]
fn two_launches_that_overlap_are_both_preloaded_and_stay_apart() {
    let (editor, compiler) = (program(0..600), program(1000..1200));
    let mut launches = with_bursts(&[&editor, &compiler, &editor, &compiler]);
    for seed in 0..5 {
        let both = at_once(seed, &[&editor, &compiler]);
        let fetched = preloaded(&launches, &both[..100], ROOMY);
        assert!(holds_most(&fetched, &editor) && holds_most(&fetched, &compiler));
        assert_eq!(launches.learn(&both), Learned::Nothing);
    }
}

#[test]
fn launches_that_never_run_alone_are_learned_one_by_one() {
    let programs = [0..300, 1000..1400, 2000..2500].map(program);
    let mut launches = LaunchSet::default();
    for (seed, pair) in (0..).zip([[0, 1], [0, 2], [1, 2]]) {
        launches.learn(&at_once(seed, &pair.map(|index| &programs[index][..])));
    }
    launches.learn(&at_once(3, &[&programs[0], &programs[2]]));
    launches.learn(&at_once(4, &[&programs[0], &programs[1]]));
    assert_eq!(launches.sequence_count(), 3);
    for program in &programs {
        assert_eq!(preloaded(&launches, &program[..2], ROOMY)[0], program[2]);
        let fetched = preloaded(&launches, &program[..40], ROOMY);
        assert!(holds_most(&fetched, program));
        assert!(fetched.iter().all(|block| program.contains(block)));
    }
}

#[test]
fn a_launch_is_found_among_four_times_as_many_other_reads_and_they_are_not() {
    let launch = program(0..200);
    let others = |seed| {
        let mut table = program(10_000..14_000);
        fastrand::Rng::with_seed(seed).shuffle(&mut table);
        table[..800].to_vec()
    };
    assert_eq!(with_bursts(&[&others(1), &others(2)]).sequence_count(), 0);
    let busy = |seed| at_once(seed, &[&launch, &others(seed)]);
    let launches = with_bursts(&[&busy(1), &busy(2)]);
    let fetched = preloaded(&launches, &busy(3)[..150], ROOMY);
    assert!(holds_most(&fetched, &launch) && fetched.len() < 220);
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(4))]
    #[test]
    fn whatever_is_learned_fits_the_stored_form(bursts in prop::collection::vec((0..40_000u32, 0..8000u32), 16)) {
        let mut launches = LaunchSet::default();
        for (start, length) in bursts {
            launches.learn(&program(start..start + length));
        }
        let stored = launches.to_stored();
        prop_assert_eq!(Launches::decode(&stored.encode()), Ok(stored));
    }
}
