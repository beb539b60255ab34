//! Streaming learners: each sees an instance once, can predict at any time, and has a fixed memory bound.
//!
//! They know nothing of disks. An instance is `N` features, each scaled to a byte.

mod classifier;
mod drift;
mod forest;
pub mod logistic;
mod regressor;
mod score;
#[cfg(test)]
mod tests;
mod tree;

pub use classifier::HoeffdingTree;
pub use forest::Forest;
pub use regressor::Estimate;
pub use score::{Confusion, Mean};
