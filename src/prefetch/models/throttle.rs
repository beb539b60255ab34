//! One volume's bets on frames: which to fetch, whether betting pays, and what the odds should learn from each bet.
//!
//! Every frame whose odds are good enough is entered in a ledger, fetched or not. Fetching goes on only while the guest
//! reads enough of them to repay the link's time, so models that suit other volumes cannot harm this one.
//!
//! The cache is out of sight. A frame is taken to have been evicted once the volume has brought in as many others as
//! the cache keeps on trial.

use std::collections::VecDeque;

use super::features::Window;
use super::frame_reuse::{FrameReuseModel, Situation};
use crate::prefetch::{Conditions, FRAME_BYTES, Request};

/// A bet is settled after this long, or sooner if its frames would have been evicted or this many others are open.
const HORIZON_US: u64 = 4_000_000;
const MAX_OPEN: usize = 512;
/// The ledger follows about this many proposed frames.
const LEDGER_MEMORY: f32 = 1024.0;
/// The ledger counts this many failures besides, so that a few lucky frames do not open the tap.
const DOUBT: f32 = 16.0;
/// The least chance that is worth a frame's bytes on the fastest link, and how much more the slowest one demands.
const MIN_CHANCE: f32 = 0.08;
const SLOW_LINK_CHANCE: f32 = 0.25;

/// What is at stake in one region, as a bit for each frame.
#[derive(Debug, Default)]
pub struct RegionFrames {
    /// Proposed and not read since, and those of them that were really fetched.
    proposed: u32,
    fetched: u32,
    /// Read, and probably still cached.
    resident: u32,
    /// The volume's inflow at the latest proposal, and at the latest read.
    proposed_at: u64,
    read_at: u64,
}

impl RegionFrames {
    pub fn resident(&self) -> u32 {
        self.resident
    }
}

#[derive(Debug)]
struct Proposal {
    situation: Situation,
    region: u32,
    /// The volume's count of reads when it was placed.
    read: u32,
    due_us: u64,
    due_inflow: u64,
}

#[derive(Debug)]
pub struct PrefetchThrottle {
    pub conditions: Conditions,
    open: VecDeque<Proposal>,
    proposed: f32,
    useful: f32,
    /// The frames that the volume has brought into the cache.
    inflow: u64,
}

impl PrefetchThrottle {
    pub fn new(conditions: Conditions) -> Self {
        Self {
            conditions,
            open: VecDeque::new(),
            proposed: 0.0,
            useful: 0.0,
            inflow: 0,
        }
    }

    pub fn is_worthwhile(&self) -> bool {
        self.useful > self.min_chance() * (self.proposed + DOUBT)
    }

    /// Enters a read of the frames in `bits`.
    pub fn account(&mut self, frames: &mut RegionFrames, read: &Request, bits: u32) {
        let room = self.conditions.room() as u64;
        if self.inflow - frames.proposed_at > room {
            (frames.proposed, frames.fetched) = (0, 0);
        }
        if self.inflow - frames.read_at > room {
            frames.resident = 0;
        }
        self.useful += (frames.proposed & bits).count_ones() as f32;
        if read.missed || read.followed {
            self.inflow += u64::from((bits & !frames.resident & !frames.fetched).count_ones());
        }
        frames.proposed &= !bits;
        frames.fetched &= !bits;
        frames.resident |= bits;
        frames.read_at = self.inflow;
    }

    /// Bets on a region at a read that missed, and gives a bit for each frame to fetch.
    pub fn place(
        &mut self,
        frame_reuse: &FrameReuseModel,
        frames: &mut RegionFrames,
        situation: Situation,
        (region, read): (u32, u32),
        now_us: u64,
    ) -> u32 {
        let room = self.conditions.room();
        // A miss leaves the link idle for a round trip. Frames beyond that would hold up the next miss.
        let limit = room.min((self.conditions.bandwidth_delay / FRAME_BYTES).max(1) as usize);
        let wanted = frame_reuse.select(&situation, frames.fetched, self.min_chance(), limit);
        let new = (wanted & !frames.proposed).count_ones() as f32;
        if new > 0.0 {
            let fade = 1.0 - new / LEDGER_MEMORY;
            (self.proposed, self.useful) = (self.proposed * fade + new, self.useful * fade);
            frames.proposed |= wanted;
            frames.proposed_at = self.inflow;
        }
        let fetch = if self.is_worthwhile() { wanted } else { 0 };
        frames.fetched |= fetch;
        if self.open.len() < MAX_OPEN {
            let due_us = now_us.saturating_add(HORIZON_US);
            self.open.push_back(Proposal {
                situation,
                region,
                read,
                due_us,
                due_inflow: self.inflow + room as u64,
            });
        }
        self.inflow += u64::from(fetch.count_ones());
        fetch
    }

    pub fn settle<T: Default>(
        &mut self,
        frame_reuse: &mut FrameReuseModel,
        window: &mut Window<T>,
        now_us: u64,
    ) {
        while let Some(proposal) = self.open.front()
            && (proposal.due_us <= now_us
                || proposal.due_inflow <= self.inflow
                || self.open.len() == MAX_OPEN)
        {
            // A region that has left the window was not read again.
            let read = window
                .region(proposal.region)
                .map_or(0, |region| region.read_since(proposal.read));
            frame_reuse.learn(&proposal.situation, read);
            self.open.pop_front();
        }
    }

    pub fn memory(&self) -> usize {
        self.open.capacity() * size_of::<Proposal>()
    }

    /// The more of a round trip that one frame takes up, the surer a bet must be.
    fn min_chance(&self) -> f32 {
        MIN_CHANCE
            + SLOW_LINK_CHANCE * FRAME_BYTES as f32
                / (FRAME_BYTES + self.conditions.bandwidth_delay) as f32
    }
}
