//! Writers that outrun the log, and so go at the store's pace.

use std::io::Write;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use rusty_s3::{Bucket, Credentials, S3Action, UrlStyle};

use crate::common::host::{Host, random_bytes};
use crate::common::http::{Message, Server, exchange};
use crate::common::s3::{ACCESS_KEY, BUCKET, S3Server, SECRET_KEY, env_for};
use crate::load::{Driver, KIB, Kind, Load, MIB, Until};
use crate::pacing::{Emulator, Link, Reply};
use crate::{Options, median, process, verdict};

const LOG_BYTES: u64 = 128 << 20;
/// The size of the daemon's objects with that log, and how many it uploads at once.
const OBJECT_BYTES: usize = 16 * MIB;
const UPLOADS: usize = 4;

/// A link of 1 Gbit/s.
const UPLINK: Link = Link::steady(0.0, 125.0);

/// An empty S3 server, which may stand behind an uplink that all connections share.
struct Store {
    server: S3Server,
    uplink: Option<Server>,
}

impl Store {
    fn start(remote: bool) -> Self {
        let server = S3Server::start();
        let upstream = server.address;
        let emulator = Emulator::new(UPLINK, 0);
        let relay = move |request: Message, client: &mut dyn Write| {
            let reply = Reply::to(&request, &emulator);
            reply.send_message(&exchange(upstream, request)?, client)
        };
        let uplink = remote.then(|| Server::start(None, relay));
        Self { server, uplink }
    }

    fn address(&self) -> SocketAddr {
        self.uplink
            .as_ref()
            .map_or(self.server.address, |uplink| uplink.address)
    }

    fn endpoint(&self) -> String {
        format!("http://{}", self.address())
    }
}

/// A host on the server that serves the empty volume `disk`, and a client of that.
fn serve(server: &Store, size: &str) -> (Host, Driver) {
    let mut host = Host::on_s3(env_for(&server.endpoint()));
    host.run(&["volume", "create", "disk", "--size", size]);
    host.start_with(&[
        "--log-size",
        &LOG_BYTES.to_string(),
        "--metrics",
        "127.0.0.1:0",
    ]);
    let driver = Driver::connect(&host.attach(&["disk"]), 1);
    (host, driver)
}

/// The MB/s at which a new server takes ready-made objects from a client that does nothing else.
fn put_rate(bytes: u64, remote: bool) -> f64 {
    let server = Store::start(remote);
    let endpoint = server.endpoint().parse().unwrap();
    let bucket = Bucket::new(endpoint, UrlStyle::Path, BUCKET, "us-east-1").unwrap();
    let credentials = Credentials::new(ACCESS_KEY, SECRET_KEY);
    let body = random_bytes(1, OBJECT_BYTES);
    let (objects, next) = (bytes / OBJECT_BYTES as u64, AtomicU64::new(0));
    let upload = || {
        loop {
            let number = next.fetch_add(1, Ordering::Relaxed);
            if number >= objects {
                return;
            }
            let key = number.to_string();
            let url = bucket
                .put_object(Some(&credentials), &key)
                .sign(Duration::from_secs(600));
            let request = Message {
                first_line: format!("PUT {}", &url[url::Position::BeforePath..]),
                headers: Vec::new(),
                body: body.clone(),
            };
            let reply = exchange(server.address(), request.with("host", server.address()));
            assert_eq!(reply.unwrap().status(), 200);
        }
    };
    let started = Instant::now();
    thread::scope(|scope| (0..UPLOADS).for_each(|_| drop(scope.spawn(upload))));
    bytes as f64 / 1e6 / started.elapsed().as_secs_f64()
}

struct Streamed {
    /// In MB/s, from the first write until the last is in the store.
    rate: f64,
    slowest: Duration,
    /// The daemon's peak memory in each half of the run.
    memory: [f64; 2],
}

fn write_ten_logs(remote: bool) -> Streamed {
    let server = Store::start(remote);
    let (host, mut driver) = serve(&server, "16G");
    let started = Instant::now();
    let mut slowest = Duration::ZERO;
    let memory = [(); 2].map(|()| {
        thread::scope(|scope| {
            let writer = scope
                .spawn(|| driver.run(Load::sequential(Kind::Write), Until::Bytes(5 * LOG_BYTES)));
            let mut peak: f64 = 0.0;
            while !writer.is_finished() {
                peak = peak.max(process::memory(host.pid()));
                thread::sleep(Duration::from_millis(10));
            }
            slowest = slowest.max(writer.join().unwrap().slowest);
            peak
        })
    });
    host.run(&["volume", "sync", "disk"]);
    Streamed {
        rate: (10 * LOG_BYTES) as f64 / 1e6 / started.elapsed().as_secs_f64(),
        slowest,
        memory,
    }
}

/// The server runs flat out, on the same cores as the daemon.
pub fn stream(options: &Options) {
    println!("\nWriting ten times the log to an S3 server on this host");
    compare(options, false);
}

pub fn stream_remote(options: &Options) {
    println!("\nWriting ten times the log to an S3 server behind a 1 Gbit/s uplink");
    compare(options, true);
}

fn compare(options: &Options, remote: bool) {
    let round = |_| (put_rate(10 * LOG_BYTES, remote), write_ten_logs(remote));
    let (store, runs): (Vec<_>, Vec<_>) = (0..options.runs).map(round).unzip();
    let (store, ours) = (median(store), median(runs.iter().map(|run| run.rate)));
    let [early, late] =
        [0, 1].map(|half| median(runs.iter().map(|run| run.memory[half])) / MIB as f64);
    println!("  the store takes {store:.0} MB/s, and foreblk stores {ours:.0} MB/s");
    println!("  peak memory: {early:.0} MiB in the first half, {late:.0} MiB in the second");
    let name = if remote {
        "Remote store"
    } else {
        "Local store"
    };
    verdict::at_least(format!("{name}: share of its rate"), ours / store, 0.8);
    let slowest = runs.iter().map(|run| run.slowest).max().unwrap();
    verdict::at_most(
        format!("{name}: slowest write, s"),
        slowest.as_secs_f64(),
        1.0,
    );
    verdict::at_most(
        format!("{name}: memory, second half over first"),
        late / early,
        1.15,
    );
}

fn collected_bytes(host: &Host) -> f64 {
    let address = host.json(&["status"])["metrics"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap();
    let request = Message {
        first_line: "GET /metrics".into(),
        ..Message::default()
    };
    let page = String::from_utf8(exchange(address, request).unwrap().body).unwrap();
    let mut samples = page.lines().filter(|line| !line.starts_with('#'));
    let line = samples
        .find(|line| line.contains("gc_moved_bytes_total"))
        .unwrap();
    line.rsplit(' ').next().unwrap().parse().unwrap()
}

/// Waits until all is stored and the collector has stopped, and returns when that was.
fn catch_up(host: &Host) -> Instant {
    host.run(&["volume", "sync", "disk"]);
    let (mut moved, mut last_work) = (collected_bytes(host), Instant::now());
    while last_work.elapsed() < Duration::from_secs(5) {
        thread::sleep(Duration::from_millis(20));
        let now = collected_bytes(host);
        if now > moved {
            (moved, last_work) = (now, Instant::now());
        }
    }
    last_work
}

/// The same writer makes garbage on a small disk, and next to none on a vast one.
pub fn gc(options: &Options) {
    const LOAD: Load = Load::random(Kind::Write, 64 * KIB, 8);
    println!("\n64 KiB random writes to S3, with and without garbage to collect");
    let results = options.interleave(&mut ["512M", "8T"], |size| {
        let server = Store::start(false);
        let (host, mut driver) = serve(&server, size);
        // This leaves the small disk with as much garbage as the collector tolerates.
        driver.run(LOAD, Until::Bytes(5 * LOG_BYTES));
        catch_up(&host);
        let (before, started) = (collected_bytes(&host), Instant::now());
        let outcome = driver.run(LOAD, Until::Bytes(10 * LOG_BYTES));
        let seconds = (catch_up(&host) - started).as_secs_f64();
        [
            outcome.rate() * LOAD.block as f64,
            (10 * LOG_BYTES) as f64 / seconds,
            collected_bytes(&host) - before,
        ]
        .map(|bytes| bytes / 1e6)
    });
    let [small, vast] = [0, 1]
        .map(|disk| [0, 1, 2].map(|which| median(results[disk].iter().map(|run| run[which]))));
    for (name, [rate, overall, moved]) in [("a 512 MiB disk", small), ("an 8 TiB disk", vast)] {
        println!(
            "  {name}: {rate:.0} MB/s, or {overall:.0} MB/s until {moved:.0} MB were collected"
        );
    }
    assert!(small[2] > 0.0, "the collector never ran");
    for (which, name) in ["while writing", "with the catch-up"].iter().enumerate() {
        let slowdown = 100.0 * (1.0 - small[which] / vast[which]);
        verdict::at_most(format!("Collection: slowdown {name}, %"), slowdown, 10.0);
    }
}
