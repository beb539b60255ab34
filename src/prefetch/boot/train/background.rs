//! The daemon's own training: after an image's second boot, and after any boot that its plan served
//! badly. As in FAST, a plan is judged by the share of reads outside it.
//!
//! One image is trained at a time, while the link is quiet. A failure is retried after the next boot.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::order::Settings;
use super::{judge, retrain};
use crate::cache::Fetcher;
use crate::catalog::{Catalog, Result};
use crate::format::StreamId;
use crate::format::plan::{Basis, Plan};
use crate::format::record::ImageRef;
use crate::prefetch::boot::reads::Boot;
use crate::prefetch::boot::store::BootStore;

pub const BOOTS_TO_TRAIN: usize = 2;
const RETRAIN_ABOVE: f64 = 0.10;
const QUEUED_BOOTS: usize = 64;
/// Training downloads a pack's worth of frames, so it waits for a lull this long in the guests'
/// downloads, though not for ever.
const LULL: Duration = Duration::from_millis(500);
const LONGEST_WAIT: Duration = Duration::from_secs(60);

struct Finished {
    image: ImageRef,
    boot: Boot,
    stored_at: Instant,
}

/// Its work stops when it is dropped and the queue is empty.
pub struct Trainer(mpsc::Sender<Finished>);

impl Trainer {
    pub fn start(catalog: Catalog, fetcher: &Arc<Fetcher>) -> Self {
        let (sender, mut queue) = mpsc::channel(QUEUED_BOOTS);
        let mut worker = Worker {
            catalog,
            fetcher: Arc::downgrade(fetcher),
            trained_at: HashMap::new(),
        };
        tokio::spawn(async move {
            while let Some(finished) = queue.recv().await {
                if let Err(error) = worker.consider(&finished).await {
                    tracing::warn!(image = %finished.image.name, %error, "training failed");
                }
                if queue.is_empty() {
                    worker.trained_at.clear();
                }
            }
        });
        Self(sender)
    }

    /// Takes note of a boot that has just been stored. Its order holds only the image's blocks.
    pub fn boot_stored(&self, image: ImageRef, boot: Boot) {
        // A boot that finds the queue full is still in the store, for the next training to see.
        let _ = self.0.try_send(Finished {
            image,
            boot,
            stored_at: Instant::now(),
        });
    }
}

struct Worker {
    catalog: Catalog,
    fetcher: Weak<Fetcher>,
    /// When each image's latest training began. It saw every boot that was stored by then.
    trained_at: HashMap<StreamId, Instant>,
}

impl Worker {
    async fn consider(&mut self, finished: &Finished) -> Result<()> {
        let Finished { image, boot, .. } = finished;
        if self.trained_at.get(&image.id) > Some(&finished.stored_at) {
            return Ok(());
        }
        let boot_store = BootStore::of(&self.catalog, image.id);
        let due = match plan_in_force(&boot_store).await? {
            Some(plan) if plan.basis == Basis::Trained => {
                (plan.groups.iter()).all(|group| boot.share_outside(group.blocks()) > RETRAIN_ABOVE)
            }
            Some(plan) if !judge::is_comparable(boot.order.len(), &plan.groups) => false,
            _ => boot_store.boot_count().await? >= BOOTS_TO_TRAIN,
        };
        if !due {
            return Ok(());
        }
        self.await_lull().await;
        // Someone may have trained it meanwhile, perhaps by hand and with settings of their own.
        let current = plan_in_force(&boot_store).await?;
        let record = self.catalog.names().find_image(&image.name).await?;
        let Some(record) = record.filter(|record| record.id == image.id) else {
            return Ok(());
        };
        self.trained_at.insert(image.id, Instant::now());
        match retrain(&self.catalog, &record, Settings::default(), current).await? {
            Some(plan) => {
                let (groups, frames) = (plan.groups.len(), plan.pack.entries.len());
                tracing::info!(image = %image.name, groups, frames, "trained");
            }
            None => tracing::info!(image = %image.name, "its boots give no better plan"),
        }
        Ok(())
    }

    async fn await_lull(&self) {
        let downloaded = || Some(self.fetcher.upgrade()?.traffic().bytes);
        let began = Instant::now();
        loop {
            let before = downloaded();
            tokio::time::sleep(LULL).await;
            if downloaded() == before || began.elapsed() > LONGEST_WAIT {
                return;
            }
        }
    }
}

/// The plan, unless it has lost its pack.
async fn plan_in_force(store: &BootStore) -> Result<Option<Plan>> {
    Ok(match store.plan().await? {
        Some(plan) if store.has_pack(&plan).await? => Some(plan),
        _ => None,
    })
}
