//! The daemon's figures in Prometheus's text format. docs/operations.md lists them.
//!
//! A label's value is a disk's name or a fixed word, so none needs escaping.

use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::SeqCst;

use super::registry::Daemon;
use super::status::VolumeState;
use crate::cache::Traffic;
use crate::format::limits::Limits;
use crate::store::Remark;
use crate::volume::{Histogram, Stats};

/// Every second bucket from 16 µs to 17 s is shown, which keeps a host of many volumes scrapable.
const FIRST_BUCKET: usize = 4;
const BUCKET_STEP: usize = 2;

struct Open {
    label: String,
    size: u64,
    connected: bool,
    limits: Limits,
    stats: Stats,
    downloads: Traffic,
}

/// A name after `foreblk_volume_`, its help, and its value.
type VolumeMetric = (&'static str, &'static str, fn(&Open) -> f64);

#[rustfmt::skip]
const VOLUME_METRICS: &[VolumeMetric] = &[
    ("size_bytes", "The size of the disk.", |v| v.size as f64),
    ("connected", "1 while a guest is connected.", |v| v.connected.into()),
    ("read_bytes_total", "Bytes that the guest read.", |v| v.stats.guest.read_bytes as f64),
    ("written_bytes_total", "Bytes that the guest wrote.", |v| v.stats.guest.written_bytes as f64),
    ("misses_total", "Reads that waited for a download.", |v| v.stats.guest.misses as f64),
    ("waited_seconds_total", "Time in which a read was waiting.", |v| v.stats.guest.waited.as_secs_f64()),
    ("max_iops", "Its limit on requests a second, or 0.", |v| v.limits.max_iops.map_or(0, u64::from) as f64),
    ("max_bandwidth_bytes", "Its limit on bytes a second, or 0.", |v| v.limits.max_bandwidth.map_or(0, u64::from) as f64),
    ("throttled_seconds_total", "Time in which a limit held a request back.", |v| v.stats.throttled.as_secs_f64()),
    ("errors_total", "Requests that failed.", |v| v.stats.guest.errors as f64),
    ("damaged_log_reads_total", "Reads that met a damaged page of the write log.", |v| v.stats.guest.damaged_log_reads as f64),
    ("downloaded_bytes_total", "Bytes downloaded for it.", |v| v.downloads.bytes as f64),
    ("uploaded_bytes_total", "Bytes of objects and checkpoints.", |v| v.stats.uploaded.bytes as f64),
    ("uploaded_objects_total", "Objects uploaded.", |v| v.stats.uploaded.objects as f64),
    ("gc_moved_bytes_total", "Live data that the collector copied.", |v| v.stats.uploaded.moved_bytes as f64),
    ("unstored_bytes", "Data that is not yet in the store.", |v| v.stats.unstored_bytes as f64),
    ("unstored_age_seconds", "The age of the oldest such data.", |v| v.stats.unstored_age.as_secs_f64()),
    ("store_failing", "1 while uploads are being retried.", |v| v.stats.store_error.is_some().into()),
];

pub fn render(daemon: &Daemon) -> String {
    let mut page = Page::default();
    host_metrics(&mut page, daemon);

    let mut open = Vec::new();
    page.family(
        "volume_state",
        "gauge",
        "1 for the state that the disk is in.",
    );
    for attachment in daemon.all_attachments() {
        let status = attachment.status();
        let label = format!("volume=\"{}\"", status.name);
        for state in VolumeState::ALL {
            let labels = format!("{label},state=\"{}\"", state.as_str());
            page.sample("volume_state", &labels, u8::from(state == status.state));
        }
        if let Some(served) = attachment.served() {
            open.push(Open {
                label,
                size: status.activity.size,
                connected: status.activity.connected,
                limits: status.limits,
                stats: served.volume.stats(),
                downloads: served.client.traffic(),
            });
        }
    }
    for (name, help, value) in VOLUME_METRICS {
        let name = format!("volume_{name}");
        page.plain_family(&name, help);
        for volume in &open {
            page.sample(&name, &volume.label, value(volume));
        }
    }
    let name = "volume_request_duration_seconds";
    page.family(name, "histogram", "How long the guest's requests took.");
    for Open { label, stats, .. } in &open {
        for (op, histogram) in [
            ("read", &stats.guest.reads),
            ("write", &stats.guest.writes),
            ("flush", &stats.guest.flushes),
            ("zero", &stats.guest.zeros),
        ] {
            page.histogram(name, &format!("{label},op=\"{op}\""), histogram);
        }
    }
    page.0
}

#[rustfmt::skip]
fn host_metrics(page: &mut Page, daemon: &Daemon) {
    let fetcher = &daemon.services.fetcher;
    let (cache, traffic) = (fetcher.cache().stats(), fetcher.traffic());
    let (mut busy, mut expiring) = (0, 0);
    for remark in daemon.services.catalog.store().remarks() {
        match remark {
            Remark::Busy(_) => busy = 1,
            Remark::Expires { writes, .. } => expiring = writes,
            _ => {}
        }
    }
    for (name, help, value) in [
        ("ready", "1 once the daemon is ready.", daemon.ready.load(SeqCst).into()),
        ("cache_size_bytes", "What the cache can hold.", cache.capacity_bytes),
        ("cache_used_bytes", "What the cache holds.", cache.used_bytes),
        ("cache_evictions_total", "Frames evicted.", cache.evictions),
        ("cache_damaged_frames_total", "Cached frames that failed their check.", cache.damaged),
        ("cache_failed_writes_total", "Frames that the local disk refused.", cache.failed_writes),
        ("downloaded_bytes_total", "Bytes downloaded into the cache.", traffic.bytes),
        ("download_requests_total", "GETs for those bytes.", traffic.gets),
        ("download_failures_total", "GETs that failed or brought damage.", traffic.failures),
        ("store_busy", "1 while the store turns requests away.", busy),
        ("store_expiring_writes_total", "Objects written that a lifecycle rule will delete.", expiring),
    ] {
        page.plain_family(name, help);
        page.sample(name, "", value);
    }
}

/// Writing to a `String` cannot fail.
#[derive(Default)]
struct Page(String);

impl Page {
    fn family(&mut self, name: &str, kind: &str, help: &str) {
        let _ = writeln!(
            self.0,
            "# HELP foreblk_{name} {help}\n# TYPE foreblk_{name} {kind}"
        );
    }

    fn plain_family(&mut self, name: &str, help: &str) {
        let counts = name.ends_with("_total");
        self.family(name, if counts { "counter" } else { "gauge" }, help);
    }

    fn sample(&mut self, name: &str, labels: &str, value: impl Display) {
        let _ = match labels {
            "" => writeln!(self.0, "foreblk_{name} {value}"),
            _ => writeln!(self.0, "foreblk_{name}{{{labels}}} {value}"),
        };
    }

    fn histogram(&mut self, name: &str, labels: &str, histogram: &Histogram) {
        let bucket = format!("{name}_bucket");
        for last in (FIRST_BUCKET..Histogram::BUCKETS - 1).step_by(BUCKET_STEP) {
            let limit = f64::from(1u32 << last) / 1e6;
            let count: u64 = histogram.buckets[..=last].iter().sum();
            self.sample(&bucket, &format!("{labels},le=\"{limit}\""), count);
        }
        self.sample(&bucket, &format!("{labels},le=\"+Inf\""), histogram.count());
        self.sample(
            &format!("{name}_sum"),
            labels,
            histogram.total.as_secs_f64(),
        );
        self.sample(&format!("{name}_count"), labels, histogram.count());
    }
}
