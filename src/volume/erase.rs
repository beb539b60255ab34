//! Takes the data of removed volumes and images off this host.
//!
//! Cached frames are erased, since the store would still have them if the stream turned out to exist.
//! A write log may hold the only copy of its writes, so it is only set aside.

use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};

use super::error::Result;
use super::host::Host;
use super::local_logs::MARKS_ASIDE;
use super::marks::MarksFile;
use crate::format::StreamId;
use crate::store::is_same_store;

/// How many streams are looked for in the store at once.
const PARALLEL_LOOKUPS: usize = 16;

impl Host {
    /// Leaves no byte of a stream in the cache.
    pub async fn erase_cached(self: &Arc<Self>, stream: StreamId) -> Result<()> {
        (self.on_disk(move |host| host.fetcher.cache().erase(&[stream].into()))).await
    }

    /// Finds the streams that have data here and are gone from the store, as after a removal on
    /// another host. It erases their cached frames, and sets their logs aside.
    pub async fn sweep(self: &Arc<Self>, is_attached: impl Fn(StreamId) -> bool) -> Result<()> {
        let mut streams = self.on_disk(|host| host.local_streams()).await?;
        streams.retain(|&stream| !is_attached(stream));
        let look_up = |stream| async move {
            Result::<_>::Ok(self.is_removed(stream).await?.then_some(stream))
        };
        let removed: BTreeSet<StreamId> = stream::iter(streams)
            .map(look_up)
            .buffer_unordered(PARALLEL_LOOKUPS)
            .try_filter_map(futures::future::ok)
            .try_collect()
            .await?;
        self.on_disk(move |host| {
            host.fetcher.cache().erase(&removed)?;
            (removed.iter()).try_for_each(|&stream| host.set_aside_logs_of(stream))
        })
        .await
    }

    /// The logs that were set aside. Nothing but an operator deletes them. It blocks.
    pub fn set_aside_logs(&self) -> io::Result<Vec<PathBuf>> {
        let names = self.disk.list(&self.aside())?;
        Ok(names.iter().map(|name| self.aside().join(name)).collect())
    }

    /// The streams that have a cached frame or a log. It blocks.
    fn local_streams(&self) -> io::Result<BTreeSet<StreamId>> {
        let mut streams = self.fetcher.cache().streams();
        let logs = self.disk.list(&self.logs())?;
        streams.extend(logs.iter().filter_map(|name| stream_of_log(name)));
        Ok(streams)
    }

    /// For a stream that is not attached. Its objects do not count, since a fenced writer's last
    /// uploads may land after the removal.
    async fn is_removed(&self, stream: StreamId) -> Result<bool> {
        if stream.is_ephemeral() {
            return Ok(true);
        }
        // An image has a checkpoint, and so has a removed volume that is kept for its clones.
        if !self.catalog.objects().checkpoints(stream).await?.is_empty() {
            return Ok(false);
        }
        match self.catalog.names().find_by_id(stream).await {
            Err(error) if error.is_damage() => Ok(false),
            found => Ok(found?.is_none()),
        }
    }

    /// A log that was written for another store stays where it is. It blocks.
    fn set_aside_logs_of(&self, stream: StreamId) -> io::Result<()> {
        let marked = self.disk.list(&self.marks())?;
        let mut logs = self.disk.list(&self.logs())?;
        logs.retain(|name| stream_of_log(name) == Some(stream) && marked.contains(name));
        if logs.is_empty() || stream.is_ephemeral() {
            return Ok(());
        }
        let Some(_lock) = self.try_lock(stream)? else {
            return Ok(());
        };
        let store = self.catalog.store().describe();
        for name in logs {
            let marks = MarksFile::at(&self.disk, self.marks().join(&name));
            marks.load()?;
            if (marks.get()).is_some_and(|marks| is_same_store(&marks.store, &store)) {
                self.set_aside_log(&name, &marks)?;
            }
        }
        Ok(())
    }

    fn set_aside_log(&self, name: &str, marks: &MarksFile) -> io::Result<()> {
        let folder = self.logs().join(name);
        if self.disk.list(&folder)?.is_empty() {
            self.disk.remove(&folder)?;
            return marks.remove();
        }
        // With its marks, `repair` can take the log back if the volume is restored.
        marks.copy_to(&folder.join(MARKS_ASIDE));
        let aside = self.aside().join(format!("removed-{name}"));
        self.disk.create_folder(&self.aside())?;
        self.disk.rename(&folder, &aside)?;
        self.disk.sync_folder(&self.aside())?;
        self.disk.sync_folder(&self.logs())?;
        tracing::warn!(path = %aside.display(), "the write log of a removed volume was set aside");
        marks.remove()
    }
}

/// A log's folder is named `STREAM-TOKEN`.
fn stream_of_log(name: &str) -> Option<StreamId> {
    name.split_once('-')?.0.parse().ok()
}
