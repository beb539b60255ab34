//! What the collector does about a store that has no room.
//!
//! A round of housekeeping may itself be waiting to store a copy, so the deletes that make room run
//! beside it.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::census::Census;
use super::{Collector, IDLE_TICK, REST_AFTER_ERROR, State};
use crate::format::SECTOR_BYTES;
use crate::volume::Error;

/// For this long after the store was full, the volume keeps less garbage.
const SHORT_OF_ROOM_FOR: Duration = Duration::from_secs(3600);
/// `volume gc` gives up once a full store has taken no object for this long.
const FULL_STORE_PATIENCE: Duration = Duration::from_secs(30);

impl Collector {
    /// Tells the uploader how much it may store before the next round. True if that is nothing, so that
    /// the collector must go first.
    pub(super) fn renew_allowance(&self, state: &State, census: &Census) -> bool {
        let uploader = &self.uploader;
        let short_of_room = uploader.full_within(SHORT_OF_ROOM_FOR).is_some();
        let bytes = census.room_for_garbage(short_of_room) * SECTOR_BYTES;
        // The guest's data must not wait for a collector that is not going to copy.
        let can_collect = state.collecting && !uploader.log.is_eager();
        let allowance = (bytes > 0 || can_collect).then_some(bytes);
        uploader.allow(allowance);
        allowance == Some(0)
    }

    /// Deletes the dead objects whenever the store refuses a new one. It runs until the volume is fenced.
    pub(super) async fn delete_when_full(&self) -> Error {
        let uploader = &self.uploader;
        loop {
            uploader.store_full.notified().await;
            let progress = uploader.progress.notified();
            let pruned = self
                .checkpoint_and_prune(&mut *self.state.lock().await)
                .await;
            match pruned {
                // No more objects die until one is stored, unless a reader lets go of them.
                Ok(pruned) if pruned.being_read == 0 => drop(timeout(IDLE_TICK, progress).await),
                Ok(_) => sleep(REST_AFTER_ERROR).await,
                Err(reason) if reason.is_fenced() => return reason,
                Err(error) => {
                    tracing::debug!(volume = uploader.disk.name, %error, "cannot make room now");
                    sleep(REST_AFTER_ERROR).await;
                }
            }
        }
    }

    /// Returns once deleting has not made room for the objects that wait.
    pub(super) async fn stuck_in_full_store(&self) -> Error {
        loop {
            let before = self.uploader.head().position;
            sleep(FULL_STORE_PATIENCE).await;
            if self.uploader.head().position == before
                && let Some(cause) = self.uploader.full_within(FULL_STORE_PATIENCE / 2)
            {
                return Error::NoRoomToCollect(cause.to_string());
            }
        }
    }
}
