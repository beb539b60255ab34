//! The one rule for which guest may have a disk.
//!
//! A guest caches its disk. So one that brings memory with it is served only if the volume is known
//! to be as that guest left it, and not knowing is a refusal. Only a guest that starts afresh may
//! have a disk that has changed.
//!
//! The volume knows by its *stops*. Each says that a guest ceased to use the disk, and what the
//! disk's last write was then. They are kept in the log's marks, and go into the manifest only when
//! every write is stored, so a stop never names a write whose number could be used again. A guest
//! that kept its [`Bookmark`] can also prove it by that.

use super::Volume;
use super::log::{Bookmark, Log, SharedBookmark, StaleGuest};
use crate::catalog;
use crate::format::LogSeq;
use crate::format::limits::Limits;
use crate::format::migration::{GuestStop, RingPosition, Unanswered, Visit};
use crate::format::saved::is_state_name;

/// How many of its guests' stops a volume remembers.
const MAX_STOPS: usize = 8;
/// The most unanswered requests in all of them. A guest that had more cannot go on elsewhere.
const MAX_UNANSWERED: usize = 1024;

/// What a guest remembers of its disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Past {
    /// Nothing: it starts afresh.
    None,
    /// Its hypervisor's process has had the disk. It has paused, reconnected or reset the device.
    Served,
    /// Its memory has come from a file or from another host.
    Copied,
}

/// What a guest presents when it wants its disk to run.
#[derive(Debug, Clone)]
pub struct Guest {
    pub past: Past,
    /// When its hypervisor's process last had the disk. It counts only with [`Past::Served`].
    pub visit: Option<Visit>,
    /// Absent over NBD.
    pub rings: Option<Rings>,
}

/// A guest's used rings, which do not change while its disk is stopped.
#[derive(Debug, Clone)]
pub struct Rings {
    /// Of the first, in the guest's memory.
    pub address: u64,
    /// Each queue's number and used index.
    pub used: Vec<(u16, u16)>,
    /// A checksum of their entries.
    pub digest: u64,
}

impl Rings {
    fn position(&self, unanswered: &[Unanswered]) -> RingPosition {
        let taken = |&(queue, used): &(u16, u16)| {
            let own = unanswered.iter().filter(|request| request.queue == queue);
            u32::from(own.fold(used, |taken, _| taken.wrapping_add(1)))
        };
        RingPosition {
            address: self.address,
            taken: self.used.iter().map(taken).sum(),
            digest: Some(self.digest),
        }
    }

    fn are_at(&self, stop: &GuestStop) -> bool {
        let own = self.position(&stop.unanswered);
        stop.ring.is_some_and(|ring| {
            let digest = ring.digest.or(own.digest);
            own == RingPosition { digest, ..ring }
        })
    }
}

impl Guest {
    /// This guest's stop, if the disk's last write was then `written`, as it is now.
    pub(super) fn find_stop<'a>(
        &self,
        stops: &'a [GuestStop],
        written: LogSeq,
    ) -> Result<&'a GuestStop, StaleGuest> {
        let visit = self.visit.filter(|_| self.past == Past::Served);
        let is_own = |stop: &&GuestStop| {
            (visit.is_some() && stop.visit == visit)
                || self.rings.as_ref().is_some_and(|rings| rings.are_at(stop))
        };
        let mut own = stops.iter().filter(is_own);
        match own.clone().rfind(|stop| stop.written == written) {
            Some(stop) => Ok(stop),
            None if own.next().is_some() => Err(StaleGuest::Changed),
            None => Err(StaleGuest::Unknown),
        }
    }
}

impl Volume {
    /// A record that the disk has refused counts too: it is written as soon as there is room.
    fn written(&self) -> LogSeq {
        self.disk.log().map_or(LogSeq(0), |log| log.reserved())
    }

    /// Checks that the disk is as the guest left it, and gives the guest's stop if that is what shows
    /// it. The caller checks that it is the guest's own disk. An unclaimed volume cannot tell yet.
    pub fn recognize(
        &self,
        guest: &Guest,
        bookmark: Option<&Bookmark>,
    ) -> Result<Option<GuestStop>, StaleGuest> {
        if guest.past == Past::None || self.is_unclaimed() {
            return Ok(None);
        }
        if guest.past == Past::Served
            && let (Some(log), Some(bookmark)) = (self.disk.log(), bookmark)
            && log.is_at(bookmark)?
        {
            return Ok(None);
        }
        let written = self.written();
        // The pool restores a saved state's memory onto a new clone of that state's disk.
        let origin = self.record.ancestry.first();
        let is_saved_disk = written == LogSeq(0)
            && origin
                .is_some_and(|origin| origin.snapshot.is_none() && is_state_name(&origin.name));
        match guest.find_stop(&self.stops.lock(), written) {
            Ok(stop) => Ok(Some(stop.clone())),
            Err(_) if self.is_frozen() || (is_saved_disk && guest.past == Past::Copied) => Ok(None),
            Err(refusal) => Err(refusal),
        }
    }

    /// Counts all writes as this visit's, until [`Self::note_stop`]. Call it before making the
    /// guest's channels. It blocks.
    pub fn admit(&self, visit: Visit, bookmark: Option<SharedBookmark>) {
        if let Some(log) = self.disk.log() {
            log.follow(bookmark);
            log.save_guests(Some(visit), &self.stops.lock(), false);
        }
    }

    /// Notes that a guest no longer uses the disk. Drop its channels first. It blocks, but never for
    /// the store.
    ///
    /// `durable` is for a guest whose memory may now be copied, and so outlive this host. That memory
    /// counts on writes that the guest has not flushed, so they are synced too.
    pub fn note_stop(&self, visit: Visit, rings: Option<(Rings, Vec<Unanswered>)>, durable: bool) {
        let mut stop = GuestStop {
            visit: Some(visit),
            written: self.written(),
            ..GuestStop::default()
        };
        if let Some((rings, unanswered)) = rings.filter(|(_, all)| all.len() <= MAX_UNANSWERED) {
            stop.ring = Some(rings.position(&unanswered));
            stop.unanswered = unanswered;
        }
        let mut stops = self.stops.lock();
        add_stop(&mut stops, stop);
        let Some(log) = self.disk.log() else { return };
        let durable = durable && !self.is_ephemeral();
        if durable && let Some(job) = log.begin_sync() {
            let synced = job.segments.iter().try_for_each(|it| it.file.sync());
            if let Err(error) = &synced {
                tracing::error!(volume = self.disk.name, %error, "cannot sync the write log");
            }
            log.synced(job, synced.is_ok(), None);
        }
        log.save_guests(None, &stops, durable);
    }

    /// Takes up the stops in the marks of a log that has just been opened. `is_whole` says that the
    /// log has lost no record to damage.
    pub(super) fn recall_stops(&self, log: &Log, is_whole: bool) {
        let written = log.written();
        let (visit, saved) = log.saved_guests();
        let mut stops = self.stops.lock();
        if !saved.is_empty() {
            *stops = saved;
        }
        // A power cut has taken these stops' last writes, whose numbers will be used again.
        let before = stops.len();
        stops.retain(|stop| stop.written <= written);
        let has_lost_writes = stops.len() < before;
        // The last daemon died while it served this visit.
        if visit.is_some() && is_whole {
            let stop = GuestStop {
                visit,
                written,
                ..GuestStop::default()
            };
            add_stop(&mut stops, stop);
        }
        log.save_guests(None, &stops, has_lost_writes);
    }

    /// The stops for the manifest of a release or a hand-over, with the limits now in force.
    pub(super) fn stops_to_store(&self) -> Vec<GuestStop> {
        let limits = Some(self.disk.limiter.limits()).filter(|it| !Limits::is_unlimited(it));
        let written = self.written();
        let mut stops = self.stops.lock().clone();
        for stop in &mut stops {
            stop.limits = limits.filter(|_| stop.written == written);
        }
        stops
    }

    /// Whether the volume is an unwritten clone of a snapshot, whose stops it has yet to look at.
    pub fn may_inherit_stops(&self) -> bool {
        let origin = self.record.ancestry.first();
        origin.is_some_and(|origin| origin.snapshot.is_some())
            && self.written() == LogSeq(0)
            && self.has_inherited_stops.get().is_none()
    }

    /// Takes over the stops at which the origin was as its snapshot is. Only an outage is an error.
    pub(super) async fn inherit_stops(&self) -> catalog::Result<()> {
        match self.stops_of_origin().await {
            Ok(inherited) => {
                let mut stops = self.stops.lock();
                for stop in inherited {
                    add_stop(&mut stops, stop);
                }
            }
            Err(outage @ catalog::Error::Store(_)) => return Err(outage),
            Err(error) => tracing::warn!(volume = self.disk.name, %error, "cannot read its origin"),
        }
        self.has_inherited_stops.get_or_init(|| ());
        Ok(())
    }

    async fn stops_of_origin(&self) -> catalog::Result<Vec<GuestStop>> {
        let catalog = &self.disk.host.catalog;
        let Some(origin) = self.record.ancestry.first() else {
            return Ok(Vec::new());
        };
        let (source, snapshot) = futures::try_join!(
            catalog.names().find_by_id(origin.stream),
            catalog.objects().checkpoint(origin.stream, origin.position)
        )?;
        let stops = source.into_iter().flat_map(|source| source.manifest.stops);
        let inherited = stops.filter(|stop| stop.written == snapshot.log_seq);
        let as_own = |stop| GuestStop {
            written: LogSeq(0),
            visit: None,
            ..stop
        };
        Ok(inherited.map(as_own).collect())
    }
}

fn add_stop(stops: &mut Vec<GuestStop>, stop: GuestStop) {
    stops.retain(|earlier| earlier.ring.is_none() || earlier.ring != stop.ring);
    stops.push(stop);
    while stops.len() > MAX_STOPS
        || stops.iter().map(|it| it.unanswered.len()).sum::<usize>() > MAX_UNANSWERED
    {
        stops.remove(0);
    }
}
