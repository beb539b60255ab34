//! Uncompressed frames in a local file of bounded size.
//!
//! A frame is handed out only if this process wrote it, or has checked it against its label. Any
//! failure of the local disk only drops the frame.

mod files;
mod free;
mod hit_buffer;
mod index;
mod shed;
mod space;
#[cfg(test)]
mod tests;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use super::evict::{Admission, Hint, Policy};
use crate::format::cache::Label;
use crate::format::{FRAME_BYTES, FrameId};
use crate::uring::{Disk, IoMode, LocalFile, Mapping};
use files::Files;
use hit_buffer::HitBuffer;
pub use index::Hit;
use index::{Index, MAX_SLOTS};
use space::{Grant, Space};

/// How many more frames of its object are expected after one that was just uploaded.
const UPLOAD_RUN: u32 = 63;

pub struct Cache {
    files: Files,
    mapping: Option<Mapping>,
    index: Index,
    space: Mutex<Space>,
    hit_buffer: HitBuffer,
    capacity: u32,
    damaged: AtomicU64,
}

/// How full the cache is, and its counts since the daemon started.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CacheStats {
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    pub evictions: u64,
    /// Frames that failed their check, and were dropped.
    pub damaged: u64,
    /// Frames that the local disk would not take.
    pub failed_writes: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Presence {
    Absent,
    /// Left by an earlier run, and not yet checked.
    Unverified,
    Ready,
}

impl Cache {
    #[cfg(test)]
    pub fn open(disk: &dyn Disk, folder: &Path, bytes: u64, mode: IoMode) -> io::Result<Arc<Self>> {
        Self::open_with(disk, folder, bytes, mode, Policy::default())
    }

    /// Opens or creates the cache in `folder`. It blocks.
    pub fn open_with(
        disk: &dyn Disk,
        folder: &Path,
        bytes: u64,
        mode: IoMode,
        policy: Policy,
    ) -> io::Result<Arc<Self>> {
        let capacity = u32::try_from(bytes / FRAME_BYTES as u64)
            .ok()
            .filter(|&slots| slots <= MAX_SLOTS)
            .ok_or_else(|| io::Error::other("the cache must be smaller than 128 TiB"))?;
        let files = Files::open(disk, folder, capacity, mode)?;
        Ok(Self::restore(files, capacity, policy))
    }

    /// A cache that holds nothing, for commands that run without the daemon.
    pub fn disabled() -> Arc<Self> {
        Self::restore(Files::absent(), 0, Policy::default())
    }

    fn restore(files: Files, capacity: u32, policy: Policy) -> Arc<Self> {
        let (index, mut space) = (Index::new(capacity), Space::new(policy, capacity));
        files.scan(capacity, |slot, label| match label {
            Some(Label { id, protected, .. }) => {
                let admission = if protected {
                    Admission::Protected
                } else {
                    Admission::Trial
                };
                space.publish(&index, slot, id, admission, false);
            }
            None => space.release(slot),
        });
        Arc::new(Self {
            mapping: files.frames.map(index::data_offset(capacity)),
            files,
            index,
            space: Mutex::new(space),
            hit_buffer: HitBuffer::new(),
            capacity,
            damaged: AtomicU64::new(0),
        })
    }

    /// The file that hits are read from.
    pub fn file(&self) -> &dyn LocalFile {
        &*self.files.frames
    }

    /// The same file in memory, for as long as that can be trusted.
    pub fn mapping(&self) -> Option<&Mapping> {
        self.mapping.as_ref().filter(|mapping| mapping.is_sound())
    }

    /// The hit path: no allocation, no I/O. A frame that is not yet verified is not found.
    pub fn lookup(&self, id: FrameId) -> Option<Hit> {
        let hit = self.index.pin(id).filter(Hit::is_verified)?;
        hit.mark_read();
        self.hit_buffer.note(hit.slot(), &self.space);
        Some(hit)
    }

    /// Whether the frame seems to be here. Asking does not count as a use.
    pub fn contains(&self, id: FrameId) -> bool {
        self.index.find(id).is_some()
    }

    pub(super) fn presence(&self, id: FrameId) -> Presence {
        match self.index.pin(id) {
            Some(hit) if hit.is_verified() => Presence::Ready,
            Some(_) => Presence::Unverified,
            None => Presence::Absent,
        }
    }

    /// Whether the frame is here, and a guest has read it since it came.
    pub fn was_read(&self, id: FrameId) -> bool {
        self.index.pin(id).is_some_and(|hit| hit.was_read())
    }

    /// Fills `out` with the frame, verified, without counting as a use. It blocks.
    pub fn read(&self, id: FrameId, out: &mut [u8]) -> bool {
        let Some(hit) = self.index.pin(id) else {
            return false;
        };
        let intact = self.files.read(hit.slot(), id, out);
        if intact {
            hit.mark_verified();
        } else {
            self.damaged.fetch_add(1, Ordering::Relaxed);
            self.forget(id);
        }
        intact
    }

    /// Keeps consecutive frames that this host has just written, on trial. It blocks.
    pub fn insert(&self, first: FrameId, data: &[u8]) {
        // Slots being written cannot be evicted, so too many at once would push out protected frames.
        let frames = (self.capacity() / 16).max(1);
        for (number, run) in data.chunks(frames * FRAME_BYTES).enumerate() {
            let id = FrameId(first.0 + (number * frames) as u128);
            self.admit(id, run, Admission::Trial, UPLOAD_RUN);
        }
    }

    /// Keeps consecutive frames if it can. `following` is how many successors are on their way.
    ///
    /// Neighbours are written with one call. The page cache then holds them in larger pieces, which
    /// are quicker to find and to copy from.
    pub(super) fn admit(&self, first: FrameId, data: &[u8], admission: Admission, following: u32) {
        let mut placed: Vec<(usize, Label, Grant)> = Vec::new();
        for (number, frame) in data.chunks(FRAME_BYTES).enumerate() {
            let id = FrameId(first.0 + number as u128);
            let previous = match placed.last() {
                Some((_, _, grant)) => Some(grant.slot),
                None => self.index.find(FrameId(id.0.wrapping_sub(1))),
            };
            let following = following.saturating_sub(number as u32);
            if let Some(grant) = self.place(id, previous, admission, following) {
                let label = Label::new(id, frame, admission == Admission::Protected);
                placed.push((number, label, grant));
            }
        }
        let adjoin = |(number, _, grant): &(usize, _, Grant),
                      (next, _, after): &(usize, _, Grant)| {
            (number + 1, grant.slot + 1, grant.recycled) == (*next, after.slot, after.recycled)
        };
        for run in placed.chunk_by(adjoin) {
            let (number, _, grant) = run[0];
            let bytes = number * FRAME_BYTES..data.len().min((number + run.len()) * FRAME_BYTES);
            let room = match grant.recycled {
                true => Ok(()),
                false => self.files.require_headroom(),
            };
            let labels = run.iter().map(|(_, label, _)| label);
            let written = room.and_then(|()| self.files.write(grant.slot, labels, &data[bytes]));
            for (_, label, grant) in run {
                self.settle(label.id, *grant, admission, &written);
            }
        }
    }

    /// Finds a slot for a frame that is not here, after the slot `previous` if it can.
    fn place(
        &self,
        id: FrameId,
        previous: Option<u32>,
        admission: Admission,
        following: u32,
    ) -> Option<Grant> {
        match self.presence(id) {
            Presence::Ready => return None,
            Presence::Unverified => self.forget(id),
            Presence::Absent => {}
        }
        self.free_retired();
        let mut space = self.updated_space();
        space.grant(&self.index, previous, admission, following)
    }

    /// Publishes a granted slot if it was written, and otherwise gives it back.
    fn settle(&self, id: FrameId, grant: Grant, admission: Admission, written: &io::Result<()>) {
        let mut space = self.space.lock();
        let Err(error) = written else {
            return space.publish(&self.index, grant.slot, id, admission, true);
        };
        space.fail(grant);
        let failures = space.failed_writes;
        drop(space);
        if failures.is_power_of_two() {
            tracing::warn!(%error, failures, "cannot write to the cache; reads go on without it");
        }
    }

    /// Drops a frame that is dead or unreadable. It does no I/O.
    pub fn forget(&self, id: FrameId) {
        if self.contains(id) {
            self.space.lock().retire(&self.index, id);
        }
    }

    /// For when a read of the file has failed. Each frame is checked again before its next use: if the
    /// file was cut short, the next write to it would leave zeros in their place.
    pub fn distrust(&self) {
        self.index.mark_all_unverified();
    }

    /// Tells the evictor what is expected of a frame, if it is here.
    pub fn hint(&self, id: FrameId, hint: Hint) {
        self.updated_space().hint(&self.index, id, hint);
    }

    /// Writes down which frames are hot and which are gone, for the next start. It blocks.
    pub fn save(&self) {
        self.free_retired();
        let hot = self.updated_space().hot_slots();
        if let Err(error) = self.files.save_hot(hot) {
            tracing::debug!(%error, "cannot note which cached frames are hot");
        }
    }

    /// In frames.
    pub fn capacity(&self) -> usize {
        self.capacity as usize
    }

    /// How many more frames fit without displacing any.
    pub(super) fn room(&self) -> usize {
        self.space.lock().room() as usize
    }

    pub fn stats(&self) -> CacheStats {
        let space = self.space.lock();
        CacheStats {
            capacity_bytes: index::data_offset(self.capacity),
            used_bytes: index::data_offset(space.live),
            evictions: space.evictions,
            damaged: self.damaged.load(Ordering::Relaxed),
            failed_writes: space.failed_writes,
        }
    }

    fn updated_space(&self) -> MutexGuard<'_, Space> {
        let mut space = self.space.lock();
        self.hit_buffer.hand_over(&mut space);
        space
    }

    fn free_retired(&self) {
        let slots = self.space.lock().take_retired(&self.index);
        for slot in slots {
            // At worst the frame comes back after a restart, to be checked like any other.
            let _ = self.files.clear_label(slot);
            self.space.lock().release_for_reuse(slot);
        }
    }
}
