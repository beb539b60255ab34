//! The simulated download scheduler. Times are in seconds.
//!
//! A miss is requested at once. Prefetches wait in a queue until less than the scheduler's window is
//! in flight, as they do in the daemon.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use hashbrown::{HashMap, HashSet};

use crate::format::plan::{Block, Blocks};
use crate::prefetch::link_model::{Link, Transfers};

pub struct Downloads<'a> {
    pub transfers: Transfers<'a>,
    /// Prefetches, each with the time it was made. One that is not in `queued` has become a miss.
    queue: VecDeque<(Block, f64)>,
    queued: HashSet<Block>,
    /// The last prefetch that was requested, and when. Its successor shares its request.
    last_sent: Option<(Block, f64)>,
    arrivals: HashMap<Block, f64>,
    /// The same by time. The bits of positive floats sort as the floats do.
    by_arrival: BTreeSet<(u64, Block)>,
    pub blocks_sent: u64,
    /// What each block takes in the store.
    pub block_bytes: u64,
}

impl<'a> Downloads<'a> {
    pub fn new(link: &'a Link, block_bytes: u64) -> Self {
        Self {
            transfers: Transfers::new(link),
            queue: VecDeque::new(),
            queued: HashSet::new(),
            last_sent: None,
            arrivals: HashMap::new(),
            by_arrival: BTreeSet::new(),
            blocks_sent: 0,
            block_bytes,
        }
    }

    /// When a block that is in flight will arrive.
    pub fn arrival(&self, block: Block) -> Option<f64> {
        self.arrivals.get(&block).copied()
    }

    /// Makes one request for blocks that are not in flight.
    pub fn request(&mut self, blocks: Range<u32>, now: f64) {
        self.transfers.request(now);
        Blocks(blocks).for_each(|block| self.add_to_request(block));
        self.last_sent = None;
    }

    fn add_to_request(&mut self, block: Block) {
        let arrival = self.transfers.receive(self.block_bytes);
        self.queued.remove(&block);
        self.arrivals.insert(block, arrival);
        self.by_arrival.insert((arrival.to_bits(), block));
        self.blocks_sent += 1;
    }

    pub fn prefetch(&mut self, block: Block, now: f64) {
        if self.arrival(block).is_none() && self.queued.insert(block) {
            self.queue.push_back((block, now));
        }
    }

    /// Requests the prefetches whose turn has come by `now`, and takes a block that has arrived by then.
    pub fn next_arrival(&mut self, now: f64) -> Option<Block> {
        while let Some(&(block, made)) = self.queue.front() {
            let link = self.transfers.link.estimate(made);
            let turn =
                made.max(self.transfers.free_at - link.window_bytes() as f64 / link.bandwidth);
            if turn > now {
                break;
            }
            self.queue.pop_front();
            if self.queued.contains(&block) {
                let joins = |(last, at): (Block, f64)| last.offset(1) == Some(block) && at == turn;
                if !self.last_sent.is_some_and(joins) {
                    self.transfers.request(turn);
                }
                self.add_to_request(block);
                self.last_sent = Some((block, turn));
            }
        }
        let &(_, block) = self
            .by_arrival
            .first()
            .filter(|&&(at, _)| f64::from_bits(at) <= now)?;
        self.by_arrival.pop_first();
        self.arrivals.remove(&block);
        Some(block)
    }
}
