//! `image train`, `image report` and `image trace ...`

use std::fs::{self, File};
use std::io::{BufWriter, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context as _, Result, ensure};
use clap::{Args, Subcommand};
use jiff::Timestamp;
use serde::Serialize;

use super::output::{self, Format, Table, or_dash};
use super::{Context, progress};
use crate::catalog::{self, Catalog};
use crate::daemon::stop_requested;
use crate::format::Name;
use crate::format::plan::{Basis, Group, Plan};
use crate::format::record::{ImageRecord, Labels};
use crate::format::trace::{About, Recording};
use crate::prefetch::boot;
use crate::prefetch::boot::record::csv;
use crate::prefetch::boot::{BootStore, Fitness, KEPT_BOOTS, Matcher, Settings, report};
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
    name: Name,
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
            frames: group.bins[0].order.len(),
        };
        Self {
            basis: plan.basis.clone(),
            created: plan.created,
            pack_frames: plan.pack.entries.len(),
            pack_bytes: plan.pack.frame_bytes(),
            groups: plan.groups.iter().map(group).collect(),
        }
    }
}

impl std::fmt::Display for PlanSummary {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", self.basis)?;
        if self.basis == Basis::Trained {
            let boots = self.groups.iter().map(|group| group.boots as usize).sum();
            write!(
                f,
                " on {} in {}",
                count(boots, "boot"),
                count(self.groups.len(), "group")
            )?;
        }
        write!(
            f,
            "; a pack of {}, {}",
            count(self.pack_frames, "frame"),
            Size(self.pack_bytes)
        )
    }
}

pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

impl Train {
    pub async fn run(self, context: &Context) -> Result<()> {
        let catalog = context.catalog()?;
        let image = catalog.names().image(&self.name).await?;
        let SearchArgs { fitness, seed } = self.search;
        let spinner = progress::spinner("Training");
        let plan = boot::train(
            &catalog,
            &image,
            Settings {
                fitness,
                seed,
                ..Settings::default()
            },
        )
        .await?;
        drop(spinner);
        self.format.print(&PlanSummary::from(&plan), |plan| {
            format!("{}: {plan}", image.name)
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
        match self {
            Self::List { name, format } => list(&open(context, &name).await?.2, format).await,
            Self::Add { name, files } => add(context, &name, &files).await,
            Self::Export { name, dir } => export(&open(context, &name).await?.2, &name, &dir).await,
            Self::Clear { name } => Ok(open(context, &name).await?.2.forget().await?),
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
            misses: measured.then(|| boot.missed.iter().filter(|&&missed| missed).count()),
            stall_seconds: measured.then(|| boot.stall_us() as f64 / 1e6),
            started: boot.about.started,
            source: boot.about.source,
            plan: boot.about.preload,
        }
    }
}

async fn list(boot_store: &BootStore, format: Format) -> Result<()> {
    format.print(
        &boot_store.boots(KEPT_BOOTS, BootSummary::from).await?,
        |boots| {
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
                    or_dash(boot.stall_seconds.map(|stall| format!("{stall:.2} s"))),
                    or_dash(boot.plan.as_ref()),
                ]);
            }
            table
        },
    )
}

/// Every file is checked before any is stored.
async fn add(context: &Context, name: &Name, files: &[PathBuf]) -> Result<()> {
    let (catalog, image, boot_store) = open(context, name).await?;
    let mut recordings = Vec::new();
    for (index, path) in files.iter().enumerate() {
        let trace = csv::read_file(path)?;
        ensure!(
            trace.reads().any(|read| read.offset < image.size),
            "{}: none of its requests reads image {name}, which is {}",
            path.display(),
            Size(image.size)
        );
        let source = path
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned();
        if files.len() - index <= KEPT_BOOTS {
            recordings.push(Recording {
                about: About {
                    source,
                    started: Timestamp::now(),
                    preload: None,
                },
                missed: vec![false; trace.events.len()],
                stalls: Vec::new(),
                trace,
            });
        }
    }
    if recordings.len() < files.len() {
        output::note(format_args!(
            "An image keeps {KEPT_BOOTS} boots; the last {KEPT_BOOTS} files were taken."
        ));
    }
    boot_store.add_boots(&recordings).await?;
    Ok(boot::require_alive(&catalog, &image).await?)
}

async fn export(boot_store: &BootStore, name: &Name, dir: &Path) -> Result<()> {
    let traces = boot_store
        .boots(KEPT_BOOTS, |boot| boot.unstalled())
        .await?;
    ensure!(!traces.is_empty(), "image {name} has no recorded boots");
    fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    for (number, trace) in (1u32..).zip(&traces) {
        let path = dir.join(format!("{name}-{number:03}.csv"));
        (File::create(&path).and_then(|file| csv::write_csv(trace, BufWriter::new(file))))
            .with_context(|| format!("cannot write {}", path.display()))?;
        output::line(path.display())?;
    }
    Ok(())
}

/// Looks for relatives whose boots an import could find in the new image. An import goes on without.
pub async fn find_relatives(catalog: &Catalog, labels: &Labels) -> Option<Arc<Matcher>> {
    let _spinner = progress::spinner("Looking for relatives");
    let matcher = Matcher::prepare(catalog, labels).await;
    // If the store is at fault, the import is about to say so itself.
    let matcher =
        matcher.inspect_err(|error| tracing::info!(%error, "importing without relatives"));
    matcher.ok().flatten().map(Arc::new)
}

/// Tries to give a new image a provisional plan. The image is sound whatever comes of it.
pub async fn provide(plan: impl Future<Output = catalog::Result<Option<Plan>>>) -> Result<()> {
    let spinner = progress::spinner("Building the boot pack");
    let outcome = tokio::select! {
        outcome = plan => outcome,
        _ = stop_requested()? => Ok(None),
    };
    drop(spinner);
    match outcome {
        Ok(Some(plan)) => output::note(format_args!(
            "provisional plan: {}",
            PlanSummary::from(&plan)
        )),
        Ok(None) => {}
        Err(error) => tracing::warn!(%error, "the image has no provisional plan"),
    }
    Ok(())
}
