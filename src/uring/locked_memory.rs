//! How many rings the limit on locked memory allows.
//!
//! Some kernels charge a ring's queues to that limit, for all of a user's processes together. They
//! exempt a process with `CAP_IPC_LOCK`.

use std::io;

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};

use super::kernel::{RING_BYTES, Uring};

pub const LOCKED_MEMORY_ADVICE: &str = "raise it with LimitMEMLOCK=infinity in the daemon's unit or with `ulimit -l`, or lower `workers`";

/// The limit in bytes, where it applies to rings.
#[derive(Debug, Clone, Copy)]
pub struct LockedMemory(pub u64);

impl LockedMemory {
    /// Raises the limit as far as the process may. It is zero for a moment, so call this before any
    /// other thread makes rings.
    pub fn raise() -> io::Result<Option<Self>> {
        let (_, hard) = getrlimit(Resource::RLIMIT_MEMLOCK)?;
        setrlimit(Resource::RLIMIT_MEMLOCK, 0, hard)?;
        let is_charged = Uring::new().is_err_and(|e| e.kind() == io::ErrorKind::OutOfMemory);
        setrlimit(Resource::RLIMIT_MEMLOCK, hard, hard)?;
        Ok((is_charged && hard != RLIM_INFINITY).then_some(Self(hard)))
    }

    /// How many disks can each have a ring for every worker.
    pub fn disks(self, workers: usize) -> u64 {
        self.0 / RING_BYTES / workers.max(1) as u64
    }
}
