//! Which disk a hypervisor's process was last given at a socket.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::envelope::{Magic, Record};
use super::migration::Visit;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PeerRecord {
    /// The kernel's boot id.
    pub boot: Option<String>,
    /// 0 stands for all processes outside the daemon's pid namespace.
    pub pid: i32,
    /// When the process started, unless `/proc` hides that.
    pub start_ticks: Option<u64>,
    /// A checksum of the socket's canonical path, with a guest's export name or memory file.
    pub socket: u64,
    /// The hash of the disk's identity that a bookmark holds.
    pub disk: u64,
    /// Its guest's last visit. Absent while the guest has seen nothing of the disk but its size.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub visit: Option<Visit>,
    pub since: Timestamp,
}

impl Record for PeerRecord {
    const MAGIC: Magic = *b"FBLKPEER";
}
