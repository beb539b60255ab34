//! Fetches what a guest is going to read.
//!
//! The sources are the `boot` plan, a learned `launch`, the `sequential` detector, the streaming
//! `models`, the volume's last `working_set`, the `fill`, and the download scheduler's read-around.
//! Each volume's `arbiter` decides which of them fetch. `runtime` runs launches, the detector and the
//! models for a served volume.

pub mod arbiter;
pub mod boot;
mod fill;
pub mod launch;
pub mod link_model;
pub mod models;
mod request;
pub mod runtime;
pub mod sequential;
#[cfg(test)]
mod tests;
mod working_set;

use std::sync::Arc;

use futures::future::OptionFuture;

pub use request::{Conditions, Request};
pub use working_set::parts_where;

use crate::cache::{Client, Fetcher, Observer, Priority};
use crate::catalog::Catalog;
use crate::format::attachment::Fill;
use crate::format::record::VolumeRecord;
use crate::format::{Layout, Name};
use arbiter::SharedArbiter;
use boot::run::warm::WarmError;
use boot::{BootOptions, BootRun, BootStore, Preloader, Warmed};
use fill::Filler;
use runtime::{Permits, Predictor, ServedDisk, VolumePredictor};
use working_set::{Keeper, KeeperTask};

/// Gives the volume's current map. Holding a map for long would delay the collector.
pub type CurrentLayout = Arc<dyn Fn() -> Layout + Send + Sync>;

/// What a host's volumes share.
pub struct Prefetcher {
    catalog: Catalog,
    /// For an attachment that does not say.
    fill: Fill,
    fetcher: Arc<Fetcher>,
    preloader: Arc<Preloader>,
    predictor: Predictor,
}

/// Prefetching for one attached volume. Dropping it stops it, and stores nothing.
pub struct VolumePrefetch {
    boot: BootRun,
    predictor: VolumePredictor,
    filler: Option<Arc<Filler>>,
    keeper: Option<KeeperTask>,
    client: Arc<Client>,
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
            catalog: catalog.clone(),
            fill: boot.fill,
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
        let usual = if options.preload {
            self.fill
        } else {
            Fill::Off
        };
        let fills = options.fill.unwrap_or(usual) == Fill::Auto;
        let keeper = Keeper {
            store: BootStore::of(&self.catalog, volume.id),
            client: Arc::clone(&client),
            cache: Arc::clone(self.fetcher.cache()),
            fetches: options.owner && options.preload && options.booting,
            stores: options.owner && options.record,
        };
        move |layout| {
            let filler = fills.then(|| {
                let cache = Arc::clone(self.fetcher.cache());
                Filler::new(client.clone(), cache, layout.clone(), arbiter.clone())
            });
            boot.opened(Arc::clone(&layout), filler.clone());
            let has_work = keeper.fetches || keeper.stores;
            let keeper = has_work.then(|| keeper.start(Arc::clone(&layout)));
            let disk = ServedDisk {
                fetcher: Arc::clone(&self.fetcher),
                client: Arc::clone(&client),
                layout,
            };
            let permits = Permits {
                records: options.record,
                guesses: fills,
            };
            VolumePrefetch {
                boot,
                predictor: self.predictor.start(volume, disk, arbiter, permits),
                filler,
                keeper,
                client,
            }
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
        let filler = self.filler.clone().map(|filler| filler as _);
        let keeper = self.keeper.as_ref().map(KeeperTask::observer);
        let observers = [
            Some(self.boot.observer()),
            self.predictor.observer(),
            filler,
            keeper,
        ];
        observers.into_iter().flatten()
    }

    pub fn status(&self) -> (boot::Status, runtime::Status) {
        let working_set = self.client.progress(Priority::WorkingSet);
        let boot = boot::Status {
            working_set_frames: working_set.total,
            working_set_frames_left: working_set.total - working_set.done,
            ..self.boot.status()
        };
        let predict = runtime::Status {
            fill_frames: self.filler.as_ref().map_or(0, |filler| filler.frames()),
            ..self.predictor.status()
        };
        (boot, predict)
    }

    /// Stops, and stores the boot's trace, the working set and what is new of the guest's launches.
    pub async fn finish(&self) {
        self.client.set_queue(Priority::WorkingSet, Vec::new());
        let working_set = OptionFuture::from(self.keeper.as_ref().map(KeeperTask::finish));
        tokio::join!(self.boot.finish(), self.predictor.finish(), working_set);
    }
}
