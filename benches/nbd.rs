//! The cached data path over NBD, beside qemu-nbd and nbdkit on a file in the page cache.
//!
//! `cargo bench --bench nbd` runs everything; docs/performance/nbd.md gives the method.

#![allow(clippy::unwrap_used)]

#[path = "../tests/common/mod.rs"]
mod common;
#[path = "support/verdict.rs"]
mod verdict;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, ExitCode};
use std::time::Instant;

use clap::{Parser, ValueEnum};
use serde_json::Value;

use common::host::{Host, die_with_thread, random_bytes, succeed, wait_until};

#[derive(Parser)]
struct Options {
    /// The jobs to run [default: all]
    #[arg(value_enum)]
    jobs: Vec<Job>,
    /// Report the median of this many interleaved runs
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
    /// The length of a run of fio, in milliseconds
    #[arg(long, default_value_t = 1000)]
    millis: u64,
    /// The size of each disk, in MiB
    #[arg(long, default_value_t = 512)]
    disk_mib: usize,
    /// cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

/// Reads come first, on disks that no write has fragmented.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Job {
    /// 4 KiB random reads at depth 32
    Read,
    /// 4 KiB random reads at depth 1
    ReadOne,
    /// nbdcopy from the disk to nowhere
    CopyOut,
    /// nbdcopy from a file to the disk
    CopyIn,
    /// 4 KiB random writes at depth 32
    Write,
    /// 4 KiB random writes at depth 1
    WriteOne,
}

const QEMU_NBD: &str = "qemu-nbd --format raw --persistent --shared 16 --cache writeback";
/// Each peer's name and command, which a socket and a file's name complete.
const PEERS: [(&str, &str, &str); 3] = [
    ("qemu-nbd, threads", QEMU_NBD, "--aio threads --socket"),
    ("qemu-nbd, io_uring", QEMU_NBD, "--aio io_uring --socket"),
    ("nbdkit", "nbdkit --foreground", "file --unix"),
];

/// A server with a disk of its own.
struct Contender {
    name: &'static str,
    uri: String,
    /// Absent for foreblk, which is the host's daemon.
    peer: Option<Child>,
    host: Host,
}

fn uri(socket: &Path) -> String {
    format!("nbd+unix://?socket={}", socket.display())
}

impl Contender {
    /// The daemon with its default cache and log, on a directory store.
    fn foreblk(source: &Path, mebibytes: usize) -> Self {
        let mut host = Host::new();
        host.start_with(&[]);
        host.run(&[
            "volume",
            "create",
            "disk",
            "--size",
            &format!("{mebibytes}M"),
        ]);
        let ours = Self {
            name: "foreblk",
            uri: uri(&host.attach(&["disk", "--nbd"])),
            peer: None,
            host,
        };
        ours.copy(source.to_str().unwrap(), &ours.uri);
        ours.settle();
        ours
    }

    fn peer(source: &Path, (name, program, arguments): (&'static str, &str, &str)) -> Self {
        let host = Host::new();
        fs::copy(source, host.path("raw")).unwrap();
        let socket = host.path("socket");
        let mut words = program.split(' ').chain(arguments.split(' '));
        let mut command = host.program(words.next().unwrap());
        command.args(words).arg(&socket).arg("raw");
        let peer = die_with_thread(&mut command)
            .spawn()
            .expect("the peer is installed");
        let peer = Self {
            name,
            uri: uri(&socket),
            peer: Some(peer),
            host,
        };
        wait_until(name, || {
            let probe = peer
                .host
                .program("nbdinfo")
                .args(["--size", &peer.uri])
                .output();
            probe.expect("nbdinfo is installed").status.success()
        });
        peer.settle();
        peer
    }

    /// Finishes whatever writes have left to do, so that the next run has the machine.
    fn settle(&self) {
        if self.peer.is_none() {
            self.host.run(&["volume", "gc", "disk"]);
        }
        nix::unistd::sync();
    }

    /// Returns the seconds that it took.
    fn copy(&self, from: &str, to: &str) -> f64 {
        let started = Instant::now();
        succeed(self.host.program("nbdcopy").args([from, to]));
        started.elapsed().as_secs_f64()
    }

    /// Returns requests a second.
    fn fio(&self, side: &str, depth: u32, millis: u64) -> f64 {
        let arguments = format!(
            "--name=job --ioengine=nbd --rw=rand{side} --bs=4k --iodepth={depth} --time_based \
             --runtime={millis}ms --norandommap --gtod_reduce=1 --output-format=json --output=report"
        );
        let mut fio = self.host.program("fio");
        succeed(fio.args(arguments.split(' ')).args(["--uri", &self.uri]));
        let report = fs::read_to_string(self.host.path("report")).unwrap();
        // The engine prints a line before the report.
        let report: Value = serde_json::from_str(&report[report.find('{').unwrap()..]).unwrap();
        report["jobs"][0][side]["iops"].as_f64().unwrap()
    }

    /// Returns requests a second, or MiB a second for a copy.
    fn run(&self, job: Job, source: &Path, options: &Options) -> f64 {
        // The kernel may have reclaimed pages while the others ran.
        self.copy(&self.uri, "null:");
        let mebibytes = options.disk_mib as f64;
        let rate = match job {
            Job::Read => self.fio("read", 32, options.millis),
            Job::ReadOne => self.fio("read", 1, options.millis),
            Job::CopyOut => mebibytes / self.copy(&self.uri, "null:"),
            Job::CopyIn => mebibytes / self.copy(source.to_str().unwrap(), &self.uri),
            Job::Write => self.fio("write", 32, options.millis),
            Job::WriteOne => self.fio("write", 1, options.millis),
        };
        if matches!(job, Job::CopyIn | Job::Write | Job::WriteOne) {
            self.settle();
        }
        rate
    }
}

impl Drop for Contender {
    fn drop(&mut self) {
        if let Some(peer) = &mut self.peer {
            let _ = peer.kill();
            let _ = peer.wait();
        }
    }
}

fn main() -> ExitCode {
    let options = Options::parse();
    let folder = tempfile::tempdir().unwrap();
    let source: PathBuf = folder.path().join("source");
    fs::write(&source, random_bytes(1, options.disk_mib << 20)).unwrap();
    let mut contenders = vec![Contender::foreblk(&source, options.disk_mib)];
    contenders.extend(PEERS.map(|peer| Contender::peer(&source, peer)));

    let wanted = |job: &&Job| options.jobs.is_empty() || options.jobs.contains(job);
    for &job in Job::value_variants().iter().filter(wanted) {
        let title = job
            .to_possible_value()
            .unwrap()
            .get_help()
            .unwrap()
            .to_string();
        let unit = match job {
            Job::CopyIn | Job::CopyOut => "MiB/s",
            _ => "a second",
        };
        println!("\n{title:<38} {unit:>9} {:>19}", "range");
        let mut rates = vec![Vec::new(); contenders.len()];
        for turn in (0..contenders.len())
            .cycle()
            .take(contenders.len() * usize::from(options.runs))
        {
            rates[turn].push(contenders[turn].run(job, &source, &options));
        }
        let mut medians = Vec::new();
        for (Contender { name, .. }, mut rates) in contenders.iter().zip(rates) {
            rates.sort_by(f64::total_cmp);
            let median = rates[rates.len() / 2];
            let range = format!("{:.0} to {:.0}", rates[0], rates[rates.len() - 1]);
            println!("  {name:<36} {median:>9.0} {range:>19}");
            medians.push(median);
        }
        let best_peer = medians[1..].iter().copied().fold(0.0, f64::max);
        verdict::at_least(
            format!("{title}: times the best peer"),
            medians[0] / best_peer,
            if job == Job::CopyIn { 0.6 } else { 1.0 },
        );
    }
    verdict::finish()
}
