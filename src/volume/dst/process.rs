//! A simulated process. It can die between any two of its disk or store calls, or be paused.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Events, Sabotage, chance};

/// What all processes of one run share.
#[derive(Default)]
pub struct Weather {
    pub sabotage: Option<Sabotage>,
    /// How likely each kind of fault is, at each call.
    pub fault_rate: Mutex<f64>,
    pub events: Mutex<Events>,
}

impl Weather {
    pub fn count(&self, event: &'static str, times: u64) {
        *self.events.lock().entry(event).or_default() += times;
    }

    /// Decides whether a fault happens now.
    pub fn strikes(&self, fault: &'static str) -> bool {
        let strikes = chance(*self.fault_rate.lock());
        self.count(fault, strikes.into());
        strikes
    }
}

#[derive(Default)]
struct State {
    /// How many more calls it makes before it dies, or pauses.
    death_fuse: Option<u32>,
    pause_fuse: Option<u32>,
}

pub struct Process {
    pub weather: Arc<Weather>,
    state: Mutex<State>,
}

impl Process {
    pub fn new(weather: &Arc<Weather>) -> Arc<Self> {
        Arc::new(Self {
            weather: Arc::clone(weather),
            state: Mutex::default(),
        })
    }

    pub fn die_after(&self, calls: u32) {
        self.state.lock().death_fuse = Some(calls);
    }

    pub fn is_dead(&self) -> bool {
        self.state.lock().death_fuse == Some(0)
    }

    /// Counts a call. False if the process did not live to make it.
    pub fn step(&self) -> bool {
        let fuse = &mut self.state.lock().death_fuse;
        *fuse = fuse.map(|calls| calls.saturating_sub(1));
        *fuse != Some(0)
    }

    pub fn pause_after(&self, calls: u32) {
        self.state.lock().pause_fuse = Some(calls);
    }

    pub fn is_paused(&self) -> bool {
        self.state.lock().pause_fuse == Some(0)
    }

    pub fn wake(&self) {
        self.state.lock().pause_fuse = None;
    }

    /// Passes between the process and the store: not while it is paused, and never once it is dead.
    pub async fn cross(&self) {
        if !self.step() {
            std::future::pending::<()>().await;
        }
        {
            let fuse = &mut self.state.lock().pause_fuse;
            *fuse = fuse.map(|calls| calls.saturating_sub(1));
        }
        while self.is_paused() {
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    }
}
