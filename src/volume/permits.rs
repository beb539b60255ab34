//! The permits to build an object, which bound a host's memory. Volumes share them fairly.
//!
//! A store can keep one volume's requests waiting for minutes while it serves the others. So a free
//! permit goes to the volume that holds fewest, and then to the one with the fewest setbacks. If a
//! volume that holds none has to wait, the newest permit is revoked for it, by preference from a
//! volume that holds several. Older permits are left alone, so even on a slow link some work ends.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

/// How often a holder looks whether it must give way. It keeps its permit for at least this long.
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// A volume's patience stops doubling after this many setbacks.
const MOST_DOUBLINGS: u32 = 6;

/// One volume, as the permits know it.
#[derive(Default)]
pub struct Claimant {
    /// How many of its uploads have failed or been revoked since one succeeded.
    setbacks: AtomicU32,
}

impl Claimant {
    pub fn note_upload(&self, succeeded: bool) {
        if succeeded {
            self.setbacks.store(0, SeqCst);
        } else {
            self.setbacks.fetch_add(1, SeqCst);
        }
    }
}

struct Ticket {
    id: u64,
    claimant: Arc<Claimant>,
    /// When it began to wait, or to be held.
    since: Instant,
}

#[derive(Default)]
struct State {
    /// Both are in order, oldest first.
    held: Vec<Ticket>,
    waiting: Vec<Ticket>,
    last_id: u64,
}

impl State {
    fn held_by(&self, claimant: &Arc<Claimant>) -> usize {
        let own = |ticket: &&Ticket| Arc::ptr_eq(&ticket.claimant, claimant);
        self.held.iter().filter(own).count()
    }

    /// The position of the waiting ticket that is to be served next.
    fn next_in_line(&self) -> Option<usize> {
        (0..self.waiting.len()).min_by_key(|&position| {
            let claimant = &self.waiting[position].claimant;
            (self.held_by(claimant), claimant.setbacks.load(SeqCst))
        })
    }

    /// The ticket that must give way now, if any.
    fn to_revoke(&self, patience: Duration) -> Option<&Ticket> {
        let waiter = &self.waiting[self.next_in_line()?].claimant;
        if self.held_by(waiter) > 0 {
            return None;
        }
        let is_spare = |ticket: &&Ticket| self.held_by(&ticket.claimant) > 1;
        let doublings = waiter.setbacks.load(SeqCst).min(MOST_DOUBLINGS);
        let is_overdue = |ticket: &&Ticket| ticket.since.elapsed() >= patience * (1 << doublings);
        let spare = self.held.iter().rfind(is_spare);
        spare.or_else(|| self.held.last().filter(is_overdue))
    }
}

pub struct Permits {
    count: usize,
    /// How long a volume keeps its only permit while a volume with no setback waits.
    patience: Duration,
    state: Mutex<State>,
    granted: Notify,
}

impl Permits {
    pub fn new(count: usize, patience: Duration) -> Self {
        Self {
            count,
            patience,
            state: Mutex::default(),
            granted: Notify::new(),
        }
    }

    pub async fn acquire(&self, claimant: &Arc<Claimant>) -> Permit<'_> {
        let permit = self.enqueue(claimant);
        loop {
            let granted = self.granted.notified();
            if (self.state.lock().held.iter()).any(|ticket| ticket.id == permit.id) {
                return permit;
            }
            granted.await;
        }
    }

    fn enqueue(&self, claimant: &Arc<Claimant>) -> Permit<'_> {
        let state = &mut *self.state.lock();
        state.last_id += 1;
        let id = state.last_id;
        state.waiting.push(Ticket {
            id,
            claimant: Arc::clone(claimant),
            since: Instant::now(),
        });
        self.grant(state);
        Permit { permits: self, id }
    }

    fn grant(&self, state: &mut State) {
        while state.held.len() < self.count
            && let Some(position) = state.next_in_line()
        {
            let mut ticket = state.waiting.remove(position);
            ticket.since = Instant::now();
            state.held.push(ticket);
            self.granted.notify_waiters();
        }
    }

    fn release(&self, state: &mut State, id: u64) {
        state.held.retain(|ticket| ticket.id != id);
        state.waiting.retain(|ticket| ticket.id != id);
        self.grant(state);
    }
}

pub struct Permit<'a> {
    permits: &'a Permits,
    id: u64,
}

impl Permit<'_> {
    /// Returns once the permit has passed to another volume. Until this is awaited, it cannot.
    pub async fn revoked(&self) {
        loop {
            sleep(LOOK_EVERY).await;
            let state = &mut *self.permits.state.lock();
            let doomed = state.to_revoke(self.permits.patience);
            if let Some(own) = doomed.filter(|ticket| ticket.id == self.id) {
                // Counted first, or this volume's next upload could take the permit straight back.
                own.claimant.note_upload(false);
                return self.permits.release(state, self.id);
            }
        }
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        (self.permits).release(&mut self.permits.state.lock(), self.id);
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;

    use super::*;

    const PATIENCE: Duration = Duration::from_secs(10);

    /// Tries an upload that takes this long until one try is left to end.
    async fn upload(permits: &Permits, volume: &Arc<Claimant>, takes: Duration) {
        loop {
            let permit = permits.acquire(volume).await;
            tokio::select! {
                () = sleep(takes) => return volume.note_upload(true),
                () = permit.revoked() => {}
            }
        }
    }

    /// Each of so many volumes has four uploads that take this long.
    async fn uploads(permits: &Permits, volumes: usize, takes: Duration) {
        let volumes: Vec<Arc<Claimant>> = (0..volumes).map(|_| Arc::default()).collect();
        let four_each = volumes.iter().flat_map(|volume| [volume; 4]);
        join_all(four_each.map(|volume| upload(permits, volume, takes))).await;
    }

    #[tokio::test(start_paused = true)]
    async fn a_healthy_volume_gets_a_permit_however_many_others_hang() {
        for (hanging, longest) in [(2, 2 * LOOK_EVERY), (6, 2 * PATIENCE), (40, 2 * PATIENCE)] {
            let permits = Permits::new(6, PATIENCE);
            let healthy = async {
                let volume = Arc::default();
                sleep(Duration::from_secs(600)).await;
                for _ in 0..10 {
                    let began = Instant::now();
                    upload(&permits, &volume, Duration::from_millis(100)).await;
                    assert!(began.elapsed() <= longest, "beside {hanging}");
                }
            };
            tokio::select! {
                () = uploads(&permits, hanging, Duration::from_secs(86_400)) => unreachable!(),
                () = healthy => {}
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn slow_uploads_of_many_volumes_lose_little_to_revocations() {
        let permits = Permits::new(6, PATIENCE);
        let takes = Duration::from_secs(60);
        let began = Instant::now();
        uploads(&permits, 30, takes).await;
        let least = takes * 30 * 4 / 6;
        assert!(
            (least..least * 13 / 10).contains(&began.elapsed()),
            "{:?}",
            began.elapsed()
        );
    }
}
