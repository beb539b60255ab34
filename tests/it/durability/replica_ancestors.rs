//! What a replica descends from is copied into streams that others in the target may use or remove.

use super::*;

/// A source with `db`, a clone of `web@s`, and a target bucket that has a link of its own.
struct Rig {
    source: Host,
    target: Host,
    target_link: Proxy,
    snapshot: Vec<u8>,
    server: S3Server,
}

impl Rig {
    /// `before_snapshot` is given the source and the target.
    fn new(before_snapshot: impl FnOnce(&Host, &Host)) -> Self {
        let server = S3Server::start();
        let target_link = Proxy::start(&server);
        let (mut source, target) = (started_small(Host::new()), Host::on_s3(target_link.env()));
        for (name, value) in server.env() {
            source.set_env(name, value);
        }
        let (mut disk, mut history) = new_volume(&source, "web", MIB);
        history.fill(&mut disk);
        before_snapshot(&source, &target);
        source.run(&["snapshot", "create", "web@s"]);
        source.run(&["volume", "create", "db", "--from", "web@s"]);
        Self {
            source,
            target,
            target_link,
            snapshot: history.now(),
            server,
        }
    }
}

#[test]
fn a_sweep_that_pauses_after_deciding_spares_an_ancestor_that_is_needed_again() {
    let rig = Rig::new(|_, _| ());
    let replicate = ["replicate", "db", rig.target.store()];
    rig.source.run(&replicate);
    rig.target.run(&["volume", "rm", "db"]);
    (rig.target).run(&["volume", "create", "idle", "--size", "1M"]);

    // The sweep has found the ancestor nameless, and is about to list what it will delete.
    let whole_stream = format!("streams/{}/", id_of(&rig.source, "volume", "web"));
    let pause = (rig.target_link).stall(move |request| request.lists(&whole_stream));
    let sweeper = spawn(&rig.target, &["volume", "gc", "idle"]);
    pause.wait_for_hits(1);
    rig.source.run(&replicate);
    drop(pause);
    succeeds(sweeper);
    assert_same(&rig.target.export("db"), &rig.snapshot);
}

#[test]
fn a_copy_does_not_rely_on_an_ancestor_that_is_being_removed() {
    let rig = Rig::new(|source, target| {
        source.run(&["replicate", "web", target.store()]);
        let drill = started_small(target.sibling());
        drill.attach(&["web"]);
        drill.run(&["detach", "web"]);
    });
    let deletes = rig.target_link.stall(Request::is_delete);
    let removal = spawn(&rig.target, &["volume", "rm", "web"]);
    deletes.wait_for_hits(1);
    let replicate = ["replicate", "db", rig.target.store()];
    rig.source.refuse(&replicate, "being removed");
    drop(deletes);
    succeeds(removal);
    rig.source.run(&replicate);
    assert_same(&rig.target.export("db"), &rig.snapshot);
}

#[test]
fn a_copy_whose_ancestor_is_deleted_under_it_fails() {
    let mut rig = Rig::new(|_, _| ());
    for (name, value) in rig.target_link.env() {
        rig.source.set_env(name, value);
    }
    let web = stream_of(&rig.source, "volume", "web");
    let streams = rig.server.objects_dir().join("streams");
    let naming = (rig.target_link).stall(|r| r.is_put() && r.key.contains("/names/volumes/db/"));
    let replicate = ["replicate", "db", rig.target.store()];
    let mut copying = spawn(&rig.source, &replicate);
    naming.wait_for_hits(1);
    fs::remove_dir_all(streams.join(web.file_name().unwrap()).join("objects")).unwrap();
    drop(naming);
    assert!(!copying.wait().unwrap().success());
    rig.source.run(&replicate);
    assert_same(&rig.target.export("db"), &rig.snapshot);
}

#[test]
fn a_clone_made_after_a_failover_is_not_copied_into_the_original_volume() {
    let (first, second) = (started_small(Host::new()), started_small(Host::new()));
    let (mut disk, mut history) = new_volume(&first, "web", MIB);
    history.fill(&mut disk);
    first.run(&["snapshot", "create", "web@shared"]);
    first.run(&["replicate", "web", second.store()]);
    let mut failed_over = history.fork();
    failed_over.scatter(&mut connect(&second, &["web"]), 10);
    second.run(&["snapshot", "create", "web@own"]);
    for name in ["shared", "own"] {
        second.run(&["volume", "create", name, "--from", &format!("web@{name}")]);
    }

    let refusal = second.output(&["replicate", "own", first.store()]);
    second.run(&["replicate", "shared", first.store()]);
    for name in ["web", "shared"] {
        assert_same(&first.export(name), &history.now());
    }
    assert!(!refusal.status.success());
    assert_says(&String::from_utf8_lossy(&refusal.stderr), &["failover"]);

    drop(disk);
    first.run(&["detach", "web"]);
    first.run(&["volume", "rm", "shared"]);
    first.run(&["snapshot", "rm", "web@shared"]);
    first.run(&["volume", "rm", "web"]);
    second.run(&["replicate", "own", first.store()]);
    assert_same(&first.export("own"), &failed_over.now());
}
