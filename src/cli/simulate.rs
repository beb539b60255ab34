//! `simulate`

use std::ops::RangeInclusive;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use serde::Serialize;

use super::output::{self, Column, Format, Table, count, or_dash, percent, seconds};
use super::train::SearchArgs;
use super::{Context, progress, simulate_after_boot};
use crate::format::Name;
use crate::format::plan::BLOCK_BYTES;
use crate::prefetch::boot::train::replay::Pacing;
use crate::prefetch::boot::{self, Settings};
use crate::prefetch::link_model::Link;
use crate::sim::after_boot::{Options, compare};
use crate::sim::boot::{Experiment, PolicyName, Row, assign_files};
use crate::sim::read_traces;
use crate::uring::blocking;
use crate::util::size::Size;

pub const MB: f64 = 1e6;
const MAX_BLOCK: Size = Size(64 << 20);

#[derive(Args)]
pub struct Simulate {
    /// Boots of one image, as CSV with the columns time_us,op,offset,length. A fifth are held out
    /// as tests, unless --test or --relative is given
    #[arg(required_unless_present = "test", value_name = "TRACE")]
    traces: Vec<PathBuf>,
    /// Compare read-ahead, eviction, the streaming models and launch learning instead. Each TRACE
    /// is any workload, run in turn on an empty cache; the default link is 100 MB/s
    #[arg(long, conflicts_with_all = [
        "test", "relative", "policy", "period", "block_size", "pacing", "head_start", "image",
        "fitness",
    ])]
    after_boot: bool,
    /// With --after-boot, try this one cache [default: 5%, 20%, 50% and 200% of the working set]
    #[arg(long, value_name = "SIZE", requires = "after_boot")]
    cache_size: Option<Size>,
    /// Test on these boots, and train on all the others
    #[arg(long, num_args = 1.., value_name = "TRACE")]
    test: Vec<PathBuf>,
    /// Boots of another image, to borrow from. Without --test, every TRACE is then a test
    #[arg(long, num_args = 1.., value_name = "TRACE")]
    relative: Vec<PathBuf>,
    /// The policies to compare [default: all]
    #[arg(long, value_delimiter = ',', ignore_case = true)]
    policy: Vec<PolicyName>,
    /// The links to try, in MB/s. One such as 100:5:40 goes round those rates
    #[arg(long, value_delimiter = ',', value_name = "MB/S", value_parser = rates)]
    #[arg(default_value = "2,10,30,100,250")]
    #[arg(default_value_if("after_boot", "true", "100"))]
    bandwidth: Vec<Rates>,
    /// How long a varying link stays at each rate
    #[arg(long, value_name = "SECONDS", default_value_t = 1.0, value_parser = within(0.001..=1e6))]
    period: f64,
    /// The store's delay before each reply. The ThinkAhead paper has none
    #[arg(long, value_name = "MS", default_value_t = 20.0, value_parser = within(0.0..=1e6))]
    latency: f64,
    /// Make that delay the median of a log-normal one with this sigma. 0.6 is like a cloud store
    #[arg(long, value_name = "SIGMA", default_value_t = 0.0, value_parser = within(0.0..=3.0))]
    jitter: f64,
    /// The most that one request gets of the link [default: all of it]
    #[arg(long, value_name = "MB/S", value_parser = within(0.01..=1e6))]
    connection_bandwidth: Option<f64>,
    /// The units to fetch in: multiples of 64K
    #[arg(
        long,
        value_delimiter = ',',
        value_name = "SIZE",
        default_value = "2M,64K"
    )]
    block_size: Vec<Size>,
    /// Whether a stall delays later reads
    #[arg(long = "loop", value_enum, value_name = "LOOP", default_value_t = Pacing::Closed)]
    pacing: Pacing,
    /// Divide the gaps between reads by this, for a faster guest
    #[arg(long, value_name = "FACTOR", default_value_t = 1.0, value_parser = within(0.001..=1e6))]
    speedup: f64,
    /// How long preloading runs before the first read
    #[arg(long, value_name = "SECONDS", default_value_t = 0.0, value_parser = within(0.0..=1e6))]
    head_start: f64,
    /// Take each block's compressed size, and the holes, from this image in the store
    #[arg(long, value_name = "NAME")]
    image: Option<Name>,
    /// The factor by which every block shrinks in the store
    #[arg(long, value_name = "FACTOR", default_value_t = 1.0, value_parser = within(1.0..=1e3))]
    #[arg(conflicts_with = "image")]
    compression: f64,
    #[command(flatten)]
    search: SearchArgs,
    #[command(flatten)]
    format: Format,
}

/// In bytes a second.
#[derive(Clone)]
struct Rates(Vec<f64>);

fn within(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let (least, most) = (range.start(), range.end());
        match text.trim().parse() {
            Ok(number) if range.contains(&number) => Ok(number),
            _ => Err(format!("it must be a number from {least} to {most}")),
        }
    }
}

fn rates(text: &str) -> Result<Rates, String> {
    let rate = |part: &str| {
        let part = part.trim().to_lowercase();
        within(0.01..=1e6)(part.trim_end_matches("mb/s")).map(|rate| rate * MB)
    };
    text.split(':')
        .map(rate)
        .collect::<Result<_, _>>()
        .map(Rates)
}

/// The results, as `--json` promises them.
#[derive(Serialize)]
struct Results {
    train: Vec<String>,
    test: Vec<String>,
    relatives: Vec<String>,
    #[serde(rename = "loop")]
    pacing: Pacing,
    results: Vec<Row>,
}

impl Simulate {
    pub async fn run(self, context: &Context) -> Result<()> {
        let latency = self.latency / 1e3;
        let link = |Rates(rates): &Rates| Link {
            latency,
            jitter: self.jitter,
            seed: self.search.seed,
            rates: rates.clone(),
            period: self.period,
            connection_rate: self
                .connection_bandwidth
                .map_or(f64::INFINITY, |rate| rate * MB),
        };
        let links: Vec<Link> = self.bandwidth.iter().map(link).collect();
        if self.after_boot {
            let steady = links.iter().all(|link| link.rates.len() == 1);
            ensure!(steady, "--after-boot simulates steady links only");
            let options = Options {
                speedup: self.speedup,
                compression: self.compression,
                cache_bytes: self.cache_size.map(|size| size.0),
            };
            let traces = read_traces(&self.traces)?;
            let spinner = progress::spinner("Simulating");
            let on_link = move |link: Link| compare(&traces, &link, options);
            let reports: Vec<_> = blocking(move || links.into_iter().map(on_link).collect()).await;
            drop(spinner);
            return self.format.print(&reports, |reports| {
                Vec::from_iter(reports.iter().map(simulate_after_boot::text)).join("\n\n")
            });
        }
        for &size in &self.block_size {
            ensure!(
                size.0 > 0 && size <= MAX_BLOCK && size.0.is_multiple_of(BLOCK_BYTES),
                "a block size of {size} is not a multiple of 64 KiB up to {MAX_BLOCK}"
            );
        }
        let given = [&self.traces[..], &self.test, &self.relative];
        let [train, test, relatives] = assign_files(given, self.search.seed);
        if train.is_empty() && relatives.is_empty() {
            output::note(
                "There is no boot left to train on, so no policy has a plan. Give more traces.",
            );
        }
        let frame_sizes = match &self.image {
            Some(name) => {
                let catalog = context.catalog()?;
                Some(boot::frame_sizes(&catalog, &catalog.names().image(name).await?).await?)
            }
            None => None,
        };
        let experiment = Experiment {
            train: read_traces(&train)?,
            test: read_traces(&test)?,
            relatives: read_traces(&relatives)?,
            policies: if self.policy.is_empty() {
                PolicyName::value_variants().into()
            } else {
                self.policy
            },
            links,
            pacing: self.pacing,
            settings: Settings {
                fitness: self.search.fitness,
                seed: self.search.seed,
                speedup: self.speedup,
                head_start: self.head_start,
                latency,
            },
            frame_sizes,
            compression: self.compression,
        };
        let spinner = progress::spinner("Simulating");
        let sizes = self.block_size.into_iter();
        let rows = blocking(move || sizes.flat_map(|size| experiment.run(size.0)).collect());
        let names = |paths: Vec<PathBuf>| paths.iter().map(|p| p.display().to_string()).collect();
        let results = Results {
            train: names(train),
            test: names(test),
            relatives: names(relatives),
            pacing: self.pacing,
            results: rows.await,
        };
        drop(spinner);
        self.format.print(&results, text)
    }
}

const COLUMNS: &[Column<Row>] = &[
    ("POLICY", |row| row.policy.to_string()),
    ("HIT RATE", |row| percent(row.hit_rate)),
    ("ACCURACY", |row| or_dash(row.accuracy.map(percent))),
    ("P50 WAIT", |row| millis(row.p50_wait_seconds)),
    ("P99 WAIT", |row| millis(row.p99_wait_seconds)),
    ("STALL", |row| seconds(row.stall_seconds)),
];

fn millis(seconds: f64) -> String {
    format!("{:.1} ms", 1e3 * seconds)
}

fn text(results: &Results) -> String {
    let mut text = format!("Trained on {}", count(results.train.len(), "boot"));
    if !results.relatives.is_empty() {
        text += &format!(" and {} of relatives", results.relatives.len());
    }
    text += &format!(", tested on {}.", results.test.len());
    let alike = |a: &Row, b: &Row| {
        (a.block_bytes, &a.bytes_per_second) == (b.block_bytes, &b.bytes_per_second)
    };
    for rows in results.results.chunk_by(alike) {
        let table = Table::of(rows, COLUMNS);
        let (size, rates) = (Size(rows[0].block_bytes), rows[0].bytes_per_second.iter());
        let rates: Vec<_> = rates.map(|rate| (rate / MB).to_string()).collect();
        text += &format!("\n\n{size} blocks at {} MB/s\n{table}", rates.join(":"));
    }
    text
}
