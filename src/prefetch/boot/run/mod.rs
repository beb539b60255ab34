//! Preloading for one attachment: from `attach`, through the guest's boot, to the stored trace.
//!
//! A run starts before its volume is open, since a pack's index says all that is needed to
//! stream it. Once the volume's map is known, that decides which frames a block means. Whatever
//! goes wrong here is logged and costs only time.

mod choose;
mod follower;
pub mod pack_warmer;
pub mod selector;
mod status;
pub mod warm;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures::future::join;
use hashbrown::HashSet;
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinHandle};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::Preloader;
use super::kinds::{is_copy, is_glance};
use super::reads::Boot;
use super::record::Recorder;
use super::store::BootStore;
use crate::cache::{Client, Observer, Priority};
use crate::catalog;
use crate::format::attachment::Fill;
use crate::format::plan::Block;
use crate::format::record::{ImageRef, VolumeRecord};
use crate::format::saved::is_state_name;
use crate::format::trace::{About, Recording};
use crate::format::{Layout, Piece};
use crate::prefetch::CurrentLayout;
use crate::prefetch::arbiter::{Arbiter, SharedArbiter};
use crate::prefetch::fill::Filler;
use crate::store::StoreError;
use crate::uring::blocking;
use crate::util::retry::{Backoff, Retryable};
use choose::{borrow, choose};
use follower::PlanFollower;
use status::State;
pub use status::Status;

/// How often the guest's reads are looked at while they all hit.
const TICK: Duration = Duration::from_millis(200);
/// A boot is stored with the image only if this share of the data that it read is still the image's.
const IMAGE_SHARE: f64 = 0.8;
const STORE_RETRIES: usize = 2;
const STORE_BACKOFF: Backoff = Backoff::new(TICK, Duration::from_secs(5));

#[derive(Debug, Clone, Copy)]
pub struct BootOptions {
    pub preload: bool,
    pub hydrate: bool,
    /// Whether the run teaches later ones.
    pub record: bool,
    pub fill: Option<Fill>,
    /// False if the guest is already running, as after a restart of the daemon.
    pub booting: bool,
    /// The boot counts as the volume's own latest. Not so for a snapshot or a read-only reader.
    pub owner: bool,
}

/// Dropping it ends it without storing a trace.
pub struct BootRun {
    shared: Arc<Shared>,
    opened: watch::Sender<Option<OpenVolume>>,
    task: Mutex<Option<JoinHandle<()>>>,
    abort: AbortHandle,
}

struct Shared {
    preloader: Arc<Preloader>,
    client: Arc<Client>,
    volume: VolumeRecord,
    options: BootOptions,
    arbiter: Arc<SharedArbiter>,
    recorder: Arc<Recorder>,
    status: Mutex<Status>,
    /// How many blocks a boot reads, going by the plan that was chosen. Zero without one.
    expected_blocks: AtomicUsize,
    /// Cancelled once the boot is known to have no plan that it can rely on.
    distrusted: CancellationToken,
    finish: CancellationToken,
}

impl BootRun {
    pub fn start(
        preloader: Arc<Preloader>,
        client: Arc<Client>,
        volume: VolumeRecord,
        options: BootOptions,
        arbiter: Arc<SharedArbiter>,
    ) -> Self {
        let plans = options.preload && options.booting;
        client.hold_warming(plans);
        arbiter.update(|arbiter| arbiter.trusts_plan = plans);
        let status = Status {
            state: if plans { State::Choosing } else { State::Off },
            recording: options.booting && options.record,
            ..Status::default()
        };
        let shared = Arc::new(Shared {
            preloader,
            client,
            volume,
            options,
            arbiter,
            recorder: Arc::default(),
            status: Mutex::new(status),
            expected_blocks: AtomicUsize::new(0),
            distrusted: CancellationToken::new(),
            finish: CancellationToken::new(),
        });
        if !options.booting {
            shared.recorder.close();
        }
        let (sender, opened) = watch::channel(None);
        let task = tokio::spawn(Arc::clone(&shared).run(opened));
        Self {
            shared,
            opened: sender,
            abort: task.abort_handle(),
            task: Mutex::new(Some(task)),
        }
    }

    /// To be told of the guest's requests.
    pub fn observer(&self) -> Arc<dyn Observer> {
        self.shared.recorder.clone()
    }

    /// The volume is open.
    pub fn opened(&self, layout: CurrentLayout, filler: Option<Arc<Filler>>) {
        self.opened
            .send_replace(Some(OpenVolume { layout, filler }));
    }

    pub fn status(&self) -> Status {
        let left = |priority| {
            let progress = self.shared.client.progress(priority);
            (progress.total - progress.done) as usize
        };
        let mut status = self.shared.status.lock().clone();
        status.frames_left = left(Priority::Plan);
        if status.state == State::Loading && status.frames_left == 0 {
            status.state = State::Loaded;
        }
        status.hydrate_frames_left = status.hydrate_frames_left.map(|_| left(Priority::Rest));
        status
    }

    /// Stops preloading, and returns when the boot's trace is stored or cannot be.
    pub async fn finish(&self) {
        self.shared.finish.cancel();
        let task = self.task.lock().take();
        if let Some(task) = task
            && let Err(error) = task.await
        {
            tracing::error!(volume = %self.shared.volume.name, %error, "preloading crashed");
        }
    }
}

impl Drop for BootRun {
    fn drop(&mut self) {
        self.abort.abort();
    }
}

#[derive(Clone)]
struct OpenVolume {
    layout: CurrentLayout,
    filler: Option<Arc<Filler>>,
}

type Opened = watch::Receiver<Option<OpenVolume>>;

/// `None` if the run ends first.
async fn when_open(opened: &mut Opened) -> Option<OpenVolume> {
    opened.wait_for(Option::is_some).await.ok()?.clone()
}

impl Shared {
    async fn run(self: Arc<Self>, opened: Opened) {
        let started = Timestamp::now();
        let work = join(
            self.follow_boot(opened.clone()),
            self.hydrate(opened.clone()),
        );
        if self.finish.run_until_cancelled(work).await.is_none() {
            self.client.set_queue(Priority::Plan, Vec::new());
            self.client.set_queue(Priority::Rest, Vec::new());
        }
        self.client.hold_warming(false);
        self.arbiter.update(Arbiter::end_boot);
        let status = self.status.lock().clone();
        let latency = self.preloader.fetcher.latency();
        let about = About {
            latency_us: latency.map(|latency| latency.as_micros() as u64),
            source: self.volume.name.to_string(),
            started,
            preload: Some(status.plan.clone().unwrap_or_else(|| status.to_string())),
        };
        let layout = opened.borrow().clone().map(|volume| volume.layout);
        let recording = self.recorder.finish(about).filter(|_| self.options.record);
        if let Some((recording, layout)) = recording.zip(layout) {
            self.store(recording, &layout).await;
        }
        self.status.lock().recording = false;
    }

    async fn hydrate(&self, mut opened: Opened) {
        if !self.options.hydrate {
            return;
        }
        let Some(OpenVolume { layout, .. }) = when_open(&mut opened).await else {
            return;
        };
        let capacity = self.preloader.fetcher.cache().capacity();
        let frames = blocking(move || {
            let (layout, mut seen) = (layout(), HashSet::new());
            let pieces = layout.all_pieces().flat_map(Piece::by_frame);
            let frames = pieces.map(|p| p.frame()).filter(|f| seen.insert(f.id()));
            let mut frames: Vec<_> = frames.take(capacity).collect();
            // In the order of the store, where neighbours share a request.
            frames.sort_by_key(|frame| (frame.object.stream, frame.object.position, frame.index));
            frames
        });
        self.client.set_queue(Priority::Rest, frames.await);
        self.status.lock().hydrate_frames_left = Some(0);
    }

    /// Follows a plan, if there is one, until the boot is over.
    async fn follow_boot(&self, opened: Opened) {
        if !self.options.booting {
            return;
        }
        let follow = async {
            if self.options.preload {
                join(self.preload(opened.clone()), self.start_fill(opened)).await;
            }
            std::future::pending().await
        };
        tokio::select! {
            () = follow => {}
            () = self.end_of_boot() => {}
        }
    }

    /// A boot lasts for `trace_time` from the guest's first request, or until the recorder is full.
    async fn end_of_boot(&self) {
        let window = self.preloader.config.trace_time;
        let over = async {
            let elapsed = || self.recorder.began().map(|at| at.elapsed());
            while let Some(left) = window.checked_sub(elapsed().unwrap_or_default()) {
                sleep(left.max(TICK)).await;
            }
        };
        tokio::select! {
            () = over => {}
            () = self.recorder.until_closed() => {}
        }
    }

    /// Follows the best plan that there is.
    async fn preload(&self, opened: Opened) {
        let catalog = &self.preloader.catalog;
        let image = self.volume.image.as_ref();
        let began = Instant::now();
        let choice = self.or_warn(retry(|| choose(catalog, self.volume.id, image)).await);
        if choice.as_ref().is_none_or(|choice| choice.foreign) {
            self.distrust_plan();
        }
        let mut follower = choice.map(|choice| PlanFollower::new(self, choice));
        self.client.hold_warming(false);
        if follower.is_none() {
            let borrowed = self.or_warn(retry(|| borrow(catalog, image)).await);
            follower = borrowed.map(|choice| PlanFollower::new(self, choice));
        }
        match follower {
            Some(follower) => follower.run(opened, began).await,
            None => self.status.lock().state = State::NoPlan,
        }
    }

    fn distrust_plan(&self) {
        self.arbiter.update(|arbiter| arbiter.trusts_plan = false);
        self.distrusted.cancel();
    }

    /// Starts the fill as soon as the boot has no plan to rely on, so that a plan which is only
    /// borrowed, or wrong, leaves it no worse off than none.
    async fn start_fill(&self, mut opened: Opened) -> Option<()> {
        let mut landmarks = None;
        if let Some(image) = &self.volume.image {
            // A restored guest has booted already, and its memory needs the link.
            if is_state_name(&image.name) {
                return None;
            }
            let store = BootStore::of(&self.preloader.catalog, image.id);
            landmarks = self.or_warn(store.landmarks().await);
        }
        let filler = when_open(&mut opened).await?.filler?;
        self.distrusted.cancelled().await;
        filler.expect_stalls(&landmarks.unwrap_or_default());
        Some(())
    }

    fn or_warn<T>(&self, found: catalog::Result<Option<T>>) -> Option<T> {
        found.unwrap_or_else(|error| {
            tracing::warn!(volume = %self.volume.name, %error, "preloading goes on without it");
            None
        })
    }

    async fn store(&self, recording: Recording, layout: &CurrentLayout) {
        let image = self.volume.image.clone();
        let layout = layout();
        let (boot, recording) = blocking(move || (Boot::of(&recording.trace), recording)).await;
        if is_copy(&boot) {
            return;
        }
        let expected = self.expected_blocks.load(Ordering::Relaxed);
        let is_last_boot = self.options.owner && !is_glance(boot.order.len(), expected);
        let image_boot = blocking(move || image_boot(boot, &layout, image)).await;
        let catalog = &self.preloader.catalog;
        let for_volume = async {
            if is_last_boot {
                let boot_store = BootStore::of(catalog, self.volume.id);
                retry(|| boot_store.set_last_boot(&recording)).await?;
            }
            Ok::<_, catalog::Error>(())
        };
        let for_image = async {
            if let Some((image, boot)) = image_boot {
                let boot_store = BootStore::of(catalog, image.id);
                retry(|| boot_store.add_boots(std::slice::from_ref(&recording))).await?;
                if let Some(trainer) = &self.preloader.trainer {
                    trainer.boot_stored(image, boot);
                }
            }
            Ok::<_, catalog::Error>(())
        };
        let (for_volume, for_image) = tokio::join!(for_volume, for_image);
        if let Err(error) = for_volume.and(for_image) {
            tracing::warn!(volume = %self.volume.name, %error, "the boot's trace was not stored");
        }
    }
}

/// The boot in terms of the image's blocks, unless the volume differs too much from the image.
fn image_boot(
    mut boot: Boot,
    layout: &Layout,
    image: Option<ImageRef>,
) -> Option<(ImageRef, Boot)> {
    let image = image?;
    let streams = |block: &Block| layout.frames(block.bytes()).map(|f| f.object.stream);
    boot.order.retain(|block| streams(block).next().is_some());
    let with_data = boot.order.len() as f64;
    boot.order.retain(|b| streams(b).any(|id| id == image.id));
    let enough = with_data > 0.0 && boot.order.len() as f64 >= IMAGE_SHARE * with_data;
    enough.then_some((image, boot))
}

/// Retries through a short outage.
async fn retry<T, F: Future<Output = catalog::Result<T>>>(
    attempt: impl Fn() -> F,
) -> catalog::Result<T> {
    let is_outage = |error: &_| matches!(error, catalog::Error::Store(StoreError::Unavailable(_)));
    let delays = STORE_BACKOFF.delays().take(STORE_RETRIES);
    attempt.retry(delays).when(is_outage).await
}
