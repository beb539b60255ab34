//! Keeps chosen images' packs, and the memory of those that are saved states, in the host's cache.
//! It uses only bandwidth that no guest needs.
//!
//! It looks again every minute, which picks up a new plan and fetches whatever has been evicted.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use crate::cache::{Client, Fetcher, PackSource, Priority};
use crate::catalog::{Catalog, Result};
use crate::format::Name;
use crate::format::object::FrameRef;
use crate::format::record::ImageRecord;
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
        let wanted = async { boot_frames(catalog, &catalog.names().image(&name).await?).await };
        match wanted.await {
            Ok((mut frames, parts)) if !frames.is_empty() => {
                frames.truncate(room);
                room -= frames.len();
                let client = fetcher.client();
                client.set_background(true);
                parts.into_iter().for_each(|part| client.add_pack(part));
                client.set_queue(Priority::Plan, frames);
                clients.push(client);
            }
            Ok(_) => {}
            Err(error) => {
                tracing::warn!(image = %name, %error, "cannot keep its pack in the cache")
            }
        }
    }
    clients
}

/// The frames that a start of the image needs, and the parts of the pack that has some of them.
pub(super) async fn boot_frames(
    catalog: &Catalog,
    image: &ImageRecord,
) -> Result<(Vec<FrameRef>, Vec<PackSource>)> {
    let mut frames = Vec::new();
    if let Some(memory) = image.memory_image() {
        let whole = catalog.objects().checkpoint(image.id, memory.checkpoint);
        frames.extend(whole.await?.layout.frames(memory.bytes));
    }
    let boot_store = BootStore::of(catalog, image.id);
    let plan = boot_store.plan().await?;
    let parts = plan.map_or_else(Vec::new, |plan| pack::sources(&boot_store, &plan.pack));
    let packed = parts.iter().flat_map(|part| &part.frames);
    frames.extend(packed.map(|(frame, _)| frame.clone()));
    Ok((frames, parts))
}
