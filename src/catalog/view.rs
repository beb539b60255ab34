//! A fixed, read-only state of an image, a volume or a snapshot. It needs no owner, so it works
//! beside a writer on any host, whose collector it holds back until it is closed.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};

use super::error::{Error, Result};
use super::handle::{Catalog, READ_TRIES};
use super::keys;
use super::lease::Lease;
use super::recover::recover;
use super::source::{Resolved, Source};
use crate::format::checkpoint::Checkpoint;
use crate::format::object::Object;
use crate::format::record::{Heartbeat, Hold, Holder, ImageRef, Keeps, Manifest, VolumeRecord};
use crate::format::{Layout, Location, Name, Piece, Position, Sector, Token};
use crate::store::StoreError;

/// How many frames one step of a scan reads, and how many steps run at once: 48 MiB in all.
const SCAN_FRAMES: usize = 128;
const PARALLEL_SCANS: usize = 6;

pub struct View {
    catalog: Catalog,
    pub source: Resolved,
    /// In bytes.
    pub size: u64,
    pub state: Checkpoint,
    /// For a volume, the manifest that `state` was recovered under.
    pub(super) manifest: Option<Manifest>,
    hold: Option<Lease>,
}

fn reader(keeps: Keeps, snapshot: Option<Name>) -> impl Fn(Heartbeat) -> Hold {
    move |heartbeat| Hold {
        holder: Holder::Reader(heartbeat),
        keeps,
        snapshot: snapshot.clone(),
        ephemeral: None,
    }
}

async fn load_held(
    catalog: &Catalog,
    resolved: &Resolved,
    hold: Option<&Lease>,
) -> Result<(u64, Checkpoint, Option<Manifest>)> {
    let (stream, position, size) = match resolved {
        Resolved::Image(image) => (image.id, image.position, image.size),
        Resolved::Snapshot(volume, snapshot) => (volume.id, snapshot.position, snapshot.size),
        Resolved::Volume(volume) => {
            let (state, manifest) = recover_unclaimed(catalog, volume, hold).await?;
            return Ok((manifest.size, state, Some(manifest)));
        }
    };
    // A removal that began before the hold was written has not seen it.
    let (unchanged, state) = futures::join!(
        catalog.names().require_unchanged(resolved, None),
        catalog.objects().checkpoint(stream, position)
    );
    unchanged?;
    Ok((size, state?, None))
}

async fn recover_unclaimed(
    catalog: &Catalog,
    volume: &VolumeRecord,
    hold: Option<&Lease>,
) -> Result<(Checkpoint, Manifest)> {
    let mut tries = 1;
    loop {
        let checkpoints = catalog.objects().checkpoints(volume.id).await?;
        let manifest = catalog.names().manifest(volume).await?;
        let recovered = recover(catalog, volume, &manifest, &checkpoints).await;
        // A takeover may have put the run on another lineage, and a resize may have let it grow.
        let now = catalog.names().manifest(volume).await?;
        match recovered {
            Ok(recovered) if now.lineage == manifest.lineage => {
                if is_held(hold).await || !is_overtaken(catalog, &recovered.head, &now).await? {
                    return Ok((recovered.head, now));
                }
                if tries >= READ_TRIES {
                    return Err(Error::Invalid(format!(
                        "volume {} changes too quickly to be read without a hold; use credentials \
                         that may write to the store",
                        volume.name
                    )));
                }
                tries += 1;
            }
            // A prune that began before the hold was written can still delete under us.
            Err(error) if !error.is_damage() || tries >= READ_TRIES => return Err(error),
            _ => tries += 1,
        }
    }
}

async fn is_held(hold: Option<&Lease>) -> bool {
    match hold {
        Some(hold) => hold.is_unbroken().await,
        None => false,
    }
}

/// Whether a checkpoint lies beyond `head`. If so, the collector may have deleted the next object,
/// and the run that ended there is an old state that looks like the newest.
async fn is_overtaken(catalog: &Catalog, head: &Checkpoint, manifest: &Manifest) -> Result<bool> {
    let checkpoints = catalog.objects().checkpoints(head.stream).await?;
    let counts =
        |at: &Position| at.epoch > manifest.epoch || manifest.position_of(at.seq) == Some(*at);
    Ok((checkpoints.iter()).any(|at| at.seq > head.position.seq && counts(at)))
}

/// A run of sectors in one frame.
struct Part {
    start: Sector,
    frame: u32,
    bytes: Range<usize>,
}

/// The pieces of a layout that lie in one object: offset in it, disk address and length.
type Runs = (Arc<Object>, Vec<(u32, Sector, u64)>);

impl View {
    pub async fn open(catalog: &Catalog, source: &Source) -> Result<Self> {
        let resolved = catalog.names().resolve(source).await?;
        Self::open_resolved(catalog, source, resolved).await
    }

    /// Opens what `source` has been found to name.
    pub async fn open_resolved(
        catalog: &Catalog,
        source: &Source,
        resolved: Resolved,
    ) -> Result<Self> {
        let (stream, keeps, snapshot) = match &resolved {
            Resolved::Image(image) => (image.id, Keeps::Checkpoint(image.position), None),
            Resolved::Volume(volume) => (volume.id, Keeps::Since(Position::default()), None),
            Resolved::Snapshot(volume, snapshot) => (
                volume.id,
                Keeps::Checkpoint(snapshot.position),
                Some(snapshot.name.clone()),
            ),
        };
        let key = keys::hold(stream, Token::random().0);
        let hold = match Lease::take(catalog, key, reader(keeps, snapshot)).await {
            Err(Error::Store(StoreError::Refused(cause) | StoreError::Full(cause))) => {
                tracing::warn!(%source, cause, "reading without a hold; a collector may interrupt");
                None
            }
            other => Some(other?),
        };
        match load_held(catalog, &resolved, hold.as_ref()).await {
            Ok((size, state, manifest)) => Ok(Self {
                catalog: catalog.clone(),
                source: resolved,
                size,
                state,
                manifest,
                hold,
            }),
            Err(error) => {
                if let Some(hold) = hold {
                    hold.end().await;
                }
                Err(error)
            }
        }
    }

    pub fn layout(&self) -> &Layout {
        &self.state.layout
    }

    /// The image that this is, or descends from.
    pub fn image(&self) -> Option<ImageRef> {
        match &self.source {
            Resolved::Image(image) => Some(ImageRef {
                name: image.name.clone(),
                id: image.id,
            }),
            Resolved::Volume(volume) | Resolved::Snapshot(volume, _) => volume.image.clone(),
        }
    }

    /// All data in a range, as runs of at most a frame with their addresses, in the order that is
    /// quickest to fetch. Whatever is left out is zeros.
    pub fn scan(&self, range: Range<Sector>) -> BoxStream<'_, Result<Vec<(Sector, Bytes)>>> {
        let mut by_object: BTreeMap<_, Runs> = BTreeMap::new();
        for piece in self.layout().pieces(range) {
            let object = piece.at.object;
            let (_, runs) = by_object
                .entry((object.stream, object.position))
                .or_insert_with(|| (Arc::clone(object), Vec::new()));
            runs.push((piece.at.offset, piece.start, piece.sectors));
        }
        stream::iter(by_object.into_values().flat_map(scan_steps))
            .map(|(object, parts)| self.read_parts(object, parts))
            .buffered(PARALLEL_SCANS)
            .boxed()
    }

    async fn read_parts(
        &self,
        object: Arc<Object>,
        parts: Vec<Part>,
    ) -> Result<Vec<(Sector, Bytes)>> {
        let by_frame = || parts.chunk_by(|a, b| a.frame == b.frame);
        let indexes: Vec<u32> = by_frame().map(|parts| parts[0].frame).collect();
        let frames = match self.catalog.objects().frames(&object, &indexes).await {
            Err(error @ Error::Missing { .. }) if !is_held(self.hold.as_ref()).await => {
                return Err(Error::Invalid(format!(
                    "{error}; this command has no hold or let it lapse, so the collector may have \
                     deleted that; run the command again"
                )));
            }
            other => other?,
        };
        let cut = by_frame().zip(&frames).flat_map(|(parts, frame)| {
            (parts.iter()).map(|part| (part.start, frame.slice(part.bytes.clone())))
        });
        Ok(cut.collect())
    }

    /// The bytes of a range. A fragmented volume reads far quicker through [`Self::scan`].
    pub async fn read(&self, range: Range<Sector>) -> Result<Vec<u8>> {
        let at = |sector: Sector| (sector.byte_offset() - range.start.byte_offset()) as usize;
        let mut out = vec![0; at(range.end)];
        let mut scan = self.scan(range.clone());
        while let Some(runs) = scan.try_next().await? {
            for (start, data) in runs {
                out[at(start)..][..data.len()].copy_from_slice(&data);
            }
        }
        Ok(out)
    }

    /// Lets the collector go on. Dropping the view does so only when the process ends, or in an hour.
    pub async fn close(self) {
        if let Some(hold) = self.hold {
            hold.end().await;
        }
    }
}

fn scan_steps((object, mut runs): Runs) -> Vec<(Arc<Object>, Vec<Part>)> {
    runs.sort_unstable();
    let mut steps: BTreeMap<usize, Vec<Part>> = BTreeMap::new();
    for (offset, start, sectors) in runs {
        let at = Location {
            object: &object,
            offset,
        };
        for piece in (Piece { start, sectors, at }).by_frame() {
            let (frame, from) = (piece.frame_index(), piece.frame_offset());
            let step = steps.entry(frame as usize / SCAN_FRAMES).or_default();
            step.push(Part {
                start: piece.start,
                frame,
                bytes: from..from + piece.byte_len(),
            });
        }
    }
    let steps = steps.into_values();
    steps.map(|parts| (Arc::clone(&object), parts)).collect()
}
