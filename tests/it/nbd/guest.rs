//! QEMU and libvirt, with what `qemu-args` and `libvirt-xml` print for an NBD disk.

use std::fs;

use super::*;
use crate::common::guest::{Firmware, Guest, TINY_CMDLINE, tiny_kernel_and_initrd};
use crate::common::host::repository;

/// Where the disk is free for the guest to write to.
const FREE_MIB: usize = 128;

/// A disk from which the BIOS loads GRUB, and GRUB the tiny guest.
fn bootable_disk(host: &Host) -> Vec<u8> {
    let (kernel, initrd) = tiny_kernel_and_initrd();
    let mut disk = vec![0; (FREE_MIB + 16) * MIB];
    let mut place = |at: usize, data: Vec<u8>| {
        disk[at..][..data.len()].copy_from_slice(&data);
        format!("(hd0){}+{}", at / 512, data.len().div_ceil(512))
    };
    let kernel = place(MIB, fs::read(kernel).unwrap());
    let initrd = place(32 * MIB, fs::read(initrd).unwrap());
    let script = format!("linux {kernel} {TINY_CMDLINE}\ninitrd {initrd}\nboot\n");
    fs::write(host.path("grub.cfg"), script).unwrap();
    shell(
        host,
        "grub-mkimage -O i386-pc -p '(hd0)' -c grub.cfg -o core.img biosdisk linux boot
         cat /usr/lib/grub/i386-pc/boot.img core.img >grub.img",
    );
    place(0, fs::read(host.path("grub.img")).unwrap());
    disk
}

fn boot(host: &Host, volume: &str) -> Guest {
    let arguments = host.json(&["qemu-args", volume, "--memory", "512M"]);
    let arguments: Vec<String> = serde_json::from_value(arguments).unwrap();
    assert!(!arguments.concat().contains("share=on"));
    Guest::debian(Firmware::SeaBios).args(arguments).boot()
}

#[test]
fn a_guest_boots_preloaded_and_fio_verifies_through_kills_of_the_daemon() {
    let mut first = Host::new();
    first.configure("auto-train = false");
    first.import("image", &bootable_disk(&first));
    first.start();
    first.run(&["volume", "create", "lazy", "--from", "image"]);
    first.attach(&["lazy", "--nbd"]);
    drop(boot(&first, "lazy"));
    assert!(misses(&first, "lazy") > 0);
    first.run(&["detach", "lazy"]);
    first.run(&["image", "train", "image"]);

    let mut host = first.sibling();
    host.start();
    host.run(&["volume", "create", "vm", "--from", "image"]);
    host.attach(&["vm", "--nbd", "--socket", "a, b.sock"]);
    wait_until("the preload", || {
        host.volume_status("vm")["preload"]["state"] == "loaded"
    });
    let mut guest = boot(&host, "vm");
    assert!(count(&host, "vm", "reads") > 100);
    assert_eq!(misses(&host, "vm"), 0);
    assert_eq!(guest.run("cat /sys/block/vda/serial"), "vm");

    guest.run(&format!(
        "(n=1; while [ ! -e /stop ] && fio --name=a --filename=/dev/vda --offset={FREE_MIB}m --size=4m \
         --direct=1 --ioengine=libaio --iodepth=16 --rw=randwrite --bsrange=512-64k --fsync=32 \
         --randseed=$n --verify=crc32c --verify_fatal=1 >/fio.log 2>&1; \
         do n=$((n+1)); done; [ -e /stop ] || touch /failed) & true"
    ));
    for round in 0..4 {
        // A restarted daemon counts from zero, so each one ends in the midst of the guest's I/O.
        wait_until("the guest to write", || count(&host, "vm", "writes") > 20);
        if round == 3 {
            host.stop();
        }
        host.restart();
    }
    guest.run("touch /stop; wait; cat /fio.log; grep -q 'err= 0' /fio.log && test ! -e /failed");
    guest.run("! dmesg | grep 'I/O error'");
}

#[test]
fn qemu_libvirt_and_the_hook_take_a_disk_that_is_described_before_its_attach() {
    let mut host = Host::new();
    host.start();
    let volume = "a-volume.with-a-name-of-more-than-31-bytes";
    let snapshot = &format!("{volume}@then");
    host.run(&["volume", "create", volume, "--size", "8M"]);
    host.run(&["snapshot", "create", snapshot]);
    let arguments = [volume, snapshot].map(|disk| host.run(&["qemu-args", disk, "--nbd"]));
    let domain = format!(
        "<domain type='qemu'><name>g</name><memory>1</memory>{}<os><type>hvm</type></os>\
         <devices>{}{}</devices></domain>",
        host.run(&["libvirt-xml", volume, "--nbd", "--only", "memory"]),
        host.run(&["libvirt-xml", volume, "--nbd"]),
        host.run(&["libvirt-xml", snapshot, "--nbd", "--target", "vdb"]),
    );
    assert_eq!(domain.matches("<reconnect delay=").count(), 2);
    assert_eq!(domain.matches("<readonly/>").count(), 1);
    fs::write(host.path("domain.xml"), domain).unwrap();

    let hook = repository("qemu-scripts/libvirt-hook");
    let script = format!(
        "virt-xml-validate domain.xml domain
         '{0}' g prepare begin - <domain.xml
         printf 'info block\\nquit\\n' | qemu-system-x86_64 -accel tcg -S -nodefaults -display none \
             -monitor stdio {1} 2>&1
         '{0}' g release end - <domain.xml",
        hook.display(),
        arguments.join(" ")
    );
    let printed = shell(&host, &script);
    assert_eq!(printed.matches("Attached to:").count(), 2, "{printed}");
    assert!(!printed.contains("deprecated"), "{printed}");
    assert_eq!(host.json(&["status"])["volumes"], serde_json::json!([]));
}
