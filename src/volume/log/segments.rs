//! The log's files. They are made when a volume needs them, reused while it stays busy, and removed
//! when it goes quiet. A reused file is already allocated and written, so a sync of it touches no
//! metadata. A file is free when nothing else refers to its [`Segment`].

use std::convert::Infallible;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::Log;
use crate::format::log::Nonce;
use crate::format::{SECTOR_BYTES, Token, random_bits};
use crate::uring::{LocalFile, blocking};
use crate::volume::{Error, Result};

/// Log addresses count sectors, and give each segment 4 GiB of them.
const ADDRESS_BITS: u32 = 23;
/// How soon to look again for room while writers wait.
const RETRY: Duration = Duration::from_millis(20);
/// Free files are removed once none has been needed for this long.
const KEEP_FREE_FOR: Duration = Duration::from_secs(30);
/// A new file is written once beforehand if the last one was synced this often. For fewer syncs,
/// that would cost more than it saves.
const PREWRITE_AFTER_SYNCS: u32 = 256;

pub struct Segment {
    /// Counts up as the log is written. It is not stored.
    pub(super) number: u64,
    pub(super) path: PathBuf,
    pub file: Arc<dyn LocalFile>,
    pub nonce: Nonce,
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
    pub(super) segments: Vec<Arc<Segment>>,
    pub(super) next_number: u64,
    destroyed: bool,
}

impl Pool {
    fn take_free(&mut self) -> Option<Arc<Segment>> {
        // The newest is the likeliest to be in the page cache still.
        let free = self
            .segments
            .iter()
            .rposition(|s| Arc::strong_count(s) == 1)?;
        Some(self.segments.remove(free))
    }
}

impl Log {
    /// Keeps a segment ready for the writers. It runs for as long as the volume is open.
    pub async fn supply_segments(&self) -> Infallible {
        let mut last_needed = Instant::now();
        loop {
            let mut pool = self.pool.lock().await;
            let mut wait = None;
            if self.needs_spare() && !pool.destroyed {
                last_needed = Instant::now();
                let supplied = self.supply(&mut pool).await;
                let failure = supplied.as_ref().err().map(ToString::to_string);
                let before = std::mem::replace(&mut self.state.lock().cannot_grow, failure);
                if let (Err(error), None) = (&supplied, before) {
                    let path = self.folder.display();
                    tracing::warn!(%error, %path, "the write log cannot grow; writes wait for room");
                }
                if !matches!(supplied, Ok(true)) {
                    wait = Some(RETRY);
                    // Only an upload frees a file, and a batch may be short of its size.
                    if self.is_stuck() {
                        self.hurry();
                    }
                }
            } else if last_needed.elapsed() >= KEEP_FREE_FOR {
                self.remove_free(&mut pool).await;
            }
            let wait = wait.or((pool.segments.len() > 1).then_some(KEEP_FREE_FOR));
            drop(pool);
            let wanted = self.segments_wanted.notified();
            match wait {
                Some(wait) => drop(timeout(wait, wanted).await),
                None => wanted.await,
            }
        }
    }

    /// Why writes are waiting for the local disk, while they are.
    pub fn shortage(&self) -> Option<String> {
        let state = self.state.lock();
        let cause = state.cannot_grow.as_ref().filter(|_| state.starved)?;
        Some(format!(
            "writes wait for room in the state directory: {cause}"
        ))
    }

    fn is_stuck(&self) -> bool {
        let state = self.state.lock();
        state.starved && state.batched_since.is_empty()
    }

    fn needs_spare(&self) -> bool {
        let state = self.state.lock();
        let half_full = |(_, offset): &(_, u64)| *offset >= self.host.tuning.segment_bytes / 2;
        let wanted = state.current.as_ref().map_or(state.starved, half_full);
        wanted && state.spare.is_none() && state.stopped.is_none()
    }

    /// False if the log is at its size limit.
    async fn supply(&self, pool: &mut Pool) -> io::Result<bool> {
        let tuning = self.host.tuning;
        let reused = pool.take_free();
        if pool.segments.len() as u64 >= tuning.log_bytes / tuning.segment_bytes && reused.is_none()
        {
            return Ok(false);
        }
        let (disk, folder) = (Arc::clone(&self.host.disk), self.folder.clone());
        let syncs = std::mem::take(&mut self.state.lock().recent_syncs);
        let number = pool.next_number;
        pool.next_number += 1;
        let segment = blocking(move || {
            let path = match &reused {
                Some(old) => old.path.clone(),
                None => folder.join(Token::random().to_string()),
            };
            let prepare = || {
                let file = match reused {
                    Some(old) => Arc::clone(&old.file),
                    None => {
                        let file = disk.open(&path, tuning.log_mode)?;
                        file.allocate(tuning.segment_bytes)?;
                        if syncs >= PREWRITE_AFTER_SYNCS {
                            prewrite(&*file, tuning.segment_bytes)?;
                        }
                        disk.sync_folder(&folder)?;
                        file
                    }
                };
                // The first sync of a record in this file makes the header durable too.
                let nonce = Nonce(random_bits());
                file.write_at(&nonce.encode(), 0)?;
                Ok::<_, io::Error>((file, nonce))
            };
            // The file holds nothing of value, and an empty one that stays is cleared at the next open.
            let (file, nonce) = prepare().inspect_err(|_| drop(disk.remove(&path)))?;
            Ok::<_, io::Error>(Arc::new(Segment {
                number,
                path,
                file,
                nonce,
            }))
        });
        let segment = segment.await?;
        pool.segments.push(Arc::clone(&segment));
        let mut state = self.state.lock();
        (state.spare, state.starved) = (Some(segment), false);
        state.ring_doorbells(None);
        Ok(true)
    }

    async fn remove_free(&self, pool: &mut Pool) {
        while let Some(segment) = pool.take_free() {
            let disk = Arc::clone(&self.host.disk);
            if let Err(error) = blocking(move || disk.remove(&segment.path)).await {
                tracing::warn!(%error, "cannot remove a free log segment");
            }
        }
    }

    /// Syncs what is written, for a daemon that is stopping.
    pub async fn sync_all(&self) {
        if let Some(job) = self.begin_sync() {
            let files: Vec<_> = job.segments.iter().map(|s| Arc::clone(&s.file)).collect();
            let synced = blocking(move || files.iter().try_for_each(|file| file.sync())).await;
            if let Err(error) = &synced {
                tracing::error!(%error, path = %self.folder.display(), "cannot sync the write log");
            }
            self.synced(job, synced.is_ok(), None);
        }
    }

    /// Removes the files of a log that is stopped and wholly stored.
    pub async fn destroy(&self) -> Result<()> {
        let mut pool = self.pool.lock().await;
        pool.destroyed = true;
        let (disk, folder) = (Arc::clone(&self.host.disk), self.folder.clone());
        let removed = blocking(move || disk.remove(&folder)).await;
        removed.map_err(Error::local(&self.folder))
    }
}

/// Fills a file with zeros, so that its blocks count as written and a sync touches no metadata.
/// Small steps keep the page cache's pieces small, and a sync has to look through a whole piece.
fn prewrite(file: &dyn LocalFile, bytes: u64) -> io::Result<()> {
    const STEP: usize = 64 << 10;
    let zeros = vec![0; STEP];
    for offset in (0..bytes).step_by(STEP) {
        file.write_at(&zeros[..STEP.min((bytes - offset) as usize)], offset)?;
    }
    file.sync()
}
