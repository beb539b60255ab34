//! `qemu-args` and `libvirt-xml`, given to the programs that they are for.

use std::fs;

use super::*;
use crate::common::host::{fail, repository, succeed};

const ODD_PATH: &str = "it's a, \"b\" & <c> $d.sock";

#[test]
fn qemu_connects_with_the_printed_arguments_whatever_the_path() {
    let host = host_with(&["web.1", "data"]);
    host.run(&["snapshot", "create", "data@then"]);
    host.attach(&["web.1", "--socket", ODD_PATH]);
    host.attach(&["data@then"]);
    let first = host.run(&["qemu-args", "web.1", "--memory", "64M"]);
    let second = host.run(&["qemu-args", "data@then"]);
    assert!(
        !second.contains('\''),
        "an ordinary path needs no eval: {second}"
    );

    let qemu =
        "timeout 120 qemu-system-x86_64 -accel tcg -S -nodefaults -display none -monitor stdio";
    let script = format!("printf 'info qtree\\nquit\\n' | {qemu} {first} {second} 2>&1");
    let printed = succeed(host.program("sh").args(["-c", &script]));
    assert_eq!(
        printed.matches("dev: vhost-user-blk-pci").count(),
        2,
        "{printed}"
    );
    assert!(!printed.contains("deprecated"), "{printed}");
    let listed = host.json(&["qemu-args", "web.1"])[1].to_string();
    assert!(listed.contains("it's a,, "), "{listed}");
}

#[test]
fn the_socket_is_known_before_the_attach() {
    let mut host = Host::new();
    host.run(&["volume", "create", "a", "--size", "8M"]);
    host.refuse(&["libvirt-xml", "typo"], "no volume named typo");
    host.refuse(
        &["qemu-args", "a", "--qemu", "true"],
        "did not print a QEMU version",
    );
    assert!(
        host.run(&["qemu-args", "a"])
            .contains("state/sockets/a.sock")
    );
    host.start_with(&["--socket-dir", "run"]);
    let before = host.run(&["libvirt-xml", "a"]);
    assert!(
        before.contains(host.attach(&["a"]).to_str().unwrap()),
        "{before}"
    );
    assert!(before.contains("<access mode='shared'/>") && before.contains("<reconnect"));
}

#[test]
fn the_hook_finds_our_disks_in_a_domain_and_no_others() {
    let host = host_with(&["web_1.a", "data"]);
    let socket = host.attach(&["web_1.a", "--socket", ODD_PATH]);
    let disk =
        |name, target| host.run(&["libvirt-xml", name, "--only", "disk", "--target", target]);
    let domain = format!(
        "<domain type='qemu'><name>g</name><memory>1</memory>{}<os><type>hvm</type></os><devices>\
         <disk type='vhostuser'><source type='unix' path='/theirs'/><target dev='vdc'/></disk>\
         {}{}</devices></domain>",
        host.run(&["libvirt-xml", "data", "--only", "memory"]),
        disk("web_1.a", "vda"),
        disk("data", "vdb"),
    );
    fs::write(host.path("domain.xml"), domain).unwrap();
    succeed(
        host.program("virt-xml-validate")
            .args(["domain.xml", "domain"]),
    );
    let warning = host.output(&["libvirt-xml", "web_1.a"]).stderr;
    assert!(String::from_utf8_lossy(&warning).contains("libvirt may fail"));
    host.run(&["detach", "web_1.a"]);

    let hook = |operation: &str| {
        let mut hook = host.program(repository("qemu-scripts/libvirt-hook"));
        let domain = fs::File::open(host.path("domain.xml")).unwrap();
        hook.args(["g", operation, "begin", "-"])
            .env("PATH", path_with_foreblk());
        assert_eq!(
            succeed(hook.stdin(domain)),
            "",
            "libvirt may read the output as a domain"
        );
    };
    hook("started");
    assert!(nothing_is_attached(&host));
    hook("prepare");
    assert_eq!(
        host.volume_status("web_1.a")["socket"],
        socket.to_str().unwrap()
    );
    assert_eq!(
        host.json(&["status"])["volumes"].as_array().unwrap().len(),
        2
    );
    hook("release");
    assert!(nothing_is_attached(&host));
}

#[test]
fn the_hook_starts_no_second_guest_through_what_a_failed_migration_left() {
    let source = host_with(&["web"]);
    source.attach(&["web"]);
    let target = start_with(source.sibling(), &[]);
    let disk = target.run(&["libvirt-xml", "web", "--only", "disk"]);
    let hook = |operation: &str, domain: &str| {
        fs::write(target.path("domain.xml"), domain).unwrap();
        let mut hook = target.program(repository("qemu-scripts/libvirt-hook"));
        hook.args(["g", operation, "begin", "-"])
            .env("PATH", path_with_foreblk())
            .stdin(fs::File::open(target.path("domain.xml")).unwrap());
        hook
    };
    let theirs = "<app:note xmlns:app='urn:app'>kept &amp; whole</app:note>";
    for metadata in [String::new(), format!("<metadata>{theirs}</metadata>")] {
        let domain = format!("<domain type='qemu'>{metadata}<devices>{disk}</devices></domain>");
        let migrating = succeed(&mut hook("migrate", &domain));
        assert_eq!(migrating.contains(theirs), !metadata.is_empty());
        let again = succeed(&mut hook("migrate", &migrating));
        assert_eq!(again.matches("urn:foreblk").count(), 1, "{again}");

        assert!(fail(&mut hook("prepare", &domain)).contains("is served by"));
        succeed(&mut hook("prepare", &again));
        assert_eq!(target.volume_status("web")["state"], "incoming");
    }
    source.run(&["detach", "web"]);
    succeed(&mut hook(
        "prepare",
        &format!("<domain><devices>{disk}</devices></domain>"),
    ));
    assert_eq!(target.volume_status("web")["state"], "serving");
}

#[test]
fn the_hook_creates_a_volume_once_and_an_ephemeral_one_for_each_start() {
    let host = host_with(&[]);
    host.import("base_1", &[7; 4096]);
    let disks = [
        "web --from base_1 --size 1M",
        "job --from base_1 --ephemeral",
    ]
    .map(|words| {
        let command = format!("libvirt-xml --only disk {words}");
        host.run(&Vec::from_iter(command.split(' ')))
    });
    let domain = format!("<domain><devices>{}</devices></domain>", disks.concat());
    fs::write(host.path("domain.xml"), domain).unwrap();
    let hook = |operation: &str| {
        let mut hook = host.program(repository("qemu-scripts/libvirt-hook"));
        hook.args(["g", operation, "begin", "-"])
            .env("PATH", path_with_foreblk())
            .stdin(fs::File::open(host.path("domain.xml")).unwrap());
        hook
    };
    for web in [7, 1] {
        succeed(&mut hook("prepare"));
        for (name, first) in [("web", web), ("job", 7)] {
            let socket = host.volume_status(name)["socket"].take();
            let mut disk = crate::common::blk::Client::connect(socket.as_str().unwrap().as_ref());
            assert_eq!(disk.read(0, 512), [first; 512]);
            disk.write(0, &[1; 512]);
        }
        succeed(&mut hook("release"));
        assert!(nothing_is_attached(&host));
    }
    assert_eq!(host.json(&["volume", "show", "web"])["size"], 1 << 20);
    assert!(fail(&mut hook("restore")).contains("is ephemeral"));
    host.run(&["detach", "web"]);
    host.run(&["volume", "rm", "web"]);
    let refusal = fail(&mut hook("restore"));
    assert!(
        refusal.contains("volume") && refusal.contains("web"),
        "{refusal}"
    );
    assert!(nothing_is_attached(&host));
}

#[test]
fn pretraining_does_not_warn_of_the_guest_that_it_has_just_ended() {
    let host = Host::new();
    host.import("idle", &[7; BLOCK]);
    // A guest that boots is ended in the same way, once its disk is idle.
    // The daemon takes longer to let go of memory that is in use, so QEMU fills some.
    let ballast = fs::File::create(host.path("ballast")).unwrap();
    ballast.set_len(200 << 20).unwrap();
    let pretrain = "image pretrain idle --accel tcg --idle 1 -- \
        -device loader,file=ballast,addr=0x1000000,force-raw=on";
    let said = host.fail(&Vec::from_iter(pretrain.split(' ')));
    assert!(said.contains("did not boot"), "{said}");
    assert!(!said.contains("WARN"), "{said}");
}
