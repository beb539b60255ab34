//! The four models, the rules that they are measured against, and the scores of both.
//!
//! A host has one set, which all its volumes teach. A forecast is scored as it was made, before its outcome is learned.

use serde::{Deserialize, Serialize};

use super::block_reuse::BlockReuseModel;
use super::features::{FEATURES, Features, REGION_BYTES, compand, expand};
use super::footprints::Footprints;
use super::learn::{Confusion, Estimate, Forest, HoeffdingTree, Mean};
use super::neighbours::RegionReuseModel;
use super::set_dueling::SetDueling;

/// Current scores follow about the last thousand instances.
const FADE: f64 = 0.999;
/// The upper ends of the five cooler classes of hotness. The sixth takes the rest.
const HOTNESS_BOUNDS: [f32; 5] = [0.0, 0.0625, 0.125, 0.25, 0.5];

/// What follows a read in its region.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    Sequential,
    Random,
    /// The region closes.
    None,
}

/// Where the next read of a region will start, made at the read before it.
#[derive(Clone, Copy, Debug)]
pub struct OffsetForecast {
    features: Features,
    /// Where in the region that read ended.
    end: u32,
    pub class: Next,
    /// From the region's start.
    pub offset: u32,
    rule: Next,
}

/// The share of a region's blocks that will be read within a slice of time.
#[derive(Clone, Copy, Debug)]
pub struct HotnessForecast {
    features: Features,
    /// From 0, for none, to 5, for more than half.
    pub class: u8,
    pub hotness: f32,
    rule: f32,
}

/// One score, of a model and of the rule that would stand in for it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Versus {
    pub model: f64,
    pub rule: f64,
}

/// Weighted F1 for the classifiers, and mean absolute error as a share of a region for the forests. A score is absent
/// until its first instance.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Accuracy {
    pub next_offset_f1: Option<Versus>,
    pub next_offset_mae: Option<Versus>,
    pub hotness_f1: Option<Versus>,
    pub hotness_mae: Option<Versus>,
}

/// In each pair the model comes first.
#[derive(Debug, Default)]
struct Scores {
    offset_class: [Confusion<3>; 2],
    offset: [Mean; 2],
    hotness_class: [Confusion<6>; 2],
    hotness: [Mean; 2],
}

impl Scores {
    fn accuracy(&self) -> Accuracy {
        let versus = |[model, rule]: [Option<f64>; 2]| {
            Some(Versus {
                model: model?,
                rule: rule?,
            })
        };
        Accuracy {
            next_offset_f1: versus(self.offset_class.map(|score| score.f1())),
            next_offset_mae: versus(self.offset.map(|score| score.get())),
            hotness_f1: versus(self.hotness_class.map(|score| score.f1())),
            hotness_mae: versus(self.hotness.map(|score| score.get())),
        }
    }
}

#[derive(Debug)]
pub struct Models {
    offset_class: HoeffdingTree<FEATURES, 3>,
    offset: Forest<FEATURES>,
    hotness_class: HoeffdingTree<FEATURES, 6>,
    hotness: Forest<FEATURES>,
    current: Scores,
    overall: Scores,
    pub(super) block_reuse: BlockReuseModel,
    pub(super) region_reuse: RegionReuseModel,
    pub(super) footprints: Footprints,
    pub(super) set_dueling: SetDueling,
}

impl Models {
    pub fn new(cache_frames: usize) -> Self {
        Self {
            offset_class: HoeffdingTree::new(0.1),
            offset: Forest::new(Estimate::Median, 1),
            hotness_class: HoeffdingTree::new(0.2),
            hotness: Forest::new(Estimate::Mean, 2),
            current: Scores::default(),
            overall: Scores::default(),
            block_reuse: BlockReuseModel::default(),
            region_reuse: RegionReuseModel::default(),
            footprints: Footprints::default(),
            set_dueling: SetDueling::new(cache_frames),
        }
    }

    pub fn current_accuracy(&self) -> Accuracy {
        self.current.accuracy()
    }

    pub fn overall_accuracy(&self) -> Accuracy {
        self.overall.accuracy()
    }

    /// The bytes of heap in use.
    pub fn memory(&self) -> usize {
        let learners =
            self.offset_class.memory() + self.offset.memory() + self.hotness_class.memory();
        learners + self.hotness.memory() + self.footprints.memory() + self.set_dueling.memory()
    }

    /// The rule expects a region that was just read sequentially to go on so, and any other to be read at random.
    pub(super) fn forecast_offset(
        &self,
        features: Features,
        end: u32,
        was_sequential: bool,
    ) -> OffsetForecast {
        // The forest learns the distance from the last read, which is the same wherever a pattern runs.
        let offset = i64::from(end) + expand(self.offset.predict(&features));
        OffsetForecast {
            features,
            end,
            class: [Next::Sequential, Next::Random, Next::None]
                [self.offset_class.predict(&features)],
            offset: offset.clamp(0, REGION_BYTES.cast_signed()) as u32,
            rule: if was_sequential {
                Next::Sequential
            } else {
                Next::Random
            },
        }
    }

    /// `next` is where the next read started. A close counts as the end of the region.
    pub(super) fn learn_offset(&mut self, forecast: &OffsetForecast, next: Option<u32>) {
        let class = match next {
            Some(offset) if offset == forecast.end => Next::Sequential,
            Some(_) => Next::Random,
            None => Next::None,
        };
        let offset = next.unwrap_or(REGION_BYTES as u32);
        let guesses = [
            (forecast.class, forecast.offset),
            (forecast.rule, forecast.end),
        ];
        for (scores, fade) in [(&mut self.current, FADE), (&mut self.overall, 1.0)] {
            for (side, (guessed_class, guessed_offset)) in guesses.into_iter().enumerate() {
                scores.offset_class[side].add(guessed_class as usize, class as usize, fade);
                scores.offset[side].add(
                    guessed_offset.abs_diff(offset) as f32 / REGION_BYTES as f32,
                    fade,
                );
            }
        }
        self.offset_class.learn(&forecast.features, class as usize);
        self.offset.learn(
            &forecast.features,
            compand(i64::from(offset) - i64::from(forecast.end)),
        );
    }

    /// The rule extends the line through the last two measurements, `latest` and `earlier`.
    pub(super) fn forecast_hotness(
        &self,
        features: Features,
        latest: f32,
        earlier: f32,
    ) -> HotnessForecast {
        HotnessForecast {
            features,
            class: self.hotness_class.predict(&features) as u8,
            hotness: self.hotness.predict(&features),
            rule: (2.0 * latest - earlier).clamp(0.0, 1.0),
        }
    }

    pub(super) fn learn_hotness(&mut self, forecast: &HotnessForecast, hotness: f32) {
        let class = hotness_class(hotness);
        let guesses = [
            (usize::from(forecast.class), forecast.hotness),
            (hotness_class(forecast.rule), forecast.rule),
        ];
        for (scores, fade) in [(&mut self.current, FADE), (&mut self.overall, 1.0)] {
            for (side, (guessed_class, guessed_hotness)) in guesses.into_iter().enumerate() {
                scores.hotness_class[side].add(guessed_class, class, fade);
                scores.hotness[side].add((guessed_hotness - hotness).abs(), fade);
            }
        }
        self.hotness_class.learn(&forecast.features, class);
        self.hotness.learn(&forecast.features, hotness);
    }
}

fn hotness_class(hotness: f32) -> usize {
    HOTNESS_BOUNDS.partition_point(|&bound| bound < hotness)
}
