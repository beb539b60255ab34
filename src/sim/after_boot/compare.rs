//! Runs every policy at every cache size, and searches the rule-based settings for those that stall least.

use hashbrown::HashSet;
use serde::Serialize;

use super::{Around, Outcome, Setup, Simulator};
use crate::cache::evict::Policy;
use crate::format::plan::{BLOCK_BYTES, Blocks};
use crate::format::trace::{Event, Trace};
use crate::prefetch::Conditions;
use crate::prefetch::link_model::Link;
use crate::prefetch::models::Accuracy;
use crate::prefetch::sequential::Settings;

/// Of the working set.
const CACHE_PERCENTS: [usize; 4] = [5, 20, 50, 200];
const AROUND_BLOCKS: [u32; 8] = [1, 2, 3, 4, 6, 8, 16, 32];
const GROWTHS: [u64; 4] = [0, 1, 2, 4];

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Divides the gaps between requests.
    pub speedup: f64,
    /// The factor by which every block shrinks in the store.
    pub compression: f64,
    /// The one cache to try, in place of several shares of the working set.
    pub cache_bytes: Option<u64>,
}

#[derive(Debug, Serialize)]
pub struct Report {
    pub bytes_per_second: f64,
    /// Of the trace that reads the most.
    pub working_set_bytes: u64,
    /// Over all the traces, at the largest cache.
    pub accuracy: Accuracy,
    pub rows: Vec<Row>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Row {
    pub cache_percent: usize,
    pub policy: &'static str,
    /// For people to read.
    pub setting: String,
    #[serde(flatten)]
    pub total: Outcome,
    pub hit_rate: f64,
    /// In the order given.
    pub traces: Vec<Outcome>,
}

fn working_set(trace: &Trace) -> usize {
    let blocks = |read: &Event| Blocks::covering(read.bytes(), BLOCK_BYTES);
    trace.reads().flat_map(blocks).collect::<HashSet<_>>().len()
}

/// Replays `traces`, in order, as clones of one image.
pub fn compare(traces: &[Trace], link: &Link, options: Options) -> Report {
    let blocks = traces.iter().map(working_set).max().unwrap_or(0);
    let mut report = Report {
        bytes_per_second: link.rates[0],
        working_set_bytes: blocks as u64 * BLOCK_BYTES,
        accuracy: Accuracy::default(),
        rows: Vec::new(),
    };
    let blocks = blocks.max(1);
    let caches = match options.cache_bytes {
        Some(bytes) => {
            let frames = (bytes / BLOCK_BYTES) as usize;
            vec![(frames * 100 / blocks, frames)]
        }
        None => (CACHE_PERCENTS.map(|percent| (percent, blocks * percent / 100))).into(),
    };
    let (speedup, compression) = (options.speedup, options.compression);
    for (cache_percent, cache_frames) in caches {
        let cache_frames = cache_frames.max(1);
        let mut run = |policy, setup| {
            let mut simulator = Simulator::new(setup, link, cache_frames, compression);
            let outcomes = traces.iter().map(|trace| simulator.replay(trace, speedup));
            let row = Row::new(cache_percent, policy, setup, outcomes.collect());
            if policy == "models" {
                report.accuracy = simulator.models.overall_accuracy();
            }
            row
        };
        let conditions = Conditions::new(link.estimate(0.0), cache_frames, compression);
        let usual = Settings::suited_to(conditions);
        let rule = |eviction, around, growth| Setup {
            eviction,
            detector: (growth > 0).then_some(Settings { growth, ..usual }),
            around,
            models: false,
            launches: false,
        };
        let sequential = |eviction| rule(eviction, Around::Adaptive, usual.growth);
        let with_models = |launches| Setup {
            models: true,
            launches,
            ..sequential(Policy::S3Fifo)
        };
        let mut rules = Vec::new();
        for eviction in [Policy::Lru, Policy::S3Fifo] {
            let aligned = AROUND_BLOCKS.map(Around::Aligned).into_iter();
            for around in aligned.chain([Around::Adaptive]) {
                rules.extend(GROWTHS.map(|growth| run("", rule(eviction, around, growth))));
            }
        }
        rules.sort_by(|a, b| a.total.stall_seconds.total_cmp(&b.total.stall_seconds));
        let best = |policy, max_bytes| {
            let best = rules
                .iter()
                .find(|row| row.total.fetched_bytes <= max_bytes);
            best.cloned().map(|row| Row { policy, ..row })
        };
        let models = run("models", with_models(false));
        let rows = [
            Some(run("lru", rule(Policy::Lru, Around::Aligned(1), 0))),
            Some(run("s3-fifo", rule(Policy::S3Fifo, Around::Aligned(1), 0))),
            Some(run("sequential-lru", sequential(Policy::Lru))),
            Some(run("sequential", sequential(Policy::S3Fifo))),
            best("best-rule", u64::MAX),
            best("best-rule-same-bytes", models.total.fetched_bytes),
            Some(models),
            Some(run("models-launches", with_models(true))),
        ];
        report.rows.extend(rows.into_iter().flatten());
    }
    report
}

impl Row {
    fn new(cache_percent: usize, policy: &'static str, setup: Setup, traces: Vec<Outcome>) -> Self {
        let total = traces
            .iter()
            .fold(Outcome::default(), |total, trace| Outcome {
                stall_seconds: total.stall_seconds + trace.stall_seconds,
                reads: total.reads + trace.reads,
                hits: total.hits + trace.hits,
                fetched_bytes: total.fetched_bytes + trace.fetched_bytes,
                wasted_bytes: total.wasted_bytes + trace.wasted_bytes,
            });
        let eviction = match setup.eviction {
            Policy::Lru => "LRU",
            Policy::S3Fifo => "S3-FIFO",
        };
        let mut setting = match setup.around {
            Around::Aligned(blocks) => format!(
                "{eviction}, {} KiB a miss",
                u64::from(blocks) * BLOCK_BYTES / 1024
            ),
            Around::Adaptive => format!("{eviction}, adaptive read-around"),
        };
        if let Some(detector) = setup.detector {
            setting += &format!(", read-ahead x{}", detector.growth);
        }
        Self {
            cache_percent,
            policy,
            setting,
            total,
            hit_rate: total.hits as f64 / total.reads.max(1) as f64,
            traces,
        }
    }
}
