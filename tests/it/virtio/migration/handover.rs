//! Moves between daemons that keep running: late, cancelled, raced, or in an outage.

use super::*;

#[test]
fn exactly_the_pages_that_a_request_writes_are_logged() {
    let remote = Remote::serve();
    let mut guest = Driver::connect(&remote.socket);
    // The second log replaces the first.
    for head in [1, 2] {
        guest.set_logging(true);
        guest.request(head, IN, 0, 8192, WRITE);
        assert_eq!(guest.outcome(head), OK);
        let (status, data) = (slot(head).status / 4096 * 4096, slot(head).data);
        assert_eq!(guest.dirty_pages(), [USED, status, data, data + 4096]);
    }
}

#[test]
fn the_destination_claims_nothing_early_and_fetches_what_the_guest_uses() {
    let mut it = Move::begin();
    it.guest.request(1, IN, COLD_SECTOR, 4096, WRITE);
    assert_eq!(it.guest.outcome(1), OK);
    it.guest.set_logging(true);
    wait_until("the destination to fetch both blocks", || {
        it.target.json(&["status"])["cache"]["used_bytes"].as_u64() >= Some(2 << 16)
    });
    assert_eq!(it.target.volume_status("disk")["state"], "incoming");
    assert_eq!(it.target_proxy.count(Request::is_manifest_put), 0);
    let snapshot = ["snapshot", "create", "disk@early"];
    it.target.refuse(&snapshot, "on another host");

    let base = it.guest.stop_queue();
    let mut arrived = it.arrive(base);
    assert_eq!(finish_read(&mut arrived), 1);
    let _no_downloads = it.target_proxy.stall(Request::is_get);
    arrived.request(1, IN, COLD_SECTOR, 4096, WRITE);
    assert_eq!(arrived.outcome(1), OK);
    assert!(it.target.json(&["status"])["downloaded_bytes"].as_u64() < Some(8 * MIB as u64));
}

#[test]
fn a_migration_that_fails_after_the_hand_over_leaves_the_source_writing() {
    let mut it = Move::begin();
    let base = it.stop();
    wait_for_state(&it.source.host, "handed_over");
    it.go_back(base);
    it.assert_the_source_is_the_writer();
}

#[test]
fn a_migration_that_is_cancelled_in_an_outage_leaves_the_source_writing() {
    let mut it = Move::begin();
    let outage = it.source.proxy.outage();
    let base = it.stop();
    let mut arrived = it.arrive(base);
    assert_unanswered(&mut arrived);
    drop(arrived);
    it.go_back(base);
    assert_eq!(finish_read(&mut it.guest), 2);
    drop(outage);
    begin_read(&mut it.guest);
    it.assert_the_source_is_the_writer();
}

#[test]
fn a_guest_that_arrives_in_an_outage_waits_for_its_last_writes() {
    let mut it = Move::begin();
    let outage = it.source.proxy.outage();
    let base = it.stop();
    let mut arrived = it.arrive(base);
    wait_for_problem(&it.target, "to hand the volume over");
    assert_unanswered(&mut arrived);
    drop(outage);
    it.assert_the_target_is_the_writer(arrived);
}

#[test]
fn a_source_that_finds_the_volume_claimed_as_it_hands_over_has_not_failed() {
    let mut it = Move::begin();
    let manifest = it.source.proxy.stall(is_manifest_put);
    let base = it.stop();
    manifest.wait_for_hits(1);
    let verification = it.source.proxy.stall(Request::is_get);
    drop(manifest);
    let mut arrived = it.arrive(base);
    assert_eq!(finish_read(&mut arrived), 2);
    drop(verification);
    wait_for_state(&it.source.host, "handed_over");
    begin_read(&mut arrived);
    it.assert_the_target_is_the_writer(arrived);
}

#[test]
fn a_guest_that_was_left_behind_never_gets_a_volume_that_has_been_written_since() {
    let mut it = Move::begin();
    let base = it.stop();
    let mut arrived = it.arrive(base);
    assert_eq!(finish_read(&mut arrived), 2);
    write(&mut arrived, 3);
    it.target.run(&["detach", "disk"]);
    it.go_back(base);
    wait_for_problem(&it.source.host, "has changed since");
    assert_unanswered(&mut it.guest);
    assert!(is_free(&it.target));
    assert_eq!(it.target.export("disk")[..4096], [3; 4096]);
}

#[test]
fn a_paused_guest_moves_with_the_requests_that_it_waits_for() {
    let mut it = Move::begin();
    let stall = it.source.stall_misses();
    it.guest.request(1, IN, COLD_SECTOR, 4096, WRITE);
    write(&mut it.guest, 2);
    let base = it.guest.stop_queue();
    drop(stall);
    let mut arrived = it.guest.copy_to(&it.target_socket, base);
    assert_eq!(arrived.outcome(1), OK);
    assert!(arrived.get(slot(1).data, 4096) == it.source.image[Remote::COLD..][..4096]);
    begin_read(&mut arrived);
    it.assert_the_target_is_the_writer(arrived);
}

#[test]
fn a_running_guest_does_not_lose_its_volume_to_another_that_starts_elsewhere() {
    let mut it = Move::begin();
    let mut other = it.arrive(1);
    wait_until("the other host to ask", || {
        it.target_proxy.count(|it| it.key.ends_with("/request")) > 0
    });
    assert_unanswered(&mut other);
    write(&mut it.guest, 2);
    begin_read(&mut it.guest);
    it.assert_the_source_is_the_writer();
}

#[test]
fn a_saved_guest_is_restored_only_onto_the_disk_that_it_left() {
    let Move {
        source,
        mut guest,
        target,
        target_proxy: _proxy,
        ..
    } = Move::begin();
    target.run(&["detach", "disk"]);
    guest.set_logging(true);
    let base = guest.stop_queue();
    guest.hang_up();
    source.host.run(&["snapshot", "create", "disk@saved"]);
    source.host.run(&["detach", "disk"]);
    assert!(is_free(&target));

    let socket = target.attach(&["disk"]);
    let mut restored = guest.copy_to(&socket, base);
    assert_eq!(read(&mut restored), 1);
    write(&mut restored, 2);
    drop(restored);

    let mut again = guest.copy_to(&socket, base);
    begin_read(&mut again);
    wait_for_problem(&target, "has changed since");
    assert_unanswered(&mut again);
    drop(again);
    assert_eq!(Client::connect(&socket).read(0, 512), [2; 512]);
}

#[test]
fn a_volume_that_no_host_comes_for_is_released_by_a_detach() {
    let mut it = Move::begin();
    it.stop();
    wait_for_state(&it.source.host, "handed_over");
    it.target.run(&["detach", "disk"]);
    it.target.refuse(&["attach", "disk"], "is served by");
    it.source.host.run(&["detach", "disk"]);
    let socket = it.target.attach(&["disk"]);
    assert_eq!(Client::connect(&socket).read(0, 512), [2; 512]);
}

#[test]
fn a_destination_that_has_not_noticed_a_takeover_does_not_serve_its_old_disk() {
    let mut it = move_to_a_former_owner();
    it.target.attach(&["disk", "--incoming"]);
    assert_eq!(it.target.volume_status("disk")["state"], "incoming");
    let base = it.stop();
    let arrived = it.arrive(base);
    it.assert_the_target_is_the_writer(arrived);
}

#[test]
fn a_source_whose_guest_comes_back_while_the_destination_claims_gets_the_volume_back() {
    let mut it = Move::begin();
    let opening = it.target_proxy.stall(is_manifest_put);
    let base = it.stop();
    let arrived = it.arrive(base);
    opening.wait_for_hits(1);
    drop(arrived);
    it.go_back(base);
    wait_for_state(&it.source.host, "serving");
    drop(opening);
    it.assert_the_source_is_the_writer();
}

#[test]
fn a_volume_whose_guest_was_refused_is_released_by_a_detach() {
    let mut it = Move::begin();
    let base = it.stop();
    let mut arrived = it.arrive(base);
    assert_eq!(finish_read(&mut arrived), 2);
    write(&mut arrived, 3);
    arrived.set_logging(true);
    arrived.stop_queue();
    wait_for_state(&it.target, "handed_over");
    it.go_back(base);
    wait_for_problem(&it.source.host, "has changed since");
    it.target.run(&["detach", "disk"]);
    it.source.host.run(&["detach", "disk"]);
    assert!(is_free(&it.target));
    assert_eq!(it.target.export("disk")[..4096], [3; 4096]);
}

#[test]
fn a_command_that_waits_for_a_hand_over_ends_when_a_detach_cuts_that_short() {
    let mut it = Move::begin();
    let uploads = it.source.proxy.stall(Request::is_put);
    it.stop();
    let host = &it.source.host;
    let snapshot = ["snapshot", "create", "disk@late"];
    let mut snapshot = host.command(&snapshot).spawn().unwrap();
    std::thread::sleep(2 * A_WHILE);
    let mut detach = host.command(&["detach", "disk"]).spawn().unwrap();
    wait_for_state(host, "detaching");
    std::thread::sleep(A_WHILE);
    drop(uploads);
    assert!(detach.wait().unwrap().success());
    wait_until("the command to end", || {
        snapshot.try_wait().unwrap().is_some()
    });
}

#[test]
fn a_guests_limits_follow_it_unless_the_destination_has_its_own() {
    for (own, expected) in [("0", 1000), ("2000", 2000)] {
        let mut it = Move::begin();
        it.source.host.run(&["limit", "disk", "--max-iops", "1000"]);
        it.target.run(&["limit", "disk", "--max-iops", own]);
        let base = it.stop();
        assert_eq!(finish_read(&mut it.arrive(base)), 2);
        it.target.restart();
        assert_eq!(
            it.target.volume_status("disk")["limits"]["max_iops"],
            expected
        );
    }
}
