//! Spends the link's spare room on volumes whose guests keep waiting. Each volume's
//! [`FillSource`](crate::cache::FillSource) says on what, and for how long.

use super::QueueClass::Fill;
use super::{ClientId, Scheduler};
use crate::cache::evict::{Admission, trial_share};
use crate::cache::transfer::Want;
use crate::cache::{FillRoom, LinkRoom};

/// A source is asked for more while fewer frames than this wait for their objects' tables.
const MAX_QUEUED: usize = 512;

impl Scheduler {
    /// Starts one transfer of a client's fill. False if there is none to start now.
    pub(super) fn start_fill(&mut self, client: ClientId) -> bool {
        let estimator = self.shared.estimator.lock();
        let link_room = estimator.room();
        let pace = estimator.estimate().fill_pace(estimator.width());
        drop(estimator);
        if link_room == LinkRoom::None {
            let state = self.state(client);
            state.fill = None;
            state.queues[Fill].clear();
            return false;
        }
        if self.load() >= pace.window_bytes || self.is_loading_a_plan() {
            return false;
        }
        while !self.start_queued(client, Fill, pace.request_bytes) {
            if self.clients[&client].queues[Fill].len() >= MAX_QUEUED
                || !self.queue_more_fill(client, link_room)
            {
                return false;
            }
        }
        true
    }

    fn queue_more_fill(&mut self, client: ClientId, link: LinkRoom) -> bool {
        let source = self.clients[&client].fill.as_ref();
        let Some(source) = source.and_then(|source| source.upgrade()) else {
            self.state(client).fill = None;
            return false;
        };
        // In a full cache, a fill gets half of the trial queue, or its frames would evict each other.
        let cache = &self.shared.cache;
        let cache_frames = cache.room().max(trial_share(cache.capacity()) / 2);
        let frames = source.next_frames(FillRoom { link, cache_frames });
        let state = self.state(client);
        if frames.is_empty() {
            // An unknown link is about to be measured, and the source may then have more.
            state.fill.take_if(|_| link == LinkRoom::Spare);
            return false;
        }
        let wants = frames.into_iter().map(|f| Want::new(f, Admission::Trial));
        state.queues[Fill].extend(wants);
        true
    }
}
