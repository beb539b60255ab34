//! Collects a guest's requests while it boots, at the cost of one copy on the I/O path.
//!
//! Its buffers are bounded, and once it is closed an observation is a single atomic load.

pub mod csv;
pub mod files;

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::cache::{Access, Observer};
use crate::format::MAX_DISK_BYTES;
use crate::format::trace::{About, Event, Op, Recording, Trace};

/// Enough for 8 GiB in requests of 32 KiB, and sixty times what a Linux boot makes.
pub const MAX_EVENTS: usize = 1 << 18;

#[derive(Default)]
pub struct Recorder {
    closed: AtomicBool,
    closing: Notify,
    log: Mutex<Log>,
    /// Notified at each miss, so that the plan is checked at once.
    pub missed: Notify,
    /// Notified at each request, for the one task that sleeps while the guest is idle.
    pub requested: Notify,
}

#[derive(Default)]
struct Log {
    accesses: Vec<Access>,
    waits: Vec<Range<Instant>>,
}

impl Observer for Recorder {
    fn observe(&self, accesses: &[Access]) {
        if self.is_closed() {
            return;
        }
        let mut log = self.log.lock();
        let room = MAX_EVENTS - log.accesses.len();
        log.accesses
            .extend_from_slice(&accesses[..accesses.len().min(room)]);
        if accesses.len() >= room {
            self.close();
        }
        drop(log);
        self.requested.notify_one();
        if accesses.iter().any(|access| access.missed) {
            self.missed.notify_one();
        }
    }

    fn waited(&self, since: Instant, until: Instant) {
        if !self.is_closed() {
            let mut log = self.log.lock();
            if log.waits.len() < MAX_EVENTS {
                log.waits.push(since..until);
            }
        }
    }
}

impl Recorder {
    /// Whether it is full, or has been told to stop.
    pub fn is_closed(&self) -> bool {
        self.closed.load(Ordering::Relaxed)
    }

    pub fn close(&self) {
        self.closed.store(true, Ordering::Relaxed);
        self.closing.notify_one();
    }

    /// Only one task may wait here.
    pub async fn until_closed(&self) {
        while !self.is_closed() {
            self.closing.notified().await;
        }
    }

    /// When the first request came.
    pub fn began(&self) -> Option<Instant> {
        self.log.lock().accesses.first().map(|access| access.at)
    }

    /// The accesses after the first `skip`.
    pub fn after(&self, skip: usize) -> Vec<Access> {
        let log = self.log.lock();
        log.accesses.get(skip..).unwrap_or_default().to_vec()
    }

    /// Stops, and returns the recording, unless it holds no read.
    pub fn finish(&self, about: About) -> Option<Recording> {
        self.close();
        let log = std::mem::take(&mut *self.log.lock());
        let (mut accesses, mut waits) = (log.accesses, log.waits);
        accesses.retain(|access| access.offset <= MAX_DISK_BYTES - u64::from(access.length));
        // Each queue reports its own requests in order, but the queues race.
        accesses.sort_by_key(|access| access.at);
        waits.sort_by_key(|wait| wait.start);
        let origin = accesses.iter().find(|access| !access.write)?.at;
        let micros = |at: Instant| at.saturating_duration_since(origin).as_micros() as u64;
        let event = |access: &Access| Event {
            time_us: micros(access.at),
            op: if access.write { Op::Write } else { Op::Read },
            offset: access.offset,
            length: access.length,
        };
        let mut stalls: Vec<Range<u64>> = Vec::new();
        for wait in waits {
            let (start, end) = (micros(wait.start), micros(wait.end.max(wait.start)));
            match stalls.last_mut() {
                Some(last) if start <= last.end => last.end = last.end.max(end),
                _ => stalls.push(start..end),
            }
        }
        Some(Recording {
            about,
            trace: Trace {
                events: accesses.iter().map(event).collect(),
            },
            missed: accesses.iter().map(|access| access.missed).collect(),
            stalls,
        })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn finish(recorder: &Recorder) -> Option<Recording> {
        let started = jiff::Timestamp::UNIX_EPOCH;
        recorder.finish(About {
            source: "vm".into(),
            started,
            preload: None,
            latency_us: None,
        })
    }

    fn read(at: Instant) -> Access {
        Access {
            at,
            offset: 0,
            length: 512,
            write: false,
            missed: true,
        }
    }

    #[test]
    fn racing_queues_are_put_in_order_and_overlapping_waits_count_once() {
        let origin = Instant::now();
        let at = |micros| origin + Duration::from_micros(micros);
        let recorder = Recorder::default();
        recorder.observe(&[read(at(30)), read(at(0))]);
        for (since, until) in [(30, 80), (0, 50), (100, 110)] {
            recorder.waited(at(since), at(until));
        }
        let recording = finish(&recorder).unwrap();
        assert_eq!(recording.trace.events[1].time_us, 30);
        assert_eq!(recording.stalls, [0..80, 100..110]);
    }

    #[test]
    fn a_busy_guest_fills_the_buffer_and_no_more() {
        let recorder = Recorder::default();
        let batch = vec![read(Instant::now()); MAX_EVENTS / 2 + 1];
        (0..3).for_each(|_| recorder.observe(&batch));
        assert!(recorder.is_closed());
        assert_eq!(finish(&recorder).unwrap().trace.events.len(), MAX_EVENTS);
    }

    #[test]
    fn writes_alone_are_no_boot() {
        let recorder = Recorder::default();
        recorder.observe(&[Access {
            write: true,
            ..read(Instant::now())
        }]);
        assert_eq!(finish(&recorder), None);
    }
}
