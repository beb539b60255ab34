//! The ways in which one daemon ends and the next begins.

use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::admin::Report;
use super::daemon::{self, ATTACH, Daemon, FORCE, RESUME};
use super::disk::SimDisk;
use super::guest::Guest;
use super::model::Promise;
use super::process::{PATIENCE, Process};
use super::world::World;
use super::{Check, chance, some_time};
use crate::volume::{Error, OpenOptions};

impl World {
    /// Starts one daemon, which dies after `lifetime` calls if that is given. `None` if it died.
    pub async fn launch(
        &self,
        machine: usize,
        options: OpenOptions,
        lifetime: Option<u32>,
    ) -> Check<Option<Result<Daemon, Error>>> {
        let process = Process::new(&self.weather);
        lifetime
            .into_iter()
            .for_each(|calls| process.die_after(calls));
        let disk = SimDisk::new(&self.machines[machine], &process);
        let open = async {
            let host = daemon::boot(&disk, &self.bucket, self.tuning)?;
            let (volume, resumed_offline) = daemon::open(&host, &self.record, options).await?;
            Ok(Daemon {
                guest: Guest::new(&volume, &disk),
                commands: JoinSet::new(),
                volume,
                disk: disk.clone(),
                machine,
                resumed_offline,
            })
        };
        let outcome = process.finish(Box::pin(open)).await?;
        if !matches!(outcome, Some(Ok(_))) {
            disk.kill();
        }
        Ok(outcome)
    }

    /// Starts daemons, of which some crash, until one has the volume open or is refused it.
    pub async fn open(&self, machine: usize, options: OpenOptions) -> Check<Result<Daemon, Error>> {
        let (since, mut cause) = (Instant::now(), String::new());
        while since.elapsed() < PATIENCE {
            self.weather.relent(since.elapsed());
            let lifetime = chance(0.15).then(|| fastrand::u32(1..120));
            match self.launch(machine, options, lifetime).await? {
                Some(Ok(daemon)) if lifetime.is_some() => _ = daemon.kill(),
                Some(Err(error)) if error.may_pass() => {
                    cause = error.to_string();
                    sleep(Duration::from_secs(1)).await;
                }
                Some(outcome) => return Ok(outcome),
                None => self.weather.count("crash while opening", 1),
            }
        }
        Err(format!("the volume never opened: {cause}"))
    }

    /// Checks that a new daemon has kept the writes with this promise. Returns how many whole
    /// rounds it has.
    pub async fn verify(
        &mut self,
        daemon: &mut Daemon,
        kept: Promise,
        when: &'static str,
    ) -> Check<usize> {
        let check = async {
            let found = daemon.guest.read_everything().await?.unwrap();
            let rounds = self.ledger.recover(found, kept)?;
            if daemon.resumed_offline {
                self.sync(daemon).await?;
                self.weather.count("reconnected after an offline resume", 1);
            }
            if daemon.volume.size() < self.ledger.size {
                return Err("the volume has shrunk".to_owned());
            }
            Ok(rounds)
        };
        let rounds = check.await.map_err(|broken| format!("{when}: {broken}"))?;
        self.weather.count(when, 1);
        Ok(rounds)
    }

    /// Opens the volume, which must not be refused, and verifies it.
    pub async fn start(
        &mut self,
        machine: usize,
        options: OpenOptions,
        kept: Promise,
        when: &'static str,
    ) -> Check<Daemon> {
        let opened = self.open(machine, options).await?;
        let mut daemon = opened.map_err(|error| format!("{when}: {error}"))?;
        self.verify(&mut daemon, kept, when).await?;
        Ok(daemon)
    }

    /// Kills the daemon at some step of whatever it is doing, and perhaps more than the daemon.
    pub async fn crash(&mut self, mut daemon: Daemon) -> Check<Daemon> {
        if chance(0.5) {
            self.order(&mut daemon);
        }
        daemon.disk.process.die_after(fastrand::u32(1..150));
        self.work(&mut daemon, 0..8).await?;
        sleep(some_time(Duration::from_secs(3))).await;
        let machine = daemon.kill();
        let again = if chance(0.5) { RESUME } else { ATTACH };
        let (options, kept, when) = match fastrand::u32(..5) {
            0..2 => (again, Promise::Acknowledged, "after a daemon crash"),
            2..4 => {
                self.machines[machine].lock().cut_power();
                (again, Promise::Flushed, "after a power cut")
            }
            _ => {
                self.machines[machine] = Default::default();
                (FORCE, Promise::Stored, "after the loss of the host")
            }
        };
        self.start(machine, options, kept, when).await
    }

    /// Pauses the daemon at some step, forces the volume onto the other host, collects there, and
    /// then lets the old daemon carry on where it was.
    pub async fn take_over(&mut self, mut stale: Daemon) -> Check<Daemon> {
        const WHEN: &str = "after a takeover";
        self.order(&mut stale);
        stale.disk.process.pause_after(fastrand::u32(1..60));
        self.work(&mut stale, 0..8).await?;
        sleep(some_time(Duration::from_secs(3))).await;
        stale.disk.process.pause_after(0);
        let mut stale_history = self.ledger.history.clone();
        let opened = self.open(1 - stale.machine, FORCE).await?;
        let mut daemon = opened.map_err(|error| format!("{WHEN}: {error}"))?;
        let inherited = self.verify(&mut daemon, Promise::Stored, WHEN).await?;
        self.work(&mut daemon, 0..12).await?;
        // Faults may stop it; it is the deletes that matter here.
        drop(daemon.volume.collect().await);

        stale.disk.process.wake();
        while let Some(done) = stale.commands.join_next().await {
            match done.unwrap() {
                Ok(Report::Synced { rounds } | Report::SnapshotMade { rounds, .. })
                    if rounds > inherited =>
                {
                    return Err("a stale writer reported lost writes as stored".into());
                }
                Ok(report) => {
                    (self.note(report).await).map_err(|broken| format!("stale writer: {broken}"))?
                }
                // It may well find that the new owner has deleted something.
                Err(_) => {}
            }
        }
        stale.guest.abandon_round();
        // What its guest reads is no longer promised.
        drop(stale.guest.round(&mut stale_history).await);
        match stale.volume.sync().await {
            Err(error) if error.is_fenced() => self.weather.count("stale writer fenced", 1),
            other => return Err(format!("a stale writer's sync gave {other:?}")),
        }
        if !(stale.volume.stats().stopped).is_some_and(|why| why.is_fenced()) {
            return Err("a stale writer still takes writes".into());
        }
        stale.kill();
        self.audit().await?;
        Ok(daemon)
    }

    /// Detaches in good order, and attaches on the other host.
    pub async fn relocate(&mut self, mut daemon: Daemon) -> Check<Daemon> {
        self.finish_commands(&mut daemon).await?;
        daemon.guest.disconnect();
        let closed = daemon.disk.process.finish(daemon.volume.close()).await?;
        closed
            .unwrap()
            .map_err(|error| format!("detaching failed: {error}"))?;
        self.ledger.history.promise(usize::MAX, Promise::Stored);
        let other = 1 - daemon.kill();
        self.start(other, ATTACH, Promise::None, "after a move")
            .await
    }
}
