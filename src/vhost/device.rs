//! The state of one connection: the guest's memory, its queues, and the workers that serve them.
//!
//! Workers never see that state change. Whatever alters it halts them first, and they start again
//! from the journals once the front end has fallen silent. So a burst of messages costs one restart,
//! and a request that waits for the store holds up no message.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::channel::Channel;
use super::config::{self, Features, MAX_QUEUES};
use super::dirty_log::DirtyLog;
use super::gate::{Gate, Ring};
use super::journal::{Journal, Region};
use super::memory::Memory;
use super::options::Options;
use super::problem::Problem;
use super::queue::{self, Queue, Settings};
use super::transfer::Context;
use super::used_ring::UsedRing;
use super::worker::Worker;
use crate::format::cast::narrow;
use crate::uring::sigbus::Faults;
use crate::volume::{Peer, Start, Volume};

/// The silence after which a burst of messages is taken to be over.
const SETTLE: Duration = Duration::from_millis(1);
/// QEMU changes a memory region by removing it and adding it again. Requests must not run between.
const SETTLE_AFTER_REMOVAL: Duration = Duration::from_millis(100);
/// How long a halt lets requests finish. The rest are done again later.
const HALT_GRACE: Duration = Duration::from_millis(20);
/// The same when a queue is stopped, for which QEMU freezes the guest.
const STOP_GRACE: Duration = Duration::from_secs(1);
/// The same at the end of a migration. What is left after it is done by the destination.
const MIGRATION_STOP_GRACE: Duration = Duration::from_secs(10);
/// How often queues that wait for the volume's owner ask again.
const GATE_POLL: Duration = Duration::from_millis(4);

#[derive(Default)]
struct QueueState {
    settings: Settings,
    /// Present from when the queue first runs until it is stopped.
    journal: Option<Journal>,
    /// Whether the last halt left requests in the journal.
    unfinished: bool,
    /// Whether it has lost its kick descriptor to a stop that other queues have yet to follow.
    is_stopping: bool,
}

impl QueueState {
    fn can_run(&self) -> bool {
        self.journal.is_some() || (self.settings.kick.is_some() && self.settings.enabled)
    }
}

pub struct Device {
    volume: Arc<Volume>,
    options: Options,
    socket: Arc<UnixStream>,
    problem: Arc<Problem>,
    channel: Option<Channel>,
    /// The disk's size as the front end last read it on this connection.
    known_size: Option<u64>,
    features: Features,
    memory: Memory,
    shared_journals: Option<Region>,
    queues: Vec<QueueState>,
    workers: Vec<Worker>,
    /// When the workers are due to start again.
    resume_at: Option<Instant>,
    /// Whether a stop has run out of time since a queue last started. The next ones do not wait.
    stalled: bool,
    gate: Gate,
    dirty_log: Option<DirtyLog>,
}

impl Device {
    pub fn new(
        volume: Arc<Volume>,
        options: Options,
        socket: Arc<UnixStream>,
        problem: Arc<Problem>,
    ) -> io::Result<Self> {
        let peer = Peer::of(&socket, &[])?;
        Ok(Self {
            gate: Gate::new(Arc::clone(&volume), options.clone(), peer),
            dirty_log: None,
            volume,
            options,
            socket,
            problem,
            channel: None,
            known_size: None,
            features: Features::default(),
            memory: Memory::default(),
            shared_journals: None,
            queues: (0..MAX_QUEUES).map(|_| QueueState::default()).collect(),
            workers: Vec::new(),
            resume_at: None,
            stalled: false,
        })
    }

    /// QEMU keeps the connection when a device is unplugged, and begins afresh on it for the next.
    pub fn begin_session(&mut self) {
        self.reset();
        self.memory.clear();
        self.known_size = None;
        self.gate.begin_session();
    }

    pub fn faults(&self) -> &Faults {
        self.memory.faults()
    }

    pub fn offered_features(&self) -> Features {
        Features::offered(self.volume.read_only())
    }

    pub fn is_migratable(&self) -> bool {
        self.options.migratable
    }

    pub fn accept_features(&mut self, features: Features) {
        self.halt(HALT_GRACE);
        self.features = features;
        self.gate.set_logging(features.logs_pages());
    }

    pub fn set_dirty_log(&mut self, log: DirtyLog) {
        self.halt(HALT_GRACE);
        self.dirty_log = Some(log);
    }

    fn active_dirty_log(&self) -> Option<DirtyLog> {
        (self.dirty_log.clone()).filter(|_| self.features.logs_pages())
    }

    pub fn read_config(&mut self, offset: usize, length: usize) -> Vec<u8> {
        self.gate.introduce();
        let size = *self.known_size.insert(self.volume.size());
        config::read_space(size, self.volume.sector_size(), offset, length)
    }

    pub fn set_channel(&mut self, channel: Channel) {
        self.channel = Some(channel);
    }

    /// Tells the front end if the disk's size may not be the one that it knows. A stopped
    /// device must stay silent, so it tells when it starts.
    pub fn announce_size(&self) {
        if let Some(channel) = &self.channel
            && self.queues.iter().any(|queue| queue.journal.is_some())
            && self.known_size != Some(self.volume.size())
        {
            channel.announce_config();
        }
    }

    pub fn memory_to_grow(&mut self) -> &mut Memory {
        self.halt(HALT_GRACE);
        &mut self.memory
    }

    pub fn memory_to_shrink(&mut self) -> &mut Memory {
        self.halt(HALT_GRACE);
        self.resume_at = Some(Instant::now() + SETTLE_AFTER_REMOVAL);
        &mut self.memory
    }

    pub fn set_shared_journals(&mut self, region: Region) {
        self.halt(HALT_GRACE);
        self.shared_journals = Some(region);
    }

    pub fn queue_to_change(&mut self, index: usize) -> io::Result<&mut Settings> {
        self.halt(HALT_GRACE);
        let queue = self.queues.get_mut(index).ok_or_else(|| {
            io::Error::other(format!("at most {MAX_QUEUES} queues are supported"))
        })?;
        Ok(&mut queue.settings)
    }

    /// Disabling a queue stops it, since Cloud Hypervisor sends nothing more before it copies a guest.
    ///
    /// Requests that wait for the store stay in the front end's journal: they are done when the
    /// guest continues, and forgotten if it resets. Without that journal we must wait for them.
    pub fn set_enabled(&mut self, index: usize, enabled: bool) -> io::Result<()> {
        self.queue_to_change(index)?.enabled = enabled;
        if enabled {
            return Ok(());
        }
        while self.queues[index].unfinished && !self.stalled && !self.has_hung_up() {
            self.resume()?;
            self.halt(match self.features.logs_pages() {
                true => MIGRATION_STOP_GRACE,
                false => STOP_GRACE,
            });
            self.stalled = self.queues[index].unfinished && self.shared_journals.is_some();
        }
        self.queues[index].journal = None;
        self.queues[index].unfinished = false;
        if !self.queues.iter().any(QueueState::can_run) {
            let log = self.active_dirty_log();
            self.gate.stop(self.rings(), &self.memory, log.as_ref());
            for queue in &mut self.queues {
                queue.is_stopping = false;
            }
        }
        Ok(())
    }

    /// Stops a queue until it is set up again, and gives the index of the first request not taken.
    pub fn stop_queue(&mut self, index: usize) -> io::Result<u16> {
        self.set_enabled(index, false)?;
        let queue = &mut self.queues[index];
        queue.is_stopping |= queue.settings.kick.take().is_some() && self.gate.is_running();
        Ok(queue.settings.base)
    }

    /// The queues that the front end has set up.
    fn rings(&self) -> Vec<Ring> {
        let ring = |(index, queue): (usize, &QueueState)| {
            let settings = &queue.settings;
            if settings.kick.is_none() && !queue.is_stopping {
                return None;
            }
            let (address, used_index) = queue::used_ring(settings, &self.memory)?;
            Some(Ring {
                queue: narrow(index),
                used: UsedRing::read(self.memory.mapped(), address, used_index, settings.size)?,
                base: settings.base,
                journal: (self.shared_journals.as_ref()).and_then(|region| region.journal(index)),
            })
        };
        self.queues.iter().enumerate().filter_map(ring).collect()
    }

    /// Forgets all that the guest's driver has set up.
    pub fn reset(&mut self) {
        self.halt(HALT_GRACE);
        self.gate.cut_off(&self.rings());
        self.gate.set_logging(false);
        self.queues.fill_with(QueueState::default);
        self.shared_journals = None;
        self.features = Features::default();
    }

    fn has_hung_up(&self) -> bool {
        let mut watched = [PollFd::new(self.socket.as_fd(), PollFlags::empty())];
        poll(&mut watched, PollTimeout::ZERO) == Ok(1)
    }

    fn halt(&mut self, grace: Duration) {
        let deadline = Instant::now() + grace;
        self.workers
            .iter()
            .for_each(|worker| worker.halt_by(deadline));
        for queue in self.workers.drain(..).flat_map(Worker::join) {
            let state = &mut self.queues[queue.index()];
            state.settings.base = queue.base();
            state.unfinished = !queue.is_drained();
        }
        self.resume_at = self.resume_at.max(Some(Instant::now() + SETTLE));
    }

    /// When to call [`Self::resume`], unless another message comes first.
    pub fn resume_at(&self) -> Option<Instant> {
        self.resume_at
    }

    /// Starts workers for the queues that can run.
    pub fn resume(&mut self) -> io::Result<()> {
        self.resume_at = None;
        if !self.queues.iter().any(QueueState::can_run) || !self.may_run()? {
            return Ok(());
        }
        self.problem.clear();
        let mut shares: Vec<Vec<Queue>> = Vec::new();
        shares.resize_with(self.options.workers.max(1), Vec::new);
        let mut running = 0;
        for index in 0..self.queues.len() {
            match self.resume_queue(index) {
                Ok(None) => {}
                Ok(Some(queue)) => {
                    let worker = running % shares.len();
                    shares[worker].push(queue);
                    running += 1;
                }
                Err(error) => {
                    self.problem
                        .report(format_args!("cannot serve a queue: {error}"));
                    self.queues[index].unfinished = false;
                }
            }
        }
        for queues in shares.into_iter().filter(|queues| !queues.is_empty()) {
            let context = Context {
                volume: Arc::clone(&self.volume),
                memory: self.memory.mapped().clone(),
                faults: self.faults().clone(),
                problem: Arc::clone(&self.problem),
                serial: self.options.serial.clone(),
                dirty_log: self.active_dirty_log(),
                write_through: self.features.write_through(),
            };
            let socket = Arc::clone(&self.socket);
            self.workers.push(Worker::start(context, queues, socket)?);
        }
        if running > 0 {
            self.announce_size();
        }
        Ok(())
    }

    fn may_run(&mut self) -> io::Result<bool> {
        if self.gate.is_running() {
            return Ok(true);
        }
        let bookmark = self.shared_journals.as_ref().and_then(Region::bookmark);
        match self.gate.start(&self.rings(), bookmark, &self.memory)? {
            Start::Now => return Ok(true),
            Start::Later => self.resume_at = Some(Instant::now() + GATE_POLL),
            Start::Never(reason) => self.problem.report(reason),
        }
        Ok(false)
    }

    fn resume_queue(&mut self, index: usize) -> io::Result<Option<Queue>> {
        let log = self.active_dirty_log();
        let state = &mut self.queues[index];
        let settings = state.settings.clone();
        let journal = match &state.journal {
            Some(journal) => journal.clone(),
            None if state.can_run() => {
                self.stalled = false;
                let journal = match &self.shared_journals {
                    Some(region) => region.journal(index).ok_or_else(|| {
                        io::Error::other("the in-flight region has no room for it")
                    })?,
                    None => Journal::private(settings.size)?,
                };
                state.journal.insert(journal).clone()
            }
            None => return Ok(None),
        };
        Queue::resume(index, settings, journal, self.features, &self.memory, log).map(Some)
    }

    /// Whether a queue runs as soon as it has a kick descriptor.
    pub fn enables_on_kick(&self) -> bool {
        !self.features.explicit_enable()
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        self.reset();
    }
}
