//! `attach --from`: a volume that is served while it is still being created.

use super::metadata::keys_in;
use super::*;

/// An image `base`, and a running daemon behind a proxy.
struct Rig {
    host: Host,
    image: Vec<u8>,
    proxy: Proxy,
    server: S3Server,
}

impl Rig {
    fn new() -> Self {
        let server = S3Server::start();
        let proxy = Proxy::start(&server);
        let (host, image) = (started(Host::on_s3(proxy.env())), random_bytes(1, MIB));
        host.import("base", &image);
        Self {
            host,
            image,
            proxy,
            server,
        }
    }

    /// A host that the proxy does not hold up.
    fn other(&self) -> Host {
        Host::on_s3(self.server.env())
    }

    fn streams(&self) -> usize {
        let files = files_in(&self.server.objects_dir().join("streams"));
        let root = self.server.objects_dir().components().count();
        let streams = files.iter().map(|file| file.components().nth(root + 1));
        std::collections::BTreeSet::from_iter(streams).len()
    }
}

fn is_naming(request: &Request) -> bool {
    request.is_put() && request.key.contains("/names/volumes/")
}

#[test]
fn a_volume_that_attach_created_is_like_any_other() {
    let mut host = started(Host::new());
    let mut image = random_bytes(1, MIB);
    host.import("base", &image);
    let mut disk = connect(&host, &["web", "--from", "base", "--size", "2M"]);
    image.resize(2 * MIB, 0);
    let mut history = History::over(image);
    history.scatter(&mut disk, 10);
    host.restart();
    disk = reconnect(&host, "web");
    assert_same(&read_all(&mut disk), &history.now());
    host.run(&["snapshot", "create", "web@s"]);
    host.refuse(&["image", "rm", "base"], "volume web");

    assert_same(
        &read_all(&mut connect(&host, &["db", "--from", "web@s"])),
        &history.now(),
    );
    assert_eq!(connect(&host, &["blank", "--size", "3M"]).size(), 3 << 20);
    for volume in ["db", "blank", "web"] {
        host.run(&["detach", volume]);
        host.run(&["check"]);
        if volume == "web" {
            host.run(&["snapshot", "rm", "web@s"]);
        }
        host.run(&["volume", "rm", volume]);
    }
    host.run(&["image", "rm", "base"]);
    assert_eq!(keys_in(&host), EMPTY_STORE);
}

#[test]
fn a_creation_that_is_refused_says_why_and_leaves_nothing() {
    let host = started(Host::new());
    new_clone(&host, "web", MIB);
    host.attach(&["busy", "--size", "1M"]);
    host.run(&["volume", "sync", "busy"]);
    let before = keys_in(&host);
    for (command, cause) in [
        ("attach web --from web-image", "volume web already exists"),
        ("attach web --size 1M --ephemeral", "already exists"),
        ("attach busy --from web-image", "already exists"),
        ("attach new --from typo", "no image named typo"),
        ("attach new --from web", "take a snapshot"),
        ("attach new --from web@typo", "no snapshot named"),
        ("attach new --from web-image --size 512", "is less than"),
        ("attach new --size 1000", "512-byte sectors"),
        ("attach new@s --from web-image", "--from new@s"),
        ("attach new --from web-image --force", "cannot be used with"),
        ("attach new --ephemeral", "--from"),
    ] {
        host.refuse(&Vec::from_iter(command.split(' ')), cause);
    }
    assert_eq!(keys_in(&host), before);
    assert_eq!(host.json(&["status"])["volumes"][1], Value::Null);
}

#[test]
fn reads_are_served_at_once_and_writes_and_flushes_only_when_all_is_safe() {
    let rig = Rig::new();
    let steps = [is_hold_put, is_naming, Request::is_manifest_put];
    for (name, step) in ["a", "b", "c"].into_iter().zip(steps) {
        let stalled = rig.proxy.stall(step);
        let mut disk = connect(&rig.host, &[name, "--from", "base", "--no-wait"]);
        stalled.wait_for_hits(1);
        assert_same(&read_all(&mut disk), &rig.image);
        let tickets = [disk.start_flush(), disk.start_write(0, &[1; BLOCK])];
        assert!(disk.poll(A_WHILE).is_empty());
        rig.other()
            .refuse(&["volume", "show", name], "no volume named");
        drop(stalled);
        for ticket in tickets {
            disk.wait(ticket).unwrap();
        }
        rig.other().refuse(&["volume", "rm", name], "is served by");
    }
}

#[test]
fn of_hosts_that_race_for_a_name_one_loses_and_leaves_nothing() {
    let rig = Rig::new();
    let hosts = [&rig.host, &started(rig.host.sibling())];
    let naming = rig.proxy.stall(is_naming);
    let racers = hosts.map(|host| spawn(host, &["attach", "web", "--from", "base"]));
    naming.wait_for_hits(2);
    drop(naming);
    let won = racers.map(|mut racer| racer.wait().unwrap().success());
    assert_ne!(won[0], won[1]);

    let (winner, loser) = (hosts[usize::from(won[1])], hosts[usize::from(won[0])]);
    assert_eq!(loser.json(&["status"])["volumes"][0], Value::Null);
    for folder in ["logs", "marks", "attachments", "sockets"] {
        assert!(files_in(&loser.state_dir().join(folder)).is_empty());
    }
    assert_eq!(rig.streams(), 2);
    let mut history = History::over(rig.image.clone());
    history.scatter(&mut reconnect(winner, "web"), 5);
    winner.run(&["detach", "web"]);
    assert_same(&loser.export("web"), &history.now());
    loser.run(&["volume", "rm", "web"]);
    loser.run(&["image", "rm", "base"]);
}

#[test]
fn a_guest_that_did_not_wait_and_lost_the_name_has_no_write_acknowledged() {
    let rig = Rig::new();
    let naming = rig.proxy.stall(is_naming);
    let mut disk = connect(&rig.host, &["web", "--from", "base", "--no-wait"]);
    let write = disk.start_write(0, &[1; BLOCK]);
    assert!(disk.poll(Duration::ZERO).is_empty());
    naming.wait_for_hits(1);
    (rig.other()).run(&["volume", "create", "web", "--size", "1M"]);
    drop(naming);
    assert!(disk.wait(write).is_err());
    assert_says(&wait_for_state(&rig.host, "web", "failed"), &["exists"]);
    assert_same(&rig.other().export("web"), &vec![0; MIB]);
}

#[test]
fn a_source_that_is_removed_before_it_is_held_fails_the_attach() {
    for flags in [&[][..], &["--ephemeral"]] {
        let rig = Rig::new();
        let hold = rig.proxy.stall(|r| r.is_put() && r.key.contains("/holds/"));
        let command = [&["attach", "web", "--from", "base"], flags].concat();
        let mut attach = spawn(&rig.host, &command);
        hold.wait_for_hits(1);
        rig.other().run(&["image", "rm", "base"]);
        drop(hold);
        assert!(!attach.wait().unwrap().success());
        assert_eq!(rig.host.json(&["status"])["volumes"][0], Value::Null);
        assert_eq!(rig.streams(), 0);
    }
}

#[test]
fn another_host_spares_a_volume_that_is_being_created_and_is_fenced_by_it() {
    let rig = Rig::new();
    let other = started(rig.other());
    other.run(&["volume", "create", "idle", "--size", "1M"]);
    let naming = rig.proxy.stall(is_naming);
    let attach = spawn(&rig.host, &["attach", "web", "--from", "base"]);
    naming.wait_for_hits(1);
    other.run(&["volume", "gc", "idle"]);
    other.refuse(&["image", "rm", "base"], "volume web");
    drop(naming);
    succeeds(attach);

    let mut history = History::over(rig.image.clone());
    history.scatter(&mut reconnect(&rig.host, "web"), 5);
    rig.host.run(&["volume", "sync", "web"]);
    other.run(&["volume", "gc", "idle"]);
    other.refuse(&["attach", "web"], "is served by");
    let taken = read_all(&mut connect(&other, &["web", "--force"]));
    assert_same(&taken, &history.now());
    rig.host.refuse(&["volume", "sync", "web"], "fenced");
}

#[test]
fn an_attach_that_was_overtaken_by_a_removal_fails_and_leaves_nothing() {
    let rig = Rig::new();
    let remover = rig.other();
    remover.run(&["volume", "create", "web", "--from", "base"]);
    let taking = rig.proxy.stall(Request::is_manifest_put);
    let mut attach = spawn(&rig.host, &["attach", "web"]);
    taking.wait_for_hits(1);
    remover.run(&["volume", "rm", "web"]);
    drop(taking);
    assert!(!attach.wait().unwrap().success());
    assert_eq!(rig.streams(), 1);
}

#[test]
fn repair_leaves_the_hold_of_a_clone_whose_intent_is_still_on_its_way() {
    let rig = Rig::new();
    let intent = (rig.proxy).stall(|r| r.is_put() && r.key.contains("/work/"));
    let create = spawn(&rig.host, &["volume", "create", "web", "--from", "base"]);
    let is_hold = |file: &PathBuf| file.parent().unwrap().ends_with("holds");
    wait_until("the hold", || {
        files_in(&rig.server.objects_dir()).iter().any(is_hold)
    });
    rig.other().run(&["repair"]);
    rig.other().refuse(&["image", "rm", "base"], "volume web");
    drop(intent);
    succeeds(create);
}

#[test]
fn a_creation_that_stored_its_hold_and_no_manifest_is_swept() {
    let rig = Rig::new();
    rig.host.run(&["volume", "create", "idle", "--size", "1M"]);
    let denied = rig.proxy.inject(Fault::error(403, "AccessDenied"), |r| {
        r.is_delete() || r.is_put() && r.key.contains("/manifests/")
    });
    (rig.host).refuse(&["attach", "web", "--from", "base"], "AccessDenied");
    drop(denied);
    assert_eq!(rig.host.json(&["volume", "gc", "idle"])["leftovers"], 1);
    rig.host.run(&["image", "rm", "base"]);
}

/// Gives a running host the volume `web`, with a snapshot `s` whose data nothing else needs.
fn overwritten_snapshot(owner: &Host) -> Vec<u8> {
    let (mut disk, mut history) = new_volume(owner, "web", MIB);
    history.fill(&mut disk);
    owner.run(&["snapshot", "create", "web@s"]);
    let snapshot = history.now();
    history.fill(&mut disk);
    owner.run(&["volume", "sync", "web"]);
    snapshot
}

fn is_hold_put(request: &Request) -> bool {
    request.is_put() && request.key.contains("/holds/")
}

#[test]
fn a_snapshot_that_is_removed_before_it_is_held_fails_the_attach() {
    let rig = Rig::new();
    let owner = started(rig.other());
    overwritten_snapshot(&owner);
    // The first clone has to find the manifest, and the second knows where it is.
    for knows_manifest in [false, true] {
        if knows_manifest {
            owner.run(&["snapshot", "create", "web@s"]);
            rig.host.attach(&["a", "--from", "web@s", "--ephemeral"]);
            rig.host.run(&["detach", "a"]);
        }
        rig.proxy.clear_log();
        let hold = rig.proxy.stall(is_hold_put);
        let mut attach = spawn(&rig.host, &["attach", "db", "--from", "web@s"]);
        hold.wait_for_hits(1);
        owner.run(&["snapshot", "rm", "web@s"]);
        drop(hold);
        assert!(!attach.wait().unwrap().success());
        assert_eq!(rig.proxy.count(Request::is_manifest_put), 0);
        assert!(pointers_of(rig.server.objects_dir(), "volumes/db").is_empty());
        assert_eq!(rig.streams(), 2);
        let files = files_in(&rig.server.objects_dir());
        let is_hold = |file: &PathBuf| file.parent().unwrap().ends_with("holds");
        assert!(!files.iter().any(is_hold));
    }
}

#[test]
fn a_clones_hold_keeps_a_snapshot_whose_removal_came_too_early_to_see_it() {
    let rig = Rig::new();
    let link = Proxy::start(&rig.server);
    let owner = started(Host::on_s3(link.env()));
    let snapshot = overwritten_snapshot(&owner);
    let forgetting = link.stall(Request::is_manifest_put);
    let removal = spawn(&owner, &["snapshot", "rm", "web@s"]);
    forgetting.wait_for_hits(1);

    rig.host.attach(&["db", "--from", "web@s"]);
    drop(forgetting);
    succeeds(removal);
    owner.run(&["volume", "gc", "web"]);
    assert_same(&rig.other().export("db"), &snapshot);
}

#[test]
fn a_daemon_clones_the_snapshot_that_has_the_name_now() {
    let host = started(Host::new());
    let owner = started(host.sibling());
    let (mut disk, mut history) = new_volume(&owner, "web", MIB);
    for name in ["a", "b"] {
        history.scatter(&mut disk, 5);
        owner.run(&["snapshot", "create", "web@s"]);
        let mut clone = connect(&host, &[name, "--from", "web@s"]);
        assert_same(&read_all(&mut clone), &history.now());
        host.run(&["detach", name]);
        host.run(&["volume", "rm", name]);
        owner.run(&["snapshot", "rm", "web@s"]);
    }
    host.refuse(&["attach", "c", "--from", "web@s"], "no snapshot named");
}

#[test]
fn a_clone_of_a_snapshot_that_is_refused_leaves_no_hold() {
    let host = started(Host::new());
    new_clone(&host, "web", MIB);
    host.run(&["snapshot", "create", "web@s"]);
    let before = keys_in(&host);
    fs::write(host.path("file"), "").unwrap();
    for (command, cause) in [
        ("attach db --from web@s --socket file/db.sock", "file"),
        ("volume create db --from web@s --size 512", "is less than"),
        ("volume create db --from web@typo", "no snapshot named"),
        ("volume create web --from web@s", "already exists"),
        (
            "volume create db --from web@s --size 1049088 --sector-size 4096",
            "4096-byte sectors",
        ),
    ] {
        host.refuse(&Vec::from_iter(command.split(' ')), cause);
        assert_eq!(keys_in(&host), before, "{command}");
    }
}
