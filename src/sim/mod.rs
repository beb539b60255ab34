//! Replays traces offline against the daemon's own policies and the papers' baselines.

pub mod after_boot;
pub mod boot;

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use crate::prefetch::boot::record::csv::{self, Trace};

pub fn read_traces(paths: &[PathBuf]) -> Result<Vec<Trace>> {
    let check = |read: Result<(&Path, Trace)>| {
        let (path, trace) = read?;
        let name = path.display();
        ensure!(trace.reads().next().is_some(), "{name}: it holds no reads");
        Ok(trace)
    };
    csv::read_files(paths).map(check).collect()
}
