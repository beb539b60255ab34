//! Compares preloading policies on recorded boots.

mod compare;
mod leap;
mod policies;

pub use compare::{Experiment, Row, split};
pub use policies::PolicyName;
