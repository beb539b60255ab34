//! The units and identities that everything else is addressed by.

use std::fmt;
use std::ops::{Add, Range, Sub};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

pub const SECTOR_BYTES: u64 = 512;
/// The most disk data that one frame holds.
pub const FRAME_BYTES: usize = 64 << 10;
pub const FRAME_SECTORS: u64 = FRAME_BYTES as u64 / SECTOR_BYTES;
/// The largest disk: the extent map packs a sector address into 35 bits.
pub const MAX_DISK_BYTES: u64 = 16 << 40;

/// An address on a disk, in 512-byte sectors. Lengths are plain counts.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sector(pub u64);

impl Sector {
    /// One past the last sector of the largest disk.
    pub const LIMIT: Self = Self(MAX_DISK_BYTES / SECTOR_BYTES);

    /// The sector that holds this byte.
    pub fn containing(byte: u64) -> Self {
        Self(byte / SECTOR_BYTES)
    }

    /// The smallest run of sectors that covers these bytes.
    pub fn covering(bytes: Range<u64>) -> Range<Self> {
        Self::containing(bytes.start)..Self(bytes.end.div_ceil(SECTOR_BYTES))
    }

    pub fn byte_offset(self) -> u64 {
        self.0 * SECTOR_BYTES
    }
}

impl Add<u64> for Sector {
    type Output = Self;
    fn add(self, sectors: u64) -> Self {
        Self(self.0 + sectors)
    }
}

impl Sub for Sector {
    type Output = u64;
    fn sub(self, earlier: Self) -> u64 {
        self.0 - earlier.0
    }
}

macro_rules! counter {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(
            Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
        )]
        pub struct $name(pub u64);

        impl $name {
            pub fn next(self) -> Self {
                Self(self.0.saturating_add(1))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

counter!(
    /// One writer's term of owning a volume. Epoch 0 is the stream's creation.
    Epoch
);
counter!(
    /// An object's number in its stream. The first is 1, and the count runs on across epochs.
    Seq
);
counter!(
    /// A record's number in a volume's write log. The first is 1.
    LogSeq
);

counter!(
    /// A manifest's number in its stream.
    Revision
);

impl Revision {
    pub const FIRST: Self = Self(1);
    /// Where the revisions of a stream start in a store that `replicate` copies it to. The stream
    /// may have been created in that very store, and removed, and no revision may be used twice.
    pub const FIRST_OF_COPY: Self = Self(1 << 32);

    pub fn previous(self) -> Self {
        Self(self.0.saturating_sub(1))
    }
}

impl Epoch {
    /// A replica counts its epochs in a generation of its own, above its source's.
    pub fn generation(self) -> u64 {
        self.0 >> 32
    }
}

macro_rules! random_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(into = "String", try_from = "String")]
        pub struct $name(pub u128);

        impl $name {
            pub fn random() -> Self {
                Self(random_bits())
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:032x}", self.0)
            }
        }

        impl FromStr for $name {
            type Err = std::num::ParseIntError;
            fn from_str(text: &str) -> Result<Self, Self::Err> {
                u128::from_str_radix(text, 16).map(Self)
            }
        }

        impl From<$name> for String {
            fn from(id: $name) -> Self {
                id.to_string()
            }
        }

        impl TryFrom<String> for $name {
            type Error = std::num::ParseIntError;
            fn try_from(text: String) -> Result<Self, Self::Error> {
                text.parse()
            }
        }
    };
}

random_id!(
    /// An image's or a volume's data. A reused name gets a new stream.
    StreamId
);

impl StreamId {
    /// The high half of the id of every ephemeral volume.
    pub const EPHEMERAL: u64 = 0xeeee_eeee_eeee_eeee;

    pub fn ephemeral() -> Self {
        Self(u128::from(Self::EPHEMERAL) << 64 | random_bits() >> 64)
    }

    pub fn is_ephemeral(self) -> bool {
        self.0 >> 64 == u128::from(Self::EPHEMERAL)
    }
}

random_id!(
    /// Tells apart things that have no other identity: stores, hosts, logs, owners, leases.
    Token
);

/// Unguessable bits. Unit tests draw them from the thread's seeded generator instead, so that a
/// seed replays a simulation exactly.
pub fn random_bits() -> u128 {
    if cfg!(test) {
        return fastrand::u128(..);
    }
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).expect("the kernel supplies random bytes");
    u128::from_le_bytes(bytes)
}

/// A point in a stream: its last object, and the epoch that wrote that object.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Position {
    pub epoch: Epoch,
    pub seq: Seq,
}

/// Names a frame's content for all time: its object's random tag, and its index in the low 16 bits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FrameId(pub u128);
