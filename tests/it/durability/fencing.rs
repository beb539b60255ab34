//! One writer: refusals, takeovers, and what becomes of the host that lost.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use nix::sys::signal::Signal;

use super::*;

#[test]
fn a_held_volume_is_refused_by_naming_its_holder_and_moves_once_detached() {
    let first = started(Host::new());
    let second = started(first.sibling());
    let (mut disk, mut history) = new_volume(&first, "web", 4 * MIB);
    history.scatter(&mut disk, 20);

    let holder = second.json(&["volume", "show", "web"])["host"].take();
    let held = format!(
        "volume web is served by {} since 20",
        holder.as_str().unwrap()
    );
    assert_says(&second.fail(&["attach", "web"]), &[&held, "--force"]);
    for command in [
        "attach web --read-only",
        "volume rm web",
        "volume resize web 1G",
        "volume gc web",
        "volume sync web",
        "snapshot create web@s",
    ] {
        second.refuse(&command.split(' ').collect::<Vec<_>>(), &held);
    }

    // No refusal has disturbed the holder.
    history.scatter(&mut disk, 20);
    drop(disk);
    first.run(&["detach", "web"]);
    assert_same(&read_all(&mut connect(&second, &["web"])), &history.now());
}

#[test]
fn of_hosts_that_race_for_a_volume_exactly_one_wins() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let hosts = [(); 3].map(|()| started(Host::on_s3(proxy.env())));
    hosts[0].run(&["volume", "create", "web", "--size", "1M"]);

    let claims = proxy.stall(Request::is_manifest_put);
    let racers = hosts.each_ref().map(|host| spawn(host, &["attach", "web"]));
    claims.wait_for_hits(3);
    drop(claims);
    let won = racers.map(|mut racer| racer.wait().unwrap().success());
    assert_eq!(won.iter().filter(|won| **won).count(), 1);
}

#[test]
fn a_manifest_whose_answer_is_lost_is_still_this_hosts_own() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = started(Host::on_s3(proxy.env()));
    // Those of the creation and of the attach.
    let lost = [1, 2].map(|revision| {
        proxy.inject_times(1, Fault::LoseReply, move |r| {
            r.is_manifest_put() && r.key.ends_with(&format!("/{revision:016x}"))
        })
    });
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    assert_eq!(lost.map(|rule| rule.hits()), [1, 1]);
    history.scatter(&mut disk, 5);
    host.run(&["volume", "sync", "web"]);
    assert_same(&host.sibling().export("web"), &history.now());
}

#[test]
fn a_fenced_host_stops_taking_writes_and_its_late_upload_is_never_read() {
    let server = S3Server::start();
    let (old_link, new_link) = (Proxy::start(&server), Proxy::start(&server));
    let old = started(Host::on_s3(old_link.env()));
    let new = started(Host::on_s3(new_link.env()));
    let (mut old_disk, mut old_history) = new_volume(&old, "web", 4 * MIB);
    old_history.scatter(&mut old_disk, 20);
    old.run(&["volume", "sync", "web"]);
    let mut history = old_history.fork();

    let delayed = old_link.stall(is_upload);
    old_history.scatter(&mut old_disk, 20);
    let mut sync = spawn(&old, &["volume", "sync", "web"]);
    delayed.wait_for_hits(1);
    let mut disk = connect(&new, &["web", "--force"]);
    drop(delayed);

    assert!(
        !sync.wait().unwrap().success(),
        "lost writes were reported as stored"
    );
    let why = wait_for_state(&old, "web", "fenced");
    assert_says(&why, &["volume web is fenced", "took it over"]);
    assert_says(&old.log(), &[&why]);
    assert!(old_disk.try_write(0, &[1; BLOCK]).is_err());
    old.refuse(&["snapshot", "create", "web@s"], "fenced");
    old.refuse(&["volume", "gc", "web"], "fenced");
    old.refuse(&["attach", "web", "--force"], "stop its guest");

    // The late object has the very number that the new owner's first one will.
    assert_same(&new.sibling().export("web"), &history.now());
    history.scatter(&mut disk, 20);
    new.run(&["volume", "gc", "web"]);
    assert_same(&new.sibling().export("web"), &history.now());
    let late = old_link.requests().into_iter().rfind(is_upload).unwrap();
    let late = server
        .objects_dir()
        .join(late.key.trim_start_matches("store/"));
    assert!(late.parent().unwrap().exists() && !late.exists());

    drop(old_disk);
    old.refuse(&["detach", "web"], "may not be in the store");
    new.run(&["volume", "sync", "web"]);
}

#[test]
fn a_paused_host_that_wakes_after_a_takeover_and_a_collection_harms_nothing() {
    let old = started_small(Host::new());
    let new = started_small(old.sibling());
    let (mut old_disk, mut old_history) = new_volume(&old, "web", 4 * MIB);
    old_history.fill(&mut old_disk);
    old_history.scatter(&mut old_disk, 300);
    old.signal(Signal::SIGSTOP);

    let mut disk = connect(&new, &["web", "--force"]);
    let inherited = read_all(&mut disk);
    old_history.prefix_in(&inherited);
    let mut history = History::over(inherited);
    history.scatter(&mut disk, 100);
    new.run(&["volume", "gc", "web"]);

    old.signal(Signal::SIGCONT);
    old.refuse(&["volume", "gc", "web"], "fenced");
    assert_same(&new.sibling().export("web"), &history.now());
    new.run(&["check"]);
}

#[test]
fn repair_takes_a_log_back_if_nothing_has_been_written_since() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut old = started(Host::on_s3(proxy.env()));
    let (mut disk, mut history) = new_volume(&old, "web", 4 * MIB);
    history.scatter(&mut disk, 20);
    old.run(&["volume", "sync", "web"]);
    let (stored, outage) = (history.now(), proxy.outage());
    history.scatter(&mut disk, 5);
    disk.flush();
    old.kill();
    drop((disk, outage));

    let new = started(old.sibling());
    new.attach(&["web", "--force"]);
    new.run(&["detach", "web"]);
    old.restart();
    wait_for_state(&old, "web", "failed");
    old.attach(&["web"]);
    let early = old.output(&["repair", "web"]);
    assert!(!early.status.success());
    assert_says(
        &String::from_utf8_lossy(&early.stdout),
        &["detach the volume"],
    );
    old.run(&["detach", "web"]);

    assert_says(
        &old.run(&["repair", "--dry-run"]),
        &["to do: store its last"],
    );
    assert_same(&new.export("web"), &stored);
    assert_says(&old.run(&["repair"]), &["done: store its last"]);
    assert_same(&new.export("web"), &history.now());
    assert_says(&old.run(&["repair"]), &["nothing needs repair"]);
    assert!(bytes_in(&old.state_dir().join("set-aside")) > 0);
}

#[test]
fn repair_keeps_a_log_out_if_other_writes_have_filled_a_hole_up_to_its_first() {
    let mut old = started(Host::new());
    let (mut disk, mut lost) = new_volume(&old, "web", MIB);
    lost.write(&mut disk, 0, BLOCK);
    old.run(&["volume", "sync", "web"]);
    let mut history = lost.fork();
    lost.write(&mut disk, BLOCK, BLOCK);
    // After `volume sync`, the manifest would show that the object is missing.
    wait_until("the upload", || {
        old.volume_status("web")["unstored_bytes"] == 0
    });
    let objects = files_in(&stream_of(&old, "volume", "web").join("objects"));
    let outage = unmount(&old);
    lost.write(&mut disk, 2 * BLOCK, BLOCK);
    disk.flush();
    // The log's marks lag.
    std::thread::sleep(2 * A_WHILE);
    old.kill();
    drop((disk, outage));
    fs::remove_file(objects.last().unwrap()).unwrap();

    // This write gets the number of the one that was lost.
    let new = started(old.sibling());
    history.write(&mut connect(&new, &["web", "--force"]), 3 * BLOCK, BLOCK);
    new.run(&["detach", "web"]);
    old.restart();
    wait_for_state(&old, "web", "failed");
    old.attach(&["web"]);
    old.run(&["detach", "web"]);
    let repair = old.output(&["repair"]);
    assert_says(
        &String::from_utf8_lossy(&repair.stdout),
        &["has changed since"],
    );
    assert_same(&new.export("web"), &history.now());
}

#[test]
fn a_log_left_behind_is_set_aside_and_never_replayed_or_deleted() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut old = started(Host::on_s3(proxy.env()));
    let (mut disk, mut unstored) = new_volume(&old, "web", 4 * MIB);
    unstored.scatter(&mut disk, 20);
    old.run(&["volume", "sync", "web"]);
    let mut history = unstored.fork();
    let outage = proxy.outage();
    unstored.write(&mut disk, 0, BLOCK);
    disk.flush();
    old.kill();
    drop((disk, outage));

    let new = started(old.sibling());
    history.scatter(&mut connect(&new, &["web", "--force"]), 5);
    new.run(&["detach", "web"]);

    // Its guest may still be running, and must not find the disk changed under it.
    old.restart();
    assert_says(&wait_for_state(&old, "web", "failed"), &["another host"]);
    let attached = old.output(&["attach", "web"]);
    let aside = old.state_dir().join("set-aside");
    assert_says(
        &String::from_utf8_lossy(&attached.stderr),
        &[aside.to_str().unwrap()],
    );
    assert_same(&read_all(&mut reconnect(&old, "web")), &history.now());

    old.run(&["detach", "web"]);
    let repair = old.output(&["repair"]);
    assert!(!repair.status.success());
    assert_says(
        &String::from_utf8_lossy(&repair.stdout),
        &["has changed since"],
    );
    assert_same(&old.export("web"), &history.now());
    old.run(&["volume", "rm", "web"]);
    old.restart();
    let (_, lost) = unstored.writes.last().unwrap();
    let holds_it = |file: &PathBuf| {
        fs::read(file)
            .unwrap()
            .windows(64)
            .any(|w| *w == lost[..64])
    };
    assert!(files_in(&aside).iter().any(holds_it));
}

#[test]
fn a_restarted_host_takes_back_its_volume_with_every_acknowledged_write() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut host = started(Host::on_s3(proxy.env()));
    let (mut disk, mut history) = new_volume(&host, "web", 4 * MIB);
    let _nothing_is_stored = proxy.inject(Fault::Disconnect, is_upload);
    for _ in 0..3 {
        history.scatter(&mut disk, 20);
        host.restart();
        disk = reconnect(&host, "web");
        assert_same(&read_all(&mut disk), &history.now());
    }
    started(host.sibling()).refuse(&["attach", "web"], "is served by");
}

#[test]
fn objects_beyond_a_gap_are_ignored_and_later_removed() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut lost = started_small(Host::on_s3(proxy.env()));
    let (mut disk, mut history) = new_volume(&lost, "web", 8 * MIB);
    let second = |request: &Request| is_upload(request) && request.key.ends_with("0002");
    let gap = proxy.inject(Fault::Disconnect, second);
    history.fill(&mut disk);
    let objects = || {
        let files = files_in(&server.objects_dir()).into_iter();
        files
            .filter(|file| file.parent().unwrap().ends_with("objects"))
            .count()
    };
    wait_until("the objects around the gap", || objects() >= 3);
    lost.kill();
    drop((disk, gap));

    let host = started(lost.sibling());
    let kept = history.prefix_in(&read_all(&mut connect(&host, &["web", "--force"])));
    assert!((1..=2 * MIB / FRAME).contains(&kept), "{kept}");
    host.run(&["volume", "gc", "web"]);
    assert_eq!(objects(), 1);
    assert_same(&host.export("web"), &history.after(kept));
}

#[test]
fn a_store_without_create_only_writes_needs_the_flag_and_then_works() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    for (store, fault) in [
        ("s3://disks/ignores", Fault::IgnoreHeader("if-none-match")),
        ("s3://disks/refuses", Fault::error(501, "NotImplemented")),
    ] {
        let _rule = proxy.inject(fault, Request::is_create_only);
        let mut wary = Host::on_s3(proxy.env());
        wary.set_store(store);
        let create = ["volume", "create", "web", "--size", "1M"];
        assert_says(
            &wary.fail(&create),
            &["If-None-Match", "--assume-single-writer"],
        );
        fs::write(wary.path("disk.raw"), random_bytes(1, MIB)).unwrap();
        wary.refuse(
            &["image", "import", "disk.raw", "base"],
            "--assume-single-writer",
        );

        let mut host = wary.sibling();
        let flag = "--assume-single-writer";
        host.run(&[&create[..], &[flag]].concat());
        host.refuse(&[&create[..], &[flag]].concat(), "already exists");
        host.start_with(&[flag, "--cache-size", "16M"]);
        let mut history = History::blank(MIB);
        history.scatter(&mut connect(&host, &["web"]), 5);
        wary.refuse(&["volume", "rm", "web", flag], "is served by");
        host.run(&["detach", "web"]);

        assert_same(&wary.export("web"), &history.now());
        wary.refuse(&["serve", "web"], flag);
    }
}

#[test]
fn a_host_that_waits_for_a_guest_does_not_vouch_for_the_holders_writes() {
    let holder = started(Host::new());
    let mut waiting = started(holder.sibling());
    holder.run(&["volume", "create", "web", "--size", "1M"]);
    waiting.attach(&["web", "--incoming"]);
    waiting.run(&["volume", "sync", "web"]);

    History::blank(MIB).scatter(&mut connect(&holder, &["web"]), 5);
    // With its daemon running, and then without.
    for _ in 0..2 {
        let refusal = waiting.fail(&["volume", "sync", "web"]);
        assert_says(&refusal, &["is served by", "run this command there"]);
        let export = waiting.output(&["export", "web", "web.raw"]);
        assert!(export.status.success());
        let warning = String::from_utf8_lossy(&export.stderr);
        assert_says(&warning, &["last writes may be missing"]);
        waiting.kill();
    }
    holder.run(&["volume", "sync", "web"]);
}

#[test]
fn repair_takes_a_log_back_after_a_collection_but_not_after_a_write_before_it() {
    for is_written in [false, true] {
        let mut old = Host::new();
        old.start_with(&["--cache-size", "1M", "--upload-seconds", "3600"]);
        let (mut disk, mut logged) = new_volume(&old, "web", MIB);
        for block in 0..40 {
            logged.write(&mut disk, block * BLOCK, BLOCK);
            old.run(&["volume", "sync", "web"]);
        }
        let mut history = logged.fork();
        logged.scatter(&mut disk, 5);
        disk.flush();
        old.kill();
        drop(disk);

        let new = started(old.sibling());
        history.scatter(&mut connect(&new, &["web", "--force"]), is_written.into());
        new.run(&["detach", "web"]);
        new.run(&["volume", "gc", "web"]);
        let objects = files_in(&stream_of(&new, "volume", "web").join("objects"));
        let of_old = |file: &PathBuf| file.to_str().unwrap().contains(&format!("/{:016x}-", 1));
        assert!(!objects.iter().any(of_old), "nothing was merged");
        old.restart();
        wait_for_state(&old, "web", "failed");
        old.attach(&["web"]);
        old.run(&["detach", "web"]);

        assert_eq!(old.output(&["repair"]).status.success(), !is_written);
        let expected = if is_written { history } else { logged };
        assert_same(&new.export("web"), &expected.now());
    }
}

#[test]
fn a_forced_attach_that_fails_does_not_hide_the_attach_that_it_raced() {
    let server = S3Server::start();
    let link = Proxy::start(&server);
    let quick = started(Host::on_s3(server.env()));
    let forced = started(Host::on_s3(link.env()));
    quick.run(&["volume", "create", "web", "--size", "1M"]);

    let taking = link.stall(Request::is_manifest_put);
    let mut takeover = spawn(&forced, &["attach", "web", "--force"]);
    taking.wait_for_hits(1);
    let mut history = History::blank(MIB);
    history.write(&mut connect(&quick, &["web"]), 0, BLOCK);
    quick.run(&["volume", "sync", "web"]);
    let denied = link.inject(Fault::error(403, "AccessDenied"), |r| r.lists("/objects/"));
    drop(taking);
    assert!(!takeover.wait().unwrap().success());
    drop(denied);
    quick.refuse(&["volume", "sync", "web"], "fenced");

    forced.refuse(&["attach", "web"], "--force");
    forced.refuse(&["volume", "rm", "web"], "--force");
    let mut disk = connect(&forced, &["web", "--force"]);
    assert_same(&read_all(&mut disk), &history.now());
}

#[test]
fn a_detach_succeeds_though_another_host_attaches_before_it_has_seen_its_release() {
    let server = S3Server::start();
    let link = Proxy::start(&server);
    let first = started(Host::on_s3(link.env()));
    let second = started(Host::on_s3(server.env()));
    let (mut disk, mut history) = new_volume(&first, "web", MIB);
    history.scatter(&mut disk, 5);
    drop(disk);

    let is_released = AtomicBool::new(false);
    let looking = link.stall(move |request| {
        let was_released = is_released.fetch_or(request.is_manifest_put(), SeqCst);
        was_released && request.lists("/manifests/")
    });
    let detach = spawn(&first, &["detach", "web"]);
    looking.wait_for_hits(1);
    let mut disk = connect(&second, &["web"]);
    drop(looking);
    succeeds(detach);
    assert_same(&read_all(&mut disk), &history.now());
}

#[test]
fn a_server_that_stops_honouring_create_only_writes_loses_no_synced_write() {
    for has_first_synced in [false, true] {
        let server = S3Server::start();
        let link = Proxy::start(&server);
        let first = started(Host::on_s3(server.env()));
        let second = started(Host::on_s3(link.env()));
        first.run(&["volume", "create", "web", "--size", "1M"]);
        let id = id_of(&first, "volume", "web");
        let stream = server.objects_dir().join("streams").join(id);

        let taking = link.stall(Request::is_manifest_put);
        let mut attach = spawn(&second, &["attach", "web"]);
        taking.wait_for_hits(1);
        let (mut disk, mut history) = (connect(&first, &["web"]), History::blank(MIB));
        if has_first_synced {
            history.scatter(&mut disk, 5);
            first.run(&["volume", "sync", "web"]);
        }
        // The second host's manifest now takes the place of the first's.
        fs::remove_file(stream.join("manifests/0000000000000002")).unwrap();
        drop(taking);
        assert_eq!(attach.wait().unwrap().success(), !has_first_synced);

        if has_first_synced {
            history.scatter(&mut disk, 5);
            first.run(&["volume", "sync", "web"]);
        } else {
            let mut lost = history.fork();
            history.scatter(&mut reconnect(&second, "web"), 5);
            second.run(&["volume", "sync", "web"]);
            lost.scatter(&mut disk, 1);
            first.refuse(&["volume", "sync", "web"], "fenced");
        }
        assert_same(&second.sibling().export("web"), &history.now());
    }
}

#[test]
fn a_claim_that_came_to_nothing_gives_no_right_to_another_hosts_writes() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let [mut first, second] = [(); 2].map(|()| started(Host::on_s3(proxy.env())));
    let (mut disk, mut history) = new_volume(&first, "web", 4 * MIB);
    history.scatter(&mut disk, 20);
    disk.flush();
    first.kill();
    drop(disk);

    let manifests = proxy.inject(Fault::error(403, "AccessDenied"), |request| {
        request.is_put() && request.key.contains("/manifests/")
    });
    second.fail(&["attach", "web", "--force"]);
    drop(manifests);
    second.refuse(&["attach", "web"], "--force");
    second.refuse(&["volume", "rm", "web"], "--force");
    second.run(&["attach", "web", "--force"]);
}

#[test]
fn a_forced_attach_takes_a_volume_back_before_its_host_has_noticed_the_loss() {
    for protocol in [&[][..], &["--nbd"]] {
        let first = started(Host::new());
        let second = started(first.sibling());
        first.run(&["volume", "create", "web", "--size", "1M"]);
        first.attach(&[&["web"], protocol].concat());
        connect(&second, &["web", "--force"]).write(0, &[2; BLOCK]);
        second.run(&["detach", "web"]);

        first.attach(&[&["web", "--force"], protocol].concat());
        second.refuse(&["attach", "web"], "is served by");
        first.run(&["detach", "web"]);
        assert_eq!(second.export("web")[..BLOCK], [2; BLOCK]);
    }
}
