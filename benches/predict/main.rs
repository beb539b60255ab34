//! Measures prediction after boot through the socket: read-ahead, random reads, launches, recorded work,
//! and its cost to cached reads.
//!
//! `cargo bench --bench predict` runs everything; docs/performance/prediction.md gives the method.

#![allow(clippy::unwrap_used)]

#[path = "../support/awake.rs"]
mod awake;
mod boot;
#[path = "../../tests/common/mod.rs"]
mod common;
mod cost;
mod launches;
#[allow(dead_code)]
#[path = "../data_path/load.rs"]
mod load;
#[path = "../support/mod.rs"]
mod support;
mod work;
mod work_simulated;
mod workloads;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::{Parser, ValueEnum};
use serde_json::Value;

use common::blk::Client;
use common::guest::debian_image;
use common::host::{Host, random_bytes};
use support::link::{Link, Speed};
use support::verdict;

const MB: f64 = 1e6;
const DISK_BYTES: u64 = 512 << 20;
/// A little over the quiet that starts a burst.
const QUIET: Duration = Duration::from_millis(2200);
const DEBIAN: &str = "debian";
const ALL_ON: &str = "models = true";
const ALL_OFF: &str = "sequential = false\nmodels = false\nlaunches = false";

#[derive(Parser)]
struct Options {
    /// The parts to run [default: all]
    #[arg(value_enum)]
    parts: Vec<Part>,
    /// Traces of launches of one program, as CSV. The last is timed, and the others teach
    #[arg(long, num_args = 3..)]
    launches: Vec<PathBuf>,
    /// The runs of `work` on each link [default: 15 on the fast link, 5 on the cloud link]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..))]
    runs: Option<u8>,
    /// cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    Scan,
    Random,
    Launch,
    Guest,
    Cost,
    Boot,
    Work,
    WorkSimulated,
}

/// A new clone, attached with no boot plan on a host whose cache is empty and of the default size.
struct Cold {
    host: Host,
    volume: String,
    socket: PathBuf,
}

impl Cold {
    /// `predict` is the body of the configuration's `[predict]` table.
    fn attach(link: &Link, image: &str, predict: &str) -> Self {
        let (host, volume) = Self::host(link, image, predict);
        let socket = host.attach(&[&volume, "--preload", "off"]);
        Self {
            host,
            volume,
            socket,
        }
    }

    /// The host and its clone, not yet attached.
    fn host(link: &Link, image: &str, predict: &str) -> (Host, String) {
        link.set_speed(Speed::Unlimited);
        let mut host = link.host();
        host.configure(&format!("auto-train = false\n[predict]\n{predict}"));
        let volume = format!("clone-{:08x}", fastrand::u32(..));
        host.run(&["volume", "create", &volume, "--from", image]);
        host.start_with(&["--log-size", "64M"]);
        (host, volume)
    }

    fn status(&self) -> Value {
        self.host.volume_status(&self.volume)
    }

    /// Stores what the host has learned. Merely dropping it leaves no trace in the store.
    fn detach(self) {
        self.host.run(&["detach", &self.volume]);
    }
}

fn label(predict: &str) -> &'static str {
    if predict == ALL_ON { "on" } else { "off" }
}

fn scan(link: &Link, data: &[u8]) {
    const READ: usize = 32 << 10;
    let [_, share] = [ALL_OFF, ALL_ON].map(|predict| {
        let cold = Cold::attach(link, "random", predict);
        let mut client = Client::connect(&cold.socket);
        link.set_speed(Speed::Fast);
        let (started, data) = (Instant::now(), &data[..256 << 20]);
        for (index, expected) in data.chunks(READ).enumerate() {
            assert!(client.read((index * READ) as u64, READ) == expected);
        }
        let rate = data.len() as f64 / started.elapsed().as_secs_f64();
        println!(
            "scan, prediction {}: {:.1} MB/s in {} GETs",
            label(predict),
            rate / MB,
            link.counts().gets
        );
        rate / Speed::Fast.bytes_a_second()
    });
    verdict::at_least("A scan's share of the fast link", share, 0.7);
}

fn random(link: &Link) {
    const READS: u32 = 250;
    let cold = Cold::attach(link, "random", ALL_ON);
    let (mut client, mut rng) = (Client::connect(&cold.socket), fastrand::Rng::with_seed(1));
    link.set_speed(Speed::Slow);
    for _ in 0..READS {
        client.read(rng.u64(..DISK_BYTES / 4096) * 4096, 4096);
    }
    let each = link.counts().bytes as f64 / f64::from(READS) / 1e3;
    verdict::at_most("kB fetched for a random read on the slow link", each, 160.0);
}

fn main() -> ExitCode {
    let options = Options::parse();
    let _awake = awake::keep_cores_awake();
    let wants = |part| options.parts.is_empty() || options.parts.contains(&part);
    let link = Link::start();
    if [Part::Scan, Part::Random, Part::Cost]
        .into_iter()
        .any(wants)
    {
        let data = random_bytes(1, DISK_BYTES as usize);
        link.host().import("random", &data);
        if wants(Part::Scan) {
            scan(&link, &data);
        }
        if wants(Part::Random) {
            random(&link);
        }
        if wants(Part::Cost) {
            cost::run(&link);
        }
    }
    if wants(Part::Launch) {
        match options.launches.split_last() {
            Some((timed, lessons)) => launches::replayed(&link, lessons, timed),
            None if options.parts.is_empty() => {
                println!("Give --launches to replay recorded launches.\n")
            }
            None => panic!("the launch part needs --launches"),
        }
    }
    if wants(Part::Guest) || wants(Part::Boot) {
        link.set_speed(Speed::Unlimited);
        link.host()
            .run(&["image", "import", debian_image().to_str().unwrap(), DEBIAN]);
        if wants(Part::Guest) {
            launches::in_a_guest(&link);
        }
        if wants(Part::Boot) {
            boot::run(&link);
        }
    }
    if wants(Part::WorkSimulated) {
        work_simulated::run(&link.host());
    }
    if wants(Part::Work) {
        work::run(&link, options.runs);
    }
    verdict::finish()
}
