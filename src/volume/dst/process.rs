//! A simulated process. It can die between any two of its disk or store calls, or be paused.

use std::sync::Arc;
use std::time::Duration;

use jiff::SignedDuration;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::events::Events;
use super::{Check, Sabotage, chance};

/// No fault lasts this long.
pub const PATIENCE: Duration = Duration::from_secs(3600);

/// What all processes of one run share.
#[derive(Default)]
pub struct Weather {
    pub sabotage: Option<Sabotage>,
    /// How likely each kind of fault is, at each call.
    pub fault_rate: Mutex<f64>,
    pub events: Mutex<Events>,
    /// The store answers in no time.
    pub instant: bool,
}

impl Weather {
    pub fn count(&self, event: &'static str, times: u64) {
        *self.events.lock().entry(event).or_default() += times;
    }

    /// Ends the random faults for work that has lasted this long. The simulated store has no
    /// retries, so a long recovery may never be spared one.
    pub fn relent(&self, waited: Duration) {
        if waited >= PATIENCE / 2 {
            *self.fault_rate.lock() = 0.0;
        }
    }

    /// Decides whether a fault happens now.
    pub fn strikes(&self, fault: &'static str) -> bool {
        let rate = *self.fault_rate.lock();
        let strikes = rate > 0.0 && chance(rate);
        if strikes {
            self.count(fault, 1);
        }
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
    /// How far its wall clock is ahead of the store's.
    pub skew: SignedDuration,
    /// Notified when it dies, pauses or wakes, and when one of its rings has work.
    pub stirred: Notify,
    state: Mutex<State>,
}

impl Process {
    pub fn new(weather: &Arc<Weather>) -> Arc<Self> {
        let hours = [0, 0, -26, -2, 2, 26][fastrand::usize(..6)];
        weather.count("skewed clock", (hours != 0).into());
        Arc::new(Self {
            weather: Arc::clone(weather),
            skew: SignedDuration::from_hours(hours),
            stirred: Notify::new(),
            state: Mutex::default(),
        })
    }

    pub fn die_after(&self, calls: u32) {
        self.state.lock().death_fuse = Some(calls);
        self.stirred.notify_waiters();
    }

    pub fn is_dead(&self) -> bool {
        self.state.lock().death_fuse == Some(0)
    }

    /// Shortens a fuse. True if nothing is left of it.
    fn burn(&self, fuse: &mut Option<u32>) -> bool {
        if *fuse == Some(1) {
            self.stirred.notify_waiters();
        }
        *fuse = fuse.map(|calls| calls.saturating_sub(1));
        *fuse == Some(0)
    }

    /// Counts a call. False if the process did not live to make it.
    pub fn step(&self) -> bool {
        !self.burn(&mut self.state.lock().death_fuse)
    }

    pub fn pause_after(&self, calls: u32) {
        self.state.lock().pause_fuse = Some(calls);
        self.stirred.notify_waiters();
    }

    pub fn is_paused(&self) -> bool {
        self.state.lock().pause_fuse == Some(0)
    }

    pub fn wake(&self) {
        self.state.lock().pause_fuse = None;
        self.stirred.notify_waiters();
    }

    pub async fn until(&self, reached: impl Fn(&Self) -> bool) {
        while !reached(self) {
            self.stirred.notified().await;
        }
    }

    /// Passes between the process and the store: not while it is paused, and never once it is dead.
    pub async fn cross(&self) {
        if !self.step() {
            std::future::pending::<()>().await;
        }
        if self.burn(&mut self.state.lock().pause_fuse) {
            self.until(|process| !process.is_paused()).await;
        }
    }

    /// `None` if the process dies first.
    pub async fn run<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.until(Self::is_dead) => None,
            done = work => (!self.is_dead()).then_some(done),
        }
    }

    /// Like [`Self::run`], for work that must end.
    pub async fn finish<T>(&self, work: impl Future<Output = T>) -> Check<Option<T>> {
        let mut work = std::pin::pin!(self.run(work));
        for _ in 0..2 {
            match tokio::time::timeout(PATIENCE / 2, &mut work).await {
                Ok(done) => return Ok(done),
                Err(_) => self.weather.relent(PATIENCE / 2),
            }
        }
        Err("an operation never ended".into())
    }
}
