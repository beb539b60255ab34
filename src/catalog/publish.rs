//! The last step of making an image or a volume: its first manifest.

use super::error::{Error, Result};
use super::handle::Catalog;
use super::intents::hand_to_sweep;
use super::keys;
use super::lease::Lease;
use super::purge::discard;
use crate::format::StreamId;
use crate::format::record::{ImageRecord, Manifest, StreamKind};

/// Makes a new stream exist, or cleans it up if that or its preparation fails. The caller has
/// written the name's pointer, and found the name free. `named` is called as soon as the stream
/// exists, which is a round trip before this returns.
pub(super) async fn publish(
    catalog: &Catalog,
    stream: StreamId,
    manifest: &Manifest,
    lease: Lease,
    prepared: Result<()>,
    named: impl FnOnce(),
) -> Result<()> {
    let (manifests, links) = (catalog.manifests(stream), manifest.subject.links());
    let (kind, name) = (manifest.subject.name()).expect("a new stream has a name");
    if let Err(error) = lease.require_unbroken().await.and(prepared) {
        discard(catalog, stream, &links, lease).await;
        return Err(error);
    }
    let refusal = match manifests.create(manifest).await {
        Ok(true) => None,
        // A rival for the name has written a tombstone.
        Ok(false) => Some(Error::taken(kind.noun(), name)),
        Err(error @ Error::NoCreateOnly(_)) => Some(error),
        Err(error) if error.is_full() => Some(error),
        // The manifest may still land, so the sweep decides.
        Err(error) => {
            hand_to_sweep(catalog, links, lease).await;
            return Err(error);
        }
    };
    if let Some(error) = refusal {
        discard(catalog, stream, &links, lease).await;
        return Err(error);
    }
    // Only a sweep that found the lease lapsed can have freed this revision again. Such a sweep has
    // deleted the data too, or is doing so.
    if !lease.is_unbroken().await {
        return Err(Error::PausedWhileNaming(format!("{}:{name}", kind.noun())));
    }
    named();
    (catalog.recent).note_manifest(stream, manifest, catalog.clock().monotonic());
    let hint = put_image_hint(catalog, manifest.image());
    futures::join!(manifests.complete(manifest), hint, lease.end());
    Ok(())
}

/// A hint that is missing or out of date costs each clone one round trip.
pub(super) async fn put_image_hint(catalog: &Catalog, image: Option<&ImageRecord>) {
    if let Some(image) = image
        && let Err(error) = catalog
            .put(&keys::hint(StreamKind::Image, &image.name), image)
            .await
    {
        tracing::debug!(%error, "cannot write an image's hint");
    }
}
