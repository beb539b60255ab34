//! The standard replay of a boot with prediction on and off, with and without a plan.

use std::time::{Duration, Instant};

use crate::common::guest::debian_image;
use crate::support::boots;
use crate::support::link::{Link, Speed};
use crate::support::replay::Replay;
use crate::support::{median, verdict};
use crate::{ALL_OFF, ALL_ON, Cold, DEBIAN, MB, label};

const RUNS: usize = 3;
/// Stalls differ between runs by about 5%, and by one request that just misses or just hits.
const NOISE: f64 = 1.05;
const ONE_REQUEST: Duration = Duration::from_millis(20);

pub fn run(link: &Link) {
    let (raw, origin) = (debian_image(), link.host());
    link.set_speed(Speed::Unlimited);
    origin.run(&["image", "trace", "clear", DEBIAN]);
    for trace in boots::training(&raw) {
        origin.run(&["image", "trace", "add", DEBIAN, trace.to_str().unwrap()]);
    }
    origin.run(&["image", "train", DEBIAN]);
    let replay = Replay::of_boot(&boots::test(&raw));
    for (name, speed) in [("fast", Speed::Fast), ("slow", Speed::Slow)] {
        for preload in ["on", "off"] {
            let what = format!("boot on the {name} link, plan {preload}");
            let stall = |predict| {
                let (host, volume) = Cold::host(link, DEBIAN, predict);
                link.set_speed(speed);
                let started = Instant::now();
                let socket = host.attach(&[&volume, "--preload", preload]);
                let (stall, counts) = (replay.run(&socket, started).stall(), link.counts());
                let megabytes = counts.bytes as f64 / MB;
                println!(
                    "{what}, prediction {}: stalled {stall:.2?}, {megabytes:.0} MB in {} GETs",
                    label(predict),
                    counts.gets
                );
                stall
            };
            let (off, on) = (0..RUNS).map(|_| (stall(ALL_OFF), stall(ALL_ON))).unzip();
            let [off, on] = [off, on].map(|runs| median(runs, |&stall| stall));
            let ratio = on.div_duration_f64(off + ONE_REQUEST);
            verdict::at_most(
                format!("{what}: stall over that without prediction"),
                ratio,
                NOISE,
            );
        }
    }
}
