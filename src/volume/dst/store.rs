//! A store whose replies are slow, refused, cut off or corrupted, and whose writes land late.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::StreamExt;
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::process::{Process, Weather};
use super::{Sabotage, encryption, some_time};
use crate::catalog::{Catalog, LocalHost, keys};
use crate::store::{Body, Entry, Store, StoreError};
use crate::util::clock::{Clock, VirtualClock};

/// The latest that a write lands after its client gave up on it.
pub const LATEST_LANDING: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Bucket {
    name: &'static str,
    pub objects: BTreeMap<String, Bytes>,
    pub clock: VirtualClock,
    pub modified: BTreeMap<String, Timestamp>,
    pub down_until: Option<Instant>,
    /// A plain write is refused if the objects would then take more bytes than this.
    pub quota: Option<usize>,
    /// A key is corrupted at most twice: corruption that never ends is damage, and rightly an error.
    flips: BTreeMap<String, u32>,
    /// A write to a key that has this in it times out, and lands only when the run says so. The
    /// first manifest of each process is spared, so that it can take the volume.
    pub hold_back: Option<&'static str>,
    held_back: Vec<(String, Bytes)>,
}

pub struct Backup(BTreeMap<String, Bytes>);

impl Bucket {
    pub fn named(name: &'static str) -> Arc<Mutex<Self>> {
        Arc::new(Mutex::new(Self {
            name,
            objects: encryption::key_records(name).into_iter().collect(),
            ..Self::default()
        }))
    }

    pub fn bytes(&self) -> usize {
        self.objects.values().map(Bytes::len).sum()
    }

    pub fn take_held_back(&mut self) -> Vec<(String, Bytes)> {
        std::mem::take(&mut self.held_back)
    }

    pub fn land(&mut self, writes: impl IntoIterator<Item = (String, Bytes)>) {
        for (key, data) in writes {
            self.modified.insert(key.clone(), self.clock.wall());
            self.objects.insert(key, data);
        }
    }

    /// Lands writes that were held back. Those of manifests were create-only.
    pub fn land_late(&mut self, mut writes: Vec<(String, Bytes)>) {
        writes.retain(|(key, _)| !(key.contains("/manifests/") && self.objects.contains_key(key)));
        self.land(writes);
    }

    pub fn back_up(&self) -> Backup {
        Backup(self.objects.clone())
    }

    pub fn restore(&mut self, backup: Backup) {
        self.objects.clear();
        self.land(backup.0);
    }
}

pub struct SimStore {
    bucket: Arc<Mutex<Bucket>>,
    process: Arc<Process>,
    /// The newest manifest that this process has written.
    own_manifest: Mutex<Option<String>>,
}

fn unavailable(cause: &str) -> StoreError {
    StoreError::Unavailable(cause.into())
}

impl SimStore {
    pub fn catalog(bucket: &Arc<Mutex<Bucket>>, process: &Arc<Process>) -> Catalog {
        let store = Self {
            bucket: Arc::clone(bucket),
            process: Arc::clone(process),
            own_manifest: Mutex::default(),
        };
        let clock = bucket.lock().clock.skewed(process.skew);
        let catalog = Catalog::new(encryption::layer(Arc::new(store)), false);
        (catalog.with_clock(Arc::new(clock))).identified(LocalHost::default())
    }

    /// A way into the bucket that has no faults and takes no time.
    pub fn direct(bucket: &Arc<Mutex<Bucket>>) -> Catalog {
        let weather = Weather {
            instant: true,
            ..Weather::default()
        };
        Self::catalog(bucket, &Process::new(&Arc::new(weather)))
    }

    /// A copy of a bucket as it is now, so that looking at it changes nothing.
    pub fn of_copy(bucket: &Mutex<Bucket>) -> Catalog {
        let copy = Bucket::named("a copy");
        copy.lock().objects.clone_from(&bucket.lock().objects);
        Self::direct(&copy)
    }

    async fn travel(&self) {
        if !self.process.weather.instant {
            sleep(some_time(Duration::from_millis(100))).await;
        }
    }

    async fn send(&self) -> Result<(), StoreError> {
        self.process.cross().await;
        let down = self.bucket.lock().down_until > Some(Instant::now());
        if down || self.process.weather.strikes("503") {
            self.travel().await;
            return Err(unavailable("503 Slow Down"));
        }
        Ok(())
    }

    async fn receive<T>(&self, reply: Result<T, StoreError>) -> Result<T, StoreError> {
        self.travel().await;
        self.process.cross().await;
        reply
    }

    /// Once sent, a change happens whatever becomes of its sender.
    async fn change(
        &self,
        change: impl FnOnce(&mut Bucket) -> Result<(), StoreError> + Send + 'static,
    ) -> Result<(), StoreError> {
        self.send().await?;
        let (bucket, weather) = (Arc::clone(&self.bucket), &self.process.weather);
        if weather.instant {
            return change(&mut bucket.lock());
        }
        let late = weather.strikes("write landed late");
        let slow = late || weather.strikes("write overtaken");
        let landing = tokio::spawn(async move {
            sleep(some_time(if slow {
                LATEST_LANDING
            } else {
                Duration::from_millis(100)
            }))
            .await;
            change(&mut bucket.lock())
        });
        let reply = match late {
            true => Err(unavailable("timed out")),
            false => landing
                .await
                .unwrap_or_else(|_| Err(unavailable("the run is over"))),
        };
        let lost = weather.strikes("write landed and timed out");
        self.receive(if lost {
            Err(unavailable("timed out"))
        } else {
            reply
        })
        .await
    }

    async fn hold_back(&self, key: String, data: Bytes) -> Result<(), StoreError> {
        self.send().await?;
        self.bucket.lock().held_back.push((key, data));
        self.receive(Err(unavailable("timed out"))).await
    }

    fn is_hidden(&self, key: &str) -> bool {
        match self.process.weather.sabotage {
            Some(Sabotage::GcGuard) => key.contains("/holds/"),
            Some(Sabotage::EpochCheck) => {
                let own = self.own_manifest.lock();
                let is_later = |own: &str| keys::original(key) > own;
                key.contains("/manifests/") && own.as_deref().is_some_and(is_later)
            }
            _ => false,
        }
    }
}

#[async_trait]
impl Store for SimStore {
    fn describe(&self) -> String {
        self.bucket.lock().name.into()
    }

    async fn get(&self, key: &str, range: Option<Range<u64>>) -> Result<Body, StoreError> {
        self.send().await?;
        self.travel().await;
        let found = self.bucket.lock().objects.get(key).cloned();
        let found = found.filter(|_| !self.is_hidden(key));
        let whole = self
            .receive(found.ok_or_else(|| StoreError::NotFound(key.into())))
            .await?;
        let clip = |at: u64| (at as usize).min(whole.len());
        let mut data = range.map_or(whole.clone(), |r| whole.slice(clip(r.start)..clip(r.end)));

        let (weather, at) = (
            &self.process.weather,
            (fastrand::f64() * data.len() as f64) as usize,
        );
        if weather.strikes("flipped bit") && !data.is_empty() {
            let mut bucket = self.bucket.lock();
            let flips = bucket.flips.entry(key.into()).or_default();
            *flips += 1;
            if *flips <= 2 {
                let mut copy = data.to_vec();
                copy[at] ^= 1 << fastrand::u8(..8);
                data = copy.into();
            }
        }
        let rest = match weather.strikes("cut-off body") {
            true => Err(unavailable("the connection was reset")),
            false => Ok(data.slice(at..)),
        };
        Ok(futures::stream::iter([Ok(data.slice(..at)), rest]).boxed())
    }

    async fn put(&self, key: &str, data: Bytes) -> Result<(), StoreError> {
        encryption::watch(self.bucket.lock().name, key, &data);
        let key = key.to_owned();
        let held_back = (self.bucket.lock().hold_back).is_some_and(|part| key.contains(part));
        if held_back && keys::original(&key) == key {
            return self.hold_back(key, data).await;
        }
        self.change(move |bucket| {
            if (bucket.quota).is_some_and(|quota| bucket.bytes() + data.len() > quota) {
                return Err(StoreError::Full("the quota is used up".into()));
            }
            bucket.land([(key, data)]);
            Ok(())
        })
        .await
    }

    async fn put_new(&self, key: &str, data: Bytes) -> Result<(), StoreError> {
        encryption::watch(self.bucket.lock().name, key, &data);
        // The S3 client retries by itself, and its retry is then refused because of its first try.
        let retried = self.process.weather.strikes("create-only write retried");
        let key = key.to_owned();
        if key.contains("/manifests/") {
            let is_first = self.own_manifest.lock().replace(key.clone()).is_none();
            if !is_first && self.bucket.lock().hold_back == Some("/manifests/") {
                return self.hold_back(key, data).await;
            }
        }
        self.change(move |bucket| {
            let taken = bucket.objects.contains_key(&key);
            if !taken {
                bucket.land([(key.clone(), data)]);
            }
            if taken || retried {
                Err(StoreError::AlreadyExists(key))
            } else {
                Ok(())
            }
        })
        .await
    }

    async fn delete(&self, keys: &[String]) -> Result<(), StoreError> {
        let mut keys = keys.to_vec();
        if self.process.weather.sabotage == Some(Sabotage::EpochCheck) {
            // An owner would otherwise notice that its own manifest has gone.
            keys.retain(|key| !key.contains("/manifests/"));
        }
        fastrand::shuffle(&mut keys);
        for part in keys.chunks(keys.len() / 2 + 1).map(<[_]>::to_vec) {
            let delete = move |bucket: &mut Bucket| {
                part.iter().for_each(|key| drop(bucket.objects.remove(key)));
                Ok(())
            };
            self.change(delete).await?;
        }
        Ok(())
    }

    /// Pages are short, and the bucket changes between them.
    async fn list(&self, prefix: &str, after: Option<&str>) -> Result<Vec<Entry>, StoreError> {
        const PAGE: usize = 8;
        let mut entries: Vec<Entry> = Vec::new();
        self.send().await?;
        loop {
            self.travel().await;
            let last = entries.last().map(|entry| entry.key.as_str());
            let from = last.or(after).unwrap_or(prefix).max(prefix).to_owned();
            let before = entries.len();
            let bucket = self.bucket.lock();
            let listed = bucket
                .objects
                .range((Bound::Excluded(from), Bound::Unbounded));
            let page = listed
                .take_while(|(key, _)| key.starts_with(prefix))
                .take(PAGE);
            entries.extend(page.map(|(key, data)| Entry {
                key: key.clone(),
                size: data.len() as u64,
                modified: bucket.modified.get(key).copied(),
            }));
            if entries.len() < before + PAGE {
                break;
            }
        }
        entries.retain(|entry| !self.is_hidden(&entry.key));
        self.receive(Ok(entries)).await
    }

    async fn now(&self) -> Result<Option<Timestamp>, StoreError> {
        Ok(Some(self.bucket.lock().clock.wall()))
    }
}
