//! Disks inside tar and zip archives.

use std::io::Write;

use super::*;

/// Imports `file` and then the same from a pipe, and returns what the first import printed.
#[track_caller]
fn assert_imports(host: &Host, file: &str, options: &str, disk: &[u8]) -> String {
    let script = format!(
        "$FOREBLK image import {file} direct {options}
         cat {file} | $FOREBLK image import - piped {options} >/dev/null"
    );
    let said = shell(host, &script);
    for name in ["direct", "piped"] {
        assert_holds(host, name, disk);
        host.run(&["image", "rm", name]);
    }
    said
}

#[test]
fn the_one_disk_in_a_tar_of_any_dialect_is_read() {
    let (host, mut disk) = host_with_disk();
    // More pieces than a GNU header and its first extension have room for, and a hole at the end.
    for piece in 0..30 {
        disk[MIB + 200_000 + piece * 65_536] = 1;
    }
    disk.resize(7 * MIB, 0);
    fs::write(host.path("dense"), &disk).unwrap();
    let long = format!("{}/disk", "folder".repeat(20));
    let script = format!(
        "cp --sparse=always dense disk.raw; echo hello >README; ln -s disk.raw link.raw
         mkdir $(dirname {long}); cp --sparse=always dense {long}"
    );
    shell(&host, &script);
    for (options, name) in [
        ("--format=v7", "disk.raw"),
        ("--format=ustar", &long),
        ("--format=gnu -S", &long),
        ("--format=oldgnu -Sz", "disk.raw"),
        ("--format=pax", &long),
        ("--format=pax -S --sparse-version=0.0", "disk.raw"),
        ("--format=pax -S --sparse-version=0.1", &long),
        ("--format=pax -S --zstd", &long),
    ] {
        shell(
            &host,
            &format!("tar {options} -cf file README link.raw ./{name}"),
        );
        let said = assert_imports(&host, "file", "", &disk);
        assert!(said.contains(&format!("member {name:?}")), "{said}");
        let length = fs::metadata(host.path("file")).unwrap().len();
        assert_eq!(length < MIB as u64, options.contains("-S"), "{options}");
    }
}

/// Reading this disk's zeros would take many times the limit.
#[test]
fn the_holes_of_a_sparse_member_are_not_read() {
    let host = Host::new();
    let script = "truncate -s 8T disk.raw; qemu-io -f raw -c 'write -P 7 5T 4k' disk.raw
        tar -Sc disk.raw | timeout 100 $FOREBLK image import - huge
        $FOREBLK export huge out; qemu-io -f raw -c 'read -P 7 5T 4k' out";
    shell(&host, script);
    assert_eq!(host.json(&["image", "show", "huge"])["size"], 8u64 << 40);
}

#[test]
fn the_disk_in_an_ova_a_vagrant_box_or_a_zip_is_read() {
    let (host, disk) = host_with_disk();
    let script = "qemu-img convert -O vmdk -o subformat=streamOptimized disk.raw d.vmdk
        qemu-img convert -O vmdk -o subformat=monolithicFlat disk.raw flat.vmdk
        qemu-img convert -O qcow2 disk.raw box.img; gzip -k d.vmdk
        echo '<Envelope/>' >vm.ovf; echo '{}' >metadata.json
        cp disk.raw seed.iso; head -c 512 disk.raw >boot.img";
    shell(&host, script);
    for (script, printed) in [
        ("tar -c vm.ovf d.vmdk seed.iso", "vmdk member \"d.vmdk\""),
        ("tar -c vm.ovf d.vmdk.gz", "vmdk (gzip) member"),
        ("tar -cz metadata.json box.img", "qcow2 (gzip) member"),
        (
            "zip -q - boot.img disk.raw | cat",
            "raw member \"disk.raw\"",
        ),
        (
            "zip -q0 -fz z.zip box.img vm.ovf; cat z.zip",
            "qcow2 member",
        ),
        ("zip -q - flat.vmdk flat-flat.vmdk", "raw member"),
    ] {
        shell(&host, &format!("({script}) >file"));
        let said = assert_imports(&host, "file", "", &disk);
        assert!(said.contains(printed), "{script}: {said}");
    }
}

/// Cuts `disk.raw`, and a VMDK of it with and without gzip, into chunks that are named as in an OVA.
const SPLIT: &str = "qemu-img convert -O vmdk -o subformat=streamOptimized disk.raw d.vmdk
    gzip -k d.vmdk; echo '<Envelope/>' >vm.ovf; echo digests >vm.mf
    split -d -a 9 -n 4 d.vmdk d.vmdk.; split -d -a 9 -b $(($(stat -c %s d.vmdk.gz) / 3 + 1)) d.vmdk.gz d.vmdk.gz.
    split -d -a 9 -b 1000001 disk.raw disk.raw.; cp d.vmdk one.vmdk.000000000";

#[test]
fn a_disk_in_numbered_chunks_is_joined() {
    let (host, disk) = host_with_disk();
    shell(&host, SPLIT);
    for (members, options, printed) in [
        ("vm.ovf d.vmdk.0* vm.mf", "", "vmdk member \"d.vmdk\""),
        ("vm.ovf d.vmdk.gz.0*", "", "vmdk (gzip) member"),
        ("disk.raw.0*", "", "raw member \"disk.raw\""),
        ("one.vmdk.0*", "", "vmdk member \"one.vmdk\""),
        (
            "disk.raw.0* d.vmdk.0* one.vmdk.0*",
            "--member d.vmdk",
            "vmdk member \"d.vmdk\"",
        ),
    ] {
        shell(&host, &format!("tar -c {members} >file"));
        let said = assert_imports(&host, "file", options, &disk);
        assert!(said.contains(printed), "{members}: {said}");
    }
}

#[test]
fn chunks_that_cannot_be_joined_are_refused() {
    let (host, _) = host_with_disk();
    shell(&host, SPLIT);
    for (script, cause) in [
        (
            "tar -c d.vmdk.00000000{0,1,3}",
            "\"d.vmdk.000000002\" is missing",
        ),
        (
            "tar -c d.vmdk.00000000{1,2,3}",
            "\"d.vmdk.000000000\" is missing",
        ),
        ("tar -c d.vmdk.00000000{1,0,2,3}", "in order"),
        (
            "tar -c d.vmdk.00000000{0,1} vm.mf d.vmdk.00000000{2,3}",
            "in order",
        ),
        ("tar -c d.vmdk.00000000{0,1,2}", "cut off"),
        ("tar -cb1 disk.raw.0* | head -c -1024", "ends early"),
        ("tar -c d.vmdk.0* disk.raw.0*", "\"d.vmdk\" (in chunks)"),
        ("zip -q - d.vmdk.0*", "join them"),
    ] {
        shell(&host, &format!("({script}) >file"));
        refuse_import(&host, &["file"], cause);
    }
    for chunk in ["d.vmdk.000000000", "disk.raw.000000001"] {
        refuse_import(&host, &[chunk], "join them");
    }
}

#[test]
fn a_raw_disk_with_a_short_or_missing_chunk_is_refused() {
    let host = Host::new();
    let disk = random_bytes(1, 4 << 16);
    fs::write(host.path("d.img"), &disk).unwrap();
    let ovf = r#"<Envelope xmlns:ovf="urn:ovf"><References>
        <File ovf:href="d.img" ovf:size="262144" ovf:chunkSize="65536"/></References></Envelope>"#;
    fs::write(host.path("vm.ovf"), ovf).unwrap();
    let split = "split -d -a 9 -b 64k d.img d.img.";
    shell(&host, &format!("{split}; tar -c vm.ovf d.img.0* >file"));
    assert_imports(&host, "file", "--member d.img", &disk);
    for (script, cause) in [
        ("tar -c vm.ovf d.img.*[012]", "after 196608 bytes"),
        ("tar -c ./d.img.*[012] ./vm.ovf", "after 196608 bytes"),
        (
            "truncate -s -512 d.img.*1; tar -c d.img.0*",
            "1\" has 65024",
        ),
        (
            "truncate -s -512 d.img.*0; tar -c vm.ovf d.img.0*",
            "0\" has 65024",
        ),
    ] {
        shell(&host, &format!("{split}; ({script}) >file"));
        host.refuse(
            &["image", "import", "file", "bad", "--member", "d.img"],
            cause,
        );
        let piped = "! cat file | $FOREBLK image import - bad --member d.img 2>&1";
        assert!(shell(&host, piped).contains(cause), "{script}");
    }
}

/// Windows zips large files so. A deflate stream with no long match is a Deflate64 stream too.
#[test]
fn a_zip_made_with_deflate64_is_read() {
    let (host, disk) = (Host::new(), random_bytes(5, MIB));
    let mut writer = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    let options = zip::write::SimpleFileOptions::default();
    writer.start_file("disk.raw", options).unwrap();
    writer.write_all(&disk).unwrap();
    let mut file = writer.finish().unwrap().into_inner();
    let entry = file.windows(4).rposition(|bytes| bytes == b"PK\x01\x02");
    let mut set_method = |method| {
        for at in [8, entry.unwrap() + 10] {
            assert!(matches!(std::mem::replace(&mut file[at], method), 8 | 98));
        }
        fs::write(host.path("file"), &file).unwrap();
    };
    set_method(98);
    refuse_import(&host, &["file"], "unzip it first");
    set_method(9);
    assert_imports(&host, "file", "", &disk);
}

#[test]
fn of_several_disks_the_user_chooses_one() {
    let (host, disk) = host_with_disk();
    let data = random_bytes(4, MIB);
    fs::write(host.path("data.img"), &data).unwrap();
    for make in ["tar -cf", "tar -czf", "zip -q"] {
        shell(
            &host,
            &format!("rm -f a.zip; {make} a.zip ./disk.raw data.img"),
        );
        let listed = "--member: \"disk.raw\" (4 MiB), \"data.img\" (1 MiB)";
        refuse_import(&host, &["a.zip"], listed);
        refuse_import(&host, &["a.zip", "--member", "x"], "no member \"x\", but");
        assert_imports(&host, "a.zip", "--member disk.raw", &disk);
        assert_imports(&host, "a.zip", "--member ./data.img", &data);
    }
    refuse_import(&host, &["disk.raw", "--member", "x"], "leave out --member");
}

#[test]
fn an_archive_without_one_whole_disk_is_refused_with_the_cause() {
    let (host, _) = host_with_disk();
    let script = r"echo hi >notes; mkdir tree; touch tree/{1..1000} ova.xml
        qemu-img create -q -f qcow2 -b disk.raw -F raw overlay
        printf '\276\272\376\312\0\0\0\0' >delta";
    shell(&host, script);
    for (script, cause) in [
        ("tar -c notes", "no disk that foreblk knows"),
        ("tar -c disk.raw | zip -q", "no disk that foreblk knows"),
        ("tar -c disk.raw delta", "several disks"),
        ("tar -c delta", "member \"delta\": it is an ESXi seSparse"),
        ("tar -c overlay", "unpack the archive"),
        ("tar -c tree disk.raw", "over 1000 files"),
        ("tar -c ova.xml disk.raw", "XVA"),
        ("zip -qP secret - disk.raw", "unzip it first"),
        ("tar -cf t disk.raw; head -c 3M t", "cut off"),
        ("tar -Scf t disk.raw; head -c 99999 t | gzip", "cut off"),
        ("tar -cf t notes disk.raw; head -c 1100 t", "cut off"),
        (
            "tar -czf t disk.raw; head -c -3 t",
            "gzip stream ends early",
        ),
        ("zip -q - disk.raw >t; head -c -30 t", "cut off"),
        (
            "tar -c disk.raw | sed s/disk.raw/risk.raw/",
            "wrong checksum",
        ),
        ("zip -q0 - disk.raw | sed 's/line 77/lime 77/'", "damaged"),
    ] {
        shell(&host, &format!("({script}) >file"));
        refuse_import(&host, &["file", "--allow-external-files"], cause);
    }
}

#[test]
fn nothing_is_written_to_a_path_that_an_archive_names() {
    let (host, disk) = host_with_disk();
    let script = "mkdir -p work/tmp; qemu-img convert -O qcow2 disk.raw d
        tar -cPf up.tar --transform s,^d,../escaped, d
        tar -cPf absolute.tar --transform s,^d,$PWD/escaped, d
        cd work; export TMPDIR=$PWD/tmp
        for name in up absolute; do $FOREBLK image import ../$name.tar $name; done
        cd ..; rmdir work/tmp work; test ! -e escaped";
    shell(&host, script);
    assert_holds(&host, "up", &disk);
    assert_holds(&host, "absolute", &disk);
}

#[test]
fn no_damage_to_an_archive_makes_import_panic() {
    let (host, _) = host_with_disk();
    let mut random = fastrand::Rng::with_seed(3);
    shell(&host, "cp --sparse=always disk.raw d.raw");
    for (format, fields) in [("gnu", 386..495), ("pax", 512..660), ("pax", 1536..1580)] {
        shell(&host, &format!("tar --format={format} -Scf whole d.raw"));
        for round in 0..12 {
            let mut file = fs::read(host.path("whole")).unwrap();
            let at = random.usize(fields.clone());
            let damage = [b'0', b'7', b'9', 0xff][round % 4];
            file[at..at + random.usize(1..20)].fill(damage);
            let mut header = tar::Header::from_byte_slice(&file[..512]).clone();
            header.set_cksum();
            file[..512].copy_from_slice(header.as_bytes());
            fs::write(host.path("file"), file).unwrap();
            assert_no_panic(&host, &format!("{format}-{}-{round}", fields.start));
        }
    }
}
