//! Which disk a hypervisor's process was last given at a socket.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::envelope::{Magic, Record};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PeerRecord {
    /// The kernel's boot id.
    pub boot: Option<String>,
    /// 0 stands for all processes outside the daemon's pid namespace.
    pub pid: i32,
    /// When the process started, unless `/proc` hides that.
    pub start_ticks: Option<u64>,
    /// A checksum of the socket's canonical path.
    pub socket: u64,
    /// The hash of the disk's identity that a bookmark holds.
    pub disk: u64,
    pub since: Timestamp,
}

impl Record for PeerRecord {
    const MAGIC: Magic = *b"FBLKPEER";
}
