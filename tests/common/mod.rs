//! The harness that tests and benchmarks share. Each of them uses only a part of it.

#![allow(dead_code, clippy::unwrap_used)]

pub mod blk;
pub mod guest;
pub mod host;
pub mod http;
pub mod pool;
pub mod proxy;
pub mod s3;
