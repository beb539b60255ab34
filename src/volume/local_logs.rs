//! The write logs that a host has for one stream, and which of them feeds the volume.
//!
//! A replica or a backup has the same stream id as its source, so a log may belong to another store.
//! Such a log is left as it is. Its marks name its store, and a replica also counts its epochs in
//! another generation than its source. A store that has moved is known by its manifest's log.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::error::{Error, Result};
use super::host::Host;
use super::log::Scan;
use super::marks::MarksFile;
use crate::catalog::{self, Takeover, VolumeInfo};
use crate::format::local::Marks;
use crate::format::record::{Manifest, Phase, VolumeRecord};
use crate::format::{Epoch, LogSeq, Name, StreamId, Token};
use crate::store::is_same_store;
use crate::uring::IoMode;

/// The name of the marks in a log that has been set aside.
pub const MARKS_ASIDE: &str = "marks";

#[derive(Clone)]
pub struct LocalLog {
    pub token: Token,
    pub folder: PathBuf,
    pub marks: Arc<MarksFile>,
}

impl LocalLog {
    /// A log that does not exist yet.
    pub fn new(host: &Host, stream: StreamId) -> Self {
        Self::unmarked(host, stream, Token::random())
    }

    fn unmarked(host: &Host, stream: StreamId, token: Token) -> Self {
        let name = format!("{stream}-{token}");
        Self {
            token,
            folder: host.logs().join(&name),
            marks: Arc::new(MarksFile::at(&host.disk, host.marks().join(&name))),
        }
    }

    /// The marks, unless the volume has since been opened without them, as on a full disk.
    pub fn marks_under(&self, manifest: &Manifest) -> Option<Marks> {
        let outdated = |marks: &Marks| manifest.opening.is_none() && manifest.epoch >= marks.epoch;
        self.marks.get().filter(|marks| !outdated(marks))
    }

    /// Where its store was when it last fed the volume, if that is known.
    fn store(&self) -> Option<String> {
        Some(self.marks.get()?.store).filter(|store| !store.is_empty())
    }

    fn belongs_with(&self, store: &str, manifest: &Manifest) -> bool {
        let epoch = self.marks.get().map(|marks| marks.epoch);
        self.store().is_none_or(|own| is_same_store(&own, store))
            && (manifest.log == Some(self.token)
                || epoch.unwrap_or_default().generation() == manifest.epoch.generation())
    }

    /// Why the store is not as this log left it. `stored` is the store's last record, once known.
    fn divergence(&self, manifest: &Manifest, stored: Option<LogSeq>) -> Option<String> {
        let marks = self.marks_under(manifest)?;
        let went_back = |what: &str, now: u64, before: u64| {
            (now < before).then(|| {
                format!(
                    "the store has gone back in time, as after a restore from a backup: it is at \
                     {what} {now}, and this host saw {before}"
                )
            })
        };
        let earlier = went_back("epoch", manifest.epoch.0, marks.epoch.0);
        if earlier.is_some() || manifest.log != Some(self.token) {
            return earlier;
        }
        // Marks that were lost and begun again do not know the earlier tries, which may yet land.
        let knows_all_tries = marks.epoch != Epoch(0);
        if knows_all_tries
            && manifest
                .opening
                .is_some_and(|by| !marks.openings.contains(&by))
        {
            return Some("a host with a copy of this state directory has served it since".into());
        }
        went_back("size", manifest.size, marks.size)
            .or_else(|| went_back("write", stored?.0, marks.stored.0))
    }

    /// For a log whose folder is gone: what went with it, if it was feeding the volume.
    fn loss(&self, manifest: &Manifest, stored: LogSeq) -> Option<String> {
        let durable = self.marks_under(manifest)?.durable;
        (manifest.log == Some(self.token) && durable > stored).then(|| {
            let folder = self.folder.display();
            format!("{folder} is gone, and had flushed writes that the store lacks")
        })
    }

    /// Moves the log out of the way, and says where to. One that has no files just goes.
    /// `before` is the epoch that the store was at. It blocks.
    pub fn set_aside(
        &self,
        host: &Host,
        volume: &VolumeRecord,
        before: Epoch,
    ) -> io::Result<Option<PathBuf>> {
        if host.disk.list(&self.folder)?.is_empty() {
            return self.remove(host).map(|()| None);
        }
        let aside = host.aside_folder(volume)?;
        // A store that went back in time uses the log's epoch again, for other writes.
        if self.marks.get().is_some_and(|marks| marks.epoch <= before) {
            self.marks.copy_to(&self.folder.join(MARKS_ASIDE));
        }
        host.disk.rename(&self.folder, &aside)?;
        // A log that came back after a power cut could refuse the volume a second time.
        host.disk.sync_folder(aside.parent().unwrap_or(&aside))?;
        host.disk.sync_folder(&host.logs())?;
        self.marks.remove()?;
        tracing::warn!(
            volume = %volume.name,
            path = %aside.display(),
            "this host's old write log no longer feeds the volume; it was set aside, not replayed"
        );
        Ok(Some(aside))
    }

    /// It blocks.
    pub fn remove(&self, host: &Host) -> io::Result<()> {
        host.disk.remove(&self.folder)?;
        self.marks.remove()
    }
}

pub struct LocalLogs {
    pub volume: Name,
    pub all: Vec<LocalLog>,
    /// Where the host's store is.
    store: String,
    /// Logs whose folders are gone, and whose marks know of flushed writes that may not be stored.
    lost: Vec<LocalLog>,
}

impl LocalLogs {
    /// The caller has the volume's lock.
    pub async fn find(host: &Arc<Host>, stream: StreamId, name: &Name) -> Result<Self> {
        let name = name.clone();
        host.on_disk(move |host| Self::read(host, stream, name))
            .await
    }

    fn read(host: &Host, stream: StreamId, volume: Name) -> io::Result<Self> {
        let prefix = format!("{stream}-");
        let tokens = |folder: PathBuf| -> io::Result<Vec<Token>> {
            let names = host.disk.list(&folder)?.into_iter();
            Ok((names.filter_map(|name| name.strip_prefix(&prefix)?.parse().ok())).collect())
        };
        let (logs, marked) = (tokens(host.logs())?, tokens(host.marks())?);
        let log = |&token: &Token| LocalLog::unmarked(host, stream, token);
        let mut lost = Vec::new();
        for orphan in marked.iter().filter(|token| !logs.contains(token)).map(log) {
            orphan.marks.load()?;
            match orphan.marks.get() {
                Some(marks) if marks.durable > marks.stored => lost.push(orphan),
                _ => orphan.marks.remove()?,
            }
        }
        let all: Vec<LocalLog> = logs.iter().map(log).collect();
        for log in all.iter().filter(|log| marked.contains(&log.token)) {
            log.marks.load()?;
        }
        Ok(Self {
            volume,
            all,
            store: host.catalog.store().describe(),
            lost,
        })
    }

    /// The logs that were written for the store that has this manifest.
    pub fn of_store<'a>(&'a self, manifest: &'a Manifest) -> impl Iterator<Item = &'a LocalLog> {
        (self.all.iter()).filter(|log| log.belongs_with(&self.store, manifest))
    }

    /// The log to replay, if there is one. It is an error if the store is not as this host left it.
    pub fn feeding(
        &self,
        manifest: &Manifest,
        stored: Option<LogSeq>,
    ) -> Result<Option<&LocalLog>> {
        let own = self.all.iter().find(|log| manifest.log == Some(log.token));
        let cause = match own {
            Some(own) => own.divergence(manifest, stored),
            None => (self.of_store(manifest))
                .find_map(|log| log.divergence(manifest, stored))
                .or_else(|| self.lost.iter().find_map(|log| log.loss(manifest, stored?))),
        };
        let volume = self.volume.clone();
        cause.map_or(Ok(own), |cause| Err(Error::Diverged { volume, cause }))
    }

    /// Like [`Self::feeding`], for a guest that is still running, and must find its disk unchanged.
    pub fn resuming(&self, manifest: &Manifest, stored: Option<LogSeq>) -> Result<&LocalLog> {
        self.feeding(manifest, stored)?.ok_or_else(|| {
            let reason = if self.all.is_empty() {
                "this host no longer has its write log"
            } else if self.of_store(manifest).next().is_none() {
                "this host was serving it from another store"
            } else {
                "another host has served it since this one did"
            };
            Error::Catalog(catalog::Error::Fenced {
                volume: self.volume.clone(),
                reason: reason.into(),
            })
        })
    }
}

impl Host {
    /// Where the store was when this host last served the volume, if it has the manifest's log.
    pub async fn store_of_log(
        self: &Arc<Self>,
        volume: &VolumeRecord,
        manifest: &Manifest,
    ) -> Result<Option<String>> {
        let _lock = self.lock(volume.id, &volume.name).await?;
        let logs = LocalLogs::find(self, volume.id, &volume.name).await?;
        let own = logs.all.iter().find(|log| manifest.log == Some(log.token));
        Ok(own.and_then(LocalLog::store))
    }

    /// Fails if another host took the volume while this host's log had writes to upload.
    pub async fn require_nothing_left_behind(self: &Arc<Self>, info: &VolumeInfo) -> Result<()> {
        let volume = &info.record;
        let _lock = self.lock(volume.id, &volume.name).await?;
        let logs = LocalLogs::find(self, volume.id, &volume.name).await?;
        for log in logs.of_store(&info.manifest).cloned() {
            let (path, stored) = (
                log.folder.clone(),
                log.marks.get().unwrap_or_default().stored,
            );
            let scan =
                self.on_disk(move |host| Scan::of(&*host.disk, &log.folder, IoMode::Buffered));
            if scan.await?.records.keys().any(|&seq| seq > stored) {
                let volume = volume.name.clone();
                return Err(Error::LeftBehind { volume, path });
            }
        }
        Ok(())
    }

    /// For a detach that outlives its daemon. The next one may have been given a replica, which
    /// has none of the last writes, and which an open would fail over.
    pub async fn require_served_from_here(self: &Arc<Self>, volume: &VolumeRecord) -> Result<()> {
        let _lock = self.lock(volume.id, &volume.name).await?;
        let logs = LocalLogs::find(self, volume.id, &volume.name).await?;
        let info = self.catalog.names().volume_info(volume.clone()).await?;
        let is_holder = info.is_held_by(self.id().id);
        let has_only_other_logs =
            !logs.all.is_empty() && logs.of_store(&info.manifest).next().is_none();
        if info.manifest.phase == Phase::Replica || (has_only_other_logs && !is_holder) {
            return Err(Error::Catalog(catalog::Error::Invalid(format!(
                "volume {} was served from another store, which may lack its last writes; attach \
                 and detach it there",
                volume.name
            ))));
        }
        Ok(())
    }

    /// Removes a volume that no process here has open, with the logs that this host wrote for it in
    /// this store. `force` takes it from another host. False if a log of another store remains.
    pub async fn remove(
        self: &Arc<Self>,
        name: &Name,
        stream: StreamId,
        force: bool,
    ) -> Result<bool> {
        let _lock = self.lock(stream, name).await?;
        let logs = LocalLogs::find(self, stream, name).await?;
        let mut manifest = None;
        if !logs.all.is_empty() {
            manifest = match self.catalog.names().find_by_id(stream).await {
                Err(error @ catalog::Error::Store(_)) => return Err(error.into()),
                found => found.ok().flatten().map(|info| info.manifest),
            };
        }
        let takeover = if force {
            Takeover::Force
        } else {
            Takeover::Never
        };
        catalog::remove_volume(&self.catalog, (name, stream), self.id(), takeover).await?;
        self.remove_own(logs, stream, manifest).await
    }

    /// Like [`Self::remove`], for a volume that has gone from the store.
    pub async fn remove_logs(self: &Arc<Self>, name: &Name, stream: StreamId) -> Result<bool> {
        let _lock = self.lock(stream, name).await?;
        let logs = LocalLogs::find(self, stream, name).await?;
        self.remove_own(logs, stream, None).await
    }

    /// `manifest` was the volume's last, if that is known.
    async fn remove_own(
        self: &Arc<Self>,
        logs: LocalLogs,
        stream: StreamId,
        manifest: Option<Manifest>,
    ) -> Result<bool> {
        self.on_disk(move |host| {
            let mut all_gone = true;
            for log in logs.all {
                // A plain copy of a store has the same manifest, so only its place tells it apart.
                let ours = match log.store() {
                    Some(store) => is_same_store(&store, &logs.store),
                    None => {
                        manifest.as_ref().is_some_and(|m| m.log == Some(log.token))
                            || host.disk.list(&log.folder)?.is_empty() && log.marks.get().is_some()
                    }
                };
                if ours {
                    log.remove(host)?;
                } else {
                    let path = log.folder.display();
                    tracing::warn!(%path, "a write log is kept, as it may be for another store");
                    all_gone = false;
                }
            }
            if all_gone {
                logs.lost.iter().try_for_each(|log| log.marks.remove())?;
                host.disk.remove(&host.map_path(stream, None))?;
            }
            Ok(all_gone)
        })
        .await
    }
}
