//! Keeps chosen images' packs in the host's cache, using only bandwidth that no guest needs.
//!
//! It looks again every minute, which picks up a new plan and fetches whatever has been evicted.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use crate::cache::{Client, Fetcher, PackSource, Priority};
use crate::catalog::{Catalog, Result};
use crate::format::Name;
use crate::prefetch::boot::pack;
use crate::prefetch::boot::store::BootStore;

const REFRESH_EVERY: Duration = Duration::from_secs(60);
/// Kept packs take at most one part in this many of the cache.
const CACHE_PARTS: usize = 2;

/// Its work stops when it is dropped.
pub struct PackWarmer(watch::Sender<Vec<Name>>);

impl PackWarmer {
    pub fn start(catalog: Catalog, fetcher: Arc<Fetcher>) -> Self {
        let (sender, mut wanted) = watch::channel(Vec::new());
        tokio::spawn(async move {
            let mut _clients = Vec::new();
            loop {
                let images = wanted.borrow_and_update().clone();
                // The old clients are dropped after the new ones exist, so downloads are not withdrawn.
                _clients = load(&catalog, &fetcher, images).await;
                if let Ok(Err(_)) = tokio::time::timeout(REFRESH_EVERY, wanted.changed()).await {
                    return;
                }
            }
        });
        Self(sender)
    }

    /// If they do not all fit, those named first are kept.
    pub fn keep(&self, images: Vec<Name>) {
        self.0
            .send_if_modified(|kept| std::mem::replace(kept, images) != *kept);
    }
}

async fn load(catalog: &Catalog, fetcher: &Arc<Fetcher>, images: Vec<Name>) -> Vec<Arc<Client>> {
    let mut room = fetcher.cache().capacity() / CACHE_PARTS;
    let mut clients = Vec::new();
    for name in images {
        match pack_of(catalog, &name).await {
            Ok(Some(parts)) => {
                let fitting = parts.iter().flat_map(|part| &part.frames).take(room);
                let frames: Vec<_> = fitting.map(|(frame, _)| frame.clone()).collect();
                room -= frames.len();
                let client = fetcher.client();
                client.set_background(true);
                parts.into_iter().for_each(|part| client.add_pack(part));
                client.set_queue(Priority::Plan, frames);
                clients.push(client);
            }
            Ok(None) => {}
            Err(error) => {
                tracing::warn!(image = %name, %error, "cannot keep its pack in the cache")
            }
        }
    }
    clients
}

async fn pack_of(catalog: &Catalog, name: &Name) -> Result<Option<Vec<PackSource>>> {
    let boot_store = BootStore::of(catalog, catalog.names().image(name).await?.id);
    let plan = boot_store.plan().await?;
    Ok(plan.map(|plan| pack::sources(&boot_store, &plan.pack)))
}
