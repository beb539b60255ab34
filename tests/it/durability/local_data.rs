//! The state directory gives a guest no wrong byte, and keeps none of a removed volume.

use std::os::unix::fs::FileExt;

use super::*;

/// The file under a folder of the state directory that holds these bytes, and where.
fn find(host: &Host, folder: &str, wanted: &[u8]) -> Option<(PathBuf, u64)> {
    let files = files_in(&host.state_dir().join(folder));
    files.into_iter().find_map(|path| {
        let bytes = fs::read(&path).ok()?;
        let page = (bytes.chunks(BLOCK)).position(|page| page.starts_with(&wanted[..64]))?;
        Some((path, (page * BLOCK) as u64))
    })
}

fn flip_a_bit(host: &Host, folder: &str, page: &[u8]) {
    let (path, offset) = find(host, folder, page).unwrap();
    let file = fs::File::options().write(true).open(path).unwrap();
    file.write_all_at(&[page[100] ^ 1], offset + 100).unwrap();
}

/// Leaves a volume's data in the store and in the cache, and returns that data.
fn write_and_store(host: &Host, name: &str, size: usize) -> (Client, Vec<u8>) {
    let (mut disk, mut history) = new_volume(host, name, size);
    history.fill(&mut disk);
    host.run(&["volume", "sync", name]);
    (disk, history.now())
}

fn is_in(host: &Host, folder: &str, data: &[u8]) -> bool {
    (data.chunks(FRAME)).any(|frame| find(host, folder, frame).is_some())
}

#[test]
fn a_bad_cached_page_is_fetched_again_whether_or_not_it_was_read_before() {
    let host = started(Host::new());
    let (mut disk, data) = write_and_store(&host, "web", MIB);
    // A first read goes through the ring, and a later one through the mapping.
    for page in [BLOCK, 5 * FRAME + 3 * BLOCK] {
        flip_a_bit(&host, "cache", &data[page..]);
        assert_same(&read_all(&mut disk), &data);
    }
    let status = host.volume_status("web");
    assert_eq!(status["errors"], 0);
    assert_eq!(status["reads"].as_u64(), Some(2));
    assert_eq!(status["hits"].as_u64(), Some(0));
    assert_eq!(host.log().matches("a cached frame is damaged").count(), 2);
}

#[test]
fn a_bad_log_page_fails_only_the_reads_of_it() {
    let mut host = Host::new();
    host.start_with(&["--upload-seconds", "600"]);
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    history.write(&mut disk, 0, FRAME);
    let data = history.now();
    flip_a_bit(&host, "logs", &data[BLOCK..]);

    assert!(disk.try_read(BLOCK as u64 + 512, 512).is_err());
    assert!(disk.try_read(0, FRAME).is_err());
    assert_same(&disk.read(0, BLOCK), &data[..BLOCK]);
    assert_says(&host.log(), &["is damaged at byte"]);
    host.refuse(&["volume", "sync", "web"], "damaged");
}

#[test]
fn a_removal_erases_the_cached_data_with_or_without_the_daemon() {
    let mut host = started(Host::new());
    let [first, second, kept] = [("first", 4), ("second", 5), ("kept", 6)].map(|(name, frames)| {
        let (_, data) = write_and_store(&host, name, frames * FRAME);
        host.run(&["detach", name]);
        data
    });
    let image = random_bytes(7, 2 * FRAME);
    host.import("base", &image);
    read_all(&mut connect(&host, &["clone", "--from", "base"]));
    host.run(&["detach", "clone"]);
    host.run(&["volume", "rm", "clone"]);
    assert!(
        [&first, &second, &image]
            .iter()
            .all(|data| is_in(&host, "cache", data))
    );

    host.run(&["volume", "rm", "first"]);
    assert!(!is_in(&host, "cache", &first));
    host.run(&["image", "rm", "base"]);
    assert!(!is_in(&host, "cache", &image));
    host.stop();
    host.run(&["volume", "rm", "second"]);
    assert!(!is_in(&host, "cache", &second));
    assert!(is_in(&host, "cache", &kept));
}

#[test]
fn discarding_an_ephemeral_volume_erases_its_cached_data() {
    let host = started_small(Host::new());
    let mut disk = connect(&host, &["job", "--size", "4M", "--ephemeral"]);
    let mut history = History::blank(4 * MIB);
    history.fill(&mut disk);
    let data = history.now();
    wait_until("the data to be cached", || {
        find(&host, "cache", &data).is_some()
    });
    drop(disk);
    host.run(&["detach", "job"]);
    assert_eq!(find(&host, "", &data), None);
}

#[test]
fn a_sweep_erases_what_another_host_removed_and_sets_its_log_aside() {
    let host = started(Host::new());
    let (_, kept) = write_and_store(&host, "kept", 2 * FRAME);
    host.run(&["detach", "kept"]);
    let (mut disk, stored) = write_and_store(&host, "web", 4 * FRAME);
    host.sibling().run(&["volume", "rm", "web", "--force"]);
    let unstored = random_bytes(1, BLOCK);
    disk.write(0, &unstored);
    drop(disk);
    host.fail(&["detach", "web"]);
    assert!(is_in(&host, "cache", &stored) && is_in(&host, "logs", &unstored));

    host.run(&["volume", "gc", "kept"]);
    assert!(!is_in(&host, "cache", &stored) && !is_in(&host, "logs", &unstored));
    assert!(is_in(&host, "cache", &kept));
    let (segment, _) = find(&host, "set-aside", &unstored).unwrap();
    let log = segment.parent().unwrap().to_str().unwrap();
    assert_eq!(
        host.json(&["status"])["set_aside"],
        serde_json::json!([log])
    );
    assert_says(&host.run(&["status"]), &[log]);
}

#[test]
fn a_restart_does_not_hold_whole_log_files_in_memory() {
    const VOLUMES: usize = 16;
    let mut host = Host::new();
    host.start_with(&["--upload-seconds", "600"]);
    for number in 0..VOLUMES {
        let mut disk = connect(&host, &[&format!("v{number}"), "--size", "1M"]);
        disk.write(0, &random_bytes(1, BLOCK));
    }
    let peak_mib = |host: &Host| {
        let status = fs::read_to_string(format!("/proc/{}/status", host.pid())).unwrap();
        let line = status.lines().find(|line| line.starts_with("VmHWM"));
        let kib = line.unwrap().split_whitespace().nth(1).unwrap();
        kib.parse::<usize>().unwrap() / 1024
    };
    let before = peak_mib(&host);
    host.restart();
    let after = peak_mib(&host);
    // Each log has one file of 16 MiB.
    assert!(after < before + VOLUMES, "{before} MiB, then {after} MiB");
}
