//! Frames that a guest is waiting for. They are asked for at once, whatever else is in flight.
//!
//! A miss ends only when its frame arrives, the frame proves to be lost, or its client is dropped.

use std::ops::Range;

use bytes::Bytes;
use tokio::time::Instant;

use super::{BACKOFF, ClientId, QueueClass, STALL_TIMEOUT, Scheduler};
use crate::cache::evict::Admission;
use crate::cache::fetcher::Deliver;
use crate::cache::source::Source;
use crate::cache::transfer::{Failure, TRIES, TransferId, Want};
use crate::cache::{Delivered, Limits, Lost, Neighbour, ReadAround};
use crate::format::FrameId;
use crate::format::object::{FrameRef, Object};

/// The most transfers at once, of all kinds, for which a client's misses are not held back.
const MAX_TRANSFERS: usize = 192;
const MAX_MISSES_A_CLIENT: usize = 64;
/// A client may always have this many, so that those whose objects hang cannot shut it out.
const MIN_MISSES_A_CLIENT: usize = 4;
const MAX_CHECKS_A_CLIENT: usize = 8;
/// Past this, one request for the frames of a large read is slower than two.
const MAX_RUN_BYTES: u64 = 2 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Queued,
    /// This transfer carries the frame, or its object's table.
    Awaiting(TransferId),
    BackingOff,
}

pub struct Miss {
    pub want: Want,
    waiters: Vec<(ClientId, Deliver)>,
    stage: Stage,
    /// When to stop waiting and queue it again.
    alarm: Option<Instant>,
    outages: u32,
    /// Something has gone wrong, so only the frame's own object will do.
    avoid_packs: bool,
}

impl Scheduler {
    pub(super) fn demand(&mut self, client: ClientId, frame: FrameRef, deliver: Deliver) {
        let id = frame.id();
        if let Some(miss) = self.misses.get_mut(&id) {
            miss.waiters.push((client, deliver));
            if miss.stage == Stage::Queued {
                let want = miss.want.clone();
                self.queue_for(client, want);
            }
            return;
        }
        let miss = Miss {
            want: Want::new(frame, Admission::Trial),
            waiters: vec![(client, deliver)],
            stage: Stage::Queued,
            alarm: None,
            outages: 0,
            avoid_packs: false,
        };
        self.misses.insert(id, miss);
        let Some(&carrier) = self.carriers.get(&id) else {
            return self.queue_miss(id);
        };
        let transfer = &self.in_flight[&carrier];
        if transfer.class != QueueClass::Miss
            && self.link().worth_overtaking(transfer.bytes_before(id))
        {
            return self.queue_miss(id);
        }
        // A request that another miss made is as urgent as any. A preload is waited for until a timeout.
        let alarm = (transfer.class != QueueClass::Miss).then(|| Instant::now() + STALL_TIMEOUT);
        self.join_transfer(id, carrier, alarm);
    }

    /// Has a miss, if there is one, wait for a transfer.
    pub(super) fn join_transfer(
        &mut self,
        id: FrameId,
        transfer: TransferId,
        alarm: Option<Instant>,
    ) {
        if self.misses.contains_key(&id) {
            self.in_flight[&transfer].mark_awaited();
            self.set_stage(id, Stage::Awaiting(transfer), alarm);
        }
    }

    fn set_stage(&mut self, id: FrameId, stage: Stage, alarm: Option<Instant>) {
        let Some(miss) = self.misses.get_mut(&id) else {
            return;
        };
        if let Some(at) = std::mem::replace(&mut miss.alarm, alarm) {
            self.alarms.remove(&(at, id));
        }
        self.alarms.extend(alarm.map(|at| (at, id)));
        miss.stage = stage;
    }

    /// Queues a miss with every client that waits for it. The first to have its turn fetches it.
    fn queue_miss(&mut self, id: FrameId) {
        self.set_stage(id, Stage::Queued, None);
        let Some(miss) = self.misses.get(&id) else {
            return;
        };
        let want = miss.want.clone();
        let mut clients: Vec<_> = miss.waiters.iter().map(|&(client, _)| client).collect();
        clients.dedup();
        for client in clients {
            self.queue_for(client, want.clone());
        }
    }

    fn queue_for(&mut self, client: ClientId, want: Want) {
        let cached = self.shared.cache.contains(want.frame.id());
        let class = if cached {
            QueueClass::Check
        } else {
            QueueClass::Miss
        };
        self.state(client).queues[class].push_back(want);
    }

    pub(super) fn expire_timers(&mut self) {
        let now = Instant::now();
        while self.alarms.first().is_some_and(|&(at, _)| at <= now) {
            if let Some((_, id)) = self.alarms.pop_first() {
                if let Some(miss) = self.misses.get_mut(&id) {
                    miss.avoid_packs = true;
                }
                self.queue_miss(id);
            }
        }
        for state in self.clients.values_mut() {
            state.paused_until.take_if(|at| *at <= now);
        }
    }

    fn is_queued(&self, id: FrameId) -> bool {
        self.misses
            .get(&id)
            .is_some_and(|miss| miss.stage == Stage::Queued)
    }

    /// The next miss of the client that has the fewest transfers in this class, if it has under `limit`.
    fn next_miss(&mut self, class: QueueClass, limit: usize) -> Option<(ClientId, FrameRef)> {
        loop {
            let (&client, state) = (self.clients.iter_mut())
                .filter(|(_, state)| !state.queues[class].is_empty())
                .filter(|(_, state)| state.transfers[class] < limit)
                .min_by_key(|(_, state)| (state.background, state.transfers[class]))?;
            let frame = state.queues[class].pop_front()?.frame;
            if self.is_queued(frame.id()) {
                return Some((client, frame));
            }
        }
    }

    pub(super) fn start_checks(&mut self) {
        while let Some((client, frame)) = self.next_miss(QueueClass::Check, MAX_CHECKS_A_CLIENT) {
            self.verify(
                client,
                QueueClass::Check,
                vec![Want::new(frame, Admission::Trial)],
            );
        }
    }

    pub(super) fn start_misses(&mut self) {
        loop {
            let crowded = self.in_flight.len() >= MAX_TRANSFERS;
            let limit = match crowded {
                true => MIN_MISSES_A_CLIENT,
                false => MAX_MISSES_A_CLIENT,
            };
            match self.next_miss(QueueClass::Miss, limit) {
                Some((client, frame)) => self.start_miss(client, &frame),
                None => return,
            }
        }
    }

    fn start_miss(&mut self, client: ClientId, frame: &FrameRef) {
        let (id, state) = (frame.id(), &self.clients[&client]);
        let read_around = state.read_around != ReadAround::Off && !self.carriers.contains_key(&id);
        let in_object = self
            .tables
            .source(&frame.object)
            .map(|source| (source, frame.index));
        let in_pack = state.in_pack(id).filter(|_| !self.misses[&id].avoid_packs);
        // A pack needs no table, but only in its own object is a frame among its neighbours.
        let found = if read_around {
            in_object.or(in_pack)
        } else {
            in_pack.or(in_object)
        };
        let Some((source, at)) = found else {
            let table = self.load_table(client, QueueClass::Miss, &frame.object);
            return self.join_transfer(id, table, None);
        };

        let mut run = at..at + 1;
        let mergeable = |id| self.is_queued(id) && !self.shared.cache.contains(id);
        source.grow_on(&mut run, MAX_RUN_BYTES, mergeable);
        source.grow_back(&mut run, MAX_RUN_BYTES, mergeable);
        let [after, before] = match source {
            Source::Object(..) if read_around => self.read_around(client, &source, &run),
            _ => [0, 0],
        };
        // The frames before the miss have a request of its own, or the miss would wait for all of it.
        let runs = [run.start..run.end + after, run.start - before..run.start];
        for run in runs.into_iter().filter(|run| !run.is_empty()) {
            let wants: Vec<_> = run
                .clone()
                .map(|at| self.miss_want(source.frame(at)))
                .collect();
            self.download(client, QueueClass::Miss, &source, run, wants);
        }
    }

    fn miss_want(&self, frame: FrameRef) -> Want {
        let miss = self.misses.get(&frame.id());
        miss.map_or(Want::new(frame, Admission::Trial), |miss| miss.want.clone())
    }

    /// How many frames to fetch after a run of misses, and before it.
    fn read_around(&mut self, client: ClientId, source: &Source, run: &Range<u32>) -> [u32; 2] {
        let mut budget = std::mem::take(&mut self.state(client).budget);
        let (state, cache) = (&self.clients[&client], &self.shared.cache);
        let limits = Limits {
            mode: state.read_around,
            link: self.link(),
            in_flight_bytes: self.load_besides_fill(),
            cache_frames: cache.capacity(),
        };
        let neighbour = |distance: i64| {
            let edge = if distance > 0 { run.end - 1 } else { run.start };
            let at = u32::try_from(i64::from(edge) + distance).ok()?;
            let key = source.id(at)?;
            let requested = self.carriers.contains_key(&key) || self.misses.contains_key(&key);
            let cached = cache.contains(key);
            let left_by_plan = cached && !cache.was_read(key) && state.in_pack(key).is_some();
            let bytes = source.bytes(at..at + 1);
            (!requested && (!cached || left_by_plan)).then_some(Neighbour {
                key,
                bytes,
                left_by_plan,
            })
        };
        let counts = budget.select(&limits, |&id| cache.was_read(id), neighbour);
        self.state(client).budget = budget;
        counts
    }

    fn take_waiters(&mut self, id: FrameId) -> Vec<(ClientId, Deliver)> {
        self.set_stage(id, Stage::Queued, None);
        self.misses
            .remove(&id)
            .map_or(Vec::new(), |miss| miss.waiters)
    }

    pub(super) fn deliver(&mut self, id: FrameId, data: &Bytes, downloaded: bool) {
        for (_, deliver) in self.take_waiters(id) {
            // To the evictor and to read-around, this is a read like any other.
            self.shared.cache.lookup(id);
            deliver(Ok(Delivered {
                data: data.clone(),
                downloaded,
            }));
        }
    }

    /// Decides what a miss does now that `transfer` has failed, if it was waiting for that one.
    pub(super) fn miss_failed(&mut self, id: FrameId, transfer: TransferId, failure: &Failure) {
        let awaits = |miss: &&mut Miss| miss.stage == Stage::Awaiting(transfer);
        let Some(miss) = self.misses.get_mut(&id).filter(awaits) else {
            return;
        };
        miss.avoid_packs = true;
        match failure {
            Failure::BadCopy => self.queue_miss(id),
            Failure::Outage(_) | Failure::Refused(_) => {
                let alarm = Instant::now() + BACKOFF.ceiling(miss.outages);
                miss.outages += 1;
                self.set_stage(id, Stage::BackingOff, Some(alarm));
            }
            Failure::Damaged(_) if miss.want.failures + 1 < TRIES => {
                miss.want.failures += 1;
                self.queue_miss(id);
            }
            Failure::Damaged(cause) | Failure::Gone(cause) => {
                for (_, deliver) in self.take_waiters(id) {
                    deliver(Err(Lost(cause.clone())));
                }
            }
        }
    }

    /// Moves on the misses that were waiting for an object's table.
    pub(super) fn table_settled(
        &mut self,
        transfer: TransferId,
        object: &Object,
        failure: Option<&Failure>,
    ) {
        let misses = self
            .misses
            .range(object.frame_id(0)..=object.frame_id(u16::MAX.into()));
        let waiting = misses.filter(|(_, miss)| miss.stage == Stage::Awaiting(transfer));
        for id in waiting.map(|(&id, _)| id).collect::<Vec<_>>() {
            match failure {
                Some(failure) => self.miss_failed(id, transfer, failure),
                None => self.queue_miss(id),
            }
        }
    }

    pub(super) fn withdraw_misses(&mut self, client: ClientId) {
        self.misses.retain(|_, miss| {
            miss.waiters.retain(|&(waiter, _)| waiter != client);
            !miss.waiters.is_empty()
        });
        self.alarms.retain(|(_, id)| self.misses.contains_key(id));
    }
}
