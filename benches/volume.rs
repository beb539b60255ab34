//! What a volume costs: write amplification, requests, memory, and the time to attach and discard.
//!
//! `cargo bench --bench volume -- --trace FILE` runs everything; docs/performance/volumes.md gives
//! the method.

#![allow(clippy::unwrap_used)]

#[path = "../tests/common/mod.rs"]
mod common;
#[path = "support/mod.rs"]
mod support;

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::{Parser, ValueEnum};

use common::blk::Client;
use common::host::{Host, PATIENCE, random_bytes};
use support::link::{Link, Speed};
use support::{median, verdict};

const VOLUME: &str = "disk";
const DEPTH: usize = 128;
const SERVE: [&str; 4] = ["--cache-size", "2G", "--log-size", "1G"];
/// The daemon uploads a batch at the latest when it is this old.
const BATCH_AGE_US: u64 = 5_000_000;
/// The most that the device takes in one discard.
const MAX_DISCARD: u64 = 1 << 40;

#[derive(Parser)]
struct Options {
    /// The rows to run [default: all]
    #[arg(value_enum)]
    rows: Vec<Row>,
    /// A block trace, as CSV of time_us,op,offset,length
    #[arg(long)]
    trace: Option<PathBuf>,
    /// The sizes of map to attach, in millions of extents
    #[arg(long, value_delimiter = ',', default_value = "1,10")]
    millions: Vec<u64>,
    /// cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Row {
    Trace,
    Puts,
    Appends,
    Scatter,
    Extents,
}

fn main() -> ExitCode {
    let options = Options::parse();
    let wanted = |row| options.rows.is_empty() || options.rows.contains(&row);
    match &options.trace {
        Some(trace) if wanted(Row::Trace) => amplification(trace),
        None if wanted(Row::Trace) => println!("write amplification: not run; pass --trace FILE"),
        _ => {}
    }
    if wanted(Row::Puts) {
        puts();
    }
    if wanted(Row::Appends) {
        appends();
    }
    if wanted(Row::Scatter) {
        scatter();
    }
    if wanted(Row::Extents) {
        options
            .millions
            .iter()
            .for_each(|millions| extents(millions * 1_000_000));
    }
    verdict::finish()
}

fn serve_new(host: &mut Host, size: &str) -> Client {
    host.run(&["volume", "create", VOLUME, "--size", size]);
    host.start_with(&SERVE);
    Client::connect(&host.attach(&[VOLUME]))
}

fn drain_to(client: &mut Client, depth: usize) {
    while client.in_flight() > depth {
        client
            .poll(PATIENCE)
            .into_iter()
            .for_each(|done| drop(done.result.unwrap()));
    }
}

fn write(client: &mut Client, offset: u64, data: &[u8]) {
    client.start_write(offset, data);
    if client.in_flight() >= DEPTH {
        drain_to(client, DEPTH / 2);
    }
}

fn counter(host: &Host, name: &str) -> u64 {
    host.volume_status(VOLUME)[name].as_u64().unwrap()
}

/// Waits until all is stored and the daemon's own collector has stopped. Returns the bytes uploaded.
fn settle(host: &Host, client: &mut Client) -> u64 {
    drain_to(client, 0);
    host.run(&["volume", "sync", VOLUME]);
    loop {
        let before = counter(host, "uploaded_bytes");
        std::thread::sleep(Duration::from_secs(3));
        if counter(host, "uploaded_bytes") == before {
            return before;
        }
    }
}

fn bytes_under(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .map(|entry| bytes_under(&entry.unwrap().path()))
            .sum(),
        Err(_) => fs::metadata(path).unwrap().len(),
    }
}

/// Replays the trace's writes, and ends a batch wherever the daemon would have in real time.
fn amplification(trace: &Path) {
    let mut reader = csv::Reader::from_path(trace).unwrap();
    let rows = reader
        .deserialize::<(u64, char, u64, usize)>()
        .map(Result::unwrap);
    let mut host = Host::new();
    let mut client = serve_new(&mut host, "1T");
    let noise = random_bytes(1, 64 << 20);
    let (mut written, mut sectors, mut batch_began) = (0, HashSet::new(), 0);
    for (time_us, _, offset, length) in rows.filter(|row| row.1 == 'W') {
        if time_us >= batch_began + BATCH_AGE_US {
            drain_to(&mut client, 0);
            host.run(&["volume", "sync", VOLUME]);
            batch_began = time_us;
        }
        write(
            &mut client,
            offset,
            &noise[fastrand::usize(..noise.len() - length)..][..length],
        );
        sectors.extend(offset / 512..(offset + length as u64) / 512);
        written += length;
    }
    let uploaded = settle(&host, &mut client);
    let objects = counter(&host, "uploaded_objects");
    drop(client);
    host.run(&["detach", VOLUME]);
    let (live, stored) = (sectors.len() * 512, bytes_under(Path::new(host.store())));
    println!(
        "write amplification: {:.2} ({} MiB written, {} MiB uploaded in {objects} objects); {:.1}% live ({} of {} MiB)",
        uploaded as f64 / written as f64,
        written >> 20,
        uploaded >> 20,
        100.0 * live as f64 / stored as f64,
        live >> 20,
        stored >> 20,
    );
    verdict::at_most("Write amplification", uploaded as f64 / written as f64, 1.5);
    verdict::at_least("Live share", live as f64 / stored as f64, 0.7);
}

/// Overwrites a volume three times at random, so that the collector's objects count too.
fn puts() {
    const BLOCK: usize = 16 << 10;
    const BLOCKS: u64 = (512 << 20) / BLOCK as u64;
    let link = Link::start();
    let mut host = link.host();
    let mut client = serve_new(&mut host, "512M");
    link.set_speed(Speed::Unlimited);
    let (noise, writes) = (random_bytes(1, 64 << 20), 3 * BLOCKS);
    for _ in 0..writes {
        let data = &noise[fastrand::usize(..noise.len() - BLOCK)..][..BLOCK];
        write(&mut client, fastrand::u64(..BLOCKS) * BLOCK as u64, data);
    }
    settle(&host, &mut client);
    let puts = link.counts().requests - link.counts().gets;
    let what = "Random 16 KiB writes for each PUT or DELETE";
    verdict::at_least(what, writes as f64 / puts as f64, 500.0);
}

/// Stores appends one at a time, as a quiet guest does, and compares reading them back with reading
/// the same data written at once.
fn appends() {
    const APPEND: usize = 20 << 10;
    const MIB: usize = 1 << 20;
    let data = random_bytes(1, 2000 * APPEND);
    let [merged, at_once] = [true, false].map(|one_at_a_time| {
        let link = Link::start();
        let mut host = link.host();
        let mut client = serve_new(&mut host, "1G");
        link.set_speed(Speed::Unlimited);
        for (index, append) in data.chunks(APPEND).enumerate() {
            client.write((index * APPEND) as u64, append);
            if one_at_a_time {
                host.run(&["volume", "sync", VOLUME]);
            }
        }
        // The daemon merges the last of them once the guest has been silent for two batch ages.
        std::thread::sleep(Duration::from_micros(2 * BATCH_AGE_US));
        let uploaded = settle(&host, &mut client);
        drop(client);
        host.run(&["detach", VOLUME]);

        let mut cold = link.host();
        cold.start_with(&SERVE);
        let mut client = Client::connect(&cold.attach(&[VOLUME]));
        for (index, part) in data.chunks(MIB).enumerate() {
            assert!(client.read((index * MIB) as u64, part.len()) == part);
        }
        (counter(&cold, "download_requests"), uploaded)
    });
    println!(
        "2,000 appends of 20 KiB: read back in {} GETs, against {} if written at once",
        merged.0, at_once.0
    );
    let gets = merged.0 as f64 / at_once.0 as f64;
    verdict::at_most(
        "Appends: GETs over those of data written at once",
        gets,
        3.0,
    );
    let amplification = merged.1 as f64 / data.len() as f64;
    verdict::at_most("Appends: write amplification", amplification, 2.0);
}

/// Writes every other sector of a full volume in a random order, which is the worst for its map.
fn scatter() {
    const MIB: u64 = 1 << 20;
    const SIZE: u64 = 256 * MIB;
    let mut host = Host::new();
    let mut client = serve_new(&mut host, &SIZE.to_string());
    let noise = random_bytes(1, MIB as usize);
    (0..SIZE / MIB).for_each(|n| client.write(n * MIB, &noise));
    let before = settle(&host, &mut client);
    let mut order = Vec::from_iter((0..SIZE).step_by(1024));
    fastrand::shuffle(&mut order);
    let (started, mut largest) = (Instant::now(), 0);
    for offsets in order.chunks(4096) {
        for &offset in offsets {
            write(&mut client, offset, &noise[..512]);
        }
        largest = largest.max(counter(&host, "map_bytes"));
    }
    drain_to(&mut client, 0);
    let rate = order.len() as f64 / started.elapsed().as_secs_f64();
    let uploaded = settle(&host, &mut client) - before;
    println!(
        "scattered sectors: {rate:.0} writes a second; {:.1} bytes uploaded for each one written",
        uploaded as f64 / (order.len() * 512) as f64
    );
    let per_gib = largest as f64 * 1024.0 / SIZE as f64;
    verdict::at_most(
        "Scattered sectors: the largest map, MiB a GiB",
        per_gib,
        8.0,
    );
}

fn resident_bytes(host: &Host) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", host.pid())).unwrap();
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("RssAnon:"))
        .unwrap();
    line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() << 10
}

/// Scatters single sectors over a 16 TiB volume in a random order, then attaches it on cold hosts.
fn extents(count: u64) {
    let link = Link::start();
    let mut writer = link.host();
    let mut client = serve_new(&mut writer, "16T");
    let (stride, mut order) = ((16 << 40) / count / 512 * 512, Vec::from_iter(0..count));
    fastrand::shuffle(&mut order);
    order
        .into_iter()
        .for_each(|n| write(&mut client, n * stride, &[1; 512]));
    drain_to(&mut client, 0);
    writer.run(&["volume", "sync", VOLUME]);
    assert_eq!(counter(&writer, "extents"), count);
    let per_extent = |bytes: u64| bytes as f64 / count as f64;
    let grown = per_extent(counter(&writer, "map_bytes"));
    drop(client);
    writer.run(&["detach", VOLUME]);
    drop(writer);

    link.set_speed(Speed::Fast);
    let cold_attach = || {
        let mut host = link.host();
        host.start_with(&SERVE);
        let (idle, started) = (resident_bytes(&host), Instant::now());
        let socket = host.attach(&[VOLUME]);
        let (took, resident) = (started.elapsed(), resident_bytes(&host) - idle);
        (host, socket, took, resident)
    };
    let timed = |_| {
        let (host, _, took, resident) = cold_attach();
        host.run(&["detach", VOLUME]);
        (took, resident)
    };
    let (took, resident) = median((0..3).map(timed).collect(), |run| run.0);
    let attach = format!("{count} extents: attach on the fast link, s");
    verdict::at_most(attach, took.as_secs_f64(), 2.0 * count as f64 / 1e6);
    for (which, bytes) in [("as written", grown), ("resident", per_extent(resident))] {
        verdict::at_most(format!("{count} extents: bytes each, {which}"), bytes, 32.0);
    }

    let (host, socket, ..) = cold_attach();
    let mut client = Client::connect(&socket);
    let (size, started) = (client.size(), Instant::now());
    for offset in (0..size).step_by(MAX_DISCARD as usize) {
        client.start_discard(offset, MAX_DISCARD.min(size - offset));
    }
    drain_to(&mut client, 0);
    let discarded = started.elapsed();
    host.run(&["volume", "sync", VOLUME]);
    println!(
        "  discarding all 16 TiB: {discarded:.2?}, and {:.2?} until stored",
        started.elapsed()
    );
    assert_eq!(counter(&host, "extents"), 0);
    assert_eq!(client.read(stride, 512), [0; 512]);
}
