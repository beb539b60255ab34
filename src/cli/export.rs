//! `export`

use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::PathBuf;

use anyhow::{Context as _, Result, ensure};
use clap::Args;

use super::Context;
use super::progress::Stages;
use crate::catalog::{Source, View};
use crate::daemon::unless_stopped;
use crate::util::output_file::{is_standard_output, staging_folder};

#[derive(Args)]
pub struct Command {
    /// An image, a volume or VOLUME@SNAPSHOT
    source: Source,
    /// The file to create or replace, a block device to overwrite, or - for standard output
    file: PathBuf,
}

impl Command {
    pub async fn run(self, context: &Context) -> Result<()> {
        let Self { source, file } = self;
        let to_stdout = file.as_os_str() == "-" || is_standard_output(&file);
        ensure!(
            !(to_stdout && io::stdout().is_terminal()),
            "standard output is a terminal; redirect it, or name a file"
        );
        let catalog = context.catalog()?;
        context.store_latest_writes(&catalog, &source).await?;
        let view = View::open(&catalog, &source).await?;
        let progress = Stages::default();
        let write = async {
            if to_stdout {
                let stdout = io::stdout().as_fd().try_clone_to_owned()?;
                view.export_sequentially(stdout.into(), &progress).await?;
                Ok(None)
            } else {
                view.export(&file, &progress).await
            }
        };
        let outcome = async {
            if let Some(output) = unless_stopped(write).await? {
                // A signal no longer stops the export, since the old content may be gone.
                tokio::task::spawn_blocking(|| output.commit()).await??;
            }
            anyhow::Ok(())
        };
        let outcome = outcome.await;
        progress.clear();
        view.close().await;
        outcome.with_context(|| {
            let staging = staging_folder(&file).filter(|_| !to_stdout);
            let route = staging.map(|folder| format!(" by way of {} (TMPDIR)", folder.display()));
            format!(
                "cannot export {source} to {}{}",
                file.display(),
                route.unwrap_or_default()
            )
        })
    }
}
