//! One connection's reads, writes and flushes, on their way through its I/O channel of the volume.
//!
//! The channel takes whole sectors of 512 bytes, whatever the guest is told. An unaligned read
//! fetches the sectors around it. An unaligned write reads the sector at each of its edges, patches
//! it and writes it back, under a range lock.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::buffers::{Buffer, Buffers};
use super::outbox::Outbox;
use super::range_lock::{RangeLock, RangeLocks};
use super::wire::reply::Failure;
use super::wire::request::{Command, Request};
use crate::format::cast::to_usize;
use crate::format::{SECTOR_BYTES, Sector};
use crate::uring::IoVec;
use crate::util::wakeup::Wakeup;
use crate::volume::{IoChannel, MAX_REQUEST_BYTES, Op, RequestError};

/// Reads are started only this far ahead of the socket, so that their data is still in the CPU's
/// cache when it is sent, and a client that is slow to take it holds little memory.
const SEND_AHEAD_BYTES: usize = 512 << 10;
/// Reads and writes have budgets of their own. So a client can always send a write, whether its
/// reads wait for the store or it has yet to take their replies.
const READ_BUDGET_BYTES: usize = 16 << 20;
const WRITE_BUDGET_BYTES: usize = 8 << 20;
/// How much of a cache request is read at once. The data is thrown away.
const CACHE_STEP_BYTES: u64 = 4 << 20;

/// A range of bytes, cut at the boundaries of sectors.
struct Span {
    /// The sectors that it touches.
    outer: Range<u64>,
    /// The sectors that it fills.
    inner: Range<u64>,
    /// What is left before and after those. Each is empty, or lies in one sector.
    edges: [Range<u64>; 2],
}

/// The part of a write that fills only some of a sector.
struct Edge {
    sector: Sector,
    /// Where the sector is in the scratch buffer, and where the part is there and in the payload.
    scratch: Range<usize>,
    patch: Range<usize>,
    payload: Range<usize>,
}

impl Span {
    fn new(Range { start, end }: Range<u64>) -> Self {
        let down = |byte: u64| byte - byte % SECTOR_BYTES;
        let first = start.next_multiple_of(SECTOR_BYTES).min(end);
        let last = down(end).max(first);
        Self {
            outer: down(start)..end.next_multiple_of(SECTOR_BYTES),
            inner: first..last,
            edges: [start..first, last..end],
        }
    }

    fn is_aligned(&self) -> bool {
        self.edges.iter().all(Range::is_empty)
    }

    /// Where these bytes are in a buffer that begins with the span.
    fn in_payload(&self, bytes: &Range<u64>) -> Range<usize> {
        relative(bytes, self.edges[0].start)
    }

    fn edges(&self) -> impl Iterator<Item = Edge> {
        let length = to_usize(SECTOR_BYTES);
        let edges = [0, length].into_iter().zip(&self.edges);
        (edges.filter(|(_, bytes)| !bytes.is_empty())).map(move |(at, bytes)| {
            let sector = bytes.start - bytes.start % SECTOR_BYTES;
            let patch = relative(bytes, sector);
            Edge {
                sector: Sector::containing(sector),
                scratch: at..at + length,
                patch: at + patch.start..at + patch.end,
                payload: self.in_payload(bytes),
            }
        })
    }
}

fn relative(bytes: &Range<u64>, origin: u64) -> Range<usize> {
    to_usize(bytes.start - origin)..to_usize(bytes.end - origin)
}

/// What a transfer does next, once none of its parts is in flight.
#[derive(Clone, Copy)]
enum Step {
    Read,
    Cache { from: u64 },
    Flush,
    Lock,
    ReadEdges,
    Write,
    Reply,
}

struct Transfer<'a> {
    request: Request,
    span: Span,
    next: Step,
    parts_in_flight: usize,
    failure: Option<Failure>,
    /// A write's payload, or the outer sectors of a read.
    data: Option<Buffer>,
    /// The sectors at the edges of an unaligned write.
    scratch: Option<Buffer>,
    lock: Option<RangeLock<'a>>,
}

pub struct Transfers<'a> {
    /// Declared first, so that the kernel is done with the buffers before they are unmapped, and
    /// the last writes are in the log before their locks are released.
    io: IoChannel,
    /// Indexed by the I/O channel's tokens.
    slots: Vec<Option<Transfer<'a>>>,
    free: Vec<usize>,
    /// Reads and cache requests that have not been started. They have no buffer yet.
    unstarted: VecDeque<usize>,
    /// Writes that wait for their lock.
    locking: Vec<usize>,
    finished: Vec<(u64, Result<(), RequestError>)>,
    locks: &'a RangeLocks,
    wakeup: Arc<Wakeup>,
    pub read_buffers: Buffers,
    pub write_buffers: Buffers,
    pub outbox: Outbox,
}

impl<'a> Transfers<'a> {
    pub fn new(io: IoChannel, locks: &'a RangeLocks, wakeup: Arc<Wakeup>, outbox: Outbox) -> Self {
        Self {
            io,
            slots: Vec::new(),
            free: Vec::new(),
            unstarted: VecDeque::new(),
            locking: Vec::new(),
            finished: Vec::new(),
            locks,
            wakeup,
            read_buffers: Buffers::new(READ_BUDGET_BYTES),
            write_buffers: Buffers::new(WRITE_BUDGET_BYTES),
            outbox,
        }
    }

    pub fn io_channel(&mut self) -> &mut IoChannel {
        &mut self.io
    }

    /// The requests whose replies have not been sent in full.
    pub fn unanswered(&self) -> usize {
        self.slots.len() - self.free.len() + self.outbox.replies()
    }

    /// Takes any request but one for block status. `data` is a write's payload.
    pub fn start(&mut self, request: Request, data: Option<Buffer>) {
        let span = Span::new(request.bytes.clone());
        let next = match request.command {
            Command::Flush => Step::Flush,
            _ if request.bytes.is_empty() => Step::Reply,
            Command::Read => Step::Read,
            Command::Cache => Step::Cache {
                from: span.outer.start,
            },
            Command::Write | Command::Zero => Step::Lock,
            Command::BlockStatus { .. } => unreachable!("block status is not a transfer"),
        };
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        self.slots[slot] = Some(Transfer {
            request,
            span,
            next,
            parts_in_flight: 0,
            failure: None,
            data,
            scratch: None,
            lock: None,
        });
        match next {
            Step::Read | Step::Cache { .. } => self.unstarted.push_back(slot),
            _ => self.advance(slot),
        }
    }

    /// Lets the I/O channel work, and puts the replies that are ready in the outbox. True if
    /// anything happened.
    pub fn poll(&mut self) -> bool {
        let mut progressed = self.start_reads();
        let waiting = self.locking.len();
        for slot in std::mem::take(&mut self.locking) {
            self.advance(slot);
        }
        progressed |= self.locking.len() < waiting;

        let mut finished = std::mem::take(&mut self.finished);
        self.io.poll(&mut finished);
        progressed |= !finished.is_empty();
        for (token, result) in finished.drain(..) {
            if let Some(transfer) = &mut self.slots[to_usize(token)] {
                transfer.parts_in_flight -= 1;
                transfer.failure = transfer.failure.or(result.err().map(failure_of));
                self.advance(to_usize(token));
            }
        }
        self.finished = finished;
        progressed
    }

    fn start_reads(&mut self) -> bool {
        let (mut ahead, waiting) = (self.outbox.unsent_bytes(), self.unstarted.len());
        while ahead < SEND_AHEAD_BYTES
            && self.read_buffers.has_room()
            && let Some(slot) = self.unstarted.pop_front()
        {
            self.advance(slot);
            let data = self.slots[slot].as_ref().and_then(|t| t.data.as_ref());
            ahead += data.map_or(0, |buffer| buffer.len());
        }
        self.unstarted.len() < waiting
    }

    /// Takes a transfer's steps until it has to wait, or has its reply.
    fn advance(&mut self, slot: usize) {
        while let Some(transfer) = &mut self.slots[slot]
            && transfer.parts_in_flight == 0
        {
            let mut parts = Parts {
                io: &mut self.io,
                token: slot as u64,
                count: 0,
            };
            let step = transfer.next;
            let next = match step {
                _ if transfer.failure.is_some() => return self.finish(slot),
                Step::Reply => return self.finish(slot),
                Step::Lock if !transfer.try_lock(self.locks, &self.wakeup) => {
                    return self.locking.push(slot);
                }
                Step::Lock if transfer.span.is_aligned() => Ok(Step::Write),
                Step::Lock => Ok(Step::ReadEdges),
                Step::ReadEdges => transfer.read_edges(&mut parts, &mut self.write_buffers),
                Step::Write => Ok(transfer.write(&mut parts)),
                Step::Read => transfer.read(&mut parts, &mut self.read_buffers),
                Step::Cache { from } => transfer.cache(from, &mut parts, &mut self.read_buffers),
                Step::Flush => {
                    parts.submit(Op::Flush, &mut []);
                    Ok(Step::Reply)
                }
            };
            transfer.parts_in_flight = parts.count;
            (transfer.next, transfer.failure) = (next.unwrap_or(Step::Reply), next.err());
        }
    }

    fn finish(&mut self, slot: usize) {
        let Some(mut transfer) = self.slots[slot].take() else {
            return;
        };
        self.free.push(slot);
        let request = &transfer.request;
        match transfer.failure {
            Some(failure) => self.outbox.fail(request.cookie, failure),
            None => {
                let data = transfer.data.take_if(|_| request.command == Command::Read);
                let asked = relative(&request.bytes, transfer.span.outer.start);
                self.outbox.succeed(request, data.map(|data| (data, asked)));
            }
        }
        let buffers = match request.command {
            Command::Read | Command::Cache => &mut self.read_buffers,
            _ => &mut self.write_buffers,
        };
        for buffer in transfer.data.into_iter().chain(transfer.scratch) {
            buffers.give_back(buffer);
        }
    }
}

fn failure_of(error: RequestError) -> Failure {
    match error {
        RequestError::Invalid => Failure::BadRange,
        RequestError::ReadOnly => Failure::ReadOnly,
        RequestError::Stopped => Failure::Stopped,
        RequestError::Lost => Failure::Unreadable,
    }
}

/// Submits and counts the parts of one step. Their memory must be in the transfer's own buffers.
struct Parts<'a> {
    io: &'a mut IoChannel,
    token: u64,
    count: usize,
}

impl Parts<'_> {
    fn submit(&mut self, op: Op, memory: &mut [u8]) {
        let memory = IoVec {
            base: memory.as_mut_ptr(),
            len: memory.len(),
        };
        self.count += 1;
        // SAFETY: the memory is empty, or is in a mapping that the transfer owns. `advance` neither
        // touches nor gives back a transfer's buffers while a part is in flight, and `Transfers`
        // drops the channel before them.
        unsafe { self.io.submit(self.token, op, &[memory]) };
    }

    /// Cuts a read or write at the byte `offset` into parts that the channel takes.
    fn submit_all(&mut self, offset: u64, memory: &mut [u8], op: impl Fn(Sector) -> Op) {
        let offsets = (offset..).step_by(MAX_REQUEST_BYTES);
        for (part, offset) in memory.chunks_mut(MAX_REQUEST_BYTES).zip(offsets) {
            self.submit(op(Sector::containing(offset)), part);
        }
    }
}

impl<'a> Transfer<'a> {
    fn try_lock(&mut self, locks: &'a RangeLocks, waiter: &Arc<Wakeup>) -> bool {
        let request = || locks.request(self.span.outer.clone(), !self.span.is_aligned());
        self.lock.get_or_insert_with(request).is_granted(waiter)
    }

    fn read(&mut self, parts: &mut Parts, buffers: &mut Buffers) -> Result<Step, Failure> {
        self.read_range(self.span.outer.clone(), parts, buffers)?;
        Ok(Step::Reply)
    }

    fn cache(
        &mut self,
        from: u64,
        parts: &mut Parts,
        buffers: &mut Buffers,
    ) -> Result<Step, Failure> {
        let until = self.span.outer.end.min(from + CACHE_STEP_BYTES);
        self.read_range(from..until, parts, buffers)?;
        Ok(match until < self.span.outer.end {
            true => Step::Cache { from: until },
            false => Step::Reply,
        })
    }

    /// A transfer's first range is its longest.
    fn read_range(
        &mut self,
        bytes: Range<u64>,
        parts: &mut Parts,
        buffers: &mut Buffers,
    ) -> Result<(), Failure> {
        let length = to_usize(bytes.end - bytes.start);
        let data = self.data.take().map_or_else(|| buffers.take(length), Ok)?;
        let data = &mut self.data.insert(data)[..length];
        parts.submit_all(bytes.start, data, |start| Op::Read { start });
        Ok(())
    }

    fn read_edges(&mut self, parts: &mut Parts, buffers: &mut Buffers) -> Result<Step, Failure> {
        let scratch = buffers.take(2 * to_usize(SECTOR_BYTES))?;
        let scratch = self.scratch.insert(scratch);
        for edge in self.span.edges() {
            parts.submit(Op::Read { start: edge.sector }, &mut scratch[edge.scratch]);
        }
        Ok(Step::Write)
    }

    fn write(&mut self, parts: &mut Parts) -> Step {
        let (sync, inner) = (self.request.fua, &self.span.inner);
        let write = |start| Op::Write { start, sync };
        if let Some(scratch) = &mut self.scratch {
            for edge in self.span.edges() {
                match &self.data {
                    Some(data) => scratch[edge.patch].copy_from_slice(&data[edge.payload]),
                    None => scratch[edge.patch].fill(0),
                }
            }
            for edge in self.span.edges() {
                parts.submit(write(edge.sector), &mut scratch[edge.scratch]);
            }
        }
        match &mut self.data {
            Some(data) => {
                parts.submit_all(inner.start, &mut data[self.span.in_payload(inner)], write)
            }
            None if inner.is_empty() => {}
            None => {
                let zero = Op::Zero {
                    start: Sector::containing(inner.start),
                    sectors: (inner.end - inner.start) / SECTOR_BYTES,
                    sync,
                };
                parts.submit(zero, &mut []);
            }
        }
        Step::Reply
    }
}
