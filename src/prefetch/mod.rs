//! Fetches what a guest is going to read: its boot, its launches and its sequential streams.

pub mod after_boot;
pub mod boot;
pub mod launch;
pub mod link_model;
pub mod models;
mod request;
pub mod sequential;

pub use request::{Conditions, FRAME_BYTES, Request, frames_of};
