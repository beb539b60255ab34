//! How queues and volumes share the host's cores.

use std::thread;

use crate::common::host::Host;
use crate::contenders::warm_volume;
use crate::load::{Driver, KIB, Kind, Load, Until};
use crate::{Options, median, verdict};

const DISK_MIB: usize = 256;

/// Large reads, so that the client needs no core of its own.
pub fn scale(options: &Options) {
    let cores = thread::available_parallelism().unwrap().get().clamp(2, 4);
    println!("\n128 KiB random reads on {cores} queues, depth 32 each");
    let mut hosts = [1, cores].map(|workers| {
        let mut host = Host::new();
        host.configure(&format!("workers = {workers}"));
        host.start_with(&[]);
        (
            Driver::connect(&warm_volume(&host, "disk", DISK_MIB), cores),
            host,
        )
    });
    let load = Load::random(Kind::Read, 128 * KIB, 32);
    let results = options.interleave(&mut hosts, |(driver, _)| {
        driver.run(load, Until::Elapsed(options.length())).rate()
    });
    let [one, many] = [0, 1].map(|host| median(results[host].iter().copied()));
    println!("  one worker: {one:.0} a second; {cores} workers: {many:.0} a second");
    // The workers share the memory bus, and on a small host the cores too, with the client.
    verdict::at_least(format!("Speed-up on {cores} workers"), many / one, 1.2);
}

pub fn fair(options: &Options) {
    let mut host = Host::new();
    host.start_with(&["--log-size", "256M"]);
    let [mut modest, mut busy] =
        ["modest", "busy"].map(|name| Driver::connect(&warm_volume(&host, name, DISK_MIB), 1));
    let until = Until::Elapsed(options.length());
    let mut neighbours = [
        ("alone", None),
        (
            "beside 4 KiB reads at depth 32",
            Some(Load::random(Kind::Read, 4 * KIB, 32)),
        ),
        (
            "beside 1 MiB writes at depth 8",
            Some(Load::sequential(Kind::Write)),
        ),
    ];
    for (title, kind) in [("read", Kind::Read), ("write + flush", Kind::WriteAndFlush)] {
        println!("\n4 KiB {title} at depth 1, while another volume is busy");
        let results = options.interleave(&mut neighbours, |(_, neighbour)| {
            let outcome = thread::scope(|scope| {
                scope.spawn(|| neighbour.map(|load| busy.run(load, until)));
                modest.run(Load::random(kind, 4 * KIB, 1), until)
            });
            for volume in ["busy", "modest"] {
                host.run(&["volume", "gc", volume]);
            }
            nix::unistd::sync();
            outcome
        });
        let mut slowest_of_all: f64 = 0.0;
        for ((name, _), runs) in neighbours.iter().zip(results) {
            let rate = median(runs.iter().map(|run| run.rate()));
            let slowest = runs
                .iter()
                .map(|run| run.slowest)
                .max()
                .unwrap()
                .as_secs_f64();
            println!(
                "  {name:<32} {rate:>7.0} a second, slowest {:.1} ms",
                slowest * 1e3
            );
            slowest_of_all = slowest_of_all.max(slowest);
        }
        verdict::at_most(
            format!("Slowest {title} beside a busy volume, s"),
            slowest_of_all,
            0.1,
        );
    }
}
