//! `check`

use anyhow::{Result, ensure};
use clap::Args;
use futures::TryStreamExt;

use super::output::{self, Format};
use super::{Context, progress};
use crate::catalog::{self, Catalog, CheckReport, Fault, Problem, Resolved, Source};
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
        let catalog = context.catalog()?;
        let stored = self.store_logs(context, &catalog).await;
        let bar = progress::bytes("checking", None);
        let report =
            catalog::check(&catalog, self.source.as_ref(), &|bytes| bar.inc(bytes)).await?;
        bar.finish_and_clear();
        let printed = self.format.print(&report, describe);
        // Damage decides the exit status, even if no one reads the report.
        ensure!(
            report.problems.is_empty(),
            "the store is damaged; see `foreblk repair --dry-run`"
        );
        stored.and(printed)
    }

    /// Stores this host's writes, and has its daemon record how far each volume has come. A failure here must not stop the
    /// check, which may show its cause.
    async fn store_logs(&self, context: &Context, catalog: &Catalog) -> Result<()> {
        let names = catalog.names();
        let volumes = match &self.source {
            None => names.volume_infos().try_collect().await?,
            Some(source) => match names.resolve(source).await? {
                Resolved::Volume(volume) => vec![names.volume_info(volume).await],
                Resolved::Image(_) | Resolved::Snapshot(..) => Vec::new(),
            },
        };
        let mut outcome = Ok(());
        for info in volumes.iter().flatten() {
            outcome = outcome.and(context.store_own_writes(catalog, info).await);
        }
        outcome
    }
}

fn describe(report: &CheckReport) -> String {
    let mut lines: Vec<String> = report.problems.iter().map(describe_problem).collect();
    if report.unmirrored > 0 {
        let keys = output::count(report.unmirrored, "key");
        lines.push(format!("`foreblk repair` would add a mirror of {keys}"));
    }
    lines.push(format!(
        "checked {} and {} ({}): {}",
        output::count(report.sources, "source"),
        output::count(report.objects, "object"),
        Size(report.bytes),
        output::count(report.problems.len(), "problem"),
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
