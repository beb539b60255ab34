//! A volume follows its guest to another host or through a file. However that fails, it has one
//! writer and every acknowledged write.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_S_OK as OK, VIRTIO_BLK_T_IN as IN, VIRTIO_BLK_T_OUT as OUT,
};

use super::driver::{Driver, USED, WRITE, slot};
use super::{MIB, Remote};
use crate::common::blk::Client;
use crate::common::host::{Host, wait_until};
use crate::common::proxy::{Fault, Proxy, Request};

/// Long enough for a request that was wrongly let through to come back.
const A_WHILE: Duration = Duration::from_secs(1);
const COLD_SECTOR: u64 = Remote::COLD as u64 / 512;

fn write(guest: &mut Driver, byte: u8) {
    guest.put(slot(0).data, &[byte; 4096]);
    guest.request(0, OUT, 0, 4096, 0);
    assert_eq!(guest.outcome(0), OK);
}

fn begin_read(guest: &mut Driver) {
    guest.put(slot(0).data, &[0; 4096]);
    guest.request(0, IN, 0, 4096, WRITE);
}

#[track_caller]
fn finish_read(guest: &mut Driver) -> u8 {
    assert_eq!(guest.outcome(0), OK);
    guest.get(slot(0).data, 1)[0]
}

#[track_caller]
fn read(guest: &mut Driver) -> u8 {
    begin_read(guest);
    finish_read(guest)
}

#[track_caller]
fn assert_unanswered(guest: &mut Driver) {
    std::thread::sleep(A_WHILE);
    assert_eq!(guest.try_answer(), None);
}

#[track_caller]
fn wait_for_state(host: &Host, state: &str) {
    wait_until(state, || host.volume_status("disk")["state"] == state);
}

#[track_caller]
fn wait_for_problem(host: &Host, words: &str) {
    wait_until(words, || {
        let status = host.volume_status("disk");
        (status["problem"].as_str()).is_some_and(|problem| problem.contains(words))
    });
}

fn is_free(host: &Host) -> bool {
    host.json(&["volume", "show", "disk"])["host"].is_null()
}

/// A guest that has written 1s at the source, and a destination that waits for it.
struct Move {
    source: Remote,
    guest: Driver,
    target: Host,
    target_socket: PathBuf,
    /// Between the destination and the store.
    target_proxy: Proxy,
}

impl Move {
    fn begin() -> Self {
        let source = Remote::serve();
        let target_proxy = Proxy::start(&source.server);
        let mut target = Host::on_s3(target_proxy.env());
        target.start();
        let mut guest = Driver::connect(&source.socket);
        write(&mut guest, 1);
        let target_socket = target.attach(&["disk", "--incoming"]);
        Self {
            source,
            guest,
            target,
            target_socket,
            target_proxy,
        }
    }

    /// The end of a live migration at the source, after a last write of 2s.
    fn stop(&mut self) -> u16 {
        self.guest.set_logging(true);
        write(&mut self.guest, 2);
        self.guest.stop_queue()
    }

    /// The guest starts at the destination, and asks for the block.
    fn arrive(&self, base: u16) -> Driver {
        let mut arrived = self.guest.copy_to(&self.target_socket, base);
        begin_read(&mut arrived);
        arrived
    }

    /// The migration has failed, so the guest goes on at the source, and asks for the block.
    fn go_back(&mut self, base: u16) {
        self.guest.set_logging(false);
        self.guest.start_queue(base);
        begin_read(&mut self.guest);
    }

    fn assert_the_source_is_the_writer(mut self) {
        assert_eq!(finish_read(&mut self.guest), 2);
        write(&mut self.guest, 3);
        self.target.run(&["detach", "disk"]);
        self.target.refuse(&["attach", "disk"], "is served by");
        self.source.host.run(&["detach", "disk"]);
        assert_eq!(self.target.export("disk")[..4096], [3; 4096]);
    }

    fn assert_the_target_is_the_writer(self, mut arrived: Driver) {
        assert_eq!(finish_read(&mut arrived), 2);
        write(&mut arrived, 3);
        self.source.host.run(&["detach", "disk"]);
        (self.source.host).refuse(&["attach", "disk"], "is served by");
        self.target.run(&["detach", "disk"]);
        assert_eq!(self.source.host.export("disk")[..4096], [3; 4096]);
    }
}

fn is_manifest_put(request: &Request) -> bool {
    request.is_put() && request.key.contains("/manifests/")
}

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
fn answers_keep_their_order_during_a_migration() {
    let remote = Remote::serve();
    let mut guest = Driver::connect(&remote.socket);
    guest.set_logging(true);
    let stall = remote.stall_misses();
    guest.request(1, IN, COLD_SECTOR, 4096, WRITE);
    guest.request(2, OUT, 0, 4096, 0);
    assert_unanswered(&mut guest);
    drop(stall);
    assert_eq!([guest.outcome(1), guest.outcome(2)], [OK, OK]);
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
    assert_eq!(
        it.target_proxy
            .count(|it| it.key.contains("/epochs/") && it.is_put()),
        0
    );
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
fn a_destination_that_dies_as_it_claims_is_displaced() {
    let mut it = Move::begin();
    let stall = it.target_proxy.stall(is_manifest_put);
    let base = it.stop();
    let arrived = it.arrive(base);
    stall.wait_for_hits(1);
    it.target.kill();
    drop(arrived);
    it.go_back(base);
    assert_eq!(finish_read(&mut it.guest), 2);
    // Its manifest lands late, and counts for nothing.
    drop(stall);
    it.target.restart();
    begin_read(&mut it.guest);
    it.assert_the_source_is_the_writer();
}

#[test]
fn a_source_that_has_waited_long_does_not_displace_a_claim_that_is_new() {
    let mut it = Move::begin();
    let base = it.stop();
    wait_for_state(&it.source.host, "handed_over");
    let outage = it.source.proxy.outage();
    it.go_back(base);
    // Longer than a claim is given to begin its epoch.
    std::thread::sleep(11 * A_WHILE);
    let opening = it.target_proxy.stall(is_manifest_put);
    let mut arrived = it.arrive(base);
    opening.wait_for_hits(1);
    it.source.proxy.clear_log();
    drop(outage);
    let claims = || it.source.proxy.count(Request::is_create_only);
    let requests = || (it.source.proxy).count(|r| r.key.ends_with("/migration/request"));
    wait_until("the source to meet the claim", || claims() + requests() > 0);
    std::thread::sleep(2 * A_WHILE);
    assert_eq!(claims(), 0);
    drop(opening);
    assert_eq!(finish_read(&mut arrived), 2);
}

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
fn a_guest_that_was_left_behind_never_gets_a_volume_that_has_been_written_since() {
    let mut it = Move::begin();
    let base = it.stop();
    let mut arrived = it.arrive(base);
    assert_eq!(finish_read(&mut arrived), 2);
    write(&mut arrived, 3);
    it.target.run(&["detach", "disk"]);
    it.go_back(base);
    wait_for_problem(&it.source.host, "has been written since");
    assert_unanswered(&mut it.guest);
    assert!(is_free(&it.target));
    assert_eq!(it.target.export("disk")[..4096], [3; 4096]);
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
    let mut other = Driver::connect(&it.target_socket);
    begin_read(&mut other);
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
    wait_for_problem(&target, "since its guest was saved");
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

/// The guest's volume is forced away from the destination, which is idle and has not noticed.
fn move_to_a_former_owner() -> Move {
    let mut it = Move::begin();
    it.source.host.run(&["detach", "disk"]);
    it.target.run(&["detach", "disk"]);
    it.target.attach(&["disk"]);
    it.source.host.attach(&["disk", "--force"]);
    it.guest.reconnect(&it.source.socket);
    it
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
fn a_destination_that_has_not_noticed_a_takeover_does_not_serve_its_old_disk() {
    let mut it = move_to_a_former_owner();
    it.target.attach(&["disk", "--incoming"]);
    assert_eq!(it.target.volume_status("disk")["state"], "incoming");
    let base = it.stop();
    let arrived = it.arrive(base);
    it.assert_the_target_is_the_writer(arrived);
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
    wait_for_problem(&it.target, "has been written since");
    assert_unanswered(&mut stale);
}

fn is_handover_request(request: &Request) -> bool {
    request.is_put() && request.key.ends_with("/migration/request")
}

#[test]
fn a_source_that_asks_while_the_destination_claims_gets_the_volume_back() {
    let mut it = Move::begin();
    let opening = it.target_proxy.stall(is_manifest_put);
    let base = it.stop();
    let arrived = it.arrive(base);
    opening.wait_for_hits(1);
    drop(arrived);
    it.go_back(base);
    wait_until("the source to ask", || {
        it.source.proxy.count(is_handover_request) > 0
    });
    std::thread::sleep(A_WHILE);
    drop(opening);
    it.assert_the_source_is_the_writer();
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
fn a_claim_for_a_guest_that_was_refused_is_released_by_a_detach() {
    let mut it = Move::begin();
    let base = it.stop();
    let mut arrived = it.arrive(base);
    assert_eq!(finish_read(&mut arrived), 2);
    write(&mut arrived, 3);
    arrived.set_logging(true);
    arrived.stop_queue();
    wait_for_state(&it.target, "handed_over");
    it.go_back(base);
    wait_for_problem(&it.source.host, "has been written since");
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
fn a_guest_comes_back_to_a_source_that_stored_its_last_writes_after_a_restart() {
    let mut it = Move::begin();
    let outage = it.source.proxy.outage();
    let base = it.stop();
    it.source.host.kill();
    drop(outage);
    let mut arrived = it.arrive(base);
    it.source.host.restart();
    assert_eq!(finish_read(&mut arrived), 2);
    drop(arrived);
    it.guest.reconnect(&it.source.socket);
    assert_eq!(read(&mut it.guest), 2);
}
