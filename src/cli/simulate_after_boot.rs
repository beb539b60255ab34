//! `simulate --after-boot`

use anyhow::Result;

use super::output::{Format, Table, or_dash};
use super::progress;
use crate::format::trace::Trace;
use crate::prefetch::link_model::Link;
use crate::prefetch::models::Versus;
use crate::sim::after_boot::{Report, compare};
use crate::uring::blocking;

const MB: f64 = 1e6;

pub async fn run(traces: Vec<Trace>, links: Vec<Link>, speedup: f64, format: Format) -> Result<()> {
    let spinner = progress::spinner("Simulating");
    let on_link = move |link: Link| compare(&traces, &link, speedup);
    let reports: Vec<_> = blocking(move || links.into_iter().map(on_link).collect()).await;
    drop(spinner);
    format.print(&reports, |reports| {
        reports.iter().map(text).collect::<Vec<_>>().join("\n\n")
    })
}

fn text(report: &Report) -> String {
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
        report.bytes_per_second / MB,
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
