//! The read path. Data in the log or the cache is read by the ring straight into the request's
//! buffers, except that a short hit on a frame that was read before is copied from the cache's
//! mapping. A missing frame is demanded from the fetcher, and copied when it arrives.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::task::Waker;

use parking_lot::Mutex;

use super::mapped::{MAX_MAPPED_BYTES, MappedHits};
use super::tag::Tag;
use super::{Op, RequestError, Requests, memory};
use crate::cache::{Delivered, Hit, Lost};
use crate::format::cast::to_usize;
use crate::format::object::FrameRef;
use crate::format::{FrameId, SECTOR_BYTES, Sector};
use crate::uring::{IoVec, Ring};
use crate::util::counter::Counted;
use crate::volume::disk::VirtualDisk;
use crate::volume::log::{Found, Segment};

/// A read of a fragmented range has thousands of parts. Beyond this many in a channel's ring, or this
/// many demands for a volume, further reads wait their turn.
const MAX_PARTS: usize = 16 << 10;
/// A request's slot keeps room for this many pins.
const KEPT_PINS: usize = 32;

/// How far one read has come.
#[derive(Default)]
pub struct Progress {
    outstanding: usize,
    /// What the ring is reading from, which must not be reused until it is done.
    frames: Vec<(FrameId, Hit)>,
    segments: Vec<Arc<Segment>>,
    waiting: bool,
    downloaded: bool,
    lost: bool,
    cache_failed: bool,
    /// The cache file failed once for this read, so every frame now comes from the fetcher.
    bypass_cache: bool,
}

/// Where one run of a read comes from.
enum Part {
    Zeros,
    Log { segment: usize, offset: u64 },
    Cache { offset: u64 },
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
    mailbox: Arc<Mailbox>,
    /// Requests that wait for a delivery.
    waiting: usize,
    in_ring: usize,
    /// Reads that have not been started, for want of room.
    parked: VecDeque<(usize, Sector)>,
    parts: Vec<(Range<usize>, Part)>,
    vectors: Vec<IoVec>,
    mapped_hits: MappedHits,
    /// Reads to copy from the mapping at the next poll, each with its offset there.
    to_copy: Vec<(usize, u64)>,
}

impl Reads {
    pub fn new(disk: Arc<VirtualDisk>, waker: Waker) -> Self {
        Self {
            disk,
            mailbox: Arc::new(Mailbox {
                deliveries: Mutex::default(),
                waker,
            }),
            waiting: 0,
            in_ring: 0,
            parked: VecDeque::new(),
            parts: Vec::new(),
            vectors: Vec::new(),
            mapped_hits: MappedHits::default(),
            to_copy: Vec::new(),
        }
    }

    /// Starts a read, and says whether it missed.
    pub fn start(
        &mut self,
        requests: &mut Requests,
        slot: usize,
        start: Sector,
        ring: &mut dyn Ring,
    ) -> bool {
        let request = &mut requests.slots[slot];
        let progress = &mut request.read;
        self.locate(start..start + request.sectors, progress);
        let misses = |(_, part): &(_, Part)| matches!(part, Part::Miss { .. });
        if self.in_ring >= MAX_PARTS || (self.demands_are_full() && self.parts.iter().any(misses)) {
            progress.frames.clear();
            progress.segments.clear();
            self.parked.push_back((slot, start));
            return self.parts.drain(..).any(|part| misses(&part));
        }
        // One for this function, so that a read of nothing but zeros also ends in `settle`.
        progress.outstanding = 1;
        if let [(bytes, Part::Cache { offset })] = &self.parts[..]
            && bytes.len() <= MAX_MAPPED_BYTES
            && progress.frames.iter().all(|(_, hit)| hit.was_read())
            && self.mapped_hits.are_allowed(request.since)
            && self.disk.host.fetcher.cache().mapping().is_some()
        {
            self.to_copy.push((slot, *offset));
            self.parts.clear();
            return false;
        }
        for (bytes, part) in self.parts.drain(..) {
            let (file, offset, tag) = match part {
                Part::Log { segment, offset } => (
                    &*progress.segments[segment].file,
                    offset,
                    Tag::LogRead(slot),
                ),
                Part::Cache { offset } => (
                    self.disk.host.fetcher.cache().file(),
                    offset,
                    Tag::CacheRead(slot),
                ),
                Part::Zeros => {
                    // SAFETY: `IoChannel::submit`'s caller keeps the buffers writable until the result.
                    unsafe { memory::zero(&request.buffers, bytes) };
                    continue;
                }
                Part::Miss { frame, offset } => {
                    progress.outstanding += 1;
                    if !std::mem::replace(&mut progress.waiting, true) {
                        self.waiting += 1;
                        self.disk.counters.begin_wait();
                    }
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
                    continue;
                }
            };
            progress.outstanding += 1;
            self.in_ring += 1;
            self.vectors.clear();
            self.vectors.extend(memory::slice(&request.buffers, bytes));
            // SAFETY: `IoChannel::submit`'s caller keeps the buffers writable until the result, which
            // follows this completion. `progress` keeps the segment open as long, the volume keeps
            // the cache open, and the channel drops its ring before either.
            unsafe { ring.read(file, offset, &self.vectors, tag.into()) };
        }
        let missed = progress.waiting;
        self.settle(requests, slot, ring);
        missed
    }

    /// Copies one hit right after another, so that the processor waits for their memory together.
    pub fn copy_mapped_hits(&mut self, requests: &mut Requests, ring: &mut dyn Ring) {
        if self.to_copy.is_empty() {
            return;
        }
        let (cache, since) = (self.disk.host.fetcher.cache(), tokio::time::Instant::now());
        if let Some(mapping) = cache.mapping() {
            for &(slot, offset) in &self.to_copy {
                let mut offset = to_usize(offset);
                for &buffer in &requests.slots[slot].buffers {
                    // SAFETY: `IoChannel::submit`'s caller keeps the buffers writable until the result.
                    unsafe { mapping.copy(offset, buffer) };
                    offset += buffer.len;
                }
            }
        }
        self.mapped_hits.copied(since);
        let (sound, mut copied) = (cache.mapping().is_some(), std::mem::take(&mut self.to_copy));
        for (slot, _) in copied.drain(..) {
            // Such a read starts again, without the cache.
            requests.slots[slot].read.cache_failed = !sound;
            self.settle(requests, slot, ring);
        }
        self.to_copy = copied;
    }

    fn demands_are_full(&self) -> bool {
        self.disk.demands.get() >= MAX_PARTS
    }

    pub fn has_parked(&self) -> bool {
        !self.parked.is_empty()
    }

    pub fn start_parked(&mut self, requests: &mut Requests, ring: &mut dyn Ring) {
        while self.has_parked()
            && self.in_ring < MAX_PARTS
            && !self.demands_are_full()
            && let Some((slot, start)) = self.parked.pop_front()
        {
            self.start(requests, slot, start, ring);
        }
    }

    /// Fills `self.parts`, and pins what they refer to.
    fn locate(&mut self, range: Range<Sector>, progress: &mut Progress) {
        let cache = self.disk.host.fetcher.cache();
        let mut end = 0;
        self.disk.maps.read().resolve(range, |sectors, found| {
            let bytes = end..end + to_usize(sectors * SECTOR_BYTES);
            end = bytes.end;
            let part = match found {
                Found::Zeros => Part::Zeros,
                Found::Log { segment, offset } => {
                    progress.segments.push(Arc::clone(segment));
                    let segment = progress.segments.len() - 1;
                    Part::Log { segment, offset }
                }
                Found::Stored(piece) => {
                    let id = piece.at.object.frame_id(piece.frame_index());
                    let offset = piece.frame_offset();
                    match cache.lookup(id).filter(|_| !progress.bypass_cache) {
                        Some(hit) => {
                            let offset = hit.offset() + offset as u64;
                            progress.frames.push((id, hit));
                            Part::Cache { offset }
                        }
                        None => Part::Miss {
                            frame: piece.frame(),
                            offset,
                        },
                    }
                }
            };
            match (self.parts.last_mut(), &part) {
                (Some((before, Part::Cache { offset: from })), Part::Cache { offset })
                    if *from + before.len() as u64 == *offset =>
                {
                    before.end = bytes.end;
                }
                _ => self.parts.push((bytes, part)),
            }
        });
    }

    pub fn completed(
        &mut self,
        requests: &mut Requests,
        slot: usize,
        from_cache: bool,
        result: io::Result<()>,
        ring: &mut dyn Ring,
    ) {
        self.in_ring -= 1;
        let progress = &mut requests.slots[slot].read;
        match result {
            Ok(()) => {}
            Err(_) if from_cache => progress.cache_failed = true,
            Err(error) => {
                progress.lost = true;
                self.complain(&format_args!("cannot read the write log: {error}"));
            }
        }
        self.settle(requests, slot, ring);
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
                    unsafe { memory::scatter(&request.buffers, delivery.bytes.start, data) };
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
        // A guest can repeat a failing read for ever, so the log hears of ever fewer of them.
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
        progress.segments.clear();
        if progress.cache_failed {
            self.disk.host.fetcher.cache().distrust();
        }
        for (id, hit) in progress.frames.drain(..) {
            drop(hit);
            if progress.cache_failed {
                self.disk.host.fetcher.cache().forget(id);
            }
        }
        progress.frames.shrink_to(KEPT_PINS);
        progress.segments.shrink_to(KEPT_PINS);
        if std::mem::take(&mut progress.waiting) {
            self.waiting -= 1;
            self.disk.counters.end_waits(1);
        }
        progress.bypass_cache = std::mem::take(&mut progress.cache_failed);
        if let (true, Op::Read { start }) = (progress.bypass_cache, request.op) {
            self.start(requests, slot, start, ring);
            return;
        }
        if std::mem::take(&mut progress.downloaded) {
            self.disk.counters.count_miss();
            let (since, now) = (
                request.since.into_std(),
                tokio::time::Instant::now().into_std(),
            );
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
