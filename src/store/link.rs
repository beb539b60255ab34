//! Emulates a remote link in front of a local store, to try foreblk without a bucket.
//!
//! Every request waits out the latency. All downloads share one bandwidth, and all uploads another
//! of the same size, taking turns a slice at a time as connections on a real link do.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

use super::{Body, Entry, Store, StoreError, slices};

const SLICE_BYTES: usize = 64 << 10;
/// Timers fire late. A transfer may make up this much lost time, or a fast link would run slow.
const CATCH_UP: Duration = Duration::from_millis(3);

/// Written as `20ms,100MB/s`.
#[derive(Debug, Clone, Copy, PartialEq, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Link {
    latency_ms: f64,
    megabytes_per_second: f64,
}

impl FromStr for Link {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = |part: &str, unit: &str| {
            let part = part.trim().to_ascii_lowercase();
            part.strip_suffix(unit)?.trim().parse::<f64>().ok()
        };
        let link = text.split_once(',').and_then(|(latency, bandwidth)| {
            Some(Self {
                latency_ms: number(latency, "ms").filter(|n| (0.0..=60e3).contains(n))?,
                megabytes_per_second: number(bandwidth, "mb/s")
                    .filter(|n| (0.001..=1e6).contains(n))?,
            })
        });
        link.ok_or_else(|| format!("{text:?} is not a latency and a bandwidth, like 20ms,100MB/s"))
    }
}

impl TryFrom<String> for Link {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}ms,{}MB/s", self.latency_ms, self.megabytes_per_second)
    }
}

/// One direction of the link.
struct Wire {
    bytes_per_second: f64,
    busy_until: Mutex<Instant>,
}

impl Wire {
    fn new(link: Link) -> Self {
        Self {
            bytes_per_second: link.megabytes_per_second * 1e6,
            busy_until: Mutex::new(Instant::now()),
        }
    }

    async fn carry(&self, bytes: usize) {
        let now = Instant::now();
        let arrival = {
            let mut busy_until = self.busy_until.lock();
            let start = (*busy_until).max(now.checked_sub(CATCH_UP).unwrap_or(now));
            *busy_until = start + Duration::from_secs_f64(bytes as f64 / self.bytes_per_second);
            *busy_until
        };
        if arrival > now {
            sleep_until(arrival).await;
        }
    }
}

pub struct Emulated<S> {
    store: S,
    link: Link,
    down: Arc<Wire>,
    up: Wire,
}

impl<S> Emulated<S> {
    pub fn new(store: S, link: Link) -> Self {
        Self {
            store,
            link,
            down: Arc::new(Wire::new(link)),
            up: Wire::new(link),
        }
    }

    async fn round_trip(&self, upload: &[u8]) {
        for slice in upload.chunks(SLICE_BYTES) {
            self.up.carry(slice.len()).await;
        }
        sleep(Duration::from_secs_f64(self.link.latency_ms / 1e3)).await;
    }
}

#[async_trait]
impl<S: Store> Store for Emulated<S> {
    fn describe(&self) -> String {
        format!("{} (emulated link: {})", self.store.describe(), self.link)
    }

    fn expect_contents(&self) {
        self.store.expect_contents();
    }

    async fn get(&self, key: &str, range: Option<Range<u64>>) -> Result<Body, StoreError> {
        self.round_trip(&[]).await;
        let body = self.store.get(key, range).await?;
        let sliced = body.map_ok(|chunk| stream::iter(slices(chunk, SLICE_BYTES).map(Ok)));
        let wire = Arc::clone(&self.down);
        let paced = sliced.try_flatten().and_then(move |slice: Bytes| {
            let wire = Arc::clone(&wire);
            async move {
                wire.carry(slice.len()).await;
                Ok(slice)
            }
        });
        Ok(paced.boxed())
    }

    async fn put(&self, key: &str, data: Bytes) -> Result<(), StoreError> {
        self.round_trip(&data).await;
        self.store.put(key, data).await
    }

    async fn put_new(&self, key: &str, data: Bytes) -> Result<(), StoreError> {
        self.round_trip(&data).await;
        self.store.put_new(key, data).await
    }

    async fn delete(&self, keys: &[String]) -> Result<(), StoreError> {
        self.round_trip(&[]).await;
        self.store.delete(keys).await
    }

    async fn list(&self, prefix: &str, after: Option<&str>) -> Result<Vec<Entry>, StoreError> {
        self.round_trip(&[]).await;
        self.store.list(prefix, after).await
    }

    /// A server sends its time with every answer, so this takes no round trip.
    async fn now(&self) -> Result<Option<Timestamp>, StoreError> {
        self.store.now().await
    }
}

#[cfg(test)]
mod tests {
    use super::super::directory::Directory;
    use super::*;

    #[test]
    fn a_link_reads_as_people_type_it() {
        let link: Link = " 20 ms, 12.5 mb/s".parse().unwrap();
        assert_eq!(link.to_string(), "20ms,12.5MB/s");
        for bad in [
            "",
            "20ms",
            "20,100",
            "-1ms,1MB/s",
            "1ms,0MB/s",
            "NaNms,1MB/s",
        ] {
            assert!(bad.parse::<Link>().is_err(), "{bad}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn downloads_share_the_bandwidth_and_each_pays_the_latency() {
        let root = tempfile::tempdir().unwrap();
        let directory = Directory::new(root.path().into()).unwrap();
        let data = Bytes::from(vec![7; 1_000_000]);
        directory.put("k", data.clone()).await.unwrap();
        let store = Emulated::new(directory, "50ms,10MB/s".parse().unwrap());
        assert!(store.describe().ends_with("(emulated link: 50ms,10MB/s)"));

        let start = Instant::now();
        let (a, b) = tokio::join!(store.read("k", None), store.read("k", None));
        assert_eq!((a.unwrap(), b.unwrap()), (data.clone(), data));
        let virtual_ms = start.elapsed().as_millis();
        assert!((245..=255).contains(&virtual_ms), "{virtual_ms}");
    }
}
