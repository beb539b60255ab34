//! Encrypts all that goes into a store, and keeps plain and encrypted stores apart.
//!
//! The host's settings decide whether objects are encrypted, never the store's contents: a host
//! with a key neither writes nor accepts plaintext. The first request also checks the store against
//! those settings. A read runs beside that check, and a write waits for it.

pub mod key_record;
pub mod key_source;
mod resend;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::future::{BoxFuture, WeakShared, join, ready};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use parking_lot::Mutex;

pub use key_source::KeySource;

use super::{Body, Entry, Existing, Remark, Store, StoreError};
use crate::format::cipher::{Cipher, Decryptor, plain_len, stored_range};
use crate::uring::blocking;
use resend::FailedWrites;

type Result<T> = std::result::Result<T, StoreError>;
/// Absent for a plain store.
type Access = Option<Arc<Cipher>>;

/// A store as a host with a certain key, or with none, may use it.
pub struct Keyed {
    bare: Arc<dyn Store>,
    source: Option<Arc<KeySource>>,
    check: Mutex<Check>,
    failed_writes: Arc<FailedWrites>,
}

enum Check {
    /// With the try that is under way, which all requests share so that none queues in an outage.
    Pending(Option<WeakShared<BoxFuture<'static, Result<Access>>>>),
    Passed(Access),
}

impl Keyed {
    /// Sends no request, and does not read the key yet.
    pub fn new(bare: Arc<dyn Store>, source: Option<Arc<KeySource>>) -> Self {
        Self {
            bare,
            source,
            check: Mutex::new(Check::Pending(None)),
            failed_writes: Arc::default(),
        }
    }

    /// The store underneath, which holds the ciphertext.
    pub fn bare(&self) -> &dyn Store {
        &*self.bare
    }

    /// The cipher of the store's data key, if the store is encrypted. Fails if the key is wrong.
    pub async fn access(&self) -> Result<Access> {
        let attempt = match &mut *self.check.lock() {
            Check::Passed(access) => return Ok(access.clone()),
            Check::Pending(under_way) => {
                let joined = under_way.as_ref().and_then(WeakShared::upgrade);
                joined.unwrap_or_else(|| {
                    let check = check(Arc::clone(&self.bare), self.source.clone());
                    let attempt = check.boxed().shared();
                    *under_way = attempt.downgrade();
                    attempt
                })
            }
        };
        let outcome = attempt.await;
        match (&outcome, &mut *self.check.lock()) {
            (Ok(access), check) => *check = Check::Passed(access.clone()),
            (Err(_), Check::Pending(under_way)) => *under_way = None,
            (Err(_), Check::Passed(_)) => {}
        }
        outcome
    }

    /// Runs a read beside the check, and gives its result only once the check has passed.
    async fn checked<T>(&self, read: BoxFuture<'_, Result<T>>) -> Result<(T, Access)> {
        match join(read, self.access()).await {
            (Ok(_) | Err(StoreError::NotFound(_)), Err(error)) | (Err(error), _) => Err(error),
            (Ok(value), Ok(access)) => Ok((value, access)),
        }
    }

    async fn write(&self, name: &str, data: Bytes, existing: Existing) -> Result<()> {
        let send = |name, data| match existing {
            Existing::Replace => self.bare.put(name, data),
            Existing::Keep => self.bare.put_new(name, data),
        };
        let Some(cipher) = self.access().await? else {
            return send(name, data).await;
        };
        let name = match name {
            key_record::PLAIN_PROBE => key_record::PROBE,
            other => other,
        };
        let shared = (cipher, Arc::clone(&self.failed_writes), name.to_owned());
        let (cipher, failed, owned_name) = shared.clone();
        let stored = Bytes::from(
            blocking(move || {
                let salt = failed.salt_for(&owned_name, &data);
                cipher.encrypt(&owned_name, salt, data.into())
            })
            .await,
        );
        let outcome = send(name, stored.clone()).await;
        if let Err(StoreError::Unavailable(_)) = outcome {
            let (cipher, failed, name) = shared;
            blocking(move || failed.note(&cipher, name, &stored)).await;
        }
        outcome
    }
}

async fn check(bare: Arc<dyn Store>, source: Option<Arc<KeySource>>) -> Result<Access> {
    let Some(source) = source else {
        return key_record::require_plain(&*bare).await.map(|()| None);
    };
    let data_key = key_record::unlock(&*bare, &source).await?;
    Ok(Some(Arc::new(data_key.cipher())))
}

fn decrypt(body: Body, decryptor: Decryptor) -> Body {
    let pieces = stream::try_unfold(Some((body, decryptor)), |state| async move {
        let Some((mut body, mut decryptor)) = state else {
            return Ok::<_, StoreError>(None);
        };
        Ok(Some(match body.try_next().await? {
            Some(stored) => (decryptor.push(&stored), Some((body, decryptor))),
            None => (decryptor.finish(), None),
        }))
    });
    let pieces = pieces.try_filter(|piece: &Vec<u8>| ready(!piece.is_empty()));
    pieces.map_ok(Bytes::from).boxed()
}

#[async_trait]
impl Store for Keyed {
    fn describe(&self) -> String {
        self.bare.describe()
    }

    fn remarks(&self) -> Vec<Remark> {
        self.bare.remarks()
    }

    fn encrypted(&self) -> Option<&Keyed> {
        self.source.is_some().then_some(self)
    }

    fn expect_contents(&self) {
        self.bare.expect_contents();
        // What looked like a plain store may have been an empty mount point.
        self.recheck_plain();
    }

    fn recheck_plain(&self) {
        if self.source.is_none() {
            *self.check.lock() = Check::Pending(None);
        }
    }

    async fn get(&self, key: &str, range: Option<Range<u64>>) -> Result<Body> {
        let asked = match self.source {
            Some(_) => range.as_ref().map(stored_range),
            None => range.clone(),
        };
        Ok(match self.checked(self.bare.get(key, asked)).await? {
            (body, None) => body,
            (body, Some(cipher)) => {
                let wanted = range.unwrap_or(0..u64::MAX);
                decrypt(body, Decryptor::new(Cipher::clone(&cipher), key, wanted))
            }
        })
    }

    async fn read(&self, key: &str, range: Option<Range<u64>>) -> Result<Bytes> {
        match self.source {
            Some(_) => super::gather(self.get(key, range).await?).await,
            None => Ok(self.checked(self.bare.read(key, range)).await?.0),
        }
    }

    async fn put(&self, key: &str, data: Bytes) -> Result<()> {
        self.write(key, data, Existing::Replace).await
    }

    async fn put_new(&self, key: &str, data: Bytes) -> Result<()> {
        self.write(key, data, Existing::Keep).await
    }

    async fn delete(&self, keys: &[String]) -> Result<()> {
        self.access().await?;
        self.bare.delete(keys).await
    }

    async fn list(&self, prefix: &str, after: Option<&str>) -> Result<Vec<Entry>> {
        let (mut entries, access) = self.checked(self.bare.list(prefix, after)).await?;
        for entry in entries.iter_mut().filter(|_| access.is_some()) {
            entry.size = plain_len(entry.size);
        }
        Ok(entries)
    }

    async fn now(&self) -> Result<Option<Timestamp>> {
        self.bare.now().await
    }
}
