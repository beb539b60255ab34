//! The integration tests, in one binary. They drive the `foreblk` command as a user would.

// Helpers may panic as the tests that call them do.
#![allow(clippy::unwrap_used)]

mod boot_guest;
mod buckets;
mod cache;
#[path = "../common/mod.rs"]
mod common;
mod daemon;
mod doctor;
mod durability;
mod encryption;
mod fixtures;
mod images;
mod imports;
mod migration_guest;
mod model;
mod nbd;
mod pool_guest;
mod pool_simulate;
mod predict;
mod preloading;
mod requests;
mod round_trips;
mod virtio;
