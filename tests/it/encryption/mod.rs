//! Encrypted stores, as their users and their buckets' operators see them.

mod guest;
mod keys;
mod replicas;
mod rotation;
mod tampering;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use crate::common::blk::Client;
use crate::common::host::{Host, random_bytes, wait_until};
use crate::common::proxy::{Fault, Proxy, Request};
use crate::common::s3::S3Server;
use crate::durability::{files_in, stream_of};

const FRAME: usize = 64 << 10;
const MIB: usize = 1 << 20;

/// Generates a key in the host's folder, and returns its path.
fn new_key(host: &Host, name: &str) -> String {
    host.run(&["key", "generate", name]);
    host.path(name).display().to_string()
}

pub fn encrypted(mut host: Host) -> Host {
    host.set_env("FOREBLK_KEY_FILE", new_key(&host, "key"));
    host.run(&["key", "init"]);
    host
}

/// Another host on the same store, with this key file, or with none if it is empty.
fn with_key(host: &Host, file: &str) -> Host {
    let mut other = host.sibling();
    other.set_env("FOREBLK_KEY_FILE", file);
    other
}

/// Imports `base`, clones `web` from it, and returns their data.
fn populate(host: &Host) -> Vec<u8> {
    let data = random_bytes(1, MIB);
    host.import("base", &data);
    host.run(&["volume", "create", "web", "--from", "base"]);
    data
}

fn connect(host: &Host, volume: &str) -> Client {
    Client::connect(&host.attach(&[volume, "--preload", "off"]))
}

/// Every file under a folder, by its relative path.
fn contents(folder: impl AsRef<Path>) -> BTreeMap<PathBuf, Vec<u8>> {
    let read = |file: PathBuf| {
        let name = file.strip_prefix(&folder).unwrap().to_owned();
        (name, fs::read(file).unwrap())
    };
    let files = files_in(folder.as_ref()).into_iter();
    files.filter(|file| file.is_file()).map(read).collect()
}

fn holds(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}

/// Those of the parts that show in some object. Key records have a plain envelope.
fn showing<'a>(store: impl AsRef<Path>, parts: &[&'a [u8]]) -> Vec<&'a [u8]> {
    let mut objects = contents(store);
    objects.retain(|name, _| !name.starts_with("encryption"));
    let shows = |part: &&[u8]| objects.values().any(|object| holds(object, part));
    parts.iter().copied().filter(shows).collect()
}

fn flip(file: &Path, at: usize) {
    let mut bytes = fs::read(file).unwrap();
    bytes[at] ^= 1;
    fs::write(file, bytes).unwrap();
}
