//! Times the hand-over of real VMs, and compares the pool's policies on request logs.
//!
//! `cargo bench --bench pool` runs everything; docs/performance/pool.md gives the method.

#![allow(clippy::unwrap_used)]

#[path = "../../tests/common/mod.rs"]
mod common;
mod handover;
mod policies;
mod restore;
mod synthetic;
#[path = "../support/verdict.rs"]
mod verdict;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, ValueEnum};

#[derive(Parser)]
struct Options {
    /// The parts to run [default: all]
    #[arg(value_enum)]
    parts: Vec<Part>,
    /// A file of Azure arrivals, to compare the policies on as well
    #[arg(long, value_name = "FILE")]
    arrivals: Option<PathBuf>,
    /// Skip the Debian guest's training and cold starts, which take minutes
    #[arg(long)]
    hits_only: bool,
    /// cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    Policies,
    Tiny,
    Debian,
    Restore,
}

fn main() -> ExitCode {
    let options = Options::parse();
    let wants = |part| options.parts.is_empty() || options.parts.contains(&part);
    if wants(Part::Policies) {
        policies::compare(options.arrivals.as_deref());
    }
    if wants(Part::Tiny) {
        handover::tiny();
    }
    if wants(Part::Debian) {
        handover::debian(options.hits_only);
    }
    if wants(Part::Restore) {
        restore::debian();
    }
    verdict::finish()
}
