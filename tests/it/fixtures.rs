//! What a release has stored opens whole in every later one.
//!
//! `tests/fixtures` has an archive for each format version: a store, and the state directory of a
//! daemon that was killed with writes in its log. To add one for a new version, run these tests
//! with `FOREBLK_KEEP_FIXTURE=tests/fixtures/vN`, which makes a plain and an encrypted one. Never
//! replace one. Things that take long to come about (launches, pool VMs, saved states) are kept in
//! `src/format/tests/released.rs`.

use std::fs;
use std::path::{Path, PathBuf};

use crate::common::blk::Client;
use crate::common::host::{Host, repository, succeed};

const FRAME: usize = 64 << 10;
const FRAMES: usize = 16;
/// The daemon stores this path, and it means the host's folder wherever the fixture is unpacked.
const SOCKET: &str = "/proc/self/cwd/disk.sock";
const BOOT: [usize; 6] = [9, 2, 12, 5, 0, 7];

/// An image with compressible frames, one of noise, and a hole. Old fixtures depend on these bytes.
fn image() -> Vec<u8> {
    let mut state = 1u32;
    let byte = |at: usize| match at / FRAME {
        3 => 0,
        5 => {
            state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);

            (state >> 24) as u8
        }
        _ => (at / 512) as u8,
    };
    (0..FRAMES * FRAME).map(byte).collect()
}

/// The writes of each stage, as (frame, frames, fill). A fill of 0 is a discard.
const STAGES: [&[(usize, usize, u8)]; 5] = [
    &[(0, 2, 0xa1), (8, 1, 0)],
    &[(10, 6, 0xb2)],
    &[(10, 5, 0xc3)],
    &[(1, 1, 0xd4), (2, 1, 0)],
    &[(4, 1, 0xe5), (6, 1, 0)],
];

fn contents(stages: usize) -> Vec<u8> {
    let mut disk = image();
    for &(frame, frames, fill) in STAGES[..stages].concat().iter() {
        disk[frame * FRAME..][..frames * FRAME].fill(fill);
    }
    disk
}

fn write_stage(client: &mut Client, stage: usize) {
    for &(frame, frames, fill) in STAGES[stage] {
        match fill {
            0 => client.discard((frame * FRAME) as u64, (frames * FRAME) as u64),
            _ => client.write((frame * FRAME) as u64, &vec![fill; frames * FRAME]),
        }
    }
}

fn start(host: &mut Host) {
    host.start_with(&["--cache-size", "4M", "--log-size", "16M"]);
}

/// Leaves one of each stored thing: a trained image, a snapshot, a clone, a collector's object, an
/// object after the last checkpoint, cached frames, an attachment, and writes only in the log.
fn make(archive: &Path, encrypted: bool) {
    let mut host = Host::new();
    if encrypted {
        host.run(&["key", "generate", "key"]);
        host.set_env("FOREBLK_KEY_FILE", host.path("key"));
        host.run(&["key", "init"]);
    }
    host.import("base", &image());
    let row = |(n, frame)| format!("{},R,{},{FRAME}\n", n * 1000, frame * FRAME);
    let rows: String = BOOT.into_iter().enumerate().map(row).collect();
    fs::write(
        host.path("boot.csv"),
        format!("time_us,op,offset,length\n{rows}"),
    )
    .unwrap();
    host.run(&["image", "trace", "add", "base", "boot.csv"]);
    host.run(&["image", "train", "base"]);
    host.run(&["volume", "create", "disk", "--from", "base"]);

    start(&mut host);
    host.attach(&["disk", "--socket", SOCKET]);
    let mut client = Client::connect(&host.path("disk.sock"));
    assert!(client.read(0, FRAMES * FRAME) == image());
    let commands: [&[&str]; 4] = [
        &["snapshot", "create", "disk@first"],
        &["volume", "sync", "disk"],
        &["volume", "gc", "disk"],
        &["volume", "sync", "disk"],
    ];

    for (stage, command) in commands.into_iter().enumerate() {
        write_stage(&mut client, stage);
        host.run(command);
    }
    host.run(&["volume", "create", "clone", "--from", "disk@first"]);
    write_stage(&mut client, 4);
    client.flush();
    host.kill();

    let mut tar = host.program("tar");
    tar.args([
        "--create",
        "--xz",
        "--sparse",
        "--owner=0",
        "--group=0",
        "--exclude=*.sock",
        "--file",
    ]);
    tar.arg(archive).args(["store", "state"]);
    succeed(tar.args(encrypted.then_some("key")));
}

fn unpack(archive: &Path) -> Host {
    let mut host = Host::new();
    succeed(
        host.program("tar")
            .args(["--extract", "--no-same-owner", "--file"])
            .arg(archive),
    );
    if host.path("key").exists() {
        host.set_env("FOREBLK_KEY_FILE", host.path("key"));
    }
    host
}

fn open_whole(mut host: Host) {
    assert!(host.export("base") == image());
    assert!(host.export("disk@first") == contents(1));
    assert!(host.export("clone") == contents(1));
    assert!(host.json(&["image", "show", "base"])["plan"].is_object());
    assert_eq!(
        host.json(&["image", "trace", "list", "base"])[0]["reads"],
        BOOT.len()
    );

    start(&mut host);
    let mut client = Client::connect(&host.path("disk.sock"));
    assert!(client.read(0, FRAMES * FRAME) == contents(5));
    // A release's cache has no checksums for its pages, so it is discarded.
    assert_eq!(host.volume_status("disk")["errors"], 0);
    // Not earlier: with no daemon, these would store the log.
    host.run(&["check"]);
    host.refuse(&["snapshot", "rm", "disk@first"], "volume clone");
    drop(client);
    host.run(&["detach", "disk"]);
    assert!(host.sibling().export("disk") == contents(5));
}

#[test]
fn every_released_format_opens_whole() {
    let archives: Vec<_> = fs::read_dir(repository("tests/fixtures"))
        .unwrap()
        .collect();
    assert!(!archives.is_empty());
    for archive in archives {
        open_whole(unpack(&archive.unwrap().path()));
    }
}

#[test]
fn an_old_store_that_another_host_is_using_is_converted_only_by_upgrade() {
    let owner = unpack(&repository("tests/fixtures/v2.tar.xz"));
    let other = owner.sibling();
    let files = || succeed(owner.program("find").args(["store", "-type", "f", "-ls"]));
    let before = files();
    let plan = other.json(&["upgrade", "--dry-run"]);
    assert_eq!((&plan["images"], &plan["volumes"]), (&1.into(), &2.into()));
    let owners_name = plan["hosts"][0].as_str().unwrap();
    for command in ["volume list", "volume create new --size 1M", "repair"] {
        let refusal = other.fail(&Vec::from_iter(command.split(' ')));
        assert!(refusal.contains(owners_name) && refusal.contains("foreblk upgrade"));
    }
    assert_eq!(files(), before);

    assert_eq!(other.json(&["upgrade"])["volumes"], 2);
    assert_eq!(other.json(&["upgrade"])["volumes"], 0);
    assert_eq!(other.json(&["volume", "show", "disk"])["host"], owners_name);
    other.refuse(&["snapshot", "create", "disk@second"], owners_name);
    open_whole(owner);
}

#[test]
fn what_this_build_stores_opens_whole() {
    let folder = tempfile::tempdir().unwrap();
    let kept = std::env::var("FOREBLK_KEEP_FIXTURE").map(|stem| repository(&stem));
    let stem = kept.unwrap_or_else(|_| folder.path().join("fixture"));
    for (suffix, encrypted) in [("", false), ("-encrypted", true)] {
        let archive = PathBuf::from(format!("{}{suffix}.tar.xz", stem.display()));
        make(&archive, encrypted);
        open_whole(unpack(&archive));
    }
}
