//! The handles of the download scheduler. Every call only posts a message or reads a counter, so it
//! may be made from any thread, an I/O thread included.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::evict::Admission;
use super::link::Estimator;
use super::meter::Meter;
use super::scheduler::{ClientId, Command, Scheduler};
use super::transfer::Shared;
use super::{Cache, LinkEstimate, LinkRoom, Progress, ReadAround, Traffic};
use crate::catalog::{Catalog, Hedger};
use crate::format::object::{FrameRef, Object};
use crate::store::Store;

pub struct Fetcher {
    shared: Arc<Shared>,
    /// It holds no more than the guests have requests in flight, and the scheduler never waits.
    commands: mpsc::UnboundedSender<(ClientId, Command)>,
    clients: AtomicU64,
}

/// One volume's share of the link. Dropping it withdraws what it has queued, misses included.
pub struct Client {
    fetcher: Arc<Fetcher>,
    id: ClientId,
    meter: Arc<Meter>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    /// Predicted reads. They are protected from eviction, as are those already cached.
    Plan,
    /// What the volume used on its last host. It comes after the plan, and is protected too.
    WorkingSet,
    /// Everything else, into free cache space only.
    Rest,
}

/// Says what to fill for a guest that keeps waiting. Its methods run on the scheduler's task, so
/// they must be brief.
pub trait FillSource: Send + Sync {
    /// Called once for each [`Client::fill_from`], whether or not there is room.
    fn catch_up(&self);

    fn is_booting(&self) -> bool;

    /// What to fetch next, on trial. After none, it is not asked until [`Client::fill_from`].
    fn next_frames(&self, room: FillRoom) -> Vec<FrameRef>;
}

#[derive(Debug, Clone, Copy)]
pub struct FillRoom {
    pub link: LinkRoom,
    /// How many unread frames one volume's fill may have in the cache.
    pub cache_frames: usize,
}

/// An object that holds copies of stored frames, end to end.
pub struct PackSource {
    pub key: String,
    /// Where the first frame starts.
    pub start: u64,
    /// Each frame, and its stored length.
    pub frames: Vec<(FrameRef, u32)>,
    /// The objects whose frame tables follow the last frame, in this order. They may be missing.
    pub tables: Vec<Arc<Object>>,
}

pub struct Delivered {
    pub data: Bytes,
    /// False if the frame was on the local disk after all.
    pub downloaded: bool,
}

/// The frame is missing from the store, or corrupt there. An outage is never this.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct Lost(pub String);

/// Runs on the scheduler's task, so it must be brief.
pub type Deliver = Box<dyn FnOnce(Result<Delivered, Lost>) + Send>;

impl Fetcher {
    /// Starts the scheduler on the current tokio runtime. It stops when the last handle is dropped.
    pub fn new(catalog: Catalog, cache: Arc<Cache>) -> Arc<Self> {
        Self::start(catalog.store().clone(), catalog.hedger().clone(), cache)
    }

    pub(super) fn start(store: Arc<dyn Store>, hedger: Hedger, cache: Arc<Cache>) -> Arc<Self> {
        let shared = Arc::new(Shared {
            store,
            hedger,
            cache,
            estimator: Mutex::new(Estimator::new(Instant::now())),
            traffic: Mutex::default(),
        });
        let (commands, inbox) = mpsc::unbounded_channel();
        tokio::spawn(Scheduler::run(Arc::clone(&shared), inbox));
        Arc::new(Self {
            shared,
            commands,
            clients: AtomicU64::new(0),
        })
    }

    /// Returns if the scheduler has died, after which no miss would ever be answered.
    pub async fn ended(&self) {
        self.commands.closed().await;
    }

    pub fn cache(&self) -> &Arc<Cache> {
        &self.shared.cache
    }

    pub fn client(self: &Arc<Self>) -> Arc<Client> {
        let client = Client {
            fetcher: Arc::clone(self),
            id: ClientId(self.clients.fetch_add(1, Ordering::Relaxed)),
            meter: Arc::default(),
        };
        client.send(Command::Join(Arc::clone(&client.meter)));
        Arc::new(client)
    }

    /// The link's measured bandwidth, in bytes a second, once there is a measurement.
    pub fn bandwidth(&self) -> Option<f64> {
        let estimator = self.shared.estimator.lock();
        estimator
            .is_measured()
            .then(|| estimator.estimate().bandwidth)
    }

    /// Whether the link is far, and has proved faster than one connection can be.
    pub fn is_far_and_wide(&self) -> bool {
        let estimator = self.shared.estimator.lock();
        estimator.room() == LinkRoom::Spare && estimator.estimate().is_wide()
    }

    /// The recent median time to a reply, once there has been one.
    pub fn latency(&self) -> Option<Duration> {
        self.shared.estimator.lock().measured_latency()
    }

    /// The link as the scheduler sees it: a guess at first.
    pub fn link(&self) -> LinkEstimate {
        self.shared.estimator.lock().estimate()
    }

    /// The downloads of all clients, past and present.
    pub fn traffic(&self) -> Traffic {
        *self.shared.traffic.lock()
    }
}

impl Client {
    /// A miss. It waits out any outage.
    pub fn demand(&self, frame: FrameRef, deliver: Deliver) {
        self.send(Command::Demand(frame, deliver));
    }

    /// Says where else these frames can be had, for as long as the client lives. The pack added
    /// last is tried first.
    pub fn add_pack(&self, pack: PackSource) {
        self.send(Command::AddPack(pack));
    }

    /// Replaces what this client has queued at a priority. Frames are fetched in this order, except
    /// that near neighbours in the queue share a request if they are neighbours in the store.
    pub fn set_queue(&self, priority: Priority, mut frames: Vec<FrameRef>) {
        // The tail of a longer queue would only push its head out of the cache.
        frames.truncate(self.fetcher.cache().capacity());
        self.meter.restart(priority, frames.len());
        self.send(Command::SetQueue(priority, frames));
    }

    /// Queues frames that will be read very soon, ahead of this client's plan. If the link falls far
    /// behind, the oldest are dropped.
    pub fn prefetch(&self, frames: Vec<FrameRef>, admission: Admission) {
        self.send(Command::Prefetch(frames, admission));
    }

    /// Has the link's spare room spent on what `source` names, until it names nothing or is dropped.
    pub fn fill_from(&self, source: Weak<dyn FillSource>) {
        self.send(Command::Fill(source));
    }

    /// Fetches these objects' frame tables in the background, which saves the first miss
    /// in each object a round trip.
    pub fn warm(&self, objects: Vec<Arc<Object>>) {
        self.send(Command::Warm(objects));
    }

    /// While set, [`Self::warm`] waits, since a pack that holds the tables may be added.
    pub fn hold_warming(&self, hold: bool) {
        self.send(Command::HoldWarming(hold));
    }

    /// While set, all but this client's misses yield to every other client.
    pub fn set_background(&self, background: bool) {
        self.send(Command::Background(background));
    }

    pub fn set_read_around(&self, mode: ReadAround) {
        self.send(Command::ReadAround(mode));
    }

    pub fn traffic(&self) -> Traffic {
        *self.meter.traffic.lock()
    }

    /// How much of the last [`Self::set_queue`] is done.
    pub fn progress(&self, priority: Priority) -> Progress {
        self.meter.progress(priority)
    }

    fn send(&self, command: Command) {
        // The scheduler outlives its handles unless the runtime is shutting down.
        let _ = self.fetcher.commands.send((self.id, command));
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.send(Command::Leave);
    }
}
