//! The layer that checks a store's identity before anything else is believed of the store.
//!
//! A store that lacks its identity, or has another than this host knows, is an outage: it is never
//! taken for an empty store, or for one whose volumes were removed. A read runs beside the check,
//! and a write waits for it. The first write to an empty store gives it an identity, and the first
//! request to a store of an earlier format converts it, if no other host is using it.

use std::fs::DirBuilder;
use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::error::{Error, Result};
use super::handle::Catalog;
use super::identity::Identity;
use super::upgrade::{Upgrade, initialise};
use super::{keys, mirror};
use crate::format::Token;
use crate::format::envelope::Record;
use crate::format::record::StoreRecord;
use crate::store::encryption::Keyed;
use crate::store::{Body, Entry, Remark, Store, StoreError};
use crate::uring::blocking;

/// How long a store that other hosts keep from being converted is left alone. Finding that out
/// takes a list of the whole store.
const BLOCKED_REST: Duration = Duration::from_secs(30);

/// What the host that opens a store brings to it.
#[derive(Debug, Clone, Default)]
pub struct LocalHost {
    /// The host whose volumes do not stand in the way of a conversion.
    pub id: Option<Token>,
    /// A daemon of an earlier release is running here, which a conversion would fence.
    pub has_older_daemon: bool,
    pub known: Option<KnownStore>,
}

/// The file in which a host remembers which store is at a location.
#[derive(Debug, Clone)]
pub struct KnownStore {
    pub file: PathBuf,
    /// The host has volumes attached or write logs, so no other store will do.
    pub is_binding: bool,
    /// This process writes the file.
    pub is_kept_here: bool,
}

impl Catalog {
    /// Checks the store's identity before the first request, and whenever there is cause for doubt.
    pub fn identified(self, host: LocalHost) -> Self {
        let layer = Identified {
            checker: Arc::new(Checker::new(&self, host)),
            under_way: Mutex::default(),
        };
        self.with_store(Arc::new(layer))
    }

    /// Fails if the host has volumes in a store that is no longer at this place. It writes nothing.
    pub async fn require_known_store(&self, host: LocalHost) -> Result<()> {
        let checker = Checker::new(self, host);
        match checker.expected().await {
            Some(_) => checker.check(false).await.map(drop),
            None => Ok(()),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Found {
    Known,
    /// What was read beside the check is from before the conversion.
    Converted,
    Empty,
}

struct Checker {
    /// The catalog without this layer.
    bare: Catalog,
    identity: Arc<Identity>,
    host: LocalHost,
    /// Why the store could not be converted, and when.
    blocked: Mutex<Option<(Instant, Error)>>,
}

impl Checker {
    fn new(catalog: &Catalog, host: LocalHost) -> Self {
        Self {
            bare: catalog.clone(),
            identity: Arc::clone(&catalog.identity),
            host,
            blocked: Mutex::default(),
        }
    }

    async fn check(&self, may_create: bool) -> Result<Found> {
        let expected = self.expected().await;
        let (record, found) = match (self.read().await?, &expected) {
            (Some(record), _) => (record, Found::Known),
            (None, Some(_)) => return Err(self.mismatch("has vanished; is it mounted?")),
            (None, None) if self.has_streams().await? => (self.convert().await?, Found::Converted),
            (None, None) if may_create => (initialise(&self.bare).await?, Found::Known),
            (None, None) => return Ok(Found::Empty),
        };
        if expected.is_some_and(|expected| expected != record.id) {
            return Err(self.mismatch("is not the one that this host has been using"));
        }
        if self.identity.record().is_none() {
            self.remember(&record).await;
        }
        self.identity.confirm(record);
        Ok(found)
    }

    async fn expected(&self) -> Option<Token> {
        if let Some(record) = self.identity.record() {
            return Some(record.id);
        }
        let known = self.host.known.clone().filter(|known| known.is_binding)?;
        let bytes = blocking(move || std::fs::read(known.file)).await.ok()?;
        StoreRecord::decode(&bytes).ok().map(|record| record.id)
    }

    /// The file only adds a check, so a full disk must not keep the store from opening.
    async fn remember(&self, record: &StoreRecord) {
        let Some(known) = self.host.known.clone().filter(|known| known.is_kept_here) else {
            return;
        };
        let bytes = record.encode();
        let written = blocking(move || {
            if std::fs::read(&known.file).is_ok_and(|there| there == bytes) {
                return Ok(());
            }
            let folder = known.file.parent().unwrap_or(&known.file);
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(folder)?;
            let mut staged = tempfile::NamedTempFile::new_in(folder)?;
            staged.write_all(&bytes)?;
            staged.persist(&known.file).map(drop).map_err(|it| it.error)
        });
        if let Err(error) = written.await {
            tracing::warn!(%error, "cannot note the store's identity in the state directory");
        }
    }

    async fn read(&self) -> Result<Option<StoreRecord>> {
        match mirror::get(&self.bare, keys::STORE).await {
            Err(Error::Unreadable { cause, .. }) => Err(Error::IdentityUnreadable {
                store: self.bare.store.describe(),
                cause,
            }),
            other => other,
        }
    }

    async fn has_streams(&self) -> Result<bool> {
        if self.blocked.lock().is_some() {
            return Ok(true);
        }
        let listed = self.bare.store.list(keys::STREAMS, None).await?;
        Ok((listed.iter()).any(|entry| keys::stream_of(&entry.key).is_some()))
    }

    fn mismatch(&self, what: &str) -> Error {
        self.identity.note_mismatch();
        let mut message = format!("the store {} {what}", self.bare.store.describe());
        if let Some(known) = &self.host.known {
            let file = known.file.display();
            message +=
                &format!(" (if it was replaced on purpose, stop the daemon and delete {file})");
        }
        StoreError::Unavailable(message).into()
    }

    async fn convert(&self) -> Result<StoreRecord> {
        let blocked = self.blocked.lock().clone();
        if let Some((_, error)) = blocked.filter(|(since, _)| since.elapsed() < BLOCKED_REST) {
            return Err(error);
        }
        let upgrade = Upgrade::plan(&self.bare).await?;
        let store = self.bare.store.describe();
        let refusal = if self.host.has_older_daemon {
            Some(Error::UpgradeNeedsRestart(store.clone()))
        } else {
            let hosts = upgrade.hosts_other_than(self.host.id);
            let store = store.clone();
            (!hosts.is_empty()).then_some(Error::UpgradeBlocked { store, hosts })
        };
        if let Some(error) = refusal {
            *self.blocked.lock() = Some((Instant::now(), error.clone()));
            return Err(error);
        }
        let record = upgrade.run().await.map_err(|error| match error {
            Error::Store(cause @ (StoreError::Full(_) | StoreError::Refused(_))) => {
                let store = store.clone();
                Error::UpgradeCannotWrite { store, cause }
            }
            other => other,
        })?;
        tracing::warn!(store, "converted the store to format version 3");
        Ok(record)
    }
}

type Check = Shared<BoxFuture<'static, Result<Found, StoreError>>>;

struct Identified {
    checker: Arc<Checker>,
    /// All requests share one check, so that none queues behind another in an outage.
    under_way: Mutex<Option<Check>>,
}

impl Identified {
    fn inner(&self) -> &dyn Store {
        &*self.checker.bare.store
    }

    fn start_check(&self, may_create: bool) -> Check {
        let checker = Arc::clone(&self.checker);
        // A task of its own, so that a conversion ends even if its caller loses patience.
        let task = tokio::spawn(async move { checker.check(may_create).await });
        let outcome = task.map(|joined| match joined {
            Ok(Ok(found)) => Ok(found),
            Ok(Err(Error::Store(error))) => Err(error),
            Ok(Err(refusal)) => Err(StoreError::Refused(refusal.to_string())),
            Err(ended) => Err(StoreError::Unavailable(ended.to_string())),
        });
        outcome.boxed().shared()
    }

    async fn check(&self, may_create: bool) -> Result<Found, StoreError> {
        while !self.checker.identity.is_confirmed() {
            let check = {
                let mut under_way = self.under_way.lock();
                under_way.take_if(|check| check.peek().is_some());
                let check = under_way.get_or_insert_with(|| self.start_check(may_create));
                check.clone()
            };
            match check.await? {
                // The check that this one joined was a reader's.
                Found::Empty if may_create => {}
                found => return Ok(found),
            }
        }
        Ok(Found::Known)
    }

    /// Runs a read beside the check, and gives its result only once the check has passed.
    async fn checked<'a, T>(
        &'a self,
        key: &str,
        read: impl Fn() -> BoxFuture<'a, Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let (outcome, found) = futures::join!(read(), self.check(false));
        if found? == Found::Converted {
            return read().await;
        }
        // A guest gets an error for data that is missing, so that must be certain.
        if matches!(outcome, Err(StoreError::NotFound(_))) && keys::is_object(key) {
            self.checker.identity.doubt();
            self.check(false).await?;
        }
        outcome
    }

    /// A probe does not give an empty store an identity, so `key init` can still follow it.
    async fn before_write(&self, key: &str) -> Result<(), StoreError> {
        self.check(keys::is_of_catalog(key)).await.map(drop)
    }
}

#[async_trait]
impl Store for Identified {
    fn describe(&self) -> String {
        self.inner().describe()
    }

    fn remarks(&self) -> Vec<Remark> {
        self.inner().remarks()
    }

    fn encrypted(&self) -> Option<&Keyed> {
        self.inner().encrypted()
    }

    fn expect_contents(&self) {
        self.inner().expect_contents();
    }

    fn recheck_plain(&self) {
        self.inner().recheck_plain();
    }

    async fn get(&self, key: &str, range: Option<Range<u64>>) -> Result<Body, StoreError> {
        (self.checked(key, || self.inner().get(key, range.clone()))).await
    }

    async fn read(&self, key: &str, range: Option<Range<u64>>) -> Result<Bytes, StoreError> {
        (self.checked(key, || self.inner().read(key, range.clone()))).await
    }

    async fn put(&self, key: &str, data: Bytes) -> Result<(), StoreError> {
        self.before_write(key).await?;
        self.inner().put(key, data).await
    }

    async fn put_new(&self, key: &str, data: Bytes) -> Result<(), StoreError> {
        self.before_write(key).await?;
        self.inner().put_new(key, data).await
    }

    async fn delete(&self, keys: &[String]) -> Result<(), StoreError> {
        self.check(false).await?;
        self.inner().delete(keys).await
    }

    async fn list(&self, prefix: &str, after: Option<&str>) -> Result<Vec<Entry>, StoreError> {
        (self.checked(prefix, || self.inner().list(prefix, after))).await
    }

    async fn now(&self) -> Result<Option<Timestamp>, StoreError> {
        self.inner().now().await
    }
}
