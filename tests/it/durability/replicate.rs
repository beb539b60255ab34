//! A replica is always some whole earlier state of its source, and stands on its own.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::*;
use crate::common::host::{fail, succeed};

#[test]
fn a_replica_stands_alone_and_a_second_pass_copies_only_what_is_new() {
    let source = started(Host::new());
    let mut history = new_clone(&source, "web", 4 * MIB);
    let mut disk = connect(&source, &["web"]);
    history.scatter(&mut disk, 20);
    source.run(&["snapshot", "create", "web@s"]);
    let snapshot = history.now();
    history.scatter(&mut disk, 20);

    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let target = started(Host::on_s3(proxy.env()));
    let replicate = || {
        let mut command = source.command(&["replicate", "web", target.store()]);
        command.envs(proxy.env());
        command
    };
    let pass = || succeed(&mut replicate());
    pass();
    assert_same(&target.export("web"), &history.now());
    assert_says(&pass(), &["copied 0 objects"]);
    history.write(&mut disk, 0, BLOCK);
    assert_says(&pass(), &["copied 1 object"]);
    assert_eq!(target.json(&["volume", "show", "web"])["replica"], true);
    source.refuse(&["replicate", "web", source.store()], "name a second one");

    // After a failover the replica has a life of its own, which a stray pass must not undo.
    let mut failed_over = history.fork();
    failed_over.scatter(&mut connect(&target, &["web"]), 20);
    target.run(&["detach", "web"]);
    history.scatter(&mut disk, 20);
    assert_says(&fail(&mut replicate()), &["no longer a replica"]);
    assert_same(&target.export("web"), &failed_over.now());
    assert_same(&target.export("web@s"), &snapshot);
    target.run(&["check"]);
}

#[test]
fn a_pass_that_is_killed_at_any_write_leaves_a_prefix() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut source = started_small(Host::new());
    for (name, value) in proxy.env() {
        source.set_env(name, value);
    }
    let target = Host::on_s3(server.env());
    let (mut disk, mut history) = new_volume(&source, "web", MIB);
    history.fill(&mut disk);
    let replicate = ["replicate", "web", target.store()];
    source.run(&replicate);

    let mut reached = history.writes.len();
    for writes_allowed in 0.. {
        history.fill(&mut disk);
        let is_write = |request: &Request| request.method != "GET";
        let _allowed = proxy.inject_times(writes_allowed, Fault::Exempt, is_write);
        let cut = proxy.inject(Fault::LoseReply, is_write);
        let mut pass = spawn(&source, &replicate);
        wait_until("the pass to be cut", || {
            cut.hits() > 0 || pass.try_wait().unwrap().is_some()
        });
        pass.kill().unwrap();
        let finished = pass.wait().unwrap().success();

        let now = history.prefix_in(&target.export("web"));
        assert!(
            now >= reached,
            "the replica went back from {reached} to {now}"
        );
        reached = now;
        if finished {
            assert!(writes_allowed > 3 && now == history.writes.len());
            break;
        }
        assert!(writes_allowed < 40, "no pass finishes");
    }
    assert!(
        bytes_in(&server.objects_dir()) < 2 * MIB,
        "the killed passes left garbage"
    );
}

#[test]
fn a_follower_beside_the_collector_always_leaves_a_prefix() {
    const SIZE: usize = 4 * MIB;
    let source = started_small(Host::new());
    let target = Host::new();
    let (mut disk, mut history) = new_volume(&source, "web", SIZE);
    history.fill(&mut disk);
    // The slow link makes each pass overlap several collections.
    let follow = ["replicate", "web", target.store(), "--follow"];
    let follower = spawn(
        &source,
        &[&follow[..], &["--emulate-link", "30ms,5MB/s"]].concat(),
    );
    wait_until("a first pass", || {
        target.output(&["volume", "show", "web"]).status.success()
    });

    let mut states = vec![0];
    wait_until("three more passes", || {
        history.scatter(&mut disk, 40);
        source.run(&["volume", "gc", "web"]);
        let now = history.prefix_in(&target.export("web"));
        assert!(Some(&now) >= states.last());
        states.push(now);
        states.dedup();
        states.len() > 4
    });
    wait_until("the replica to catch up", || {
        target.export("web") == history.now()
    });
    kill(Pid::from_raw(follower.id().cast_signed()), Signal::SIGTERM).unwrap();
    succeeds(follower);

    let target = started(target);
    assert_same(&read_all(&mut connect(&target, &["web"])), &history.now());
    target.run(&["volume", "gc", "web"]);
    source.run(&["volume", "gc", "web"]);
    for host in [source, target] {
        assert!(bytes_in(Path::new(host.store())) < SIZE * 3 / 2);
    }
}

#[test]
fn an_image_or_a_snapshot_replicates_and_never_replaces_another_of_its_name() {
    let source = started(Host::new());
    let mut history = new_clone(&source, "web", MIB);
    let mut disk = connect(&source, &["web"]);
    history.scatter(&mut disk, 5);
    source.run(&["snapshot", "create", "web@s"]);
    let snapshot = history.now();
    history.scatter(&mut disk, 5);

    let target = Host::new();
    source.run(&["replicate", "web-image", target.store()]);
    assert_same(&target.export("web-image"), &history.base);
    source.run(&["replicate", "web@s", target.store()]);
    assert_same(&target.export("web@s"), &snapshot);

    let occupied = Host::new();
    let other = random_bytes(77, MIB);
    occupied.import("web-image", &other);
    source.refuse(
        &["replicate", "web-image", occupied.store()],
        "another image named",
    );
    source.run(&["replicate", "web", occupied.store()]);
    assert_same(&occupied.export("web"), &history.now());
    assert_same(&occupied.export("web-image"), &other);
}

#[test]
fn replicating_one_snapshot_keeps_the_replicas_others() {
    let (source, target) = (started_small(Host::new()), Host::new());
    let (mut disk, mut history) = new_volume(&source, "web", MIB);
    let mut states = Vec::new();
    for snapshot in ["web@monday", "web@tuesday"] {
        history.fill(&mut disk);
        source.run(&["snapshot", "create", snapshot]);
        source.run(&["replicate", snapshot, target.store()]);
        states.push((snapshot, history.now()));
    }
    for (snapshot, state) in states {
        assert_same(&target.export(snapshot), &state);
    }
    target.refuse(&["volume", "gc", "web"], "is a replica");

    source.run(&["volume", "resize", "web", "2M"]);
    for what in ["web", "web@tuesday"] {
        source.run(&["replicate", what, target.store()]);
        assert_eq!(target.export("web").len(), 2 * MIB);
    }
}

#[test]
fn a_replica_can_follow_another_that_has_failed_over() {
    let (source, third) = (started_small(Host::new()), Host::new());
    let second = started_small(Host::new());
    let (mut disk, mut history) = new_volume(&source, "web", MIB);
    history.fill(&mut disk);
    source.run(&["replicate", "web", second.store()]);
    source.run(&["replicate", "web", third.store()]);

    history.scatter(&mut connect(&second, &["web"]), 10);
    second.run(&["replicate", "web", third.store()]);
    let third = started_small(third);
    history.scatter(&mut connect(&third, &["web"]), 10);
    third.run(&["detach", "web"]);
    assert_same(&third.export("web"), &history.now());
}

#[test]
fn a_host_that_slept_through_its_replicas_removal_and_return_is_fenced() {
    let (source, sleeper) = (started_small(Host::new()), started_small(Host::new()));
    let (mut disk, mut history) = new_volume(&source, "web", MIB);
    history.fill(&mut disk);
    let replicate = ["replicate", "web", sleeper.store()];
    source.run(&replicate);
    sleeper.attach(&["web"]);
    sleeper.sibling().run(&["volume", "rm", "web", "--force"]);
    source.run(&replicate);
    source.run(&replicate);
    sleeper.refuse(&["volume", "sync", "web"], "fenced");
}

#[test]
fn a_failed_over_volume_that_has_lost_its_name_is_not_taken_for_an_unfinished_copy() {
    let (source, target) = (started_small(Host::new()), started_small(Host::new()));
    let (mut disk, mut history) = new_volume(&source, "web", MIB);
    history.fill(&mut disk);
    source.run(&["snapshot", "create", "web@s"]);
    source.run(&["volume", "create", "db", "--from", "web@s"]);
    source.run(&["replicate", "web", target.store()]);
    history.scatter(&mut connect(&target, &["web"]), 10);
    target.run(&["detach", "web"]);
    target.run(&["volume", "create", "idle", "--size", "1M"]);

    lose_name(target.store(), "volumes/web");
    source.refuse(&["replicate", "web", target.store()], "no longer a replica");
    source.run(&["replicate", "db", target.store()]);
    target.run(&["volume", "gc", "idle"]);
    target.run(&["repair"]);
    assert_same(&target.export("web"), &history.now());

    lose_name(target.store(), "volumes/db");
    let refusal = source.fail(&["replicate", "db", target.store()]);
    assert_says(&refusal, &["has lost its name", "foreblk repair"]);
}

#[test]
fn a_first_pass_puts_back_what_only_a_snapshot_needs() {
    let (source, target) = (started_small(Host::new()), Host::new());
    let (mut disk, mut history) = new_volume(&source, "web", MIB);
    history.fill(&mut disk);
    source.run(&["snapshot", "create", "web@s"]);
    let snapshot = history.now();
    history.fill(&mut disk);
    let replicate = || source.output(&["replicate", "web", target.store()]).status;
    let lose_oldest = |host: &Host, folder: &str| {
        let files = files_in(&stream_of(host, "volume", "web").join(folder));
        let copies = files
            .iter()
            .filter(|f| f.file_stem() == files[0].file_stem());
        copies.for_each(|file| fs::remove_file(file).unwrap());
    };
    assert!(replicate().success());
    for folder in ["objects", "checkpoints"] {
        lose_oldest(&target, folder);
        target.fail(&["export", "web@s", "s.raw"]);
        assert!(replicate().success());
        assert_same(&target.export("web@s"), &snapshot);
    }

    // What the source has lost matters only once the replica lacks it too. The volume still moves on.
    for (host, is_whole) in [(&source, true), (&target, false)] {
        lose_oldest(host, "objects");
        history.scatter(&mut disk, 5);
        assert_eq!(replicate().success(), is_whole);
        assert_same(&target.export("web"), &history.now());
    }
}

#[test]
fn a_first_copy_spares_the_replica_that_another_named_meanwhile() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut source = Host::new();
    let mut quick = source.sibling();
    for (host, environment) in [(&mut source, proxy.env()), (&mut quick, server.env())] {
        for (name, value) in environment {
            host.set_env(name, value);
        }
    }
    let history = new_clone(&source, "web", MIB);
    let target = Host::on_s3(server.env());
    let replicate = ["replicate", "web", target.store()];
    let announcing = proxy.stall(|r| r.is_put() && r.key.contains("/work/"));
    let mut late = spawn(&source, &replicate);
    announcing.wait_for_hits(1);
    quick.run(&replicate);
    drop(announcing);
    let outcome = late.wait().unwrap();
    assert_same(&target.export("web"), &history.now());
    assert!(outcome.success());
}

#[test]
fn a_pass_mends_an_object_that_was_cut_short_in_the_replica() {
    let (source, target) = (started_small(Host::new()), Host::new());
    let (mut disk, mut history) = new_volume(&source, "web", MIB);
    history.fill(&mut disk);
    let replicate = ["replicate", "web", target.store()];
    source.run(&replicate);
    let object = files_in(&stream_of(&target, "volume", "web").join("objects")).remove(0);
    let whole = fs::read(&object).unwrap();
    for length in [0, whole.len() / 2] {
        fs::write(&object, &whole[..length]).unwrap();
        source.run(&replicate);
        assert_same(&target.export("web"), &history.now());
    }
}

#[test]
fn a_replica_that_has_lost_its_manifests_is_refused_until_it_is_removed() {
    let (source, target) = (started_small(Host::new()), Host::new());
    let (mut disk, mut history) = new_volume(&source, "web", MIB);
    history.fill(&mut disk);
    let replicate = ["replicate", "web", target.store()];
    source.run(&replicate);
    fs::remove_dir_all(stream_of(&target, "volume", "web").join("manifests")).unwrap();

    source.refuse(&replicate, "has lost its manifests");
    target.run(&["volume", "rm", "web", "--force"]);
    source.run(&replicate);
    assert_same(&target.export("web"), &history.now());
}
