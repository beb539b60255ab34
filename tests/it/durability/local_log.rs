//! A host's write log is replayed, refused or kept: never dropped, and never given to another store.

use std::io::Read;
use std::os::unix::fs::FileExt;

use super::*;

/// A dead daemon, whose log alone has ten flushed writes to the volume `web`.
fn dirty_host(before: impl FnOnce(&Host)) -> (Host, History) {
    let mut host = started(Host::new());
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    before(&host);
    let outage = unmount(&host);
    for _ in 0..10 {
        history.scatter(&mut disk, 1);
        disk.flush();
    }
    host.kill();
    drop(outage);
    (host, history)
}

fn segment(host: &Host) -> fs::File {
    let mut files = files_in(&host.state_dir().join("logs")).into_iter();
    let path = files.find(|file| file.extension().is_none()).unwrap();
    fs::File::options()
        .read(true)
        .write(true)
        .open(path)
        .unwrap()
}

/// Wipes the first block of a write, in a log of one segment.
pub fn damage_record_of(host: &Host, data: &[u8]) {
    let (mut segment, mut bytes) = (segment(host), Vec::new());
    segment.read_to_end(&mut bytes).unwrap();
    let page = bytes.chunks(BLOCK).position(|page| *page == data[..BLOCK]);
    let offset = (page.unwrap() * BLOCK) as u64;
    segment.write_all_at(&[0; BLOCK], offset).unwrap();
}

fn assert_whole(host: &Host, history: &History) {
    assert_same(&read_all(&mut reconnect(host, "web")), &history.now());
    assert_eq!(bytes_in(&host.state_dir().join("set-aside")), 0);
}

#[test]
fn an_object_and_a_manifest_that_land_late_lose_no_flushed_write() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut host = started(Host::on_s3(proxy.env()));
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    let uploads = proxy.inject(Fault::Defer, is_upload);
    // The revisions before this one create, attach and retake the volume.
    let is_fourth = |r: &Request| r.is_manifest_put() && r.key.ends_with(&format!("/{:016x}", 4));
    let _beginning = proxy.inject_times(1, Fault::Defer, is_fourth);
    let retaking = proxy.stall(is_fourth);
    history.scatter(&mut disk, 20);
    disk.flush();
    uploads.wait_for_hits(1);
    host.kill();
    // The daemon must not get by on its local copy of the map.
    fs::remove_dir_all(host.state_dir().join("maps")).unwrap();

    // Epoch 2 finds no object. As the next try begins, the object lands, and so does the manifest
    // of epoch 2, which disowns it.
    host.restart();
    retaking.wait_for_hits(1);
    proxy.land_deferred(is_upload);
    proxy.land_deferred(is_fourth);
    drop((uploads, retaking));
    assert_whole(&host, &history);
    assert_same(&host.export("web"), &history.now());
}

#[test]
fn a_segment_whose_header_is_damaged_is_read_without_it() {
    for damage in [&[0xff][..], &[0; BLOCK - 24]] {
        let (mut host, history) = dirty_host(|_| ());
        segment(&host).write_all_at(damage, 24).unwrap();
        host.restart();
        assert_whole(&host, &history);
        assert_says(&host.log(), &["header is damaged"]);
    }
}

#[test]
fn a_segment_that_cannot_be_verified_is_refused_and_kept() {
    let (mut host, history) = dirty_host(|_| ());
    segment(&host).write_all_at(&[0; 2 * BLOCK], 0).unwrap();
    // Nothing else tells that the log had flushed writes.
    fs::remove_dir_all(host.state_dir().join("marks")).unwrap();
    host.restart();
    assert_says(&wait_for_state(&host, "web", "failed"), &["is damaged"]);
    assert_same(
        &read_all(&mut connect(&host, &["web", "--force"])),
        &history.base,
    );
    assert!(bytes_in(&host.state_dir().join("set-aside")) > 0);
}

#[test]
fn a_log_that_has_lost_its_last_flushed_writes_is_refused() {
    let (mut host, _) = dirty_host(|_| ());
    let outage = unmount(&host);
    host.restart();
    host.stop();
    drop(outage);
    segment(&host).set_len(BLOCK as u64).unwrap();
    host.restart();
    assert_says(&wait_for_state(&host, "web", "failed"), &["was flushed"]);
}

#[test]
fn commands_in_a_replica_or_a_copy_of_the_store_leave_the_log_alone() {
    let (mut host, history) = dirty_host(|host| {
        host.run(&["replicate", "web", host.path("replica").to_str().unwrap()]);
        copy_folder(host.store(), host.path("copy"));
    });
    let primary = host.store().to_owned();
    host.set_store(host.path("copy").to_str().unwrap());
    host.run(&["volume", "rm", "web", "--force"]);

    host.set_store(host.path("replica").to_str().unwrap());
    host.restart();
    assert_says(&wait_for_state(&host, "web", "failed"), &["another store"]);
    History::blank(MIB).scatter(&mut connect(&host, &["web"]), 3);
    host.kill();
    host.run(&["volume", "rm", "web", "--force"]);

    host.set_store(&primary);
    host.restart();
    assert_whole(&host, &history);
}

#[test]
fn reading_a_backup_of_the_store_does_not_move_the_log_into_it() {
    let (mut host, history) = dirty_host(|host| copy_folder(host.store(), host.path("copy")));
    let primary = host.store().to_owned();
    host.set_store(host.path("copy").to_str().unwrap());
    for command in [
        &["check"][..],
        &["export", "web", "out.raw"],
        &["snapshot", "create", "web@s"],
    ] {
        assert_says(&host.fail(command), &["was written for", &primary]);
    }

    // A link to the store is no copy.
    std::os::unix::fs::symlink(&primary, host.path("link")).unwrap();
    host.set_store(host.path("link").to_str().unwrap());
    assert_same(&host.export("web"), &history.now());
    host.set_store(&primary);
    host.restart();
    assert_whole(&host, &history);
}

#[test]
fn an_attach_in_an_older_backup_leaves_the_log_alone() {
    let (mut host, history) = dirty_host(|host| {
        copy_folder(host.store(), host.path("backup"));
        host.run(&["volume", "resize", "web", "2M"]);
    });
    let primary = host.store().to_owned();
    host.set_store(host.path("backup").to_str().unwrap());
    host.restart();
    assert_says(&wait_for_state(&host, "web", "failed"), &["back in time"]);
    host.attach(&["web", "--force"]);
    host.run(&["detach", "web"]);

    host.set_store(&primary);
    host.restart();
    assert_same(&host.export("web")[..MIB], &history.now());
}

#[test]
fn an_attach_in_one_replica_leaves_the_log_of_another_alone() {
    let (source, mut host) = (Host::new(), Host::new());
    source.run(&["volume", "create", "web", "--size", "1M"]);
    let (first, second) = (host.store().to_owned(), host.path("second"));
    source.run(&["replicate", "web", &first]);
    source.run(&["replicate", "web", second.to_str().unwrap()]);
    host.start();
    let (mut disk, mut history) = (connect(&host, &["web"]), History::blank(MIB));
    let outage = unmount(&host);
    history.scatter(&mut disk, 5);
    disk.flush();
    host.kill();
    drop(outage);

    host.set_store(second.to_str().unwrap());
    host.restart();
    wait_for_state(&host, "web", "failed");
    host.attach(&["web"]);
    host.run(&["detach", "web"]);

    host.set_store(&first);
    host.restart();
    assert_same(&read_all(&mut connect(&host, &["web"])), &history.now());
}

/// Another host takes the volume of a dirty one, and releases it.
fn take_and_release(host: &Host) {
    let other = started(host.sibling());
    other.attach(&["web", "--force"]);
    other.run(&["detach", "web"]);
}

#[test]
fn a_detach_that_has_to_set_the_log_aside_fails() {
    let (mut host, _) = dirty_host(|_| ());
    take_and_release(&host);
    // This keeps the attachment waiting, so that it does not learn of the takeover.
    let sockets = host.state_dir().join("sockets");
    drop(fs::remove_file(sockets.join("web.sock")));
    fs::create_dir(sockets.join("web.sock")).unwrap();
    host.restart();
    wait_for_state(&host, "web", "waiting");
    assert_says(
        &host.fail(&["detach", "web"]),
        &["may not be in the store", "set-aside"],
    );
}

#[test]
fn repair_takes_back_a_damaged_log_as_far_as_it_goes_and_says_what_is_lost() {
    let (mut host, history) = dirty_host(|_| ());
    take_and_release(&host);
    damage_record_of(&host, &history.writes[5].1);
    host.restart();
    wait_for_state(&host, "web", "failed");
    host.attach(&["web"]);
    host.run(&["detach", "web"]);

    for command in [&["repair", "--dry-run"][..], &["repair"]] {
        let words = ["its last 5 records", "lost: ", "record 6"];
        assert_says(&host.run(command), &words);
    }
    assert_same(&host.export("web"), &history.after(5));
}

#[test]
fn a_store_that_went_back_in_time_is_refused_until_forced() {
    // The backup is from before the attach, from an earlier epoch, and from the same epoch.
    for (attached, restarts) in [(false, 0), (true, 1), (true, 0)] {
        let mut host = started(Host::new());
        host.run(&["volume", "create", "web", "--size", "1M"]);
        if attached {
            host.attach(&["web"]);
        }
        copy_folder(host.store(), host.path("backup"));
        let mut history = History::blank(MIB);
        history.scatter(&mut connect(&host, &["web"]), 5);
        host.run(&["volume", "sync", "web"]);
        (0..restarts).for_each(|_| host.restart());
        host.stop();
        copy_folder(host.path("backup"), host.store());

        host.restart();
        assert_says(&wait_for_state(&host, "web", "failed"), &["back in time"]);
        host.refuse(&["attach", "web"], "back in time");
        assert_same(
            &read_all(&mut connect(&host, &["web", "--force"])),
            &history.base,
        );
    }
}

#[test]
fn a_host_whose_state_directory_was_copied_and_used_is_refused_and_fences_nobody() {
    let (mut host, mut history) = dirty_host(|_| ());
    let mut twin = host.sibling();
    copy_folder(host.state_dir(), twin.state_dir());
    fs::remove_file(twin.state_dir().join("attachments/web")).unwrap();
    twin.start();
    let mut disk = connect(&twin, &["web"]);
    history.scatter(&mut disk, 5);

    host.restart();
    let cause = "a copy of this state directory";
    assert_says(&wait_for_state(&host, "web", "failed"), &[cause]);
    host.refuse(&["attach", "web"], cause);
    history.scatter(&mut disk, 5);
    assert_same(&twin.export("web"), &history.now());
}

#[test]
fn a_log_that_was_left_behind_is_offered_under_another_path_to_its_store() {
    let (mut host, history) = dirty_host(|_| ());
    let other = started(host.sibling());
    other.attach(&["web", "--force"]);
    other.run(&["detach", "web"]);

    let link = host.path("link");
    std::os::unix::fs::symlink(host.store(), &link).unwrap();
    host.set_store(link.to_str().unwrap());
    host.restart();
    wait_for_state(&host, "web", "failed");
    host.attach(&["web"]);
    host.run(&["detach", "web"]);
    assert_says(&host.run(&["repair"]), &["done: store its last"]);
    assert_same(&other.export("web"), &history.now());
}

/// Writes one record after another, and leaves them in the log of a dead daemon.
fn strand_writes(host: &mut Host, history: &mut History, offsets: impl Iterator<Item = usize>) {
    let mut disk = connect(host, &["web"]);
    let _outage = unmount(host);
    for offset in offsets {
        history.write(&mut disk, offset, BLOCK);
        disk.flush();
    }
    host.kill();
}

fn set_log_aside(host: &mut Host, attach: &[&str]) {
    host.restart();
    wait_for_state(host, "web", "failed");
    host.attach(attach);
    host.run(&["detach", "web"]);
    assert!(bytes_in(&host.state_dir().join("set-aside")) > 0);
}

#[test]
fn repair_keeps_a_log_out_of_a_restored_store_that_has_used_its_epoch_again() {
    for by_the_same_host in [false, true] {
        let mut host = started(Host::new());
        host.run(&["volume", "create", "web", "--size", "1M"]);
        copy_folder(host.store(), host.path("backup"));
        let offsets = (0..5).map(|block| block * BLOCK);
        strand_writes(&mut host, &mut History::blank(MIB), offsets);
        if by_the_same_host {
            take_and_release(&host);
            set_log_aside(&mut host, &["web"]);
        }
        copy_folder(host.path("backup"), host.store());

        let (other, mut history) = (started(host.sibling()), History::blank(MIB));
        let writer = if by_the_same_host { &host } else { &other };
        history.write(&mut connect(writer, &["web"]), FRAME, BLOCK);
        writer.run(&["detach", "web"]);
        if !by_the_same_host {
            set_log_aside(&mut host, &["web"]);
        }
        host.output(&["repair"]);
        assert_same(&other.export("web"), &history.now());
    }
}

#[test]
fn repair_keeps_a_drills_log_out_of_a_replica_that_was_copied_again() {
    let (source, mut host) = (started(Host::new()), started(Host::new()));
    let (mut disk, mut history) = new_volume(&source, "web", MIB);
    source.run(&["replicate", "web", host.store()]);
    let offsets = (0..5).map(|block| block * BLOCK);
    strand_writes(&mut host, &mut history.fork(), offsets);
    host.sibling().run(&["volume", "rm", "web", "--force"]);

    history.write(&mut disk, FRAME, BLOCK);
    source.run(&["volume", "sync", "web"]);
    source.run(&["replicate", "web", host.store()]);
    set_log_aside(&mut host, &["web"]);
    host.output(&["repair"]);
    assert_same(&host.export("web"), &history.now());
}

#[test]
fn repair_keeps_a_log_out_of_a_store_that_has_lost_a_resize() {
    let mut host = started(Host::new());
    new_volume(&host, "web", MIB);
    copy_folder(host.store(), host.path("backup"));
    host.run(&["volume", "resize", "web", "2M"]);
    strand_writes(&mut host, &mut History::blank(2 * MIB), [MIB].into_iter());
    copy_folder(host.path("backup"), host.store());
    set_log_aside(&mut host, &["web", "--force"]);
    host.output(&["repair"]);
    assert_same(&host.export("web"), &vec![0; MIB]);
}

#[test]
fn an_archive_beside_a_log_that_was_set_aside_does_not_stop_its_repair() {
    let (mut host, history) = dirty_host(|_| ());
    take_and_release(&host);
    set_log_aside(&mut host, &["web"]);
    let file = files_in(&host.state_dir().join("set-aside")).remove(0);
    fs::write(file.parent().unwrap().with_extension("tar"), "").unwrap();
    host.run(&["repair"]);
    assert_same(&host.export("web"), &history.now());
}

#[test]
fn a_detach_that_is_carried_into_a_replica_fails_and_is_no_failover() {
    for failed_over in [false, true] {
        let (mut host, history) = dirty_host(|host| {
            host.run(&["replicate", "web", host.path("replica").to_str().unwrap()]);
        });
        let primary = host.store().to_owned();
        host.set_store(host.path("replica").to_str().unwrap());
        if failed_over {
            take_and_release(&host);
        }
        // This keeps the attachment waiting, so that it does not learn which store it has.
        let socket = host.state_dir().join("sockets/web.sock");
        drop(fs::remove_file(&socket));
        fs::create_dir(&socket).unwrap();
        host.restart();
        wait_for_state(&host, "web", "waiting");
        host.refuse(&["detach", "web"], "another store");

        host.kill();
        host.set_store(&primary);
        assert_same(&host.export("web"), &history.now());
        if !failed_over {
            host.run(&["replicate", "web", host.path("replica").to_str().unwrap()]);
        }
    }
}

#[test]
fn a_host_that_was_taken_over_does_not_report_its_log_as_stored() {
    let (mut host, _) = dirty_host(|_| ());
    let other = started(host.sibling());
    other.attach(&["web", "--force"]);
    other.run(&["detach", "web"]);
    let logs = host.state_dir().join("logs");
    host.refuse(&["volume", "sync", "web"], logs.to_str().unwrap());
    host.restart();
    wait_for_state(&host, "web", "failed");
    host.fail(&["volume", "sync", "web"]);
}

#[test]
fn a_detach_fails_against_a_copy_of_the_store_that_lacks_its_writes() {
    for is_restarted in [false, true] {
        let mut host = started(Host::new());
        let (mut disk, mut history) = new_volume(&host, "web", MIB);
        copy_folder(host.store(), host.path("stale"));
        history.scatter(&mut disk, 5);
        host.run(&["volume", "sync", "web"]);
        drop(disk);
        if is_restarted {
            host.stop();
        }
        fs::rename(host.store(), host.path("current")).unwrap();
        fs::rename(host.path("stale"), host.store()).unwrap();
        if is_restarted {
            host.restart();
            wait_for_state(&host, "web", "failed");
        }
        host.fail(&["detach", "web"]);
        let current = Host::on(host.path("current").to_str().unwrap());
        assert_same(&current.export("web"), &history.now());
    }
}
