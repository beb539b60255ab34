//! What `foreblk pool` commands say to the manager.
//!
//! [`Handover`] and [`Status`] are also what `--json` prints, so their fields are only added to.

use std::path::PathBuf;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::policy::Policy;
use super::vm::{Stage, VmDir};
use crate::format::Name;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    /// Answered with an [`Offer`], which stands until the caller closes the connection.
    Take {
        image: Name,
        name: Option<Name>,
    },
    Status,
    Drain,
}

pub type Reply<T> = Result<T, String>;

#[derive(Debug, Serialize, Deserialize)]
pub struct Offer {
    pub dir: VmDir,
    pub vm: Handover,
}

/// A running VM, and all that its new owner needs to reach it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Handover {
    pub image: Name,
    pub volume: Name,
    pub pid: u32,
    pub qmp: PathBuf,
    pub console: PathBuf,
    /// What `{id}` stood for in its arguments.
    pub id: String,
    /// True for a standby VM, false for one that was started for this request.
    pub hit: bool,
    /// True if it came from a saved state, false if it was booted.
    pub restored: bool,
    /// What `{mac}` stood for, if its arguments use that.
    pub mac: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub policy: Policy,
    pub size: usize,
    pub drained: bool,
    pub images: Vec<ImageStatus>,
    pub vms: Vec<VmStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ImageStatus {
    pub name: Name,
    /// How many standby VMs the policy wants.
    pub target: usize,
    pub ready: usize,
    pub booting: usize,
    /// The daemon has been asked to keep its boot pack in the cache.
    pub pack_kept: bool,
    /// These two count from the manager's start.
    pub hits: u64,
    pub misses: u64,
    /// Failed boots since the last good one, the latest one's reason, and when the next may start.
    pub failures: u32,
    pub error: Option<String>,
    pub retry_at: Option<Timestamp>,
    /// Absent unless the image has `saved-state`.
    pub saved_state: Option<SavedStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SavedStatus {
    /// When the state that suits the image's settings was saved.
    pub saved_at: Option<Timestamp>,
    /// It counts from the manager's start.
    pub restores: u64,
    /// Why its VMs are booted instead.
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct VmStatus {
    pub id: String,
    pub image: Name,
    pub volume: Name,
    pub state: Stage,
    pub restored: bool,
    pub pid: Option<u32>,
    /// Why it could not be removed yet.
    pub error: Option<String>,
}
