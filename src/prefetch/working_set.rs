//! Lets a volume's working set follow it to its next host, after a detach or a takeover.
//!
//! The set is what is cached on this host and has been read here. The owner stores it every few minutes while its guest is active, and when it lets go of the
//! volume. The next attach fetches it after the boot plan. Whatever goes wrong costs only time.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use hashbrown::HashSet;
use parking_lot::Mutex;
use tokio::task::{AbortHandle, JoinHandle};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::CurrentLayout;
use super::boot::BootStore;
use crate::cache::{Access, Cache, Client, Observer, Priority};
use crate::format::migration::WorkingSet;
use crate::format::object::FrameRef;
use crate::format::{Layout, Piece};
use crate::uring::blocking;

const STORE_EVERY: Duration = Duration::from_secs(5 * 60);
/// How much of a layout is searched for a working set, which bounds the time that takes.
const MAX_PIECES: usize = 4 << 20;

/// The parts of the disk for which `keep` holds. It is given pieces that lie within one frame.
pub fn parts_where(layout: &Layout, keep: impl Fn(&Piece) -> bool) -> WorkingSet {
    let mut set = WorkingSet::default();
    let pieces = layout.all_pieces().flat_map(Piece::by_frame);
    for piece in pieces.take(MAX_PIECES).filter(keep) {
        set.push(piece.start..piece.end());
    }
    set
}

/// What an attachment does with its volume's working set.
pub struct Keeper {
    pub store: BootStore,
    pub client: Arc<Client>,
    pub cache: Arc<Cache>,
    pub fetches: bool,
    pub stores: bool,
}

/// Dropping it stops it, and stores nothing.
pub struct KeeperTask {
    activity: Arc<Activity>,
    finish: CancellationToken,
    task: Mutex<Option<JoinHandle<()>>>,
    abort: AbortHandle,
}

/// Whether the guest has made a request since the set was last stored.
#[derive(Default)]
struct Activity(AtomicBool);

impl Observer for Activity {
    fn observe(&self, _: &[Access]) {
        // A load keeps the flag's cache line shared among the I/O threads.
        if !self.0.load(Ordering::Relaxed) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
}

impl Keeper {
    pub fn start(self, layout: CurrentLayout) -> KeeperTask {
        let activity = Arc::<Activity>::default();
        let finish = CancellationToken::new();
        let task = tokio::spawn(self.run(layout, activity.clone(), finish.clone()));
        KeeperTask {
            activity,
            finish,
            abort: task.abort_handle(),
            task: Mutex::new(Some(task)),
        }
    }

    async fn run(self, layout: CurrentLayout, activity: Arc<Activity>, finish: CancellationToken) {
        let began = Instant::now();
        let Some(mut stored) = finish.run_until_cancelled(self.load(&layout)).await else {
            return;
        };
        while self.stores && !finish.is_cancelled() {
            finish.run_until_cancelled(sleep(STORE_EVERY)).await;
            if !activity.0.swap(false, Ordering::Relaxed) {
                continue;
            }
            let map = layout();
            let cache = Arc::clone(&self.cache);
            // What was only written or filled may be most of the disk, and would crowd out the rest.
            let was_read = move |piece: &Piece| cache.was_read(piece.frame().id());
            let set = blocking(move || parts_where(&map, was_read)).await;
            // A guest that has only just started, or a look into the disk, has not read its set yet.
            let is_partial = began.elapsed() < STORE_EVERY && 2 * sectors(&set) < sectors(&stored);
            if set == stored || is_partial {
                continue;
            }
            match self.store.set_working_set(&set).await {
                Ok(()) => stored = set,
                Err(error) => tracing::warn!(%error, "the working set was not stored"),
            }
        }
    }

    /// Reads the stored set, and queues its frames if they are to be fetched.
    async fn load(&self, layout: &CurrentLayout) -> WorkingSet {
        let stored = self.store.working_set().await.unwrap_or_else(|error| {
            tracing::warn!(%error, "the working set is not fetched");
            None
        });
        let stored = stored.unwrap_or_default();
        if self.fetches && !stored.0.is_empty() {
            let set = stored.clone();
            let map = layout();
            // One guest must not push out all that the others here use.
            let most = self.cache.capacity() / 2;
            let frames = blocking(move || frames_of(set, &map, most)).await;
            self.client.set_queue(Priority::WorkingSet, frames);
        }
        stored
    }
}

fn sectors(set: &WorkingSet) -> u64 {
    set.0.iter().map(|range| range.end - range.start).sum()
}

/// In the order of the store, where neighbours share a request.
fn frames_of(set: WorkingSet, layout: &Layout, most: usize) -> Vec<FrameRef> {
    let pieces = set.0.into_iter().flat_map(|range| layout.pieces(range));
    let frames = pieces.flat_map(Piece::by_frame).map(|piece| piece.frame());
    let mut seen = HashSet::new();
    let distinct = frames.filter(|frame| seen.insert(frame.id()));
    let mut frames: Vec<_> = distinct.take(most).collect();
    frames.sort_by_key(|frame| (frame.object.stream, frame.object.position, frame.index));
    frames
}

impl KeeperTask {
    /// To be told of the guest's requests.
    pub fn observer(&self) -> Arc<dyn Observer> {
        self.activity.clone()
    }

    /// Returns when the set is stored or cannot be.
    pub async fn finish(&self) {
        self.finish.cancel();
        let task = self.task.lock().take();
        if let Some(task) = task
            && let Err(error) = task.await
        {
            tracing::error!(%error, "storing the working set crashed");
        }
    }
}

impl Drop for KeeperTask {
    fn drop(&mut self) {
        self.abort.abort();
    }
}
