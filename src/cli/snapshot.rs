//! `snapshot ...`

use anyhow::Result;
use clap::Subcommand;
use jiff::Timestamp;
use serde::Serialize;

use super::output::{self, Column, Format, Table};
use super::{Context, progress};
use crate::daemon::Job;
use crate::format::Name;
use crate::util::size::Size;

#[derive(Subcommand)]
pub enum Command {
    /// Keep a volume as it is now, as a power cut would leave it. Its guest may be running
    Create {
        /// The volume, and the new snapshot's name
        #[arg(value_name = "VOLUME@SNAPSHOT", value_parser = parse_snapshot)]
        snapshot: (Name, Name),
    },
    /// List a volume's snapshots
    List {
        /// The volume
        volume: Name,
        #[command(flatten)]
        format: Format,
    },
    /// Remove a snapshot that no clone or reader depends on
    Rm {
        /// The snapshot
        #[arg(value_name = "VOLUME@SNAPSHOT", value_parser = parse_snapshot)]
        snapshot: (Name, Name),
    },
}

fn parse_snapshot(text: &str) -> Result<(Name, Name)> {
    match text.split_once('@') {
        Some((volume, snapshot)) => Ok((volume.parse()?, snapshot.parse()?)),
        None => anyhow::bail!("write it as VOLUME@SNAPSHOT"),
    }
}

impl Command {
    pub async fn run(self, context: &Context) -> Result<()> {
        let (volume, job, doing) = match self {
            Self::List { volume, format } => return list(context, &volume, format).await,
            Self::Create {
                snapshot: (volume, name),
            } => (volume, Job::CreateSnapshot(name), "storing the snapshot"),
            Self::Rm {
                snapshot: (volume, name),
            } => (volume, Job::RemoveSnapshot(name), "removing"),
        };
        let _spinner = progress::spinner(doing);
        context.run_job(&volume, job).await.map(drop)
    }
}

/// A snapshot, as `--json` promises it.
#[derive(Serialize)]
struct Summary {
    volume: Name,
    name: Name,
    created: Timestamp,
    size: u64,
}

async fn list(context: &Context, volume: &Name, format: Format) -> Result<()> {
    let catalog = context.catalog()?;
    let manifest = catalog.names().info(volume).await?.manifest;
    let snapshots = manifest.snapshots.into_iter().map(|snapshot| Summary {
        volume: volume.clone(),
        name: snapshot.name,
        created: snapshot.created,
        size: snapshot.size,
    });
    let columns: [Column<Summary>; _] = [
        ("NAME", |it| format!("{}@{}", it.volume, it.name)),
        ("SIZE", |it| Size(it.size).to_string()),
        ("CREATED", |it| output::time(it.created)),
    ];
    format.print(&Vec::from_iter(snapshots), |all| Table::of(all, &columns))
}
