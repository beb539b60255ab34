//! No input panics a command, exhausts the host, or reaches the terminal as escape codes.

use super::*;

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

#[test]
fn a_huge_label_that_the_last_release_stored_spoils_no_listing() {
    let (host, _) = host_with_disk();
    let mut old = host.sibling();
    old.install(crate::common::released_binary());
    let (disk, label) = (host.path("disk.raw"), "x".repeat(70_000));
    let disk = disk.to_str().unwrap();
    old.run(&["image", "import", disk, "long", "--family", &label]);
    host.run(&["image", "import", disk, "short"]);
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
