//! How fast a guest may use its disk.

use std::fmt;
use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};

use crate::util::size::Size;

/// Reads and writes share each limit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Limits {
    /// Requests a second.
    pub max_iops: Option<NonZeroU64>,
    /// Bytes a second.
    pub max_bandwidth: Option<NonZeroU64>,
    /// How many seconds of unused allowance are saved up, to be spent at full speed.
    pub burst_seconds: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_iops: None,
            max_bandwidth: None,
            burst_seconds: 1,
        }
    }
}

impl Limits {
    pub fn is_unlimited(&self) -> bool {
        self.max_iops.is_none() && self.max_bandwidth.is_none()
    }

    pub fn changed(self, change: LimitChange) -> Self {
        Self {
            max_iops: change.max_iops.map_or(self.max_iops, NonZeroU64::new),
            max_bandwidth: (change.max_bandwidth).map_or(self.max_bandwidth, NonZeroU64::new),
            burst_seconds: change.burst_seconds.unwrap_or(self.burst_seconds),
        }
    }
}

impl fmt::Display for Limits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let iops = self.max_iops.map(|rate| format!("{rate} IOPS"));
        let bandwidth = (self.max_bandwidth).map(|rate| format!("{}/s", Size(rate.get())));
        let rates: Vec<_> = iops.into_iter().chain(bandwidth).collect();
        match (rates.join(" and ").as_str(), self.burst_seconds) {
            ("", _) => f.write_str("unlimited"),
            (rates, 0) => write!(f, "limited to {rates}"),
            (rates, burst) => write!(f, "limited to {rates}, with bursts of {burst} s"),
        }
    }
}

/// What is absent stays as it is, and a rate of zero lifts that limit.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LimitChange {
    pub max_iops: Option<u64>,
    pub max_bandwidth: Option<u64>,
    pub burst_seconds: Option<u32>,
}
