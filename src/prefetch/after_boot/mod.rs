//! Keeps predicting once a guest has booted: read-ahead, cache hints and application launches.
//!
//! Work is done in three stages, each of which may lag without holding up the one before:
//!
//! 1. The `tap`, on the I/O thread, follows sequential streams and copies some reads into a bounded queue.
//! 2. The volume's `driver` task issues that read-ahead, and records and replays launches.
//! 3. The host's `learner` thread trains the models on a sample, and acts on their advice.
//!
//! An idle volume keeps no timer and no buffer.

mod driver;
mod learner;
mod tap;
mod target;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::task::JoinHandle;
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::Conditions;
use super::launch::store::{LaunchStore, LaunchStores};
use super::models::{Accuracy, Advisor, Identity, Steering, Versus};
use crate::cache::{LinkEstimate, Observer};
use crate::catalog::Catalog;
use crate::format::record::VolumeRecord;
use crate::format::{Name, checksum};
use driver::Driver;
use learner::Learner;
use tap::Tap;
pub use target::{ServedDisk, Target};

/// The `[predict]` table of the configuration file.
#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// Read ahead of sequential streams.
    pub sequential: bool,
    /// Train the streaming models, and let them steer while they beat the rules.
    pub models: bool,
    /// Learn and preload application launches.
    pub launches: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            sequential: true,
            models: true,
            launches: true,
        }
    }
}

/// A volume's `predict` field in `status`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    /// What the models keep for this volume, and what all the host's volumes share.
    pub memory_bytes: usize,
    pub shared_memory_bytes: usize,
    pub accuracy: Accuracy,
    pub steering: Steering,
    /// Frames that each predictor asked for while they were not cached.
    pub sequential_frames: u64,
    pub model_frames: u64,
    pub launch_frames: u64,
    /// The sequences known for the volume's image, and this volume's bursts that matched one.
    pub launch_sequences: usize,
    pub launches_matched: u64,
}

impl Status {
    /// The models are following this volume, or it has had a launch preloaded.
    pub fn is_active(&self) -> bool {
        self.memory_bytes > 0 || self.launches_matched > 0
    }
}

/// One line, with each score beside its rule's.
impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let steered = match (self.steering.read_ahead, self.steering.eviction) {
            (true, true) => "models steer read-ahead and eviction",
            (true, false) => "models steer read-ahead",
            (false, true) => "models steer eviction",
            (false, false) => "rules steer",
        };
        write!(
            f,
            "{steered}; launches: {} known, {} matched",
            self.launch_sequences, self.launches_matched
        )?;
        for (name, score) in [
            ("next-offset F1", self.accuracy.next_offset_f1),
            ("next-offset MAE", self.accuracy.next_offset_mae),
            ("hotness F1", self.accuracy.hotness_f1),
            ("hotness MAE", self.accuracy.hotness_mae),
        ] {
            if let Some(Versus { model, rule }) = score {
                write!(f, "; {name} {model:.2} (rule {rule:.2})")?;
            }
        }
        Ok(())
    }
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

/// What a volume's driver and the learner share.
struct VolumeState {
    identity: Mutex<Identity>,
    target: Box<dyn Target>,
    advisor: Mutex<Option<Advisor>>,
    status: Mutex<Status>,
}

/// Prediction for one attached volume. Dropping it stops it.
pub struct VolumePredictor {
    tap: Arc<Tap>,
    state: Arc<VolumeState>,
    launch_store: Option<Arc<LaunchStore>>,
    driver: Mutex<Option<(JoinHandle<()>, DropGuard)>>,
}

impl Predictor {
    pub fn new(config: Config, catalog: Catalog) -> std::io::Result<Self> {
        Ok(Self {
            config,
            epoch: Instant::now(),
            learner: config.models.then(Learner::start).transpose()?,
            launch_stores: LaunchStores::new(catalog.clone()),
            catalog,
            volumes: AtomicU32::new(0),
        })
    }

    /// Starts predicting for a volume. The caller gives the volume the session's observer.
    pub fn session(&self, volume: &VolumeRecord, target: impl Target) -> VolumePredictor {
        // A volume that came from no image keeps its launches for itself.
        let image = volume.image.as_ref().map_or(volume.id, |image| image.id);
        let image_hash = hash(&image.to_string());
        let state = Arc::new(VolumeState {
            identity: Mutex::new(Identity {
                volume: self.volumes.fetch_add(1, Ordering::Relaxed),
                image: image_hash,
                family: image_hash as u8,
            }),
            target: Box::new(target),
            advisor: Mutex::default(),
            status: Mutex::default(),
        });
        if let Some(image) = volume.image.as_ref().filter(|_| self.config.models) {
            tokio::spawn(find_family(
                self.catalog.clone(),
                image.name.clone(),
                Arc::downgrade(&state),
            ));
        }
        let tap = Arc::new(Tap::new(self.config, self.epoch));
        let launch_store = self.config.launches.then(|| self.launch_stores.open(image));
        let stop = CancellationToken::new();
        let driver = Driver::new(
            Arc::clone(&tap),
            Arc::clone(&state),
            launch_store.clone(),
            self.learner.clone(),
        );
        let driver = Mutex::new(Some((
            tokio::spawn(driver.run(stop.clone())),
            stop.drop_guard(),
        )));
        VolumePredictor {
            tap,
            state,
            launch_store,
            driver,
        }
    }
}

/// An image that names no family, or whose record cannot be read, is a family of its own.
async fn find_family(catalog: Catalog, image: Name, state: Weak<VolumeState>) -> Option<()> {
    let family = catalog.names().image(&image).await.ok()?.labels.family?;
    state.upgrade()?.identity.lock().family = hash(&family) as u8;
    Some(())
}

fn hash(text: &str) -> u32 {
    checksum(&[text.as_bytes()]) as u32
}

impl VolumePredictor {
    /// There is none if every predictor is switched off.
    pub fn observer(&self) -> Option<Arc<dyn Observer>> {
        let Config {
            sequential,
            models,
            launches,
        } = self.tap.config;
        (sequential || models || launches).then(|| self.tap.clone() as _)
    }

    pub fn status(&self) -> Status {
        let launch_sequences = self
            .launch_store
            .as_ref()
            .map_or(0, |launch_store| launch_store.launches().sequence_count());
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
        if let Some(launch_store) = &self.launch_store {
            launch_store.flush().await;
        }
    }
}

pub fn conditions(link: LinkEstimate, cache_frames: usize) -> Conditions {
    // The scheduler's window is one and a half round trips, with sane limits.
    Conditions {
        bandwidth_delay: link.window_bytes() * 2 / 3,
        cache_frames,
    }
}
