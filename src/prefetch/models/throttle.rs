//! Chooses the blocks that the models fetch for a volume, and stops fetching when too few are read.
//!
//! Every likely block counts as proposed, whether or not it is fetched, so fetching can resume when
//! the proposals improve. Each proposal's outcome trains the [`BlockReuseModel`].
//!
//! This code cannot see the cache. It assumes that a block has been evicted once the volume has
//! brought in as many others as the trial queue holds.

use std::collections::VecDeque;

use super::HORIZON_US;
use super::block_reuse::{BlockReuseModel, Situation};
use super::features::Window;
use crate::format::plan::BLOCK_BYTES;
use crate::prefetch::{Conditions, Request};

/// A proposal is scored before its horizon if its blocks would have been evicted, or this many others are open.
const MAX_OPEN: usize = 512;
/// The counts cover about this many proposed blocks.
const COUNT_MEMORY: f32 = 1024.0;
/// This many unread blocks are added to the count, so that a few lucky ones do not start fetching.
const PRIOR_UNREAD: f32 = 16.0;
/// The least chance that is worth a block's bytes on the fastest link, and what is added to it on the slowest.
const MIN_CHANCE: f32 = 0.08;
const SLOW_LINK_CHANCE: f32 = 0.25;

/// The state of one region's blocks, as a bit for each.
#[derive(Debug, Default)]
pub struct RegionBlocks {
    /// Proposed and not read since, and those of them that were really fetched.
    proposed: u32,
    fetched: u32,
    /// Read, and probably still cached.
    resident: u32,
    /// The volume's inflow at the latest proposal, and at the latest read.
    proposed_at: u64,
    read_at: u64,
}

impl RegionBlocks {
    pub fn resident(&self) -> u32 {
        self.resident
    }
}

#[derive(Debug)]
struct Proposal {
    situation: Situation,
    region: u32,
    /// The volume's count of reads when it was made.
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
    /// The blocks that the volume has brought into the cache.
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
        self.useful > self.min_chance() * (self.proposed + PRIOR_UNREAD)
    }

    /// Counts a read of the blocks in `bits`.
    pub fn count_read(&mut self, blocks: &mut RegionBlocks, read: &Request, bits: u32) {
        let room = self.conditions.room() as u64;
        if self.inflow - blocks.proposed_at > room {
            (blocks.proposed, blocks.fetched) = (0, 0);
        }
        if self.inflow - blocks.read_at > room {
            blocks.resident = 0;
        }
        self.useful += (blocks.proposed & bits).count_ones() as f32;
        if read.missed || read.followed {
            self.inflow += u64::from((bits & !blocks.resident & !blocks.fetched).count_ones());
        }
        blocks.proposed &= !bits;
        blocks.fetched &= !bits;
        blocks.resident |= bits;
        blocks.read_at = self.inflow;
    }

    /// Proposes blocks of a region at a read that missed, and gives a bit for each one to fetch.
    pub fn propose(
        &mut self,
        block_reuse: &BlockReuseModel,
        blocks: &mut RegionBlocks,
        situation: Situation,
        (region, read): (u32, u32),
        now_us: u64,
    ) -> u32 {
        let room = self.conditions.room();
        // A miss leaves the link idle for a round trip. Blocks beyond that would hold up the next miss.
        let limit = room.min((self.conditions.bandwidth_delay / BLOCK_BYTES).max(1) as usize);
        let wanted = block_reuse.select(&situation, blocks.fetched, self.min_chance(), limit);
        let new = (wanted & !blocks.proposed).count_ones() as f32;
        if new > 0.0 {
            let fade = 1.0 - new / COUNT_MEMORY;
            (self.proposed, self.useful) = (self.proposed * fade + new, self.useful * fade);
            blocks.proposed |= wanted;
            blocks.proposed_at = self.inflow;
        }
        let fetch = if self.is_worthwhile() { wanted } else { 0 };
        blocks.fetched |= fetch;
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

    pub fn score_proposals<T: Default>(
        &mut self,
        block_reuse: &mut BlockReuseModel,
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
            block_reuse.learn(&proposal.situation, read);
            self.open.pop_front();
        }
    }

    pub fn memory(&self) -> usize {
        self.open.capacity() * size_of::<Proposal>()
    }

    /// The more of a round trip that one block takes up, the likelier it must be.
    fn min_chance(&self) -> f32 {
        MIN_CHANCE
            + SLOW_LINK_CHANCE * BLOCK_BYTES as f32
                / (BLOCK_BYTES + self.conditions.bandwidth_delay) as f32
    }
}
