//! Linux under QEMU, which moves between two hosts and through a file while fio verifies its disk.

use std::path::Path;

use serde_json::json;

use crate::common::guest::{Guest, Machine};
use crate::common::host::{Host, random_bytes, wait_until};

/// One job on each CPU, and so on each queue, until the file /stop appears.
const FIO: &str = "(pass=1; while [ ! -e /stop ]; do \
    fio --filename=/dev/vda --direct=1 --ioengine=libaio --iodepth=8 --size=4m --rw=randwrite \
    --bsrange=512-64k --fsync=32 --verify=crc32c --verify_backlog=64 --verify_fatal=1 \
    --randseed=$pass --name=a --cpus_allowed=0 --name=b --cpus_allowed=1 --offset=4m \
    >/fio.log 2>&1 || { touch /failed; break; }; pass=$((pass+1)); done) & true";

fn machine(socket: &Path) -> Machine {
    Guest::tiny().cpus(2).disk(socket)
}

fn incoming(socket: &Path, uri: &str) -> Guest {
    let mut guest = machine(socket).args(["-incoming", "defer"]).start();
    guest.qmp("migrate-incoming", json!({"uri": uri}));
    guest
}

fn two_hosts() -> [Host; 2] {
    with_a_second_host(Host::new())
}

fn with_a_second_host(mut first: Host) -> [Host; 2] {
    first.import("image", &random_bytes(1, 16 << 20));
    first.run(&["volume", "create", "disk", "--from", "image"]);
    let mut second = first.sibling();
    first.start();
    second.start();
    [first, second]
}

fn wait_for_verified_io(host: &Host, guest: &mut Guest) {
    let reads = || host.volume_status("disk")["reads"].as_u64().unwrap();
    let before = reads();
    wait_until("the guest to read its writes back", || {
        guest.run("test ! -e /failed || ! cat /fio.log");
        reads() > before + 20
    });
}

fn assert_fio_ends_well(guest: &mut Guest) {
    guest.run("touch /stop; wait; cat /fio.log; test ! -e /failed");
    guest.run("! dmesg | grep -E 'I/O error|is not a head|out of range'");
}

#[test]
fn fio_verifies_through_ten_moves_there_and_back() {
    let hosts = two_hosts();
    let mut guest = machine(&hosts[0].attach(&["disk"])).boot();
    guest.run(FIO);
    wait_for_verified_io(&hosts[0], &mut guest);
    for round in 1..=20 {
        let (source, target) = (&hosts[(round + 1) % 2], &hosts[round % 2]);
        let uri = format!("unix:{}", target.path("migration").display());
        let mut arrived = incoming(&target.attach(&["disk", "--incoming"]), &uri);
        guest.migrate(&uri);
        arrived.wait_running();
        guest = arrived;
        wait_for_verified_io(target, &mut guest);
        assert_eq!(source.volume_status("disk")["state"], "handed_over");
    }
    assert_fio_ends_well(&mut guest);
}

#[test]
fn fio_verifies_through_a_cancelled_migration_a_restart_in_one_and_a_file() {
    let [mut source, target] = two_hosts();
    let mut guest = machine(&source.attach(&["disk"])).boot();
    guest.run(FIO);

    let uri = format!("unix:{}", target.path("migration").display());
    let abandoned = incoming(&target.attach(&["disk", "--incoming"]), &uri);
    guest.qmp("migrate-set-parameters", json!({"max-bandwidth": 1 << 20}));
    guest.qmp("migrate", json!({"uri": uri}));
    wait_for_verified_io(&source, &mut guest);
    source.restart();
    wait_for_verified_io(&source, &mut guest);
    guest.qmp("migrate_cancel", json!({}));
    drop(abandoned);
    wait_until("the migration to be cancelled", || {
        let status = guest.qmp("query-migrate", json!({}))["status"].clone();
        status == "cancelled" || status == "failed"
    });
    target.run(&["detach", "disk"]);
    wait_for_verified_io(&source, &mut guest);

    // The first save is followed by a `cont`, which makes its file out of date.
    let [stale, saved] =
        ["stale", "saved"].map(|name| format!("file:{}", source.path(name).display()));
    guest.migrate(&stale);
    guest.qmp("cont", json!({}));
    wait_for_verified_io(&source, &mut guest);
    guest.migrate(&saved);
    drop(guest);
    source.run(&["detach", "disk"]);

    let socket = target.attach(&["disk"]);
    let refused = incoming(&socket, &stale);
    wait_until("the stale guest to be refused", || {
        let problem = target.volume_status("disk")["problem"].to_string();
        problem.contains("a guest is refused")
    });
    drop(refused);
    let mut restored = incoming(&socket, &saved);
    restored.wait_running();
    wait_for_verified_io(&target, &mut restored);
    assert_fio_ends_well(&mut restored);
}

#[test]
fn a_guest_moves_between_the_hosts_of_an_encrypted_store() {
    let [source, target] = with_a_second_host(crate::encryption::encrypted(Host::new()));
    let mut guest = machine(&source.attach(&["disk"])).boot();
    guest.run("echo written-at-the-source | dd of=/dev/vda conv=fsync");
    let uri = format!("unix:{}", target.path("migration").display());
    let mut arrived = incoming(&target.attach(&["disk", "--incoming"]), &uri);
    guest.migrate(&uri);
    arrived.wait_running();
    arrived.run("dd if=/dev/vda iflag=direct count=1 | grep -q written-at-the-source");
}

#[test]
fn qemu_will_not_migrate_the_guest_of_an_ephemeral_volume() {
    let mut host = Host::new();
    host.start();
    for (name, blocked) in [(&["kept"][..], false), (&["job", "--ephemeral"], true)] {
        let socket = host.attach(&[name, &["--size", "1M"]].concat());
        let mut guest = machine(&socket).args(["-S"]).start();
        let state = guest.qmp("query-migrate", json!({}));
        assert_eq!(state["blocked-reasons"].is_array(), blocked, "{state}");
    }
}
