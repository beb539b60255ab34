//! `status`

use anyhow::{Result, ensure};
use clap::Args;

use super::Context;
use super::output::{Column, Format, Table, or_dash, percent, seconds};
use crate::daemon::{Status, VolumeState, VolumeStatus};
use crate::util::size::Size;

#[derive(Args)]
pub struct StatusArgs {
    /// Also show how well each streaming model predicts, beside the rule that it would replace
    #[arg(long)]
    scores: bool,
    #[command(flatten)]
    format: Format,
}

pub async fn run(context: &Context, args: StatusArgs) -> Result<()> {
    let status = context.daemon().status().await?;
    let printed = args
        .format
        .print(&status, |status| describe(status, args.scores));
    ensure!(status.ready, "the daemon is not ready");
    printed
}

fn describe(status: &Status, scores: bool) -> String {
    let state = if status.ready { "ready" } else { "starting" };
    let mut host = Table::default();
    host.field(
        "Daemon",
        format!("{state} (version {}, pid {})", status.version, status.pid),
    );
    host.field("Store", &status.store);
    let (used, size) = (Size(status.cache.used_bytes), Size(status.cache.size));
    host.field("Cache", format!("{used} of {size}"));
    if let Some(link) = &status.link {
        let rate = Size(link.bytes_per_second as u64);
        host.field(
            "Link",
            format!("{rate}/s, {:.0} ms", link.latency_seconds * 1e3),
        );
    }
    if let Some(address) = status.metrics {
        host.field("Metrics", format!("http://{address}/metrics"));
    }
    for log in &status.set_aside {
        host.field("Log set aside", log.display());
    }
    if status.volumes.is_empty() {
        return format!("{host}\n\nNo volume is attached.");
    }

    let volumes = Table::of(&status.volumes, COLUMNS);
    let mut notes = Table::default();
    for volume in &status.volumes {
        let name = &volume.name.to_string();
        if volume.ephemeral {
            notes.field(name, "ephemeral: `detach` discards it");
        }
        if let Some(problem) = &volume.problem {
            notes.field(name, problem);
        }
        if !volume.limits.is_unlimited() {
            let (limits, held) = (volume.limits, volume.activity.throttled_seconds);
            notes.field(name, format!("{limits}; held back for {held:.1} s"));
        }
        let predict = volume.activity.predict.as_ref();
        if let Some(predict) = predict.and_then(|predict| predict.summary(scores)) {
            notes.field(name, predict);
        }
    }
    format!("{host}\n\n{volumes}\n\n{notes}")
        .trim_end()
        .to_owned()
}

const COLUMNS: &[Column<VolumeStatus>] = &[
    ("VOLUME", |it| it.name.to_string()),
    ("STATE", |it| match it.state {
        VolumeState::Serving if !it.activity.connected => "serving (no guest)".into(),
        state => state.as_str().into(),
    }),
    ("PRELOAD", |it| or_dash(it.activity.preload.as_ref())),
    ("HITS", |it| or_dash(it.activity.hit_rate.map(percent))),
    ("WAITED", |it| seconds(it.activity.waited_seconds)),
    ("FETCHED", |it| {
        Size(it.activity.downloaded_bytes).to_string()
    }),
    ("UNSTORED", |it| {
        let (bytes, age) = (it.activity.unstored_bytes, it.activity.unstored_seconds);
        or_dash((bytes > 0).then(|| format!("{}, {age:.0} s old", Size(bytes))))
    }),
    ("SOCKET", |it| it.socket.display().to_string()),
];
