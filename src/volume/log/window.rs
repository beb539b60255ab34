//! Reads a log's file from start to end through a small buffer, around its bad sectors.
//!
//! A restart scans all the logs at once, so the buffer is larger only while it holds a long record.
//! These calls block.

use std::collections::BTreeSet;

use crate::format::cast::to_usize;
use crate::format::log::PAGE_BYTES;
use crate::uring::LocalFile;

const LEAST_READ_BYTES: usize = 128 << 10;
/// A page that fails fewer times than this is not taken for a bad sector.
const PAGE_READ_TRIES: usize = 4;

pub struct Window<'a> {
    file: &'a dyn LocalFile,
    pub file_len: u64,
    start: u64,
    bytes: Vec<u8>,
    /// The offsets of the pages that the disk would not give when they were last read.
    pub bad_pages: BTreeSet<u64>,
}

impl<'a> Window<'a> {
    pub fn new(file: &'a dyn LocalFile, file_len: u64) -> Self {
        Self {
            file,
            file_len,
            start: 0,
            bytes: Vec::new(),
            bad_pages: BTreeSet::new(),
        }
    }

    /// The file from the page at `offset` on: at least `wanted` bytes, or all that is left. Bad pages
    /// read as zeros.
    pub fn at(&mut self, offset: u64, wanted: usize) -> &[u8] {
        let left = to_usize(self.file_len.saturating_sub(offset));
        let end = self.start + self.bytes.len() as u64;
        if offset < self.start || offset + wanted.min(left) as u64 > end {
            self.start = offset;
            self.bytes.resize(wanted.max(LEAST_READ_BYTES).min(left), 0);
            let range = offset..offset + self.bytes.len() as u64;
            self.bad_pages.retain(|page| !range.contains(page));
            let bad_pages = read_pages(self.file, &mut self.bytes, offset);
            self.bad_pages.extend(bad_pages);
        }
        &self.bytes[to_usize(offset - self.start)..]
    }

    /// The offset of each page after the segment's header.
    pub fn record_pages(&self) -> impl Iterator<Item = u64> + use<> {
        (PAGE_BYTES as u64..self.file_len).step_by(PAGE_BYTES)
    }
}

/// Reads whole pages, with zeros for those that cannot be read. Returns the offsets of those.
pub fn read_pages(file: &dyn LocalFile, bytes: &mut [u8], start: u64) -> Vec<u64> {
    let mut bad_pages = Vec::new();
    if file.read_at(bytes, start).is_err() {
        let offsets = (start..).step_by(PAGE_BYTES);
        for (offset, page) in offsets.zip(bytes.chunks_mut(PAGE_BYTES)) {
            if (0..PAGE_READ_TRIES).all(|_| file.read_at(page, offset).is_err()) {
                page.fill(0);
                bad_pages.push(offset);
            }
        }
    }
    bad_pages
}
