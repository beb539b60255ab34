//! Every interleaving of the store requests of two commands, with one crash or one late write.
//!
//! Each command runs in a process of its own, over a store that parks each request until the search
//! answers it. `races` lists the pairs. The catalog's code is the real one: creation, removal,
//! repair, the sweep, `Owner`, `recover` and `Pruner`. In place of `Volume`, `served` makes its calls.
//!
//! # What is enumerated
//!
//! - Every order of one command's requests among the other's, also where a command has several in
//!   flight. Orders that differ only in requests that commute are searched once.
//! - One fault, at every PUT and DELETE. Either the command dies, and any subset of its writes in
//!   flight lands, at any point of the race. Or the write times out and the command goes on. That
//!   write lands at any later point of the race, after it, after every volume has been attached again
//!   and every name used again, after everything has been removed, or never.
//! - In `LateSweep`, every point at which the other command can pause until its lease lapses.
//!
//! # What is not
//!
//! - A third command during the race, a second fault, a failed read, a full store, encryption,
//!   `replicate`, and the renewal of a lease.
//! - An attach's fourth and later tries at taking a volume.
//! - A LIST or a DELETE of several keys that takes effect in parts. Each is one step here.
//! - A request that is overtaken by one which its own command sends later, unless the request also
//!   conflicts with the other command.
//! - What depends only on the order in which a command got the same replies, or on which of two equal
//!   requests got which. One order stands for all. Nor is a list of manifests told from another that
//!   differs only in mirrors or, where nothing prunes, in revisions before the newest two.
//!
//! # What is checked
//!
//! After every write, no two volumes have one name. At the end of every schedule, no volume has two
//! names or two owners that verify, every report is true, and whatever has a name opens with every
//! write that was reported as stored. Then the names must be usable, a sweep and a repair must change
//! no volume, and removing everything must leave no key.
//!
//! The default run searches as much of each race as its `Size` says. `FOREBLK_RACES=all` searches
//! every race in full, and any other value those with that text in their names, such as `Rename`.
//! `FOREBLK_RACE_FAULTS` narrows that to `crash`, `late` or `none`. `--nocapture` shows the counts.

mod aftermath;
mod command;
mod process;
mod races;
mod report;
mod scene;
mod search;
mod served;
mod store;
mod table;

use command::Command::{self, Attach, CloneImage, Create, Remove, RemoveImage};
use races::{RACES, Size};
use scene::{NEW, OLD};
use search::{Findings, Options};
use store::Sabotage;

const NO_FAULTS: Options = Options {
    crashes: false,
    late_writes: false,
    is_unreduced: false,
    sabotage: None,
};

fn search(race: [Command; 2], options: Options) -> Findings {
    let thread = std::thread::Builder::new().stack_size(super::STACK_BYTES);
    let searching = thread.spawn(move || search::search(race, options)).unwrap();
    searching.join().unwrap()
}

/// Prints the counts, and returns whether every schedule kept the invariants.
fn search_and_print(race: [Command; 2], options: Options) -> bool {
    let found = search(race, options);
    println!(
        "{race:?}: {} schedules, {} states, {} ends, {} runs",
        found.schedules, found.states, found.ends, found.runs
    );
    for error in &found.errors {
        println!("  a command may fail with: {error}");
    }
    for (violation, schedule) in &found.violations {
        println!("BROKEN in {race:?}: {violation}\n{schedule}");
    }
    found.violations.is_empty()
}

/// How a race is searched in this run, if it is.
fn options_for(race: [Command; 2], size: Size) -> Option<Options> {
    let faults = match (std::env::var("FOREBLK_RACES"), size) {
        (Ok(text), _) if text == "all" || format!("{race:?}").contains(&text) => {
            std::env::var("FOREBLK_RACE_FAULTS").ok()
        }
        (Ok(_), _) | (Err(_), Size::Large) => return None,
        (Err(_), Size::Medium) => Some("none".into()),
        (Err(_), Size::Small) => None,
    };
    let (crashes, late_writes) = match faults.as_deref() {
        None => (true, true),
        Some("crash") => (true, false),
        Some("late") => (false, true),
        Some("none") => (false, false),
        Some(other) => panic!("FOREBLK_RACE_FAULTS is {other}, and not crash, late or none"),
    };
    Some(Options {
        crashes,
        late_writes,
        ..NO_FAULTS
    })
}

#[test]
fn every_interleaving_of_two_commands_keeps_the_invariants() {
    let chosen = |&(race, size)| Some((race, options_for(race, size)?));
    let mut races = Vec::from_iter(RACES.iter().filter_map(chosen));
    assert!(!races.is_empty(), "FOREBLK_RACES matches no race");
    races.retain(|&(race, options)| !search_and_print(race, options));
    assert!(races.is_empty(), "these break an invariant: {races:?}");
}

#[test]
fn the_reduction_loses_no_end_state() {
    let race = [Attach(OLD), Remove(OLD)];
    let unreduced = Options {
        is_unreduced: true,
        ..NO_FAULTS
    };
    let all = search(race, unreduced);
    let reduced = search(race, NO_FAULTS);
    assert!(reduced.states < all.states);
    assert_eq!(reduced.ends, all.ends);
}

fn require_found(race: [Command; 2], options: Options, sabotage: Sabotage, violation: &str) {
    let sabotage = Some(sabotage);
    let found = search(
        race,
        Options {
            sabotage,
            ..options
        },
    )
    .violations;
    let found = Vec::from_iter(found.into_keys());
    assert!(found.iter().any(|it| it.contains(violation)), "{found:?}");
}

#[test]
fn without_create_only_writes_two_hosts_are_found_to_take_one_volume() {
    let race = [Attach(OLD), Attach(OLD)];
    require_found(race, NO_FAULTS, Sabotage::Overwrites, "two hosts took");
}

#[test]
fn without_lists_of_pointers_two_volumes_are_found_with_one_name() {
    let race = [Create(NEW), Create(NEW)];
    require_found(race, NO_FAULTS, Sabotage::Hides("names/"), "one name");
}

#[test]
fn without_holds_a_clone_is_found_to_lose_its_source() {
    let race = [CloneImage(NEW), RemoveImage];
    require_found(
        race,
        NO_FAULTS,
        Sabotage::Forgets("/holds/"),
        "does not open",
    );
}

#[test]
fn a_late_write_that_ignores_its_condition_is_found_to_do_harm() {
    let options = Options {
        late_writes: true,
        ..NO_FAULTS
    };
    let race = [Attach(OLD), Remove(OLD)];
    require_found(race, options, Sabotage::OverwritesLate, "if it lands after");
}
