//! The download scheduler: misses, then predictions, then fills, then the rest.
//!
//! One task owns all of this state. It takes commands from clients and reports from transfers, and
//! after each batch starts what should run next. A frame is in at most one transfer, unless a miss overtakes
//! a slow stream. Only ordered maps are used, so that the same events lead to the same requests.

mod fill;
mod in_flight;
mod misses;
mod preload;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::evict::Admission;
use super::fetcher::Deliver;
use super::meter::Meter;
use super::source::{Pack, Source, Tables};
use super::transfer::{Report, Shared, TransferId, Want};
use super::{FillSource, LinkEstimate, PackSource, Priority, ReadAround, ReadAroundBudget};
use crate::format::FrameId;
use crate::format::object::{FrameRef, Object};
use crate::uring::blocking;
use crate::util::retry::Backoff;
use in_flight::InFlight;
use misses::Miss;

/// Reports that may wait for the scheduler. It bounds the memory of frames already unpacked.
const REPORTS: usize = 64;
/// A transfer that has brought nothing for this long no longer holds up anything else.
const STALL_TIMEOUT: Duration = Duration::from_secs(1);
const SAVE_EVERY: Duration = Duration::from_secs(60);
/// Used without jitter, since the store's own retries have spread the failures already.
const BACKOFF: Backoff = Backoff::new(Duration::from_millis(50), Duration::from_millis(3200));
const MAX_READ_AHEAD: usize = 4096;
/// Warming more tables than this at an attach would cost more requests than it saves waits.
const MAX_WARM: usize = 256;
/// More than the largest pack has parts.
const MAX_PACKS: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClientId(pub u64);

pub enum Command {
    Join(Arc<Meter>),
    Leave,
    Demand(FrameRef, Deliver),
    AddPack(PackSource),
    SetQueue(Priority, Vec<FrameRef>),
    Prefetch(Vec<FrameRef>, Admission),
    Fill(Weak<dyn FillSource>),
    Warm(Vec<Arc<Object>>),
    HoldWarming(bool),
    Background(bool),
    ReadAround(ReadAround),
}

/// Which of a client's queues a transfer serves.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum QueueClass {
    /// Misses on frames that the cache has, but has not verified. An outage must not hold them up.
    Check,
    Miss,
    Ahead,
    Plan,
    Warm,
    WorkingSet,
    Fill,
    Rest,
}

impl From<Priority> for QueueClass {
    fn from(priority: Priority) -> Self {
        match priority {
            Priority::Plan => Self::Plan,
            Priority::WorkingSet => Self::WorkingSet,
            Priority::Rest => Self::Rest,
        }
    }
}

/// A value for each class.
#[derive(Default)]
struct ByClass<T>([T; 8]);

impl<T> std::ops::Index<QueueClass> for ByClass<T> {
    type Output = T;
    fn index(&self, class: QueueClass) -> &T {
        &self.0[class as usize]
    }
}

impl<T> std::ops::IndexMut<QueueClass> for ByClass<T> {
    fn index_mut(&mut self, class: QueueClass) -> &mut T {
        &mut self.0[class as usize]
    }
}

/// What the scheduler knows of one client.
#[derive(Default)]
struct ClientState {
    meter: Arc<Meter>,
    /// An entry that has since been dealt with some other way is skipped when it comes up.
    queues: ByClass<VecDeque<Want>>,
    transfers: ByClass<usize>,
    frames_in_flight: ByClass<usize>,
    /// How often each priority's queue has been set.
    versions: [u64; 3],
    /// Present while it may have something to fill.
    fill: Option<Weak<dyn FillSource>>,
    fills_a_boot: bool,
    packs: Vec<Arc<Pack>>,
    budget: ReadAroundBudget<FrameId>,
    read_around: ReadAround,
    holds_warming: bool,
    background: bool,
    /// The bytes preloaded for it, on a scale that all clients share. The lowest goes next.
    served: u64,
    /// Its preloading has met an outage this many times in a row, and is paused until then.
    outages: u32,
    paused_until: Option<Instant>,
}

impl ClientState {
    fn in_pack(&self, id: FrameId) -> Option<(Source, u32)> {
        self.packs.iter().rev().find_map(|pack| {
            let position = pack.position(id)?;
            Some((Source::Pack(Arc::clone(pack)), position))
        })
    }
}

pub struct Scheduler {
    shared: Arc<Shared>,
    clients: BTreeMap<ClientId, ClientState>,
    misses: BTreeMap<FrameId, Miss>,
    /// When misses that are waiting should be queued again.
    alarms: BTreeSet<(Instant, FrameId)>,
    in_flight: BTreeMap<TransferId, InFlight>,
    /// The newest transfer that carries each frame.
    carriers: BTreeMap<FrameId, TransferId>,
    tables: Tables,
    /// The tables on their way, by their objects' tags.
    loading: BTreeMap<u128, TransferId>,
    /// Clones of one image share one index of its pack.
    packs: BTreeMap<String, Weak<Pack>>,
    /// Where the scale of [`ClientState::served`] stands, so that an idle client does not build up priority.
    served: u64,
    transfers_started: u64,
    reports: mpsc::Sender<(TransferId, Report)>,
    tasks: JoinSet<()>,
}

impl Scheduler {
    pub async fn run(shared: Arc<Shared>, mut inbox: mpsc::UnboundedReceiver<(ClientId, Command)>) {
        let (reports, mut reported) = mpsc::channel(REPORTS);
        let mut scheduler = Self {
            shared,
            clients: BTreeMap::new(),
            misses: BTreeMap::new(),
            alarms: BTreeSet::new(),
            in_flight: BTreeMap::new(),
            carriers: BTreeMap::new(),
            tables: Tables::default(),
            loading: BTreeMap::new(),
            packs: BTreeMap::new(),
            served: 0,
            transfers_started: 0,
            reports,
            tasks: JoinSet::new(),
        };
        let mut next_save = Instant::now() + SAVE_EVERY;
        loop {
            let wake = scheduler
                .next_alarm()
                .map_or(next_save, |at| at.min(next_save));
            tokio::select! {
                biased;
                command = inbox.recv() => match command {
                    Some((client, command)) => scheduler.handle_command(client, command),
                    None => return,
                },
                Some((transfer, report)) = reported.recv() => scheduler.handle_report(transfer, report),
                Some(ended) = scheduler.tasks.join_next() => {
                    if let Err(error) = ended && error.is_panic() {
                        std::panic::resume_unwind(error.into_panic());
                    }
                    continue;
                }
                () = sleep_until(wake) => {}
            }
            // Take all that is waiting, so that the frames of one read share a request.
            for _ in 0..inbox.len() {
                if let Ok((client, command)) = inbox.try_recv() {
                    scheduler.handle_command(client, command);
                }
            }
            for _ in 0..reported.len() {
                if let Ok((transfer, report)) = reported.try_recv() {
                    scheduler.handle_report(transfer, report);
                }
            }
            scheduler.dispatch();
            if Instant::now() >= next_save {
                next_save = Instant::now() + SAVE_EVERY;
                let cache = Arc::clone(&scheduler.shared.cache);
                scheduler.tasks.spawn(blocking(move || cache.save()));
            }
        }
    }

    fn handle_command(&mut self, client: ClientId, command: Command) {
        let state = self.clients.entry(client).or_default();
        match command {
            Command::Join(meter) => state.meter = meter,
            Command::Leave => {
                self.clients.remove(&client);
                self.withdraw_misses(client);
                self.packs.retain(|_, pack| pack.strong_count() > 0);
            }
            Command::Demand(frame, deliver) => self.demand(client, frame, deliver),
            Command::AddPack(source) => {
                let known = self.packs.get(&source.key).and_then(Weak::upgrade);
                let pack = known.filter(|pack| pack.is_usable());
                let pack = pack.unwrap_or_else(|| Arc::new(Pack::new(source)));
                self.packs.insert(pack.key.clone(), Arc::downgrade(&pack));
                state.packs.retain(|held| held.key != pack.key);
                state.packs.push(pack);
                state
                    .packs
                    .drain(..state.packs.len().saturating_sub(MAX_PACKS));
            }
            Command::SetQueue(priority, frames) => {
                let admission = match priority {
                    Priority::Plan | Priority::WorkingSet => Admission::Protected,
                    Priority::Rest => Admission::Spare,
                };
                let wants = frames.into_iter().map(|frame| Want::new(frame, admission));
                state.queues[priority.into()] = wants.collect();
                state.versions[priority as usize] += 1;
            }
            Command::Prefetch(frames, admission) => {
                let limit = MAX_READ_AHEAD.min(self.shared.cache.capacity());
                let wants = frames.into_iter().map(|frame| Want::new(frame, admission));
                let queue = &mut state.queues[QueueClass::Ahead];
                queue.extend(wants.take(limit));
                queue.drain(..queue.len().saturating_sub(limit));
            }
            Command::Fill(source) => {
                if let Some(source) = source.upgrade() {
                    source.catch_up();
                    state.fills_a_boot = source.is_booting();
                }
                state.fill = Some(source);
            }
            Command::Warm(objects) => {
                let first_frames = objects
                    .into_iter()
                    .map(|object| FrameRef { object, index: 0 });
                let wants = first_frames.map(|frame| Want::new(frame, Admission::Spare));
                state.queues[QueueClass::Warm] = wants.take(MAX_WARM).collect();
            }
            Command::HoldWarming(hold) => state.holds_warming = hold,
            Command::Background(background) => state.background = background,
            Command::ReadAround(read_around) => state.read_around = read_around,
        }
    }

    fn dispatch(&mut self) {
        self.expire_timers();
        self.start_checks();
        self.start_misses();
        self.start_preloads();
        for state in self.clients.values() {
            for priority in [Priority::Plan, Priority::WorkingSet, Priority::Rest] {
                let class = priority.into();
                let left = state.queues[class].len() + state.frames_in_flight[class];
                state
                    .meter
                    .advance(priority, state.versions[priority as usize], left);
            }
        }
    }

    /// The next time at which a transfer stalls, a pause ends or a miss is retried.
    fn next_alarm(&self) -> Option<Instant> {
        let now = Instant::now();
        let stalls = self.in_flight.values().map(InFlight::stalls_at);
        let stalls = stalls.filter(|&at| at > now);
        let pauses = self.clients.values().filter_map(|state| state.paused_until);
        let misses = self.alarms.first().map(|&(at, _)| at);
        stalls.chain(pauses).chain(misses).min()
    }

    fn link(&self) -> LinkEstimate {
        self.shared.estimator.lock().estimate()
    }

    /// Only for a client that is known to be there.
    fn state(&mut self, client: ClientId) -> &mut ClientState {
        let state = self.clients.get_mut(&client);
        state.expect("work is started only for a client that has not left")
    }
}
