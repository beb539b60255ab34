//! Writes a view out as a raw disk.
//!
//! A regular file is written sparse, and replaces the old file only once it is complete. A device
//! or a pipe gets every byte, in order.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};

use super::view::View;
use crate::format::{SECTOR_BYTES, Sector};
use crate::util::output_file::{self, OutputFile, lock_out_guests};
use crate::util::progress::Progress;
use crate::util::write_sparse;

/// A sequential export reads this much of the disk at a time, this many times at once.
const WINDOW_BYTES: u64 = 8 << 20;
const WINDOWS: usize = 4;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Catalog(#[from] super::error::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Output(#[from] output_file::Error),
    #[error("the device has {device} bytes, and the disk needs {disk}")]
    DeviceTooSmall { device: u64, disk: u64 },
}

impl View {
    /// Overwrites the device at `path`, or else returns the content of the regular file, which the
    /// caller commits. Dropping the future leaves no file.
    pub async fn export(
        &self,
        path: &Path,
        progress: &dyn Progress,
    ) -> Result<Option<OutputFile>, Error> {
        match fs::metadata(path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
            Ok(old) if old.file_type().is_block_device() => {
                self.export_to_device(path, progress).await?;
            }
            Ok(old) if !old.is_file() => {
                // Opening a named pipe waits for its reader.
                let path = path.to_owned();
                let pipe = blocking(move || File::options().write(true).open(path)).await?;
                self.export_sequentially(pipe, progress).await?;
            }
            _ => {
                let output = OutputFile::create(path)?;
                self.export_sparse(output.file().try_clone()?, progress)
                    .await?;
                return Ok(Some(output));
            }
        }
        Ok(None)
    }

    async fn export_to_device(&self, path: &Path, progress: &dyn Progress) -> Result<(), Error> {
        // With O_EXCL the kernel refuses a device that is mounted.
        let mut device = (File::options().read(true).write(true))
            .custom_flags(libc::O_EXCL)
            .open(path)?;
        lock_out_guests(&device)?;
        let length = device.seek(SeekFrom::End(0))?;
        if length < self.size {
            return Err(Error::DeviceTooSmall {
                device: length,
                disk: self.size,
            });
        }
        device.rewind()?;
        self.export_sequentially(device.try_clone()?, progress)
            .await?;
        Ok(blocking(move || device.sync_all()).await?)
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

    async fn export_sparse(&self, file: File, progress: &dyn Progress) -> Result<(), Error> {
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
        Ok(())
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}
