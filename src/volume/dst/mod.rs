//! A seeded simulation of the real engine, cache and catalog, over a disk and a store that fail.
//!
//! Each seed runs on one thread in virtual time, so it replays exactly. `FOREBLK_SIM_SEEDS` chooses
//! the seeds: a count such as `10000`, or a range such as `417..418`.

mod admin;
mod aimed;
mod audit;
mod catalog;
mod copies;
mod creation;
mod daemon;
mod disk;
mod encryption;
mod events;
mod guest;
mod interleavings;
mod local_damage;
mod machine;
mod migration;
mod model;
mod node;
mod outages;
mod process;
mod restarts;
mod ring;
mod small_disk;
mod small_store;
mod store;
mod sweeps;
mod world;

use std::ops::Range;

use parking_lot::Mutex;

use events::Events;
use world::World;

/// Takes a safeguard away from the engine, by making the world lie to it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Sabotage {
    /// A sync succeeds and does nothing.
    Sync,
    /// An owner never sees a later owner's manifests.
    EpochCheck,
    /// The collector never sees a clone's or a reader's hold.
    GcGuard,
}

/// Without optimisation, a run needs more than a test's own stack.
const STACK_BYTES: usize = 16 << 20;

/// A broken promise.
type Check<T = ()> = Result<T, String>;

fn chance(probability: f64) -> bool {
    fastrand::f64() < probability
}

/// A time up to `most`, with every order of magnitude from a millisecond about as likely.
fn some_time(most: std::time::Duration) -> std::time::Duration {
    std::time::Duration::from_millis((most.as_millis() as f64).powf(fastrand::f64()) as u64)
}

fn simulate(seed: u64, story: impl AsyncFnOnce() -> Check<Events>) -> Check<Events> {
    fastrand::seed(seed);
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async { Box::pin(story()).await })
}

fn run(seed: u64, sabotage: Option<Sabotage>) -> Check<Events> {
    simulate(seed, async || World::new(sabotage).await.run().await)
}

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("FOREBLK_SIM_SEEDS") else {
        return 0..100;
    };
    let (first, end) = text.split_once("..").unwrap_or(("0", &text));
    first.parse().unwrap()..end.parse().unwrap()
}

/// Runs the seeds on every core, until all are done or a few have failed.
fn explore(run: fn(u64) -> Check<Events>, expected: &[&str]) {
    const MOST_FAILURES: usize = 5;
    let (left, total, failures) = (
        Mutex::new(seeds()),
        Mutex::new(Events::new()),
        Mutex::new(Vec::new()),
    );
    let next = || {
        left.lock()
            .next()
            .filter(|_| failures.lock().len() < MOST_FAILURES)
    };
    let work = || {
        while let Some(seed) = next() {
            match std::panic::catch_unwind(|| run(seed)).unwrap_or_else(|_| Err("a panic".into())) {
                Ok(events) => {
                    for (event, count) in events {
                        *total.lock().entry(event).or_default() += count;
                    }
                }
                Err(broken) => failures.lock().push(format!("seed {seed}: {broken}")),
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().unwrap().get() {
            let thread = std::thread::Builder::new().stack_size(STACK_BYTES);
            thread.spawn_scoped(scope, work).unwrap();
        }
    });
    let (total, failures) = (total.into_inner(), failures.into_inner());
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    println!("seeds {:?}: {total:#?}", seeds());
    if seeds().count() >= 100 {
        for event in expected {
            assert!(total.get(event) > Some(&0), "no seed reached: {event}");
        }
    }
}

#[test]
fn every_row_of_the_failure_table_holds() {
    explore(|seed| run(seed, None), events::EXPECTED_EVENTS);
}

#[test]
fn every_row_holds_encrypted_and_no_key_and_nonce_seal_two_messages() {
    explore(
        |seed| encryption::encrypted(|| run(seed, None)),
        encryption::EXPECTED_EVENTS,
    );
}

#[test]
fn every_volume_on_a_small_disk_makes_progress() {
    explore(
        |seed| simulate(seed, small_disk::run),
        events::EXPECTED_ON_A_SMALL_DISK,
    );
}

#[test]
fn no_volume_in_a_small_store_is_stopped_by_its_garbage() {
    // A run is long, and has no random faults.
    for seed in 0..4 {
        let thread = std::thread::Builder::new().stack_size(STACK_BYTES);
        let running = thread.spawn(move || simulate(seed, small_store::run));
        running.unwrap().join().unwrap().unwrap();
    }
}

#[test]
fn every_sweep_spares_what_is_in_use() {
    explore(
        |seed| simulate(seed, sweeps::run),
        events::EXPECTED_BESIDE_SWEEPS,
    );
}

fn run_on_large_stack(seed: u64, sabotage: Option<Sabotage>) -> Check<Events> {
    let thread = std::thread::Builder::new().stack_size(STACK_BYTES);
    let running = thread.spawn(move || run(seed, sabotage)).unwrap();
    running.join().unwrap()
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..3 {
        assert_eq!(
            run_on_large_stack(seed, None),
            run_on_large_stack(seed, None)
        );
    }
}

fn first_failure(sabotage: Sabotage) -> String {
    let failure = (0..300).find_map(|seed| run_on_large_stack(seed, Some(sabotage)).err());
    failure.expect("the simulation did not notice")
}

#[test]
fn without_the_sync_a_flushed_write_is_found_lost() {
    let failure = first_failure(Sabotage::Sync);
    // Other steps cut the power too.
    let signs = ["after a power cut", "promise: Flushed"];
    assert!(signs.iter().any(|sign| failure.contains(sign)), "{failure}");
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
