//! What a restarted daemon serves again, and what it must not.

use std::fs;

use super::*;
use crate::common::blk::Options;
use crate::common::proxy::{Fault, Request};

#[test]
fn every_attachment_returns_at_its_path_after_a_stop_or_a_kill() {
    let mut host = host_with(&["plain", "placed", "gone"]);
    let plain = attach_and_write(&host, "plain", 1);
    host.run(&["snapshot", "create", "plain@then"]);
    let frozen = host.attach(&["plain@then"]);
    let placed = host.attach(&["placed", "--read-only", "--socket", "here.sock"]);
    host.attach(&["gone"]);
    host.run(&["detach", "gone"]);

    for (byte, end) in [(2, Host::stop as fn(&mut Host)), (3, Host::kill)] {
        Client::connect(&plain).write(0, &[byte; BLOCK]);
        end(&mut host);
        assert!(!is_free(&host, "plain"));
        host.restart();
        assert_eq!(Client::connect(&plain).read(0, BLOCK), [byte; BLOCK]);
        let read_only = Options {
            read_only: true,
            ..Options::default()
        };
        assert_eq!(
            Client::connect_with(&frozen, read_only).read(0, BLOCK),
            [1; BLOCK]
        );
        assert!(Client::try_connect(&placed, Options::default()).is_err());
        assert_eq!(Client::connect_with(&placed, read_only).size(), 8 << 20);
        assert_eq!(
            host.json(&["status"])["volumes"].as_array().unwrap().len(),
            3
        );
    }
}

#[test]
fn a_stop_stores_what_it_can_but_does_not_wait_out_an_outage() {
    let (_server, proxy, mut host) = host_on_s3(&["a"]);
    let socket = attach_and_write(&host, "a", 1);
    host.stop();
    assert_eq!(host.export("a")[..BLOCK], [1; BLOCK]);

    host.restart();
    let outage = proxy.outage();
    Client::connect(&socket).write(0, &[2; BLOCK]);
    host.stop();
    host.restart();
    assert_eq!(Client::connect(&socket).read(0, BLOCK), [2; BLOCK]);
    drop(outage);
    assert_eq!(host.export("a")[..BLOCK], [2; BLOCK]);
}

#[test]
fn one_attachment_that_cannot_return_yet_holds_up_no_other() {
    let mut host = host_with(&["blocked", "damaged", "fine"]);
    let blocked = attach_and_write(&host, "blocked", 1);
    let fine = attach_and_write(&host, "fine", 2);
    host.attach(&["damaged"]);
    host.stop();
    fs::write(&blocked, "in the way").unwrap();
    fs::write(host.state_dir().join("attachments/damaged"), "noise").unwrap();
    host.restart();

    assert_eq!(Client::connect(&fine).read(0, BLOCK), [2; BLOCK]);
    assert!(host.log().contains("attachments/damaged"));
    host.attach(&["damaged"]);
    let problem = host.volume_status("blocked")["problem"].to_string();
    assert!(problem.contains("not a socket"), "{problem}");
    fs::remove_file(&blocked).unwrap();
    wait_for_state(&host, "blocked", "serving");
    assert_eq!(Client::connect(&blocked).read(0, BLOCK), [1; BLOCK]);
}

#[test]
fn a_guest_is_never_given_a_disk_that_changed_while_the_daemon_was_down() {
    let mut host = host_with(&["borrowed", "replaced"]);
    let sockets = ["borrowed", "replaced"].map(|name| attach_and_write(&host, name, 1));
    host.stop();
    let other = start_with(host.sibling(), &[]);
    Client::connect(&other.attach(&["borrowed", "--force"])).write(0, &[2; BLOCK]);
    other.run(&["detach", "borrowed"]);
    other.run(&["volume", "rm", "replaced", "--force"]);
    other.run(&["volume", "create", "replaced", "--size", "8M"]);
    host.restart();

    for (name, socket) in ["borrowed", "replaced"].iter().zip(&sockets) {
        assert_eq!(host.volume_status(name)["state"], "failed");
        assert!(!socket.exists() && is_free(&host, name));
    }
    assert_eq!(
        Client::connect(&host.attach(&["borrowed"])).read(0, BLOCK),
        [2; BLOCK]
    );
    host.refuse(&["detach", "replaced"], "it is detached, but");
    host.run(&["volume", "rm", "replaced"]);
}

#[test]
fn attaching_a_waiting_disk_does_not_skip_the_check_that_it_is_unchanged() {
    let mut host = host_with(&["a"]);
    let socket = host.attach(&["a"]);
    host.stop();
    fs::write(&socket, "in the way").unwrap();
    host.restart();
    let other = start_with(host.sibling(), &[]);
    other.attach(&["a", "--force"]);
    other.run(&["detach", "a"]);

    host.refuse(&["attach", "a", "--socket", "elsewhere"], "not a socket");
    assert!(is_free(&host, "a"));
}

#[test]
fn a_detach_that_a_crash_cut_short_is_finished_by_the_next_daemon() {
    let (_server, proxy, mut host) = host_on_s3(&["a"]);
    let socket = host.attach(&["a"]);
    let outage = proxy.outage();
    Client::connect(&socket).write(0, &[5; BLOCK]);
    let mut detach = host.command(&["detach", "a"]).spawn().unwrap();
    wait_until("the detach to begin", || !socket.exists());
    host.kill();
    assert!(!detach.wait().unwrap().success());
    drop(outage);
    host.restart();

    wait_until("the detach to finish", || nothing_is_attached(&host));
    assert!(is_free(&host, "a") && !socket.exists());
    assert_eq!(host.export("a")[..BLOCK], [5; BLOCK]);
}

#[test]
fn a_command_run_while_the_daemon_is_down_keeps_the_attachment_whole() {
    let mut host = host_with(&["a"]);
    let socket = attach_and_write(&host, "a", 4);
    host.kill();
    host.run(&["volume", "sync", "a"]);
    assert_eq!(host.sibling().export("a")[..BLOCK], [4; BLOCK]);
    host.refuse(&["volume", "rm", "a"], "attached on this host");
    host.restart();
    assert_eq!(Client::connect(&socket).read(0, BLOCK), [4; BLOCK]);

    host.refuse(&["volume", "rm", "a", "--force"], "attached on this host");
    host.kill();
    host.run(&["volume", "rm", "a", "--force"]);
    host.restart();
    assert!(nothing_is_attached(&host));
}

#[test]
fn a_guest_is_served_after_a_restart_while_the_store_only_turns_writes_away() {
    let (_server, proxy, mut host) = host_on_s3(&["a"]);
    let socket = attach_and_write(&host, "a", 1);
    host.kill();
    let busy = proxy.inject(Fault::error(503, "SlowDown"), Request::is_put);
    host.restart();
    wait_for_state(&host, "a", "serving");
    assert_eq!(Client::connect(&socket).read(0, BLOCK), [1; BLOCK]);
    Client::connect(&socket).write(0, &[2; BLOCK]);
    drop(busy);
    host.run(&["detach", "a"]);
    assert_eq!(host.export("a")[..BLOCK], [2; BLOCK]);
}

#[test]
fn an_ephemeral_volume_keeps_its_own_writes_after_its_source_has_gone() {
    let mut host = host_with(&[]);
    host.import("base", &[7; 1 << 20]);
    let socket = host.attach(&["job", "--from", "base", "--ephemeral"]);
    Client::connect(&socket).write(0, &[1; BLOCK]);
    host.stop();
    // As a removal does once the volume's hold has lapsed.
    fs::remove_dir_all(host.path("store/streams")).unwrap();
    for byte in 1..4 {
        host.restart();
        assert_eq!(Client::connect(&socket).read(0, BLOCK), [byte; BLOCK]);
        Client::connect(&socket).write(0, &[byte + 1; BLOCK]);
        host.run(&["volume", "gc", "job"]);
    }
}

#[test]
fn reading_a_replica_does_not_end_its_replication() {
    let source = host_with(&["a"]);
    let written = attach_and_write(&source, "a", 1);
    let mut replica = start_with(Host::new(), &[]);
    let store = replica.store().to_owned();
    let replicate = || source.run(&["replicate", "a", &store]);
    let read = |socket: &PathBuf| {
        let read_only = Options {
            read_only: true,
            ..Options::default()
        };
        Client::connect_with(socket, read_only).read(0, BLOCK)
    };
    replicate();
    let socket = replica.attach(&["a", "--read-only"]);
    replica.restart();
    Client::connect(&written).write(0, &[2; BLOCK]);
    replicate();
    assert_eq!(read(&socket), [1; BLOCK]);

    replica.restart();
    assert_eq!(replica.volume_status("a")["state"], "failed");
    assert_eq!(read(&replica.attach(&["a", "--read-only"])), [2; BLOCK]);
    replica.run(&["detach", "a"]);
    replicate();
}

#[test]
fn a_forced_attach_that_fails_in_an_outage_leaves_a_waiting_disk_to_return() {
    let (_server, proxy, mut host) = host_on_s3(&["a"]);
    let socket = attach_and_write(&host, "a", 1);
    host.kill();
    fs::remove_dir_all(host.state_dir().join("maps")).unwrap();
    let refusal = proxy.inject(Fault::error(403, "AccessDenied"), |_| true);
    host.restart();
    host.refuse(&["attach", "a", "--force"], "AccessDenied");
    drop(refusal);
    wait_for_state(&host, "a", "serving");
    assert_eq!(Client::connect(&socket).read(0, BLOCK), [1; BLOCK]);
}
