//! Survives a mapping that the kernel cannot back: an empty hugepage pool, a full tmpfs, a file that
//! was cut short, a bad sector.
//!
//! Touching such a page raises SIGBUS. The handler puts a private page of zeros in its place, so
//! that the access completes, and counts a fault for the mapping's owner. What was read from that
//! page is false, and what was written is lost, so after a fault the mapping must not be trusted.

use std::collections::BTreeMap;
use std::ffi::{c_int, c_void};
use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use nix::errno::Errno;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, raise, sigaction, signal};

use super::IoVec;

const PAGE_BYTES: usize = 4 << 10;
/// A mapping of huge pages refuses the sizes below its own.
const PAGE_SIZES: [usize; 6] = [PAGE_BYTES, 16 << 10, 64 << 10, 2 << 20, 512 << 20, 1 << 30];
/// Each replaced page uses up one of the process's mappings. After this many, a whole region goes.
const MAX_REPLACED_PAGES: usize = 256;

/// The end and the owner of each mapping, by its start. No thread touches shared memory while
/// it holds this lock, so the handler may take it.
static WATCHED: Mutex<BTreeMap<usize, (usize, Faults)>> = Mutex::new(BTreeMap::new());

fn watched() -> MutexGuard<'static, BTreeMap<usize, (usize, Faults)>> {
    WATCHED.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Counts the faults in one owner's mappings.
#[derive(Clone, Default)]
pub struct Faults(Arc<AtomicUsize>);

/// Drop it before the mapping that it watches.
pub struct Watch(usize);

impl Faults {
    pub fn any(&self) -> bool {
        // Keeps the compiler from moving this before an access that may fault.
        std::sync::atomic::compiler_fence(SeqCst);
        self.0.load(SeqCst) > 0
    }

    /// # Safety
    /// The range must be one whole mapping, which outlives the watch, and whose contents may change
    /// at any time.
    pub unsafe fn watch(&self, start: *mut u8, length: usize) -> io::Result<Watch> {
        static INSTALLED: OnceLock<nix::Result<()>> = OnceLock::new();
        (*INSTALLED.get_or_init(|| {
            let handler = SigHandler::SigAction(on_sigbus);
            let action = SigAction::new(handler, SaFlags::SA_SIGINFO, SigSet::empty());
            // SAFETY: the handler allocates nothing, and the thread that it interrupts cannot be
            // holding its one lock.
            unsafe { sigaction(Signal::SIGBUS, &action) }.map(drop)
        }))?;
        let end = start.addr() + length.next_multiple_of(PAGE_BYTES);
        watched().insert(start.addr(), (end, self.clone()));
        Ok(Watch(start.addr()))
    }

    /// Touches each page of the buffers, and says whether there has been no fault. So a write never
    /// takes false zeros to the disk, and the kernel is never given a page that it cannot fill.
    ///
    /// # Safety
    /// The buffers must be mapped.
    pub unsafe fn are_backed(&self, buffers: &[IoVec]) -> bool {
        for buffer in buffers {
            let mut at = 0;
            while at < buffer.len && !self.any() {
                let byte = buffer.base.wrapping_add(at);
                // SAFETY: the byte is within the buffer.
                unsafe { byte.read_volatile() };
                at += PAGE_BYTES - byte.addr() % PAGE_BYTES;
            }
        }
        !self.any()
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        watched().remove(&self.0);
    }
}

extern "C" fn on_sigbus(_: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    let errno = Errno::last_raw();
    // SAFETY: the kernel passes a valid structure. A positive code means that it comes from an
    // access by this thread, and has that access's address.
    let address = unsafe { ((*info).si_code > 0).then(|| (*info).si_addr().addr()) };
    if !address.is_some_and(absorb) {
        // SAFETY: the default action runs no code of ours. It ends the process once this returns.
        let _ = unsafe { signal(Signal::SIGBUS, SigHandler::SigDfl) };
        let _ = raise(Signal::SIGBUS);
    }
    Errno::set_raw(errno);
}

/// False if the address is not watched, or its page cannot be replaced.
fn absorb(address: usize) -> bool {
    let watched = watched();
    let found = watched.range(..=address).next_back();
    let Some((&start, &(end, ref faults))) = found.filter(|(_, (end, _))| address < *end) else {
        return false;
    };
    // Counted first, so that any thread which sees the new page also sees the fault.
    let few = faults.0.fetch_add(1, SeqCst) < MAX_REPLACED_PAGES;
    let pages = PAGE_SIZES.into_iter().filter(|_| few).map(|size| {
        let first = address - address % size;
        first..first + size
    });
    let inside = pages.filter(|page| start <= page.start && page.end <= end);
    inside.chain(std::iter::once(start..end)).any(replace)
}

fn replace(range: Range<usize>) -> bool {
    let address = std::ptr::without_provenance_mut(range.start);
    let protection = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    // SAFETY: the range is within a watched mapping, which stays mapped while the caller holds the
    // lock, and whose users expect its contents to change.
    unsafe { libc::mmap(address, range.len(), protection, flags, -1, 0) != libc::MAP_FAILED }
}
