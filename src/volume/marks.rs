//! The file that holds a log's [`Marks`].
//!
//! Marks only add checks. If they cannot be written, the log goes on without them: a full disk
//! must not keep a volume from opening. These calls block.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::format::FormatError;
use crate::format::cast::to_usize;
use crate::format::local::Marks;
use crate::format::log::PAGE_BYTES;
use crate::uring::{Disk, IoMode};

/// No file of marks is larger.
const MAX_FILE_BYTES: u64 = 64 << 10;

pub struct MarksFile {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    /// Absent while there is no file.
    saved: Mutex<Option<Marks>>,
}

impl MarksFile {
    /// It has no marks until they are loaded or committed.
    pub fn at(disk: &Arc<dyn Disk>, path: PathBuf) -> Self {
        Self {
            disk: Arc::clone(disk),
            path,
            saved: Mutex::default(),
        }
    }

    /// Reads a file that exists. Marks that are damaged count as absent.
    pub fn load(&self) -> io::Result<()> {
        let file = self.disk.open(&self.path, IoMode::Buffered)?;
        let mut bytes = vec![0; to_usize(file.size()?.min(MAX_FILE_BYTES))];
        // A bad sector in one copy must not hide the other.
        for (offset, page) in (0..).step_by(PAGE_BYTES).zip(bytes.chunks_mut(PAGE_BYTES)) {
            if file.read_at(page, offset).is_err() {
                page.fill(0);
            }
        }
        match Marks::decode_file(&bytes) {
            Ok(saved) => *self.saved.lock() = Some(saved),
            Err(newer @ FormatError::Newer { .. }) => return Err(io::Error::other(newer)),
            Err(cause) => {
                let path = self.path.display();
                tracing::warn!(%path, %cause, "a write log's marks cannot be read");
            }
        }
        Ok(())
    }

    pub fn get(&self) -> Option<Marks> {
        self.saved.lock().clone()
    }

    /// Changes the marks durably. False if the log now has none.
    pub fn commit(&self, change: impl FnOnce(&mut Marks)) -> io::Result<bool> {
        let mut saved = self.saved.lock();
        let mut marks = saved.take().unwrap_or_default();
        change(&mut marks);
        let folder = self.path.parent().unwrap_or(&self.path);
        let write = || {
            self.disk.create_folder(folder)?;
            self.write(&self.path, &marks, true)?;
            self.disk.sync_folder(folder)
        };
        match write() {
            Ok(()) => *saved = Some(marks),
            Err(error) => {
                tracing::warn!(%error, "a write log goes on without its marks");
                // Marks that do not know of this change would later refuse a sound volume.
                self.disk.remove(&self.path)?;
                match self.disk.sync_folder(folder) {
                    Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                    synced => synced?,
                }
            }
        }
        Ok(saved.is_some())
    }

    /// Raises some of the numbers. It does not sync, and may fail, since they are lower bounds.
    pub fn advance(&self, change: impl FnOnce(&mut Marks)) {
        let mut saved = self.saved.lock();
        let Some(before) = saved.as_mut() else {
            return;
        };
        let mut marks = before.clone();
        change(&mut marks);
        if marks != *before {
            match self.write(&self.path, &marks, false) {
                Ok(()) => *before = marks,
                Err(error) => tracing::debug!(%error, "cannot advance a write log's marks"),
            }
        }
    }

    /// Leaves a copy with a log that is set aside, for `repair`.
    pub fn copy_to(&self, path: &Path) {
        if let Some(Err(error)) = self.get().map(|marks| self.write(path, &marks, true)) {
            tracing::warn!(%error, "a write log is set aside without its marks");
        }
    }

    fn write(&self, path: &Path, marks: &Marks, sync: bool) -> io::Result<()> {
        let (file, bytes) = (self.disk.open(path, IoMode::Buffered)?, marks.encode_file());
        file.write_at(&bytes, 0)?;
        if file.size()? != bytes.len() as u64 {
            file.set_size(bytes.len() as u64)?;
        }
        if sync { file.sync() } else { Ok(()) }
    }

    pub fn remove(&self) -> io::Result<()> {
        let mut saved = self.saved.lock();
        *saved = None;
        self.disk.remove(&self.path)
    }
}
