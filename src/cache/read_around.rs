//! Which of a miss's neighbours are fetched with it. The scheduler and both simulators use this.
//!
//! Each volume has a budget, so read-around stops when too few of its frames are read. A miss adds
//! half a frame to it. A neighbour that is later read adds what the link carries in a round trip.
//! Uniformly random reads thus fetch a frame and a half each, and a boot or a scan is not limited.

use std::collections::VecDeque;

use super::LinkEstimate;
use crate::format::FRAME_BYTES;

// In half frames.
const FRAME: u32 = 2;
const PER_MISS: u32 = 1;
const AT_FIRST: u32 = 32 * FRAME;
const AT_MOST: u32 = 1024 * FRAME;

/// The least and the most frames that a neighbour adds to the budget by being read.
const REWARD: (u32, u32) = (4, 16);
/// A neighbour that is still unread after this many more is forgotten.
const REMEMBERED: usize = 1024;
const CHECKS_A_MISS: usize = 256;
/// Read-around stops while this many preloading windows of bytes are in flight.
const MAX_WINDOWS: u64 = 4;

/// Whether a volume's misses fetch their neighbours.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum ReadAround {
    Off,
    /// Up to the first frame that is cached or requested.
    #[default]
    On,
    /// Also through unread frames of the boot plan. Fetching them again is quicker than the round
    /// trips that the gaps between them would take.
    ThroughPlan,
}

/// The state of the host at a miss.
pub struct Limits {
    pub mode: ReadAround,
    pub link: LinkEstimate,
    pub in_flight_bytes: u64,
    pub cache_frames: usize,
}

/// A frame near a miss. It is neither cached nor requested, unless it is `left_by_plan`.
pub struct Neighbour<K> {
    pub key: K,
    pub bytes: u64,
    /// The boot plan put it in the cache, and it has not been read.
    pub left_by_plan: bool,
}

/// `K` names a frame.
#[derive(Debug, Clone)]
pub struct ReadAroundBudget<K> {
    credit: u32,
    unread: VecDeque<K>,
    next_check: usize,
}

impl<K> Default for ReadAroundBudget<K> {
    fn default() -> Self {
        Self {
            credit: AT_FIRST,
            unread: VecDeque::new(),
            next_check: 0,
        }
    }
}

impl<K> ReadAroundBudget<K> {
    /// How many frames to fetch after a miss, and how many before it. `neighbour` gives the frame at
    /// a distance, which is negative before the miss, or `None` where the run must end.
    pub fn select(
        &mut self,
        limits: &Limits,
        was_read: impl Fn(&K) -> bool,
        neighbour: impl Fn(i64) -> Option<Neighbour<K>>,
    ) -> [u32; 2] {
        let (link, through_plan) = (&limits.link, limits.mode == ReadAround::ThroughPlan);
        if limits.mode == ReadAround::Off {
            return [0, 0];
        }
        self.credit_miss(link, was_read);
        let spare = (MAX_WINDOWS * link.window_bytes()).saturating_sub(limits.in_flight_bytes);
        let bytes = link.around_bytes().min(spare);
        // In a small cache, neighbours would evict each other before they were read.
        let mut frames_left = limits.cache_frames / 16;
        [(1, bytes), (-1, bytes / 2)].map(|(step, mut bytes_left)| {
            let mut count = 0;
            while frames_left > 0
                && let Some(next) = neighbour(step * i64::from(count + 1))
                && next.bytes <= bytes_left
                && if next.left_by_plan {
                    through_plan
                } else {
                    self.spend(next.key)
                }
            {
                count += 1;
                frames_left -= 1;
                bytes_left -= next.bytes;
            }
            count
        })
    }

    /// Adds to the budget for a miss, and for earlier neighbours that have been read since.
    fn credit_miss(&mut self, link: &LinkEstimate, was_read: impl Fn(&K) -> bool) {
        let round_trip = (link.pipe_bytes() / FRAME_BYTES as f64) as u32;
        let reward = round_trip.clamp(REWARD.0, REWARD.1) * FRAME;
        self.credit += PER_MISS;
        for _ in 0..self.unread.len().min(CHECKS_A_MISS) {
            // Newest first, since those are the likeliest to have been read.
            let below = self.next_check.min(self.unread.len()).checked_sub(1);
            self.next_check = below.unwrap_or(self.unread.len() - 1);
            if was_read(&self.unread[self.next_check]) {
                self.unread.remove(self.next_check);
                self.credit += reward;
            }
        }
        self.credit = self.credit.min(AT_MOST);
    }

    /// Takes one frame from the budget, if it has one.
    fn spend(&mut self, frame: K) -> bool {
        let Some(left) = self.credit.checked_sub(FRAME) else {
            return false;
        };
        self.credit = left;
        if self.unread.len() == REMEMBERED {
            self.unread.pop_front();
        }
        self.unread.push_back(frame);
        true
    }
}
