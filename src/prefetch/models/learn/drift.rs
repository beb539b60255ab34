//! Drift detection by adaptive windowing (ADWIN, from "Learning from time-changing data with adaptive windowing").
//!
//! The window of recent errors is held as buckets whose sizes double with age. When an older and a newer part have
//! clearly different means, the older part is dropped.

/// Errors are gathered into a bucket of this many before the window is examined.
const BATCH: f64 = 32.0;
const BUCKETS_PER_SIZE: usize = 3;
const MAX_BUCKETS: usize = 32;

#[derive(Clone, Copy, Debug, Default)]
struct Bucket {
    count: f64,
    sum: f64,
    squares: f64,
}

impl Bucket {
    fn plus(self, other: Self) -> Self {
        Self {
            count: self.count + other.count,
            sum: self.sum + other.sum,
            squares: self.squares + other.squares,
        }
    }
}

#[derive(Debug)]
pub struct Adwin {
    delta: f64,
    /// Oldest first.
    buckets: Vec<Bucket>,
    filling: Bucket,
}

impl Adwin {
    /// `delta` bounds the chance of a false alarm at each examination.
    pub fn new(delta: f64) -> Self {
        Self {
            delta,
            buckets: Vec::new(),
            filling: Bucket::default(),
        }
    }

    /// Adds an error between 0 and 1, and says whether errors have just been found to have grown.
    pub fn worsened(&mut self, error: f32) -> bool {
        let error = f64::from(error);
        self.filling = self.filling.plus(Bucket {
            count: 1.0,
            sum: error,
            squares: error * error,
        });
        if self.filling.count < BATCH {
            return false;
        }
        self.buckets.push(std::mem::take(&mut self.filling));
        self.compress();
        self.cut().is_some_and(|(stale, rise)| {
            self.buckets.drain(..stale);
            rise > 0.0
        })
    }

    fn compress(&mut self) {
        let mut newest = self.buckets.len() - 1;
        while let Some(oldest) = newest.checked_sub(BUCKETS_PER_SIZE)
            && self.buckets[oldest].count == self.buckets[newest].count
        {
            let next = self.buckets.remove(oldest + 1);
            self.buckets[oldest] = self.buckets[oldest].plus(next);
            newest = oldest;
        }
        if self.buckets.len() >= MAX_BUCKETS {
            self.buckets.remove(0);
        }
    }

    /// The number of buckets before the latest change, and how far the mean rose there.
    fn cut(&self) -> Option<(usize, f64)> {
        let all = self
            .buckets
            .iter()
            .fold(Bucket::default(), |all, &bucket| all.plus(bucket));
        let variance = (all.squares / all.count - (all.sum / all.count).powi(2)).max(0.0);
        let confidence = (2.0 * all.count.ln() / self.delta).ln();
        let mut newer = Bucket::default();
        (1..self.buckets.len()).rev().find_map(|cut| {
            newer = newer.plus(self.buckets[cut]);
            let older_count = all.count - newer.count;
            let scale = confidence * (1.0 / newer.count + 1.0 / older_count);
            let rise = newer.sum / newer.count - (all.sum - newer.sum) / older_count;
            (rise.abs() > (2.0 * variance * scale).sqrt() + 2.0 / 3.0 * scale)
                .then_some((cut, rise))
        })
    }
}
