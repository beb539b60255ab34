//! Learns what an image reads when it boots, and fetches that before the guest asks.
//!
//! `record` collects a boot's requests, `train` turns stored boots into a plan and a pack, and `run`
//! follows a plan while a guest boots.
//!
//! The method is that of "How Soon is Now? Preloading Images for Virtual Disks with ThinkAhead".
//! Every decision is made by pure code, which the simulator shares with the daemon.

mod kinds;
pub mod pack;
pub mod reads;
pub mod record;
pub mod report;
pub mod run;
mod similarity;
mod store;
pub mod train;

use std::sync::Arc;
use std::time::Duration;

pub use pack::frame_sizes;
pub use run::warm::Warmed;
pub use run::{BootOptions, BootRun, Status};
pub use store::{BootStore, KEPT_BOOTS};
pub use train::content::Matcher;
pub use train::order::{Fitness, Settings};
pub use train::{inherit, train};

use crate::cache::Fetcher;
use crate::catalog::Catalog;
use crate::format::Name;
use crate::format::attachment::Fill;
use run::pack_warmer::PackWarmer;
use run::warm::{WarmError, warm};
use train::background::Trainer;

#[derive(Debug, Clone, Copy)]
pub struct Config {
    /// How much of a guest's run counts as its boot.
    pub trace_time: Duration,
    pub auto_train: bool,
    /// For an attachment that does not say.
    pub fill: Fill,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            trace_time: Duration::from_secs(6 * 60),
            auto_train: true,
            fill: Fill::Auto,
        }
    }
}

/// The part of preloading that a host's volumes share.
pub struct Preloader {
    catalog: Catalog,
    fetcher: Arc<Fetcher>,
    config: Config,
    trainer: Option<Trainer>,
    pub(super) pack_warmer: PackWarmer,
}

impl Preloader {
    /// Starts its tasks on the current tokio runtime.
    pub fn new(catalog: Catalog, fetcher: Arc<Fetcher>, config: Config) -> Arc<Self> {
        Arc::new(Self {
            trainer: config
                .auto_train
                .then(|| Trainer::start(catalog.clone(), &fetcher)),
            pack_warmer: PackWarmer::start(catalog.clone(), Arc::clone(&fetcher)),
            catalog,
            fetcher,
            config,
        })
    }

    pub async fn warm(&self, image: &Name, all: bool) -> Result<Warmed, WarmError> {
        warm(&self.catalog, &self.fetcher, image, all).await
    }
}
