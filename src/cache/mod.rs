//! The host's frame cache, and the scheduler that downloads into it.
//!
//! Frames never change, so nothing here is ever invalidated, and clones share every frame.

mod access;
pub mod evict;
mod fetcher;
mod frames;
mod link;
mod meter;
mod read_around;
#[cfg(test)]
pub mod remote;
mod scheduler;
mod source;
mod transfer;

pub use access::{Access, Observer};
pub use fetcher::{Client, Delivered, Fetcher, FillRoom, FillSource, Lost, PackSource, Priority};
pub use frames::{Cache, Hit};
pub use link::{LinkEstimate, LinkRoom, Width};
pub use meter::{Progress, Traffic};
pub use read_around::{Limits, Neighbour, ReadAround, ReadAroundBudget};
