//! Which disk a guest has, and how far its writes had come.
//!
//! A guest caches its disk, so it may go on only with that same disk, unchanged by anyone else. Its
//! front end keeps a bookmark in shared memory, and brings it to whichever daemon it connects to
//! next. The log keeps the bookmark up to date, so that it is true whenever the daemon dies.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use jiff::Timestamp;

use super::Log;
use crate::format::{LogSeq, StreamId, checksum};

/// Tells a volume or a snapshot from every other, whatever their names. It is never 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DiskId(pub u64);

impl DiskId {
    pub fn new(volume: StreamId, snapshot_created: Option<Timestamp>) -> Self {
        let created = snapshot_created.map_or(0, Timestamp::as_nanosecond);
        Self(checksum(&[&volume.0.to_le_bytes(), &created.to_le_bytes()]) | 1)
    }
}

/// All zeros until its guest is first served. Later releases must keep this layout.
#[repr(C)]
#[derive(Default)]
pub struct Bookmark {
    disk: AtomicU64,
    log: AtomicU64,
    /// The log's marks. Only this guest's records lie between the last two.
    stored: AtomicU64,
    written: AtomicU64,
    reserved: AtomicU64,
}

/// A log that has ended, and all of which the store has.
#[derive(Clone, Copy)]
pub struct StoredLog {
    id: u64,
    last: LogSeq,
}

pub type SharedBookmark = Arc<dyn AsRef<Bookmark> + Send + Sync>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum StaleGuest {
    #[error(
        "a guest that had another disk at this socket is refused; stop it, or attach its own \
         volume at this path"
    )]
    OtherDisk,
    #[error("a guest is refused, as this volume may have changed since it was cut off; stop it")]
    Changed,
}

impl Bookmark {
    /// The disk that the guest has had, if any.
    pub fn disk(&self) -> Option<DiskId> {
        Some(DiskId(self.disk.load(Acquire))).filter(|disk| disk.0 != 0)
    }

    pub fn bind_to(&self, disk: DiskId) {
        self.disk.store(disk.0, Release);
    }

    pub(super) fn note_reserved(&self, seq: LogSeq) {
        self.reserved.store(seq.0, Release);
    }

    pub(super) fn note_written(&self, seq: LogSeq) {
        self.written.store(seq.0, Release);
    }

    pub(super) fn note_stored(&self, seq: LogSeq) {
        self.stored.store(seq.0, Release);
    }

    /// For a guest that was cut off from this log before all of it was stored.
    pub(in crate::volume) fn catch_up(&self, StoredLog { id, last }: StoredLog) {
        let possible = self.written.load(Acquire)..=self.reserved.load(Acquire);
        if self.log.load(Acquire) == id && possible.contains(&last.0) {
            self.note_written(last);
            self.note_stored(last);
        }
    }

    /// Whether a disk whose log has come to `now` is as the guest left it.
    fn is_at(&self, log: u64, now: LogSeq) -> bool {
        let [stored, written, reserved] =
            [&self.stored, &self.written, &self.reserved].map(|mark| mark.load(Acquire));
        match self.log.load(Acquire) {
            0 => true,
            own if own == log => (written..=reserved).contains(&now.0),
            // Another log goes on from the store, and reuses the numbers of what was not stored.
            _ => stored == written && now.0 == written,
        }
    }
}

impl Log {
    /// It is never 0. The folder's name has the log's token.
    fn id(&self) -> u64 {
        checksum(&[self.folder.file_name().unwrap_or_default().as_bytes()]) | 1
    }

    /// For a log that has been stopped and drained.
    pub fn as_stored(&self) -> StoredLog {
        StoredLog {
            id: self.id(),
            last: self.stored(),
        }
    }

    /// Keeps this bookmark up to date from now on, if the log is as it says.
    pub fn follow(&self, shared: Option<SharedBookmark>) -> Result<(), StaleGuest> {
        let mut state = self.state.lock();
        if let Some(bookmark) = shared.as_deref().map(AsRef::as_ref) {
            if !bookmark.is_at(self.id(), self.written()) {
                return Err(StaleGuest::Changed);
            }
            bookmark.note_written(self.written());
            bookmark.note_reserved(state.last_reserved);
            bookmark.note_stored(self.stored());
            bookmark.log.store(self.id(), Release);
        }
        state.bookmark = shared;
        Ok(())
    }
}
