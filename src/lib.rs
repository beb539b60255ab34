//! foreblk serves QEMU disks from S3 over vhost-user-blk or NBD.
//! Its interface is the `foreblk` command.

mod cache;
mod catalog;
mod cli;
mod daemon;
mod doctor;
mod format;
mod import;
mod nbd;
mod pool;
mod prefetch;
mod pretrain;
mod sim;
mod store;
mod uring;
mod util;
mod vhost;
mod volume;

pub use cli::run;
