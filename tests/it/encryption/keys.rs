//! Where a key comes from, where it must not go, and what happens with the wrong one.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::ExitStatusExt;

use base64::Engine;
use nix::sys::signal::Signal;

use super::*;
use crate::common::host::{BINARY, succeed};

/// Each would write, if it were let.
const COMMANDS: [&[&str]; 9] = [
    &["image", "list"],
    &["image", "import", "new.raw", "new"],
    &["image", "rm", "base"],
    &["volume", "create", "new", "--size", "1M"],
    &["volume", "gc", "web"],
    &["snapshot", "create", "web@s"],
    &["check"],
    &["repair"],
    &["serve"],
];

#[track_caller]
fn refuses_everything(host: &Host, cause: &str) {
    let before = contents(host.store());
    fs::write(host.path("new.raw"), [1; 4096]).unwrap();
    for command in COMMANDS {
        host.refuse(command, cause);
    }
    assert!(contents(host.store()) == before);
}

#[test]
fn a_key_file_is_private_and_never_overwritten() {
    let host = Host::new();
    let file = new_key(&host, "key");
    let key = fs::read(&file).unwrap();
    assert_eq!(fs::metadata(&file).unwrap().mode() & 0o777, 0o600);
    host.refuse(&["key", "generate", "key"], "already exists");
    assert_eq!(fs::read(&file).unwrap(), key);
    assert_ne!(fs::read(new_key(&host, "second")).unwrap(), key);
}

#[test]
fn only_an_empty_store_becomes_encrypted() {
    let host = Host::new();
    host.refuse(&["key", "init"], "no key is given");
    assert_eq!(host.json(&["key", "status"])["encrypted"], false);
    populate(&host);
    let (before, key) = (contents(host.store()), new_key(&host, "key"));
    host.refuse(&["key", "init", "--key-file", &key], "is not empty");
    assert!(contents(host.store()) == before);

    // A daemon that has only probed the store leaves it empty.
    let mut host = Host::new();
    host.start();
    host.stop();
    let host = encrypted(host);
    let before = contents(host.store());
    host.refuse(&["key", "init", "--key-file", &key], "already encrypted");
    assert!(contents(host.store()) == before);
    let status = host.json(&["key", "status"]);
    assert_eq!(status["copies"][1]["opened_by"], status["given_key"]);
    assert_eq!(
        with_key(&host, "").json(&["key", "status"])["encrypted"],
        true
    );
}

#[test]
fn a_daemon_that_started_before_key_init_writes_nothing_plain() {
    let mut host = Host::new();
    host.start();
    let mut host = encrypted(host);
    let (before, create) = (contents(host.store()), ["attach", "web", "--size", "1M"]);
    host.refuse(&create, "the daemon has none");
    host.set_env("FOREBLK_KEY_FILE", "");
    host.refuse(&create, "is encrypted; give its key");
    assert!(contents(host.store()) == before);
}

#[test]
fn no_key_a_wrong_key_and_a_needless_key_are_refused_and_nothing_is_written() {
    let host = encrypted(Host::new());
    populate(&host);
    let other = new_key(&host, "other");
    refuses_everything(&with_key(&host, ""), "is encrypted; give its key");
    refuses_everything(&with_key(&host, &other), "has another key");
    with_key(&host, &other).refuse(&["key", "status"], "has another key");
    refuses_everything(&with_key(&host, "absent"), "cannot get the key from absent");

    let plain = Host::new();
    populate(&plain);
    refuses_everything(&with_key(&plain, &other), "is not encrypted");

    fs::remove_dir_all(host.path("store/encryption")).unwrap();
    refuses_everything(&host, "restore encryption/key");
    host.refuse(&["key", "init"], "is not empty");
}

#[test]
fn the_key_comes_from_any_source_however_it_was_saved() {
    let owner = encrypted(Host::new());
    let hex = fs::read_to_string(owner.path("key"))
        .unwrap()
        .trim()
        .to_owned();
    let byte = |at: usize| u8::from_str_radix(&hex[2 * at..][..2], 16).unwrap();
    let base64 = base64::prelude::BASE64_STANDARD.encode((0..32).map(byte).collect::<Vec<_>>());
    let mut host = with_key(&owner, "");
    let list = ["image", "list", "--key-file", "foreblk.key"];
    for text in [
        hex.clone(),
        format!("{base64}\n"),
        format!("\u{feff}{}\r\n", hex.to_uppercase()),
    ] {
        fs::write(host.path("foreblk.key"), text).unwrap();
        host.run(&list);
    }
    fs::set_permissions(host.path("foreblk.key"), PermissionsExt::from_mode(0o644)).unwrap();
    assert!(holds(&host.output(&list).stderr, b"readable by every user"));

    for (settings, refusal) in [
        ("key-file = 'foreblk.key'", None),
        ("key-command = ['cat', 'foreblk.key']", None),
        (
            "key-command = ['sh', '-c', 'cat *.key; cat *.key >&2; exit 3']",
            Some("status: 3"),
        ),
        (
            "key-command = ['cut', '-c', '5-', 'foreblk.key']",
            Some("not 32 bytes"),
        ),
        ("key-command = ['yes']", Some("too long")),
        ("key-command = []", Some("is empty")),
        ("key-command = ['cat']\nkey-file = 'key'", Some("keep one")),
    ] {
        host.configure(settings);
        let output = host.output(&["image", "list"]);
        let said = String::from_utf8(output.stderr).unwrap();
        assert_eq!(
            output.status.success(),
            refusal.is_none(),
            "{settings}: {said}"
        );
        assert!(said.contains(refusal.unwrap_or_default()), "{said}");
        assert!(!said.to_lowercase().contains(&hex[8..24]), "{said}");
    }
    host.configure("");
    let piped = "cat foreblk.key | \"$0\" image list --key-file /dev/stdin";
    succeed(host.program("sh").args(["-c", piped, BINARY]));
    host.set_env("CREDENTIALS_DIRECTORY", host.path(""));
    host.run(&["image", "list"]);
}

#[test]
fn a_daemon_keeps_its_key_out_of_logs_files_and_core_dumps() {
    let mut host = encrypted(Host::new());
    populate(&host);
    let mut serve = host.program("sh");
    let script = "ulimit -c $(ulimit -Hc) && exec \"$0\" serve --cache-size 4M --log-level debug";
    serve.args(["-c", script, BINARY]);
    host.start_command(serve);
    connect(&host, "web").write(0, &[1; 4096]);
    host.run(&["detach", "web"]);
    host.signal(Signal::SIGABRT);
    assert!(!host.wait().core_dumped());
    let key = fs::read(host.path("key")).unwrap();
    assert!(!holds(host.log().as_bytes(), &key[..16]));
    assert!(showing(host.state_dir(), &[&key[..16]]).is_empty());
}

#[test]
fn a_store_that_has_lost_its_key_record_fails_its_check_and_gets_no_plaintext() {
    let host = encrypted(Host::new());
    let data = populate(&host);
    host.run(&["snapshot", "create", "web@s"]);
    fs::rename(host.path("store/encryption"), host.path("backup")).unwrap();
    // A bucket can hold the key `probe` beside the folder of that name.
    fs::remove_dir_all(host.path("store/probe")).unwrap();
    let (keyless, before) = (with_key(&host, ""), contents(host.store()));
    for command in ["check", "repair --force", "volume create new --size 1M"] {
        let command = Vec::from_iter(command.split(' '));
        keyless.refuse(&command, "restore encryption/key");
        host.fail(&command);
    }
    assert!(contents(host.store()) == before);

    fs::rename(host.path("backup"), host.path("store/encryption")).unwrap();
    assert!(host.export("web@s") == data);
}
