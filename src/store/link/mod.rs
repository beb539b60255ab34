//! Emulates a remote link in front of a local store, to try foreblk without a bucket.

mod emulator;

use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use tokio::time::{Instant, sleep, sleep_until};

use super::{Body, Directory, Entry, Store, StoreError, slices};
use crate::util::random::log_normal;
pub use emulator::Link;
use emulator::{Access, Emulator};

/// What follows the directory in the description of a store behind a link.
pub(super) const EMULATED: &str = " (emulated link: ";
/// Every process meets the same series of waits.
const SEED: u64 = 1;

async fn wait_until(arrival: Instant) {
    if arrival > Instant::now() {
        sleep_until(arrival).await;
    }
}

pub struct Emulated {
    store: Directory,
    emulator: Emulator,
}

impl Emulated {
    pub fn new(store: Directory, link: Link) -> Self {
        Self {
            store,
            emulator: Emulator::new(link, SEED),
        }
    }

    async fn round_trip(&self, access: Access, body: &[u8]) {
        let mut upload = self.emulator.upload(Instant::now());
        for slice in body.chunks(upload.slice_bytes()) {
            wait_until(upload.send(slice.len())).await;
        }
        sleep(self.emulator.latency(access)).await;
    }
}

#[async_trait]
impl Store for Emulated {
    fn describe(&self) -> String {
        format!("{}{EMULATED}{})", self.store.describe(), self.emulator.link)
    }

    fn expect_contents(&self) {
        self.store.expect_contents();
    }

    async fn get(&self, key: &str, range: Option<Range<u64>>) -> Result<Body, StoreError> {
        self.round_trip(Access::Read, &[]).await;
        let body = self.store.get(key, range).await?;
        let mut download = self.emulator.download(Instant::now());
        let slice_bytes = download.slice_bytes();
        let sliced = body.map_ok(move |chunk| stream::iter(slices(chunk, slice_bytes).map(Ok)));
        let paced = sliced.try_flatten().and_then(move |slice: Bytes| {
            let arrival = download.send(slice.len());
            async move {
                wait_until(arrival).await;
                Ok(slice)
            }
        });
        Ok(paced.boxed())
    }

    async fn put(&self, key: &str, data: Bytes) -> Result<(), StoreError> {
        self.round_trip(Access::Write, &data).await;
        self.store.put(key, data).await
    }

    async fn put_new(&self, key: &str, data: Bytes) -> Result<(), StoreError> {
        self.round_trip(Access::Write, &data).await;
        self.store.put_new(key, data).await
    }

    async fn delete(&self, keys: &[String]) -> Result<(), StoreError> {
        self.round_trip(Access::Write, &[]).await;
        self.store.delete(keys).await
    }

    async fn list(&self, prefix: &str, after: Option<&str>) -> Result<Vec<Entry>, StoreError> {
        self.round_trip(Access::Read, &[]).await;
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
