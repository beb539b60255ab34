//! Starts and stops a guest's queues as a whole. Before they run, it finds out what the guest
//! remembers, has the volume check that, and asks the attachment whether this host owns the volume.

use std::io;
use std::sync::Arc;

use super::dirty_log::DirtyLog;
use super::journal::Journal;
use super::memory::Memory;
use super::options::Options;
use super::used_ring::UsedRing;
use crate::format::cast::narrow;
use crate::format::checksum;
use crate::format::migration::{GuestStop, Unanswered, Visit};
use crate::volume::{
    Bookmark, DiskId, Event, Guest, Past, Peer, Rings, SharedBookmark, StaleGuest, Start, Volume,
};

/// A queue as it starts or stops.
pub struct Ring {
    pub queue: u16,
    pub used: UsedRing,
    /// The index of the first request that has not been taken.
    pub base: u16,
    /// The front end's journal of it, if it keeps one.
    pub journal: Option<Journal>,
}

impl Ring {
    fn is_blank(&self) -> bool {
        self.base == 0 && self.used.index == 0 && self.used.stamp().is_none()
    }

    /// The requests that were taken and not answered, if they are known. No worker may be running.
    fn unanswered(&self) -> Option<Vec<Unanswered>> {
        let heads = self.journal.as_ref().map(Journal::in_flight);
        let heads = heads.or((self.base == self.used.index).then(Vec::new))?;
        let queue = self.queue;
        let requests = heads.into_iter().map(|head| Unanswered { queue, head });
        Some(requests.collect())
    }
}

enum Phase {
    Stopped,
    Waiting(Guest),
    Running(Visit),
    /// Until the front end stops the queues.
    Refused(String),
}

/// A front end reads the configuration when it makes a device, and not when it reconnects.
#[derive(PartialEq, Eq)]
enum Novelty {
    Unknown,
    NewDevice,
    /// The device has been started on this connection.
    Started,
}

pub struct Gate {
    volume: Arc<Volume>,
    options: Options,
    peer: Peer,
    phase: Phase,
    logging: bool,
    novelty: Novelty,
}

impl Gate {
    pub fn new(volume: Arc<Volume>, options: Options, peer: Peer) -> Self {
        let gate = Self {
            volume,
            options,
            peer,
            phase: Phase::Stopped,
            logging: false,
            novelty: Novelty::Unknown,
        };
        gate.tell(Event::GuestConnects);
        gate
    }

    fn tell(&self, event: Event) {
        if let Some(lifecycle) = &self.options.lifecycle {
            lifecycle.apply(event);
        }
    }

    pub fn is_running(&self) -> bool {
        matches!(self.phase, Phase::Running(_))
    }

    pub fn set_logging(&mut self, logging: bool) {
        self.logging = logging;
        self.tell(Event::GuestLogs(logging));
    }

    /// The front end begins again on this connection, perhaps for another device.
    pub fn begin_session(&mut self) {
        self.novelty = Novelty::Unknown;
    }

    /// The front end reads the configuration, and so learns the size of this disk.
    pub fn introduce(&mut self) {
        if self.novelty == Novelty::Unknown {
            self.novelty = Novelty::NewDevice;
            self.options.peers.introduce(self.peer, self.options.disk);
        }
    }

    /// The front end wants queues to run. After an error, the connection must end, so that the
    /// volume's own guest can connect.
    pub fn start(
        &mut self,
        rings: &[Ring],
        bookmark: Option<SharedBookmark>,
        memory: &Memory,
    ) -> io::Result<Start> {
        let own = bookmark.as_deref().map(AsRef::as_ref);
        let guest = match &self.phase {
            Phase::Running(_) => return Ok(Start::Now),
            Phase::Refused(reason) => return Ok(Start::Never(reason.clone())),
            Phase::Waiting(guest) => guest.clone(),
            Phase::Stopped => (self.identify(rings, own, memory)).map_err(io::Error::other)?,
        };
        // This comes first, so that a stale guest cannot call off a hand-over.
        let start = match (self.volume.recognize(&guest, own), &self.options.lifecycle) {
            (Ok(_), Some(lifecycle)) => lifecycle.start(guest.clone()),
            (Ok(_), None) => Start::Now,
            (Err(StaleGuest::Unknown), Some(lifecycle)) if self.volume.may_inherit_stops() => {
                lifecycle.apply(Event::GuestUnknown);
                Start::Later
            }
            (Err(refusal), _) => return Err(io::Error::other(refusal)),
        };
        self.phase = match &start {
            Start::Now => Phase::Running(self.admit(&guest, rings, bookmark, memory)?),
            Start::Later => Phase::Waiting(guest),
            Start::Never(reason) => Phase::Refused(reason.clone()),
        };
        self.tell(Event::GuestLogs(self.logging));
        Ok(start)
    }

    /// Finds out what the guest remembers. It fails if that is another disk.
    fn identify(
        &mut self,
        rings: &[Ring],
        bookmark: Option<&Bookmark>,
        memory: &Memory,
    ) -> Result<Guest, StaleGuest> {
        let is_new = std::mem::replace(&mut self.novelty, Novelty::Started) == Novelty::NewDevice;
        let Options { peers, disk, .. } = &self.options;
        let guest = self.peer.with_memory(memory.file_id());
        let last = (peers.last_use(guest).filter(|_| !is_new)).or(peers.last_use(self.peer));
        let last_disk = (bookmark.and_then(Bookmark::disk)).or(last.map(|last| last.disk));
        let visit = last.and_then(|last| last.visit);
        if last_disk.is_some_and(|last| last != *disk) {
            return Err(StaleGuest::OtherDisk);
        }
        let mut journals = rings.iter().filter_map(|ring| ring.journal.as_ref());
        let past = if journals.any(Journal::has_run) {
            Past::Served
        } else if !rings.iter().all(Ring::is_blank) {
            Past::Copied
        } else if visit.is_none() {
            Past::None
        } else {
            Past::Served
        };
        if past == Past::Served && last_disk.is_none() {
            return Err(StaleGuest::Unknown);
        }
        if past == Past::Copied {
            // The stamps of a frozen disk name it, since it has nowhere to store its stops.
            let mut stamps = rings.iter().filter_map(|ring| ring.used.stamp());
            if self.volume.is_frozen() && stamps.any(|stamp| stamp != disk.stamp()) {
                peers.begin_visit(guest, DiskId::NONE);
                return Err(StaleGuest::OtherDisk);
            }
            // No stop has this visit, so a reset of the device cannot get round a refusal.
            peers.begin_visit(guest, *disk);
        }
        bookmark.inspect(|bookmark| bookmark.bind_to(*disk));
        Ok(Guest {
            past,
            visit,
            rings: Some(summary(rings)),
        })
    }

    /// Lets in a guest for which this host owns the volume.
    fn admit(
        &self,
        guest: &Guest,
        rings: &[Ring],
        bookmark: Option<SharedBookmark>,
        memory: &Memory,
    ) -> io::Result<Visit> {
        let own = bookmark.as_deref().map(AsRef::as_ref);
        let stop = (self.volume.recognize(guest, own)).map_err(io::Error::other)?;
        let mut owed = Vec::new();
        if guest.past == Past::Copied {
            for ring in rings {
                owed.push((ring, owed_heads(ring, stop.as_ref())?));
            }
        }
        let peer = self.peer.with_memory(memory.file_id());
        let visit = self.options.peers.begin_visit(peer, self.options.disk);
        self.volume.admit(visit, bookmark);
        // A queue goes on from its journal, whatever index the front end has given for it.
        for (ring, heads) in owed {
            let Some(journal) = &ring.journal else {
                continue;
            };
            journal.recover(ring.used.index)?;
            (heads.into_iter().zip(0..)).for_each(|(head, order)| journal.begin(head, order));
        }
        Ok(visit)
    }

    /// The front end has stopped every queue, and may now copy the guest. No worker may be running.
    pub fn stop(&mut self, mut rings: Vec<Ring>, memory: &Memory, log: Option<&DirtyLog>) {
        if self.is_running() {
            let stamp = if self.volume.is_frozen() {
                self.options.disk.stamp()
            } else {
                fastrand::u32(..)
            };
            for ring in &mut rings {
                ring.used.set_stamp(memory.mapped(), stamp, log);
            }
        }
        self.end_visit(&rings, true, Event::GuestStops);
    }

    /// The queues have ended without a stop, so the guest's memory is no longer ours to write. No
    /// worker may be running.
    pub fn cut_off(&mut self, rings: &[Ring]) {
        self.end_visit(rings, false, Event::GuestDisconnects);
    }

    fn end_visit(&mut self, rings: &[Ring], durable: bool, event: Event) {
        if let Phase::Running(visit) = std::mem::replace(&mut self.phase, Phase::Stopped) {
            let unanswered: Option<Vec<_>> = rings.iter().map(Ring::unanswered).collect();
            let known = unanswered.filter(|_| !rings.iter().all(Ring::is_blank));
            let position = known.map(|by_queue| (summary(rings), by_queue.concat()));
            self.volume.note_stop(visit, position, durable);
        }
        self.tell(event);
    }
}

fn summary(rings: &[Ring]) -> Rings {
    let digests = rings.iter().flat_map(|it| it.used.digest().to_le_bytes());
    Rings {
        address: rings.first().map_or(0, |ring| ring.used.address),
        used: rings.iter().map(|it| (it.queue, it.used.index)).collect(),
        digest: checksum(&[&Vec::from_iter(digests)]),
    }
}

/// The requests of a copied guest's queue that were taken before its stop, and never answered.
fn owed_heads(ring: &Ring, stop: Option<&GuestStop>) -> io::Result<Vec<u16>> {
    let unanswered = stop.iter().flat_map(|stop| &stop.unanswered);
    let own = unanswered.filter(|request| request.queue == ring.queue);
    let heads: Vec<u16> = own.map(|request| request.head).collect();
    let can_go_on = match (stop, &ring.journal) {
        (Some(_), Some(journal)) => heads.iter().all(|&head| head < journal.capacity()),
        _ => heads.is_empty() && ring.base == ring.used.index,
    };
    if !can_go_on {
        return Err(io::Error::other(
            "the guest was stopped with requests in flight, and which they were is not known; \
             boot it afresh",
        ));
    }
    Ok(heads)
}

impl DiskId {
    fn stamp(self) -> u32 {
        narrow(self.0 >> 32)
    }
}
