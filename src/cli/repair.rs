//! `repair`

use anyhow::{Result, ensure};
use clap::Args;
use serde::Serialize;

use super::output::{self, Format};
use super::{Context, progress};
use crate::catalog::{self, Outcome, RepairOptions, Source, Step};
use crate::daemon::VolumeState;

#[derive(Args)]
pub struct Command {
    /// An image or a volume [default: the whole store]
    source: Option<Source>,
    /// Say what would be done and what would be lost, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Take a volume that needs a new manifest from a host that may be serving it
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Report {
    dry_run: bool,
    steps: Vec<Step>,
}

impl Command {
    pub async fn run(self, context: &Context) -> Result<()> {
        let attached = match context.own_daemon().status().await {
            Err(error) if error.is_not_served() => Vec::new(),
            status => status?.volumes,
        };
        let stopped = [VolumeState::Failed, VolumeState::Fenced];
        let served = attached
            .into_iter()
            .filter(|disk| disk.name.snapshot.is_none() && !stopped.contains(&disk.state));
        let offline = context.offline()?;
        let options = RepairOptions {
            dry_run: self.dry_run,
            force: self.force,
            host: offline.host_id().clone(),
            served: served.map(|disk| disk.name.volume).collect(),
        };

        let (catalog, bar) = (context.catalog()?, progress::bytes("checking", None));
        let mut steps = Vec::new();
        let (only, progress) = (self.source.as_ref(), |bytes| bar.inc(bytes));
        let mut ended = (catalog::repair(&catalog, only, &options, &mut steps, &progress).await)
            .map_err(anyhow::Error::from);
        bar.finish_and_clear();
        if ended.is_ok() {
            let taken = offline.take_logs_back(only, self.dry_run).await;
            ended = taken.map(|more| steps.extend(more));
        }
        if steps.is_empty() && ended.is_err() {
            return ended;
        }
        let report = Report {
            dry_run: self.dry_run,
            steps,
        };
        let printed = self.format.print(&report, describe);
        ended?;
        // Damage decides the exit status, even if no one reads the report.
        ensure!(
            report.count(Outcome::Unrepaired) == 0,
            "some damage is not repaired"
        );
        printed
    }
}

impl Report {
    fn count(&self, outcome: Outcome) -> usize {
        (self.steps.iter().filter(|step| step.outcome == outcome)).count()
    }
}

fn describe(report: &Report) -> String {
    let mut lines = Vec::new();
    for step in &report.steps {
        let outcome = match step.outcome {
            Outcome::Planned => "to do",
            Outcome::Done => "done",
            Outcome::Unrepaired => "not repaired",
        };
        lines.push(format!("{}: {} {}", step.source, step.key, step.problem));
        lines.push(format!("  {outcome}: {}", step.action));
        lines.extend(step.lost.iter().map(|lost| format!("  lost: {lost}")));
    }
    let steps = |outcome| output::count(report.count(outcome), "step");
    let unrepaired = output::count(report.count(Outcome::Unrepaired), "problem");
    lines.push(match report.dry_run {
        _ if report.steps.is_empty() => "nothing needs repair".to_owned(),
        true => format!(
            "{} to do, which would leave {unrepaired}",
            steps(Outcome::Planned)
        ),
        false => format!("{} done, {unrepaired} left", steps(Outcome::Done)),
    });
    lines.join("\n")
}
