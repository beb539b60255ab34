//! Refuses an attach whose guest could get no I/O, for want of locked memory.
//!
//! Rings are made only when a guest connects, which is too late to tell anyone. So each attachment
//! counts as the most rings that it may come to have.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result, ensure};

use super::{Daemon, DiskName};
use crate::uring::{Disk, LOCKED_MEMORY_ADVICE, LockedMemory, SystemDisk, blocking};
use crate::util::size::Size;

pub struct Capacity {
    limit: Option<LockedMemory>,
    attaching: AtomicU64,
}

/// Counts an attach that is under way.
pub struct Attaching<'a>(&'a Capacity);

impl Capacity {
    pub fn raise() -> Result<Self> {
        Ok(Self {
            limit: LockedMemory::raise().context("cannot raise the limit on locked memory")?,
            attaching: 0.into(),
        })
    }
}

impl Drop for Attaching<'_> {
    fn drop(&mut self) {
        self.0.attaching.fetch_sub(1, SeqCst);
    }
}

impl Daemon {
    /// Keep the result until the disk is among the attachments.
    pub(super) async fn make_room_for(&self, disk: &DiskName) -> Result<Attaching<'_>> {
        let under_way = self.capacity.attaching.fetch_add(1, SeqCst);
        let attaching = Attaching(&self.capacity);
        if let Some(limit) = self.capacity.limit {
            let others = self
                .attachments
                .lock()
                .keys()
                .filter(|d| *d != disk)
                .count();
            let room = limit.disks(self.options.workers);
            ensure!(
                others as u64 + under_way < room,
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
