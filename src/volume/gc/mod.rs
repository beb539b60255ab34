//! A volume's housekeeping: checkpoints, deletes, garbage collection and snapshots.
//!
//! They all run under one lock. So between a snapshot's checkpoint and the manifest that names it,
//! nothing is deleted.

mod pace;
mod plan;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio::sync::MutexGuard;
use tokio::time::{Instant, sleep, timeout};

use super::upload::Uploader;
use super::{Error, Result};
use crate::catalog::{self, Pruned, Pruner};
use crate::format::checkpoint::Checkpoint;
use crate::format::object::Object;
use crate::format::record::Snapshot;
use crate::format::{Name, Position, SECTOR_BYTES, Seq, StreamId};
use crate::uring::blocking;
use pace::Pace;
use plan::{START_BELOW, Usage, sectors};

/// How often an idle volume checks that it is still the owner, and tidies up.
const IDLE_TICK: Duration = Duration::from_secs(60);
/// The least time between two looks at the map, and what each of its extents adds to that.
const REST: Duration = Duration::from_millis(200);
const REST_PER_EXTENT: Duration = Duration::from_nanos(200);
const REST_AFTER_ERROR: Duration = Duration::from_secs(5);
/// About what a checkpoint takes for each extent.
const CHECKPOINT_BYTES_PER_EXTENT: u64 = 8;

pub struct Collector {
    uploader: Arc<Uploader>,
    state: tokio::sync::Mutex<State>,
}

pub struct State {
    pace: Pace,
    pruner: Pruner,
    /// The newest checkpoint that is known to be stored.
    checkpointed: Position,
    /// The volume's count of uploaded bytes at that time.
    uploaded_then: u64,
    surveyed: bool,
    /// The last prune left something that only a reader was holding.
    unfinished: bool,
    /// Between falling below 70% live and reaching 75%.
    collecting: bool,
    /// Objects that the collector could not read, and leaves alone.
    damaged: BTreeSet<Seq>,
}

/// What `volume gc` did, and how the volume stands afterwards.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Collected {
    pub moved_bytes: u64,
    pub deleted_objects: u64,
    /// Dead objects that stay for a snapshot, a clone or a reader.
    pub deferred_objects: u64,
    /// The data in the volume's own objects, before compression, and how much of it is live.
    /// Objects that a snapshot keeps are in neither.
    pub total_bytes: u64,
    pub live_bytes: u64,
}

impl State {
    fn new(checkpointed: Position) -> Self {
        Self {
            pace: Pace::default(),
            pruner: Pruner::default(),
            checkpointed,
            uploaded_then: 0,
            surveyed: false,
            unfinished: false,
            collecting: false,
            damaged: BTreeSet::new(),
        }
    }

    /// Tells which objects the collector may copy from.
    fn eligible(&self, stream: StreamId) -> impl Fn(&Object) -> bool + Send + 'static {
        let mut excluded = self.damaged.clone();
        excluded.extend(self.pruner.kept().map(|at| at.seq));
        move |object| object.stream == stream && !excluded.contains(&object.position.seq)
    }
}

impl Collector {
    /// `checkpointed` is the checkpoint that recovery started from.
    pub fn new(uploader: Arc<Uploader>, checkpointed: Position) -> Self {
        Self {
            uploader,
            state: State::new(checkpointed).into(),
        }
    }

    /// Runs until the volume is fenced.
    pub async fn run(&self) -> Error {
        let (mut seen, mut verified) = (Position::default(), Instant::now());
        loop {
            let progress = self.uploader.progress.notified();
            let pending = self.state.lock().await.collecting;
            let fresh = self.uploader.head().position != seen;
            let idle = !pending && !fresh && timeout(IDLE_TICK, progress).await.is_err();
            let extents = self.uploader.disk.maps.read().stored.extents() as u32;
            sleep(REST + REST_PER_EXTENT * extents).await;
            seen = self.uploader.head().position;
            let round = async {
                if idle && verified.elapsed() >= IDLE_TICK {
                    self.uploader.owner.verify().await?;
                    verified = Instant::now();
                }
                self.tend(idle).await
            };
            match round.await {
                Ok(()) => {}
                Err(reason) if reason.is_fenced() => return reason,
                Err(error) => {
                    tracing::warn!(volume = self.uploader.disk.name, %error, "housekeeping will try again");
                    sleep(REST_AFTER_ERROR).await;
                }
            }
        }
    }

    async fn usage(&self, state: &State) -> Usage {
        let layout = self.uploader.disk.maps.read().stored.clone();
        let eligible = state.eligible(self.uploader.owner.volume().id);
        blocking(move || Usage::of(&layout, eligible)).await
    }

    /// One round: collects if that is due and allowed, then checkpoints if that is due.
    async fn tend(&self, idle: bool) -> Result<()> {
        let tuning = &self.uploader.disk.host.tuning;
        let state = &mut *self.state.lock().await;
        let worthwhile = |usage: Usage| {
            usage.is_below(START_BELOW) && usage.total - usage.live >= sectors(tuning.batch_bytes)
        };
        let mut usage = self.usage(state).await;
        if !state.collecting && worthwhile(usage) {
            // What looks like garbage may belong to a snapshot.
            match state.pruner.refresh(&self.uploader.owner).await {
                Ok(_) => state.collecting = worthwhile(self.usage(state).await),
                // Checkpoints must go on. The prune after the next one reports the damage.
                Err(error) if error.is_damage() => {}
                Err(error) => return Err(error.into()),
            }
        }
        let mut finished = false;
        let (written, busy) = (self.uploader.batched_bytes(), self.uploader.is_busy());
        if state.collecting && state.pace.allows(written, busy) {
            finished = !self.collect_step(state).await?;
            state.collecting = !finished;
            usage = self.usage(state).await;
        }

        let objects = self.uploader.head().position.seq.0 - state.checkpointed.seq.0;
        let uploaded = self.uploader.traffic.lock().bytes - state.uploaded_then;
        let cost =
            self.uploader.disk.maps.read().stored.extents() as u64 * CHECKPOINT_BYTES_PER_EXTENT;
        let dead = usage.dead * SECTOR_BYTES;
        // A checkpoint shortens recovery and lets dead objects go. It must cost little beside that.
        let due = objects >= 4 * tuning.checkpoint_objects
            || (objects >= tuning.checkpoint_objects && uploaded >= 16 * cost)
            || dead >= (16 * cost).max(8 * tuning.batch_bytes)
            || ((idle || finished) && (dead > cost || state.unfinished));
        if due {
            self.checkpoint_and_prune(state).await?;
        }
        Ok(())
    }

    /// Moves one object's worth of live data. False if there is nothing more to do.
    async fn collect_step(&self, state: &mut State) -> Result<bool> {
        let host = &self.uploader.disk.host;
        let _memory = host.collectors.acquire().await;
        let layout = self.uploader.disk.maps.read().stored.clone();
        let eligible = state.eligible(self.uploader.owner.volume().id);
        let room = sectors(host.tuning.batch_bytes);
        let Some(plan) = blocking(move || plan::plan(&layout, eligible, room)).await else {
            return Ok(false);
        };
        let bytes = plan.bytes as u64;
        match plan.gather(host).await {
            Ok((contents, warm)) => self.uploader.relocate(contents, warm).await?,
            Err((seq, error)) if error.is_damage() => {
                // A new owner may have deleted it.
                self.uploader.owner.verify().await?;
                tracing::error!(volume = self.uploader.disk.name, %error, "the collector skips an object");
                state.damaged.insert(seq);
                return Ok(true);
            }
            Err((_, error)) => return Err(error.into()),
        }
        state.pace.copied(bytes, self.uploader.batched_bytes());
        self.uploader.traffic.lock().moved_bytes += bytes;
        Ok(true)
    }

    /// Stores a checkpoint of the head, and condemns the objects that it no longer maps to.
    async fn checkpoint(&self, state: &mut State, always: bool) -> Result<Checkpoint> {
        self.uploader.require_running()?;
        let (head, host) = (self.uploader.stored_state(), &self.uploader.disk.host);
        if always || head.position != state.checkpointed {
            let bytes = host.catalog.objects().put_checkpoint(&head).await?;
            let traffic = &mut *self.uploader.traffic.lock();
            traffic.checkpoints += 1;
            traffic.bytes += bytes;
            (state.checkpointed, state.uploaded_then) = (head.position, traffic.bytes);
        }
        for (slot, object, _) in head.layout.usage().filter(|&(_, _, live)| live == 0) {
            self.uploader.disk.maps.write().stored.forget(slot);
            if object.stream != head.stream {
                continue;
            }
            state
                .pruner
                .condemn(&self.uploader.owner, object, head.position.seq);
            if !state.pruner.is_kept(object.position) {
                let cache = host.fetcher.cache();
                (0..object.frames()).for_each(|index| cache.forget(object.frame_id(index)));
            }
        }
        Ok(head)
    }

    async fn checkpoint_and_prune(&self, state: &mut State) -> Result<Pruned> {
        state.unfinished = true;
        let head = self.checkpoint(state, false).await?;
        if !state.surveyed {
            state.pruner.survey(&self.uploader.owner, &head).await?;
            state.surveyed = true;
        }
        // This copy of the layout would count as a reader.
        let position = { head }.position;
        let pruned = state.pruner.prune(&self.uploader.owner, position).await?;
        state.unfinished = pruned.being_read > 0;
        self.uploader.traffic.lock().deleted_objects += pruned.deleted;
        Ok(pruned)
    }

    pub async fn collect_now(&self) -> Result<Collected> {
        self.uploader.sync().await?;
        let state = &mut *self.state.lock().await;
        let moved_before = self.uploader.traffic.lock().moved_bytes;
        state.pruner.refresh(&self.uploader.owner).await?;
        // A guest that goes on writing makes garbage for ever; one volume's worth is enough.
        let limit = moved_before + self.usage(state).await.total * SECTOR_BYTES;
        while self.uploader.traffic.lock().moved_bytes <= limit && self.collect_step(state).await? {
        }
        (state.collecting, state.surveyed) = (false, false);
        let pruned = self.checkpoint_and_prune(state).await?;
        let usage = self.usage(state).await;
        Ok(Collected {
            moved_bytes: self.uploader.traffic.lock().moved_bytes - moved_before,
            deleted_objects: pruned.deleted,
            deferred_objects: pruned.kept + pruned.being_read,
            total_bytes: usage.total * SECTOR_BYTES,
            live_bytes: usage.live * SECTOR_BYTES,
        })
    }

    /// The last checkpoint before a release. No more housekeeping runs while the guard is held.
    pub async fn finish(&self) -> Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock().await;
        self.tidy(&mut state).await?;
        Ok(state)
    }

    /// Checkpoints and prunes. All data is safe without that, so only a fence is an error.
    async fn tidy(&self, state: &mut State) -> Result<()> {
        match self.checkpoint_and_prune(state).await {
            Err(reason) if reason.is_fenced() => return Err(reason),
            Err(error) => {
                tracing::warn!(volume = self.uploader.disk.name, %error, "cannot tidy up now")
            }
            Ok(_) => {}
        }
        Ok(())
    }

    pub async fn create_snapshot(&self, name: &Name) -> Result<Snapshot> {
        let taken =
            || catalog::Error::taken("snapshot", format!("{}@{name}", self.uploader.disk.name));
        self.uploader.sync().await?;
        let state = &mut *self.state.lock().await;
        let manifest = self.uploader.owner.manifest().await;
        if manifest.snapshot(name).is_some() {
            return Err(taken().into());
        }
        let position = self.checkpoint(state, true).await?.position;
        let mut snapshot = Snapshot {
            name: name.clone(),
            created: Timestamp::now(),
            size: manifest.size,
            position,
        };
        let listed = self.uploader.owner.commit(|manifest| {
            snapshot.size = manifest.size;
            manifest.floor = position.seq;
            manifest.snapshots.push(snapshot.clone());
            Ok(())
        });
        listed.await?;
        // The collector must look again at which objects are worth its while.
        state.collecting = false;
        Ok(snapshot)
    }

    pub async fn remove_snapshot(&self, name: &Name) -> Result<()> {
        let state = &mut *self.state.lock().await;
        self.uploader.require_running()?;
        self.uploader.owner.remove_snapshot(name).await?;
        self.tidy(state).await
    }
}
