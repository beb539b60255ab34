//! What a volume holds after each kind of failure, as seen through its socket and the commands.

mod creation;
mod damage;
mod dead_daemon;
mod ephemeral;
mod fencing;
mod full_disk;
mod full_store;
mod gc;
mod growth;
mod leases;
mod local_data;
mod local_log;
mod lost_host_guest;
mod map_limit;
mod merging;
mod metadata;
mod offline;
mod other_server;
mod outage;
mod removal;
mod renaming;
mod repair;
mod replica_ancestors;
mod replicate;
mod restored_source;
mod snapshots;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::time::Duration;

use serde_json::Value;

pub use self::renaming::ask_to_rename;
use crate::common::blk::{Client, Options};
use crate::common::host::{EMPTY_STORE, Host, die_with_thread, random_bytes, wait_until};
use crate::common::proxy::{Fault, Proxy, Request};
use crate::common::s3::S3Server;

const BLOCK: usize = 4096;
const FRAME: usize = 64 << 10;
const MIB: usize = 1 << 20;
/// Long enough for a request that was wrongly let through, or failed, to come back.
const A_WHILE: Duration = Duration::from_secs(1);

/// Every write to one disk, in order. Each block that a write touches starts with its number.
#[derive(Clone)]
struct History {
    base: Vec<u8>,
    writes: Vec<(usize, Vec<u8>)>,
    rng: fastrand::Rng,
}

impl History {
    fn blank(size: usize) -> Self {
        Self::over(vec![0; size])
    }

    fn over(base: Vec<u8>) -> Self {
        let rng = fastrand::Rng::with_seed(base.len() as u64);
        let writes = Vec::new();
        Self { base, writes, rng }
    }

    /// The same past, with another future.
    fn fork(&mut self) -> Self {
        let rng = self.rng.fork();
        Self {
            rng,
            ..self.clone()
        }
    }

    /// Notes a write, and returns its data.
    fn next(&mut self, offset: usize, length: usize) -> Vec<u8> {
        let mut data = random_bytes(self.rng.u64(..), length);
        let number = self.writes.len() as u64 + 1;
        for block in data.chunks_mut(BLOCK) {
            block[..8].copy_from_slice(&number.to_le_bytes());
        }
        self.writes.push((offset, data.clone()));
        data
    }

    fn write(&mut self, disk: &mut Client, offset: usize, length: usize) {
        disk.write(offset as u64, &self.next(offset, length));
    }

    fn fill(&mut self, disk: &mut Client) {
        for offset in (0..self.base.len()).step_by(FRAME) {
            self.write(disk, offset, FRAME);
        }
    }

    /// Writes of up to a frame, anywhere on the disk.
    fn scatter(&mut self, disk: &mut Client, writes: usize) {
        for _ in 0..writes {
            let length = self.rng.usize(1..=FRAME / BLOCK) * BLOCK;
            let offset = self.rng.usize(..=(self.base.len() - length) / BLOCK) * BLOCK;
            self.write(disk, offset, length);
        }
    }

    fn after(&self, writes: usize) -> Vec<u8> {
        let mut disk = self.base.clone();
        for (offset, data) in &self.writes[..writes] {
            disk[*offset..][..data.len()].copy_from_slice(data);
        }
        disk
    }

    fn now(&self) -> Vec<u8> {
        self.after(self.writes.len())
    }

    /// Asserts that a disk that began blank holds the first so many writes, and returns how many.
    #[track_caller]
    fn prefix_in(&self, disk: &[u8]) -> usize {
        let number = |block: &[u8]| u64::from_le_bytes(block[..8].try_into().unwrap());
        let newest = disk.chunks(BLOCK).map(number).max().unwrap() as usize;
        assert_same(disk, &self.after(newest));
        newest
    }
}

/// Names the first difference, where `assert_eq!` would print both disks.
#[track_caller]
fn assert_same(found: &[u8], expected: &[u8]) {
    assert_eq!(found.len(), expected.len(), "the sizes differ");
    let mut blocks = found.chunks(BLOCK).zip(expected.chunks(BLOCK));
    let first = blocks.position(|(found, expected)| found != expected);
    assert_eq!(first, None, "a block differs");
}

#[track_caller]
fn assert_says(message: &str, words: &[&str]) {
    for word in words {
        assert!(message.contains(word), "{word:?} is not in {message:?}");
    }
}

fn read_all(disk: &mut Client) -> Vec<u8> {
    let size = disk.size() as usize;
    let offsets = (0..size).step_by(MIB);
    let parts = offsets.map(|offset| disk.read(offset as u64, MIB.min(size - offset)));
    parts.collect::<Vec<_>>().concat()
}

/// Attaches with nothing fetched ahead, so that a first read is a miss.
#[track_caller]
fn connect(host: &Host, arguments: &[&str]) -> Client {
    Client::connect(&host.attach(&[arguments, &["--preload", "off"]].concat()))
}

/// Connects to a volume that is attached already.
#[track_caller]
fn reconnect(host: &Host, volume: &str) -> Client {
    wait_for_state(host, volume, "serving");
    Client::connect(Path::new(
        host.volume_status(volume)["socket"].as_str().unwrap(),
    ))
}

/// Creates a blank volume and attaches it.
#[track_caller]
fn new_volume(host: &Host, name: &str, size: usize) -> (Client, History) {
    host.run(&["volume", "create", name, "--size", &size.to_string()]);
    (connect(host, &[name]), History::blank(size))
}

/// Creates a volume from a new image of the same name and `-image`.
fn new_clone(host: &Host, name: &str, size: usize) -> History {
    let (image, data) = (
        format!("{name}-image"),
        random_bytes(name.len() as u64, size),
    );
    host.import(&image, &data);
    host.run(&["volume", "create", name, "--from", &image]);
    History::over(data)
}

fn started(mut host: Host) -> Host {
    host.start();
    host
}

/// Starts a daemon with the least log, which uploads objects of 2 MiB.
fn started_small(mut host: Host) -> Host {
    host.start_with(&["--cache-size", "64M", "--log-size", "16M"]);
    host
}

/// Waits for a volume to reach a state, and returns the problem that `status` gives with it.
#[track_caller]
fn wait_for_state(host: &Host, volume: &str, state: &str) -> String {
    wait_until(state, || host.volume_status(volume)["state"] == state);
    problem(host, volume).unwrap_or_default()
}

fn problem(host: &Host, volume: &str) -> Option<String> {
    let status = host.volume_status(volume);
    status["problem"].as_str().map(str::to_owned)
}

/// Starts a command that dies with the test.
fn spawn(host: &Host, arguments: &[&str]) -> Child {
    let mut command = host.command(arguments);
    die_with_thread(command.stdout(Stdio::null()))
        .spawn()
        .unwrap()
}

#[track_caller]
fn succeeds(mut child: Child) {
    wait_until("a command to end", || child.try_wait().unwrap().is_some());
    assert!(child.wait().unwrap().success());
}

/// Moves a host's directory store away, which is an outage, until the result is dropped.
fn unmount(host: &Host) -> Unmounted {
    fs::rename(host.store(), host.path("away")).unwrap();
    fs::create_dir(host.store()).unwrap();
    Unmounted(host.store().into(), host.path("away"))
}

struct Unmounted(PathBuf, PathBuf);

impl Drop for Unmounted {
    fn drop(&mut self) {
        fs::rename(&self.1, &self.0).unwrap();
    }
}

/// Replaces a folder by a copy of another, less any sockets.
fn copy_folder(from: impl AsRef<Path>, to: impl AsRef<Path>) {
    let (from, to) = (from.as_ref(), to.as_ref());
    drop(fs::remove_dir_all(to));
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().flatten() {
        let (kind, target) = (entry.file_type().unwrap(), to.join(entry.file_name()));
        if kind.is_dir() {
            copy_folder(entry.path(), target);
        } else if kind.is_file() {
            fs::copy(entry.path(), target).unwrap();
        }
    }
}

fn is_data(request: &Request) -> bool {
    request.key.contains("/objects/")
}

fn is_upload(request: &Request) -> bool {
    request.is_put() && is_data(request)
}

/// Every file at any depth, in order.
pub fn files_in(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        match entry.path() {
            path if path.is_dir() => files.extend(files_in(&path)),
            path => files.push(path),
        }
    }
    files.sort();
    files
}

/// Holes do not count.
fn bytes_in(folder: &Path) -> usize {
    let sizes = files_in(folder)
        .into_iter()
        .filter_map(|file| file.metadata().ok());
    sizes
        .map(|metadata| metadata.len().min(metadata.blocks() * 512) as usize)
        .sum()
}

/// A removed stream keeps its tombstone for an hour.
#[track_caller]
pub fn assert_purged(stream: &Path) {
    let mut left = files_in(stream);
    left.retain(|file| file.extension().is_none_or(|it| it != "mirror"));
    let is_manifest = |file: &PathBuf| file.starts_with(stream.join("manifests"));
    assert!(left.len() <= 1 && left.iter().all(is_manifest), "{left:?}");
}

/// The folder of an image's or a volume's stream, in a host's directory store.
pub fn stream_of(host: &Host, kind: &str, name: &str) -> PathBuf {
    let streams = Path::new(host.store()).join("streams");
    streams.join(id_of(host, kind, name))
}

/// The pointers under a name such as `volumes/web`, in a store's folder.
fn pointers_of(store: impl AsRef<Path>, name: &str) -> Vec<PathBuf> {
    files_in(&store.as_ref().join("names").join(name))
}

#[track_caller]
fn lose_name(store: impl AsRef<Path>, name: &str) {
    fs::remove_dir_all(store.as_ref().join("names").join(name)).unwrap();
}

/// The id of an image's or a volume's stream.
pub fn id_of(host: &Host, kind: &str, name: &str) -> String {
    let shown = host.json(&[kind, "show", name]);
    shown["id"].as_str().unwrap().to_owned()
}
