//! What the benchmarks of booting and reading over a link share: the standard link, the standard
//! replay, the peers, and recorded boots. Each benchmark uses only a part of it.
//!
//! A benchmark includes this as `support`, and `tests/common` as `common`.

#![allow(dead_code, clippy::unwrap_used)]

pub mod boots;
pub mod link;
pub mod pacing;
pub mod peers;
pub mod replay;
pub mod verdict;

use std::time::Instant;

use crate::common::host::Host;
use link::{Link, Speed};
use replay::{Outcome, Replay};

/// A new clone of `image`, on a host whose daemon runs and whose cache is empty.
pub fn cold_clone(link: &Link, image: &str) -> (Host, String) {
    link.set_speed(Speed::Unlimited);
    let mut host = link.host();
    let volume = format!("clone-{:08x}", fastrand::u32(..));
    host.run(&["volume", "create", &volume, "--from", image]);
    host.start_with(&["--cache-size", "2G", "--log-size", "64M"]);
    (host, volume)
}

/// The standard replay of a new clone of `image` on a cold host, from `attach` on. The daemon is
/// killed afterwards, so that the image learns nothing from the run.
pub fn cold_boot(
    link: &Link,
    speed: Speed,
    image: &str,
    attach: &[&str],
    replay: &Replay,
) -> Outcome {
    let (host, volume) = cold_clone(link, image);
    link.set_speed(speed);
    let started = Instant::now();
    let socket = host.attach(&[&[volume.as_str()], attach].concat());
    replay.run(&socket, started)
}

/// The middle one of several runs, by `key`.
pub fn median<T, K: Ord>(mut runs: Vec<T>, key: impl Fn(&T) -> K) -> T {
    runs.sort_by_key(key);
    runs.swap_remove(runs.len() / 2)
}
