//! `volume rm` that fails or is raced: the volume stays whole, or nobody gets it again.

use std::time::SystemTime;

use super::*;

/// A released volume `web`, and a running daemon. Each host has a link of its own.
struct Rig {
    remover: Host,
    link: Proxy,
    rival: Host,
    rival_link: Proxy,
    history: History,
    stream: PathBuf,
    server: S3Server,
}

impl Rig {
    fn new() -> Self {
        let server = S3Server::start();
        let (link, rival_link) = (Proxy::start(&server), Proxy::start(&server));
        let rival = started(Host::on_s3(rival_link.env()));
        rival.run(&["volume", "create", "idle", "--size", "1M"]);
        let (mut disk, mut history) = new_volume(&rival, "web", MIB);
        history.scatter(&mut disk, 5);
        drop(disk);
        rival.run(&["detach", "web"]);
        let id = rival.json(&["volume", "show", "web"])["id"].take();
        let streams = server.objects_dir().join("streams");
        Self {
            remover: Host::on_s3(link.env()),
            link,
            rival,
            rival_link,
            history,
            stream: streams.join(id.as_str().unwrap()),
            server,
        }
    }

    /// A host that no proxy holds up.
    fn other(&self) -> Host {
        Host::on_s3(self.server.env())
    }

    fn sweep(&self) -> Value {
        self.other().json(&["volume", "gc", "idle"])["leftovers"].take()
    }

    /// The tombstone of a volume that may have had an owner stays for an hour.
    #[track_caller]
    fn outlast_tombstone(&self) {
        assert_eq!(self.sweep(), 0);
        assert_purged(&self.stream);
        let earlier = SystemTime::now() - Duration::from_secs(3700);
        let tombstone = &files_in(&self.stream)[0];
        (fs::File::open(tombstone).unwrap().set_modified(earlier)).unwrap();
        assert_eq!(self.sweep(), 1);
    }

    #[track_caller]
    fn assert_gone(&self) {
        let intents = self.server.objects_dir().join("work");
        let pointers = pointers_of(self.server.objects_dir(), "volumes/web");
        let left = [files_in(&self.stream), files_in(&intents), pointers].concat();
        assert!(left.is_empty(), "{left:?}");
        assert_eq!(self.other().run(&["volume", "list", "--names"]), "idle");
    }
}

const REMOVE: [&str; 3] = ["volume", "rm", "web"];

#[test]
fn a_removal_that_fails_after_its_tombstone_is_finished_by_the_sweep() {
    let rig = Rig::new();
    let whole_stream = format!("streams/{}/", rig.stream.file_name().unwrap().display());
    let denial = Fault::error(403, "AccessDenied");
    let denied = rig.link.inject(denial, move |r| r.lists(&whole_stream));
    rig.remover.refuse(&REMOVE, "AccessDenied");
    drop(denied);
    rig.rival.refuse(&["attach", "web"], "no volume named");
    assert_eq!(rig.sweep(), 1);
    rig.assert_gone();
}

#[test]
fn a_tombstone_that_lands_although_its_write_failed_is_not_taken_back() {
    for is_held in [false, true] {
        let mut rig = Rig::new();
        if is_held {
            rig.rival.attach(&["web"]);
            rig.rival.kill();
        }
        let late = rig.link.inject(Fault::Defer, Request::is_manifest_put);
        let forced = ["volume", "rm", "web", "--force"];
        rig.remover.refuse(&forced, "may still take effect");
        drop(late);
        rig.link.land_deferred(Request::is_manifest_put);
        (rig.other()).refuse(&["volume", "show", "web"], "no volume named");
        rig.other().run(&REMOVE);
        if is_held {
            rig.outlast_tombstone();
        }
        rig.assert_gone();
    }
}

#[test]
fn of_a_removal_and_an_attach_that_read_one_manifest_only_the_first_to_write_takes_effect() {
    for is_attach_first in [true, false] {
        let rig = Rig::new();
        let burying = rig.link.stall(Request::is_manifest_put);
        let mut removal = spawn(&rig.remover, &REMOVE);
        burying.wait_for_hits(1);
        let taking = rig.rival_link.stall(Request::is_manifest_put);
        let mut attach = spawn(&rig.rival, &["attach", "web", "--force"]);
        taking.wait_for_hits(1);

        if is_attach_first {
            drop(taking);
            succeeds(attach);
            drop(burying);
            assert!(!removal.wait().unwrap().success());
            assert_eq!(rig.sweep(), 0);
            rig.other().refuse(&REMOVE, "--force");
            let mut disk = reconnect(&rig.rival, "web");
            assert_same(&read_all(&mut disk), &rig.history.now());
        } else {
            drop(burying);
            succeeds(removal);
            drop(taking);
            assert!(!attach.wait().unwrap().success());
            rig.assert_gone();
        }
    }
}

#[test]
fn a_removal_whose_last_delete_fails_or_leaves_the_intent_is_finished_by_the_sweep() {
    for is_tombstone_deleted in [false, true] {
        let rig = Rig::new();
        let _first = rig.link.inject_times(1, Fault::Exempt, Request::is_delete);
        let _last = (rig.link).inject(Fault::error(403, "AccessDenied"), Request::is_delete);
        rig.remover.refuse(&REMOVE, "AccessDenied");
        assert!(files_in(&rig.stream.join("objects")).is_empty());
        if is_tombstone_deleted {
            fs::remove_dir_all(rig.stream.join("manifests")).unwrap();
            assert_eq!(rig.sweep(), 1);
        } else {
            rig.outlast_tombstone();
        }
        rig.assert_gone();
    }
}

#[test]
fn a_slow_removal_that_another_has_finished_spares_a_new_volume_of_the_same_name() {
    let mut rig = Rig::new();
    let deleting = rig.link.stall(Request::is_delete);
    let slow = spawn(&rig.remover, &REMOVE);
    deleting.wait_for_hits(1);
    rig.other().run(&REMOVE);
    rig.assert_gone();

    let (mut disk, mut history) = new_volume(&rig.rival, "web", MIB);
    history.scatter(&mut disk, 5);
    drop(deleting);
    succeeds(slow);
    history.scatter(&mut disk, 5);
    rig.rival.restart();
    assert_same(&read_all(&mut reconnect(&rig.rival, "web")), &history.now());
    rig.rival.run(&["check"]);
    assert_same(&rig.other().export("web"), &history.now());
}

#[test]
fn a_slow_removal_spares_a_volume_that_was_renamed_meanwhile() {
    for flags in [&[][..], &["--force"]] {
        let mut rig = Rig::new();
        let burying = rig.link.stall(Request::is_manifest_put);
        let mut slow = spawn(&rig.remover, &[&REMOVE, flags].concat());
        burying.wait_for_hits(1);
        rig.history.scatter(&mut connect(&rig.rival, &["web"]), 5);
        ask_to_rename(&rig.rival, "web", "db");
        rig.rival.run(&["detach", "db"]);
        drop(burying);
        assert!(!slow.wait().unwrap().success());

        assert_eq!(rig.sweep(), 0);
        assert_same(&rig.other().export("db"), &rig.history.now());
        rig.other().run(&["check"]);
        rig.other().run(&["volume", "rm", "db"]);
        rig.assert_gone();
    }
}

#[test]
fn a_forced_removal_of_a_volume_with_no_readable_manifest_is_finished_by_the_sweep() {
    let damages: [fn(PathBuf); 2] = [
        |file| fs::write(file, "noise").unwrap(),
        |file| fs::remove_file(file).unwrap(),
    ];
    for damage in damages {
        let rig = Rig::new();
        (files_in(&rig.stream.join("manifests")).into_iter()).for_each(damage);
        let _denied = (rig.link).inject(Fault::error(403, "AccessDenied"), Request::is_delete);
        (rig.remover).refuse(&["volume", "rm", "web", "--force"], "AccessDenied");
        assert_eq!(rig.sweep(), 1);
        rig.outlast_tombstone();
        rig.assert_gone();
    }
}
