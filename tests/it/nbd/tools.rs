//! The usual NBD programs, and the recipes of docs/nbd.md.

use std::fs;

use serde_json::{Value, json};

use super::*;

#[test]
fn nbdinfo_sees_the_features_and_nbdcopy_qemu_img_and_fio_agree_on_the_data() {
    let (host, socket) = serve_empty("24M");
    let run = |script: &str| {
        shell(
            &host,
            &script.replace("URI", &format!("'{}'", uri(&socket))),
        )
    };
    let info: Value = serde_json::from_str(&run("nbdinfo --json --list URI")).unwrap();
    assert_eq!(info["protocol"], "newstyle-fixed");
    let expected = json!({
        "export-name": "disk", "export-size": 24 * MIB, "is_read_only": false,
        "can_cache": true, "can_df": true, "can_fast_zero": true, "can_flush": true,
        "can_fua": true, "can_multi_conn": true, "can_trim": true, "can_zero": true,
        "block_size_minimum": 1, "block_size_preferred": PAGE, "block_size_maximum": 32 * MIB,
    });
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&info["exports"][0][key], value, "{key}");
    }

    run(
        "fio --name=check --ioengine=nbd --uri=URI --numjobs=2 --size=4m --offset_increment=4m \
         --rw=randwrite --bsrange=512-64k --iodepth=16 --fsync=32 --verify=crc32c",
    );
    let mut data = random_bytes(1, 24 * MIB);
    data[MIB..9 * MIB].fill(0);
    fs::write(host.path("data"), &data).unwrap();
    run("nbdcopy --connections=4 --threads=4 --flush data URI");
    assert_eq!(
        mapped(&host, &socket, "base:allocation", 0),
        [0..MIB, 9 * MIB..24 * MIB]
    );
    run("nbdcopy URI copy && cmp data copy && qemu-img compare -f raw -F raw data URI");
    host.run(&["detach", "disk"]);
    assert!(host.export("disk") == data);
}

#[test]
fn the_recipes_work_and_a_full_backup_plus_an_incremental_one_equals_the_later_snapshot() {
    let mut host = Host::new();
    host.start();
    shell(
        &host,
        "mkdir -p root/etc && echo web-1.example >root/etc/hostname && truncate -s 96M image
         echo start=2048 | sfdisk -q image && mke2fs -q -t ext4 -d root -E offset=1048576 image 16M
         foreblk image import image base && foreblk volume create web-1 --from base",
    );
    let mut client = Client::simple(&host.attach(&["web-1", "--nbd"]));
    client.write(20 * MIB as u64, &random_bytes(1, 16 * MIB));
    host.run(&["snapshot", "create", "web-1@monday"]);
    client.write(21 * MIB as u64 + 5, b"a few bytes");
    client.succeed(TRIM, 0, 22 * MIB as u64 + 7, MIB);
    // More than the recipe copies at once.
    for start in [40, 57] {
        client.write(start * MIB as u64, &vec![7; 17 * MIB]);
    }
    host.run(&["volume", "gc", "web-1"]);
    host.run(&["snapshot", "create", "web-1@tuesday"]);

    shell(&host, &recipe("Convert a snapshot to qcow2"));
    shell(&host, &recipe("Read a file from a snapshot"));
    assert_eq!(fs::read(host.path("hostname")).unwrap(), b"web-1.example\n");
    shell(&host, &recipe("Make an incremental backup"));
    host.stop();
    for day in ["monday", "tuesday"] {
        shell(&host, &format!("qemu-img convert {day}.qcow2 restored"));
        assert!(fs::read(host.path("restored")).unwrap() == host.export(&format!("web-1@{day}")));
    }
    let increment = fs::metadata(host.path("tuesday.qcow2")).unwrap().len() as usize;
    assert!(increment < 36 * MIB, "{increment}");
}
