//! The things that run the jobs. Each has a disk of random data.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::Child;
use std::rc::Rc;
use std::time::Duration;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use serde_json::Value;

use crate::common::host::{Host, die_with_thread, random_bytes, succeed, wait_until};
use crate::load::{Driver, KIB, Kind, Load, MIB, Until};
use crate::process::cpu_time;

/// Where a disk's data is when a run begins.
#[derive(Clone, Copy, PartialEq)]
pub enum Disk {
    /// In the page cache, as it was first written.
    Warm,
    /// In the page cache, after random 4 KiB writes of as many bytes as the disk has.
    Fragmented,
    /// On flash and not in memory, and the daemon has just started.
    Restarted,
}

impl Disk {
    fn mebibytes(self) -> usize {
        match self {
            Self::Warm => 1024,
            Self::Fragmented | Self::Restarted => 4096,
        }
    }
}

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

fn measure(
    driver: &mut Driver,
    disk: Disk,
    pid: u32,
    load: Load,
    length: Duration,
    settle: impl Fn(),
) -> Run {
    let until = if disk == Disk::Restarted {
        // Any longer, and many reads would find their page in memory.
        Until::Bytes((disk.mebibytes() * MIB / 32) as u64)
    } else {
        // The kernel may have reclaimed pages while the others ran.
        driver.sweep(Kind::Read);
        Until::Elapsed(length)
    };
    let before = cpu_time(pid);
    let outcome = driver.run(load, until);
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
    socket: PathBuf,
    disk: Disk,
    direct: bool,
}

impl Foreblk {
    pub fn start(disk: Disk, direct: bool) -> Self {
        let mut writer = Host::new();
        writer.start_with(&["--cache-size", "64M"]);
        warm_volume(&writer, "disk", disk.mebibytes());
        writer.run(&["detach", "disk"]);
        writer.stop();
        let mut host = writer.sibling();
        if direct {
            host.configure("direct-io = true");
        }
        host.start_with(&[]);
        let socket = host.attach(&["disk"]);
        let mut driver = Driver::connect(&socket, 1);
        if disk == Disk::Fragmented {
            let bytes = (disk.mebibytes() * MIB) as u64;
            driver.run(Load::random(Kind::Write, 4 * KIB, 32), Until::Bytes(bytes));
            host.run(&["volume", "gc", "disk"]);
        }
        driver.sweep(Kind::Read);
        nix::unistd::sync();
        Self {
            driver,
            host,
            _writer: writer,
            socket,
            disk,
            direct,
        }
    }

    /// Starts a new daemon, on a cache of which no page is in memory.
    fn restart_cold(&mut self) {
        self.host.stop();
        let frames = File::open(self.host.state_dir().join("cache/frames")).unwrap();
        frames.sync_all().unwrap();
        posix_fadvise(&frames, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
        self.host.restart();
        self.driver = Driver::connect(&self.socket, 1);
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
        if self.disk == Disk::Restarted {
            self.restart_cold();
        }
        measure(
            &mut self.driver,
            self.disk,
            self.host.pid(),
            load,
            length,
            || {
                self.host.run(&["volume", "gc", "disk"]);
                nix::unistd::sync();
            },
        )
    }
}

/// A folder that holds the file `raw`, synced and in the page cache.
pub fn raw_file(disk: Disk) -> Rc<Host> {
    let host = Host::new();
    let mut file = File::create(host.path("raw")).unwrap();
    let data = random_bytes(1, MIB);
    (0..disk.mebibytes()).for_each(|_| file.write_all(&data).unwrap());
    file.sync_all().unwrap();
    Rc::new(host)
}

/// qemu-storage-daemon with an iothread, on a raw file.
pub struct Peer {
    driver: Driver,
    process: Child,
    mode: &'static str,
    disk: Disk,
    _folder: Host,
    _raw: Rc<Host>,
}

impl Peer {
    pub const DIRECT: &str = "aio=io_uring,cache.direct=on";
    pub const MODES: [&str; 3] = [Self::DIRECT, "aio=io_uring", "aio=threads"];

    /// Peers take turns, so they may share the folder `raw`.
    pub fn start(mode: &'static str, disk: Disk, raw: Rc<Host>) -> Self {
        let folder = Host::new();
        let mut command = folder.program("qemu-storage-daemon");
        command.args([
            "--object",
            "iothread,id=io",
            "--pidfile",
            "pid",
            "--blockdev",
        ]);
        let file = raw.path("raw").display().to_string();
        command.arg(format!(
            "driver=file,node-name=disk,filename={file},locking=off,{mode}"
        ));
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
            disk,
            _folder: folder,
            _raw: raw,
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
            self.disk,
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
pub struct Fio(pub Rc<Host>);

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
            (Kind::Write, true) => ("write", &["--rw=randwrite"]),
            (Kind::Write, false) => ("write", &["--rw=write"]),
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
