//! Which disk each front end's process had at each socket.
//!
//! QEMU throws its in-flight region away when the guest resets, and the bookmark with it. This keeps
//! such a QEMU from the next volume at its path. Each record is also a file, for the next daemon.
//! The files are not synced, as no process outlives the kernel.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, OpenOptions};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use jiff::Timestamp;
use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::Pid;
use parking_lot::Mutex;

use crate::format::checksum;
use crate::format::envelope::Record;
use crate::format::peer::PeerRecord;
use crate::uring::{Disk, SystemDisk};
use crate::util::process::Stat;
use crate::volume::DiskId;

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
    pub fn of(stream: &UnixStream) -> Option<Self> {
        let pid = getsockopt(stream, sockopt::PeerCredentials).ok()?.pid();
        let address = stream.local_addr().ok()?;
        let bound = address.as_pathname()?;
        let path = bound.canonicalize().unwrap_or_else(|_| bound.to_owned());
        Some(Self {
            pid,
            start_ticks: start_ticks(pid),
            socket: checksum(&[path.as_os_str().as_bytes()]),
        })
    }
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

    pub(super) fn disk(&self, peer: Peer) -> Option<DiskId> {
        let state = self.state.lock();
        let record = state.records.get(&(peer.pid, peer.socket))?;
        (!is_another(record, peer.start_ticks)).then_some(DiskId(record.disk))
    }

    /// Call it before the front end learns anything of the disk.
    pub(super) fn set_disk(&self, peer: Peer, disk: DiskId) {
        if self.disk(peer) == Some(disk) {
            return;
        }
        let record = PeerRecord {
            boot: self.boot.clone(),
            pid: peer.pid,
            start_ticks: peer.start_ticks,
            socket: peer.socket,
            disk: disk.0,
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
        peers.set_disk(this_process(1), DISK);
        peers.set_disk(earlier, DISK);
        assert_eq!(peers.disk(this_process(2)), None);
        peers.boot = Some("another boot".into());
        peers.set_disk(this_process(3), DISK);

        let peers = open();
        let disks = [1, 2, 3].map(|socket| peers.disk(this_process(socket)));
        assert_eq!(disks, [Some(DISK), None, None]);
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }

    #[test]
    fn the_records_of_ended_processes_do_not_pile_up() {
        let folder = tempfile::tempdir().unwrap();
        let peers = Peers::open(folder.path().to_owned());
        peers.set_disk(this_process(0), DISK);
        for socket in 0..3 * PRUNE_EVERY as u64 {
            let mut ended = this_process(socket);
            ended.pid = i32::MAX;
            peers.set_disk(ended, DISK);
        }
        assert!(fs::read_dir(folder.path()).unwrap().count() <= PRUNE_EVERY);
        assert_eq!(peers.disk(this_process(0)), Some(DISK));
    }
}
