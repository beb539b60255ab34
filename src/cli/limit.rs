//! `limit`, and the flags that it shares with `attach`

use anyhow::{Result, ensure};
use clap::Args;

use super::Context;
use super::output::Format;
use crate::daemon::DiskName;
use crate::format::limits::LimitChange;
use crate::util::size::Size;

/// Any less is taken for a forgotten unit.
const LEAST_BANDWIDTH: Size = Size(4 << 10);
const LONGEST_BURST_SECONDS: i64 = 24 * 60 * 60;

#[derive(Args)]
pub struct LimitArgs {
    /// The most requests a second, or `none`
    #[arg(long, value_name = "N", value_parser = parse_iops)]
    max_iops: Option<u64>,
    /// The most bytes a second, such as 100M, or `none`
    #[arg(long, value_name = "RATE", value_parser = parse_bandwidth)]
    max_bandwidth: Option<u64>,
    /// How many seconds of unused allowance may be spent at full speed [default: 1]
    #[arg(
        long,
        value_name = "SECONDS",
        value_parser = clap::value_parser!(u32).range(..=LONGEST_BURST_SECONDS)
    )]
    burst_seconds: Option<u32>,
}

impl From<LimitArgs> for LimitChange {
    fn from(args: LimitArgs) -> Self {
        Self {
            max_iops: args.max_iops,
            max_bandwidth: args.max_bandwidth,
            burst_seconds: args.burst_seconds,
        }
    }
}

fn means_no_limit(text: &str) -> bool {
    ["none", "0"].contains(&text.trim().to_ascii_lowercase().as_str())
}

fn parse_iops(text: &str) -> Result<u64> {
    if means_no_limit(text) {
        return Ok(0);
    }
    let invalid = |_| anyhow::anyhow!("write a whole number, like 3000, or `none`");
    text.trim().parse().map_err(invalid)
}

fn parse_bandwidth(text: &str) -> Result<u64> {
    if means_no_limit(text) {
        return Ok(0);
    }
    let amount = text.trim().trim_end_matches("/s");
    ensure!(
        !["Kb", "Mb", "Gb"].iter().any(|bits| amount.ends_with(bits)),
        "that could mean bits; write bytes a second, like 100M"
    );
    let rate: Size = amount.parse()?;
    ensure!(
        rate >= LEAST_BANDWIDTH,
        "{rate} a second is under the least, {LEAST_BANDWIDTH}; give a unit, like 100M"
    );
    Ok(rate.0)
}

#[derive(Args)]
pub struct Command {
    /// An attached volume, or VOLUME@SNAPSHOT
    volume: DiskName,
    #[command(flatten)]
    limits: LimitArgs,
    #[command(flatten)]
    format: Format,
}

impl Command {
    pub async fn run(self, context: &Context) -> Result<()> {
        let daemon = context.daemon();
        let limits = daemon.limit(self.volume, self.limits.into()).await?;
        self.format.print(&limits, ToString::to_string)
    }
}
