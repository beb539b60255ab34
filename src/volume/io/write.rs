//! The write path. All writes that are waiting go into one log record, and all flushes that are
//! waiting, on any channel, share one sync.
//!
//! A write's data is copied before it is checksummed, since the guest may go on changing it. The
//! copy is made only when the log takes the record, so writes that wait take no memory.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Waker;
use std::time::Duration;

use memmap2::MmapMut;
use tokio::time::Instant;

use super::flush_predictor::FlushPredictor;
use super::tag::Tag;
use super::{MAX_REQUEST_BYTES, Op, RequestError, Requests, memory};
use crate::format::cast::to_usize;
use crate::format::log::{Entry, MAX_ENTRIES, PAGE_BYTES, RecordHeader, record_len};
use crate::format::{LogSeq, SECTOR_BYTES};
use crate::uring::{IoVec, Ring};
use crate::volume::log::{Append, Doorbell, Log, Refusal, SyncJob};

const RECORDS_IN_FLIGHT: usize = 4;
const SMALL_RECORD_BYTES: usize = 256 << 10;
const RETRY_AFTER: Duration = Duration::from_millis(100);
/// Record buffers are given back to the system after this long without a write.
const KEEP_BUFFERS_FOR: Duration = Duration::from_secs(1);

struct Syncing {
    job: SyncJob,
    outstanding: usize,
    succeeded: bool,
}

pub struct Writes {
    log: Arc<Log>,
    doorbell: Arc<Doorbell>,
    /// Requests that are in no record yet.
    queued: VecDeque<usize>,
    /// The records that the ring has.
    appends: Vec<Append>,
    /// Requests that wait for the log to be written, or durable, up to a record. The first is sorted.
    unwritten: VecDeque<(LogSeq, usize)>,
    undurable: Vec<(LogSeq, usize)>,
    syncing: Option<Syncing>,
    flush_predictor: FlushPredictor,
    spare_buffers: Vec<MmapMut>,
    last_write: Instant,
    throttled_until: Option<Instant>,
}

impl Writes {
    pub fn new(log: Arc<Log>, waker: Waker) -> Self {
        let armed = false.into();
        let doorbell = Arc::new(Doorbell { waker, armed });
        log.add_doorbell(Arc::clone(&doorbell));
        Self {
            log,
            doorbell,
            queued: VecDeque::new(),
            appends: Vec::new(),
            unwritten: VecDeque::new(),
            undurable: Vec::new(),
            syncing: None,
            flush_predictor: FlushPredictor::default(),
            spare_buffers: Vec::new(),
            last_write: Instant::now(),
            throttled_until: None,
        }
    }

    pub fn queue(&mut self, slot: usize) {
        self.queued.push_back(slot);
    }

    pub fn flush(&mut self, slot: usize) {
        self.flush_predictor.flushed();
        self.undurable.push((self.log.written(), slot));
    }

    fn is_idle(&self) -> bool {
        self.queued.is_empty() && self.unwritten.is_empty() && self.undurable.is_empty()
    }

    /// Whether the ring has a record or a sync of this channel's.
    pub fn in_ring(&self) -> bool {
        self.syncing.is_some() || !self.appends.is_empty()
    }

    pub fn deadline(&self) -> Option<Instant> {
        let trim = self.is_idle() && !self.spare_buffers.is_empty();
        (self.throttled_until.into_iter())
            .chain(trim.then(|| self.last_write + KEEP_BUFFERS_FOR))
            .min()
    }

    /// Does all that can be done without waiting.
    pub fn advance(&mut self, requests: &mut Requests, ring: &mut dyn Ring) {
        if self.is_idle() {
            if !self.spare_buffers.is_empty() && self.last_write.elapsed() >= KEEP_BUFFERS_FOR {
                self.spare_buffers.clear();
            }
            return;
        }
        self.doorbell.armed.store(true, SeqCst);
        self.throttled_until = None;
        while !self.queued.is_empty() && self.appends.len() < RECORDS_IN_FLIGHT {
            match self.append(requests, ring) {
                Ok(()) => continue,
                Err(Refusal::Until(at)) => self.throttled_until = Some(at),
                Err(Refusal::Full) => {}
                Err(Refusal::Stopped) => {
                    let refuse = |slot| requests.finish(slot, Err(RequestError::Stopped));
                    self.queued.drain(..).for_each(refuse);
                }
            }
            break;
        }
        self.acknowledge(requests);
        let flush_is_coming = self.is_idle() && self.flush_predictor.expects_flush();
        if (flush_is_coming || !self.undurable.is_empty()) && self.syncing.is_none() {
            self.syncing = self.log.begin_sync().map(|job| {
                for segment in &job.segments {
                    ring.sync(&*segment.file, Tag::Sync.into());
                }
                let outstanding = job.segments.len();
                Syncing {
                    job,
                    outstanding,
                    succeeded: true,
                }
            });
        }
        if self.is_idle() {
            self.doorbell.armed.store(false, SeqCst);
        }
    }

    /// Puts as many queued writes as fit into one record, and starts writing it.
    fn append(&mut self, requests: &Requests, ring: &mut dyn Ring) -> Result<(), Refusal> {
        let mut header = RecordHeader::default();
        let mut data_bytes = 0;
        for request in self
            .queued
            .iter()
            .take(MAX_ENTRIES)
            .map(|&slot| &requests.slots[slot])
        {
            let (Op::Write { start, .. } | Op::Zero { start, .. }) = request.op else {
                unreachable!("only writes are queued");
            };
            let zero = matches!(request.op, Op::Zero { .. });
            let entry = Entry {
                start,
                sectors: request.sectors,
                zero,
            };
            let bytes = to_usize(entry.data_sectors() * SECTOR_BYTES);
            if data_bytes + bytes > MAX_REQUEST_BYTES {
                break;
            }
            data_bytes += bytes;
            header.entries.push(entry);
        }
        let mut buffer = match self.spare_buffers.pop() {
            Some(buffer) => buffer,
            None => MmapMut::map_anon(record_len(MAX_REQUEST_BYTES))
                .map_err(|_| Refusal::Until(Instant::now() + RETRY_AFTER))?,
        };
        let record = match self
            .log
            .reserve(record_len(data_bytes), header.entries.len())
        {
            Ok(record) => record,
            Err(refusal) => {
                self.spare_buffers.push(buffer);
                return Err(refusal);
            }
        };

        let mut end = PAGE_BYTES;
        for (entry, slot) in header
            .entries
            .iter()
            .zip(self.queued.drain(..header.entries.len()))
        {
            let (request, bytes) = (&requests.slots[slot], entry.data_sectors() * SECTOR_BYTES);
            let data = &mut buffer[end..end + to_usize(bytes)];
            // SAFETY: `IoChannel::submit`'s caller keeps the buffers mapped until the result, and the
            // record's buffer is the daemon's own memory.
            unsafe { memory::gather(&request.buffers, data) };
            end += data.len();
            self.last_write = request.since;
            self.unwritten.push_back((record.seq, slot));
        }
        (header.seq, header.durable) = (record.seq, self.log.durable());
        header.seal(record.segment.nonce, &mut buffer[..record.len]);
        (record.segment.checksums).note_record(record.offset, &buffer[..record.len]);
        let mut append = Append {
            record,
            entries: header.entries,
            buffer,
        };
        self.flush_predictor.appended();
        let alone = requests.slots.len() - requests.free.len() == append.entries.len();
        let may_block = alone && (self.log.is_buffered() || self.flush_predictor.expects_flush());
        // A small record is copied into the page cache at once. io_uring would pass it to another
        // thread, which takes longer than the copy. This can block, so it is only for a record that the
        // channel has nothing else to do but wait for. After a failure, the ring tries.
        if may_block && append.record.len <= SMALL_RECORD_BYTES && append.write().is_ok() {
            self.publish(append);
            return Ok(());
        }
        let record = &append.record;
        let buffer = IoVec {
            base: append.buffer.as_mut_ptr(),
            len: record.len,
        };
        let tag = Tag::Append(record.seq).into();
        // SAFETY: the `Append` owns the mapping and keeps the file open. It leaves `self.appends` only
        // after its completion, or after the channel's ring is dropped.
        unsafe { ring.write(&*record.segment.file, record.offset, buffer, tag) };
        self.appends.push(append);
        Ok(())
    }

    fn acknowledge(&mut self, requests: &mut Requests) {
        // Read first: a log that was dead then has not moved on since.
        let dead = self.log.is_dead();
        let (written, flushed) = (self.log.written(), self.log.flushed());
        let outcome = |reached: bool| reached.then_some(()).ok_or(RequestError::Stopped);
        while let Some((seq, slot)) = self
            .unwritten
            .pop_front_if(|(seq, _)| dead || *seq <= written)
        {
            match requests.slots[slot].op {
                Op::Write { sync: true, .. } | Op::Zero { sync: true, .. } => {
                    self.undurable.push((seq, slot));
                }
                _ => requests.finish(slot, outcome(seq <= written)),
            }
        }
        self.undurable.retain(|&(seq, slot)| {
            let ends = dead || Some(seq) <= flushed;
            if ends {
                requests.finish(slot, outcome(Some(seq) <= flushed));
            }
            !ends
        });
    }

    /// Ignores a read's completion.
    pub fn completed(&mut self, tag: Tag, result: io::Result<()>) {
        if tag == Tag::Sync {
            return self.sync_completed(result);
        }
        let is_done = |append: &Append| tag == Tag::Append(append.record.seq);
        let Some(index) = self.appends.iter().position(is_done) else {
            return;
        };
        let append = self.appends.swap_remove(index);
        match result {
            Ok(()) => self.publish(append),
            Err(_) => self.log.retry(append),
        }
    }

    fn publish(&mut self, append: Append) {
        self.spare_buffers.push(append.buffer);
        (self.log).appended(append.record.seq, append.entries, Some(&self.doorbell));
    }

    fn sync_completed(&mut self, result: io::Result<()>) {
        let Some(syncing) = &mut self.syncing else {
            return;
        };
        if let Err(error) = result {
            tracing::error!(%error, "cannot sync a write log; flushes wait for the store instead");
            syncing.succeeded = false;
        }
        syncing.outstanding -= 1;
        if let Some(done) = self.syncing.take_if(|syncing| syncing.outstanding == 0) {
            self.log
                .synced(done.job, done.succeeded, Some(&self.doorbell));
        }
    }
}

impl Drop for Writes {
    fn drop(&mut self) {
        self.log.remove_doorbell(&self.doorbell);
    }
}
