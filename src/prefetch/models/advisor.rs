//! One volume's use of the models: makes their training instances, and turns forecasts into read-ahead and cache hints.
//!
//! A forecast is used only while its model scores better than its rule. Read-ahead must also pass the
//! volume's `throttle`, and hints must raise the hit rate in `set_dueling`.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::block_reuse::Situation;
use super::features::{
    Features, REGION_BLOCKS, REGION_BYTES, SLICE_US, Window, block_bits, members, share,
};
use super::forecasts::{HotnessForecast, Models, OffsetForecast, Versus};
use super::neighbours::Neighbours;
use super::throttle::{PrefetchThrottle, RegionBlocks};
use crate::cache::evict::Hint;
use crate::format::plan::{BLOCK_BYTES, Block, Blocks};
use crate::prefetch::{Conditions, Request};

/// Hotness forecasts wait a slice for their outcome, or less if this many newer ones are waiting.
const MAX_WAITING: usize = 1024;
const SWEEP_US: u64 = 250_000;
/// Only the start of a longer request is looked at.
const MAX_REGIONS_PER_REQUEST: usize = 4;
/// A region that closes is hinted cold if it is in the lowest class of hotness, and hot from this class up.
const HOT_CLASS: u8 = 3;

/// What to do about the requests seen so far.
#[derive(Debug, Default)]
pub struct Advice {
    pub fetch: Vec<Block>,
    pub hints: Vec<(Block, Hint)>,
}

/// What the models decide for a volume now, because they do it better than the rules.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Steering {
    pub read_ahead: bool,
    pub eviction: bool,
}

/// Tells a volume from the others that share the models. `image` and `family` are hashes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Identity {
    pub volume: u32,
    pub image: u32,
    pub family: u8,
}

#[derive(Debug, Default)]
struct Notes {
    awaiting_next_read: Option<OffsetForecast>,
    blocks: RegionBlocks,
}

#[derive(Debug)]
struct Waiting {
    forecast: HotnessForecast,
    region: u32,
    /// The volume's count of reads when it was made.
    read: u32,
    due_us: u64,
}

#[derive(Debug)]
pub struct Advisor {
    identity: Identity,
    window: Window<Notes>,
    waiting: VecDeque<Waiting>,
    throttle: PrefetchThrottle,
    neighbours: Neighbours,
    last_miss_us: Option<u64>,
    next_sweep_us: u64,
}

impl Advisor {
    pub fn new(identity: Identity, conditions: Conditions) -> Self {
        Self {
            identity,
            // Reversed, so that consecutive volumes lie far apart.
            window: Window::new((identity.volume as u8).reverse_bits(), identity.family),
            waiting: VecDeque::new(),
            throttle: PrefetchThrottle::new(conditions),
            neighbours: Neighbours::default(),
            last_miss_us: None,
            next_sweep_us: 0,
        }
    }

    /// Learns from a volume's latest sampled requests, and from the outcomes that are known by `now_us`.
    pub fn advise(
        &mut self,
        models: &mut Models,
        requests: &[Request],
        conditions: Conditions,
        now_us: u64,
    ) -> Advice {
        self.throttle.conditions = conditions;
        let mut advice = Advice::default();
        for request in requests {
            self.observe(models, request, &mut advice);
        }
        self.advance(models, now_us, &mut advice);
        advice
    }

    /// Learns from a request, and advises on what follows it.
    pub(super) fn observe(&mut self, models: &mut Models, request: &Request, advice: &mut Advice) {
        self.advance(models, request.time_us, advice);
        let Blocks(blocks) = request.blocks();
        if blocks.is_empty() {
            return;
        }
        let regions = blocks.start / REGION_BLOCKS..=(blocks.end - 1) / REGION_BLOCKS;
        for number in regions.take(MAX_REGIONS_PER_REQUEST) {
            let base = u64::from(number) * REGION_BYTES;
            let offset = request.offset.max(base);
            let part = Request {
                offset,
                length: (request.end().min(base + REGION_BYTES) - offset) as u32,
                ..*request
            };
            let bits = block_bits(offset - base, part.end() - base);
            let past = models.footprints.add(self.identity.image, number, bits);
            let is_new = !self.window.contains(number);
            self.window.record(number, &part);
            if !part.write {
                blocks_in(number, bits).for_each(|block| models.set_dueling.read(self.key(block)));
                let fetch = self.read(models, number, &part, bits, past).unwrap_or(0);
                // What lies ahead is likely to be wanted sooner.
                let behind = block_bits(0, offset - base);
                advice.fetch.extend(
                    blocks_in(number, fetch & !behind).chain(blocks_in(number, fetch & behind)),
                );
                self.last_miss_us = part.missed.then_some(part.time_us).or(self.last_miss_us);
                // A hit in a new region keeps the fetching ahead of the guest, unless it runs from the cache.
                let missed_lately = |at: u64| part.time_us.saturating_sub(at) < SLICE_US;
                if part.missed || (is_new && self.last_miss_us.is_some_and(missed_lately)) {
                    self.fetch_neighbours(models, number, part.time_us, advice);
                }
            }
        }
    }

    /// Call this just after the hotness forecast for a read of region `number`.
    fn fetch_neighbours(&mut self, models: &Models, number: u32, now_us: u64, advice: &mut Advice) {
        let conditions = self.throttle.conditions;
        if conditions.waste_hurts() {
            return;
        }
        let hotness = self
            .waiting
            .back()
            .map_or(0.0, |last| last.forecast.hotness);
        let regions = self.neighbours.propose(
            &models.region_reuse,
            &self.window,
            (number, hotness),
            conditions,
            now_us,
        );
        if self.throttle.is_worthwhile() {
            self.neighbours.note_fetched(&regions);
            let blocks = regions
                .into_iter()
                .flat_map(|region| blocks_in(region, u32::MAX));
            advice.fetch.extend(blocks);
        }
    }

    /// Closes idle regions, and teaches the models the outcomes that are now known.
    fn advance(&mut self, models: &mut Models, now_us: u64, advice: &mut Advice) {
        if now_us >= self.next_sweep_us {
            self.next_sweep_us = now_us.saturating_add(SWEEP_US);
            for number in self.window.close_idle(now_us) {
                self.close(models, number, now_us, advice);
            }
        }
        while let Some(due) = self.waiting.pop_front_if(|first| first.due_us <= now_us) {
            self.score(models, &due);
        }
        self.throttle
            .score_proposals(&mut models.block_reuse, &mut self.window, now_us);
        self.neighbours
            .score(&mut models.region_reuse, &self.window, now_us);
    }

    pub fn steering(&self, models: &Models) -> Steering {
        Steering {
            read_ahead: self.throttle.is_worthwhile(),
            eviction: hints_steer(models),
        }
    }

    /// The bytes of heap in use.
    pub fn memory(&self) -> usize {
        self.window.memory()
            + self.waiting.capacity() * size_of::<Waiting>()
            + self.throttle.memory()
            + self.neighbours.memory()
    }

    /// Takes a read of the blocks in `bits`, and gives a bit for each block of its region to fetch.
    fn read(
        &mut self,
        models: &mut Models,
        number: u32,
        read: &Request,
        bits: u32,
        past: u32,
    ) -> Option<u32> {
        let features = self.window.features(number, read.time_us)?;
        let forecast = self.forecast_hotness(models, number, features, read.time_us)?;
        let reads = self.window.reads();
        let region = self.window.region(number)?;
        if let Some(forecast) = &region.notes.awaiting_next_read {
            models.learn_offset(forecast, Some((read.offset % REGION_BYTES) as u32));
        }
        let next = models.forecast_offset(features, region.end(), region.is_sequential());
        region.notes.awaiting_next_read = Some(next);

        let blocks = &mut region.notes.blocks;
        self.throttle.count_read(blocks, read, bits);
        if !read.missed {
            return None;
        }
        let accuracy = models.current_accuracy();
        let next_block = (u64::from(next.offset) / BLOCK_BYTES) as u8;
        let situation = Situation {
            first: bits.trailing_zeros() as u8,
            last: bits.checked_ilog2()? as u8,
            hotness: has_less_error(accuracy.hotness_mae).then_some(forecast.hotness),
            next: scores_higher(accuracy.next_offset_f1).then_some(next.class),
            next_block: has_less_error(accuracy.next_offset_mae).then_some(next_block),
            past,
            recent: blocks.resident(),
            length: read.length,
            followed: read.followed,
        };
        Some(self.throttle.propose(
            &models.block_reuse,
            blocks,
            situation,
            (number, reads),
            read.time_us,
        ))
    }

    fn close(
        &mut self,
        models: &mut Models,
        number: u32,
        now_us: u64,
        advice: &mut Advice,
    ) -> Option<()> {
        if let Some(forecast) = self.window.region(number)?.notes.awaiting_next_read.take() {
            models.learn_offset(&forecast, None);
        }
        let features = self.window.features(number, now_us)?;
        let forecast = self.forecast_hotness(models, number, features, now_us)?;
        let hint = match forecast.class {
            0 => Hint::Cold,
            HOT_CLASS.. => Hint::Hot,
            _ => return None,
        };
        let steers = hints_steer(models);
        for block in blocks_in(number, self.window.region(number)?.notes.blocks.resident()) {
            models.set_dueling.hint(self.key(block), hint);
            advice.hints.extend(steers.then_some((block, hint)));
        }
        Some(())
    }

    /// Makes a forecast, and sets it aside until its outcome is known.
    fn forecast_hotness(
        &mut self,
        models: &mut Models,
        number: u32,
        features: Features,
        now_us: u64,
    ) -> Option<HotnessForecast> {
        if self.waiting.len() == MAX_WAITING
            && let Some(oldest) = self.waiting.pop_front()
        {
            self.score(models, &oldest);
        }
        let [latest, earlier, ..] = self.window.region(number)?.shares(now_us);
        let forecast = models.forecast_hotness(features, latest, earlier);
        let due_us = now_us.saturating_add(SLICE_US);
        self.waiting.push_back(Waiting {
            forecast,
            region: number,
            read: self.window.reads(),
            due_us,
        });
        Some(forecast)
    }

    fn score(&mut self, models: &mut Models, waiting: &Waiting) {
        if let Some(region) = self.window.region(waiting.region) {
            models.learn_hotness(&waiting.forecast, share(region.read_since(waiting.read)));
        }
    }

    fn key(&self, block: Block) -> u64 {
        u64::from(self.identity.volume) << 32 | u64::from(block.0)
    }
}

fn hints_steer(models: &Models) -> bool {
    models.set_dueling.hints_win() && scores_higher(models.current_accuracy().hotness_f1)
}

fn scores_higher(f1: Option<Versus>) -> bool {
    f1.is_some_and(|f1| f1.model > f1.rule)
}

fn has_less_error(mae: Option<Versus>) -> bool {
    mae.is_some_and(|mae| mae.model < mae.rule)
}

fn blocks_in(region: u32, bits: u32) -> impl Iterator<Item = Block> {
    members(bits).map(move |block| Block(region * REGION_BLOCKS + u32::from(block)))
}
