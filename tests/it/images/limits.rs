//! No input panics a command, exhausts the host, or reaches the terminal as escape codes.

use super::*;
use crate::durability::{files_in, stream_of};

const SIMULATE: [&str; 5] = ["pool", "simulate", "log.csv", "--size", "1"];

#[test]
fn errors_and_logs_pass_no_escape_code_to_the_terminal() {
    let (host, _) = host_with_disk();
    let code = "\x1b[2J\u{9b}\u{202e}";
    fs::write(host.path("log.csv"), format!("time,image\n{code},a\n")).unwrap();
    fs::write(host.path("bad.toml"), "\"\\u001b[2J\" = 1").unwrap();
    for args in [
        &SIMULATE[..],
        &["image", "import", code, "a"],
        &["image", "list", "--config", "bad.toml"],
        &["image", "list", "--log-level", code],
    ] {
        let output = host.command(args).env("CLICOLOR_FORCE", "1").output();
        let said = String::from_utf8(output.unwrap().stderr).unwrap();
        assert!(said.starts_with("error: "), "{said:?}");
        assert!(!said.contains(['\x1b', '\u{9b}', '\u{202e}']), "{said:?}");
    }
    host.refuse(&SIMULATE, "`\\u001b[2J\\u009b\\u202e` is not a time");

    host.run(&["image", "import", "disk.raw", "a", "--owner", code]);
    assert!(
        !host
            .run(&["image", "show", "a", "--json"])
            .contains('\u{9b}')
    );
    assert_eq!(host.json(&["image", "show", "a"])["owner"], code);
}

/// Edits the JSON inside a record's envelope.
fn replace_in_record(file: &Path, old: &str, new: &str) {
    let record = fs::read(file).unwrap();
    let body = str::from_utf8(&record[20..record.len() - 8]).unwrap();
    let body = body.replace(old, new);
    let length = (body.len() as u64).to_le_bytes();
    let mut record = [&record[..12], &length, body.as_bytes()].concat();
    let checksum = crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, &record);
    record.extend(checksum.to_le_bytes());
    fs::write(file, record).unwrap();
}

#[test]
fn a_huge_label_that_an_earlier_release_stored_spoils_no_listing() {
    let (host, _) = host_with_disk();
    let label = "x".repeat(70_000);
    host.run(&["image", "import", "disk.raw", "long", "--family", "marker"]);
    for manifest in files_in(&stream_of(&host, "image", "long").join("manifests")) {
        replace_in_record(&manifest, "marker", &label);
    }
    host.run(&["image", "import", "disk.raw", "short"]);
    let list = host.run(&["image", "list"]);
    let short = list.lines().find(|line| line.starts_with("short"));
    assert!(short.unwrap().len() < 200);
    assert!(host.run(&["image", "show", "long"]).contains(&label));
}

#[test]
fn text_files_past_their_limits_are_refused() {
    let host = Host::new();
    shell(&host, "truncate -s 1G log.csv");
    host.refuse(&SIMULATE, "limit of 256 MiB");
    for file in ["log.csv", "/dev/zero"] {
        host.refuse(&["image", "list", "--config", file], "limit of 1 MiB");
    }
    shell(&host, "seq -f 0,%g 10001 >log.csv");
    host.refuse(&SIMULATE, "line 10001: the log is over the limit");
    shell(&host, "head -c 5000001 /dev/zero | tr '\\0' '\\n' >log.csv");
    host.refuse(&SIMULATE, "limit of 5 million lines");
}

#[test]
fn labels_past_their_limits_are_refused() {
    let (host, _) = host_with_disk();
    let long = format!("k={}", "x".repeat(1025));
    for flag in ["--family", "--owner", "--tag"] {
        refuse_import(&host, &["disk.raw", flag, &long], "limit of 1024 bytes");
    }
    let many = [&["disk.raw"][..], &["--tag=k=v"; 257]].concat();
    refuse_import(&host, &many, "over 256 tags");
}

#[test]
fn traces_past_their_limits_are_refused() {
    let host = Host::new();
    host.import("a", &random_bytes(1, MIB));
    let wide = (0..300u64).map(|row| format!("{row},R,{},{}\n", row << 30, 1 << 30));
    fs::write(host.path("wide.csv"), wide.collect::<String>()).unwrap();
    shell(&host, "truncate -s 1G big.csv");
    fs::write(
        host.path("late.csv"),
        format!("0,R,0,1\n{},R,0,1", u64::MAX),
    )
    .unwrap();
    for (file, cause) in [
        ("big.csv", "of 256 MiB"),
        ("late.csv", "of a year"),
        ("wide.csv", "of 256 GiB"),
    ] {
        host.refuse(&["image", "trace", "add", "a", file], cause);
        host.refuse(&["simulate", file], cause);
        host.refuse(&["simulate", "--after-boot", file], cause);
    }
}

#[test]
fn a_read_at_the_end_of_the_largest_disk_is_simulated_in_little_memory() {
    let script = "echo 0,R,17000000000000,4096 >far.csv; ulimit -v 2000000
        TOKIO_WORKER_THREADS=2 $FOREBLK simulate far.csv --bandwidth 10 --policy lazyload";
    assert!(shell(&Host::new(), script).contains("64 KiB blocks"));
}

/// It needs root or user namespaces, for the small file system.
#[test]
fn a_small_file_cannot_fill_the_temporary_folder() {
    let host = Host::new();
    let script = r"qemu-img create -q -f qcow2 header 1T; zstd -q <header >bomb
        head -c 16M /dev/zero | tr '\0' x | zstd >frame
        for _ in {1..128}; do cat frame; done >>bomb; mkdir small";
    shell(&host, script);
    refuse_import(&host, &["bomb"], "limit for a temporary copy");
    let script = "unshare -rm sh -ec 'mount -t tmpfs -o size=20M none small
        ! TMPDIR=small $FOREBLK image import bomb a 2>&1'";
    let said = shell(&host, script);
    assert!(said.contains("small: it is nearly full"), "{said}");
}
