//! Export, and commit, which reads a disk the same way.

use std::os::unix::fs::MetadataExt;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;

use super::*;
use crate::common::blk::Client;
use crate::common::host::{BINARY, die_with_thread, wait_until};
use crate::common::proxy::Proxy;
use crate::common::s3::S3Server;

#[test]
fn an_export_is_sparse_and_replaces_a_file_through_its_link_keeping_its_mode() {
    let (host, disk) = host_with_disk();
    host.run(&["image", "import", "disk.raw", "a"]);
    shell(
        &host,
        "head -c 5M /dev/urandom >old; chmod 640 old; ln -s old link",
    );
    host.run(&["export", "a", "link"]);
    assert!(fs::read(host.path("old")).unwrap() == disk);
    let metadata = fs::metadata(host.path("old")).unwrap();
    assert_eq!(metadata.mode() & 0o777, 0o640);
    assert!(
        metadata.blocks() * 512 < 300 << 10,
        "{} blocks",
        metadata.blocks()
    );
}

/// An ACL as Linux stores it, which lets the owner and `user` read and write, and nobody else.
fn acl_for(user: u32) -> Vec<u8> {
    const NO_ID: u32 = u32::MAX;
    let mut acl = 2u32.to_le_bytes().to_vec();
    // The owner, a named user, the group, the mask and others.
    for (tag, access, id) in [
        (1, 6, NO_ID),
        (2, 6, user),
        (4, 0, NO_ID),
        (16, 6, NO_ID),
        (32, 0, NO_ID),
    ] {
        acl.extend([tag, 0, access, 0]);
        acl.extend(id.to_le_bytes());
    }
    acl
}

#[test]
fn a_replaced_file_keeps_its_acl_and_gains_none_from_its_folder() {
    use rustix::fs::{XattrFlags, getxattr, setxattr};
    const ACCESS: &str = "system.posix_acl_access";
    let (host, _) = host_with_disk();
    host.run(&["image", "import", "disk.raw", "a"]);
    shell(&host, "mkdir out; touch out/listed out/plain");
    let user = nix::unistd::getuid().as_raw();
    for (path, name) in [("out/listed", ACCESS), ("out", "system.posix_acl_default")] {
        setxattr(host.path(path), name, &acl_for(user), XattrFlags::empty()).unwrap();
    }
    for (path, expected) in [("out/listed", Some(acl_for(user))), ("out/plain", None)] {
        host.run(&["export", "a", path]);
        let mut acl = [0; 100];
        let length = getxattr(host.path(path), ACCESS, &mut acl[..]).ok();
        assert_eq!(length.map(|length| acl[..length].to_vec()), expected);
    }
}

#[test]
fn an_export_to_dev_stdout_appends_as_the_shell_asks() {
    let (host, disk) = host_with_disk();
    host.run(&["image", "import", "disk.raw", "a"]);
    for path in ["/dev/stdout", "/dev/fd/1"] {
        shell(
            &host,
            &format!("echo earlier >log; $FOREBLK export a {path} >>log"),
        );
        assert!(fs::read(host.path("log")).unwrap() == [b"earlier\n", &disk[..]].concat());
    }
}

#[test]
fn a_dangling_link_is_kept_and_its_target_is_created() {
    let (host, disk) = host_with_disk();
    host.run(&["image", "import", "disk.raw", "a"]);
    shell(
        &host,
        "mkdir sub; ln -s sub/next link; ln -s new sub/next; ln -s absent/new lost; ln -s loop loop",
    );
    host.run(&["export", "a", "link"]);
    assert!(fs::read(host.path("sub/new")).unwrap() == disk);
    host.refuse(&["export", "a", "lost"], "No such file");
    host.refuse(&["export", "a", "loop"], "symbolic links");
    host.refuse(&["export", "a", "absent/"], "Is a directory");
    shell(&host, "test -L link -a -L sub/next -a -L lost -a -L loop");
}

#[test]
fn a_new_export_is_private_unless_its_folder_is_set_group_id() {
    let (host, _) = host_with_disk();
    host.run(&["image", "import", "disk.raw", "a"]);
    let script = "umask 002; mkdir -m 777 plain; mkdir -m 2777 shared
        $FOREBLK export a plain/new; $FOREBLK export a shared/new
        stat -c %a plain/new shared/new";
    assert_eq!(shell(&host, script), "600\n660");
}

/// Exports `a` over `file`, which is bind-mounted in a read-only folder as a container may have it.
const EXPORT_OVER_MOUNT: &str = "mkdir -p inside; touch inside/disk; unshare -rm sh -ec '
    mount --bind -o ro inside inside; mount --bind file inside/disk
    $FOREBLK export a inside/disk' 2>&1";

#[test]
fn a_bind_mounted_file_is_overwritten_only_by_a_whole_export() {
    let (host, disk) = host_with_disk();
    host.run(&["image", "import", "disk.raw", "a"]);
    fs::write(host.path("file"), random_bytes(1, 5 * MIB)).unwrap();
    shell(&host, EXPORT_OVER_MOUNT);
    assert!(fs::read(host.path("file")).unwrap() == disk);
    assert!(fs::metadata(host.path("file")).unwrap().blocks() * 512 < 300 << 10);

    damage_the_image(&host);
    let said = shell(&host, &format!("! {{ {EXPORT_OVER_MOUNT}; }}"));
    assert!(said.contains("checksum"), "{said}");
    assert!(said.contains("(TMPDIR)"), "{said}");
    assert!(fs::read(host.path("file")).unwrap() == disk);
}

fn damage_the_image(host: &Host) {
    shell(
        host,
        "dd if=/dev/zero of=$(echo store/streams/*/objects/*) bs=1k seek=50 count=1 conv=notrunc",
    );
}

/// Starts a QEMU program that keeps a raw disk open, and waits until it has locked that.
fn open_in_qemu(host: &Host, disk: &str, options: &[&str]) -> Child {
    let ready = host.path("qemu.pid");
    let _ = fs::remove_file(&ready);
    let mut qemu = host.program("qemu-storage-daemon");
    let file = format!("file,node-name=disk,filename={disk}");
    let export = "nbd,id=export,node-name=disk";
    qemu.args(["--blockdev", &file, "--pidfile", "qemu.pid"]);
    qemu.args(["--nbd-server", "addr.type=unix,addr.path=qemu.sock"]);
    qemu.args(["--export", &[&[export], options].concat().join(",")]);
    let child = die_with_thread(&mut qemu).spawn().unwrap();
    wait_until("QEMU to open the disk", || ready.exists());
    child
}

fn end(mut process: Child) {
    process.kill().unwrap();
    process.wait().unwrap();
}

#[test]
fn a_file_that_qemu_has_open_is_not_replaced() {
    let (host, disk) = host_with_disk();
    host.run(&["image", "import", "disk.raw", "a"]);
    shell(&host, "echo precious >live; ln -s live link");
    for access in ["writable=on", "writable=off"] {
        let qemu = open_in_qemu(&host, "live", &[access]);
        host.refuse(&["export", "a", "live"], "has locked it");
        host.refuse(&["export", "a", "link"], "has locked it");
        end(qemu);
        assert_eq!(shell(&host, "cat live"), "precious");
    }
    host.run(&["export", "a", "live"]);
    assert!(fs::read(host.path("live")).unwrap() == disk);
}

/// A host with the image `a`, whose objects are read through the proxy.
fn host_behind_proxy() -> (S3Server, Proxy, Host) {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = Host::on_s3(proxy.env());
    host.import("a", &sample_disk());
    fs::create_dir(host.path("out")).unwrap();
    (server, proxy, host)
}

/// Runs `during` while an export has opened its output and waits for data.
fn pause_export(proxy: &Proxy, mut export: Command, during: impl FnOnce(Pid)) -> Child {
    let stall = proxy.stall(|request| !request.is_put() && request.key.contains("/objects/"));
    export.stderr(Stdio::piped());
    let export = die_with_thread(&mut export).spawn().unwrap();
    stall.wait_for_hits(1);
    during(Pid::from_raw(export.id().cast_signed()));
    export
}

#[test]
fn no_guest_loses_writes_by_starting_during_an_export() {
    let (_server, proxy, host) = host_behind_proxy();
    let export = || host.command(&["export", "a", "out/disk"]);
    let mut qemu = None;
    let overtaken = pause_export(&proxy, export(), |_| {
        shell(&host, "echo precious >out/disk");
        qemu = Some(open_in_qemu(&host, "out/disk", &["writable=on"]));
    });
    let said = String::from_utf8(overtaken.wait_with_output().unwrap().stderr).unwrap();
    assert!(said.contains("has locked it"), "{said}");
    end(qemu.unwrap());
    assert_eq!(shell(&host, "ls -A out; cat out/disk"), "disk\nprecious");

    let mut first = pause_export(&proxy, export(), |_| {
        let said = shell(&host, "! qemu-io -f raw -c 'write 0 512' out/disk 2>&1");
        assert!(said.contains("lock"), "{said}");
    });
    assert!(first.wait().unwrap().success());
}

#[test]
fn a_signal_leaves_no_file_and_nohup_is_honoured() {
    let (_server, proxy, host) = host_behind_proxy();
    let arguments = ["export", "a", "out/disk"];
    for signal in [Signal::SIGHUP, Signal::SIGTERM, Signal::SIGKILL] {
        // The test itself may be running under nohup.
        let mut export = host.program("env");
        export.args(["--default-signal", BINARY]).args(arguments);
        let export = pause_export(&proxy, export, |pid| {
            kill(pid, signal).unwrap();
            waitid(Id::Pid(pid), WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT).unwrap();
        });
        let said = String::from_utf8(export.wait_with_output().unwrap().stderr).unwrap();
        assert_eq!(said.contains("interrupted"), signal != Signal::SIGKILL);
        assert_eq!(shell(&host, "ls -A out"), "", "{signal}");
    }
    let mut nohup = host.program("nohup");
    nohup.arg(BINARY).args(arguments).stdout(Stdio::null());
    let mut export = pause_export(&proxy, nohup, |pid| kill(pid, Signal::SIGHUP).unwrap());
    assert!(export.wait().unwrap().success());
    assert!(fs::read(host.path("out/disk")).unwrap() == sample_disk());
}

#[test]
fn an_export_can_be_piped() {
    let (host, _) = host_with_disk();
    host.run(&["image", "import", "disk.raw", "a"]);
    shell(&host, "$FOREBLK export a - | cmp - disk.raw");
    shell(&host, "$FOREBLK export a /dev/stdout | cmp - disk.raw");
}

#[test]
fn a_failed_export_leaves_the_old_file_and_no_other() {
    let (host, _) = host_with_disk();
    host.run(&["image", "import", "disk.raw", "a"]);
    shell(&host, "mkdir out; echo precious >out/file");
    host.refuse(&["export", "unknown", "out/file"], "unknown");
    host.refuse(&["export", "a", "missing/file"], "No such file");
    host.refuse(&["export", "a", "out"], "Is a directory");
    damage_the_image(&host);
    host.refuse(&["export", "a", "out/file"], "checksum");
    assert_eq!(shell(&host, "ls -A out; cat out/file"), "file\nprecious");
}

#[test]
fn a_committed_image_holds_the_snapshot_and_outlives_its_volume_and_parent() {
    let (mut host, mut disk) = host_with_disk();
    host.run(&[
        "image", "import", "disk.raw", "base", "--family", "f", "--tag", "v=1",
    ]);
    host.run(&["volume", "create", "vm", "--from", "base"]);
    host.start();
    let mut client = Client::connect(&host.attach(&["vm"]));
    for offset in [512, MIB - 1024, 3 * MIB + 1536] {
        let data = random_bytes(offset as u64, 70 << 10);
        client.write(offset as u64, &data);
        disk[offset..][..data.len()].copy_from_slice(&data);
    }
    client.write_zeroes(MIB as u64, 4096);
    disk[MIB..][..4096].fill(0);
    // The export of a served volume has its latest writes.
    assert_holds(&host, "vm", &disk);

    host.run(&["snapshot", "create", "vm@golden"]);
    client.write(0, &[9; 4096]);
    host.refuse(&["image", "commit", "vm", "next"], "VOLUME@SNAPSHOT");
    host.run(&["image", "commit", "vm@golden", "next", "--tag", "v=2"]);
    let image = host.json(&["image", "show", "next"]);
    assert_eq!(
        [&image["parent"], &image["family"], &image["tags"]["v"]],
        ["base", "f", "2"]
    );

    drop(client);
    host.run(&["detach", "vm"]);
    host.run(&["snapshot", "rm", "vm@golden"]);
    host.run(&["volume", "rm", "vm"]);
    host.run(&["image", "rm", "base"]);
    assert_holds(&host, "next", &disk);
}
