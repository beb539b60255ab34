//! The transfers that are running: starting them, and acting on what they report.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::SetOnce;
use tokio::time::Instant;

use super::{ClientId, QueueClass, STALL_TIMEOUT, Scheduler};
use crate::cache::evict::{Admission, Hint};
use crate::cache::source::{Pack, Source};
use crate::cache::transfer::{Failure, Report, Transfer, TransferId, Want, Work};
use crate::format::object::Object;
use crate::format::{FRAME_BYTES, FrameId};

enum Kind {
    /// From this pack, or from the frames' own object.
    Download(Option<Arc<Pack>>),
    Verify,
    Table(Arc<Object>),
    PackTables(Arc<Pack>),
}

pub struct InFlight {
    client: ClientId,
    pub class: QueueClass,
    kind: Kind,
    /// The frames still to come, each with its stored length.
    frames: VecDeque<(Want, usize)>,
    bytes_left: u64,
    last_progress: Instant,
    awaited: Arc<SetOnce<()>>,
}

impl InFlight {
    pub fn stalls_at(&self) -> Instant {
        self.last_progress + STALL_TIMEOUT
    }

    /// The bytes that must come over the link before this frame does.
    pub fn bytes_before(&self, id: FrameId) -> u64 {
        if !matches!(self.kind, Kind::Download(_)) {
            return 0;
        }
        let before = self.frames.iter().take_while(|(w, _)| w.frame.id() != id);
        before.map(|&(_, len)| len as u64).sum()
    }

    /// A miss waits for it, so its request may be hedged.
    pub fn mark_awaited(&self) {
        let _ = self.awaited.set(());
    }

    pub fn frames_left(&self) -> usize {
        self.frames.len()
    }

    /// Has the frame protected once it arrives.
    pub fn protect(&mut self, id: FrameId) {
        if let Some((want, _)) = self.frames.iter_mut().find(|(w, _)| w.frame.id() == id) {
            want.admission = Admission::Protected;
        }
    }
}

impl Scheduler {
    /// The bytes that have been asked for and are still expected.
    pub(super) fn load(&self) -> u64 {
        self.moving().map(|transfer| transfer.bytes_left).sum()
    }

    pub(super) fn load_besides_fill(&self) -> u64 {
        let others = self.moving().filter(|t| t.class != QueueClass::Fill);
        others.map(|transfer| transfer.bytes_left).sum()
    }

    /// Whether some guest's boot plan is on its way.
    pub(super) fn is_loading_a_plan(&self) -> bool {
        let is_guests = |id| self.clients.get(id).is_some_and(|state| !state.background);
        let mut plans = self.moving().filter(|t| t.class == QueueClass::Plan);
        plans.any(|plan| is_guests(&plan.client))
    }

    fn moving(&self) -> impl Iterator<Item = &InFlight> {
        let now = Instant::now();
        self.in_flight.values().filter(move |t| t.stalls_at() > now)
    }

    /// Fetches a run of frames with one GET. `wants` says why each is wanted.
    pub(super) fn download(
        &mut self,
        client: ClientId,
        class: QueueClass,
        source: &Source,
        run: Range<u32>,
        wants: Vec<Want>,
    ) {
        let lengths = run.clone().map(|at| source.bytes(at..at + 1) as usize);
        let frames: Vec<_> = wants.into_iter().zip(lengths).collect();
        let pack = match source {
            Source::Pack(pack) => Some(Arc::clone(pack)),
            Source::Object(..) => None,
        };
        let work = Work::Download {
            key: source.key(),
            range: source.span(run),
            frames: frames.clone(),
        };
        self.start(client, class, Kind::Download(pack), frames, work);
    }

    /// Reads frames from the cache, which checks them.
    pub(super) fn verify(&mut self, client: ClientId, class: QueueClass, wants: Vec<Want>) {
        let work = Work::Verify(wants.iter().map(|want| want.frame.clone()).collect());
        let frames = wants.into_iter().map(|want| (want, FRAME_BYTES)).collect();
        self.start(client, class, Kind::Verify, frames, work);
    }

    /// Fetches an object's frame table, unless it is on its way. Returns the transfer that has it.
    pub(super) fn load_table(
        &mut self,
        client: ClientId,
        class: QueueClass,
        object: &Arc<Object>,
    ) -> TransferId {
        if let Some(&transfer) = self.loading.get(&object.tag) {
            return transfer;
        }
        let (kind, work) = (Kind::Table(object.clone()), Work::Table(object.clone()));
        let transfer = self.start(client, class, kind, Vec::new(), work);
        self.loading.insert(object.tag, transfer);
        transfer
    }

    /// Fetches all the frame tables that a pack holds, with one GET.
    pub(super) fn load_pack_tables(&mut self, client: ClientId, pack: &Arc<Pack>) {
        let (kind, work) = (
            Kind::PackTables(pack.clone()),
            Work::PackTables(pack.clone()),
        );
        let transfer = self.start(client, QueueClass::Warm, kind, Vec::new(), work);
        for object in &pack.tables {
            self.loading.entry(object.tag).or_insert(transfer);
        }
    }

    fn start(
        &mut self,
        client: ClientId,
        class: QueueClass,
        kind: Kind,
        frames: Vec<(Want, usize)>,
        work: Work,
    ) -> TransferId {
        self.transfers_started += 1;
        let id = TransferId(self.transfers_started);
        let carried: Vec<_> = frames.iter().map(|(want, _)| want.frame.id()).collect();
        let awaited = Arc::new(SetOnce::new());
        let state = self.state(client);
        state.transfers[class] += 1;
        state.frames_in_flight[class] += frames.len();
        let transfer = Transfer {
            id,
            meter: Arc::clone(&state.meter),
            shared: Arc::clone(&self.shared),
            reports: self.reports.clone(),
            load: self.load(),
            awaited: Arc::clone(&awaited),
        };
        self.tasks.spawn(transfer.run(work));
        let transfer = InFlight {
            awaited,
            client,
            class,
            kind,
            bytes_left: frames.iter().map(|&(_, len)| len as u64).sum(),
            frames: frames.into(),
            last_progress: Instant::now(),
        };
        self.in_flight.insert(id, transfer);
        for frame in carried {
            self.carriers.insert(frame, id);
            self.join_transfer(frame, id, None);
        }
        id
    }

    pub(super) fn handle_report(&mut self, id: TransferId, report: Report) {
        let Some(mut transfer) = self.in_flight.remove(&id) else {
            return;
        };
        transfer.last_progress = Instant::now();
        match report {
            Report::Frames(outcomes) => {
                for outcome in outcomes {
                    let Some((want, len)) = transfer.frames.pop_front() else {
                        break;
                    };
                    transfer.bytes_left -= len as u64;
                    let outcome = outcome.map_err(|failure| attribute_to_pack(&transfer, failure));
                    self.settle(id, &transfer, want, outcome);
                }
            }
            Report::Table(object, table) => self.tables.insert(&object, table),
            Report::End(outcome) => return self.complete(id, transfer, outcome),
        }
        self.in_flight.insert(id, transfer);
    }

    fn complete(&mut self, id: TransferId, mut transfer: InFlight, outcome: Result<(), Failure>) {
        let failure = outcome
            .err()
            .map(|failure| attribute_to_pack(&transfer, failure));
        if let Some(failure) = &failure {
            // Last first, since each goes back to the front of its queue.
            while let Some((want, _)) = transfer.frames.pop_back() {
                self.settle(id, &transfer, want, Err(failure.clone()));
            }
        }
        if let Kind::Table(object) = &transfer.kind {
            self.loading.remove(&object.tag);
            self.table_settled(id, object, failure.as_ref());
        }
        if let Kind::PackTables(pack) = &transfer.kind {
            self.loading.retain(|_, loader| *loader != id);
            for object in &pack.tables {
                self.table_settled(id, object, None);
            }
        }
        let Some(state) = self.clients.get_mut(&transfer.client) else {
            return;
        };
        state.transfers[transfer.class] -= 1;
        match (&failure, &transfer.kind) {
            (_, Kind::PackTables(_)) => {}
            (Some(Failure::Outage(cause) | Failure::Refused(cause)), _) => {
                state.back_off_preloads(cause)
            }
            (Some(Failure::Gone(_)), Kind::Table(object)) => state.give_up_on(object),
            (None, Kind::Download(_) | Kind::Table(_)) => state.outages = 0,
            _ => {}
        }
    }

    /// Acts on what became of one frame.
    fn settle(
        &mut self,
        id: TransferId,
        transfer: &InFlight,
        want: Want,
        outcome: Result<Bytes, Failure>,
    ) {
        let frame = want.frame.id();
        if self.carriers.get(&frame) == Some(&id) {
            self.carriers.remove(&frame);
        }
        if let Some(state) = self.clients.get_mut(&transfer.client) {
            state.frames_in_flight[transfer.class] -= 1;
            if let Err(failure) = &outcome {
                state.requeue(transfer.class, want.clone(), failure);
            }
        }
        match outcome {
            Ok(data) => {
                if want.admission == Admission::Protected {
                    self.shared.cache.hint(frame, Hint::Hot);
                }
                self.deliver(frame, &data, !matches!(transfer.kind, Kind::Verify));
            }
            Err(failure) => self.miss_failed(frame, id, &failure),
        }
    }
}

/// A pack is only a copy: whatever is wrong with it, the frame's own object may be whole.
fn attribute_to_pack(transfer: &InFlight, failure: Failure) -> Failure {
    let Kind::Download(Some(pack)) = &transfer.kind else {
        return failure;
    };
    match failure {
        Failure::Gone(cause) | Failure::Refused(cause) => pack.record_failure(true, &cause),
        Failure::Damaged(cause) => pack.record_failure(false, &cause),
        Failure::Outage(_) | Failure::BadCopy => return failure,
    }
    Failure::BadCopy
}
