//! Keeps each image's learned launches in the store, where every host finds it.
//!
//! A launch set is one object, never changed: a host that has learned something writes the next generation, and deletes
//! those it saw. If another host got there first, it learns its bursts again on top of that one's. Two that write at the
//! same moment lose one's bursts, which costs only time.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::sequences::MIN_BLOCKS;
use super::{LaunchSet, Learned};
use crate::catalog::{self, Catalog, keys};
use crate::format::launches::Launches;
use crate::format::plan::Block;
use crate::format::{FormatError, StreamId, random_bits};

/// Requests cost money, so a host loads or saves an image's launch set at most this often, and at a detach.
const SYNC_INTERVAL: Duration = Duration::from_secs(15);
/// A burst prompts a look for other hosts' launches if the last was this long ago.
const STALE_AFTER: Duration = Duration::from_secs(300);
const SYNC_TIMEOUT: Duration = Duration::from_secs(60);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_UNSAVED: usize = 4;

/// The launch sets of the images that are in use on this host.
pub struct LaunchStores {
    catalog: Catalog,
    open: Mutex<HashMap<StreamId, Weak<LaunchStore>>>,
}

impl LaunchStores {
    pub fn new(catalog: Catalog) -> Self {
        Self {
            catalog,
            open: Mutex::default(),
        }
    }

    /// The image's launch set, which is loaded in the background.
    pub fn open(&self, image: StreamId) -> Arc<LaunchStore> {
        let mut open = self.open.lock();
        open.retain(|_, launch_store| launch_store.strong_count() > 0);
        let launch_store = open
            .get(&image)
            .and_then(Weak::upgrade)
            .unwrap_or_else(|| LaunchStore::start(self.catalog.clone(), image));
        open.insert(image, Arc::downgrade(&launch_store));
        launch_store.request_sync();
        launch_store
    }
}

/// One image's launch set.
pub struct LaunchStore {
    catalog: Catalog,
    prefix: String,
    launches: Mutex<Arc<LaunchSet>>,
    /// Held while the launch set is being changed, but never across a request to the store.
    unsaved: tokio::sync::Mutex<Unsaved>,
    /// The key that the launch set was last loaded from or saved to. Held for the whole of a sync.
    stored_as: tokio::sync::Mutex<Option<String>>,
    looked_at: Mutex<Instant>,
    requests: mpsc::Sender<()>,
}

#[derive(Default)]
struct Unsaved {
    /// The latest bursts that have changed the launch set and have not been sent.
    bursts: VecDeque<Vec<Block>>,
    /// How many changes there have been, and how many of them are known to be in the store.
    learned: u64,
    saved: u64,
}

impl LaunchStore {
    fn start(catalog: Catalog, image: StreamId) -> Arc<Self> {
        let (requests, mut inbox) = mpsc::channel(1);
        let launch_store = Arc::new(Self {
            catalog,
            prefix: format!("{}launches/", keys::learned(image)),
            launches: Mutex::default(),
            unsaved: tokio::sync::Mutex::default(),
            stored_as: tokio::sync::Mutex::default(),
            looked_at: Mutex::new(Instant::now()),
            requests,
        });
        let weak = Arc::downgrade(&launch_store);
        tokio::spawn(async move {
            while let (Some(()), Some(launch_store)) = (inbox.recv().await, weak.upgrade()) {
                launch_store.sync_within(SYNC_TIMEOUT).await;
                drop(launch_store);
                tokio::time::sleep(SYNC_INTERVAL).await;
            }
        });
        launch_store
    }

    pub fn launches(&self) -> Arc<LaunchSet> {
        Arc::clone(&self.launches.lock())
    }

    pub fn refresh_if_stale(&self) {
        if self.looked_at.lock().elapsed() >= STALE_AFTER {
            self.request_sync();
        }
    }

    pub async fn learn(&self, burst: Vec<Block>) {
        // Most bursts of a quiet guest are this short, and are not worth waking a thread for.
        if burst.len() < MIN_BLOCKS {
            return;
        }
        let mut unsaved = self.unsaved.lock().await;
        if let Some(launches) = with_bursts(self.launches(), vec![burst.clone()]).await {
            *self.launches.lock() = launches;
            if unsaved.bursts.len() == MAX_UNSAVED {
                unsaved.bursts.pop_front();
            }
            unsaved.bursts.push_back(burst);
            unsaved.learned += 1;
            self.request_sync();
        }
    }

    pub async fn flush(&self) {
        let unsaved = {
            let unsaved = self.unsaved.lock().await;
            unsaved.saved < unsaved.learned
        };
        if unsaved {
            self.sync_within(FLUSH_TIMEOUT).await;
        }
    }

    fn request_sync(&self) {
        // A full channel already holds a request.
        let _ = self.requests.try_send(());
    }

    async fn sync_within(&self, limit: Duration) {
        match tokio::time::timeout(limit, self.sync()).await {
            Ok(Ok(())) => {}
            Ok(Err(error)) => tracing::warn!(%error, "cannot load or save application launches"),
            Err(_) => tracing::warn!("the store is too slow to load or save application launches"),
        }
    }

    async fn sync(&self) -> catalog::Result<()> {
        let mut stored_as = self.stored_as.lock().await;
        *self.looked_at.lock() = Instant::now();
        let store = self.catalog.store();
        let listed = self.catalog.list(&self.prefix, None).await?;
        let listed = listed.into_iter().map(|entry| entry.key);
        let generations: Vec<String> = listed.filter(|key| generation(key).is_some()).collect();
        if let Some(newest) = generations.last()
            && Some(newest) != stored_as.as_ref()
        {
            // Damage is replaced, but what a newer foreblk wrote is left alone.
            let decode = |bytes: &bytes::Bytes| match Launches::decode(bytes) {
                Err(newer @ FormatError::Newer { .. }) => Err(newer),
                other => Ok(other.unwrap_or_default()),
            };
            let Some(stored) = self.catalog.load(newest, decode).await? else {
                // Its successor has just been written.
                self.request_sync();
                return Ok(());
            };
            let theirs = Arc::new(LaunchSet::from_stored(stored));
            let unsaved = self.unsaved.lock().await;
            let merged = with_bursts(Arc::clone(&theirs), unsaved.bursts.clone().into()).await;
            *self.launches.lock() = merged.unwrap_or(theirs);
            *stored_as = Some(newest.clone());
        }

        let (launches, learned) = {
            let mut unsaved = self.unsaved.lock().await;
            if unsaved.saved == unsaved.learned {
                return Ok(());
            }
            // A write that seems to fail may land, and a burst that was learned twice would seem to have recurred.
            unsaved.bursts.clear();
            (self.launches(), unsaved.learned)
        };
        let last = generations.last().and_then(|key| generation(key));
        let next = last.map_or(0, |last| last.saturating_add(1));
        let key = format!("{}{next:016x}-{:016x}", self.prefix, random_bits() as u64);
        store
            .put(&key, launches.to_stored().encode().into())
            .await?;
        *stored_as = Some(key);
        self.unsaved.lock().await.saved = learned;
        Ok(store.delete(&generations).await?)
    }
}

/// The launch set after these bursts, if they change it.
async fn with_bursts(
    mut launches: Arc<LaunchSet>,
    bursts: Vec<Vec<Block>>,
) -> Option<Arc<LaunchSet>> {
    let teach = move || {
        let unsaved = bursts.iter().filter(|burst| {
            !launches.covers(burst) && Arc::make_mut(&mut launches).learn(burst) != Learned::Nothing
        });
        (unsaved.count() > 0).then_some(launches)
    };
    tokio::task::spawn_blocking(teach).await.ok()?
}

fn generation(key: &str) -> Option<u64> {
    let (hex, _) = keys::last_part(key).split_once('-')?;
    u64::from_str_radix(hex, 16)
        .ok()
        .filter(|_| hex.len() == 16)
}
