//! What the daemon costs while nothing happens.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::common::blk::Client;
use crate::common::host::{Host, random_bytes};
use crate::load::{KIB, MIB};
use crate::process::{cpu_time, memory};
use crate::{Options, verdict};

const CLONES: usize = 200;
/// How long the daemon may still expect more of a guest that has fallen silent.
const AFTERMATH: Duration = Duration::from_secs(30);
const FRAME_BYTES: u64 = 64 << 10;
const USUAL_CACHE_GIB: u64 = 20;

pub fn idle(options: &Options) {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let mut host = Host::new();
    host.import("image", &random_bytes(1, 64 * MIB));
    host.start_with(&[]);
    let empty = memory(host.pid());
    let watch = |title: &str, length| {
        let (before, started) = (cpu_time(host.pid()), Instant::now());
        sleep(length);
        let load = (cpu_time(host.pid()) - before).div_duration_f64(started.elapsed());
        let title = format!("{CLONES} idle clones, {title}");
        verdict::at_most(format!("{title}: percent of a core"), 100.0 * load, 1.0);
        let each = (memory(host.pid()) - empty) / (CLONES * MIB) as f64;
        verdict::at_most(format!("{title}: MiB each"), each, 2.0);
    };

    let attach = |number| {
        let name = format!("clone-{number}");
        host.run(&["volume", "create", &name, "--from", "image"]);
        host.attach(&[&name])
    };
    let sockets: Vec<_> = (0..CLONES).map(attach).collect();
    watch("attached", AFTERMATH);

    let connect = |socket: &std::path::PathBuf| {
        let mut client = Client::connect(socket);
        let data = client.read(0, 256 * KIB);
        client.write(MIB as u64, &data);
        client.flush();
        client
    };
    let mut guests: Vec<_> = sockets.iter().map(connect).collect();
    // Uploading is work, so it is over before the last request, from which the clock runs.
    for number in 0..CLONES {
        host.run(&["volume", "sync", &format!("clone-{number}")]);
    }
    for guest in &mut guests {
        guest.read(2 * MIB as u64, 256 * KIB);
    }
    watch("in the 30 s after their last request", AFTERMATH);
    watch("after that", 10 * options.length());
}

/// The daemon's memory with an index entry for every slot of a cache.
///
/// No data is written. A restarted daemon indexes whatever its labels claim, and looks at a frame
/// only when that is wanted. The label file is described in docs/formats.md.
fn memory_with_full_cache(gibibytes: u64) -> f64 {
    let mut host = Host::new();
    host.start_with(&["--cache-size", &format!("{gibibytes}G")]);
    host.stop();
    let path = host.state_dir().join("cache/labels");
    let mut labels = BufWriter::new(File::options().append(true).open(path).unwrap());
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..(gibibytes << 30) / FRAME_BYTES {
        let mut label = random.u128(..).to_le_bytes().to_vec();
        label.resize(100, 0);
        label.extend(crc_fast::crc32_iscsi(&label).to_le_bytes());
        labels.write_all(&label).unwrap();
    }
    labels.flush().unwrap();
    host.restart();
    assert_eq!(
        host.json(&["status"])["cache"]["used_bytes"],
        gibibytes << 30
    );
    memory(host.pid())
}

pub fn memory_by_cache_size(_: &Options) {
    println!("\nThe daemon's memory with a full cache");
    let [usual, large] = [USUAL_CACHE_GIB, 10 * USUAL_CACHE_GIB].map(|gibibytes| {
        let bytes = memory_with_full_cache(gibibytes);
        println!("  {gibibytes} GiB: {:.1} MiB", bytes / MIB as f64);
        (bytes, ((gibibytes << 30) / FRAME_BYTES) as f64)
    });
    verdict::at_most(
        "Bytes of memory for each cached frame",
        (large.0 - usual.0) / (large.1 - usual.1),
        128.0,
    );
}
