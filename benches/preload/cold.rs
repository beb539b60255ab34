//! A fleet's ordinary cold starts on the cloud link: first boots, tonight's rebuild, a database on a
//! cold disk, and a volume that moves.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::common::blk::Client;
use crate::common::guest::debian_image_with;
use crate::common::host::{Host, random_bytes, wait_until};
use crate::support::link::Speed;
use crate::support::peers::Peer;
use crate::support::replay::Replay;
use crate::support::{boots, median, verdict};
use crate::{Bench, OFF, print_row, text};

const FRAME: u64 = 64 << 10;
const GIB: u64 = 1 << 30;
const SECOND: Duration = Duration::from_secs(1);
/// Nothing was tuned on the build with these packages. Keep it so.
pub const HELD_OUT_PACKAGES: &str = "nginx-light,postgresql-client,vim-tiny";

fn boot_of(raw: &Path, pauses: Duration) -> Replay {
    Replay::of_boot(&boots::test(raw)).with_pauses(pauses)
}

fn attach_now(host: &Host, image: &str, flags: &[&str]) -> std::path::PathBuf {
    let name = format!("clone-{:08x}", fastrand::u32(..));
    host.attach(&[&[name.as_str(), "--from", image, "--no-wait"], flags].concat())
}

/// Reads 8 KiB of random `frames` at depth 1 for a second, and says how many reads that were.
fn read_for_a_second(disk: &mut Client, frames: &[u64], rng: &mut fastrand::Rng) -> u32 {
    let started = Instant::now();
    let mut reads = 0;
    while started.elapsed() < SECOND {
        let frame = frames[rng.usize(..frames.len())];
        disk.read(frame * FRAME + rng.u64(..8) * 8192, 8192);
        reads += 1;
    }
    reads
}

impl Bench {
    /// The times of `runs` boots, in order, as multiples of a local file's. `host` makes each a host.
    fn boot_ratios(
        &self,
        label: &str,
        (image, raw): (&str, &Path),
        pauses: Duration,
        runs: u8,
        host: impl Fn() -> Host,
    ) -> Vec<f64> {
        let replay = boot_of(raw, pauses);
        let local = Peer::local_file(raw).replay(&replay).elapsed;
        let run = |_| {
            let host = host();
            self.link.set_speed(Speed::Cloud);
            let started = Instant::now();
            let outcome = replay.run(&attach_now(&host, image, &[]), started);
            outcome.verify(raw);
            print_row(Speed::Cloud, label, &outcome, self.link.counts());
            outcome.elapsed.div_duration_f64(local)
        };
        let mut ratios: Vec<f64> = (0..runs).map(run).collect();
        ratios.sort_by(f64::total_cmp);
        ratios
    }

    /// The median of the 1 s boots.
    fn short_boot(&self, label: &str, image: (&str, &Path), host: impl Fn() -> Host) -> f64 {
        let ratios = self.boot_ratios(label, image, SECOND, self.runs, host);
        ratios[ratios.len() / 2]
    }

    pub fn first_boot(&self) {
        let bench = self.alone();
        bench.import(&self.raw, "first", "first");
        let image = ("first", self.raw.as_path());
        let short = bench.short_boot("first ever, 1 s", image, || bench.cold_host());
        verdict::at_most("Cloud link, first 1 s boot, over a local file", short, 1.2);
        let long = bench.boot_ratios("first ever, 4 s", image, 4 * SECOND, 10, || {
            bench.cold_host()
        });
        verdict::at_most(
            "Cloud link, first 4 s boot, over a local file",
            long[5],
            1.15,
        );
        verdict::at_most("The worst of those ten", long[9], 1.3);
    }

    pub fn nightly(&self) {
        let bench = self.alone();
        let raw = debian_image_with(HELD_OUT_PACKAGES);
        bench.import(&self.raw, "yesterday", "nightly");
        bench.train("yesterday", &boots::training(&self.raw));
        bench.import(&raw, "tonight", "nightly");
        bench.import(&raw, "lone", "lone");

        let yesterdays_boot = boot_of(&self.raw, SECOND);
        let used_host = || {
            let host = bench.cold_host();
            yesterdays_boot.run(&attach_now(&host, "yesterday", &[]), Instant::now());
            host
        };
        let used = bench.short_boot("rebuild, used host", ("tonight", &raw), used_host);
        let what = "Cloud link, a rebuild on a host that booted yesterday's, over a local file";
        verdict::at_most(what, used, 1.25);

        let cold = bench.short_boot("rebuild, cold host", ("tonight", &raw), || {
            bench.cold_host()
        });
        let lone = bench.short_boot("no relative", ("lone", &raw), || bench.cold_host());
        let what = "Cloud link, a rebuild on a cold host, over the same with no relative";
        verdict::at_most(what, cold / lone, 1.0);

        let test = boots::test(&raw);
        let stall = |label, flags| {
            let outcome = bench.boot(label, Speed::Fast, "tonight", flags, (&raw, &test));
            outcome.stall()
        };
        let share = stall("rebuild", &[]).div_duration_f64(stall("rebuild, preloading off", OFF));
        verdict::at_most(
            "Fast link, a rebuild's stall over that with preloading off",
            share,
            0.4,
        );
    }

    /// Imports a disk of so many frames, each with the data that `frame` gives it.
    fn import_frames(&self, image: &str, frames: u64, frame: impl Fn(u64) -> Vec<u8>) {
        let scratch = tempfile::tempdir().unwrap();
        let raw = scratch.path().join("disk.raw");
        let disk = File::create(&raw).unwrap();
        disk.set_len(frames * FRAME).unwrap();
        for number in 0..frames {
            disk.write_all_at(&frame(number), number * FRAME).unwrap();
        }
        (self.host()).run(&["image", "import", text(&raw), image, "--family", image]);
    }

    /// A database reads a cold 4 GiB disk at random, alone and then beside a trained boot.
    pub fn database(&self) {
        let bench = self.alone();
        let frames = Vec::from_iter(0..4 * GIB / FRAME);
        bench.import_frames("database", 4 * GIB / FRAME, |n| {
            random_bytes(n, FRAME as usize)
        });
        let fifteenth_second = |_| {
            let host = bench.cold_host();
            let mut disk = Client::connect(&attach_now(&host, "database", &[]));
            let mut rng = fastrand::Rng::with_seed(1);
            let rates = (0..15).map(|_| read_for_a_second(&mut disk, &frames, &mut rng));
            let rates: Vec<u32> = rates.collect();
            println!("| Cloud | reads in each second: {rates:?} | | | | | |");
            rates[14]
        };
        let rate = median((0..self.runs).map(fifteenth_second).collect(), |&rate| rate);
        verdict::at_least(
            "Cloud link, random reads in the 15th second",
            rate.into(),
            5000.0,
        );

        bench.import(&self.raw, "neighbour", "neighbour");
        bench.train("neighbour", &boots::training(&self.raw));
        let replay = boot_of(&self.raw, SECOND);
        let [unfilled, filled] = ["off", "auto"].map(|fill| {
            let runs = (0..self.runs).map(|_| bench.boot_beside(fill, &frames, &replay));
            median(runs.collect(), |&elapsed| elapsed)
        });
        let what = "Cloud link, a boot beside a filling volume, over one beside an unfilled one";
        verdict::at_most(what, filled.div_duration_f64(unfilled), 1.1);
    }

    fn boot_beside(&self, fill: &str, frames: &[u64], replay: &Replay) -> Duration {
        let host = self.cold_host();
        let socket = attach_now(&host, "database", &["--fill", fill]);
        let booted = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let mut disk = Client::connect(&socket);
                let mut rng = fastrand::Rng::with_seed(1);
                while !booted.load(Ordering::Relaxed) {
                    read_for_a_second(&mut disk, frames, &mut rng);
                }
            });
            std::thread::sleep(SECOND / 2);
            let started = Instant::now();
            let outcome = replay.run(&attach_now(&host, "neighbour", &[]), started);
            booted.store(true, Ordering::Relaxed);
            let label = format!("beside a database with --fill {fill}");
            print_row(Speed::Cloud, &label, &outcome, self.link.counts());
            outcome.elapsed
        })
    }

    /// 512 MiB of hot frames lie scattered over 16 GiB. The cold frames hold little, to save time.
    pub fn working_set(&self) {
        let bench = self.alone();
        let mut hot = Vec::from_iter(0..16 * GIB / FRAME);
        fastrand::Rng::with_seed(1).shuffle(&mut hot);
        hot.truncate((GIB / 2 / FRAME) as usize);
        hot.sort_unstable();
        bench.import_frames("large", 16 * GIB / FRAME, |number| {
            let is_hot = hot.binary_search(&number).is_ok();
            random_bytes(number, if is_hot { FRAME as usize } else { 512 })
        });
        let hit_percent = |run: u8| {
            let volume = format!("moving-{run}");
            bench.use_and_detach(&volume, &hot);
            let host = bench.cold_host();
            let started = Instant::now();
            let mut disk = Client::connect(&host.attach(&[&volume]));
            let mut rng = fastrand::Rng::with_seed(2);
            let mut read = || disk.read(hot[rng.usize(..hot.len())] * FRAME, 8192);
            while started.elapsed() < 3 * SECOND {
                read();
            }
            let hits = || host.volume_status(&volume)["hits"].as_u64().unwrap();
            let before = hits();
            // So few that the download gets little further meanwhile.
            (0..100).for_each(|_| _ = read());
            hits() - before
        };
        let percent = median((0..self.runs).map(hit_percent).collect(), |&hits| hits);
        let what = "Cloud link, hits on a moved working set after 3 s, %";
        verdict::at_least(what, percent as f64, 95.0);
    }

    /// The reads come after the boot's trace has ended, so that no boot plan holds them.
    fn use_and_detach(&self, volume: &str, frames: &[u64]) {
        let mut host = self.host();
        host.configure("trace-seconds = 1\nauto-train = false");
        host.start_with(&["--cache-size", "20G", "--log-size", "64M"]);
        let socket = host.attach(&[volume, "--from", "large", "--fill", "off"]);
        let mut disk = Client::connect(&socket);
        disk.read(0, 8192);
        wait_until("the boot to end", || {
            host.volume_status(volume)["preload"]["recording"] == false
        });
        frames
            .iter()
            .for_each(|frame| _ = disk.read(frame * FRAME, 8192));
        drop(disk);
        host.run(&["detach", volume]);
    }
}
