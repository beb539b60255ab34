//! What `simulate --after-boot` prints.

use super::output::{Column, Table, or_dash, percent, seconds};
use super::simulate::MB;
use crate::prefetch::models::Versus;
use crate::sim::after_boot::{Report, Row};

const COLUMNS: &[Column<Row>] = &[
    ("POLICY", |row| row.policy.into()),
    ("STALL", |row| seconds(row.total.stall_seconds)),
    ("LAST TRACE", |row| {
        or_dash(row.traces.last().map(|last| seconds(last.stall_seconds)))
    }),
    ("HIT RATE", |row| percent(row.hit_rate)),
    ("FETCHED", |row| megabytes(row.total.fetched_bytes)),
    ("WASTED", |row| megabytes(row.total.wasted_bytes)),
    ("SETTING", |row| row.setting.clone()),
];

fn megabytes(bytes: u64) -> String {
    format!("{:.0} MB", bytes as f64 / MB)
}

pub fn text(report: &Report) -> String {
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
    let same_cache = |a: &Row, b: &Row| a.cache_percent == b.cache_percent;
    for rows in report.rows.chunk_by(same_cache) {
        let (percent, table) = (rows[0].cache_percent, Table::of(rows, COLUMNS));
        text += &format!("\n\nA cache of {percent}% of the working set\n{table}");
    }
    text
}
