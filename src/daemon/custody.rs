//! Whether this host owns an attached volume, and what its guest is doing. These are the two things
//! that decide a live migration; [`super::migration`] acts on them.

use tokio::sync::watch;

use crate::format::attachment::Unclaimed;
use crate::vhost::{self, Start};
use crate::volume;

#[derive(Debug, Clone)]
pub enum Custody {
    Here,
    /// The last writes are being stored. The guest may still start again here.
    Draining,
    /// The store is being told, which cannot be taken back.
    Leaving,
    Away(Unclaimed),
    /// The guest can never have the volume here again.
    Lost(volume::Error),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Queues {
    /// No guest has connected since the attach.
    Unused,
    Stopped,
    /// The guest has started them, and waits for this host to claim the volume.
    Waiting,
    Running,
}

#[derive(Debug, Clone)]
pub struct Standing {
    pub custody: Custody,
    pub queues: Queues,
    /// QEMU tracks the pages that we write, so a migration is under way.
    pub logging: bool,
    pub connected: bool,
    /// A pool's paused VM, which no other host will ask for.
    pub standby: bool,
    /// Why the guest's queues do not run.
    pub obstacle: Option<String>,
}

impl Standing {
    /// `resumed` says that a guest from before a restart may be there.
    pub fn new(unclaimed: Option<Unclaimed>, resumed: bool, standby: bool) -> Self {
        Self {
            custody: unclaimed.map_or(Custody::Here, Custody::Away),
            queues: if resumed {
                Queues::Stopped
            } else {
                Queues::Unused
            },
            logging: false,
            connected: false,
            standby,
            obstacle: None,
        }
    }

    pub fn leave_if_stopped(&mut self) {
        if matches!(
            (&self.custody, self.queues),
            (Custody::Here, Queues::Stopped)
        ) {
            self.custody = Custody::Draining;
        }
    }

    pub fn claimed(&mut self) {
        (self.custody, self.obstacle) = (Custody::Here, None);
    }
}

/// Keeps a [`Standing`] in step with the vhost-user connection.
pub struct GuestEvents(pub watch::Sender<Standing>);

impl vhost::Lifecycle for GuestEvents {
    fn connected(&self, connected: bool) {
        self.0.send_modify(|now| {
            (now.connected, now.queues, now.logging) = (connected, Queues::Stopped, false);
            now.obstacle = None;
        });
    }

    fn logging(&self, logging: bool) {
        (self.0).send_if_modified(|now| std::mem::replace(&mut now.logging, logging) != logging);
    }

    fn starting(&self) -> Start {
        let mut start = Start::Later;
        self.0.send_if_modified(|now| {
            let queues = match &now.custody {
                Custody::Here | Custody::Draining => {
                    now.claimed();
                    start = Start::Now;
                    Queues::Running
                }
                Custody::Leaving | Custody::Away(_) => Queues::Waiting,
                Custody::Lost(reason) => {
                    start = Start::Never(reason.to_string());
                    Queues::Stopped
                }
            };
            std::mem::replace(&mut now.queues, queues) != queues
        });
        start
    }

    fn refused(&self, reason: String) {
        (self.0).send_modify(|now| (now.queues, now.obstacle) = (Queues::Stopped, Some(reason)));
    }

    fn stopped(&self) {
        self.0.send_modify(|now| {
            now.queues = Queues::Stopped;
            if now.logging {
                now.leave_if_stopped();
            }
        });
    }
}
