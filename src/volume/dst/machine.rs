//! One machine's file system, which keeps only what was synced, and may be small or have bad sectors.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use tokio::time::Instant;

use super::chance;

pub const PAGE: usize = 4096;
const SECTOR: usize = 512;
static ZEROS: [u8; PAGE] = [0; PAGE];

/// A sparse file. Copies share their pages, so a sync or a power cut moves no data.
#[derive(Clone, Default)]
struct Pages {
    len: usize,
    pages: Vec<Option<Arc<[u8]>>>,
}

impl Pages {
    fn get(&self, page: usize) -> Option<&Arc<[u8]>> {
        self.pages.get(page)?.as_ref()
    }

    fn bytes(&self, page: usize) -> &[u8] {
        self.get(page).map_or(&ZEROS[..], |bytes| &bytes[..])
    }

    fn set(&mut self, page: usize, bytes: Option<Arc<[u8]>>) {
        self.pages.resize(self.pages.len().max(page + 1), None);
        self.pages[page] = bytes;
    }

    fn write(&mut self, page: usize, at: usize, data: &[u8]) {
        let bytes = if data.len() == PAGE {
            data.into()
        } else {
            let old = self.bytes(page);
            [&old[..at], data, &old[at + data.len()..]].concat().into()
        };
        self.set(page, Some(bytes));
    }
}

/// Splits a transfer by page: the page, the offset in it, and the part of the transfer.
fn by_page(offset: usize, len: usize) -> impl Iterator<Item = (usize, usize, Range<usize>)> {
    (offset / PAGE..(offset + len).div_ceil(PAGE)).map(move |page| {
        let (start, end) = (
            (page * PAGE).max(offset),
            ((page + 1) * PAGE).min(offset + len),
        );
        (page, start % PAGE, start - offset..end - offset)
    })
}

#[derive(Clone, Default)]
pub struct Inode {
    cached: Pages,
    durable: Pages,
    /// Pages that differ on the platter, and the write that last changed each.
    dirty: BTreeMap<usize, u64>,
    /// Pages that cannot be read until they are written again.
    bad: BTreeSet<usize>,
    /// This many pages at the start take space, written or not.
    reserved: usize,
    pub handles: usize,
    pub locked: bool,
}

impl Inode {
    pub fn len(&self) -> usize {
        self.cached.len
    }

    fn takes_space(&self, page: usize) -> bool {
        page < self.reserved || self.cached.get(page).is_some()
    }

    fn pages_taken(&self) -> usize {
        self.reserved
            + self
                .cached
                .pages
                .iter()
                .skip(self.reserved)
                .flatten()
                .count()
    }

    pub fn read(&self, out: &mut [u8], offset: usize) -> io::Result<()> {
        if offset + out.len() > self.len() {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        for (page, at, part) in by_page(offset, out.len()) {
            if self.bad.contains(&page) {
                return Err(io::Error::other("a bad sector"));
            }
            let bytes = &self.cached.bytes(page)[at..at + part.len()];
            out[part].copy_from_slice(bytes);
        }
        Ok(())
    }

    pub fn punch(&mut self, pages: Range<usize>) {
        for page in pages.start..pages.end.min(self.cached.pages.len()) {
            if self.cached.pages[page].take().is_some() {
                self.dirty.insert(page, 0);
            }
        }
    }

    pub fn set_size(&mut self, len: usize) {
        let (page, at) = (len / PAGE, len % PAGE);
        if at > 0 && len < self.len() && self.cached.get(page).is_some() {
            self.cached.write(page, at, &ZEROS[at..]);
            self.dirty.insert(page, 0);
        }
        self.punch(len.div_ceil(PAGE)..usize::MAX);
        self.reserved = self.reserved.min(len.div_ceil(PAGE));
        self.cached.len = len;
    }

    /// Syncs the writes up to and including number `covers`.
    pub fn sync(&mut self, covers: u64) {
        self.durable.len = self.cached.len;
        for (page, _) in self.dirty.extract_if(.., |_, write| *write <= covers) {
            self.durable.set(page, self.cached.get(page).cloned());
        }
    }

    /// Marks every page clean without writing it, as Linux does when a sync fails.
    pub fn fail_sync(&mut self) {
        self.dirty.clear();
    }

    /// The writeback of some dirty pages fails, and memory pressure then drops them. They read as
    /// what their blocks held before. Returns how many there were.
    pub fn fail_writeback(&mut self) -> u64 {
        let failed: Vec<_> = self.dirty.extract_if(.., |_, _| chance(0.5)).collect();
        for &(page, _) in &failed {
            let before = self.durable.bytes(page).into();
            self.cached.set(page, Some(before));
        }
        failed.len() as u64
    }

    fn cut_power(&mut self, kept: f64) {
        for page in std::mem::take(&mut self.dirty).into_keys() {
            let mut torn = self.durable.bytes(page).to_vec();
            for at in (0..PAGE).step_by(SECTOR).filter(|_| chance(kept)) {
                torn[at..at + SECTOR].copy_from_slice(&self.cached.bytes(page)[at..at + SECTOR]);
                self.durable.len = self.cached.len;
            }
            self.durable.set(page, Some(torn.into()));
        }
        self.durable.pages.truncate(self.durable.len.div_ceil(PAGE));
        self.reserved = self.reserved.min(self.durable.len.div_ceil(PAGE));
        self.cached.clone_from(&self.durable);
    }

    /// Flips a bit in the page cache and on the platter.
    pub fn flip_bit(&mut self, offset: usize) {
        let (page, at, bit) = (offset / PAGE, offset % PAGE, 1 << fastrand::u8(..8));
        for pages in [&mut self.cached, &mut self.durable] {
            let flipped = pages.bytes(page)[at] ^ bit;
            pages.write(page, at, &[flipped]);
        }
    }

    pub fn spoil_sector(&mut self, offset: usize) {
        self.bad.insert(offset / PAGE);
    }

    /// As marginal sectors may, they give what they held before.
    pub fn recover_sectors(&mut self) {
        self.bad.clear();
    }
}

fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

/// The rest of `path`, if it is `top` or lies under it.
fn below<'a>(path: &'a str, top: &str) -> Option<&'a str> {
    (path.strip_prefix(top)).filter(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// Paths, each with its inode, or `None` for a folder.
type Entries = BTreeMap<String, Option<usize>>;

#[derive(Clone)]
pub struct Machine {
    inodes: BTreeMap<usize, Inode>,
    last_inode: usize,
    entries: Entries,
    durable_entries: Entries,
    pub writes: u64,
    pub boot: u64,
    /// In bytes. Without one, the file system does not tell how full it is.
    pub capacity: Option<usize>,
    /// Until then, something else has taken all that is free.
    pub full_until: Option<Instant>,
    /// While it is full, even an overwrite always fails, as on btrfs.
    pub copy_on_write: bool,
    /// This many blocking syncs of files succeed, and the next one fails.
    pub syncs_before_failure: Option<u32>,
}

impl Default for Machine {
    fn default() -> Self {
        Self {
            inodes: BTreeMap::new(),
            last_inode: 0,
            entries: Entries::new(),
            durable_entries: Entries::new(),
            writes: 0,
            boot: fastrand::u64(..),
            capacity: None,
            full_until: None,
            copy_on_write: false,
            syncs_before_failure: None,
        }
    }
}

impl Machine {
    pub fn process_died(&mut self) {
        for inode in self.inodes.values_mut() {
            (inode.handles, inode.locked) = (0, false);
        }
    }

    /// Each unsynced sector, and each folder's unsynced changes, may or may not have been kept.
    pub fn cut_power(&mut self) {
        self.boot = fastrand::u64(..);
        let kept = [0.0, 0.5, 0.95, 1.0][fastrand::usize(..4)];
        self.inodes
            .values_mut()
            .for_each(|inode| inode.cut_power(kept));
        let folders = self.entries.iter().filter(|(_, inode)| inode.is_none());
        for folder in folders.map(|(path, _)| path.clone()).collect::<Vec<_>>() {
            if chance(kept) {
                self.sync_folder(&folder);
            }
        }
        // A folder sorts before what is in it.
        self.entries.clear();
        for (path, inode) in &self.durable_entries {
            if parent(path).is_empty() || self.entries.contains_key(parent(path)) {
                self.entries.insert(path.clone(), *inode);
            }
        }
        self.durable_entries.clone_from(&self.entries);
    }

    pub fn inode(&mut self, inode: usize) -> &mut Inode {
        self.inodes.get_mut(&inode).unwrap()
    }

    pub fn find(&self, path: &str) -> Option<usize> {
        *self.entries.get(path)?
    }

    /// The files at any depth under a folder, or the file that `top` is.
    pub fn files(&self, top: &str) -> Vec<usize> {
        let under = self
            .entries
            .iter()
            .filter(|(path, _)| below(path, top).is_some());
        under.filter_map(|(_, inode)| *inode).collect()
    }

    pub fn open(&mut self, path: &str) -> io::Result<usize> {
        if !self.entries.contains_key(parent(path)) {
            return Err(ErrorKind::NotFound.into());
        }
        let inode = self.find(path).unwrap_or_else(|| {
            self.last_inode += 1;
            self.entries.insert(path.into(), Some(self.last_inode));
            self.last_inode
        });
        self.inodes.entry(inode).or_default().handles += 1;
        Ok(inode)
    }

    pub fn list(&self, folder: &str) -> Vec<String> {
        let names = (self.entries.keys()).filter_map(|path| below(path, folder)?.strip_prefix('/'));
        names
            .filter(|name| !name.contains('/'))
            .map(String::from)
            .collect()
    }

    pub fn create_folder(&mut self, folder: &str) {
        if !folder.is_empty() && self.entries.insert(folder.into(), None).is_none() {
            self.create_folder(parent(folder));
            self.sync_folder(parent(folder));
        }
    }

    pub fn sync_folder(&mut self, folder: &str) {
        let inside = |path: &str| path.starts_with(folder) && parent(path) == folder;
        self.durable_entries.retain(|path, _| !inside(path));
        let now = self.entries.iter().filter(|(path, _)| inside(path));
        (self.durable_entries).extend(now.map(|(path, inode)| (path.clone(), *inode)));
    }

    pub fn rename(&mut self, from: &str, to: &str) {
        let is_moved = |path: &String, _: &mut _| below(path, from).is_some();
        let moved: Vec<_> = self.entries.extract_if(.., is_moved).collect();
        for (path, inode) in moved {
            self.entries
                .insert(format!("{to}{}", &path[from.len()..]), inode);
        }
    }

    pub fn remove(&mut self, top: &str) {
        self.entries.retain(|path, _| below(path, top).is_none());
        let entries = self.entries.values().chain(self.durable_entries.values());
        let named: Vec<usize> = entries.flatten().copied().collect();
        self.inodes
            .retain(|number, inode| inode.handles > 0 || named.contains(number));
    }

    /// In bytes. A file that has been removed takes space for as long as it is open.
    pub fn free(&self) -> Option<usize> {
        let capacity = self.capacity?;
        let named: Vec<usize> = self.entries.values().flatten().copied().collect();
        let present =
            (self.inodes.iter()).filter(|(n, inode)| inode.handles > 0 || named.contains(n));
        let taken: usize = present.map(|(_, inode)| inode.pages_taken()).sum();
        Some(capacity.saturating_sub(taken * PAGE))
    }

    fn is_filled(&self) -> bool {
        self.full_until.is_some_and(|until| until > Instant::now())
    }

    fn require_room(&self, inode: usize, pages: Range<usize>) -> io::Result<()> {
        if self.capacity.is_some() {
            let new = pages
                .filter(|&page| !self.inodes[&inode].takes_space(page))
                .count();
            if new > 0 && self.free() < Some(new * PAGE) {
                return Err(ErrorKind::StorageFull.into());
            }
        }
        Ok(())
    }

    pub fn allocate(&mut self, inode: usize, len: usize) -> io::Result<()> {
        if self.is_filled() {
            return Err(ErrorKind::StorageFull.into());
        }
        self.require_room(inode, 0..len.div_ceil(PAGE))?;
        let inode = self.inode(inode);
        inode.reserved = inode.reserved.max(len.div_ceil(PAGE));
        inode.cached.len = inode.cached.len.max(len);
        Ok(())
    }

    pub fn write(&mut self, inode: usize, data: &[u8], offset: usize) -> io::Result<()> {
        // Preallocation usually saves a write from a full disk, but not on every file system.
        if self.is_filled() && (self.copy_on_write || chance(0.2)) {
            return Err(ErrorKind::StorageFull.into());
        }
        self.require_room(inode, offset / PAGE..(offset + data.len()).div_ceil(PAGE))?;
        self.writes += 1;
        let (write, inode) = (self.writes, self.inode(inode));
        for (page, at, part) in by_page(offset, data.len()) {
            inode.cached.write(page, at, &data[part]);
            inode.dirty.insert(page, write);
            inode.bad.remove(&page);
        }
        inode.cached.len = inode.cached.len.max(offset + data.len());
        Ok(())
    }
}
