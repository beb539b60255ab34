//! The life of an attachment: opening it, following its guest between hosts, and closing it.
//!
//! [`state::step`] makes every decision, and one task carries them out. The daemon and the fault
//! simulation run that same task, and differ only in their [`Site`].

mod lifecycle;
mod open;
mod state;

pub use lifecycle::{Lifecycle, Site, Start};
pub use open::Opened;
pub use state::{Ending, Event, State};
