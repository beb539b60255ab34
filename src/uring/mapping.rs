//! A file mapped for reading. A copy from it makes no system call and no search of the page cache,
//! which together take longer than copying 4 KiB.

use std::fs::File;
use std::io;

use memmap2::{Advice, MmapOptions, MmapRaw};
use nix::sys::resource::{UsageWho, getrusage};

use super::IoVec;
use super::sigbus::{Faults, Watch};

pub struct Mapping {
    /// Declared first, so dropped before the memory is unmapped.
    _watch: Watch,
    memory: MmapRaw,
    faults: Faults,
}

impl Mapping {
    /// `length` may be beyond the file's end.
    pub(super) fn new(file: &File, length: usize) -> io::Result<Self> {
        let memory = MmapOptions::new().len(length).map_raw_read_only(file)?;
        memory.advise(Advice::Random)?;
        memory.advise(Advice::DontDump)?;
        let faults = Faults::default();
        // SAFETY: this is one whole mapping, which outlives the watch. It is read only by copying.
        let _watch = unsafe { faults.watch(memory.as_mut_ptr(), length) }?;
        Ok(Self {
            _watch,
            memory,
            faults,
        })
    }

    /// False for good once the disk has failed to give a page. Ask after a copy: if it is false
    /// then, what was copied may be zeros.
    pub fn is_sound(&self) -> bool {
        !self.faults.any()
    }

    /// Fills the buffer from `offset`. It blocks if a page is not in memory.
    ///
    /// # Safety
    /// The buffer must be writable, and no part of this mapping.
    pub unsafe fn copy(&self, offset: usize, to: IoVec) {
        assert!(offset <= self.memory.len() && to.len <= self.memory.len() - offset);
        // SAFETY: the source is within the mapping, and a page that cannot be read is replaced.
        unsafe { (to.base).copy_from_nonoverlapping(self.memory.as_ptr().add(offset), to.len) };
    }
}

/// How often the calling thread has waited for the disk to give it a page.
pub fn major_faults() -> i64 {
    getrusage(UsageWho::RUSAGE_THREAD).map_or(0, |usage| usage.major_page_faults())
}
