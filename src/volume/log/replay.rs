//! Opens a log, and takes up the writes that the store does not have yet.
//!
//! Every page of every file is tried as the start of a record, so the order of the files and the
//! state of old records do not matter. The unbroken run after the store's last record is kept. What
//! lies beyond a gap was never flushed; it is erased, because its numbers are about to be reused.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::segments::Pool;
use super::{Log, Record, Segment, State};
use crate::format::log::{Nonce, PAGE_BYTES, RecordHeader, record_len};
use crate::format::{FormatError, LogSeq, Name};
use crate::uring::{IoMode, LocalFile, blocking};
use crate::volume::disk::Maps;
use crate::volume::{Error, Host, Result};

/// No segment is larger. Whatever else is in the folder is not read into memory.
const MAX_FILE_BYTES: u64 = 64 << 20;

struct Scanned {
    path: PathBuf,
    file: Arc<dyn LocalFile>,
    nonce: Nonce,
}

struct Found {
    header: RecordHeader,
    /// An index into the scanned files.
    file: usize,
    offset: u64,
}

impl Log {
    /// `stored` is the last record that the store has. With `salvage`, the volume's name, a damaged
    /// log is copied aside instead of refused; the copy's path is returned.
    pub async fn open(
        host: &Arc<Host>,
        folder: PathBuf,
        maps: Arc<RwLock<Maps>>,
        stored: LogSeq,
        salvage: Option<Name>,
    ) -> Result<(Arc<Self>, Option<PathBuf>)> {
        let log = Arc::new(Self {
            host: Arc::clone(host),
            folder,
            maps,
            state: Mutex::default(),
            written: stored.0.into(),
            durable: stored.0.into(),
            stored: stored.0.into(),
            dead: false.into(),
            pool: Default::default(),
            segments_wanted: Default::default(),
            batch_ready: Default::default(),
        });
        let replaying = Arc::clone(&log);
        let (pool, salvaged) = blocking(move || replaying.replay(salvage)).await?;
        *log.pool.lock().await = pool;
        Ok((log, salvaged))
    }

    fn replay(&self, salvage: Option<Name>) -> Result<(Pool, Option<PathBuf>)> {
        let local = Error::local(&self.folder);
        self.host.disk.create_folder(&self.folder).map_err(&local)?;
        let (files, mut found) = self.scan()?;
        let mut run = Vec::new();
        let mut last = self.stored();
        while let Some(record) = found.remove(&last.next()) {
            last = record.header.seq;
            run.push(record);
        }

        let mut salvaged = None;
        if found.values().any(|record| record.header.durable > last) {
            let Some(volume) = salvage else {
                return Err(Error::LogDamaged {
                    path: self.folder.clone(),
                    cause: format!("record {} was flushed, and cannot be read", last.next()),
                });
            };
            salvaged = Some(self.copy_aside(&volume, &files).map_err(&local)?);
        }
        let erase = |record: &Found| {
            files[record.file]
                .file
                .write_at(&[0; PAGE_BYTES], record.offset)
        };
        found.values().try_for_each(erase).map_err(&local)?;
        rewrite_unsynced(&files, &run).map_err(&local)?;
        (files.iter().try_for_each(|scanned| scanned.file.sync())).map_err(&local)?;

        let pool = self.take_up(files, run).map_err(&local)?;
        Ok((pool, salvaged))
    }

    /// The files, and every intact record in them that the store does not have.
    fn scan(&self) -> Result<(Vec<Scanned>, BTreeMap<LogSeq, Found>)> {
        let (disk, mut bytes) = (&self.host.disk, Vec::new());
        let (mut files, mut found) = (Vec::new(), BTreeMap::new());
        for name in disk
            .list(&self.folder)
            .map_err(Error::local(&self.folder))?
        {
            let path = self.folder.join(name);
            let file = (disk.open(&path, self.host.tuning.log_mode))
                .and_then(|file| read_all(&*file, &mut bytes).map(|()| file))
                .map_err(Error::local(&path))?;
            // A file without a header was never synced, so it holds nothing that was promised.
            let nonce = known(&path, Nonce::decode(&bytes))?;
            let mut offset = PAGE_BYTES;
            while let Some(nonce) = nonce
                && offset < bytes.len()
            {
                let Some(header) = known(&path, RecordHeader::open(nonce, &bytes[offset..]))?
                else {
                    offset += PAGE_BYTES;
                    continue;
                };
                let (seq, len) = (header.seq, record_len(header.data_bytes()));
                if seq > self.stored() {
                    let (file, offset) = (files.len(), offset as u64);
                    found.insert(
                        seq,
                        Found {
                            header,
                            file,
                            offset,
                        },
                    );
                }
                offset += len;
            }
            let nonce = nonce.unwrap_or(Nonce(0));
            files.push(Scanned { path, file, nonce });
        }
        Ok((files, found))
    }

    fn copy_aside(&self, volume: &Name, files: &[Scanned]) -> io::Result<PathBuf> {
        let (disk, aside) = (&self.host.disk, self.host.aside_folder(volume)?);
        disk.create_folder(&aside)?;
        let mut bytes = Vec::new();
        for (number, scanned) in files.iter().enumerate() {
            read_all(&*scanned.file, &mut bytes)?;
            let copy = disk.open(&aside.join(number.to_string()), IoMode::Buffered)?;
            copy.write_at(&bytes, 0)?;
            copy.sync()?;
        }
        disk.sync_folder(&aside)?;
        let path = aside.display();
        tracing::error!(%volume, %path, "the write log is damaged; a copy was set aside");
        Ok(aside)
    }

    /// Publishes the run, and makes a pool of the files that are of use.
    fn take_up(&self, files: Vec<Scanned>, run: Vec<Found>) -> io::Result<Pool> {
        let mut pool = Pool::default();
        let mut unused: BTreeMap<usize, Scanned> = files.into_iter().enumerate().collect();
        let mut adopt = |Scanned { path, file, nonce }| {
            let number = pool.next_number;
            pool.next_number += 1;
            let segment = Arc::new(Segment {
                number,
                path,
                file,
                nonce,
            });
            pool.segments.push(Arc::clone(&segment));
            segment
        };
        let state: &mut State = &mut self.state.lock();
        // A file is filled once and then left, so its records are together in the run.
        for together in run.chunk_by(|a, b| a.file == b.file) {
            let scanned = unused.remove(&together[0].file);
            let segment =
                adopt(scanned.ok_or_else(|| io::Error::other("records are out of order"))?);
            for Found { header, offset, .. } in together {
                let (len, entries) = (record_len(header.data_bytes()), &header.entries);
                let record = Record::new(header.seq, &segment, *offset, len, entries.len());
                state.backlog += record.cost;
                self.publish(state, record, entries);
            }
        }
        for scanned in unused.into_values() {
            self.host.disk.remove(&scanned.path)?;
        }
        state.last_reserved = self.written();
        state.mark_synced(self.written());
        self.durable.store(self.written().0, super::SeqCst);
        self.hurry_locked(state);
        Ok(pool)
    }
}

/// The last daemon may have left records in the page cache only, and if a sync of them failed, the
/// kernel no longer counts them as dirty. Writing them again makes the next sync mean something.
fn rewrite_unsynced(files: &[Scanned], run: &[Found]) -> io::Result<()> {
    let durable = run.iter().map(|record| record.header.durable).max();
    let mut bytes = Vec::new();
    for record in run
        .iter()
        .filter(|record| Some(record.header.seq) > durable)
    {
        // The segment's header is synced with its first record.
        let from = if record.offset == PAGE_BYTES as u64 {
            0
        } else {
            record.offset
        };
        let file = &files[record.file].file;
        bytes.resize(
            (record.offset - from) as usize + record_len(record.header.data_bytes()),
            0,
        );
        file.read_at(&mut bytes, from)?;
        file.write_at(&bytes, from)?;
    }
    Ok(())
}

fn read_all(file: &dyn LocalFile, bytes: &mut Vec<u8>) -> io::Result<()> {
    bytes.resize(file.size()?.min(MAX_FILE_BYTES) as usize, 0);
    file.read_at(bytes, 0)
}

/// `None` for bytes that are not what was looked for, but an error for a newer format: treating
/// that as absent would lose its writes.
fn known<T>(path: &Path, decoded: Result<T, FormatError>) -> Result<Option<T>> {
    match decoded {
        Err(newer @ FormatError::Newer { .. }) => Err(Error::local(path)(io::Error::other(newer))),
        other => Ok(other.ok()),
    }
}
