//! `upgrade`

use anyhow::{Result, ensure};
use clap::Args;
use serde::Serialize;

use super::output::{self, Format};
use super::{Context, progress};
use crate::catalog::{Error, Upgrade};
use crate::daemon::StateDir;
use crate::format::envelope::VERSION;
use crate::format::record::StreamKind;

#[derive(Args)]
pub struct Command {
    /// Say what would be converted, and which hosts are using the store, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Report {
    dry_run: bool,
    format_version: u16,
    images: usize,
    volumes: usize,
    /// The other hosts that have volumes or are reading. Their daemons must have been stopped.
    hosts: Vec<String>,
}

impl Command {
    pub async fn run(self, context: &Context) -> Result<()> {
        let catalog = context.unidentified_catalog()?;
        let state_dir = StateDir::new(&context.state_dir);
        let spinner = progress::spinner("converting");
        let upgrade = Upgrade::plan(&catalog).await?;
        let report = Report {
            dry_run: self.dry_run,
            format_version: VERSION,
            images: upgrade.count(StreamKind::Image),
            volumes: upgrade.count(StreamKind::Volume),
            hosts: upgrade.hosts_other_than(state_dir.host_id()),
        };
        if upgrade.is_empty() {
            context.catalog()?.require_store().await?;
        } else if !self.dry_run {
            let store = catalog.store().describe();
            ensure!(
                !state_dir.has_older_daemon(),
                Error::UpgradeNeedsRestart(store)
            );
            upgrade.run().await?;
        }
        spinner.finish_and_clear();
        self.format.print(&report, describe)
    }
}

fn describe(report: &Report) -> String {
    let version = report.format_version;
    if report.images + report.volumes == 0 {
        return format!("nothing needs converting to format version {version}");
    }
    let images = output::count(report.images, "image");
    let volumes = output::count(report.volumes, "volume");
    let hosts = output::list(&report.hosts);
    let (verb, advice) = if report.dry_run {
        (
            "would convert",
            format!("first stop the daemons on {hosts}"),
        )
    } else {
        (
            "converted",
            format!("start this release's daemon on {hosts}"),
        )
    };
    let mut text = format!("{verb} {images} and {volumes} to format version {version}");
    if !report.hosts.is_empty() {
        text += &format!("\n{advice}");
    }
    text
}
