//! The local disk, and the one place that drives io_uring.
//!
//! The write log and the cache reach the disk only through these traits, so the fault simulation
//! runs them unchanged on a disk that loses power.

mod kernel;
mod locked_memory;
mod mapping;
pub mod sigbus;
mod system;
#[cfg(test)]
mod tests;

use std::io;
use std::ops::Range;
use std::os::fd::{BorrowedFd, RawFd};
use std::path::Path;
use std::sync::Arc;
use std::task::Waker;

pub use locked_memory::{LOCKED_MEMORY_ADVICE, LockedMemory};
pub use mapping::{Mapping, major_faults};
pub use system::SystemDisk;

/// A range of memory, laid out as the kernel's `iovec`.
#[repr(C)]
#[derive(Debug, Clone, Copy)]
pub struct IoVec {
    pub base: *mut u8,
    pub len: usize,
}

// SAFETY: it is only an address and a length. Whoever dereferences it must argue for that.
unsafe impl Send for IoVec {}

/// An open file. These calls block, and transfer everything or fail.
pub trait LocalFile: Send + Sync {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()>;
    /// Makes the file's data and length durable.
    fn sync(&self) -> io::Result<()>;
    fn size(&self) -> io::Result<u64>;
    /// Grows or shrinks the file, without reserving space.
    fn set_size(&self, size: u64) -> io::Result<()>;
    /// Reserves space for the first `size` bytes, growing the file to that.
    fn allocate(&self, size: u64) -> io::Result<()>;
    /// The free and the total bytes of its file system, if that tells.
    fn free_and_total(&self) -> Option<(u64, u64)> {
        None
    }
    /// Waits until its file system counts as free what has been freed. btrfs does that only when it
    /// commits, which may be half a minute later.
    fn sync_file_system(&self) -> io::Result<()> {
        Ok(())
    }
    /// Gives a range's blocks back to the file system. It then reads as zeros.
    fn punch(&self, _range: Range<u64>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
    /// Maps the first `length` bytes, if the file is read through the page cache.
    fn map(&self, _length: u64) -> Option<Mapping> {
        None
    }
    /// Takes an exclusive lock that lasts until the file is closed. False if someone else has it.
    fn try_lock(&self) -> io::Result<bool>;
    /// What a ring passes to the kernel. `aligned` says that the transfer suits direct I/O.
    fn descriptor(&self, aligned: bool) -> RawFd;
}

/// Whether a ring's aligned transfers go through the page cache. Blocking calls always do.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum IoMode {
    #[default]
    Buffered,
    Direct,
}

/// A file system. Files and folders are made private to the user. These calls block.
pub trait Disk: Send + Sync {
    /// Opens a file for reading and writing, and creates it if it is absent.
    fn open(&self, path: &Path, mode: IoMode) -> io::Result<Arc<dyn LocalFile>>;
    /// The names in a folder, sorted. A folder that is absent is empty.
    fn list(&self, folder: &Path) -> io::Result<Vec<String>>;
    /// Creates a folder and its parents, durably.
    fn create_folder(&self, folder: &Path) -> io::Result<()>;
    /// Makes the creations, renames and removals in a folder durable.
    fn sync_folder(&self, folder: &Path) -> io::Result<()>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Removes a file, or a folder with all in it. One that is absent is no error.
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Changes whenever writes that were not synced may have been lost: when the machine restarts.
    fn boot_id(&self) -> Option<String> {
        None
    }
    fn ring(&self) -> io::Result<Box<dyn Ring>>;
}

#[derive(Debug)]
pub struct Completion {
    pub tag: u64,
    /// `Ok` means that every byte was transferred.
    pub result: io::Result<()>,
}

/// One thread's asynchronous I/O. Operations finish in any order. Queueing never fails or blocks,
/// and dropping a ring waits for what the kernel still has.
pub trait Ring: Send {
    /// Queues a read. The list of buffers is copied.
    ///
    /// # Safety
    /// The buffers must stay writable, and the file open, until the completion is polled or the
    /// ring is dropped.
    unsafe fn read(&mut self, file: &dyn LocalFile, offset: u64, buffers: &[IoVec], tag: u64);

    /// Queues a write.
    ///
    /// # Safety
    /// The buffer must stay readable, and the file open, until the completion is polled or the
    /// ring is dropped.
    unsafe fn write(&mut self, file: &dyn LocalFile, offset: u64, buffer: IoVec, tag: u64);

    /// Queues a sync of the writes that have already completed. The caller keeps the file open.
    fn sync(&mut self, file: &dyn LocalFile, tag: u64);

    /// Submits what is queued and appends what has finished, without waiting. It makes no system
    /// call when there is nothing to submit.
    fn poll(&mut self, finished: &mut Vec<Completion>);

    /// Makes [`Self::ready_fd`] readable from any thread.
    fn waker(&self) -> Waker;

    /// Readable when there are completions to poll, or after a wake. A simulated ring has none.
    fn ready_fd(&self) -> Option<BorrowedFd<'_>>;

    /// Forgets past wakes. Call it after `ready_fd` was readable, and before polling.
    fn clear_wakes(&mut self);
}

/// Runs blocking work off the async threads. A single-threaded runtime, as in the simulation, runs
/// it in place, which keeps the order of events a function of the seed.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    use tokio::runtime::{Handle, RuntimeFlavor};
    if Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread {
        return work();
    }
    match tokio::task::spawn_blocking(work).await {
        Ok(value) => value,
        Err(error) => match error.try_into_panic() {
            Ok(panic) => std::panic::resume_unwind(panic),
            // The runtime is shutting down, and is about to drop this task too.
            Err(_) => std::future::pending().await,
        },
    }
}
