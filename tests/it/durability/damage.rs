//! Damage costs only what it touches, is named by `check`, and never passes for data.

use std::ops::Range;

use serde_json::json;

use super::*;

/// Flips a bit of stored data, which is found by its content. Random data is stored uncompressed.
fn flip_in(folder: &Path, data: &[u8]) -> PathBuf {
    let found = files_in(folder).into_iter().find_map(|file| {
        let mut bytes = fs::read(&file).unwrap();
        let at = bytes
            .windows(32)
            .position(|window| window[0] == data[0] && *window == data[..32])?;
        bytes[at] ^= 1;
        fs::write(&file, bytes).unwrap();
        Some(file)
    });
    found.expect("the data is stored")
}

/// The parts of the disk that fail to read. All else must be right.
fn unreadable(disk: &mut Client, expected: &[u8]) -> Vec<Range<usize>> {
    let mut failed: Vec<Range<usize>> = Vec::new();
    for (offset, expected) in (0..).step_by(FRAME).zip(expected.chunks(FRAME)) {
        let Err(error) = disk
            .try_read(offset as u64, FRAME)
            .map(|data| assert_same(&data, expected))
        else {
            continue;
        };
        assert_eq!(error.raw_os_error(), Some(libc::EIO));
        match failed.last_mut() {
            Some(last) if last.end == offset => last.end += FRAME,
            _ => failed.push(offset..offset + FRAME),
        }
    }
    failed
}

/// The problems that a `check`, which must fail, reports.
fn problems(host: &Host, source: &[&str]) -> Vec<Value> {
    let output = host.output(&[&["check", "--json"], source].concat());
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    report["problems"].as_array().unwrap().clone()
}

#[test]
fn a_corrupt_frame_fails_its_own_range_until_it_is_mended_or_overwritten() {
    let host = started(Host::new());
    let mut history = new_clone(&host, "web", 2 * MIB);
    assert_says(&host.run(&["check"]), &["0 problems"]);
    let objects = stream_of(&host, "image", "web-image").join("objects");
    let bad = 5 * FRAME..6 * FRAME;
    let object = flip_in(&objects, &history.base[bad.start + 100..]);
    let key = object.strip_prefix(host.store()).unwrap().to_str().unwrap();

    let mut disk = connect(&host, &["web"]);
    assert_eq!(
        unreadable(&mut disk, &history.base),
        std::slice::from_ref(&bad)
    );
    assert_says(&host.log(), &[key]);
    let found = problems(&host, &[]);
    assert_eq!(found.len(), 2, "the image and its clone: {found:?}");
    for problem in found {
        assert_eq!(
            (&problem["key"], &problem["fault"]),
            (&json!(key), &json!("corrupt"))
        );
        assert_eq!(problem["ranges"], json!([bad]));
    }
    let printed = String::from_utf8(host.output(&["check", "web"]).stdout).unwrap();
    assert_says(&printed, &[key, &format!("{bad:?}")]);
    host.refuse(&["export", "web", "out.raw"], key);
    assert!(!host.path("out.raw").exists());
    host.refuse(&["replicate", "web", "replica"], key);

    let mut damaged = history.base[bad.start + 100..][..32].to_vec();
    damaged[0] ^= 1;
    flip_in(&objects, &damaged);
    wait_until("the mended frame to be read", || {
        disk.try_read(bad.start as u64, FRAME).is_ok()
    });
    assert_same(&read_all(&mut disk), &history.base);

    flip_in(&objects, &history.base[bad.start + 100..]);
    history.write(&mut disk, bad.start, FRAME);
    assert_same(&host.export("web"), &history.now());
}

#[test]
fn a_missing_or_cut_object_fails_exactly_the_ranges_that_check_names() {
    let writer = started(Host::new());
    let (mut disk, mut history) = new_volume(&writer, "web", 3 * MIB);
    for part in 0..3 {
        history.write(&mut disk, part * MIB, MIB);
        writer.run(&["volume", "sync", "web"]);
    }
    writer.run(&["detach", "web"]);
    let objects = files_in(&stream_of(&writer, "volume", "web").join("objects"));
    fs::remove_file(&objects[0]).unwrap();
    let last = fs::File::options()
        .write(true)
        .open(objects.last().unwrap())
        .unwrap();
    last.set_len(last.metadata().unwrap().len() / 2).unwrap();

    let host = started(writer.sibling());
    let found = problems(&host, &["web"]);
    assert_eq!(
        [&found[0]["fault"], &found[1]["fault"]],
        ["missing", "corrupt"]
    );
    let mut disk = connect(&host, &["web"]);
    let failed = unreadable(&mut disk, &history.now());
    assert_eq!(failed[0], 0..MIB);
    assert!(failed[1].start > 2 * MIB);
    assert_eq!(
        json!(failed),
        json!([found[0]["ranges"][0], found[1]["ranges"][0]])
    );

    // The volume still takes writes, and collecting its garbage does not make the loss worse.
    history.write(&mut disk, 0, 3 * MIB / 4);
    history.write(&mut disk, MIB, 3 * MIB / 4);
    host.run(&["volume", "gc", "web"]);
    let after = unreadable(&mut disk, &history.now());
    assert_eq!(after, [3 * MIB / 4..MIB, failed[1].clone()]);
}

#[test]
fn a_cache_that_cannot_be_read_through_its_mapping_costs_only_a_download() {
    let mut host = started(Host::new());
    let history = new_clone(&host, "web", 2 * MIB);
    let mut disk = connect(&host, &["web"]);
    let mut read_pages = || {
        for at in (0..2 * MIB).step_by(FRAME + 4096) {
            assert_same(&disk.read(at as u64, 4096), &history.base[at..][..4096]);
        }
    };
    // The third time, each page is copied from the mapping.
    (0..3).for_each(|_| read_pages());
    let frames = host.state_dir().join("cache/frames");
    let frames = fs::OpenOptions::new().write(true).open(frames).unwrap();
    frames.set_len(0).unwrap();
    read_pages();
    assert!(host.is_running());
}

#[test]
fn a_corrupt_cache_is_fetched_again() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut host = started(Host::on_s3(proxy.env()));
    let history = new_clone(&host, "web", 2 * MIB);
    assert_same(&read_all(&mut connect(&host, &["web"])), &history.base);
    let cache = host.state_dir().join("cache");
    let fetched_after = |host: &mut Host, damage: &dyn Fn()| {
        host.stop();
        damage();
        proxy.clear_log();
        host.restart();
        assert_same(&read_all(&mut reconnect(host, "web")), &history.base);
        proxy.bytes_down(is_data)
    };

    assert!(
        fetched_after(&mut host, &|| ()) < FRAME,
        "the cache outlives a restart"
    );
    let one_frame = fetched_after(&mut host, &|| drop(flip_in(&cache, &history.base[MIB..])));
    assert!((FRAME..MIB).contains(&one_frame), "{one_frame}");
    let scramble = || {
        for file in files_in(&cache) {
            fs::write(file, random_bytes(9, 100_000)).unwrap();
        }
    };
    assert!(fetched_after(&mut host, &scramble) >= 2 * MIB);
}

#[test]
fn one_broken_volume_does_not_stop_the_others() {
    let mut host = started(Host::new());
    let mut histories = Vec::new();
    for name in ["healthy", "bad-manifest", "bad-checkpoint"] {
        let (mut disk, mut history) = new_volume(&host, name, MIB);
        history.scatter(&mut disk, 10);
        host.run(&["snapshot", "create", &format!("{name}@s")]);
        histories.push(history);
    }
    host.kill();
    let mut damaged = files_in(&stream_of(&host, "volume", "bad-manifest").join("manifests"));
    damaged.extend(files_in(
        &stream_of(&host, "volume", "bad-checkpoint").join("checkpoints"),
    ));
    for file in damaged {
        fs::write(file, "not what was stored").unwrap();
    }

    host.restart();
    assert_says(
        &wait_for_state(&host, "bad-manifest", "failed"),
        &["cannot be read"],
    );
    host.refuse(&["attach", "bad-manifest"], "cannot be read");
    // A checkpoint only shortens recovery, for as long as the objects before it are all there.
    assert_same(
        &read_all(&mut reconnect(&host, "bad-checkpoint")),
        &histories[2].now(),
    );

    let mut disk = reconnect(&host, "healthy");
    histories[0].scatter(&mut disk, 10);
    host.run(&["volume", "gc", "healthy"]);
    assert_same(&host.export("healthy"), &histories[0].now());
    host.run(&["check", "healthy"]);
    let sources: Vec<Value> = problems(&host, &[])
        .iter_mut()
        .map(|p| p["source"].take())
        .collect();
    for source in ["volume:bad-manifest", "bad-checkpoint@s"] {
        assert!(
            sources.contains(&json!(source)),
            "{source} is not in {sources:?}"
        );
    }
    let listed = host.output(&["volume", "list"]);
    assert_says(&String::from_utf8_lossy(&listed.stdout), &["healthy"]);
    assert_says(
        &String::from_utf8_lossy(&listed.stderr),
        &["left out", "/manifests/"],
    );

    host.refuse(&["detach", "bad-manifest"], "may not be in the store");
    host.refuse(&["volume", "rm", "bad-manifest"], "cannot be read");
    host.run(&["volume", "rm", "bad-manifest", "--force"]);
    assert_eq!(host.json(&["volume", "list"]).as_array().unwrap().len(), 2);
}

#[test]
fn one_damaged_record_hides_no_other_image_and_stops_no_collection() {
    let host = Host::new();
    new_clone(&host, "web", MIB);
    host.import("broken", &random_bytes(4, MIB));
    let mut damaged = files_in(&stream_of(&host, "image", "broken").join("manifests"));
    let key = damaged[0]
        .strip_prefix(host.store())
        .unwrap()
        .display()
        .to_string();
    damaged.push(Path::new(host.store()).join(format!("work/{0:032x}/{0:032x}", 1)));
    for path in damaged {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, "not what was stored").unwrap();
    }
    host.import("new", &random_bytes(5, MIB));
    host.run(&["volume", "gc", "web"]);
    let listed = host.output(&["image", "list"]);
    assert_says(
        &String::from_utf8_lossy(&listed.stdout),
        &["new", "web-image"],
    );
    assert_says(&String::from_utf8_lossy(&listed.stderr), &[&key]);
    assert_eq!(problems(&host, &[])[0]["key"], key);
}

#[test]
fn a_damaged_log_is_refused_until_forced_and_then_gives_a_prefix() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut host = started(Host::on_s3(proxy.env()));
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    let outage = proxy.inject(Fault::Disconnect, is_upload);
    for _ in 0..10 {
        history.scatter(&mut disk, 1);
        disk.flush();
    }
    host.kill();
    drop((disk, outage));
    flip_in(&host.state_dir().join("logs"), &history.writes[4].1);

    host.restart();
    assert_says(
        &wait_for_state(&host, "web", "failed"),
        &["is damaged", "--force"],
    );
    host.refuse(&["attach", "web"], "is damaged");
    assert_eq!(
        history.prefix_in(&read_all(&mut connect(&host, &["web", "--force"]))),
        4
    );
    assert!(bytes_in(&host.state_dir().join("set-aside")) > 0);
}

#[test]
fn a_volume_that_has_lost_its_manifest_is_not_taken_for_a_removed_one() {
    let host = started_small(Host::new());
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    history.fill(&mut disk);
    host.run(&["volume", "sync", "web"]);
    let stream = stream_of(&host, "volume", "web");
    fs::remove_dir_all(stream.join("manifests")).unwrap();

    let other = host.sibling();
    other.refuse(&["volume", "rm", "web"], "manifests");
    assert!(bytes_in(&stream) > MIB);
    other.run(&["volume", "rm", "web", "--force"]);
    assert_purged(&stream);
}

#[test]
fn a_listing_fails_for_a_damaged_volume_whose_name_a_stray_file_might_have() {
    let host = Host::new();
    for name in ["db.prod", "web"] {
        host.run(&["volume", "create", name, "--size", "1M"]);
    }
    let stream = stream_of(&host, "volume", "db.prod");
    for file in [
        files_in(&stream),
        pointers_of(host.store(), "volumes/db.prod"),
    ]
    .concat()
    {
        fs::write(file, "not what was stored").unwrap();
    }
    let listed = host.output(&["volume", "list"]);
    assert_eq!(listed.status.code(), Some(1));
    assert_says(&String::from_utf8_lossy(&listed.stdout), &["web"]);
    assert_says(
        &String::from_utf8_lossy(&listed.stderr),
        &["left out", stream.file_name().unwrap().to_str().unwrap()],
    );
}

#[test]
fn no_command_succeeds_once_the_store_has_lost_an_object_that_the_daemon_stored() {
    for lost in [1, 2] {
        let host = started(Host::new());
        let (mut disk, mut history) = new_volume(&host, "web", MIB);
        for frame in 0..3 {
            history.write(&mut disk, frame * FRAME, FRAME);
            host.run(&["volume", "sync", "web"]);
        }
        let objects = files_in(&stream_of(&host, "volume", "web").join("objects"));
        fs::remove_file(&objects[lost]).unwrap();
        let key = objects[lost]
            .strip_prefix(host.store())
            .unwrap()
            .to_str()
            .unwrap();
        host.refuse(&["export", "web", "out.raw"], key);
        host.refuse(&["replicate", "web", "replica"], key);
        assert_eq!(problems(&host, &[])[0]["key"], key);
    }
}

#[test]
fn a_stream_that_the_store_has_lost_whole_is_reported_until_it_is_removed() {
    let host = started_small(Host::new());
    host.import("base", &random_bytes(1, MIB));
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    history.scatter(&mut disk, 5);
    drop(disk);
    host.run(&["detach", "web"]);
    host.run(&["volume", "create", "idle", "--size", "1M"]);
    for (kind, name) in [("volume", "web"), ("image", "base")] {
        fs::remove_dir_all(stream_of(&host, kind, name)).unwrap();
        host.run(&["volume", "gc", "idle"]);
        let checked = host.output(&["check"]);
        assert_eq!(checked.status.code(), Some(1));
        assert_says(&String::from_utf8_lossy(&checked.stdout), &[name]);
        host.fail(&["repair", "--force"]);
        host.fail(&[kind, "list"]);
    }
    host.run(&["volume", "rm", "web", "--force"]);
    host.run(&["image", "rm", "base"]);
    host.run(&["check"]);
}
