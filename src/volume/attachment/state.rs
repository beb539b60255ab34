//! The states of an attachment, and what each event does to them. Nothing here does I/O.
//!
//! - A guest's queues run only in `Running` and `Migrating`, in which this host owns the volume.
//! - A change of state cancels the action under way. An action that must not be cancelled has a
//!   [busy](State::is_busy) state, which only the end of that action leaves.
//! - An event that does not apply is dropped, so whoever waits for a state sends its event again.

use crate::format::attachment::Unclaimed;
use crate::volume::error::Error;
use crate::volume::guests::Guest;
use crate::volume::log::StaleGuest;

#[derive(Debug, Clone)]
pub enum State {
    /// The disk is not open. The next try serves it, or finishes its detach if it is `leaving`.
    Waiting {
        retries: u32,
        leaving: bool,
    },
    Reopening {
        retries: u32,
    },
    /// The disk is open, and no guest that could migrate has connected since the attach.
    Unused,
    /// The guest is paused or gone, so another host may ask for the volume.
    Stopped,
    /// The guest may have been saved on the volume that this one is a clone of.
    ReadingOrigin,
    Running,
    /// The guest runs, and its hypervisor is copying its memory elsewhere.
    Migrating,
    /// The last writes are being stored. The guest may still start again here.
    Draining,
    HandingOver,
    /// This host does not own the volume.
    Away(Unclaimed),
    /// A guest has started here, and waits until the volume can be claimed for it.
    Awaiting(Unclaimed),
    /// The volume is not as that guest left it, and is not claimed.
    Refusing(Unclaimed, StaleGuest),
    Claiming(Unclaimed),
    Suspending(Error),
    /// The disk is not open, and stays so until it is attached again or detached.
    Failed(Error),
    Closing {
        retries: u32,
    },
    /// With an error, the disk is detached but the store may lack its last writes.
    Closed(Result<(), String>),
}

#[derive(Debug, Clone)]
pub enum Event {
    /// A command has opened the disk, and has not claimed it if a reason is given.
    Attached(Option<Unclaimed>),
    /// Time for another try at a disk that is waiting.
    Retry,
    /// A command needs the volume, which may have been handed over to a file.
    Needed,
    Detach(Ending),
    /// A new attachment is about to replace this one, which is of no more use for this reason.
    Abandon(Error),

    GuestConnects,
    GuestStarts(Guest),
    /// A guest wants to start, and none of the volume's stops is its own.
    GuestUnknown,
    /// The hypervisor has begun or ceased to track the guest pages that we write.
    GuestLogs(bool),
    GuestStops,
    GuestDisconnects,

    // The rest are the ways in which an action ends.
    Done,
    Reopened(Option<Unclaimed>),
    /// The action failed for this reason, which may pass.
    Deferred(String),
    Refused(StaleGuest),
    Failed(Error),
    Closed(Result<(), String>),
}

/// What a detach does with the writes that the store lacks.
#[derive(Debug, Clone)]
pub enum Ending {
    Store,
    /// The volume is about to be removed.
    Discard,
    /// They cannot be stored, for this reason, and stay in the log.
    Leave(Error),
}

#[derive(Debug, Clone)]
pub enum Action {
    Nothing,
    /// Ends with [`Event::Retry`].
    Sleep {
        retries: u32,
    },
    Reopen,
    /// Ends when another host asks for the volume.
    WatchForRequest,
    ReadOrigin,
    /// Uploads at once, and tells the destination what to fetch.
    PrepareToLeave,
    Drain,
    HandOver,
    /// Fills the cache with what the guest uses on its present host.
    Follow,
    /// Ends when the volume can be claimed for this guest.
    Await(Guest),
    Claim,
    Suspend,
    Close(Ending),
}

impl State {
    /// Where every attachment begins.
    pub const NEW: Self = Self::Waiting {
        retries: 0,
        leaving: false,
    };

    pub fn is_busy(&self) -> bool {
        matches!(
            self,
            Self::Reopening { .. }
                | Self::HandingOver
                | Self::Claiming(_)
                | Self::Suspending(_)
                | Self::Closing { .. }
        )
    }

    /// Why this host does not own the volume, if it is open and unclaimed.
    pub fn unclaimed(&self) -> Option<Unclaimed> {
        match self {
            Self::Away(why)
            | Self::Awaiting(why)
            | Self::Refusing(why, _)
            | Self::Claiming(why) => Some(*why),
            _ => None,
        }
    }
}

/// The next state and what to do in it. `None` leaves the state and its action as they are.
pub fn step(state: &State, event: Event) -> Option<(State, Action)> {
    use Event as E;
    use State as S;
    const HANDED_OVER: Unclaimed = Unclaimed::HandedOver {};
    Some(match (state, event) {
        // Opening.
        (S::Waiting { .. }, E::Attached(None)) => (S::Unused, Action::Nothing),
        (S::Waiting { .. }, E::Attached(Some(why))) => away(why),
        (&S::Waiting { retries, leaving }, E::Retry) if leaving => close(retries, Ending::Store),
        (&S::Waiting { retries, .. }, E::Retry) => (S::Reopening { retries }, Action::Reopen),
        (S::Reopening { .. }, E::Reopened(why)) => why.map_or_else(stopped, away),
        (&S::Reopening { retries }, E::Deferred(_)) => wait(retries, false),

        // A guest on a volume that this host owns.
        (S::Unused, E::GuestConnects) => stopped(),
        (S::Unused | S::Stopped, E::GuestUnknown) => (S::ReadingOrigin, Action::ReadOrigin),
        (S::ReadingOrigin, E::Done | E::GuestStops | E::GuestDisconnects) => stopped(),
        (S::Unused | S::Stopped | S::Draining, E::GuestStarts(_)) => (S::Running, Action::Nothing),
        (S::Running, E::GuestLogs(true)) => (S::Migrating, Action::PrepareToLeave),
        (S::Migrating, E::GuestLogs(false)) => (S::Running, Action::Nothing),
        (S::Running, E::GuestStops) | (S::Running | S::Migrating, E::GuestDisconnects) => stopped(),

        // Leaving for another host, or for a file.
        (S::Migrating, E::GuestStops) | (S::Stopped, E::Done) => (S::Draining, Action::Drain),
        (S::Draining, E::Done) => (S::HandingOver, Action::HandOver),
        (S::HandingOver, E::Done) => away(HANDED_OVER),

        // Arriving, or coming back.
        (&S::Away(why), E::GuestStarts(guest)) => (S::Awaiting(why), Action::Await(guest)),
        (&S::Awaiting(why), E::Refused(cause)) => (S::Refusing(why, cause), Action::Nothing),
        (&(S::Awaiting(why) | S::Refusing(why, _)), E::GuestStops | E::GuestDisconnects) => {
            away(why)
        }
        (&S::Awaiting(why), E::Done) | (&S::Away(why @ HANDED_OVER), E::Needed) => {
            (S::Claiming(why), Action::Claim)
        }
        (S::Claiming(_), E::Done) => stopped(),
        (&S::Claiming(why), E::Deferred(_)) => away(why),

        // Ending.
        (S::Closed(_), _) | (S::Failed(_), E::Abandon(_)) => return None,
        (S::Closing { .. }, E::Closed(outcome)) => (S::Closed(outcome), Action::Nothing),
        (&S::Closing { retries }, E::Deferred(_)) => wait(retries, true),
        (S::Suspending(cause), E::Done | E::Failed(_)) => {
            (S::Failed(cause.clone()), Action::Nothing)
        }
        (_, E::Failed(cause)) => (S::Suspending(cause), Action::Suspend),
        (busy, _) if busy.is_busy() => return None,
        (_, E::Abandon(cause)) => (S::Suspending(cause), Action::Suspend),
        (S::Failed(cause), E::Detach(_)) => close(0, Ending::Leave(cause.clone())),
        (_, E::Detach(ending)) => close(0, ending),
        _ => return None,
    })
}

fn stopped() -> (State, Action) {
    (State::Stopped, Action::WatchForRequest)
}

fn away(why: Unclaimed) -> (State, Action) {
    let action = match why {
        Unclaimed::Incoming => Action::Follow,
        Unclaimed::HandedOver {} => Action::Nothing,
    };
    (State::Away(why), action)
}

fn wait(retries: u32, leaving: bool) -> (State, Action) {
    let next = State::Waiting {
        retries: retries.saturating_add(1),
        leaving,
    };
    (next, Action::Sleep { retries })
}

fn close(retries: u32, ending: Ending) -> (State, Action) {
    (State::Closing { retries }, Action::Close(ending))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::volume::guests::Past;

    /// What commands and guests may send at any time.
    fn requests() -> Vec<Event> {
        let guest = Guest {
            past: Past::None,
            visit: None,
            rings: None,
        };
        vec![
            Event::Retry,
            Event::Needed,
            Event::Detach(Ending::Store),
            Event::Abandon(Error::Closed),
            Event::GuestConnects,
            Event::GuestStarts(guest),
            Event::GuestUnknown,
            Event::GuestLogs(true),
            Event::GuestLogs(false),
            Event::GuestStops,
            Event::GuestDisconnects,
        ]
    }

    /// Each way in which an action can end, and whether this host then owns the volume.
    fn endings(action: &Action, owns: bool) -> Vec<(Event, bool)> {
        let deferred = (Event::Deferred(String::new()), false);
        let mut endings = match action {
            Action::Nothing => return Vec::new(),
            Action::PrepareToLeave | Action::Follow | Action::Sleep { .. } => vec![],
            Action::Reopen => vec![
                (Event::Reopened(None), true),
                (Event::Reopened(Some(Unclaimed::Incoming)), false),
                deferred,
            ],
            Action::WatchForRequest | Action::ReadOrigin | Action::Drain => {
                vec![(Event::Done, owns)]
            }
            Action::HandOver | Action::Suspend => vec![(Event::Done, false)],
            Action::Await(_) => vec![
                (Event::Done, owns),
                (Event::Refused(StaleGuest::Changed), owns),
            ],
            Action::Claim => vec![(Event::Done, true), deferred],
            Action::Close(_) => vec![(Event::Closed(Ok(())), false), deferred],
        };
        endings.push((Event::Failed(Error::Panicked), false));
        endings
    }

    #[test]
    fn in_every_reachable_state_a_guest_runs_only_on_an_owned_volume_and_a_detach_can_end() {
        let attached = step(&State::NEW, Event::Attached(None)).unwrap();
        let mut pending = vec![((State::NEW, Action::Nothing), false), (attached, true)];
        let mut seen = BTreeSet::new();
        while let Some(((state, action), owns)) = pending.pop() {
            let has_retried = matches!(state, State::Waiting { retries: 2.., .. });
            if has_retried || !seen.insert(format!("{state:?} {action:?} {owns}")) {
                continue;
            }
            let runs = matches!(state, State::Running | State::Migrating);
            assert!(owns || !runs, "{state:?}");
            let detaches = step(&state, Event::Detach(Ending::Store)).is_some();
            let is_closed = matches!(state, State::Closed(_));
            assert_eq!(detaches, !state.is_busy() && !is_closed, "{state:?}");
            for event in requests() {
                let next = step(&state, event.clone());
                assert!(next.is_none() || !state.is_busy(), "{state:?}, {event:?}");
                pending.extend(next.map(|next| (next, owns)));
            }
            for (event, owns) in endings(&action, owns) {
                let next = step(&state, event.clone());
                pending.push((next.unwrap_or_else(|| panic!("{state:?}, {event:?}")), owns));
            }
        }
        for name in ["Migrating", "Refusing(HandedOver", "Closed"] {
            assert!(seen.iter().any(|state| state.starts_with(name)), "{name}");
        }
    }
}
