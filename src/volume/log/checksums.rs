//! The checksum of each page of a segment's records, for the guest's reads of them.
//!
//! They are only in memory. A record's own checksum covers all its data, so a replay verifies the
//! record and computes these again.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::format::cast::to_usize;
use crate::format::page::{PAGE_BYTES, PageChecksum};

/// A record's checksums are set before the record is published. The lock on the maps makes them
/// visible to whoever then finds the record there.
pub struct SegmentChecksums(Box<[AtomicU32]>);

impl SegmentChecksums {
    pub fn new(segment_bytes: u64) -> Self {
        let pages = to_usize(segment_bytes).div_ceil(PAGE_BYTES);
        Self((0..pages).map(|_| AtomicU32::new(0)).collect())
    }

    /// Notes the data pages of the record at `offset`.
    pub fn note_record(&self, offset: u64, record: &[u8]) {
        let pages = &self.0[to_usize(offset) / PAGE_BYTES + 1..];
        let checksums = PageChecksum::of_each_page(&record[PAGE_BYTES..]);
        for (page, checksum) in pages.iter().zip(checksums) {
            page.store(checksum.0, Relaxed);
        }
    }

    /// The checksum of the page that holds `offset`.
    pub fn at(&self, offset: u64) -> PageChecksum {
        PageChecksum(self.0[to_usize(offset) / PAGE_BYTES].load(Relaxed))
    }
}
