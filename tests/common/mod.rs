//! The harness that tests and benchmarks share. Each of them uses only a part of it.

#![allow(dead_code, clippy::unwrap_used)]

pub mod blk;
pub mod guest;
pub mod host;
pub mod http;
pub mod pool;
pub mod proxy;
pub mod s3;

/// The last release, which scripts/install-released builds from its commit.
pub fn released_binary() -> std::path::PathBuf {
    s3::installed("released/fe9f7e9")
}
