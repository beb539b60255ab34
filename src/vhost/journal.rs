//! Which requests have been taken from a queue and not yet answered.
//!
//! Requests finish out of order, so the queue's own indices cannot tell. The journal lives in memory
//! that the front end holds on to and hands to our successor, in the layout that the vhost-user
//! specification gives under "Inflight I/O tracking". A process may die between any two stores here:
//! afterwards, the used index plus the journal's entries still count exactly the requests taken.
//!
//! The padding after the first queue's entries holds the guest's [`Bookmark`].

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU64};

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};

use super::config::{MAX_QUEUE_SIZE, MAX_QUEUES};
use super::memory::Mapping;
use crate::uring::sigbus::Faults;
use crate::volume::{Bookmark, SharedBookmark};

const VERSION: u16 = 1;
const CACHE_LINE: usize = 64;

#[repr(C)]
struct Header {
    /// The specification's feature bits.
    _unused: [AtomicU16; 4],
    /// Zero until the queue first runs.
    version: AtomicU16,
    entries: AtomicU16,
    /// The request whose answer was last about to be published.
    last_answered: AtomicU16,
    /// The used index when that request's entry was cleared.
    used_index: AtomicU16,
}

#[repr(C)]
struct Entry {
    in_flight: AtomicU8,
    /// Includes the specification's link between the answers of a batch. Ours hold one each.
    _unused: [AtomicU8; 7],
    order: AtomicU64,
}

/// How many queues a region has room for, and how long they may be.
#[derive(Debug, Clone, Copy)]
pub struct Shape {
    pub queues: u16,
    pub queue_size: u16,
}

impl Shape {
    fn journal_bytes(self) -> usize {
        size_of::<Header>() + usize::from(self.queue_size) * size_of::<Entry>()
    }

    fn stride(self) -> usize {
        self.journal_bytes().next_multiple_of(CACHE_LINE)
    }

    pub fn bytes(self) -> u64 {
        (self.stride() * usize::from(self.queues)) as u64
    }

    /// Makes the file for an empty region. Its size is sealed.
    pub fn create_file(self) -> io::Result<File> {
        if self.queues > MAX_QUEUES || self.queue_size > MAX_QUEUE_SIZE {
            return Err(io::Error::other(format!(
                "at most {MAX_QUEUES} queues of {MAX_QUEUE_SIZE} entries are supported"
            )));
        }
        let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
        let file = File::from(memfd_create(c"foreblk-inflight", flags)?);
        file.set_len(self.bytes())?;
        let seals = SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_SEAL;
        fcntl(&file, FcntlArg::F_ADD_SEALS(seals))?;
        Ok(file)
    }
}

/// The journals of all of a device's queues.
#[derive(Clone)]
pub struct Region {
    mapping: Arc<Mapping>,
    shape: Shape,
}

/// A region that has room for a bookmark.
struct Bookmarked(Region);

impl AsRef<Bookmark> for Bookmarked {
    fn as_ref(&self) -> &Bookmark {
        let Region { mapping, shape } = &self.0;
        // SAFETY: the mapping lives as long as `self`, and has room for a bookmark at this offset,
        // which is a multiple of 16. A bookmark is all atomics, which are valid for any bits.
        unsafe { &*mapping.as_ptr().add(shape.journal_bytes()).cast() }
    }
}

impl Region {
    pub fn map(file: File, offset: u64, shape: Shape, faults: &Faults) -> io::Result<Self> {
        let mapping = Arc::new(Mapping::shared(file, offset, shape.bytes(), faults)?);
        Ok(Self { mapping, shape })
    }

    /// There is room for one unless the queues have fewer than four entries.
    pub fn bookmark(&self) -> Option<SharedBookmark> {
        let room = self.shape.stride() - self.shape.journal_bytes();
        if self.shape.queues == 0 || room < size_of::<Bookmark>() {
            return None;
        }
        Some(Arc::new(Bookmarked(self.clone())))
    }

    pub fn journal(&self, queue: usize) -> Option<Journal> {
        (queue < usize::from(self.shape.queues)).then(|| Journal {
            mapping: Arc::clone(&self.mapping),
            offset: queue * self.shape.stride(),
            capacity: self.shape.queue_size,
        })
    }
}

/// One queue's journal. Its methods panic on a head that is not below [`Self::capacity`].
#[derive(Clone)]
pub struct Journal {
    mapping: Arc<Mapping>,
    offset: usize,
    capacity: u16,
}

impl Journal {
    /// A journal for a front end that keeps none. It does not outlast the process.
    pub fn private(capacity: u16) -> io::Result<Self> {
        let shape = Shape {
            queues: 1,
            queue_size: capacity,
        };
        Ok(Self {
            mapping: Arc::new(Mapping::private(shape.stride())?),
            offset: 0,
            capacity,
        })
    }

    pub fn capacity(&self) -> u16 {
        self.capacity
    }

    fn header(&self) -> &Header {
        // SAFETY: the mapping lives as long as `self` and holds a whole stride at `offset`, which is
        // aligned to a cache line. Atomics are valid for any bits and may be shared with a process.
        unsafe { &*self.mapping.as_ptr().add(self.offset).cast() }
    }

    fn entries(&self) -> &[Entry] {
        // SAFETY: as for the header, which `capacity` entries follow within the stride.
        unsafe {
            let first = self.mapping.as_ptr().add(self.offset + size_of::<Header>());
            std::slice::from_raw_parts(first.cast(), self.capacity.into())
        }
    }

    /// Brings the journal in step with the queue's used index, and gives the unanswered requests,
    /// oldest first. It gives `None` if the queue has never run.
    pub fn recover(&self, used_index: u16) -> io::Result<Option<Vec<u16>>> {
        let header = self.header();
        match header.version.load(Acquire) {
            0 => {
                header.entries.store(self.capacity, Release);
                header.used_index.store(used_index, Release);
                header.version.store(VERSION, Release);
                return Ok(None);
            }
            VERSION => {}
            _ => return Err(io::Error::other("a newer foreblk was serving this guest")),
        }
        if header.used_index.load(Acquire) != used_index {
            // The last answer reached the guest, but its entry may not have been cleared.
            let last = usize::from(header.last_answered.load(Acquire));
            if let Some(entry) = self.entries().get(last) {
                entry.in_flight.store(0, Release);
            }
            header.used_index.store(used_index, Release);
        }
        Ok(Some(self.in_flight()))
    }

    pub fn has_run(&self) -> bool {
        self.header().version.load(Acquire) != 0
    }

    /// Oldest first.
    pub fn in_flight(&self) -> Vec<u16> {
        let mut heads: Vec<_> = (0..self.capacity)
            .filter(|&head| self.holds(head))
            .collect();
        heads.sort_by_cached_key(|&head| self.order(head));
        heads
    }

    pub fn holds(&self, head: u16) -> bool {
        self.entries()[usize::from(head)].in_flight.load(Acquire) != 0
    }

    pub fn order(&self, head: u16) -> u64 {
        self.entries()[usize::from(head)].order.load(Acquire)
    }

    /// Notes a request. Requests must be noted in the order in which the guest offered them.
    pub fn begin(&self, head: u16, order: u64) {
        let entry = &self.entries()[usize::from(head)];
        entry.order.store(order, Release);
        entry.in_flight.store(1, Release);
    }

    /// Call this just before a request's answer is published.
    pub fn answering(&self, head: u16) {
        self.header().last_answered.store(head, Release);
    }

    /// Call this just after, with the new used index.
    pub fn answered(&self, head: u16, used_index: u16) {
        self.entries()[usize::from(head)]
            .in_flight
            .store(0, Release);
        self.header().used_index.store(used_index, Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Requests 5, 1 and 3 are in flight, and the used index is about to wrap.
    fn busy() -> Journal {
        let journal = Journal::private(8).unwrap();
        assert_eq!(journal.recover(u16::MAX).unwrap(), None);
        for (order, head) in (0..).zip([5, 1, 3]) {
            journal.begin(head, order);
        }
        journal
    }

    #[test]
    fn an_answer_that_was_not_published_is_given_again() {
        let journal = busy();
        journal.answering(1);
        assert_eq!(journal.recover(u16::MAX).unwrap().unwrap(), [5, 1, 3]);
    }

    #[test]
    fn an_answer_that_was_published_is_not_given_again() {
        let journal = busy();
        journal.answering(1);
        assert_eq!(journal.recover(0).unwrap().unwrap(), [5, 3]);
    }

    #[test]
    fn a_head_that_is_reused_after_its_answer_is_in_flight_again() {
        let journal = busy();
        journal.answering(1);
        journal.answered(1, 0);
        journal.begin(1, 3);
        assert_eq!(journal.recover(0).unwrap().unwrap(), [5, 3, 1]);
    }

    #[test]
    fn a_newer_journal_is_refused() {
        let journal = busy();
        journal.header().version.store(VERSION + 1, Release);
        assert!(journal.recover(0).is_err());
    }
}
