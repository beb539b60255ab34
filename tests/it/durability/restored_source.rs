//! A replica is never moved to a history that lacks what it holds, and never shares an epoch with
//! an earlier copy.

use std::time::SystemTime;

use super::metadata::newest;
use super::*;
use crate::common::host::succeed;

const REFUSAL: &str = "does not descend from what the replica holds";

fn copy_folder(host: &Host, from: &Path, to: &Path) {
    succeed(host.program("cp").arg("-a").args([from, to]));
}

fn back_up(host: &Host) {
    copy_folder(host, Path::new(host.store()), &host.path("backup"));
}

/// Puts the store back, and returns a new host on it, which has no memory of what came after.
fn restore(host: &mut Host) -> Host {
    host.kill();
    fs::remove_dir_all(host.store()).unwrap();
    copy_folder(host, &host.path("backup"), Path::new(host.store()));
    started_small(host.sibling())
}

/// One epoch, with one object that covers the first `length` bytes.
fn write_once(host: &Host, history: &mut History, length: usize) {
    history.write(&mut connect(host, &["web", "--force"]), 0, length);
    host.run(&["detach", "web"]);
}

fn with_one_write() -> (Host, History) {
    let (host, mut history) = (started_small(Host::new()), History::blank(MIB));
    host.run(&["volume", "create", "web", "--size", "1M"]);
    write_once(&host, &mut history, FRAME);
    (host, history)
}

fn replicate(source: &Host, target: &Host) {
    source.sibling().run(&["replicate", "web", target.store()]);
}

#[track_caller]
fn is_refused(source: &Host, what: &str, target: &Host) {
    let contents = || {
        let files = files_in(Path::new(target.store())).into_iter();
        Vec::from_iter(files.map(|file| (fs::read(&file).unwrap(), file)))
    };
    let before = contents();
    source.refuse(&["replicate", what, target.store()], REFUSAL);
    assert!(contents() == before, "the replica was changed");
}

#[test]
fn a_restored_source_is_refused_however_far_it_is_written() {
    let ((mut source, mut history), target) = (with_one_write(), Host::new());
    back_up(&source);
    let mut restored = history.fork();
    write_once(&source, &mut history, BLOCK);
    source.run(&["snapshot", "create", "web@newer"]);
    replicate(&source, &target);
    // The restore comes an hour later.
    for file in files_in(Path::new(target.store())) {
        let earlier = SystemTime::now() - Duration::from_secs(3600);
        fs::File::open(file).unwrap().set_modified(earlier).unwrap();
    }

    let source = restore(&mut source);
    is_refused(&source, "web", &target);
    // The same position, then a later one, and at last no object in common.
    for length in [BLOCK, BLOCK, FRAME] {
        write_once(&source, &mut restored, length);
        is_refused(&source, "web", &target);
    }
    source.run(&["volume", "gc", "web"]);
    is_refused(&source, "web", &target);
    source.run(&["snapshot", "create", "web@other"]);
    is_refused(&source, "web@other", &target);
    assert_same(&target.export("web@newer"), &history.now());

    // The way forward that the message gives.
    let target = started_small(target);
    target.attach(&["web"]);
    target.run(&["detach", "web"]);
    target.run(&["snapshot", "rm", "web@newer"]);
    target.run(&["volume", "rm", "web"]);
    replicate(&source, &target);
    assert_same(&target.export("web"), &restored.now());
}

#[test]
fn a_backup_from_the_middle_of_an_epoch_does_not_pass_for_a_takeover() {
    let ((mut source, mut history), target) = (with_one_write(), Host::new());
    let mut disk = connect(&source, &["web"]);
    history.write(&mut disk, 0, BLOCK);
    source.run(&["volume", "sync", "web"]);
    back_up(&source);
    let mut restored = history.fork();
    history.write(&mut disk, FRAME, BLOCK);
    source.run(&["volume", "sync", "web"]);
    replicate(&source, &target);

    let source = restore(&mut source);
    is_refused(&source, "web", &target);
    for _ in 0..3 {
        write_once(&source, &mut restored, FRAME);
        source.run(&["volume", "gc", "web"]);
        is_refused(&source, "web", &target);
    }
}

#[test]
fn a_restore_that_loses_only_a_snapshot_is_refused() {
    let ((mut source, _), target) = (with_one_write(), Host::new());
    back_up(&source);
    source.run(&["snapshot", "create", "web@newer"]);
    replicate(&source, &target);
    is_refused(&restore(&mut source), "web", &target);
}

#[test]
fn a_clone_from_a_restored_source_does_not_overwrite_its_origins_replica() {
    let ((mut source, mut history), target) = (with_one_write(), Host::new());
    back_up(&source);
    let mut restored = history.fork();
    write_once(&source, &mut history, BLOCK);
    replicate(&source, &target);

    let source = restore(&mut source);
    write_once(&source, &mut restored, BLOCK);
    source.run(&["snapshot", "create", "web@s"]);
    source.run(&["volume", "create", "clone", "--from", "web@s"]);
    source.refuse(&["replicate", "clone", target.store()], REFUSAL);
    assert_same(&target.export("web"), &history.now());
}

#[test]
fn what_an_interrupted_pass_left_of_a_lost_history_is_replaced() {
    for is_first_copy in [true, false] {
        let server = S3Server::start();
        let proxy = Proxy::start(&server);
        let ((mut source, mut history), target) = (with_one_write(), Host::on_s3(server.env()));
        for (name, value) in proxy.env() {
            source.set_env(name, value);
        }
        if !is_first_copy {
            replicate(&source, &target);
        }
        back_up(&source);
        let mut restored = history.fork();
        write_once(&source, &mut history, BLOCK);
        // The first manifest takes the replica, and the second moves it.
        let taking = proxy.inject_times(1, Fault::Exempt, Request::is_manifest_put);
        let cut = proxy.inject(Fault::error(403, "AccessDenied"), Request::is_manifest_put);
        source.fail(&["replicate", "web", target.store()]);
        drop((taking, cut));

        let source = restore(&mut source);
        write_once(&source, &mut restored, BLOCK);
        replicate(&source, &target);
        assert_same(&target.export("web"), &restored.now());
    }
}

#[test]
fn a_takeover_that_cuts_off_an_object_that_was_copied_is_followed() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let (mut old, target) = (started_small(Host::on_s3(proxy.env())), Host::new());
    let (mut disk, mut history) = new_volume(&old, "web", MIB);
    history.fill(&mut disk);
    old.run(&["volume", "sync", "web"]);
    let mut kept = history.fork();

    // The upload lands after the new owner has looked, and before its second manifest does.
    let upload = proxy.stall(is_upload);
    history.write(&mut disk, 0, BLOCK);
    let mut sync = spawn(&old, &["volume", "sync", "web"]);
    upload.wait_for_hits(1);
    old.kill();
    sync.wait().unwrap();
    let new = started_small(old.sibling());
    let _taking = proxy.inject_times(1, Fault::Exempt, Request::is_manifest_put);
    let manifest = proxy.stall(Request::is_manifest_put);
    let attach = spawn(&new, &["attach", "web", "--force", "--preload", "off"]);
    manifest.wait_for_hits(1);
    drop(upload);
    wait_until("the upload to land", || {
        old.sibling().export("web") == history.now()
    });
    replicate(&old, &target);
    assert_same(&target.export("web"), &history.now());
    drop(manifest);
    succeeds(attach);

    kept.write(&mut reconnect(&new, "web"), FRAME, BLOCK);
    new.run(&["volume", "gc", "web"]);
    replicate(&new, &target);
    assert_same(&target.export("web"), &kept.now());
}

#[test]
fn a_replica_follows_a_source_that_is_collected_between_passes() {
    let ((source, mut history), target) = (with_one_write(), Host::new());
    for _ in 0..3 {
        write_once(&source, &mut history, FRAME);
        source.run(&["volume", "gc", "web"]);
        replicate(&source, &target);
        assert_same(&target.export("web"), &history.now());
    }
}

#[test]
fn a_paused_host_from_a_drill_cannot_touch_the_real_failover() {
    let (source, mut history) = with_one_write();
    let drill = started_small(Host::new());
    replicate(&source, &drill);
    let mut drilled = history.fork();
    for _ in 0..3 {
        write_once(&drill, &mut drilled, BLOCK);
    }
    // Any of the drill's own objects and manifests may land again, at any time.
    let stream = stream_of(&drill, "volume", "web");
    let late = ["objects", "manifests", "checkpoints"].map(|folder| files_in(&stream.join(folder)));
    let late = Vec::from_iter(
        late.concat()
            .into_iter()
            .map(|file| (fs::read(&file).unwrap(), file)),
    );
    let land = |folder: &str| {
        for (bytes, file) in late
            .iter()
            .filter(|(_, file)| file.to_str().unwrap().contains(folder))
        {
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, bytes).unwrap();
        }
    };
    drill.run(&["volume", "rm", "web"]);
    for land_first in [false, true] {
        if land_first {
            drill.run(&["volume", "rm", "web"]);
            land("/manifests/");
        }
        replicate(&source, &drill);
        let mut real = history.fork();
        write_once(&drill, &mut real, BLOCK);
        land("/");
        assert_same(&drill.export("web"), &real.now());
    }
    history.write(&mut connect(&source, &["web"]), 0, BLOCK);
    source.refuse(&["replicate", "web", drill.store()], "no longer a replica");
}

#[test]
fn a_source_that_has_only_the_mirror_of_its_manifest_is_followed() {
    let ((source, mut history), target) = (with_one_write(), Host::new());
    replicate(&source, &target);
    let manifests = stream_of(&source, "volume", "web").join("manifests");
    fs::remove_file(newest(&manifests)).unwrap();
    replicate(&source, &target);
    write_once(&source, &mut history, BLOCK);
    replicate(&source, &target);
    assert_same(&target.export("web"), &history.now());
}

#[test]
fn a_collectors_object_that_lands_after_a_detach_may_be_copied_and_then_cut_off() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let (host, target) = (started_small(Host::on_s3(proxy.env())), Host::new());
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    for length in [2 * FRAME, 2 * FRAME - BLOCK] {
        history.write(&mut disk, 0, length);
        host.run(&["volume", "sync", "web"]);
    }
    drop(disk);
    let late = proxy.inject(Fault::Defer, is_upload);
    let mut collection = spawn(&host, &["volume", "gc", "web"]);
    late.wait_for_hits(1);
    host.run(&["detach", "web"]);
    collection.wait().unwrap();
    drop(late);

    // The next owner goes on from where the volume was released.
    let claim = proxy.stall(Request::is_manifest_put);
    let attach = spawn(&host, &["attach", "web", "--preload", "off"]);
    claim.wait_for_hits(1);
    proxy.land_deferred(is_upload);
    replicate(&host, &target);
    drop(claim);
    succeeds(attach);

    history.write(&mut reconnect(&host, "web"), FRAME, BLOCK);
    host.run(&["volume", "sync", "web"]);
    replicate(&host, &target);
    assert_same(&target.export("web"), &history.now());
}
