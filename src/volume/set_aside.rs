//! Write logs that were set aside, and taking one back.
//!
//! A log can be taken back only if it goes on from the very write at which the store ends. Its
//! records then follow a state that they were written on. It is copied, so the original stays.
//!
//! Numbers alone do not show that: a store that was restored, or a replica that was copied again,
//! has other writes under the same ones. So the claim of the log's epoch must still be this host's,
//! and a host that begins that epoch a second time withdraws the log.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::error::Result;
use super::host::Host;
use super::local_logs::{LocalLog, MARKS_ASIDE};
use super::log::Scan;
use super::marks::MarksFile;
use super::{OpenOptions, Volume};
use crate::format::checkpoint::Checkpoint;
use crate::format::local::Marks;
use crate::format::record::{Manifest, VolumeRecord};
use crate::format::{Epoch, LogSeq, StreamId};
use crate::store::is_same_store;

/// A log that was set aside with writes that the store may lack.
pub struct AsideLog {
    pub folder: PathBuf,
    pub stream: StreamId,
    marks: Marks,
    scan: Arc<Scan>,
}

/// How a set-aside log stands to what the store holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fit {
    /// The store has all of its writes.
    Stored,
    /// It goes on from the store's last write, for this many records.
    Continues(u64),
    /// The volume has been written since, or is not the one that the log was written on.
    Diverged,
}

impl AsideLog {
    /// The last epoch in which it fed the volume.
    pub fn epoch(&self) -> Epoch {
        self.marks.epoch
    }

    /// `claimed_here` says that the store has this host's claim of [`Self::epoch`].
    pub fn fit(&self, head: &Checkpoint, manifest: &Manifest, claimed_here: bool) -> Fit {
        if !claimed_here || manifest.size < self.marks.size {
            return Fit::Diverged;
        }
        let stored = head.log_seq;
        // The collector's objects move the head to a later epoch, and hold no write.
        let noted = manifest.last_write.filter(|&(_, last)| last == stored);
        let written_by = noted.map_or(head.position.epoch, |(epoch, _)| epoch);
        // Later writes use the same numbers, so only the epoch tells them from this log's.
        let unwritten = stored >= self.marks.stored && written_by <= self.marks.epoch;
        match self.scan.end_of_run(stored).0 - stored.0 {
            _ if !unwritten => Fit::Diverged,
            0 if self.marks.durable > stored => Fit::Diverged,
            0 => Fit::Stored,
            records => Fit::Continues(records),
        }
    }

    /// Why the records that go on from `stored` may not be all that was flushed.
    pub fn damage(&self, stored: LogSeq) -> Option<String> {
        self.scan.damage(stored, self.marks.durable)
    }
}

impl Host {
    /// The logs that were set aside with their marks, for volumes of this store.
    pub async fn aside_logs(self: &Arc<Self>) -> Result<Vec<AsideLog>> {
        self.on_disk(|host| {
            let names = host.disk.list(&host.aside())?;
            let logs = names.iter().map(|name| read(host, name));
            logs.filter_map(Result::transpose).collect()
        })
        .await
    }

    /// Keeps `repair` from taking back the logs of `epoch` and later ones, which only a store that
    /// went back in time can begin again. Their records stay. It blocks.
    pub(super) fn withdraw_aside_logs(&self, stream: StreamId, epoch: Epoch) -> io::Result<()> {
        let names = self.disk.list(&self.aside())?;
        for name in names.iter().filter(|name| stream_in(name) == Some(stream)) {
            let folder = self.aside().join(name);
            if marks_in(self, &folder)?.is_some_and(|marks| marks.epoch >= epoch) {
                self.disk.remove(&folder.join(MARKS_ASIDE))?;
                self.disk.sync_folder(&folder)?;
            }
        }
        Ok(())
    }

    /// Stores the log's writes after `stored`, which must still be the store's last.
    pub async fn take_back(
        self: &Arc<Self>,
        volume: &VolumeRecord,
        log: &AsideLog,
        stored: LogSeq,
    ) -> Result<()> {
        let (copy, scan) = (LocalLog::new(self, volume.id), Arc::clone(&log.scan));
        let folder = copy.folder.clone();
        (self.on_disk(move |host| scan.copy_to(&*host.disk, &folder))).await?;
        let options = OpenOptions {
            adopt: Some((copy.token, stored)),
            ..OpenOptions::default()
        };
        // A copy that comes to nothing is set aside in its turn, by the next attach.
        let opened = Volume::open(self, volume, self.fetcher.client(), options).await?;
        opened.close().await?;
        let marks = log.folder.join(MARKS_ASIDE);
        self.on_disk(move |host| host.disk.remove(&marks)).await
    }
}

fn stream_in(name: &str) -> Option<StreamId> {
    name.rsplit('-').nth(1)?.parse().ok()
}

/// `None` unless the folder has a log that fed a volume of the host's store.
fn marks_in(host: &Host, folder: &Path) -> io::Result<Option<Marks>> {
    let names = match host.disk.list(folder) {
        // Someone has made an archive of a log, and kept it beside the folder.
        Err(error) if error.kind() == io::ErrorKind::NotADirectory => return Ok(None),
        names => names?,
    };
    if !names.iter().any(|it| it == MARKS_ASIDE) {
        return Ok(None);
    }
    let file = MarksFile::at(&host.disk, folder.join(MARKS_ASIDE));
    file.load()?;
    let store = host.catalog.store().describe();
    Ok((file.get()).filter(|it| is_same_store(&it.store, &store) && it.epoch != Epoch(0)))
}

fn read(host: &Host, name: &str) -> io::Result<Option<AsideLog>> {
    let folder = host.aside().join(name);
    let Some(stream) = stream_in(name) else {
        return Ok(None);
    };
    let Some(marks) = marks_in(host, &folder)? else {
        return Ok(None);
    };
    let scan = Arc::new(Scan::of(
        &*host.disk,
        &folder,
        crate::uring::IoMode::Buffered,
    )?);
    let has_unstored = scan.records.keys().any(|&seq| seq > marks.stored);
    Ok(has_unstored.then_some(AsideLog {
        folder,
        stream,
        marks,
        scan,
    }))
}
