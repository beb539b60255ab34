//! What a repair is asked to do, and what it reports.

use std::collections::BTreeSet;

use serde::Serialize;

use crate::catalog::source::Source;
use crate::format::Name;
use crate::format::record::HostId;

pub struct RepairOptions {
    pub dry_run: bool,
    /// Rewrite a volume's history even though a host may be serving it.
    pub force: bool,
    pub host: HostId,
    /// The volumes that this host's daemon is serving.
    pub served: BTreeSet<Name>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Planned,
    Done,
    /// It stays broken. The step's action says what the user can do.
    Unrepaired,
}

/// One thing that is wrong, and what is done about it.
#[derive(Debug, Clone, Serialize)]
pub struct Step {
    pub source: Source,
    pub key: String,
    /// What is wrong with the key, as in "is missing".
    pub problem: String,
    pub action: String,
    /// What the action does not bring back.
    pub lost: Option<String>,
    pub outcome: Outcome,
}
