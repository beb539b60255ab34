//! Which pages of a snapshot differ from an earlier snapshot, for incremental backups.
//!
//! Objects never change, so a sector that maps to the same place in both is the same. One that maps
//! elsewhere may have been written, or only moved by the collector, and the store keeps no lasting
//! record of which. So its data is compared. A page counts as unchanged only if one of those two
//! tests shows it to be.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::oneshot;

use super::Volume;
use super::disk::VirtualDisk;
use super::survey::{PAGE_BYTES, Survey, whole_pages};
use crate::catalog::Result;
use crate::format::cast::to_usize;
use crate::format::extent_map::{CONSTANT, ExtentMap, Mapping};
use crate::format::object::FrameRef;
use crate::format::record::{Snapshot, VolumeRecord};
use crate::format::{FRAME_BYTES, FrameId, Layout, Name, Piece, Position, SECTOR_BYTES, Sector};
use crate::uring::blocking;

/// One step of a comparison reads this many frames at once: 16 MiB.
const STEP_FRAMES: usize = 256;
/// What has been compared is forgotten when it takes this much memory.
const MAX_KNOWN_BYTES: usize = 16 << 20;

const SAME: u64 = CONSTANT;
const CHANGED: u64 = CONSTANT | 1;

/// A snapshot that is being served, and its way to the snapshots before it.
#[derive(Clone)]
pub struct History {
    disk: Arc<VirtualDisk>,
    volume: VolumeRecord,
    snapshot: Name,
}

impl History {
    /// `served` is the snapshot of that name.
    pub fn new(served: &Volume, snapshot: &Name) -> Self {
        Self {
            disk: Arc::clone(&served.disk),
            volume: served.record().clone(),
            snapshot: snapshot.clone(),
        }
    }

    /// Oldest first.
    pub async fn earlier(&self) -> Result<Vec<Snapshot>> {
        let names = self.disk.host.catalog.names();
        let mut snapshots = names.manifest(&self.volume).await?.snapshots;
        let own = snapshots.iter().position(|s| s.name == self.snapshot);
        snapshots.truncate(own.unwrap_or(0));
        Ok(snapshots)
    }

    pub fn changes_since(&self, earlier: &Snapshot) -> Changes {
        Changes {
            history: self.clone(),
            since: earlier.position,
            then: None,
            known: ExtentMap::default(),
        }
    }
}

/// A comparison of two snapshots, made a step at a time as it is asked for.
///
/// It takes no hold on the earlier one. Should that be removed meanwhile, what can no longer be
/// read counts as changed.
pub struct Changes {
    history: History,
    since: Position,
    /// The earlier layout, once it has been loaded.
    then: Option<Layout>,
    /// [`SAME`] or [`CHANGED`], for the pages that have been compared.
    known: ExtentMap,
}

impl Changes {
    /// Marks the pages that differ. It may stop once it has more than `enough` ranges, and does
    /// after one step's worth of reading.
    pub async fn survey(&mut self, bytes: Range<u64>, enough: usize) -> Result<Survey> {
        let bytes = whole_pages(bytes);
        let recalled = self.recall(bytes.clone(), enough);
        if recalled.end > bytes.start {
            return Ok(recalled);
        }
        let survey = self.compare(bytes.clone()).await?;
        if self.known.memory_bytes() > MAX_KNOWN_BYTES {
            self.known = ExtentMap::default();
        }
        self.remember(bytes.start..survey.end, SAME);
        for changed in &survey.marked {
            self.remember(changed.clone(), CHANGED);
        }
        Ok(survey)
    }

    fn remember(&mut self, bytes: Range<u64>, target: u64) {
        let Range { start, end } = Sector::covering(bytes);
        self.known.insert(Mapping {
            start,
            sectors: end - start,
            target,
        });
    }

    fn recall(&self, bytes: Range<u64>, enough: usize) -> Survey {
        let mut survey = Survey::starting_at(bytes.start);
        for known in self.known.range(Sector::covering(bytes)) {
            let run = known.start.byte_offset()..known.end().byte_offset();
            if run.start > survey.end || survey.marked.len() > enough {
                break;
            }
            survey.end = run.end;
            if known.target == CHANGED {
                survey.mark(run);
            }
        }
        survey
    }

    async fn compare(&mut self, bytes: Range<u64>) -> Result<Survey> {
        let History { disk, volume, .. } = &self.history;
        let then = match &self.then {
            Some(layout) => layout.clone(),
            None => {
                let objects = disk.host.catalog.objects();
                let checkpoint = objects.checkpoint(volume.id, self.since).await?;
                self.then.insert(checkpoint.layout).clone()
            }
        };
        let (now, own) = (disk.maps.read().stored.clone(), Arc::clone(disk));
        let (step, mut frames, downloads) = blocking(move || {
            let step = Step::plan(&then, &now, bytes);
            let (cached, downloads) = step.fetch(&own);
            (step, cached, downloads)
        })
        .await;
        for (id, download) in downloads {
            frames.extend(download.await.ok().flatten().map(|data| (id, data)));
        }
        Ok(blocking(move || step.compare(&frames)).await)
    }
}

/// A frame, and a byte in it.
type Place = (FrameRef, usize);
type Frames = BTreeMap<FrameId, Bytes>;
/// Gives `None` for a frame that is lost.
type Download = (FrameId, oneshot::Receiver<Option<Bytes>>);

/// Bytes of the disk that two layouts keep in different places. No place means zeros.
struct Remapped {
    bytes: Range<u64>,
    places: [Option<Place>; 2],
}

/// The remapped runs of a range, in order. None crosses a frame.
fn remapped<'a>(
    layouts: [&'a Layout; 2],
    range: Range<Sector>,
) -> impl Iterator<Item = Remapped> + 'a {
    let mut sides = layouts.map(|layout| {
        let pieces = layout.pieces(range.clone());
        pieces.flat_map(Piece::by_frame).peekable()
    });
    let mut at = range.start;
    let runs = std::iter::from_fn(move || {
        let (start, mut end) = (at, range.end);
        let places = sides.each_mut().map(|side| {
            side.next_if(|piece| piece.end() <= start);
            let piece = side.peek()?;
            if piece.start > start {
                end = end.min(piece.start);
                return None;
            }
            end = end.min(piece.end());
            let skipped = to_usize((start - piece.start) * SECTOR_BYTES);
            Some((piece.frame(), piece.frame_offset() + skipped))
        });
        at = end;
        let bytes = start.byte_offset()..end.byte_offset();
        (start < end).then_some(Remapped { bytes, places })
    });
    runs.filter(|run| run.places[0] != run.places[1])
}

/// As much of a comparison as is read at once.
struct Step {
    runs: Vec<Remapped>,
    frames: BTreeMap<FrameId, FrameRef>,
    /// All that is remapped before this byte is in `runs`. It is the start of a page.
    end: u64,
}

impl Step {
    fn plan(then: &Layout, now: &Layout, bytes: Range<u64>) -> Self {
        let mut step = Self {
            runs: Vec::new(),
            frames: BTreeMap::new(),
            end: bytes.end,
        };
        for run in remapped([then, now], Sector::covering(bytes)) {
            // So many frames take more than a page, so the step is not empty.
            if step.frames.len() >= STEP_FRAMES {
                step.end = run.bytes.start - run.bytes.start % PAGE_BYTES;
                break;
            }
            for (frame, _) in run.places.iter().flatten() {
                step.frames.insert(frame.id(), frame.clone());
            }
            step.runs.push(run);
        }
        step
    }

    /// Reads the frames that are cached, and demands the others. Those enter the cache, where the
    /// backup will find them.
    fn fetch(&self, disk: &VirtualDisk) -> (Frames, Vec<Download>) {
        let (mut cached, mut downloads) = (Frames::new(), Vec::new());
        for (&id, frame) in &self.frames {
            let mut data = vec![0; frame.data_len()];
            if disk.host.fetcher.cache().read(id, &mut data) {
                cached.insert(id, data.into());
                continue;
            }
            let (sender, receiver) = oneshot::channel();
            disk.client.demand(
                frame.clone(),
                Box::new(move |outcome| drop(sender.send(outcome.ok().map(|frame| frame.data)))),
            );
            downloads.push((id, receiver));
        }
        (cached, downloads)
    }

    /// Whatever needs a frame that is not in `frames` counts as changed.
    fn compare(&self, frames: &Frames) -> Survey {
        static ZEROS: [u8; FRAME_BYTES] = [0; FRAME_BYTES];
        const SECTOR: usize = to_usize(SECTOR_BYTES);
        let mut survey = Survey::starting_at(self.end);
        for Remapped { bytes, places } in &self.runs {
            let [then, now] = places.each_ref().map(|place| match place {
                Some((frame, offset)) => frames.get(&frame.id())?.get(*offset..),
                None => Some(&ZEROS[..]),
            });
            for start in (bytes.start..bytes.end.min(self.end)).step_by(SECTOR) {
                let at = to_usize(start - bytes.start);
                let [then, now] = [then, now].map(|data| data?.get(at..at + SECTOR));
                if then.is_none() || then != now {
                    survey.mark(start..start + SECTOR_BYTES);
                }
            }
        }
        survey
    }
}
