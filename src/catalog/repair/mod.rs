//! Finds damaged metadata and mends it. Whatever it replaces is first copied under `set-aside/`.
//!
//! The work goes from names to the records of each stream, and last to a volume's history. Each
//! stage hands what it found to the next in memory, so a dry run foresees every step of a real one.

mod audit;
mod finding;
mod names;
mod rebuild;
mod restart;

use std::collections::BTreeSet;

use serde::Serialize;

use super::check::{check_data, with_snapshots};
use super::{Catalog, Problem, Result, Source};
use crate::format::record::HostId;
use crate::format::{Name, Token};
use audit::{Auditor, Target};
use finding::Finding;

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

/// Repairs one source and what it descends from, or the whole store. Each step is added to `steps`
/// as it ends, so that an error hides none. `progress` hears of the bytes of data that are verified.
pub async fn repair(
    catalog: &Catalog,
    only: Option<&Source>,
    options: &RepairOptions,
    steps: &mut Vec<Step>,
    progress: &(dyn Fn(u64) + Sync),
) -> Result<()> {
    let run = Token::random();
    let (mut findings, targets) = names::audit(catalog, only).await?;
    let mut auditor = Auditor::new(catalog, if options.dry_run { &findings } else { &[] });
    let first = steps.len();
    carry_out(catalog, findings, run, options, steps).await?;
    for target in &targets {
        findings = auditor.audit(target).await?;
        carry_out(catalog, findings, run, options, steps).await?;
        if let Target::Volume(volume) = target {
            steps.extend(restart::repair(&auditor, volume, options, run).await?);
        }
    }

    let sources = with_snapshots(catalog, targets.iter().map(Target::source).collect()).await?;
    let mut left = check_data(catalog, sources, progress).await?.problems;
    let explains = |step: &Step, problem: &Problem| {
        let same = step.key == problem.key || step.source == problem.source;
        same && step.outcome != Outcome::Done && problem.ranges.is_none()
    };
    left.retain(|problem| !steps[first..].iter().any(|step| explains(step, problem)));
    steps.extend(left.into_iter().map(beyond_repair));
    Ok(())
}

async fn carry_out(
    catalog: &Catalog,
    findings: Vec<Finding>,
    run: Token,
    options: &RepairOptions,
    steps: &mut Vec<Step>,
) -> Result<()> {
    for finding in findings {
        steps.extend(finding.carry_out(catalog, run, options.dry_run).await?);
    }
    Ok(())
}

fn beyond_repair(problem: Problem) -> Step {
    let (action, lost) = match problem.ranges.as_deref() {
        None => (
            "restore it from a backup or a replica",
            Some("the whole disk".into()),
        ),
        Some([]) => ("none of the disk's data is affected", None),
        Some(ranges) => (
            "restore it from a backup or a replica, or have the guest overwrite those bytes",
            Some(format!("bytes {ranges:?} of the disk")),
        ),
    };
    Step {
        problem: finding::describe(problem.fault, &problem.detail),
        source: problem.source,
        key: problem.key,
        action: action.into(),
        lost,
        outcome: Outcome::Unrepaired,
    }
}

/// What `check` learns from the metadata.
pub(super) struct Audited {
    pub sources: Vec<Source>,
    pub problems: Vec<Problem>,
    pub unmirrored: u64,
}

pub(super) async fn audit_only(catalog: &Catalog, only: Option<&Source>) -> Result<Audited> {
    let (findings, targets) = names::audit(catalog, only).await?;
    let mut auditor = Auditor::new(catalog, &findings);
    let mut found = Vec::from_iter(findings.into_iter().map(Finding::into_problem));
    for target in &targets {
        found.extend((auditor.audit(target).await?.into_iter()).map(Finding::into_problem));
    }
    Ok(Audited {
        sources: targets.iter().map(Target::source).collect(),
        unmirrored: found.iter().filter(|problem| problem.is_none()).count() as u64,
        problems: found.into_iter().flatten().collect(),
    })
}
