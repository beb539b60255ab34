//! How closely a limit holds, and what a limited volume costs its neighbour.

use std::thread;
use std::time::Duration;

use crate::common::host::Host;
use crate::contenders::warm_volume;
use crate::load::{Driver, KIB, Kind, Load, MIB, Until};
use crate::{Options, median, verdict};

const DISK_MIB: usize = 64;
/// Long enough to spend the burst, and for the requests in flight at the end not to count.
const LEAST_RUN: Duration = Duration::from_secs(3);
const SMALL_READS: Load = Load::random(Kind::Read, 4 * KIB, 32);

fn limit(host: &Host, iops: usize, bandwidth: usize) {
    let flags = format!("limit limited --max-iops {iops} --max-bandwidth {bandwidth}");
    host.run(&flags.split(' ').collect::<Vec<_>>());
}

pub fn run(options: &Options) {
    let mut host = Host::new();
    host.start_with(&[]);
    let mut limited = Driver::connect(&warm_volume(&host, "limited", DISK_MIB), 2);
    let mut neighbour = Driver::connect(&warm_volume(&host, "neighbour", DISK_MIB), 1);
    host.run(&["limit", "limited", "--burst-seconds", "0"]);
    let until = Until::Elapsed(options.length().max(LEAST_RUN));

    println!("\nA limited volume, on two queues");
    let small_writes = Load::random(Kind::Write, 4 * KIB, 1);
    for (title, load, iops, bandwidth) in [
        ("4 KiB reads at 500 IOPS", SMALL_READS, 500, 0),
        ("4 KiB reads at 20,000 IOPS", SMALL_READS, 20_000, 0),
        ("4 KiB writes at 2,000 IOPS", small_writes, 2000, 0),
        ("4 KiB reads at 10 MiB/s", SMALL_READS, 20_000, 10 * MIB),
        (
            "1 MiB writes at 50 MiB/s",
            Load::sequential(Kind::Write),
            0,
            50 * MIB,
        ),
    ] {
        limit(&host, iops, bandwidth);
        let rates = [iops, bandwidth / load.block].into_iter();
        let wanted = rates.filter(|&rate| rate > 0).min().unwrap() as f64;
        limited.run(load, Until::Elapsed(Duration::from_millis(200)));
        let rate = limited.run(load, until).rate();
        println!("  {title:<32} {rate:>7.0} a second");
        let error = (rate / wanted - 1.0).abs() * 100.0;
        verdict::at_most(format!("{title}: off the limit by, %"), error, 5.0);
    }
    host.run(&["volume", "gc", "limited"]);
    nix::unistd::sync();

    println!("\n4 KiB reads at depth 32, beside a volume that asks for far more than its 500 IOPS");
    limit(&host, 500, 0);
    let results = options.interleave(&mut [false, true], |&mut busy| {
        thread::scope(|scope| {
            scope.spawn(|| busy.then(|| limited.run(SMALL_READS, until)));
            neighbour.run(SMALL_READS, until).rate()
        })
    });
    let [alone, beside] = [0, 1].map(|case| median(results[case].iter().copied()));
    println!("  alone: {alone:.0} a second; beside it: {beside:.0} a second");
    verdict::at_least(
        "A neighbour's rate, of its rate alone",
        beside / alone,
        0.95,
    );
}
