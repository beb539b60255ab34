//! Uncompressed frames in a local file of bounded size.
//!
//! The index has a checksum for each page of each frame, and whoever reads a page checks it before
//! using it. Any failure of the local disk only drops the frame.

mod erase;
mod files;
mod free;
mod hit_buffer;
mod index;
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
use crate::format::page::PageChecksum;
use crate::format::{FRAME_BYTES, FrameId, StreamId};
use crate::uring::{Disk, IoMode, LocalFile, Mapping};
use erase::ErasedStreams;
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
    /// Held while retired slots are neither in the list of those nor free yet.
    freeing: Mutex<()>,
    erased: Mutex<ErasedStreams>,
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
        let index = Index::new(capacity);
        let mut space = Space::new(policy, capacity, files.used_slots());
        files.scan(capacity, |slot, label| match label {
            Some(label) => {
                let admission = if label.protected {
                    Admission::Protected
                } else {
                    Admission::Trial
                };
                space.publish(&index, slot, &label, admission);
            }
            None => space.release(slot),
        });
        Arc::new(Self {
            mapping: files.frames.map(index::data_offset(capacity)),
            files,
            index,
            space: Mutex::new(space),
            freeing: Mutex::default(),
            erased: Mutex::default(),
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

    /// The hit path: no allocation, no I/O. Check what is read against [`Hit::checksum`].
    pub fn lookup(&self, id: FrameId) -> Option<Hit> {
        let hit = self.index.pin(id)?;
        hit.mark_read();
        self.hit_buffer.note(hit.slot(), &self.space);
        Some(hit)
    }

    /// Whether the frame seems to be here. Asking does not count as a use.
    pub fn contains(&self, id: FrameId) -> bool {
        self.index.find(id).is_some()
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
        let read = self.files.frames.read_at(out, hit.offset());
        let mut pages = PageChecksum::of_each_page(out).enumerate();
        let intact = read.is_ok() && pages.all(|(page, found)| found == hit.checksum(page));
        if !intact {
            self.reject(&hit, read.as_ref().err());
        }
        intact
    }

    /// Drops a frame that failed its check, so that it is downloaded again. `error` is the disk's,
    /// if it gave one. It does no I/O.
    pub fn reject(&self, hit: &Hit, error: Option<&io::Error>) {
        let mut space = self.space.lock();
        // Another reader may have rejected this copy, and a sound one may have taken its place.
        if self.index.find(hit.id()) != Some(hit.slot()) {
            return;
        }
        space.retire(&self.index, hit.id());
        drop(space);
        let frames = self.damaged.fetch_add(1, Ordering::Relaxed) + 1;
        if frames.is_power_of_two() {
            let error = error.map(tracing::field::display);
            tracing::warn!(
                frames,
                error,
                "a cached frame is damaged, and is downloaded again"
            );
        }
    }

    /// Keeps consecutive frames that this host has just written, on trial. It blocks.
    pub fn insert(&self, stream: StreamId, first: FrameId, data: &[u8]) {
        // Slots being written cannot be evicted, so too many at once would push out protected frames.
        let frames = (self.capacity() / 16).max(1);
        for (number, run) in data.chunks(frames * FRAME_BYTES).enumerate() {
            let id = FrameId(first.0 + (number * frames) as u128);
            self.admit(stream, id, run, Admission::Trial, UPLOAD_RUN);
        }
    }

    /// Keeps consecutive frames if it can. `following` is how many successors are on their way.
    ///
    /// Neighbours are written with one call. The page cache then holds them in larger pieces, which
    /// are quicker to find and to copy from.
    pub(super) fn admit(
        &self,
        stream: StreamId,
        first: FrameId,
        data: &[u8],
        admission: Admission,
        following: u32,
    ) {
        if self.erased.lock().contains(stream) {
            return;
        }
        let mut placed: Vec<(usize, Label, Grant)> = Vec::new();
        for (number, frame) in data.chunks(FRAME_BYTES).enumerate() {
            let id = FrameId(first.0 + number as u128);
            let previous = match placed.last() {
                Some((_, _, grant)) => Some(grant.slot),
                None => self.index.find(FrameId(id.0.wrapping_sub(1))),
            };
            let following = following.saturating_sub(number as u32);
            if let Some(grant) = self.place(id, previous, admission, following) {
                let label = Label::new(id, stream, frame, admission == Admission::Protected);
                placed.push((number, label, grant));
            }
        }
        let adjoin = |(number, _, grant): &(usize, _, Grant),
                      (next, _, after): &(usize, _, Grant)| {
            (number + 1, grant.slot + 1, grant.recycled) == (*next, after.slot, after.recycled)
        };
        for run in placed.chunk_by(adjoin) {
            let number = run[0].0;
            let bytes = number * FRAME_BYTES..data.len().min((number + run.len()) * FRAME_BYTES);
            let written = self.write(run, &data[bytes]);
            for (_, label, grant) in run {
                self.settle(label, *grant, admission, &written);
            }
        }
        // An erasure that began meanwhile did not find these frames.
        let too_late = self.erased.lock().contains(stream);
        if too_late && let Err(error) = self.erase(&[stream].into()) {
            tracing::warn!(%error, "cannot erase a removed volume's data from the cache");
        }
    }

    /// Fills consecutive slots that have been granted.
    fn write(&self, run: &[(usize, Label, Grant)], data: &[u8]) -> io::Result<()> {
        let first = run[0].2;
        let last = run[run.len() - 1].2;
        if !first.recycled {
            self.files.require_headroom()?;
        }
        // The rest of a short frame's slot must not keep the data of another stream.
        let rest =
            index::data_offset(first.slot) + data.len() as u64..index::data_offset(last.slot + 1);
        if last.has_old_data && !rest.is_empty() {
            self.files.erase(rest)?;
        }
        let labels = run.iter().map(|(_, label, _)| label);
        self.files.write(first.slot, labels, data)
    }

    /// Finds a slot for a frame that is not here, after the slot `previous` if it can.
    fn place(
        &self,
        id: FrameId,
        previous: Option<u32>,
        admission: Admission,
        following: u32,
    ) -> Option<Grant> {
        if self.contains(id) {
            return None;
        }
        self.free_retired();
        let mut space = self.updated_space();
        space.grant(&self.index, previous, admission, following)
    }

    /// Publishes a granted slot if it was written, and otherwise gives it back.
    fn settle(&self, label: &Label, grant: Grant, admission: Admission, written: &io::Result<()>) {
        let mut space = self.space.lock();
        let Err(error) = written else {
            return space.publish(&self.index, grant.slot, label, admission);
        };
        space.fail(grant);
        let failures = space.failed_writes;
        drop(space);
        if failures.is_power_of_two() {
            tracing::warn!(%error, failures, "cannot write to the cache; reads go on without it");
        }
    }

    /// Drops a frame that is dead. It does no I/O.
    pub fn forget(&self, id: FrameId) {
        if self.contains(id) {
            self.space.lock().retire(&self.index, id);
        }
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
        let _freeing = self.freeing.lock();
        let slots = self.space.lock().take_retired(&self.index);
        for slot in slots {
            // At worst the frame comes back after a restart, to be checked like any other.
            let _ = self.files.clear_label(slot);
            self.space.lock().release_for_reuse(slot);
        }
    }
}
