//! Finds damaged metadata and mends it. Whatever it replaces is first copied under `set-aside/`.
//!
//! The work goes from names to the records of each stream, and last to a volume's history. Each
//! stage hands what it found to the next in memory, so a dry run foresees every step of a real one.

mod audit;
mod finding;
mod mended;
mod rebuild;
mod remains;
mod restart;
mod step;
mod survey;

pub use step::{Outcome, RepairOptions, Step};

use super::check::{CheckReport, Problem, check_data, with_snapshots};
use super::error::Result;
use super::handle::Catalog;
use super::source::Source;
use crate::format::Token;
use audit::Auditor;
use finding::Finding;
use survey::{Target, survey};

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
    let (mut findings, targets) = survey(catalog, only).await?;
    let mut auditor = Auditor::new(catalog, &targets);
    let first = steps.len();
    carry_out(catalog, findings, run, options, steps).await?;
    for target in &targets {
        findings = auditor.audit(target).await?;
        carry_out(catalog, findings, run, options, steps).await?;
        steps.extend(restart::repair(&auditor.mended, target, options, run).await?);
    }

    let sources = with_snapshots(catalog, sources_of(&targets)).await?;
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
        steps.extend(finding.carry_out(catalog, run, options).await?);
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

fn sources_of(targets: &[Target]) -> Vec<Source> {
    targets.iter().map(|it| it.source.clone()).collect()
}

/// Checks the records and the data of one source, or of all in the store. It changes nothing.
/// `progress` hears of the bytes read.
pub async fn check(
    catalog: &Catalog,
    only: Option<&Source>,
    progress: &(dyn Fn(u64) + Sync),
) -> Result<CheckReport> {
    let (mut findings, targets) = survey(catalog, only).await?;
    let mut auditor = Auditor::new(catalog, &targets);
    for target in &targets {
        findings.extend(auditor.audit(target).await?);
    }
    let found = Vec::from_iter(findings.into_iter().map(Finding::into_problem));
    let unmirrored = found.iter().filter(|problem| problem.is_none()).count() as u64;
    let mut problems = Vec::from_iter(found.into_iter().flatten());

    let sources = match only {
        Some(source) => match catalog.names().resolve(source).await {
            Err(error) if !error.is_damage() && problems.is_empty() => return Err(error),
            _ => vec![source.clone()],
        },
        None => with_snapshots(catalog, sources_of(&targets)).await?,
    };
    let mut report = check_data(catalog, sources, progress).await?;
    problems.retain(|own| report.problems.iter().all(|other| other.key != own.key));
    report.problems.append(&mut problems);
    report.unmirrored = unmirrored;
    Ok(report)
}
