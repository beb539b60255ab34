//! Keys that are written only to learn about a store. `doctor` deletes any that are left behind.

use bytes::Bytes;
use jiff::Timestamp;

use super::{Store, StoreError};

pub const SCRATCH: &str = "doctor/";

/// A folder that nobody else uses. `now` is in seconds, by which such folders sort.
pub fn scratch_prefix(now: i64) -> String {
    format!("{SCRATCH}{now:016x}-{:016x}/", fastrand::u64(..))
}

/// An empty key in a folder of its own. Two endpoints lead to one bucket if both show it.
pub struct Marker {
    pub folder: String,
    key: String,
}

impl Marker {
    pub async fn write(store: &dyn Store) -> Result<Self, StoreError> {
        let folder = scratch_prefix(Timestamp::now().as_second());
        let key = format!("{folder}mark");
        store.put(&key, Bytes::new()).await?;
        Ok(Self { folder, key })
    }

    pub async fn is_in(store: &dyn Store, folder: &str) -> Result<bool, StoreError> {
        Ok(!store.list(folder, None).await?.is_empty())
    }

    pub async fn delete(self, store: &dyn Store) -> Result<(), StoreError> {
        store.delete(&[self.key]).await
    }
}

/// Whether a write to `second` shows in `first`.
pub async fn are_same(first: &dyn Store, second: &dyn Store) -> Result<bool, StoreError> {
    let marker = Marker::write(second).await?;
    let seen = Marker::is_in(first, &marker.folder).await;
    marker.delete(second).await?;
    seen
}
