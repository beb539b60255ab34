//! The pages that a channel's ring reads into.
//!
//! A guest can watch its buffers while a read is in flight. So the ring reads into the daemon's own
//! memory, and only bytes that have passed their check are copied to the guest.

use std::io;
use std::time::Duration;

use memmap2::{MmapOptions, MmapRaw, UncheckedAdvice};
use tokio::time::Instant;

use super::MAX_REQUEST_BYTES;
use crate::format::SECTOR_BYTES;
use crate::format::cast::{narrow, to_usize};
use crate::format::page::PAGE_BYTES;
use crate::uring::IoVec;

/// Each sector of a fragmented read may lie in a page of its own.
const MOST_PAGES_A_READ: usize = MAX_REQUEST_BYTES / to_usize(SECTOR_BYTES);
/// 16 MiB, of which only the pages in use take memory.
const PAGES: usize = 2 * MOST_PAGES_A_READ;
/// The memory is given back to the system after this long without a read.
const KEEP_FOR: Duration = Duration::from_secs(1);

/// One page, which its holder alone may use until it is released.
pub struct BouncePage(u16);

pub struct BouncePool {
    /// Page-aligned, as direct I/O needs.
    memory: MmapRaw,
    /// The page that was released last is taken first: it is the likeliest to be in the processor's cache.
    free: Vec<BouncePage>,
    /// Absent while the pages take no memory.
    last_use: Option<Instant>,
}

impl BouncePool {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            memory: MmapOptions::new()
                .len(PAGES * PAGE_BYTES)
                .map_anon()?
                .into(),
            free: (0..narrow(PAGES)).rev().map(BouncePage).collect(),
            last_use: None,
        })
    }

    /// Whether there are pages enough for any one read.
    pub fn has_room(&self) -> bool {
        self.free.len() >= MOST_PAGES_A_READ
    }

    /// For a read that found [`Self::has_room`] true. Returns the page, and where it starts.
    pub fn take(&mut self, now: Instant) -> (BouncePage, *mut u8) {
        self.last_use = Some(now);
        let page = self.free.pop().expect("the read was admitted");
        let base = self.base(&page);
        (page, base)
    }

    pub fn release(&mut self, page: BouncePage) {
        self.free.push(page);
    }

    /// # Safety
    /// The ring must have finished its read into the page.
    pub unsafe fn bytes(&self, page: &BouncePage) -> &[u8] {
        // SAFETY: the page is within the mapping, and nothing writes to it any more.
        unsafe { std::slice::from_raw_parts(self.base(page), PAGE_BYTES) }
    }

    fn base(&self, page: &BouncePage) -> *mut u8 {
        (self.memory.as_mut_ptr()).wrapping_add(usize::from(page.0) * PAGE_BYTES)
    }

    /// When [`Self::trim`] has work to do.
    pub fn deadline(&self) -> Option<Instant> {
        let idle_since = self.last_use.filter(|_| self.free.len() == PAGES)?;
        Some(idle_since + KEEP_FOR)
    }

    pub fn trim(&mut self) {
        if self.deadline().is_some_and(|at| at <= Instant::now()) {
            self.last_use = None;
            // SAFETY: every page is free, so nobody needs what it holds. A failure only keeps the memory.
            let _ = unsafe { self.memory.unchecked_advise(UncheckedAdvice::DontNeed) };
        }
    }
}

/// Adds a buffer to a list, as part of the last one if it follows that in memory.
pub fn push_buffer(buffers: &mut Vec<IoVec>, next: IoVec) {
    match buffers.last_mut() {
        Some(last) if last.base.wrapping_add(last.len) == next.base => last.len += next.len,
        _ => buffers.push(next),
    }
}
