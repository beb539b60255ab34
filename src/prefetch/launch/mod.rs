//! Learns application launches and replays them, after "FAST: quick application launch on solid-state drives".
//!
//! FAST is told when a program starts. A disk is not, so a burst of reads after a quiet spell stands for a launch, and
//! its first reads say which one it is.

mod burst;
mod gate;
mod sequences;
pub mod store;
#[cfg(test)]
mod tests;

pub use burst::Burst;
pub use gate::{Gate, Phase, QUIET_US};
pub use sequences::{LaunchSet, Learned};
