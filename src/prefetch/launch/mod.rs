//! Learns application launches and replays them, after "FAST: quick application launch on solid-state drives".
//!
//! FAST is told when a program starts. A disk is not, so a burst of reads stands for a launch, and its first reads say
//! which one it is. A burst starts after a quiet spell or, in a guest that never pauses, at a miss.

mod burst;
mod gate;
mod sequences;
pub mod store;
#[cfg(test)]
mod tests;

pub use burst::{Burst, Trigger};
pub use gate::{Gate, Phase, QUIET_US};
pub use sequences::{LaunchSet, Learned};
