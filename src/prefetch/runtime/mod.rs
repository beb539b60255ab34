//! Runs the sequential detector, launch learning and the models for a served volume.
//!
//! Work is done in three stages, each of which may lag without holding up the one before:
//!
//! 1. The `tap`, on the I/O thread, follows sequential streams and copies some reads into a bounded queue.
//! 2. The volume's `driver` task issues that read-ahead, and records and replays launches.
//! 3. The host's `learner` thread trains the models on a sample, and acts on their advice.
//!
//! An idle volume keeps no timer and no buffer.

pub mod dispatch;
mod driver;
mod learner;
mod status;
pub mod tap;
mod target;
#[cfg(test)]
mod tests;

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use serde::Deserialize;
use tokio::task::JoinHandle;
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::arbiter::SharedArbiter;
use super::launch::store::{LaunchStore, LaunchStores};
use super::models::{Advisor, Identity};
use crate::cache::Observer;
use crate::catalog::Catalog;
use crate::format::checksum;
use crate::format::record::{ImageRef, VolumeRecord};
use learner::Learner;
pub use status::Status;
use tap::Tap;
pub use target::{ServedDisk, Target};

/// The `[predict]` table of the configuration file.
#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// Read ahead of sequential streams.
    pub sequential: bool,
    /// Train the streaming models, and let them steer while they beat the rules. Unset, they run only
    /// where they pay: on a far and wide link, for a volume that may fill.
    pub models: Option<bool>,
    /// Learn and preload application launches.
    pub launches: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            sequential: true,
            models: None,
            launches: true,
        }
    }
}

/// What one attachment allows.
#[derive(Debug, Clone, Copy)]
pub struct Permits {
    /// Its launches are learned, as well as followed.
    pub records: bool,
    /// Bytes may be spent on guesses, so the models run where they pay.
    pub guesses: bool,
}

/// The host's predictors.
pub struct Predictor {
    config: Config,
    epoch: Instant,
    learner: Option<Learner>,
    launch_stores: LaunchStores,
    catalog: Catalog,
    volumes: AtomicU32,
}

/// What a volume's handle, its driver and the learner share.
struct VolumeState {
    tap: Arc<Tap>,
    arbiter: Arc<SharedArbiter>,
    launch_store: Option<Arc<LaunchStore>>,
    permits: Permits,
    identity: Mutex<Identity>,
    target: Box<dyn Target>,
    advisor: Mutex<Option<Advisor>>,
    status: Mutex<Status>,
}

/// Prediction for one attached volume. Dropping it stops it.
pub struct VolumePredictor {
    state: Arc<VolumeState>,
    driver: Mutex<Option<(JoinHandle<()>, DropGuard)>>,
}

impl Predictor {
    pub fn new(config: Config, catalog: Catalog) -> std::io::Result<Self> {
        Ok(Self {
            config,
            epoch: Instant::now(),
            learner: (config.models != Some(false))
                .then(Learner::start)
                .transpose()?,
            launch_stores: LaunchStores::new(catalog.clone()),
            catalog,
            volumes: AtomicU32::new(0),
        })
    }

    pub fn start(
        &self,
        volume: &VolumeRecord,
        target: impl Target,
        arbiter: Arc<SharedArbiter>,
        permits: Permits,
    ) -> VolumePredictor {
        // A volume that came from no image keeps its launches for itself.
        let image = volume.image.as_ref().map_or(volume.id, |image| image.id);
        let image_hash = hash(&image.to_string());
        let state = Arc::new(VolumeState {
            tap: Arc::new(Tap::new(self.config, self.epoch)),
            arbiter,
            launch_store: self.config.launches.then(|| self.launch_stores.open(image)),
            permits,
            identity: Mutex::new(Identity {
                volume: self.volumes.fetch_add(1, Ordering::Relaxed),
                image: image_hash,
                family: image_hash as u8,
            }),
            target: Box::new(target),
            advisor: Mutex::default(),
            status: Mutex::default(),
        });
        let stop = CancellationToken::new();
        let task = tokio::spawn(driver::run(
            state.clone(),
            self.learner.clone(),
            find_family(
                self.catalog.clone(),
                volume.image.clone(),
                Arc::downgrade(&state),
            ),
            stop.clone(),
        ));
        let driver = Mutex::new(Some((task, stop.drop_guard())));
        VolumePredictor { state, driver }
    }
}

/// An image that names no family, or whose record cannot be read, is a family of its own.
async fn find_family(
    catalog: Catalog,
    image: Option<ImageRef>,
    state: Weak<VolumeState>,
) -> Option<()> {
    let image = image?;
    let family = catalog
        .names()
        .recent_image(&image)
        .await
        .ok()?
        .labels
        .family?;
    state.upgrade()?.identity.lock().family = hash(&family) as u8;
    Some(())
}

fn hash(text: &str) -> u32 {
    checksum(&[text.as_bytes()]) as u32
}

impl VolumePredictor {
    /// There is none if every predictor is switched off.
    pub fn observer(&self) -> Option<Arc<dyn Observer>> {
        let (tap, config) = (&self.state.tap, self.state.tap.config);
        (config.sequential || config.models != Some(false) || config.launches)
            .then(|| tap.clone() as _)
    }

    pub fn status(&self) -> Status {
        let store = self.state.launch_store.as_ref();
        let launch_sequences = store.map_or(0, |store| store.launches().sequence_count());
        Status {
            launch_sequences,
            ..self.state.status.lock().clone()
        }
    }

    /// Learns from the burst under way, and tries for a few seconds to store what is new.
    pub async fn finish(&self) {
        let Some((driver, stop)) = self.driver.lock().take() else {
            return;
        };
        drop(stop);
        if let Err(error) = driver.await {
            tracing::warn!(%error, "prediction had stopped");
        }
        if let Some(launch_store) = &self.state.launch_store {
            launch_store.flush().await;
        }
    }
}
