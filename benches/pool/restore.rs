//! The time of a miss that is served from a saved state, beside that of a preloaded boot.

use std::time::Duration;

use crate::common::guest;
use crate::common::host::Host;
use crate::common::pool::{DEBIAN_SAVED, Pool, debian_args};
use crate::handover::{IMAGE, end, take};
use crate::{synthetic, verdict};

const RUNS: usize = 5;
const POOL_SIZES: [&str; 3] = ["0", "10", "100"];

/// One miss: its time, and the bytes that its host downloaded meanwhile.
type Miss = (Duration, u64);

pub fn debian() {
    let mut origin = Host::new();
    let image = guest::debian_image();
    origin.run(&["image", "import", image.to_str().unwrap(), IMAGE]);
    origin.start_with(&["--cache-size", "1G", "--log-size", "1G"]);
    let origin = Pool::on(origin);
    let args = debian_args(&origin.host);
    let args = Vec::from_iter(args.iter().map(String::as_str));
    (origin.host).configure(&origin.image_table(IMAGE, &args, DEBIAN_SAVED));
    println!("{}", origin.host.run(&["pool", "save", IMAGE]));
    // The save has recorded a boot.
    origin.host.run(&["image", "train", IMAGE]);

    let cold_host = |settings: &str| {
        let mut host = origin.host.sibling();
        host.set_env("FOREBLK_EMULATE_LINK", "cloud");
        host.start_with(&["--cache-size", "1G", "--log-size", "1G"]);
        let mut pool = Pool::on(host);
        let image = pool.image_table(IMAGE, &args, settings);
        (pool.host).configure(&format!("[pool]\nsize = 0\npacks = 0\n{image}"));
        pool.start();
        pool
    };
    // No volume is detached, so no run learns from another.
    let (mut cold, mut cached) = (Vec::new(), Vec::new());
    for _ in 0..RUNS {
        let pool = cold_host(DEBIAN_SAVED);
        cold.push(miss(&pool, true));
        cached.push(miss(&pool, true));
    }
    let booting = DEBIAN_SAVED.replace("saved-state = true", "");
    let booted = vec![miss(&cold_host(&booting), false)];

    println!("\n| A miss on the cloud link | Console answers, s | Range | Downloaded, MB |");
    println!("|---|--:|--:|--:|");
    let cold = row("Restored, empty cache", cold);
    let cached = row("Restored, cached", cached);
    let booted = row("Booted, empty cache, preloaded", booted);
    verdict::at_most("Debian: restore with an empty cache, s", cold, 3.0);
    verdict::at_most("Debian: restore from the cache, s", cached, 1.0);
    simulate(&origin.host, booted, cold);
}

fn miss(pool: &Pool, restored: bool) -> Miss {
    let downloaded = || pool.host.json(&["status"])["downloaded_bytes"].as_u64();
    let before = downloaded().unwrap();
    let (vm, took) = take(pool, &[]);
    let bytes = downloaded().unwrap() - before;
    assert_eq!(vm["restored"], restored, "{}", pool.image(IMAGE));
    end(pool, &vm);
    (took, bytes)
}

/// Prints the median, and returns its time in seconds.
fn row(name: &str, mut misses: Vec<Miss>) -> f64 {
    misses.sort();
    let seconds = |at: usize| misses[at].0.as_secs_f64();
    let (middle, last) = (misses.len() / 2, misses.len() - 1);
    println!(
        "| {name} | {:.2} | {:.2} to {:.2} | {:.1} |",
        seconds(middle),
        seconds(0),
        seconds(last),
        misses[middle].1 as f64 / 1e6
    );
    seconds(middle)
}

/// Every restore is taken to find the cache empty.
fn simulate(host: &Host, boot: f64, restore: f64) {
    std::fs::write(host.path("log.csv"), synthetic::log(1)).unwrap();
    let times = format!(
        "--boot-time {boot:.2} --miss-time {boot:.2} --restore-time {restore:.2} \
         --hit-time 0.06 --discard-time 1"
    );
    println!("\nMean service time of `mfu` on the synthetic log, with {times}\n");
    println!("| Standbys | Booting, s | Restoring, s |\n|--:|--:|--:|");
    for size in POOL_SIZES {
        let mut args = vec!["pool", "simulate", "log.csv", "--size", size];
        args.extend(times.split(' '));
        let outcome = &host.json(&args)["mfu"];
        let [booting, restoring] = [outcome, &outcome["restored"]]
            .map(|outcome| outcome["mean_service_seconds"].as_f64().unwrap());
        println!("| {size} | {booting:.2} | {restoring:.2} |");
    }
}
