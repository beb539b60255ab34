//! The time from starting `pool take` until the guest's shell has run a command.

use std::path::Path;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::common::guest::{self, TINY_CMDLINE};
use crate::common::host::{Host, wait_until};
use crate::common::pool::{Pool, converse, signal};
use crate::verdict;

pub const IMAGE: &str = "guest";
/// The standard fast link.
const LINK: &str = "20ms,100MB/s";

struct Subject<'a> {
    name: &'a str,
    args: &'a [&'a str],
    settings: &'a str,
    standbys: usize,
}

/// A guest that boots from memory in seconds, which makes the cold start hard to beat by 90%.
pub fn tiny() {
    let (kernel, initrd) = guest::tiny_kernel_and_initrd();
    let origin = Host::new();
    origin.import(IMAGE, &[1; 4096]);
    let subject = Subject {
        name: "tiny",
        args: &[
            "-kernel",
            text(&kernel),
            "-initrd",
            text(&initrd),
            "-append",
            TINY_CMDLINE,
        ],
        settings: "memory = '512M'\nready-text = 'tiny# '",
        standbys: 6,
    };
    subject.compare(&origin)
}

pub fn debian(hits_only: bool) {
    let origin = Host::new();
    origin.run(&["image", "import", text(&guest::debian_image()), IMAGE]);
    let seed = guest::write_seed(&origin.path(""), "#cloud-config\n{}\n");
    let seed = format!(
        "if=none,id=seed,format=raw,readonly=on,file={}",
        text(&seed)
    );
    let subject = Subject {
        name: "Debian",
        args: &[
            "-drive",
            &seed,
            "-device",
            "virtio-blk-pci,drive=seed",
            "-device",
            "virtio-rng-pci",
        ],
        settings: "memory = '1G'\nready-text = ':~# '",
        standbys: 2,
    };

    if hits_only {
        subject.hits(&origin);
        return;
    }
    let trainer = subject.pool(&origin, 0);
    let (vm, took) = take(&trainer, &[]);
    println!("{}: cold start, untrained: {took:.3?}", subject.name);
    end(&trainer, &vm);
    trainer
        .host
        .run(&["detach", vm["volume"].as_str().unwrap()]);
    origin.run(&["image", "train", IMAGE]);
    drop(trainer);
    subject.compare(&origin)
}

impl Subject<'_> {
    /// A pool on a new host, whose cache is empty.
    fn pool(&self, origin: &Host, size: usize) -> Pool {
        let mut host = origin.sibling();
        host.set_env("FOREBLK_EMULATE_LINK", LINK);
        host.start_with(&["--cache-size", "1G", "--log-size", "1G"]);
        let mut pool = Pool::on(host);
        let image = pool.image_table(IMAGE, self.args, self.settings);
        pool.host.configure(&format!(
            "[pool]\nsize = {size}\npolicy = 'mfu'\npacks = 0\n{image}"
        ));
        pool.start();
        pool
    }

    /// Fills a pool, takes all its VMs, and returns the slowest time.
    fn hits(&self, origin: &Host) -> Duration {
        let name = self.name;
        let pool = self.pool(origin, self.standbys);
        while pool.image(IMAGE)["ready"] != self.standbys {
            // A boot that hangs becomes an error at its timeout.
            assert_eq!(pool.image(IMAGE)["error"], Value::Null);
            std::thread::sleep(Duration::from_secs(1));
        }
        // The takes follow one another at once, so they compete with the refills that they cause.
        let mut slowest = Duration::ZERO;
        for round in 0..self.standbys {
            let rename = format!("--name=vm-{round}");
            let (flags, how) = if round % 2 == 1 {
                (&[&*rename][..], " with --name")
            } else {
                (&[][..], "")
            };
            let (vm, took) = take(&pool, flags);
            assert_eq!(vm["hit"], true);
            println!("{name}: hit{how}: {took:.3?}");
            slowest = slowest.max(took);
            end(&pool, &vm);
        }
        verdict::at_most(
            format!("{name}: slowest hit, s"),
            slowest.as_secs_f64(),
            1.0,
        );
        slowest
    }

    /// Holds the slowest hit against a cold start.
    fn compare(&self, origin: &Host) {
        let name = self.name;
        let (_, cold) = take(&self.pool(origin, 0), &[]);
        println!("{name}: cold start, preloaded: {cold:.3?}");

        let slowest = self.hits(origin);
        let saved = 1.0 - slowest.div_duration_f64(cold);
        verdict::at_least(format!("{name}: share of a cold start saved"), saved, 0.9);
    }
}

pub fn take(pool: &Pool, flags: &[&str]) -> (Value, Duration) {
    let started = Instant::now();
    let vm = pool.host.json(&[&["pool", "take", IMAGE], flags].concat());
    converse(&vm, "console", "echo $((6 * 7))up\n", "42up");
    (vm, started.elapsed())
}

pub fn end(pool: &Pool, vm: &Value) {
    let pid = vm["pid"].as_u64().unwrap();
    signal(pid, Signal::SIGKILL);
    wait_until("QEMU to end", || !pool.processes().contains(&pid));
}

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}
