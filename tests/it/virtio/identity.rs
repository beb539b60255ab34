//! What a guest is told about its disk: its serial number and its sector size.

use std::fs;
use std::path::Path;

use virtio_bindings::virtio_blk::VIRTIO_BLK_T_GET_ID;

use super::MIB;
use super::driver::{Driver, WRITE, slot};
use crate::common::guest::Guest;
use crate::common::host::{Host, succeed};

fn serial(socket: &Path) -> String {
    let mut driver = Driver::connect(socket);
    driver.request(0, VIRTIO_BLK_T_GET_ID, 0, 20, WRITE);
    driver.answer();
    let padded = String::from_utf8(driver.get(slot(0).data, 20)).unwrap();
    padded.trim_end_matches('\0').to_owned()
}

#[test]
fn disks_have_distinct_serials_that_outlast_a_restart() {
    let mut host = Host::new();
    let [data, logs] = ["data", "logs"].map(|n| format!("customer-database-01-{n}"));
    fn create(name: &str) -> [&str; 5] {
        ["volume", "create", name, "--size", "1M"]
    }
    host.run(&create(&data));
    host.run(&create(&logs));
    let snapshot = format!("{data}@now");
    host.run(&["snapshot", "create", &snapshot]);
    host.start();

    let sockets = [&data, &logs, &snapshot].map(|disk| host.attach(&[disk]));
    let serials = sockets.each_ref().map(|socket| serial(socket));
    let distinct = std::collections::BTreeSet::from_iter(&serials);
    assert_eq!(distinct.len(), 3, "{serials:?}");
    assert_eq!(host.json(&["volume", "show", &data])["serial"], serials[0]);

    host.run(&[&create("chosen")[..], &["--serial", "vol-0123"]].concat());
    assert_eq!(serial(&host.attach(&["chosen"])), "vol-0123");
    host.refuse(&["attach", "chosen", "--serial", "other"], "detach it");
    host.run(&["detach", "chosen"]);
    let overridden = host.attach(&["chosen", "--serial", "other"]);
    for bad in ["", "two words", "é", "123456789012345678901"] {
        host.refuse(&["attach", "chosen", "--serial", bad], "1 to 20");
    }
    host.restart();
    assert_eq!(serial(&overridden), "other");
    assert_eq!(sockets.each_ref().map(|socket| serial(socket)), serials);
}

/// Imports a disk of 64 MiB, whose one partition starts at 1 MiB and holds ext4.
fn import_partitioned(host: &Host, name: &str, label: char, sector: usize, flags: &[&str]) {
    let first = MIB / sector;
    let script = format!(
        "truncate -s 64M {name}.raw && PATH=$PATH:/usr/sbin &&
         printf '{label}\\nn\\n{}\\n{first}\\n+4M\\nw\\n' | fdisk -b {sector} {name}.raw &&
         mkfs.ext4 -qF -b 4096 -E offset={MIB} {name}.raw 4M",
        if label == 'o' { "p\\n1" } else { "1" },
    );
    succeed(host.program("sh").args(["-c", &script]));
    host.run(&[&["image", "import", &format!("{name}.raw"), name], flags].concat());
}

#[test]
fn the_sector_size_is_found_at_import_and_can_be_given() {
    let host = Host::new();
    for (name, label, made_for, flags, expected) in [
        ("gpt-512", 'g', 512, &[][..], 512),
        ("gpt-4096", 'g', 4096, &[][..], 4096),
        ("mbr-512", 'o', 512, &[][..], 512),
        ("mbr-4096", 'o', 4096, &[][..], 4096),
        ("overruled", 'g', 4096, &["--sector-size", "512"][..], 512),
    ] {
        import_partitioned(&host, name, label, made_for, flags);
        let shown = host.json(&["image", "show", name]);
        assert_eq!(shown["sector_size"], expected, "{name}");
    }

    fs::write(host.path("odd.raw"), [1; 4608]).unwrap();
    let import = ["image", "import", "odd.raw", "odd", "--format", "raw"];
    host.refuse(&[&import[..], &["--sector-size", "1024"]].concat(), "4096");
    host.run(&[&import[..], &["--sector-size", "4096"]].concat());
    assert_eq!(host.export("odd"), [&[1; 4608][..], &[0; 3584]].concat());
}

#[test]
fn sectors_of_4096_bytes_reach_linux_through_clones() {
    let mut host = Host::new();
    import_partitioned(&host, "base", 'g', 4096, &[]);
    host.run(&["volume", "create", "first", "--from", "base"]);
    host.run(&["snapshot", "create", "first@now"]);
    host.run(&["image", "commit", "first@now", "committed"]);
    host.run(&["volume", "create", "second", "--from", "first@now"]);
    host.run(&["volume", "create", "third", "--from", "committed"]);
    let blank = ["volume", "create", "blank", "--sector-size", "4096"];
    host.refuse(&[&blank[..], &["--size", "4608"]].concat(), "4096-byte");
    host.run(&[&blank[..], &["--size", "1M"]].concat());
    host.refuse(&["volume", "resize", "blank", "2049K"], "4096-byte");

    host.run(&["check"]);

    host.start();
    let disks = ["second", "third", "first@now", "blank"].map(|disk| host.attach(&[disk]));
    host.restart();
    let machine = disks.iter().fold(Guest::tiny(), |vm, disk| vm.disk(disk));
    let mut guest = machine.boot();
    for limit in [
        "logical_block_size",
        "physical_block_size",
        "minimum_io_size",
    ] {
        let sizes = guest.run(&format!("cat /sys/block/vd?/queue/{limit} | xargs"));
        assert_eq!(sizes, "4096 4096 4096 4096", "{limit}");
    }
    guest.run("mount /dev/vda1 /mnt && echo hello >/mnt/file && umount /mnt");
    guest.run("e2fsck -fn /dev/vda1 && e2fsck -fn /dev/vdb1 && test -b /dev/vdc1");
}
