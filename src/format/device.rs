//! What a guest is told about its disk, and must be told again at every boot.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{SECTOR_BYTES, StreamId, checksum};

/// The logical sector size that a disk's contents were laid out for. Everything stored is addressed
/// in 512-byte sectors regardless.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "u64", try_from = "u64")]
pub enum SectorSize {
    #[default]
    Bytes512,
    Bytes4096,
}

impl SectorSize {
    pub fn bytes(self) -> u64 {
        match self {
            Self::Bytes512 => SECTOR_BYTES,
            Self::Bytes4096 => 4096,
        }
    }

    pub fn is_default(&self) -> bool {
        *self == Self::default()
    }
}

impl From<SectorSize> for u64 {
    fn from(size: SectorSize) -> Self {
        size.bytes()
    }
}

impl TryFrom<u64> for SectorSize {
    type Error = &'static str;

    fn try_from(bytes: u64) -> Result<Self, Self::Error> {
        let mut sizes = [Self::Bytes512, Self::Bytes4096].into_iter();
        (sizes.find(|size| size.bytes() == bytes)).ok_or("a sector has 512 or 4096 bytes")
    }
}

impl FromStr for SectorSize {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim() {
            "4k" | "4K" => Ok(Self::Bytes4096),
            number => number.parse().unwrap_or(0u64).try_into(),
        }
    }
}

/// A disk's serial number. It holds only what udev leaves as it is in `/dev/disk/by-id`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Serial(String);

impl Serial {
    /// All that virtio-blk has room for.
    pub const MAX_BYTES: usize = 20;

    /// The disk's name if that fits, and otherwise its start and eight digits of a hash.
    pub fn distinct(name: &impl fmt::Display, volume: StreamId) -> Self {
        let name = name.to_string();
        if name.len() <= Self::MAX_BYTES {
            return Self(name);
        }
        let hash = checksum(&[&volume.0.to_le_bytes(), name.as_bytes()]) >> 32;
        Self(format!("{name:.11}-{hash:08x}"))
    }

    /// What release 0.1 gives a disk of this name.
    pub fn truncated(name: &impl fmt::Display) -> Self {
        Self(name.to_string().chars().take(Self::MAX_BYTES).collect())
    }
}

impl FromStr for Serial {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"#+-.:=@_".contains(&byte);
        let valid = (1..=Self::MAX_BYTES).contains(&text.len()) && text.bytes().all(allowed);
        (valid.then(|| Self(text.to_owned())))
            .ok_or("a serial has 1 to 20 ASCII letters, digits or any of # + - . : = @ _")
    }
}

impl TryFrom<String> for Serial {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Serial> for String {
    fn from(serial: Serial) -> Self {
        serial.0
    }
}

impl fmt::Display for Serial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
