//! The kernel's NBD client. Test machines may lack it, so a guest stands in for a Firecracker host.

use super::*;
use crate::common::guest::Guest;

/// Boots a guest in which each connection to `/disk.sock` is relayed to the daemon's socket. QEMU's
/// restricted network reaches nothing else.
fn guest_with_socket(socket: &Path) -> Guest {
    // The relay waits out a restart, since QEMU does not tell the guest of one that exits at once.
    // Its standard error goes to the guest too, so it must log nothing.
    let socket = socket.display();
    let relay = format!("socat -lf/dev/null - UNIX-CONNECT:{socket},,retry=1200,,interval=0.1");
    let network = format!("user,id=net,restrict=on,guestfwd=tcp:10.0.2.100:10809-cmd:{relay}");
    let device = "virtio-net-pci,netdev=net,romfile=";
    let mut guest = (Guest::tiny().args(["-netdev", &network, "-device", device])).boot();
    guest.run(
        "for module in /nbd-modules/*; do insmod $module; done; \
         ip address add 10.0.2.15/24 dev eth0; ip link set eth0 up; mkdir -p /var/lock; \
         socat UNIX-LISTEN:/disk.sock,fork TCP:10.0.2.100:10809,nodelay 2>/dev/null & \
         until [ -S /disk.sock ]; do sleep 0.1; done",
    );
    guest
}

#[test]
fn the_kernels_client_rides_through_restarts_with_the_recipe_and_keeps_flushed_writes_without() {
    let mut host = Host::new();
    host.start();
    host.run(&["volume", "create", "web-1", "--size", "16M"]);
    let socket = host.attach(&["web-1", "--nbd"]);
    let mut guest = guest_with_socket(&socket);

    // The host has run the recipe's `foreblk`, and the guest has loaded the module.
    guest.run(r#"sudo() { "$@"; }; modprobe() { :; }; foreblk() { echo /disk.sock; }"#);
    let recipe = recipe("Firecracker and containers").replace("\\\n", "");
    guest.run(&recipe.trim().replace('\n', " && "));
    // The kernel passes flushes on only to a disk with a write cache.
    let cache = guest.run("cat /sys/block/nbd0/queue/write_cache");
    assert_eq!(cache, "write back");
    guest.run("mkfs.ext4 -q /dev/nbd0 && mount /dev/nbd0 /mnt");
    guest.run(
        "(n=1; while [ ! -e /stop ] && fio --name=a --filename=/mnt/file --size=1m --direct=1 \
         --ioengine=libaio --iodepth=8 --rw=randwrite --bs=4k --fsync=32 --randseed=$n \
         --verify=crc32c --verify_fatal=1 >/fio.log 2>&1; \
         do n=$((n+1)); done; [ -e /stop ] || touch /failed) & fio=$!",
    );
    for is_clean in [false, true] {
        // The count is of this daemon's writes, so each daemon ends in the midst of fio's I/O.
        let before = count(&host, "web-1", "writes");
        wait_until("fio to write", || {
            count(&host, "web-1", "writes") > before + 20
        });
        if is_clean {
            host.stop();
        }
        host.restart();
    }
    guest
        .run("touch /stop; wait $fio; cat /fio.log; grep -q 'err= 0' /fio.log && [ ! -e /failed ]");
    guest.run("umount /mnt && e2fsck -fn /dev/nbd0 && ! dmesg | grep 'I/O error, dev nbd0'");
    guest.run("qemu-nbd --disconnect /dev/nbd0");
    wait_until("qemu-nbd to hang up", || {
        host.volume_status("web-1")["connected"] == false
    });

    // Connected directly, the device fails at a restart, and has to be connected again.
    let read = |device| format!("dd if=/dev/{device} bs=512 count=1 iflag=direct 2>/dev/null");
    guest.run("nbd-client -unix /disk.sock -name guest:1 /dev/nbd1 -block-size 512 -persist");
    guest.run("echo flushed | dd of=/dev/nbd1 conv=fsync");
    host.restart();
    guest.run("until dmesg | grep -q 'nbd1: Receive control failed'; do sleep 0.1; done");
    assert_ne!(guest.try_run(&read("nbd1")).0, 0);
    guest.run("nbd-client -unix /disk.sock -name guest:2 /dev/nbd2 -block-size 512");
    assert_eq!(guest.run(&format!("{} | head -1", read("nbd2"))), "flushed");
}
