//! The requests that one worker has taken, on their way through its I/O channel of the volume.
//!
//! A long transfer is fed to the I/O channel a few parts at a time, so what a guest can make us hold is
//! bounded whatever it asks for.

use std::io;
use std::sync::Arc;

use virtio_bindings::virtio_blk::VIRTIO_BLK_ID_BYTES;
use vm_memory::GuestMemoryMmap;

use super::chain::{self, Chain, Table, total_bytes};
use super::dirty_log::DirtyLog;
use super::problem::{Problem, UNSHARED_MEMORY};
use super::request::{self, Command, Limits, Status};
use crate::format::cast::{narrow, to_usize};
use crate::format::{SECTOR_BYTES, Sector};
use crate::uring::IoVec;
use crate::uring::sigbus::Faults;
use crate::volume::{IoChannel, MAX_REQUEST_BYTES, Op, RequestError, Volume};

/// The most requests that a worker has in flight. Others wait in their queues.
const MAX_IN_FLIGHT: usize = 1024;
const MAX_PARTS_IN_FLIGHT: u32 = 4;

/// What a worker needs besides its queues.
pub struct Context {
    pub volume: Arc<Volume>,
    pub memory: GuestMemoryMmap,
    pub faults: Faults,
    pub problem: Arc<Problem>,
    pub serial: String,
    pub write_through: bool,
    pub dirty_log: Option<DirtyLog>,
}

/// A finished request. Its status byte has been written.
#[derive(Debug, Clone, Copy, Default)]
pub struct Answer {
    /// The queue's position among the worker's.
    pub queue: usize,
    pub head: u16,
    pub written: u32,
}

#[derive(Default)]
struct Request {
    answer: Answer,
    /// Its data buffers are those not yet given to the I/O channel.
    chain: Chain,
    /// While pages are logged: all the buffers that it may write.
    written_to: Vec<IoVec>,
    /// What is left of a transfer.
    rest: Option<Command>,
    parts_in_flight: u32,
    failed: bool,
}

pub struct Transfers {
    /// Declared first, so that the kernel is done with guest memory before that is unmapped.
    io: IoChannel,
    context: Context,
    /// Indexed by the I/O channel's tokens.
    requests: Vec<Request>,
    free: Vec<usize>,
    part: Vec<IoVec>,
    finished: Vec<(u64, Result<(), RequestError>)>,
}

impl Transfers {
    pub fn new(context: Context) -> io::Result<Self> {
        Ok(Self {
            io: context.volume.io_channel()?,
            context,
            requests: Vec::new(),
            free: Vec::new(),
            part: Vec::new(),
            finished: Vec::new(),
        })
    }

    pub fn io_channel(&mut self) -> &mut IoChannel {
        &mut self.io
    }

    pub fn has_room(&self) -> bool {
        self.requests.len() - self.free.len() < MAX_IN_FLIGHT && !self.io.is_throttled()
    }

    /// Starts the request at `head`. One that needs no I/O is answered at once.
    pub fn start(&mut self, queue: usize, table: Table, head: u16) -> Option<Answer> {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.requests.push(Request::default());
            self.requests.len() - 1
        });
        let Context { volume, memory, .. } = &self.context;
        let limits = Limits {
            end: Sector::containing(volume.size()),
            read_only: volume.read_only(),
        };
        let request = &mut self.requests[slot];
        request.answer = Answer {
            queue,
            head,
            written: 0,
        };
        request.failed = false;
        let command = match request::parse(&mut request.chain, memory, table, head, limits) {
            Ok(command) => command,
            Err(status) => {
                if request.chain.outside_memory {
                    self.context.problem.report(UNSHARED_MEMORY);
                }
                return self.finish(slot, status);
            }
        };
        let Chain {
            readable, writable, ..
        } = &request.chain;
        if self.context.dirty_log.is_some() {
            request.written_to.clone_from(writable);
        }
        request.rest = match command {
            Command::GetId => {
                let serial = padded_serial(&self.context.serial);
                // SAFETY: the buffers are in the memory that `context` keeps mapped.
                request.answer.written = narrow(unsafe { chain::write_to(writable, &serial) });
                None
            }
            Command::Read { .. } => {
                request.answer.written = total_bytes(writable).try_into().unwrap_or(u32::MAX);
                (!writable.is_empty()).then_some(command)
            }
            Command::Write { .. } => (!readable.is_empty()).then_some(command),
            Command::Zero { sectors, .. } => (sectors > 0).then_some(command),
            Command::Flush => (!limits.read_only).then_some(command),
        };
        self.advance(slot)
    }

    /// Lets the I/O channel work, and passes on each request that finished. True if any part did.
    pub fn poll(&mut self, mut answer: impl FnMut(Answer)) -> bool {
        let mut finished = std::mem::take(&mut self.finished);
        self.io.poll(&mut finished);
        let progressed = !finished.is_empty();
        for (token, result) in finished.drain(..) {
            let request = &mut self.requests[to_usize(token)];
            request.parts_in_flight -= 1;
            if let Err(error) = result {
                tracing::debug!(%error, "a request failed");
                (request.failed, request.rest) = (true, None);
            }
            self.advance(to_usize(token)).map(&mut answer);
        }
        self.finished = finished;
        progressed
    }

    /// Gives the I/O channel the request's next parts, or finishes it if none are left.
    fn advance(&mut self, slot: usize) -> Option<Answer> {
        let request = &mut self.requests[slot];
        while request.parts_in_flight < MAX_PARTS_IN_FLIGHT
            && let Some(op) = request.next_part(self.context.write_through, &mut self.part)
        {
            // SAFETY: the buffers are in the memory that `context` keeps mapped.
            if !unsafe { self.context.faults.are_backed(&self.part) } {
                return None;
            }
            request.parts_in_flight += 1;
            // SAFETY: the buffers are in the memory that `context` keeps mapped, past the I/O channel's end.
            unsafe { self.io.submit(slot as u64, op, &self.part) };
        }
        match (request.parts_in_flight, request.failed) {
            (0, false) => self.finish(slot, Status::Ok),
            (0, true) => self.finish(slot, Status::IoError),
            _ => None,
        }
    }

    /// After a fault in guest memory there is no answer, and the request stays in the journal.
    fn finish(&mut self, slot: usize, status: Status) -> Option<Answer> {
        self.free.push(slot);
        let request = &mut self.requests[slot];
        let mut answer = request.answer;
        if status != Status::Ok {
            answer.written = 0;
        }
        let byte = narrow(status as u32);
        // SAFETY: the status byte is in the memory that `context` keeps mapped.
        let wrote = unsafe { chain::write_to(request.chain.status.as_slice(), &[byte]) };
        answer.written = answer.written.saturating_add(narrow(wrote));
        if let Some(log) = &self.context.dirty_log {
            let buffers = request.written_to.drain(..).chain(request.chain.status);
            buffers.for_each(|buffer| log.mark_buffer(&self.context.memory, buffer));
        }
        (!self.context.faults.any()).then_some(answer)
    }
}

impl Request {
    /// Splits the next part off the request, and leaves its buffers in `part`.
    fn next_part(&mut self, sync: bool, part: &mut Vec<IoVec>) -> Option<Op> {
        part.clear();
        // Gives where the part after this one starts, if there is one.
        let mut split = |buffers: &mut Vec<IoVec>, start: Sector| {
            chain::take_front(buffers, MAX_REQUEST_BYTES, |piece| part.push(piece));
            (!buffers.is_empty()).then(|| start + MAX_REQUEST_BYTES as u64 / SECTOR_BYTES)
        };
        match self.rest.take()? {
            Command::Read { start } => {
                let next = split(&mut self.chain.writable, start);
                self.rest = next.map(|start| Command::Read { start });
                Some(Op::Read { start })
            }
            Command::Write { start } => {
                let next = split(&mut self.chain.readable, start);
                self.rest = next.map(|start| Command::Write { start });
                Some(Op::Write { start, sync })
            }
            Command::Zero { start, sectors } => Some(Op::Zero {
                start,
                sectors,
                sync,
            }),
            Command::Flush => Some(Op::Flush),
            Command::GetId => None,
        }
    }
}

fn padded_serial(serial: &str) -> [u8; VIRTIO_BLK_ID_BYTES as usize] {
    std::array::from_fn(|at| serial.as_bytes().get(at).copied().unwrap_or(0))
}
