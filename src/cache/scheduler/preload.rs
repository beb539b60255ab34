//! Fetches frames that no guest is waiting for yet, with the bandwidth that misses do not use.
//!
//! A request starts only while less than the window is on its way, misses included. So there is
//! never a long queue in the network for a miss to join. A fill has a window of its own, and its
//! bytes hold up no guest's predicted reads. Preloading gives up on a frame that is
//! lost or keeps arriving damaged; a guest that reads it gets the error.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::time::Instant;

use super::QueueClass::{Ahead, Check, Fill, Miss, Plan, Rest, Warm, WorkingSet};
use super::{BACKOFF, ClientId, ClientState, QueueClass, Scheduler};
use crate::cache::evict::{Admission, Hint};
use crate::cache::link::MAX_REQUEST_BYTES;
use crate::cache::transfer::{Failure, TRIES, Want};
use crate::format::FrameId;
use crate::format::object::Object;

/// Each tier is served only when those before it have nothing to start: `(background, classes)`.
const TIERS: [(bool, &[QueueClass]); 4] = [
    (false, PREDICTED),
    (false, &[Fill, Rest]),
    (true, PREDICTED),
    (true, &[Fill, Rest]),
];
const PREDICTED: &[QueueClass] = &[Ahead, Warm, Plan, WorkingSet];
/// A scattered working set takes a request for each frame, so this bounds how soon it arrives.
const MAX_TRANSFERS: usize = 128;
/// Tables are too small to load the link, so a few at a time go beside the plan.
const MAX_WARMING_A_CLIENT: usize = 8;
/// A request may take frames out of turn from this many requests' worth of the queue.
const HORIZON_REQUESTS: u64 = 4;
const TYPICAL_STORED_BYTES: u64 = 32 << 10;
/// The most frames of an earlier run that one transfer checks.
const VERIFY_BATCH: usize = 8;

impl ClientState {
    fn has_work(&self, class: QueueClass) -> bool {
        !self.queues[class].is_empty() || (class == Fill && self.fill.is_some())
    }

    /// Pauses preloading after the store has failed it.
    pub(super) fn back_off_preloads(&mut self, cause: &str) {
        if self.paused_until.is_none() {
            self.paused_until = Some(Instant::now() + BACKOFF.ceiling(self.outages));
            self.outages += 1;
            if self.outages.is_power_of_two() {
                tracing::warn!(cause, tries = self.outages, "cannot download; trying again");
            }
        }
    }

    /// Puts a frame that failed back where it came from, if another try may help.
    pub(super) fn requeue(&mut self, class: QueueClass, mut want: Want, failure: &Failure) {
        want.failures += u8::from(matches!(failure, Failure::Damaged(_) | Failure::BadCopy));
        let preload = !matches!(class, Check | Miss);
        if preload && want.failures < TRIES && !matches!(failure, Failure::Gone(_)) {
            self.queues[class].push_front(want);
        }
    }

    /// Drops the preloads that need an object whose table is lost.
    pub(super) fn give_up_on(&mut self, object: &Object) {
        for class in [Ahead, Plan, WorkingSet, Fill, Rest] {
            let mut queue = std::mem::take(&mut self.queues[class]);
            queue.retain(|want| {
                let may_use_pack = want.failures == 0 && class != Fill;
                let packed = may_use_pack && self.in_pack(want.frame.id()).is_some();
                packed || want.frame.object.tag != object.tag
            });
            self.queues[class] = queue;
        }
    }
}

impl Scheduler {
    pub(super) fn start_preloads(&mut self) {
        let width = self.shared.estimator.lock().width();
        let pace = self.link().pace(width);
        for (background, classes) in TIERS {
            let has_work = |state: &ClientState| {
                state.background == background
                    && state.paused_until.is_none()
                    && classes.iter().any(|&class| state.has_work(class))
            };
            let ready = self.clients.iter().filter(|(_, state)| has_work(state));
            let mut clients: Vec<ClientId> = ready.map(|(&client, _)| client).collect();
            // A boot's fill goes before that of a guest which is running already.
            let turn = |state: &ClientState| {
                let is_late = classes != PREDICTED && !state.fills_a_boot;
                (is_late, state.served)
            };
            while let Some(&client) = clients.iter().min_by_key(|id| turn(&self.clients[id])) {
                let load = self.load();
                let ahead = if !background && classes == PREDICTED {
                    self.load_besides_fill()
                } else {
                    load
                };
                if ahead >= pace.window_bytes || !self.may_start() {
                    return;
                }
                let start = |&class| self.start_preload(client, class, pace.request_bytes);
                if !classes.iter().any(start) {
                    clients.retain(|&other| other != client);
                    continue;
                }
                self.served = self.served.max(self.clients[&client].served);
                self.state(client).served = self.served + self.load().saturating_sub(load);
            }
        }
    }

    fn may_start(&self) -> bool {
        let in_flight = self.in_flight.values();
        let preloads = in_flight.filter(|transfer| !matches!(transfer.class, Check | Miss));
        preloads.count() < MAX_TRANSFERS
    }

    /// Starts one transfer for a queue. False if there is none to start now.
    fn start_preload(&mut self, client: ClientId, class: QueueClass, bytes: u64) -> bool {
        match class {
            Warm => !self.clients[&client].holds_warming && self.start_warming(client),
            Fill => self.start_fill(client),
            // A guest may soon wait for any frame of these, and the end of a long request comes late.
            Ahead => self.start_queued(client, class, bytes.min(MAX_REQUEST_BYTES)),
            _ => self.start_queued(client, class, bytes),
        }
    }

    /// Starts a transfer of up to `bytes` from the head of a queue, if it has anything to start now.
    pub(super) fn start_queued(&mut self, client: ClientId, class: QueueClass, bytes: u64) -> bool {
        if self.clients[&client].queues[class].is_empty() {
            return false;
        }
        let mut limit = (HORIZON_REQUESTS * bytes / TYPICAL_STORED_BYTES) as usize;
        if class == Rest {
            let rest = self.in_flight.values().filter(|other| other.class == Rest);
            let coming: usize = rest.map(|transfer| transfer.frames_left()).sum();
            limit = limit.min(self.shared.cache.room().saturating_sub(coming));
        }
        let mut order = Vec::new();
        let mut horizon = BTreeMap::new();
        while order.len() < limit.max(1)
            && let Some(want) = self.state(client).queues[class].pop_front()
        {
            let id = want.frame.id();
            if self.still_needs(&want) && horizon.insert(id, want).is_none() {
                order.push(id);
            }
        }
        let started = limit > 0 && self.start_first(client, class, bytes, &order, &mut horizon);
        let queue = &mut self.state(client).queues[class];
        for want in order.iter().rev().filter_map(|id| horizon.remove(id)) {
            queue.push_front(want);
        }
        if queue.is_empty() {
            queue.shrink_to_fit();
        }
        started
    }

    /// False if the frame is here or on its way, in which case it is protected if `want` asks for that.
    fn still_needs(&mut self, want: &Want) -> bool {
        let (id, protect) = (want.frame.id(), want.admission == Admission::Protected);
        let carrier = self.carriers.get(&id);
        if let Some(transfer) = carrier.and_then(|id| self.in_flight.get_mut(id)) {
            if protect {
                transfer.protect(id);
            }
            return false;
        }
        if let Some(miss) = self.misses.get_mut(&id) {
            if protect {
                miss.want.admission = Admission::Protected;
            }
            return false;
        }
        let cached = self.shared.cache.contains(id);
        if cached && protect {
            self.shared.cache.hint(id, Hint::Hot);
        }
        !cached
    }

    /// Starts on the first frame in `order` that need not wait for a table, with its neighbours.
    /// What it starts on is taken out of `horizon`.
    fn start_first(
        &mut self,
        client: ClientId,
        class: QueueClass,
        bytes: u64,
        order: &[FrameId],
        horizon: &mut BTreeMap<FrameId, Want>,
    ) -> bool {
        let cache = Arc::clone(&self.shared.cache);
        for &id in order {
            if cache.contains(id) {
                let cached = order.iter().filter(|&&id| cache.contains(id));
                let wants = cached.filter_map(|id| horizon.remove(id));
                let wants = wants.take(VERIFY_BATCH).collect();
                self.verify(client, class, wants);
                return true;
            }
            let Want {
                frame, failures, ..
            } = horizon[&id].clone();
            // A fill wants a frame's neighbours on the disk, which a pack does not have.
            let in_pack = self.clients[&client].in_pack(id);
            let in_pack = in_pack.filter(|_| failures == 0 && class != Fill);
            let in_object = || Some((self.tables.source(&frame.object)?, frame.index));
            let Some((source, at)) = in_pack.or_else(in_object) else {
                if self.loading.contains_key(&frame.object.tag) {
                    continue;
                }
                self.load_table(client, class, &frame.object);
                return true;
            };

            let mut taken = BTreeMap::from_iter(horizon.remove_entry(&id));
            let mut take = |id| {
                let want = if cache.contains(id) {
                    None
                } else {
                    horizon.remove(&id)
                };
                want.map(|want| taken.insert(id, want)).is_some()
            };
            let mut run = at..at + 1;
            source.grow_back(&mut run, bytes, &mut take);
            source.grow_on(&mut run, bytes, &mut take);
            let want = |at| taken[&source.frame(at).id()].clone();
            self.download(client, class, &source, run.clone(), run.map(want).collect());
            return true;
        }
        false
    }

    fn start_warming(&mut self, client: ClientId) -> bool {
        while self.clients[&client].transfers[Warm] < MAX_WARMING_A_CLIENT
            && let Some(want) = self.state(client).queues[Warm].pop_front()
        {
            let object = Arc::clone(&want.frame.object);
            if self.tables.source(&object).is_some() {
                continue;
            }
            // It stays queued, in case the table is on its way from a pack that lacks it.
            if self.loading.contains_key(&object.tag) {
                self.state(client).queues[Warm].push_front(want);
                return false;
            }
            let mut packs = self.clients[&client].packs.iter();
            if let Some(pack) = packs.find(|pack| pack.claim_tables(&object)).cloned() {
                self.state(client).queues[Warm].push_front(want);
                self.load_pack_tables(client, &pack);
            } else {
                self.load_table(client, Warm, &object);
            }
            return true;
        }
        false
    }
}
