//! Garbage goes, and nothing else does.

use std::io::Write;

use super::*;

const SIZE: usize = 8 * MIB;

/// Fills a volume, then overwrites three-quarters of each frame: all objects keep some live data.
fn littered(host: &Host) -> (Client, History) {
    let (mut disk, mut history) = new_volume(host, "web", SIZE);
    history.fill(&mut disk);
    host.run(&["volume", "sync", "web"]);
    litter(&mut disk, &mut history);
    (disk, history)
}

fn litter(disk: &mut Client, history: &mut History) {
    for offset in (0..SIZE).step_by(FRAME) {
        history.write(disk, offset, FRAME / 4 * 3);
    }
}

fn stored_bytes(host: &Host) -> usize {
    bytes_in(&stream_of(host, "volume", "web").join("objects"))
}

/// What the live data takes at 70% live, with a little for headers.
const COLLECTED: usize = SIZE * 100 / 69;

#[test]
fn the_daemon_collects_by_itself_from_its_cache() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = started_small(Host::on_s3(proxy.env()));
    let (mut disk, history) = littered(&host);
    host.run(&["volume", "sync", "web"]);
    assert!(proxy.requests().iter().map(|r| r.bytes_up).sum::<usize>() > COLLECTED);
    wait_until("garbage to go", || {
        bytes_in(&server.objects_dir()) < COLLECTED
    });
    assert!(proxy.bytes_down(is_data) < FRAME);
    assert_same(&read_all(&mut disk), &history.now());
    assert_same(&host.sibling().export("web"), &history.now());
}

#[test]
fn volume_gc_needs_no_daemon_and_no_cache() {
    // A log this large makes objects too large for the daemon to bother with so little garbage.
    let mut writer = Host::new();
    writer.start_with(&["--cache-size", "16M"]);
    let (_disk, history) = littered(&writer);
    writer.run(&["detach", "web"]);
    assert!(stored_bytes(&writer) > COLLECTED);

    let host = writer.sibling();
    let report = host.json(&["volume", "gc", "web"]);
    assert_eq!(report["live_bytes"], SIZE);
    assert!(
        report["total_bytes"].as_u64() <= Some(SIZE as u64 * 4 / 3),
        "{report}"
    );
    assert!(stored_bytes(&host) < COLLECTED);
    assert_eq!(host.json(&["volume", "gc", "web"])["moved_bytes"], 0);
    assert_same(&read_all(&mut connect(&writer, &["web"])), &history.now());
}

#[test]
fn a_write_during_a_collection_is_never_undone() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut host = Host::on_s3(proxy.env());
    host.start_with(&["--cache-size", "1M"]);
    let (mut disk, mut history) = littered(&host);
    host.run(&["volume", "sync", "web"]);

    // The collector has chosen what to move, and is fetching it, when that data is overwritten.
    let fetch = proxy.stall(|request| request.is_get() && is_data(request));
    let collection = spawn(&host, &["volume", "gc", "web"]);
    fetch.wait_for_hits(1);
    history.scatter(&mut disk, 60);
    host.run(&["volume", "sync", "web"]);
    drop(fetch);
    succeeds(collection);

    assert_same(&read_all(&mut disk), &history.now());
    assert_same(&host.sibling().export("web"), &history.now());
}

#[test]
fn what_a_snapshot_keeps_goes_when_the_snapshot_does() {
    let host = started_small(Host::new());
    let (mut disk, mut history) = new_volume(&host, "web", SIZE);
    history.fill(&mut disk);
    host.run(&["snapshot", "create", "web@old"]);
    let old = history.now();
    history.fill(&mut disk);

    let report = host.json(&["volume", "gc", "web"]);
    assert!(report["deferred_objects"].as_u64() > Some(0), "{report}");
    assert_same(&host.export("web@old"), &old);
    host.run(&["detach", "web"]);
    host.sibling().run(&["snapshot", "rm", "web@old"]);
    assert!(stored_bytes(&host) < SIZE + MIB);
    assert_same(&host.export("web"), &history.now());
}

#[test]
fn a_reader_on_another_host_keeps_what_it_is_reading() {
    let server = S3Server::start();
    let (own_link, readers_link) = (Proxy::start(&server), Proxy::start(&server));
    let host = started_small(Host::on_s3(own_link.env()));
    let (mut disk, mut history) = new_volume(&host, "web", SIZE);
    history.fill(&mut disk);
    host.run(&["volume", "gc", "web"]);
    let old = history.now();

    let reader = Host::on_s3(readers_link.env());
    let slow = readers_link.stall(|request| request.is_get() && is_data(request));
    let export = spawn(&reader, &["export", "web", "web.raw"]);
    slow.wait_for_hits(1);
    disk.discard(0, SIZE as u64);
    host.run(&["volume", "gc", "web"]);
    drop(slow);
    succeeds(export);
    assert_same(&fs::read(reader.path("web.raw")).unwrap(), &old);

    host.run(&["volume", "gc", "web"]);
    assert!(bytes_in(&server.objects_dir()) < FRAME);
}

#[test]
fn a_killed_import_is_swept_up_and_a_running_one_is_not() {
    let host = Host::new();
    host.run(&["volume", "create", "web", "--size", "1M"]);
    let store = Path::new(host.store());
    let mut command = host.command(&["image", "import", "-", "base", "--format", "raw"]);
    let mut import = die_with_thread(command.stdin(Stdio::piped()))
        .spawn()
        .unwrap();
    let mut input = import.stdin.take().unwrap();
    let streams = store.join("streams");
    wait_until("the import to store an object", || {
        input.write_all(&random_bytes(1, 4 * MIB)).unwrap();
        bytes_in(&streams) > MIB
    });

    assert_eq!(host.json(&["volume", "gc", "web"])["leftovers"], 0);
    assert!(bytes_in(&streams) > MIB);
    import.kill().unwrap();
    import.wait().unwrap();
    assert_eq!(host.json(&["image", "list"]), serde_json::json!([]));
    assert_eq!(host.json(&["volume", "gc", "web"])["leftovers"], 1);
    assert!(bytes_in(&streams) < FRAME);
}

#[test]
fn a_removal_that_the_store_cuts_short_is_finished_by_the_next_collection() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = started(Host::on_s3(proxy.env()));
    host.run(&["volume", "create", "other", "--size", "1M"]);
    let mut history = new_clone(&host, "web", MIB);
    history.fill(&mut connect(&host, &["web"]));
    host.run(&["detach", "web"]);

    let denied = proxy.inject(Fault::error(403, "AccessDenied"), |r| r.method == "POST");
    host.refuse(&["volume", "rm", "web"], "AccessDenied");
    drop(denied);
    assert!(bytes_in(&server.objects_dir()) > 2 * MIB);
    assert_eq!(host.json(&["volume", "gc", "other"])["leftovers"], 1);
    host.run(&["image", "rm", "web-image"]);
    assert!(bytes_in(&server.objects_dir()) < FRAME);
}

#[test]
fn an_upload_that_lands_after_its_volume_was_removed_is_swept_up() {
    let host = started_small(Host::new());
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    history.scatter(&mut disk, 1);
    host.run(&["volume", "sync", "web"]);
    let stream = stream_of(&host, "volume", "web");
    let other = host.sibling();
    other.run(&["volume", "rm", "web", "--force"]);
    history.fill(&mut disk);
    host.refuse(&["volume", "sync", "web"], "removed");
    assert!(bytes_in(&stream) > MIB);

    other.import("base", &history.now());
    other.run(&["volume", "create", "db", "--from", "base"]);
    assert_eq!(other.json(&["volume", "gc", "db"])["leftovers"], 1);
    assert_purged(&stream);
    assert_same(&other.export("db"), &history.now());
}

/// Rewrites `hot` bytes and one new page after them in each round, with a snapshot after each.
/// Returns the bytes that `volume gc` has moved.
fn snapshot_rounds(host: &Host, hot: usize, rolling: bool, by_command: bool) -> u64 {
    const ROUNDS: usize = 16;
    let (mut disk, mut history) = new_volume(host, "web", SIZE);
    let mut moved = 0;
    for round in 0..ROUNDS {
        history.write(&mut disk, hot + round * BLOCK, BLOCK);
        history.write(&mut disk, 0, hot);
        host.run(&["snapshot", "create", &format!("web@s{round}")]);
        if rolling && round > 0 {
            host.run(&["snapshot", "rm", &format!("web@s{}", round - 1)]);
        }
        if by_command {
            let report = host.json(&["volume", "gc", "web"]);
            moved += report["moved_bytes"].as_u64().unwrap();
        }
    }
    let last = format!("web@s{}", ROUNDS - 1);
    assert_same(&host.export(&last), &history.now());
    assert_same(&read_all(&mut disk), &history.now());
    moved
}

#[test]
fn a_rolling_snapshot_does_not_stop_volume_gc() {
    let host = started(Host::new());
    snapshot_rounds(&host, MIB, true, true);
    let stored = stored_bytes(&host);
    println!("1 MiB live takes {stored} bytes");
    assert!(stored < 3 * MIB, "{stored}");
}

#[test]
fn a_rolling_snapshot_does_not_stop_the_daemon_from_collecting() {
    let host = started(Host::new());
    snapshot_rounds(&host, MIB, true, false);
    let mut round = 15;
    // What has been emptied goes with the last snapshot that maps to it.
    wait_until("the garbage to go", || {
        host.run(&["snapshot", "create", &format!("web@s{}", round + 1)]);
        host.run(&["snapshot", "rm", &format!("web@s{round}")]);
        round += 1;
        stored_bytes(&host) < 3 * MIB
    });
}

#[test]
fn what_permanent_snapshots_use_is_not_copied() {
    let host = started(Host::new());
    assert_eq!(snapshot_rounds(&host, MIB, false, true), 0);
    assert!(stored_bytes(&host) < 17 * MIB);
}

#[test]
fn a_detach_interrupts_a_collection_and_the_next_one_finishes_it() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut host = Host::on_s3(proxy.env());
    host.start_with(&["--cache-size", "1M"]);
    let (disk, history) = littered(&host);
    drop(disk);

    // The collection cannot end while this stands, so a detach that waited for it would not either.
    let fetch = proxy.stall(|request| request.is_get() && is_data(request));
    std::thread::scope(|scope| {
        let collection = scope.spawn(|| host.fail(&["volume", "gc", "web"]));
        fetch.wait_for_hits(1);
        let started = std::time::Instant::now();
        succeeds(spawn(&host, &["detach", "web"]));
        println!("the detach took {:?}", started.elapsed());
        assert_says(&collection.join().unwrap(), &["interrupted", "detached"]);
    });
    drop(fetch);

    let other = host.sibling();
    other.run(&["volume", "gc", "web"]);
    assert!(bytes_in(&server.objects_dir()) < COLLECTED);
    assert_same(&other.export("web"), &history.now());
}

#[test]
fn a_detach_with_a_year_of_snapshots_reads_none_of_them_and_deletes_nothing_of_theirs() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = started(Host::on_s3(proxy.env()));
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    for day in 1..=365 {
        history.write(&mut disk, 0, BLOCK);
        host.run(&["snapshot", "create", &format!("web@day{day}")]);
    }
    drop(disk);
    host.run(&["detach", "web"]);

    // A new owner knows nothing of what the snapshots keep.
    let mut disk = connect(&host, &["web"]);
    for _ in 0..2 {
        history.write(&mut disk, 0, BLOCK);
        host.run(&["volume", "sync", "web"]);
    }
    drop(disk);
    proxy.clear_log();
    host.run(&["detach", "web"]);
    let requests = proxy.requests().len();
    println!("the detach made {requests} requests");
    assert!(requests <= 25, "{requests}");

    let objects = files_in(&server.objects_dir()).into_iter();
    let objects = objects.filter(|file| file.parent().unwrap().ends_with("objects"));
    assert_eq!(objects.count(), 365 + 1);
    for day in [1, 200, 365] {
        assert_same(&host.export(&format!("web@day{day}")), &history.after(day));
    }
}
