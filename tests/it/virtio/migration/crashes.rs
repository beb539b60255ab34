//! Moves during which a daemon dies or restarts.

use super::*;

#[test]
fn a_destination_that_dies_after_its_claim_gives_the_volume_back_when_it_returns() {
    let mut it = Move::begin();
    let base = it.stop();
    let mut arrived = it.arrive(base);
    assert_eq!(finish_read(&mut arrived), 2);
    it.target.kill();
    drop(arrived);
    it.go_back(base);
    wait_for_problem(&it.source.host, "to hand the volume over");
    assert_unanswered(&mut it.guest);
    it.target.restart();
    it.assert_the_source_is_the_writer();
}

#[test]
fn a_source_that_is_killed_before_it_has_stored_all_hands_over_when_it_returns() {
    let mut it = Move::begin();
    let outage = it.source.proxy.outage();
    let base = it.stop();
    it.source.host.kill();
    drop(outage);
    let mut arrived = it.arrive(base);
    assert_unanswered(&mut arrived);
    it.source.host.restart();
    it.assert_the_target_is_the_writer(arrived);
}

#[test]
fn a_source_that_restarts_in_an_outage_does_not_serve_what_it_may_have_handed_over() {
    let mut it = Move::begin();
    let manifest = it.source.proxy.stall(is_manifest_put);
    let base = it.stop();
    manifest.wait_for_hits(1);
    it.source.host.kill();
    drop(manifest);
    let mut arrived = it.arrive(base);
    assert_eq!(finish_read(&mut arrived), 2);
    let _outage = it.source.proxy.outage();
    it.source.host.restart();
    wait_for_problem(&it.source.host, "s3://disks");
    assert_eq!(it.source.host.volume_status("disk")["state"], "waiting");
}

#[test]
fn a_destination_that_dies_as_it_claims_a_released_volume_goes_on_when_it_returns() {
    let mut it = Move::begin();
    write(&mut it.guest, 2);
    let base = it.guest.stop_queue();
    it.source.host.run(&["detach", "disk"]);
    let manifest = it.target_proxy.inject(Fault::Disconnect, is_manifest_put);
    let mut arrived = it.arrive(base);
    manifest.wait_for_hits(1);
    it.target.kill();
    drop(manifest);
    it.target.restart();
    arrived.reconnect(&it.target_socket);
    assert_eq!(finish_read(&mut arrived), 2);
}

#[test]
fn both_daemons_may_restart_between_the_hand_over_and_the_claim() {
    let mut it = Move::begin();
    let base = it.stop();
    wait_for_state(&it.source.host, "handed_over");
    it.source.host.restart();
    it.target.restart();
    wait_for_state(&it.source.host, "handed_over");
    wait_for_state(&it.target, "incoming");
    let arrived = it.arrive(base);
    it.assert_the_target_is_the_writer(arrived);
}

#[test]
fn a_stop_syncs_the_log_so_that_a_power_cut_takes_nothing_from_a_guest_that_has_moved() {
    let mut it = Move::begin();
    let _outage = it.source.proxy.outage();
    it.stop();
    let marks = it.source.host.state_dir().join("marks");
    wait_until("both writes to be marked as synced", || {
        let file = marks.read_dir().unwrap().next().unwrap().unwrap();
        String::from_utf8_lossy(&fs::read(file.path()).unwrap()).contains("\"durable\":2")
    });
}

#[test]
fn a_destination_that_restarts_in_an_outage_does_not_serve_its_old_disk() {
    let mut it = move_to_a_former_owner();
    it.target.refuse(&["detach", "disk"], "is fenced");
    it.target.attach(&["disk", "--incoming"]);
    let _outage = it.target_proxy.outage();
    it.target.restart();
    wait_for_problem(&it.target, "store");
    assert_eq!(it.target.volume_status("disk")["state"], "waiting");
}

#[test]
fn a_guest_that_waits_at_the_destination_is_refused_if_a_restarted_source_has_written() {
    let mut it = Move::begin();
    let outage = it.source.proxy.outage();
    let base = it.stop();
    let mut stale = it.arrive(base);
    wait_for_problem(&it.target, "to hand the volume over");
    let cut_off = it.target_proxy.outage();
    it.source.host.restart();
    it.guest.reconnect(&it.source.socket);
    write(&mut it.guest, 3);
    drop(outage);
    it.source.host.run(&["detach", "disk"]);
    drop(cut_off);
    wait_for_problem(&it.target, "a guest is refused");
    assert_unanswered(&mut stale);
}

#[test]
fn a_source_that_is_killed_as_its_hand_over_lands_can_take_the_volume_back() {
    let mut it = Move::begin();
    let manifest = it.source.proxy.stall(is_manifest_put);
    let base = it.stop();
    manifest.wait_for_hits(1);
    it.source.host.kill();
    drop(manifest);
    let mut arrived = it.arrive(base);
    assert_eq!(finish_read(&mut arrived), 2);
    drop(arrived);
    it.source.host.restart();
    assert_eq!(it.source.host.volume_status("disk")["state"], "handed_over");
    it.guest.reconnect(&it.source.socket);
    begin_read(&mut it.guest);
    it.assert_the_source_is_the_writer();
}

#[test]
fn a_paused_guest_goes_on_at_its_source_after_two_restarts() {
    let mut it = Move::begin();
    let outage = it.source.proxy.outage();
    let base = it.stop();
    it.source.host.kill();
    drop(outage);
    let mut arrived = it.arrive(base);
    it.source.host.restart();
    assert_eq!(finish_read(&mut arrived), 2);
    drop(arrived);
    it.source.host.restart();
    it.guest.reconnect(&it.source.socket);
    assert_eq!(read(&mut it.guest), 2);
}
