//! Linux guests that are restored from one state, and what tells them apart.

use std::fs;
use std::process::Command;

use nix::sys::signal::Signal;

use super::*;
use crate::common::guest::{TINY_CMDLINE, debian_image, tiny_kernel_and_initrd};
use crate::common::host::{BINARY, random_bytes, repository, succeed};
use crate::common::pool::{DEBIAN_SAVED, debian_args, signal};

/// Saves the image `linux`, and returns the bytes of its memory and a manager on another host.
fn save_and_move(mut origin: Host, args: &[&str], settings: &str) -> (u64, Pool, Pool) {
    origin.start();
    let origin = Pool::on(origin);
    let pool = another_host(&origin, args, settings);
    let image = origin.image_table("linux", args, settings);
    origin.host.configure(&image);
    let made = origin.host.json(&["pool", "save", "linux"]);
    (made["memory_stored_bytes"].as_u64().unwrap(), pool, origin)
}

fn another_host(origin: &Pool, args: &[&str], settings: &str) -> Pool {
    let mut host = origin.host.sibling();
    host.start_with(&["--cache-size", "1G", "--log-size", "64M"]);
    let mut pool = Pool::on(host);
    let image = pool.image_table("linux", args, settings);
    (pool.host).configure(&format!("[pool]\nsize = 0\npacks = 0\n{image}"));
    pool.start();
    pool
}

fn hand_over(pool: &Pool, name: &str) -> Value {
    let mut example = pool.host.program(repository("qemu-scripts/pool-handover"));
    let printed = succeed(example.env("FOREBLK", BINARY).args(["linux", name]));
    let vm: Value = serde_json::from_str(&printed).unwrap();
    assert_eq!(vm["restored"], true, "{}", pool.image("linux"));
    vm
}

/// What a command prints on the guest's console.
fn shell(vm: &Value, command: &str) -> String {
    let line = format!("echo \"<\"\"<$({command})>\"\">\"\n");
    let output = converse(vm, "console", &line, ">>");
    let (_, rest) = output.split_once("<<").unwrap();
    rest.split_once(">>").unwrap().0.trim().into()
}

fn generation_id(vm: &Value) -> String {
    let commands =
        r#"{"execute": "qmp_capabilities"}{"execute": "query-vm-generation-id", "id": "end"}"#;
    let replies = converse(vm, "qmp", commands, "\"end\"");
    replies.split_once("\"guid\": \"").unwrap().1[..36].into()
}

#[track_caller]
fn assert_all_differ(vms: &[Value], of: impl Fn(&Value) -> String) {
    let values: Vec<String> = vms.iter().map(of).collect();
    let distinct = BTreeSet::from_iter(values.iter().filter(|value| !value.is_empty()));
    assert_eq!(distinct.len(), vms.len(), "{values:?}");
}

const RANDOM: &str = "od -An -N16 -tx1 /dev/urandom";

#[test]
fn ten_guests_of_one_state_differ_keep_their_writes_apart_and_download_it_once() {
    let origin = Host::new();
    fs::create_dir(origin.path("root")).unwrap();
    fs::write(origin.path("root/data"), random_bytes(1, 1 << 20)).unwrap();
    succeed((origin.program("mke2fs")).args("-q -t ext4 -d root disk.raw 16M".split(' ')));
    origin.run(&["image", "import", "disk.raw", "linux"]);
    // The file system is saved while it is mounted, with one file on the disk and one only in memory.
    let run =
        "date -s @1000000000; mount /dev/vda /mnt; echo a >/mnt/synced; sync; echo b >/mnt/dirty";
    let cmdline = format!("{TINY_CMDLINE} run=\"{run}\"");
    let (kernel, initrd) = tiny_kernel_and_initrd();
    let (kernel, initrd) = (kernel.to_str().unwrap(), initrd.to_str().unwrap());
    let args = ["-kernel", kernel, "-initrd", initrd, "-append", &cmdline];
    let settings = "memory = '512M'\nready-text = 'tiny# '\nsaved-state = true";
    let (state_bytes, pool, origin) = save_and_move(origin, &args, settings);

    let pool = &pool;
    let vms = std::thread::scope(|scope| {
        let start = |number| scope.spawn(move || hand_over(pool, &format!("vm-{number}")));
        let started: Vec<_> = (0..10).map(start).collect();
        Vec::from_iter(started.into_iter().map(|vm| vm.join().unwrap()))
    });
    let downloaded = pool.host.json(&["status"])["downloaded_bytes"]
        .as_u64()
        .unwrap();
    let once = state_bytes * 9 / 10..state_bytes * 5 / 4;
    assert!(once.contains(&downloaded), "{downloaded} for {state_bytes}");
    assert_all_differ(&vms, generation_id);
    assert_all_differ(&vms, |vm| shell(vm, RANDOM));
    assert_all_differ(&vms, |vm| shell(vm, "cat /etc/machine-id"));
    let clock: u64 = shell(&vms[0], "date +%s").parse().unwrap();
    assert!(clock > 1_700_000_000, "the clock is as saved: {clock}");
    let notices = shell(&vms[0], "cat /sys/firmware/acpi/interrupts/gpe05");
    assert!(
        notices.starts_with("1 "),
        "the guest is told of its new id: {notices}"
    );

    for vm in &vms {
        let work = "cat /mnt/data >/dev/null && hostname >/mnt/name && umount /mnt && echo ok";
        assert_eq!(shell(vm, work), "ok");
    }
    for vm in &vms {
        signal(pid(vm), Signal::SIGKILL);
        let (volume, file) = (vm["volume"].as_str().unwrap(), pool.host.path("volume.raw"));
        pool.host.run(&["detach", volume]);
        fs::write(&file, pool.host.export(volume)).unwrap();
        succeed(Command::new("e2fsck").arg("-fn").arg(&file));
        for (name, text) in [("synced", "a"), ("dirty", "b"), ("name", volume)] {
            let read = ["-R", &format!("cat /{name}")];
            assert_eq!(succeed(Command::new("debugfs").args(read).arg(&file)), text);
        }
    }

    wait_until("what the guests read after waking to be learned", || {
        pool.host.json(&["image", "show", "linux.saved"])["plan"].is_object()
    });
    let cold = another_host(&origin, &args, settings);
    let vm = cold.host.json(&["pool", "take", "linux"]);
    let status = || cold.host.volume_status(vm["volume"].as_str().unwrap());
    wait_until("the plan", || status()["preload"]["state"] == "loaded");
    assert_eq!(
        shell(&vm, "wc -c </mnt/data; cat /mnt/data >/dev/null"),
        "1048576"
    );
    assert_eq!(status()["hit_rate"], 1.0);
}

#[test]
fn debian_guests_get_their_own_addresses_ids_and_host_keys() {
    let origin = Host::new();
    origin.run(&["image", "import", debian_image().to_str().unwrap(), "linux"]);
    let args = debian_args(&origin);
    let args = Vec::from_iter(args.iter().map(String::as_str));
    let (_, pool, _origin) = save_and_move(origin, &args, DEBIAN_SAVED);

    let vms = ["web-1", "web-2"].map(|name| hand_over(&pool, name));
    for vm in &vms {
        assert_eq!(shell(vm, "cat /sys/class/net/e*/address"), vm["mac"]);
    }
    assert_all_differ(&vms, |vm| vm["mac"].to_string());
    assert_all_differ(&vms, |vm| shell(vm, RANDOM));
    assert_all_differ(&vms, |vm| shell(vm, "cat /etc/machine-id"));
    assert_all_differ(&vms, |vm| {
        shell(vm, "cut -d' ' -f2 /etc/ssh/ssh_host_*.pub")
    });
}
