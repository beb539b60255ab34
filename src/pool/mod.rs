//! The warm pool: VMs that are booted and paused before anyone asks for them.
//!
//! `policy` decides what the pool should hold, `manager` makes it so with real VMs, and `simulate`
//! does the same in virtual time. The manager is an ordinary client of the daemon.

mod client;
mod config;
mod home;
mod manager;
mod policy;
mod protocol;
mod save;
mod simulate;
mod vm;

pub use client::Client;
pub use config::{Config, Period};
pub use manager::{drain, run};
pub use policy::{Policy, Tuning};
pub use protocol::{Handover, Status};
pub use save::{remove_abandoned_save, save};
pub use simulate::{Model, Outcome, compare};
pub use vm::Backend;
