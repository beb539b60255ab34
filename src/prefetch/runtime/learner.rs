//! The host's learning thread, which owns the models.
//!
//! Its queue is bounded, and it takes at most a quarter of a core. Under more load than that, batches are dropped whole,
//! which keeps the order of neighbouring reads that the features depend on.

use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime::{Handle, RuntimeFlavor};

use super::VolumeState;
use crate::cache::evict::Admission;
use crate::prefetch::Request;
use crate::prefetch::models::{Advisor, Models};

const MAX_JOBS: usize = 32;
/// The thread works one part of the time in this many, and for at most this long without sleeping.
const DUTY_CYCLE: u32 = 4;
const BURST: Duration = Duration::from_millis(100);
/// Advice that comes this long after its requests is too late to be of use.
const MAX_DELAY: Duration = Duration::from_millis(250);

/// A volume's latest sampled requests. With none, it only tells the models the time.
pub struct Job {
    pub state: Weak<VolumeState>,
    pub requests: Vec<Request>,
    pub now_us: u64,
}

#[derive(Clone)]
pub enum Learner {
    /// The thread ends when the last of these is dropped.
    Thread(SyncSender<(Job, Instant)>),
    /// A single-threaded runtime, as in a simulation, learns in place so that its runs repeat.
    InPlace(Arc<Mutex<Option<Models>>>),
}

impl Learner {
    pub fn start() -> std::io::Result<Self> {
        if Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread {
            return Ok(Self::InPlace(Arc::default()));
        }
        Self::start_thread()
    }

    pub fn start_thread() -> std::io::Result<Self> {
        let (sender, jobs) = sync_channel(MAX_JOBS);
        std::thread::Builder::new()
            .name("learner".into())
            .spawn(move || run(&jobs))?;
        Ok(Self::Thread(sender))
    }

    /// Says whether there was room for the job.
    pub fn offer(&self, job: Job) -> bool {
        match self {
            Self::Thread(jobs) => jobs.try_send((job, Instant::now())).is_ok(),
            Self::InPlace(models) => {
                learn(&mut models.lock(), &job, Duration::default);
                true
            }
        }
    }
}

fn run(jobs: &Receiver<(Job, Instant)>) {
    let mut models = None;
    // When the thread will have rested enough for the work so far.
    let mut rested_at = Instant::now();
    for (job, offered) in jobs {
        let started = Instant::now();
        learn(&mut models, &job, || offered.elapsed());
        rested_at = rested_at.max(started) + started.elapsed() * DUTY_CYCLE;
        std::thread::sleep(
            rested_at.saturating_duration_since(Instant::now() + BURST * DUTY_CYCLE),
        );
    }
}

/// `delay` says how long ago the job was offered.
fn learn(models: &mut Option<Models>, job: &Job, delay: impl Fn() -> Duration) -> Option<()> {
    let state = job.state.upgrade()?;
    let conditions = state.target.conditions();
    let advice = {
        let mut slot = state.advisor.lock();
        let advisor = match job.requests.is_empty() {
            true => slot.as_mut()?,
            false => slot.get_or_insert_with(|| Advisor::new(*state.identity.lock(), conditions)),
        };
        let models = models.get_or_insert_with(|| Models::new(conditions.cache_frames));
        let advice = advisor.advise(models, &job.requests, conditions, job.now_us);

        let mut status = state.status.lock();
        (status.memory_bytes, status.shared_memory_bytes) = (advisor.memory(), models.memory());
        (status.accuracy, status.steering) = (models.current_accuracy(), advisor.steering(models));
        advice
    };
    if state.arbiter.update(|arbiter| arbiter.models_fetch()) && delay() < MAX_DELAY {
        let fetched = state.target.fetch(&advice.fetch, Admission::Trial);
        state.status.lock().model_frames += fetched;
    }
    for (block, hint) in advice.hints {
        state.target.hint(block, hint);
    }
    Some(())
}
