//! A fetcher over a store in memory, behind an emulated link, with faults on request.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};

pub use crate::cache::remote::LATENCY;
use crate::cache::remote::{Bucket, Remote};
use crate::cache::{Cache, Client, Delivered, Fetcher, Lost, PackSource, Priority};
use crate::catalog::{Hedger, keys};
use crate::format::frame::{self, Effort};
use crate::format::object::{Change, Extent, FrameRef, Header, Object, ObjectBuilder};
use crate::format::{FRAME_BYTES, FRAME_SECTORS, LogSeq, Position, Sector, StreamId};
use crate::uring::{IoMode, SystemDisk};

pub const PACK: &str = "pack";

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
        let bucket = Bucket::steady(megabytes_a_second);
        Self::open(
            Arc::new(Mutex::new(bucket)),
            TempDir::new().unwrap(),
            cache_frames,
        )
    }

    pub fn cloud(seed: u64, cache_frames: u64) -> Self {
        let bucket = Arc::new(Mutex::new(Bucket::cloud(seed)));
        Self::open(bucket, TempDir::new().unwrap(), cache_frames)
    }

    fn open(bucket: Arc<Mutex<Bucket>>, folder: TempDir, cache_frames: u64) -> Self {
        let bytes = cache_frames * FRAME_BYTES as u64;
        let cache = Cache::open(&SystemDisk, folder.path(), bytes, IoMode::Buffered).unwrap();
        let hedger = bucket.lock().is_cloud().then(Hedger::enabled);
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
