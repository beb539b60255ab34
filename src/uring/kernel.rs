//! A [`Ring`] on io_uring.
//!
//! Each operation keeps a slot until all its bytes have moved, so a short transfer is resumed from
//! where it stopped. The kernel never holds more operations than the completion queue has room for;
//! the others wait in order. Slots are reused, so steady I/O allocates nothing.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Wake, Waker};
use std::time::Duration;

use io_uring::types::{Fd, FsyncFlags};
use io_uring::{IoUring, opcode, squeue};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::{Completion, IoVec, LocalFile, Ring};

const SUBMISSION_ENTRIES: u32 = 128;
const COMPLETION_ENTRIES: u32 = 512;
/// What the kernel maps for a ring: the submission entries, then a header, their indices and the
/// completions.
pub(super) const RING_BYTES: u64 = (SUBMISSION_ENTRIES as u64 * 64).next_multiple_of(4096)
    + (320 + SUBMISSION_ENTRIES as u64 * 4 + COMPLETION_ENTRIES as u64 * 16).next_multiple_of(4096);
/// The kernel's limit on the buffers of one transfer.
const MAX_BUFFERS: usize = 1024;
/// Suits direct I/O on disks of either sector size.
const DIRECT_ALIGNMENT: usize = 4096;
/// A read from the page cache is a copy by the submitting thread. Up to `COPY_HELPERS` reads of this
/// length or more go to the kernel's threads instead, so that they use other cores.
const LONG_COPY_BYTES: usize = 256 << 10;
const COPY_HELPERS: u32 = 5;
/// How long to leave a kernel that is short of memory alone.
const REFUSED_PAUSE: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Kind {
    #[default]
    Read,
    Write,
    Sync,
}

#[derive(Default)]
struct Operation {
    kind: Kind,
    tag: u64,
    descriptor: RawFd,
    /// For the remainder of a short transfer, which may not be aligned.
    unaligned_descriptor: RawFd,
    offset: u64,
    /// What is left to transfer. None of them is empty.
    buffers: Vec<IoVec>,
}

impl Operation {
    fn entry(&self) -> squeue::Entry {
        let file = Fd(self.descriptor);
        let length = |buffer: &IoVec| u32::try_from(buffer.len).unwrap_or(u32::MAX);
        match (self.kind, self.buffers.as_slice()) {
            (Kind::Sync, _) => opcode::Fsync::new(file).flags(FsyncFlags::DATASYNC).build(),
            (_, []) => opcode::Nop::new().build(),
            (Kind::Write, [buffer, ..]) => opcode::Write::new(file, buffer.base, length(buffer))
                .offset(self.offset)
                .build(),
            (Kind::Read, [buffer]) => opcode::Read::new(file, buffer.base, length(buffer))
                .offset(self.offset)
                .build(),
            (Kind::Read, buffers) => {
                let count = buffers.len().min(MAX_BUFFERS) as u32;
                opcode::Readv::new(file, buffers.as_ptr().cast(), count)
                    .offset(self.offset)
                    .build()
            }
        }
    }

    /// Whether the kernel may spend long on this, copying from the page cache.
    fn is_long_copy(&self) -> bool {
        self.kind == Kind::Read
            && self.descriptor == self.unaligned_descriptor
            && self.buffers.iter().map(|buffer| buffer.len).sum::<usize>() >= LONG_COPY_BYTES
    }

    /// Takes in the kernel's answer. `None` means that the operation must be submitted again.
    fn advance(&mut self, answer: i32) -> Option<io::Result<()>> {
        let mut moved = match usize::try_from(answer) {
            Ok(moved) => moved,
            Err(_) if matches!(-answer, libc::EINTR | libc::EAGAIN) => return None,
            Err(_) => return Some(Err(io::Error::from_raw_os_error(-answer))),
        };
        if moved == 0 && !self.buffers.is_empty() {
            return Some(Err(match self.kind {
                Kind::Read => ErrorKind::UnexpectedEof.into(),
                _ => ErrorKind::WriteZero.into(),
            }));
        }
        self.offset += moved as u64;
        self.descriptor = self.unaligned_descriptor;
        self.buffers.retain_mut(|buffer| {
            let used = moved.min(buffer.len);
            moved -= used;
            buffer.base = buffer.base.wrapping_add(used);
            buffer.len -= used;
            buffer.len > 0
        });
        self.buffers.is_empty().then_some(Ok(()))
    }
}

/// An eventfd that is written once however many wakes arrive before it is cleared.
struct Bell {
    event: EventFd,
    rung: AtomicBool,
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.rung.swap(true, Ordering::AcqRel) {
            // This fails only when the counter is full, and then the eventfd is readable anyway.
            let _ = self.event.write(1);
        }
    }
}

pub(super) struct Uring {
    ring: IoUring,
    operations: Vec<Operation>,
    free: Vec<usize>,
    /// Operations that are not yet in the submission queue.
    waiting: VecDeque<usize>,
    /// How many are in the submission queue or with the kernel.
    in_kernel: u32,
    bell: Arc<Bell>,
    /// Watches the ring and the bell.
    ready: Epoll,
}

impl Uring {
    pub(super) fn new() -> io::Result<Self> {
        let mut plain = IoUring::builder();
        plain.setup_cqsize(COMPLETION_ENTRIES);
        // From Linux 5.19, a completion need not interrupt the core of a thread that is polling.
        let ring = (plain.clone().setup_coop_taskrun().build(SUBMISSION_ENTRIES))
            .or_else(|_| plain.build(SUBMISSION_ENTRIES))
            .map_err(explain_setup_failure)?;
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        let ready = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let readable = EpollEvent::new(EpollFlags::EPOLLIN, 0);
        ready.add(&event, readable)?;
        // SAFETY: `ring` owns the descriptor, and outlives this borrow.
        let completions = unsafe { BorrowedFd::borrow_raw(ring.as_raw_fd()) };
        ready.add(completions, readable)?;
        Ok(Self {
            ring,
            operations: Vec::new(),
            free: Vec::new(),
            waiting: VecDeque::new(),
            in_kernel: 0,
            bell: Arc::new(Bell {
                event,
                rung: AtomicBool::new(false),
            }),
            ready,
        })
    }

    fn queue(
        &mut self,
        kind: Kind,
        file: &dyn LocalFile,
        offset: u64,
        buffers: &[IoVec],
        tag: u64,
    ) {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.operations.push(Operation::default());
            self.operations.len() - 1
        });
        let bits = buffers.iter().fold(offset as usize, |bits, buffer| {
            bits | buffer.base.addr() | buffer.len
        });
        let operation = &mut self.operations[slot];
        operation.kind = kind;
        operation.tag = tag;
        operation.descriptor = file.descriptor(bits.is_multiple_of(DIRECT_ALIGNMENT));
        operation.unaligned_descriptor = file.descriptor(false);
        operation.offset = offset;
        operation.buffers.clear();
        let filled = buffers.iter().filter(|buffer| buffer.len > 0);
        operation.buffers.extend(filled);
        self.waiting.push_back(slot);
    }

    /// Moves waiting operations to the submission queue. True if that queue holds any.
    fn fill_submission_queue(&mut self) -> bool {
        let mut queue = self.ring.submission();
        while self.in_kernel < COMPLETION_ENTRIES
            && let Some(&slot) = self.waiting.front()
        {
            let operation = &self.operations[slot];
            let mut entry = operation.entry().user_data(slot as u64);
            let has_company = self.in_kernel > 0 || self.waiting.len() > 1;
            if has_company && self.in_kernel < COPY_HELPERS && operation.is_long_copy() {
                entry = entry.flags(squeue::Flags::ASYNC);
            }
            // SAFETY: whoever queued the operation keeps its buffers and file until it is polled or
            // the ring is dropped. The list of buffers is on the heap, untouched until it completes.
            if unsafe { queue.push(&entry) }.is_err() {
                break;
            }
            self.waiting.pop_front();
            self.in_kernel += 1;
        }
        !queue.is_empty()
    }

    fn reap(&mut self, finished: &mut Vec<Completion>) {
        for answer in self.ring.completion() {
            self.in_kernel -= 1;
            let slot = answer.user_data() as usize;
            let operation = &mut self.operations[slot];
            match operation.advance(answer.result()) {
                Some(result) => {
                    let tag = operation.tag;
                    finished.push(Completion { tag, result });
                    self.free.push(slot);
                }
                None => self.waiting.push_back(slot),
            }
        }
    }
}

impl Ring for Uring {
    unsafe fn read(&mut self, file: &dyn LocalFile, offset: u64, buffers: &[IoVec], tag: u64) {
        self.queue(Kind::Read, file, offset, buffers, tag);
    }

    unsafe fn write(&mut self, file: &dyn LocalFile, offset: u64, buffer: IoVec, tag: u64) {
        self.queue(Kind::Write, file, offset, &[buffer], tag);
    }

    fn sync(&mut self, file: &dyn LocalFile, tag: u64) {
        self.queue(Kind::Sync, file, 0, &[], tag);
    }

    fn poll(&mut self, finished: &mut Vec<Completion>) {
        self.reap(finished);
        while self.fill_submission_queue() {
            match self.ring.submit() {
                Ok(_) => self.reap(finished),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => {
                    // The entries stay in the queue, and the wake brings the caller back for them.
                    tracing::debug!(%error, "io_uring refused a submission");
                    std::thread::sleep(REFUSED_PAUSE);
                    self.bell.wake_by_ref();
                    return;
                }
            }
        }
    }

    fn waker(&self) -> Waker {
        Waker::from(Arc::clone(&self.bell))
    }

    fn ready_fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.ready.0.as_fd())
    }

    fn clear_wakes(&mut self) {
        // A waker that has set the flag but not yet written leaves both for the next call.
        if self.bell.rung.load(Ordering::Acquire) && self.bell.event.read().is_ok() {
            self.bell.rung.swap(false, Ordering::AcqRel);
        }
    }
}

impl Drop for Uring {
    /// The kernel may still be using the callers' buffers, which they free once this returns.
    fn drop(&mut self) {
        while self.in_kernel > 0 {
            if self.ring.submit_and_wait(1).is_err() {
                std::thread::sleep(REFUSED_PAUSE);
            }
            self.in_kernel -= self.ring.completion().count() as u32;
        }
    }
}

pub(super) fn explain_setup_failure(error: io::Error) -> io::Error {
    let advice = match error.raw_os_error() {
        Some(libc::EPERM | libc::EACCES) => {
            "io_uring is disabled for this process; set the sysctl kernel.io_uring_disabled to 0, \
             and in a container allow the io_uring calls in its seccomp profile"
        }
        Some(libc::ENOSYS | libc::EINVAL) => {
            "io_uring is missing or disabled; foreblk needs Linux 5.10 or later with \
             CONFIG_IO_URING, and in a container a seccomp profile that allows it"
        }
        Some(libc::ENOMEM) => "io_uring is out of memory; raise the limit on locked memory",
        _ => "cannot set up io_uring",
    };
    io::Error::new(error.kind(), format!("{advice}: {error}"))
}
