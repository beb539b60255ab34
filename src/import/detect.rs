//! Tells what a file is from its first bytes. No I/O.

use std::fmt;

use clap::ValueEnum;

use super::signatures::{CONTENTS, FORMATS, OTHER_ARCHIVES, OTHER_DISKS, Refusal};
pub use super::signatures::{VHD_MAGIC, VMDK_SPARSE_MAGIC};
use super::{Error, Result};
use crate::format::{MAX_DISK_BYTES, SECTOR_BYTES};
use crate::util::bytes::has;

/// How much of a file these functions want to see. Some superblocks lie just past 64 KiB.
pub const HEAD_BYTES: usize = 68 << 10;
/// How much of it [`Compression::of`] does.
pub const COMPRESSION_HEAD_BYTES: usize = 14;
pub const LZ4_LEGACY_MAGIC: &[u8] = b"\x02\x21\x4c\x18";

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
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
    pub fn driver(self) -> String {
        match self {
            Self::Vhd => "vpc".into(),
            _ => self.to_string(),
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Compression {
    Gzip,
    Xz,
    Zstd,
    Bzip2,
    Lz4,
    Lzma,
}

impl Compression {
    pub const ALL: [Self; 6] = [
        Self::Gzip,
        Self::Xz,
        Self::Zstd,
        Self::Bzip2,
        Self::Lz4,
        Self::Lzma,
    ];

    pub fn of(head: &[u8]) -> Option<Self> {
        Self::ALL.into_iter().find(|how| match (how, head) {
            // pzstd starts with a skippable frame.
            (Self::Zstd, [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..]) => true,
            (Self::Bzip2, _) => matches!(head, [b'B', b'Z', b'h', b'1'..=b'9', ..]),
            (Self::Lz4, _) if head.starts_with(LZ4_LEGACY_MAGIC) => true,
            (Self::Lzma, _) => is_lzma_header(head).unwrap_or(false),
            _ => head.starts_with(how.magic()),
        })
    }

    /// Its name, its files' extension, and how its frames usually start.
    fn facts(self) -> (&'static str, &'static str, &'static [u8]) {
        match self {
            Self::Gzip => ("gzip", "gz", b"\x1f\x8b\x08"),
            Self::Xz => ("xz", "xz", b"\xfd7zXZ\0"),
            Self::Zstd => ("zstd", "zst", b"\x28\xb5\x2f\xfd"),
            Self::Bzip2 => ("bzip2", "bz2", b"BZh"),
            Self::Lz4 => ("lz4", "lz4", b"\x04\x22\x4d\x18"),
            Self::Lzma => ("lzma", "lzma", b"\x5d\0\0"),
        }
    }

    pub fn extension(self) -> &'static str {
        self.facts().1
    }

    pub fn magic(self) -> &'static [u8] {
        self.facts().2
    }
}

/// The format has no magic number, so every field must be one that an encoder writes.
fn is_lzma_header(head: &[u8]) -> Option<bool> {
    let (&properties, rest) = head.split_first()?;
    let (dictionary, rest) = rest.split_first_chunk()?;
    let (size, data) = rest.split_first_chunk()?;
    let (dictionary, size) = (u32::from_le_bytes(*dictionary), u64::from_le_bytes(*size));
    let round = dictionary >= 4096 && matches!(dictionary >> dictionary.trailing_zeros(), 1 | 3);
    let plausible = match size {
        u64::MAX => (1..225).contains(&properties),
        _ => properties == 0x5d && (1..=MAX_DISK_BYTES).contains(&size),
    };
    Some(round && plausible && *data.first()? == 0)
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.facts().0)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Archive {
    Tar,
    Zip,
}

/// What a file is, once a layer of compression is off.
pub enum Kind {
    /// A fixed VHD comes out as raw, since only its end tells it apart.
    Disk(Format),
    Archive(Archive),
    OtherDisk(Refusal),
    OtherArchive(Refusal),
    /// What a server sends in place of a file.
    Message,
}

/// The format to read a file as, where it must be a disk.
pub fn choose(head: &[u8], asked: Option<Format>) -> Result<Format> {
    if head.is_empty() {
        return Err(Error::Empty);
    }
    if asked == Some(Format::Raw) {
        return Ok(Format::Raw);
    }
    let what = match (asked, identify(head)) {
        (_, Kind::Disk(Format::Raw)) if (head.len() as u64) < SECTOR_BYTES => {
            return Err(Error::CutOff("it is shorter than one sector".into()));
        }
        (Some(Format::Vhd), Kind::Disk(Format::Raw)) => return Ok(Format::Raw),
        (Some(asked), Kind::Disk(found)) if asked != found => {
            return Err(Error::WrongFormat { asked, found });
        }
        (_, Kind::Disk(found)) => return Ok(found),
        (_, Kind::Archive(_)) => "an archive where a disk should be; unpack it first".into(),
        (_, Kind::OtherDisk((what, advice)) | Kind::OtherArchive((what, advice))) => {
            format!("{what}; {advice}")
        }
        (_, Kind::Message) => {
            let text = as_text(head).unwrap_or_default();
            let what = match is_markup(&text) {
                true => "an HTML or XML page",
                false => "text",
            };
            let start: String = text.trim_start().chars().take(80).collect();
            format!("{what}, not a disk image; did the download fail? It starts with {start:?}")
        }
    };
    Err(Error::NotADisk(what))
}

pub fn identify(head: &[u8]) -> Kind {
    // A tar archive starts with a file's name, which could spell any magic number.
    if is_tar_header(head) {
        Kind::Archive(Archive::Tar)
    } else if let Some(refusal) = look_up(head, OTHER_DISKS) {
        Kind::OtherDisk(refusal)
    } else if let Some(refusal) = look_up(head, OTHER_ARCHIVES) {
        Kind::OtherArchive(refusal)
    } else if let Some(format) = look_up(head, FORMATS) {
        Kind::Disk(format)
    } else if has(head, 0, b"PK\x03\x04") || has(head, 0, b"PK\x05\x06") {
        Kind::Archive(Archive::Zip)
    } else if has(head, 257, b"ustar") {
        Kind::Archive(Archive::Tar)
    } else if Compression::of(head).is_some() {
        Kind::OtherArchive(("compressed twice", "unpack it once first"))
    } else {
        // A disk that is merely full of text passes.
        let short = head.len() < HEAD_BYTES && !(head.len() as u64).is_multiple_of(SECTOR_BYTES);
        match as_text(head) {
            Some(text) if text.contains("createType") && text.contains("CID") => {
                Kind::Disk(Format::Vmdk)
            }
            Some(text) if short || is_markup(&text) => Kind::Message,
            _ => Kind::Disk(Format::Raw),
        }
    }
}

/// Whether a raw disk starts with a partition table, a file system or the like.
pub fn has_known_content(head: &[u8]) -> bool {
    CONTENTS.iter().any(|&(at, magic)| has(head, at, magic))
}

/// Refuses a seeming raw disk that its last sector shows to be something else.
pub fn refuse_by_tail(tail: &[u8]) -> Result<()> {
    match has(tail, 0, b"koly\0\0\0\x04") {
        true => Err(Error::NotADisk(
            "an Apple DMG; convert it with `qemu-img convert -f dmg -O raw`".into(),
        )),
        false => Ok(()),
    }
}

/// Only its checksum marks a v7 header. Some writers summed its bytes as signed.
pub fn is_tar_header(head: &[u8]) -> bool {
    let Some(block) = head.get(..512) else {
        return false;
    };
    let bytes = || block[..148].iter().chain(b"        ").chain(&block[156..]);
    let unsigned: i64 = bytes().map(|&byte| i64::from(byte)).sum();
    let signed: i64 = bytes().map(|&byte| i64::from(byte.cast_signed())).sum();
    let stated = tar::Header::from_byte_slice(block).cksum();
    stated.is_ok_and(|sum| [unsigned, signed].contains(&sum.into()))
}

/// The number in a name such as `disk-f002.vmdk`.
pub fn flat_extent_number(name: &str) -> Option<u16> {
    let (_, digits) = name.strip_suffix(".vmdk")?.rsplit_once("-f")?;
    digits.parse().ok().filter(|_| digits.len() == 3)
}

/// The file's name and the chunk's number, in a name such as `disk.vmdk.000000002`. OVF names a
/// large file's chunks like this, counting from zero.
pub fn chunk_of(name: &str) -> Option<(&str, u32)> {
    let (file, digits) = name.rsplit_once('.')?;
    let is_number = digits.len() == 9 && digits.bytes().all(|byte| byte.is_ascii_digit());
    Some((file, digits.parse().ok().filter(|_| is_number)?))
}

fn look_up<T: Copy>(head: &[u8], table: &[(usize, &[u8], T)]) -> Option<T> {
    let found = table.iter().find(|&&(at, magic, _)| has(head, at, magic));
    found.map(|&(.., what)| what)
}

/// The head as text, if that is what it is. VMware pads its descriptors with zeros.
fn as_text(head: &[u8]) -> Option<String> {
    let text = &head[..=head.iter().rposition(|&byte| byte != 0)?];
    let printable = |byte: &u8| !byte.is_ascii_control() || byte.is_ascii_whitespace();
    (text.iter().all(printable)).then(|| String::from_utf8_lossy(text).into_owned())
}

fn is_markup(text: &str) -> bool {
    let text = text.trim_start_matches('\u{feff}').trim_start();
    text.starts_with('<') && text.contains('>')
}
