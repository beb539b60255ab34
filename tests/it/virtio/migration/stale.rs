//! A guest that brings memory with it gets its disk only if that is known to be as it left it.

use std::path::Path;

use super::*;
use crate::virtio::serve_empty;

const CHANGED: &str = "has changed since";
const UNKNOWN: &str = "nothing shows";

/// A guest that has written 1s and been stopped, and the index that it goes on from.
fn save(socket: &Path) -> (Driver, u16) {
    let mut guest = Driver::connect(socket);
    write(&mut guest, 1);
    let base = guest.stop_queue();
    guest.hang_up();
    (guest, base)
}

/// The guest must be cut off for this cause, with its read unanswered.
#[track_caller]
fn assert_refused(host: &Host, disk: &str, mut guest: Driver, cause: &str) {
    begin_read(&mut guest);
    guest.wait_for_hangup();
    crate::virtio::wait_for_problem(host, disk, cause);
    assert_eq!(guest.try_answer(), None);
}

#[test]
fn a_replica_is_no_destination_for_a_migration() {
    let (source, socket) = serve_empty("1M");
    let mut replica = Host::new();
    source.run(&["replicate", "disk", replica.store()]);
    let (saved, base) = save(&socket);
    replica.start();
    replica.refuse(&["attach", "disk", "--incoming"], "is a replica");
    source.run(&["replicate", "disk", replica.store()]);

    let socket = replica.attach(&["disk"]);
    assert_refused(&replica, "disk", saved.copy_to(&socket, base), UNKNOWN);
}

#[test]
fn a_guest_that_waits_for_a_dead_source_is_refused_once_a_third_host_has_forced_the_volume() {
    let mut it = Move::begin();
    let outage = it.source.proxy.outage();
    let base = it.stop();
    it.source.host.kill();
    drop(outage);
    let mut arrived = it.arrive(base);
    wait_for_problem(&it.target, "to hand the volume over");
    let mut third = it.target.sibling();
    third.start();
    third.attach(&["disk", "--force"]);
    third.run(&["detach", "disk"]);
    wait_for_problem(&it.target, UNKNOWN);
    assert_unanswered(&mut arrived);
    assert!(is_free(&third));

    // A guest that resets its device after a timeout still has its caches.
    arrived.reset_connected();
    begin_read(&mut arrived);
    assert_unanswered(&mut arrived);
    assert!(is_free(&third));
}

#[test]
fn a_saved_guest_is_refused_however_often_a_later_one_has_paused() {
    let (host, socket) = serve_empty("1M");
    let (saved, base) = save(&socket);
    let mut later = Driver::connect(&socket);
    write(&mut later, 2);
    for _ in 0..40 {
        assert_eq!(read(&mut later), 2);
        later.start_queue(later.stop_queue());
    }
    drop(later);
    assert_refused(&host, "disk", saved.copy_to(&socket, base), UNKNOWN);
}

#[test]
fn a_saved_guest_is_not_taken_for_a_later_one_that_made_the_same_requests() {
    let (host, socket) = serve_empty("1M");
    let (first, base) = save(&socket);
    let (second, _) = save(&socket);
    assert_refused(&host, "disk", first.copy_to(&socket, base), CHANGED);
    assert_eq!(read(&mut second.copy_to(&socket, base)), 1);
}

#[test]
fn a_stop_outlasts_the_daemon_and_a_reset_does_not_undo_a_refusal() {
    let (mut host, socket) = serve_empty("1M");
    let (saved, base) = save(&socket);
    host.restart();
    let mut restored = saved.copy_to(&socket, base);
    assert_eq!(read(&mut restored), 1);
    write(&mut restored, 2);
    drop(restored);
    host.restart();

    let mut stale = saved.copy_to(&socket, base);
    stale.wait_for_hangup();
    wait_for_problem(&host, CHANGED);
    stale.reset();
    stale.reconnect(&socket);
    assert_refused(&host, "disk", stale, UNKNOWN);
}

#[test]
fn a_guest_that_was_saved_while_cut_off_is_restored_only_if_the_daemon_saw_it_go() {
    let (mut host, socket) = serve_empty("1M");
    let mut guest = Driver::connect(&socket);
    write(&mut guest, 1);
    host.stop();
    host.restart();
    let mut restored = guest.copy_to(&socket, 1);
    assert_eq!(read(&mut restored), 1);
    host.restart();
    assert_refused(&host, "disk", restored.copy_to(&socket, 2), UNKNOWN);
}

#[test]
fn a_saved_guest_goes_on_with_a_clone_of_the_disk_that_it_left_and_no_other() {
    let (host, socket) = serve_empty("1M");
    host.run(&["snapshot", "create", "disk@before"]);
    let (saved, base) = save(&socket);
    host.run(&["snapshot", "create", "disk@after"]);
    Client::connect(&socket).write(0, &[2; 512]);
    host.run(&["detach", "disk"]);

    let socket = host.attach(&["right", "--from", "disk@after"]);
    assert_eq!(read(&mut saved.copy_to(&socket, base)), 1);
    for (name, flag, value) in [
        ("early", "--from", "disk@before"),
        ("blank", "--size", "1M"),
    ] {
        let socket = host.attach(&[name, flag, value]);
        assert_refused(&host, name, saved.copy_to(&socket, base), UNKNOWN);
    }
}

#[test]
fn a_guest_of_a_snapshot_moves_only_to_that_snapshot() {
    let (host, _) = serve_empty("1M");
    host.run(&["snapshot", "create", "disk@one"]);
    host.run(&["snapshot", "create", "disk@two"]);
    let mut guest = Driver::connect(&host.attach(&["disk@one"]));
    assert_eq!(read(&mut guest), 0);
    let base = guest.stop_queue();

    let mut target = host.sibling();
    target.start();
    let [one, two] = ["disk@one", "disk@two"].map(|disk| target.attach(&[disk, "--incoming"]));
    assert_eq!(read(&mut guest.copy_to(&one, base)), 0);
    assert_refused(
        &target,
        "disk@two",
        guest.copy_to(&two, base),
        "another disk",
    );
}

#[test]
fn a_new_guest_does_not_take_a_paused_guests_volume_through_an_incoming_attachment() {
    let mut it = Move::begin();
    let base = it.guest.stop_queue();
    it.target.refuse(&["attach", "disk"], "is served by");
    let mut second = Driver::connect(&it.target_socket);
    begin_read(&mut second);
    wait_for_problem(&it.target, "its guest is new");
    std::thread::sleep(A_WHILE);
    assert_unanswered(&mut second);
    assert_eq!(it.target_proxy.count(is_handover_request), 0);

    it.go_back(base);
    assert_eq!(finish_read(&mut it.guest), 1);
    it.source.host.run(&["detach", "disk"]);
    assert_eq!(finish_read(&mut second), 1);
}

#[test]
fn a_pause_that_only_disables_the_queues_is_a_stop() {
    let remote = Remote::serve();
    let mut guest = Driver::connect(&remote.socket);
    let stall = remote.stall_misses();
    guest.request(1, IN, COLD_SECTOR, 4096, WRITE);
    stall.wait_for_hits(1);
    guest.set_enabled(false);
    // The queue has not taken this one.
    begin_read(&mut guest);
    drop(stall);
    assert_unanswered(&mut guest);
    assert_eq!(guest.get(slot(1).data, 4096), [0; 4096]);
    guest.hang_up();

    let mut restored = guest.copy_to(&remote.socket, guest.available_index());
    let mut answered = [restored.answer().0, restored.answer().0];
    answered.sort_unstable();
    assert_eq!(answered, [0, 1]);
    assert!(restored.get(slot(1).data, 4096) == remote.image[Remote::COLD..][..4096]);
    restored.set_enabled(false);
    restored.set_enabled(true);
    write(&mut restored, 2);
    drop(restored);

    let stale = guest.copy_to(&remote.socket, guest.available_index());
    assert_refused(&remote.host, "disk", stale, CHANGED);
}
