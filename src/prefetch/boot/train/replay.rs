//! Replays one boot against one policy, on a cold cache.
//!
//! The link carries one block at a time. A miss goes ahead of everything that has not been asked
//! for by the time its own request arrives, so with no latency this is ThinkAhead's model.

use super::order::Settings;
use crate::cache::{Neighbour, ReadAround, ReadAroundBudget};
use crate::format::plan::{Block, Blocks};
use crate::prefetch::arbiter::Arbiter;
use crate::prefetch::boot::reads::Boot;
use crate::prefetch::boot::run::selector::PlanSelector;
use crate::prefetch::link_model::{Link, Sizes, Transfers};
use crate::util::paged_vec::PagedVec;

/// In a closed loop, reads that were closer together than this many seconds go out together.
pub const TOGETHER: f64 = 100e-6;

/// Decides what is preloaded.
pub trait Policy {
    /// The guest has read a block that is not a hole.
    fn observe(&mut self, _block: Block, _missed: bool) {}

    /// What to preload from now on, if that has changed. It is asked at the start, and after each read.
    fn take_queue(&mut self, bandwidth: f64) -> Option<Vec<Block>>;

    fn read_around(&self) -> ReadAround {
        ReadAround::Off
    }
}

/// Preloads in one order, whatever happens.
pub struct Fixed(Option<Vec<Block>>);

impl Fixed {
    pub fn new(order: Vec<Block>) -> Self {
        Self(Some(order))
    }
}

impl Policy for Fixed {
    fn take_queue(&mut self, _bandwidth: f64) -> Option<Vec<Block>> {
        self.0.take()
    }
}

impl Policy for PlanSelector {
    fn observe(&mut self, block: Block, _missed: bool) {
        PlanSelector::observe(self, block);
    }

    fn take_queue(&mut self, bandwidth: f64) -> Option<Vec<Block>> {
        self.set_bandwidth(bandwidth);
        PlanSelector::take_queue(self)
    }

    fn read_around(&self) -> ReadAround {
        let mut arbiter = Arbiter::new(true);
        arbiter.set_plan_fit(self.fit());
        arbiter.read_around()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Pacing {
    /// A stall delays all later reads, as in a real guest.
    Closed,
    /// Reads come at their recorded times, as in the ThinkAhead paper.
    Open,
}

/// What happened in one boot, or in several together.
#[derive(Debug, Clone, Default)]
pub struct Outcome {
    /// Each read's wait, in seconds.
    pub waits: Vec<f64>,
    /// The seconds during which some read was waiting.
    pub stall: f64,
    /// The blocks fetched ahead of a read, and how many of them the boot read at some time.
    pub preloaded: usize,
    pub preloaded_and_read: usize,
}

impl Outcome {
    pub fn absorb(&mut self, other: Self) {
        self.waits.extend(other.waits);
        self.stall += other.stall;
        self.preloaded += other.preloaded;
        self.preloaded_and_read += other.preloaded_and_read;
    }

    pub fn hit_rate(&self) -> f64 {
        let hits = self.waits.iter().filter(|&&wait| wait == 0.0).count();
        hits as f64 / self.waits.len().max(1) as f64
    }

    /// Undefined if nothing was preloaded.
    pub fn accuracy(&self) -> Option<f64> {
        (self.preloaded > 0).then(|| self.preloaded_and_read as f64 / self.preloaded as f64)
    }

    /// The wait that this share of reads does not exceed.
    pub fn wait_at(&self, share: f64) -> f64 {
        let mut waits = self.waits.clone();
        waits.sort_by(f64::total_cmp);
        let rank = (share * waits.len() as f64).ceil() as usize;
        waits.get(rank.saturating_sub(1)).copied().unwrap_or(0.0)
    }
}

pub fn run(
    boot: &Boot,
    policy: &mut dyn Policy,
    pacing: Pacing,
    guest: Settings,
    link: &Link,
    sizes: &Sizes,
) -> Outcome {
    let mut downloads = Downloads::new(link, sizes);
    downloads.consult(policy, 0.0);
    let mut outcome = Outcome::default();
    // When the latest read was issued, and when all reads so far were complete.
    let (mut now, mut complete) = (guest.head_start, guest.head_start);
    let mut previous = 0.0;
    for read in &boot.reads {
        let gap = read.time - std::mem::replace(&mut previous, read.time);
        match pacing {
            Pacing::Open => now += gap / guest.speedup,
            Pacing::Closed if gap >= TOGETHER => now = complete + gap / guest.speedup,
            Pacing::Closed => {}
        }
        let mut done = now;
        for block in read.blocks.clone() {
            if sizes.of(block) > 0 {
                let arrival = downloads.demand(block, now, policy);
                policy.observe(block, arrival > now);
                done = done.max(arrival);
            }
        }
        downloads.consult(policy, now);
        outcome.waits.push(done - now);
        outcome.stall += (done - now.max(complete)).max(0.0);
        complete = complete.max(done);
    }
    outcome.preloaded = downloads.preloaded.len();
    let was_read = |&&block: &&Block| downloads.read[block.index()];
    outcome.preloaded_and_read = downloads.preloaded.iter().filter(was_read).count();
    outcome
}

/// The link's schedule.
struct Downloads<'a> {
    transfers: Transfers<'a>,
    sizes: &'a Sizes,
    /// When each block arrives, or zero if it has not been requested.
    arrival: PagedVec<f64>,
    read: PagedVec<bool>,
    planned: PagedVec<bool>,
    queue: std::vec::IntoIter<Block>,
    preloaded: Vec<Block>,
    budget: ReadAroundBudget<Block>,
}

impl<'a> Downloads<'a> {
    fn new(link: &'a Link, sizes: &'a Sizes) -> Self {
        Self {
            transfers: Transfers::new(link),
            sizes,
            arrival: PagedVec::new(sizes.blocks()),
            read: PagedVec::new(sizes.blocks()),
            planned: PagedVec::new(sizes.blocks()),
            queue: Vec::new().into_iter(),
            preloaded: Vec::new(),
            budget: ReadAroundBudget::default(),
        }
    }

    fn consult(&mut self, policy: &mut dyn Policy, now: f64) {
        if let Some(queue) = policy.take_queue(self.transfers.link.rate_at(now)) {
            self.preload_until(now + self.transfers.link.latency);
            self.transfers.request(now);
            self.queue = queue.into_iter();
        }
    }

    fn preload_until(&mut self, time: f64) {
        while self.transfers.free_at < time
            && let Some(block) = self.queue.next()
        {
            let bytes = self.sizes.of(block);
            if bytes > 0 && self.arrival[block.index()] == 0.0 {
                self.arrival[block.index()] = self.transfers.stream(bytes.into());
                self.planned[block.index()] = true;
                self.preloaded.push(block);
            }
        }
    }

    /// When a block that the guest asks for `now` is there.
    fn demand(&mut self, block: Block, now: f64, policy: &dyn Policy) -> f64 {
        self.read[block.index()] = true;
        self.preload_until(now);
        if self.arrival[block.index()] == 0.0 {
            // The link first carries what was requested before the miss.
            self.preload_until(now + self.transfers.link.latency);
        }
        if self.arrival[block.index()] == 0.0 {
            let [after, before] = self.read_around(block, now, policy.read_around());
            self.transfers.request(now);
            self.arrival[block.index()] = self.transfers.receive(self.sizes.of(block).into());
            self.fetch_neighbours(block.0 + 1..block.0 + 1 + after);
            self.transfers.request(now);
            self.fetch_neighbours(block.0 - before..block.0);
        }
        self.arrival[block.index()]
    }

    fn read_around(&mut self, block: Block, now: f64, mode: ReadAround) -> [u32; 2] {
        let neighbour = |distance| {
            let key = block
                .offset(distance)
                .filter(|&key| self.sizes.of(key) > 0)?;
            let (at, bytes) = (key.index(), self.sizes.of(key).into());
            let left_by_plan = self.planned[at] && !self.read[at] && self.arrival[at] <= now;
            (self.arrival[at] == 0.0 || left_by_plan).then_some(Neighbour {
                key,
                bytes,
                left_by_plan,
            })
        };
        let limits = self.transfers.limits(now, mode, usize::MAX);
        self.budget
            .select(&limits, |block| self.read[block.index()], neighbour)
    }

    fn fetch_neighbours(&mut self, blocks: std::ops::Range<u32>) {
        for block in Blocks(blocks) {
            let arrival = self.transfers.receive(self.sizes.of(block).into());
            if self.arrival[block.index()] == 0.0 {
                self.arrival[block.index()] = arrival;
                self.preloaded.push(block);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Three reads a millisecond apart, on a link that takes 10 ms a block.
    fn replay(order: &[u32], pacing: Pacing, latency: f64, head_start: f64) -> Outcome {
        let guest = Settings {
            head_start,
            ..Settings::default()
        };
        let sizes = Sizes::Listed(vec![100, 100, 100, 100, 0]);
        let link = Link::steady(latency, 10_000.0);
        let mut policy = Fixed::new(order.iter().copied().map(Block).collect());
        let boot = Boot::reading([0, 1, 4]);
        run(&boot, &mut policy, pacing, guest, &link, &sizes)
    }

    fn millis(outcome: &Outcome) -> (Vec<f64>, f64) {
        let round = |seconds: &f64| (seconds * 1e3).round();
        (
            outcome.waits.iter().map(round).collect(),
            round(&outcome.stall),
        )
    }

    #[test]
    fn in_a_closed_loop_each_miss_pays_the_latency_and_a_hole_is_free() {
        let outcome = replay(&[], Pacing::Closed, 0.020, 0.0);
        assert_eq!(millis(&outcome), (vec![30.0, 30.0, 0.0], 60.0));
        assert_eq!(outcome.accuracy(), None);
    }

    #[test]
    fn in_an_open_loop_misses_queue_behind_each_other() {
        assert_eq!(
            millis(&replay(&[], Pacing::Open, 0.0, 0.0)),
            (vec![10.0, 19.0, 0.0], 20.0)
        );
    }

    #[test]
    fn a_head_start_turns_misses_into_hits() {
        let outcome = replay(&[0, 3, 2, 1], Pacing::Closed, 0.020, 1.0);
        assert_eq!((outcome.hit_rate(), outcome.accuracy()), (1.0, Some(0.5)));
    }

    #[test]
    fn a_miss_waits_for_the_block_on_the_link_but_not_for_the_queue() {
        let outcome = replay(&[3, 2], Pacing::Open, 0.0, 0.005);
        assert_eq!(millis(&outcome).0, [15.0, 24.0, 0.0]);
    }
}
