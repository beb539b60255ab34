//! Saved states in the store: making, replacing, copying and removing them, and doing without.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use nix::sys::signal::Signal;
use serde_json::json;

use super::*;
use crate::common::host::{die_with_thread, random_bytes};
use crate::common::pool::signal;
use crate::common::proxy::{Fault, Proxy};
use crate::common::s3::{S3Server, STORE};
use crate::durability::{files_in, stream_of};
use crate::encryption::encrypted;

const SAVED: &str = "ready-text = 'ready'\nsaved-state = true\nmemory = '32M'";

fn configure_with(pool: &Pool, size: usize, args: &[&str], settings: &str) {
    let image = pool.image_table("echo", args, settings);
    (pool.host).configure(&format!(
        "[pool]\nsize = {size}\ninterval = '200ms'\n{image}"
    ));
}

/// A host that has saved the image `echo`. Its manager is not started.
fn saved() -> Pool {
    let pool = prepare(&["echo"]);
    configure_with(&pool, 0, &[], SAVED);
    pool.host.run(&["pool", "save", "echo"]);
    pool
}

fn pool_on(mut host: Host, size: usize, settings: &str) -> Pool {
    host.start();
    let mut pool = Pool::on(host);
    configure_with(&pool, size, &[], settings);
    pool.start();
    pool
}

#[track_caller]
fn take(pool: &Pool, restored: bool) -> Value {
    let vm = pool.host.json(&["pool", "take", "echo"]);
    assert_eq!(vm["restored"], restored, "{}", pool.image("echo"));
    assert_answers(&vm);
    vm
}

#[track_caller]
fn assert_boots_because(pool: &Pool, reason: &str) -> Value {
    let (vm, status) = (take(pool, false), pool.host.run(&["pool", "status"]));
    assert!(status.contains(reason), "{status}");
    vm
}

fn remove(pool: &Pool, vm: &Value) {
    signal(pid(vm), Signal::SIGKILL);
    let volume = vm["volume"].as_str().unwrap();
    pool.host.run(&["detach", volume]);
    pool.host.run(&["volume", "rm", volume]);
}

fn streams(host: &Host) -> BTreeSet<PathBuf> {
    let folder = Path::new(host.store()).join("streams");
    let stream =
        |file: PathBuf| folder.join(file.strip_prefix(&folder).unwrap().iter().next().unwrap());
    files_in(&folder).into_iter().map(stream).collect()
}

fn sweep(host: &Host) {
    host.run(&["volume", "create", "any", "--size", "1M"]);
    host.run(&["volume", "gc", "any"]);
    host.run(&["volume", "rm", "any"]);
}

/// The last of the state's files in a folder, which is its memory's.
fn last_in(host: &Host, folder: &str) -> PathBuf {
    let files = files_in(&stream_of(host, "image", "echo.saved").join(folder)).into_iter();
    (files.filter(|file| file.extension().is_none()).max()).unwrap()
}

#[test]
fn any_host_fills_its_slots_and_serves_misses_from_an_encrypted_state() {
    let mut host = encrypted(Host::new());
    host.import("echo", &echo_disk());
    host.start();
    let origin = Pool::on(host);
    configure_with(&origin, 0, &[], ECHO);
    (origin.host).refuse(&["pool", "save", "echo"], "saved-state = true");
    configure_with(&origin, 0, &[], SAVED);
    let made = origin.host.json(&["pool", "save", "echo"]);
    assert!(
        made["memory_stored_bytes"].as_u64().unwrap() < 1 << 20,
        "{made}"
    );
    drain_and_expect(&origin, &[]);

    // No guest that boots ever gets ready here.
    let settings = SAVED.replace("'ready'", "'never'") + "\nephemeral = true";
    let pool = pool_on(origin.host.sibling(), 1, &settings);
    pool.wait_ready("echo", 1);
    assert_eq!(pool.vms("standby")[0]["restored"], true);
    assert_eq!(take(&pool, true)["hit"], true);
    pool.host.run(&["pool", "drain"]);
    assert_eq!(take(&pool, true)["hit"], false);
    assert_eq!(pool.image("echo")["saved_state"]["error"], Value::Null);
}

#[test]
fn a_clone_never_shows_the_memory_and_a_sweep_keeps_the_state() {
    let mut pool = saved();
    pool.host.run(&[
        "volume",
        "create",
        "v",
        "--from",
        "echo.saved",
        "--size",
        "64M",
    ]);
    pool.host.run(&["volume", "gc", "v"]);
    let mut disk = echo_disk();
    disk.resize(64 << 20, 0);
    assert!(pool.host.export("v") == disk);
    pool.start();
    take(&pool, true);
}

#[test]
fn a_state_that_does_not_fit_falls_back_to_a_boot_and_says_why() {
    let mut pool = saved();
    let wrapper = fs::read_to_string(pool.host.path("qemu")).unwrap();
    let more_memory = SAVED.replace("32M", "64M");
    for (host_args, args, settings, reason) in [
        ("", &["-smp", "2"][..], SAVED, "other `args`"),
        ("", &[], &more_memory, "a `memory` of 32 MiB"),
        ("-cpu qemu64,-cx16", &[], SAVED, "other features"),
        (
            "-machine pc-q35-6.2",
            &[],
            SAVED,
            "this host has pc-q35-6.2",
        ),
        ("-global vmgenid.no-such=1", &[], SAVED, "vmgenid.no-such"),
    ] {
        let script = format!("{} {host_args}\n", wrapper.trim_end());
        fs::write(pool.host.path("qemu"), script).unwrap();
        configure_with(&pool, 0, args, settings);
        pool.start();
        let vm = assert_boots_because(&pool, reason);
        drain_and_expect(&pool, std::slice::from_ref(&vm));
        remove(&pool, &vm);
        pool.end(Signal::SIGTERM);
    }
}

#[test]
fn a_vm_with_state_that_would_be_left_out_is_not_saved() {
    let pool = prepare(&["echo"]);
    for (args, cause) in [
        (
            ["-drive", "if=virtio,format=raw,file=echo.raw"],
            "readonly=on",
        ),
        (
            ["-object", "memory-backend-memfd,id=m,size=1M"],
            "shared memory",
        ),
        (["-device", "vmgenid"], "adds its own"),
    ] {
        configure_with(&pool, 0, &args, SAVED);
        pool.host.refuse(&["pool", "save", "echo"], cause);
    }
    configure_with(&pool, 0, &[], SAVED);
    pool.host.import("echo.saved", &[1; 4096]);
    (pool.host).refuse(&["pool", "save", "echo"], "is not a saved state");
    drain_and_expect(&pool, &[]);
    pool.host.run(&["image", "rm", "echo"]);
    assert_eq!(pool.host.export("echo.saved"), [1; 4096]);
}

#[test]
fn damage_to_the_memory_is_found_and_costs_only_a_boot() {
    let mut pool = saved();
    let checkpoint = last_in(&pool.host, "checkpoints");
    fs::remove_file(checkpoint.with_extension("mirror")).unwrap();
    fs::remove_file(checkpoint).unwrap();
    pool.host.refuse(&["check"], "damaged");
    pool.host.run(&["repair"]);
    let other = pool_on(pool.host.sibling(), 0, SAVED);
    take(&other, true);

    let object = last_in(&pool.host, "objects");
    let mut bytes = fs::read(&object).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(object, bytes).unwrap();
    pool.host.refuse(&["check", "echo.saved"], "damaged");
    pool.start();
    assert_boots_because(&pool, "is unreadable");

    pool.host.run(&["pool", "save", "echo"]);
    take(&pool, true);
    assert_eq!(pool.image("echo")["saved_state"]["error"], Value::Null);
}

#[test]
fn a_new_state_replaces_the_standbys_and_the_old_one_goes_with_its_last_clone() {
    let mut pool = saved();
    configure_with(&pool, 1, &[], SAVED);
    pool.start();
    let vm = take(&pool, true);
    pool.wait_ready("echo", 1);
    let (old, standby) = (
        stream_of(&pool.host, "image", "echo.saved"),
        pool.vms("standby"),
    );

    pool.host.run(&["pool", "save", "echo"]);
    wait_until("a standby from the new state", || {
        (pool.vms("standby").iter()).any(|new| *new != standby[0] && new["restored"] == true)
    });
    sweep(&pool.host);
    assert_answers(&vm);
    assert!(pool.host.export(vm["volume"].as_str().unwrap()) == echo_disk());
    pool.host.run(&["check"]);
    pool.host.refuse(&["image", "rm", "echo"], "pool-");

    pool.host.run(&["pool", "drain"]);
    remove(&pool, &vm);
    sweep(&pool.host);
    assert!(!streams(&pool.host).contains(&old));
    pool.host.run(&["image", "rm", "echo"]);
    assert_eq!(streams(&pool.host), BTreeSet::new());
}

#[test]
fn the_state_of_another_image_of_the_same_name_is_not_used() {
    let origin = saved();
    let other = Host::new();
    origin.host.run(&["replicate", "echo.saved", other.store()]);
    other.import("echo", &echo_disk());
    assert_boots_because(&pool_on(other, 1, SAVED), "an earlier image");
}

#[test]
fn a_replica_gets_the_state_and_each_later_one() {
    let origin = saved();
    let replica = Host::new();
    for _ in 0..2 {
        origin.host.run(&["replicate", "echo", replica.store()]);
        let id = |host: &Host| host.json(&["image", "show", "echo.saved"])["id"].clone();
        assert_eq!(id(&replica), id(&origin.host));
        // A replica keeps the tombstone of a state that was replaced.
        let has_data = |stream: &&PathBuf| !files_in(&stream.join("objects")).is_empty();
        assert_eq!(streams(&replica).iter().filter(has_data).count(), 2);
        origin.host.run(&["pool", "save", "echo"]);
    }
    take(&pool_on(replica, 0, SAVED), true);
}

#[test]
fn a_replicator_that_fails_late_spares_the_state_that_another_has_named() {
    let (origin, server) = (saved(), S3Server::start());
    let proxies = [(); 2].map(|()| Proxy::start(&server));
    let [quick, late] = proxies.each_ref().map(|proxy| {
        let mut host = Host::on_s3(proxy.env());
        host.set_store(origin.host.store());
        host
    });
    quick.run(&["replicate", "echo", STORE]);
    origin.host.run(&["pool", "save", "echo"]);

    let paused = proxies[1].inject(Fault::Stall, |it| it.is_put() && it.key.contains("/work/"));
    let mut command = late.command(&["replicate", "echo", STORE]);
    let mut copying = die_with_thread(command.stderr(Stdio::null()))
        .spawn()
        .unwrap();
    wait_until("the late replicator's intent", || paused.hits() > 0);
    quick.run(&["replicate", "echo", STORE]);
    let _refusal = proxies[1].inject(Fault::error(403, "AccessDenied"), |it| {
        it.is_put() && it.key.contains("/manifests/")
    });
    drop(paused);
    assert!(!copying.wait().unwrap().success());
    take(&pool_on(Host::on_s3(proxies[0].env()), 0, SAVED), true);
}

#[test]
fn a_guest_whose_read_waits_for_the_store_is_not_saved() {
    let code: [&[u8]; 8] = [
        b"\x31\xc0\x8e\xd8\xfc\x52",     // ds = 0; cld; push dx
        b"\xba\xf8\x03\xbe\x1b\x7c",     // dx = COM1; si = text
        b"\xb9\x05\x00\xf3\x6e\x5a",     // cx = 5; rep outsb; pop dx
        b"\xbe\x20\x7c\xb4\x42\xcd\x13", // read what the packet says
        b"\xeb\xfe",                     // stay here
        b"ready",
        b"\x10\x00\x01\x00\x00\x80\x00\x00", // the packet: one sector, in the second object
        &(19u64 << 11).to_le_bytes(),
    ];
    let (code, mut disk) = (code.concat(), random_bytes(1, 20 << 20));
    disk[..512].copy_from_slice(&echo_disk()[..512]);
    disk[..code.len()].copy_from_slice(&code);
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut host = Host::on_s3(proxy.env());
    host.import("echo", &disk);
    let _outage = proxy.inject(Fault::Disconnect, |it| {
        it.is_get() && it.key.contains("/objects/") && it.key.ends_with('2')
    });
    host.start();
    let pool = Pool::on(host);
    configure_with(
        &pool,
        0,
        &[],
        &format!("{SAVED}\nready-command = ['sleep', '2']"),
    );
    (pool.host).refuse(&["pool", "save", "echo"], "requests in flight");
}

#[test]
fn an_interrupted_save_leaves_nothing_and_the_old_state_stays() {
    let mut pool = saved();
    let before = streams(&pool.host);
    let held = format!("{SAVED}\nready-command = ['false']");
    for (how, storing) in [
        (Signal::SIGINT, false),
        (Signal::SIGTERM, true),
        (Signal::SIGKILL, false),
        (Signal::SIGKILL, true),
    ] {
        configure_with(&pool, 0, &[], if storing { SAVED } else { &held });
        let mut command = pool.host.command(&["pool", "save", "echo"]);
        // The signal has to come within the few round trips that storing takes.
        let latency_ms = if storing { 500 } else { 100 };
        command.env("FOREBLK_EMULATE_LINK", format!("{latency_ms}ms,0.1MB/s"));
        let mut save = die_with_thread(command.stderr(Stdio::null()))
            .spawn()
            .unwrap();
        wait_until("the save to get that far", || match storing {
            // Those of the volume, and of the new state.
            true => streams(&pool.host).len() == before.len() + 2,
            false => !pool.processes().is_empty(),
        });
        signal(save.id().into(), how);
        assert!(!save.wait().unwrap().success());
        if how == Signal::SIGKILL {
            wait_until("QEMU to end", || pool.processes().is_empty());
            sweep(&pool.host);
        }
        assert_eq!(streams(&pool.host), before, "{how}");
        assert_eq!(pool.host.json(&["status"])["volumes"], json!([]));
        assert!(pool.processes().is_empty());
    }
    pool.start();
    take(&pool, true);
}

#[test]
fn an_image_without_a_slot_has_its_state_cached_before_anyone_asks() {
    let origin = saved();
    let pool = pool_on(origin.host.sibling(), 0, SAVED);
    let other = pool_on(origin.host.sibling(), 0, SAVED);
    take(&other, true);
    let cached = |pool: &Pool| pool.host.json(&["status"])["cache"]["used_bytes"].as_u64();
    wait_until("the state to be cached", || cached(&pool) >= cached(&other));
    fs::remove_file(last_in(&origin.host, "objects")).unwrap();
    take(&pool, true);
}
