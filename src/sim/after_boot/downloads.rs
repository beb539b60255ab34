//! The simulated link and download scheduler.
//!
//! Replies share one pipe, in order, a round trip after they were asked for. A miss is sent at once. Guesses wait in a
//! queue until the pipe holds little more than a round trip of data, as they do in the daemon.

use std::collections::VecDeque;

use hashbrown::{HashMap, HashSet};

use crate::cache::LinkEstimate;
use crate::prefetch::FRAME_BYTES;

#[derive(Debug)]
pub struct Downloads {
    /// All times are in microseconds.
    latency: f64,
    per_frame: f64,
    /// How long the pipe may stay busy before guesses wait.
    depth: f64,
    /// Guesses not yet sent, with the time they were made. One that is no longer in `queued` has become a miss.
    queue: VecDeque<(u32, f64)>,
    queued: HashSet<u32>,
    /// Frames on their way, in the order of their arrival times.
    flying: VecDeque<u32>,
    arrivals: HashMap<u32, f64>,
    busy_until: f64,
    pub frames_sent: u64,
}

impl Downloads {
    pub fn new(link: LinkEstimate) -> Self {
        Self {
            latency: link.latency.as_secs_f64() * 1e6,
            per_frame: FRAME_BYTES as f64 * 1e6 / link.bandwidth,
            depth: link.window_bytes() as f64 * 1e6 / link.bandwidth,
            queue: VecDeque::new(),
            queued: HashSet::new(),
            flying: VecDeque::new(),
            arrivals: HashMap::new(),
            busy_until: 0.0,
            frames_sent: 0,
        }
    }

    pub fn is_coming(&self, frame: u32) -> bool {
        self.arrivals.contains_key(&frame) || self.queued.contains(&frame)
    }

    /// Asks for a frame at once, unless it is on its way, and says when it will arrive.
    pub fn demand(&mut self, frame: u32, now: f64) -> f64 {
        if let Some(&arrival) = self.arrivals.get(&frame) {
            return arrival;
        }
        self.queued.remove(&frame);
        self.busy_until = self.busy_until.max(now + self.latency) + self.per_frame;
        self.frames_sent += 1;
        self.flying.push_back(frame);
        self.arrivals.insert(frame, self.busy_until);
        self.busy_until
    }

    pub fn guess(&mut self, frame: u32, now: f64) {
        if !self.is_coming(frame) {
            self.queued.insert(frame);
            self.queue.push_back((frame, now));
        }
    }

    /// Sends the guesses whose turn has come by `now`, and takes the next frame that has arrived by then.
    pub fn next_arrival(&mut self, now: f64) -> Option<u32> {
        while let Some(&(frame, made)) = self.queue.front() {
            let turn = made.max(self.busy_until - self.depth);
            if turn > now {
                break;
            }
            self.queue.pop_front();
            if self.queued.contains(&frame) {
                self.demand(frame, turn);
            }
        }
        let frame = self
            .flying
            .pop_front_if(|frame| self.arrivals[&*frame] <= now)?;
        self.arrivals.remove(&frame);
        Some(frame)
    }
}
