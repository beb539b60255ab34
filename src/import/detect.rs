//! Tells what a file is from its first bytes. No I/O.

use std::fmt;

use super::{Error, Result};
use crate::format::SECTOR_BYTES;

/// How much of a file these functions want to see.
pub const HEAD_BYTES: usize = 64 << 10;
pub const VMDK_SPARSE_MAGIC: &[u8] = b"KDMV";
pub const VHD_MAGIC: &[u8] = b"conectix";

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Raw,
    Qcow2,
    Vmdk,
    #[value(alias = "vpc")]
    Vhd,
    Vhdx,
    Vdi,
}

impl Format {
    /// QEMU's name for it.
    pub fn driver(self) -> &'static str {
        match self {
            Self::Raw => "raw",
            Self::Qcow2 => "qcow2",
            Self::Vmdk => "vmdk",
            Self::Vhd => "vpc",
            Self::Vhdx => "vhdx",
            Self::Vdi => "vdi",
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Vhd {
            "vhd"
        } else {
            self.driver()
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Compression {
    Gzip,
    Xz,
    Zstd,
    Bzip2,
}

impl Compression {
    pub fn of(head: &[u8]) -> Option<Self> {
        match head {
            [0x1f, 0x8b, 8, ..] => Some(Self::Gzip),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            // pzstd starts with a skippable frame.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => Some(Self::Bzip2),
            _ => None,
        }
    }

    pub fn extension(self) -> &'static str {
        match self {
            Self::Gzip => "gz",
            Self::Xz => "xz",
            Self::Zstd => "zst",
            Self::Bzip2 => "bz2",
        }
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Gzip => "gzip",
            Self::Xz => "xz",
            Self::Zstd => "zstd",
            Self::Bzip2 => "bzip2",
        })
    }
}

/// Where each format's magic number is.
const FORMATS: &[(usize, &[u8], Format)] = &[
    (0, b"QFI\xfb", Format::Qcow2),
    (0, VMDK_SPARSE_MAGIC, Format::Vmdk),
    (0, VHD_MAGIC, Format::Vhd),
    (0, b"vhdxfile", Format::Vhdx),
    (64, b"\x7f\x10\xda\xbe", Format::Vdi),
];

const UNPACK: &str = "unpack it and import the disk inside";
const CONVERT: &str = "convert it with qemu-img first";

/// Files that people take for disk images, and that would otherwise pass for raw disks.
const MISTAKES: &[(usize, &[u8], &str, &str)] = &[
    (257, b"ustar", "a tar or OVA archive", UNPACK),
    (0, b"PK\x03\x04", "a zip archive", UNPACK),
    (0, b"7z\xbc\xaf\x27\x1c", "a 7z archive", UNPACK),
    (0, b"\x04\x22\x4d\x18", "an lz4 archive", UNPACK),
    (0, b"QFI\xfb\0\0\0\x01", "a qcow version 1 image", CONVERT),
    (0, b"QED\0", "a QED image", CONVERT),
    (0, b"COWD", "an ESX sparse extent", CONVERT),
    (0, b"WithoutFreeSpace", "a Parallels image", CONVERT),
    (0, b"WithouFreSpacExt", "a Parallels image", CONVERT),
    (
        0,
        b"LUKS\xba\xbe",
        "encrypted with LUKS",
        "decrypt it, or pass --format raw to keep it so",
    ),
];

/// The format to read a file as. A fixed VHD comes out as raw, since only its end tells it apart.
pub fn choose(head: &[u8], asked: Option<Format>) -> Result<Format> {
    if head.is_empty() {
        return Err(Error::Empty);
    }
    if asked == Some(Format::Raw) {
        return Ok(Format::Raw);
    }
    match (asked, recognise(head)?) {
        (Some(Format::Vhd), Format::Raw) => Ok(Format::Raw),
        (Some(asked), found) if asked != found => Err(Error::WrongFormat { asked, found }),
        (_, found) => Ok(found),
    }
}

fn recognise(head: &[u8]) -> Result<Format> {
    let has = |at: usize, magic| head.get(at..).is_some_and(|rest| rest.starts_with(magic));
    if let Some((.., what, advice)) = MISTAKES.iter().find(|(at, magic, ..)| has(*at, magic)) {
        return Err(Error::NotADisk(format!("{what}; {advice}")));
    }
    if let Some((.., format)) = FORMATS.iter().find(|(at, magic, _)| has(*at, magic)) {
        return Ok(*format);
    }
    if Compression::of(head).is_some() {
        return Err(Error::NotADisk(format!("compressed twice; {UNPACK}")));
    }
    if let Some(text) = as_text(head) {
        if text.contains("createType") && text.contains("CID") {
            return Ok(Format::Vmdk);
        }
        refuse_message(&text, head.len())?;
    }
    if (head.len() as u64) < SECTOR_BYTES {
        return Err(Error::CutOff("it is shorter than one sector".into()));
    }
    Ok(Format::Raw)
}

/// The head as text, if that is what it is. VMware pads its descriptors with zeros.
fn as_text(head: &[u8]) -> Option<String> {
    let text = &head[..=head.iter().rposition(|&byte| byte != 0)?];
    let printable = |byte: &u8| !byte.is_ascii_control() || byte.is_ascii_whitespace();
    (text.iter().all(printable)).then(|| String::from_utf8_lossy(text).into_owned())
}

/// Refuses what a server sends in place of a file. A disk that is merely full of text passes.
fn refuse_message(text: &str, length: usize) -> Result<()> {
    let text = text.trim_start_matches('\u{feff}').trim_start();
    let what = if text.starts_with('<') && text.contains('>') {
        "an HTML or XML page"
    } else if length < HEAD_BYTES && !(length as u64).is_multiple_of(SECTOR_BYTES) {
        "text"
    } else {
        return Ok(());
    };
    let start: String = text.chars().take(80).collect();
    Err(Error::NotADisk(format!(
        "{what}, not a disk image; did the download fail? It starts with {start:?}"
    )))
}
