//! The parts of a read that lie in the log or the cache, page by page.
//!
//! Each page is first brought into the daemon's own memory, by the ring or by a copy from the cache's
//! mapping. It is checked there, and only then copied to the guest. Checking it in the mapping would
//! not do: the kernel may drop the page after the check, and read back other bytes for the copy.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use tokio::time::Instant;

use super::MAX_REQUEST_BYTES;
use super::bounce::{BouncePage, BouncePool, push_buffer};
use super::mapped::MappedHits;
use super::memory::Scatter;
use crate::cache::{Cache, Hit};
use crate::format::cast::to_usize;
use crate::format::page::{PAGE_BYTES, PageChecksum};
use crate::uring::{IoVec, LocalFile, Ring};
use crate::volume::log::Segment;

/// A request's slot keeps room for the pages of the longest aligned read, and for as many pins.
const KEPT_PAGES: usize = MAX_REQUEST_BYTES / PAGE_BYTES;

/// Keeps a place in a file from being reused while it is read.
enum Pin {
    Frame(Hit),
    Segment(Arc<Segment>),
}

struct Page {
    /// An index into the read's pins.
    pin: usize,
    /// Where the page is in its file. Only the last page of a frame can be short.
    offset: u64,
    len: usize,
    checksum: PageChecksum,
    /// The bytes of the page that the guest asked for, and where they go in the request.
    wanted: Range<usize>,
    destination: usize,
    /// Absent for a page that is copied from the mapping.
    buffer: Option<BouncePage>,
}

/// Why some of a read's local pages did not reach the guest.
#[derive(Default)]
pub struct Faults {
    /// A page of the cache was bad, and its frame has been dropped.
    pub cache: bool,
    /// What is wrong with a page of the log.
    pub log: Option<String>,
    /// The mapping had to wait for the disk, so the pages are better read by the ring.
    pub slow_mapping: bool,
}

#[derive(Default)]
pub struct LocalPages {
    pins: Vec<Pin>,
    /// In the order of the request.
    pages: Vec<Page>,
    /// How many reads of them the ring has, and the error of one that failed.
    in_ring: usize,
    error: Option<io::Error>,
}

/// What all the reads of a channel share.
pub struct Workspace {
    pub pool: BouncePool,
    pub mapped_hits: MappedHits,
    vectors: Vec<IoVec>,
    /// Takes one page at a time from the mapping.
    scratch: Box<Scratch>,
}

#[repr(align(64))]
struct Scratch([u8; PAGE_BYTES]);

impl Workspace {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            pool: BouncePool::new()?,
            mapped_hits: MappedHits::default(),
            vectors: Vec::new(),
            scratch: Box::new(Scratch([0; PAGE_BYTES])),
        })
    }
}

impl LocalPages {
    /// Adds the request's `bytes`, which start at `offset` in a frame of `frame_len` bytes.
    pub fn add_hit(&mut self, bytes: Range<usize>, hit: Hit, offset: usize, frame_len: usize) {
        for (start, wanted, destination) in by_page(offset, bytes) {
            self.pages.push(Page {
                pin: self.pins.len(),
                offset: hit.offset() + start as u64,
                len: PAGE_BYTES.min(frame_len - start),
                checksum: hit.checksum(start / PAGE_BYTES),
                wanted,
                destination,
                buffer: None,
            });
        }
        self.pins.push(Pin::Frame(hit));
    }

    /// Adds the request's `bytes`, which start at `offset` in a segment.
    pub fn add_logged(&mut self, bytes: Range<usize>, segment: &Arc<Segment>, offset: u64) {
        for (start, wanted, destination) in by_page(to_usize(offset), bytes) {
            self.pages.push(Page {
                pin: self.pins.len(),
                offset: start as u64,
                len: PAGE_BYTES,
                checksum: segment.checksums.at(start as u64),
                wanted,
                destination,
                buffer: None,
            });
        }
        self.pins.push(Pin::Segment(Arc::clone(segment)));
    }

    /// Gives the ring the pages that are not to be copied from the mapping, with one read for those
    /// that follow each other in a file. The pool must have room. False if the ring got none.
    pub fn submit(
        &mut self,
        cache: &Cache,
        workspace: &mut Workspace,
        now: Instant,
        ring: &mut dyn Ring,
        tag: u64,
    ) -> bool {
        let may_map = workspace.mapped_hits.are_allowed(now) && cache.mapping().is_some();
        // `None` for a frame that was read before, which is likely to be in memory.
        let file_for_ring = |page: &Page| -> Option<&dyn LocalFile> {
            match &self.pins[page.pin] {
                Pin::Frame(hit) if may_map && hit.was_read() => None,
                Pin::Frame(_) => Some(cache.file()),
                Pin::Segment(segment) => Some(&*segment.file),
            }
        };
        let adjoin = |page: &Page, next: &Page| {
            page.offset + page.len as u64 == next.offset
                && match (file_for_ring(page), file_for_ring(next)) {
                    (Some(file), Some(other)) => std::ptr::addr_eq(file, other),
                    _ => false,
                }
        };
        for run in self.pages.chunk_by_mut(adjoin) {
            let Some(file) = file_for_ring(&run[0]) else {
                continue;
            };
            workspace.vectors.clear();
            for page in run.iter_mut() {
                let (buffer, base) = workspace.pool.take(now);
                page.buffer = Some(buffer);
                let len = page.len;
                push_buffer(&mut workspace.vectors, IoVec { base, len });
            }
            self.in_ring += 1;
            // SAFETY: the buffers are released only after the last completion. The pins keep a segment
            // open as long, the volume keeps the cache open, and the channel drops its ring first.
            unsafe { ring.read(file, run[0].offset, &workspace.vectors, tag) };
        }
        self.in_ring > 0
    }

    /// Notes that one of the ring's reads has ended. True if it was the last.
    ///
    /// A read that failed leaves pages that fail their check, so the error only explains those.
    pub fn completed(&mut self, result: io::Result<()>) -> bool {
        if let Err(error) = result {
            self.error = Some(error);
        }
        self.in_ring -= 1;
        self.in_ring == 0
    }

    /// Checks each page, and copies the sound ones to the request. Afterwards this is empty.
    ///
    /// # Safety
    /// The buffers must be mapped and writable, and the ring must have none of the pages.
    pub unsafe fn deliver(
        &mut self,
        cache: &Cache,
        workspace: &mut Workspace,
        buffers: &[IoVec],
    ) -> Faults {
        let mut faults = Faults::default();
        let mut request = Scatter::new(buffers);
        for page in &self.pages {
            let bytes = match (&page.buffer, cache.mapping()) {
                // SAFETY: the caller says that the ring is done with the page.
                (Some(buffer), _) => unsafe { &workspace.pool.bytes(buffer)[..page.len] },
                (None, Some(mapping)) if workspace.mapped_hits.may_copy_page() => {
                    let scratch = &mut workspace.scratch.0[..page.len];
                    mapping.copy(to_usize(page.offset), scratch);
                    scratch
                }
                (None, _) => {
                    faults.slow_mapping = true;
                    break;
                }
            };
            if PageChecksum::of(bytes) == page.checksum {
                // SAFETY: the caller says that the buffers are writable. `bytes` is the daemon's own.
                unsafe { request.copy(page.destination, &bytes[page.wanted.clone()]) };
            } else {
                self.note_damage(page, cache, &mut faults);
            }
        }
        self.clear(&mut workspace.pool);
        faults
    }

    #[cold]
    fn note_damage(&self, page: &Page, cache: &Cache, faults: &mut Faults) {
        match &self.pins[page.pin] {
            Pin::Frame(hit) => {
                cache.reject(hit, self.error.as_ref());
                faults.cache = true;
            }
            Pin::Segment(segment) => {
                let path = segment.path().display();
                faults.log = Some(match &self.error {
                    Some(error) => format!("cannot read the write log {path}: {error}"),
                    None => format!("the write log {path} is damaged at byte {}", page.offset),
                });
            }
        }
    }

    /// Lets go of the pins and the buffers. The ring must have none of the pages.
    pub fn clear(&mut self, pool: &mut BouncePool) {
        // Last first, so that the next read takes them in the same order, and they adjoin.
        let buffers = self.pages.drain(..).rev().filter_map(|page| page.buffer);
        buffers.for_each(|buffer| pool.release(buffer));
        self.pins.clear();
        self.error = None;
        self.pages.shrink_to(KEPT_PAGES);
        self.pins.shrink_to(KEPT_PAGES);
    }
}

/// Splits the request's `bytes`, which start at `offset`, by page. For each page it gives where the
/// page starts, the part of it that is wanted, and where that goes in the request.
fn by_page(
    offset: usize,
    bytes: Range<usize>,
) -> impl Iterator<Item = (usize, Range<usize>, usize)> {
    let end = offset + bytes.len();
    let starts = (offset - offset % PAGE_BYTES..end).step_by(PAGE_BYTES);
    starts.map(move |start| {
        let from = start.max(offset);
        let to = end.min(start + PAGE_BYTES);
        (start, from - start..to - start, bytes.start + from - offset)
    })
}
