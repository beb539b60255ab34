//! The host's budget for its local disk, which the write logs and the cache share.
//!
//! Every open log can always get one segment, in three ways. Room for a small one is kept free for
//! each log that has none. The cache gives up whatever a log needs to grow. And while a
//! log waits for room, those that hold more than it stop growing, and give up what they have stored.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::cache::Cache;
use crate::uring::LocalFile;

/// What the cache gives up when a log's write finds the disk full. It lasts for many records.
const ROOM_AFTER_A_REFUSAL: u64 = 16 << 20;

pub struct Space {
    cache: Arc<Cache>,
    /// The size of a segment when space is short.
    small_bytes: u64,
    logs: Mutex<Logs>,
    /// Held from a look at the free space until the allocation that it allowed.
    allocating: Mutex<()>,
}

#[derive(Default)]
struct Logs {
    by_id: BTreeMap<u64, Holding>,
    /// Hands out ids and places in the queue.
    counter: u64,
}

struct Holding {
    bytes: u64,
    /// Its place in the queue, while it waits for room.
    waiting: Option<u64>,
    wake: Arc<Notify>,
}

impl Holding {
    /// Room goes to the log that holds least, and among equals to the one that has waited longest.
    fn rank(&self) -> (u64, u64) {
        (self.bytes, self.waiting.unwrap_or(u64::MAX))
    }
}

impl Space {
    pub fn new(cache: Arc<Cache>, small_bytes: u64) -> Arc<Self> {
        Arc::new(Self {
            cache,
            small_bytes,
            logs: Mutex::default(),
            allocating: Mutex::default(),
        })
    }

    /// Enters a log. `wake` is notified when it should look at [`Share::must_yield`].
    pub fn share(self: &Arc<Self>, wake: Arc<Notify>) -> Share {
        let mut logs = self.logs.lock();
        logs.counter += 1;
        let (id, bytes, waiting) = (logs.counter, 0, None);
        logs.by_id.insert(
            id,
            Holding {
                bytes,
                waiting,
                wake,
            },
        );
        Share {
            space: Arc::clone(self),
            id,
        }
    }
}

/// One log's part in the budget.
pub struct Share {
    space: Arc<Space>,
    id: u64,
}

impl Share {
    /// Says how much the log's files take, and whether its writers wait for room on the disk.
    pub fn report(&self, bytes: u64, waiting: bool) {
        let logs = &mut *self.space.logs.lock();
        logs.counter += 1;
        let Some(own) = logs.by_id.get_mut(&self.id) else {
            return;
        };
        let before = own.rank();
        own.bytes = bytes;
        own.waiting = waiting.then(|| own.waiting.unwrap_or(logs.counter));
        let rank = own.rank();
        if waiting && rank != before {
            let larger = logs.by_id.values().filter(|other| other.rank() > rank);
            larger.for_each(|other| other.wake.notify_one());
        }
    }

    /// The log stops waiting when this is dropped. One whose work has ended would otherwise keep its
    /// place in the queue, and hold up every log behind it.
    pub fn attend(&self) -> Attendance<'_> {
        Attendance(self)
    }

    /// Whether another log waits for room, and has the better right to it.
    pub fn must_yield(&self) -> bool {
        let logs = self.space.logs.lock();
        let own = logs.by_id.get(&self.id).map(Holding::rank);
        (logs.by_id.values()).any(|other| other.waiting.is_some() && Some(other.rank()) < own)
    }

    /// For a full disk that [`Self::allocate`] did not foresee: XFS needs room to create a file, and
    /// btrfs even to overwrite one. It blocks.
    pub fn make_room(&self) {
        let cache = &self.space.cache;
        let _alone = self.space.allocating.lock();
        if cache.shed(ROOM_AFTER_A_REFUSAL)
            && let Err(error) = cache.file().sync_file_system()
        {
            tracing::debug!(%error, "cannot sync the state directory's file system");
        }
    }

    /// Reserves `wanted` bytes for a new file, or fewer if space is short, and returns how many.
    /// It blocks.
    pub fn allocate(&self, file: &dyn LocalFile, wanted: u64) -> io::Result<u64> {
        let (space, small) = (&self.space, self.space.small_bytes.min(wanted));
        let _alone = space.allocating.lock();
        let (held, without) = {
            let logs = space.logs.lock();
            let others = logs.by_id.iter().filter(|(id, _)| **id != self.id);
            (
                logs.by_id.get(&self.id).map_or(0, |own| own.bytes),
                others.filter(|(_, other)| other.bytes == 0).count() as u64,
            )
        };
        // One more share than there are logs, for the next attachment and its records.
        let reserve = (without + 1) * space.small_bytes;
        let attempt = |bytes: u64, leave: u64| match file.free_and_total() {
            Some((free, _)) if free < bytes + leave => Err(no_space()),
            _ => file.allocate(bytes).map(|()| bytes),
        };
        let after_shedding = |error| {
            let free = file.free_and_total().map_or(0, |(free, _)| free);
            let lacking = (wanted + reserve).saturating_sub(free).max(small);
            if !is_disk_full(&error) || !space.cache.shed(lacking) {
                return Err(error);
            }
            attempt(wanted, reserve).or_else(|_| {
                file.sync_file_system()?;
                attempt(wanted, reserve)
            })
        };
        // A log's first segment is what the reserve is for.
        let least = |_| attempt(small, if held == 0 { 0 } else { reserve });
        let bytes = (attempt(wanted, reserve).or_else(after_shedding)).or_else(least)?;
        // A try that failed may have left the file longer.
        file.set_size(bytes)?;
        if let Some(own) = space.logs.lock().by_id.get_mut(&self.id) {
            own.bytes += bytes;
        }
        Ok(bytes)
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.space.logs.lock().by_id.remove(&self.id);
    }
}

pub struct Attendance<'a>(&'a Share);

impl Drop for Attendance<'_> {
    fn drop(&mut self) {
        if let Some(own) = self.0.space.logs.lock().by_id.get_mut(&self.0.id) {
            own.waiting = None;
        }
    }
}

pub fn no_space() -> io::Error {
    io::Error::from_raw_os_error(libc::ENOSPC)
}

pub fn is_disk_full(error: &io::Error) -> bool {
    use io::ErrorKind::{QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded)
}
