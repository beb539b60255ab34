//! Recording, training and preloading, through the daemon and a real vhost-user client.
//!
//! A "boot" here is a list of 64 KiB frames, read one after another.

mod commands;
mod far_store;
mod guest;
mod packs;
mod self_training;
mod steering;
mod warm;
mod zero_shot;

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::common::blk::Client;
use crate::common::host::{Host, random_bytes, wait_until};

const FRAME: usize = 64 << 10;
const FRAMES: usize = 320;
const IMAGE: &str = "base";

/// Every page differs from every other, yet a frame compresses to a few kilobytes.
fn disk(seed: u64) -> Vec<u8> {
    let mut data = vec![0; FRAMES * FRAME];
    let marks = random_bytes(seed, data.len() / 16);
    for (page, mark) in data.chunks_mut(4096).zip(marks.chunks(256)) {
        page[..256].copy_from_slice(mark);
    }
    data
}

/// `count` frames from `first` on, in a scrambled order that no read-ahead would guess.
fn scattered(first: usize, count: usize) -> Vec<usize> {
    let mut frames: Vec<usize> = (first..first + count).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut frames);
    frames
}

/// Writes a boot as a CSV file in the host's folder, and returns its name.
fn csv(host: &Host, frames: &[usize]) -> String {
    let row =
        |(index, frame): (usize, &usize)| format!("{},R,{},{FRAME}\n", index * 1000, frame * FRAME);
    let rows: String = frames.iter().enumerate().map(row).collect();
    let name = format!("{:x}.csv", fastrand::u64(..));
    fs::write(
        host.path(&name),
        format!("time_us,op,offset,length\n{rows}"),
    )
    .unwrap();
    name
}

fn add_boots(host: &Host, image: &str, boots: &[&[usize]]) {
    let files: Vec<String> = boots.iter().map(|frames| csv(host, frames)).collect();
    let files = files.iter().map(String::as_str);
    host.run(
        &["image", "trace", "add", image]
            .into_iter()
            .chain(files)
            .collect::<Vec<_>>(),
    );
}

/// Imports [`IMAGE`], trains it on these boots, and returns its data.
fn trained(host: &Host, boots: &[&[usize]]) -> Vec<u8> {
    let data = disk(0);
    host.import(IMAGE, &data);
    add_boots(host, IMAGE, boots);
    host.run(&["image", "train", IMAGE]);
    data
}

fn plan(host: &Host, image: &str) -> Value {
    host.json(&["image", "show", image])["plan"].clone()
}

fn boots(host: &Host, image: &str) -> Vec<Value> {
    host.json(&["image", "trace", "list", image])
        .as_array()
        .unwrap()
        .clone()
}

/// The packs of an image in a directory store.
fn pack_files(host: &Host, image: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(learned(host, image).join("packs")).unwrap();
    let paths = entries.map(|entry| entry.unwrap().path());
    paths
        .filter(|path| !path.file_name().unwrap().to_string_lossy().starts_with('.'))
        .collect()
}

fn learned(host: &Host, image: &str) -> PathBuf {
    let id = host.json(&["image", "show", image])["id"].clone();
    Path::new(host.store()).join(format!("streams/{}/learned", id.as_str().unwrap()))
}

/// Another host on the same store, running, with nothing in its cache.
fn cold(host: &Host) -> Host {
    let mut cold = host.sibling();
    cold.start();
    cold
}

/// An attached volume and its guest.
struct Vm<'a> {
    host: &'a Host,
    name: String,
    client: Client,
}

impl<'a> Vm<'a> {
    fn clone_of(host: &'a Host, image: &str, flags: &[&str]) -> Self {
        let name = format!("vm-{:x}", fastrand::u32(..));
        host.run(&["volume", "create", &name, "--from", image]);
        Self::attach(host, name, flags)
    }

    fn attach(host: &'a Host, name: String, flags: &[&str]) -> Self {
        let client = Client::connect(&host.attach(&[&[name.as_str()], flags].concat()));
        Self { host, name, client }
    }

    /// Reads these frames, which must hold what `data` does.
    fn read(&mut self, frames: &[usize], data: &[u8]) {
        for &frame in frames {
            let read = self.client.read((frame * FRAME) as u64, FRAME);
            assert!(
                read == data[frame * FRAME..][..FRAME],
                "frame {frame} is wrong"
            );
        }
    }

    /// Like [`Self::read`], and none may wait for the store.
    #[track_caller]
    fn hit(&mut self, frames: &[usize], data: &[u8]) {
        let before = self.misses();
        self.read(frames, data);
        assert_eq!(self.misses(), before, "reads missed the cache");
    }

    fn misses(&self) -> u64 {
        let status = self.host.volume_status(&self.name);
        status["reads"].as_u64().unwrap() - status["hits"].as_u64().unwrap()
    }

    fn preload(&self) -> Value {
        self.host.volume_status(&self.name)["preload"].clone()
    }

    #[track_caller]
    fn wait_for(&self, field: &str, value: impl Into<Value>) {
        let value = value.into();
        wait_until(&format!("preload.{field} to be {value}"), || {
            self.preload()[field] == value
        });
    }

    fn detach(self) -> String {
        drop(self.client);
        self.host.run(&["detach", &self.name]);
        self.name
    }
}

/// One whole boot of a new clone of [`IMAGE`].
fn boot(host: &Host, frames: &[usize], data: &[u8]) {
    let mut vm = Vm::clone_of(host, IMAGE, &[]);
    vm.read(frames, data);
    vm.detach();
}
