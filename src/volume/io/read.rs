//! The read path. Data in the log or the cache is read and checked by [`LocalPages`]. A missing frame
//! is demanded from the fetcher, and copied when it arrives.
//!
//! A bad page in the cache starts the read again without the cache. A bad page in the log fails it.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::local::{LocalPages, Workspace};
use super::memory::{self, Scatter};
use super::tag::Tag;
use super::{Op, RequestError, Requests};
use crate::cache::{Delivered, Lost};
use crate::format::cast::to_usize;
use crate::format::object::FrameRef;
use crate::format::{SECTOR_BYTES, Sector};
use crate::uring::Ring;
use crate::util::counter::Counted;
use crate::volume::disk::VirtualDisk;
use crate::volume::log::{Found, Log};

/// A read of a fragmented range has thousands of parts. Beyond this many demands for a volume,
/// further reads that miss wait their turn.
const MAX_DEMANDS: usize = 16 << 10;
/// Nothing wakes a channel when the reason for which a read was parked has passed.
const PARKED_RETRY: Duration = Duration::from_millis(20);

/// How far one read has come.
#[derive(Default)]
pub struct Progress {
    /// The demands that are not answered, and one more until the local pages are delivered.
    outstanding: usize,
    local: LocalPages,
    waiting: bool,
    downloaded: bool,
    lost: bool,
    /// Some local pages were not delivered, so the read starts again when all else has ended.
    must_restart: bool,
    /// The cache failed once for this read, so every frame now comes from the fetcher.
    bypass_cache: bool,
}

/// A run of a read that is not on the local disk.
enum Part {
    Zeros,
    Miss { frame: FrameRef, offset: usize },
}

struct Delivery {
    slot: usize,
    /// Where the data goes in the request, and where it starts in the frame.
    bytes: Range<usize>,
    offset: usize,
    outcome: Result<Delivered, Lost>,
    _counted: Counted,
}

struct Mailbox {
    deliveries: Mutex<Vec<Delivery>>,
    waker: Waker,
}

pub struct Reads {
    disk: Arc<VirtualDisk>,
    log: Option<Arc<Log>>,
    mailbox: Arc<Mailbox>,
    /// Requests that wait for a delivery.
    waiting: usize,
    /// Reads that have not been started, for want of room or behind a write that the disk refused.
    parked: VecDeque<usize>,
    retry_parked_at: Option<Instant>,
    parts: VecDeque<(Range<usize>, Part)>,
    workspace: Workspace,
    /// Reads whose local pages are to be delivered at the next poll.
    ready: VecDeque<usize>,
}

impl Reads {
    pub fn new(disk: Arc<VirtualDisk>, waker: Waker) -> io::Result<Self> {
        Ok(Self {
            log: disk.log(),
            disk,
            mailbox: Arc::new(Mailbox {
                deliveries: Mutex::default(),
                waker,
            }),
            waiting: 0,
            parked: VecDeque::new(),
            retry_parked_at: None,
            parts: VecDeque::new(),
            workspace: Workspace::new()?,
            ready: VecDeque::new(),
        })
    }

    /// Starts a read, and says whether it missed.
    pub fn start(&mut self, requests: &mut Requests, slot: usize, ring: &mut dyn Ring) -> bool {
        let request = &mut requests.slots[slot];
        let Op::Read { start } = request.op else {
            unreachable!("only reads are started here");
        };
        let progress = &mut request.read;
        let range = start..start + request.sectors;
        if (self.log.as_ref()).is_some_and(|log| log.holds_up_write_to(&range)) {
            self.parked.push_back(slot);
            return false;
        }
        self.locate(range, progress);
        let missed = (self.parts.iter()).any(|(_, part)| matches!(part, Part::Miss { .. }));
        if !self.workspace.pool.has_room() || (missed && self.demands_are_full()) {
            progress.local.clear(&mut self.workspace.pool);
            self.parts.clear();
            self.parked.push_back(slot);
            return missed;
        }
        progress.outstanding = 1;
        if missed {
            progress.waiting = true;
            self.waiting += 1;
            self.disk.counters.begin_wait();
        }
        while let Some((bytes, part)) = self.parts.pop_front() {
            match part {
                // SAFETY: `IoChannel::submit`'s caller keeps the buffers writable until the result.
                Part::Zeros => unsafe { memory::zero(&request.buffers, bytes) },
                Part::Miss { frame, offset } => {
                    progress.outstanding += 1;
                    self.demand(slot, bytes, frame, offset);
                }
            }
        }
        let cache = self.disk.host.fetcher.cache();
        let tag = Tag::Read(slot).into();
        if !(progress.local).submit(cache, &mut self.workspace, request.since, ring, tag) {
            self.ready.push_back(slot);
        }
        missed
    }

    fn demand(&self, slot: usize, bytes: Range<usize>, frame: FrameRef, offset: usize) {
        // An outage can outlast the channel, and must not keep its ring's descriptor open.
        let mailbox = Arc::downgrade(&self.mailbox);
        let _counted = self.disk.demands.add();
        let deliver = move |outcome| {
            let Some(mailbox) = mailbox.upgrade() else {
                return;
            };
            let delivery = Delivery {
                slot,
                bytes,
                offset,
                outcome,
                _counted,
            };
            mailbox.deliveries.lock().push(delivery);
            mailbox.waker.wake_by_ref();
        };
        self.disk.client.demand(frame, Box::new(deliver));
    }

    fn demands_are_full(&self) -> bool {
        self.disk.demands.get() >= MAX_DEMANDS
    }

    /// When [`Self::advance`] has parked reads to try, or memory to give back.
    pub fn deadline(&self) -> Option<Instant> {
        self.retry_parked_at.or(self.workspace.pool.deadline())
    }

    /// Does all that can be done without waiting.
    pub fn advance(&mut self, requests: &mut Requests, ring: &mut dyn Ring) {
        // Delivering frees the buffers that parked reads wait for, and those may be ready at once.
        self.deliver_ready(requests, ring);
        for _ in 0..self.parked.len() {
            if self.workspace.pool.has_room()
                && !self.demands_are_full()
                && let Some(slot) = self.parked.pop_front()
            {
                self.start(requests, slot, ring);
            }
        }
        self.deliver_ready(requests, ring);
        self.retry_parked_at = (!self.parked.is_empty()).then(|| Instant::now() + PARKED_RETRY);
        self.workspace.pool.trim();
    }

    /// Delivers one read right after another, so that the processor waits for their memory together.
    fn deliver_ready(&mut self, requests: &mut Requests, ring: &mut dyn Ring) {
        while let Some(slot) = self.ready.pop_front() {
            let request = &mut requests.slots[slot];
            let progress = &mut request.read;
            let cache = self.disk.host.fetcher.cache();
            // SAFETY: `IoChannel::submit`'s caller keeps the buffers writable until the result, and a
            // read is ready only once the ring has none of its pages.
            let faults =
                unsafe { (progress.local).deliver(cache, &mut self.workspace, &request.buffers) };
            progress.bypass_cache |= faults.cache;
            progress.must_restart = faults.cache || faults.slow_mapping;
            if let Some(cause) = faults.log {
                progress.lost = true;
                self.disk.counters.tally().damaged_log_reads += 1;
                self.complain(&cause);
            }
            self.settle(requests, slot, ring);
        }
        self.workspace.mapped_hits.look();
    }

    /// Fills `self.parts` and the read's local pages.
    fn locate(&mut self, range: Range<Sector>, progress: &mut Progress) {
        let cache = self.disk.host.fetcher.cache();
        let mut end = 0;
        self.disk.maps.read().resolve(range, |sectors, found| {
            let bytes = end..end + to_usize(sectors * SECTOR_BYTES);
            end = bytes.end;
            match found {
                Found::Zeros => self.parts.push_back((bytes, Part::Zeros)),
                Found::Log { segment, offset } => progress.local.add_logged(bytes, segment, offset),
                Found::Stored(piece) => {
                    let object = piece.at.object;
                    let index = piece.frame_index();
                    let offset = piece.frame_offset();
                    let hit = cache.lookup(object.frame_id(index));
                    if let Some(hit) = hit.filter(|_| !progress.bypass_cache) {
                        (progress.local).add_hit(bytes, hit, offset, object.frame_len(index));
                    } else {
                        let frame = piece.frame();
                        self.parts.push_back((bytes, Part::Miss { frame, offset }));
                    }
                }
            }
        });
    }

    /// Notes that one of the ring's reads for this request has ended.
    pub fn completed(&mut self, requests: &mut Requests, slot: usize, result: io::Result<()>) {
        if requests.slots[slot].read.local.completed(result) {
            self.ready.push_back(slot);
        }
    }

    pub fn take_deliveries(&mut self, requests: &mut Requests, ring: &mut dyn Ring) {
        if self.waiting == 0 {
            return;
        }
        let deliveries = std::mem::take(&mut *self.mailbox.deliveries.lock());
        for delivery in deliveries {
            let request = &mut requests.slots[delivery.slot];
            match delivery.outcome {
                Ok(Delivered { data, downloaded }) => {
                    let data = &data[delivery.offset..][..delivery.bytes.len()];
                    // SAFETY: `IoChannel::submit`'s caller keeps the buffers writable until the result,
                    // which waits for this delivery. `data` is the daemon's own memory.
                    unsafe { Scatter::new(&request.buffers).copy(delivery.bytes.start, data) };
                    request.read.downloaded |= downloaded;
                }
                Err(lost) => {
                    request.read.lost = true;
                    self.complain(&lost);
                }
            }
            self.settle(requests, delivery.slot, ring);
        }
    }

    fn complain(&self, cause: &dyn std::fmt::Display) {
        // A guest can repeat a failing read for ever, so only the 1st, 2nd, 4th... is logged.
        if self.disk.counters.count_loss().is_power_of_two() {
            tracing::error!(volume = self.disk.name, %cause, "a read failed");
        }
    }

    /// Counts one part as done, and ends the read with its last.
    fn settle(&mut self, requests: &mut Requests, slot: usize, ring: &mut dyn Ring) {
        let request = &mut requests.slots[slot];
        let progress = &mut request.read;
        progress.outstanding -= 1;
        if progress.outstanding > 0 {
            return;
        }
        if std::mem::take(&mut progress.waiting) {
            self.waiting -= 1;
            self.disk.counters.end_waits(1);
        }
        if std::mem::take(&mut progress.must_restart) {
            self.start(requests, slot, ring);
            return;
        }
        progress.bypass_cache = false;
        if std::mem::take(&mut progress.downloaded) {
            self.disk.counters.count_miss();
            let (since, now) = (request.since.into_std(), Instant::now().into_std());
            for observer in self.disk.observers.read().iter() {
                observer.waited(since, now);
            }
        }
        let lost = std::mem::take(&mut progress.lost);
        requests.finish(
            slot,
            if lost {
                Err(RequestError::Lost)
            } else {
                Ok(())
            },
        );
    }
}

impl Drop for Reads {
    fn drop(&mut self) {
        self.disk.counters.end_waits(self.waiting);
    }
}
