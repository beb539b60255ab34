//! Slows a guest that outruns the store, so that every write waits a little and none waits long.
//!
//! Uploads free the log in steps of several objects, and on a slow link the steps are minutes apart.
//! So past half of the log, each write waits in proportion to the time that the store takes for as
//! many bytes. At three-quarters the two are equal, and the backlog stops growing. It does no I/O, and
//! is told the time.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use crate::volume::Tuning;

/// Writers are slowed once the backlog passes this part of the log.
const SLOW_FROM: f64 = 0.5;
/// The store counts as no quicker than this, in bytes a second.
const FASTEST_STORE: f64 = 500e6;
/// The longest wait, as a multiple of the store's time for as many bytes.
const MOST_TIMES_THE_STORE: f64 = 100.0;
/// An upload may be later than the last one was, as the first is or when the link slows. The rest of
/// the log is then spread over this many times the delay so far.
const LATENESS_FACTOR: f64 = 4.0;
/// Until the store has been measured, an upload counts as this late from its start.
const FIRST_LATENESS: Duration = Duration::from_secs(1);

struct Upload {
    began: Instant,
    /// [`Pacer::stored_bytes`] at that time.
    stored_before: u64,
}

/// What the last full batch showed of the store.
#[derive(Clone, Copy)]
struct Measurement {
    bytes_per_second: f64,
    latency: Duration,
}

#[derive(Default)]
pub struct Pacer {
    /// The backlog at which the log is full.
    capacity: u64,
    batch_bytes: u64,
    uploads: VecDeque<Upload>,
    stored_bytes: u64,
    measured: Option<Measurement>,
    /// An outage has no rate to follow, and may be short. The guest gets the whole log quickly.
    outage: bool,
    /// When the last record was admitted, and its cost.
    last: Option<(Instant, u64)>,
    next_admission: Option<Instant>,
}

impl Pacer {
    pub fn new(tuning: &Tuning) -> Self {
        Self {
            capacity: tuning.log_bytes - tuning.segment_bytes,
            batch_bytes: tuning.batch_bytes,
            ..Self::default()
        }
    }

    pub fn next_admission(&self) -> Option<Instant> {
        self.next_admission
    }

    /// `backlog` includes this record.
    pub fn admitted(&mut self, cost: u64, backlog: u64, now: Instant) {
        self.last = Some((now, cost));
        self.next_admission = self.admission(backlog, now);
    }

    pub fn batch_cut(&mut self, now: Instant) {
        self.uploads.push_back(Upload {
            began: now,
            stored_before: self.stored_bytes,
        });
    }

    /// For the oldest batch. `backlog` no longer includes it.
    pub fn batch_stored(&mut self, cost: u64, backlog: u64, now: Instant) {
        self.stored_bytes += cost;
        // A short batch shows only the store's latency.
        if let Some(upload) = self.uploads.pop_front()
            && cost >= self.batch_bytes
        {
            let latency = now - upload.began;
            let bytes = self.stored_bytes - upload.stored_before;
            self.measured = Some(Measurement {
                bytes_per_second: (bytes as f64 / latency.as_secs_f64()).min(FASTEST_STORE),
                latency,
            });
        }
        self.shorten_wait(backlog, now);
    }

    pub fn set_outage(&mut self, outage: bool, backlog: u64, now: Instant) {
        self.outage = outage;
        self.shorten_wait(backlog, now);
    }

    fn shorten_wait(&mut self, backlog: u64, now: Instant) {
        self.next_admission = self.next_admission.min(self.admission(backlog, now));
    }

    /// When a record may follow the last one. `None` if it need not wait.
    fn admission(&self, backlog: u64, now: Instant) -> Option<Instant> {
        let (admitted, cost) = self.last?;
        let fullness = backlog as f64 / self.capacity as f64;
        if fullness <= SLOW_FROM {
            return None;
        }
        let free = (1.0 - fullness).max(SLOW_FROM / MOST_TIMES_THE_STORE);
        let times_the_store = ((fullness - SLOW_FROM) / free).min(MOST_TIMES_THE_STORE);
        let seconds_a_byte = if self.outage {
            times_the_store / FASTEST_STORE
        } else {
            let rate = (self.measured).map_or(FASTEST_STORE, |it| it.bytes_per_second);
            let to_outlast = LATENESS_FACTOR * self.lateness(now).as_secs_f64();
            (times_the_store / rate).max(to_outlast / (free * self.capacity as f64))
        };
        Some(admitted + Duration::from_secs_f64(seconds_a_byte * cost as f64))
    }

    /// How much longer the oldest upload has taken than the last one did.
    fn lateness(&self, now: Instant) -> Duration {
        let age = (self.uploads.front()).map_or(Duration::ZERO, |upload| now - upload.began);
        match self.measured {
            Some(measured) => age.saturating_sub(measured.latency),
            None => age + FIRST_LATENESS,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::uring::IoMode;

    const MIB: u64 = 1 << 20;

    /// A guest writes 1 MiB at a time without a pause. Four uploads share the link, so they end
    /// together. Returns each write's wait, as a multiple of the link's time for it.
    fn waits(log_mib: u64, bytes_per_second: f64) -> Vec<f64> {
        let tuning = Tuning::new(log_mib * MIB, IoMode::Buffered);
        let mut pacer = Pacer::new(&tuning);
        let link_time = |bytes: u64| Duration::from_secs_f64(bytes as f64 / bytes_per_second);
        let round_bytes = 4 * tuning.batch_bytes;
        let mut now = Instant::now();
        let mut round_ends = None;
        let mut backlog = 0;
        let mut waits = Vec::new();
        for _ in 0..6 * log_mib {
            let submitted = now;
            loop {
                if round_ends.is_none() && backlog >= round_bytes {
                    (0..4).for_each(|_| pacer.batch_cut(now));
                    round_ends = Some(now + link_time(round_bytes));
                }
                let admission = pacer.next_admission().unwrap_or(now).max(now);
                let is_full = backlog >= tuning.log_bytes;
                let Some(end) = round_ends.take_if(|end| is_full || *end <= admission) else {
                    now = admission;
                    break;
                };
                now = now.max(end);
                for _ in 0..4 {
                    backlog -= tuning.batch_bytes;
                    pacer.batch_stored(tuning.batch_bytes, backlog, now);
                }
            }
            waits.push((now - submitted).div_duration_f64(link_time(MIB)));
            backlog += MIB;
            pacer.admitted(MIB, backlog, now);
            now += Duration::from_millis(1);
        }
        waits
    }

    fn longest(waits: &[f64]) -> f64 {
        waits.iter().copied().fold(0.0, f64::max)
    }

    #[test]
    fn a_writer_is_slowed_evenly_at_any_rate() {
        for rate in [1e5, 2.5e6, 1e8] {
            // Without pacing, one write in 96 would wait for 96 times the link's time.
            let small_log = waits(256, rate);
            assert!(
                longest(&small_log) < 25.0,
                "{rate}: {}",
                longest(&small_log)
            );
            assert!(longest(&small_log[512..]) < 5.0, "{rate}");
            let usual_log = waits(4096, rate);
            assert!(longest(&usual_log) < 5.0, "{rate}: {}", longest(&usual_log));
            assert!(longest(&usual_log[8192..]) < 1.5, "{rate}");
        }
    }

    #[test]
    fn an_outage_ends_a_long_wait_and_leaves_the_log_to_the_guest() {
        let mut pacer = Pacer::new(&Tuning::new(256 * MIB, IoMode::Buffered));
        let began = Instant::now();
        pacer.batch_cut(began);
        let now = began + Duration::from_secs(60);
        pacer.admitted(MIB, 120 * MIB, now);
        assert_eq!(pacer.next_admission(), None);
        pacer.admitted(MIB, 230 * MIB, now);
        assert!(pacer.next_admission() > Some(now + Duration::from_secs(10)));
        pacer.set_outage(true, 230 * MIB, now);
        assert!(pacer.next_admission() < Some(now + Duration::from_millis(50)));
    }
}
