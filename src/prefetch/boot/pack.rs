//! Builds a boot pack: copies of an image's frames, still compressed, in the order of a plan.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::{HashMap, HashSet};

use super::store::{BootStore, new_id};
use crate::cache::PackSource;
use crate::catalog::{Catalog, Result};
use crate::format::Layout;
use crate::format::object::{FrameRef, FrameTable, Object};
use crate::format::plan::{BLOCK_BYTES, Block, Blocks, Group, PackEntry, PackIndex};
use crate::format::record::ImageRecord;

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
    pub layout: Layout,
    /// By the objects' tags.
    tables: HashMap<u128, FrameTable>,
}

impl StoredImage {
    /// Knows no sizes until [`Self::measure`] is called.
    pub async fn open(catalog: &Catalog, image: &ImageRecord) -> Result<Self> {
        let layout = catalog
            .objects()
            .checkpoint(image.id, image.position)
            .await?
            .layout;
        Ok(Self {
            layout,
            tables: HashMap::new(),
        })
    }

    pub fn has_data(&self, block: Block) -> bool {
        self.layout.frames(block.bytes()).next().is_some()
    }

    /// Learns the sizes of these blocks.
    pub async fn measure(
        &mut self,
        catalog: &Catalog,
        blocks: impl Iterator<Item = Block>,
    ) -> Result<()> {
        let frames = blocks.flat_map(|block| self.layout.frames(block.bytes()));
        let objects: HashMap<_, _> = frames
            .map(|frame| (frame.object.tag, frame.object))
            .collect();
        self.tables = stream::iter(objects)
            .map(|(tag, object)| async move {
                catalog
                    .objects()
                    .frame_table(&object)
                    .await
                    .map(|t| (tag, t))
            })
            .buffer_unordered(2 * PARALLEL_STEPS)
            .try_collect()
            .await?;
        Ok(())
    }

    fn stored_len(&self, frame: &FrameRef) -> Option<u32> {
        let span = self
            .tables
            .get(&frame.object.tag)?
            .span(frame.index..frame.index + 1);
        Some((span.end - span.start) as u32)
    }

    /// The bytes that a block takes to download. One that was not measured counts as uncompressed.
    pub fn size(&self, block: Block) -> u32 {
        let frames = self.layout.frames(block.bytes());
        frames
            .map(|frame| self.stored_len(&frame).unwrap_or(frame.data_len() as u32))
            .sum()
    }

    /// Lays out the first group's frames, and then what each other group adds. They must have been measured.
    pub fn index(&self, groups: &[Group]) -> PackIndex {
        let blocks = groups
            .iter()
            .flat_map(|group| &group.bins[nearest_bin(group, USUAL_BANDWIDTH)].order);
        let mut packed = HashSet::new();
        let mut total = 0;
        let entries = blocks
            .flat_map(|&block| {
                self.layout
                    .frames(block.bytes())
                    .map(move |frame| (block, frame))
            })
            .filter(|(_, frame)| packed.insert(frame.id()))
            .filter_map(|(block, frame)| {
                Some(PackEntry {
                    block,
                    stored_len: self.stored_len(&frame)?,
                    frame,
                })
            })
            .take_while(|entry| {
                total += u64::from(entry.stored_len);
                total <= MAX_PACK_BYTES
            });
        PackIndex {
            id: new_id(),
            entries: entries.collect(),
        }
    }
}

/// Frames of one object that are fetched together, by ascending index, each with a value.
type Step<T> = (Arc<Object>, Vec<(u32, T)>);

/// Sorts frames into steps of bounded size.
pub fn steps<T: Clone>(frames: impl Iterator<Item = (FrameRef, T)>) -> Vec<Step<T>> {
    let mut by_object = BTreeMap::new();
    for (FrameRef { object, index }, value) in frames {
        let (_, wanted) = by_object
            .entry(object.tag)
            .or_insert_with(|| (object, BTreeMap::new()));
        wanted.insert(index, value);
    }
    let mut steps = Vec::new();
    for (object, wanted) in by_object.into_values() {
        let wanted: Vec<_> = wanted.into_iter().collect();
        steps.extend(
            wanted
                .chunks(FRAMES_A_STEP)
                .map(|step| (object.clone(), step.to_vec())),
        );
    }
    steps
}

/// Downloads and verifies the frames of an index, and returns the pack.
pub async fn build(catalog: &Catalog, index: &PackIndex) -> Result<Vec<u8>> {
    let header = index.header();
    let mut end = header.len();
    let steps = steps(index.entries.iter().map(|entry| {
        let start = end;
        end += entry.stored_len as usize;
        (entry.frame.clone(), start)
    }));
    let mut pack = vec![0; end];
    pack[..header.len()].copy_from_slice(&header);
    let mut fetched = stream::iter(steps)
        .map(|(object, wanted)| async move {
            let (indexes, starts): (Vec<u32>, Vec<usize>) = wanted.into_iter().unzip();
            catalog
                .objects()
                .stored_frames(&object, &indexes)
                .await
                .map(|frames| (starts, frames))
        })
        .buffer_unordered(PARALLEL_STEPS);
    while let Some((starts, frames)) = fetched.try_next().await? {
        for (start, stored) in starts.into_iter().zip(frames) {
            pack[start..][..stored.len()].copy_from_slice(&stored);
        }
    }
    Ok(pack)
}

/// The pack as the download scheduler takes it.
pub fn source(boot_store: &BootStore, index: &PackIndex) -> PackSource {
    PackSource {
        key: boot_store.pack_key(index.id),
        start: index.header().len() as u64,
        frames: index
            .entries
            .iter()
            .map(|entry| (entry.frame.clone(), entry.stored_len))
            .collect(),
    }
}

/// What each block of an image takes in the store. A hole takes nothing.
pub async fn frame_sizes(catalog: &Catalog, image: &ImageRecord) -> Result<Vec<u32>> {
    let blocks = Blocks::covering(0..image.size, BLOCK_BYTES);
    let mut stored = StoredImage::open(catalog, image).await?;
    stored.measure(catalog, blocks.clone()).await?;
    Ok(blocks.map(|block| stored.size(block)).collect())
}
