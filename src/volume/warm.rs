//! Fills this host's cache for a guest that still runs on another.

use std::collections::HashSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use super::Volume;
use crate::cache::{Cache, Client, Priority};
use crate::catalog;
use crate::format::checkpoint::Checkpoint;
use crate::format::migration::WorkingSet;
use crate::format::object::FrameRef;
use crate::format::{Layout, Piece};
use crate::prefetch::parts_where;

const FOLLOW_EVERY: Duration = Duration::from_secs(1);

/// The parts of the disk that are cached here, and were read here or written by this volume.
pub fn working_set(layout: &Layout, cache: &Cache) -> WorkingSet {
    parts_where(layout, |piece| {
        let id = piece.at.object.frame_id(piece.frame_index());
        // An image's objects are in epoch 0. Its frames may be here for another clone, or unread.
        let written = piece.at.object.position.epoch.0 > 0;
        cache.was_read(id) || (written && cache.contains(id))
    })
}

impl Volume {
    /// Fetches the source's working set, and what the guest writes there from now on. `client` is
    /// not the volume's own: its queue may go on after this is dropped.
    pub async fn follow(&self, client: &Client) -> Infallible {
        let mut follower = Follower::default();
        loop {
            if let Err(error) = follower.step(self, client).await {
                tracing::debug!(volume = self.disk.name, %error, "cannot follow the source now");
                follower.state = None;
            }
            tokio::time::sleep(FOLLOW_EVERY).await;
        }
    }
}

#[derive(Default)]
struct Follower {
    state: Option<Checkpoint>,
    /// The frames that are still to be fetched.
    wanted: Vec<FrameRef>,
    working_set: Option<WorkingSet>,
}

impl Follower {
    async fn step(&mut self, volume: &Volume, client: &Client) -> catalog::Result<()> {
        let host = &volume.disk.host;
        let migration = host.catalog.migration(volume.record.id);
        let state = match &mut self.state {
            Some(state) => state,
            None => {
                let (size, state) = migration.begin_following(&volume.record).await?;
                volume.disk.grow(size).await;
                volume.disk.client.warm(state.layout.live_objects());
                self.state.insert(state)
            }
        };
        let (objects, working_set) =
            tokio::try_join!(migration.follow(state), migration.working_set())?;
        let mut new: Vec<FrameRef> = Vec::new();
        for object in objects {
            let frame = |index| FrameRef {
                object: Arc::clone(&object),
                index,
            };
            new.extend((0..object.frames()).map(frame));
        }
        let cache = host.fetcher.cache();
        if working_set != self.working_set {
            let ranges = working_set.iter().flat_map(|set| set.0.iter().cloned());
            let pieces = ranges.flat_map(|range| state.layout.pieces(range));
            let frames = pieces.flat_map(Piece::by_frame).map(|piece| piece.frame());
            new.extend(frames.take(cache.capacity()));
            self.working_set = working_set;
        }
        if !new.is_empty() {
            let mut seen = HashSet::new();
            self.wanted.append(&mut new);
            (self.wanted).retain(|frame| !cache.contains(frame.id()) && seen.insert(frame.id()));
            // One guest must not push out all that the others here use.
            self.wanted.truncate(cache.capacity() / 2);
            client.set_queue(Priority::Plan, self.wanted.clone());
        }
        Ok(())
    }
}
