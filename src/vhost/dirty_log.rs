//! The dirty-page log of a live migration: a bit for each page of guest memory, shared with the
//! front end, which sends a page again when its bit is set. A bit is set *after* its page is written.
//!
//! `vhost-user-backend` has such a log, but only that crate's own daemon can construct it.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use vm_memory::{GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion};

use super::memory::Mapping;
use crate::format::cast::to_usize;
use crate::uring::IoVec;
use crate::uring::sigbus::Faults;

/// The protocol fixes this, whatever size the guest's pages have.
const PAGE_BYTES: u64 = 4096;

#[derive(Clone)]
pub struct DirtyLog(Arc<Mapping>);

impl DirtyLog {
    pub fn map(file: File, offset: u64, length: u64, faults: &Faults) -> io::Result<Self> {
        Mapping::shared(file, offset, length, faults).map(|mapping| Self(Arc::new(mapping)))
    }

    fn bytes(&self) -> &[AtomicU8] {
        // SAFETY: the mapping lives as long as `self`. Atomics are valid for any bits, and may be
        // shared with another process.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.size()) }
    }

    /// Marks a range of guest addresses. The front end does not track any that the log ends before.
    pub fn mark(&self, address: u64, length: u64) {
        let Some(last) = length
            .checked_sub(1)
            .map(|rest| address.saturating_add(rest))
        else {
            return;
        };
        for page in address / PAGE_BYTES..=last / PAGE_BYTES {
            let Some(byte) = self.bytes().get(to_usize(page / 8)) else {
                return;
            };
            byte.fetch_or(1 << (page % 8), Ordering::SeqCst);
        }
    }

    /// Marks a buffer that lies in one of the regions of `memory`.
    pub fn mark_buffer(&self, memory: &GuestMemoryMmap, buffer: IoVec) {
        let address = memory.iter().find_map(|region| {
            let offset = buffer.base.addr().checked_sub(region.as_ptr().addr())? as u64;
            (offset < region.len()).then(|| region.start_addr().0 + offset)
        });
        if let Some(address) = address {
            self.mark(address, buffer.len as u64);
        }
    }
}

#[cfg(test)]
mod tests {
    use vm_memory::GuestAddress;

    use super::*;

    fn log(bytes: usize) -> DirtyLog {
        DirtyLog(Arc::new(Mapping::private(bytes).unwrap()))
    }

    fn marked(log: &DirtyLog) -> Vec<usize> {
        let is_set =
            |page: &usize| log.bytes()[page / 8].load(Ordering::SeqCst) >> (page % 8) & 1 == 1;
        (0..log.bytes().len() * 8).filter(is_set).collect()
    }

    #[test]
    fn every_page_that_a_buffer_touches_is_marked_by_its_guest_address() {
        let regions = [(GuestAddress(0), 0x2000), (GuestAddress(0x7000), 0x4000)];
        let (memory, log) = (GuestMemoryMmap::from_ranges(&regions).unwrap(), log(2));
        let base = memory.get_host_address(GuestAddress(0x7fff)).unwrap();
        log.mark_buffer(&memory, IoVec { base, len: 4098 });
        assert_eq!(marked(&log), [7, 8, 9]);
    }

    #[test]
    fn nothing_is_marked_past_the_end_of_the_log() {
        let log = log(1);
        log.mark(7 * PAGE_BYTES, u64::MAX);
        log.mark(0, 0);
        assert_eq!(marked(&log), [7]);
    }
}
