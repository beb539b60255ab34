//! Writes the records that the disk refused.
//!
//! Such a record has its number, and no later one is acknowledged before it. On btrfs or ZFS even a
//! reserved file can meet a full disk, and the wait for room can outlast the guest's channel, as when
//! the guest is paused. So the log takes the record over, and admits no other until it is written.

use std::convert::Infallible;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use memmap2::MmapMut;

use super::{Log, Record};
use crate::format::Sector;
use crate::format::log::Entry;
use crate::uring::blocking;
use crate::volume::Error;
use crate::volume::space::is_disk_full;

const RETRY_AFTER: Duration = Duration::from_millis(100);
/// How often a record is tried before the log is given up. A full disk is waited out, unless the
/// volume is being detached, which frees space.
const TRIES: u32 = 5;

/// A sealed record that is not in its file yet.
pub struct Append {
    pub record: Record,
    pub entries: Vec<Entry>,
    /// Page-aligned, as direct I/O needs.
    pub buffer: MmapMut,
}

impl Append {
    /// It blocks.
    pub fn write(&self) -> io::Result<()> {
        let record = &self.record;
        (record.segment.file).write_at(&self.buffer[..record.len], record.offset)
    }
}

impl Log {
    /// Takes over a record whose write has failed.
    pub fn retry(&self, append: Append) {
        self.state.lock().refused.push_back(Arc::new(append));
        self.has_refused.store(true, SeqCst);
        self.record_refused.notify_one();
    }

    /// Whether a write to this range is held up by a refused record. A read of the range waits too:
    /// after a reset, the guest no longer knows of that write, and must not see its disk change.
    pub fn holds_up_write_to(&self, range: &Range<Sector>) -> bool {
        if !self.has_refused.load(SeqCst) || self.is_dead() {
            return false;
        }
        let state = self.state.lock();
        let refused = state.refused.iter().map(|append| &append.entries);
        let behind = (state.appending.iter()).filter_map(|(_, entries)| entries.as_ref());
        let mut entries = refused.chain(behind).flatten();
        entries.any(|entry| entry.start < range.end && range.start < entry.start + entry.sectors)
    }

    pub(super) async fn write_refused_records(&self) -> Infallible {
        loop {
            self.record_refused.notified().await;
            while let Some(append) = self.oldest_refused() {
                if let Err(error) = self.write_through_shortage(&append).await {
                    let error = Error::local(append.record.segment.path())(error);
                    tracing::error!(%error, "the write log has failed");
                    self.kill(error);
                } else {
                    self.appended(append.record.seq, append.entries.clone(), None);
                }
                let mut state = self.state.lock();
                state.refused.pop_front();
                state.cannot_write = None;
                state.ring_doorbells(None);
            }
        }
    }

    fn oldest_refused(&self) -> Option<Arc<Append>> {
        let mut state = self.state.lock();
        if self.is_dead() {
            state.refused.clear();
        }
        self.has_refused.store(!state.refused.is_empty(), SeqCst);
        state.refused.front().cloned()
    }

    async fn write_through_shortage(&self, append: &Arc<Append>) -> io::Result<()> {
        let mut failures = 0;
        loop {
            let Err(error) = self.write_once(append).await else {
                return Ok(());
            };
            if is_disk_full(&error) && self.stopped().is_none() {
                self.note_shortage(&error);
            } else {
                failures += 1;
            }
            if failures == TRIES {
                return Err(error);
            }
            tokio::time::sleep(RETRY_AFTER).await;
        }
    }

    async fn write_once(&self, append: &Arc<Append>) -> io::Result<()> {
        let append = Arc::clone(append);
        let share = Arc::clone(&self.share);
        let retrying = Arc::clone(&self.retrying).lock_owned().await;
        blocking(move || {
            let _until_written = retrying;
            append.write().inspect_err(|error| {
                if is_disk_full(error) {
                    share.make_room();
                }
            })
        })
        .await
    }

    /// Tells `status`, and has the log's other files stored and removed.
    fn note_shortage(&self, error: &io::Error) {
        let mut state = self.state.lock();
        if state.cannot_write.replace(error.to_string()).is_none() {
            let path = self.folder.display();
            tracing::warn!(%error, %path, "the write log cannot be written; writes wait for room");
            self.hurry_locked(&mut state);
            self.segments_wanted.notify_one();
        }
    }
}
