//! Decides which region to fill next, if any, from the [`Order`] and the [`Budget`]. It is told the
//! time and what a region holds, and does no I/O.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::budget::Budget;
use super::order::{Order, Region};
use crate::cache::{FillRoom, LinkRoom};
use crate::format::plan::Landmarks;

/// What a boot with no trained plan is credited with before it has stalled.
const ADVANCE: Duration = Duration::from_millis(150);
/// A filled region proves useful if the guest reads from it within this time. A guest that reads at
/// random over a disk of more than about 27 GiB proves too few for its fill to go on.
const TRIAL: Duration = Duration::from_secs(30);
/// After this long without a miss, the earlier misses say nothing about the next.
const FORGET_AFTER: Duration = Duration::from_secs(60);
/// One call looks at about this many frames at most, since the download scheduler waits for it.
const FRAMES_A_CALL: usize = 8192;

/// What the cache holds of a region.
#[derive(Debug, Clone, Copy, Default)]
pub struct Contents {
    /// The stored frames that the region maps to.
    pub frames: usize,
    pub is_cached: bool,
    /// Some guest has read one of them.
    pub was_read: bool,
}

/// A region that was filled, and that no guest had read from.
struct Trial {
    region: Region,
    frames: usize,
    ends: Instant,
}

pub struct Policy {
    order: Order,
    budget: Budget,
    /// They are looked at in turn. The allowance bounds their number.
    trials: VecDeque<Trial>,
    /// Trials are looked at once for each stall.
    may_review: bool,
    last_miss: Instant,
}

impl Policy {
    pub fn new(now: Instant) -> Self {
        Self {
            order: Order::default(),
            budget: Budget::new(now),
            trials: VecDeque::new(),
            may_review: false,
            last_miss: now,
        }
    }

    /// A boot is about to start that no trained plan covers.
    pub fn expect_stalls(&mut self, landmarks: &Landmarks, now: Instant) {
        self.order.add_landmarks(landmarks);
        self.budget.advance(ADVANCE, now);
    }

    pub fn missed(&mut self, region: Region, now: Instant) {
        if now > self.last_miss + FORGET_AFTER {
            self.order.forget();
        }
        self.last_miss = now;
        self.order.missed(region);
    }

    pub fn stalled(&mut self, since: Instant, until: Instant) {
        self.budget.stalled(since, until);
        self.may_review = true;
    }

    /// The region to fill now. It is charged to the budget.
    pub fn next(
        &mut self,
        room: FillRoom,
        now: Instant,
        look: impl Fn(Region) -> Contents,
    ) -> Option<Region> {
        if !self.budget.has_credit(now) {
            return None;
        }
        if std::mem::take(&mut self.may_review) {
            self.review_trials(now, &look);
        }
        let mut looked_at = 0;
        while self.budget.has_allowance(room.cache_frames) && looked_at < FRAMES_A_CALL {
            let region = match room.link {
                LinkRoom::Spare => self.order.next()?,
                // Any boot reads these, so they can be used to measure the link.
                LinkRoom::Unknown => self.order.next_of_boot()?,
                LinkRoom::None => return None,
            };
            let contents = look(region);
            looked_at += contents.frames;
            if contents.is_cached {
                continue;
            }
            self.budget.spend(contents.frames);
            if !contents.was_read && !self.order.is_miss(region) {
                self.trials.push_back(Trial {
                    region,
                    frames: contents.frames,
                    ends: now + TRIAL,
                });
            }
            return Some(region);
        }
        None
    }

    fn review_trials(&mut self, now: Instant, look: impl Fn(Region) -> Contents) {
        self.trials.retain(|trial| now < trial.ends);
        let mut looked_at = 0;
        for _ in 0..self.trials.len() {
            let Some(trial) = self.trials.pop_front() else {
                break;
            };
            looked_at += trial.frames;
            if look(trial.region).was_read {
                self.budget.reward(trial.frames);
            } else {
                self.trials.push_back(trial);
            }
            if looked_at >= FRAMES_A_CALL / 4 {
                break;
            }
        }
    }
}
