//! A volume's housekeeping: checkpoints, deletes, garbage collection and snapshots.
//!
//! All but copying run under one lock. So between a snapshot's checkpoint and the manifest that
//! names it, nothing is deleted. A copy has a lock of its own, which is taken first: in a full store
//! it waits for room that only a delete can make. A detach interrupts it.

mod census;
mod copy;
mod full_store;
mod governor;
mod map_budget;
mod pace;
mod plan;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::TryFutureExt;
use futures::future::OptionFuture;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio::sync::{MutexGuard, Notify};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::upload::Uploader;
use super::{Error, Result};
use crate::catalog::{self, Pruned, Pruner, Reading};
use crate::format::checkpoint::Checkpoint;
use crate::format::record::Snapshot;
use crate::format::{Name, Position, SECTOR_BYTES};
use census::Census;
use copy::{Copier, Work};
use governor::Governor;
pub use governor::govern_until;

/// How often an idle volume checks that it is still the owner, and tidies up.
const IDLE_TICK: Duration = Duration::from_secs(60);
/// The least time between two looks at the map, and what each of its extents adds to that.
const REST: Duration = Duration::from_millis(200);
const REST_PER_EXTENT: Duration = Duration::from_nanos(200);
const REST_AFTER_ERROR: Duration = Duration::from_secs(5);
/// About what a checkpoint takes for each extent, and for each object.
const CHECKPOINT_BYTES_PER_EXTENT: u64 = 8;
const CHECKPOINT_BYTES_PER_OBJECT: u64 = 40;
/// Before a hand-over, checkpoints come this often, so that the next owner has few headers to read.
const EAGER_CHECKPOINT_OBJECTS: u64 = 6;
/// A detach leaves this many old checkpoints, if deleting them is all that there is to do.
const SPARE_CHECKPOINTS: usize = 4;

pub struct Collector {
    uploader: Arc<Uploader>,
    governor: Arc<Governor>,
    copier: tokio::sync::Mutex<Copier>,
    state: tokio::sync::Mutex<State>,
    /// There may be work, though no object has been stored.
    wake: Notify,
    closing: CancellationToken,
}

pub struct State {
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
    /// Data has been copied since the last prune.
    copied: bool,
}

/// When the next round of housekeeping is due, unless an object is stored first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Due {
    /// Without a rest, since the guest may be waiting.
    Now,
    /// With a short rest, since no writer is there to make room for.
    Next,
    Soon,
    /// Small objects are to be merged if the guest stops writing.
    WhenQuiet,
    WhenIdle,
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

impl Collector {
    /// `checkpointed` is the checkpoint that recovery started from.
    pub fn new(uploader: Arc<Uploader>, checkpointed: Position) -> Self {
        let governor = Arc::new(Governor::new(Arc::clone(&uploader)));
        let copier = Copier::new(Arc::clone(&uploader), Arc::clone(&governor));
        let state = State {
            pruner: Pruner::default(),
            checkpointed,
            uploaded_then: 0,
            surveyed: false,
            unfinished: false,
            collecting: false,
            copied: false,
        };
        Self {
            uploader,
            governor,
            copier: copier.into(),
            state: state.into(),
            wake: Notify::new(),
            closing: CancellationToken::new(),
        }
    }

    /// Runs until the volume is fenced.
    pub async fn run(&self) -> Error {
        tokio::select! {
            biased;
            never = self.governor.run(&self.wake) => match never {},
            Some(reason) = self.closing.run_until_cancelled(self.keep_tending()) => reason,
            Some(reason) = self.closing.run_until_cancelled(self.delete_when_full()) => reason,
        }
    }

    async fn keep_tending(&self) -> Error {
        let uploader = &self.uploader;
        let (mut seen, mut verified) = (Position::default(), Instant::now());
        let mut due = Due::WhenIdle;
        loop {
            let idle = tokio::select! {
                biased;
                () = uploader.allowance_spent.notified() => false,
                idle = self.wait(due, seen) => idle,
            };
            seen = uploader.head().position;
            let round = async {
                if idle && verified.elapsed() >= IDLE_TICK {
                    uploader.owner.verify().await?;
                    uploader.raise_floor().await?;
                    verified = Instant::now();
                }
                self.tend(idle).await
            };
            match round.await {
                Ok(next) => due = next,
                Err(reason) if reason.is_fenced() => return reason,
                Err(error) => {
                    tracing::warn!(volume = uploader.disk.name, %error, "housekeeping will try again");
                    uploader.allow(None);
                    sleep(REST_AFTER_ERROR).await;
                }
            }
        }
    }

    /// Waits for the next round, given the head at the last. True if the volume has been idle.
    async fn wait(&self, due: Due, seen: Position) -> bool {
        let (uploader, mut idle) = (&self.uploader, false);
        let progress = uploader.progress.notified();
        if due == Due::Now {
            return false;
        }
        if !matches!(due, Due::Next | Due::Soon) && uploader.head().position == seen {
            tokio::select! {
                biased;
                () = progress => {}
                () = self.wake.notified() => {}
                () = sleep_until(uploader.quiet_from()), if due == Due::WhenQuiet => {}
                () = sleep(IDLE_TICK) => idle = true,
            }
        }
        let extents = u32::try_from(uploader.disk.maps.read().stored.extents()).unwrap_or(u32::MAX);
        let rest = if due == Due::Next {
            Duration::ZERO
        } else {
            REST
        };
        sleep(rest + REST_PER_EXTENT * extents).await;
        idle
    }

    /// One round: rewrites, merges or collects if that is due, then checkpoints if that is due.
    async fn tend(&self, idle: bool) -> Result<Due> {
        let copier = &mut *self.copier.lock().await;
        // A rewrite leaves garbage, so the collection has its turn in the same round.
        let rewrote = copier.rewrite().await?;
        let mut state = self.state.lock().await;
        let mut census = copier.census(&state.pruner).await;
        if !state.collecting && census.has_much_garbage() {
            // What looks like garbage may belong to a snapshot.
            match state.pruner.refresh(&self.uploader.owner).await {
                Ok(()) => {
                    census = copier.census(&state.pruner).await;
                    state.collecting = census.has_much_garbage();
                }
                // Checkpoints must go on. The prune after the next one reports the damage.
                Err(error) if error.is_damage() => {}
                Err(error) => return Err(error.into()),
            }
        }
        let work = Work {
            garbage: state.collecting,
            settled: self.uploader.quiet_from() <= Instant::now(),
        };
        let goes_first = self.renew_allowance(&state, &census);
        let mut pending = work.garbage || census.has_small_objects(work.settled);
        // A hand-over would have to wait for the collector's object.
        let (log, mut undisturbed) = (&self.uploader.log, false);
        if pending && !log.is_eager() && (goes_first || copier.has_turn()) {
            let (kept, written) = (state.pruner.roots.kept(), log.written());
            drop(state);
            pending = copier.collect(kept, work).await?;
            undisturbed = log.stored() == written && log.written() == written;
            state = self.state.lock().await;
            state.collecting &= pending;
            state.copied |= pending;
            census = copier.census(&state.pruner).await;
            self.renew_allowance(&state, &census);
        }
        state.copied |= rewrote;

        let finished = state.copied && !pending && !rewrote;
        if self.is_checkpoint_due(&state, &census, idle || finished) {
            self.checkpoint_and_prune(&mut state).await?;
        }
        state.copied &= !finished;
        Ok(if rewrote {
            Due::Now
        } else if pending && undisturbed {
            Due::Next
        } else if pending {
            Due::Soon
        } else if census.has_small_objects(true) {
            Due::WhenQuiet
        } else {
            Due::WhenIdle
        })
    }

    /// A checkpoint shortens recovery and lets dead objects go. It must cost little beside that.
    fn is_checkpoint_due(&self, state: &State, census: &Census, at_rest: bool) -> bool {
        let (uploader, tuning) = (&self.uploader, &self.uploader.disk.host.tuning);
        let objects = uploader.head().position.seq.0 - state.checkpointed.seq.0;
        let uploaded = uploader.traffic.lock().bytes - state.uploaded_then;
        let extents = uploader.disk.maps.read().stored.extents() as u64;
        let cost = extents * CHECKPOINT_BYTES_PER_EXTENT
            + census.objects() as u64 * CHECKPOINT_BYTES_PER_OBJECT;
        let dead = census.usage().dead * SECTOR_BYTES;
        objects >= 4 * tuning.checkpoint_objects
            || (objects >= tuning.checkpoint_objects && uploaded >= 16 * cost)
            || (objects >= EAGER_CHECKPOINT_OBJECTS && uploaded >= cost && uploader.log.is_eager())
            || dead >= (16 * cost).max(8 * tuning.batch_bytes)
            || (at_rest && (dead > cost || state.unfinished))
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
            if !state.pruner.roots.may_keep(object.position) {
                let cache = host.fetcher.cache();
                (0..object.frames()).for_each(|index| cache.forget(object.frame_id(index)));
            }
        }
        Ok(head)
    }

    async fn checkpoint_and_prune(&self, state: &mut State) -> Result<Pruned> {
        let position = match self.checkpoint_and_survey(state).await {
            Err(Error::Catalog(error)) if error.is_full() => {
                self.prune_by_last_checkpoint(state).await?;
                self.checkpoint_and_survey(state).await?
            }
            other => other?,
        };
        self.prune(state, position, Reading::All).await
    }

    /// Makes room in a store that has none for a new checkpoint.
    async fn prune_by_last_checkpoint(&self, state: &mut State) -> Result<()> {
        let (owner, last) = (&self.uploader.owner, state.checkpointed);
        if !state.surveyed && last != Position::default() {
            let objects = self.uploader.disk.host.catalog.objects();
            let checkpoint = objects.checkpoint(owner.volume().id, last).await?;
            state.pruner.survey(owner, &checkpoint).await?;
        }
        self.prune(state, last, Reading::All).await?;
        state.unfinished = true;
        Ok(())
    }

    /// Returns only the checkpoint's position, since its copy of the layout would count as a reader.
    async fn checkpoint_and_survey(&self, state: &mut State) -> Result<Position> {
        state.unfinished = true;
        let owner = &self.uploader.owner;
        let listed = OptionFuture::from((!state.surveyed).then(|| Pruner::list_objects(owner)));
        let (head, listed) = tokio::join!(self.checkpoint(state, false), listed);
        let head = head?;
        if let Some(listed) = listed {
            state.pruner.survey_listed(owner, &head, listed?).await;
            state.surveyed = true;
        }
        Ok(head.position)
    }

    async fn prune(
        &self,
        state: &mut State,
        position: Position,
        reading: Reading,
    ) -> Result<Pruned> {
        let pruned = state
            .pruner
            .prune(&self.uploader.owner, position, reading)
            .await?;
        state.unfinished = pruned.being_read > 0;
        self.uploader.traffic.lock().deleted_objects += pruned.deleted;
        Ok(pruned)
    }

    pub async fn collect_now(&self) -> Result<Collected> {
        let collected = async {
            tokio::select! {
                biased;
                collected = self.collect_all() => collected,
                reason = self.stuck_in_full_store() => Err(reason),
            }
        };
        match self.closing.run_until_cancelled(collected).await {
            None | Some(Err(Error::Closed)) => Err(Error::CollectionInterrupted),
            Some(outcome) => outcome,
        }
    }

    async fn collect_all(&self) -> Result<Collected> {
        let uploader = &self.uploader;
        uploader.sync().await?;
        let (copier, mut state) = self.lock_both().await;
        let before = *uploader.traffic.lock();
        state.pruner.refresh(&uploader.owner).await?;
        // A guest that goes on writing makes work for ever. This is enough to rewrite the disk, and
        // then to merge and collect all of it.
        let mut most_bytes = copier.census(&state.pruner).await.sectors() * SECTOR_BYTES * 2;
        if self.governor.map_size().needs_rewriting(true) {
            most_bytes += 2 * uploader.disk.size.load(SeqCst);
        }
        let work = Work {
            garbage: true,
            settled: true,
        };
        drop((copier, state));
        while uploader.traffic.lock().moved_bytes - before.moved_bytes <= most_bytes {
            // The daemon's own housekeeping gets a turn after each object.
            let copier = &mut *self.copier.lock().await;
            let kept = self.state.lock().await.pruner.roots.kept();
            if !copier.rewrite().await? && !copier.collect(kept, work).await? {
                break;
            }
        }
        let (copier, mut state) = self.lock_both().await;
        (state.collecting, state.surveyed) = (false, false);
        let pruned = self.checkpoint_and_prune(&mut state).await?;
        let usage = copier.census(&state.pruner).await.usage();
        let after = *uploader.traffic.lock();
        Ok(Collected {
            moved_bytes: after.moved_bytes - before.moved_bytes,
            deleted_objects: after.deleted_objects - before.deleted_objects,
            deferred_objects: pruned.kept + pruned.being_read,
            total_bytes: usage.total * SECTOR_BYTES,
            live_bytes: usage.live * SECTOR_BYTES,
        })
    }

    /// Ends all housekeeping, stores the last checkpoint and prunes, beside the `release`.
    pub async fn finish(&self, release: impl Future<Output = Result<()>>) -> Result<()> {
        let (copier, mut state) = self.interrupt().await;
        let state = &mut *state;
        let has_garbage = state.unfinished || copier.census(&state.pruner).await.usage().dead > 0;
        let (tidied, released) = if has_garbage {
            let checkpointed = match self.checkpoint_and_survey(state).await {
                Err(reason) if reason.is_fenced() => return Err(reason),
                other => other,
            };
            let prune = async { self.prune(state, checkpointed?, Reading::Brief).await };
            // The prune comes first, so that it does not wait for the release to let go of the manifest.
            futures::join!(prune.map_ok(drop), release)
        } else {
            // With nothing to delete, the release need not wait for the checkpoint.
            futures::join!(self.checkpoint_and_prune_if_cluttered(state), release)
        };
        if let (Err(error), Ok(())) = (tidied, &released)
            && !error.is_fenced()
        {
            tracing::warn!(volume = self.uploader.disk.name, %error, "cannot tidy up now");
        }
        released
    }

    async fn checkpoint_and_prune_if_cluttered(&self, state: &mut State) -> Result<()> {
        let (owner, objects) = (
            &self.uploader.owner,
            self.uploader.disk.host.catalog.objects(),
        );
        let (position, checkpoints, manifest) = futures::join!(
            self.checkpoint_and_survey(state),
            objects.checkpoints(owner.volume().id),
            owner.manifest()
        );
        let kept: BTreeSet<Position> = manifest.snapshots.iter().map(|it| it.position).collect();
        let position = position?;
        let has_leftovers = state.pruner.has_condemned() && kept.is_empty();
        if has_leftovers || checkpoints?.difference(&kept).count() > SPARE_CHECKPOINTS {
            self.prune(state, position, Reading::Brief).await?;
        }
        Ok(())
    }

    /// Interrupts long work. No more housekeeping runs while the guards are held.
    pub async fn interrupt(&self) -> (MutexGuard<'_, Copier>, MutexGuard<'_, State>) {
        self.closing.cancel();
        self.uploader.allow(None);
        self.lock_both().await
    }

    async fn lock_both(&self) -> (MutexGuard<'_, Copier>, MutexGuard<'_, State>) {
        (self.copier.lock().await, self.state.lock().await)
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
        let checkpoint = self.checkpoint(state, true).await?;
        let position = checkpoint.position;
        let mut snapshot = Snapshot {
            name: name.clone(),
            created: Timestamp::now(),
            size: manifest.size,
            position,
        };
        let listed = self.uploader.owner.commit(|manifest| {
            snapshot.size = manifest.size;
            manifest.floor = manifest.floor.max(position.seq);
            manifest.snapshots.push(snapshot.clone());
            Ok(())
        });
        listed.await?;
        state.pruner.roots.add(&checkpoint);
        // The collector must look again at which objects are worth its while.
        state.collecting = false;
        Ok(snapshot)
    }

    pub async fn remove_snapshot(&self, name: &Name) -> Result<()> {
        let state = &mut *self.state.lock().await;
        self.uploader.require_running()?;
        self.uploader.owner.remove_snapshot(name).await?;
        // What it kept may be worth collecting now.
        self.wake.notify_one();
        let tidied = self.closing.run_until_cancelled(self.tidy(state));
        tidied.await.unwrap_or(Ok(()))
    }
}
