//! Block traces, and the stored record of one boot.
//!
//! A recording is a JSON summary and then its events, as deltas from one to the next.

use std::ops::Range;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::cast::narrow;
use super::envelope::{self, Magic, Reader, put_varint};
use super::{FormatError, MAX_DISK_BYTES, ensure};

const MAGIC: Magic = *b"FBLKBOOT";

/// What a request did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Read,
    Write,
}

/// One request of a guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    /// When it was issued, in microseconds since the start of the trace.
    pub time_us: u64,
    pub op: Op,
    /// In bytes. `offset + length` never overflows.
    pub offset: u64,
    pub length: u32,
}

impl Event {
    pub fn bytes(&self) -> Range<u64> {
        self.offset..self.offset + u64::from(self.length)
    }
}

/// The requests of one run of a guest, in time order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Trace {
    pub events: Vec<Event>,
}

impl Trace {
    /// The reads that ask for at least one byte.
    pub fn reads(&self) -> impl Iterator<Item = &Event> {
        self.events
            .iter()
            .filter(|event| event.op == Op::Read && event.length > 0)
    }
}

/// Where a recording came from.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct About {
    /// The volume that booted, or the file that the trace was read from.
    pub source: String,
    pub started: Timestamp,
    /// What the boot was preloaded from, for people to read. Absent if a daemon did not record it.
    pub preload: Option<String>,
    /// The median time to a reply from the store, if the host had measured it.
    pub latency_us: Option<u64>,
}

/// One boot, as the daemon saw it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Recording {
    pub about: About,
    pub trace: Trace,
    /// For each event, whether it had to wait for the store.
    pub missed: Vec<bool>,
    /// When at least one read was waiting, in the trace's time: in order, without overlap.
    pub stalls: Vec<Range<u64>>,
}

impl Recording {
    pub fn misses(&self) -> usize {
        self.missed.iter().filter(|&&missed| missed).count()
    }

    pub fn stall_us(&self) -> u64 {
        self.stalls
            .iter()
            .map(|stall| stall.end - stall.start)
            .sum()
    }

    /// The trace as it would have run from a local disk: its clock stands still during a stall.
    pub fn unstalled(&self) -> Trace {
        let mut stalls = self.stalls.iter().peekable();
        let mut lost = 0;
        let shift = |event: &Event| {
            while let Some(stall) = stalls.next_if(|stall| stall.end <= event.time_us) {
                lost += stall.end - stall.start;
            }
            let stopped_at = stalls.peek().map_or(u64::MAX, |stall| stall.start);
            let time_us = event.time_us.min(stopped_at) - lost;
            Event { time_us, ..*event }
        };
        Trace {
            events: self.trace.events.iter().map(shift).collect(),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut body = Vec::new();
        envelope::put_json(&mut body, &self.about);
        put_varint(&mut body, self.trace.events.len() as u64);
        let mut time = 0;
        for (event, &missed) in self.trace.events.iter().zip(&self.missed) {
            put_varint(&mut body, event.time_us - time);
            put_varint(&mut body, event.offset);
            let flags = u64::from(missed) << 1 | u64::from(event.op == Op::Write);
            put_varint(&mut body, u64::from(event.length) << 2 | flags);
            time = event.time_us;
        }
        put_varint(&mut body, self.stalls.len() as u64);
        let mut time = 0;
        for stall in &self.stalls {
            put_varint(&mut body, stall.start - time);
            put_varint(&mut body, stall.end - stall.start);
            time = stall.end;
        }
        envelope::seal(&MAGIC, &body)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let mut reader = Reader::new(envelope::open(&MAGIC, bytes)?);
        let about = reader.json()?;
        let (mut events, mut missed, mut stalls) = (Vec::new(), Vec::new(), Vec::new());
        let mut time_us = 0;
        for _ in 0..reader.count(3)? {
            time_us += reader.bounded(u64::MAX - time_us)?;
            let offset = reader.bounded(MAX_DISK_BYTES)?;
            let packed = reader.bounded(u64::from(u32::MAX) << 2 | 3)?;
            let length = packed >> 2;
            ensure(
                offset + length <= MAX_DISK_BYTES,
                "a request is beyond the largest disk",
            )?;
            let op = if packed & 1 == 0 { Op::Read } else { Op::Write };
            events.push(Event {
                time_us,
                op,
                offset,
                length: narrow(length),
            });
            missed.push(packed & 2 != 0);
        }
        let mut end = 0;
        for _ in 0..reader.count(2)? {
            let start = end + reader.bounded(u64::MAX - end)?;
            end = start + reader.bounded(u64::MAX - start)?;
            stalls.push(start..end);
        }
        reader.finish()?;
        Ok(Self {
            about,
            trace: Trace { events },
            missed,
            stalls,
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn recording(times: &[u64], stalls: Vec<Range<u64>>) -> Recording {
        let event = |&time_us: &u64| Event {
            time_us,
            op: if time_us % 3 == 1 {
                Op::Write
            } else {
                Op::Read
            },
            offset: time_us * 512,
            length: 4096,
        };
        Recording {
            about: About {
                source: "web-1".into(),
                started: Timestamp::UNIX_EPOCH,
                preload: Some("off".into()),
                latency_us: Some(31_000),
            },
            trace: Trace {
                events: times.iter().map(event).collect(),
            },
            missed: times.iter().map(|time| time % 2 == 0).collect(),
            stalls,
        }
    }

    #[test]
    fn the_clock_of_an_unstalled_trace_stops_while_the_guest_waits() {
        let recording = recording(&[0, 10, 50, 115, 300], vec![10..110, 120..220]);
        let times: Vec<u64> = recording
            .unstalled()
            .events
            .iter()
            .map(|e| e.time_us)
            .collect();
        assert_eq!(times, [0, 10, 10, 15, 100]);
        assert_eq!(recording.stall_us(), 200);
    }

    proptest! {
        #[test]
        fn a_recording_decodes_to_itself(mut times in prop::collection::vec(0..1u64 << 30, 0..40)) {
            times.sort_unstable();
            let stalls = times.chunks_exact(2).map(|pair| pair[0]..pair[1]).collect();
            let recording = recording(&times, stalls);
            prop_assert_eq!(Recording::decode(&recording.encode()), Ok(recording));
        }

        #[test]
        fn whatever_decodes_is_safe_to_use(at: prop::sample::Index, byte: u8) {
            let sealed = recording(&[0, 7, 900, 70_000], vec![3..9, 20..500]).encode();
            let mut body = envelope::open(&MAGIC, &sealed).unwrap().to_vec();
            *at.get_mut(&mut body) = byte;
            if let Ok(decoded) = Recording::decode(&envelope::seal(&MAGIC, &body)) {
                prop_assert!(decoded.unstalled().events.is_sorted_by_key(|event| event.time_us));
            }
        }
    }
}
