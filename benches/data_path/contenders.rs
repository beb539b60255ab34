//! The things that run the five jobs. Each has a warm 1 GiB disk of its own, of random data.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::Child;
use std::time::Duration;

use serde_json::Value;

use crate::common::host::{Host, die_with_thread, random_bytes, succeed, wait_until};
use crate::load::{Driver, Kind, Load, MIB, Until};
use crate::process::cpu_time;

const DISK_MIB: usize = 1024;

#[derive(Clone, Copy, Default)]
pub struct Run {
    /// Operations a second.
    pub rate: f64,
    /// The server's CPU time for each operation, in microseconds.
    pub cpu: f64,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Ours,
    Peer,
    /// Shown, but not judged.
    Reference,
}

pub trait Contender {
    fn name(&self) -> String;
    fn role(&self) -> Role;
    /// Runs a load, then finishes whatever that left to do, so that the next run has the machine.
    fn run(&mut self, load: Load, length: Duration) -> Run;
}

fn measure(driver: &mut Driver, pid: u32, load: Load, length: Duration, settle: impl Fn()) -> Run {
    // The kernel may have reclaimed pages while the others ran.
    driver.sweep(Kind::Read);
    let before = cpu_time(pid);
    let outcome = driver.run(load, Until::Elapsed(length));
    if load.kind != Kind::Read {
        settle();
    }
    Run {
        rate: outcome.rate(),
        cpu: (cpu_time(pid) - before).as_secs_f64() * 1e6 / outcome.operations as f64,
    }
}

/// Creates and attaches a volume whose data is all in the store and in the cache.
pub fn warm_volume(host: &Host, name: &str, mebibytes: usize) -> PathBuf {
    host.run(&["volume", "create", name, "--size", &format!("{mebibytes}M")]);
    let socket = host.attach(&[name]);
    let mut driver = Driver::connect(&socket, 1);
    driver.sweep(Kind::Write);
    host.run(&["volume", "sync", name]);
    driver.sweep(Kind::Read);
    nix::unistd::sync();
    socket
}

/// The daemon with its default cache and log, on a directory store. Another host wrote the disk, so
/// every cached frame is one that was downloaded.
pub struct Foreblk {
    driver: Driver,
    host: Host,
    _writer: Host,
    direct: bool,
}

impl Foreblk {
    pub fn start(direct: bool) -> Self {
        let mut writer = Host::new();
        writer.start_with(&["--cache-size", "64M"]);
        warm_volume(&writer, "disk", DISK_MIB);
        writer.run(&["detach", "disk"]);
        writer.stop();
        let mut host = writer.sibling();
        if direct {
            host.configure("direct-io = true");
        }
        host.start_with(&[]);
        let mut driver = Driver::connect(&host.attach(&["disk"]), 1);
        driver.sweep(Kind::Read);
        nix::unistd::sync();
        Self {
            driver,
            host,
            _writer: writer,
            direct,
        }
    }
}

impl Contender for Foreblk {
    fn name(&self) -> String {
        if self.direct {
            "foreblk, direct"
        } else {
            "foreblk"
        }
        .into()
    }

    fn role(&self) -> Role {
        if self.direct {
            Role::Reference
        } else {
            Role::Ours
        }
    }

    /// Its CPU time includes uploading and collecting all that the run wrote.
    fn run(&mut self, load: Load, length: Duration) -> Run {
        measure(&mut self.driver, self.host.pid(), load, length, || {
            self.host.run(&["volume", "gc", "disk"]);
            nix::unistd::sync();
        })
    }
}

/// A folder that holds the file `raw`, synced and in the page cache.
fn raw_file() -> Host {
    let host = Host::new();
    let mut file = File::create(host.path("raw")).unwrap();
    let data = random_bytes(1, MIB);
    (0..DISK_MIB).for_each(|_| file.write_all(&data).unwrap());
    file.sync_all().unwrap();
    host
}

/// qemu-storage-daemon with an iothread, on a raw file.
pub struct Peer {
    driver: Driver,
    process: Child,
    mode: &'static str,
    _folder: Host,
}

impl Peer {
    pub const MODES: [&str; 3] = [
        "aio=io_uring,cache.direct=on",
        "aio=io_uring",
        "aio=threads",
    ];

    pub fn start(mode: &'static str) -> Self {
        let folder = raw_file();
        let mut command = folder.program("qemu-storage-daemon");
        command.args([
            "--object",
            "iothread,id=io",
            "--pidfile",
            "pid",
            "--blockdev",
        ]);
        command.arg(format!("driver=file,node-name=disk,filename=raw,{mode}"));
        command.arg("--export").arg(
            "type=vhost-user-blk,id=export,node-name=disk,iothread=io,writable=on,\
             addr.type=unix,addr.path=socket",
        );
        let process = die_with_thread(&mut command).spawn();
        let process = process.expect("qemu-storage-daemon is installed");
        wait_until("qemu-storage-daemon", || folder.path("pid").exists());
        let mut driver = Driver::connect(&folder.path("socket"), 1);
        driver.sweep(Kind::Read);
        Self {
            driver,
            process,
            mode,
            _folder: folder,
        }
    }
}

impl Contender for Peer {
    fn name(&self) -> String {
        format!("peer, {}", self.mode)
    }

    fn role(&self) -> Role {
        Role::Peer
    }

    fn run(&mut self, load: Load, length: Duration) -> Run {
        measure(
            &mut self.driver,
            self.process.id(),
            load,
            length,
            nix::unistd::sync,
        )
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// fio straight on a file in the page cache, with no socket and no second process.
pub struct Fio(Host);

impl Fio {
    pub fn start() -> Self {
        Self(raw_file())
    }
}

impl Contender for Fio {
    fn name(&self) -> String {
        "fio on the file".into()
    }

    fn role(&self) -> Role {
        Role::Reference
    }

    /// A page cache never makes a call wait, so plain calls are the quickest at any depth. A log
    /// is written in order, so that is the limit for flushed writes.
    fn run(&mut self, load: Load, length: Duration) -> Run {
        let (side, pattern): (_, &[_]) = match (load.kind, load.random) {
            (Kind::Read, true) => ("read", &["--rw=randread"]),
            (Kind::Read, false) => ("read", &["--rw=read"]),
            (Kind::Write, _) => ("write", &["--rw=randwrite"]),
            (Kind::WriteAndFlush, _) => ("write", &["--rw=write", "--fdatasync=1"]),
        };
        io::copy(
            &mut File::open(self.0.path("raw")).unwrap(),
            &mut io::sink(),
        )
        .unwrap();
        let mut fio = self.0.program("fio");
        fio.args("--name=limit --filename=raw --ioengine=psync --invalidate=0".split(' '));
        fio.args("--time_based --norandommap --gtod_reduce=1 --output-format=json".split(' '));
        fio.args(pattern).arg(format!("--bs={}", load.block));
        fio.arg(format!("--runtime={}ms", length.as_millis()));
        let report: Value = serde_json::from_str(&succeed(&mut fio)).unwrap();
        nix::unistd::sync();
        let job = &report["jobs"][0];
        let number = |value: &Value| value.as_f64().unwrap();
        let rate = number(&job[side]["iops"]);
        let cores = (number(&job["usr_cpu"]) + number(&job["sys_cpu"])) / 100.0;
        Run {
            rate,
            cpu: cores * 1e6 / rate,
        }
    }
}
