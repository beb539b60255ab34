//! Fetches whole regions near the ones that a guest is reading, where the link and the cache have room for them.
//!
//! Read-around and `block_reuse` leave the first read of each region to miss. Here an online logistic regression gives
//! each unread region nearby a chance of being read soon, and a region is fetched if that is worth its time on the link.

use std::collections::VecDeque;

use hashbrown::HashSet;

use super::HORIZON_US;
use super::features::{REGION_BYTES, Window};
use super::learn::logistic::{self, CueWeights, LEVELS};
use crate::prefetch::Conditions;

/// How many regions on each side are considered.
const REACH: i32 = 16;
/// Distances of 1, 2 to 3, 4 to 7, 8 to 15 and 16, ahead and behind.
const BANDS: usize = 10;
const CUES: usize = 4;
/// The log odds before anything is learned: about one in fifty.
const PRIOR: f32 = -4.0;
/// A forecast is scored before its horizon if this many others are open.
const MAX_OPEN: usize = 4096;
const MAX_FETCHED: usize = 1024;
/// A region is fetched if the round trip that it is expected to save is this share of its own time on the link.
const MIN_GAIN: f32 = 0.6;
/// The share of a round trip's bytes that one proposal may take. More would delay the next miss.
const LINK_SHARE: f32 = 0.4;

#[derive(Clone, Copy, Debug)]
struct Forecast {
    region: u32,
    band: u8,
    /// The hotness forecast for the region that was read; how many regions have been read within 4 and within 16 of
    /// this one; and whether those beside it have.
    cues: [u8; CUES],
    due_us: u64,
}

#[derive(Debug, Default)]
pub struct RegionReuseModel(CueWeights<CUES, BANDS>);

impl RegionReuseModel {
    fn chance(&self, forecast: &Forecast) -> f32 {
        logistic::sigmoid(PRIOR + self.0.of(forecast.cues, forecast.band.into()).sum::<f32>())
    }

    fn learn(&mut self, forecast: &Forecast, was_read: bool) {
        let step = logistic::step(self.chance(forecast), was_read);
        self.0.add(forecast.cues, forecast.band.into(), step);
    }
}

/// One volume's forecasts for regions that it has not read.
#[derive(Debug, Default)]
pub struct Neighbours {
    open: VecDeque<Forecast>,
    fetched: HashSet<u32>,
}

impl Neighbours {
    /// Forecasts the unread regions around one that has just been read, and gives those worth fetching, likeliest first.
    pub fn propose<T: Default>(
        &mut self,
        model: &RegionReuseModel,
        window: &Window<T>,
        (number, hotness): (u32, f32),
        conditions: Conditions,
        now_us: u64,
    ) -> Vec<u32> {
        let was_read = |from: u32, distance| {
            (from.checked_add_signed(distance)).is_some_and(|region| window.contains(region))
        };
        let read_within = |region, reach: i32| {
            (-reach..=reach)
                .filter(|&distance| was_read(region, distance))
                .count()
        };
        let level = |value: usize| value.min(LEVELS - 1) as u8;
        // In regions.
        let round_trip = conditions.bandwidth_delay as f32 / REGION_BYTES as f32;
        let mut likely = Vec::new();
        for distance in (-REACH..=REACH).filter(|&distance| !was_read(number, distance)) {
            let Some(region) = number.checked_add_signed(distance) else {
                continue;
            };
            let band = distance.unsigned_abs().max(1).ilog2() as u8;
            let forecast = Forecast {
                region,
                band: 2 * band + u8::from(distance < 0),
                cues: [
                    level((hotness.sqrt() * LEVELS as f32) as usize),
                    level(read_within(region, 4)),
                    level(read_within(region, REACH) / 3),
                    u8::from(was_read(region, -1)) + 2 * u8::from(was_read(region, 1)),
                ],
                due_us: now_us.saturating_add(HORIZON_US),
            };
            if self.open.len() < MAX_OPEN {
                self.open.push_back(forecast);
            }
            let chance = model.chance(&forecast);
            if chance * round_trip >= MIN_GAIN && !self.fetched.contains(&region) {
                likely.push((chance, region));
            }
        }
        likely.sort_by(|a, b| b.0.total_cmp(&a.0));
        likely.truncate((round_trip * LINK_SHARE).ceil() as usize);
        likely.into_iter().map(|(_, region)| region).collect()
    }

    pub fn note_fetched(&mut self, regions: &[u32]) {
        if self.fetched.len() + regions.len() > MAX_FETCHED {
            self.fetched.clear();
        }
        self.fetched.extend(regions);
    }

    /// Teaches the model the outcomes that are now known.
    pub fn score<T: Default>(
        &mut self,
        model: &mut RegionReuseModel,
        window: &Window<T>,
        now_us: u64,
    ) {
        while let Some(forecast) = self.open.front()
            && (forecast.due_us <= now_us || self.open.len() > MAX_OPEN - 2 * REACH as usize)
        {
            model.learn(forecast, window.contains(forecast.region));
            self.open.pop_front();
        }
    }

    pub fn memory(&self) -> usize {
        self.open.capacity() * size_of::<Forecast>() + self.fetched.allocation_size()
    }
}
