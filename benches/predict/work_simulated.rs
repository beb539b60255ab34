//! The comparison of `work`, in the simulator. Its figures do not depend on the machine or its load.

use std::fmt::Write;
use std::fs;
use std::path::Path;

use crate::QUIET;
use crate::common::host::Host;
use crate::support::replay::reads_of;
use crate::support::verdict;
use crate::work::PAUSES;
use crate::workloads::{self, WORKLOADS};

/// Pauses are written this many times too long, or the simulator would send short ones' reads together.
const STRETCH: f64 = 1000.0;
const TOGETHER_MICROSECONDS: u64 = 100;
/// The default cache, and about what the Debian guest's data shrinks by.
const DISK: &str = "--cache-size 20G --compression 2.5";
const CLOUD: &str = "--bandwidth 1000 --latency 30 --jitter 0.6 --connection-bandwidth 90";
const LINKS: [(&str, &str, u32); 2] = [("fast", "--bandwidth 100", 1), ("cloud", CLOUD, 5)];

pub fn run(host: &Host) {
    let folder = workloads::recorded();
    let (boot, all) = (host.path("boot.csv"), host.path("all.csv"));
    let (mut csv, mut now_us) = ("time_us,op,offset,length\n".to_owned(), 0.0);
    append(&mut csv, &mut now_us, &folder.join("boot.csv"));
    fs::write(&boot, &csv).unwrap();
    now_us += QUIET.as_micros() as f64;
    for (name, _) in WORKLOADS {
        append(&mut csv, &mut now_us, &folder.join(format!("{name}.csv")));
    }
    fs::write(&all, &csv).unwrap();

    for (name, link, seeds) in LINKS {
        let mut sums = [[0.0; 2]; 2];
        for seed in 0..seeds {
            let options = format!("{DISK} --speedup {STRETCH} --seed {seed} {link}");
            let [boot, all] = [&boot, &all].map(|trace| simulate(host, trace, &options));
            for (side, figure) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
                sums[side][figure] += (all[side][figure] - boot[side][figure]) / f64::from(seeds);
            }
        }
        let [[off, off_bytes], [on, on_bytes]] = sums;
        println!(
            "simulated {name} link: stalled {off:.2} s and fetched {:.0} MB without the models, \
             {on:.2} s and {:.0} MB with them",
            off_bytes / crate::MB,
            on_bytes / crate::MB
        );
        verdict::at_least(
            format!("Simulated stall that the models save on the {name} link, %"),
            100.0 * (1.0 - on / off),
            15.0,
        );
    }
}

/// Adds a trace's reads, with pauses that add up to [`PAUSES`].
fn append(csv: &mut String, now_us: &mut f64, trace: &Path) {
    let reads = reads_of(trace);
    let gaps = reads.windows(2).map(|two| two[1].time_us - two[0].time_us);
    let pauses = gaps.map(|gap| if gap < TOGETHER_MICROSECONDS { 0 } else { gap });
    let scale = PAUSES.as_micros() as f64 / pauses.clone().sum::<u64>() as f64;
    for (read, pause) in reads.iter().zip([0].into_iter().chain(pauses)) {
        *now_us += pause as f64 * scale;
        let time_us = *now_us * STRETCH;
        writeln!(csv, "{time_us:.0},R,{},{}", read.offset, read.length).unwrap();
    }
}

/// The seconds stalled and the bytes fetched, without the models and with them.
fn simulate(host: &Host, trace: &Path, options: &str) -> [[f64; 2]; 2] {
    let mut command = vec!["simulate", "--after-boot", trace.to_str().unwrap()];
    command.extend(options.split(' '));
    let reports = host.json(&command);
    let rows = reports[0]["rows"].as_array().unwrap();
    ["sequential", "models"].map(|policy| {
        let row = rows.iter().find(|row| row["policy"] == policy).unwrap();
        ["stall_seconds", "fetched_bytes"].map(|field| row[field].as_f64().unwrap())
    })
}
