//! A live migration under the daemon's own state machine, in which either daemon may die at any
//! step. Whichever host the guest ends up on must have every acknowledged write. A second copy of
//! the guest, and one that was saved earlier, must get nothing.

use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::daemon::{ATTACH, Daemon};
use super::guest::Guest as SimGuest;
use super::model::Promise;
use super::node::Node;
use super::process::PATIENCE;
use super::store::LATEST_LANDING;
use super::world::World;
use super::{Check, chance, some_time};
use crate::format::migration::Visit;
use crate::volume::{Event, Guest, Past, Rings, Start, State, Volume};

const POLL: Duration = Duration::from_millis(100);

enum Arrival {
    Served,
    Refused(String),
    /// The guest gave up first.
    Cancelled,
}

/// Stops the guest as QEMU does, and returns what a copy of it would present.
fn stop(volume: &Volume) -> Guest {
    let rings = Rings {
        address: 0x1000,
        used: vec![(0, fastrand::u16(1..))],
        digest: fastrand::u64(..),
    };
    let position = Some((rings.clone(), Vec::new()));
    volume.note_stop(Visit(fastrand::u64(..)), position, true);
    Guest {
        past: Past::Copied,
        visit: None,
        rings: Some(rings),
    }
}

impl World {
    pub async fn migrate(&mut self, mut daemon: Daemon) -> Check<Daemon> {
        self.finish_commands(&mut daemon).await?;
        let saved = stop(&daemon.volume);
        let saved_at = daemon.volume.disk.log().map(|log| log.written());
        let mut source = Node::around(&daemon, &self.record);
        if source.lifecycle.start(saved.clone()) != Start::Now {
            return Err("a guest cannot go on after a pause".into());
        }
        source.lifecycle.apply(Event::GuestLogs(true));
        self.work(&mut daemon, 0..6).await?;
        let mut target = self.expect_guest(1 - daemon.machine).await?;
        self.require_no_service(&mut target, &saved).await?;

        daemon.guest.disconnect();
        let guest = stop(&daemon.volume);
        let is_stale = daemon.volume.disk.log().map(|log| log.written()) != saved_at;
        drop(daemon);
        let source_dies = chance(0.3);
        if source_dies {
            source.die_after(fastrand::u32(1..40));
            self.weather.count("crash in a hand-over", 1);
        }
        if chance(0.4) {
            target.die_after(fastrand::u32(1..80));
        }
        source.lifecycle.apply(Event::GuestStops);

        let give_up = chance(0.4).then(|| some_time(Duration::from_secs(20)));
        let mut when = "after a migration";
        let mut arrival = self
            .arrive(&mut target, &mut source, &guest, give_up)
            .await?;
        if !matches!(arrival, Arrival::Served) {
            when = "after a failed migration";
            if matches!(arrival, Arrival::Cancelled) || self.may_lose_local_files() {
                target.lifecycle.apply(Event::GuestDisconnects);
                std::mem::swap(&mut source, &mut target);
                arrival = self.come_back(&mut target, &mut source, &guest).await?;
            }
        }
        let (winner, mut loser) = (target, source);
        if let Arrival::Refused(cause) = arrival {
            if !(source_dies && self.may_lose_local_files()) {
                return Err(format!("{when}: the guest was refused: {cause}"));
            }
            return self.boot_afresh([winner, loser]).await;
        }

        self.require_no_service(&mut loser, &guest).await?;
        self.detach(&mut loser).await?;
        loser.kill();
        let machine = winner.machine;
        let (volume, disk) = winner.into_parts();
        if is_stale && volume.recognize(&saved, None).is_ok() {
            return Err(format!("{when}: a guest that was saved earlier is served"));
        }
        let mut daemon = Daemon {
            guest: SimGuest::new(&volume, &disk),
            commands: JoinSet::new(),
            resumed_offline: super::daemon::is_offline(&volume),
            volume,
            disk,
            machine,
        };
        (self.verify(&mut daemon, Promise::Acknowledged, when)).await?;
        Ok(daemon)
    }

    /// Whether a fault may take the marks or the note by which a restarted daemon knows its guest.
    fn may_lose_local_files(&self) -> bool {
        let mut machines = self.machines.iter();
        self.fault_rate > 0.0 || machines.any(|it| it.lock().full_until.is_some())
    }

    /// Starts the guest's queues at `node`, as often as QEMU would, while dead daemons restart.
    async fn arrive(
        &self,
        node: &mut Node,
        other: &mut Node,
        guest: &Guest,
        give_up: Option<Duration>,
    ) -> Check<Arrival> {
        let since = Instant::now();
        while give_up.is_none_or(|limit| since.elapsed() < limit) {
            self.tick(since, node).await?;
            self.revive(other).await;
            match node.start(guest) {
                // The daemon dies just after it has let the guest in.
                Start::Now if node.is_doomed() => node.die_after(0),
                Start::Now => return Ok(Arrival::Served),
                Start::Later => {}
                Start::Never(_) if node.is_doomed() => node.die_after(0),
                Start::Never(cause) => return Ok(Arrival::Refused(cause)),
            }
        }
        Ok(Arrival::Cancelled)
    }

    /// The guest goes on at its source. If the destination is in the way for long, it is detached,
    /// as libvirt's hook does.
    async fn come_back(
        &self,
        source: &mut Node,
        target: &mut Node,
        guest: &Guest,
    ) -> Check<Arrival> {
        let patience = Some(2 * LATEST_LANDING);
        match self.arrive(source, target, guest, patience).await? {
            Arrival::Cancelled => {}
            arrival => return Ok(arrival),
        }
        self.detach(target).await?;
        self.arrive(source, target, guest, None).await
    }

    async fn require_no_service(&self, node: &mut Node, guest: &Guest) -> Check {
        let since = Instant::now();
        let limit = some_time(Duration::from_secs(4));
        while since.elapsed() < limit {
            self.tick(since, node).await?;
            if node.start(guest) == Start::Now {
                return Err("two hosts serve the guest".into());
            }
        }
        node.lifecycle.apply(Event::GuestDisconnects);
        Ok(())
    }

    async fn detach(&self, node: &mut Node) -> Check {
        let since = Instant::now();
        loop {
            self.tick(since, node).await?;
            match node.detach() {
                State::Closed(Err(_)) if node.is_dead() => {}
                State::Closed(Err(error)) if !self.may_lose_local_files() => {
                    return Err(format!("a detach after a migration failed: {error}"));
                }
                State::Closed(_) => return Ok(()),
                _ => {}
            }
        }
    }

    /// A guest that was refused is booted again, and must still find every write.
    async fn boot_afresh(&mut self, mut nodes: [Node; 2]) -> Check<Daemon> {
        const WHEN: &str = "after a migration whose guest was refused";
        for node in &mut nodes {
            sleep(LATEST_LANDING).await;
            self.detach(node).await?;
        }
        let [first, second] = nodes.map(Node::kill);
        let mut daemon = match self.open(first, ATTACH).await? {
            Ok(daemon) => daemon,
            Err(_) => {
                return self
                    .start(second, ATTACH, Promise::Acknowledged, WHEN)
                    .await;
            }
        };
        (self.verify(&mut daemon, Promise::Acknowledged, WHEN)).await?;
        Ok(daemon)
    }

    async fn tick(&self, since: Instant, node: &mut Node) -> Check {
        self.weather.relent(since.elapsed());
        if since.elapsed() > PATIENCE {
            return Err(format!(
                "a migration is stuck in {:?}",
                node.lifecycle.state()
            ));
        }
        sleep(some_time(POLL).max(since.elapsed() / 20)).await;
        self.revive(node).await;
        Ok(())
    }
}
