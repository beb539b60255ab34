//! The object store: S3 or a directory, behind one trait.
//!
//! Keys are relative, `/`-separated and made of safe ASCII. A store is strongly consistent: a write
//! that has returned is durable, and seen by every later read and list. A write that failed may
//! still land, at any later time.

mod directory;
pub mod encryption;
mod link;
mod location;
mod s3;
mod scratch;
mod split;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use jiff::Timestamp;

use directory::Directory;
pub use link::Link;
pub use location::{Location, is_same_store};
pub use s3::S3;
pub use s3::environment::Overrides;
pub use s3::http::download_client;
pub use s3::policies::{ArchiveTier, LifecycleRule, Policies};
pub use scratch::{Marker, SCRATCH, are_same, scratch_prefix};
pub use split::Split;

/// Opens `s3://BUCKET/PREFIX` or a directory. Sends no request and creates nothing.
pub fn open(location: &str, overrides: &Overrides) -> Result<Arc<dyn Store>, StoreError> {
    Ok(match location.parse()? {
        Location::Directory(root) => Arc::new(Directory::new(root)?),
        Location::S3 { bucket, prefix } => Arc::new(s3::S3::open(bucket, prefix, overrides)?),
    })
}

/// For the questions that only a bucket can answer. `None` for a directory, and for a bucket that
/// cannot be opened.
pub fn open_bucket(location: &str) -> Option<S3> {
    let Location::S3 { bucket, prefix } = location.parse().ok()? else {
        return None;
    };
    S3::open(bucket, prefix, &Overrides::default()).ok()
}

/// The server that this process's settings name for a bucket, if any. It holds no credentials.
pub fn endpoint(location: &str) -> Option<String> {
    let Ok(Location::S3 { .. }) = location.parse() else {
        return None;
    };
    s3::settings::endpoint_name(&s3::environment::Environment::of_this_process())
}

/// Opens a directory that answers as if it were at the far end of `link`.
pub fn emulate(location: &str, link: Link) -> Result<Arc<dyn Store>, StoreError> {
    let Location::Directory(root) = location.parse()? else {
        let problem = "only a directory store can emulate a link; a bucket has a real one";
        return Err(StoreError::Refused(problem.to_owned()));
    };
    Ok(Arc::new(link::Emulated::new(Directory::new(root)?, link)))
}

/// Errors, sorted by what the caller should do. No message holds a secret or a signed URL.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    /// The store is reachable, and certainly has no such key.
    #[error("{0} is not in the store")]
    NotFound(String),
    /// A create-only write found the key, which may be its own earlier try.
    #[error("{0} is already in the store")]
    AlreadyExists(String),
    /// The store refuses create-only writes.
    #[error("the store does not support create-only writes: {0}")]
    Unsupported(String),
    /// Someone must fix something: a missing bucket, wrong credentials, a read-only directory.
    #[error("{0}")]
    Refused(String),
    /// It has no space or quota left for a write. Reads and deletes still work.
    #[error("{0}")]
    Full(String),
    /// A few tries failed in a way that may pass.
    #[error("{0}")]
    Unavailable(String),
}

/// The bytes of one read, as they arrive. A body that is cut off ends in an error.
pub type Body = BoxStream<'static, Result<Bytes, StoreError>>;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    pub key: String,
    pub size: u64,
    /// When it was last written, by the clock of [`Store::now`]. A server may leave it out.
    pub modified: Option<Timestamp>,
}

/// Something that a store has learned about its server, and works around if need be.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Remark {
    CredentialsFrom(String),
    /// The bucket is in this region, and not the configured one.
    OtherRegion(String),
    /// The server's clock less this host's, in seconds.
    ClockSkew(i64),
    IgnoresRanges,
    /// The server does not verify CRC-32, so uploads pay for MD5.
    NeedsMd5,
    /// For some seconds, the server has turned all reads or all writes away, with these words.
    Busy(String),
    /// A lifecycle rule is to delete so many of the objects that were written.
    Expires {
        rule: String,
        writes: u64,
    },
    /// A write was answered with a version's id. Some servers give one though they keep no versions.
    Versioned,
}

/// What a write does to an object that has its key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Existing {
    Replace,
    Keep,
}

/// Each call retries for a bounded time. Callers that must outlast an outage call again.
#[async_trait]
pub trait Store: Send + Sync {
    /// Where the store is, for people to read.
    fn describe(&self) -> String;

    /// What the requests so far have shown.
    fn remarks(&self) -> Vec<Remark> {
        Vec::new()
    }

    /// The layer that encrypts this store, if one does.
    fn encrypted(&self) -> Option<&encryption::Keyed> {
        None
    }

    /// Says that the store is known to hold data. A directory that is empty is then an outage.
    fn expect_contents(&self) {}

    /// Has the next request check again that a plain store has not been encrypted since.
    fn recheck_plain(&self) {}

    /// Reads an object or a range of it. A range is clipped to the object, even to nothing.
    async fn get(&self, key: &str, range: Option<Range<u64>>) -> Result<Body, StoreError>;

    /// Writes an object whole or not at all.
    async fn put(&self, key: &str, data: Bytes) -> Result<(), StoreError>;

    /// Like `put`, but fails with `AlreadyExists` if the key does. Some stores ignore the condition.
    async fn put_new(&self, key: &str, data: Bytes) -> Result<(), StoreError>;

    /// Removes keys, in no given order. A key that is absent is no error.
    async fn delete(&self, keys: &[String]) -> Result<(), StoreError>;

    /// All keys at any depth under `prefix`, which ends in `/`, that sort after `after`, in order.
    /// Give `after` only where `prefix` has no folders: SeaweedFS can skip a folder that follows it.
    async fn list(&self, prefix: &str, after: Option<&str>) -> Result<Vec<Entry>, StoreError>;

    /// The time by the store's own clock, which all hosts share. It may lag a little, and never
    /// leads. `None` if the store does not tell it. It seldom costs a round trip.
    async fn now(&self) -> Result<Option<Timestamp>, StoreError>;

    /// Like `get`, into one buffer.
    async fn read(&self, key: &str, range: Option<Range<u64>>) -> Result<Bytes, StoreError> {
        gather(self.get(key, range).await?).await
    }
}

async fn gather(body: Body) -> Result<Bytes, StoreError> {
    let parts: Vec<Bytes> = body.try_collect().await?;
    Ok(match parts.as_slice() {
        [only] => only.clone(),
        _ => parts.concat().into(),
    })
}

/// Refuses a key that could leave the store, or hide from a list.
fn check_key(key: &str) -> Result<(), StoreError> {
    let safe = |part: &str| {
        !part.is_empty() && !part.starts_with('.') && part.bytes().all(|b| b.is_ascii_graphic())
    };
    if key.split('/').all(safe) {
        Ok(())
    } else {
        Err(StoreError::Refused(format!("{key:?} is not a valid key")))
    }
}

/// Like [`check_key`], for a prefix. The empty prefix stands for the whole store.
fn check_prefix(prefix: &str) -> Result<(), StoreError> {
    match prefix.strip_suffix('/') {
        Some(folder) => check_key(folder),
        None if prefix.is_empty() => Ok(()),
        None => Err(StoreError::Refused(format!(
            "{prefix:?} is not a valid prefix"
        ))),
    }
}

/// Cuts data into pieces of at most `bytes`, without copying.
fn slices(mut data: Bytes, bytes: usize) -> impl Iterator<Item = Bytes> {
    std::iter::from_fn(move || (!data.is_empty()).then(|| data.split_to(data.len().min(bytes))))
}
