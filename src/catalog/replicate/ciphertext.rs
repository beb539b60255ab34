//! Copies an object between encrypted stores as it is stored.

use std::sync::Arc;

use crate::catalog::error::Result;
use crate::catalog::handle::Catalog;
use crate::catalog::keys;
use crate::format::object::{Object, damaged_frames};
use crate::store::StoreError;
use crate::uring::blocking;

/// Copies an intact object between two stores that have the same data key, without encrypting it
/// again, and returns its length. `None` if the stores or the object do not allow that.
pub(super) async fn copy(
    from: &Catalog,
    to: &Catalog,
    object: &Arc<Object>,
) -> Result<Option<u64>> {
    let Some((from, to)) = from.store.encrypted().zip(to.store.encrypted()) else {
        return Ok(None);
    };
    let cipher = match (from.access().await?, to.access().await?) {
        (Some(ours), Some(theirs)) if ours.fingerprint() == theirs.fingerprint() => ours,
        _ => return Ok(None),
    };
    let key = keys::object(object);
    let stored = match from.bare().read(&key, None).await {
        Err(StoreError::NotFound(_)) => return Ok(None),
        other => other?,
    };
    // A replica must never take on damage, or another object of the same name.
    let (object, copy) = (Arc::clone(object), stored.clone());
    let intact_len = blocking(move || {
        let plain = cipher.decrypt(&keys::object(&object), &copy)?;
        let intact = damaged_frames(&object, &plain).is_ok_and(|bad| bad.is_empty());
        intact.then_some(plain.len() as u64)
    })
    .await;
    if intact_len.is_some() {
        to.bare().put(&key, stored).await?;
    }
    Ok(intact_len)
}
