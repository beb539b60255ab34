//! Compares preloading policies on recorded boots.

mod compare;
mod leap;
mod policies;

pub use compare::{Experiment, Row, assign_files};
pub use policies::PolicyName;
