//! A fetcher over a store in memory, behind an emulated link, with faults on request.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::cache::{Cache, Client, Delivered, Fetcher, Lost, PackSource, Priority};
use crate::catalog::{Hedger, keys};
use crate::format::frame::{self, Effort};
use crate::format::object::{Change, Extent, FrameRef, Header, Object, ObjectBuilder};
use crate::format::{FRAME_BYTES, FRAME_SECTORS, LogSeq, Position, Sector, StreamId};
use crate::store::{Body, Entry, Store, StoreError};
use crate::uring::{IoMode, SystemDisk};
use crate::util::random::log_normal;

pub const LATENCY: Duration = Duration::from_millis(20);
pub const PACK: &str = "pack";
const CHUNK_BYTES: usize = 16 << 10;

#[derive(Default)]
pub struct Bucket {
    pub objects: BTreeMap<String, Bytes>,
    /// In bytes a second.
    pub bandwidth: f64,
    pub down: bool,
    /// Requests for this key are never answered.
    pub hung: Option<String>,
    /// This many of the next replies have a bit flipped.
    pub flips: u32,
    /// This many of the next replies break off halfway.
    pub cuts: u32,
    /// If set, waits are drawn as on the cloud link, a connection is capped, and reads are hedged.
    cloud: Option<fastrand::Rng>,
    busy_until: Option<Instant>,
}

struct Remote(Arc<Mutex<Bucket>>);

/// Counts down, and says whether there was anything to count.
fn take_one(count: &mut u32) -> bool {
    count
        .checked_sub(1)
        .inspect(|&less| *count = less)
        .is_some()
}

#[async_trait]
impl Store for Remote {
    fn describe(&self) -> String {
        "memory".into()
    }

    async fn get(&self, key: &str, range: Option<Range<u64>>) -> Result<Body, StoreError> {
        let draw = |rng: &mut _| Duration::from_millis(30).mul_f64(log_normal(rng, 0.6));
        let cloud_wait = self.0.lock().cloud.as_mut().map(draw);
        sleep(cloud_wait.unwrap_or(LATENCY)).await;
        if self.0.lock().hung.as_deref() == Some(key) {
            std::future::pending::<()>().await;
        }
        let mut bucket = self.0.lock();
        if bucket.down {
            return Err(StoreError::Unavailable("the store is down".into()));
        }
        let object = bucket
            .objects
            .get(key)
            .ok_or(StoreError::NotFound(key.into()))?;
        let (range, len) = (range.unwrap(), object.len());
        let mut data = object[len.min(range.start as usize)..len.min(range.end as usize)].to_vec();
        if take_one(&mut bucket.flips) {
            data[30] ^= 1;
        }
        let mut chunks: Vec<_> = data
            .chunks(CHUNK_BYTES)
            .map(Bytes::copy_from_slice)
            .map(Ok)
            .collect();
        if take_one(&mut bucket.cuts) {
            chunks.truncate(chunks.len() / 2);
            chunks.push(Err(StoreError::Unavailable("the connection broke".into())));
        }
        let wire = Arc::clone(&self.0);
        let mut connection_free = cloud_wait.map(|_| Instant::now());
        let paced = stream::iter(chunks).then(move |chunk| {
            let mut wire = wire.lock();
            // Timers round up to a millisecond, which the wire makes good.
            let earliest = Instant::now() - Duration::from_millis(2);
            let seconds = chunk.as_ref().map_or(0, Bytes::len) as f64 / wire.bandwidth;
            let start = wire.busy_until.map_or(earliest, |busy| busy.max(earliest));
            let arrival = *wire
                .busy_until
                .insert(start + Duration::from_secs_f64(seconds));
            if let Some(free) = &mut connection_free {
                *free += Duration::from_secs_f64(CHUNK_BYTES as f64 / 90e6);
            }
            let arrival = connection_free.map_or(arrival, |free| free.max(arrival));
            async move {
                if arrival > Instant::now() {
                    sleep_until(arrival).await;
                }
                chunk
            }
        });
        Ok(paced.boxed())
    }

    async fn put(&self, _: &str, _: Bytes) -> Result<(), StoreError> {
        panic!("the fetcher only reads")
    }

    async fn put_new(&self, _: &str, _: Bytes) -> Result<(), StoreError> {
        panic!("the fetcher only reads")
    }

    async fn delete(&self, _: &[String]) -> Result<(), StoreError> {
        panic!("the fetcher only reads")
    }

    async fn list(&self, _: &str, _: Option<&str>) -> Result<Vec<Entry>, StoreError> {
        panic!("the fetcher only reads")
    }

    async fn now(&self) -> Result<Option<jiff::Timestamp>, StoreError> {
        panic!("the fetcher only reads")
    }
}

/// What a frame holds: its id, then bytes that do not compress.
fn content(frame: &FrameRef) -> Vec<u8> {
    static NOISE: std::sync::LazyLock<Vec<u8>> = std::sync::LazyLock::new(|| {
        let mut noise = vec![0; FRAME_BYTES];
        fastrand::Rng::with_seed(7).fill(&mut noise);
        noise
    });
    let mut data = NOISE.clone();
    data[..16].copy_from_slice(&frame.id().0.to_le_bytes());
    data
}

pub struct Rig {
    pub bucket: Arc<Mutex<Bucket>>,
    pub fetcher: Arc<Fetcher>,
    folder: TempDir,
}

impl Rig {
    pub fn new(megabytes_a_second: f64, cache_frames: u64) -> Self {
        let bucket = Bucket {
            bandwidth: megabytes_a_second * 1e6,
            ..Bucket::default()
        };
        Self::open(
            Arc::new(Mutex::new(bucket)),
            TempDir::new().unwrap(),
            cache_frames,
        )
    }

    pub fn cloud(seed: u64, cache_frames: u64) -> Self {
        let bucket = Arc::new(Mutex::new(Bucket {
            bandwidth: 1e9,
            cloud: Some(fastrand::Rng::with_seed(seed)),
            ..Bucket::default()
        }));
        Self::open(bucket, TempDir::new().unwrap(), cache_frames)
    }

    fn open(bucket: Arc<Mutex<Bucket>>, folder: TempDir, cache_frames: u64) -> Self {
        let bytes = cache_frames * FRAME_BYTES as u64;
        let cache = Cache::open(&SystemDisk, folder.path(), bytes, IoMode::Buffered).unwrap();
        let hedger = bucket.lock().cloud.as_ref().map(|_| Hedger::enabled());
        let remote = Arc::new(Remote(Arc::clone(&bucket)));
        let fetcher = Fetcher::start(remote, hedger.unwrap_or_default(), cache);
        Self {
            bucket,
            fetcher,
            folder,
        }
    }

    pub fn restart(self) -> Self {
        Self::open(
            self.bucket,
            self.folder,
            self.fetcher.cache().capacity() as u64,
        )
    }

    /// Stores an object of so many frames.
    pub fn object(&self, frames: u32) -> Vec<FrameRef> {
        let sectors = u64::from(frames) * FRAME_SECTORS;
        let extent = Extent {
            start: Sector(0),
            sectors,
            change: Change::Write,
        };
        let header = Header::new(
            StreamId::random(),
            Position::default(),
            LogSeq(0),
            vec![extent],
        );
        let object = Arc::new(header.object.clone());
        let frames: Vec<_> = (0..frames)
            .map(|index| FrameRef {
                object: Arc::clone(&object),
                index,
            })
            .collect();
        let mut builder = ObjectBuilder::new(&header, frames.len() * frame::MAX_STORED_BYTES);
        frames
            .iter()
            .for_each(|frame| builder.push(&content(frame), Effort::Fast));
        self.bucket
            .lock()
            .objects
            .insert(keys::object(&object), builder.finish().into());
        frames
    }

    /// Stores a pack of these frames.
    pub fn pack(&self, frames: &[FrameRef]) -> PackSource {
        let mut bytes = vec![0; 100];
        let mut append = |frame: &FrameRef| {
            let start = bytes.len();
            frame::encode(frame.id(), &content(frame), Effort::Fast, &mut bytes);
            (frame.clone(), (bytes.len() - start) as u32)
        };
        let frames = frames.iter().map(&mut append).collect();
        self.bucket.lock().objects.insert(PACK.into(), bytes.into());
        PackSource {
            key: PACK.into(),
            start: 100,
            frames,
            tables: Vec::new(),
        }
    }

    /// Appends an object's frame table to the pack.
    pub fn pack_table(&self, object: &Object) {
        let objects = &mut self.bucket.lock().objects;
        let table = &objects[&keys::object(object)][..object.table_len() as usize];
        let longer = [&objects[PACK][..], table].concat();
        objects.insert(PACK.into(), longer.into());
    }

    /// A client that fetches only what it is asked to.
    pub fn exact_client(&self) -> Arc<Client> {
        let client = self.fetcher.client();
        client.set_read_around(crate::cache::ReadAround::Off);
        client
    }

    /// Reads as a volume does: from the cache, or else as a miss.
    pub async fn read(&self, client: &Client, frame: &FrameRef) {
        if self.fetcher.cache().lookup(frame.id()).is_none() {
            demand(client, frame).await.unwrap();
        }
    }

    pub fn cached(&self, frames: &[FrameRef]) -> usize {
        frames
            .iter()
            .filter(|frame| self.fetcher.cache().contains(frame.id()))
            .count()
    }
}

/// Demands a frame now. The answer, when awaited, is checked against the frame's content.
pub fn demand(
    client: &Client,
    frame: &FrameRef,
) -> impl Future<Output = Result<Delivered, Lost>> + use<> {
    let (answer, answered) = oneshot::channel();
    client.demand(frame.clone(), Box::new(|outcome| _ = answer.send(outcome)));
    let frame = frame.clone();
    async move {
        let delivered = timeout(Duration::from_secs(600), answered)
            .await
            .unwrap()
            .unwrap()?;
        assert!(delivered.data == content(&frame));
        Ok(delivered)
    }
}

pub async fn finish(client: &Client, priority: Priority) {
    let done = async {
        while client.progress(priority).done < client.progress(priority).total {
            sleep(Duration::from_millis(1)).await;
        }
    };
    timeout(Duration::from_secs(60), done).await.unwrap();
}

pub async fn timed<T>(work: impl Future<Output = T>) -> Duration {
    let start = Instant::now();
    work.await;
    start.elapsed()
}
