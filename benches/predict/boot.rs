//! The standard replay of a boot with prediction on and off, with and without a plan.

use std::time::Instant;

use crate::common::guest::debian_image;
use crate::support::boots;
use crate::support::link::{Link, Speed};
use crate::support::replay::Replay;
use crate::support::verdict;
use crate::{ALL_OFF, ALL_ON, Cold, DEBIAN, MB, label};

/// Single runs differ by about this much.
const NOISE: f64 = 1.05;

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
            let [off, on] = [ALL_OFF, ALL_ON].map(|predict| {
                let (host, volume) = Cold::host(link, DEBIAN, predict);
                link.set_speed(speed);
                let started = Instant::now();
                let socket = host.attach(&[&volume, "--preload", preload]);
                let (seconds, counts) = (
                    replay.run(&socket, started).elapsed.as_secs_f64(),
                    link.counts(),
                );
                let megabytes = counts.bytes as f64 / MB;
                println!(
                    "{what}, prediction {}: {seconds:.2} s, {megabytes:.0} MB in {} GETs",
                    label(predict),
                    counts.gets
                );
                seconds
            });
            verdict::at_most(
                format!("{what}: time over that without prediction"),
                on / off,
                NOISE,
            );
        }
    }
}
