//! The simulated link and disk: how long a block takes to arrive.

use crate::format::plan::Block;

/// One serial link. Requests overlap their latency, and share the bandwidth one after another.
#[derive(Debug, Clone)]
pub struct Link {
    /// In seconds, before each reply.
    pub latency: f64,
    /// In bytes a second, all above zero. The link goes round them, one a period.
    pub rates: Vec<f64>,
    pub period: f64,
}

impl Link {
    pub fn steady(latency: f64, rate: f64) -> Self {
        Self {
            latency,
            rates: vec![rate],
            period: f64::MAX,
        }
    }

    pub fn rate_at(&self, time: f64) -> f64 {
        self.rates[(time / self.period) as usize % self.rates.len()]
    }

    /// When a transfer that starts at `time` ends.
    pub fn transfer(&self, mut time: f64, mut bytes: f64) -> f64 {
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
            _ if block as usize >= self.blocks() => 0,
            Self::Uniform { bytes, .. } => *bytes,
            Self::Listed(sizes) => sizes[block as usize],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transfer_spans_changes_of_rate() {
        let link = Link {
            latency: 0.0,
            rates: vec![100.0, 10.0],
            period: 1.0,
        };
        assert_eq!(link.transfer(0.5, 50.0 + 10.0 + 25.0), 2.25);
    }
}
