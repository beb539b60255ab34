//! Which disk each hypervisor's process had at each socket, and its guest's last visit to that.
//!
//! It identifies a guest that has no bookmark: QEMU throws that away when the guest resets its device,
//! and NBD has none. Each record is also a file, for the next daemon. The files are not synced, as no
//! process outlives the kernel.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::Pid;
use parking_lot::Mutex;

use super::log::DiskId;
use crate::format::checksum;
use crate::format::envelope::Record;
use crate::format::migration::Visit;
use crate::format::peer::PeerRecord;
use crate::uring::{Disk, SystemDisk};
use crate::util::process::Stat;

/// Pruning reads `/proc` for every record, so it waits until there are this many more.
const PRUNE_EVERY: usize = 256;
/// Far more than a host has disks. Beyond it, pruning drops the oldest records too.
const MAX_KEPT: usize = 16 << 10;

/// A process at a socket, with the fields of a [`PeerRecord`].
#[derive(Clone, Copy)]
pub struct Peer {
    pid: i32,
    start_ticks: Option<u64>,
    socket: u64,
}

impl Peer {
    /// `export` tells apart the NBD guests of one process, and is empty for vhost-user.
    pub fn of(stream: &UnixStream, export: &[u8]) -> io::Result<Self> {
        let pid = getsockopt(stream, sockopt::PeerCredentials)?.pid();
        let address = stream.local_addr()?;
        let bound = address.as_pathname().unwrap_or(Path::new(""));
        let path = bound.canonicalize().unwrap_or_else(|_| bound.to_owned());
        Ok(Self {
            pid,
            start_ticks: start_ticks(pid),
            socket: checksum(&[&[path.as_os_str().as_bytes(), export].concat()]),
        })
    }

    /// The process's guest whose memory is this file. That tells guests apart even if their
    /// processes look alike, as all do that are outside the daemon's pid namespace.
    pub fn with_memory(self, file_id: u64) -> Self {
        Self {
            socket: checksum(&[&self.socket.to_le_bytes(), &file_id.to_le_bytes()]),
            ..self
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LastUse {
    pub disk: DiskId,
    pub visit: Option<Visit>,
}

pub struct Peers {
    folder: PathBuf,
    boot: Option<String>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// By pid and socket.
    records: BTreeMap<(i32, u64), PeerRecord>,
    prune_at: usize,
}

impl Peers {
    /// Takes up the records in `folder`, and removes those that are damaged or of no more use.
    pub fn open(folder: PathBuf) -> Self {
        let peers = Self {
            folder,
            boot: SystemDisk.boot_id(),
            state: Mutex::default(),
        };
        let mut state = State::default();
        for entry in fs::read_dir(&peers.folder).into_iter().flatten().flatten() {
            let path = entry.path();
            match PeerRecord::decode(&fs::read(&path).unwrap_or_default()) {
                Ok(record) if record.boot == peers.boot => {
                    state.records.insert((record.pid, record.socket), record);
                }
                unusable => {
                    if let Err(error) = unusable {
                        tracing::warn!(path = %path.display(), "dropped a record: {error}");
                    }
                    let _ = fs::remove_file(path);
                }
            }
        }
        peers.prune(&mut state);
        *peers.state.lock() = state;
        peers
    }

    pub fn last_use(&self, peer: Peer) -> Option<LastUse> {
        let state = self.state.lock();
        let record = state.records.get(&(peer.pid, peer.socket))?;
        (!is_another(record, peer.start_ticks)).then_some(LastUse {
            disk: DiskId(record.disk),
            visit: record.visit,
        })
    }

    /// For a guest that starts afresh. Call it before the process learns anything of the disk.
    pub fn introduce(&self, peer: Peer, disk: DiskId) {
        self.set(peer, disk, None);
    }

    /// From now on the process's guest has memory of this disk, and no earlier stop is its last.
    pub fn begin_visit(&self, peer: Peer, disk: DiskId) -> Visit {
        let visit = Visit(fastrand::u64(..));
        self.set(peer, disk, Some(visit));
        visit
    }

    fn set(&self, peer: Peer, disk: DiskId, visit: Option<Visit>) {
        let record = PeerRecord {
            boot: self.boot.clone(),
            pid: peer.pid,
            start_ticks: peer.start_ticks,
            socket: peer.socket,
            disk: disk.0,
            visit,
            since: Timestamp::now(),
        };
        let mut state = self.state.lock();
        let folder = (DirBuilder::new().recursive(true).mode(0o700)).create(&self.folder);
        // A full disk must not keep a guest from starting.
        let mut options = OpenOptions::new();
        options.write(true).create(true).truncate(true).mode(0o600);
        let file = folder.and_then(|()| options.open(self.path(&record)));
        if let Err(error) = file.and_then(|mut file| file.write_all(&record.encode())) {
            tracing::warn!(%error, "cannot record which disk a guest has, for after a restart");
        }
        state.records.insert((peer.pid, peer.socket), record);
        if state.records.len() >= state.prune_at {
            self.prune(&mut state);
        }
    }

    fn path(&self, record: &PeerRecord) -> PathBuf {
        (self.folder).join(format!("{}-{:016x}", record.pid, record.socket))
    }

    fn prune(&self, state: &mut State) {
        let all = std::mem::take(&mut state.records).into_iter();
        let (mut kept, ended): (Vec<_>, Vec<_>) = all.partition(|(_, record)| may_run(record));
        kept.sort_by_key(|(_, record)| record.since);
        let oldest = kept.drain(..kept.len().saturating_sub(MAX_KEPT));
        for (_, record) in oldest.chain(ended) {
            let _ = fs::remove_file(self.path(&record));
        }
        state.prune_at = kept.len() + PRUNE_EVERY;
        state.records.extend(kept);
    }
}

fn start_ticks(pid: i32) -> Option<u64> {
    let line = fs::read(format!("/proc/{pid}/stat")).ok()?;
    Some(Stat::parse(&String::from_utf8_lossy(&line))?.start_ticks)
}

/// Whether a process that has the record's pid is known to be a later one.
fn is_another(record: &PeerRecord, start_ticks: Option<u64>) -> bool {
    (record.start_ticks.zip(start_ticks)).is_some_and(|(then, now)| then != now)
}

fn may_run(record: &PeerRecord) -> bool {
    let is_free = record.pid > 0 && kill(Pid::from_raw(record.pid), None) == Err(Errno::ESRCH);
    !is_free && !is_another(record, start_ticks(record.pid))
}

#[cfg(test)]
mod tests {
    use super::*;

    const DISK: DiskId = DiskId(7);

    fn this_process(socket: u64) -> Peer {
        let pid = Pid::this().as_raw();
        Peer {
            pid,
            start_ticks: Some(start_ticks(pid).unwrap()),
            socket,
        }
    }

    #[test]
    fn a_record_counts_only_for_its_own_process_and_boot() {
        let folder = tempfile::tempdir().unwrap();
        let open = || Peers::open(folder.path().to_owned());
        let mut earlier = this_process(2);
        earlier.start_ticks = earlier.start_ticks.map(|ticks| ticks - 1);
        let mut peers = open();
        peers.introduce(this_process(1), DISK);
        peers.introduce(earlier, DISK);
        assert_eq!(peers.last_use(this_process(2)), None);
        peers.boot = Some("another boot".into());
        peers.introduce(this_process(3), DISK);

        let peers = open();
        let disks =
            [1, 2, 3].map(|socket| peers.last_use(this_process(socket)).map(|last| last.disk));
        assert_eq!(disks, [Some(DISK), None, None]);
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }

    #[test]
    fn the_records_of_ended_processes_do_not_pile_up() {
        let folder = tempfile::tempdir().unwrap();
        let peers = Peers::open(folder.path().to_owned());
        peers.introduce(this_process(0), DISK);
        for socket in 0..3 * PRUNE_EVERY as u64 {
            let mut ended = this_process(socket);
            ended.pid = i32::MAX;
            peers.introduce(ended, DISK);
        }
        assert!(fs::read_dir(folder.path()).unwrap().count() <= PRUNE_EVERY);
        assert!(peers.last_use(this_process(0)).is_some());
    }
}
