//! Every format imports to the bytes that went into it.

use super::*;

#[test]
fn every_format_is_recognised_whatever_the_file_is_called() {
    let (host, disk) = host_with_disk();
    for (name, format, options) in [("raw", "raw", "-O raw")].iter().chain(KINDS) {
        shell(
            &host,
            &format!("rm -f made; qemu-img convert {options} disk.raw made"),
        );
        let odd = "json:a, \"b\".vdi.gz";
        fs::rename(host.path("made"), host.path(odd)).unwrap();
        let said = host.run(&["image", "import", odd, name]);
        assert!(said.contains(&format!("from {format}:")), "{name}: {said}");
        assert_holds(&host, name, &disk);
    }
}

#[test]
fn compressed_files_of_many_members_are_unpacked() {
    let (host, disk) = host_with_disk();
    shell(&host, "qemu-img convert -O qcow2 disk.raw disk.qcow2");
    shell(
        &host,
        "qemu-img convert -O vpc -o force_size=on,subformat=fixed disk.raw disk.vhd",
    );
    for tool in COMPRESSORS {
        for format in ["raw", "qcow2", "vhd"] {
            shell(
                &host,
                &format!("split -b 300000 --filter='{tool} -1' disk.{format} >packed"),
            );
            let name = format!("{format}-{tool}");
            let said = host.run(&["image", "import", "packed", &name]);
            assert!(said.contains(&format!("from {format} ({tool})")), "{said}");
            assert_holds(&host, &name, &disk);
        }
    }
}

#[test]
fn a_stream_keeps_every_byte_at_any_length_around_a_chunk() {
    let host = Host::new();
    for length in [512, 1000, MIB - 512, MIB, MIB + 1, MIB + 512, MIB + 1024] {
        let mut disk = random_bytes(length as u64, length);
        fs::write(host.path("disk"), &disk).unwrap();
        shell(
            &host,
            &format!("cat disk | $FOREBLK image import - raw-{length}"),
        );
        disk.resize(length.next_multiple_of(512), 0);
        assert_holds(&host, &format!("raw-{length}"), &disk);

        shell(
            &host,
            "qemu-img convert -O vpc -o force_size=on,subformat=fixed disk vhd",
        );
        shell(
            &host,
            &format!("cat vhd | $FOREBLK image import - vhd-{length}"),
        );
        assert_holds(&host, &format!("vhd-{length}"), &disk);
    }
}

/// Reading these disks whole would take many times the limit.
#[test]
fn the_holes_of_huge_disks_are_neither_read_nor_stored() {
    let host = Host::new();
    for format in ["raw", "qcow2", "vmdk", "vpc", "vhdx", "vdi"] {
        let options = match format {
            "vpc" => "-o force_size=on",
            "vhdx" => "-o block_size=1M",
            _ => "",
        };
        let script = format!(
            "qemu-img create -q -f {format} {options} {format} 1T
             qemu-io -f {format} -c 'write -P 7 900G 4k' {format}
             timeout 100 $FOREBLK image import {format} {format}
             $FOREBLK export {format} out
             qemu-io -f raw -c 'read -P 7 900G 4k' out"
        );
        shell(&host, &script);
        let image = host.json(&["image", "show", format]);
        assert_eq!(image["size"], 1u64 << 40);
        assert_eq!(image["data_bytes"], 64 << 10, "{format}");
    }
}

#[test]
fn format_raw_takes_a_file_as_it_is() {
    let (host, _) = host_with_disk();
    for options in ["-O qcow2", "-O vpc -o subformat=fixed"] {
        shell(&host, &format!("qemu-img convert {options} disk.raw file"));
        host.run(&["image", "import", "--format", "raw", "file", "verbatim"]);
        assert_holds(&host, "verbatim", &fs::read(host.path("file")).unwrap());
        host.run(&["image", "rm", "verbatim"]);
    }
}

#[test]
fn an_image_of_several_files_imports_only_when_allowed() {
    let (host, disk) = host_with_disk();
    let script = "mkdir files; cd files
        qemu-img convert -O qcow2 -o data_file=data.bin ../disk.raw external.qcow2
        qemu-img convert -O vmdk -o subformat=monolithicFlat ../disk.raw flat.vmdk
        qemu-img convert -O vmdk -o subformat=twoGbMaxExtentSparse ../disk.raw split.vmdk
        qemu-img convert -O vmdk ../disk.raw parent.vmdk
        qemu-img create -q -f vmdk -b parent.vmdk -F vmdk child.vmdk
        qemu-img create -q -f qcow2 -b ../disk.raw -F raw overlay.qcow2";
    shell(&host, script);
    let images = [
        ("external.qcow2", "an external data file"),
        ("flat.vmdk", "VMDK extents"),
        ("split.vmdk", "VMDK extents"),
        ("child.vmdk", "backing file \"parent.vmdk\""),
        ("overlay.qcow2", "backing file \"../disk.raw\""),
    ];
    for (name, cause) in images {
        let file = format!("files/{name}");
        refuse_import(&host, &[&file], cause);
        host.run(&["image", "import", "--allow-external-files", &file, name]);
        assert_holds(&host, name, &disk);
        host.run(&["image", "rm", name]);
    }
    for (part, name) in [
        ("data.bin", "external.qcow2"),
        ("flat-flat.vmdk", "flat.vmdk"),
        ("split-s001.vmdk", "split.vmdk"),
        ("parent.vmdk", "child.vmdk"),
    ] {
        shell(&host, &format!("truncate -s -100K files/{part}"));
        refuse_import(
            &host,
            &["--allow-external-files", &format!("files/{name}")],
            "cut off",
        );
    }
}

#[test]
fn a_backing_chain_may_be_compressed_file_by_file() {
    let (host, mut disk) = host_with_disk();
    let script = "qemu-img convert -O qcow2 disk.raw base
        qemu-img create -q -f qcow2 -b base -F qcow2 middle
        qemu-io -c 'write -P 1 0 4k' -c 'write -z 1M 64k' middle
        qemu-img create -q -f qcow2 -b middle -F qcow2 top 5M
        qemu-io -c 'write -P 2 2k 4k' top
        xz -1 base; gzip middle top";
    shell(&host, script);
    disk[..2048].fill(1);
    disk[2048..6144].fill(2);
    disk[MIB..][..64 << 10].fill(0);
    disk.resize(5 * MIB, 0);
    host.run(&[
        "image",
        "import",
        "--allow-external-files",
        "top.gz",
        "chain",
    ]);
    assert_holds(&host, "chain", &disk);
}

#[test]
fn labels_are_kept() {
    let (host, _) = host_with_disk();
    shell(
        &host,
        "$FOREBLK image import disk.raw a --family f --owner o --tag k=v=w --tag e=",
    );
    let image = host.json(&["image", "show", "a"]);
    assert_eq!(
        (&image["family"], &image["owner"]),
        (&"f".into(), &"o".into())
    );
    assert_eq!(image["tags"], serde_json::json!({"k": "v=w", "e": ""}));
    host.refuse(
        &["image", "import", "disk.raw", "b", "--tag", "k"],
        "KEY=VALUE",
    );
}

#[test]
fn long_windows_old_frames_signatures_and_padding_are_read() {
    let (host, disk) = host_with_disk();
    for (script, warned) in [
        ("zstd --long=31 <disk.raw | cat", false),
        ("cat disk.raw | zstd --long=31", false),
        ("pzstd -q <disk.raw", false),
        ("xz --lzma2=preset=0,dict=256M <disk.raw", false),
        ("xz -0 <disk.raw; head -c 1000 /dev/zero", false),
        ("lz4 -BD -B4 <disk.raw", false),
        ("gzip -1 <disk.raw; head -c 1M /dev/zero", false),
        (
            r"gzip -1 <disk.raw; printf '\0\0{}# fake certificateFWx0\0'",
            true,
        ),
    ] {
        shell(&host, &format!("({script}) >file"));
        let said = warnings(&host, "file");
        assert_eq!(said.contains("such as a signature"), warned, "{said}");
        assert_holds(&host, "a", &disk);
    }
    // One block that cannot be compressed, and a short one.
    let noise = random_bytes(9, 9 * MIB);
    fs::write(host.path("noise"), &noise).unwrap();
    warnings(&host, "<(lz4 -l <noise)");
    assert_holds(&host, "a", &noise);
}
