//! Holds figures against their targets. A benchmark's `main` ends with [`finish`].

#![allow(dead_code)]

use std::fmt::Display;
use std::process::ExitCode;

use parking_lot::Mutex;

/// Each target's row of the table, and whether it was met.
static VERDICTS: Mutex<Vec<(String, bool)>> = Mutex::new(Vec::new());

pub fn at_most(what: impl Display, figure: f64, limit: f64) {
    judge(what, figure, format!("at most {limit}"), figure <= limit);
}

pub fn at_least(what: impl Display, figure: f64, limit: f64) {
    judge(what, figure, format!("at least {limit}"), figure >= limit);
}

pub fn exactly(what: impl Display, figure: usize, wanted: usize) {
    judge(what, figure as f64, wanted, figure == wanted);
}

/// A ratio whose divisor was zero meets no target.
fn judge(what: impl Display, figure: f64, target: impl Display, met: bool) {
    let row = format!("| {what} | {figure:.3} | {target} |");
    VERDICTS.lock().push((row, met && figure.is_finite()));
}

/// Prints every verdict, and fails if a target was missed.
pub fn finish() -> ExitCode {
    let verdicts = VERDICTS.lock();
    if !verdicts.is_empty() {
        println!("\n| Figure | Measured | Target | |\n|---|--:|--:|---|");
    }
    for (row, met) in verdicts.iter() {
        println!("{row} {} |", if *met { "met" } else { "MISSED" });
    }
    ExitCode::from(u8::from(verdicts.iter().any(|(_, met)| !met)))
}
