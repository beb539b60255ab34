//! Images, volumes and snapshots in the store: their names, their owners and their lifetimes.
//!
//! Hosts share nothing but the store, and any of them may pause or die at any step. Two rules keep
//! data safe. Only an epoch's owner changes a volume ([`Owner`]). Whoever needs data that is not
//! its own writes a hold first and looks afterwards, while whoever deletes looks for holds last.
//! docs/durability.md gives the protocol.

mod check;
mod create;
mod descent;
mod ephemeral;
mod error;
mod export;
mod hedge;
mod holds;
mod image_writer;
mod inventory;
pub mod keys;
mod lease;
mod manifests;
mod migration;
mod mirror;
mod names;
mod naming;
mod objects;
mod owner;
mod prune;
mod recent;
mod recover;
mod remove;
mod rename;
mod repair;
mod replicate;
mod reservation;
mod roots;
mod saved;
mod sweep;
mod view;

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::OnceCell;

pub use check::{CheckReport, Fault, Problem, check};
pub use create::{
    Base, DeviceOptions, Draft, create_volume, create_volume_with, require_valid_size,
    require_whole_sectors,
};
pub use ephemeral::SourceHold;
pub use error::{Error, Result};
pub use hedge::Hedger;
pub use holds::Holds;
pub use image_writer::{EncodedFrame, ImageWriter};
pub use lease::hostname;
pub use manifests::VolumeInfo;
pub use names::{Names, Resolved, Source};
pub use objects::Objects;
pub use owner::{Owner, Takeover};
pub use prune::{Pruned, Pruner};
pub use recover::{Recovered, UPLOAD_WINDOW, recover};
pub use remove::{Removed, remove_image, remove_volume};
pub use rename::rename_volume;
pub use repair::{Outcome, RepairOptions, Step, repair};
pub use replicate::{Replicated, Replicator};
pub use roots::{Kept, Reading};
pub use saved::remove_image_and_state;
pub use sweep::{sweep, sweep_thoroughly};
pub use view::View;

use crate::format::FormatError;
use crate::format::envelope::{self, Record};
use crate::store::{Entry, Store, StoreError};
use crate::util::clock::{Clock, SystemClock};

/// How often a read that fails its checksum is tried, in case the damage happened on the way.
const READ_TRIES: usize = 4;
/// How many requests one operation has in flight.
const PARALLEL_REQUESTS: usize = 16;

/// A cheap handle on a store, which reads and writes records.
#[derive(Clone)]
pub struct Catalog {
    store: Arc<dyn Store>,
    hedger: Hedger,
    clock: Arc<dyn Clock>,
    assume_single_writer: bool,
    create_only_works: Arc<OnceCell<bool>>,
    recent: recent::Recent,
}

impl Catalog {
    pub fn new(store: Arc<dyn Store>, assume_single_writer: bool) -> Self {
        Self {
            store,
            hedger: Hedger::default(),
            clock: Arc::new(SystemClock),
            assume_single_writer,
            create_only_works: Arc::default(),
            recent: recent::Recent::default(),
        }
    }

    #[cfg(test)]
    pub fn with_clock(self, clock: Arc<dyn Clock>) -> Self {
        Self { clock, ..self }
    }

    pub fn with_hedging(self, enabled: bool) -> Self {
        let hedger = enabled.then(Hedger::enabled).unwrap_or_default();
        Self { hedger, ..self }
    }

    pub fn hedger(&self) -> &Hedger {
        &self.hedger
    }

    pub fn clock(&self) -> &dyn Clock {
        &*self.clock
    }

    pub fn store(&self) -> &Arc<dyn Store> {
        &self.store
    }

    pub fn names(&self) -> Names<'_> {
        Names { catalog: self }
    }

    pub fn objects(&self) -> Objects<'_> {
        Objects { catalog: self }
    }

    pub fn holds(&self) -> Holds<'_> {
        Holds { catalog: self }
    }

    /// Whether the store honours create-only writes. It is probed once.
    pub async fn create_only_works(&self) -> Result<bool> {
        let probe = || async {
            let body = Bytes::from(envelope::seal(b"FBLKPROB", &[]));
            // The first write succeeds in a new store. The second must not.
            for _ in 0..2 {
                match self.store.put_new(keys::PROBE, body.clone()).await {
                    Ok(()) => {}
                    Err(StoreError::AlreadyExists(_)) => return Ok(true),
                    Err(StoreError::Unsupported(_)) => break,
                    Err(error) => return Err(error),
                }
            }
            Ok(false)
        };
        Ok(*self.create_only_works.get_or_try_init(probe).await?)
    }

    /// Refuses a store on which two hosts could both believe that they own a volume.
    pub async fn require_create_only(&self) -> Result<()> {
        if self.assume_single_writer || self.create_only_works().await? {
            return Ok(());
        }
        Err(Error::NoCreateOnly(self.store.describe()))
    }

    /// Like [`Store::list`], less the files that foreblk did not write.
    pub async fn list(&self, prefix: &str, after: Option<&str>) -> Result<Vec<Entry>> {
        let mut entries = self.hedger.list(&*self.store, prefix, after).await?;
        entries.retain(|entry| !keys::is_stray(&entry.key));
        Ok(entries)
    }

    /// Reads and decodes a key, again if it arrives damaged. `None` if it is absent.
    pub async fn load<T>(
        &self,
        key: &str,
        decode: impl Fn(&Bytes) -> Result<T, FormatError>,
    ) -> Result<Option<T>> {
        match self.read_verified(key, None, decode).await {
            Err(Error::Missing { .. }) => Ok(None),
            other => other.map(Some),
        }
    }

    pub async fn get<R: Record>(&self, key: &str) -> Result<Option<R>> {
        self.load(key, |bytes| R::decode(bytes)).await
    }

    pub async fn put(&self, key: &str, record: &impl Record) -> Result<()> {
        Ok(self.store.put(key, record.encode().into()).await?)
    }

    async fn read_verified<T>(
        &self,
        key: &str,
        range: Option<std::ops::Range<u64>>,
        decode: impl Fn(&Bytes) -> Result<T, FormatError>,
    ) -> Result<T> {
        let mut tries = 1;
        loop {
            let bytes = match self.hedger.read(&*self.store, key, range.clone()).await {
                Err(StoreError::NotFound(_)) => return Err(Error::missing(key)),
                other => other?,
            };
            match decode(&bytes) {
                Ok(value) => return Ok(value),
                Err(cause) if tries == READ_TRIES => return Err(Error::unreadable(key, cause)),
                Err(_) => tries += 1,
            }
        }
    }

    /// Writes a record unless the key holds another. The record must have something random in it:
    /// finding it already there means that an earlier try of this very write landed.
    async fn create<R: Record + PartialEq>(&self, key: &str, record: &R) -> Result<bool> {
        if self.create_only_works().await? {
            match self.store.put_new(key, record.encode().into()).await {
                Err(StoreError::AlreadyExists(_)) => {}
                other => return Ok(other.map(|()| true)?),
            }
        } else {
            self.require_create_only().await?;
            if self.get::<R>(key).await?.is_none() {
                return self.put(key, record).await.map(|()| true);
            }
        }
        match self.get::<R>(key).await {
            Err(error) if error.is_repairable() => Ok(false),
            found => Ok(found?.as_ref() == Some(record)),
        }
    }

    async fn delete(&self, key: String) -> Result<()> {
        Ok(self.store.delete(&[key]).await?)
    }

    /// Every record under a prefix, with its key, less any that is damaged or goes while this runs.
    /// Never for deciding that nothing needs some data.
    async fn readable_records<R: Record>(&self, prefix: &str) -> Result<Vec<(String, R)>> {
        use futures::{StreamExt, TryStreamExt, stream};
        let entries = self.list(prefix, None).await?;
        stream::iter(entries)
            .map(|entry| async move {
                match self.get(&entry.key).await {
                    Err(error) if error.is_stray_file() => Ok(None),
                    Err(error) if error.is_damage() => {
                        tracing::warn!("{error}; it is left out");
                        Ok(None)
                    }
                    record => Ok(record?.map(|record| (entry.key, record))),
                }
            })
            .buffered(PARALLEL_REQUESTS)
            .try_filter_map(futures::future::ok)
            .try_collect()
            .await
    }
}
