//! `image import` and `image commit`

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use clap::Args;

use super::progress::Stages;
use super::train::PlanSummary;
use super::{Context, output};
use crate::catalog::Source;
use crate::daemon::stop_requested;
use crate::format::Name;
use crate::format::device::SectorSize;
use crate::format::record::Labels;
use crate::import::{self, Digest, Format, Input, Made, NewImage, Options};
use crate::util::size::Size;

const MAX_LABEL_BYTES: usize = 1024;
const MAX_TAGS: usize = 256;

#[derive(Args)]
pub struct Import {
    /// A file, a block device, an http(s) URL, or - for standard input. It may be compressed, and
    /// may be a tar, OVA, Vagrant box or zip that holds the disk
    file: PathBuf,
    /// The new image's name
    name: Name,
    /// The file's format; raw takes any bytes as they are [default: found from the content]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    /// Make no image unless the file, as it is before unpacking, has this digest
    #[arg(long, value_name = "HEX", value_parser = Digest::sha256)]
    sha256: Option<Digest>,
    /// The same, with SHA-512
    #[arg(long, value_name = "HEX", value_parser = Digest::sha512)]
    sha512: Option<Digest>,
    /// The disk to take from an archive that holds several
    #[arg(long, value_name = "PATH")]
    member: Option<String>,
    /// The sector size that the disk was made for [default: found from its partition table]
    #[arg(long, value_name = "512|4096")]
    sector_size: Option<SectorSize>,
    /// Read the backing files, data file or VMDK extents that the image names. It can name any
    /// file of this host, so allow this only for an image that you trust
    #[arg(long)]
    allow_external_files: bool,
    /// Give a download up when it has been failing for this long
    #[arg(long, value_name = "SECONDS", default_value_t = 300)]
    retry_seconds: u32,
    #[command(flatten)]
    labels: LabelArgs,
}

#[derive(Args)]
pub struct Commit {
    /// The snapshot to copy
    #[arg(value_name = "VOLUME@SNAPSHOT")]
    snapshot: Source,
    /// The new image's name. It starts with the labels of the image that the volume came from
    name: Name,
    #[command(flatten)]
    labels: LabelArgs,
}

#[derive(Args)]
struct LabelArgs {
    /// The line of images that this is a version of, such as debian-12. Until an image is trained,
    /// it is preloaded from the boots of its relatives
    #[arg(long)]
    family: Option<String>,
    /// The team or user that the image belongs to
    #[arg(long)]
    owner: Option<String>,
    /// Any other label; may be repeated
    #[arg(long = "tag", value_name = "KEY=VALUE", value_parser = parse_tag)]
    tags: Vec<(String, String)>,
}

impl LabelArgs {
    fn image(self, name: Name, progress: &Arc<Stages>) -> Result<NewImage> {
        let tags = self.tags.iter().flat_map(|(key, value)| [key, value]);
        let texts = self.family.iter().chain(&self.owner).chain(tags);
        let longest = texts.map(String::len).max().unwrap_or(0);
        ensure!(
            longest <= MAX_LABEL_BYTES,
            "a label is over the limit of {MAX_LABEL_BYTES} bytes"
        );
        ensure!(
            self.tags.len() <= MAX_TAGS,
            "there are over {MAX_TAGS} tags"
        );
        let labels = Labels {
            family: self.family,
            owner: self.owner,
            tags: self.tags.into_iter().collect(),
        };
        Ok(NewImage {
            name,
            labels,
            sector_size: None,
            progress: progress.clone(),
        })
    }
}

impl Import {
    pub async fn run(self, context: &Context) -> Result<()> {
        let input = Input::parse(self.file).context("invalid URL")?;
        let options = Options {
            format: self.format,
            digests: self.sha256.into_iter().chain(self.sha512).collect(),
            member: self.member,
            allow_external_files: self.allow_external_files,
            retry_time: Duration::from_secs(self.retry_seconds.into()),
        };
        let (catalog, progress) = (context.catalog()?, Arc::new(Stages::default()));
        let image = NewImage {
            sector_size: self.sector_size,
            ..self.labels.image(self.name, &progress)?
        };
        let imported =
            import::import(&catalog, input.clone(), options, image, stop_requested()?).await;
        progress.clear();
        let (made, found) = imported.with_context(|| format!("cannot import {input}"))?;
        let mut origin = found.format.to_string();
        origin.extend(found.compression.map(|how| format!(" ({how})")));
        origin.extend(found.member.map(|name| format!(" member {name:?}")));
        report("imported", made, &origin)
    }
}

impl Commit {
    pub async fn run(self, context: &Context) -> Result<()> {
        let source = self.snapshot;
        let Source::Snapshot(..) = source else {
            bail!("{source} is not VOLUME@SNAPSHOT; see `foreblk snapshot create`");
        };
        let (catalog, progress) = (context.catalog()?, Arc::new(Stages::default()));
        let image = self.labels.image(self.name, &progress)?;
        let committed = import::commit(&catalog, &source, image, stop_requested()?).await;
        progress.clear();
        let made = committed.with_context(|| format!("cannot commit {source}"))?;
        report("committed", made, &source.to_string())
    }
}

fn report(verb: &str, Made { image, plan }: Made, origin: &str) -> Result<()> {
    if let Some(plan) = plan.as_ref().map(PlanSummary::from) {
        output::note(format_args!("provisional plan: {plan}"));
    }
    if !image.sector_size.is_default() {
        output::note("it has 4096-byte sectors, which SeaBIOS cannot boot from; use UEFI");
    }
    output::line(format_args!(
        "{verb} {} from {origin}: a disk of {}, with {} of data stored as {}",
        image.name,
        Size(image.size),
        Size(image.data_bytes),
        Size(image.stored_bytes),
    ))
}

fn parse_tag(text: &str) -> Result<(String, String)> {
    match text.split_once('=') {
        Some((key, value)) if !key.is_empty() => Ok((key.into(), value.into())),
        _ => bail!("a tag is KEY=VALUE"),
    }
}
