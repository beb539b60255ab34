//! A copy of a disk's stored map on the local disk, by which a restarted daemon serves its guest
//! while the store is out of reach.
//!
//! The file has every object that the volume has applied, or it is absent: an object is added before
//! the log lets go of its writes, and any failure removes the file. It is never synced, because no
//! guest outlives a power cut.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::format::checkpoint::Checkpoint;
use crate::format::envelope::Record;
use crate::format::local::{LocalMap, MapLabel};
use crate::format::object::Header;
use crate::uring::{Disk, IoMode, LocalFile, blocking};

/// The file is written anew when it has doubled, and grown by this much.
const LEAST_GROWTH_BYTES: u64 = 256 << 10;
/// How long after a failure the file is tried again.
const RETRY_AFTER: Duration = Duration::from_secs(30);

pub struct LocalMapFile {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Absent while the file is closed.
    label: Option<MapLabel>,
    file: Option<Written>,
    failed_at: Option<Instant>,
}

impl State {
    fn is_due(&self) -> bool {
        let rested = self.failed_at.is_none_or(|at| at.elapsed() >= RETRY_AFTER);
        self.label.is_some() && self.file.as_ref().map_or(rested, |f| f.len >= f.rewrite_at)
    }
}

struct Written {
    file: Arc<dyn LocalFile>,
    len: u64,
    rewrite_at: u64,
}

impl LocalMapFile {
    pub fn new(disk: &Arc<dyn Disk>, path: PathBuf) -> Arc<Self> {
        Arc::new(Self {
            disk: Arc::clone(disk),
            path,
            state: Mutex::default(),
        })
    }

    /// Nothing is written before [`Self::refresh`].
    pub fn open(&self, label: Option<MapLabel>) {
        *self.state.lock() = State {
            label,
            ..State::default()
        };
    }

    /// `None` if there is no file, or it cannot be read. It blocks.
    pub fn read(disk: &dyn Disk, path: &Path) -> Option<LocalMap> {
        let name = path.file_name()?.to_str()?;
        let names = disk.list(path.parent()?).ok()?;
        names.iter().find(|other| *other == name)?;
        let file = disk.open(path, IoMode::Buffered).ok()?;
        let mut bytes = vec![0; usize::try_from(file.size().ok()?).ok()?];
        file.read_at(&mut bytes, 0).ok()?;
        LocalMap::decode(&bytes).ok()
    }

    /// Writes the whole file, if it is absent or has grown long.
    pub async fn refresh(self: &Arc<Self>, head: impl FnOnce() -> Checkpoint) {
        if !self.state.lock().is_due() {
            return;
        }
        let head = head();
        self.change(move |this, label, file| {
            let label = label.clone();
            *file = Some(this.write(&LocalMap { label, head }.encode())?);
            Ok(())
        })
        .await;
    }

    /// Adds an object that is in the store for good, and is about to be applied.
    pub async fn append(self: &Arc<Self>, header: &Arc<Header>) {
        let header = Arc::clone(header);
        (self.change(move |_, _, file| append(file, &header.encode()))).await;
    }

    pub async fn resize(self: &Arc<Self>, size: u64) {
        self.change(move |_, label, file| {
            label.size = label.size.max(size);
            append(file, &label.encode())
        })
        .await;
    }

    /// Ends all changes, and leaves the file to the next daemon.
    pub async fn close(self: &Arc<Self>) {
        let this = Arc::clone(self);
        blocking(move || this.state.lock().label = None).await;
    }

    pub async fn remove(self: &Arc<Self>) {
        self.close().await;
        let this = Arc::clone(self);
        blocking(move || this.unlink()).await;
    }

    async fn change<F>(self: &Arc<Self>, change: F)
    where
        F: FnOnce(&Self, &mut MapLabel, &mut Option<Written>) -> io::Result<()> + Send + 'static,
    {
        let (this, now) = (Arc::clone(self), Instant::now());
        blocking(move || {
            let State {
                label,
                file,
                failed_at,
            } = &mut *this.state.lock();
            if let Some(Err(error)) = label.as_mut().map(|label| change(&this, label, file)) {
                tracing::debug!(%error, "a restart would need the store");
                *file = None;
                // Without a file, every append fails too, and must not put off the next try.
                if error.kind() != io::ErrorKind::NotFound {
                    *failed_at = Some(now);
                }
                this.unlink();
            }
        })
        .await;
    }

    fn write(&self, bytes: &[u8]) -> io::Result<Written> {
        let (staged, len) = (self.staged(), bytes.len() as u64);
        (self.disk).create_folder(staged.parent().unwrap_or(&staged))?;
        let file = self.disk.open(&staged, IoMode::Buffered)?;
        file.set_size(0)?;
        file.write_at(bytes, 0)?;
        self.disk.rename(&staged, &self.path)?;
        Ok(Written {
            file,
            len,
            rewrite_at: 2 * len + LEAST_GROWTH_BYTES,
        })
    }

    fn staged(&self) -> PathBuf {
        self.path.with_added_extension("new")
    }

    fn unlink(&self) {
        if let Err(error) = (self.disk.remove(&self.path)).and(self.disk.remove(&self.staged())) {
            tracing::error!(%error, "cannot remove an outdated copy of a map");
        }
    }
}

fn append(file: &mut Option<Written>, bytes: &[u8]) -> io::Result<()> {
    // A file from before a restart is removed rather than continued: its end may be torn.
    let written = file.as_mut().ok_or(io::ErrorKind::NotFound)?;
    written.file.write_at(bytes, written.len)?;
    written.len += bytes.len() as u64;
    Ok(())
}
