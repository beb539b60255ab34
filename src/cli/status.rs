//! `status`

use anyhow::{Result, ensure};
use clap::Args;

use super::Context;
use super::output::{Format, Table, or_dash};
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
    if status.volumes.is_empty() {
        return format!("{host}\n\nNo volume is attached.");
    }

    let mut volumes = Table::new(&[
        "VOLUME", "STATE", "PRELOAD", "HITS", "WAITED", "FETCHED", "UNSTORED", "SOCKET",
    ]);
    let mut notes = Table::default();
    for volume in &status.volumes {
        volumes.row(row(volume));
        if volume.ephemeral {
            notes.field(&volume.name.to_string(), "ephemeral: `detach` discards it");
        }
        if let Some(problem) = &volume.problem {
            notes.field(&volume.name.to_string(), problem);
        }
        if !volume.limits.is_unlimited() {
            let (limits, held) = (volume.limits, volume.activity.throttled_seconds);
            let note = format!("{limits}; held back for {held:.1} s");
            notes.field(&volume.name.to_string(), note);
        }
        let predict = volume.activity.predict.as_ref();
        if let Some(predict) = predict.and_then(|predict| predict.summary(scores)) {
            notes.field(&volume.name.to_string(), predict);
        }
    }
    format!("{host}\n\n{volumes}\n\n{notes}")
        .trim_end()
        .to_owned()
}

fn row(volume: &VolumeStatus) -> Vec<String> {
    let activity = &volume.activity;
    let state = match volume.state {
        VolumeState::Serving if !activity.connected => "serving (no guest)",
        state => state.as_str(),
    };
    let unstored = (activity.unstored_bytes > 0).then(|| {
        format!(
            "{}, {:.0} s old",
            Size(activity.unstored_bytes),
            activity.unstored_seconds
        )
    });
    vec![
        volume.name.to_string(),
        state.to_owned(),
        or_dash(activity.preload.as_ref()),
        or_dash(
            activity
                .hit_rate
                .map(|rate| format!("{:.1}%", rate * 100.0)),
        ),
        format!("{:.2} s", activity.waited_seconds),
        Size(activity.downloaded_bytes).to_string(),
        or_dash(unstored),
        volume.socket.display().to_string(),
    ]
}
