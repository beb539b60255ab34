//! `pool simulate`, which needs no daemon, store or configuration.

use std::fs;

use serde_json::json;

use crate::common::host::Host;

#[test]
fn every_policy_is_reported_and_accounts_for_every_request() {
    let host = Host::new();
    // Each hour, three requests for one image and then one for another.
    let hour = |hour: u64| {
        format!(
            "{0},web\n{0},web\n{0},web\n{1},db\n",
            hour * 3600,
            hour * 3600 + 1800
        )
    };
    fs::write(host.path("log.csv"), (0..100).map(hour).collect::<String>()).unwrap();
    let report = host.json(&["pool", "simulate", "log.csv", "--size", "20"]);

    let report = report.as_object().unwrap();
    assert_eq!(
        Vec::from_iter(report.keys()),
        ["burst", "lru", "mfu", "mru"]
    );
    for outcome in report.values() {
        let misses: u64 = outcome["misses"]
            .as_object()
            .unwrap()
            .values()
            .map(|count| count.as_u64().unwrap())
            .sum();
        assert_eq!(outcome["hit_rate"], (400 - misses) as f64 / 400.0);
    }
    let burst = &report["burst"];
    assert_eq!(
        burst["misses"],
        json!({"first_request": 2, "outside_window": 0, "no_slot": 2, "still_booting": 0})
    );
    assert!(
        (burst["mean_service_seconds"].as_f64().unwrap() - (0.99 * 120.0 + 0.01 * 1080.0)).abs()
            < 1e-9
    );
    assert_eq!(burst["wasted_boots"], 0);
    assert!(
        report["mru"]["wasted_boots"].as_u64().unwrap() > 0,
        "mru fills the pool with the first image"
    );
}

#[test]
fn a_restore_time_shortens_refills_and_misses() {
    let host = Host::new();
    fs::write(host.path("log.csv"), "0,web\n10,web\n").unwrap();
    let command = "pool simulate log.csv --size 1 --boot-time 30 --miss-time 30 --hit-time 1 \
                   --restore-time 3";
    let command = Vec::from_iter(command.split(' '));
    let outcome = &host.json(&command)["mfu"];
    assert_eq!(outcome["mean_service_seconds"], 30.0);
    assert_eq!(outcome["restored"]["mean_service_seconds"], 2.0);
    assert!(host.run(&command).contains("mfu, restored"));
}

#[test]
fn bad_input_is_refused_with_its_cause() {
    let host = Host::new();
    fs::write(host.path("log.csv"), "0,web\nnoon,web\n").unwrap();
    host.refuse(
        &["pool", "simulate", "log.csv", "--size", "1"],
        "log.csv: line 2: `noon` is not a time",
    );
    host.refuse(
        &["pool", "simulate", "absent.csv", "--size", "1"],
        "cannot read absent.csv",
    );
    host.refuse(
        &[
            "pool",
            "simulate",
            "log.csv",
            "--size",
            "1",
            "--interval",
            "0",
        ],
        "must not be zero",
    );
    host.refuse(&["pool", "run"], "no [pool] table");
}
