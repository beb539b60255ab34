//! The handle on a store, through which the rest of the catalog reads and writes single keys.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::OnceCell;

use super::error::{Error, Result};
use super::hedge::Hedger;
use super::identity::Identity;
use super::keys;
use super::recent::Recent;
use crate::format::FormatError;
use crate::format::envelope::{self, Record};
use crate::format::record::StoreRecord;
use crate::store::{Entry, Store, StoreError};
use crate::util::clock::{Clock, SystemClock};

/// How often a read that fails its checksum is tried, in case the damage happened on the way.
pub(super) const READ_TRIES: usize = 4;
/// How many requests one operation has in flight.
pub(super) const PARALLEL_REQUESTS: usize = 16;

/// A cheap handle on a store.
#[derive(Clone)]
pub struct Catalog {
    pub(super) store: Arc<dyn Store>,
    pub(super) identity: Arc<Identity>,
    pub(super) recent: Arc<Recent>,
    hedger: Hedger,
    clock: Arc<dyn Clock>,
    assume_single_writer: bool,
    create_only_works: Arc<OnceCell<bool>>,
}

impl Catalog {
    /// Commands go on to call [`Self::identified`].
    pub fn new(store: Arc<dyn Store>, assume_single_writer: bool) -> Self {
        Self {
            store,
            identity: Arc::default(),
            recent: Arc::default(),
            hedger: Hedger::default(),
            clock: Arc::new(SystemClock),
            assume_single_writer,
            create_only_works: Arc::default(),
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

    pub(super) fn with_store(self, store: Arc<dyn Store>) -> Self {
        Self { store, ..self }
    }

    /// How often another store, or none, has been found in this one's place. A write that was sent
    /// before this number rose may have gone there.
    pub fn store_mismatches(&self) -> u64 {
        self.identity.mismatches()
    }

    /// Fails if nothing has ever been stored here.
    pub async fn require_store(&self) -> Result<StoreRecord> {
        if !self.identity.is_confirmed() {
            // Any request checks the identity.
            self.store.list(keys::INTENTS, None).await?;
        }
        (self.identity.record()).ok_or_else(|| Error::NoStore(self.store.describe()))
    }

    /// Whether the store honours create-only writes. This process tries that once.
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

    pub(super) async fn list_keys(&self, prefix: &str) -> Result<Vec<String>> {
        let entries = self.list(prefix, None).await?;
        Ok(entries.into_iter().map(|entry| entry.key).collect())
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

    pub(super) async fn read_verified<T>(
        &self,
        key: &str,
        range: Option<Range<u64>>,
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

    /// Writes a record unless the key holds another, and says whether the key now holds this one.
    /// The record must have something random in it: finding it already there then means that an
    /// earlier try of this very write has landed.
    pub(super) async fn create<R: Record + PartialEq>(
        &self,
        key: &str,
        record: &R,
    ) -> Result<bool> {
        let was_probed = self.identity.record().is_some_and(|it| it.create_only);
        if !was_probed {
            self.require_create_only().await?;
        }
        if !self.assume_single_writer || self.create_only_works().await? {
            match self.store.put_new(key, record.encode().into()).await {
                Err(StoreError::AlreadyExists(_)) => {}
                Err(StoreError::Unsupported(_)) => {
                    return Err(Error::NoCreateOnly(self.store.describe()));
                }
                other => return Ok(other.map(|()| true)?),
            }
        } else if self.load(key, |_| Ok(())).await?.is_none() {
            return self.put(key, record).await.map(|()| true);
        }
        match self.get::<R>(key).await {
            Err(error) if error.is_repairable() => Ok(false),
            found => Ok(found?.as_ref() == Some(record)),
        }
    }

    pub(super) async fn delete(&self, keys: impl IntoIterator<Item = String>) -> Result<()> {
        let keys = Vec::from_iter(keys);
        if !keys.is_empty() {
            self.store.delete(&keys).await?;
        }
        Ok(())
    }

    /// For keys that do no harm if they stay.
    pub(super) async fn try_delete(&self, keys: impl IntoIterator<Item = String>) {
        if let Err(error) = self.delete(keys).await {
            tracing::debug!(%error, "cannot delete keys that are no longer needed");
        }
    }
}
