//! A machine's disk as one process sees it: through calls that may fail, or be its last.

use std::io;
use std::ops::Range;
use std::os::fd::RawFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::{Mutex, MutexGuard};

use super::chance;
use super::machine::{Machine, PAGE};
use super::process::Process;
use super::ring::{Ready, SimRing};
use crate::format::FRAME_BYTES;
use crate::uring::{Disk, IoMode, LocalFile, Ring};

#[derive(Clone)]
pub struct SimDisk {
    pub machine: Arc<Mutex<Machine>>,
    pub process: Arc<Process>,
    /// The readiness flag of each ring that has been made, for whoever drives it.
    pub rings: Arc<Mutex<Vec<Arc<Ready>>>>,
}

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

impl SimDisk {
    pub fn new(machine: &Arc<Mutex<Machine>>, process: &Arc<Process>) -> Self {
        Self {
            machine: Arc::clone(machine),
            process: Arc::clone(process),
            rings: Arc::default(),
        }
    }

    /// Ends the process, which closes its files.
    pub fn kill(&self) {
        self.process.die_after(0);
        self.machine.lock().process_died();
    }

    fn call(&self) -> io::Result<MutexGuard<'_, Machine>> {
        if !self.process.step() {
            return Err(io::Error::other("the process is dead"));
        }
        Ok(self.machine.lock())
    }

    pub fn is_cache(&self, inode: usize) -> bool {
        self.machine.lock().find("/state/cache/frames") == Some(inode)
    }

    /// May damage the cache's frames just before `bytes` of them are read. No guest may notice.
    fn wear_cache(&self, inode: usize, bytes: Range<usize>) {
        let weather = &self.process.weather;
        let mut machine = self.machine.lock();
        let frames = machine.inode(inode);
        if weather.strikes("failed writeback of the cache") {
            frames.fail_writeback();
        }
        if weather.strikes("rot in the cache") && bytes.end <= frames.len() {
            frames.flip_bit(fastrand::usize(bytes));
        }
        // The kernel writes pages back unasked, so a later failure uncovers older frames.
        if chance(0.1) {
            frames.sync(u64::MAX);
        }
    }

    pub fn read(&self, inode: usize, out: &mut [u8], offset: u64) -> io::Result<()> {
        if !self.process.is_dead() && self.is_cache(inode) {
            self.wear_cache(inode, offset as usize..offset as usize + out.len());
        }
        self.call()?.inode(inode).read(out, offset as usize)
    }

    pub fn write(&self, inode: usize, data: &[u8], offset: u64) -> io::Result<()> {
        self.call()?.write(inode, data, offset as usize)
    }

    /// Syncs the writes up to and including number `covers`.
    pub fn sync(&self, inode: usize, covers: u64, fails: bool) -> io::Result<()> {
        let mut machine = self.call()?;
        if fails {
            machine.inode(inode).fail_sync();
            return Err(io::Error::other("the disk failed a sync"));
        }
        machine.inode(inode).sync(covers);
        Ok(())
    }
}

impl Disk for SimDisk {
    fn open(&self, path: &Path, _: IoMode) -> io::Result<Arc<dyn LocalFile>> {
        let inode = self.call()?.open(text(path))?;
        Ok(Arc::new(SimFile {
            disk: self.clone(),
            inode,
            holds_lock: false.into(),
        }))
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        Ok(self.call()?.list(text(folder)))
    }

    fn create_folder(&self, folder: &Path) -> io::Result<()> {
        self.call()
            .map(|mut machine| machine.create_folder(text(folder)))
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        if self.process.weather.strikes("failed sync of a folder") {
            return Err(io::Error::other("the disk failed a sync"));
        }
        self.call()
            .map(|mut machine| machine.sync_folder(text(folder)))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.call()
            .map(|mut machine| machine.rename(text(from), text(to)))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.call().map(|mut machine| machine.remove(text(path)))
    }

    fn boot_id(&self) -> Option<String> {
        Some(self.machine.lock().boot.to_string())
    }

    fn ring(&self) -> io::Result<Box<dyn Ring>> {
        let ring = SimRing::new(self);
        self.rings.lock().push(Arc::clone(&ring.ready));
        Ok(Box::new(ring))
    }
}

struct SimFile {
    disk: SimDisk,
    inode: usize,
    holds_lock: AtomicBool,
}

impl LocalFile for SimFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        // A single page that cannot be read is a bad sector, which may justify a refusal.
        if buffer.len() > PAGE && self.disk.process.weather.strikes("failed read") {
            return Err(io::Error::other("the disk failed a read"));
        }
        self.disk.read(self.inode, buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.disk.write(self.inode, data, offset)
    }

    fn sync(&self) -> io::Result<()> {
        let due = {
            let left = &mut self.disk.machine.lock().syncs_before_failure;
            std::mem::replace(left, left.and_then(|syncs| syncs.checked_sub(1))) == Some(0)
        };
        let fails = due || self.disk.process.weather.strikes("failed blocking sync");
        self.disk.sync(self.inode, u64::MAX, fails)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.call()?.inode(self.inode).len() as u64)
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.disk.call()?.inode(self.inode).set_size(size as usize);
        Ok(())
    }

    fn allocate(&self, size: u64) -> io::Result<()> {
        self.disk.call()?.allocate(self.inode, size as usize)
    }

    fn free_and_total(&self) -> Option<(u64, u64)> {
        let machine = self.disk.machine.lock();
        Some((machine.free()? as u64, machine.capacity? as u64))
    }

    fn punch(&self, range: Range<u64>) -> io::Result<()> {
        // The end of a short frame shares its page with the start of the range.
        let partial = range.start.next_multiple_of(PAGE as u64) - range.start;
        if partial > 0 {
            self.write_at(&vec![0; partial as usize], range.start)?;
        }
        let mut machine = self.disk.call()?;
        let (before, pages) = (
            machine.free(),
            (range.start as usize).div_ceil(PAGE)..range.end as usize / PAGE,
        );
        machine.inode(self.inode).punch(pages);
        let is_whole_slot = range.start.is_multiple_of(FRAME_BYTES as u64);
        let freed = is_whole_slot && machine.free() > before;
        self.disk
            .process
            .weather
            .count("cache gave space back", freed.into());
        Ok(())
    }

    fn try_lock(&self) -> io::Result<bool> {
        let taken = !std::mem::replace(&mut self.disk.call()?.inode(self.inode).locked, true);
        self.holds_lock.fetch_or(taken, SeqCst);
        Ok(taken)
    }

    fn descriptor(&self, _: bool) -> RawFd {
        self.inode.try_into().unwrap()
    }
}

impl Drop for SimFile {
    fn drop(&mut self) {
        if !self.disk.process.is_dead() {
            let mut machine = self.disk.machine.lock();
            let inode = machine.inode(self.inode);
            inode.handles -= 1;
            inode.locked &= !self.holds_lock.load(SeqCst);
        }
    }
}
