//! Snapshots, clones, commits and resizes, and what may not be removed while they exist.

use super::*;

const READ_ONLY: Options = Options {
    queues: 1,
    read_only: true,
};

#[test]
fn a_snapshot_of_a_busy_volume_is_a_prefix_with_every_earlier_write() {
    let host = started_small(Host::new());
    let (mut disk, mut history) = new_volume(&host, "web", 4 * MIB);
    history.scatter(&mut disk, 50);
    let mut snapshot = spawn(&host, &["snapshot", "create", "web@busy"]);
    while snapshot.try_wait().unwrap().is_none() {
        history.scatter(&mut disk, 1);
    }
    succeeds(snapshot);
    let at_most = history.writes.len();
    history.fill(&mut disk);
    host.run(&["volume", "gc", "web"]);

    let kept = history.prefix_in(&host.export("web@busy"));
    assert!((50..=at_most).contains(&kept), "{kept}");
    host.refuse(&["snapshot", "create", "web@busy"], "already exists");
    assert_eq!(host.json(&["snapshot", "list", "web"])[0]["name"], "busy");

    // Any number of hosts can serve it, beside the volume itself.
    for reader in [&host, &started(host.sibling())] {
        let socket = reader.attach(&["web@busy"]);
        assert!(Client::try_connect(&socket, Options::default()).is_err());
        let mut frozen = Client::connect_with(&socket, READ_ONLY);
        assert_same(&read_all(&mut frozen), &history.after(kept));
        host.refuse(&["snapshot", "rm", "web@busy"], "a reader on");
        reader.run(&["detach", "web@busy"]);
    }
    host.run(&["snapshot", "rm", "web@busy"]);
    host.refuse(&["attach", "web@busy"], "no snapshot named web@busy");
    assert_same(&read_all(&mut disk), &history.now());
}

#[test]
fn clones_diverge_and_each_keeps_what_it_stands_on() {
    let host = started(Host::new());
    let mut parent = new_clone(&host, "web", 2 * MIB);
    let mut disk = connect(&host, &["web"]);
    parent.scatter(&mut disk, 10);
    host.run(&["snapshot", "create", "web@one"]);
    let before = bytes_in(Path::new(host.store()));
    host.run(&["volume", "create", "child", "--from", "web@one"]);
    assert!(
        bytes_in(Path::new(host.store())) < before + FRAME,
        "a clone copies no data"
    );

    let mut child = parent.fork();
    child.scatter(&mut connect(&host, &["child"]), 10);
    host.run(&["detach", "child"]);
    host.run(&["snapshot", "create", "child@two"]);
    host.run(&["volume", "create", "grandchild", "--from", "child@two"]);
    let mut grandchild = child.fork();
    grandchild.scatter(&mut connect(&host, &["grandchild"]), 10);
    parent.fill(&mut disk);
    host.run(&["volume", "gc", "web"]);
    host.refuse(&["volume", "rm", "web"], "detach it first");
    host.run(&["detach", "web"]);
    host.run(&["detach", "grandchild"]);

    host.refuse(&["image", "rm", "web-image"], "needed by volume web");
    host.refuse(
        &["volume", "rm", "web", "--force"],
        "snapshot web@one, volume child",
    );
    host.refuse(&["snapshot", "rm", "web@one"], "needed by volume child");
    host.refuse(
        &["snapshot", "rm", "child@two"],
        "needed by volume grandchild",
    );
    for (name, history) in [
        ("web", parent),
        ("child", child),
        ("grandchild", grandchild),
    ] {
        assert_same(&host.sibling().export(name), &history.now());
    }

    for [kind, name] in [
        ["volume", "grandchild"],
        ["snapshot", "child@two"],
        ["volume", "child"],
        ["snapshot", "web@one"],
        ["volume", "web"],
        ["image", "web-image"],
    ] {
        host.run(&["check"]);
        host.run(&[kind, "rm", name]);
    }
    let store = Path::new(host.store());
    assert_eq!(files_in(store), EMPTY_STORE.map(|key| store.join(key)));
}

#[test]
fn a_committed_image_outlives_all_that_it_was_made_from() {
    let host = started(Host::new());
    let mut history = new_clone(&host, "web", 2 * MIB);
    let mut disk = connect(&host, &["web"]);
    history.scatter(&mut disk, 10);
    disk.discard(MIB as u64, FRAME as u64);
    let mut golden = history.now();
    golden[MIB..][..FRAME].fill(0);
    host.run(&["snapshot", "create", "web@ready"]);
    history.scatter(&mut disk, 10);

    host.refuse(&["image", "commit", "web", "golden"], "VOLUME@SNAPSHOT");
    host.refuse(
        &["image", "commit", "web@ready", "web-image"],
        "already exists",
    );
    host.run(&["image", "commit", "web@ready", "golden"]);
    host.run(&["detach", "web"]);
    host.run(&["snapshot", "rm", "web@ready"]);
    host.run(&["volume", "rm", "web"]);
    host.run(&["image", "rm", "web-image"]);

    // The name is used again, on the host that has the old volume's frames in its cache.
    host.run(&["volume", "create", "web", "--from", "golden"]);
    assert_same(&read_all(&mut connect(&host, &["web"])), &golden);
}

#[test]
fn a_volume_grows_with_or_without_a_daemon_and_never_shrinks() {
    let mut host = Host::new();
    let mut history = new_clone(&host, "web", MIB);
    host.run(&["snapshot", "create", "web@small"]);
    host.run(&["volume", "resize", "web", "2M"]);
    host.start();
    let mut disk = connect(&host, &["web"]);
    assert_eq!(disk.size(), 2 * MIB as u64);
    assert!(disk.try_read(2 * MIB as u64, BLOCK).is_err());

    host.run(&["volume", "resize", "web", "3M"]);
    history.base.resize(3 * MIB, 0);
    history.write(&mut disk, 3 * MIB - BLOCK, BLOCK);
    host.refuse(&["volume", "resize", "web", "2M"], "grow");
    host.refuse(&["volume", "resize", "web", "17T"], "16 TiB");
    host.restart();
    assert_same(&read_all(&mut reconnect(&host, "web")), &history.now());
    assert_same(&host.export("web@small"), &history.base[..MIB]);
}

#[test]
fn a_snapshot_beside_a_dead_daemon_has_the_writes_in_its_log() {
    let mut host = started(Host::new());
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    history.scatter(&mut disk, 10);
    host.kill();
    host.run(&["snapshot", "create", "web@s"]);
    assert_same(&host.sibling().export("web@s"), &history.now());
    host.restart();
    assert_same(&read_all(&mut reconnect(&host, "web")), &history.now());
}
