//! What a volume tells the code that predicts its reads.

use std::ops::Range;
use std::time::Instant;

/// One read or write, as the guest submitted it.
#[derive(Debug, Clone, Copy)]
pub struct Access {
    pub at: Instant,
    /// In bytes.
    pub offset: u64,
    pub length: u32,
    pub write: bool,
    /// Some of the read's data was not on the local disk.
    pub missed: bool,
}

impl Access {
    pub fn bytes(&self) -> Range<u64> {
        self.offset..self.offset + u64::from(self.length)
    }
}

pub trait Observer: Send + Sync {
    /// Called on the I/O thread, once a batch, after the batch's I/O has been started. It must not
    /// block, and should do little more than copy into a bounded queue.
    fn observe(&self, accesses: &[Access]);

    /// A read that had to wait for the store is complete. This must not block either.
    fn waited(&self, _since: Instant, _until: Instant) {}
}
