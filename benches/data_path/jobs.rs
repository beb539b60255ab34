//! Five jobs on one queue, each against the best of the peer's three modes.

use crate::contenders::{Contender, Fio, Foreblk, Peer, Role, Run};
use crate::load::{KIB, Kind, Load};
use crate::{Options, Row, median, verdict};

/// Each with the multiple of the peer's rate that it aims for. Reads come first, on unbroken disks.
const JOBS: [(Row, &str, Load, f64); 5] = [
    (
        Row::Read,
        "4 KiB random read, depth 32",
        Load::random(Kind::Read, 4 * KIB, 32),
        2.2,
    ),
    (
        Row::ReadOne,
        "4 KiB random read, depth 1",
        Load::random(Kind::Read, 4 * KIB, 1),
        2.0,
    ),
    (
        Row::ReadLarge,
        "1 MiB read, depth 8",
        Load::sequential(Kind::Read),
        1.19,
    ),
    (
        Row::Write,
        "4 KiB random write, depth 32",
        Load::random(Kind::Write, 4 * KIB, 32),
        1.5,
    ),
    (
        Row::Flush,
        "4 KiB write + flush, depth 1",
        Load::random(Kind::WriteAndFlush, 4 * KIB, 1),
        1.6,
    ),
];

/// For a random write, as a multiple of the fastest peer's: 30% under the twice that 0.1 takes.
const WRITE_CPU: f64 = 1.4;

pub fn run(options: &Options) {
    let mut contenders = None;
    for (row, title, load, target) in JOBS.into_iter().filter(|job| options.wants(job.0)) {
        let contenders = contenders.get_or_insert_with(|| start_contenders(options));
        println!(
            "\n{title:<38} {:>9} {:>19} {:>10}",
            "a second", "range", "CPU µs"
        );
        let results = options.interleave(contenders, |one| one.run(load, options.length()));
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
            continue;
        }
        let times = ours.rate / best_peer.rate;
        verdict::at_least(format!("{title}: times the peer's best"), times, target);
        if row == Row::Write {
            let times = ours.cpu / best_peer.cpu;
            verdict::at_most(format!("{title}: times its CPU"), times, WRITE_CPU);
        }
    }
}

fn start_contenders(options: &Options) -> Vec<Box<dyn Contender>> {
    let mut all: Vec<Box<dyn Contender>> = vec![Box::new(Foreblk::start(false))];
    if options.direct {
        all.push(Box::new(Foreblk::start(true)));
    }
    if !options.alone {
        all.extend(Peer::MODES.map(|mode| Box::new(Peer::start(mode)) as _));
        all.push(Box::new(Fio::start()));
    }
    all
}
