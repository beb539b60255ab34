//! The scenarios on the cloud link. A boot's clock starts before its volume exists.

use std::fs::File;
use std::io::{Read as _, Write};
use std::net::TcpStream;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use blkio::ReqFlags;

use crate::common::blk::{Client, Connection, Options};
use crate::common::host::{Host, PATIENCE, random_bytes};
use crate::common::proxy::{Fault, Proxy, Request};
use crate::common::s3::S3Server;
use crate::support::link::{Link, Speed};
use crate::support::peers::Peer;
use crate::support::replay::{Read, Replay};
use crate::support::{boots, median, verdict};
use crate::{Bench, print_row, text, traces};

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;
const SCAN_DEPTH: usize = 8;
const PLAIN_CONNECTIONS: u64 = 16;

impl Bench {
    /// With a store of its own, where no other image lends it a plan.
    pub fn alone(&self) -> Self {
        Self {
            link: Link::start(),
            raw: self.raw.clone(),
            runs: self.runs,
        }
    }

    pub fn cold_host(&self) -> Host {
        let mut host = self.host();
        host.start_with(&["--cache-size", "20G", "--log-size", "64M"]);
        self.link.set_speed(Speed::Cloud);
        host
    }

    /// The boot's time as a multiple of a local file's, and its GETs.
    fn cloud_boot(&self, label: &str, image: &str, raw: &Path, replay: &Replay) -> (f64, f64) {
        let local = Peer::local_file(raw).replay(replay);
        println!(
            "| | local file | {:.2} | | | | |",
            local.elapsed.as_secs_f64()
        );
        let run = |_| {
            let (host, started) = (self.cold_host(), Instant::now());
            let socket = attach_clone(&host, image);
            (replay.run(&socket, started), self.link.counts())
        };
        let runs: Vec<_> = (0..self.runs).map(run).collect();
        let gets = runs.iter().map(|(_, counts)| counts.gets).collect();
        let (outcome, counts) = median(runs, |(outcome, _)| outcome.elapsed);
        outcome.verify(raw);
        print_row(Speed::Cloud, label, &outcome, counts);
        let ratio = outcome.elapsed.div_duration_f64(local.elapsed);
        (ratio, median(gets, |&gets: &u64| gets) as f64)
    }

    fn debian_replay(&self) -> Replay {
        Replay::of_boot(&boots::test(&self.raw)).with_pauses(Duration::from_secs(4))
    }

    pub fn trained_gets(&self) {
        self.import(&self.raw, "trained", "trained");
        self.train("trained", &boots::training(&self.raw));
        let (_, gets) = self.cloud_boot("trained", "trained", &self.raw, &self.debian_replay());
        verdict::at_most("Cloud link, GETs of a trained Debian boot", gets, 30.0);
    }

    /// The disk has 2 GiB of data, in 4 MiB pieces spread over it. The boot reads half of that in
    /// 20 s, in shuffled runs of 512 KiB.
    pub fn large_boot(&self) {
        let (bench, scratch) = (self.alone(), tempfile::tempdir().unwrap());
        let raw = scratch.path().join("disk.raw");
        let disk = File::create(&raw).unwrap();
        disk.set_len(20 * GIB).unwrap();
        let mut starts = Vec::new();
        for piece in 0..512 {
            let mut data = random_bytes(piece, 4 * MIB as usize);
            data.chunks_mut(4096).for_each(|page| page[2048..].fill(0));
            disk.write_all_at(&data, piece * 40 * MIB).unwrap();
            starts.extend((0..4).map(|run| (piece * 40 + run) * MIB));
        }
        fastrand::Rng::with_seed(1).shuffle(&mut starts);
        let offsets = starts
            .iter()
            .flat_map(|start| (0..4).map(move |at| start + at * MIB / 8));
        let read = |(index, offset)| Read {
            time_us: index * 20_000_000 / 8192,
            offset,
            length: MIB as usize / 8,
        };
        let trace = traces::write(
            scratch.path().join("boot.csv"),
            (0u64..).zip(offsets).map(read),
        );
        let replay = Replay::of_boot(&trace).with_pauses(Duration::from_secs(20));
        bench.import(&raw, "large", "large");
        bench.train("large", &[trace]);
        let (ratio, gets) = bench.cloud_boot("1 GiB of 20 GiB, trained", "large", &raw, &replay);
        verdict::at_most("Cloud link, 1 GiB boot, over a local file", ratio, 1.05);
        verdict::at_most("Cloud link, 1 GiB boot, GETs", gets, 600.0);
    }

    pub fn scan(&self) {
        let (bench, scratch) = (self.alone(), tempfile::tempdir().unwrap());
        let (raw, data) = (
            scratch.path().join("disk.raw"),
            random_bytes(1, GIB as usize),
        );
        std::fs::write(&raw, &data).unwrap();
        bench.host().run(&["image", "import", text(&raw), "scan"]);
        let url = bench.link.serve(&raw);
        let plain = |_| {
            bench.link.set_speed(Speed::Cloud);
            download(&url)
        };
        let ours = |_| {
            let host = bench.cold_host();
            scan(&attach_clone(&host, "scan"), &data)
        };
        let plain = median((0..self.runs).map(plain).collect(), |&took| took);
        let ours = median((0..self.runs).map(ours).collect(), |&took| took);
        for (label, took) in [("16 plain connections", plain), ("cold scan", ours)] {
            println!(
                "| Cloud | 1 GiB, {label} | {:.2} | | | | |",
                took.as_secs_f64()
            );
        }
        let what = "Cloud link, cold 1 GiB scan, as a share of 16 plain connections";
        verdict::at_least(what, plain.div_duration_f64(ours), 0.75);
    }
}

/// The GET hangs until the read is over.
pub fn hung_get() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let (mut host, data) = (Host::on_s3(proxy.env()), random_bytes(1, 16 << 20));
    host.set_env("FOREBLK_HEDGE_READS", "true");
    host.import("noise", &data);
    host.run(&["volume", "create", "v", "--from", "noise"]);
    host.start();
    let mut disk = Client::connect(&host.attach(&["v", "--preload", "off"]));
    disk.read(0, 4096);
    std::thread::sleep(Duration::from_secs(1));
    let is_ranged = |request: &Request| request.head.header("range").is_some();
    let (rule, asked) = (
        proxy.inject_times(1, Fault::Stall, is_ranged),
        Instant::now(),
    );
    assert!(disk.read(12 * MIB, 4096) == data[12 << 20..][..4096] && rule.hits() == 1);
    let seconds = asked.elapsed().as_secs_f64();
    verdict::at_most("Seconds for a read whose GET hangs", seconds, 1.0);
}

fn attach_clone(host: &Host, image: &str) -> std::path::PathBuf {
    host.attach(&[&format!("clone-{:08x}", fastrand::u32(..)), "--from", image])
}

/// Reads the disk from start to end, 1 MiB at a time, and checks the start of each read. Like the
/// plain connections, it keeps nothing.
fn scan(socket: &Path, data: &[u8]) -> Duration {
    const STEP: usize = MIB as usize;
    let mut disk = Connection::open(socket, Options::default()).unwrap();
    let (started, memory) = (Instant::now(), disk.buffers.addr as *mut u8);
    let buffer = |slot: usize| memory.wrapping_add(slot * STEP);
    let (mut offsets, mut asked) = ((0..data.len()).step_by(STEP), [0; SCAN_DEPTH]);
    let mut free = Vec::from_iter(0..SCAN_DEPTH);
    while offsets.len() > 0 || free.len() < SCAN_DEPTH {
        while let Some(&slot) = free.last()
            && let Some(at) = offsets.next()
        {
            free.pop();
            asked[slot] = at;
            disk.queues[0].read(at as u64, buffer(slot), STEP, slot, ReqFlags::empty());
        }
        disk.reap(0, PATIENCE, |slot, code| {
            // SAFETY: the buffer lies in the connection's region, and its request has ended.
            let page = unsafe { std::slice::from_raw_parts(buffer(slot), 4096) };
            assert!(code == 0 && *page == data[asked[slot]..][..4096]);
            free.push(slot);
        });
    }
    started.elapsed()
}

/// Each connection fetches its share of 1 GiB with one GET, and keeps nothing.
fn download(url: &str) -> Duration {
    let (address, path) = url.trim_start_matches("http://").split_once('/').unwrap();
    let (share, started) = (GIB / PLAIN_CONNECTIONS, Instant::now());
    let fetch = |first: u64| {
        let (mut stream, last) = (TcpStream::connect(address).unwrap(), first + share - 1);
        let head = format!(
            "GET /{path} HTTP/1.1\r\nHost: {address}\r\nRange: bytes={first}-{last}\r\n\r\n"
        );
        stream.write_all(head.as_bytes()).unwrap();
        let (mut buffer, mut received) = (vec![0; MIB as usize], 0);
        while received < share {
            let length = stream.read(&mut buffer).unwrap();
            assert!(length > 0, "the reply was cut short");
            received += length as u64;
        }
    };
    std::thread::scope(|scope| {
        for connection in 0..PLAIN_CONNECTIONS {
            scope.spawn(move || fetch(connection * share));
        }
    });
    started.elapsed()
}
