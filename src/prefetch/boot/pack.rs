//! Builds a boot pack: copies of an image's frames, still compressed, in the order of a plan.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::{HashMap, HashSet};

use super::reads::Boot;
use super::store::{BootStore, new_id};
use crate::cache::PackSource;
use crate::catalog::{Catalog, Result};
use crate::format::Layout;
use crate::format::object::{FrameRef, FrameTable, Object};
use crate::format::plan::{BLOCK_BYTES, Block, Blocks, Group, PackEntry, PackIndex};
use crate::format::record::ImageRecord;
use crate::format::trace::Trace;

/// The bandwidth that is assumed until one is measured, and that packs are laid out for. On a much
/// faster link the order hardly matters.
pub const USUAL_BANDWIDTH: f64 = 10e6;
/// A pack is built in memory. What a plan wants beyond this is fetched from the image's objects.
const MAX_PACK_BYTES: u64 = 256 << 20;
const FRAMES_A_STEP: usize = 128;
const PARALLEL_STEPS: usize = 8;

/// The factor between a bin's bandwidth and this one.
pub fn remoteness(group: &Group, bin: usize, bandwidth: f64) -> f64 {
    let ratio = group.bins[bin].tuning.bytes_per_second as f64 / bandwidth;
    ratio.max(ratio.recip())
}

pub fn nearest_bin(group: &Group, bandwidth: f64) -> usize {
    let remoteness = |&bin: &usize| remoteness(group, bin, bandwidth);
    (0..group.bins.len())
        .min_by(|a, b| remoteness(a).total_cmp(&remoteness(b)))
        .unwrap_or(0)
}

/// Where an image's blocks are stored, and what they take there.
pub struct StoredImage {
    layout: Layout,
    /// By the objects' tags.
    tables: HashMap<u128, FrameTable>,
}

impl StoredImage {
    /// Knows no sizes until [`Self::measure`] is called.
    pub async fn open(catalog: &Catalog, image: &ImageRecord) -> Result<Self> {
        let (objects, tables) = (catalog.objects(), HashMap::new());
        let layout = objects.checkpoint(image.id, image.position).await?.layout;
        Ok(Self { layout, tables })
    }

    /// An image's frames are aligned to its disk, so a block is one frame or a hole.
    pub fn frame(&self, block: Block) -> Option<FrameRef> {
        self.layout.frames(block.bytes()).next()
    }

    /// A boot whose order leaves out the image's holes.
    pub fn boot(&self, trace: &Trace) -> Boot {
        let mut boot = Boot::of(trace);
        boot.order.retain(|&block| self.frame(block).is_some());
        boot
    }

    /// Learns the sizes of these blocks.
    pub async fn measure(&mut self, catalog: &Catalog, blocks: Vec<Block>) -> Result<()> {
        let frames = blocks.into_iter().filter_map(|block| self.frame(block));
        let objects: HashMap<_, _> = frames.map(|f| (f.object.tag, f.object)).collect();
        let tables = stream::iter(objects).map(|(tag, object)| async move {
            Ok((tag, catalog.objects().frame_table(&object).await?))
        });
        let tables: Result<_> = tables
            .buffer_unordered(2 * PARALLEL_STEPS)
            .try_collect()
            .await;
        self.tables = tables?;
        Ok(())
    }

    fn stored_len(&self, frame: &FrameRef) -> Option<u32> {
        let table = self.tables.get(&frame.object.tag)?;
        let span = table.span(frame.index..frame.index + 1);
        Some((span.end - span.start) as u32)
    }

    /// The bytes that a block takes to download. One that was not measured counts as uncompressed.
    pub fn size(&self, block: Block) -> u32 {
        let size = |frame| self.stored_len(&frame).unwrap_or(frame.data_len() as u32);
        self.frame(block).map_or(0, size)
    }

    /// Lays out the first group's frames, and then what each other group adds. They must have been measured.
    pub fn index(&self, groups: &[Group]) -> PackIndex {
        let (mut entries, mut packed, mut total) = (Vec::new(), HashSet::new(), 0);
        for group in groups {
            for &block in &group.bins[nearest_bin(group, USUAL_BANDWIDTH)].order {
                if let Some(frame) = self.frame(block).filter(|frame| packed.insert(frame.id()))
                    && let Some(stored_len) = self.stored_len(&frame)
                {
                    total += u64::from(stored_len);
                    let entry = PackEntry {
                        block,
                        frame,
                        stored_len,
                    };
                    entries.extend((total <= MAX_PACK_BYTES).then_some(entry));
                }
            }
        }
        let id = new_id();
        PackIndex { id, entries }
    }
}

/// Downloads frames in steps of bounded size, and passes each to `take` with its value. `get`
/// fetches frames of one object, by ascending index.
pub async fn download<T: Copy, D, F: Future<Output = Result<Vec<D>>>>(
    frames: Vec<(FrameRef, T)>,
    get: impl Fn(Arc<Object>, Vec<u32>) -> F,
    mut take: impl FnMut(T, D),
) -> Result<()> {
    let key = |(frame, _): &(FrameRef, T)| (frame.object.tag, frame.index);
    let sorted: BTreeMap<_, _> = frames.into_iter().map(|item| (key(&item), item)).collect();
    let sorted: Vec<_> = sorted.into_values().collect();
    let mut steps = Vec::new();
    for of_object in sorted.chunk_by(|a, b| a.0.object.tag == b.0.object.tag) {
        for step in of_object.chunks(FRAMES_A_STEP) {
            let (indexes, values): (_, Vec<T>) =
                step.iter().map(|(f, value)| (f.index, *value)).unzip();
            let data = get(Arc::clone(&step[0].0.object), indexes);
            steps.push(async { data.await.map(|data| values.into_iter().zip(data)) });
        }
    }
    let mut fetched = stream::iter(steps).buffer_unordered(PARALLEL_STEPS);
    while let Some(step) = fetched.try_next().await? {
        step.for_each(|(value, data)| take(value, data));
    }
    Ok(())
}

/// Downloads and verifies the frames of an index, and returns the pack.
pub async fn build(catalog: &Catalog, index: &PackIndex) -> Result<Vec<u8>> {
    let (mut pack, mut frames) = (index.header(), Vec::new());
    pack.reserve_exact(index.frame_bytes() as usize);
    for entry in &index.entries {
        frames.push((entry.frame.clone(), pack.len()));
        pack.resize(pack.len() + entry.stored_len as usize, 0);
    }
    let get = |object: Arc<Object>, at: Vec<u32>| async move {
        catalog.objects().stored_frames(&object, &at).await
    };
    download(frames, get, |start, stored| {
        pack[start..][..stored.len()].copy_from_slice(&stored)
    })
    .await?;
    Ok(pack)
}

/// The pack as the download scheduler takes it.
pub fn source(boot_store: &BootStore, index: &PackIndex) -> PackSource {
    let frame = |entry: &PackEntry| (entry.frame.clone(), entry.stored_len);
    PackSource {
        key: boot_store.pack_key(index.id),
        start: index.header().len() as u64,
        frames: index.entries.iter().map(frame).collect(),
    }
}

/// What each block of an image takes in the store. A hole takes nothing.
pub async fn frame_sizes(catalog: &Catalog, image: &ImageRecord) -> Result<Vec<u32>> {
    let blocks = Blocks::covering(0..image.size, BLOCK_BYTES);
    let mut stored = StoredImage::open(catalog, image).await?;
    stored.measure(catalog, blocks.clone().collect()).await?;
    Ok(blocks.map(|block| stored.size(block)).collect())
}
