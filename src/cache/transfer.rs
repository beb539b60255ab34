//! Carries out one request: brings frames into the cache, and reports each as it comes.
//!
//! A transfer tries once, though its request is hedged if a guest waits for it. It reports its frames
//! in order, and always ends with one last report. It holds a few frames at a time, however long its
//! range.

use std::ops::Range;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures::{FutureExt, StreamExt, TryStreamExt};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{SetOnce, mpsc};
use tokio::time::Instant;

use super::Cache;
use super::evict::Admission;
use super::link::Estimator;
use super::meter::{Meter, Traffic};
use super::source::Pack;
use crate::catalog::{Hedger, keys};
use crate::format::object::{FrameRef, FrameTable, Object};
use crate::format::{FRAME_BYTES, frame};
use crate::store::{Body, Store, StoreError};
use crate::uring::blocking;

/// The most frames unpacked in one go: few, since the first may be a miss.
const BATCH: usize = 4;
/// The same on a wide link, while no guest waits. Whole batches take less CPU, and fill in a moment.
const UNHURRIED_BATCH: usize = 16;
/// Bytes that arrive damaged this often are taken to be damaged in the store, not by the link.
pub const TRIES: u8 = 5;

/// What the scheduler, its transfers and its handles share.
pub struct Shared {
    pub store: Arc<dyn Store>,
    pub hedger: Hedger,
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
    Table(Arc<Object>, Arc<FrameTable>),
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
    PackTables(Arc<Pack>),
}

pub struct Transfer {
    pub id: TransferId,
    pub shared: Arc<Shared>,
    /// Of the client that asked.
    pub meter: Arc<Meter>,
    pub reports: mpsc::Sender<(TransferId, Report)>,
    /// The bytes of other transfers that were on their way when this one started.
    pub load: u64,
    /// Set once a miss waits for it.
    pub awaited: Arc<SetOnce<()>>,
}

/// Counts a reply as flowing until it is dropped.
struct Flow<'a>(&'a Mutex<Estimator>);

impl<'a> Flow<'a> {
    fn begin(estimator: &'a Mutex<Estimator>, bytes: usize) -> Self {
        estimator.lock().flow_began(bytes, Instant::now());
        Self(estimator)
    }
}

impl Drop for Flow<'_> {
    fn drop(&mut self) {
        self.0.lock().flow_ended();
    }
}

impl Transfer {
    pub async fn run(self, work: Work) {
        let outcome = match work {
            Work::Download { key, range, frames } => self.download(key.into(), range, frames).await,
            Work::Verify(frames) => self.verify(frames).await,
            Work::Table(object) => self.table(object).await,
            Work::PackTables(pack) => self.pack_tables(&pack).await,
        };
        self.count(|traffic| traffic.failures += u64::from(outcome.is_err()));
        self.report(Report::End(outcome)).await;
    }

    fn when_awaited(&self) -> impl Future<Output = ()> {
        self.awaited.wait().map(|_| ())
    }

    async fn request(&self, key: &str, range: Range<u64>) -> Result<Body, StoreError> {
        self.count(|traffic| traffic.gets += 1);
        self.shared.store.get(key, Some(range)).await
    }

    async fn get(&self, key: &str, range: Range<u64>) -> Result<Body, StoreError> {
        let (asked, request) = (Instant::now(), || self.request(key, range.clone()));
        let body = self.shared.hedger.run(self.when_awaited(), request).await?;
        self.estimator().replied(asked.elapsed(), self.load);
        Ok(body)
    }

    async fn read(&self, key: &str, range: Range<u64>) -> Result<Vec<u8>, StoreError> {
        let chunks: Vec<Bytes> = self.get(key, range).await?.try_collect().await?;
        let bytes = chunks.concat();
        self.count(|traffic| traffic.bytes += bytes.len() as u64);
        Ok(bytes)
    }

    /// Takes bytes from the start of `rest`. A body that hangs is replaced by a request for all of it.
    async fn next_chunk(
        &self,
        body: &mut Body,
        key: &str,
        rest: &mut Range<u64>,
    ) -> Result<Bytes, Failure> {
        loop {
            let again = async {
                self.shared.hedger.when_hung(self.when_awaited()).await;
                self.request(key, rest.clone()).await
            };
            let chunk = tokio::select! {
                biased;
                chunk = body.next() => chunk,
                Ok(replacement) = again => {
                    *body = replacement;
                    continue;
                }
            };
            let chunk = chunk.ok_or_else(|| Failure::Damaged(format!("{key} is cut short")))??;
            rest.start += chunk.len() as u64;
            self.count(|traffic| traffic.bytes += chunk.len() as u64);
            return Ok(chunk);
        }
    }

    async fn download(
        &self,
        key: Arc<str>,
        mut rest: Range<u64>,
        frames: Vec<(Want, usize)>,
    ) -> Result<(), Failure> {
        let mut body = self.get(&key, rest.clone()).await?;
        let wide = self.estimator().estimate().is_wide();
        let (mut frames, mut buffer, mut flow) = (frames.into_iter(), BytesMut::new(), None);
        while !frames.as_slice().is_empty() {
            let (least, most) = match wide && !self.awaited.initialized() {
                true => (UNHURRIED_BATCH, UNHURRIED_BATCH),
                false => (1, BATCH),
            };
            let due = frames.as_slice().iter().take(least);
            let missing = (due.map(|&(_, len)| len).sum::<usize>()).saturating_sub(buffer.len());
            if missing > 0 {
                let chunk = self.next_chunk(&mut body, &key, &mut rest).await?;
                match flow {
                    Some(_) => self.estimator().received(chunk.len(), Instant::now()),
                    None => flow = Some(Flow::begin(&self.shared.estimator, chunk.len())),
                }
                if rest.is_empty() {
                    drop(flow.take());
                }
                // Room for the batch and for the chunk that ends it, so that the buffer moves once.
                if buffer.capacity() - buffer.len() < chunk.len() {
                    buffer.reserve(missing + 2 * chunk.len());
                }
                buffer.extend_from_slice(&chunk);
                continue;
            }
            let mut batch = Vec::new();
            while batch.len() < most
                && (frames.as_slice().first()).is_some_and(|&(_, len)| len <= buffer.len())
                && let Some((want, len)) = frames.next()
            {
                batch.push(Arrived {
                    want,
                    stored: buffer.split_to(len),
                    following: frames.len() as u32,
                });
            }
            let (cache, key) = (Arc::clone(&self.shared.cache), Arc::clone(&key));
            let unpacked: Vec<_> = blocking(move || {
                let runs = batch.chunk_by(Arrived::is_followed_by);
                runs.flat_map(|run| unpack(&cache, &key, run)).collect()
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

    /// Reports the tables that are intact. The others are fetched from their objects when needed.
    async fn pack_tables(&self, pack: &Pack) -> Result<(), Failure> {
        let bytes = self.read(&pack.key, pack.tables_span()).await?;
        let mut rest = bytes.as_slice();
        for object in &pack.tables {
            let Some(own) = rest.split_off(..object.table_len() as usize) else {
                break;
            };
            if let Ok(table) = FrameTable::decode(object, own) {
                let table = Report::Table(Arc::clone(object), Arc::new(table));
                self.report(table).await;
            }
        }
        Ok(())
    }

    async fn table(&self, object: Arc<Object>) -> Result<(), Failure> {
        let key = keys::object(&object);
        let mut tries = 0;
        loop {
            let bytes = self.read(&key, 0..object.table_len()).await?;
            tries += 1;
            match FrameTable::decode(&object, &bytes) {
                Ok(table) => {
                    self.report(Report::Table(object, Arc::new(table))).await;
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

/// A stored frame, and how many more its request brings.
struct Arrived {
    want: Want,
    stored: BytesMut,
    following: u32,
}

impl Arrived {
    fn is_followed_by(&self, next: &Self) -> bool {
        self.want.frame.id().0.wrapping_add(1) == next.want.frame.id().0
            && self.want.frame.data_len() == FRAME_BYTES
            && self.want.admission == next.want.admission
    }
}

/// Verifies and decompresses consecutive frames, and offers them to the cache.
fn unpack(cache: &Cache, key: &str, run: &[Arrived]) -> Vec<Result<Bytes, Failure>> {
    let mut data = vec![0; run.iter().map(|it| it.want.frame.data_len()).sum()];
    let decoded = (run.iter().zip(data.chunks_mut(FRAME_BYTES)))
        .try_for_each(|(it, out)| frame::decode(it.want.frame.id(), &it.stored, out));
    let Arrived {
        want, following, ..
    } = &run[0];
    match decoded {
        Ok(()) => {
            let stream = want.frame.object.stream;
            cache.admit(stream, want.frame.id(), &data, want.admission, *following);
            let data = Bytes::from(data);
            let frames = data.chunks(FRAME_BYTES);
            frames.map(|frame| Ok(data.slice_ref(frame))).collect()
        }
        Err(_) if run.len() > 1 => (run.chunks(1))
            .flat_map(|alone| unpack(cache, key, alone))
            .collect(),
        Err(error) => {
            let index = want.frame.index;
            let cause = format!("frame {index} of {key} is unreadable: {error}");
            vec![Err(Failure::Damaged(cause))]
        }
    }
}
