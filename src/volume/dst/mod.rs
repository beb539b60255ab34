//! A seeded simulation of the real engine, cache and catalog, over a disk and a store that fail.
//!
//! Everything runs on one thread in virtual time, so a seed replays exactly. `FOREBLK_SIM_SEEDS`
//! chooses the seeds: a count such as `10000`, or a range such as `417..418`.

mod admin;
mod audit;
mod disk;
mod guest;
mod model;
mod process;
mod store;
mod world;

use std::collections::BTreeMap;
use std::ops::Range;

use world::World;

/// Takes a safeguard away from the engine, by making the world lie to it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Sabotage {
    /// A sync succeeds and does nothing.
    Sync,
    /// An owner never sees a later claim.
    EpochCheck,
    /// The collector never sees a clone's or a reader's hold.
    GcGuard,
}

/// A broken promise.
type Check<T = ()> = Result<T, String>;

/// How often each kind of event happened.
type Events = BTreeMap<&'static str, u64>;

fn chance(probability: f64) -> bool {
    fastrand::f64() < probability
}

/// A time up to `most`, with every order of magnitude from a millisecond about as likely.
fn some_time(most: std::time::Duration) -> std::time::Duration {
    std::time::Duration::from_millis((most.as_millis() as f64).powf(fastrand::f64()) as u64)
}

fn run(seed: u64, sabotage: Option<Sabotage>) -> Check<Events> {
    fastrand::seed(seed);
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async { World::new(sabotage).await.run().await })
}

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("FOREBLK_SIM_SEEDS") else {
        return 0..100;
    };
    let (first, end) = text.split_once("..").unwrap_or(("0", &text));
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn every_row_of_the_failure_table_holds() {
    let mut total = Events::new();
    for seed in seeds() {
        let events = run(seed, None).unwrap_or_else(|broken| panic!("seed {seed}: {broken}"));
        for (event, count) in events {
            *total.entry(event).or_default() += count;
        }
    }
    println!("seeds {:?}: {total:#?}", seeds());
    if seeds().count() >= 100 {
        for event in world::EXPECTED_EVENTS {
            assert!(total.get(event) > Some(&0), "no seed reached: {event}");
        }
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..3 {
        assert_eq!(run(seed, None), run(seed, None));
    }
}

fn first_failure(sabotage: Sabotage) -> String {
    let failure = (0..300).find_map(|seed| run(seed, Some(sabotage)).err());
    failure.expect("the simulation did not notice")
}

#[test]
fn without_the_sync_a_flushed_write_is_found_lost() {
    let failure = first_failure(Sabotage::Sync);
    assert!(failure.contains("after a power cut"), "{failure}");
}

#[test]
fn without_the_epoch_check_a_stale_writer_is_caught() {
    let failure = first_failure(Sabotage::EpochCheck);
    assert!(failure.contains("stale writer"), "{failure}");
}

#[test]
fn without_the_collectors_guard_a_reader_is_found_to_lose_data() {
    let failure = first_failure(Sabotage::GcGuard);
    assert!(failure.contains("missing from the store"), "{failure}");
}
