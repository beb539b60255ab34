//! What hypervisors and their guests do with the device, and how they can be set up wrongly.

use std::io::{ErrorKind, Read};
use std::os::unix::net::UnixStream;

use serde_json::json;
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_S_IOERR as IOERR, VIRTIO_BLK_S_OK as OK, VIRTIO_BLK_T_IN as IN,
    VIRTIO_BLK_T_OUT as OUT,
};

use super::driver::{Driver, MEMORY_BYTES, NEXT, WRITE, slot};
use super::{serve_empty, wait_for_problem};
use crate::common::blk::{Client, Options};
use crate::common::guest::Guest;
use crate::common::host::{PATIENCE, wait_until};

#[test]
fn linux_zeroes_and_discards_a_large_disk_and_takes_it_back_after_unplugging() {
    let (host, socket) = serve_empty("8G");
    let marks = [0, 5 << 30, (8 << 30) - 4096];
    let mut client = Client::connect(&socket);
    marks.iter().for_each(|&at| client.write(at, &[1; 4096]));
    drop(client);

    let chardev = format!("socket,id=socket,path={}", socket.display());
    let port = "pcie-root-port,id=bay,chassis=1";
    let args = ["-chardev", &chardev, "-device", port];
    let mut guest = Guest::tiny().args(args).boot();
    let plug = |guest: &mut Guest| {
        // QEMU frees the socket a moment after its last device has gone.
        let add = "device_add vhost-user-blk-pci,id=disk,bus=bay,chardev=socket";
        wait_until("the device to be added", || {
            guest.qmp("human-monitor-command", json!({"command-line": add})) == ""
        });
        guest.run("until [ -b /dev/vda ]; do sleep 0.1; done");
    };
    plug(&mut guest);
    for limit in ["write_zeroes_max_bytes", "discard_max_hw_bytes"] {
        let bytes = guest.run(&format!("cat /sys/block/vda/queue/{limit}"));
        assert!(
            bytes.parse::<i32>().is_ok_and(|n| n > 0),
            "{limit}: {bytes}"
        );
    }
    // One call of fallocate, which sends what `blkdiscard -z` does.
    guest.run("fio --name=zero --filename=/dev/vda --ioengine=falloc --rw=trim --bs=8g");

    guest.qmp("device_del", json!({"id": "disk"}));
    guest.run("while [ -b /dev/vda ]; do sleep 0.1; done");
    plug(&mut guest);
    for at in marks {
        let block = format!("dd if=/dev/vda bs=4096 count=1 skip={}", at / 4096);
        guest.run(&format!("{block} | cmp -n 4096 - /dev/zero"));
    }
    assert_eq!(host.volume_status("disk")["problem"], json!(null));
}

#[test]
fn a_vm_may_have_a_queue_for_each_of_many_cpus() {
    let (_host, socket) = serve_empty("1M");
    let mut guest = Guest::tiny().cpus(200).args(["-S"]).disk(&socket).start();
    let property = json!({"path": "/machine/peripheral/disk0", "property": "num-queues"});
    assert_eq!(guest.qmp("qom-get", property), 200);
    drop(guest);

    let options = Options {
        queues: 256,
        read_only: false,
    };
    let mut client = Client::connect_with(&socket, options);
    client.use_queue(255);
    client.write(0, &[1; 512]);
    client.use_queue(0);
    assert_eq!(client.read(0, 512), [1; 512]);
}

#[test]
fn the_configuration_is_also_where_cloud_hypervisor_asks_for_it() {
    let (_host, socket) = serve_empty("1M");
    let driver = Driver::connect(&socket);
    let config = driver.read_config(0, 60);
    assert_eq!(config[..8], 2048u64.to_le_bytes());
    assert_eq!(driver.read_config(0x100, 60), config);
}

#[test]
fn a_resize_is_not_announced_until_the_device_runs() {
    let (host, socket) = serve_empty("1M");
    let driver = Driver::connect(&socket);
    driver.read_config(0, 8);
    let (mut channel, theirs) = UnixStream::pair().unwrap();
    let base = driver.stop_queue();
    driver.offer_channel(&theirs);
    host.run(&["volume", "resize", "disk", "2M"]);
    // The server has seen the resize by the time that it answers a later message.
    driver.share_memory();
    channel.set_nonblocking(true).unwrap();
    let early = channel.read(&mut [0; 12]).map_err(|error| error.kind());
    assert_eq!(early, Err(ErrorKind::WouldBlock));

    driver.start_queue(base);
    channel.set_nonblocking(false).unwrap();
    channel.set_read_timeout(Some(PATIENCE)).unwrap();
    channel.read_exact(&mut [0; 12]).unwrap();
    assert_eq!(driver.read_config(0, 8), 4096u64.to_le_bytes());
}

#[test]
fn memory_that_is_not_shared_is_named_as_the_cause() {
    let (host, socket) = serve_empty("1M");
    let guest = Guest::tiny().args(["-m", "512M"]).disk(&socket).start();
    wait_for_problem(&host, "disk", "share=on");
    drop(guest);

    // Only a part of this one's memory is shared.
    let (host, socket) = serve_empty("1M");
    let mut driver = Driver::connect(&socket);
    request_at(&mut driver, IN, MEMORY_BYTES);
    assert_eq!(driver.outcome(0), IOERR);
    wait_for_problem(&host, "disk", "share=on");
    assert!(host.log().contains("share=on"));
}

/// Offers a transfer of the disk's first 8 KiB, to or from this address.
fn request_at(driver: &mut Driver, kind: u32, address: u64) {
    let direction = if kind == IN { WRITE } else { 0 };
    let chain = [
        (slot(0).header, 16, NEXT, 1),
        (address, 8192, direction | NEXT, 2),
        (slot(0).status, 1, WRITE, 0),
    ];
    driver.request_chain(0, kind, 0, &chain);
}

#[test]
fn memory_that_ends_within_a_huge_page_is_refused() {
    let (host, socket) = serve_empty("1M");
    let driver = Driver::connect(&socket);
    driver.offer_part_of_a_huge_page();
    driver.wait_for_hangup();
    wait_for_problem(&host, "disk", "within a huge page");
}

#[test]
fn memory_that_cannot_be_backed_stalls_only_its_guest_until_it_can() {
    let (host, socket) = serve_empty("1M");
    host.run(&["volume", "create", "neighbour", "--size", "1M"]);
    let mut neighbour = Client::connect(&host.attach(&["neighbour"]));
    Client::connect(&socket).write(0, &[1; 8192]);
    let mut driver = Driver::connect(&socket);
    let half_backed = MEMORY_BYTES - 8192;
    for kind in [IN, OUT] {
        driver.resize_memory(MEMORY_BYTES - 4096);
        request_at(&mut driver, kind, half_backed);
        driver.wait_for_hangup();
        wait_for_problem(&host, "disk", "cannot back");
        assert_eq!(driver.try_answer(), None);
        assert!(host.export("disk")[..8192] == [1; 8192]);
        neighbour.write(0, &[2; 512]);

        driver.resize_memory(MEMORY_BYTES);
        driver.reconnect(&socket);
        assert_eq!(driver.outcome(0), OK);
        assert!(driver.get(half_backed, 8192) == host.export("disk")[..8192]);
    }
}
