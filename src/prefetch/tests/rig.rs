//! Hosts and guests in virtual time: the daemon's prefetcher, scheduler and cache, on an emulated link.
//!
//! A hit and the daemon's own work take no time, so a guest's stall is only what the link causes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use crate::cache::remote::{Bucket, Remote};
use crate::cache::{Access, Cache, Client, Fetcher};
use crate::catalog::{Catalog, EncodedFrame, ImageWriter};
use crate::format::plan::BLOCK_BYTES;
use crate::format::record::{ImageRecord, ImageRef, Labels, VolumeRecord};
use crate::format::trace::{About, Event, Recording, Trace};
use crate::format::{FRAME_BYTES, Layout, StreamId};
use crate::prefetch::boot::train::replay::TOGETHER;
use crate::prefetch::boot::{self, BootOptions, BootStore};
use crate::prefetch::{Prefetcher, VolumePrefetch, runtime};
use crate::uring::{IoMode, SystemDisk};

/// The daemon's default.
pub const CACHE_BYTES: u64 = 20 << 30;

pub const DEFAULTS: BootOptions = BootOptions {
    preload: true,
    hydrate: false,
    record: true,
    fill: None,
    booting: true,
    owner: true,
};

/// The links of docs/performance/README.md.
#[derive(Debug, Clone, Copy)]
pub enum Link {
    Slow,
    Fast,
    /// With the seed of its waits.
    Cloud(u64),
}

/// A store that hosts can be started on. Each host gets its own copy of what it holds by then.
pub struct World {
    bucket: Arc<Mutex<Bucket>>,
    pub catalog: Catalog,
}

pub struct Image {
    pub record: ImageRecord,
    layout: Layout,
}

impl World {
    pub fn new() -> Self {
        Self::on(Bucket::steady(1e6))
    }

    fn on(bucket: Bucket) -> Self {
        let hedges = bucket.is_cloud();
        let bucket = Arc::new(Mutex::new(bucket));
        let store = Arc::new(Remote(Arc::clone(&bucket)));
        let catalog = Catalog::new(store, false).with_hedging(hedges);
        Self { bucket, catalog }
    }

    /// An image with no relatives. `blocks` are in order, each with the bytes that it compresses to.
    pub async fn image(&self, name: &str, blocks: impl Iterator<Item = (u32, usize)>) -> Image {
        let mut noise = vec![0; FRAME_BYTES];
        fastrand::Rng::with_seed(7).fill(&mut noise);
        let mut contents = BTreeMap::new();
        let mut size = 0;
        let writer = ImageWriter::begin(&self.catalog, &name.parse().unwrap()).await;
        let mut writer = writer.unwrap();
        for (block, stored_bytes) in blocks {
            let data = contents.entry(stored_bytes).or_insert_with(|| {
                [&noise[..stored_bytes], &vec![0; FRAME_BYTES - stored_bytes]].concat()
            });
            let frame = EncodedFrame::new(block.into(), data);
            writer.push(frame).await.unwrap();
            size = u64::from(block + 1) * BLOCK_BYTES;
        }
        let labels = Labels {
            family: Some(name.into()),
            ..Labels::default()
        };
        let record = writer.seal(size, Default::default(), labels, None).await;
        let record = record.unwrap();
        let stored = self
            .catalog
            .objects()
            .checkpoint(record.id, record.position);
        let layout = stored.await.unwrap().layout;
        Image { record, layout }
    }

    pub fn learned(&self, image: &Image) -> BootStore {
        BootStore::of(&self.catalog, image.record.id)
    }

    pub async fn train(&self, image: &Image, trace: &Trace) {
        let recording = Recording {
            about: About {
                source: "test".into(),
                started: jiff::Timestamp::UNIX_EPOCH,
                preload: None,
                latency_us: None,
            },
            missed: vec![false; trace.events.len()],
            stalls: Vec::new(),
            trace: trace.clone(),
        };
        self.learned(image).add_boots(&[recording]).await.unwrap();
        let trained = boot::train(&self.catalog, &image.record, Default::default());
        trained.await.unwrap();
    }

    /// Makes the image's plan one that was predicted from a relative's boot.
    pub async fn predict(&self, image: &Image, trace: &Trace) {
        self.train(image, trace).await;
        let mut plan = self.learned(image).plan().await.unwrap().unwrap();
        plan.basis = crate::format::plan::Basis::Matched("relative".parse().unwrap());
        self.learned(image).publish(&plan).await.unwrap();
    }

    pub fn host(&self, link: Link) -> Host {
        self.host_with(link, CACHE_BYTES, runtime::Config::default())
    }

    pub fn host_with(&self, link: Link, cache_bytes: u64, predict: runtime::Config) -> Host {
        let mut bucket = match link {
            Link::Slow => Bucket::steady(10.0),
            Link::Fast => Bucket::steady(100.0),
            Link::Cloud(seed) => Bucket::cloud(seed),
        };
        let objects: BTreeMap<String, Bytes> = self.bucket.lock().objects.clone();
        bucket.objects = objects;
        let world = Self::on(bucket);
        let folder = TempDir::new().unwrap();
        let cache = Cache::open(&SystemDisk, folder.path(), cache_bytes, IoMode::Buffered);
        let fetcher = Fetcher::new(world.catalog.clone(), cache.unwrap());
        let boot = boot::Config {
            auto_train: false,
            ..boot::Config::default()
        };
        Host {
            prefetcher: Prefetcher::new(&world.catalog, &fetcher, boot, predict).unwrap(),
            world,
            fetcher,
            _folder: folder,
        }
    }
}

impl Image {
    pub fn new_volume(&self) -> VolumeRecord {
        VolumeRecord {
            sector_size: Default::default(),
            serial: None,
            name: "volume".parse().unwrap(),
            id: StreamId::random(),
            created: jiff::Timestamp::UNIX_EPOCH,
            ancestry: Vec::new(),
            image: Some(ImageRef {
                name: self.record.name.clone(),
                id: self.record.id,
            }),
        }
    }
}

pub struct Host {
    /// The store as this host sees and changes it.
    pub world: World,
    pub fetcher: Arc<Fetcher>,
    prefetcher: Prefetcher,
    _folder: TempDir,
}

impl Host {
    /// Reads and lists so far.
    pub fn requests(&self) -> u64 {
        self.world.bucket.lock().requests
    }

    pub fn megabytes(&self) -> f64 {
        self.fetcher.traffic().bytes as f64 / 1e6
    }

    pub async fn clone_of(&self, image: &Image, options: BootOptions) -> Guest {
        self.attach(image, &image.new_volume(), options).await
    }

    /// The volume opens after one round trip, in which its plan is read too.
    pub async fn attach(
        &self,
        image: &Image,
        volume: &VolumeRecord,
        options: BootOptions,
    ) -> Guest {
        let client = self.fetcher.client();
        let opened = self.prefetcher.start(&client, volume, options);
        sleep(Duration::from_millis(35)).await;
        let layout = image.layout.clone();
        let prefetch = opened(Arc::new(move || layout.clone()));
        client.warm(image.layout.live_objects());
        Guest {
            cache: Arc::clone(self.fetcher.cache()),
            layout: image.layout.clone(),
            client,
            prefetch,
        }
    }
}

pub struct Guest {
    cache: Arc<Cache>,
    layout: Layout,
    client: Arc<Client>,
    pub prefetch: VolumePrefetch,
}

impl Guest {
    /// Reads as a volume does, and says whether the read was a hit.
    pub async fn read(&self, offset: u64, length: u32) -> bool {
        let since = Instant::now().into_std();
        let mut awaited = Vec::new();
        for frame in self.layout.frames(offset..offset + u64::from(length)) {
            if self.cache.lookup(frame.id()).is_none() {
                let (answer, answered) = oneshot::channel();
                let deliver = move |outcome: Result<_, _>| _ = answer.send(outcome.is_ok());
                self.client.demand(frame, Box::new(deliver));
                awaited.push(answered);
            }
        }
        let missed = !awaited.is_empty();
        let access = Access {
            at: since,
            offset,
            length,
            write: false,
            missed,
        };
        (self.prefetch.observers()).for_each(|observer| observer.observe(&[access]));
        if missed {
            assert!(join_all(awaited).await.into_iter().all(|ok| ok == Ok(true)));
            let until = Instant::now().into_std();
            (self.prefetch.observers()).for_each(|observer| observer.waited(since, until));
        }
        !missed
    }

    /// The standard replay, with pauses that add up to `seconds`. Returns the stall in seconds.
    pub async fn replay(&self, trace: &Trace, seconds: f64) -> f64 {
        let reads: Vec<Event> = trace.reads().copied().collect();
        let gap = |a: &Event, b: &Event| (b.time_us - a.time_us) as f64 / 1e6;
        let batches: Vec<_> = reads.chunk_by(|a, b| gap(a, b) < TOGETHER).collect();
        let pause = |pair: &[&[Event]]| gap(&pair[0][pair[0].len() - 1], &pair[1][0]);
        let pauses: Vec<f64> = batches.windows(2).map(pause).chain([0.0]).collect();
        let scale = seconds / pauses.iter().sum::<f64>();
        let mut stall = Duration::ZERO;
        let mut owed = 0.0;
        for (batch, pause) in batches.into_iter().zip(pauses) {
            let asked = Instant::now();
            join_all(batch.iter().map(|read| self.read(read.offset, read.length))).await;
            stall += asked.elapsed();
            // Timers count whole milliseconds.
            owed += pause * scale * 1e3;
            if owed >= 1.0 {
                sleep(Duration::from_millis(owed as u64)).await;
                owed = owed.fract();
            }
        }
        stall.as_secs_f64()
    }

    /// Reads 8 KiB of random `blocks` at depth 1 for a second, where ten hits take a millisecond.
    /// Returns the reads and the hits.
    pub async fn read_at_random(&self, blocks: &[u32], rng: &mut fastrand::Rng) -> (u32, u32) {
        let end = Instant::now() + Duration::from_secs(1);
        let mut reads = 0;
        let mut hits = 0;
        while Instant::now() < end {
            let block = u64::from(blocks[rng.usize(..blocks.len())]);
            reads += 1;
            hits += u32::from(self.read(block * BLOCK_BYTES, 8192).await);
            if reads % 10 == 0 {
                sleep(Duration::from_millis(1)).await;
            }
        }
        (reads, hits)
    }
}
