//! A guest that reconnects gets the disk that it left, as it left it, or nothing.

use std::fs;
use std::path::Path;

use serde_json::json;
use virtio_bindings::virtio_blk::{VIRTIO_BLK_S_OK as OK, VIRTIO_BLK_T_OUT as OUT};

use super::driver::{Driver, slot};
use super::{serve_empty, wait_for_problem};
use crate::common::blk::Client;
use crate::common::guest::Guest;
use crate::common::host::Host;

fn write(driver: &mut Driver, byte: u8) {
    driver.put(slot(0).data, &[byte; 512]);
    driver.request(0, OUT, 0, 512, 0);
    assert_eq!(driver.outcome(0), OK);
}

/// Brings a waiting write to the socket, which must get neither an answer nor to the disk.
fn is_refused(host: &Host, driver: &mut Driver, socket: &Path, disk: &str, cause: &str) {
    driver.put(slot(1).data, &[9; 512]);
    driver.request(1, OUT, 1, 512, 0);
    driver.reconnect(socket);
    driver.wait_for_hangup();
    wait_for_problem(host, disk, cause);
    assert_eq!(driver.try_answer(), None);
    assert_eq!(host.volume_status(disk)["writes"], 0);
}

fn attach_at(host: &Host, disk: &str, socket: &Path) {
    host.attach(&[disk, "--socket", socket.to_str().unwrap()]);
}

#[test]
fn a_new_volume_of_the_same_name_is_refused() {
    let (mut host, socket) = serve_empty("1M");
    let mut driver = Driver::connect(&socket);
    write(&mut driver, 1);
    let warning = host.output(&["detach", "disk"]).stderr;
    assert!(String::from_utf8_lossy(&warning).contains("warning: a guest"));
    host.run(&["volume", "rm", "disk"]);
    host.run(&["volume", "create", "disk", "--size", "1M"]);
    host.restart();
    host.attach(&["disk"]);
    is_refused(&host, &mut driver, &socket, "disk", "another disk");

    Client::connect(&socket).flush();
    assert_eq!(host.volume_status("disk")["problem"], json!(null));
}

#[test]
fn an_unchanged_volume_is_served_again_and_one_that_another_guest_wrote_is_not() {
    let (mut host, socket) = serve_empty("1M");
    let mut driver = Driver::connect(&socket);
    for round in 1..=2 {
        write(&mut driver, round);
        host.run(&["detach", "disk"]);
        host.run(&["snapshot", "create", &format!("disk@{round}")]);
        host.run(&["volume", "gc", "disk"]);
        host.attach(&["disk"]);
        driver.reconnect(&socket);
    }
    write(&mut driver, 3);

    host.restart();
    Client::connect(&socket).write(0, &[4; 512]);
    host.restart();
    is_refused(&host, &mut driver, &socket, "disk", "changed");
}

#[test]
fn a_volume_that_lost_the_guests_write_and_gained_another_is_refused() {
    let mut host = Host::new();
    host.run(&["volume", "create", "disk", "--size", "1M"]);
    host.start_with(&["--upload-seconds", "3600"]);
    let socket = host.attach(&["disk"]);
    let mut driver = Driver::connect(&socket);
    write(&mut driver, 1);
    host.kill();

    let mut other = host.sibling();
    other.start();
    Client::connect(&other.attach(&["disk", "--force"])).write(0, &[2; 512]);
    other.run(&["detach", "disk"]);
    host.restart();
    host.attach(&["disk"]);
    is_refused(&host, &mut driver, &socket, "disk", "nothing shows");
}

#[test]
fn a_snapshot_is_not_given_to_the_guest_of_its_volume() {
    let (mut host, socket) = serve_empty("1M");
    let mut driver = Driver::connect(&socket);
    write(&mut driver, 1);
    host.run(&["snapshot", "create", "disk@now"]);
    host.run(&["detach", "disk"]);
    host.restart();
    attach_at(&host, "disk@now", &socket);
    is_refused(&host, &mut driver, &socket, "disk@now", "another disk");
}

#[test]
fn a_guest_that_was_reset_gets_only_its_own_volume_from_any_later_daemon() {
    let (mut host, socket) = serve_empty("1M");
    let mut driver = Driver::connect(&socket);
    write(&mut driver, 1);
    host.run(&["detach", "disk"]);
    host.run(&["volume", "create", "other", "--size", "1M"]);
    let damaged = host.state_dir().join("peers/1-0");
    fs::write(&damaged, "FBLKPEER").unwrap();
    host.restart();
    assert!(!damaged.exists());

    let alias = host.path("alias");
    std::os::unix::fs::symlink(socket.parent().unwrap(), &alias).unwrap();
    attach_at(&host, "other", &alias.join(socket.file_name().unwrap()));
    driver.reset();
    is_refused(&host, &mut driver, &socket, "other", "another disk");

    host.run(&["detach", "other"]);
    host.attach(&["disk"]);
    driver.reset();
    driver.reconnect(&socket);
    write(&mut driver, 2);
}

#[test]
fn a_guest_that_was_reset_gets_its_volume_only_if_that_is_unchanged() {
    let (mut host, socket) = serve_empty("1M");
    let mut driver = Driver::connect(&socket);
    for end in [Host::kill as fn(&mut Host), |host| {
        drop(host.run(&["detach", "disk"]))
    }] {
        write(&mut driver, 1);
        end(&mut host);
        host.restart();
        host.attach(&["disk"]);
        driver.reset();
        driver.reconnect(&socket);
    }
    write(&mut driver, 2);

    driver.hang_up();
    Client::connect(&socket).write(0, &[3; 512]);
    host.restart();
    driver.reset();
    is_refused(&host, &mut driver, &socket, "disk", "has changed since");
}

#[test]
fn a_daemon_that_cannot_see_the_guests_process_still_refuses_it_another_volume() {
    let mut host = Host::new();
    for name in ["disk", "other"] {
        host.run(&["volume", "create", name, "--size", "1M"]);
    }
    let mut contained = host.program("unshare");
    contained.args(["--pid", "--mount-proc", "--kill-child"]);
    contained.args([env!("CARGO_BIN_EXE_foreblk"), "serve"]);
    host.start_command(contained);
    let socket = host.attach(&["disk"]);
    let mut driver = Driver::connect(&socket);
    write(&mut driver, 1);
    host.run(&["detach", "disk"]);
    attach_at(&host, "other", &socket);
    driver.reset();
    is_refused(&host, &mut driver, &socket, "other", "another disk");
}

#[test]
fn qemu_waits_for_its_own_volume_and_a_reset_does_not_get_it_another() {
    let (mut host, socket) = serve_empty("8M");
    let mut guest = Guest::tiny().disk(&socket).boot();
    let write = "echo mine | dd of=/dev/vda conv=sync,fsync";
    let put_another_in_its_place = |host: &Host, name: &str| {
        host.run(&["volume", "create", name, "--size", "8M"]);
        attach_at(host, name, &socket);
        wait_for_problem(host, name, "another disk");
        host.run(&["detach", name]);
        assert!(host.export(name).iter().all(|&byte| byte == 0));
    };
    host.run(&["detach", "disk"]);
    guest.begin(write);
    put_another_in_its_place(&host, "second");
    host.attach(&["disk"]);
    assert_eq!(guest.finish().0, 0);

    host.run(&["detach", "disk"]);
    guest.qmp("system_reset", json!({}));
    put_another_in_its_place(&host, "third");
    host.restart();
    put_another_in_its_place(&host, "fourth");
    assert_eq!(host.export("disk")[..4], *b"mine");
}
