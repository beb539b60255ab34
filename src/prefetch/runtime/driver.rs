//! One volume's task: carries out what its [`Dispatcher`] orders, and feeds the learner.

use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::VolumeState;
use super::dispatch::{Dispatcher, LAUNCH_ADMISSION};
use super::learner::{Job, Learner};
use super::tap::IDLE_US;
use crate::cache::evict::Admission;
use crate::prefetch::launch::QUIET_US;
use crate::prefetch::models::{CLOSE_AFTER_US, HORIZON_US};
use crate::prefetch::sequential::Settings;

/// How often hits are collected while they keep coming.
const BUSY_TICK: Duration = Duration::from_millis(4);
/// The times after a volume's last read at which there is something to do: the models close its regions, its burst
/// ends, its last forecasts are scored, and it goes idle. The driver sleeps between them.
const DEADLINES_US: [u64; 4] = [CLOSE_AFTER_US, QUIET_US, HORIZON_US, IDLE_US];

/// `find_family` costs a request, so it is started only when the models first run.
pub async fn run(
    state: Arc<VolumeState>,
    learner: Option<Learner>,
    find_family: impl Future<Output = Option<()>> + Send + 'static,
    stop: CancellationToken,
) {
    let mut find_family = Some(find_family);
    let (mut dispatcher, mut active, mut learning) = (Dispatcher::default(), false, false);
    let (tap, target, store) = (&state.tap, &state.target, state.launch_store.as_deref());
    let arbiter = &state.arbiter;
    let known_launches = || {
        store
            .inspect(|store| store.refresh_if_stale())
            .map(|store| store.launches())
    };
    loop {
        let (stopping, conditions) = (stop.is_cancelled(), target.conditions());
        let plan_loading = target.is_preloading();
        let is_wide = target.is_far_and_wide();
        let mut orders = arbiter.update(|arbiter| {
            arbiter.plan_loading = plan_loading;
            let settings = Settings::suited_to(conditions);
            let models_pay = state.permits.guesses && is_wide && !arbiter.foresees_reads();
            tap.sample_for_models(tap.config.models.unwrap_or(models_pay));
            let batch = tap.take(arbiter.detector_fetches().then_some(settings));
            dispatcher.dispatch(batch, arbiter, conditions, known_launches)
        });
        let launch_frames = target.fetch(&orders.launch, LAUNCH_ADMISSION);
        let sequential_frames = target.fetch(&orders.sequential, Admission::Trial);

        if let Some(find_family) = find_family.take_if(|_| !orders.samples.is_empty()) {
            tokio::spawn(find_family);
        }
        if active && orders.idle {
            let mut advisor = state.advisor.lock();
            *advisor = None;
            let mut status = state.status.lock();
            (status.memory_bytes, status.steering) = Default::default();
        }
        active = (active || orders.had_requests) && !orders.idle;
        // The pass that finds a guest's reads over has no news for the models.
        let models_have_run = find_family.is_none();
        if models_have_run && (orders.had_requests || orders.quiet_us >= CLOSE_AFTER_US) {
            let job = Job {
                state: Arc::downgrade(&state),
                requests: orders.samples,
                now_us: tap.now_us(),
            };
            // If the learner has fallen behind, read-around takes over from the models.
            learning = active && learner.as_ref().is_some_and(|learner| learner.offer(job));
        }
        let useful = {
            let mut status = state.status.lock();
            status.launch_frames += launch_frames;
            status.sequential_frames += sequential_frames;
            status.launches_matched += orders.launches_matched;
            learning && status.steering.read_ahead
        };
        arbiter.update(|arbiter| arbiter.set_models_useful(useful, conditions));

        if stopping {
            let last = arbiter.update(|arbiter| dispatcher.end_burst(arbiter));
            orders.ended_bursts.extend(last);
        }
        if let Some(store) = store.filter(|_| state.permits.records) {
            for burst in orders.ended_bursts {
                store.learn(burst).await;
            }
        }
        let tick = if orders.had_requests {
            BUSY_TICK
        } else {
            until_next_deadline(orders.quiet_us)
        };
        tokio::select! {
            biased;
            () = stop.cancelled() => if stopping { return },
            () = tap.wake.notified() => {}
            () = tokio::time::sleep(tick), if active || orders.had_requests => {}
        }
    }
}

fn until_next_deadline(quiet_us: u64) -> Duration {
    let next = DEADLINES_US.into_iter().find(|&at| at > quiet_us);
    Duration::from_micros(next.map_or(0, |at| at - quiet_us))
}
