//! One volume's use of the models: makes their training instances, and turns forecasts into read-ahead and cache hints.
//!
//! A forecast is used only while its model's current score is better than its rule's. Beyond that, read-ahead must pay
//! its way on this volume (see `throttle`), and hints must win the set_dueling.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::features::{
    Features, REGION_BYTES, REGION_FRAMES, SLICE_US, Window, frame_bits, members, share,
};
use super::forecasts::{HotnessForecast, Models, OffsetForecast};
use super::frame_reuse::Situation;
use super::throttle::{PrefetchThrottle, RegionFrames};
use crate::cache::evict::Hint;
use crate::prefetch::{Conditions, FRAME_BYTES, Request};

/// Hotness forecasts wait a slice for their outcome, or less if this many newer ones are waiting.
const MAX_WAITING: usize = 1024;
const SWEEP_US: u64 = 250_000;
/// Only the start of a longer request is looked at.
const MAX_REGIONS_PER_REQUEST: usize = 4;
/// A region that closes is hinted cold if it is in the lowest class of hotness, and hot from this class up.
const HOT_CLASS: u8 = 3;

/// What to do about the requests seen so far. The caller empties it.
#[derive(Debug, Default)]
pub struct Advice {
    pub fetch: Vec<u32>,
    pub hints: Vec<(u32, Hint)>,
}

/// What the models are deciding for a volume, because they are beating the baseline at it.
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
    frames: RegionFrames,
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
            next_sweep_us: 0,
        }
    }

    pub fn set_conditions(&mut self, conditions: Conditions) {
        self.throttle.conditions = conditions;
    }

    /// Learns from a request, and advises on what follows it.
    pub fn observe(&mut self, models: &mut Models, request: &Request, advice: &mut Advice) {
        self.advance(models, request.time_us, advice);
        let frames = request.frames();
        if frames.is_empty() {
            return;
        }
        let regions = frames.start / REGION_FRAMES..=(frames.end - 1) / REGION_FRAMES;
        for number in regions.take(MAX_REGIONS_PER_REQUEST) {
            let base = u64::from(number) * REGION_BYTES;
            let offset = request.offset.max(base);
            let part = Request {
                offset,
                length: (request.end().min(base + REGION_BYTES) - offset) as u32,
                ..*request
            };
            let bits = frame_bits(offset - base, part.end() - base);
            let past = models.footprints.add(self.identity.image, number, bits);
            self.window.record(number, &part);
            if !part.write {
                frames_in(number, bits).for_each(|frame| models.set_dueling.read(self.key(frame)));
                let fetch = self.read(models, number, &part, bits, past).unwrap_or(0);
                // What lies ahead is likely to be wanted sooner.
                let behind = frame_bits(0, offset - base);
                advice.fetch.extend(
                    frames_in(number, fetch & !behind).chain(frames_in(number, fetch & behind)),
                );
            }
        }
    }

    /// Lets time pass: closes idle regions, and teaches the models the outcomes that are now known.
    pub fn advance(&mut self, models: &mut Models, now_us: u64, advice: &mut Advice) {
        if now_us >= self.next_sweep_us {
            self.next_sweep_us = now_us.saturating_add(SWEEP_US);
            for number in self.window.close_idle(now_us) {
                self.close(models, number, now_us, advice);
            }
        }
        while self
            .waiting
            .front()
            .is_some_and(|first| first.due_us <= now_us)
        {
            self.settle_oldest(models);
        }
        self.throttle
            .settle(&mut models.frame_reuse, &mut self.window, now_us);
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
    }

    /// Takes a read of the frames in `bits`, and gives a bit for each frame of its region to fetch.
    fn read(
        &mut self,
        models: &mut Models,
        number: u32,
        read: &Request,
        bits: u32,
        past: u32,
    ) -> Option<u32> {
        let features = self.window.features(number, read.time_us)?;
        let hotness = self
            .forecast_hotness(models, number, features, read.time_us)?
            .hotness;
        let reads = self.window.reads();
        let region = self.window.region(number)?;
        if let Some(forecast) = &region.notes.awaiting_next_read {
            models.learn_offset(forecast, Some((read.offset % REGION_BYTES) as u32));
        }
        let next = models.forecast_offset(features, region.end(), region.is_sequential());
        region.notes.awaiting_next_read = Some(next);

        let frames = &mut region.notes.frames;
        self.throttle.account(frames, read, bits);
        if !read.missed {
            return None;
        }
        let accuracy = models.current_accuracy();
        let situation = Situation {
            first: bits.trailing_zeros() as u8,
            last: bits.checked_ilog2()? as u8,
            hotness: accuracy
                .hotness_mae
                .and_then(|mae| (mae.model < mae.rule).then_some(hotness)),
            next: accuracy
                .next_offset_f1
                .and_then(|f1| (f1.model > f1.rule).then_some(next.class)),
            next_frame: accuracy.next_offset_mae.and_then(|mae| {
                (mae.model < mae.rule).then_some((u64::from(next.offset) / FRAME_BYTES) as u8)
            }),
            past,
            recent: frames.resident(),
            length: read.length,
            followed: read.followed,
        };
        Some(self.throttle.place(
            &models.frame_reuse,
            frames,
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
        let hint = match self
            .forecast_hotness(models, number, features, now_us)?
            .class
        {
            0 => Hint::Cold,
            HOT_CLASS.. => Hint::Hot,
            _ => return None,
        };
        let steers = hints_steer(models);
        for frame in frames_in(number, self.window.region(number)?.notes.frames.resident()) {
            models.set_dueling.hint(self.key(frame), hint);
            advice.hints.extend(steers.then_some((frame, hint)));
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
        if self.waiting.len() == MAX_WAITING {
            self.settle_oldest(models);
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

    fn settle_oldest(&mut self, models: &mut Models) {
        if let Some(waiting) = self.waiting.pop_front()
            && let Some(region) = self.window.region(waiting.region)
        {
            models.learn_hotness(&waiting.forecast, share(region.read_since(waiting.read)));
        }
    }

    fn key(&self, frame: u32) -> u64 {
        u64::from(self.identity.volume) << 32 | u64::from(frame)
    }
}

fn hints_steer(models: &Models) -> bool {
    models.set_dueling.hints_win()
        && models
            .current_accuracy()
            .hotness_f1
            .is_some_and(|f1| f1.model > f1.rule)
}

fn frames_in(region: u32, bits: u32) -> impl Iterator<Item = u32> {
    members(bits).map(move |frame| region * REGION_FRAMES + u32::from(frame))
}
