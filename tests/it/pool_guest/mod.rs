//! The warm pool, with real QEMU processes on real volumes.
//!
//! Most tests boot a guest that is a single boot sector, since what the guest does is not their point.

mod handover;
mod recovery;
mod saved;
mod twins;

use std::collections::BTreeSet;

use serde_json::Value;

use crate::common::host::{Host, wait_until};
use crate::common::pool::{Pool, converse};

/// A disk whose boot sector prints "ready" on the serial port, and then echoes what it receives.
fn echo_disk() -> Vec<u8> {
    let code: [&[u8]; 7] = [
        b"\x31\xc0\x8e\xd8\xfc",         // ds = 0; cld
        b"\xba\xf8\x03\xbe\x1f\x7c",     // dx = COM1; si = text
        b"\xb9\x05\x00\xf3\x6e",         // cx = 5; rep outsb
        b"\xfb\xf4",                     // idle: sti; hlt
        b"\xb2\xfd\xec\xa8\x01\x74\xf7", // if no byte has come, go to idle
        b"\xb2\xf8\xec\xee\xeb\xf1",     // in al, dx; out dx, al; go to idle
        b"ready",
    ];
    let mut disk = code.concat();
    disk.resize(510, 0);
    disk.extend([0x55, 0xaa]);
    disk.resize(1 << 20, 0);
    disk
}

const ECHO: &str = "memory = '32M'\nready-text = 'ready'";

/// A daemon and the echoing images, and a manager that is not started yet.
fn prepare(images: &[&str]) -> Pool {
    let mut host = Host::new();
    for image in images {
        host.import(image, &echo_disk());
    }
    host.start();
    Pool::on(host)
}

/// Configures a pool of the image `echo`, whose VMs cannot get ready while the file `hold` exists.
fn configure(pool: &Pool, size: usize) {
    let settings = format!("{ECHO}\nready-command = ['test', '!', '-e', 'hold']");
    let image = pool.image_table("echo", &[], &settings);
    pool.host
        .configure(&format!("[pool]\nsize = {size}\npolicy = 'mfu'\n{image}"));
}

fn full_pool(size: usize) -> Pool {
    let mut pool = prepare(&["echo"]);
    configure(&pool, size);
    pool.start();
    pool.wait_ready("echo", size);
    pool
}

fn pid(vm: &Value) -> u64 {
    vm["pid"].as_u64().unwrap()
}

#[track_caller]
fn assert_answers(vm: &Value) {
    converse(vm, "console", "hi", "hi");
}

/// The names in a JSON list.
fn names(list: &Value) -> BTreeSet<String> {
    let name = |entry: &Value| entry["name"].as_str().unwrap().to_owned();
    list.as_array().unwrap().iter().map(name).collect()
}

/// Drains the pool, and checks that exactly the `taken` VMs' processes and volumes are left.
#[track_caller]
fn drain_and_expect(pool: &Pool, taken: &[Value]) {
    pool.host.run(&["pool", "drain"]);
    let volumes: BTreeSet<_> = taken
        .iter()
        .map(|vm| vm["volume"].as_str().unwrap().to_owned())
        .collect();
    assert_eq!(volumes.len(), taken.len(), "two callers got one volume");
    assert_eq!(names(&pool.host.json(&["volume", "list"])), volumes);
    assert_eq!(names(&pool.host.json(&["status"])["volumes"]), volumes);
    assert_eq!(
        BTreeSet::from_iter(pool.processes()),
        taken.iter().map(pid).collect()
    );
}

/// Waits for a VM whose QEMU runs and whose guest is not ready yet.
#[track_caller]
fn booting_vm(pool: &Pool) -> Value {
    let mut found = None;
    wait_until("a VM to be booting", || {
        found = pool
            .vms("booting")
            .into_iter()
            .find(|vm| vm["pid"].is_u64());
        found.is_some()
    });
    found.unwrap()
}
