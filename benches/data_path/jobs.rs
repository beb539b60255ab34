//! Jobs on one queue, each against the best of the peer's modes.

use std::rc::Rc;
use std::time::Duration;

use crate::contenders::{Contender, Disk, Fio, Foreblk, Peer, Role, Run, raw_file};
use crate::load::{KIB, Kind, Load};
use crate::{Options, Row, median, verdict};

struct Job {
    row: Row,
    title: &'static str,
    disk: Disk,
    load: Load,
    /// The multiple of the peer's rate that it aims for.
    target: f64,
}

/// Jobs on one kind of disk follow each other. Reads come first, while the disk is unbroken.
const JOBS: [Job; 10] = [
    Job {
        row: Row::Read,
        title: "4 KiB random read, depth 32",
        disk: Disk::Warm,
        load: Load::random(Kind::Read, 4 * KIB, 32),
        target: 2.5,
    },
    Job {
        row: Row::ReadOne,
        title: "4 KiB random read, depth 1",
        disk: Disk::Warm,
        load: Load::random(Kind::Read, 4 * KIB, 1),
        target: 2.5,
    },
    Job {
        row: Row::ReadLarge,
        title: "1 MiB read, depth 8",
        disk: Disk::Warm,
        load: Load::sequential(Kind::Read),
        target: 0.9,
    },
    Job {
        row: Row::Write,
        title: "4 KiB random write, depth 32",
        disk: Disk::Warm,
        load: Load::random(Kind::Write, 4 * KIB, 32),
        target: 2.0,
    },
    Job {
        row: Row::Flush,
        title: "4 KiB write + flush, depth 1",
        disk: Disk::Warm,
        load: Load::random(Kind::WriteAndFlush, 4 * KIB, 1),
        target: 1.6,
    },
    Job {
        row: Row::WriteLong,
        title: "10 s of 1 MiB writes, depth 8",
        disk: Disk::Warm,
        load: Load::sequential(Kind::Write),
        target: 0.6,
    },
    Job {
        row: Row::Restarted,
        title: "4 KiB read on flash, depth 1",
        disk: Disk::Restarted,
        load: Load::random(Kind::Read, 4 * KIB, 1),
        target: 1.3,
    },
    Job {
        row: Row::Restarted,
        title: "4 KiB read on flash, depth 32",
        disk: Disk::Restarted,
        load: Load::random(Kind::Read, 4 * KIB, 32),
        target: 0.95,
    },
    Job {
        row: Row::Fragmented,
        title: "4 KiB fragmented read, depth 32",
        disk: Disk::Fragmented,
        load: Load::random(Kind::Read, 4 * KIB, 32),
        target: 2.0,
    },
    Job {
        row: Row::Fragmented,
        title: "1 MiB fragmented read, depth 8",
        disk: Disk::Fragmented,
        load: Load::sequential(Kind::Read),
        target: 0.6,
    },
];

/// For a random write, as a multiple of the fastest peer's: 30% under the twice that 0.1 takes.
const WRITE_CPU: f64 = 1.4;
/// For long writes: the length of a run, and the CPU time for each MiB, in milliseconds.
const LONG_RUN: Duration = Duration::from_secs(10);
const LONG_WRITE_CPU: f64 = 0.6;

pub fn run(options: &Options) {
    let wanted: Vec<&Job> = JOBS.iter().filter(|job| options.wants(job.row)).collect();
    for jobs in wanted.chunk_by(|job, next| job.disk == next.disk) {
        let mut contenders = start_contenders(options, jobs[0].disk);
        for job in jobs {
            run_job(options, job, &mut contenders);
        }
    }
}

fn run_job(options: &Options, job: &Job, contenders: &mut [Box<dyn Contender>]) {
    let Job {
        row,
        title,
        load,
        target,
        ..
    } = *job;
    println!(
        "\n{title:<38} {:>9} {:>19} {:>10}",
        "a second", "range", "CPU µs"
    );
    let length = if row == Row::WriteLong {
        LONG_RUN
    } else {
        options.length()
    };
    let results = options.interleave(contenders, |one| one.run(load, length));
    let (mut ours, mut best_peer) = (Run::default(), Run::default());
    for (contender, runs) in contenders.iter().zip(results) {
        let rates = || runs.iter().map(|run| run.rate);
        let (rate, cpu) = (median(rates()), median(runs.iter().map(|run| run.cpu)));
        let (low, high) = (rates().fold(rate, f64::min), rates().fold(rate, f64::max));
        let (name, range) = (contender.name(), format!("{low:.0} to {high:.0}"));
        println!("  {name:<36} {rate:>9.0} {range:>19} {cpu:>10.1}");
        match contender.role() {
            Role::Ours => ours = Run { rate, cpu },
            Role::Peer if rate > best_peer.rate => best_peer = Run { rate, cpu },
            Role::Peer | Role::Reference => {}
        }
    }
    if options.alone {
        return;
    }
    let times = ours.rate / best_peer.rate;
    verdict::at_least(format!("{title}: times the peer's best"), times, target);
    if row == Row::Write {
        let times = ours.cpu / best_peer.cpu;
        verdict::at_most(format!("{title}: times its CPU"), times, WRITE_CPU);
    }
    if row == Row::WriteLong {
        verdict::at_most(
            format!("{title}: ms of CPU a MiB"),
            ours.cpu / 1e3,
            LONG_WRITE_CPU,
        );
    }
}

fn start_contenders(options: &Options, disk: Disk) -> Vec<Box<dyn Contender>> {
    let mut all: Vec<Box<dyn Contender>> = vec![Box::new(Foreblk::start(disk, false))];
    if options.direct {
        all.push(Box::new(Foreblk::start(disk, true)));
    }
    if options.alone {
        return all;
    }
    let raw = raw_file(disk);
    let peer = |mode, raw| Box::new(Peer::start(mode, disk, raw)) as Box<dyn Contender>;
    match disk {
        // Direct writes would drop a shared file's pages from memory.
        Disk::Warm => {
            all.extend(Peer::MODES.map(|mode| peer(mode, raw_file(disk))));
            all.push(Box::new(Fio(raw)));
        }
        Disk::Fragmented => all.extend(Peer::MODES.map(|mode| peer(mode, Rc::clone(&raw)))),
        Disk::Restarted => all.push(peer(Peer::DIRECT, raw)),
    }
    all
}
