//! A local disk that keeps only what was synced, and a ring that completes in any order.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::os::fd::{BorrowedFd, RawFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Wake, Waker};

use parking_lot::{Mutex, MutexGuard};
use tokio::time::Instant;

use super::process::Process;
use super::{Sabotage, chance};
use crate::uring::{Completion, Disk, IoMode, IoVec, LocalFile, Ring};

const SECTOR: usize = 512;

#[derive(Default)]
struct Inode {
    cached: Vec<u8>,
    durable: Vec<u8>,
    /// Sectors that differ on the platter, and the write that last changed each.
    dirty: BTreeMap<usize, u64>,
    /// Sectors that a failed sync marked clean without writing them, as Linux does.
    dropped: BTreeSet<usize>,
    locked: bool,
}

impl Inode {
    fn write_back(&mut self, sector: usize) {
        let bytes = sector * SECTOR..((sector + 1) * SECTOR).min(self.cached.len());
        self.durable.resize(self.cached.len(), 0);
        if !bytes.is_empty() {
            self.durable[bytes.clone()].copy_from_slice(&self.cached[bytes]);
        }
    }
}

/// One machine's file system. An entry of `None` is a folder.
#[derive(Default)]
pub struct Machine {
    inodes: Vec<Inode>,
    entries: BTreeMap<PathBuf, Option<usize>>,
    durable_entries: BTreeMap<PathBuf, Option<usize>>,
    writes: u64,
    pub full_until: Option<Instant>,
}

impl Machine {
    pub fn process_died(&mut self) {
        self.inodes
            .iter_mut()
            .for_each(|inode| inode.locked = false);
    }

    /// Each unsynced sector, and each folder's unsynced changes, may or may not have been kept.
    pub fn cut_power(&mut self) {
        let kept = [0.0, 0.5, 0.95, 1.0][fastrand::usize(..4)];
        for inode in &mut self.inodes {
            for sector in std::mem::take(&mut inode.dirty).into_keys() {
                if chance(kept) {
                    inode.write_back(sector);
                }
            }
            inode.cached.clone_from(&inode.durable);
            inode.dropped.clear();
        }
        let folders = self.entries.iter().filter(|(_, inode)| inode.is_none());
        for folder in folders.map(|(path, _)| path.clone()).collect::<Vec<_>>() {
            if chance(kept) {
                self.sync_folder(&folder);
            }
        }
        let all = self.durable_entries.clone();
        let reachable = |path: &Path| {
            path.ancestors()
                .all(|p| p.parent().is_none() || all.contains_key(p))
        };
        self.durable_entries.retain(|path, _| reachable(path));
        self.entries.clone_from(&self.durable_entries);
    }

    fn sync_folder(&mut self, folder: &Path) {
        let inside = |path: &Path| path.parent() == Some(folder);
        self.durable_entries.retain(|path, _| !inside(path));
        let now = self.entries.iter().filter(|(path, _)| inside(path));
        (self.durable_entries).extend(now.map(|(path, inode)| (path.clone(), *inode)));
    }

    fn require_space(&self) -> io::Result<()> {
        match self.full_until {
            Some(until) if until > Instant::now() => Err(ErrorKind::StorageFull.into()),
            _ => Ok(()),
        }
    }
}

/// A machine's disk, as one process sees it.
#[derive(Clone)]
pub struct SimDisk {
    machine: Arc<Mutex<Machine>>,
    process: Arc<Process>,
    /// The readiness flag of each ring that has been made, for whoever drives it.
    pub rings: Arc<Mutex<Vec<Arc<Ready>>>>,
}

impl SimDisk {
    pub fn new(machine: &Arc<Mutex<Machine>>, process: &Arc<Process>) -> Self {
        Self {
            machine: Arc::clone(machine),
            process: Arc::clone(process),
            rings: Arc::default(),
        }
    }

    fn call(&self) -> io::Result<MutexGuard<'_, Machine>> {
        if !self.process.step() {
            return Err(io::Error::other("the process is dead"));
        }
        Ok(self.machine.lock())
    }

    fn read(&self, inode: usize, out: &mut [u8], offset: u64) -> io::Result<()> {
        let machine = self.call()?;
        let data = machine.inodes[inode]
            .cached
            .get(offset as usize..offset as usize + out.len());
        out.copy_from_slice(data.ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write(&self, inode: usize, data: &[u8], offset: u64) -> io::Result<()> {
        let mut machine = self.call()?;
        // Preallocation usually saves a write from a full disk, but not on every file system.
        if chance(0.2) {
            machine.require_space()?;
        }
        machine.writes += 1;
        let (write, bytes) = (
            machine.writes,
            offset as usize..offset as usize + data.len(),
        );
        let inode = &mut machine.inodes[inode];
        inode.cached.resize(inode.cached.len().max(bytes.end), 0);
        for sector in bytes.start / SECTOR..bytes.end.div_ceil(SECTOR) {
            inode.dirty.insert(sector, write);
            inode.dropped.remove(&sector);
        }
        inode.cached[bytes].copy_from_slice(data);
        Ok(())
    }

    /// Syncs the writes up to and including number `covers`.
    fn sync(&self, inode: usize, covers: u64, fails: bool) -> io::Result<()> {
        let mut machine = self.call()?;
        let inode = &mut machine.inodes[inode];
        if fails {
            inode
                .dropped
                .extend(std::mem::take(&mut inode.dirty).into_keys());
            return Err(io::Error::other("the disk failed a sync"));
        }
        inode.durable.resize(inode.cached.len(), 0);
        let due: Vec<_> = inode
            .dirty
            .extract_if(.., |_, write| *write <= covers)
            .collect();
        due.into_iter()
            .for_each(|(sector, _)| inode.write_back(sector));
        Ok(())
    }
}

impl Disk for SimDisk {
    fn open(&self, path: &Path, _: IoMode) -> io::Result<Arc<dyn LocalFile>> {
        let mut machine = self.call()?;
        if !machine.entries.contains_key(path.parent().unwrap()) {
            return Err(ErrorKind::NotFound.into());
        }
        let next = machine.inodes.len();
        let inode = machine
            .entries
            .entry(path.to_owned())
            .or_insert(Some(next))
            .unwrap();
        if inode == next {
            machine.inodes.push(Inode::default());
        }
        Ok(Arc::new(SimFile {
            disk: self.clone(),
            inode,
            holds_lock: false.into(),
        }))
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        let machine = self.call()?;
        let inside = machine
            .entries
            .keys()
            .filter(|path| path.parent() == Some(folder));
        Ok(inside
            .map(|path| path.file_name().unwrap().display().to_string())
            .collect())
    }

    fn create_folder(&self, folder: &Path) -> io::Result<()> {
        let mut machine = self.call()?;
        for (path, parent) in folder.ancestors().zip(folder.ancestors().skip(1)) {
            if machine.entries.insert(path.to_owned(), None).is_none() {
                machine.sync_folder(parent);
            }
        }
        Ok(())
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        self.call().map(|mut machine| machine.sync_folder(folder))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let entries = &mut self.call()?.entries;
        let moved: Vec<_> = entries
            .extract_if(.., |path, _| path.starts_with(from))
            .collect();
        for (path, inode) in moved {
            entries.insert(to.join(path.strip_prefix(from).unwrap()), inode);
        }
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.call()?
            .entries
            .retain(|other, _| !other.starts_with(path));
        Ok(())
    }

    fn ring(&self) -> io::Result<Box<dyn Ring>> {
        let ready = Arc::new(Ready::default());
        self.rings.lock().push(Arc::clone(&ready));
        Ok(Box::new(SimRing {
            disk: self.clone(),
            pending: Vec::new(),
            ready,
        }))
    }
}

struct SimFile {
    disk: SimDisk,
    inode: usize,
    holds_lock: AtomicBool,
}

impl LocalFile for SimFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.disk.read(self.inode, buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.disk.write(self.inode, data, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.disk.sync(self.inode, u64::MAX, false)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.call()?.inodes[self.inode].cached.len() as u64)
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        let cached = &mut self.disk.call()?.inodes[self.inode].cached;
        // Fresh zero pages cost nothing until they are touched, as in a sparse file.
        let old = std::mem::replace(cached, vec![0; size as usize]);
        let kept = old.len().min(cached.len());
        cached[..kept].copy_from_slice(&old[..kept]);
        Ok(())
    }

    fn allocate(&self, size: u64) -> io::Result<()> {
        self.disk.call()?.require_space()?;
        self.set_size(size.max(self.size()?))
    }

    fn try_lock(&self) -> io::Result<bool> {
        let taken = !std::mem::replace(&mut self.disk.call()?.inodes[self.inode].locked, true);
        self.holds_lock.fetch_or(taken, SeqCst);
        Ok(taken)
    }

    fn descriptor(&self, _: bool) -> RawFd {
        self.inode.try_into().unwrap()
    }
}

impl Drop for SimFile {
    fn drop(&mut self) {
        if self.holds_lock.load(SeqCst) && !self.disk.process.is_dead() {
            self.disk.machine.lock().inodes[self.inode].locked = false;
        }
    }
}

/// Stands for a ring's descriptor being readable.
#[derive(Default)]
pub struct Ready(pub AtomicBool);

impl Wake for Ready {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

enum Operation {
    Read(u64, Vec<IoVec>),
    Write(u64, IoVec),
    Sync { covers: u64 },
}

struct SimRing {
    disk: SimDisk,
    pending: Vec<(u64, usize, Operation)>,
    ready: Arc<Ready>,
}

impl SimRing {
    fn queue(&mut self, file: &dyn LocalFile, operation: Operation, tag: u64) {
        self.pending
            .push((tag, file.descriptor(false) as usize, operation));
    }

    fn perform(&self, inode: usize, operation: Operation) -> io::Result<()> {
        let weather = &self.disk.process.weather;
        match operation {
            Operation::Read(mut offset, buffers) => buffers.iter().try_for_each(|buffer| {
                // SAFETY: `Ring::read`'s caller keeps it writable until this completion, and this
                // is the only thread.
                let out = unsafe { std::slice::from_raw_parts_mut(buffer.base, buffer.len) };
                offset += buffer.len as u64;
                self.disk.read(inode, out, offset - buffer.len as u64)
            }),
            Operation::Write(offset, buffer) => {
                // SAFETY: `Ring::write`'s caller keeps it readable until this completion.
                let data = unsafe { std::slice::from_raw_parts(buffer.base, buffer.len) };
                self.disk.write(inode, data, offset)
            }
            Operation::Sync { .. } if weather.sabotage == Some(Sabotage::Sync) => Ok(()),
            Operation::Sync { covers } => {
                self.disk
                    .sync(inode, covers, weather.strikes("failed sync"))
            }
        }
    }
}

impl Ring for SimRing {
    unsafe fn read(&mut self, file: &dyn LocalFile, offset: u64, buffers: &[IoVec], tag: u64) {
        self.queue(file, Operation::Read(offset, buffers.to_vec()), tag);
    }

    unsafe fn write(&mut self, file: &dyn LocalFile, offset: u64, buffer: IoVec, tag: u64) {
        self.queue(file, Operation::Write(offset, buffer), tag);
    }

    fn sync(&mut self, file: &dyn LocalFile, tag: u64) {
        let covers = self.disk.machine.lock().writes;
        self.queue(file, Operation::Sync { covers }, tag);
    }

    fn poll(&mut self, finished: &mut Vec<Completion>) {
        while !self.pending.is_empty() && chance(0.5) {
            let (tag, inode, operation) = self
                .pending
                .swap_remove(fastrand::usize(..self.pending.len()));
            let result = self.perform(inode, operation);
            finished.push(Completion { tag, result });
        }
        self.ready.0.fetch_or(!self.pending.is_empty(), SeqCst);
    }

    fn waker(&self) -> Waker {
        Arc::clone(&self.ready).into()
    }

    fn ready_fd(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    fn clear_wakes(&mut self) {
        self.ready.0.store(false, SeqCst);
    }
}

#[test]
fn an_identity_whose_writer_died_before_syncing_it_survives_a_power_cut_once_used() {
    for (seed, calls) in (0..200).zip((1..12).cycle()) {
        fastrand::seed(seed);
        let (machine, weather) = (Arc::<Mutex<Machine>>::default(), Arc::default());
        let identity = |process: &Arc<Process>| {
            crate::volume::host::identity(&SimDisk::new(&machine, process), Path::new("/state"))
        };
        let doomed = Process::new(&weather);
        doomed.die_after(calls);
        drop(identity(&doomed));
        machine.lock().process_died();
        let used = identity(&Process::new(&weather)).unwrap();
        machine.lock().cut_power();
        assert_eq!(identity(&Process::new(&weather)).unwrap(), used);
    }
}
