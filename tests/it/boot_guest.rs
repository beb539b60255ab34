//! The whole path: a real guest boots from S3, and again on another host from a trained pack.

use std::fs;

use crate::common::guest::{Firmware, Guest, debian_image};
use crate::common::host::{BINARY, Host, repository, succeed, wait_until};
use crate::common::proxy::{Proxy, Request};
use crate::common::s3::S3Server;

const SERVE: &[&str] = &["--cache-size", "1G", "--log-size", "256M"];

/// The other predictors race the guest, so what they save depends on the machine's load.
const ONLY_THE_PLAN: &str = "auto-train = false\nfill = 'off'\n\
    [predict]\nsequential = false\nmodels = false\nlaunches = false";

#[test]
fn debian_boots_from_s3_and_finds_its_files_on_another_host_preloaded() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut first = Host::on_s3(proxy.env());
    first.configure(ONLY_THE_PLAN);
    first.run(&[
        "image",
        "import",
        debian_image().to_str().unwrap(),
        "debian",
    ]);
    first.run(&["volume", "create", "vm", "--from", "debian"]);
    first.start_with(SERVE);

    let mut guest = Guest::debian(Firmware::SeaBios)
        .disk(first.attach(&["vm", "--preload", "off"]))
        .boot();
    let lazy = first.volume_status("vm");
    guest.run("test ! -e /sys/firmware/efi");
    guest.run("head -c 8M /dev/urandom >/root/noise && cp -r /etc/systemd /root/tree");
    let digest = "find /root/noise /root/tree -type f | sort | xargs cat | sha256sum";
    let written = guest.run(digest);
    guest.power_off();
    first.run(&["detach", "vm"]);
    first.run(&["image", "train", "debian"]);
    first.stop();

    let mut second = first.sibling();
    second.configure(ONLY_THE_PLAN);
    second.start_with(SERVE);
    proxy.clear_log();
    let socket = second.attach(&["vm"]);
    wait_until("the plan to load", || {
        second.volume_status("vm")["preload"]["state"] == "loaded"
    });
    let from_pack = |request: &Request| request.is_get() && request.key.contains("/packs/");
    let pack_bytes = proxy.bytes_down(from_pack);
    let all_bytes = proxy.bytes_down(Request::is_get);
    let mut guest = Guest::debian(Firmware::Ovmf).disk(socket).boot();
    let preloaded = second.volume_status("vm");
    guest.run("test -e /sys/firmware/efi");
    assert_eq!(guest.run(digest), written);
    assert_eq!(
        guest.try_run("dmesg | grep -E 'I/O error|EXT4-fs error'").1,
        ""
    );
    guest.power_off();
    second.run(&["detach", "vm"]);
    second.run(&["check"]);

    // What the first boot wrote is the volume's own, and in no pack.
    assert!(
        pack_bytes > all_bytes / 2,
        "{pack_bytes} of {all_bytes} bytes came from the pack"
    );
    let count = |status: &serde_json::Value, field: &str| status[field].as_u64().unwrap();
    let misses = |status| count(status, "reads") - count(status, "hits");
    assert!(
        2 * misses(&preloaded) < misses(&lazy),
        "{lazy}\n{preloaded}"
    );
}

/// Reads a sector from each of 60 scattered places through the BIOS, then prints a login prompt.
#[rustfmt::skip]
const BOOT_CODE: &[u8] = &[
    0x31, 0xc0, 0x8e, 0xd8,             //       xor ax, ax; mov ds, ax
    0xb9, 60, 0,                        //       mov cx, 60
    0xbe, 0x28, 0x7c,                   // next: mov si, packet
    0x81, 0x44, 0x08, 0x00, 0x44,       //       add word [si + 8], 0x4400
    0xb4, 0x42, 0xcd, 0x13,             //       mov ah, 0x42; int 0x13
    0xe2, 0xf2,                         //       loop next
    0xbe, 0x38, 0x7c,                   //       mov si, prompt
    0xba, 0xf8, 0x03,                   //       mov dx, 0x3f8
    0xb1, 7, 0xf3, 0x6e,                //       mov cl, 7; rep outsb
    0xf4, 0xeb, 0xfd,                   // idle: hlt; jmp idle
    0, 0, 0, 0, 0, 0,
    16, 0, 1, 0, 0x00, 0x80, 0, 0,      // packet: one sector, to 0000:8000,
    0, 0, 0, 0, 0, 0, 0, 0,             //         from this sector
    b'l', b'o', b'g', b'i', b'n', b':', b'\n',
];

fn write_boot_disk(host: &Host, name: &str, reads: u8) {
    let mut disk = crate::common::host::random_bytes(1, 32 << 20);
    disk[..512].fill(0);
    disk[..BOOT_CODE.len()].copy_from_slice(BOOT_CODE);
    disk[5] = reads;
    disk[510..512].copy_from_slice(b"\x55\xaa");
    fs::write(host.path(name), disk).unwrap();
}

fn demo(host: &Host) -> std::process::Command {
    write_boot_disk(host, "my disk", 60);
    fs::create_dir(host.path("tmp")).unwrap();
    let mut demo = host.program(repository("qemu-scripts/demo"));
    demo.arg("my disk")
        .env("FOREBLK", BINARY)
        .env("ACCEL", "tcg")
        .env("TMPDIR", host.path("tmp"));
    demo
}

#[test]
fn the_demo_shows_the_consoles_of_unlike_boots_and_compares_nothing() {
    use std::os::unix::fs::PermissionsExt;

    let host = Host::new();
    write_boot_disk(&host, "short", 30);
    // The second boot gets a guest that stops halfway.
    let script = format!(
        r#"#!/bin/sh
[ "$2 $3" = 'create preloaded' ] || exec '{BINARY}' "$@"
'{BINARY}' image import short short && exec '{BINARY}' volume create preloaded --from short
"#
    );
    let wrapper = host.path("wrapper");
    fs::write(&wrapper, script).unwrap();
    fs::set_permissions(&wrapper, fs::Permissions::from_mode(0o755)).unwrap();

    let output = demo(&host).env("FOREBLK", wrapper).output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1), "{errors}");
    assert!(
        errors.contains("too unlike to compare") && errors.contains("| login:"),
        "{errors}"
    );
    assert!(!String::from_utf8_lossy(&output.stdout).contains("Hit rate"));
}

#[test]
fn a_silent_disk_does_not_end_the_boot_of_a_guest_that_must_prompt() {
    // `sleep` stands for a QEMU whose guest has read its kernel, and is slow to unpack it.
    let script = r#"
        source "$0"
        status() { echo '{"volumes": [{"name": "vm", "reads": 500}]}'; }
        FOREBLK=status work=. needs_login=yes idle_without_login=1 boot_limit=3
        echo 'Decompressing Linux' >vm.console
        sleep 60 & qemu=$!
        wait_for_boot vm"#;
    let host = Host::new();
    let mut bash = host.program("bash");
    bash.args(["-c", script])
        .arg(repository("qemu-scripts/guest.sh"));
    let output = bash.output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1), "{errors}");
    assert!(
        errors.contains("| Decompressing Linux\nerror: no login prompt came"),
        "{errors}"
    );
}

#[test]
fn the_demo_compares_a_lazy_and_a_preloaded_boot_and_cleans_up() {
    let host = Host::new();
    let output = succeed(demo(&host).env("PICTURE", "boots.svg"));
    let picture = fs::read_to_string(host.path("boots.svg")).unwrap();
    assert_eq!(picture.matches("<polyline").count(), 2, "{picture}");
    let row = |label: &str| -> Vec<f64> {
        let line = output
            .lines()
            .find_map(|line| line.strip_prefix(label))
            .unwrap();
        line.split(' ')
            .filter_map(|word| word.parse().ok())
            .collect()
    };
    assert_eq!(row("Time waited").len(), 2, "{output}");
    assert!(row("Hit rate")[1] > row("Hit rate")[0], "{output}");
    assert!(row("Bytes")[1] < row("Bytes")[0], "{output}");
    assert!(row("Requests")[1] < row("Requests")[0], "{output}");
    assert_eq!(fs::read_dir(host.path("tmp")).unwrap().count(), 0);
}
