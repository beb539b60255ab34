//! Bad input gets an error that names the cause, and leaves no image.

use super::*;
use crate::common::host::fail;

/// A cut that takes only padding may pass, but no cut may change the disk.
#[test]
fn a_cut_off_file_of_any_format_never_imports_as_another_disk() {
    let (host, disk) = host_with_disk();
    for (name, _, options) in KINDS {
        shell(
            &host,
            &format!("qemu-img convert {options} disk.raw {name}"),
        );
        let whole = fs::read(host.path(name)).unwrap();
        let length = whole.len();
        let last_data = whole.iter().rposition(|&byte| byte != 0).unwrap();
        let early = [100, 600, 65_536, 200_000, MIB, 2 * MIB, 3 * MIB + 4096];
        let late = [
            last_data - 3,
            last_data - 600,
            length / 2,
            length - 1,
            length - 65_536,
        ];
        for cut in early.into_iter().chain(late).filter(|&cut| cut < length) {
            fs::write(host.path("cut"), &whole[..cut]).unwrap();
            let output = host.output(&["image", "import", "cut", "cut"]);
            let said = String::from_utf8_lossy(&output.stderr);
            if output.status.success() {
                assert!(
                    host.export("cut") == disk,
                    "{name} cut at {cut} of {length}"
                );
                host.run(&["image", "rm", "cut"]);
            } else {
                assert!(said.contains("cut off"), "{name} cut at {cut}: {said}");
            }
            assert_store_is_empty(&host);
        }
    }
}

#[test]
fn a_raw_disk_that_is_shorter_than_its_contents_is_cut_off() {
    let host = Host::new();
    for label in ["dos", "gpt"] {
        let script = format!(
            "rm -f disk; truncate -s 8M disk
             printf 'label: {label}\\n,\\n' | PATH=$PATH:/usr/sbin sfdisk -q --no-tell-kernel disk
             $FOREBLK image import disk whole; $FOREBLK image rm whole
             truncate -s 4M disk; gzip -kf disk"
        );
        shell(&host, &script);
        refuse_import(&host, &["disk"], "its contents reach");
        refuse_import(&host, &["disk.gz"], "its contents reach");
    }
    shell(
        &host,
        "rm disk; PATH=$PATH:/usr/sbin mkfs.ext4 -q disk 8M; truncate -s 4M disk",
    );
    refuse_import(&host, &["disk"], "its contents reach");
    host.run(&["image", "import", "--format", "raw", "disk", "anyway"]);
}

#[test]
fn a_cut_off_or_damaged_archive_is_refused() {
    let (host, _) = host_with_disk();
    for tool in COMPRESSORS {
        shell(&host, &format!("{tool} -1 <disk.raw >packed"));
        let mut packed = fs::read(host.path("packed")).unwrap();
        let middle = packed.len() / 2;
        for cut in [middle, packed.len() - 2] {
            fs::write(host.path("bad"), &packed[..cut]).unwrap();
            refuse_import(&host, &["bad"], &format!("its {tool} stream ends early"));
        }
        if tool == "lzma" {
            // It has no checksum.
            continue;
        }
        packed[middle] ^= 1;
        fs::write(host.path("bad"), packed).unwrap();
        refuse_import(&host, &["--format", "raw", "bad"], "cannot be unpacked");
    }
}

#[test]
fn what_is_not_a_disk_is_named() {
    let (host, _) = host_with_disk();
    let cases = [
        (": >file", "it is empty"),
        ("gzip </dev/null >file", "it is empty"),
        (
            "printf '\\n<!DOCTYPE html><title>404</title>%999s' >file",
            "HTML",
        ),
        ("printf '<html>%506s' | gzip >file", "HTML"),
        (
            "echo '<?xml version=\"1.0\"?><Error>AccessDenied</Error>' >file",
            "AccessDenied",
        ),
        ("echo '404: Not Found' >file", "not a disk image"),
        ("gzip <disk.raw | gzip >file", "compressed twice"),
        ("qemu-img create -q -f qed file 1M", "QED"),
        ("qemu-img create -q -f qcow2 file 0", "is empty"),
        ("qemu-img create -q -f qcow2 file 17T", "limit of 16 TiB"),
        ("rm file", "No such file"),
        ("mkdir file", "a directory"),
    ];
    for (script, cause) in cases {
        shell(&host, script);
        refuse_import(&host, &["file"], cause);
    }
    refuse_import(
        &host,
        &["--format", "qcow2", "disk.raw"],
        "not qcow2 but raw",
    );
    refuse_import(&host, &["--format", "vhd", "disk.raw"], "VHD footer");
    refuse_import(&host, &["-"], "empty");
}

#[test]
fn an_encrypted_image_is_refused() {
    let host = Host::new();
    let script = "qemu-img create -q --object secret,id=s,data=x -f qcow2 \
        -o encrypt.format=aes,encrypt.key-secret=s qcow2 1M
        printf 'LUKS\\272\\276' >luks; truncate -s 1M luks";
    shell(&host, script);
    refuse_import(&host, &["qcow2"], "encrypted");
    refuse_import(&host, &["luks"], "encrypted");
}

#[test]
fn a_disk_that_holds_only_differences_is_refused() {
    let host = Host::new();
    // Where each format keeps its kind, or its flag for a parent.
    for (format, offset, value) in [("vpc", 63, 4), ("vdi", 0x4c, 4), ("vhdx", 0x31_0004, 2)] {
        shell(&host, &format!("qemu-img create -q -f {format} file 4M"));
        let mut file = fs::read(host.path("file")).unwrap();
        file[offset] = value;
        fs::write(host.path("file"), file).unwrap();
        refuse_import(
            &host,
            &["--allow-external-files", "file"],
            "changes to a parent",
        );
    }
}

/// Without QEMU's tools on the path, the refusal shows that it comes before they would run.
#[test]
fn an_image_that_names_other_files_is_refused_before_qemu_sees_it() {
    let (mut host, _) = host_with_disk();
    let script = "qemu-img create -q -f qcow2 -b disk.raw -F raw backed
        qemu-img create -q -f qcow2 -o data_file=data external 1M
        qemu-img create -q -f vmdk -o subformat=monolithicFlat descriptor 1M
        qemu-img create -q -f vmdk wrapped 1M
        dd if=/dev/zero of=wrapped bs=1 seek=12 count=8 conv=notrunc
        qemu-img create -q -f qcow2 plain 1M";
    shell(&host, script);
    host.set_env("PATH", host.path("nothing"));
    for file in ["backed", "external", "descriptor", "wrapped"] {
        refuse_import(&host, &[file], "--allow-external-files");
    }
    refuse_import(&host, &["plain"], "qemu-img is needed");
    host.run(&["image", "import", "disk.raw", "needs-no-qemu"]);
}

#[test]
fn a_broken_backing_chain_names_the_file() {
    let host = Host::new();
    let create = "qemu-img create -q -u -f qcow2 -F qcow2";
    shell(
        &host,
        &format!("{create} -b gone orphan 1M; {create} -b loop new 1M; mv new loop"),
    );
    refuse_import(
        &host,
        &["--allow-external-files", "orphan"],
        "\"gone\", which it needs",
    );
    refuse_import(
        &host,
        &["--allow-external-files", "loop"],
        "its chain loops",
    );
}

#[test]
fn a_damaged_cluster_is_an_error_and_not_zeros() {
    let (host, _) = host_with_disk();
    shell(
        &host,
        "qemu-img convert -c -O qcow2 -o compression_type=zstd disk.raw file",
    );
    let mut file = fs::read(host.path("file")).unwrap();
    let cluster = file
        .windows(4)
        .position(|bytes| bytes == b"\x28\xb5\x2f\xfd");
    file[cluster.unwrap()] = 0;
    fs::write(host.path("file"), file).unwrap();
    refuse_import(&host, &["file"], "damaged");
}

#[test]
fn no_damage_to_a_header_makes_import_panic() {
    let (host, _) = host_with_disk();
    let mut random = fastrand::Rng::with_seed(7);
    let headers = [
        ("qcow2", 4..104),
        ("vmdk", 4..72),
        ("vdi", 0x150..0x188),
        ("vhdx", 0x3_0010..0x3_0050),
        ("vhdx", 0x31_0000..0x31_0028),
    ];
    for (format, header) in headers {
        shell(
            &host,
            &format!("qemu-img convert -O {format} disk.raw file"),
        );
        let file = fs::File::options()
            .read(true)
            .write(true)
            .open(host.path("file"))
            .unwrap();
        for offset in header.step_by(4) {
            use std::os::unix::fs::FileExt;
            let mut original = [0; 8];
            file.read_exact_at(&mut original, offset).unwrap();
            let damage = [u64::MAX, 0, random.u64(..)][random.usize(..3)];
            file.write_all_at(&damage.to_le_bytes(), offset).unwrap();
            assert_no_panic(&host, &format!("{format}-{offset}-{damage:x}"));
            file.write_all_at(&original, offset).unwrap();
        }
    }
}

#[test]
fn a_taken_or_invalid_name_is_refused_and_the_image_stays() {
    let (host, disk) = host_with_disk();
    host.run(&["image", "import", "disk.raw", "taken"]);
    fs::write(host.path("other"), random_bytes(2, 4096)).unwrap();
    for (name, cause) in [
        ("taken", "already exists"),
        ("a/b", "'/'"),
        ("a..b", "\"..\""),
    ] {
        let said = fail(&mut host.command(&["image", "import", "other", name]));
        assert!(said.contains(cause), "{said}");
    }
    assert_holds(&host, "taken", &disk);
}

#[test]
fn a_container_is_named_and_never_taken_for_a_raw_disk() {
    let (host, disk) = host_with_disk();
    let end = disk.len() - 512;
    for (at, magic, cause) in [
        (
            0,
            &b"VMA\0\0\0\0\x01"[..],
            "Proxmox VMA backup; take its raw",
        ),
        (0, b"\xbe\xba\xfe\xca\0\0\0\0", "seSparse"),
        (0, b"shdw\0\0\0\x01", "ASIF"),
        (0, b"partclone-image\0", "partclone.restore"),
        (0, b"\0ntfsclone-image", "ntfsclone --restore-image"),
        (0, b"\x89LZO\0\r\n\x1a\n", "lzop -dc"),
        (0, b"\x3a\xff\x26\xed", "simg2img"),
        (0, b"7z\xbc\xaf\x27\x1c", "7z archive"),
        (end, b"koly\0\0\0\x04", "Apple DMG"),
    ] {
        let mut file = disk.clone();
        file[at..at + magic.len()].copy_from_slice(magic);
        fs::write(host.path("file"), file).unwrap();
        shell(&host, "zstd -qf file");
        refuse_import(&host, &["file"], cause);
        refuse_import(&host, &["file.zst"], cause);
    }
}

#[test]
fn a_raw_file_of_unknown_content_gets_a_warning() {
    let (host, _) = host_with_disk();
    fs::write(host.path("noise"), random_bytes(1, MIB)).unwrap();
    shell(
        &host,
        "gzip -k noise; PATH=$PATH:/usr/sbin mkfs.ext4 -q ext4 2M",
    );
    for file in ["noise", "noise.gz"] {
        assert!(warnings(&host, file).contains("no partition table or file system"));
    }
    for arguments in ["noise --format raw", "ext4", "disk.raw"] {
        assert_eq!(warnings(&host, arguments), "");
    }
}

#[test]
fn a_lone_vmdk_extent_is_called_one() {
    let (host, _) = host_with_disk();
    let script = "qemu-img convert -O vmdk -o subformat=twoGbMaxExtentSparse disk.raw d.vmdk
        head -c 2M disk.raw >d-f001.vmdk; tail -c 2M disk.raw >d-f002.vmdk";
    shell(&host, script);
    for file in ["d-s001.vmdk", "d-f001.vmdk", "d-f002.vmdk"] {
        refuse_import(&host, &[file], "one extent of a VMDK");
    }
}

#[test]
fn qemus_complaints_name_the_users_file() {
    let host = Host::new();
    let script = r"qemu-img create -q -f vmdk -o subformat=streamOptimized mine.vmdk 1M
        qemu-img create -q -f vhdx mine.vhdx 8M; mkdir bin
        printf '#!/bin/sh\necho cannot read $(echo $3 | grep -o /proc/self/fd/\\[0-9]\\*) >&2; exit 1' >bin/qemu-img
        chmod +x bin/qemu-img; tar -cf tar mine.vhdx
        for file in mine.vmdk tar; do ! PATH=$PWD/bin:$PATH $FOREBLK image import $file a 2>&1; done";
    let said = shell(&host, script);
    assert!(said.contains("cannot read mine.vmdk"), "{said}");
    assert!(said.contains("cannot read mine.vhdx"), "{said}");
}

#[test]
fn what_follows_compressed_data_is_refused_if_it_could_be_more_of_the_disk() {
    let (host, _) = host_with_disk();
    for (script, cause) in [
        ("cat gz; head -c 2 gz", "ends early"),
        (
            "cat gz; printf X; head -c 999 gz | tail -c +2",
            "neither a signature",
        ),
        ("cat gz; echo junk; gzip </dev/null", "neither a signature"),
        ("cat gz disk.raw", "neither a signature"),
        (
            "lz4 --no-frame-crc <disk.raw >t; head -c -4 t",
            "ends early",
        ),
        ("lz4 -l <disk.raw >t; head -c -4 t", "ends early"),
    ] {
        shell(&host, &format!("gzip -1 <disk.raw >gz; ({script}) >file"));
        refuse_import(&host, &["file"], cause);
    }
}
