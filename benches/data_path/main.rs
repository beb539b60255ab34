//! The cached data path beside qemu-storage-daemon, and what the daemon costs under load and at rest.
//!
//! `cargo bench --bench data_path` runs everything; docs/performance/data-path.md gives the method.

#![allow(clippy::unwrap_used)]

#[path = "../support/awake.rs"]
mod awake;
#[path = "../../tests/common/mod.rs"]
mod common;
mod contenders;
mod footprint;
mod jobs;
mod limits;
mod load;
#[path = "../support/pacing.rs"]
mod pacing;
mod process;
mod sharing;
mod streaming;
#[path = "../support/verdict.rs"]
mod verdict;

use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, ValueEnum};

#[derive(Parser)]
struct Options {
    /// The rows to run [default: all]
    #[arg(value_enum)]
    rows: Vec<Row>,
    /// Report the median of this many interleaved runs
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
    /// The length of a timed run, in milliseconds
    #[arg(long, default_value_t = 1000)]
    millis: u64,
    /// Run the jobs that have a peer with direct I/O as well
    #[arg(long)]
    direct: bool,
    /// Run those jobs on foreblk only, as for a profile
    #[arg(long)]
    alone: bool,
    /// cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Row {
    /// 4 KiB random reads at depth 32
    Read,
    /// 4 KiB random reads at depth 1
    ReadOne,
    /// 1 MiB reads at depth 8
    ReadLarge,
    /// 4 KiB random writes at depth 32
    Write,
    /// A 4 KiB write and a flush, at depth 1
    Flush,
    /// 10 s of 1 MiB writes at depth 8
    WriteLong,
    /// 4 KiB random reads from flash just after a restart, at depths 1 and 32
    Restarted,
    /// 4 KiB and 1 MiB reads of a disk that random 4 KiB writes have fragmented
    Fragmented,
    /// Writing ten times the log's size to S3
    Stream,
    /// The same through a 1 Gbit/s uplink
    StreamRemote,
    /// What garbage collection costs a writer
    Gc,
    /// Queues over worker threads
    Scale,
    /// A volume beside a busy one
    Fair,
    /// A limited volume, and its neighbour
    Limits,
    /// 200 idle clones
    Idle,
    /// Memory with a full cache of the usual size, and of ten times that
    Memory,
}

impl Options {
    fn wants(&self, row: Row) -> bool {
        self.rows.is_empty() || self.rows.contains(&row)
    }

    fn length(&self) -> Duration {
        Duration::from_millis(self.millis)
    }

    /// Runs `measure` on each contender in turn, round after round, and gives each one's results.
    fn interleave<C, T>(&self, all: &mut [C], mut measure: impl FnMut(&mut C) -> T) -> Vec<Vec<T>> {
        let mut results: Vec<Vec<T>> = all.iter().map(|_| Vec::new()).collect();
        for _ in 0..self.runs {
            for (contender, results) in all.iter_mut().zip(&mut results) {
                results.push(measure(contender));
            }
        }
        results
    }
}

fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn main() -> ExitCode {
    let options = Options::parse();
    let _awake = awake::keep_cores_awake();
    jobs::run(&options);
    for (row, run) in [
        (Row::Stream, streaming::stream as fn(&Options)),
        (Row::StreamRemote, streaming::stream_remote),
        (Row::Gc, streaming::gc),
        (Row::Scale, sharing::scale),
        (Row::Fair, sharing::fair),
        (Row::Limits, limits::run),
        (Row::Idle, footprint::idle),
        (Row::Memory, footprint::memory_by_cache_size),
    ] {
        if options.wants(row) {
            run(&options);
        }
    }
    verdict::finish()
}
