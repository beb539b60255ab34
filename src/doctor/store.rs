//! Puts a store through what foreblk will ask of it, on scratch keys of its own.
//!
//! Cloudflare R2 allows one write a second to a key, and only a thorough run writes faster.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use jiff::Timestamp;

use super::{Finding, Outcome, Verdict, advised, nearest_existing, policies};
use crate::store::{Location, Remark, S3, SCRATCH, Store, StoreError, open_bucket, scratch_prefix};
use crate::util::size::Size;

/// Scratch keys this old belong to a run that was killed.
const STALE_SECONDS: i64 = 3600;
const SMALL_BYTES: usize = 1 << 20;
/// The largest object that holds a disk's data: a full batch of writes, one more write, and headers.
const DATA_OBJECT_BYTES: usize = 26 << 20;
/// The largest object of all, which is one part of a boot pack, with its tables.
const PACK_BYTES: usize = 260 << 20;
/// The pause between two writes of one key. A tenth is to spare for the server's clock.
const REWRITE_AFTER: Duration = Duration::from_millis(1100);
const LATENCY_SAMPLES: usize = 7;
const RACERS: u8 = 8;
const SLOW_LATENCY: Duration = Duration::from_millis(100);
const SLOW_MEGABYTES_PER_SECOND: f64 = 5.0;

#[derive(Clone, Copy)]
pub struct Options {
    pub assume_single_writer: bool,
    /// Also race writers for one key, and write the largest boot pack.
    pub thorough: bool,
}

pub async fn examine(
    location: &str,
    store: Result<Arc<dyn Store>>,
    options: Options,
) -> Vec<Finding> {
    let store = match (store, location.parse()) {
        (Err(error), _) => return vec![Verdict::Failed.on("store", error)],
        (_, Ok(Location::Directory(root))) if !root.exists() => return vec![unborn(&root)],
        (Ok(store), _) => store,
    };
    let now = Timestamp::now().as_second();
    let mut exam = Exam {
        store: &*store,
        prefix: scratch_prefix(now),
        findings: Vec::new(),
    };
    let listed = store.list(SCRATCH, None).await;
    let reached = listed.map(|_| (Verdict::Ok, store.describe()));
    if exam.note("store", reached.map_err(Into::into)) {
        let bucket = open_bucket(location);
        let data = noise(SMALL_BYTES);
        if exam.note("access", exam.access(&data).await) {
            // The checks in between use up the wait before this key may be written again.
            let created = exam.create().await;
            exam.note("ranges", exam.ranges(&data).await);
            if let Some(bucket) = &bucket {
                exam.note("paging", exam.paging(bucket).await);
            }
            exam.note("latency", exam.latency().await);
            exam.transfers(bucket.is_some(), options.thorough).await;
            exam.note("create-only", exam.create_only(created, options).await);
        }
        exam.note("delete", exam.clean_up(now).await);
        if let Some(bucket) = &bucket {
            let found = bucket.policies().await;
            (exam.findings).extend(policies::judge(&found, &store.remarks()));
        }
    }
    let remarks = store.remarks().into_iter().filter_map(explain);
    exam.findings.into_iter().chain(remarks).collect()
}

/// A directory store that its first write will create.
fn unborn(root: &Path) -> Finding {
    let shown = root.display();
    match tempfile::tempfile_in(nearest_existing(root)) {
        Ok(_) => Verdict::Ok.on("store", format!("{shown} is created by its first write")),
        Err(error) => {
            let advice = "make it as another user, or choose another --store";
            Verdict::Failed.on("store", format!("cannot create {shown}: {error}; {advice}"))
        }
    }
}

fn explain(remark: Remark) -> Option<Finding> {
    Some(match remark {
        Remark::CredentialsFrom(source) => Verdict::Ok.on("credentials", format!("from {source}")),
        Remark::OtherRegion(region) => Verdict::Warning.on(
            "region",
            format!("the bucket is in {region}; set AWS_REGION={region} to save a round trip"),
        ),
        Remark::ClockSkew(seconds) => Verdict::Warning.on(
            "clock",
            format!(
                "this host is {} s {} the store; run NTP, since each request is signed \
                 with the time",
                seconds.abs(),
                if seconds > 0 { "behind" } else { "ahead of" },
            ),
        ),
        Remark::NeedsMd5 => Verdict::Ok.on(
            "checksum",
            "the server does not verify CRC-32, so uploads carry MD5, which takes more CPU",
        ),
        // Other checks report these.
        Remark::IgnoresRanges | Remark::Busy(_) | Remark::Expires { .. } | Remark::Versioned => {
            return None;
        }
    })
}

fn noise(length: usize) -> Bytes {
    let mut data = vec![0; length];
    fastrand::fill(&mut data);
    data.into()
}

struct Exam<'a> {
    store: &'a dyn Store,
    prefix: String,
    findings: Vec<Finding>,
}

impl Exam<'_> {
    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    /// Records an outcome, and returns whether checks that build on it can go on.
    fn note(&mut self, check: &'static str, outcome: Outcome) -> bool {
        let finding = Finding::of(check, outcome);
        let passed = finding.verdict != Verdict::Failed;
        self.findings.push(finding);
        passed
    }

    async fn access(&self, data: &Bytes) -> Outcome {
        const STALE: &str = "foreblk needs a strongly consistent store, with no cache before it";
        let key = self.key("data");
        // Asking first is what makes a cache, or an eventually consistent store, remember "absent".
        match self.store.read(&key, None).await {
            Err(StoreError::NotFound(_)) => {}
            other => drop(other?),
        }
        self.store.put(&key, data.clone()).await?;
        let read = match self.store.read(&key, None).await {
            Err(StoreError::NotFound(_)) => None,
            other => Some(other?),
        };
        ensure!(
            read.as_ref() == Some(data),
            "a write does not read back; {STALE}"
        );
        let listed = self.store.list(&self.prefix, None).await?;
        ensure!(
            listed.iter().any(|entry| entry.key == key),
            "a write is not listed; {STALE}"
        );
        Ok((Verdict::Ok, "a write is read and listed at once".into()))
    }

    async fn ranges(&self, data: &Bytes) -> Outcome {
        let part = self.store.read(&self.key("data"), Some(5000..9000)).await?;
        ensure!(
            part == data[5000..9000],
            "a range comes back as other bytes; check any proxy before the store"
        );
        if self.store.remarks().contains(&Remark::IgnoresRanges) {
            let detail = "the server ignores Range, so every miss downloads up to a whole object; \
                          check any proxy before the store";
            return Ok((Verdict::Warning, detail.into()));
        }
        Ok((Verdict::Ok, "honoured".into()))
    }

    /// A real list has a second page only after 1,000 keys, so this one asks for pages of two.
    async fn paging(&self, bucket: &S3) -> Outcome {
        let folder = self.key("pages/");
        let keys = ["a", "b", "c"].map(|name| format!("{folder}{name}"));
        try_join_all(keys.iter().map(|key| self.store.put(key, Bytes::new()))).await?;
        let pages = bucket.pages(&folder, 2).await?;
        let mut listed = Vec::from_iter(pages.iter().flatten().map(|entry| &entry.key));
        listed.sort();
        listed.dedup();
        ensure!(
            listed.into_iter().eq(&keys),
            "a list of several pages leaves keys out; foreblk needs a working ListObjectsV2"
        );
        if pages.len() == 1 {
            let detail = "the server ignores max-keys, so no second page was tried; make sure that \
                          it can list more than 1,000 keys";
            return Ok((Verdict::Warning, detail.into()));
        }
        Ok((Verdict::Ok, "a list goes on to its second page".into()))
    }

    /// The first write of the key that [`Self::create_only`] writes again, and when it ended.
    async fn create(&self) -> Result<Instant, StoreError> {
        let key = self.key("create-only");
        match self.store.put_new(&key, Bytes::new()).await {
            // The answer to its own first try may have been lost.
            Ok(()) | Err(StoreError::AlreadyExists(_)) => Ok(Instant::now()),
            Err(error) => Err(error),
        }
    }

    async fn create_only(&self, created: Result<Instant, StoreError>, options: Options) -> Outcome {
        let again = async {
            tokio::time::sleep_until((created? + REWRITE_AFTER).into()).await;
            (self.store.put_new(&self.key("create-only"), Bytes::new())).await
        };
        let flaw = match again.await {
            Ok(()) => "ignores",
            Err(StoreError::Unsupported(_)) => "refuses",
            Err(StoreError::AlreadyExists(_)) if options.thorough => return self.race().await,
            Err(StoreError::AlreadyExists(_)) => {
                let detail = "honoured; --thorough also tries writers that race";
                return Ok((Verdict::Ok, detail.into()));
            }
            Err(error) => return Err(error.into()),
        };
        let flaw = format!("the store {flaw} If-None-Match, so two hosts could write one volume");
        ensure!(
            options.assume_single_writer,
            "{flaw}; if only one ever does, pass --assume-single-writer"
        );
        Ok((Verdict::Warning, format!("{flaw}; see that only one does")))
    }

    async fn race(&self) -> Outcome {
        let key = self.key("race");
        let race = (0..RACERS).map(|racer| self.store.put_new(&key, vec![racer].into()));
        judge_race(join_all(race).await)
    }

    async fn latency(&self) -> Outcome {
        let mut samples = Vec::new();
        for _ in 0..LATENCY_SAMPLES {
            let start = Instant::now();
            self.store.read(&self.key("data"), Some(0..1)).await?;
            samples.push(start.elapsed());
        }
        samples.sort_unstable();
        let median = samples[LATENCY_SAMPLES / 2];
        let detail = format!("{:.1} ms a read", median.as_secs_f64() * 1e3);
        let advice = "every miss waits that long, so train images or use a nearer store";
        Ok(advised(detail, (median > SLOW_LATENCY).then_some(advice)))
    }

    /// Measures the link, and tries the sizes that a proxy before a bucket may refuse.
    async fn transfers(&mut self, is_bucket: bool, thorough: bool) {
        let mut measured = self.round_trip(SMALL_BYTES).await;
        // On a slow link to a directory, the small object has told enough.
        let goes_on =
            |small: &Transfer| is_bucket || small.up + small.down < Duration::from_secs(1);
        if measured.as_ref().is_ok_and(goes_on) {
            let outcome = match self.round_trip(DATA_OBJECT_BYTES).await {
                Ok(large) => {
                    measured = Ok(large);
                    Ok(self.pack_size(thorough).await)
                }
                Err(error) => Err(error.context(format!(
                    "a small object can be stored, but not one of {}, which volumes need",
                    Size(DATA_OBJECT_BYTES as u64)
                ))),
            };
            self.note("object-size", outcome);
        }
        self.note("bandwidth", measured.map(Transfer::judge));
    }

    /// A boot that has no pack is only slower, so a refusal of one is no failure.
    async fn pack_size(&self, thorough: bool) -> (Verdict, String) {
        let data = Size(DATA_OBJECT_BYTES as u64);
        let pack = Size(PACK_BYTES as u64);
        if !thorough {
            let detail = format!("{data} is stored; --thorough also tries a boot pack of {pack}");
            return (Verdict::Ok, detail);
        }
        match self.store.put(&self.key("pack"), noise(PACK_BYTES)).await {
            Ok(()) => (Verdict::Ok, format!("{pack} is stored")),
            Err(error) => (
                Verdict::Warning,
                format!("{data} is stored, but not a boot pack of {pack}: {error}"),
            ),
        }
    }

    async fn round_trip(&self, bytes: usize) -> Result<Transfer> {
        let (key, data) = (self.key(&bytes.to_string()), noise(bytes));
        let start = Instant::now();
        self.store.put(&key, data.clone()).await?;
        let up = start.elapsed();
        let read = self.store.read(&key, None).await?;
        let down = start.elapsed() - up;
        ensure!(read == data, "an object came back changed");
        Ok(Transfer { bytes, up, down })
    }

    async fn clean_up(&self, now: i64) -> Outcome {
        let stale_before = format!("{SCRATCH}{:016x}", now - STALE_SECONDS);
        let listed = self.store.list(SCRATCH, None).await?;
        let mut doomed: Vec<String> = listed.into_iter().map(|entry| entry.key).collect();
        doomed.retain(|key| key.starts_with(&self.prefix) || *key < stale_before);
        // So that the right to delete is tried even if nothing could be written.
        doomed.push(self.key("absent"));
        self.store.delete(&doomed).await?;
        let left = self.store.list(&self.prefix, None).await?;
        ensure!(
            left.is_empty(),
            "deleted keys under {} are still listed; garbage would never be freed",
            self.prefix
        );
        Ok((Verdict::Ok, "the scratch objects are gone".into()))
    }
}

/// How long an object took to go up, and to come down.
struct Transfer {
    bytes: usize,
    up: Duration,
    down: Duration,
}

impl Transfer {
    fn judge(self) -> (Verdict, String) {
        let rate = |took: Duration| self.bytes as f64 / 1e6 / took.as_secs_f64();
        let up = rate(self.up);
        let down = rate(self.down);
        let size = Size(self.bytes as u64);
        let detail = format!("{down:.1} MB/s down and {up:.1} MB/s up, for one object of {size}");
        let advice = "first boots and heavy writers will be slow, so use a nearer store";
        let slow = up.min(down) < SLOW_MEGABYTES_PER_SECOND;
        advised(detail, slow.then_some(advice))
    }
}

fn judge_race(outcomes: Vec<Result<(), StoreError>>) -> Outcome {
    let mut winners = 0;
    for outcome in outcomes {
        match outcome {
            Ok(()) => winners += 1,
            Err(StoreError::AlreadyExists(_)) => {}
            Err(error) => return Err(error.into()),
        }
    }
    if winners > 1 {
        let detail = format!(
            "{winners} of {RACERS} racing writers won, so it is not atomic; never attach one \
             volume on two hosts at the same moment"
        );
        return Ok((Verdict::Warning, detail));
    }
    Ok((
        Verdict::Ok,
        format!("honoured, with {RACERS} writers racing"),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::uring::IoMode;
    use crate::volume::{MAX_REQUEST_BYTES, Tuning};

    #[test]
    fn the_object_that_is_tried_is_larger_than_any_batch_of_writes() {
        let batch = Tuning::new(1 << 40, IoMode::Buffered).batch_bytes as usize;
        assert!(DATA_OBJECT_BYTES > batch + MAX_REQUEST_BYTES);
    }
}
