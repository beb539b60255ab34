//! How many frames a volume may fetch that nobody has asked for. No I/O and no clock.
//!
//! Read-around pays for itself or dries up. A miss earns half a frame, and a frame that was fetched
//! on a guess and then read earns what the link carries in the round trip that it saved. Uniformly
//! random reads thus cost a frame and a half each, while a boot or a scan keeps the allowance full.

use std::collections::VecDeque;

use super::LinkEstimate;
use crate::format::FRAME_BYTES;

// In half frames.
const FRAME: u32 = 2;
const PER_MISS: u32 = 1;
const AT_FIRST: u32 = 32 * FRAME;
const AT_MOST: u32 = 1024 * FRAME;

/// The least and the most frames that a good guess earns.
const REWARD: (u32, u32) = (4, 16);
/// A guess that is still unread after this many more is written off.
const REMEMBERED: usize = 1024;
const CHECKS_A_MISS: usize = 256;

/// `K` names a frame.
#[derive(Debug, Clone)]
pub struct ReadAroundBudget<K> {
    credit: u32,
    guesses: VecDeque<K>,
    next_check: usize,
}

impl<K> Default for ReadAroundBudget<K> {
    fn default() -> Self {
        Self {
            credit: AT_FIRST,
            guesses: VecDeque::new(),
            next_check: 0,
        }
    }
}

impl<K> ReadAroundBudget<K> {
    /// Notes a miss, and collects on some of the earlier guesses.
    pub fn missed(&mut self, link: &LinkEstimate, was_read: impl Fn(&K) -> bool) {
        let round_trip = (link.pipe_bytes() / FRAME_BYTES as f64) as u32;
        let reward = round_trip.clamp(REWARD.0, REWARD.1) * FRAME;
        self.credit += PER_MISS;
        for _ in 0..self.guesses.len().min(CHECKS_A_MISS) {
            // Newest first, since those are the likeliest to have been read.
            let below = self.next_check.min(self.guesses.len()).checked_sub(1);
            self.next_check = below.unwrap_or(self.guesses.len() - 1);
            if was_read(&self.guesses[self.next_check]) {
                self.guesses.remove(self.next_check);
                self.credit += reward;
            }
        }
        self.credit = self.credit.min(AT_MOST);
    }

    /// Pays for one frame of read-around, if it can.
    pub fn spend(&mut self, frame: K) -> bool {
        let Some(left) = self.credit.checked_sub(FRAME) else {
            return false;
        };
        self.credit = left;
        if self.guesses.len() == REMEMBERED {
            self.guesses.pop_front();
        }
        self.guesses.push_back(frame);
        true
    }
}
