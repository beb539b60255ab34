//! One thread's path into a volume: submit requests, then poll for their results.
//!
//! Requests finish in any order, and one that waits for the store or for room in the log holds up
//! no other. A channel owns its ring, and takes no lock that is held across I/O.

mod bounce;
mod flush_predictor;
mod local;
mod mapped;
mod memory;
mod read;
mod tag;
mod write;

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::time::Instant;

use super::disk::VirtualDisk;
use super::limiter::Waiting;
use super::stats::Kind;
use crate::cache::Access;
use crate::format::{SECTOR_BYTES, Sector};
use crate::uring::{Completion, IoVec, Ring};
use read::Reads;
use tag::Tag;
use write::Writes;

/// The most data in one read or write. Split larger ones.
pub const MAX_REQUEST_BYTES: usize = super::log::MAX_RECORD_DATA;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Op {
    Read {
        start: Sector,
    },
    /// With `sync`, it is durable when it completes.
    Write {
        start: Sector,
        sync: bool,
    },
    /// A discard or a zero write: either way, the range then reads as zeros.
    Zero {
        start: Sector,
        sectors: u64,
        sync: bool,
    },
    /// Makes durable every write that has completed, on any channel.
    Flush,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    #[error("the request is beyond the disk, too large, or not in whole sectors")]
    Invalid,
    #[error("the volume is read-only")]
    ReadOnly,
    #[error("the volume takes no more writes")]
    Stopped,
    #[error("the data is lost or corrupt")]
    Lost,
}

/// A request in flight. Slots are reused with their lists, so a request allocates nothing.
struct Request {
    token: u64,
    op: Op,
    buffers: Vec<IoVec>,
    sectors: u64,
    since: Instant,
    read: read::Progress,
}

/// The requests in flight, and the results that the caller has not collected.
struct Requests {
    slots: Vec<Request>,
    free: Vec<usize>,
    finished: Vec<(usize, Result<(), RequestError>)>,
}

pub struct IoChannel {
    /// Declared first, so dropped first: that waits for the kernel to be done with the memory and
    /// the files that the other fields keep alive.
    ring: Box<dyn Ring>,
    writes: Option<Writes>,
    reads: Reads,
    requests: Requests,
    throttled: Waiting,
    disk: Arc<VirtualDisk>,
    completions: Vec<Completion>,
    accesses: Vec<Access>,
    /// One reading of the clock serves all requests submitted between two polls.
    batch_time: Option<Instant>,
}

impl IoChannel {
    pub(super) fn new(disk: Arc<VirtualDisk>) -> io::Result<Self> {
        let ring = disk.host.disk.ring()?;
        let log = disk.log().filter(|_| !disk.read_only);
        Ok(Self {
            writes: log.map(|log| Writes::new(log, ring.waker())),
            reads: Reads::new(Arc::clone(&disk), ring.waker())?,
            requests: Requests {
                slots: Vec::new(),
                free: Vec::new(),
                finished: Vec::new(),
            },
            throttled: Waiting::default(),
            ring,
            disk,
            completions: Vec::new(),
            accesses: Vec::new(),
            batch_time: None,
        })
    }

    /// Takes a request. Its result comes from a later [`Self::poll`], with `token`. The caller
    /// bounds how many are in flight.
    ///
    /// # Safety
    /// The memory that `buffers` describe must stay mapped, and writable for a read, until the
    /// result is polled or the channel is dropped. Others may change it meanwhile.
    pub unsafe fn submit(&mut self, token: u64, op: Op, buffers: &[IoVec]) {
        let since = *self.batch_time.get_or_insert_with(Instant::now);
        let sectors = self.measure(op, buffers);
        let slot = self
            .requests
            .free
            .pop()
            .unwrap_or(self.requests.slots.len());
        if slot == self.requests.slots.len() {
            self.requests.slots.push(Request {
                token,
                op,
                buffers: Vec::new(),
                sectors: 0,
                since,
                read: read::Progress::default(),
            });
        }
        let request = &mut self.requests.slots[slot];
        (request.token, request.op, request.since) = (token, op, since);
        request.sectors = sectors.unwrap_or(0);
        request.buffers.clear();
        request.buffers.extend_from_slice(buffers);

        let bytes = match (op, sectors) {
            (_, None) => return self.requests.finish(slot, Err(RequestError::Invalid)),
            _ if op == Op::Flush || !self.disk.limiter.is_active() => return self.start(slot),
            (Op::Zero { .. }, _) => 0,
            (_, Some(sectors)) => sectors * SECTOR_BYTES,
        };
        self.throttled.push(slot, bytes);
        self.start_throttled(since);
    }

    /// Starts the requests that the volume's limits now allow.
    fn start_throttled(&mut self, now: Instant) {
        while let Some(slot) = self.throttled.pop(&self.disk.limiter, now) {
            self.requests.slots[slot].since = now;
            self.start(slot);
        }
    }

    /// Whether a request waits for the volume's limits. Later ones would wait behind it, so they
    /// are best left with the guest.
    pub fn is_throttled(&self) -> bool {
        !self.throttled.is_empty()
    }

    /// For a channel that is finishing its last requests: from the next poll on, none waits for
    /// the volume's limits. They still count towards them.
    pub fn waive_limits(&mut self) {
        self.throttled.waive();
    }

    /// Starts a valid request.
    fn start(&mut self, slot: usize) {
        let Request {
            op, sectors, since, ..
        } = self.requests.slots[slot];
        let (start, missed) = match (op, sectors, &mut self.writes) {
            (Op::Flush, _, Some(writes)) => return writes.flush(slot),
            (Op::Write { .. } | Op::Zero { .. }, _, None) => {
                return self.requests.finish(slot, Err(RequestError::ReadOnly));
            }
            (Op::Flush, _, None) | (_, 0, _) => return self.requests.finish(slot, Ok(())),
            (Op::Zero { .. }, _, Some(writes)) => return writes.queue(slot),
            (Op::Write { start, .. }, _, Some(writes)) => {
                writes.queue(slot);
                (start, false)
            }
            (Op::Read { start }, ..) => {
                let missed = self.reads.start(&mut self.requests, slot, &mut *self.ring);
                (start, missed)
            }
        };
        self.accesses.push(Access {
            at: since.into_std(),
            offset: start.byte_offset(),
            length: u32::try_from(sectors * SECTOR_BYTES).unwrap_or(u32::MAX),
            write: matches!(op, Op::Write { .. }),
            missed,
        });
    }

    /// The sectors that a request covers, if it is valid.
    fn measure(&self, op: Op, buffers: &[IoVec]) -> Option<u64> {
        let (start, sectors) = match op {
            Op::Flush => return Some(0),
            Op::Zero { start, sectors, .. } => (start, sectors),
            Op::Read { start } | Op::Write { start, .. } => {
                let bytes = (buffers.iter()).try_fold(0usize, |sum, b| sum.checked_add(b.len))?;
                let bytes = (bytes <= MAX_REQUEST_BYTES).then_some(bytes as u64)?;
                (
                    start,
                    bytes
                        .is_multiple_of(SECTOR_BYTES)
                        .then_some(bytes / SECTOR_BYTES)?,
                )
            }
        };
        let size = Sector::containing(self.disk.size.load(SeqCst));
        (start.0.checked_add(sectors)? <= size.0).then_some(sectors)
    }

    /// Starts what has been submitted, and appends the results that are ready. It waits for nothing
    /// but, at times, the page cache taking a small commit, or reading back a page that it has dropped.
    /// Afterwards it is safe to sleep until [`Self::ready_fd`] is readable or [`Self::timeout`] ends.
    pub fn poll(&mut self, results: &mut Vec<(u64, Result<(), RequestError>)>) {
        self.batch_time = None;
        if self.is_throttled() {
            self.start_throttled(Instant::now());
        }
        let (requests, ring) = (&mut self.requests, &mut *self.ring);
        self.reads.take_deliveries(requests, ring);
        // A completion can lead to more I/O, so this goes round until the ring has nothing new.
        loop {
            if let Some(writes) = &mut self.writes {
                writes.advance(requests, ring);
            }
            self.reads.advance(requests, ring);
            ring.poll(&mut self.completions);
            if self.completions.is_empty() {
                break;
            }
            for Completion { tag, result } in self.completions.drain(..) {
                match (Tag::from(tag), &mut self.writes) {
                    (Tag::Read(slot), _) => self.reads.completed(requests, slot, result),
                    (tag, Some(writes)) => writes.completed(tag, result),
                    (_, None) => {}
                }
            }
        }
        if !self.accesses.is_empty() {
            for observer in self.disk.observers.read().iter() {
                observer.observe(&self.accesses);
            }
            self.accesses.clear();
        }
        self.report(results);
    }

    fn report(&mut self, results: &mut Vec<(u64, Result<(), RequestError>)>) {
        let Requests {
            slots,
            free,
            finished,
        } = &mut self.requests;
        if finished.is_empty() {
            return;
        }
        let now = Instant::now();
        let mut tally = self.disk.counters.tally();
        for (slot, result) in finished.drain(..) {
            let request = &slots[slot];
            let kind = match request.op {
                Op::Read { .. } => Kind::Read,
                Op::Write { .. } => Kind::Write,
                Op::Zero { .. } => Kind::Zero,
                Op::Flush => Kind::Flush,
            };
            let bytes = request.sectors * SECTOR_BYTES;
            tally.count(kind, result.map(|()| bytes), now - request.since);
            results.push((request.token, result));
            free.push(slot);
        }
    }

    /// Readable when a poll has work to do. Call [`Self::clear_wakes`] then, before the poll.
    pub fn ready_fd(&self) -> Option<BorrowedFd<'_>> {
        self.ring.ready_fd()
    }

    pub fn clear_wakes(&mut self) {
        self.ring.clear_wakes();
    }

    /// The longest that the caller may sleep before it polls again. An idle channel has no limit.
    pub fn timeout(&self) -> Option<Duration> {
        let writes = self.writes.as_ref().and_then(Writes::deadline);
        (writes.into_iter().chain(self.reads.deadline()))
            .map(|at| at.saturating_duration_since(Instant::now()))
            .chain(self.throttled.timeout())
            .min()
    }
}

/// Other channels wait behind this one's records and its sync, so those are seen through. Reads are
/// abandoned.
impl Drop for IoChannel {
    fn drop(&mut self) {
        while let Some(writes) = self.writes.as_mut().filter(|writes| writes.in_ring()) {
            std::thread::yield_now();
            self.ring.poll(&mut self.completions);
            for Completion { tag, result } in self.completions.drain(..) {
                writes.completed(tag.into(), result);
            }
        }
    }
}

impl Requests {
    fn finish(&mut self, slot: usize, result: Result<(), RequestError>) {
        self.finished.push((slot, result));
    }
}
