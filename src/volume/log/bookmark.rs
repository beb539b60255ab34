//! Which disk a guest has, and how far its writes had come.
//!
//! A guest caches its disk, so it may go on only with that same disk, unchanged by anyone else. Its
//! front end keeps a bookmark in shared memory, and brings it to whichever daemon it connects to
//! next. The log keeps the bookmark up to date, so that it is true whenever the daemon dies.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::Log;
use crate::format::attachment::AttachmentRecord;
use crate::format::local::Marks;
use crate::format::migration::{GuestStop, Visit};
use crate::format::{LogSeq, checksum};

/// Tells a volume or a snapshot from every other, whatever their names.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DiskId(pub u64);

impl DiskId {
    /// No disk has this id.
    pub const NONE: Self = Self(0);

    pub fn of(record: &AttachmentRecord) -> Self {
        let frozen_at = match (record.snapshot_created, record.replica) {
            (Some(created), _) => created.as_nanosecond(),
            (None, Some(last)) => -1 - (i128::from(last.epoch.0) << 48) - i128::from(last.seq.0),
            (None, None) => 0,
        };
        Self(checksum(&[&record.id.0.to_le_bytes(), &frozen_at.to_le_bytes()]) | 1)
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

pub type SharedBookmark = Arc<dyn AsRef<Bookmark> + Send + Sync>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum StaleGuest {
    #[error(
        "a guest that had another disk at this socket is refused; stop it, or attach its own \
         volume at this path"
    )]
    OtherDisk,
    #[error(
        "a guest is refused, as the volume has changed since that guest left it; boot it afresh"
    )]
    Changed,
    #[error(
        "a guest is refused, as nothing shows that the volume is as that guest left it; boot it \
         afresh"
    )]
    Unknown,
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
}

impl Log {
    /// It is never 0. The folder's name has the log's token.
    fn id(&self) -> u64 {
        checksum(&[self.folder.file_name().unwrap_or_default().as_bytes()]) | 1
    }

    /// Whether the bookmark proves that the disk is as its guest left it. It fails if it proves the
    /// opposite.
    pub(in crate::volume) fn is_at(&self, bookmark: &Bookmark) -> Result<bool, StaleGuest> {
        let log = bookmark.log.load(Acquire);
        if log == 0 {
            return Ok(false);
        }
        let written = bookmark.written.load(Acquire);
        let now = self.written().0;
        if !(written..=bookmark.reserved.load(Acquire)).contains(&now) {
            return Err(StaleGuest::Changed);
        }
        // Another log goes on from the store, and reuses the numbers of what was not stored.
        Ok(log == self.id() || (bookmark.stored.load(Acquire) == written && now == written))
    }

    /// Keeps this bookmark up to date from now on.
    pub(in crate::volume) fn follow(&self, shared: Option<SharedBookmark>) {
        let mut state = self.state.lock();
        if let Some(bookmark) = shared.as_deref().map(AsRef::as_ref) {
            bookmark.note_written(self.written());
            bookmark.note_reserved(state.last_reserved);
            bookmark.note_stored(self.stored());
            bookmark.log.store(self.id(), Release);
        }
        state.bookmark = shared;
    }

    pub(in crate::volume) fn saved_guests(&self) -> (Option<Visit>, Vec<GuestStop>) {
        let marks = self.marks.get().unwrap_or_default();
        (marks.visit, marks.stops)
    }

    /// Puts the visit that is being served, and the stops, in the marks. It blocks. If it fails, the
    /// next daemon refuses the guests that it then knows nothing of.
    pub(in crate::volume) fn save_guests(
        &self,
        visit: Option<Visit>,
        stops: &[GuestStop],
        sync: bool,
    ) {
        let change = |marks: &mut Marks| {
            marks.visit = visit;
            marks.stops = stops.to_vec();
        };
        if !sync || self.marks.get().is_none() {
            self.marks.advance(change);
        } else if let Err(error) = self.marks.commit(change) {
            tracing::warn!(%error, "cannot note where a guest stopped");
        }
    }
}
