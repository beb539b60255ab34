//! `image ...`

use std::collections::BTreeMap;

use anyhow::{Context as _, Result};
use clap::Subcommand;
use jiff::Timestamp;
use serde::Serialize;

use super::Context;
use super::output::{self, Column, Format, Table, or_dash};
use super::train::{self, PlanSummary};
use crate::catalog;
use crate::daemon::{StateDir, erase_removed};
use crate::format::record::ImageRecord;
use crate::format::{Name, StreamId};
use crate::prefetch::boot::BootStore;
use crate::util::size::Size;

#[derive(Subcommand)]
pub enum Command {
    /// Make an image from a raw, qcow2, VMDK, VHD, VHDX or VDI disk
    Import(super::import::Import),
    /// Make an image from a snapshot, as a copy that does not depend on the volume
    Commit(super::import::Commit),
    /// List the images
    List(Format),
    /// Show an image, and what depends on it
    Show {
        /// The image
        name: Name,
        #[command(flatten)]
        format: Format,
    },
    /// Remove an image that no volume depends on, and its saved state
    Rm {
        /// The image
        name: Name,
    },
    /// Make an image's boot plan and pack from its recorded boots
    Train(train::Train),
    /// Boot throwaway clones of an image under QEMU, and then train it
    Pretrain(super::pretrain::Pretrain),
    /// Fetch an image's boot, or all of it, into this host's cache
    Warm(train::Warm),
    /// Write an HTML page on an image's boots and its plan
    Report(train::Report),
    /// List, add, export and clear an image's recorded boots
    #[command(subcommand)]
    Trace(train::Trace),
}

impl Command {
    pub async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Import(command) => command.run(context).await,
            Self::Commit(command) => command.run(context).await,
            Self::List(format) => list(context, format).await,
            Self::Show { name, format } => show(context, &name, format).await,
            Self::Rm { name } => remove(context, &name).await,
            Self::Train(command) => command.run(context).await,
            Self::Pretrain(command) => command.run(context).await,
            Self::Warm(command) => command.run(context).await,
            Self::Report(command) => command.run(context).await,
            Self::Trace(command) => command.run(context).await,
        }
    }
}

/// An image, as `--json` promises it.
#[derive(Serialize)]
struct Summary {
    name: Name,
    id: StreamId,
    created: Timestamp,
    size: u64,
    sector_size: u64,
    data_bytes: u64,
    stored_bytes: u64,
    family: Option<String>,
    owner: Option<String>,
    tags: BTreeMap<String, String>,
    parent: Option<Name>,
}

impl From<ImageRecord> for Summary {
    fn from(image: ImageRecord) -> Self {
        Self {
            name: image.name,
            id: image.id,
            created: image.created,
            size: image.size,
            sector_size: image.sector_size.bytes(),
            data_bytes: image.data_bytes,
            stored_bytes: image.stored_bytes,
            family: image.labels.family,
            owner: image.labels.owner,
            tags: image.labels.tags,
            parent: image.parent.map(|parent| parent.name),
        }
    }
}

#[derive(Serialize)]
struct Details {
    #[serde(flatten)]
    image: Summary,
    used_by: Vec<String>,
    boots: usize,
    plan: Option<PlanSummary>,
}

async fn remove(context: &Context, name: &Name) -> Result<()> {
    let removed = catalog::remove_image_and_state(&context.catalog()?, name).await?;
    let state_dir = StateDir::new(&context.state_dir);
    for stream in removed {
        erase_removed(&state_dir, stream).await;
    }
    Ok(())
}

async fn list(context: &Context, format: Format) -> Result<()> {
    let found = context.catalog()?.names().all_images().await?;
    let damage = found.iter().find_map(|image| image.as_ref().err().cloned());
    let images = Vec::from_iter(found.into_iter().flatten().map(Summary::from));
    let columns: [Column<Summary>; _] = [
        ("NAME", |image| image.name.to_string()),
        ("SIZE", |image| Size(image.size).to_string()),
        ("STORED", |image| Size(image.stored_bytes).to_string()),
        ("FAMILY", |image| or_dash(image.family.as_ref())),
        ("CREATED", |image| output::time(image.created)),
    ];
    format.print(&images, |images| Table::of(images, &columns))?;
    damage.map_or(Ok(()), |error| {
        Err(error).context("some images are left out")
    })
}

async fn show(context: &Context, name: &Name, format: Format) -> Result<()> {
    let catalog = context.catalog()?;
    let image = catalog.names().image(name).await?;
    let boot_store = BootStore::of(&catalog, image.id);
    let used_by = match format.json {
        true => catalog.holds().all_users(image.id).await?,
        false => catalog.holds().users(image.id, None).await?,
    };
    let details = Details {
        boots: boot_store.boot_count().await?,
        plan: boot_store.plan().await?.as_ref().map(PlanSummary::from),
        used_by,
        image: image.into(),
    };
    format.print(&details, |details| {
        let Details { image, used_by, .. } = details;
        let tags = image.tags.iter();
        let mut table = Table::default();
        table.field("Name", &image.name);
        table.field("Id", image.id);
        table.field("Created", output::time(image.created));
        table.field("Size", Size(image.size));
        table.field("Sector size", image.sector_size);
        table.field("Data", Size(image.data_bytes));
        table.field("Stored", Size(image.stored_bytes));
        table.field("Family", or_dash(image.family.as_ref()));
        table.field("Owner", or_dash(image.owner.as_ref()));
        table.field("Tags", output::list(tags.map(|(k, v)| format!("{k}={v}"))));
        table.field("Parent", or_dash(image.parent.as_ref()));
        table.field("Used by", output::list(used_by));
        table.field("Boots", details.boots);
        table.field("Plan", or_dash(details.plan.as_ref()));
        table
    })
}
