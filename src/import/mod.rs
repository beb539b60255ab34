//! Makes an image from a disk image file, or from a snapshot.
//!
//! A producer finds the disk's data and hands it to the [`pipeline`] in disk order. The image is
//! sealed only after the producer has read and verified all of its input; on any error or
//! interruption what was uploaded is removed. Memory does not grow with the disk.
//!
//! The file is untrusted. Raw disks and fixed VHDs are read here. QEMU decodes the other formats,
//! but only after [`vet`] has found the file whole and pointing at no other.

mod archive;
mod chain;
mod detect;
mod download;
mod error;
mod input;
mod meter;
mod nbd;
mod pipeline;
mod qemu;
mod ranges;
mod raw;
mod read;
mod saved;
mod sector_size;
mod signatures;
mod spool;
mod stream;
mod tool;
mod unpack;
mod vet;

use std::sync::Arc;
use std::time::Duration;

use futures::{FutureExt, StreamExt, TryStreamExt};

pub use detect::{Compression, Format};
pub use error::{Error, Result};
pub use input::Input;
pub use meter::Digest;
pub use saved::{StoppedVm, save_state};

use crate::catalog::{self, Catalog, Source, View};
use crate::format::device::SectorSize;
use crate::format::plan::Plan;
use crate::format::record::{ImageRecord, Labels};
use crate::format::{Name, Sector};
use crate::prefetch::boot::{self, Matcher};
use crate::util::is_zero;
use crate::util::progress::Progress;
use pipeline::{CHUNK_BYTES, Sink};
use ranges::DataRanges;
use read::read_input;

/// A commit reads this much of the disk at a time, this many times at once.
const COMMIT_WINDOW_BYTES: u64 = 8 << 20;
const COMMIT_WINDOWS: usize = 4;

/// The image to make.
pub struct NewImage {
    pub name: Name,
    pub labels: Labels,
    /// `None` takes it from the partition table.
    pub sector_size: Option<SectorSize>,
    pub progress: Arc<dyn Progress>,
}

/// An image that has been made.
pub struct Made {
    pub image: ImageRecord,
    /// A provisional boot plan, from a relative or from the parent.
    pub plan: Option<Plan>,
}

/// How to read the input.
pub struct Options {
    /// `None` takes the format from the content. `Raw` takes any bytes as they are.
    pub format: Option<Format>,
    /// Of the input as it was published, before it is unpacked.
    pub digests: Vec<Digest>,
    /// The disk to take from an archive. `None` takes the only one.
    pub member: Option<String>,
    pub allow_external_files: bool,
    /// For how long a download that makes no progress is retried.
    pub retry_time: Duration,
}

/// What the input turned out to be.
pub struct Found {
    pub format: Format,
    pub compression: Option<Compression>,
    pub member: Option<String>,
}

/// Imports a disk image, unless `stop` ends first.
pub async fn import(
    catalog: &Catalog,
    input: Input,
    options: Options,
    image: NewImage,
    stop: impl Future<Output = ()>,
) -> Result<(Made, Found)> {
    let (stop, progress) = (stop.shared(), Arc::clone(&image.progress));
    progress.wait("looking for relatives");
    let matcher = tokio::select! {
        matcher = Matcher::prepare(catalog, &image.labels) => matcher.map(Some),
        () = stop.clone() => Ok(None),
    };
    // If the store is at fault, the import is about to say so itself.
    let matcher =
        matcher.inspect_err(|error| tracing::info!(%error, "importing without relatives"));
    let matcher = matcher.ok().flatten().map(Arc::new);
    let produce = async move |sink| {
        tokio::task::spawn_blocking(move || read_input(&input, &options, &sink)).await?
    };
    let (image, found) =
        pipeline::run(catalog, image, None, matcher.clone(), produce, stop.clone()).await?;
    let plan = match matcher {
        Some(matcher) => try_plan(matcher.publish(catalog, &image), &*progress, stop).await,
        None => None,
    };
    Ok((Made { image, plan }, found))
}

/// Copies a snapshot into an image that depends on nothing, unless `stop` ends first. The image
/// takes the labels that it lacks from the one that the volume came from.
pub async fn commit(
    catalog: &Catalog,
    source: &Source,
    mut image: NewImage,
    stop: impl Future<Output = ()>,
) -> Result<Made> {
    let (stop, progress) = (stop.shared(), Arc::clone(&image.progress));
    let view = View::open(catalog, source).await?;
    image.sector_size = Some(view.source.sector_size());
    let parent = view.image().map(|parent| parent.id);
    let matcher = Arc::new(Matcher::for_commit(view.layout(), parent));
    let copy = async {
        if let Some(parent) = view.image()
            && let Some(found) = catalog.names().find_image(&parent.name).await?
            && found.id == parent.id
        {
            let (own, mut inherited) = (image.labels, found.labels);
            inherited.tags.extend(own.tags);
            image.labels = Labels {
                family: own.family.or(inherited.family),
                owner: own.owner.or(inherited.owner),
                tags: inherited.tags,
            };
        }
        let produce = async |sink| read_view(&view, sink).await.map(|()| (view.size, ()));
        let matcher = Some(Arc::clone(&matcher));
        pipeline::run(catalog, image, view.image(), matcher, produce, stop.clone()).await
    };
    let copied = copy.await;
    view.close().await;
    let (image, ()) = copied?;
    let plan = async {
        matcher.publish(catalog, &image).await?;
        boot::inherit(catalog, &image).await
    };
    let plan = try_plan(plan, &*progress, stop).await;
    Ok(Made { image, plan })
}

/// The image is complete whether or not it gets a plan, so a failure is only logged.
async fn try_plan(
    plan: impl Future<Output = catalog::Result<Option<Plan>>>,
    progress: &dyn Progress,
    stop: impl Future<Output = ()>,
) -> Option<Plan> {
    progress.wait("building the boot pack");
    let outcome = tokio::select! {
        outcome = plan => outcome,
        () = stop => Ok(None),
    };
    outcome
        .inspect_err(|error| tracing::warn!(%error, "the image has no provisional plan"))
        .ok()?
}

async fn read_view(view: &View, sink: Sink) -> Result<()> {
    // Reading across a small hole costs less than another request.
    let mut data = DataRanges::bridging(view.size, CHUNK_BYTES as u64);
    for piece in view.layout().pieces(Sector::covering(0..view.size)) {
        data.add(piece.start.byte_offset()..(piece.start + piece.sectors).byte_offset());
    }
    sink.progress().stage("committing", Some(data.bytes()));
    let mut windows = futures::stream::iter(data.split(COMMIT_WINDOW_BYTES))
        .map(async |window| {
            let bytes = view.read(Sector::covering(window.clone())).await?;
            Ok::<_, Error>((window.start, bytes))
        })
        .buffered(COMMIT_WINDOWS);
    while let Some((start, window)) = windows.try_next().await? {
        for (offset, chunk) in (start..)
            .step_by(CHUNK_BYTES)
            .zip(window.chunks(CHUNK_BYTES))
        {
            let chunk = chunk.to_vec();
            sink.submit(offset, move || Ok(chunk)).await?;
        }
        sink.progress().advance(window.len() as u64);
    }
    Ok(())
}
