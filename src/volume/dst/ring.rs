//! A ring that completes in any order.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Wake, Waker};

use super::disk::SimDisk;
use super::process::Process;
use super::{Sabotage, chance};
use crate::uring::{Completion, IoVec, LocalFile, Ring};

/// Stands for a ring's descriptor being readable.
pub struct Ready(pub AtomicBool, Arc<Process>);

impl Wake for Ready {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
        self.1.stirred.notify_waiters();
    }
}

enum Operation {
    Read(u64, Vec<IoVec>),
    Write(u64, IoVec),
    Sync { covers: u64 },
}

pub struct SimRing {
    disk: SimDisk,
    pending: Vec<(u64, usize, Operation)>,
    pub ready: Arc<Ready>,
}

impl SimRing {
    pub fn new(disk: &SimDisk) -> Self {
        Self {
            disk: disk.clone(),
            pending: Vec::new(),
            ready: Arc::new(Ready(false.into(), Arc::clone(&disk.process))),
        }
    }

    fn queue(&mut self, file: &dyn LocalFile, operation: Operation, tag: u64) {
        self.pending
            .push((tag, file.descriptor(false) as usize, operation));
    }

    fn perform(&self, inode: usize, operation: Operation) -> io::Result<()> {
        let weather = &self.disk.process.weather;
        let is_cache = || self.disk.is_cache(inode);
        match operation {
            // A failed read of the log is rightly an error for the guest.
            Operation::Read(..) if is_cache() && weather.strikes("failed read of the cache") => {
                Err(io::Error::other("the disk failed a read"))
            }
            Operation::Read(mut offset, buffers) => buffers.iter().try_for_each(|buffer| {
                // SAFETY: `Ring::read`'s caller keeps it writable until this completion, and this
                // is the only thread.
                let out = unsafe { std::slice::from_raw_parts_mut(buffer.base, buffer.len) };
                offset += buffer.len as u64;
                self.disk.read(inode, out, offset - buffer.len as u64)
            }),
            Operation::Write(offset, buffer) => {
                // SAFETY: `Ring::write`'s caller keeps it readable until this completion.
                let data = unsafe { std::slice::from_raw_parts(buffer.base, buffer.len) };
                self.disk.write(inode, data, offset)
            }
            Operation::Sync { .. } if weather.sabotage == Some(Sabotage::Sync) => Ok(()),
            Operation::Sync { covers } => {
                self.disk
                    .sync(inode, covers, weather.strikes("failed sync"))
            }
        }
    }
}

impl Ring for SimRing {
    unsafe fn read(&mut self, file: &dyn LocalFile, offset: u64, buffers: &[IoVec], tag: u64) {
        self.queue(file, Operation::Read(offset, buffers.to_vec()), tag);
    }

    unsafe fn write(&mut self, file: &dyn LocalFile, offset: u64, buffer: IoVec, tag: u64) {
        self.queue(file, Operation::Write(offset, buffer), tag);
    }

    fn sync(&mut self, file: &dyn LocalFile, tag: u64) {
        let covers = self.disk.machine.lock().writes;
        self.queue(file, Operation::Sync { covers }, tag);
    }

    fn poll(&mut self, finished: &mut Vec<Completion>) {
        while !self.pending.is_empty() && chance(0.5) {
            let (tag, inode, operation) = self
                .pending
                .swap_remove(fastrand::usize(..self.pending.len()));
            let result = self.perform(inode, operation);
            finished.push(Completion { tag, result });
        }
        self.ready.0.fetch_or(!self.pending.is_empty(), SeqCst);
    }

    fn waker(&self) -> Waker {
        Arc::clone(&self.ready).into()
    }

    fn ready_fd(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    fn clear_wakes(&mut self) {
        self.ready.0.store(false, SeqCst);
    }
}
