//! Refuses an attach whose guest could get no I/O, for want of locked memory.
//!
//! Rings are made only when a guest connects, which is too late to tell anyone. So each attachment
//! counts as the most rings that it may come to have.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result, ensure};

use crate::uring::{Disk, LOCKED_MEMORY_ADVICE, LockedMemory, SystemDisk, blocking};
use crate::util::size::Size;

pub struct Capacity {
    limit: Option<LockedMemory>,
    /// The most I/O threads that one disk has.
    workers: usize,
    attaching: AtomicU64,
}

/// Counts an attach that is under way.
pub struct Attaching<'a>(&'a Capacity);

impl Capacity {
    pub fn raise(workers: usize) -> Result<Self> {
        Ok(Self {
            limit: LockedMemory::raise().context("cannot raise the limit on locked memory")?,
            workers,
            attaching: 0.into(),
        })
    }

    /// Makes room for one disk beside `attached` others. Keep the result until it is among them.
    pub async fn reserve(&self, attached: usize) -> Result<Attaching<'_>> {
        let under_way = self.attaching.fetch_add(1, SeqCst);
        let attaching = Attaching(self);
        if let Some(limit) = self.limit {
            let room = limit.disks(self.workers);
            ensure!(
                attached as u64 + under_way < room,
                "the daemon's limit on locked memory, {}, allows io_uring only {room} disks; \
                 {LOCKED_MEMORY_ADVICE}",
                Size(limit.0)
            );
            // The user's other processes share the limit.
            blocking(|| SystemDisk.ring().map(drop)).await?;
        }
        Ok(attaching)
    }
}

impl Drop for Attaching<'_> {
    fn drop(&mut self) {
        self.0.attaching.fetch_sub(1, SeqCst);
    }
}
