//! `simulate --after-boot`

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use super::output::{Format, Table, or_dash};
use super::progress;
use crate::cache::LinkEstimate;
use crate::prefetch::Request;
use crate::prefetch::boot::record::csv::{Op, Trace};
use crate::prefetch::models::Versus;
use crate::sim::after_boot::{Report, compare};
use crate::uring::blocking;

const MB: f64 = 1e6;

/// The results on one link, as `--json` promises them.
#[derive(Serialize)]
struct Results {
    bytes_per_second: f64,
    #[serde(flatten)]
    report: Report,
}

/// `rates` are in bytes a second.
pub async fn run(
    traces: Vec<Trace>,
    rates: Vec<f64>,
    latency: Duration,
    speedup: f64,
    format: Format,
) -> Result<()> {
    let traces: Vec<_> = traces.into_iter().map(requests).collect();
    let spinner = progress::spinner("Simulating");
    let results: Vec<_> = blocking(move || {
        let on_link = |bandwidth| Results {
            bytes_per_second: bandwidth,
            report: compare(&traces, LinkEstimate { latency, bandwidth }, speedup),
        };
        rates.into_iter().map(on_link).collect()
    })
    .await;
    drop(spinner);
    format.print(&results, |results| {
        results.iter().map(text).collect::<Vec<_>>().join("\n\n")
    })
}

fn requests(trace: Trace) -> Vec<Request> {
    let events = trace.events.into_iter().filter(|event| event.length > 0);
    events
        .map(|event| Request {
            time_us: event.time_us,
            offset: event.offset,
            length: event.length,
            write: event.op == Op::Write,
            ..Request::default()
        })
        .collect()
}

fn text(
    Results {
        bytes_per_second,
        report,
    }: &Results,
) -> String {
    let megabytes = |bytes: u64| format!("{:.0} MB", bytes as f64 / MB);
    let mut scores = Table::new(&["PREDICTION", "SCORE", "MODEL", "RULE"]);
    for (prediction, score, versus) in [
        ("next-offset class", "F1", report.accuracy.next_offset_f1),
        ("next offset", "MAE", report.accuracy.next_offset_mae),
        ("hotness class", "F1", report.accuracy.hotness_f1),
        ("hotness", "MAE", report.accuracy.hotness_mae),
    ] {
        let side =
            |pick: fn(Versus) -> f64| or_dash(versus.map(|versus| format!("{:.3}", pick(versus))));
        scores.row([
            prediction,
            score,
            &side(|versus| versus.model),
            &side(|versus| versus.rule),
        ]);
    }
    let mut text = format!(
        "At {} MB/s, with a working set of {}\n{scores}",
        bytes_per_second / MB,
        megabytes(report.working_set_bytes)
    );
    for rows in report
        .rows
        .chunk_by(|a, b| a.cache_percent == b.cache_percent)
    {
        let mut table = Table::new(&[
            "POLICY",
            "STALL",
            "LAST TRACE",
            "HIT RATE",
            "FETCHED",
            "WASTED",
            "SETTING",
        ]);
        for row in rows {
            table.row([
                row.policy,
                &format!("{:.2} s", row.total.stall_seconds),
                &or_dash(
                    row.traces
                        .last()
                        .map(|last| format!("{:.2} s", last.stall_seconds)),
                ),
                &format!("{:.1}%", 100.0 * row.hit_rate),
                &megabytes(row.total.fetched_bytes),
                &megabytes(row.total.wasted_bytes),
                &row.setting,
            ]);
        }
        text += &format!(
            "\n\nA cache of {}% of the working set\n{table}",
            rows[0].cache_percent
        );
    }
    text
}
