//! Reads a log's files, and judges what they hold. It neither deletes nor erases.
//!
//! Every page of every file is tried as the start of a record, so the order of the files and the
//! state of old records do not matter. These calls block.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::MAX_RECORD_BYTES;
use crate::format::cast::to_usize;
use crate::format::log::{
    Nonce, PAGE_BYTES, RecordHeader, is_erased, record_len, starts_like_a_record,
};
use crate::format::{FormatError, LogSeq};
use crate::uring::{Disk, IoMode, LocalFile};

/// No segment is larger. Whatever else is in the folder is not read into memory.
const MAX_FILE_BYTES: u64 = 64 << 20;
/// A page that fails fewer times than this is not taken for a bad sector.
const PAGE_READ_TRIES: usize = 4;

pub struct ScannedFile {
    pub path: PathBuf,
    pub file: Arc<dyn LocalFile>,
    pub len: u64,
    /// Absent if neither its header nor its first record can be read.
    pub nonce: Option<Nonce>,
    /// The offsets of the pages that the disk would not give.
    pub bad_pages: Vec<u64>,
    /// The offsets of the records that an earlier replay erased.
    pub erased: Vec<u64>,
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
        let (mut scan, mut bytes) = (Self::default(), Vec::new());
        for name in disk.list(folder)? {
            let path = folder.join(name);
            let file = disk.open(&path, mode)?;
            let bad_pages = read_all(&*file, &mut bytes)?;
            let nonce = nonce_of(&path, &bytes)?;
            let mut erased = Vec::new();
            let newest = match nonce {
                Some(nonce) => scan.find_records(nonce, &bytes, &mut erased)?,
                None => None,
            };
            // A header is synced before its file gets a record, so no power cut explains this.
            // The header's own magic is one bit away from a record's.
            let mut pages = bytes.chunks(PAGE_BYTES).skip(1);
            if nonce.is_none() && pages.any(starts_like_a_record) {
                scan.unverifiable.get_or_insert_with(|| path.clone());
            }
            scan.files.push(ScannedFile {
                path,
                file,
                len: bytes.len() as u64,
                nonce,
                bad_pages,
                erased,
                newest,
            });
        }
        Ok(scan)
    }

    /// Adds the records of the next file, and returns the highest number among them.
    fn find_records(
        &mut self,
        nonce: Nonce,
        bytes: &[u8],
        erased: &mut Vec<u64>,
    ) -> io::Result<Option<LogSeq>> {
        let (mut offset, mut newest) = (PAGE_BYTES, None);
        while offset < bytes.len() {
            let Some(header) = known(RecordHeader::open(nonce, &bytes[offset..]))? else {
                erased.extend(is_erased(&bytes[offset..]).then_some(offset as u64));
                offset += PAGE_BYTES;
                continue;
            };
            let record = FoundRecord {
                header,
                file: self.files.len(),
                offset: offset as u64,
            };
            offset += record.len();
            newest = newest.max(Some(record.header.seq));
            self.records.insert(record.header.seq, record);
        }
        Ok(newest)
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
        let mut bytes = Vec::new();
        for (number, scanned) in self.files.iter().enumerate() {
            read_all(&*scanned.file, &mut bytes)?;
            let copy = disk.open(&folder.join(number.to_string()), IoMode::Buffered)?;
            copy.write_at(&bytes, 0)?;
            copy.sync()?;
        }
        disk.sync_folder(folder)
    }
}

fn nonce_of(path: &Path, bytes: &[u8]) -> io::Result<Option<Nonce>> {
    if let Some(nonce) = known(Nonce::decode(bytes))? {
        return Ok(Some(nonce));
    }
    let nonce = bytes.get(PAGE_BYTES..).and_then(Nonce::from_record);
    if nonce.is_some() {
        let path = path.display();
        tracing::warn!(%path, "a log segment's header is damaged; its records are read without it");
    }
    Ok(nonce)
}

/// Reads a file, with zeros for the pages that cannot be read. Returns the offsets of those.
fn read_all(file: &dyn LocalFile, bytes: &mut Vec<u8>) -> io::Result<Vec<u64>> {
    bytes.resize(to_usize(file.size()?.min(MAX_FILE_BYTES)), 0);
    Ok(read_pages(file, bytes, 0))
}

/// Reads whole pages, with zeros for those that cannot be read. Returns the offsets of those.
pub fn read_pages(file: &dyn LocalFile, bytes: &mut [u8], start: u64) -> Vec<u64> {
    let mut bad_pages = Vec::new();
    if file.read_at(bytes, start).is_err() {
        for (offset, page) in (start..)
            .step_by(PAGE_BYTES)
            .zip(bytes.chunks_mut(PAGE_BYTES))
        {
            if (0..PAGE_READ_TRIES).all(|_| file.read_at(page, offset).is_err()) {
                page.fill(0);
                bad_pages.push(offset);
            }
        }
    }
    bad_pages
}

/// `None` for bytes that are not what was looked for, but an error for a newer format: treating
/// that as absent would lose its writes.
fn known<T>(decoded: Result<T, FormatError>) -> io::Result<Option<T>> {
    match decoded {
        Err(newer @ FormatError::Newer { .. }) => Err(io::Error::other(newer)),
        other => Ok(other.ok()),
    }
}
