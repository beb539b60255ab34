//! `volume rm` that fails or is raced: the volume stays whole, or nobody gets it again.

use super::upgrade::released;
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

    #[track_caller]
    fn assert_gone(&self) {
        let intents = self.server.objects_dir().join("intents");
        let left = [files_in(&self.stream), files_in(&intents)].concat();
        assert!(left.is_empty(), "{left:?}");
        assert_eq!(self.other().run(&["volume", "list", "--names"]), "idle");
    }
}

const REMOVE: [&str; 3] = ["volume", "rm", "web"];

fn is_manifest_put(request: &Request) -> bool {
    request.is_put() && request.key.contains("/manifests/")
}

/// A removal's mark is the first manifest of its epoch.
fn is_mark(request: &Request) -> bool {
    is_manifest_put(request) && request.key.contains("-0000000000000000")
}

#[test]
fn a_removal_that_fails_after_its_mark_leaves_the_mark_for_the_sweep() {
    let rig = Rig::new();
    let whole_stream = format!("{}%2F", rig.stream.file_name().unwrap().display());
    let denied = rig
        .link
        .inject(Fault::error(403, "AccessDenied"), move |r| {
            (r.head.target().split('&')).any(|part| part.ends_with(&whole_stream))
        });
    rig.remover.refuse(&REMOVE, "AccessDenied");
    drop(denied);
    rig.rival.refuse(&["attach", "web"], "no volume named");
    assert_eq!(rig.sweep(), 1);
    rig.assert_gone();
}

#[test]
fn a_mark_that_lands_although_its_write_failed_is_not_taken_back() {
    for is_held in [false, true] {
        let mut rig = Rig::new();
        if is_held {
            rig.rival.attach(&["web"]);
            rig.rival.kill();
        }
        let late = rig.link.inject(Fault::Defer, is_mark);
        let forced = ["volume", "rm", "web", "--force"];
        rig.remover.refuse(&forced, "may still take effect");
        drop(late);
        rig.link.land_deferred(is_mark);
        (rig.other()).refuse(&["volume", "show", "web"], "no volume named");
        rig.other().run(&REMOVE);
        rig.assert_gone();
    }
}

#[test]
fn a_mark_that_the_release_takes_back_under_a_second_removal_lets_nobody_in() {
    let rig = Rig::new();
    let _late = rig.link.inject(Fault::Defer, is_mark);
    let taking_back = rig.link.stall(is_manifest_put);
    let old = released(rig.remover.sibling());
    let mut first = spawn(&old, &REMOVE);
    taking_back.wait_for_hits(1);
    rig.link.land_deferred(is_mark);

    let deletes = rig.rival_link.stall(Request::is_delete);
    let second = spawn(&rig.rival, &REMOVE);
    deletes.wait_for_hits(1);
    drop(taking_back);
    assert!(!first.wait().unwrap().success());
    started(rig.other()).refuse(&["attach", "web"], "no volume named");
    drop(deletes);
    succeeds(second);
    rig.assert_gone();
}

#[test]
fn a_mark_is_not_acted_on_while_a_forced_attach_that_missed_it_may_go_on() {
    let rig = Rig::new();
    let marking = rig.link.stall(is_mark);
    let mut removal = spawn(&rig.remover, &REMOVE);
    marking.wait_for_hits(1);
    let opening = rig.rival_link.stall(is_manifest_put);
    let attach = spawn(&rig.rival, &["attach", "web", "--force"]);
    opening.wait_for_hits(1);
    drop(marking);
    assert!(!removal.wait().unwrap().success());

    assert_eq!(rig.sweep(), 0);
    rig.other().refuse(&REMOVE, "--force");
    drop(opening);
    succeeds(attach);
    let mut disk = reconnect(&rig.rival, "web");
    assert_same(&read_all(&mut disk), &rig.history.now());
}

#[test]
fn a_removal_whose_last_delete_leaves_the_claims_is_finished_by_the_sweep() {
    let rig = Rig::new();
    let _first = rig.link.inject_times(1, Fault::Exempt, Request::is_delete);
    let _last = (rig.link).inject(Fault::error(403, "AccessDenied"), Request::is_delete);
    rig.remover.refuse(&REMOVE, "AccessDenied");
    assert!(files_in(&rig.stream.join("objects")).is_empty());
    fs::remove_dir_all(rig.stream.join("manifests")).unwrap();
    assert_eq!(rig.sweep(), 1);
    rig.assert_gone();
}

#[test]
fn a_removal_finishes_what_a_sweep_gave_up_on_meeting_it() {
    let rig = Rig::new();
    let deleting = rig.link.stall(|request| request.is_delete());
    let mut first = spawn(&rig.remover, &REMOVE);
    wait_until("the first removal to mark the volume", || {
        deleting.hits() > 0
    });
    first.kill().unwrap();
    first.wait().unwrap();

    let marking = rig.rival_link.stall(is_mark);
    let mut second = spawn(&rig.rival, &REMOVE);
    wait_until("the second removal's claim", || marking.hits() > 0);
    // As a sweep that had decided before that claim would have, until it saw the new intent.
    fs::remove_file(rig.server.objects_dir().join("volumes/web")).unwrap();
    fs::remove_file(rig.stream.join("mirror/name")).unwrap();
    fs::remove_dir_all(rig.stream.join("epochs")).unwrap();
    drop(marking);
    assert!(second.wait().unwrap().success());
    rig.assert_gone();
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
        // The first two deletes are of the name and its mirror.
        let _name = rig.link.inject_times(2, Fault::Exempt, Request::is_delete);
        let _rest = (rig.link).inject(Fault::error(403, "AccessDenied"), Request::is_delete);
        (rig.remover).refuse(&["volume", "rm", "web", "--force"], "AccessDenied");
        assert_eq!(rig.sweep(), 1);
        rig.assert_gone();
    }
}
