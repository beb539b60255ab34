//! Builds a boot pack: copies of an image's frames, still compressed, in the order of a plan.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::{HashMap, HashSet};

use super::reads::{Boot, MAX_BLOCKS};
use super::store::{BootStore, new_id};
use crate::cache::PackSource;
use crate::catalog::{Catalog, Result, keys};
use crate::format::Layout;
use crate::format::object::{FrameRef, FrameTable, Object};
use crate::format::plan::{BLOCK_BYTES, Block, Blocks, Group, PackEntry, PackIndex};
use crate::format::record::ImageRecord;
use crate::format::trace::Trace;

/// The bandwidth that is assumed until one is measured, and that packs are laid out for. On a much
/// faster link the order hardly matters.
pub const USUAL_BANDWIDTH: f64 = 10e6;
/// How many objects have their frame tables in a pack, whether or not the plan reads them.
const OTHER_TABLES: usize = 256;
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
        let (mut entries, mut packed) = (Vec::new(), HashSet::new());
        for group in groups {
            for &block in &group.bins[nearest_bin(group, USUAL_BANDWIDTH)].order {
                if let Some(frame) = self.frame(block).filter(|frame| packed.insert(frame.id()))
                    && let Some(stored_len) = self.stored_len(&frame)
                {
                    entries.push(PackEntry {
                        block,
                        frame,
                        stored_len,
                    });
                }
            }
        }
        // What the groups want beyond this is fetched from the image's objects.
        entries.truncate(MAX_BLOCKS);
        let others = self.layout.live_objects().into_iter().take(OTHER_TABLES);
        let objects = entries.iter().map(|entry| entry.frame.object.clone());
        let objects: BTreeMap<_, _> = objects.chain(others).map(|o| (o.tag, o)).collect();
        PackIndex {
            id: new_id(),
            objects: objects.into_values().collect(),
            entries,
        }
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

/// Builds a pack and stores it. One part at a time is in memory.
pub async fn store(catalog: &Catalog, boot_store: &BootStore, index: &PackIndex) -> Result<()> {
    for (part, entries) in index.parts().into_iter().enumerate() {
        let tables = copy_tables(catalog, index.tables(part)).await?;
        let bytes = build(catalog, index.header(), entries, &tables).await?;
        let key = boot_store.pack_key(index.id, part);
        catalog.store().put(&key, bytes.into()).await?;
    }
    Ok(())
}

/// A table is verified when it is used. One that is short is padded, so that the next can be found.
async fn copy_tables(catalog: &Catalog, objects: &[Arc<Object>]) -> Result<Vec<u8>> {
    let copies = stream::iter(objects.to_vec()).map(|object| async move {
        let (key, length) = (keys::object(&object), object.table_len());
        let read = catalog.store().read(&key, Some(0..length)).await;
        read.map(|bytes| {
            let mut table = bytes.to_vec();
            table.resize(length as usize, 0);
            table
        })
    });
    Ok(copies.buffered(2 * PARALLEL_STEPS).try_concat().await?)
}

/// Downloads and verifies the frames of one part, and puts them between its header and its tables.
async fn build(
    catalog: &Catalog,
    mut pack: Vec<u8>,
    entries: &[PackEntry],
    tables: &[u8],
) -> Result<Vec<u8>> {
    let (mut frames, mut end) = (Vec::new(), pack.len());
    for entry in entries {
        frames.push((entry.frame.clone(), end));
        end += entry.stored_len as usize;
    }
    pack.reserve_exact(end + tables.len());
    pack.resize(end, 0);
    pack.extend_from_slice(tables);
    let get = |object: Arc<Object>, at: Vec<u32>| async move {
        catalog.objects().stored_frames(&object, &at).await
    };
    download(frames, get, |start, stored| {
        pack[start..][..stored.len()].copy_from_slice(&stored)
    })
    .await?;
    Ok(pack)
}

/// The pack's parts, as the download scheduler takes them.
pub fn sources(boot_store: &BootStore, index: &PackIndex) -> Vec<PackSource> {
    let frame = |entry: &PackEntry| (entry.frame.clone(), entry.stored_len);
    let source = |(part, entries): (usize, &[PackEntry])| PackSource {
        key: boot_store.pack_key(index.id, part),
        start: index.header().len() as u64,
        frames: entries.iter().map(frame).collect(),
        tables: index.tables(part).to_vec(),
    };
    index.parts().into_iter().enumerate().map(source).collect()
}

/// What each block of an image takes in the store. A hole takes nothing.
pub async fn frame_sizes(catalog: &Catalog, image: &ImageRecord) -> Result<Vec<u32>> {
    let blocks = Blocks::covering(0..image.size, BLOCK_BYTES);
    let mut stored = StoredImage::open(catalog, image).await?;
    stored.measure(catalog, blocks.clone().collect()).await?;
    Ok(blocks.map(|block| stored.size(block)).collect())
}
