//! Import, commit and export. The images are made by qemu-img, which is also the reference.

mod archives;
mod downloads;
mod export;
mod formats;
mod interruption;
mod limits;
mod refusals;
mod sources;
mod text_files;

use std::fs;
use std::path::Path;

use crate::common::host::{EMPTY_STORE, Host, random_bytes, succeed};

const MIB: usize = 1 << 20;

/// Each kind of file: its name here, the format that import should print, and qemu-img's options.
const KINDS: &[(&str, &str, &str)] = &[
    ("qcow2", "qcow2", "-O qcow2"),
    ("qcow2-v2", "qcow2", "-O qcow2 -o compat=0.10"),
    ("qcow2-zlib", "qcow2", "-O qcow2 -c"),
    (
        "qcow2-zstd",
        "qcow2",
        "-O qcow2 -c -o compression_type=zstd",
    ),
    (
        "qcow2-subclusters",
        "qcow2",
        "-O qcow2 -o extended_l2=on,cluster_size=128k",
    ),
    ("qcow2-small", "qcow2", "-O qcow2 -o cluster_size=512"),
    (
        "qcow2-preallocated",
        "qcow2",
        "-O qcow2 -o preallocation=metadata",
    ),
    ("vmdk", "vmdk", "-O vmdk"),
    (
        "vmdk-stream",
        "vmdk",
        "-O vmdk -o subformat=streamOptimized",
    ),
    ("vhd", "vhd", "-O vpc -o force_size=on"),
    (
        "vhd-fixed",
        "vhd",
        "-O vpc -o force_size=on,subformat=fixed",
    ),
    ("vhdx", "vhdx", "-O vhdx -o block_size=1M"),
    (
        "vhdx-fixed",
        "vhdx",
        "-O vhdx -o block_size=1M,subformat=fixed",
    ),
    ("vdi", "vdi", "-O vdi"),
];

const COMPRESSORS: [&str; 6] = ["gzip", "xz", "zstd", "bzip2", "lz4", "lzma"];

/// A partitioned disk with noise, text and holes, which does not end on a frame.
fn sample_disk() -> Vec<u8> {
    let mut disk = vec![0; 4 * MIB + 3 * 512];
    let sectors = (disk.len() / 512) as u32;
    disk[446 + 4] = 0x83;
    disk[446 + 8..][..8].copy_from_slice(&[1u32, sectors - 1].map(u32::to_le_bytes).concat());
    disk[510..512].copy_from_slice(b"\x55\xaa");
    disk[MIB - 70_000..][..150_000].copy_from_slice(&random_bytes(1, 150_000));
    let text = (0..).flat_map(|line| format!("line {line}\n").into_bytes());
    disk[4 * MIB - 100_000..]
        .iter_mut()
        .zip(text)
        .for_each(|(byte, text)| *byte = text);
    disk
}

/// A host with [`sample_disk`] in `disk.raw`.
fn host_with_disk() -> (Host, Vec<u8>) {
    let (host, disk) = (Host::new(), sample_disk());
    fs::write(host.path("disk.raw"), &disk).unwrap();
    (host, disk)
}

/// Runs a shell script in the host's folder, with `$FOREBLK` set.
#[track_caller]
fn shell(host: &Host, script: &str) -> String {
    let mut command = host.program("bash");
    command.env("FOREBLK", crate::common::host::BINARY);
    succeed(command.args(["-e", "-o", "pipefail", "-c", script]))
}

#[track_caller]
fn assert_holds(host: &Host, image: &str, disk: &[u8]) {
    let exported = host.export(image);
    assert_eq!(exported.len(), disk.len(), "the size of {image}");
    assert!(exported == disk, "{image} holds other bytes");
}

/// The files of a directory store, but for the probe that any write leaves.
fn stored_files(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let files = entries.flat_map(|entry| match entry.path() {
        path if path.is_dir() => stored_files(&path),
        path => vec![path.display().to_string()],
    });
    let is_own = |file: &String| EMPTY_STORE.iter().any(|key| Path::new(file).ends_with(key));
    files.filter(|file| !is_own(file)).collect()
}

#[track_caller]
fn assert_store_is_empty(host: &Host) {
    assert_eq!(stored_files(host.store().as_ref()), [""; 0]);
}

/// `image import ARGS` must fail for `cause`, and leave nothing in the store.
#[track_caller]
fn refuse_import(host: &Host, args: &[&str], cause: &str) {
    host.refuse(&[&["image", "import"], args, &["refused"]].concat(), cause);
    assert_store_is_empty(host);
}

/// Imports `file` as `name`, which may work or be refused.
#[track_caller]
fn assert_no_panic(host: &Host, name: &str) {
    let output = host.output(&["image", "import", "file", name]);
    let said = String::from_utf8_lossy(&output.stderr);
    let clean = matches!(output.status.code(), Some(0 | 1)) && !said.contains("panicked");
    assert!(clean, "{name}: {said}");
}

/// What an import that must work prints on standard error. The image is `a`, and replaces any other.
#[track_caller]
fn warnings(host: &Host, arguments: &str) -> String {
    let script = "$FOREBLK image rm a &>/dev/null || true; $FOREBLK image import";
    shell(host, &format!("{script} {arguments} a 2>&1 >/dev/null"))
}

/// A file's SHA-256 or SHA-512.
fn digest(host: &Host, bits: usize, file: &str) -> String {
    shell(host, &format!("sha{bits}sum {file}"))[..bits / 4].into()
}
