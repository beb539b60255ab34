//! Moves the log into the store, as numbered objects.
//!
//! Several objects are in flight at once, but they take effect strictly in order, and only once the
//! owner has been verified after the upload. Only then is data reported as stored, and its log
//! space reused. The collector's objects take their numbers from the same sequence.

mod allowance;
mod batch;
mod load;
mod rewrite;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesOrdered;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

pub use batch::Contents;

use super::disk::VirtualDisk;
use super::log::{Batch, Log};
use super::permits::Claimant;
use super::stats::{Stats, Traffic};
use super::{Error, Result};
use crate::catalog::{self, Owner, UPLOAD_WINDOW, keys};
use crate::format::checkpoint::Checkpoint;
use crate::format::object::Header;
use crate::format::{Layout, LogSeq, Position};
use crate::store::Remark;
use crate::uring::blocking;
use crate::util::retry::Backoff;
use allowance::Allowance;
use load::Load;

const OBJECTS_IN_FLIGHT: usize = 4;
const _: () = assert!(OBJECTS_IN_FLIGHT as u64 <= UPLOAD_WINDOW);
/// How many extents are applied under one hold of the maps' lock, which guest I/O needs too.
const APPLY_STEP: usize = 64;
const BACKOFF: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(3));
/// How often a read of the log may fail before it is taken for a bad sector: for about a minute.
const LOG_READ_TRIES: u32 = 30;

#[derive(Default)]
struct Status {
    store_error: Option<String>,
    /// When the store last refused an object for want of room, and its words.
    last_full: Option<(Instant, catalog::Error)>,
    /// Why nothing more will be stored.
    halted: Option<Error>,
}

/// The end of the unbroken run of objects.
#[derive(Debug, Clone, Copy, Default)]
pub struct Head {
    pub position: Position,
    pub log_seq: LogSeq,
}

impl From<&Checkpoint> for Head {
    fn from(state: &Checkpoint) -> Self {
        let (position, log_seq) = (state.position, state.log_seq);
        Self { position, log_seq }
    }
}

/// Live data that the collector has gathered from old objects.
struct Relocation {
    contents: Contents,
    /// Whether it came from the cache, and so should stay there.
    warm: bool,
    /// For a rewrite, until it takes its turn: the layout that it was gathered from.
    basis: Option<Layout>,
    applied: Arc<AtomicBool>,
}

enum Job {
    Writes(Arc<Batch>),
    Relocation(Arc<Relocation>),
}

enum Next {
    Ready(Job),
    /// Nothing is due. If writes are waiting, this is when they will be.
    Wait(Option<Instant>),
}

pub struct Uploader {
    pub disk: Arc<VirtualDisk>,
    pub log: Arc<Log>,
    pub owner: Owner,
    pub traffic: Mutex<Traffic>,
    status: Mutex<Status>,
    load: Mutex<Load>,
    allowance: Mutex<Allowance>,
    /// Batches wait for the collector.
    pub allowance_spent: Notify,
    /// An object waits for room in the store.
    pub store_full: Notify,
    pub claimant: Arc<Claimant>,
    /// Held while an object is applied, so that it always matches the stored layout.
    head: Mutex<Head>,
    relocation: Mutex<Option<Relocation>>,
    /// How many checks of ownership have begun, and the number of the newest that passed.
    checks_begun: AtomicU64,
    check_passed: AtomicU64,
    /// Tells all waiters that the head has moved, or that it never will again.
    pub progress: Notify,
}

impl Uploader {
    pub fn new(disk: Arc<VirtualDisk>, log: Arc<Log>, owner: Owner, state: &Checkpoint) -> Self {
        // It is enough to fill the window, until the collector has taken its first census.
        let allowance = OBJECTS_IN_FLIGHT as u64 * disk.host.tuning.batch_bytes;
        Self {
            allowance: Mutex::new(Allowance::new(Some(allowance))),
            allowance_spent: Notify::new(),
            store_full: Notify::new(),
            claimant: Arc::default(),
            disk,
            log,
            owner,
            status: Mutex::default(),
            traffic: Mutex::default(),
            load: Mutex::default(),
            head: Mutex::new(Head::from(state)),
            relocation: Mutex::default(),
            checks_begun: 0.into(),
            check_passed: 0.into(),
            progress: Notify::new(),
        }
    }

    pub fn halt(&self, reason: Error) {
        self.status.lock().halted.get_or_insert(reason.clone());
        self.log.kill(reason);
        self.relocation.lock().take();
        self.progress.notify_waiters();
    }

    pub fn require_running(&self) -> Result<()> {
        self.status.lock().halted.clone().map_or(Ok(()), Err)
    }

    pub fn head(&self) -> Head {
        *self.head.lock()
    }

    /// The bytes of log that have been taken for upload since the volume was opened.
    pub fn batched_bytes(&self) -> u64 {
        self.load.lock().bytes
    }

    /// Whether the guest is writing flat out.
    pub fn is_busy(&self) -> bool {
        let backlog = self.log.backlog().0;
        self.load.lock().is_busy(backlog, &self.disk.host.tuning)
    }

    /// When the guest will count as having stopped, if it writes nothing more.
    pub fn quiet_from(&self) -> Instant {
        self.load.lock().quiet_from(&self.disk.host.tuning)
    }

    /// Lets this much more of the log be uploaded before the next call. `None` lifts the limit.
    pub fn allow(&self, bytes: Option<u64>) {
        *self.allowance.lock() = Allowance::new(bytes);
        self.log.batch_ready.notify_one();
    }

    /// The store's error, if it has had no room for an object within this time.
    pub fn full_within(&self, time: Duration) -> Option<catalog::Error> {
        let (at, error) = self.status.lock().last_full.clone()?;
        (at.elapsed() < time).then_some(error)
    }

    /// Fills in the figures of uploads.
    pub fn report(&self, stats: &mut Stats) {
        stats.uploaded = *self.traffic.lock();
        stats.store_error = self.status.lock().store_error.clone();
        // A call to a busy store waits for minutes before it fails.
        if stats.store_error.is_none() && self.log.backlog().0 > 0 {
            let mut remarks = self.disk.host.catalog.store().remarks().into_iter();
            stats.store_error = remarks.find_map(|remark| match remark {
                Remark::Busy(words) => Some(format!("the store is busy: {words}")),
                _ => None,
            });
        }
    }

    /// The volume as the store holds it now.
    pub fn stored_state(&self) -> Checkpoint {
        let head = self.head.lock();
        Checkpoint {
            stream: self.owner.volume().id,
            position: head.position,
            log_seq: head.log_seq,
            layout: self.disk.maps.read().stored.clone(),
        }
    }

    /// Waits until every write so far is in the store.
    pub async fn drain(&self) -> Result<()> {
        let mut wanted = self.log.hurry();
        loop {
            let progress = self.progress.notified();
            self.require_running()?;
            // A record that could not be written was never acknowledged, and will never be stored.
            if self.log.is_dead() {
                wanted = wanted.min(self.log.written());
            }
            if self.log.stored() >= wanted {
                return Ok(());
            }
            // The log can die without any progress.
            let _ = tokio::time::timeout(Duration::from_secs(1), progress).await;
        }
    }

    /// As [`Self::drain`], and checks that this host is still the owner.
    pub async fn sync(&self) -> Result<()> {
        let earlier = self.checks_begun.load(SeqCst);
        self.drain().await?;
        if self.check_passed.load(SeqCst) > earlier {
            return Ok(());
        }
        let verified = self.verify().await.map_err(Error::from);
        if let Some(reason) = verified.as_ref().err().filter(|why| why.is_fenced()) {
            self.halt(reason.clone());
            // A restart must not serve it as if nothing had happened.
            self.disk.local_map.remove().await;
        }
        verified
    }

    /// Records in the manifest how far the stream has come.
    pub async fn raise_floor(&self) -> catalog::Result<()> {
        self.owner.raise_floor(self.head().position.seq).await
    }

    async fn verify(&self) -> catalog::Result<()> {
        let number = self.checks_begun.fetch_add(1, SeqCst) + 1;
        self.persist(|| self.owner.verify()).await?;
        self.check_passed.fetch_max(number, SeqCst);
        Ok(())
    }

    /// Uploads the collector's object in its turn, and waits until it has taken effect. Its extents
    /// are moves, or else writes of what they read as in the layout `basis`.
    pub async fn relocate(
        &self,
        contents: Contents,
        warm: bool,
        basis: Option<Layout>,
    ) -> Result<()> {
        self.require_running()?;
        let applied = Arc::new(AtomicBool::new(false));
        *self.relocation.lock() = Some(Relocation {
            contents,
            warm,
            basis,
            applied: Arc::clone(&applied),
        });
        self.log.batch_ready.notify_one();
        loop {
            let progress = self.progress.notified();
            if applied.load(SeqCst) {
                return Ok(());
            }
            self.require_running()?;
            progress.await;
        }
    }

    /// Repeats a step for as long as the store is what fails it.
    pub async fn persist<T, F>(&self, mut step: impl FnMut() -> F) -> catalog::Result<T>
    where
        F: Future<Output = catalog::Result<T>>,
    {
        let mut retries = 0;
        loop {
            match step().await {
                Err(error @ catalog::Error::Store(_)) => self.back_off(&error, &mut retries).await,
                other => {
                    self.recovered();
                    return other;
                }
            }
        }
    }

    async fn back_off(&self, error: &(dyn std::error::Error + Sync), retries: &mut u32) {
        if self
            .status
            .lock()
            .store_error
            .replace(error.to_string())
            .is_none()
        {
            tracing::warn!(volume = self.disk.name, %error, "cannot store data; will keep trying");
            self.log.set_outage(true);
        }
        BACKOFF.sleep(*retries).await;
        *retries = retries.saturating_add(1);
    }

    fn recovered(&self) {
        if self.status.lock().store_error.take().is_some() {
            tracing::info!(volume = self.disk.name, "the store works again");
            self.log.set_outage(false);
        }
    }

    /// `settled` says that every object that has a number has been applied.
    fn next_job(&self, settled: bool) -> Next {
        let mut waiting = self.relocation.lock();
        // A rewrite is compared with the very layout that it follows. Batches wait behind it.
        if !settled && waiting.as_ref().is_some_and(|job| job.basis.is_some()) {
            return Next::Wait(None);
        }
        if let Some(mut job) = waiting.take() {
            if let Some(basis) = job.basis.take() {
                let now = self.disk.maps.read().stored.clone();
                rewrite::drop_changed(&mut job.contents, &basis, &now);
            }
            return Next::Ready(Job::Relocation(Arc::new(job)));
        }
        drop(waiting);
        let mut allowance = self.allowance.lock();
        if let Some(until) = allowance.hold(Instant::now()) {
            self.allowance_spent.notify_one();
            return Next::Wait(Some(until));
        }
        match self.log.cut_batch() {
            Ok(batch) => {
                allowance.spend(batch.cost);
                let (tuning, backlog) = (&self.disk.host.tuning, self.log.backlog().0);
                self.load.lock().wrote(batch.cost, backlog, tuning);
                Next::Ready(Job::Writes(Arc::new(batch)))
            }
            Err(due) => Next::Wait(due),
        }
    }

    /// Applies the objects that an earlier epoch uploaded from this log, and that this one has kept.
    pub async fn catch_up(&self, headers: Vec<Arc<Header>>) {
        let local_map = &self.disk.local_map;
        local_map.refresh(|| self.stored_state()).await;
        for header in headers {
            local_map.append(&header).await;
            let batch = self.log.cut_batch_at(header.log_seq);
            self.apply(Job::Writes(Arc::new(batch)), &header);
        }
    }

    /// Runs until the volume is fenced, or its log is found damaged.
    pub async fn run(&self) -> Error {
        let mut in_flight = FuturesOrdered::new();
        let mut last = self.head();
        last.position.epoch = self.owner.epoch();
        let local_map = &self.disk.local_map;
        local_map.refresh(|| self.stored_state()).await;
        loop {
            let mut due = None;
            while in_flight.len() < OBJECTS_IN_FLIGHT {
                let job = match self.next_job(in_flight.is_empty()) {
                    Next::Ready(job) => job,
                    Next::Wait(until) => {
                        due = until;
                        break;
                    }
                };
                if let Job::Writes(batch) = &job {
                    last.log_seq = batch.records.last().map_or(last.log_seq, |r| r.seq);
                }
                last.position.seq = last.position.seq.next();
                in_flight.push_back(self.store(job, last));
            }
            tokio::select! {
                biased;
                Some(stored) = in_flight.next() => match stored {
                    Ok((job, header)) => {
                        local_map.append(&header).await;
                        self.apply(job, &header);
                        local_map.refresh(|| self.stored_state()).await;
                    }
                    Err(reason) => return reason,
                },
                () = self.log.batch_ready.notified() => {}
                () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {}
            }
        }
    }

    /// Uploads one object, however long that takes.
    async fn store(&self, job: Job, at: Head) -> Result<(Job, Arc<Header>)> {
        let (mut header, mut retries, mut failed_reads) = (None, 0, 0);
        let catalog = &self.disk.host.catalog;
        // A server that ignores create-only writes can give this epoch to a second host. This host's
        // objects would then overwrite that host's. Once one is stored, a second host sees it and refuses.
        if self.head().position.epoch != at.position.epoch {
            self.verify().await?;
        }
        loop {
            let last_read = failed_reads >= LOG_READ_TRIES;
            let mismatches = catalog.store_mismatches();
            match self.try_store(&job, at, &mut header, last_read).await {
                Ok(Some(header)) => {
                    self.verify().await?;
                    // Otherwise the object may have gone to another store in this one's place.
                    if catalog.store_mismatches() == mismatches {
                        return Ok((job, header));
                    }
                }
                Ok(None) => {}
                Err(error) if error.may_pass() => {
                    failed_reads += u32::from(!error.is_outage());
                    self.back_off(&error, &mut retries).await;
                }
                Err(reason) => return Err(reason),
            }
        }
    }

    /// One try. The object is built anew each time, so that an outage holds no memory; `kept` makes
    /// it the same object, since a try that failed may still land. `None` if it gave way to another volume.
    async fn try_store(
        &self,
        job: &Job,
        at: Head,
        kept: &mut Option<Arc<Header>>,
        last_read: bool,
    ) -> Result<Option<Arc<Header>>> {
        let host = &self.disk.host;
        let (stream, earlier) = (self.owner.volume().id, kept.clone());
        let permit = host.turns(stream).uploads.acquire(&self.claimant).await;
        let cache = Arc::clone(host.fetcher.cache());
        let encode = move |contents: &Contents, warm: bool| {
            let cache = (warm && earlier.is_none()).then_some(&*cache);
            let header = earlier.unwrap_or_else(|| {
                Arc::new(Header::new(
                    stream,
                    at.position,
                    at.log_seq,
                    contents.extents.clone(),
                ))
            });
            let bytes = batch::encode(&header, contents, cache);
            (header, bytes)
        };
        let (header, bytes) = match job {
            Job::Writes(batch) => {
                let (batch, log) = (Arc::clone(batch), Arc::clone(&self.log));
                let read = move || {
                    log.save_sent(at.log_seq);
                    batch::read_records(&batch.records, last_read)
                };
                blocking(move || read().map(|contents| encode(&contents, true))).await?
            }
            Job::Relocation(job) => {
                let job = Arc::clone(job);
                blocking(move || encode(&job.contents, job.warm)).await
            }
        };
        *kept = Some(Arc::clone(&header));
        let (key, len) = (keys::object(&header.object), bytes.len() as u64);
        let put = tokio::select! {
            biased;
            put = host.catalog.store().put(&key, bytes.into()) => put,
            () = permit.revoked() => return Ok(None),
        };
        self.claimant.note_upload(put.is_ok());
        put.map_err(catalog::Error::from).inspect_err(|error| {
            if error.is_full() {
                self.status.lock().last_full = Some((Instant::now(), error.clone()));
                self.store_full.notify_one();
            }
        })?;
        let traffic = &mut *self.traffic.lock();
        traffic.objects += 1;
        traffic.bytes += len;
        Ok(Some(header))
    }

    fn apply(&self, job: Job, header: &Header) {
        // The log address from which writes are newer than this object.
        let newer = match &job {
            Job::Writes(batch) => batch.records.last(),
            Job::Relocation(_) => None,
        };
        let newer = newer.map(|last| last.segment.address(last.offset + last.len as u64));
        let mut head = self.head.lock();
        let mut cursor = self.disk.maps.write().stored.begin(header.object.clone());
        // Half-way is a true state for a reader: the log still covers whatever has not been applied.
        for extents in header.extents.chunks(APPLY_STEP) {
            let mut maps = self.disk.maps.write();
            maps.stored.apply_extents(&mut cursor, extents);
            if let Some(newer) = newer {
                maps.retire(extents, newer);
            }
            parking_lot::RwLockWriteGuard::unlock_fair(maps);
        }
        (head.position, head.log_seq) = (header.object.position, header.log_seq);
        drop(head);
        match job {
            Job::Writes(batch) => self.log.retire(&batch),
            Job::Relocation(job) => job.applied.store(true, SeqCst),
        }
        self.progress.notify_waiters();
    }
}
