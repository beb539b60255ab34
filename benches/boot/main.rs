//! Boots the Debian guest's recorded reads on a cold host, beside a local file and nbdkit.
//!
//! `cargo bench --bench boot` runs everything; docs/performance/boot.md gives the method.

#![allow(clippy::unwrap_used)]

#[path = "../support/awake.rs"]
mod awake;
#[path = "../../tests/common/mod.rs"]
mod common;
mod report;
mod start;
#[path = "../support/mod.rs"]
mod support;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Instant;

use clap::{Parser, ValueEnum};

use report::{Report, Run};
use support::link::{Link, Speed};
use support::peers::Peer;
use support::replay::{Outcome, Replay};
use support::{boots, cold_boot, median};

const IMAGE: &str = "debian";
const CLONES: usize = 20;
/// Each link, with the block sizes in KiB that bracket nbdkit's best on it.
const LINKS: [(&str, Speed, [u64; 4]); 2] = [
    ("fast", Speed::Fast, [512, 1024, 2048, 4096]),
    ("slow", Speed::Slow, [128, 256, 512, 1024]),
];

#[derive(Parser)]
struct Options {
    /// The rows to run [default: all]
    #[arg(value_enum)]
    rows: Vec<Row>,
    /// Run on this link only
    #[arg(long, value_parser = ["fast", "slow"])]
    link: Option<String>,
    /// Report the median of this many runs of each row but nbdkit's and the clones'
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
    /// nbdkit's block sizes, in KiB [default: those around its best on each link]
    #[arg(long, value_delimiter = ',')]
    blocks: Option<Vec<u64>>,
    /// Record the boots that are missing, and stop
    #[arg(long)]
    record: bool,
    /// cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Row {
    Local,
    Nbdkit,
    Trained,
    NoPlan,
    Clones,
    /// A 1 s boot on the cloud link, from before the volume exists
    Start,
}

struct Bench {
    /// Two stores hold the same image, since in one the untrained would borrow the other's plan.
    trained: Link,
    untrained: Link,
    raw: PathBuf,
    replay: Replay,
    runs: u8,
}

fn main() -> ExitCode {
    let options = Options::parse();
    let _awake = awake::keep_cores_awake();
    let wants = |row| options.rows.is_empty() || options.rows.contains(&row);
    let raw = common::guest::debian_image();
    let (training, test) = (boots::training(&raw), boots::test(&raw));
    if options.record {
        return ExitCode::SUCCESS;
    }
    let bench = Bench {
        trained: Link::start(),
        untrained: Link::start(),
        replay: Replay::of_boot(&test),
        raw,
        runs: options.runs,
    };
    if wants(Row::Trained) || wants(Row::Clones) || wants(Row::Start) {
        bench.train(&training);
    }
    if wants(Row::NoPlan) {
        bench.import(&bench.untrained);
    }

    let mut report = Report::begin(bench.replay.reads());
    if wants(Row::Local) {
        let run = bench.median(&bench.untrained, || {
            Peer::local_file(&bench.raw).replay(&bench.replay)
        });
        report.add(Row::Local, None, "local file, qemu-storage-daemon", run);
    }
    for (name, speed, blocks) in LINKS {
        if options.link.as_ref().is_some_and(|only| only != name) {
            continue;
        }
        for (row, link, name) in [
            (Row::Trained, &bench.trained, "foreblk, trained"),
            (Row::NoPlan, &bench.untrained, "foreblk, no plan"),
        ] {
            if wants(row) {
                let run = bench.median(link, || cold_boot(link, speed, IMAGE, &[], &bench.replay));
                report.add(row, Some(speed), name, run);
            }
        }
        if wants(Row::Clones) {
            let name = format!("foreblk, slowest of {CLONES} trained clones");
            report.add(Row::Clones, Some(speed), &name, bench.clones(speed));
        }
        let blocks = options.blocks.as_deref().unwrap_or(&blocks);
        for block in blocks.iter().filter(|_| wants(Row::Nbdkit)) {
            let name = format!("nbdkit, {block} KiB blocks");
            report.add(
                Row::Nbdkit,
                Some(speed),
                &name,
                bench.nbdkit(speed, block << 10),
            );
        }
    }
    report.judge();
    if wants(Row::Start) {
        let replay = Replay::of_boot(&test).with_pauses(start::PAUSES);
        start::run(&bench.trained, &bench.raw, &replay);
    }
    support::verdict::finish()
}

impl Bench {
    fn import(&self, link: &Link) {
        link.host()
            .run(&["image", "import", text(&self.raw), IMAGE]);
    }

    fn train(&self, traces: &[PathBuf]) {
        self.import(&self.trained);
        let host = self.trained.host();
        for trace in traces {
            host.run(&["image", "trace", "add", IMAGE, text(trace)]);
        }
        host.run(&["image", "train", IMAGE]);
    }

    fn checked(&self, link: &Link, outcome: Outcome) -> Run {
        let counts = link.counts();
        outcome.verify(&self.raw);
        Run { outcome, counts }
    }

    fn median(&self, link: &Link, run: impl Fn() -> Outcome) -> Run {
        link.set_speed(Speed::Unlimited);
        let runs = (0..self.runs).map(|_| self.checked(link, run())).collect();
        median(runs, |run| run.outcome.elapsed)
    }

    fn nbdkit(&self, speed: Speed, block_bytes: u64) -> Run {
        let peer = Peer::nbdkit(&self.untrained.serve(&self.raw), block_bytes);
        self.untrained.set_speed(speed);
        self.checked(&self.untrained, peer.replay(&self.replay))
    }

    fn clones(&self, speed: Speed) -> Run {
        let (host, first) = support::cold_clone(&self.trained, IMAGE);
        let mut volumes: Vec<_> = (1..CLONES).map(|n| format!("{first}-{n}")).collect();
        for volume in &volumes {
            host.run(&["volume", "create", volume, "--from", IMAGE]);
        }
        volumes.push(first);
        self.trained.set_speed(speed);
        let (started, host, replay) = (Instant::now(), &host, &self.replay);
        let outcomes: Vec<_> = std::thread::scope(|scope| {
            let boots: Vec<_> = (volumes.iter())
                .map(|volume| scope.spawn(move || replay.run(&host.attach(&[volume]), started)))
                .collect();
            boots.into_iter().map(|boot| boot.join().unwrap()).collect()
        });
        let runs = outcomes
            .into_iter()
            .map(|outcome| self.checked(&self.trained, outcome));
        runs.max_by_key(|run| run.outcome.elapsed).unwrap()
    }
}

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}
