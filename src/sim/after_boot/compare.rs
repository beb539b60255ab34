//! Runs every policy at every cache size, and searches the rule-based settings for the models' strongest rivals.

use serde::Serialize;

use super::{Around, Outcome, Setup, Simulator, working_set};
use crate::cache::LinkEstimate;
use crate::cache::evict::Policy;
use crate::prefetch::after_boot::conditions;
use crate::prefetch::models::Accuracy;
use crate::prefetch::sequential::Settings;
use crate::prefetch::{FRAME_BYTES, Request};

/// The last has room for everything, wrong guesses included, as a host's cache usually does.
const CACHE_PERCENTS: [usize; 4] = [5, 20, 50, 200];
const AROUND_FRAMES: [u32; 8] = [1, 2, 3, 4, 6, 8, 16, 32];
const GROWTHS: [u64; 4] = [0, 1, 2, 4];

#[derive(Debug, Serialize)]
pub struct Report {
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

/// Replays `traces`, in order, as clones of one image.
pub fn compare(traces: &[Vec<Request>], link: LinkEstimate, speedup: f64) -> Report {
    let frames = traces
        .iter()
        .map(|trace| working_set(trace))
        .max()
        .unwrap_or(0);
    let mut report = Report {
        working_set_bytes: frames as u64 * FRAME_BYTES,
        accuracy: Accuracy::default(),
        rows: Vec::new(),
    };
    for cache_percent in CACHE_PERCENTS {
        let cache_frames = (frames * cache_percent / 100).max(1);
        let run = |policy, setup| {
            let mut simulator = Simulator::new(setup, link, cache_frames);
            let traces: Vec<_> = traces
                .iter()
                .map(|trace| simulator.replay(trace, speedup))
                .collect();
            (
                Row::new(cache_percent, policy, setup, traces),
                simulator.accuracy(),
            )
        };
        let usual = Settings::suited_to(conditions(link, cache_frames));
        let rule = |eviction, around, growth| Setup {
            eviction,
            detector: (growth > 0).then_some(Settings { growth, ..usual }),
            around,
            models: false,
            launches: false,
        };
        let daemon = rule(Policy::S3Fifo, Around::Adaptive, usual.growth);
        let (models, accuracy) = run(
            "models",
            Setup {
                models: true,
                ..daemon
            },
        );
        let settings = [Policy::Lru, Policy::S3Fifo]
            .into_iter()
            .flat_map(|eviction| {
                AROUND_FRAMES
                    .map(Around::Aligned)
                    .into_iter()
                    .chain([Around::Adaptive])
                    .flat_map(move |around| GROWTHS.map(|growth| rule(eviction, around, growth)))
            });
        let rivals: Vec<Row> = settings.map(|setup| run("", setup).0).collect();
        let best = |policy, max_bytes| {
            let allowed = rivals
                .iter()
                .filter(|row| row.total.fetched_bytes <= max_bytes);
            let best =
                allowed.min_by(|a, b| a.total.stall_seconds.total_cmp(&b.total.stall_seconds));
            best.map(|row| Row {
                policy,
                ..row.clone()
            })
        };
        report.rows.extend([
            run("lru", rule(Policy::Lru, Around::Aligned(1), 0)).0,
            run("s3-fifo", rule(Policy::S3Fifo, Around::Aligned(1), 0)).0,
            run(
                "sequential-lru",
                Setup {
                    eviction: Policy::Lru,
                    ..daemon
                },
            )
            .0,
            run("sequential", daemon).0,
        ]);
        report.rows.extend(best("best-rule", u64::MAX));
        report
            .rows
            .extend(best("best-rule-same-bytes", models.total.fetched_bytes));
        report.rows.extend([
            models,
            run(
                "models-launches",
                Setup {
                    models: true,
                    launches: true,
                    ..daemon
                },
            )
            .0,
        ]);
        report.accuracy = accuracy;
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
            Around::Aligned(frames) => format!(
                "{eviction}, {} KiB a miss",
                u64::from(frames) * FRAME_BYTES / 1024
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
