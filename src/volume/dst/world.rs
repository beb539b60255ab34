//! One run: a volume, two hosts, and a random series of things that befall them.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::admin::Report;
use super::audit::{Ledger, VOLUME, name};
use super::disk::{Machine, SimDisk};
use super::guest::{Guest, Outcome, PATIENCE};
use super::model::{self, Promise, SECTOR_BYTES, SECTORS};
use super::process::{Process, Weather};
use super::store::{Bucket, LATEST_LANDING, SimStore};
use super::{Check, Events, Sabotage, chance, some_time};
use crate::cache::{Cache, Fetcher};
use crate::catalog::{self, Base, Catalog, EncodedFrame, ImageWriter, Source, keys};
use crate::format::record::VolumeRecord;
use crate::format::{FRAME_BYTES, Name};
use crate::uring::IoMode;
use crate::volume::{Error, Host, OpenOptions, Tuning, Volume};

/// A hundred seeds that do not reach each of these test less than they claim to.
pub const EXPECTED_EVENTS: &[&str] = &[
    "after a daemon crash",
    "after a power cut",
    "after the loss of the host",
    "after a takeover",
    "after a move",
    "crash while opening",
    "store outage",
    "full disk",
    "failed sync",
    "503",
    "cut-off body",
    "flipped bit",
    "write landed late",
    "write overtaken",
    "write landed and timed out",
    "create-only write retried",
    "stale writer fenced",
    "bytes collected",
    "objects merged",
    "bytes rewritten",
    "objects deleted",
    "snapshot",
    "clone",
    "resize",
    "outside read",
    "replica opened",
];

const STEPS: usize = 24;
const FIRST_SECTORS: usize = SECTORS * 3 / 4;

/// A running daemon with its guest.
struct Daemon {
    guest: Guest,
    commands: JoinSet<Check<Report>>,
    volume: Arc<Volume>,
    process: Arc<Process>,
    machine: usize,
}

pub struct World {
    pub weather: Arc<Weather>,
    pub bucket: Arc<Mutex<Bucket>>,
    pub replica: Arc<Mutex<Bucket>>,
    /// Shared with the one replicator that is running, if any.
    pub replicating: Arc<()>,
    pub outsiders: JoinSet<Check<Report>>,
    pub record: VolumeRecord,
    pub ledger: Ledger,
    machines: [Arc<Mutex<Machine>>; 2],
    tuning: Tuning,
}

/// `None` if the process dies first.
pub async fn unless_dead<T>(process: &Process, work: impl Future<Output = T>) -> Check<Option<T>> {
    let (since, mut work) = (Instant::now(), std::pin::pin!(work));
    while !process.is_dead() {
        if let Ok(done) = tokio::time::timeout(Duration::from_secs(1), &mut work).await {
            return Ok((!process.is_dead()).then_some(done));
        }
        if since.elapsed() > PATIENCE {
            return Err("an operation never ended".into());
        }
    }
    Ok(None)
}

/// Imports an image with a hole in it, and returns its contents.
async fn import(catalog: &Catalog, image: &Name) -> model::Contents {
    let mut writer = ImageWriter::begin(catalog, image).await.unwrap();
    let (mut contents, per_frame) = (vec![0; SECTORS], FRAME_BYTES / SECTOR_BYTES);
    for (frame, stamp) in [(0, 1), (2, 2)] {
        let sectors = frame * per_frame..(frame + 1) * per_frame;
        contents[sectors.clone()].fill(stamp);
        let data: Vec<_> = sectors
            .map(|sector| model::sector_bytes(stamp, sector))
            .collect();
        writer
            .push(EncodedFrame::new(frame as u64, &data.concat()))
            .await
            .unwrap();
    }
    let size = (FIRST_SECTORS * SECTOR_BYTES) as u64;
    writer.seal(size, Default::default(), None).await.unwrap();
    contents
}

impl World {
    pub async fn new(sabotage: Option<Sabotage>) -> Self {
        let weather = Arc::new(Weather {
            sabotage,
            ..Weather::default()
        });
        let bucket = Arc::default();
        let catalog = SimStore::catalog(&bucket, &Process::new(&weather));
        let size = (FIRST_SECTORS * SECTOR_BYTES) as u64;
        let (base, contents) = if chance(0.5) {
            let from = Source::Image(name("image"));
            (
                Base::Clone { from, size: None },
                import(&catalog, &name("image")).await,
            )
        } else {
            (Base::Blank { size }, vec![0; SECTORS])
        };
        let record = catalog::create_volume(&catalog, &name(VOLUME), &base)
            .await
            .unwrap();
        *weather.fault_rate.lock() = [0.0, 0.005, 0.02, 0.04][fastrand::usize(..4)];
        let segment_bytes = 64 << fastrand::u32(10..12);
        Self {
            weather,
            bucket,
            replica: Arc::default(),
            replicating: Arc::default(),
            outsiders: JoinSet::new(),
            record,
            ledger: Ledger::new(contents, size),
            machines: Default::default(),
            tuning: Tuning {
                log_bytes: segment_bytes * fastrand::u64(3..8),
                log_mode: IoMode::Buffered,
                segment_bytes,
                batch_bytes: fastrand::u64(16..128) << 10,
                batch_age: Duration::from_secs(5),
                checkpoint_objects: fastrand::u64(1..8),
                map_bytes_per_gib: 0,
                least_map_bytes: [1000, 1500, 2500, 1 << 20][fastrand::usize(..4)],
            },
        }
    }

    pub async fn run(mut self) -> Check<Events> {
        let since = Instant::now();
        let (mut daemon, _) = self
            .start(0, OpenOptions::default(), Promise::None, "at first")
            .await?;
        for _ in 0..STEPS {
            match fastrand::u32(..20) {
                0..8 => _ = self.work(&mut daemon, fastrand::usize(1..12)).await?,
                8..11 => self.order(&mut daemon),
                11..13 => self.start_outsider(),
                13 => sleep(some_time(Duration::from_secs(90))).await,
                14 => self.obstruct(daemon.machine),
                15..18 => daemon = self.crash(daemon).await?,
                18 => daemon = self.take_over(daemon).await?,
                _ => daemon = self.relocate(daemon).await?,
            }
            self.gather(&mut daemon).await?;
            if chance(0.15) {
                self.audit().await?;
            }
        }
        self.wind_up(daemon).await?;
        self.weather
            .count("milliseconds", since.elapsed().as_millis() as u64);
        Ok(self.weather.events.lock().clone())
    }

    fn order(&mut self, daemon: &mut Daemon) {
        let command = self.command(&daemon.volume, self.ledger.history.rounds.len());
        daemon.commands.spawn(command);
    }

    /// Takes note of the commands that have finished. A dead daemon's answers reached nobody.
    async fn gather(&mut self, daemon: &mut Daemon) -> Check {
        while !daemon.process.is_dead()
            && let Some(done) =
                (daemon.commands.try_join_next()).or_else(|| self.outsiders.try_join_next())
        {
            self.note(done.unwrap()?).await?;
        }
        Ok(())
    }

    /// Runs the guest, whom no fault may give an error. False if its daemon died or paused.
    async fn work(&mut self, daemon: &mut Daemon, rounds: usize) -> Check<bool> {
        for _ in 0..rounds {
            match daemon.guest.round(&mut self.ledger.history).await? {
                Outcome::Completed => sleep(some_time(Duration::from_millis(300))).await,
                Outcome::Interrupted => return Ok(false),
                Outcome::Failed(error) => return Err(format!("the guest got an error: {error}")),
            }
        }
        Ok(true)
    }

    fn obstruct(&self, machine: usize) {
        let until = Some(Instant::now() + some_time(Duration::from_secs(3)) * 10);
        if chance(0.5) {
            self.bucket.lock().down_until = until;
            self.weather.count("store outage", 1);
        } else {
            self.machines[machine].lock().full_until = until;
            self.weather.count("full disk", 1);
        }
    }

    fn boot(&self, machine: usize, process: &Arc<Process>) -> Result<(Arc<Host>, SimDisk), Error> {
        let (disk, state_dir) = (
            SimDisk::new(&self.machines[machine], process),
            Path::new("/state"),
        );
        let folder = state_dir.join("cache");
        let cache = Cache::open(&disk, &folder, 8 * FRAME_BYTES as u64, IoMode::Buffered);
        let catalog = SimStore::catalog(&self.bucket, process);
        let fetcher = Fetcher::new(catalog.clone(), cache.map_err(Error::local(&folder))?);
        let host = Host::new(
            catalog,
            Arc::new(disk.clone()),
            state_dir,
            fetcher,
            self.tuning,
        )?;
        Ok((host, disk))
    }

    /// Starts daemons until one has the volume open, and checks that it has kept the writes with
    /// this promise. Returns the whole rounds that it has.
    async fn start(
        &mut self,
        machine: usize,
        options: OpenOptions,
        kept: Promise,
        when: &'static str,
    ) -> Check<(Daemon, usize)> {
        loop {
            let process = Process::new(&self.weather);
            let doomed = chance(0.15);
            if doomed {
                process.die_after(fastrand::u32(1..120));
            }
            let open = async {
                let (host, disk) = self.boot(machine, &process)?;
                let volume =
                    Volume::open(&host, &self.record, host.fetcher.client(), options).await?;
                Ok::<_, Error>((Guest::new(&volume, &disk, &process), volume))
            };
            match unless_dead(&process, open).await? {
                Some(Ok((mut guest, volume))) if !doomed => {
                    let found = guest.read_everything().await?.unwrap();
                    let rounds = self.ledger.recover(found, kept);
                    let rounds = rounds.map_err(|broken| format!("{when}: {broken}"))?;
                    if volume.size() < self.ledger.size {
                        return Err(format!("{when}: the volume has shrunk"));
                    }
                    self.weather.count(when, 1);
                    let commands = JoinSet::new();
                    return Ok((
                        Daemon {
                            guest,
                            commands,
                            volume,
                            process,
                            machine,
                        },
                        rounds,
                    ));
                }

                Some(Err(error)) if !error.may_pass() => return Err(format!("{when}: {error}")),
                Some(Err(_)) => sleep(Duration::from_secs(1)).await,
                _ => self.weather.count("crash while opening", 1),
            }
            process.die_after(0);
            self.machines[machine].lock().process_died();
        }
    }

    fn kill(&self, daemon: Daemon) {
        let traffic = daemon.volume.stats().uploaded;
        self.weather.count("bytes collected", traffic.moved_bytes);
        self.weather.count("objects merged", traffic.merged_objects);
        self.weather
            .count("bytes rewritten", traffic.rewritten_bytes);
        self.weather
            .count("objects deleted", traffic.deleted_objects);
        daemon.process.die_after(0);
        self.machines[daemon.machine].lock().process_died();
    }

    /// Kills the daemon at some step of whatever it is doing, and perhaps more than the daemon.
    async fn crash(&mut self, mut daemon: Daemon) -> Check<Daemon> {
        if chance(0.5) {
            self.order(&mut daemon);
        }
        daemon.process.die_after(fastrand::u32(1..150));
        self.work(&mut daemon, fastrand::usize(..8)).await?;
        sleep(some_time(Duration::from_secs(3))).await;
        let machine = daemon.machine;
        self.kill(daemon);
        let mut options = OpenOptions {
            resume: chance(0.5),
            ..OpenOptions::default()
        };
        let (kept, when) = match fastrand::u32(..5) {
            0..2 => (Promise::Acknowledged, "after a daemon crash"),
            2..4 => {
                self.machines[machine].lock().cut_power();
                (Promise::Flushed, "after a power cut")
            }
            _ => {
                self.machines[machine] = Arc::default();
                (options.resume, options.force) = (false, true);
                (Promise::Stored, "after the loss of the host")
            }
        };
        Ok(self.start(machine, options, kept, when).await?.0)
    }

    /// Pauses the daemon at some step, forces the volume onto the other host, collects there, and
    /// then lets the old daemon carry on where it was.
    async fn take_over(&mut self, mut stale: Daemon) -> Check<Daemon> {
        self.order(&mut stale);
        stale.process.pause_after(fastrand::u32(1..60));
        self.work(&mut stale, fastrand::usize(..8)).await?;
        sleep(some_time(Duration::from_secs(3))).await;
        stale.process.pause_after(0);
        let mut stale_history = self.ledger.history.clone();
        let force = OpenOptions {
            force: true,
            ..OpenOptions::default()
        };
        let started = self.start(
            1 - stale.machine,
            force,
            Promise::Stored,
            "after a takeover",
        );
        let (mut daemon, inherited) = started.await?;
        self.work(&mut daemon, fastrand::usize(..12)).await?;
        // Faults may stop it; it is the deletes that matter here.
        drop(daemon.volume.collect().await);

        stale.process.wake();
        while let Some(done) = stale.commands.join_next().await {
            match done.unwrap() {
                Ok(Report::Synced { rounds } | Report::SnapshotMade { rounds, .. })
                    if rounds > inherited =>
                {
                    return Err("a stale writer reported lost writes as stored".into());
                }
                Ok(report) => self
                    .note(report)
                    .await
                    .map_err(|broken| format!("stale writer: {broken}"))?,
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
        if !stale
            .volume
            .stats()
            .stopped
            .is_some_and(|why| why.is_fenced())
        {
            return Err("a stale writer still takes writes".into());
        }
        self.kill(stale);
        self.audit().await?;
        Ok(daemon)
    }

    /// Detaches in good order, and attaches on the other host.
    async fn relocate(&mut self, mut daemon: Daemon) -> Check<Daemon> {
        while let Some(done) = daemon.commands.join_next().await {
            self.note(done.unwrap()?).await?;
        }
        daemon.guest.disconnect();
        let closed = unless_dead(&daemon.process, daemon.volume.close()).await?;
        closed
            .unwrap()
            .map_err(|error| format!("detaching failed: {error}"))?;
        self.ledger.history.promise(usize::MAX, Promise::Stored);
        let other = 1 - daemon.machine;
        self.kill(daemon);
        Ok(self
            .start(other, OpenOptions::default(), Promise::None, "after a move")
            .await?
            .0)
    }

    /// Ends the faults, and checks that everything can be removed, down to the last object.
    async fn wind_up(&mut self, daemon: Daemon) -> Check {
        *self.weather.fault_rate.lock() = 0.0;
        while let Some(done) = self.outsiders.join_next().await {
            self.note(done.unwrap()?).await?;
        }
        sleep(LATEST_LANDING).await;
        let daemon = self.relocate(daemon).await?;
        self.audit().await?;

        // An hour later, the leases that faults left behind would have expired.
        let holds = keys::holds(self.record.id);
        (self.bucket.lock().objects).retain(|key, _| !key.starts_with(&holds));
        let clean = async {
            let catalog = SimStore::catalog(&self.bucket, &daemon.process);
            for snapshot in catalog.names().manifest(&self.record).await?.snapshots {
                daemon.volume.remove_snapshot(&snapshot.name).await?;
            }
            daemon.volume.collect().await
        };
        let after = clean
            .await
            .map_err(|error| format!("cleaning up: {error}"))?;
        if after.live_bytes * 4 < after.total_bytes * 3 {
            return Err(format!("the collector stopped short: {after:?}"));
        }
        self.kill(daemon);
        self.require_no_garbage().await
    }
}
