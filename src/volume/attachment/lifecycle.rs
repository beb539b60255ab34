//! An attachment's one task, and the handle through which guests and commands send it events.
//!
//! An event is applied at once, on the sender's thread, so there is no queue to bound and a guest's
//! start cannot cross a hand-over. The task then carries out the action of the newest state.

use std::panic::AssertUnwindSafe;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::FutureExt;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::state::{Action, Ending, Event, State, step};
use crate::cache::Client;
use crate::format::limits::Limits;
use crate::util::retry::Backoff;
use crate::volume::Volume;
use crate::volume::error::{Error, Result};
use crate::volume::guests::Guest;
use crate::volume::handover::{Availability, is_held};

const REOPEN_RETRY: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(10));
/// A running guest's volume comes sooner than this, unasked. Until then the store is polled quickly.
const ASK_AFTER: Duration = Duration::from_secs(1);
const QUICK_POLL: Duration = Duration::from_millis(10);
const SLOW_POLL: Backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(1));
const CLAIM_PAUSE: Duration = Duration::from_millis(250);
const PUBLISH_EVERY: Duration = Duration::from_secs(10);
/// How the store is polled for another host's request, while a guest is paused and after it has gone.
const WHILE_PAUSED: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(5));
const WHILE_GONE: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(60));

/// What surrounds an attachment's volume: its socket, and the record from which it is reopened.
pub trait Site {
    /// Absent while the disk is not open.
    fn volume(&self) -> Option<Arc<Volume>>;
    fn has_guest(&self) -> bool;
    /// Whether it is a pool's paused VM, which no other host will ask for.
    fn is_standby(&self) -> bool;
    /// A guest is about to arrive that had these limits on its last host.
    async fn inherit_limits(&self, limits: Limits);
    /// Ends with [`Event::Reopened`], [`Event::Deferred`] or [`Event::Failed`].
    async fn reopen(&self) -> Event;
    /// Disconnects the guest and stops the volume, without a word to the store.
    async fn suspend(&self);
    /// Ends with [`Event::Closed`] or [`Event::Deferred`].
    async fn close(&self, ending: Ending) -> Event;
}

/// Whether a guest's queues may run.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Start {
    /// The volume stays this host's until the queues stop or the connection ends.
    Now,
    /// Ask again shortly.
    Later,
    Never(String),
}

struct Current {
    state: State,
    action: Action,
    /// Counts the changes of state, so that the end of a cancelled action can be told.
    turn: u64,
    /// What the state is waiting for.
    problem: Option<String>,
}

impl Current {
    /// Whether the state changed.
    fn apply(&mut self, event: Event) -> bool {
        let deferred = match &event {
            Event::Deferred(problem) => Some(problem.clone()),
            _ => None,
        };
        let Some((state, action)) = step(&self.state, event) else {
            return false;
        };
        let tries_again = state.is_busy() || matches!(state, State::Awaiting(_));
        self.problem = deferred.or(self.problem.take().filter(|_| tries_again));
        self.state = state;
        self.action = action;
        self.turn += 1;
        true
    }
}

pub struct Lifecycle {
    current: watch::Sender<Current>,
    /// Downloads for a guest that has yet to arrive, and goes on after it has.
    follower: OnceLock<Arc<Client>>,
}

impl Lifecycle {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            current: watch::Sender::new(Current {
                state: State::NEW,
                action: Action::Nothing,
                turn: 0,
                problem: None,
            }),
            follower: OnceLock::new(),
        })
    }

    pub fn state(&self) -> State {
        self.current.borrow().state.clone()
    }

    pub fn problem(&self) -> Option<String> {
        self.current.borrow().problem.clone()
    }

    /// Returns whether the event changed the state. It never blocks for long.
    pub fn apply(&self, event: Event) -> bool {
        (self.current).send_if_modified(|current| current.apply(event))
    }

    pub fn start(&self, guest: Guest) -> Start {
        self.apply(Event::GuestStarts(guest));
        match self.state() {
            State::Running | State::Migrating => Start::Now,
            State::Refusing(_, cause) => Start::Never(cause.to_string()),
            _ => Start::Later,
        }
    }

    pub async fn wait_for(&self, is_reached: impl Fn(&State) -> bool) -> State {
        let mut changes = self.current.subscribe();
        let reached = changes.wait_for(|current| is_reached(&current.state)).await;
        // The channel cannot close, since `self` has its sender.
        reached.map_or(State::NEW, |current| current.state.clone())
    }

    /// The first state that is not busy.
    pub async fn settled(&self) -> State {
        self.wait_for(|state| !state.is_busy()).await
    }

    /// Applies a command's event once no action stands in its way, and waits for what that begins.
    pub async fn request(&self, event: Event) -> State {
        loop {
            self.settled().await;
            let mut was_busy = false;
            self.current.send_if_modified(|current| {
                was_busy = current.state.is_busy();
                current.apply(event.clone())
            });
            if !was_busy {
                return self.settled().await;
            }
        }
    }

    /// The attachment's task. It ends when the disk is detached. Dropping it is like a crash.
    pub async fn run(&self, site: &impl Site) {
        let mut changes = self.current.subscribe();
        loop {
            let (action, turn) = match &*changes.borrow_and_update() {
                current if matches!(current.state, State::Closed(_)) => return,
                current => (current.action.clone(), current.turn),
            };
            let performed = AssertUnwindSafe(self.perform(action, site)).catch_unwind();
            let event = tokio::select! {
                biased;
                _ = changes.changed() => continue,
                ended = performed => ended.unwrap_or(Event::Failed(Error::Panicked)),
            };
            (self.current).send_if_modified(|current| current.turn == turn && current.apply(event));
        }
    }

    async fn perform(&self, action: Action, site: &impl Site) -> Event {
        let volume = site.volume();
        if let Some(volume) = &volume {
            volume.set_eager(matches!(action, Action::PrepareToLeave | Action::Drain));
        }
        match (action, volume) {
            (Action::Sleep { retries }, _) => {
                REOPEN_RETRY.sleep(retries).await;
                Event::Retry
            }
            (Action::Reopen, _) => site.reopen().await,
            (Action::Suspend, _) => {
                site.suspend().await;
                Event::Done
            }
            (Action::Close(ending), _) => site.close(ending).await,
            (Action::Nothing, _) | (_, None) => std::future::pending().await,
            (Action::WatchForRequest, Some(volume)) => watch_for_request(&volume, site).await,
            (Action::ReadOrigin, Some(volume)) => self.read_origin(&volume).await,
            (Action::PrepareToLeave, Some(volume)) => loop {
                if let Err(error) = volume.publish_working_set().await {
                    tracing::debug!(%error, "cannot tell the destination what to fetch");
                }
                sleep(PUBLISH_EVERY).await;
            },
            (Action::Drain, Some(volume)) => ended(&volume, volume.drain().await),
            (Action::HandOver, Some(volume)) => ended(&volume, volume.hand_over().await),
            (Action::Follow, Some(volume)) => {
                let client = (self.follower).get_or_init(|| volume.disk.host.fetcher.client());
                match volume.follow(client).await {}
            }
            (Action::Await(guest), Some(volume)) => self.await_volume(&volume, &guest, site).await,
            (Action::Claim, Some(volume)) => match volume.claim_handed_over().await {
                Err(error) if error.may_pass() || is_held(&error) => {
                    sleep(CLAIM_PAUSE).await;
                    Event::Deferred(error.to_string())
                }
                claimed => ended(&volume, claimed),
            },
        }
    }

    fn set_problem(&self, problem: String) {
        self.current.send_if_modified(|current| {
            current.problem = Some(problem);
            false
        });
    }

    async fn read_origin(&self, volume: &Volume) -> Event {
        let mut retries = 0;
        while let Err(outage) = volume.inherit_stops().await {
            self.set_problem(outage.to_string());
            SLOW_POLL.sleep(retries).await;
            retries = retries.saturating_add(1);
        }
        Event::Done
    }

    async fn await_volume(&self, volume: &Volume, guest: &Guest, site: &impl Site) -> Event {
        let since = Instant::now();
        let mut retries = 0;
        loop {
            let is_overdue = since.elapsed() > ASK_AFTER;
            match volume.availability(guest, is_overdue).await {
                Ok(Availability::Available(limits)) => {
                    if let Some(limits) = limits {
                        site.inherit_limits(limits).await;
                    }
                    return Event::Done;
                }
                Ok(Availability::Refused(cause)) => return Event::Refused(cause),
                Ok(Availability::Held(problem)) => self.set_problem(problem),
                Err(error) if error.may_pass() => self.set_problem(error.to_string()),
                Err(error) => return ended(volume, Err(error)),
            }
            if is_overdue {
                SLOW_POLL.sleep(retries).await;
                retries = retries.saturating_add(1);
            } else {
                sleep(QUICK_POLL).await;
            }
        }
    }
}

async fn watch_for_request(volume: &Volume, site: &impl Site) -> Event {
    let mut retries = 0;
    loop {
        let pace = if site.has_guest() {
            WHILE_PAUSED
        } else {
            WHILE_GONE
        };
        pace.sleep(retries).await;
        retries = retries.saturating_add(1);
        if !site.is_standby() && volume.is_wanted().await.unwrap_or(false) {
            return Event::Done;
        }
    }
}

fn ended(volume: &Volume, outcome: Result<()>) -> Event {
    let Err(error) = outcome else {
        return Event::Done;
    };
    tracing::error!(volume = volume.disk.name, %error, "cannot follow its guest");
    Event::Failed(error)
}
