//! When the answers and the bytes on an emulated link arrive. It does no I/O and never sleeps.
//!
//! Every request waits out the latency. All downloads share one bandwidth, and all uploads another
//! of the same size, taking turns a slice at a time as connections on a real link do. The benchmarks
//! include this file, to put the same link before an S3 server.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::log_normal;

/// Each slice of a transfer takes about this long, so that connections interleave.
const SLICE_SECONDS: f64 = 0.0006;
/// Timers fire late. A transfer may make up this much lost time, or a fast link would run slow.
const CATCH_UP: Duration = Duration::from_millis(3);

/// Written as `20ms,100MB/s`, or as `cloud`.
#[derive(Debug, Clone, Copy, PartialEq, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Link {
    /// The median wait for a read or a list, and for a write or a delete.
    pub read_ms: f64,
    pub write_ms: f64,
    /// Waits are log-normal, with this sigma.
    pub jitter: f64,
    /// What all requests get together, and the most that one gets.
    pub megabytes_per_second: f64,
    pub connection_megabytes_per_second: f64,
}

impl Link {
    /// A model of S3 within one region, not a measurement of it.
    pub const CLOUD: Self = Self {
        read_ms: 30.0,
        write_ms: 60.0,
        jitter: 0.6,
        megabytes_per_second: 1000.0,
        connection_megabytes_per_second: 90.0,
    };

    /// Every request waits equally long, and one connection can take all the bandwidth.
    pub const fn steady(latency_ms: f64, megabytes_per_second: f64) -> Self {
        Self {
            read_ms: latency_ms,
            write_ms: latency_ms,
            jitter: 0.0,
            megabytes_per_second,
            connection_megabytes_per_second: f64::INFINITY,
        }
    }
}

impl FromStr for Link {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim().eq_ignore_ascii_case("cloud") {
            return Ok(Self::CLOUD);
        }
        let number = |part: &str, unit: &str| {
            let part = part.trim().to_ascii_lowercase();
            part.strip_suffix(unit)?.trim().parse::<f64>().ok()
        };
        let link = text.split_once(',').and_then(|(latency, bandwidth)| {
            let latency = number(latency, "ms").filter(|n| (0.0..=60e3).contains(n))?;
            let bandwidth = number(bandwidth, "mb/s").filter(|n| (0.001..=1e6).contains(n))?;
            Some(Self::steady(latency, bandwidth))
        });
        link.ok_or_else(|| {
            format!("{text:?} is not a latency and a bandwidth, like 20ms,100MB/s, or \"cloud\"")
        })
    }
}

impl TryFrom<String> for Link {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::CLOUD {
            return f.write_str("cloud");
        }
        write!(f, "{}ms,{}MB/s", self.read_ms, self.megabytes_per_second)
    }
}

#[derive(Clone, Copy)]
pub enum Access {
    /// A read or a list.
    Read,
    /// A write or a delete.
    Write,
}

pub struct Emulator {
    pub link: Link,
    /// Until when each direction is taken by earlier slices.
    down_busy_until: Arc<Mutex<Instant>>,
    up_busy_until: Arc<Mutex<Instant>>,
    rng: Mutex<fastrand::Rng>,
}

impl Emulator {
    /// The seed decides the series of waits.
    pub fn new(link: Link, seed: u64) -> Self {
        Self {
            link,
            down_busy_until: Arc::new(Mutex::new(Instant::now())),
            up_busy_until: Arc::new(Mutex::new(Instant::now())),
            rng: Mutex::new(fastrand::Rng::with_seed(seed)),
        }
    }

    /// How long a request that has been sent waits for its answer to start.
    pub fn latency(&self, access: Access) -> Duration {
        let median_ms = match access {
            Access::Read => self.link.read_ms,
            Access::Write => self.link.write_ms,
        };
        let factor = log_normal(&mut self.rng.lock(), self.link.jitter);
        Duration::from_secs_f64(median_ms * factor / 1e3)
    }

    pub fn download(&self, start: Instant) -> Transfer {
        self.transfer(&self.down_busy_until, start)
    }

    pub fn upload(&self, start: Instant) -> Transfer {
        self.transfer(&self.up_busy_until, start)
    }

    fn transfer(&self, busy_until: &Arc<Mutex<Instant>>, start: Instant) -> Transfer {
        Transfer {
            link: self.link,
            busy_until: Arc::clone(busy_until),
            due: start,
        }
    }
}

/// One body on one connection.
pub struct Transfer {
    link: Link,
    busy_until: Arc<Mutex<Instant>>,
    /// When its next slice may set out.
    due: Instant,
}

impl Transfer {
    pub fn slice_bytes(&self) -> usize {
        let shared = self.link.megabytes_per_second;
        let rate = shared.min(self.link.connection_megabytes_per_second) * 1e6;
        ((rate * SLICE_SECONDS) as usize).clamp(16 << 10, 1 << 20)
    }

    /// Queues a slice, and says when it arrives. The caller waits until then.
    pub fn send(&mut self, bytes: usize) -> Instant {
        let takes = |rate: f64| Duration::from_secs_f64(bytes as f64 / 1e6 / rate);
        let now = Instant::now();
        let start = self.due.max(now.checked_sub(CATCH_UP).unwrap_or(now));
        let mut busy_until = self.busy_until.lock();
        *busy_until = start.max(*busy_until) + takes(self.link.megabytes_per_second);
        self.due = (start + takes(self.link.connection_megabytes_per_second)).max(*busy_until);
        self.due
    }
}
