//! virtio-blk over vhost-user.
//!
//! A [`Server`] has one thread, which accepts a front end such as QEMU and answers its messages.
//! While a guest's queues run, worker threads move their requests to and from the volume.
//!
//! Every request that has been taken from a queue is noted in a journal until its answer is
//! published. Workers always start from that journal, so one mechanism carries a guest across a
//! change of its memory map, a pause, an upgrade and a crash.

#![cfg_attr(
    not(test),
    warn(clippy::cast_possible_truncation, clippy::cast_sign_loss)
)]

mod chain;
mod channel;
mod config;
mod device;
mod dirty_log;
mod gate;
mod journal;
mod memory;
mod options;
mod problem;
mod protocol;
mod queue;
mod request;
mod server;
mod transfer;
mod used_ring;
mod worker;

pub use options::Options;
pub use server::Server;
