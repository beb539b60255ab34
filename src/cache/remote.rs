//! For tests on a paused clock: a store in memory, behind an emulated link, with faults on request.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

use crate::store::{Body, Entry, Store, StoreError};
use crate::util::random::log_normal;

pub const LATENCY: Duration = Duration::from_millis(20);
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
    /// Reads and lists so far.
    pub requests: u64,
    /// If set, waits are drawn as on the cloud link, a connection is capped, and reads are hedged.
    cloud: Option<fastrand::Rng>,
    busy_until: Option<Instant>,
}

impl Bucket {
    /// Every reply starts after [`LATENCY`].
    pub fn steady(megabytes_a_second: f64) -> Self {
        Self {
            bandwidth: megabytes_a_second * 1e6,
            ..Self::default()
        }
    }

    pub fn cloud(seed: u64) -> Self {
        Self {
            cloud: Some(fastrand::Rng::with_seed(seed)),
            ..Self::steady(1000.0)
        }
    }

    pub fn is_cloud(&self) -> bool {
        self.cloud.is_some()
    }
}

/// Writes and deletes take no time.
pub struct Remote(pub Arc<Mutex<Bucket>>);

impl Remote {
    /// Waits for a reply to start, and says whether the link is the cloud's.
    async fn round_trip(&self) -> bool {
        let draw = |rng: &mut _| Duration::from_millis(30).mul_f64(log_normal(rng, 0.6));
        let cloud_wait = self.0.lock().cloud.as_mut().map(draw);
        self.0.lock().requests += 1;
        sleep(cloud_wait.unwrap_or(LATENCY)).await;
        cloud_wait.is_some()
    }
}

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
        let is_cloud = self.round_trip().await;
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
        let range = range.unwrap_or(0..u64::MAX);
        let within = |offset: u64| object.len().min(offset as usize);
        let mut data = object.slice(within(range.start)..within(range.end));
        if take_one(&mut bucket.flips) {
            let mut flipped = data.to_vec();
            flipped[30] ^= 1;
            data = flipped.into();
        }
        let chunks = data.chunks(CHUNK_BYTES);
        let mut chunks: Vec<_> = chunks.map(|chunk| Ok(data.slice_ref(chunk))).collect();
        if take_one(&mut bucket.cuts) {
            chunks.truncate(chunks.len() / 2);
            chunks.push(Err(StoreError::Unavailable("the connection broke".into())));
        }
        let wire = Arc::clone(&self.0);
        let mut connection_free = is_cloud.then(Instant::now);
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

    async fn put(&self, key: &str, data: Bytes) -> Result<(), StoreError> {
        self.0.lock().objects.insert(key.into(), data);
        Ok(())
    }

    async fn put_new(&self, key: &str, data: Bytes) -> Result<(), StoreError> {
        if self.0.lock().objects.contains_key(key) {
            return Err(StoreError::AlreadyExists(key.into()));
        }
        self.put(key, data).await
    }

    async fn delete(&self, keys: &[String]) -> Result<(), StoreError> {
        self.0.lock().objects.retain(|key, _| !keys.contains(key));
        Ok(())
    }

    async fn list(&self, prefix: &str, after: Option<&str>) -> Result<Vec<Entry>, StoreError> {
        self.round_trip().await;
        let mut entries = Vec::new();
        for (key, data) in &self.0.lock().objects {
            if key.starts_with(prefix) && Some(key.as_str()) > after {
                entries.push(Entry {
                    key: key.clone(),
                    size: data.len() as u64,
                    modified: Some(jiff::Timestamp::now()),
                });
            }
        }
        Ok(entries)
    }

    async fn now(&self) -> Result<Option<jiff::Timestamp>, StoreError> {
        Ok(Some(jiff::Timestamp::now()))
    }
}
