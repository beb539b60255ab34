//! A volume follows its guest to another host or through a file. However that fails, it has one
//! writer and every acknowledged write.

mod crashes;
mod handover;
mod stale;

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

fn is_handover_request(request: &Request) -> bool {
    request.is_put() && request.key.ends_with("/migration/request")
}
