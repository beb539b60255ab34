//! `image train`, `image warm`, `image report` and `image trace ...`

use std::fs;
use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::{Context as _, Result};
use clap::{Args, Subcommand};
use jiff::Timestamp;
use serde::Serialize;

use super::output::{self, Format, Table, count, or_dash, seconds};
use super::{Context, progress};
use crate::catalog::Catalog;
use crate::format::Name;
use crate::format::plan::{Basis, Group, Plan};
use crate::format::record::ImageRecord;
use crate::format::trace::Recording;
use crate::prefetch::boot::record::files;
use crate::prefetch::boot::{self, BootStore, Fitness, KEPT_BOOTS, Settings, report};
use crate::util::size::Size;

/// How the score's weights are searched for.
#[derive(Args, Clone, Copy)]
pub struct SearchArgs {
    /// What the search for weights aims at
    #[arg(long, value_enum, default_value_t)]
    pub fitness: Fitness,
    /// The same seed and traces give the same result
    #[arg(long, default_value_t = 0)]
    pub seed: u64,
}

#[derive(Args)]
pub struct Train {
    /// The image
    pub name: Name,
    #[command(flatten)]
    search: SearchArgs,
    #[command(flatten)]
    format: Format,
}

/// A plan, as `--json` promises it.
#[derive(Serialize)]
pub struct PlanSummary {
    basis: Basis,
    created: Timestamp,
    pack_frames: usize,
    pack_bytes: u64,
    /// What training took the store's latency to be, if the boots measured it.
    latency_seconds: Option<f64>,
    groups: Vec<GroupSummary>,
}

#[derive(Serialize)]
struct GroupSummary {
    boots: u32,
    frames: usize,
}

impl From<&Plan> for PlanSummary {
    fn from(plan: &Plan) -> Self {
        let group = |group: &Group| GroupSummary {
            boots: group.boots,
            frames: group.blocks().len(),
        };
        Self {
            basis: plan.basis.clone(),
            created: plan.created,
            pack_frames: plan.pack.entries.len(),
            pack_bytes: plan.pack.frame_bytes(),
            latency_seconds: plan.latency_us.map(|micros| micros as f64 / 1e6),
            groups: plan.groups.iter().map(group).collect(),
        }
    }
}

impl std::fmt::Display for PlanSummary {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", self.basis)?;
        if self.basis == Basis::Trained {
            let boots: usize = self.groups.iter().map(|group| group.boots as usize).sum();
            let groups = count(self.groups.len(), "group");
            write!(f, " on {} in {groups}", count(boots, "boot"))?;
        }
        let frames = count(self.pack_frames, "frame");
        write!(f, "; a pack of {frames}, {}", Size(self.pack_bytes))
    }
}

impl Train {
    pub async fn run(self, context: &Context) -> Result<()> {
        let (catalog, image, _) = open(context, &self.name).await?;
        let SearchArgs { fitness, seed } = self.search;
        let settings = Settings {
            fitness,
            seed,
            ..Settings::default()
        };
        let spinner = progress::spinner("Training");
        let plan = boot::train(&catalog, &image, settings).await?;
        drop(spinner);
        self.format.print(&PlanSummary::from(&plan), |plan| {
            format!("{}: {plan}", image.name)
        })
    }
}

#[derive(Args)]
pub struct Warm {
    /// The image
    name: Name,
    /// Fetch the whole image, and not only what its boots read
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    format: Format,
}

impl Warm {
    pub async fn run(self, context: &Context) -> Result<()> {
        let spinner = progress::spinner("Fetching");
        let daemon = context.daemon();
        let warmed = daemon.warm_image(self.name.clone(), self.all).await?;
        drop(spinner);
        self.format.print(&warmed, |warmed| {
            let cached = Size(warmed.cached_bytes);
            let downloaded = Size(warmed.downloaded_bytes);
            format!(
                "{}: {cached} in the cache, {downloaded} downloaded",
                self.name
            )
        })
    }
}

#[derive(Args)]
pub struct Report {
    name: Name,
    /// Write the page to this file [default: standard output, or NAME.html if that is a terminal]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
}

impl Report {
    pub async fn run(self, context: &Context) -> Result<()> {
        let (_, image, boot_store) = open(context, &self.name).await?;
        let (plan, boots) =
            futures::try_join!(boot_store.plan(), boot_store.boots(KEPT_BOOTS, |boot| boot))?;
        let page = report::render(&image, plan.as_ref(), &boots);
        let beside = || {
            std::io::stdout()
                .is_terminal()
                .then(|| format!("{}.html", image.name).into())
        };
        let Some(path) = self.output.or_else(beside) else {
            return output::line(page);
        };
        fs::write(&path, page).with_context(|| format!("cannot write {}", path.display()))?;
        output::line(path.display())
    }
}

#[derive(Subcommand)]
pub enum Trace {
    /// List an image's recorded boots, oldest first
    List {
        name: Name,
        #[command(flatten)]
        format: Format,
    },
    /// Add boots from CSV files with the columns time_us,op,offset,length
    Add {
        name: Name,
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
    },
    /// Write each boot to DIR/NAME-NUMBER.csv, with the time it waited for the store taken out
    Export { name: Name, dir: PathBuf },
    /// Forget an image's boots, its plan and its packs
    Clear { name: Name },
}

impl Trace {
    pub async fn run(self, context: &Context) -> Result<()> {
        let (Self::List { name, .. }
        | Self::Add { name, .. }
        | Self::Export { name, .. }
        | Self::Clear { name }) = &self;
        let (catalog, image, store) = open(context, name).await?;
        match self {
            Self::List { format, .. } => {
                let boots = store.boots(KEPT_BOOTS, BootSummary::from).await?;
                format.print(&boots, |boots| boot_table(boots))
            }
            Self::Add { files, .. } => {
                files::add(&catalog, &image, &files).await?;
                if files.len() > KEPT_BOOTS {
                    output::note(format_args!(
                        "An image keeps {KEPT_BOOTS} boots; the last {KEPT_BOOTS} files were taken."
                    ));
                }
                Ok(())
            }
            Self::Export { dir, .. } => {
                let paths = files::export(&catalog, &image, &dir).await?;
                paths
                    .iter()
                    .try_for_each(|path| output::line(path.display()))
            }
            Self::Clear { .. } => Ok(store.forget().await?),
        }
    }
}

async fn open(context: &Context, name: &Name) -> Result<(Catalog, ImageRecord, BootStore)> {
    let catalog = context.catalog()?;
    let image = catalog.names().image(name).await?;
    let boot_store = BootStore::of(&catalog, image.id);
    Ok((catalog, image, boot_store))
}

/// A boot, as `--json` promises it. What only a daemon measures is absent for one from a file.
#[derive(Serialize)]
struct BootSummary {
    started: Timestamp,
    source: String,
    reads: usize,
    plan: Option<String>,
    misses: Option<usize>,
    stall_seconds: Option<f64>,
}

impl From<Recording> for BootSummary {
    fn from(boot: Recording) -> Self {
        let measured = boot.about.preload.is_some();
        Self {
            reads: boot.trace.reads().count(),
            misses: measured.then(|| boot.misses()),
            stall_seconds: measured.then(|| boot.stall_us() as f64 / 1e6),
            started: boot.about.started,
            source: boot.about.source,
            plan: boot.about.preload,
        }
    }
}

fn boot_table(boots: &[BootSummary]) -> Table {
    let mut table = Table::new(&[
        "BOOT", "STARTED", "SOURCE", "READS", "MISSES", "STALL", "PLAN",
    ]);
    for (number, boot) in (1..).zip(boots) {
        table.row([
            u32::to_string(&number),
            output::time(boot.started),
            boot.source.clone(),
            boot.reads.to_string(),
            or_dash(boot.misses),
            or_dash(boot.stall_seconds.map(seconds)),
            or_dash(boot.plan.as_ref()),
        ]);
    }
    table
}
