//! `simulate --after-boot`

use anyhow::Result;

use super::output::{Format, Table, or_dash};
use super::progress;
use crate::format::trace::Trace;
use crate::prefetch::link_model::Link;
use crate::prefetch::models::Versus;
use crate::sim::after_boot::{Options, Outcome, Report, Row, compare};
use crate::uring::blocking;

const MB: f64 = 1e6;

pub async fn run(
    traces: Vec<Trace>,
    links: Vec<Link>,
    options: Options,
    format: Format,
) -> Result<()> {
    let spinner = progress::spinner("Simulating");
    let on_link = move |link: Link| compare(&traces, &link, options);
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
        let side = |pick: fn(Versus) -> f64| or_dash(versus.map(|v| format!("{:.3}", pick(v))));
        scores.row([prediction, score, &side(|v| v.model), &side(|v| v.rule)]);
    }
    let mut text = format!(
        "At {} MB/s, with a working set of {}\n{scores}",
        report.bytes_per_second / MB,
        megabytes(report.working_set_bytes)
    );
    let seconds = |outcome: &Outcome| format!("{:.2} s", outcome.stall_seconds);
    let same_cache = |a: &Row, b: &Row| a.cache_percent == b.cache_percent;
    for rows in report.rows.chunk_by(same_cache) {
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
                &seconds(&row.total),
                &or_dash(row.traces.last().map(seconds)),
                &format!("{:.1}%", 100.0 * row.hit_rate),
                &megabytes(row.total.fetched_bytes),
                &megabytes(row.total.wasted_bytes),
                &row.setting,
            ]);
        }
        let percent = rows[0].cache_percent;
        text += &format!("\n\nA cache of {percent}% of the working set\n{table}");
    }
    text
}
