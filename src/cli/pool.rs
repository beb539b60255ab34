//! `foreblk pool`: standby VMs.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context as _, Result, ensure};
use clap::{Args, Subcommand};
use serde::Serialize;

use super::Context;
use super::output::{self, Format, Table};
use super::progress::Stages;
use crate::daemon;
use crate::format::{Name, StreamId};
use crate::pool::{self, Backend, Handover, Model, Outcome, Period, Policy, Status, Tuning};
use crate::util::size::Size;

#[derive(Subcommand)]
pub enum Command {
    /// Keep the VMs of the configuration's [pool] table booted and paused, in the foreground
    ///
    /// Standby VMs outlive this command, and the next one adopts them. `pool drain` removes them.
    Run,
    /// Hand over a running VM: a standby if there is one, or else one that is started now
    Take {
        /// An image that has a [pool.images.IMAGE] table
        image: Name,
        /// What to call the VM's volume [default: pool-ID]
        #[arg(long, value_name = "VOLUME")]
        name: Option<Name>,
        #[command(flatten)]
        format: Format,
    },
    /// Boot an image and store the running VM, so that every host's pool can restore it
    ///
    /// It replaces any earlier state. VMs that were restored from that keep running.
    Save {
        /// An image whose [pool.images.IMAGE] table has `saved-state = true`
        image: Name,
        #[command(flatten)]
        format: Format,
    },
    /// Show each image's standby VMs, hits and boot failures
    Status {
        #[command(flatten)]
        format: Format,
    },
    /// Remove all standby VMs and their volumes, and boot no more until `pool run` is restarted
    Drain,
    /// Replay a request log through each policy, with no VMs
    Simulate(Simulate),
}

#[derive(Args)]
pub struct Simulate {
    /// CSV of time (seconds or ISO 8601) and image, or Azure arrivals
    file: PathBuf,
    /// The most standby VMs
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(..=1_000_000))]
    size: u32,
    /// The time between updates, at which standby VMs may be replaced
    #[arg(long, value_name = "TIME", default_value = "15m")]
    interval: Period,
    /// How many requests are remembered
    #[arg(long, value_name = "N", default_value = "1000")]
    window: NonZeroUsize,
    /// A request's weight falls by a factor of e with this many later requests
    #[arg(long, value_name = "N", default_value = "10")]
    decay: NonZeroUsize,
    /// Requests within this time form one burst
    #[arg(long, value_name = "TIME", default_value = "11m")]
    burst_span: Period,
    /// The most standby VMs that boot at once
    #[arg(long, value_name = "N", default_value = "100")]
    max_boots: NonZeroUsize,
    /// The time to get a standby VM ready
    #[arg(long, value_name = "TIME", default_value = "10m")]
    boot_time: Period,
    /// The time to remove one
    #[arg(long, value_name = "TIME", default_value = "2m")]
    discard_time: Period,
    /// The service time of a hit
    #[arg(long, value_name = "TIME", default_value = "2m")]
    hit_time: Period,
    /// The service time of a miss
    #[arg(long, value_name = "TIME", default_value = "18m")]
    miss_time: Period,
    /// Also simulate saved states, with which a refill and a miss take this long
    #[arg(long, value_name = "TIME")]
    restore_time: Option<Period>,
    #[command(flatten)]
    format: Format,
}

impl Command {
    pub async fn run(self, context: &Context) -> Result<()> {
        let client = pool::Client::new(&context.state_dir);
        match self {
            Self::Run => {
                let (config, stop) = (settings(context)?.clone(), daemon::stop_requested()?);
                remove_abandoned_save(context).await;
                pool::run(config, &context.state_dir, backend(context)?, stop).await
            }
            Self::Save { image, format } => save(context, &image, format).await,
            Self::Take {
                image,
                name,
                format,
            } => format.print(&client.take(image, name).await?, handover_table),
            Self::Status { format } => format.print(&client.status().await?, status_text),
            Self::Drain => {
                remove_abandoned_save(context).await;
                pool::drain(&context.state_dir, || backend(context)).await
            }
            Self::Simulate(simulate) => simulate.run(),
        }
    }
}

fn settings(context: &Context) -> Result<&pool::Config> {
    let missing = "the configuration has no [pool] table; write one, and pass its file as --config";
    context.config.pool.as_ref().context(missing)
}

pub async fn remove_abandoned_save(context: &Context) {
    pool::remove_abandoned_save(&context.state_dir, || backend(context)).await;
}

/// A saved state, as `--json` promises it.
#[derive(Serialize)]
struct Saved<'a> {
    image: &'a Name,
    name: &'a Name,
    id: StreamId,
    memory: u64,
    /// What a restore downloads, and what the disk takes beside that.
    memory_stored_bytes: u64,
    disk_stored_bytes: u64,
}

async fn save(context: &Context, image: &Name, format: Format) -> Result<()> {
    let (config, backend) = (settings(context)?, backend(context)?);
    let (progress, stop) = (Arc::new(Stages::default()), daemon::stop_requested()?);
    let made = pool::save(
        config,
        image,
        &context.state_dir,
        &backend,
        progress.clone(),
        stop,
    )
    .await;
    progress.clear();
    let record = made.with_context(|| format!("cannot save {image}"))?;
    let state = record.saved.as_ref().context("no state was saved")?;
    let saved = Saved {
        image,
        name: &record.name,
        id: record.id,
        memory: state.vm.memory_bytes,
        memory_stored_bytes: state.stored_bytes,
        disk_stored_bytes: record.stored_bytes - state.stored_bytes,
    };
    format.print(&saved, |saved| {
        format!(
            "saved {image} as {}: {} of memory stored as {}, and its disk as {}",
            saved.name,
            Size(saved.memory),
            Size(saved.memory_stored_bytes),
            Size(saved.disk_stored_bytes)
        )
    })
}

fn backend(context: &Context) -> Result<Backend> {
    Ok(Backend {
        catalog: context.catalog()?,
        // The pool clones in the store itself, so the daemon must serve that one, even the default.
        daemon: context.own_daemon(),
        offline: context.offline()?,
    })
}

fn handover_table(vm: &Handover) -> Table {
    let mut table = Table::default();
    table.field("volume", &vm.volume);
    table.field("pid", vm.pid);
    table.field("qmp", vm.qmp.display());
    table.field("console", vm.console.display());
    let source = match (vm.hit, vm.restored) {
        (true, false) => "standby",
        (true, true) => "restored standby",
        (false, false) => "booted now",
        (false, true) => "restored now",
    };
    table.field("source", source);
    table
}

fn status_text(status: &Status) -> String {
    let mut images = Table::new(&[
        "IMAGE", "TARGET", "READY", "BOOTING", "PACK", "HITS", "MISSES", "RESTORES",
    ]);
    let mut problems = Vec::new();
    for image in &status.images {
        let saved = image.saved_state.as_ref();
        images.row([
            image.name.to_string(),
            image.target.to_string(),
            image.ready.to_string(),
            image.booting.to_string(),
            output::or_dash(image.pack_kept.then_some("kept")),
            image.hits.to_string(),
            image.misses.to_string(),
            output::or_dash(saved.map(|saved| saved.restores)),
        ]);
        if let Some(error) = saved.and_then(|saved| saved.error.as_ref()) {
            problems.push(format!("{} is booted, not restored: {error}", image.name));
        }
        if let Some(error) = &image.error {
            let retry = image
                .retry_at
                .map(|time| format!(" (next try at {})", output::time(time)));
            problems.push(format!(
                "{} failed to boot{}: {error}",
                image.name,
                retry.unwrap_or_default()
            ));
        }
    }
    let mut vms = Table::new(&["VOLUME", "IMAGE", "STATE", "PID"]);
    for vm in &status.vms {
        vms.row([
            vm.volume.as_str(),
            vm.image.as_str(),
            vm.state.name(),
            &output::or_dash(vm.pid),
        ]);
        problems.extend(
            vm.error
                .iter()
                .map(|error| format!("{} cannot be removed yet: {error}", vm.volume)),
        );
    }
    let drained = if status.drained { ", drained" } else { "" };
    let mut parts = vec![
        format!("size {}, policy {}{drained}", status.size, status.policy),
        images.to_string(),
    ];
    parts.extend((!status.vms.is_empty()).then(|| vms.to_string()));
    parts.extend(problems);
    parts.join("\n\n")
}

impl Simulate {
    fn run(self) -> Result<()> {
        ensure!(!self.interval.0.is_zero(), "--interval must not be zero");
        let model = Model {
            size: self.size as usize,
            tuning: Tuning {
                window: self.window.get(),
                decay: self.decay.get(),
                burst_span: self.burst_span.0,
            },
            max_boots: self.max_boots.get(),
            interval: self.interval.0,
            boot_time: self.boot_time.0,
            discard_time: self.discard_time.0,
            hit_time: self.hit_time.0,
            miss_time: self.miss_time.0,
            restore_time: self.restore_time.map(|time| time.0),
        };
        self.format
            .print(&pool::compare(&self.file, &model)?, outcome_table)
    }
}

fn outcome_table(outcomes: &BTreeMap<Policy, Outcome>) -> Table {
    let mut table = Table::new(&[
        "POLICY",
        "HIT RATE",
        "MEAN SERVICE",
        "WASTED BOOTS",
        "FIRST REQUEST",
        "OUTSIDE WINDOW",
        "NO SLOT",
        "STILL BOOTING",
    ]);
    let plain = (outcomes.iter()).map(|(policy, outcome)| (policy.to_string(), outcome));
    let restored = outcomes.iter().filter_map(|(policy, outcome)| {
        Some((format!("{policy}, restored"), outcome.restored.as_deref()?))
    });
    for (policy, outcome) in plain.chain(restored) {
        table.row([
            policy,
            format!("{:.1}%", 100.0 * outcome.hit_rate),
            format!("{:.1} s", outcome.mean_service_seconds),
            format!("{} of {}", outcome.wasted_boots, outcome.boots),
            outcome.misses.first_request.to_string(),
            outcome.misses.outside_window.to_string(),
            outcome.misses.no_slot.to_string(),
            outcome.misses.still_booting.to_string(),
        ]);
    }
    table
}
