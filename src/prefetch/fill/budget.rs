//! How many frames one volume may fill. It is told the time, and does no I/O.
//!
//! Two limits apply together. *Credit* is earned by stalling and lapses when the stalls stop, so the
//! cost is in proportion to the stall. The *allowance* is earned by reading what was filled, so a
//! guest whose stalls no fill can cure does not download its disk.

use std::time::{Duration, Instant};

/// A second of stall earns 4 GiB of the disk.
const FRAMES_A_SECOND_OF_STALL: f64 = 65_536.0;
/// The stall that earns nothing: the few stray misses of a guest that is otherwise served well.
const GRACE: Duration = Duration::from_millis(200);
/// The time in which a grace that was used up comes back.
const GRACE_RETURNS_IN: Duration = Duration::from_secs(20);
/// Credit lapses this long after the last stall.
const LINGER: Duration = Duration::from_secs(1);
/// The most of either limit that can be saved up: 1 GiB.
pub const MOST_FRAMES: usize = 1 << 14;
/// The time in which an allowance that was used up comes back, if nothing filled is read.
const ALLOWANCE_RETURNS_IN: Duration = Duration::from_secs(600);
/// A filled frame whose region proves useful adds this many to the allowance.
const REWARD: usize = 8;

pub struct Budget {
    grace: Duration,
    /// Both are in frames. They go below zero by at most one region.
    credit: f64,
    allowance: f64,
    /// When the latest stall ended. Reads that wait at the same time stall the guest only once.
    stalled_until: Instant,
}

impl Budget {
    pub fn new(now: Instant) -> Self {
        Self {
            grace: GRACE,
            credit: 0.0,
            allowance: MOST_FRAMES as f64,
            stalled_until: now,
        }
    }

    /// Counts a stall that is certain to come, such as that of a boot with no trained plan.
    pub fn advance(&mut self, stall: Duration, now: Instant) {
        self.grace = Duration::ZERO;
        self.stalled_until = now;
        self.earn(stall);
    }

    /// Counts the wait of one read.
    pub fn stalled(&mut self, since: Instant, until: Instant) {
        let quiet = since.saturating_duration_since(self.stalled_until);
        let stall = until.saturating_duration_since(since.max(self.stalled_until));
        self.stalled_until = self.stalled_until.max(until);
        if quiet > LINGER {
            self.credit = self.credit.min(0.0);
        }
        let returned = (quiet + stall).div_duration_f64(ALLOWANCE_RETURNS_IN);
        self.allow(returned * MOST_FRAMES as f64);
        let returned = quiet.div_duration_f64(GRACE_RETURNS_IN).min(1.0);
        let grace = GRACE.min(self.grace + GRACE.mul_f64(returned));
        self.grace = grace.saturating_sub(stall);
        self.earn(stall.saturating_sub(grace));
    }

    fn earn(&mut self, stall: Duration) {
        let earned = stall.as_secs_f64() * FRAMES_A_SECOND_OF_STALL;
        self.credit = (self.credit + earned).min(MOST_FRAMES as f64);
    }

    fn allow(&mut self, frames: f64) {
        self.allowance = (self.allowance + frames).min(MOST_FRAMES as f64);
    }

    /// The guest has read from a region for which this many frames were filled.
    pub fn reward(&mut self, frames: usize) {
        self.allow((REWARD * frames) as f64);
    }

    pub fn has_credit(&self, now: Instant) -> bool {
        self.credit > 0.0 && now < self.stalled_until + LINGER
    }

    /// `room` is how many frames the cache can take without evicting what was filled before.
    pub fn has_allowance(&self, room: usize) -> bool {
        let unproven = MOST_FRAMES as f64 - self.allowance;
        unproven < room.min(MOST_FRAMES) as f64
    }

    pub fn spend(&mut self, frames: usize) {
        self.credit -= frames as f64;
        self.allowance -= frames as f64;
    }
}
