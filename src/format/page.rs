//! The checksum of one 4 KiB page of a local file.
//!
//! When the writeback of a page fails, Linux marks the page clean, and a later read succeeds with
//! whatever the block held before. So every page of the cache or of a log is checked when it is read.

use super::FRAME_BYTES;

pub const PAGE_BYTES: usize = 4096;
pub const FRAME_PAGES: usize = FRAME_BYTES / PAGE_BYTES;

/// CRC-32C of a page. The last page of a short frame may be shorter than 4 KiB.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct PageChecksum(pub u32);

impl PageChecksum {
    pub fn of(page: &[u8]) -> Self {
        Self(crc_fast::crc32_iscsi(page))
    }

    pub fn of_each_page(data: &[u8]) -> impl Iterator<Item = Self> + '_ {
        data.chunks(PAGE_BYTES).map(Self::of)
    }
}
