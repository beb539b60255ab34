//! NBD, through the daemon's sockets.

mod attach;
mod changes;
pub mod client;
mod guest;
mod kernel_guest;
mod malformed;
mod reconnect;
mod requests;
mod tools;

use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::common::host::{BINARY, Host, random_bytes, repository, succeed, wait_until};
use client::*;

const MIB: usize = 1 << 20;
const PAGE: usize = 4096;

/// A running host that serves the empty volume `disk`, and its socket.
fn serve_empty(size: &str) -> (Host, PathBuf) {
    let mut host = Host::new();
    host.start();
    host.run(&["volume", "create", "disk", "--size", size]);
    let socket = host.attach(&["disk", "--nbd"]);
    (host, socket)
}

fn uri(socket: &Path) -> String {
    format!("nbd+unix://?socket={}", socket.display())
}

/// Runs a bash script that must succeed, with the binary under test in its `PATH`.
#[track_caller]
fn shell(host: &Host, script: &str) -> String {
    let folder = Path::new(BINARY).parent().unwrap().display();
    let script = format!("PATH={folder}:$PATH:/usr/sbin\n{script}");
    let bash = ["300", "bash", "-euo", "pipefail", "-c", &script];
    succeed(host.program("timeout").args(bash))
}

/// The script under a heading of docs/nbd.md.
fn recipe(heading: &str) -> String {
    let page = std::fs::read_to_string(repository("docs/nbd.md")).unwrap();
    let (_, section) = page.split_once(&format!("## {heading}\n")).unwrap();
    let (_, script) = section.split_once("```sh\n").unwrap();
    script.split_once("```").unwrap().0.to_owned()
}

/// The ranges to which a context gives these flags, according to nbdinfo.
#[track_caller]
fn mapped(host: &Host, socket: &Path, context: &str, flags: u64) -> Vec<Range<usize>> {
    let map = shell(
        host,
        &format!("nbdinfo --json --map={context} '{}'", uri(socket)),
    );
    let map: Vec<serde_json::Value> = serde_json::from_str(&map).unwrap();
    let range = |extent: &serde_json::Value| {
        let [offset, length] = ["offset", "length"].map(|key| extent[key].as_u64().unwrap());
        offset as usize..(offset + length) as usize
    };
    map.iter()
        .filter(|extent| extent["type"] == flags)
        .map(range)
        .collect()
}

fn count(host: &Host, volume: &str, field: &str) -> u64 {
    host.volume_status(volume)[field].as_u64().unwrap()
}

fn misses(host: &Host, volume: &str) -> u64 {
    let status = host.volume_status(volume);
    status["reads"].as_u64().unwrap() - status["hits"].as_u64().unwrap()
}
