//! Reads a log's files, and judges what they hold. It neither deletes nor erases.
//!
//! Every page of every file is tried as the start of a record, so the order of the files and the
//! state of old records do not matter. These calls block.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::MAX_RECORD_BYTES;
use super::checksums::SegmentChecksums;
use super::window::Window;
use crate::format::log::{
    Nonce, PAGE_BYTES, RecordHeader, is_erased, record_len, starts_like_a_record,
};
use crate::format::{FormatError, LogSeq};
use crate::uring::{Disk, IoMode, LocalFile};

/// No segment is larger. Whatever else is in the folder is read only this far.
const MAX_FILE_BYTES: u64 = 64 << 20;

pub struct ScannedFile {
    pub path: PathBuf,
    pub file: Arc<dyn LocalFile>,
    pub len: u64,
    /// Absent if neither its header nor its first record can be read.
    pub nonce: Option<Nonce>,
    /// The offsets of the pages that the disk would not give.
    pub bad_pages: BTreeSet<u64>,
    /// The offsets of the records that an earlier replay erased.
    pub erased: Vec<u64>,
    pub checksums: SegmentChecksums,
    newest: Option<LogSeq>,
}

impl ScannedFile {
    /// Makes its bad pages what they were taken for. One that could be read again would otherwise
    /// bring back a record whose number has been reused.
    pub fn overwrite_bad_pages(&self) -> io::Result<()> {
        for &offset in &self.bad_pages {
            let header = self.nonce.filter(|_| offset == 0);
            let page = header.map_or_else(|| vec![0; PAGE_BYTES], Nonce::encode);
            self.file.write_at(&page, offset)?;
        }
        match self.bad_pages.is_empty() {
            true => Ok(()),
            false => self.file.sync(),
        }
    }
}

pub struct FoundRecord {
    pub header: RecordHeader,
    /// An index into the scanned files.
    pub file: usize,
    pub offset: u64,
}

impl FoundRecord {
    pub fn len(&self) -> usize {
        record_len(self.header.data_bytes())
    }
}

#[derive(Default)]
pub struct Scan {
    pub files: Vec<ScannedFile>,
    /// Every intact record, whether or not the store has it.
    pub records: BTreeMap<LogSeq, FoundRecord>,
    /// The first file that has records, none of which can be verified.
    unverifiable: Option<PathBuf>,
}

impl Scan {
    pub fn of(disk: &dyn Disk, folder: &Path, mode: IoMode) -> io::Result<Self> {
        let mut scan = Self::default();
        for name in disk.list(folder)? {
            let path = folder.join(name);
            let file = disk.open(&path, mode)?;
            let mut window = Window::new(&*file, file.size()?.min(MAX_FILE_BYTES));
            let mut scanned = ScannedFile {
                nonce: nonce_of(&path, &mut window)?,
                path,
                file: Arc::clone(&file),
                len: window.file_len,
                bad_pages: BTreeSet::new(),
                erased: Vec::new(),
                checksums: SegmentChecksums::new(window.file_len),
                newest: None,
            };
            if let Some(nonce) = scanned.nonce {
                scan.find_records(nonce, &mut window, &mut scanned)?;
            } else if has_records(&mut window) {
                // A header is synced before its file gets a record, so no power cut explains this.
                scan.unverifiable
                    .get_or_insert_with(|| scanned.path.clone());
            }
            scanned.bad_pages = window.bad_pages;
            scan.files.push(scanned);
        }
        Ok(scan)
    }

    /// Adds the records of the next file.
    fn find_records(
        &mut self,
        nonce: Nonce,
        window: &mut Window,
        scanned: &mut ScannedFile,
    ) -> io::Result<()> {
        let mut offset = PAGE_BYTES as u64;
        while offset < window.file_len {
            let mut bytes = window.at(offset, PAGE_BYTES);
            let mut opened = RecordHeader::open(nonce, bytes);
            if opened == Err(FormatError::Truncated) {
                bytes = window.at(offset, MAX_RECORD_BYTES);
                opened = RecordHeader::open(nonce, bytes);
            }
            let Some(header) = known(opened)? else {
                scanned.erased.extend(is_erased(bytes).then_some(offset));
                offset += PAGE_BYTES as u64;
                continue;
            };
            let record = FoundRecord {
                header,
                file: self.files.len(),
                offset,
            };
            let whole = &bytes[..record.len().min(bytes.len())];
            scanned.checksums.note_record(offset, whole);
            offset += record.len() as u64;
            scanned.newest = scanned.newest.max(Some(record.header.seq));
            self.records.insert(record.header.seq, record);
        }
        Ok(())
    }

    /// The last record of the unbroken run after `stored`.
    pub fn end_of_run(&self, stored: LogSeq) -> LogSeq {
        let mut last = stored;
        while self.records.contains_key(&last.next()) {
            last = last.next();
        }
        last
    }

    /// Why the run after `stored` may lack writes that were promised, as opposed to the torn end
    /// of a power cut. `durable` is a record that is known to have been flushed.
    pub fn damage(&self, stored: LogSeq, durable: LogSeq) -> Option<String> {
        let last = self.end_of_run(stored);
        let next = last.next();
        let mut later = self.records.range(next..).map(|(_, record)| record);
        if durable > last || later.any(|record| record.header.durable > last) {
            return Some(format!("record {next} was flushed, and cannot be read"));
        }
        if let Some(path) = &self.unverifiable {
            return Some(format!("the start of {} cannot be read", path.display()));
        }
        let hides_next = |(index, file): &(usize, &ScannedFile)| {
            let before = self.records.get(&last).filter(|r| r.file == *index);
            let start = before.map_or(PAGE_BYTES as u64, |r| r.offset + r.len() as u64);
            let place = start..start + MAX_RECORD_BYTES as u64;
            file.newest.is_none_or(|newest| newest >= last)
                && file.bad_pages.iter().any(|page| place.contains(page))
        };
        let (_, file) = self.files.iter().enumerate().find(hides_next)?;
        let path = file.path.display();
        Some(format!(
            "{path} has a bad sector where record {next} may be"
        ))
    }

    /// The last daemon may have left records in the page cache only, and if a sync of them failed,
    /// the kernel no longer counts them as dirty. So they are written again, and then synced.
    pub fn make_durable(&self) -> io::Result<()> {
        let durable = self.records.values().map(|r| r.header.durable).max();
        let (mut bytes, mut last_file) = (Vec::new(), None);
        for (_, record) in self.records.range(durable.unwrap_or_default().next()..) {
            let ScannedFile { file, nonce, .. } = &self.files[record.file];
            // A reused segment's header is synced with its records. The first of those may count as
            // durable only because the store has it.
            let is_next_file = last_file.replace(record.file) != Some(record.file);
            if let Some(nonce) = nonce.filter(|_| is_next_file) {
                file.write_at(&nonce.encode(), 0)?;
            }
            bytes.resize(record.len(), 0);
            file.read_at(&mut bytes, record.offset)?;
            // The kernel may have dropped a page since the scan, and read back an older one.
            if let Some(nonce) = *nonce {
                RecordHeader::open(nonce, &bytes).map_err(io::Error::other)?;
            }
            file.write_at(&bytes, record.offset)?;
        }
        (self.files.iter()).try_for_each(|scanned| scanned.file.sync())
    }

    /// Copies all that can be read into a new folder, durably. A copy that fails is removed: on a
    /// full disk, it would keep the room that other logs need.
    pub fn copy_to(&self, disk: &dyn Disk, folder: &Path) -> io::Result<()> {
        (self.copy_files(disk, folder)).inspect_err(|_| drop(disk.remove(folder)))
    }

    fn copy_files(&self, disk: &dyn Disk, folder: &Path) -> io::Result<()> {
        disk.create_folder(folder)?;
        for (number, scanned) in self.files.iter().enumerate() {
            let copy = disk.open(&folder.join(number.to_string()), IoMode::Buffered)?;
            let mut window = Window::new(&*scanned.file, scanned.len);
            let mut offset = 0;
            while offset < scanned.len {
                let bytes = window.at(offset, PAGE_BYTES);
                copy.write_at(bytes, offset)?;
                offset += bytes.len() as u64;
            }
            copy.sync()?;
        }
        disk.sync_folder(folder)
    }
}

/// The segment's header is skipped, since its magic is one bit away from a record's.
fn has_records(window: &mut Window) -> bool {
    let mut offsets = window.record_pages();
    offsets.any(|offset| starts_like_a_record(window.at(offset, PAGE_BYTES)))
}

fn nonce_of(path: &Path, window: &mut Window) -> io::Result<Option<Nonce>> {
    if let Some(nonce) = known(Nonce::decode(window.at(0, PAGE_BYTES)))? {
        return Ok(Some(nonce));
    }
    let nonce = Nonce::from_record(window.at(PAGE_BYTES as u64, MAX_RECORD_BYTES));
    if nonce.is_some() {
        let path = path.display();
        tracing::warn!(%path, "a log segment's header is damaged; its records are read without it");
    }
    Ok(nonce)
}

/// `None` for bytes that are not what was looked for, but an error for a newer format: treating
/// that as absent would lose its writes.
fn known<T>(decoded: Result<T, FormatError>) -> io::Result<Option<T>> {
    match decoded {
        Err(newer @ FormatError::Newer { .. }) => Err(io::Error::other(newer)),
        other => Ok(other.ok()),
    }
}
