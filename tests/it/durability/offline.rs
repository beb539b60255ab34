//! A daemon that restarts during an outage goes on with hits and writes, and trusts nothing else.

use super::local_log::damage_record_of;
use super::*;

fn restarts_in<Outage>(mut host: Host, begin: impl FnOnce(&Host) -> Outage, cause: &str) {
    let mut history = new_clone(&host, "web", 16 * MIB);
    let mut disk = connect(&host, &["web"]);
    history.write(&mut disk, 0, MIB);
    host.run(&["volume", "resize", "web", "17M"]);
    history.base.resize(17 * MIB, 0);
    host.run(&["volume", "sync", "web"]);

    let outage = begin(&host);
    for offset in [FRAME, 16 * MIB] {
        host.restart();
        assert_says(&wait_for_state(&host, "web", "serving"), &[cause]);
        disk = reconnect(&host, "web");
        assert_same(&disk.read(0, MIB), &history.now()[..MIB]);
        history.write(&mut disk, offset, BLOCK);
        disk.flush();
    }
    let miss = disk.start_read(12 * MIB as u64, BLOCK);
    let mut sync = spawn(&host, &["volume", "sync", "web"]);
    assert!(disk.poll(A_WHILE).is_empty(), "the miss did not wait");
    assert!(sync.try_wait().unwrap().is_none(), "sync did not wait");

    drop(outage);
    assert_same(
        &disk.wait(miss).unwrap(),
        &history.base[12 * MIB..][..BLOCK],
    );
    succeeds(sync);
    assert_same(&host.sibling().export("web"), &history.now());
    assert_eq!(problem(&host, "web"), None);
}

#[test]
fn a_guest_goes_on_while_the_store_refuses_or_hangs() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    for (store, fault, cause) in [
        (
            "s3://disks/refuses",
            Fault::error(403, "AccessDenied"),
            "AccessDenied",
        ),
        ("s3://disks/hangs", Fault::Stall, "does not answer"),
    ] {
        let mut host = Host::on_s3(proxy.env());
        host.set_store(store);
        restarts_in(started(host), |_| proxy.inject(fault, |_| true), cause);
    }
}

#[test]
fn a_guest_goes_on_while_its_directory_is_not_mounted() {
    restarts_in(started(Host::new()), unmount, "mounted");
}

#[test]
fn a_snapshots_guest_goes_on_too() {
    let mut host = started(Host::new());
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    history.fill(&mut disk);
    host.run(&["snapshot", "create", "web@s"]);
    let socket = host.attach(&["web@s"]);
    let maps = host.state_dir().join("maps");
    let written = |file: &PathBuf| file.extension().is_some_and(|it| it == "map");
    wait_until("both maps", || {
        files_in(&maps).into_iter().filter(written).count() == 2
    });

    let outage = unmount(&host);
    host.restart();
    let read_only = Options {
        read_only: true,
        ..Options::default()
    };
    assert_same(
        &read_all(&mut Client::connect_with(&socket, read_only)),
        &history.now(),
    );
    drop(outage);
    let holds = stream_of(&host, "volume", "web").join("holds");
    wait_until("a new hold", || files_in(&holds).len() >= 2);
    host.refuse(&["snapshot", "rm", "web@s"], "a reader");
}

#[test]
fn a_takeover_during_the_outage_fences_the_guest_and_its_writes_are_kept() {
    let server = S3Server::start();
    let (cut, other) = (Proxy::start(&server), Proxy::start(&server));
    let mut old = started(Host::on_s3(cut.env()));
    let (mut disk, mut history) = new_volume(&old, "web", MIB);
    history.scatter(&mut disk, 5);
    old.run(&["volume", "sync", "web"]);
    let outage = cut.inject(Fault::error(403, "AccessDenied"), |_| true);
    old.restart();
    let mut disk = reconnect(&old, "web");
    history.fork().scatter(&mut disk, 5);

    let new = started(Host::on_s3(other.env()));
    history.scatter(&mut connect(&new, &["web", "--force"]), 5);
    drop(outage);
    assert_says(&wait_for_state(&old, "web", "fenced"), &["another host"]);
    assert!(disk.try_write(0, &[1; BLOCK]).is_err());
    assert_same(&new.export("web"), &history.now());
    assert!(bytes_in(&old.state_dir().join("logs")) > 0);
}

#[test]
fn without_a_sound_copy_of_its_map_a_disk_waits_for_the_store() {
    let mut host = started(Host::new());
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    history.scatter(&mut disk, 5);
    host.run(&["volume", "sync", "web"]);
    host.stop();
    // The last object is cut off.
    let map = files_in(&host.state_dir().join("maps")).remove(0);
    let file = fs::File::options().write(true).open(map).unwrap();
    file.set_len(file.metadata().unwrap().len() - 1).unwrap();

    let outage = unmount(&host);
    host.restart();
    assert_says(&wait_for_state(&host, "web", "waiting"), &["mounted"]);
    drop(outage);
    assert_same(&read_all(&mut reconnect(&host, "web")), &history.now());
}

#[test]
fn an_object_that_landed_just_before_the_restart_stays_and_its_replica_goes_on() {
    let server = S3Server::start();
    let (cut, other) = (Proxy::start(&server), Proxy::start(&server));
    let mut host = started(Host::on_s3(cut.env()));
    let (copier, replica) = (Host::on_s3(other.env()), Host::new());
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    history.scatter(&mut disk, 5);
    host.run(&["volume", "sync", "web"]);

    history.scatter(&mut disk, 1);
    host.run(&["volume", "sync", "web"]);
    let denied = || Fault::error(403, "AccessDenied");
    let unverified = cut.inject(denied(), |request| request.key.contains("/manifests/"));
    history.scatter(&mut disk, 5);
    wait_until("the upload", || copier.export("web") == history.now());
    copier.run(&["replicate", "web", replica.store()]);
    let outage = cut.inject(denied(), |_| true);
    host.restart();
    let mut disk = reconnect(&host, "web");
    history.scatter(&mut disk, 5);

    drop((unverified, outage));
    host.run(&["volume", "sync", "web"]);
    assert_same(&read_all(&mut disk), &history.now());
    copier.run(&["replicate", "web", replica.store()]);
    assert_same(&replica.export("web"), &history.now());
}

#[test]
fn a_volume_that_is_known_to_be_taken_is_not_served_again_in_an_outage() {
    for learns_by_restarting in [true, false] {
        let mut old = started(Host::new());
        let (mut disk, mut history) = new_volume(&old, "web", MIB);
        history.scatter(&mut disk, 5);
        old.run(&["volume", "sync", "web"]);
        started(old.sibling()).attach(&["web", "--force"]);
        if learns_by_restarting {
            old.restart();
            wait_for_state(&old, "web", "failed");
        } else {
            old.refuse(&["volume", "sync", "web"], "fenced");
        }
        old.kill();

        let _outage = unmount(&old);
        old.restart();
        wait_until("the first try", || {
            problem(&old, "web").is_some_and(|problem| problem.contains("mounted"))
        });
        assert_eq!(old.volume_status("web")["state"], "waiting");
    }
}

#[test]
fn a_log_that_has_lost_a_record_which_the_store_may_have_waits_for_the_store() {
    let server = S3Server::start();
    let (cut, other) = (Proxy::start(&server), Proxy::start(&server));
    let (mut host, reader) = (started(Host::on_s3(cut.env())), Host::on_s3(other.env()));
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    history.scatter(&mut disk, 1);
    host.run(&["volume", "sync", "web"]);
    let denied = || Fault::error(403, "AccessDenied");
    let unverified = cut.inject(denied(), |request| request.key.contains("/manifests/"));
    history.scatter(&mut disk, 5);
    wait_until("the upload", || reader.export("web") == history.now());
    host.kill();
    damage_record_of(&host, &history.writes[3].1);

    let outage = cut.inject(denied(), |_| true);
    host.restart();
    wait_until("the first try", || {
        problem(&host, "web").is_some_and(|problem| problem.contains("AccessDenied"))
    });
    assert_eq!(host.volume_status("web")["state"], "waiting");
    drop((unverified, outage));
    assert_same(&read_all(&mut reconnect(&host, "web")), &history.now());
}

#[test]
fn a_migrating_guest_does_not_get_the_disk_that_its_destination_once_had() {
    let mut old = started(Host::new());
    let (mut disk, mut history) = new_volume(&old, "web", MIB);
    history.scatter(&mut disk, 5);
    old.run(&["volume", "sync", "web"]);
    drop(disk);
    let new = started(old.sibling());
    history.scatter(&mut connect(&new, &["web", "--force"]), 5);
    old.refuse(&["detach", "web"], "may not be in the store");
    old.attach(&["web", "--incoming"]);
    old.kill();

    let outage = unmount(&old);
    old.restart();
    wait_until("the first try", || {
        problem(&old, "web").is_some_and(|problem| problem.contains("mounted"))
    });
    assert_eq!(old.volume_status("web")["state"], "waiting");
    drop(outage);
    wait_for_state(&old, "web", "incoming");
}
