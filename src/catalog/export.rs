//! Writes a view out as a raw disk.
//!
//! A file is written sparse under another name, synced and then renamed, so it is either complete
//! or as it was before. A device or a pipe gets every byte, in order.

use std::fs::{self, File, Permissions};
use std::io::{self, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};

use super::View;
use crate::format::{SECTOR_BYTES, Sector};
use crate::util::progress::Progress;
use crate::util::write_sparse;

/// A sequential export reads this much of the disk at a time, this many times at once.
const WINDOW_BYTES: u64 = 8 << 20;
const WINDOWS: usize = 4;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Catalog(#[from] super::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the device has {device} bytes, and the disk needs {disk}")]
    DeviceTooSmall { device: u64, disk: u64 },
}

impl View {
    /// Replaces the file at `path`, or overwrites the device. Dropping the future leaves no file.
    pub async fn export(&self, path: &Path, progress: &dyn Progress) -> Result<(), Error> {
        match fs::metadata(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                self.export_sparse(&std::path::absolute(path)?, None, progress)
                    .await
            }
            Err(error) => Err(error.into()),
            Ok(old) if old.is_file() => {
                self.export_sparse(&path.canonicalize()?, Some(old), progress)
                    .await
            }
            Ok(old) if old.file_type().is_block_device() => {
                // With O_EXCL the kernel refuses a device that is mounted.
                let mut options = File::options();
                let mut device = options.write(true).custom_flags(libc::O_EXCL).open(path)?;
                let (length, disk) = (device.seek(SeekFrom::End(0))?, self.size);
                if length < disk {
                    return Err(Error::DeviceTooSmall {
                        device: length,
                        disk,
                    });
                }
                device.rewind()?;
                self.export_sequentially(device.try_clone()?, progress)
                    .await?;
                Ok(blocking(move || device.sync_all()).await?)
            }
            Ok(_) => {
                // Opening a named pipe waits for its reader.
                let path = path.to_owned();
                let pipe = blocking(move || File::options().write(true).open(path)).await?;
                self.export_sequentially(pipe, progress).await
            }
        }
    }

    /// Writes every byte, zeros too, from where `output` stands.
    pub async fn export_sequentially(
        &self,
        output: File,
        progress: &dyn Progress,
    ) -> Result<(), Error> {
        progress.stage("exporting", Some(self.size));
        let mut windows = stream::iter((0..self.size).step_by(WINDOW_BYTES as usize))
            .map(|start| self.read(Sector::covering(start..self.size.min(start + WINDOW_BYTES))))
            .buffered(WINDOWS);
        let output = Arc::new(output);
        while let Some(window) = windows.try_next().await? {
            let (output, length) = (Arc::clone(&output), window.len());
            blocking(move || (&*output).write_all(&window)).await?;
            progress.advance(length as u64);
        }
        Ok(())
    }

    async fn export_sparse(
        &self,
        path: &Path,
        old: Option<fs::Metadata>,
        progress: &dyn Progress,
    ) -> Result<(), Error> {
        let folder = path.parent().unwrap_or(path);
        let folder_handle = File::open(folder)?;
        let (file, temporary) = tempfile::Builder::new()
            .prefix(".foreblk-export-")
            .permissions(Permissions::from_mode(if old.is_some() {
                0o600
            } else {
                0o666
            }))
            .tempfile_in(folder)?
            .into_parts();
        file.set_len(self.size)?;

        let all = Sector::covering(0..self.size);
        let sectors: u64 = self
            .layout()
            .pieces(all.clone())
            .map(|piece| piece.sectors)
            .sum();
        progress.stage("exporting", Some(sectors * SECTOR_BYTES));
        let (file, mut scan) = (Arc::new(file), self.scan(all));
        while let Some(runs) = scan.try_next().await? {
            let (file, bytes) = (
                Arc::clone(&file),
                runs.iter().map(|run| run.1.len() as u64).sum(),
            );
            let write = move |(at, data): (Sector, bytes::Bytes)| {
                write_sparse(&file, at.byte_offset(), &data)
            };
            blocking(move || runs.into_iter().try_for_each(write)).await?;
            progress.advance(bytes);
        }
        if let Some(old) = old {
            use std::os::unix::fs::{MetadataExt, fchown};
            // Only root may give a file away, and the export is good without that.
            let _ = fchown(&*file, Some(old.uid()), Some(old.gid()));
            file.set_permissions(old.permissions())?;
        }
        blocking(move || file.sync_all()).await?;
        temporary.persist(path).map_err(io::Error::from)?;
        Ok(folder_handle.sync_all()?)
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}
