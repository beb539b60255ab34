//! Streaming models that forecast a running guest's reads. They do no I/O and read no clock.

mod advisor;
mod block_reuse;
mod features;
mod footprints;
mod forecasts;
mod learn;
mod neighbours;
mod set_dueling;
#[cfg(test)]
pub mod tests;
mod throttle;

pub use advisor::{Advisor, Identity, Steering};
pub use features::CLOSE_AFTER_US;
pub use forecasts::{Accuracy, Models, Versus};

/// A forecast that a block or a region will be read is scored after this long.
pub const HORIZON_US: u64 = 4_000_000;
