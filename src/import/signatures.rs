//! The magic numbers by which files are told apart: where each is, and what it is.

use super::Format;

pub const VMDK_SPARSE_MAGIC: &[u8] = b"KDMV";
pub const VHD_MAGIC: &[u8] = b"conectix";

pub const FORMATS: &[(usize, &[u8], Format)] = &[
    (0, b"QFI\xfb", Format::Qcow2),
    (0, VMDK_SPARSE_MAGIC, Format::Vmdk),
    (0, VHD_MAGIC, Format::Vhd),
    (0, b"vhdxfile", Format::Vhdx),
    (64, b"\x7f\x10\xda\xbe", Format::Vdi),
];

/// A file that would otherwise pass for a raw disk: what it is, and what to do with it.
pub type Refusal = (&'static str, &'static str);

const QEMU_IMG: &str = "convert it with `qemu-img convert -O raw`";
const ESXI: &str = "import the small .vmdk that describes it with --allow-external-files, \
                    or merge it with `vmkfstools -i`";
const RESTORE: &str = "restore it to a disk with the program that made it, and import that";
const UNPACK: &str = "unpack it and import the disk inside";
const DECRYPT: &str = "decrypt it first";
const MEMORY: &str = "import the VM's disk instead";

/// Disks, or changes to disks, in forms that we do not read.
#[rustfmt::skip]
pub const OTHER_DISKS: &[(usize, &[u8], Refusal)] = &[
    (0, b"QFI\xfb\0\0\0\x01", ("a qcow version 1 image", QEMU_IMG)),
    (0, b"QED\0", ("a QED image", QEMU_IMG)),
    (0, b"WithoutFreeSpace", ("a Parallels image", QEMU_IMG)),
    (0, b"WithouFreSpacExt", ("a Parallels image", QEMU_IMG)),
    (0, b"Bochs Virtual HD Image", ("a Bochs image", QEMU_IMG)),
    (0, b"#!/bin/sh\n#V2.0 Format", ("a cloop image", QEMU_IMG)),
    (0, b"COWD", ("an ESXi vmfsSparse delta, one extent of a VMDK", ESXI)),
    (0, b"\xbe\xba\xfe\xca\0\0\0\0", ("an ESXi seSparse delta, one extent of a VMDK", ESXI)),
    (0, b"VMA\0", ("a Proxmox VMA backup", "take its raw disks out with `vma extract`")),
    (0, b"shdw", ("an Apple ASIF image", "convert it to raw with `diskutil image` on macOS")),
    (0, b"sprs", ("an Apple sparse image", "convert it with `hdiutil convert -format UDTO`")),
    (0, b"partclone-image", ("a partclone image", "convert it with `partclone.restore --restore_raw_file`")),
    (0, b"\0ntfsclone-image", ("an ntfsclone image", "convert it with `ntfsclone --restore-image`")),
    (0, b"PaRtImAgE-VoLuMe", ("a partimage image", RESTORE)),
    (0, b"\x3a\xff\x26\xed", ("an Android sparse image", "convert it with `simg2img`")),
    (0, b"EVF\t\r\n\xff\0", ("an EWF (E01) image", "convert it with `ewfexport`")),
    (0, b"EVF2\r\n\x81\0", ("an EWF (Ex01) image", "convert it with `ewfexport`")),
    (0, b"rbd diff v", ("a Ceph RBD diff", "export the whole image with `rbd export`")),
    (0, b"rbd image v2", ("a Ceph RBD export in format 2", "export it with --export-format 1")),
    (8, b"\xac\xcb\xba\xf5\x02\0\0\0", ("a ZFS send stream", "`zfs receive` it, and import the zvol")),
    (0, b"LUKS\xba\xbe", ("encrypted with LUKS", "decrypt it, or pass --format raw to keep it so")),
    (0, b"encrcdsa", ("an encrypted Apple image", DECRYPT)),
];

/// Archives, compressed files and the like that we do not open.
#[rustfmt::skip]
pub const OTHER_ARCHIVES: &[(usize, &[u8], Refusal)] = &[
    (0, b"\x89LZO\0\r\n\x1a\n", ("compressed with lzo", "pipe it in through `lzop -dc`")),
    (0, b"LZIP\x01", ("compressed with lzip", "pipe it in through `lzip -dc`")),
    (0, b"\x1f\x9d\x90", ("compressed with Unix compress", "pipe it in through `gzip -dc`")),
    (0, b"\xff\x06\0\0sNaPpY", ("compressed with Snappy", UNPACK)),
    (0, b"7z\xbc\xaf\x27\x1c", ("a 7z archive", "unpack it with `7z x`")),
    (0, b"Rar!\x1a\x07", ("a RAR archive", "unpack it with `unrar x`")),
    (0, b"PK\x07\x08", ("a part of a split zip archive", UNPACK)),
    (0, b"07070", ("a cpio archive", UNPACK)),
    (0, b"!<arch>\n", ("an ar archive or a Debian package", UNPACK)),
    (0, b"\xed\xab\xee\xdb", ("an RPM package", UNPACK)),
    (0, b"xar!", ("a xar archive", UNPACK)),
    (0, b"MSCF\0\0\0\0", ("a cabinet archive", UNPACK)),
    (0, b"MSWIM\0\0\0", ("a Windows WIM archive", RESTORE)),
    (0, b"FsA0", ("an FSArchiver archive", RESTORE)),
    (0, b"btrfs-stream\0", ("a btrfs send stream", RESTORE)),
    (0, b"xFSdump0", ("an XFS dump", RESTORE)),
    (0, b"QEVM", ("the saved memory of a QEMU VM", MEMORY)),
    (0, b"LibvirtQemud", ("the saved memory of a libvirt VM", MEMORY)),
    (0, b"age-encryption.org/", ("encrypted with age", DECRYPT)),
    (0, b"Salted__", ("encrypted with OpenSSL", DECRYPT)),
];

/// Partition tables, file systems and volume managers.
pub const CONTENTS: &[(usize, &[u8])] = &[
    (510, b"\x55\xaa"), // MBR, FAT, exFAT and NTFS
    (512, b"EFI PART"),
    (4096, b"EFI PART"),
    (512, b"PM\0\0"),    // Apple's partition map
    (1080, b"\x53\xef"), // ext2 to ext4
    (0, b"XFSB"),
    (0x1_0040, b"_BHRfS_M"),
    (1024, b"\x10\x20\xf5\xf2"),     // F2FS
    (1024, b"\xe2\xe1\xf5\xe0"),     // EROFS
    (0, b"hsqs"),                    // SquashFS
    (0x8001, b"CD001"),              // ISO 9660
    (0x8001, b"BEA01"),              // UDF
    (1024, b"H+\0\x04"),             // HFS+
    (32, b"NXSB"),                   // APFS
    (0x1_055c, b"\x19\x01\x54\x19"), // UFS2
    (0x4018, b"version"),            // ZFS
    (512, b"LABELONE"),              // LVM
    (4096, b"\xfc\x4e\x2b\xa9"),     // Linux RAID
    (4086, b"SWAPSPACE2"),
];
