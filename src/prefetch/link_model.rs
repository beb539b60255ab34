//! The model of the link to the store, for training and for both simulators. Times are in seconds.

use std::time::Duration;

use crate::cache::{Limits, LinkEstimate, ReadAround, Width};
use crate::format::plan::Block;
use crate::util::random::log_normal;

/// Requests overlap their latency, and take turns at the bandwidth. Rates are in bytes a second.
#[derive(Debug, Clone)]
pub struct Link {
    /// The median wait before a reply. Waits are log-normal, with `jitter` as their sigma.
    pub latency: f64,
    pub jitter: f64,
    pub seed: u64,
    /// What all requests get together, above zero. The link goes round these, one a period.
    pub rates: Vec<f64>,
    pub period: f64,
    /// The most that one request gets.
    pub connection_rate: f64,
}

impl Link {
    pub fn steady(latency: f64, rate: f64) -> Self {
        Self {
            latency,
            jitter: 0.0,
            seed: 0,
            rates: vec![rate],
            period: f64::MAX,
            connection_rate: f64::INFINITY,
        }
    }

    pub fn rate_at(&self, time: f64) -> f64 {
        self.rates[(time / self.period) as usize % self.rates.len()]
    }

    /// What the scheduler would measure.
    pub fn estimate(&self, time: f64) -> LinkEstimate {
        LinkEstimate {
            latency: Duration::from_secs_f64(self.latency),
            bandwidth: self.rate_at(time),
        }
    }

    /// When a transfer that starts at `time` ends.
    fn transfer(&self, mut time: f64, mut bytes: f64) -> f64 {
        let mut step = (time / self.period) as usize;
        loop {
            let rate = self.rates[step % self.rates.len()];
            step += 1;
            let change = step as f64 * self.period;
            if time + bytes / rate <= change || self.rates.len() == 1 {
                return time + bytes / rate;
            }
            bytes -= (change - time) * rate;
            time = change;
        }
    }
}

/// The transfers of one run over a link. A late reply delays its own data, and no other request's.
pub struct Transfers<'a> {
    pub link: &'a Link,
    rng: fastrand::Rng,
    /// When the link will have carried everything that has been requested.
    pub free_at: f64,
    /// Of the latest request: its wait less the median, and when its connection is free.
    lateness: f64,
    connection_free_at: f64,
    /// How many more bytes the latest request takes, if it is one of a stream.
    stream_bytes_left: u64,
}

impl<'a> Transfers<'a> {
    pub fn new(link: &'a Link) -> Self {
        Self {
            link,
            rng: fastrand::Rng::with_seed(link.seed),
            free_at: 0.0,
            lateness: 0.0,
            connection_free_at: 0.0,
            stream_bytes_left: 0,
        }
    }

    /// Makes a request at `time`.
    pub fn request(&mut self, time: f64) {
        self.lateness = self.link.latency * (log_normal(&mut self.rng, self.link.jitter) - 1.0);
        self.free_at = self.free_at.max(time + self.link.latency);
        (self.connection_free_at, self.stream_bytes_left) = (0.0, 0);
    }

    /// Adds bytes to the latest request, and says when they arrive.
    pub fn receive(&mut self, bytes: u64) -> f64 {
        let start = self.connection_free_at.max(self.free_at);
        self.connection_free_at = start + bytes as f64 / self.link.connection_rate;
        self.free_at = self.link.transfer(self.free_at, bytes as f64);
        self.free_at.max(self.connection_free_at) + self.lateness
    }

    /// Like [`Self::receive`], for a stream of requests of the scheduler's size that keeps the link busy.
    pub fn stream(&mut self, bytes: u64) -> f64 {
        if self.stream_bytes_left == 0 {
            self.request(self.free_at - self.link.latency);
            let pace = self.link.estimate(self.free_at).pace(Width::Reached);
            self.stream_bytes_left = pace.request_bytes;
        }
        self.stream_bytes_left = self.stream_bytes_left.saturating_sub(bytes);
        self.receive(bytes)
    }

    /// What read-around may fetch at a miss at `time`.
    pub fn limits(&self, time: f64, mode: ReadAround, cache_frames: usize) -> Limits {
        let link = self.link.estimate(time);
        let in_flight_bytes = ((self.free_at - time) * link.bandwidth) as u64;
        Limits {
            mode,
            link,
            in_flight_bytes,
            cache_frames,
        }
    }
}

/// How many bytes each block of a disk takes to download.
#[derive(Debug, Clone)]
pub enum Sizes {
    Uniform {
        blocks: usize,
        bytes: u32,
    },
    /// A block of no bytes is a hole, which is never fetched.
    Listed(Vec<u32>),
}

impl Sizes {
    pub fn blocks(&self) -> usize {
        match self {
            Self::Uniform { blocks, .. } => *blocks,
            Self::Listed(sizes) => sizes.len(),
        }
    }

    pub fn of(&self, block: Block) -> u32 {
        match self {
            _ if block.index() >= self.blocks() => 0,
            Self::Uniform { bytes, .. } => *bytes,
            Self::Listed(sizes) => sizes[block.index()],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transfer_spans_changes_of_rate() {
        let link = Link {
            rates: vec![100.0, 10.0],
            period: 1.0,
            ..Link::steady(0.0, 1.0)
        };
        assert_eq!(link.transfer(0.5, 50.0 + 10.0 + 25.0), 2.25);
    }

    #[test]
    fn a_cloud_link_has_a_long_tail_and_needs_many_requests_to_fill() {
        let link = Link {
            jitter: 0.6,
            connection_rate: 90e6,
            ..Link::steady(0.030, 1e9)
        };
        let mut transfers = Transfers::new(&link);
        let mut fetch = |time: u32, bytes| {
            transfers.request(time.into());
            transfers.receive(bytes) - f64::from(time)
        };
        let mut waits: Vec<f64> = (0..10_000).map(|time| fetch(time, 0)).collect();
        waits.sort_by(f64::total_cmp);
        assert!((0.029..0.031).contains(&waits[5000]) && (0.11..0.13).contains(&waits[9900]));
        assert!(fetch(10_000, 90_000_000) > 1.0);

        let mut transfers = Transfers::new(&link);
        let arrivals = (0..900).map(|_| transfers.stream(100_000));
        assert!(arrivals.fold(0.0, f64::max) < 0.3);
    }
}
