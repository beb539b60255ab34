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

use super::{Body, Directory, Entry, Store, StoreError, slices};
use crate::util::random::log_normal;

/// What follows the directory in the description of a store behind a link.
pub(super) const EMULATED: &str = " (emulated link: ";
const SLICE_BYTES: usize = 64 << 10;
/// Timers fire late. A transfer may make up this much lost time, or a fast link would run slow.
const CATCH_UP: Duration = Duration::from_millis(3);

/// Every process meets the same series of waits.
const SEED: u64 = 1;

/// Written as `20ms,100MB/s`, or as `cloud`.
#[derive(Debug, Clone, Copy, PartialEq, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Link {
    /// The median wait for a read or a list, and for a write or a delete.
    read_ms: f64,
    write_ms: f64,
    /// Waits are log-normal, with this sigma.
    jitter: f64,
    /// What all requests get together, and the most that one gets.
    megabytes_per_second: f64,
    connection_megabytes_per_second: f64,
}

impl Link {
    /// A model of S3 within one region, not a measurement of it.
    const CLOUD: Self = Self {
        read_ms: 30.0,
        write_ms: 60.0,
        jitter: 0.6,
        megabytes_per_second: 1000.0,
        connection_megabytes_per_second: 90.0,
    };
}

impl FromStr for Link {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim().eq_ignore_ascii_case("cloud") {
            return Ok(Self::CLOUD);
        }
        let number = |part: &str, unit: &str| {
            let part = part.trim().to_ascii_lowercase();
            part.strip_suffix(unit)?.trim().parse::<f64>().ok()
        };
        let link = text.split_once(',').and_then(|(latency, bandwidth)| {
            let latency = number(latency, "ms").filter(|n| (0.0..=60e3).contains(n))?;
            Some(Self {
                read_ms: latency,
                write_ms: latency,
                jitter: 0.0,
                megabytes_per_second: number(bandwidth, "mb/s")
                    .filter(|n| (0.001..=1e6).contains(n))?,
                connection_megabytes_per_second: f64::INFINITY,
            })
        });
        link.ok_or_else(|| {
            format!("{text:?} is not a latency and a bandwidth, like 20ms,100MB/s, or \"cloud\"")
        })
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
        if *self == Self::CLOUD {
            return f.write_str("cloud");
        }
        write!(f, "{}ms,{}MB/s", self.read_ms, self.megabytes_per_second)
    }
}

/// One direction of the link, or of a connection.
struct Wire {
    bytes_per_second: f64,
    busy_until: Mutex<Instant>,
}

impl Wire {
    fn new(megabytes_per_second: f64) -> Self {
        Self {
            bytes_per_second: megabytes_per_second * 1e6,
            busy_until: Mutex::new(Instant::now()),
        }
    }

    /// Queues bytes of a transfer that `began`, and says when they arrive.
    fn send(&self, bytes: usize, began: Instant) -> Instant {
        let now = Instant::now();
        let mut busy_until = self.busy_until.lock();
        let earliest = now.checked_sub(CATCH_UP).unwrap_or(now).max(began);
        let start = (*busy_until).max(earliest);
        *busy_until = start + Duration::from_secs_f64(bytes as f64 / self.bytes_per_second);
        *busy_until
    }
}

async fn wait_until(arrival: Instant) {
    if arrival > Instant::now() {
        sleep_until(arrival).await;
    }
}

pub struct Emulated {
    store: Directory,
    link: Link,
    down: Arc<Wire>,
    up: Wire,
    rng: Mutex<fastrand::Rng>,
}

impl Emulated {
    pub fn new(store: Directory, link: Link) -> Self {
        Self {
            store,
            link,
            down: Arc::new(Wire::new(link.megabytes_per_second)),
            up: Wire::new(link.megabytes_per_second),
            rng: Mutex::new(fastrand::Rng::with_seed(SEED)),
        }
    }

    async fn round_trip(&self, median_ms: f64, upload: &[u8]) {
        let connection = Wire::new(self.link.connection_megabytes_per_second);
        let began = Instant::now();
        for slice in upload.chunks(SLICE_BYTES) {
            let send = |wire: &Wire| wire.send(slice.len(), began);
            wait_until(send(&self.up).max(send(&connection))).await;
        }
        let wait_ms = median_ms * log_normal(&mut self.rng.lock(), self.link.jitter);
        sleep(Duration::from_secs_f64(wait_ms / 1e3)).await;
    }
}

#[async_trait]
impl Store for Emulated {
    fn describe(&self) -> String {
        format!("{}{EMULATED}{})", self.store.describe(), self.link)
    }

    fn expect_contents(&self) {
        self.store.expect_contents();
    }

    async fn get(&self, key: &str, range: Option<Range<u64>>) -> Result<Body, StoreError> {
        self.round_trip(self.link.read_ms, &[]).await;
        let body = self.store.get(key, range).await?;
        let sliced = body.map_ok(|chunk| stream::iter(slices(chunk, SLICE_BYTES).map(Ok)));
        let wire = Arc::clone(&self.down);
        let connection = Wire::new(self.link.connection_megabytes_per_second);
        let began = Instant::now();
        let paced = sliced.try_flatten().and_then(move |slice: Bytes| {
            let send = |wire: &Wire| wire.send(slice.len(), began);
            let arrival = send(&wire).max(send(&connection));
            async move {
                wait_until(arrival).await;
                Ok(slice)
            }
        });
        Ok(paced.boxed())
    }

    async fn put(&self, key: &str, data: Bytes) -> Result<(), StoreError> {
        self.round_trip(self.link.write_ms, &data).await;
        self.store.put(key, data).await
    }

    async fn put_new(&self, key: &str, data: Bytes) -> Result<(), StoreError> {
        self.round_trip(self.link.write_ms, &data).await;
        self.store.put_new(key, data).await
    }

    async fn delete(&self, keys: &[String]) -> Result<(), StoreError> {
        self.round_trip(self.link.write_ms, &[]).await;
        self.store.delete(keys).await
    }

    async fn list(&self, prefix: &str, after: Option<&str>) -> Result<Vec<Entry>, StoreError> {
        self.round_trip(self.link.read_ms, &[]).await;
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

    #[tokio::test(start_paused = true)]
    async fn the_cloud_has_slow_writes_a_long_tail_and_a_cap_on_each_connection() {
        async fn millis(request: impl Future) -> u128 {
            let start = Instant::now();
            request.await;
            start.elapsed().as_millis()
        }
        let root = tempfile::tempdir().unwrap();
        let directory = Directory::new(root.path().into()).unwrap();
        directory
            .put("k", vec![7; 27_000_000].into())
            .await
            .unwrap();
        let store = Emulated::new(directory, " Cloud".parse().unwrap());
        assert!(store.describe().ends_with("(emulated link: cloud)"));

        let (mut reads, mut writes) = (Vec::new(), Vec::new());
        for _ in 0..1000 {
            reads.push(millis(store.list("", None)).await);
            writes.push(millis(store.delete(&[])).await);
        }
        reads.sort_unstable();
        writes.sort_unstable();
        assert!((28..=33).contains(&reads[500]), "{}", reads[500]);
        assert!((100..=150).contains(&reads[990]), "{}", reads[990]);
        assert!((56..=65).contains(&writes[500]), "{}", writes[500]);

        let alone = millis(store.read("k", None)).await;
        let four = millis(futures::future::join_all(
            [0; 4].map(|_| store.read("k", None)),
        ))
        .await;
        assert!(alone > 300 && four < 2 * alone, "{alone} {four}");
    }
}
