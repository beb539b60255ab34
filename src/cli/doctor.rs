//! `doctor`

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use serde::Serialize;

use super::output::{self, Format, Table};
use super::{Context, progress};
use crate::daemon::DEFAULT_CACHE_BYTES;
use crate::doctor::{Finding, Verdict, host, store};
use crate::util::size::Size;

#[derive(Args)]
pub struct Command {
    /// The QEMU binary to check [default: qemu-system-ARCH]
    #[arg(long, value_name = "PROGRAM")]
    qemu: Option<PathBuf>,
    /// Also race eight writers for one key, and write the largest boot pack, of 260 MiB
    #[arg(long)]
    thorough: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Report {
    checks: Vec<Finding>,
}

impl Command {
    pub async fn run(self, context: &Context) -> Result<()> {
        let Context {
            config, state_dir, ..
        } = context;
        let spinner = progress::spinner("trying the store");
        let location = &context.store_location;
        let options = store::Options {
            assume_single_writer: context.assume_single_writer,
            thorough: self.thorough,
        };
        let opened = context.checked_store().await;
        let mut checks = store::examine(location, opened, options).await;
        spinner.finish_and_clear();

        let cache = config.cache_size.map_or(DEFAULT_CACHE_BYTES, |size| size.0);
        let needs = Size(cache.saturating_add(context.log_bytes()));
        let usual_qemu = || format!("qemu-system-{}", std::env::consts::ARCH).into();
        checks.push(host::locked_memory(super::serve::workers(context)));
        checks.push(host::io_uring());
        checks.push(host::state_dir(state_dir, needs));
        checks.extend(host::socket_dir(&context.socket_dir()));
        checks.push(host::qemu(&self.qemu.unwrap_or_else(usual_qemu)));

        let failed = checks.iter().filter(|c| c.verdict == Verdict::Failed);
        let failed: Vec<_> = failed.map(|finding| finding.check).collect();
        let printed = self.format.print(&Report { checks }, describe);
        ensure!(
            failed.is_empty(),
            "these checks failed: {}",
            output::list(failed)
        );
        printed
    }
}

fn describe(report: &Report) -> Table {
    let mut table = Table::default();
    for finding in &report.checks {
        let verdict = match finding.verdict {
            Verdict::Ok => "ok",
            Verdict::Warning => "warning",
            Verdict::Failed => "FAILED",
        };
        table.row([verdict, finding.check, &finding.detail]);
    }
    table
}
