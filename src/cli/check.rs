//! `check`

use anyhow::{Result, ensure};
use clap::Args;

use super::output::{self, Format};
use super::{Context, progress};
use crate::catalog::{self, CheckReport, Fault, Problem, Source};
use crate::util::size::Size;

#[derive(Args)]
pub struct Command {
    /// An image, a volume or VOLUME@SNAPSHOT [default: all of them]
    source: Option<Source>,
    #[command(flatten)]
    format: Format,
}

impl Command {
    pub async fn run(self, context: &Context) -> Result<()> {
        let bar = progress::bytes("checking", None);
        let catalog = context.catalog()?;
        let report =
            catalog::check(&catalog, self.source.as_ref(), &|bytes| bar.inc(bytes)).await?;
        bar.finish_and_clear();
        let printed = self.format.print(&report, describe);
        // Damage decides the exit status, even if no one reads the report.
        ensure!(report.problems.is_empty(), "the store is damaged");
        printed
    }
}

fn describe(report: &CheckReport) -> String {
    let mut lines: Vec<String> = report.problems.iter().map(describe_problem).collect();
    lines.push(format!(
        "checked {} and {} ({}): {}",
        output::count(report.sources, "source"),
        output::count(report.objects, "object"),
        Size(report.bytes),
        output::count(report.problems.len() as u64, "problem"),
    ));
    lines.join("\n")
}

fn describe_problem(problem: &Problem) -> String {
    let Problem { source, key, .. } = problem;
    let fault = match problem.fault {
        Fault::Missing => "missing".to_owned(),
        Fault::Corrupt => format!("corrupt: {}", problem.detail),
    };
    let effect = match problem.ranges.as_deref() {
        None => "the whole disk cannot be opened".to_owned(),
        Some([]) => "none of the disk's data is affected".to_owned(),
        Some(ranges) => {
            let ranges = ranges.iter().map(|range| format!("{range:?}"));
            format!("unreadable bytes: {}", output::list(ranges))
        }
    };
    format!("{source}: {key} is {fault}\n  {effect}")
}
