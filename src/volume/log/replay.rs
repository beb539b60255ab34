//! Opens a scanned log, and takes up the writes that the store does not have yet.
//!
//! The unbroken run after the store's last record is kept. What lies beyond a gap was never flushed;
//! it is erased, because its numbers are about to be reused. Files that hold nothing of the run are
//! deleted. So the store's last record must be certain: a listing is not enough, since an earlier
//! epoch's manifest can still land and cut the stream shorter.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;

use super::pace::Pacer;
use super::scan::{FoundRecord, Scan, ScannedFile};
use super::segments::Pool;
use super::{Log, Maps, Record, State};
use crate::format::LogSeq;
use crate::format::log::erased_page;
use crate::volume::host::Host;
use crate::volume::marks::MarksFile;

/// A log that has been read, and not yet changed.
pub struct Scanned {
    pub folder: PathBuf,
    pub marks: Arc<MarksFile>,
    pub scan: Scan,
    /// Whether all its records are known to survive a power cut.
    synced: bool,
}

impl Scanned {
    /// Creates the folder if need be. It blocks.
    pub fn read(host: &Host, folder: PathBuf, marks: Arc<MarksFile>) -> io::Result<Self> {
        host.disk.create_folder(&folder)?;
        let scan = Scan::of(&*host.disk, &folder, host.tuning.log_mode)?;
        let synced = scan.make_durable().inspect_err(|error| {
            let path = folder.display();
            tracing::error!(%error, %path, "cannot sync a write log; flushes wait for the store");
        });
        Ok(Self {
            synced: synced.is_ok(),
            folder,
            marks,
            scan,
        })
    }

    /// Why the log may lack promised writes after `stored`.
    pub fn damage(&self, stored: LogSeq) -> Option<String> {
        let durable = self.marks.get().unwrap_or_default().durable;
        self.scan.damage(stored, durable)
    }
}

impl Log {
    /// `stored` is the last record that the store has for good. It blocks.
    pub fn open(
        host: &Arc<Host>,
        scanned: Scanned,
        maps: Arc<RwLock<Maps>>,
        stored: LogSeq,
    ) -> io::Result<Arc<Self>> {
        let Scanned {
            folder,
            marks,
            mut scan,
            synced,
        } = scanned;
        let last = scan.end_of_run(stored);
        erase(&scan.files, &scan.records.split_off(&last.next()))?;
        let run = scan.records.split_off(&stored.next()).into_values();

        let segments_wanted = Arc::<Notify>::default();
        let mut log = Self {
            host: Arc::clone(host),
            folder,
            marks,
            share: Arc::new(host.space.share(Arc::clone(&segments_wanted))),
            maps,
            state: Mutex::new(State {
                pacer: Pacer::new(&host.tuning),
                ..State::default()
            }),
            written: stored.0.into(),
            durable: stored.0.into(),
            stored: stored.0.into(),
            dead: false.into(),
            has_refused: false.into(),
            record_refused: Default::default(),
            retrying: Default::default(),
            gate: Default::default(),
            pool: Default::default(),
            segments_wanted,
            marks_moved: Default::default(),
            batch_ready: Default::default(),
        };
        *log.pool.get_mut() = log.take_up(scan.files, &run.collect::<Vec<_>>(), synced)?;
        Ok(Arc::new(log))
    }

    /// Publishes the run, and makes a pool of the files that are of use.
    fn take_up(
        &self,
        files: Vec<ScannedFile>,
        run: &[FoundRecord],
        synced: bool,
    ) -> io::Result<Pool> {
        let mut pool = Pool::default();
        let mut unused: BTreeMap<usize, ScannedFile> = files.into_iter().enumerate().collect();
        let state: &mut State = &mut self.state.lock();
        // A file is filled once and then left, so its records are together in the run.
        for together in run.chunk_by(|a, b| a.file == b.file) {
            let scanned = unused.remove(&together[0].file);
            // A disk that cannot replace the sector must not keep the volume from opening.
            if let Some(Err(error)) = scanned.as_ref().map(ScannedFile::overwrite_bad_pages) {
                let path = self.folder.display();
                tracing::warn!(%error, %path, "cannot overwrite a bad sector in a write log");
            }
            let segment = scanned.and_then(|file| pool.adopt(file, &self.host.tuning));
            let segment = segment.ok_or_else(|| io::Error::other("records are out of order"))?;
            for found in together {
                let (seq, entries) = (found.header.seq, &found.header.entries);
                let record = Record::new(seq, &segment, found.offset, found.len(), entries.len());
                state.backlog += record.cost;
                self.publish(state, record, entries);
            }
        }
        for scanned in unused.values() {
            self.host.disk.remove(&scanned.path)?;
        }
        if !unused.is_empty() {
            self.host.disk.sync_folder(&self.folder)?;
        }
        state.last_reserved = self.written();
        if synced {
            state.mark_synced(self.written());
            self.durable.store(self.written().0, super::SeqCst);
        } else {
            state.distrusted = self.written();
        }
        self.hurry_locked(state);
        self.share.report(pool.bytes(), false);
        Ok(pool)
    }
}

/// Earlier erasures are repeated: if a sync of one failed, only the page cache has it.
fn erase(files: &[ScannedFile], records: &BTreeMap<LogSeq, FoundRecord>) -> io::Result<()> {
    let page = erased_page();
    for (index, scanned) in files.iter().enumerate() {
        let own = records.values().filter(|record| record.file == index);
        let mut offsets: Vec<u64> = own.map(|record| record.offset).collect();
        offsets.extend(&scanned.erased);
        if offsets.is_empty() {
            continue;
        }
        // The first record is about to go, and may be all that the nonce is known from.
        if let Some(nonce) = scanned.nonce {
            scanned.file.write_at(&nonce.encode(), 0)?;
        }
        for offset in offsets {
            scanned.file.write_at(&page, offset)?;
        }
        scanned.file.sync()?;
    }
    Ok(())
}
