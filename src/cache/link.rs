//! What the link to the store can do, and how much to ask of it at once. No I/O and no clock, so the
//! simulators use the same rules. All sizes are of stored, compressed bytes.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

const MIN_REQUEST_BYTES: u64 = 256 << 10;
/// A store caps each connection, so a fast link is filled by more requests, not longer ones.
const MAX_REQUEST_BYTES: u64 = 2 << 20;
const MAX_WINDOW_BYTES: u64 = 48 << 20;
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

    /// Preloading asks for more only while less than this is on its way. The half beyond the
    /// bandwidth-delay product is what lets a rise in bandwidth show.
    pub fn window_bytes(&self) -> u64 {
        ((1.5 * self.pipe_bytes()) as u64).clamp(MIN_REQUEST_BYTES, MAX_WINDOW_BYTES)
    }

    /// The most that one preloading request asks for.
    pub fn request_bytes(&self) -> u64 {
        (self.pipe_bytes() as u64).clamp(MIN_REQUEST_BYTES, MAX_REQUEST_BYTES)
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

/// Measures the link from the downloads that happen anyway.
pub(super) struct Estimator {
    latencies: VecDeque<Duration>,
    latency: Duration,
    /// Decaying sums, whose ratio is the bandwidth.
    bytes: f64,
    seconds: f64,
    measured_bytes: u64,
    last_arrival: Instant,
}

impl Estimator {
    pub fn new(now: Instant) -> Self {
        Self {
            latencies: VecDeque::with_capacity(LATENCY_SAMPLES),
            latency: LinkEstimate::GUESS.latency,
            bytes: LinkEstimate::GUESS.bandwidth * GUESS_SECONDS,
            seconds: GUESS_SECONDS,
            measured_bytes: 0,
            last_arrival: now,
        }
    }

    pub fn estimate(&self) -> LinkEstimate {
        LinkEstimate {
            latency: self.latency,
            bandwidth: self.bytes / self.seconds,
        }
    }

    pub fn is_measured(&self) -> bool {
        self.measured_bytes >= MIN_REQUEST_BYTES
    }

    /// Notes how long a reply took to start, with `load` bytes of others on their way. A reply that
    /// queued behind those would widen the window, and so lengthen the queue: it is ignored.
    pub fn replied(&mut self, latency: Duration, load: u64) {
        let queued = load > (self.estimate().pipe_bytes() as u64).max(MIN_REQUEST_BYTES);
        if queued && self.latencies.len() >= 3 {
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

    /// Notes bytes of any reply. The time before a reply's `first` bytes is latency or idleness, so
    /// those only restart the clock; the estimate thus holds however little is being asked for.
    pub fn received(&mut self, bytes: usize, first: bool, now: Instant) {
        let gap = now.saturating_duration_since(self.last_arrival);
        self.last_arrival = now;
        if !first {
            let seconds = gap.as_secs_f64().min(MAX_GAP_SECONDS);
            let kept = (-seconds / MEMORY_SECONDS).exp();
            self.bytes = self.bytes * kept + bytes as f64;
            self.seconds = self.seconds * kept + seconds;
            self.measured_bytes += bytes as u64;
        }
    }
}
