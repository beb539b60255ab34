//! Which disk each front end's process had at each socket.
//!
//! QEMU throws its in-flight region away when the guest resets, and the bookmark with it. This keeps
//! such a QEMU from the next volume at its path, for as long as the daemon runs.

use std::collections::BTreeMap;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::Pid;
use parking_lot::Mutex;

use crate::volume::DiskId;

static DISKS: Mutex<BTreeMap<Peer, DiskId>> = Mutex::new(BTreeMap::new());

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Peer {
    process: Pid,
    socket: PathBuf,
}

impl Peer {
    /// `None` for a process that cannot be seen from our pid namespace.
    pub fn of(socket: &UnixStream) -> Option<Self> {
        let pid = getsockopt(socket, sockopt::PeerCredentials).ok()?.pid();
        Some(Self {
            process: (pid > 0).then(|| Pid::from_raw(pid))?,
            socket: socket.local_addr().ok()?.as_pathname()?.to_owned(),
        })
    }

    pub fn disk(&self) -> Option<DiskId> {
        DISKS.lock().get(self).copied()
    }

    pub fn set_disk(&self, disk: DiskId) {
        let mut disks = DISKS.lock();
        if disks.insert(self.clone(), disk).is_none() {
            disks.retain(|peer, _| kill(peer.process, None) != Err(Errno::ESRCH));
        }
    }
}
