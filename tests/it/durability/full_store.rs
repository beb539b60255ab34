//! A store that takes no more writes can be freed with the usual commands, under the usual rules.

use super::full_disk::SmallDisk;
use super::metadata::{Family, keys_in};
use super::*;
use crate::common::host::{repository, succeed};

#[test]
fn a_full_directory_is_freed_by_removing_a_volume_a_snapshot_or_an_image() {
    let host = Host::new();
    let small = SmallDisk::under(&host, Path::new(host.store()), 16);
    let family = Family::made_by(host);
    let host = &family.host;
    let when_full = |command: &str| {
        small.fill();
        host.refuse(&["volume", "create", "new", "--size", "1M"], "No space");
        let before = bytes_in(&Path::new(host.store()).join("streams"));
        host.run(&Vec::from_iter(command.split(' ')));
        before - bytes_in(&Path::new(host.store()).join("streams"))
    };

    small.fill();
    host.refuse(&["image", "rm", "base"], "volume web");
    host.refuse(&["volume", "rm", "web", "--force"], "snapshot web@s");
    family.assert_whole(host);
    when_full("volume rm db");
    assert!(when_full("snapshot rm web@s") > 7 * FRAME);
    assert_same(&host.export("web"), &family.web);
    assert!(when_full("volume rm web") > 7 * FRAME);
    assert!(when_full("image rm base") > MIB);
    assert_eq!(keys_in(host), [&["ballast"][..], &EMPTY_STORE].concat());
}

#[test]
fn a_removal_from_a_full_bucket_needs_force_for_a_served_volume_and_fences_its_host() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let owner = started_small(Host::on_s3(proxy.env()));
    let (mut disk, mut history) = new_volume(&owner, "web", MIB);
    history.fill(&mut disk);
    owner.run(&["volume", "sync", "web"]);

    let full = proxy.inject(Fault::error(403, "QuotaExceeded"), Request::is_put);
    let other = owner.sibling();
    other.refuse(&["volume", "rm", "web"], "--force");
    assert_same(&other.export("web"), &history.now());
    other.run(&["volume", "rm", "web", "--force"]);
    assert!(bytes_in(&server.objects_dir()) < FRAME);
    drop(full);
    history.scatter(&mut disk, 1);
    owner.refuse(&["volume", "sync", "web"], "removed");
}

#[test]
fn a_removal_without_writes_gives_way_to_a_clone_or_an_attach_that_it_raced() {
    let server = S3Server::start();
    let (proxy, own_link) = (Proxy::start(&server), Proxy::start(&server));
    let (remover, racer) = (Host::on_s3(proxy.env()), Host::on_s3(own_link.env()));
    let racer = started_small(racer);
    let image = random_bytes(1, MIB);
    racer.import("base", &image);

    let race = |removal: &[&str], rival: &[&str]| {
        let full = proxy.inject(Fault::error(507, "InsufficientStorage"), Request::is_put);
        // The first delete is of mirrors, to make room for a tombstone.
        let _mirrors = proxy.inject_times(1, Fault::Exempt, Request::is_delete);
        let deletes = proxy.stall(Request::is_delete);
        let mut removing = spawn(&remover, removal);
        deletes.wait_for_hits(1);
        racer.run(rival);
        drop((full, deletes));
        assert!(!removing.wait().unwrap().success());
    };
    race(
        &["image", "rm", "base"],
        &["volume", "create", "web", "--from", "base"],
    );
    race(&["volume", "rm", "web"], &["attach", "web"]);
    assert_same(&read_all(&mut reconnect(&racer, "web")), &image);
    racer.run(&["detach", "web"]);
    assert_same(&remover.export("base"), &image);
    assert_says(&remover.run(&["check"]), &["2 sources", "0 problems"]);
}

#[test]
fn a_snapshot_of_a_served_volume_is_freed_while_a_copy_and_a_checkpoint_wait_for_room() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = started_small(Host::on_s3(proxy.env()));
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    history.fill(&mut disk);
    host.run(&["snapshot", "create", "web@old"]);
    history.fill(&mut disk);
    drop(disk);
    host.run(&["detach", "web"]);

    // The next owner has yet to learn what is dead, and has written since the last checkpoint.
    let mut disk = connect(&host, &["web"]);
    for length in [3 * FRAME, 3 * FRAME, 3 * FRAME - BLOCK] {
        history.write(&mut disk, 0, length);
        host.run(&["volume", "sync", "web"]);
    }
    let quota = || Fault::error(403, "QuotaExceeded");
    let copies = proxy.inject(quota(), is_upload);
    let checkpoints = proxy.inject(quota(), |r| r.is_put() && r.key.contains("/checkpoints/"));
    let collection = spawn(&host, &["volume", "gc", "web"]);
    copies.wait_for_hits(1);

    let before = bytes_in(&server.objects_dir());
    succeeds(spawn(&host, &["snapshot", "rm", "web@old"]));
    assert!(bytes_in(&server.objects_dir()) < before - MIB / 2);
    assert_same(&host.sibling().export("web"), &history.now());
    drop((checkpoints, copies));
    succeeds(collection);
    assert_same(&host.sibling().export("web"), &history.now());
}

#[test]
fn a_guest_that_overwrites_its_disk_flat_out_does_not_fill_the_store_with_garbage() {
    const SIZE: usize = 6 * MIB;
    let host = Host::new();
    let _small = SmallDisk::under(&host, Path::new(host.store()), 36);
    let host = started_small(host);
    let (mut disk, mut history) = new_volume(&host, "web", SIZE);
    let mut random = fastrand::Rng::with_seed(1);
    // Small writes leave a little live data in every object for long.
    for _ in 0..200 {
        let tickets: Vec<_> = (0..64)
            .map(|part| {
                let offset = (part * 12 + random.usize(..12)) * 2 * BLOCK;
                disk.start_write(offset as u64, &history.next(offset, 2 * BLOCK))
            })
            .collect();
        tickets
            .into_iter()
            .for_each(|ticket| drop(disk.wait(ticket).unwrap()));
    }
    succeeds(spawn(&host, &["volume", "gc", "web"]));
    assert_same(&host.sibling().export("web"), &history.now());
}

#[test]
fn a_volume_that_has_filled_the_store_is_removed_from_its_own_host() {
    let host = Host::new();
    let _small = SmallDisk::under(&host, Path::new(host.store()), 4);
    let host = started(host);
    let (mut other, mut history) = new_volume(&host, "other", MIB);
    let (mut hog, mut hoard) = new_volume(&host, "hog", 8 * MIB);
    hoard.write(&mut hog, 0, MIB);
    host.run(&["volume", "sync", "hog"]);
    let stream = stream_of(&host, "volume", "hog");
    hoard.fill(&mut hog);
    drop(hog);
    wait_until("the store's refusal", || problem(&host, "hog").is_some());

    wait_until("the guest to be gone", || {
        host.volume_status("hog")["connected"] == false
    });
    succeeds(spawn(&host, &["volume", "rm", "hog", "--force"]));
    host.refuse(&["volume", "show", "hog"], "no volume named");
    assert_purged(&stream);
    let id = stream.file_name().unwrap().to_str().unwrap();
    let logs = files_in(&host.state_dir().join("logs"));
    assert!(!logs.iter().any(|log| log.to_str().unwrap().contains(id)));
    history.fill(&mut other);
    assert_same(&host.export("other"), &history.now());
}

#[test]
fn a_conversion_that_has_no_room_leaves_the_store_to_the_old_release() {
    let host = Host::new();
    let store = Path::new(host.store());
    let small = SmallDisk::under(&host, store, 16);
    let mut tar = host.program("tar");
    tar.args(["--extract", "--no-same-owner", "--keep-directory-symlink"]);
    succeed(
        tar.arg("--file")
            .arg(repository("tests/fixtures/v2.tar.xz")),
    );
    small.fill();
    let ballast = store.join("ballast");
    let file = fs::File::options().write(true).open(&ballast).unwrap();
    // There is room for the first few records.
    (file.set_len(file.metadata().unwrap().len() - (16 << 10))).unwrap();

    let before = keys_in(&host);
    host.refuse(&["upgrade"], "No space");
    assert_eq!(keys_in(&host), before);
    file.set_len(0).unwrap();
    assert_eq!(host.json(&["upgrade"])["volumes"], 2);
}
