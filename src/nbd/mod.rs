//! NBD, the Network Block Device protocol, on a Unix socket.
//!
//! A [`Server`] has one thread that accepts clients, and one for each connection. That thread
//! negotiates, and then moves requests between its socket and its own I/O channel of the volume.
//! Connections share the volume's log, so a flush on one covers the writes of all.
//!
//! Nothing about a request outlives its connection: a client that reconnects sends it again.

#![cfg_attr(
    not(test),
    warn(clippy::cast_possible_truncation, clippy::cast_sign_loss)
)]

mod block_status;
mod buffers;
mod connection;
#[cfg(test)]
mod fuzz;
mod guest;
mod inbox;
mod outbox;
mod range_lock;
mod server;
mod transfer;
mod wire;

pub use server::{Options, Server};
pub use wire::handshake::GUEST_EXPORT;
