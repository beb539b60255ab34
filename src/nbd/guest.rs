//! Which guest may have the disk. NBD shows nothing of a guest, so one is known by its hypervisor's
//! process and by the name of the export that it asks for. If that pair has been seen at this socket
//! before, the guest has memory of a disk.

use std::os::unix::net::UnixStream;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use crate::format::migration::Visit;
use crate::volume::{DiskId, Guest, Past, Peer, Peers, StaleGuest, Volume};

/// How long a guest waits for the connection of the last one to end.
const SEAT_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Stale(#[from] StaleGuest),
    #[error("turned a second guest away: this volume is already in use")]
    InUse,
    #[error("cannot tell which process a guest belongs to: {0}")]
    NoPeer(#[from] std::io::Error),
}

/// Is locked by the one guest that may write.
#[derive(Default)]
pub struct Seat(Mutex<()>);

/// A guest that is being served. Drop its channel first.
pub struct Admitted<'a> {
    volume: &'a Volume,
    visit: Visit,
    _seat: MutexGuard<'a, ()>,
}

impl Seat {
    /// Gives `None` for a disk that is read-only, which any number of guests may share.
    pub fn admit<'a>(
        &'a self,
        volume: &'a Volume,
        disk: DiskId,
        peers: &Peers,
        socket: &UnixStream,
        export: &[u8],
    ) -> Result<Option<Admitted<'a>>, Refusal> {
        let seat = self.0.try_lock_for(SEAT_PATIENCE).ok_or(Refusal::InUse)?;
        let peer = Peer::of(socket, export)?;
        if let Some(last) = peers.last_use(peer) {
            if last.disk != disk {
                return Err(StaleGuest::OtherDisk.into());
            }
            let guest = Guest {
                past: Past::Served,
                visit: last.visit,
                rings: None,
            };
            volume.recognize(&guest, None)?;
        }
        let visit = peers.begin_visit(peer, disk);
        volume.admit(visit, None);
        let admitted = Admitted {
            volume,
            visit,
            _seat: seat,
        };
        Ok((!volume.read_only()).then_some(admitted))
    }
}

impl Drop for Admitted<'_> {
    fn drop(&mut self) {
        self.volume.note_stop(self.visit, None, false);
    }
}
