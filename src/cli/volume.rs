//! `volume ...`

use anyhow::{Context as _, Result, ensure};
use clap::{ArgGroup, Subcommand};
use futures::TryStreamExt;
use jiff::Timestamp;
use serde::Serialize;

use super::listing::Listing;
use super::output::{self, Column, Format, Table, or_dash};
use super::{Context, progress};
use crate::catalog::{self, Base, DeviceOptions, Source, VolumeInfo};
use crate::daemon::{DiskName, Job, VolumeStatus};
use crate::format::device::{SectorSize, Serial};
use crate::format::record::{Phase, StreamKind};
use crate::format::{Name, StreamId};
use crate::util::size::Size;
use crate::volume::Collected;

/// How many unreadable volumes the error of a listing describes.
const FAULTS_SHOWN: usize = 10;

#[derive(Subcommand)]
pub enum Command {
    /// Create a volume. No data is copied
    #[command(group(ArgGroup::new("base").args(["from", "size"]).required(true).multiple(true)))]
    Create {
        /// The new volume's name
        name: Name,
        /// Start as a clone of IMAGE or of VOLUME@SNAPSHOT
        #[arg(long, value_name = "SOURCE")]
        from: Option<Source>,
        /// Start blank at this size, such as 10G. With --from, grow the clone to it
        #[arg(long)]
        size: Option<Size>,
        /// The disk's serial number [default: its name, or the start of that and a hash]
        #[arg(long, value_name = "TEXT")]
        serial: Option<Serial>,
        /// The sector size that the guest is told [default: the source's, or 512]
        #[arg(long, value_name = "512|4096")]
        sector_size: Option<SectorSize>,
    },
    /// List the volumes, and the hosts that serve them
    List {
        /// Print only the names, which takes one request for each 1,000
        #[arg(long)]
        names: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Show a volume
    Show {
        /// The volume
        name: Name,
        #[command(flatten)]
        format: Format,
    },
    /// Remove a volume that is not attached, and has no snapshots
    Rm {
        /// The volume
        name: Name,
        /// Remove it even if another host holds it, or this host does and cannot store its writes
        #[arg(long)]
        force: bool,
    },
    /// Grow a volume. A running guest is told
    Resize {
        /// The volume
        name: Name,
        /// The new size, such as 20G
        size: Size,
    },
    /// Wait until every write so far is in the store
    Sync {
        /// The volume
        name: Name,
    },
    /// Reclaim the space of overwritten data, and of what interrupted commands left
    Gc {
        /// The volume
        name: Name,
        #[command(flatten)]
        format: Format,
    },
}

impl Command {
    pub async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Create {
                name,
                from,
                size,
                serial,
                sector_size,
            } => {
                let device = DeviceOptions {
                    serial,
                    sector_size,
                };
                let base = Base::of(from, size.map(|size| size.0));
                let base = base.context("pass --from or --size")?;
                catalog::create_volume_with(&context.catalog()?, &name, &base, device).await?;
                Ok(())
            }
            Self::List {
                names: true,
                format,
            } => list_names(context, format).await,
            Self::List { format, .. } => list(context, format).await,
            Self::Show { name, format } => show(context, &name, format).await,
            Self::Rm { name, force } => {
                let _spinner = progress::spinner("removing");
                remove(context, &name, force).await
            }
            Self::Resize { name, size } => {
                context.run_job(&name, Job::Resize(size.0)).await.map(drop)
            }
            Self::Sync { name } => {
                let _spinner = progress::spinner("storing");
                context.run_job(&name, Job::Sync).await.map(drop)
            }
            Self::Gc { name, format } => collect(context, &name, format).await,
        }
    }
}

async fn remove(context: &Context, name: &Name, force: bool) -> Result<()> {
    let (offline, daemon) = (context.offline()?, context.own_daemon());
    let disk = DiskName::from(name.clone());
    let is_stuck =
        |it: &VolumeStatus| it.name == disk && it.problem.is_some() && !it.activity.connected;
    if force && (daemon.status().await).is_ok_and(|status| status.volumes.iter().any(is_stuck)) {
        // The detach may fail, since the volume is then fenced, but it lets go all the same.
        return offline.remove_served(name, daemon.detach(disk, true)).await;
    }
    offline.remove(name, force).await
}

async fn collect(context: &Context, name: &Name, format: Format) -> Result<()> {
    #[derive(Serialize)]
    struct Report {
        #[serde(flatten)]
        collected: Collected,
        leftovers: u64,
    }
    let spinner = progress::spinner("collecting");
    let collected = context.run_job(name, Job::Collect).await?;
    super::pool::remove_abandoned_save(context).await;
    let report = Report {
        collected: collected.unwrap_or_default(),
        leftovers: catalog::sweep_thoroughly(&context.catalog()?).await?,
    };
    if let Err(error) = context.daemon().sweep_host().await
        && !error.is_not_served()
    {
        tracing::warn!(%error, "cannot erase the data of removed volumes from this host now");
    }
    drop(spinner);
    format.print(&report, |report| {
        let collected = report.collected;
        let (live, total) = (Size(collected.live_bytes), Size(collected.total_bytes));
        let mut table = Table::default();
        table.field("Live data", format!("{live} of {total}"));
        table.field("Data moved", Size(collected.moved_bytes));
        table.field("Objects deleted", collected.deleted_objects);
        table.field("Objects kept for others", collected.deferred_objects);
        table.field("Leftovers removed", report.leftovers);
        table
    })
}

/// A volume, as `--json` promises it.
#[derive(Serialize)]
struct Summary {
    name: Name,
    id: StreamId,
    created: Timestamp,
    size: u64,
    sector_size: u64,
    serial: Serial,
    from: Option<String>,
    image: Option<Name>,
    snapshots: Vec<Name>,
    /// The host that has claimed it.
    host: Option<String>,
    host_since: Option<Timestamp>,
    replica: bool,
}

impl From<VolumeInfo> for Summary {
    fn from(info: VolumeInfo) -> Self {
        let snapshots = info.manifest.snapshots.into_iter();
        Self {
            serial: info.record.serial_as(&info.record.name.clone().into()),
            sector_size: info.record.sector_size.bytes(),
            name: info.record.name,
            id: info.record.id,
            created: info.record.created,
            size: info.manifest.size,
            from: info.record.ancestry.first().map(ToString::to_string),
            image: info.record.image.map(|image| image.name),
            snapshots: snapshots.map(|snapshot| snapshot.name).collect(),
            host_since: info.holder.as_ref().map(|claim| claim.since),
            host: info.holder.map(|claim| claim.host.name),
            replica: info.manifest.phase == Phase::Replica,
        }
    }
}

impl Summary {
    fn state(&self) -> String {
        match &self.host {
            Some(host) => format!("served by {host}"),
            None if self.replica => "replica".to_owned(),
            None => "free".to_owned(),
        }
    }
}

async fn list_names(context: &Context, format: Format) -> Result<()> {
    let names = context.catalog()?.names().list(StreamKind::Volume).await?;
    match format.json {
        true => output::line(serde_json::to_string_pretty(&names)?),
        false => names.iter().try_for_each(output::line),
    }
}

async fn list(context: &Context, format: Format) -> Result<()> {
    let catalog = context.catalog()?;
    let columns: [Column<Summary>; _] = [
        ("NAME", |volume| volume.name.to_string()),
        ("SIZE", |volume| Size(volume.size).to_string()),
        ("FROM", |volume| or_dash(volume.from.as_ref())),
        ("SNAPSHOTS", |volume| volume.snapshots.len().to_string()),
        ("STATE", Summary::state),
    ];
    let mut listing = Listing::new(format, &columns);
    let mut infos = std::pin::pin!(catalog.names().volume_infos());
    let (mut faults, mut left_out) = (Vec::new(), 0);
    while let Some(info) = infos.try_next().await? {
        match info.map(Summary::from) {
            Ok(volume) => listing.push(&volume)?,
            Err(error) if faults.len() < FAULTS_SHOWN => faults.push(error.to_string()),
            Err(_) => left_out += 1,
        }
    }
    listing.finish()?;
    faults.extend((left_out > 0).then(|| format!("and {left_out} more")));
    ensure!(
        faults.is_empty(),
        "some volumes are left out: {}",
        faults.join("; ")
    );
    Ok(())
}

async fn show(context: &Context, name: &Name, format: Format) -> Result<()> {
    let catalog = context.catalog()?;
    let info = catalog.names().info(name).await?;
    format.print(&Summary::from(info), |volume| {
        let mut table = Table::default();
        table.field("Name", &volume.name);
        table.field("Id", volume.id);
        table.field("Created", output::time(volume.created));
        table.field("Size", Size(volume.size));
        table.field("Sector size", volume.sector_size);
        table.field("Serial", &volume.serial);
        table.field("From", or_dash(volume.from.as_ref()));
        table.field("Image", or_dash(volume.image.as_ref()));
        table.field("Snapshots", output::list(&volume.snapshots));
        table.field("State", volume.state());
        if let Some(since) = volume.host_since {
            table.field("Since", output::time(since));
        }
        table
    })
}
