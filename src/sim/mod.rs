//! Replays traces offline against the daemon's own policies and the papers' baselines.

pub mod after_boot;
pub mod boot;

use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::prefetch::boot::record::csv::{self, Trace};

pub fn read_traces(paths: &[PathBuf]) -> Result<Vec<Trace>> {
    let read = |path: &PathBuf| {
        let (trace, name) = (csv::read_file(path)?, path.display());
        ensure!(trace.reads().next().is_some(), "{name}: it holds no reads");
        Ok(trace)
    };
    paths.iter().map(read).collect()
}
