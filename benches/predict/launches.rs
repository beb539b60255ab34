//! A third launch on a cold host, with launch learning on and off. Every launch has a host and a clone of its own.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::Instant;

use crate::common::guest::Guest;
use crate::common::host::random_bytes;
use crate::support::link::{Link, Speed};
use crate::support::replay::{Replay, reads_of};
use crate::support::verdict;
use crate::{ALL_ON, Cold, DEBIAN, MB, QUIET, label};

const LAUNCHES_OFF: &str = "models = true\nlaunches = false";
/// The traces name no data, so every piece of this size that they touch is filled with random bytes.
const PIECE: u64 = 2 << 20;
/// The Debian image's root partition, and a program on it with many shared libraries.
const MOUNT: &str = "mount -o ro /dev/vda3 /mnt && mount --bind /dev /mnt/dev";
const PROGRAM: &str = "chroot /mnt /usr/bin/fio --version";

fn compare(what: &str, [off, on]: [f64; 2]) {
    verdict::at_most(
        format!("Stall of {what}, with launch learning over without"),
        on / off,
        0.333,
    );
}

pub fn replayed(link: &Link, lessons: &[PathBuf], timed: &Path) {
    let origin = link.host();
    let raw = origin.path("disk.raw");
    let disk = File::create(&raw).unwrap();
    let reads = lessons
        .iter()
        .flat_map(|path| reads_of(path))
        .chain(reads_of(timed));
    let pieces: BTreeSet<u64> = reads
        .flat_map(|read| read.offset / PIECE..=(read.offset + read.length as u64) / PIECE)
        .collect();
    for piece in pieces {
        disk.write_all_at(&random_bytes(piece, PIECE as usize), piece * PIECE)
            .unwrap();
    }
    origin.run(&["image", "import", raw.to_str().unwrap(), "replayed"]);

    let launch = |trace: &Path, predict, speed| {
        let cold = Cold::attach(link, "replayed", predict);
        sleep(QUIET);
        link.set_speed(speed);
        (
            Replay::of_boot(trace).run(&cold.socket, Instant::now()),
            cold,
        )
    };
    for lesson in lessons {
        launch(lesson, ALL_ON, Speed::Unlimited).1.detach();
    }
    let stalls = [LAUNCHES_OFF, ALL_ON].map(|predict| {
        let (outcome, _cold) = launch(timed, predict, Speed::Fast);
        let (stall, counts) = (outcome.stall().as_secs_f64(), link.counts());
        outcome.verify(&raw);
        println!(
            "replayed launch, learning {}: stalled {stall:.2} s, fetched {:.0} MB in {} GETs",
            label(predict),
            counts.bytes as f64 / MB,
            counts.gets
        );
        stall
    });
    compare("a replayed launch", stalls)
}

pub fn in_a_guest(link: &Link) {
    let launch = |run: &str, predict| {
        let cold = Cold::attach(link, DEBIAN, predict);
        link.set_speed(Speed::Fast);
        let mut guest = Guest::tiny().disk(&cold.socket).boot();
        guest.run(MOUNT);
        sleep(QUIET);
        link.set_speed(Speed::Fast);
        let waited = || cold.status()["waited_seconds"].as_f64().unwrap();
        let (before, started) = (waited(), Instant::now());
        assert!(guest.run(PROGRAM).contains("fio-"));
        let (elapsed, stall, counts) = (
            started.elapsed().as_secs_f64(),
            waited() - before,
            link.counts(),
        );
        println!(
            "{run} launch in a guest, learning {}: took {elapsed:.2} s, stalled {stall:.2} s, fetched {:.0} MB in {} GETs",
            label(predict),
            counts.bytes as f64 / MB,
            counts.gets
        );
        (stall, cold)
    };
    for run in ["first", "second"] {
        launch(run, ALL_ON).1.detach();
    }
    compare(
        "a program in a guest",
        [LAUNCHES_OFF, ALL_ON].map(|predict| launch("third", predict).0),
    )
}
