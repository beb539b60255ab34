//! The host's real file system.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::FallocateFlags;

use super::kernel::Uring;
use super::{Disk, IoMode, LocalFile, Mapping, Ring};

const RING_PATIENCE: Duration = Duration::from_secs(2);

/// The [`Disk`] that everything but the fault simulation runs on.
#[derive(Debug, Clone, Copy, Default)]
pub struct SystemDisk;

struct SystemFile {
    buffered: File,
    /// The same file opened with `O_DIRECT`, for aligned transfers on a ring.
    direct: Option<File>,
}

impl Disk for SystemDisk {
    fn open(&self, path: &Path, mode: IoMode) -> io::Result<Arc<dyn LocalFile>> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(true).mode(0o600);
        let buffered = options.open(path).map_err(naming(path))?;
        let direct = match mode {
            IoMode::Buffered => None,
            IoMode::Direct => match options.custom_flags(libc::O_DIRECT).open(path) {
                Ok(file) => Some(file),
                Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                    tracing::warn!(
                        path = %path.display(),
                        "this file system has no direct I/O; using the page cache"
                    );
                    None
                }
                Err(error) => return Err(naming(path)(error)),
            },
        };
        Ok(Arc::new(SystemFile { buffered, direct }))
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        let entries = match fs::read_dir(folder) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.map_err(naming(folder))?,
        };
        let mut names = entries
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect::<io::Result<Vec<_>>>()
            .map_err(naming(folder))?;
        names.sort_unstable();
        Ok(names)
    }

    fn create_folder(&self, folder: &Path) -> io::Result<()> {
        let folder = std::path::absolute(folder)?;
        let missing = folder.ancestors().take_while(|path| !path.exists()).count();
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&folder)
            .map_err(naming(&folder))?;
        // A new folder lasts only once the folder that holds it is synced.
        let mut holders = folder.ancestors().skip(1).take(missing);
        holders.try_for_each(|holder| self.sync_folder(holder))
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        File::open(folder)
            .and_then(|folder| folder.sync_all())
            .map_err(naming(folder))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to).map_err(naming(from))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let removed = fs::symlink_metadata(path).and_then(|metadata| {
            if metadata.is_dir() {
                fs::remove_dir_all(path)
            } else {
                fs::remove_file(path)
            }
        });
        match removed {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.map_err(naming(path)),
        }
    }

    fn boot_id(&self) -> Option<String> {
        let id = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
        Some(id.trim().to_owned())
    }

    fn ring(&self) -> io::Result<Box<dyn Ring>> {
        // The kernel goes on charging for a closed ring for a moment, as when workers restart.
        let deadline = Instant::now() + RING_PATIENCE;
        loop {
            match Uring::new() {
                Err(e) if e.kind() == ErrorKind::OutOfMemory && Instant::now() < deadline => {
                    std::thread::sleep(RING_PATIENCE / 100);
                }
                ring => return Ok(Box::new(ring?)),
            }
        }
    }
}

/// Adds the path to an error's message, and keeps its kind.
fn naming(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

impl LocalFile for SystemFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.buffered.read_exact_at(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.buffered.write_all_at(data, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.buffered.sync_data()
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.buffered.metadata()?.len())
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.buffered.set_len(size)
    }

    fn allocate(&self, size: u64) -> io::Result<()> {
        if size == 0 {
            return Ok(());
        }
        let length = i64::try_from(size).map_err(|_| ErrorKind::FileTooLarge)?;
        loop {
            match nix::fcntl::posix_fallocate(&self.buffered, 0, length) {
                Err(Errno::EINTR) => {}
                // Where space cannot be reserved, the writes themselves report a full disk.
                Err(Errno::EOPNOTSUPP) => return self.set_size(size.max(self.size()?)),
                result => return Ok(result?),
            }
        }
    }

    fn free_and_total(&self) -> Option<(u64, u64)> {
        let stats = nix::sys::statvfs::fstatvfs(&self.buffered).ok()?;
        let bytes = |blocks: u64| blocks.saturating_mul(stats.fragment_size());
        // One that has no size, such as ramfs, reports no blocks at all.
        (stats.blocks() > 0).then(|| (bytes(stats.blocks_available()), bytes(stats.blocks())))
    }

    fn sync_file_system(&self) -> io::Result<()> {
        Ok(nix::unistd::syncfs(&self.buffered)?)
    }

    fn punch(&self, range: Range<u64>) -> io::Result<()> {
        let flags = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        let signed = |bytes| i64::try_from(bytes).map_err(|_| ErrorKind::FileTooLarge);
        let (offset, length) = (signed(range.start)?, signed(range.end - range.start)?);
        Ok(nix::fcntl::fallocate(
            &self.buffered,
            flags,
            offset,
            length,
        )?)
    }

    fn map(&self, length: u64) -> Option<Mapping> {
        let length = usize::try_from(length).ok().filter(|&length| length > 0);
        Mapping::new(&self.buffered, length.filter(|_| self.direct.is_none())?).ok()
    }

    fn try_lock(&self) -> io::Result<bool> {
        match self.buffered.try_lock() {
            Ok(()) => Ok(true),
            Err(TryLockError::WouldBlock) => Ok(false),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    fn descriptor(&self, aligned: bool) -> RawFd {
        match &self.direct {
            Some(direct) if aligned => direct.as_raw_fd(),
            _ => self.buffered.as_raw_fd(),
        }
    }
}
