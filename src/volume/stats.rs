//! A volume's counters, for `status` and the metrics.

use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::time::Instant;

use super::{Error, RequestError};

#[derive(Debug, Clone, Copy)]
pub enum Kind {
    Read,
    Write,
    Zero,
    Flush,
}

/// Latencies, in buckets that double.
#[derive(Debug, Clone, Copy, Default)]
pub struct Histogram {
    /// Bucket `i` counts what took under 2^i microseconds and fits no earlier one. The last has
    /// no upper limit.
    pub buckets: [u64; Self::BUCKETS],
    pub total: Duration,
}

impl Histogram {
    pub const BUCKETS: usize = 26;

    fn add(&mut self, latency: Duration) {
        let bits = u128::BITS - latency.as_micros().leading_zeros();
        self.buckets[(bits as usize).min(Self::BUCKETS - 1)] += 1;
        self.total += latency;
    }

    pub fn count(&self) -> u64 {
        self.buckets.iter().sum()
    }
}

/// The guest's requests since the volume was opened. Histograms count those that succeeded.
#[derive(Debug, Clone, Copy, Default)]
pub struct Tally {
    pub reads: Histogram,
    pub writes: Histogram,
    /// Discards and zero writes.
    pub zeros: Histogram,
    pub flushes: Histogram,
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// Reads that waited for a download.
    pub misses: u64,
    pub errors: u64,
    /// Reads that met a page of the write log which failed its check.
    pub damaged_log_reads: u64,
    /// How long at least one read has been waiting for data that was not at hand.
    pub waited: Duration,
    losses: u64,
    /// How many reads wait now, and since when one has.
    waiting: Option<(usize, Instant)>,
}

impl Tally {
    pub(super) fn count(&mut self, kind: Kind, bytes: Result<u64, RequestError>, took: Duration) {
        match (kind, bytes) {
            (_, Err(_)) => self.errors += 1,
            (Kind::Read, Ok(bytes)) => {
                self.reads.add(took);
                self.read_bytes += bytes;
            }
            (Kind::Write, Ok(bytes)) => {
                self.writes.add(took);
                self.written_bytes += bytes;
            }
            (Kind::Zero, Ok(_)) => self.zeros.add(took),
            (Kind::Flush, Ok(_)) => self.flushes.add(took),
        }
    }
}

/// Channels take the lock once for a batch of results, and once for a miss.
#[derive(Default)]
pub struct Counters(Mutex<Tally>);

impl Counters {
    pub fn tally(&self) -> MutexGuard<'_, Tally> {
        self.0.lock()
    }

    /// The tally, with the wait that is still going on.
    pub fn so_far(&self) -> Tally {
        let mut tally = *self.tally();
        if let Some((_, since)) = tally.waiting {
            tally.waited += since.elapsed();
        }
        tally
    }

    pub fn count_miss(&self) {
        self.tally().misses += 1;
    }

    /// Returns how many there have been.
    pub fn count_loss(&self) -> u64 {
        let mut tally = self.tally();
        tally.losses += 1;
        tally.losses
    }

    pub fn begin_wait(&self) {
        self.tally().waiting.get_or_insert((0, Instant::now())).0 += 1;
    }

    pub fn end_waits(&self, reads: usize) {
        let tally = &mut *self.tally();
        if let Some((waiting, since)) = tally.waiting.take() {
            match waiting - reads {
                0 => tally.waited += since.elapsed(),
                rest => tally.waiting = Some((rest, since)),
            }
        }
    }
}

/// What the volume has written to the store since it was opened.
#[derive(Debug, Clone, Copy, Default)]
pub struct Traffic {
    pub objects: u64,
    pub checkpoints: u64,
    /// Of both.
    pub bytes: u64,
    /// The guest data that the collector has copied.
    pub moved_bytes: u64,
    /// The part of that which was copied to make the map smaller.
    pub rewritten_bytes: u64,
    /// Small objects whose data has been copied into larger ones.
    pub merged_objects: u64,
    pub deleted_objects: u64,
}

#[derive(Debug, Clone, Default)]
pub struct Stats {
    pub guest: Tally,
    /// How long at least one request has been waiting for the limits.
    pub throttled: Duration,
    pub uploaded: Traffic,
    /// The log's bytes that are not yet in the store, and the age of the oldest.
    pub unstored_bytes: u64,
    pub unstored_age: Duration,
    pub extents: u64,
    pub map_bytes: u64,
    /// Why the volume takes no more writes: it is fenced, or its log has failed.
    pub stopped: Option<Error>,
    /// Why uploads are waiting, while they are.
    pub store_error: Option<String>,
    /// Why writes are waiting for the local disk, while they are.
    pub shortage: Option<String>,
}
