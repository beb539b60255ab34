//! A volume's write log: the order of its writes, and how far each has come.
//!
//! Three marks only ever move forward. Every record up to `written` is in the log's files, and
//! only those are acknowledged and readable, so the daemon can die without losing one. Every record
//! up to `durable` survives a power cut. Every record up to `stored` is in the store, and its space
//! may be reused. Channels write the records, but for those that the disk has refused.

mod bookmark;
mod checksums;
mod eager;
mod gate;
mod maps;
mod pace;
mod ration;
mod replay;
mod retry;
mod scan;
mod segments;
mod window;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::Waker;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;
use tokio::time::Instant;

pub use bookmark::{Bookmark, DiskId, SharedBookmark, StaleGuest};
pub use maps::{Found, Maps, mappings};
pub use replay::Scanned;
pub use retry::Append;
pub use scan::Scan;
pub use segments::Segment;
pub use window::read_pages;

use super::error::Error;
use super::host::Host;
use super::marks::MarksFile;
use super::space::Share;
use crate::format::cast::to_usize;
use crate::format::log::{Entry, PAGE_BYTES};
use crate::format::{LogSeq, SECTOR_BYTES};
use crate::uring::{IoMode, blocking};

/// The most data in one record.
pub const MAX_RECORD_DATA: usize = 1 << 20;
const MAX_RECORD_BYTES: usize = PAGE_BYTES + MAX_RECORD_DATA;
/// How far the saved marks may lag behind a flush.
const SAVE_MARKS_AFTER: Duration = Duration::from_secs(1);

/// A record's place in the log.
#[derive(Clone)]
pub struct Record {
    pub seq: LogSeq,
    pub segment: Arc<Segment>,
    pub offset: u64,
    pub len: usize,
    /// What it adds to the backlog. Discards take no room in the file, but they do in the maps.
    cost: u64,
    at: Instant,
}

impl Record {
    fn new(seq: LogSeq, segment: &Arc<Segment>, offset: u64, len: usize, entries: usize) -> Self {
        Self {
            seq,
            segment: Arc::clone(segment),
            offset,
            len,
            cost: (len as u64).max(entries as u64 * SECTOR_BYTES),
            at: Instant::now(),
        }
    }

    pub fn address(&self) -> u64 {
        self.segment.address(self.offset)
    }
}

/// Consecutive records, on their way to becoming one object.
pub struct Batch {
    pub records: Vec<Record>,
    pub cost: u64,
}

/// Why a record cannot be appended now.
pub enum Refusal {
    /// The log is filling, so writers take turns.
    Until(Instant),
    /// There is no room. The channel is woken when there is.
    Full,
    Stopped,
}

/// How the log reaches a channel that waits for another thread.
pub struct Doorbell {
    pub waker: Waker,
    /// Set by the channel before it looks at what it waits for.
    pub armed: AtomicBool,
}

/// A sync that one channel runs on behalf of all.
pub struct SyncJob {
    pub covers: LogSeq,
    pub segments: Vec<Arc<Segment>>,
}

#[derive(Default)]
struct State {
    last_reserved: LogSeq,
    /// The segment being filled and the offset of its next record, and the one after it.
    current: Option<(Arc<Segment>, u64)>,
    spare: Option<Arc<Segment>>,
    /// Reserved records after `written`, with their entries once they are in the file.
    appending: VecDeque<(Record, Option<Vec<Entry>>)>,
    /// Written records that are in no batch yet, and their cost.
    unbatched: VecDeque<Record>,
    unbatched_cost: u64,
    /// When the first record of each batch that is not yet stored was reserved.
    batched_since: VecDeque<Instant>,
    /// The cost of all records after `stored`.
    backlog: u64,
    pacer: pace::Pacer,
    /// When the next record may come while the guest migrates.
    eager_admission: Option<Instant>,
    ration: ration::Ration,
    eager: Option<eager::Eager>,
    /// Segments with written records after `durable`, and the last record of each.
    unsynced: VecDeque<(Arc<Segment>, LogSeq)>,
    syncing: bool,
    /// How many syncs have begun since a segment was last prepared.
    recent_syncs: u32,
    /// A sync failed, so the kernel may have dropped any record up to here. Only the store can make
    /// those durable.
    distrusted: LogSeq,
    /// Someone waits for the records up to here, so they are uploaded without delay.
    urgent: LogSeq,
    starved: bool,
    /// Why the last try at a new segment failed.
    cannot_grow: Option<String>,
    /// Records whose writes failed, and why the first cannot be written, while the disk is full.
    refused: VecDeque<Arc<Append>>,
    cannot_write: Option<String>,
    stopped: Option<Error>,
    doorbells: Vec<Arc<Doorbell>>,
    /// That of the guest which is writing, or was the last to.
    bookmark: Option<SharedBookmark>,
}

pub struct Log {
    host: Arc<Host>,
    folder: PathBuf,
    marks: Arc<MarksFile>,
    share: Arc<Share>,
    maps: Arc<RwLock<Maps>>,
    state: Mutex<State>,
    written: AtomicU64,
    durable: AtomicU64,
    stored: AtomicU64,
    /// The marks will never move again.
    dead: AtomicBool,
    /// Spares reads the lock while no record has been refused.
    has_refused: AtomicBool,
    record_refused: Notify,
    /// Held by a write of a refused record, which goes on even if its task is dropped.
    retrying: Arc<tokio::sync::Mutex<()>>,
    gate: gate::Gate,
    pool: tokio::sync::Mutex<segments::Pool>,
    segments_wanted: Arc<Notify>,
    marks_moved: Notify,
    /// A batch may be due.
    pub batch_ready: Notify,
}

impl State {
    fn update_bookmark(&self, note: fn(&Bookmark, LogSeq), seq: LogSeq) {
        if let Some(shared) = self.bookmark.as_deref() {
            note(shared.as_ref(), seq);
        }
    }

    fn ring_doorbells(&self, except: Option<&Arc<Doorbell>>) {
        for doorbell in &self.doorbells {
            if !except.is_some_and(|own| Arc::ptr_eq(own, doorbell))
                && doorbell.armed.swap(false, SeqCst)
            {
                doorbell.waker.wake_by_ref();
            }
        }
    }

    fn mark_synced(&mut self, seq: LogSeq) {
        while self
            .unsynced
            .pop_front_if(|(_, last)| *last <= seq)
            .is_some()
        {}
    }
}

impl Log {
    /// The log's own background work. It runs for as long as the volume is open.
    pub async fn run(&self) -> Infallible {
        let keep_marks = async {
            loop {
                self.marks_moved.notified().await;
                tokio::time::sleep(SAVE_MARKS_AFTER).await;
                self.save_marks().await;
            }
        };
        tokio::select! {
            biased;
            never = self.supply_segments() => never,
            never = self.write_refused_records() => never,
            never = keep_marks => never,
        }
    }

    /// Notes how far the log has come, so that the next open can tell if it or the store has lost
    /// something. It is done before any stored record is overwritten or deleted.
    async fn save_marks(&self) {
        let (marks, stored, durable) = (Arc::clone(&self.marks), self.stored(), self.durable());
        blocking(move || {
            marks.advance(|marks| {
                marks.stored = marks.stored.max(stored);
                marks.durable = marks.durable.max(durable);
            });
        })
        .await;
    }

    /// Notes that an object with the records up to `last` is about to be sent. It blocks.
    pub fn save_sent(&self, last: LogSeq) {
        self.marks
            .advance(|marks| marks.sent = marks.sent.max(last));
    }

    /// Notes that the store has the disk at a new size.
    pub async fn save_size(&self, size: u64) {
        let marks = Arc::clone(&self.marks);
        blocking(move || marks.advance(|marks| marks.size = marks.size.max(size))).await;
    }

    pub fn written(&self) -> LogSeq {
        LogSeq(self.written.load(SeqCst))
    }

    /// The last record that has a number. It is ahead of `written` while the disk refuses a record.
    pub fn reserved(&self) -> LogSeq {
        self.state.lock().last_reserved
    }

    pub fn durable(&self) -> LogSeq {
        LogSeq(self.durable.load(SeqCst))
    }

    pub fn stored(&self) -> LogSeq {
        LogSeq(self.stored.load(SeqCst))
    }

    /// Whether a record is written to the page cache, and not straight to the disk.
    pub fn is_buffered(&self) -> bool {
        self.host.tuning.log_mode == IoMode::Buffered
    }

    pub fn is_dead(&self) -> bool {
        self.dead.load(SeqCst)
    }

    /// Why the log takes no more writes.
    pub fn stopped(&self) -> Option<Error> {
        self.state.lock().stopped.clone()
    }

    /// The bytes that are not yet in the store, and the age of the oldest.
    pub fn backlog(&self) -> (u64, Duration) {
        let state = self.state.lock();
        let unbatched = state.unbatched.front().map(|record| record.at);
        let oldest = state.batched_since.front().copied().or(unbatched);
        (
            state.backlog,
            oldest.map_or(Duration::ZERO, |at| at.elapsed()),
        )
    }

    pub fn add_doorbell(&self, doorbell: Arc<Doorbell>) {
        self.state.lock().doorbells.push(doorbell);
    }

    pub fn remove_doorbell(&self, doorbell: &Arc<Doorbell>) {
        let doorbells = &mut self.state.lock().doorbells;
        doorbells.retain(|other| !Arc::ptr_eq(other, doorbell));
    }

    /// Refuses new writes. Those already in the log go on to the store.
    pub fn stop(&self, reason: Error) {
        let mut state = self.state.lock();
        state.stopped.get_or_insert(reason);
        state.ring_doorbells(None);
    }

    /// Also fails the writes and flushes that are waiting.
    pub fn kill(&self, reason: Error) {
        self.dead.store(true, SeqCst);
        self.stop(reason);
    }

    /// Gives a record its number and its place. The caller must then write it and call
    /// [`Self::appended`], or pass it to [`Self::retry`]: no later record is acknowledged before it.
    pub fn reserve(&self, len: usize, entries: usize) -> Result<Record, Refusal> {
        let tuning = &self.host.tuning;
        let state = &mut *self.state.lock();
        if state.stopped.is_some() {
            return Err(Refusal::Stopped);
        }
        let next_admission = state.pacer.next_admission().max(state.eager_admission);
        if let Some(at) = next_admission.filter(|&at| at > Instant::now()) {
            return Err(Refusal::Until(at));
        }
        if state.ration.is_spent() || self.is_gate_closed() || !state.refused.is_empty() {
            return Err(Refusal::Full);
        }
        let fits = |(segment, offset): &(Arc<Segment>, u64)| offset + len as u64 <= segment.len;
        if !state.current.as_ref().is_some_and(fits) {
            state.current = state.spare.take().map(|next| (next, PAGE_BYTES as u64));
        }
        let Some((segment, offset)) =
            (state.current.as_mut()).filter(|_| state.backlog < tuning.log_bytes)
        else {
            state.starved = true;
            self.segments_wanted.notify_one();
            return Err(Refusal::Full);
        };
        state.last_reserved = state.last_reserved.next();
        let record = Record::new(state.last_reserved, segment, *offset, len, entries);
        *offset += len as u64;
        if (record.offset..*offset).contains(&(segment.len / 2)) {
            self.segments_wanted.notify_one();
        }
        state.update_bookmark(Bookmark::note_reserved, record.seq);
        state.backlog += record.cost;
        state.ration.spend(entries);
        let backlog = state.backlog;
        state.pacer.admitted(record.cost, backlog, record.at);
        let eager = (state.eager.as_mut()).and_then(|eager| eager.delay(backlog, record.cost));
        state.eager_admission = eager.map(|delay| record.at + delay);
        state.appending.push_back((record.clone(), None));
        Ok(record)
    }

    /// Notes that a record is in its file, and publishes every record that has no gap before it.
    pub fn appended(&self, seq: LogSeq, entries: Vec<Entry>, by: Option<&Arc<Doorbell>>) {
        let mut state = self.state.lock();
        let index = to_usize(seq.0 - self.written().0 - 1);
        state.appending[index].1 = Some(entries);
        while let Some((record, Some(entries))) =
            (state.appending).pop_front_if(|(_, entries)| entries.is_some())
        {
            self.publish(&mut state, record, &entries);
        }
        state.ring_doorbells(by);
    }

    fn publish(&self, state: &mut State, record: Record, entries: &[Entry]) {
        self.maps.write().publish(&record, entries);
        match state.unsynced.back_mut() {
            Some((segment, last)) if Arc::ptr_eq(segment, &record.segment) => *last = record.seq,
            _ => (state.unsynced).push_back((Arc::clone(&record.segment), record.seq)),
        }
        state.update_bookmark(Bookmark::note_written, record.seq);
        self.written.store(record.seq.0, SeqCst);
        let before = state.unbatched_cost;
        state.unbatched_cost += record.cost;
        let filled = (before + 1..=state.unbatched_cost).contains(&self.host.tuning.batch_bytes);
        if before == 0 || filled || record.seq <= state.urgent {
            self.batch_ready.notify_one();
        }
        state.unbatched.push_back(record);
    }

    /// Starts a sync of all that is written, unless one is running or would be of no use. The caller
    /// must report it with [`Self::synced`].
    pub fn begin_sync(&self) -> Option<SyncJob> {
        if self.skips_syncs() {
            return None;
        }
        let mut state = self.state.lock();
        if state.syncing || state.distrusted > self.stored() || state.unsynced.is_empty() {
            return None;
        }
        state.syncing = true;
        state.recent_syncs = state.recent_syncs.saturating_add(1);
        Some(SyncJob {
            covers: self.written(),
            segments: state.unsynced.iter().map(|(s, _)| Arc::clone(s)).collect(),
        })
    }

    pub fn synced(&self, job: SyncJob, succeeded: bool, by: Option<&Arc<Doorbell>>) {
        let mut state = self.state.lock();
        state.syncing = false;
        if succeeded {
            self.durable.fetch_max(job.covers.0, SeqCst);
            state.mark_synced(job.covers);
            self.marks_moved.notify_one();
        } else {
            state.distrusted = state.last_reserved;
            // Their headers may be among the pages that were dropped.
            (state.current, state.spare) = (None, None);
            self.hurry_locked(&mut state);
        }
        state.ring_doorbells(by);
    }

    /// Asks for all writes so far to be uploaded at once, and returns the last one's number.
    pub fn hurry(&self) -> LogSeq {
        self.hurry_locked(&mut self.state.lock())
    }

    fn hurry_locked(&self, state: &mut State) -> LogSeq {
        state.urgent = state.last_reserved;
        self.batch_ready.notify_one();
        state.urgent
    }

    /// Says whether uploads are failing, and not merely slow.
    pub fn set_outage(&self, outage: bool) {
        let state = &mut *self.state.lock();
        state
            .pacer
            .set_outage(outage, state.backlog, Instant::now());
        state.ring_doorbells(None);
    }

    /// Takes the next batch if it is due. Otherwise says when it will be, if any record is waiting.
    pub fn cut_batch(&self) -> Result<Batch, Option<Instant>> {
        let tuning = &self.host.tuning;
        let mut state = self.state.lock();
        let first = state.unbatched.front().ok_or(None)?;
        let age = match state.eager {
            Some(_) => tuning.batch_age.min(eager::BATCH_AGE),
            None => tuning.batch_age,
        };
        let (since, due) = (first.at, first.at + age);
        if first.seq > state.urgent
            && state.unbatched_cost < tuning.batch_bytes
            && due > Instant::now()
        {
            return Err(Some(due));
        }
        let (mut records, mut cost) = (Vec::new(), 0);
        while cost < tuning.batch_bytes
            && let Some(record) = state.unbatched.pop_front()
        {
            cost += record.cost;
            records.push(record);
        }
        state.unbatched_cost -= cost;
        state.batched_since.push_back(since);
        state.pacer.batch_cut(Instant::now());
        Ok(Batch { records, cost })
    }

    /// Takes the records up to `last` as one batch, for an object that has them already.
    pub fn cut_batch_at(&self, last: LogSeq) -> Batch {
        let mut state = self.state.lock();
        let count = state.unbatched.partition_point(|record| record.seq <= last);
        let records: Vec<Record> = state.unbatched.drain(..count).collect();
        let cost: u64 = records.iter().map(|record| record.cost).sum();
        state.unbatched_cost -= cost;
        state.batched_since.push_back(Instant::now());
        state.pacer.batch_cut(Instant::now());
        Batch { records, cost }
    }

    /// Notes that the oldest batch is in the store for good, and that no read will look for it here.
    pub fn retire(&self, batch: &Batch) {
        let mut state = self.state.lock();
        if let Some(last) = batch.records.last().map(|record| record.seq) {
            self.maps.write().release_segments(last);
            state.mark_synced(last);
            self.durable.fetch_max(last.0, SeqCst);
            state.update_bookmark(Bookmark::note_stored, last);
            self.stored.store(last.0, SeqCst);
        }
        state.backlog -= batch.cost;
        let backlog = state.backlog;
        state
            .pacer
            .batch_stored(batch.cost, backlog, Instant::now());
        if let Some(eager) = &mut state.eager {
            eager.stored(batch.cost);
        }
        state.batched_since.pop_front();
        state.ring_doorbells(None);
        self.segments_wanted.notify_one();
        self.marks_moved.notify_one();
    }
}
