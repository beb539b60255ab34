//! The daemon that serves all of a host's volumes, and the client that commands it.
//!
//! An attachment outlives the process: it is recorded in the state directory, and the next daemon
//! serves it again at the same socket. Each has one task, so one that is stuck delays no other, and
//! `status` never waits for the store.

mod attach;
mod attachment;
mod capacity;
mod client;
mod commands;
mod control;
mod erase;
mod explain;
mod front_end;
mod http;
mod job;
mod memory;
mod metrics;
mod protocol;
pub mod qemu;
mod registry;
mod same_store;
mod served;
mod service;
mod services;
mod signals;
mod socket;
mod state_dir;
mod status;
mod take_back;

pub use crate::format::attachment::{AttachOptions, DiskName, SocketAccess, SocketMode};
pub use client::{Client, ClientError, store_identity};
pub use erase::erase_removed;
pub use explain::explain;
pub use job::Offline;
pub use protocol::{Job, NewVolume};
pub use service::{serve, serve_until};
pub use services::{DEFAULT_CACHE_BYTES, DEFAULT_LOG_BYTES, Options};
pub use signals::{stop_requested, unless_stopped};
pub use socket::{check_length as check_socket_length, default_socket};
pub use state_dir::{StateDir, require_own};
pub use status::{Status, VolumeState, VolumeStatus};
