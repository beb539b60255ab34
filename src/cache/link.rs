//! What the link to the store can do, and how much to ask of it at once. No I/O and no clock, so the
//! simulators use the same rules. All sizes are of stored, compressed bytes.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

const MIN_REQUEST_BYTES: u64 = 256 << 10;
/// A store caps each connection, so the end of a longer request would come late.
pub(super) const MAX_REQUEST_BYTES: u64 = 2 << 20;
const MAX_WINDOW_BYTES: u64 = 48 << 20;
/// The same two where many connections run side by side.
const MAX_WIDE_REQUEST_BYTES: u64 = 8 << 20;
const MAX_WIDE_WINDOW_BYTES: u64 = 128 << 20;
const MAX_FILL_WINDOW_BYTES: u64 = 40 << 20;
/// A link is wide from this many bytes a second, which is more than one connection to S3 gets.
const WIDE_FROM: f64 = 160e6;
/// A miss on a nearer store costs too little for a fill to be worthwhile.
const FAR_FROM: Duration = Duration::from_millis(15);
/// A link that carries less in a round trip is kept busy by misses and their neighbours alone.
const ROOMY_FROM: f64 = (1 << 20) as f64;
/// The share of a lone connection's rate that each of several must keep.
const PAYS_FROM: f64 = 0.7;
const MIN_MEASURED_SECONDS: f64 = 0.003;
/// Even a local store takes about this long to reply when the host is busy.
const MIN_TURNAROUND: Duration = Duration::from_millis(4);

const LATENCY_SAMPLES: usize = 15;
/// The bandwidth estimate forgets with this time constant, counted only while bytes flow.
const MEMORY_SECONDS: f64 = 0.3;
/// A longer silence is a stall, which says little about bandwidth.
const MAX_GAP_SECONDS: f64 = 0.25;
/// The first guess weighs as much as this much measurement.
const GUESS_SECONDS: f64 = 0.004;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct LinkEstimate {
    /// From a request to the first byte of its reply.
    pub latency: Duration,
    /// In bytes a second.
    pub bandwidth: f64,
}

/// Whether more connections would bring more bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Width {
    Unknown,
    /// One connection has been measured, and several have not.
    Untried,
    Growing,
    Reached,
}

/// Whether the link has room for data that may never be read, and a latency that makes that pay.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LinkRoom {
    Unknown,
    Spare,
    None,
}

/// How much preloading asks for.
#[derive(Debug, Clone, Copy)]
pub struct Pace {
    /// It asks for more only while less than this is on its way.
    pub window_bytes: u64,
    /// The most that one request asks for.
    pub request_bytes: u64,
}

impl LinkEstimate {
    /// What is assumed until something has been measured.
    pub const GUESS: Self = Self {
        latency: Duration::from_millis(20),
        bandwidth: 40e6,
    };

    /// The bandwidth-delay product: the bytes that one more round trip is worth.
    pub(super) fn pipe_bytes(&self) -> f64 {
        self.bandwidth * self.latency.max(MIN_TURNAROUND).as_secs_f64()
    }

    /// The window on a link that is not wide. The half beyond the bandwidth-delay product is what
    /// lets a rise in bandwidth show.
    pub fn window_bytes(&self) -> u64 {
        ((1.5 * self.pipe_bytes()) as u64).clamp(MIN_REQUEST_BYTES, MAX_WINDOW_BYTES)
    }

    pub fn is_wide(&self) -> bool {
        self.bandwidth >= WIDE_FROM
    }

    /// On a wide link, bytes wait behind their own connection's cap and not in the network. A large
    /// window then delays no miss, and the estimate grows severalfold with each round trip.
    pub fn pace(&self, width: Width) -> Pace {
        let pipe = self.pipe_bytes() as u64;
        if self.is_wide() || matches!(width, Width::Untried | Width::Growing) {
            return Pace {
                window_bytes: (5 * pipe).clamp(2 * MIN_REQUEST_BYTES, MAX_WIDE_WINDOW_BYTES),
                request_bytes: (2 * pipe).clamp(MIN_REQUEST_BYTES, MAX_WIDE_REQUEST_BYTES),
            };
        }
        Pace {
            window_bytes: self.window_bytes(),
            request_bytes: pipe.clamp(MIN_REQUEST_BYTES, MAX_REQUEST_BYTES),
        }
    }

    /// A miss may have to wait for any request of a fill, so a fill asks for less at once than a plan.
    /// On a link whose limit is known, it keeps no queue in the network at all.
    pub fn fill_pace(&self, width: Width) -> Pace {
        let pipe = self.pipe_bytes() as u64;
        if self.is_wide() || width != Width::Reached {
            return Pace {
                window_bytes: (4 * pipe).clamp(2 * MIN_REQUEST_BYTES, MAX_FILL_WINDOW_BYTES),
                request_bytes: (2 * pipe).clamp(MIN_REQUEST_BYTES, MAX_REQUEST_BYTES),
            };
        }
        Pace {
            window_bytes: pipe,
            request_bytes: (pipe / 2).min(MAX_REQUEST_BYTES),
        }
    }

    /// How far a miss reads on past itself. It reads half as far back.
    pub fn around_bytes(&self) -> u64 {
        ((2.0 * self.pipe_bytes()) as u64).min(MAX_REQUEST_BYTES)
    }

    /// Whether a request of its own would clearly beat waiting behind `bytes` of a stream.
    pub fn worth_overtaking(&self, bytes: u64) -> bool {
        let wait = bytes as f64 / self.bandwidth;
        bytes >= MIN_REQUEST_BYTES / 2 && wait > (3.0 * self.latency.as_secs_f64()).max(0.05)
    }
}

/// Bytes over seconds, of which the older count for less.
#[derive(Default)]
struct Rate {
    bytes: f64,
    seconds: f64,
}

impl Rate {
    /// `bytes` came in `seconds`, over so many connections.
    fn add(&mut self, bytes: usize, seconds: f64, connections: usize) {
        let kept = (-seconds / MEMORY_SECONDS).exp();
        self.bytes = self.bytes * kept + bytes as f64;
        self.seconds = self.seconds * kept + seconds * connections as f64;
    }

    /// `None` until it rests on so many bytes.
    fn after(&self, bytes: u64) -> Option<f64> {
        (self.bytes >= bytes as f64 && self.seconds >= MIN_MEASURED_SECONDS)
            .then(|| self.bytes / self.seconds)
    }
}

/// Measures the link from the downloads that happen anyway.
pub(super) struct Estimator {
    latencies: VecDeque<Duration>,
    latency: Duration,
    /// The replies that have begun to arrive and have not ended.
    flowing: usize,
    overall: Rate,
    /// While one reply flows. While several do: of them all, and of each.
    alone: Rate,
    together: Rate,
    each: Rate,
    measured_bytes: u64,
    last_arrival: Instant,
}

impl Estimator {
    pub fn new(now: Instant) -> Self {
        Self {
            latencies: VecDeque::with_capacity(LATENCY_SAMPLES),
            latency: LinkEstimate::GUESS.latency,
            flowing: 0,
            overall: Rate {
                bytes: LinkEstimate::GUESS.bandwidth * GUESS_SECONDS,
                seconds: GUESS_SECONDS,
            },
            alone: Rate::default(),
            together: Rate::default(),
            each: Rate::default(),
            measured_bytes: 0,
            last_arrival: now,
        }
    }

    /// One connection may get only a part of the link, so times with several count for more.
    pub fn estimate(&self) -> LinkEstimate {
        let together = self.together.after(4 * MIN_REQUEST_BYTES).unwrap_or(0.0);
        LinkEstimate {
            latency: self.latency,
            bandwidth: together.max(self.overall.bytes / self.overall.seconds),
        }
    }

    /// More connections pay while each of several is nearly as fast as one alone.
    pub fn width(&self) -> Width {
        let measured = |rate: &Rate| rate.after(MIN_REQUEST_BYTES / 4);
        match (measured(&self.alone), measured(&self.each)) {
            (None, None) => Width::Unknown,
            (Some(_), None) => Width::Untried,
            (Some(alone), Some(each)) if each >= PAYS_FROM * alone => Width::Growing,
            (_, Some(_)) => Width::Reached,
        }
    }

    /// A link on which more connections bring more bytes has room, however little it has carried.
    pub fn room(&self) -> LinkRoom {
        let is_roomy = self.estimate().pipe_bytes() >= ROOMY_FROM;
        match self.width() {
            _ if self.latency < FAR_FROM => LinkRoom::None,
            Width::Unknown => LinkRoom::Unknown,
            Width::Growing => LinkRoom::Spare,
            _ if is_roomy => LinkRoom::Spare,
            Width::Untried => LinkRoom::Unknown,
            Width::Reached => LinkRoom::None,
        }
    }

    pub fn is_measured(&self) -> bool {
        self.measured_bytes >= MIN_REQUEST_BYTES
    }

    pub fn measured_latency(&self) -> Option<Duration> {
        (!self.latencies.is_empty()).then_some(self.latency)
    }

    /// Notes how long a reply took to start, with `load` bytes of others on their way. A reply that
    /// queued behind those would widen the window, and so lengthen the queue: it is ignored,
    /// unless it is far later than the queue explains. A window that has become too small for the
    /// link is always full, so nothing else would show that.
    pub fn replied(&mut self, latency: Duration, load: u64) {
        let queued = load > (self.estimate().pipe_bytes() as u64).max(MIN_REQUEST_BYTES);
        let unexplained = latency.as_secs_f64() - load as f64 / self.estimate().bandwidth;
        let has_risen =
            self.is_measured() && unexplained > 4.0 * self.latency.as_secs_f64().max(0.001);
        if queued && self.latencies.len() >= 3 && !has_risen {
            return;
        }
        if self.latencies.len() == LATENCY_SAMPLES {
            self.latencies.pop_front();
        }
        self.latencies.push_back(latency);
        let mut sorted = Vec::from(self.latencies.clone());
        sorted.sort_unstable();
        self.latency = sorted[(sorted.len() - 1) / 2];
    }

    /// Notes a reply's first bytes. Unless others are flowing, the time before them is latency or
    /// idleness, so they only restart the clock. The estimate thus holds however little is asked for.
    pub fn flow_began(&mut self, bytes: usize, now: Instant) {
        if self.flowing > 0 {
            self.received(bytes, now);
        }
        self.flowing += 1;
        self.last_arrival = now;
    }

    pub fn flow_ended(&mut self) {
        self.flowing -= 1;
    }

    /// Notes any later bytes of a reply.
    pub fn received(&mut self, bytes: usize, now: Instant) {
        let gap = now.saturating_duration_since(std::mem::replace(&mut self.last_arrival, now));
        let seconds = gap.as_secs_f64().min(MAX_GAP_SECONDS);
        self.measured_bytes += bytes as u64;
        self.overall.add(bytes, seconds, 1);
        if self.flowing > 1 {
            self.together.add(bytes, seconds, 1);
            self.each.add(bytes, seconds, self.flowing);
        } else {
            self.alone.add(bytes, seconds, 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rise_in_latency_is_learned_under_load_and_a_queue_is_not() {
        let (now, millis) = (Instant::now(), Duration::from_millis);
        let mut estimator = Estimator::new(now);
        estimator.flow_began(1, now);
        estimator.received(10_000_000, now + millis(100));
        let mut after = |latency, load| {
            (0..LATENCY_SAMPLES).for_each(|_| estimator.replied(millis(latency), load));
            estimator.estimate().latency
        };
        assert_eq!(after(1, 0), millis(1));
        assert_eq!(after(100, 10_000_000), millis(1));
        assert_eq!(after(20, 600_000), millis(20));
    }
}
