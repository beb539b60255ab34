//! Replays traces offline against the daemon's own policies and the papers' baselines.

pub mod after_boot;
pub mod boot;
