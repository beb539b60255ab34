//! The log's files. They are made when a volume needs them, reused while it stays busy, and removed
//! when it goes quiet or another volume needs the room. A reused file is already allocated and
//! written, so a sync of it touches no metadata. A file is free when nothing else refers to its
//! [`Segment`].

use std::convert::Infallible;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::Log;
use super::checksums::SegmentChecksums;
use super::scan::ScannedFile;
use crate::format::cast::to_usize;
use crate::format::log::Nonce;
use crate::format::{LogSeq, SECTOR_BYTES, Token, random_bits};
use crate::uring::{Disk, LocalFile, blocking};
use crate::volume::error::{Error, Result};
use crate::volume::host::Tuning;
use crate::volume::space::{Share, is_disk_full, no_space};

/// Log addresses count sectors, and give each segment 4 GiB of them.
const ADDRESS_BITS: u32 = 23;
/// How soon to look again while writers wait for room, here or in another log.
const RETRY: Duration = Duration::from_millis(20);
/// A file is removed once it has not been needed for this long.
const KEEP_FOR: Duration = Duration::from_secs(30);
/// How often a file that is still in use after that is looked at. A reader lets go of one silently.
const RECHECK: Duration = Duration::from_secs(8);
/// How long writers have to use a new segment before another log may have its room.
const FIRST_USE: Duration = Duration::from_secs(1);
/// A new file is written once beforehand if the last one was synced this often. For fewer syncs,
/// that would cost more than it saves.
const PREWRITE_AFTER_SYNCS: u32 = 256;

pub struct Segment {
    /// Counts up as the log is written. It is not stored.
    number: u64,
    path: PathBuf,
    pub file: Arc<dyn LocalFile>,
    pub nonce: Nonce,
    pub checksums: SegmentChecksums,
    /// The file's size in bytes.
    pub(super) len: u64,
    /// False for a file with a bad sector, or of an odd size.
    reusable: bool,
}

impl Segment {
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn address(&self, offset: u64) -> u64 {
        (self.number << ADDRESS_BITS) + offset / SECTOR_BYTES
    }
}

#[derive(Default)]
pub(super) struct Pool {
    /// Each with the time at which it was first seen to be free.
    segments: Vec<(Arc<Segment>, Option<Instant>)>,
    next_number: u64,
    destroyed: bool,
}

impl Pool {
    pub(super) fn bytes(&self) -> u64 {
        self.segments.iter().map(|(segment, _)| segment.len).sum()
    }

    fn number(&mut self) -> u64 {
        self.next_number += 1;
        self.next_number - 1
    }

    fn add(&mut self, segment: Segment) -> Arc<Segment> {
        let segment = Arc::new(segment);
        self.segments.push((Arc::clone(&segment), None));
        segment
    }

    /// Takes in a file that has records from before a restart.
    pub(super) fn adopt(&mut self, found: ScannedFile, tuning: &Tuning) -> Option<Arc<Segment>> {
        let sizes = tuning.small_segment_bytes()..=tuning.segment_bytes;
        let number = self.number();
        Some(self.add(Segment {
            number,
            reusable: found.bad_pages.is_empty() && sizes.contains(&found.len),
            path: found.path,
            file: found.file,
            nonce: found.nonce?,
            checksums: found.checksums,
            len: found.len,
        }))
    }

    fn take_reusable(&mut self) -> Option<Arc<Segment>> {
        // The newest is the likeliest to be in the page cache still.
        let free = (self.segments.iter())
            .rposition(|(segment, _)| Arc::strong_count(segment) == 1 && segment.reusable)?;
        Some(self.segments.remove(free).0)
    }

    /// How soon a file will have been unneeded for long enough, if no record comes after `active_at`.
    fn next_expiry(&self, active_at: Instant) -> Option<Duration> {
        let unneeded_from =
            |(_, free): &(_, Option<Instant>)| free.unwrap_or(active_at).min(active_at);
        let earliest = self.segments.iter().map(unneeded_from).min()?;
        let left = KEEP_FOR.saturating_sub(earliest.elapsed());
        Some(if left.is_zero() { RECHECK } else { left })
    }

    /// Takes the files that have been free for this long, and those that cannot be reused.
    fn take_unneeded(&mut self, free_for: Duration) -> Vec<Arc<Segment>> {
        let unneeded = self.segments.extract_if(.., |(segment, since)| {
            Arc::strong_count(segment) == 1
                && (!segment.reusable
                    || since.get_or_insert_with(Instant::now).elapsed() >= free_for)
        });
        unneeded.map(|(segment, _)| segment).collect()
    }
}

/// When the log last got a segment or a record, and the last record then.
struct Activity {
    at: Instant,
    record: LogSeq,
    /// No record has come since it got a segment.
    unused: bool,
}

impl Log {
    /// Keeps a segment ready for the writers, and gives back the others.
    pub(super) async fn supply_segments(&self) -> Infallible {
        let _attendance = self.share.attend();
        let mut activity = Activity {
            at: Instant::now(),
            record: self.written(),
            unused: false,
        };
        loop {
            let wait = self.tend_segments(&mut activity).await;
            let wanted = self.segments_wanted.notified();
            match wait {
                Some(wait) => drop(timeout(wait, wanted).await),
                None => wanted.await,
            }
        }
    }

    /// One round. It returns how soon the next is due, if ever.
    async fn tend_segments(&self, activity: &mut Activity) -> Option<Duration> {
        let pool = &mut *self.pool.lock().await;
        if pool.destroyed {
            return None;
        }
        let record = self.state.lock().last_reserved;
        if record != activity.record {
            (activity.at, activity.record, activity.unused) = (Instant::now(), record, false);
        }
        let (yielding, quiet) = (self.share.must_yield(), activity.at.elapsed());
        let giving_up = quiet >= KEEP_FOR || (yielding && (!activity.unused || quiet >= FIRST_USE));
        if giving_up {
            self.close_drained_segments();
        }
        let cannot_write = self.state.lock().cannot_write.is_some();
        let keep_for = if giving_up || cannot_write {
            Duration::ZERO
        } else {
            KEEP_FOR
        };
        self.remove_files(pool.take_unneeded(keep_for)).await;

        let supplied = match self.needs_spare() {
            false => Ok(true),
            true if yielding => Err(no_space()),
            true => self.supply(pool).await.inspect(|&got| {
                if got {
                    (activity.at, activity.unused) = (Instant::now(), true);
                }
            }),
        };
        let short = yielding || !matches!(supplied, Ok(true));
        let mut state = self.state.lock();
        let failure = supplied.as_ref().err().map(ToString::to_string);
        if let (Some(error), None) = (&failure, &state.cannot_grow) {
            let path = self.folder.display();
            tracing::warn!(%error, %path, "the write log cannot grow; writes wait for room");
        }
        // Other logs stop growing for one that waits, which is of no use against any other fault.
        let lacks_room = supplied.as_ref().is_err_and(is_disk_full);
        self.share.report(pool.bytes(), state.starved && lacks_room);
        state.cannot_grow = failure;
        // Only an upload frees a file, and a batch may be short of its size.
        if short && (yielding || state.starved) && state.batched_since.is_empty() {
            self.hurry_locked(&mut state);
        }
        match short {
            true => Some(RETRY),
            false => pool.next_expiry(activity.at),
        }
    }

    /// Lets go of the segments that writers would use next, if the store has every record.
    fn close_drained_segments(&self) {
        let mut state = self.state.lock();
        if state.backlog == 0 {
            (state.current, state.spare) = (None, None);
        }
    }

    /// Why writes are waiting for the local disk, while they are.
    pub fn shortage(&self) -> Option<String> {
        let state = self.state.lock();
        let cannot_grow = state.cannot_grow.as_ref().filter(|_| state.starved);
        let cause = state.cannot_write.as_ref().or(cannot_grow)?;
        Some(format!(
            "writes wait for room in the state directory: {cause}"
        ))
    }

    fn needs_spare(&self) -> bool {
        let state = self.state.lock();
        let half_full = |(segment, offset): &(Arc<Segment>, u64)| *offset >= segment.len / 2;
        let wanted = state.current.as_ref().map_or(state.starved, half_full);
        wanted && state.spare.is_none() && state.stopped.is_none()
    }

    /// False if the log is at its size limit.
    async fn supply(&self, pool: &mut Pool) -> io::Result<bool> {
        let tuning = self.host.tuning;
        let reused = pool.take_reusable();
        let room = tuning.log_bytes.saturating_sub(pool.bytes());
        if reused.is_none() && room < tuning.small_segment_bytes() {
            return Ok(false);
        }
        if reused.is_some() {
            self.save_marks().await;
        }
        let (disk, share) = (Arc::clone(&self.host.disk), Arc::clone(&self.share));
        let syncs = std::mem::take(&mut self.state.lock().recent_syncs);
        let (number, nonce) = (pool.number(), Nonce(random_bits()));
        let path = match &reused {
            Some(old) => old.path.clone(),
            None => self.folder.join(Token::random().to_string()),
        };
        let segment = blocking(move || {
            let prepared = match reused {
                // The first sync of a record in this file makes the header durable too.
                Some(old) => (old.file.write_at(&nonce.encode(), 0))
                    .map(|()| (Arc::clone(&old.file), old.len)),
                None => create(&*disk, &share, &path, &tuning, room, nonce, syncs),
            };
            let (file, len) = prepared.inspect_err(|error| {
                // The file holds nothing of value, and one that stays is cleared at the next open.
                drop(disk.remove(&path));
                if is_disk_full(error) {
                    share.make_room();
                }
            })?;
            Ok::<_, io::Error>(Segment {
                number,
                path,
                file,
                nonce,
                checksums: SegmentChecksums::new(len),
                len,
                reusable: true,
            })
        });
        let segment = pool.add(segment.await?);
        let mut state = self.state.lock();
        (state.spare, state.starved) = (Some(segment), false);
        state.ring_doorbells(None);
        Ok(true)
    }

    async fn remove_files(&self, segments: Vec<Arc<Segment>>) {
        if !segments.is_empty() {
            self.save_marks().await;
        }
        for segment in segments {
            let disk = Arc::clone(&self.host.disk);
            if let Err(error) = blocking(move || disk.remove(segment.path())).await {
                tracing::warn!(%error, "cannot remove a free log segment");
            }
        }
    }

    /// Syncs what is written, for a daemon that is stopping.
    pub async fn sync_all(&self) {
        // A record that landed after the volume's lock was released could harm the next opener's log.
        drop(self.retrying.lock().await);
        if let Some(job) = self.begin_sync() {
            let files: Vec<_> = job.segments.iter().map(|s| Arc::clone(&s.file)).collect();
            let synced = blocking(move || files.iter().try_for_each(|file| file.sync())).await;
            if let Err(error) = &synced {
                tracing::error!(%error, path = %self.folder.display(), "cannot sync the write log");
            }
            self.synced(job, synced.is_ok(), None);
        }
        self.save_marks().await;
    }

    /// Removes the files of a log that is stopped and wholly stored.
    pub async fn destroy(&self) -> Result<()> {
        let mut pool = self.pool.lock().await;
        pool.destroyed = true;
        let (disk, folder) = (Arc::clone(&self.host.disk), self.folder.clone());
        let marks = Arc::clone(&self.marks);
        let removed = blocking(move || disk.remove(&folder).and_then(|()| marks.remove())).await;
        removed.map_err(Error::local(&self.folder))
    }
}

/// Makes a file of at most `room` bytes. Its header is durable before it has a record, so records
/// without a header are damage, and never the work of a power cut.
fn create(
    disk: &dyn Disk,
    share: &Share,
    path: &Path,
    tuning: &Tuning,
    room: u64,
    nonce: Nonce,
    recent_syncs: u32,
) -> io::Result<(Arc<dyn LocalFile>, u64)> {
    // An idle log's folder is empty, and may have been tidied away.
    let folder = path.parent().unwrap_or(path);
    disk.create_folder(folder)?;
    let file = disk.open(path, tuning.log_mode)?;
    let len = share.allocate(&*file, tuning.segment_bytes.min(room))?;
    if recent_syncs >= PREWRITE_AFTER_SYNCS {
        prewrite(&*file, len)?;
    }
    file.write_at(&nonce.encode(), 0)?;
    file.sync()?;
    disk.sync_folder(folder)?;
    Ok((file, len))
}

/// Fills a file with zeros, so that its blocks count as written and a sync touches no metadata.
/// Small steps keep the page cache's pieces small, and a sync has to look through a whole piece.
fn prewrite(file: &dyn LocalFile, bytes: u64) -> io::Result<()> {
    const STEP: usize = 64 << 10;
    let zeros = vec![0; STEP];
    for offset in (0..bytes).step_by(STEP) {
        file.write_at(&zeros[..STEP.min(to_usize(bytes - offset))], offset)?;
    }
    Ok(())
}
