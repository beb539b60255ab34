//! While the store is away, hits and writes go on, misses wait, and the guest sees no error.

use super::*;
use crate::common::blk::Ticket;

/// Writes a frame at a time until one is held. Returns that one, which is in the history.
pub fn write_until_held(host: &Host, disk: &mut Client, history: &mut History) -> Ticket {
    for offset in (0..history.base.len()).step_by(FRAME).cycle().take(2000) {
        let ticket = disk.start_write(offset as u64, &history.next(offset, FRAME));
        // A busy machine can make a write slow too. A held one also leaves the daemon responsive.
        let done = (0..3).find_map(|_| {
            let done = disk.poll(A_WHILE).pop();
            if done.is_none() {
                host.run(&["status"]);
            }
            done
        });
        match done {
            Some(done) => drop(done.result.unwrap()),
            None => return ticket,
        }
    }
    panic!("no write was held");
}

/// `begin` starts an outage, and what it returns ends it when dropped.
fn rides_out<Outage>(host: Host, begin: impl FnOnce(&Host) -> Outage, cause: &str) {
    let mut history = new_clone(&host, "web", 32 * MIB);
    let mut disk = connect(&host, &["web"]);
    let hit = disk.read(0, BLOCK);

    let outage = begin(&host);
    let cold = 24 * MIB;
    let miss = disk.start_read(cold as u64, BLOCK);
    history.write(&mut disk, MIB, FRAME);
    disk.flush();
    let mut sync = spawn(&host, &["volume", "sync", "web"]);
    wait_until("status to tell", || problem(&host, "web").is_some());
    assert_says(&problem(&host, "web").unwrap(), &[cause]);

    // By now the store has given up on a call, so the miss has outlived its retries or soon will.
    assert!(disk.poll(3 * A_WHILE).is_empty(), "the miss did not wait");
    assert!(sync.try_wait().unwrap().is_none(), "sync did not wait");
    assert_eq!(disk.read(0, BLOCK), hit);
    assert_same(&disk.read(MIB as u64, FRAME), &history.writes[0].1);
    let status = host.volume_status("web");
    assert_eq!(status["state"], "serving");
    assert!(status["unstored_bytes"].as_u64() >= Some(FRAME as u64));
    assert!(status["unstored_seconds"].as_f64() > Some(1.0));

    drop(outage);
    assert_same(&disk.wait(miss).unwrap(), &history.base[cold..][..BLOCK]);
    succeeds(sync);
    let status = host.volume_status("web");
    assert!(
        status["problem"].is_null() && status["errors"] == 0,
        "{status}"
    );
    assert_same(&host.sibling().export("web"), &history.now());
}

fn rides_out_s3(fault: Fault, cause: &str) {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = started(Host::on_s3(proxy.env()));
    rides_out(host, |_| proxy.inject(fault, |_| true), cause);
}

#[test]
fn a_guest_rides_out_a_store_that_is_down() {
    rides_out_s3(
        Fault::error(503, "ServiceUnavailable"),
        "ServiceUnavailable",
    );
}

#[test]
fn a_guest_rides_out_credentials_that_are_revoked() {
    rides_out_s3(Fault::error(403, "InvalidAccessKeyId"), "credentials");
}

#[test]
fn a_guest_rides_out_a_directory_that_is_unmounted() {
    rides_out(started(Host::new()), unmount, "vanished");
}

#[test]
fn a_full_log_holds_writes_within_its_size_and_then_drains() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = started_small(Host::on_s3(proxy.env()));
    let (mut other, mut other_history) = new_volume(&host, "other", MIB);
    let (mut disk, mut history) = new_volume(&host, "web", 32 * MIB);

    let outage = proxy.outage();
    let held = write_until_held(&host, &mut disk, &mut history);
    let written = history.writes.len() * FRAME;
    assert!((12 * MIB..=16 * MIB).contains(&written), "{written}");
    assert!(bytes_in(&host.state_dir().join("logs")) <= 16 * MIB);
    assert_same(&disk.read(0, FRAME), &history.writes[0].1);
    other_history.scatter(&mut other, 5);
    other.flush();

    drop(outage);
    disk.wait(held).unwrap();
    history.scatter(&mut disk, 200);
    assert_same(&read_all(&mut disk), &history.now());
    assert_same(&host.export("web"), &history.now());
}

#[test]
fn a_detach_that_an_outage_and_a_crash_interrupt_is_carried_through() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut host = started(Host::on_s3(proxy.env()));
    let (mut disk, mut history) = new_volume(&host, "web", 4 * MIB);
    let outage = proxy.inject(Fault::Disconnect, is_upload);
    history.scatter(&mut disk, 20);
    drop(disk);

    let mut detach = spawn(&host, &["detach", "web"]);
    wait_for_state(&host, "web", "detaching");
    outage.wait_for_hits(1);
    host.kill();
    assert!(!detach.wait().unwrap().success());
    drop(outage);
    host.restart();
    wait_until("the release", || {
        host.json(&["volume", "show", "web"])["host"].is_null()
    });
    assert_same(&host.sibling().export("web"), &history.now());
}

#[test]
fn a_store_that_fails_one_request_in_five_only_slows_a_volume() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = started_small(Host::on_s3(proxy.env()));
    let mut history = new_clone(&host, "web", 8 * MIB);
    let faults = [
        Fault::Disconnect,
        Fault::LoseReply,
        Fault::CutBody(1000),
        Fault::error(503, "SlowDown"),
        Fault::error(200, "InternalError"),
    ];
    let _rules: Vec<_> = (0..)
        .zip(faults)
        .map(|(seed, fault)| {
            let rng = parking_lot::Mutex::new(fastrand::Rng::with_seed(seed));
            proxy.inject(fault, move |_| rng.lock().u8(..25) == 0)
        })
        .collect();

    let mut disk = connect(&host, &["web"]);
    history.scatter(&mut disk, 600);
    assert_same(&read_all(&mut disk), &history.now());
    host.run(&["volume", "gc", "web"]);
    host.run(&["detach", "web"]);
    assert_same(&host.sibling().export("web"), &history.now());
}

#[test]
fn volumes_whose_uploads_hang_do_not_keep_another_from_storing() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = started_small(Host::on_s3(proxy.env()));
    let mut hanging = ["a", "b"].map(|name| new_volume(&host, name, 9 * MIB));
    let (mut disk, mut history) = new_volume(&host, "healthy", MIB);
    let id = host.json(&["volume", "show", "healthy"])["id"].take();
    let stall = proxy.stall(move |put| is_upload(put) && !put.key.contains(id.as_str().unwrap()));
    for (disk, history) in &mut hanging {
        for offset in (0..8 * MIB).step_by(MIB) {
            history.write(disk, offset, MIB);
        }
    }
    stall.wait_for_hits(6);

    history.scatter(&mut disk, 5);
    succeeds(spawn(&host, &["volume", "sync", "healthy"]));
    assert!(
        !host.log().contains("cannot store data"),
        "it waited for a PUT to time out"
    );
    drop(stall);
    assert_same(&host.export("a"), &hanging[0].1.now());
    assert_same(&host.export("b"), &hanging[1].1.now());
}

#[test]
fn no_command_takes_an_unmounted_directory_for_an_empty_store() {
    let host = started(Host::new());
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    history.scatter(&mut disk, 5);
    host.run(&["volume", "sync", "web"]);

    let outage = unmount(&host);
    history.scatter(&mut disk, 5);
    for command in [
        "doctor",
        "volume create new --size 1M",
        "volume list",
        "check",
        "repair",
    ] {
        host.fail(&Vec::from_iter(command.split(' ')));
        assert_eq!(fs::read_dir(host.store()).unwrap().count(), 0, "{command}");
    }
    host.sibling().refuse(&["check"], "no foreblk store");
    drop(outage);
    history.scatter(&mut disk, 5);
    assert_same(&host.export("web"), &history.now());
}
