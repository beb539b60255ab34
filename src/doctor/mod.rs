//! Tries what foreblk needs of a store and of a host, and says what to fix.
//!
//! It leaves nothing behind, and creates neither a store nor a state directory.

pub mod host;
mod policies;
pub mod store;

use std::fmt::Display;
use std::path::Path;

use serde::Serialize;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Ok,
    /// foreblk works, but more slowly or less safely than it could.
    Warning,
    /// foreblk does not work.
    Failed,
}

#[derive(Debug, Clone, Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub verdict: Verdict,
    /// What was seen and, unless all is well, what to do about it.
    pub detail: String,
}

impl Verdict {
    fn on(self, check: &'static str, detail: impl Display) -> Finding {
        Finding {
            check,
            verdict: self,
            detail: format!("{detail:#}"),
        }
    }
}

/// A check's verdict and detail. An error is a failure.
type Outcome = anyhow::Result<(Verdict, String)>;

impl Finding {
    fn of(check: &'static str, outcome: Outcome) -> Self {
        match outcome {
            Ok((verdict, detail)) => verdict.on(check, detail),
            Err(error) => Verdict::Failed.on(check, error),
        }
    }
}

/// What was seen, which is worth a warning if there is any advice.
fn advised<'a>(seen: String, advice: impl IntoIterator<Item = &'a str>) -> (Verdict, String) {
    let add = |(_, detail), advice| (Verdict::Warning, format!("{detail}; {advice}"));
    advice.into_iter().fold((Verdict::Ok, seen), add)
}

/// The folder itself or, if it is yet to be created, the one that it would be created in.
fn nearest_existing(folder: &Path) -> &Path {
    let mut ancestors = folder.ancestors();
    ancestors.find(|path| path.exists()).unwrap_or(folder)
}
