//! Every stored byte: frames, objects, checkpoints, records and the write log. No I/O.
//!
//! Decoders treat their input as hostile. They never panic, and never allocate on a length that
//! they have not checked against the bytes in hand. docs/formats.md describes each layout.

#![cfg_attr(
    not(test),
    warn(clippy::cast_possible_truncation, clippy::cast_sign_loss)
)]

pub mod attachment;
pub mod cache;
pub mod cast;
pub mod checkpoint;
pub mod cipher;
pub mod device;
pub mod envelope;
pub mod extent_map;
pub mod frame;
mod ids;
pub mod key;
pub mod launches;
mod layout;
pub mod limits;
pub mod local;
pub mod log;
pub mod migration;
mod name;
pub mod object;
pub mod page;
pub mod peer;
pub mod plan;
pub mod pool;
pub mod record;
pub mod saved;
#[cfg(test)]
mod tests;
pub mod trace;

pub use ids::*;
pub use layout::{Layout, Location, Piece};
pub use name::{Name, NameError};

/// Why stored bytes could not be decoded.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    #[error("it is cut short")]
    Truncated,
    #[error("it does not start with the expected magic number")]
    Magic,
    #[error("its checksum does not match")]
    Checksum,
    #[error("it fails authentication, so it is damaged or was altered")]
    Unauthentic,
    #[error("it is not encrypted, though the store is; an older foreblk may have written it")]
    Unencrypted,
    #[error(
        "a newer foreblk wrote it (format version {version}, flags {flags:#x}); upgrade foreblk"
    )]
    Newer { version: u16, flags: u16 },
    #[error("it is malformed: {0}")]
    Malformed(&'static str),
}

/// CRC-64/NVME of the concatenated parts.
pub fn checksum(parts: &[&[u8]]) -> u64 {
    use crc_fast::CrcParams;
    const POLYNOMIAL: u64 = 0xad93_d235_94c9_3659;
    const CHECK: u64 = 0xae8b_1486_0a79_9888;
    static NVME: std::sync::LazyLock<CrcParams> = std::sync::LazyLock::new(|| {
        CrcParams::new("CRC-64/NVME", 64, POLYNOMIAL, !0, true, !0, CHECK)
    });
    // `crc_fast::Digest` is inlined into this crate, so a debug build would not optimise it.
    parts.iter().fold(0, |sum, part| {
        let mut params = *NVME;
        params.init_algorithm = !sum;
        crc_fast::checksum_with_params(params, part)
    })
}

/// Fails with `what` unless the condition holds.
pub fn ensure(condition: bool, what: &'static str) -> Result<(), FormatError> {
    condition.then_some(()).ok_or(FormatError::Malformed(what))
}
