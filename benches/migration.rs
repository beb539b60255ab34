//! What a live migration adds to a guest's slowest request, beside a disk in a file that both QEMUs
//! share. docs/performance/migration.md gives the method.

#![allow(clippy::unwrap_used)]

#[path = "../tests/common/mod.rs"]
mod common;
#[path = "support/verdict.rs"]
mod verdict;

use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use serde_json::json;

use common::guest::{Guest, Machine};
use common::host::{Host, random_bytes};

const DISK_BYTES: usize = 64 << 20;
/// It prints the slowest write's microseconds, which are field 80 of fio's terse output.
const FIO: &str = "fio --name=a --filename=/dev/vda --direct=1 --ioengine=libaio --rw=randwrite \
    --bs=64k --rate=4000000 --refill_buffers --time_based --runtime=9 --minimal | cut -d';' -f80";
const WARM_UP: Duration = Duration::from_secs(4);

#[derive(Parser)]
struct Options {
    /// Report the median of this many migrations
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
    /// cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> ExitCode {
    let runs = Options::parse().runs;
    let mut hosts = [Host::new(), Host::new()];
    hosts[0].import("image", &random_bytes(1, DISK_BYTES));
    hosts[0].run(&["volume", "create", "disk", "--from", "image"]);
    let store = hosts[0].store().to_owned();
    for host in &mut hosts {
        host.set_store(&store);
        host.set_env("FOREBLK_EMULATE_LINK", "cloud");
        host.start_with(&["--cache-size", "1G"]);
    }

    let file = hosts[0].path("image.raw");
    let drive = format!("file={},format=raw,if=virtio,cache=none", file.display());
    let shared = slowest_requests(runs, &hosts, |_, _| Guest::tiny().args(["-drive", &drive]));
    let ours = slowest_requests(runs, &hosts, |host, incoming| {
        let options = ["disk", "--incoming"];
        Guest::tiny().disk(host.attach(&options[..1 + usize::from(incoming)]))
    });
    println!("| Disk | Slowest request in each migration, in seconds |\n|---|---|");
    println!("| A shared file | {shared:.2?} |\n| foreblk | {ours:.2?} |");
    let added = ours[ours.len() / 2] - shared[shared.len() / 2];
    verdict::at_most("Seconds added to the slowest request", added, 0.7);
    verdict::finish()
}

/// In seconds, sorted. `machine` makes a guest on a host, and is told if it is a destination.
fn slowest_requests(
    runs: u8,
    hosts: &[Host; 2],
    machine: impl Fn(&Host, bool) -> Machine,
) -> Vec<f64> {
    let mut guest = machine(&hosts[0], false).boot();
    let mut slowest = Vec::new();
    for target in hosts.iter().cycle().skip(1).take(runs.into()) {
        let uri = format!("unix:{}", target.path("migration").display());
        let mut arrived = machine(target, true).args(["-incoming", "defer"]).start();
        arrived.qmp("migrate-incoming", json!({"uri": uri}));
        guest.begin(FIO);
        std::thread::sleep(WARM_UP);
        guest.migrate(&uri);
        guest = arrived;
        let microseconds: f64 = guest.finish().1.parse().unwrap();
        slowest.push(microseconds / 1e6);
    }
    slowest.sort_by(f64::total_cmp);
    slowest
}
