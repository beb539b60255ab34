//! Carries out one request: brings frames into the cache, and reports each as it comes.
//!
//! A transfer decides nothing and tries once. It reports its frames in order, and always ends with
//! one last report. It holds a few frames at a time, however long its range.

use std::ops::Range;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures::StreamExt;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::Cache;
use super::evict::Admission;
use super::link::Estimator;
use super::meter::{Meter, Traffic};
use crate::catalog::keys;
use crate::format::frame;
use crate::format::object::{FrameRef, FrameTable, Object};
use crate::store::{Store, StoreError};
use crate::uring::blocking;

/// The most frames unpacked in one go: few, since the first may be a miss.
const BATCH: usize = 4;
/// Bytes that arrive damaged this often are taken to be damaged in the store, not by the link.
pub const TRIES: u8 = 5;

/// What the scheduler, its transfers and its handles share.
pub struct Shared {
    pub store: Arc<dyn Store>,
    pub cache: Arc<Cache>,
    pub estimator: Mutex<Estimator>,
    pub traffic: Mutex<Traffic>,
}

#[derive(Debug, Clone)]
pub enum Failure {
    /// The store did not answer.
    Outage(String),
    /// The store would not answer. It is retried too, since credentials and policies can change.
    Refused(String),
    /// The bytes were wrong or too few. The next try may do better.
    Damaged(String),
    /// Trying again would not help.
    Gone(String),
    /// The copy in the cache or in a pack was bad, which says nothing of the original.
    BadCopy,
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::NotFound(_) => Self::Gone(error.to_string()),
            StoreError::Refused(_) => Self::Refused(error.to_string()),
            _ => Self::Outage(error.to_string()),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct TransferId(pub u64);

pub enum Report {
    /// The transfer's next frames.
    Frames(Vec<Result<Bytes, Failure>>),
    Table(Arc<FrameTable>),
    /// A failure applies to all that has not been reported.
    End(Result<(), Failure>),
}

/// A frame that is wanted, and why.
#[derive(Clone)]
pub struct Want {
    pub frame: FrameRef,
    pub admission: Admission,
    /// How often it has arrived damaged.
    pub failures: u8,
}

impl Want {
    pub fn new(frame: FrameRef, admission: Admission) -> Self {
        Self {
            frame,
            admission,
            failures: 0,
        }
    }
}

pub enum Work {
    /// Frames that fill this range, each with its stored length.
    Download {
        key: String,
        range: Range<u64>,
        frames: Vec<(Want, usize)>,
    },
    /// Frames that the cache seems to have.
    Verify(Vec<FrameRef>),
    Table(Arc<Object>),
}

pub struct Transfer {
    pub id: TransferId,
    pub shared: Arc<Shared>,
    /// Of the client that asked.
    pub meter: Arc<Meter>,
    pub reports: mpsc::Sender<(TransferId, Report)>,
    /// The bytes of other transfers that were on their way when this one started.
    pub load: u64,
}

impl Transfer {
    pub async fn run(self, work: Work) {
        let outcome = match work {
            Work::Download { key, range, frames } => self.download(key.into(), range, frames).await,
            Work::Verify(frames) => self.verify(frames).await,
            Work::Table(object) => self.table(&object).await,
        };
        self.count(|traffic| traffic.failures += u64::from(outcome.is_err()));
        self.report(Report::End(outcome)).await;
    }

    async fn download(
        &self,
        key: Arc<str>,
        range: Range<u64>,
        frames: Vec<(Want, usize)>,
    ) -> Result<(), Failure> {
        self.count(|traffic| traffic.gets += 1);
        let asked = Instant::now();
        let mut body = self.shared.store.get(&key, Some(range)).await?;
        self.estimator().replied(asked.elapsed(), self.load);

        let mut frames = frames.into_iter().peekable();
        let (mut buffer, mut first) = (BytesMut::new(), true);
        while frames.peek().is_some() {
            let mut batch = Vec::new();
            while batch.len() < BATCH
                && let Some((want, len)) = frames.next_if(|&(_, len)| len <= buffer.len())
            {
                batch.push((want, buffer.split_to(len), frames.len() as u32));
            }
            if batch.is_empty() {
                let short = || Failure::Damaged(format!("{key} is cut short"));
                let chunk = body.next().await.ok_or_else(short)??;
                self.estimator()
                    .received(chunk.len(), first, Instant::now());
                self.count(|traffic| traffic.bytes += chunk.len() as u64);
                buffer.extend_from_slice(&chunk);
                first = false;
                continue;
            }
            let (cache, key) = (Arc::clone(&self.shared.cache), Arc::clone(&key));
            let unpacked: Vec<_> = blocking(move || {
                let frames = batch.iter();
                frames
                    .map(|(want, stored, following)| unpack(&cache, &key, want, stored, *following))
                    .collect()
            })
            .await;
            let good = unpacked.iter().flatten().count();
            self.count(|traffic| {
                traffic.frames += good as u64;
                traffic.failures += (unpacked.len() - good) as u64;
            });
            self.report(Report::Frames(unpacked)).await;
        }
        // A body that is read to its end lets its connection be reused.
        let _ = body.next().await;
        Ok(())
    }

    async fn verify(&self, frames: Vec<FrameRef>) -> Result<(), Failure> {
        let cache = Arc::clone(&self.shared.cache);
        let read = move |frame: FrameRef| {
            let mut data = vec![0; frame.data_len()];
            let intact = cache.read(frame.id(), &mut data);
            intact.then(|| data.into()).ok_or(Failure::BadCopy)
        };
        let frames = blocking(move || frames.into_iter().map(read).collect()).await;
        self.report(Report::Frames(frames)).await;
        Ok(())
    }

    async fn table(&self, object: &Object) -> Result<(), Failure> {
        let key = keys::object(object);
        let mut tries = 0;
        loop {
            self.count(|traffic| traffic.gets += 1);
            let asked = Instant::now();
            let range = Some(0..object.table_len());
            let bytes = self.shared.store.read(&key, range).await?;
            self.estimator().replied(asked.elapsed(), self.load);
            self.count(|traffic| traffic.bytes += bytes.len() as u64);
            tries += 1;
            match FrameTable::decode(object, &bytes) {
                Ok(table) => {
                    self.report(Report::Table(Arc::new(table))).await;
                    return Ok(());
                }
                Err(error) if tries == TRIES => {
                    let cause = format!("the frame table of {key} is unreadable: {error}");
                    return Err(Failure::Gone(cause));
                }
                Err(_) => self.count(|traffic| traffic.failures += 1),
            }
        }
    }

    fn estimator(&self) -> MutexGuard<'_, Estimator> {
        self.shared.estimator.lock()
    }

    fn count(&self, add: impl Fn(&mut Traffic)) {
        add(&mut self.meter.traffic.lock());
        add(&mut self.shared.traffic.lock());
    }

    async fn report(&self, report: Report) {
        // Only a scheduler that has stopped does not listen, and it is about to drop this task.
        let _ = self.reports.send((self.id, report)).await;
    }
}

/// Verifies and decompresses a stored frame, and offers it to the cache.
fn unpack(
    cache: &Cache,
    key: &str,
    want: &Want,
    stored: &[u8],
    following: u32,
) -> Result<Bytes, Failure> {
    let (id, index) = (want.frame.id(), want.frame.index);
    let mut data = vec![0; want.frame.data_len()];
    frame::decode(id, stored, &mut data).map_err(|error| {
        Failure::Damaged(format!("frame {index} of {key} is unreadable: {error}"))
    })?;
    cache.admit(id, &data, want.admission, following);
    Ok(data.into())
}
