//! Fetches what a guest is going to read.
//!
//! The sources are the `boot` plan, a learned `launch`, the `sequential` detector, the streaming
//! `models`, and the download scheduler's read-around. Each volume's `arbiter` decides which of them
//! fetch. `runtime` runs the middle three for a served volume.

pub mod arbiter;
pub mod boot;
pub mod launch;
pub mod link_model;
pub mod models;
mod request;
pub mod runtime;
pub mod sequential;

use std::sync::Arc;

pub use request::{Conditions, Request};

use crate::cache::{Client, Fetcher, Observer};
use crate::catalog::Catalog;
use crate::format::record::VolumeRecord;
use crate::format::{Layout, Name};
use arbiter::SharedArbiter;
use boot::run::warm::WarmError;
use boot::{BootOptions, BootRun, Preloader, Warmed};
use runtime::{Predictor, ServedDisk, VolumePredictor};

/// Gives the volume's current map. Holding a map for long would delay the collector.
pub type CurrentLayout = Arc<dyn Fn() -> Layout + Send + Sync>;

/// What a host's volumes share.
pub struct Prefetcher {
    fetcher: Arc<Fetcher>,
    preloader: Arc<Preloader>,
    predictor: Predictor,
}

/// Prefetching for one attached volume. Dropping it stops it, and stores nothing.
pub struct VolumePrefetch {
    boot: BootRun,
    predictor: VolumePredictor,
}

impl Prefetcher {
    /// Starts its tasks on the current tokio runtime.
    pub fn new(
        catalog: &Catalog,
        fetcher: &Arc<Fetcher>,
        boot: boot::Config,
        predict: runtime::Config,
    ) -> std::io::Result<Self> {
        Ok(Self {
            fetcher: Arc::clone(fetcher),
            preloader: Preloader::new(catalog.clone(), Arc::clone(fetcher), boot),
            predictor: Predictor::new(predict, catalog.clone())?,
        })
    }

    /// Starts the boot plan, which needs only the volume's record. Once the volume is open, pass its
    /// map to the function that this returns.
    pub fn start(
        &self,
        client: &Arc<Client>,
        volume: &VolumeRecord,
        options: BootOptions,
    ) -> impl FnOnce(CurrentLayout) -> VolumePrefetch {
        let own = Arc::clone(client);
        let arbiter = Arc::new(SharedArbiter::new(options.booting, move |mode| {
            own.set_read_around(mode)
        }));
        let (preloader, client) = (Arc::clone(&self.preloader), Arc::clone(client));
        let boot = BootRun::start(
            preloader,
            client.clone(),
            volume.clone(),
            options,
            arbiter.clone(),
        );
        move |layout| {
            boot.opened(Arc::clone(&layout));
            let fetcher = Arc::clone(&self.fetcher);
            let disk = ServedDisk {
                fetcher,
                client,
                layout,
            };
            let predictor = self.predictor.start(volume, disk, arbiter, options.record);
            VolumePrefetch { boot, predictor }
        }
    }

    /// Returns when the image's boot, or `all` of the image, is in the cache.
    pub async fn warm(&self, image: &Name, all: bool) -> Result<Warmed, WarmError> {
        self.preloader.warm(image, all).await
    }

    /// Replaces the set of images whose packs are kept in the cache, whether or not they are in use.
    pub fn keep_packs(&self, images: Vec<Name>) {
        self.preloader.pack_warmer.keep(images);
    }
}

impl VolumePrefetch {
    /// These must be told of the guest's requests.
    pub fn observers(&self) -> impl Iterator<Item = Arc<dyn Observer>> {
        std::iter::once(self.boot.observer()).chain(self.predictor.observer())
    }

    pub fn status(&self) -> (boot::Status, runtime::Status) {
        (self.boot.status(), self.predictor.status())
    }

    /// Stops, and stores the boot's trace and what is new of the guest's launches.
    pub async fn finish(&self) {
        tokio::join!(self.boot.finish(), self.predictor.finish());
    }
}
