//! Taking frames off the disk: those of a removed stream, and cold ones when a log needs the room.
//!
//! A free slot does not say whose frame it held, so every erasure covers all the free slots. These
//! calls block.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use super::Cache;
use super::files::Files;
use super::index::{MAX_SLOTS, data_offset};
use crate::format::{FRAME_BYTES, StreamId};
use crate::uring::{Disk, IoMode};

/// How long the frames of an erased stream are turned away. An upload or a download that began
/// before the erasure may still bring some. The stream may return later, as a new replica does.
const REFUSE_FOR: Duration = Duration::from_secs(60);

/// The streams that were erased lately, and when.
#[derive(Default)]
pub struct ErasedStreams(Vec<(StreamId, Instant)>);

impl ErasedStreams {
    pub fn contains(&mut self, stream: StreamId) -> bool {
        self.0.retain(|(_, at)| at.elapsed() < REFUSE_FOR);
        self.0.iter().any(|&(erased, _)| erased == stream)
    }
}

impl Cache {
    /// The streams that have a frame here.
    pub fn streams(&self) -> BTreeSet<StreamId> {
        self.index.frames().map(|(_, stream)| stream).collect()
    }

    /// Leaves no byte of these streams in the cache's file. A frame that is being read at that
    /// moment is erased by the next call.
    pub fn erase(&self, streams: &BTreeSet<StreamId>) -> io::Result<()> {
        let now = Instant::now();
        let refused = streams.iter().map(|&stream| (stream, now));
        self.erased.lock().0.extend(refused);
        for (id, stream) in self.index.frames() {
            if streams.contains(&stream) {
                self.forget(id);
            }
        }
        self.erase_free_slots().map(drop)
    }

    /// Like [`Self::erase`], for the cache in `folder` while no daemon has it open.
    pub fn erase_closed(disk: &dyn Disk, folder: &Path, stream: StreamId) -> io::Result<()> {
        if disk.list(folder)?.is_empty() {
            return Ok(());
        }
        let files = Files::open(disk, folder, MAX_SLOTS, IoMode::Buffered)?;
        let mut labelled = Vec::new();
        let mut doomed = Vec::new();
        files.scan(files.used_slots(), |slot, label| match label {
            Some(label) if label.stream == stream => {
                labelled.push(slot);
                doomed.push(slot);
            }
            Some(_) => {}
            None => doomed.push(slot),
        });
        files.erase_slots(&doomed)?;
        (labelled.into_iter()).try_for_each(|slot| files.clear_label(slot))
    }

    /// Gives about `bytes` back to the file system: the free slots, and then the coldest frames.
    /// False if there was nothing to give.
    pub fn shed(&self, bytes: u64) -> bool {
        let Ok(unused) = self.erase_free_slots() else {
            return false;
        };
        let frames = bytes.saturating_sub(unused).div_ceil(FRAME_BYTES as u64);
        self.updated_space().retire_coldest(&self.index, frames);
        unused + self.erase_free_slots().unwrap_or(0) > 0
    }

    /// Returns the bytes erased.
    fn erase_free_slots(&self) -> io::Result<u64> {
        self.free_retired();
        let slots = self.space.lock().take_unerased();
        let erased = self.files.erase_slots(&slots);
        let mut space = self.space.lock();
        for &slot in &slots {
            match erased {
                Ok(()) => space.release_erased(slot),
                Err(_) => space.release(slot),
            }
        }
        erased.map(|()| data_offset(slots.len() as u32))
    }
}
