//! Measures what encryption costs: the same work on a plain store and an encrypted one, in turns.
//!
//! `cargo bench --bench encryption` runs everything; docs/performance/encryption.md gives the targets.

#![allow(clippy::unwrap_used)]

#[path = "../tests/common/mod.rs"]
mod common;
#[allow(dead_code)]
#[path = "data_path/load.rs"]
mod load;
mod support;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::{Parser, ValueEnum};

use common::host::Host;
use load::{Driver, KIB, Kind, Load, Until};
use support::link::{Link, Speed};
use support::replay::Replay;
use support::{boots, median, verdict};

const IMAGE: &str = "base";
const BOOT_PAUSES: Duration = Duration::from_secs(4);
const CACHED_RUN: Duration = Duration::from_secs(1);

#[derive(Parser)]
struct Options {
    /// The parts to run [default: all]
    #[arg(value_enum)]
    parts: Vec<Part>,
    /// Report the median of this many runs
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
    /// The raw image to import and boot [default: the Debian guest]
    #[arg(long, requires = "trace")]
    image: Option<PathBuf>,
    /// Boots of that image: the first is replayed, and the others are trained on
    #[arg(long, num_args = 2.., requires = "image")]
    trace: Vec<PathBuf>,
    /// How many MiB each upload writes
    #[arg(long, default_value_t = 512)]
    mebibytes: u64,
    /// cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    /// A trained boot on a cold host, from `attach` on, over each link
    Boot,
    /// An import into an S3 server on loopback
    Import,
    /// Writes that do not compress, until they are all in that server
    Upload,
    /// Random reads and writes that the cache and the log answer
    Cached,
}

/// An S3 server behind a link, and its key if it is encrypted.
struct Store {
    link: Link,
    key_holder: Option<Host>,
}

impl Store {
    fn start(encrypted: bool) -> Self {
        let link = Link::start();
        let key_holder = encrypted.then(|| link.host());
        if let Some(host) = &key_holder {
            host.run(&["key", "generate", "key"]);
            host.run(&["key", "init", "--key-file", "key"]);
        }
        Self { link, key_holder }
    }

    fn host(&self) -> Host {
        let mut host = self.link.host();
        if let Some(key_holder) = &self.key_holder {
            host.set_env("FOREBLK_KEY_FILE", key_holder.path("key"));
        }
        host
    }

    fn import(&self, image: &Path) -> Host {
        let host = self.host();
        host.run(&["image", "import", image.to_str().unwrap(), IMAGE]);
        host
    }

    /// A running host with a new volume, and that volume's name.
    fn serve(&self, base: [&str; 2], log_size: &str) -> (Host, String) {
        let (mut host, volume) = (self.host(), format!("disk-{:x}", fastrand::u32(..)));
        host.run(&["volume", "create", &volume, base[0], base[1]]);
        host.start_with(&["--cache-size", "2G", "--log-size", log_size]);
        (host, volume)
    }
}

fn main() -> ExitCode {
    let options = Options::parse();
    println!("| Work | Plain | Encrypted | Plain runs differ by |\n|---|--:|--:|--:|");
    for &part in Part::value_variants() {
        if options.parts.is_empty() || options.parts.contains(&part) {
            match part {
                Part::Boot => boot(&options),
                Part::Import => import(&options),
                Part::Upload => upload(&options),
                Part::Cached => cached(&options),
            }
        }
    }
    verdict::finish()
}

impl Options {
    fn image(&self) -> PathBuf {
        (self.image.clone()).unwrap_or_else(common::guest::debian_image)
    }

    /// Prints a row. Returns the encrypted median over the plain one, and over the slowest plain run.
    fn compare(&self, work: &str, mut run: impl FnMut(bool) -> Duration) -> (f64, f64) {
        let mut times = [Vec::new(), Vec::new()];
        for round in 0..self.runs {
            for encrypted in [round % 2 == 1, round % 2 == 0] {
                times[usize::from(encrypted)].push(run(encrypted));
            }
        }
        let (fastest, slowest) = (times[0].iter().min(), times[0].iter().max());
        let (fastest, slowest) = (*fastest.unwrap(), *slowest.unwrap());
        let spread = 100.0 * (slowest.div_duration_f64(fastest) - 1.0);
        let [plain, encrypted] = times.map(|times| median(times, |time| *time));
        println!("| {work} | {plain:.3?} | {encrypted:.3?} | {spread:.1}% |");
        let over = |time| encrypted.div_duration_f64(time);
        (over(plain), over(slowest))
    }

    fn judge(&self, work: &str, limit: f64, run: impl FnMut(bool) -> Duration) {
        let (ratio, _) = self.compare(work, run);
        verdict::at_most(format!("{work}: time over plain"), ratio, limit);
    }
}

fn boot(options: &Options) {
    let image = options.image();
    let (test, training) = match options.trace.split_first() {
        Some((test, training)) => (test.clone(), training.to_vec()),
        None => (boots::test(&image), boots::training(&image)),
    };
    let replay = Replay::of_boot(&test).with_pauses(BOOT_PAUSES);
    let stores = [false, true].map(Store::start);
    for host in stores.iter().map(|store| store.import(&image)) {
        for trace in &training {
            let trace = std::path::absolute(trace).unwrap();
            host.run(&["image", "trace", "add", IMAGE, trace.to_str().unwrap()]);
        }
        host.run(&["image", "train", IMAGE]);
    }
    for speed in [Speed::Cloud, Speed::Slow] {
        options.judge(&format!("Trained boot, {speed:?}"), 1.03, |encrypted| {
            let store = &stores[usize::from(encrypted)];
            store.link.set_speed(Speed::Unlimited);
            let (host, volume) = store.serve(["--from", IMAGE], "64M");
            store.link.set_speed(speed);
            let started = Instant::now();
            let outcome = replay.run(&host.attach(&[&volume]), started);
            outcome.verify(&image);
            outcome.elapsed
        });
    }
}

fn import(options: &Options) {
    let image = options.image();
    options.judge("Import", 1.15, |encrypted| {
        let (store, started) = (Store::start(encrypted), Instant::now());
        let _host = store.import(&image);
        started.elapsed()
    });
}

fn upload(options: &Options) {
    let size = format!("{}M", options.mebibytes);
    options.judge("Upload", 1.15, |encrypted| {
        let store = Store::start(encrypted);
        let (host, volume) = store.serve(["--size", &size], "128M");
        let mut driver = Driver::connect(&host.attach(&[&volume]), 1);
        let started = Instant::now();
        driver.sweep(Kind::Write);
        host.run(&["volume", "sync", &volume]);
        started.elapsed()
    });
}

/// "No slower" is judged against the plain runs' own noise: the slowest of them is the limit.
fn cached(options: &Options) {
    let stores = [false, true].map(Store::start);
    for (work, kind) in [("Cached read", Kind::Read), ("Logged write", Kind::Write)] {
        let (_, over_slowest) = options.compare(work, |encrypted| {
            let store = &stores[usize::from(encrypted)];
            let (host, volume) = store.serve(["--size", "64M"], "4G");
            let mut driver = Driver::connect(&host.attach(&[&volume]), 1);
            driver.sweep(Kind::Write);
            host.run(&["volume", "sync", &volume]);
            driver.sweep(Kind::Read);
            let load = Load::random(kind, 4 * KIB, 1);
            let done = driver.run(load, Until::Elapsed(CACHED_RUN));
            done.elapsed.div_f64(done.operations as f64)
        });
        let figure = format!("{work}: time over the slowest plain run");
        verdict::at_most(figure, over_slowest, 1.0);
    }
}
