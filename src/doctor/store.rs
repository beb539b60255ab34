//! Puts a store through what foreblk will ask of it, on scratch keys of its own.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bytes::Bytes;
use futures::future::join_all;
use jiff::Timestamp;

use super::{Finding, Outcome, Verdict, advised, nearest_existing, policies};
use crate::store::{Location, Remark, SCRATCH, Store, StoreError, bucket_policies, scratch_prefix};
use crate::util::size::Size;

/// Scratch keys this old belong to a run that was killed.
const STALE_SECONDS: i64 = 3600;
const SMALL_BYTES: usize = 1 << 20;
const LARGE_BYTES: usize = 16 << 20;
const LATENCY_SAMPLES: usize = 7;
const RACERS: u8 = 8;
const SLOW_LATENCY: Duration = Duration::from_millis(100);
const SLOW_MEGABYTES_PER_SECOND: f64 = 5.0;

pub async fn examine(
    location: &str,
    store: Result<Arc<dyn Store>>,
    assume_single_writer: bool,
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
        let data = noise(SMALL_BYTES);
        if exam.note("access", exam.access(&data).await) {
            exam.note("ranges", exam.ranges(&data).await);
            exam.note("create-only", exam.create_only(assume_single_writer).await);
            exam.note("latency", exam.latency().await);
            exam.note("bandwidth", exam.bandwidth().await);
        }
        exam.note("delete", exam.clean_up(now).await);
        if let Some(found) = bucket_policies(location).await {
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

    async fn create_only(&self, assume_single_writer: bool) -> Outcome {
        let key = self.key("race");
        let race = (0..RACERS).map(|racer| self.store.put_new(&key, vec![racer].into()));
        let mut outcomes = join_all(race).await;
        outcomes.push(self.store.put_new(&key, Bytes::new()).await);
        let flaw = match outcomes.as_slice() {
            [.., Ok(())] => "ignores",
            [.., Err(StoreError::Unsupported(_))] => "refuses",
            _ => return judge_race(outcomes),
        };
        let flaw = format!("the store {flaw} If-None-Match, so two hosts could write one volume");
        ensure!(
            assume_single_writer,
            "{flaw}; if only one ever does, pass --assume-single-writer"
        );
        Ok((Verdict::Warning, format!("{flaw}; see that only one does")))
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

    async fn bandwidth(&self) -> Outcome {
        let (mut bytes, mut took) = (SMALL_BYTES, self.round_trip(SMALL_BYTES).await?);
        // On a slow link the small object has told enough.
        if took.iter().sum::<Duration>() < Duration::from_secs(1) {
            (bytes, took) = (LARGE_BYTES, self.round_trip(LARGE_BYTES).await?);
        }
        let [up, down] = took.map(|took| bytes as f64 / 1e6 / took.as_secs_f64());
        let size = Size(bytes as u64);
        let detail = format!("{down:.1} MB/s down and {up:.1} MB/s up, for one object of {size}");
        let advice = "first boots and heavy writers will be slow, so use a nearer store";
        let slow = up.min(down) < SLOW_MEGABYTES_PER_SECOND;
        Ok(advised(detail, slow.then_some(advice)))
    }

    /// How long an object takes to go up, and to come down.
    async fn round_trip(&self, bytes: usize) -> Result<[Duration; 2]> {
        let (key, data) = (self.key(&bytes.to_string()), noise(bytes));
        let start = Instant::now();
        self.store.put(&key, data.clone()).await?;
        let up = start.elapsed();
        let read = self.store.read(&key, None).await?;
        let down = start.elapsed() - up;
        ensure!(read == data, "an object came back changed");
        Ok([up, down])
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
