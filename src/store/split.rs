//! A store of which one part never leaves the host.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use jiff::Timestamp;

use super::directory::Directory;
use super::encryption::Keyed;
use super::{Body, Entry, Remark, Store, StoreError};

/// Keys that start with a certain text are in a local directory. A list shows them only if its
/// prefix starts with that text too.
pub struct Split {
    shared: Arc<dyn Store>,
    local: Directory,
    local_keys: String,
}

impl Split {
    pub fn new(
        shared: Arc<dyn Store>,
        folder: PathBuf,
        local_keys: String,
    ) -> Result<Self, StoreError> {
        Ok(Self {
            shared,
            local: Directory::new(folder)?,
            local_keys,
        })
    }

    fn is_local(&self, key: &str) -> bool {
        key.starts_with(&self.local_keys)
    }

    fn part(&self, key: &str) -> &dyn Store {
        match self.is_local(key) {
            true => &self.local,
            false => &*self.shared,
        }
    }
}

#[async_trait]
impl Store for Split {
    fn describe(&self) -> String {
        self.shared.describe()
    }

    fn remarks(&self) -> Vec<Remark> {
        self.shared.remarks()
    }

    fn encrypted(&self) -> Option<&Keyed> {
        self.shared.encrypted()
    }

    fn recheck_plain(&self) {
        self.shared.recheck_plain();
    }

    fn expect_contents(&self) {
        self.shared.expect_contents();
    }

    async fn get(&self, key: &str, range: Option<Range<u64>>) -> Result<Body, StoreError> {
        self.part(key).get(key, range).await
    }

    async fn read(&self, key: &str, range: Option<Range<u64>>) -> Result<Bytes, StoreError> {
        self.part(key).read(key, range).await
    }

    async fn put(&self, key: &str, data: Bytes) -> Result<(), StoreError> {
        self.part(key).put(key, data).await
    }

    async fn put_new(&self, key: &str, data: Bytes) -> Result<(), StoreError> {
        self.part(key).put_new(key, data).await
    }

    async fn delete(&self, keys: &[String]) -> Result<(), StoreError> {
        for keys in keys.chunk_by(|a, b| self.is_local(a) == self.is_local(b)) {
            self.part(&keys[0]).delete(keys).await?;
        }
        Ok(())
    }

    async fn list(&self, prefix: &str, after: Option<&str>) -> Result<Vec<Entry>, StoreError> {
        self.part(prefix).list(prefix, after).await
    }

    async fn now(&self) -> Result<Option<Timestamp>, StoreError> {
        self.shared.now().await
    }
}
