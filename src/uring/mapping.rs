//! A file mapped for reading. A copy from it makes no system call and no search of the page cache,
//! which together take longer than copying 4 KiB.

use std::fs::File;
use std::io;

use memmap2::{Advice, MmapOptions, MmapRaw};
use nix::sys::resource::{UsageWho, getrusage};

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

    /// False for good once the disk has failed to give a page. Such a page then reads as zeros.
    pub fn is_sound(&self) -> bool {
        !self.faults.any()
    }

    /// Fills `out` from `offset`. It blocks if a page is not in memory.
    pub fn copy(&self, offset: usize, out: &mut [u8]) {
        assert!(offset <= self.memory.len() && out.len() <= self.memory.len() - offset);
        let to = out.as_mut_ptr();
        // SAFETY: the source is within the mapping, and a page that cannot be read is replaced. The
        // mapping is never lent out, so `out` is no part of it.
        unsafe { to.copy_from_nonoverlapping(self.memory.as_ptr().add(offset), out.len()) };
    }
}

/// How often the calling thread has waited for the disk to give it a page.
pub fn major_faults() -> i64 {
    getrusage(UsageWho::RUSAGE_THREAD).map_or(0, |usage| usage.major_page_faults())
}
