//! One run: a volume, two hosts, and a random series of things that befall them.

use std::sync::Arc;
use std::time::Duration;

use jiff::SignedDuration;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::admin::Report;
use super::audit::{Ledger, VOLUME, name};
use super::daemon::{ATTACH, Daemon, some_tuning};
use super::events::Events;
use super::machine::Machine;
use super::model::{self, Promise, SECTOR_BYTES, SECTORS};
use super::process::{Process, Weather};
use super::store::{Bucket, LATEST_LANDING, SimStore};
use super::{Check, Sabotage, chance, some_time};
use crate::catalog::{self, Base, Catalog, Draft, EncodedFrame, ImageWriter, Source, keys};
use crate::format::record::VolumeRecord;
use crate::format::{FRAME_BYTES, Name, StreamId};
use crate::volume::Tuning;

const STEPS: usize = 24;
const FIRST_SECTORS: usize = SECTORS * 3 / 4;

pub struct World {
    pub weather: Arc<Weather>,
    /// The weather's fault rate, except while a step needs calm.
    pub fault_rate: f64,
    pub bucket: Arc<Mutex<Bucket>>,
    pub replica: Arc<Mutex<Bucket>>,
    /// Shared with the one replicator that is running, if any.
    pub replicating: Arc<()>,
    pub outsiders: JoinSet<Check<Report>>,
    pub record: VolumeRecord,
    /// What the volume is to start as, if its first attach creates it.
    uncreated: Option<Base>,
    pub ledger: Ledger,
    pub machines: [Arc<Mutex<Machine>>; 2],
    pub tuning: Tuning,
}

/// Imports an image with a hole in it, and returns its contents.
async fn import(catalog: &Catalog, image: &Name) -> model::Contents {
    let mut writer = ImageWriter::begin(catalog, image).await.unwrap();
    let (mut contents, per_frame) = (vec![0; SECTORS], FRAME_BYTES / SECTOR_BYTES);
    for (frame, stamp) in [(0, 1), (2, 2)] {
        let sectors = frame * per_frame..(frame + 1) * per_frame;
        contents[sectors.clone()].fill(stamp);
        let frame = EncodedFrame::new(frame as u64, &model::bytes(stamp, sectors));
        writer.push(frame).await.unwrap();
    }
    let size = (FIRST_SECTORS * SECTOR_BYTES) as u64;
    writer
        .seal(size, Default::default(), Default::default(), None)
        .await
        .unwrap();
    contents
}

impl World {
    pub async fn new(sabotage: Option<Sabotage>) -> Self {
        let weather = Arc::new(Weather {
            sabotage,
            ..Weather::default()
        });
        let bucket = Bucket::named("the store");
        let catalog = SimStore::direct(&bucket);
        let size = (FIRST_SECTORS * SECTOR_BYTES) as u64;
        let (base, contents) = if chance(0.5) {
            let from = Source::Image(name("image"));
            let contents = import(&catalog, &name("image")).await;
            (Base::Clone { from, size: None }, contents)
        } else {
            (Base::Blank { size }, vec![0; SECTORS])
        };
        let (volume, by_attaching) = (name(VOLUME), chance(0.5));
        let record = if by_attaching {
            let draft = Draft::new(&catalog, &volume, &base, StreamId::random());
            draft.await.unwrap().record
        } else {
            let created = catalog::create_volume(&catalog, &volume, &base);
            created.await.unwrap()
        };
        Self {
            weather,
            fault_rate: [0.0, 0.005, 0.02, 0.04][fastrand::usize(..4)],
            bucket,
            replica: Bucket::named("the replica"),
            replicating: Arc::default(),
            outsiders: JoinSet::new(),
            record,
            uncreated: by_attaching.then_some(base),
            ledger: Ledger::new(contents, size),
            machines: Default::default(),
            tuning: some_tuning(),
        }
    }

    pub async fn run(mut self) -> Check<Events> {
        let since = Instant::now();
        let mut daemon = match self.uncreated.take() {
            Some(base) => self.create_by_attaching(&base).await?,
            None => self.start(0, ATTACH, Promise::None, "at first").await?,
        };
        for _ in 0..STEPS {
            *self.weather.fault_rate.lock() = self.fault_rate;
            match fastrand::u32(..100) {
                0..25 => self.work(&mut daemon, 1..12).await?,
                25..27 => daemon = self.rename(daemon).await?,
                27..29 => self.damage_record(&mut daemon).await?,
                29..33 => daemon = self.migrate(daemon).await?,
                33..47 => self.order(&mut daemon),
                47..57 => self.start_outsider(),
                57..62 => sleep(some_time(Duration::from_secs(90))).await,
                62..67 => self.obstruct(daemon.machine),
                67 => self.lapse_leases(),
                68..80 => daemon = self.crash(daemon).await?,
                80..84 => daemon = self.take_over(daemon).await?,
                84..87 => daemon = self.relocate(daemon).await?,
                87..90 => daemon = self.restart_in_outage(daemon).await?,
                90..92 => daemon = self.land_epochs_late(daemon).await?,
                92..97 => daemon = self.damage_state_directory(daemon).await?,
                97 => daemon = self.restore_store(daemon).await?,
                98 => daemon = self.copy_state_directory(daemon).await?,
                _ => daemon = self.visit_second_store(daemon).await?,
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

    pub async fn work(&mut self, daemon: &mut Daemon, rounds: std::ops::Range<usize>) -> Check {
        daemon
            .work(&mut self.ledger.history, fastrand::usize(rounds))
            .await
    }

    pub fn order(&mut self, daemon: &mut Daemon) {
        let command = self.command(&daemon.volume, self.ledger.history.rounds.len());
        daemon.commands.spawn(command);
    }

    /// Takes note of the commands that have finished. A dead daemon's answers reached nobody.
    async fn gather(&mut self, daemon: &mut Daemon) -> Check {
        while !daemon.disk.process.is_dead()
            && let Some(done) =
                (daemon.commands.try_join_next()).or_else(|| self.outsiders.try_join_next())
        {
            self.note(done.unwrap()?).await?;
        }
        Ok(())
    }

    pub async fn finish_commands(&mut self, daemon: &mut Daemon) -> Check {
        while let Some(done) = daemon.commands.join_next().await {
            self.note(done.unwrap()?).await?;
        }
        Ok(())
    }

    pub async fn finish_outsiders(&mut self) -> Check {
        while let Some(done) = self.outsiders.join_next().await {
            self.note(done.unwrap()?).await?;
        }
        Ok(())
    }

    pub async fn sync(&mut self, daemon: &Daemon) -> Check {
        let synced = daemon.disk.process.finish(daemon.volume.sync()).await?;
        synced
            .unwrap()
            .map_err(|error| format!("a sync failed: {error}"))?;
        self.ledger.history.promise(usize::MAX, Promise::Stored);
        Ok(())
    }

    /// Stops all faults until the next step, so that whatever goes wrong has one cause.
    pub fn calm(&self) {
        *self.weather.fault_rate.lock() = 0.0;
        self.bucket.lock().down_until = None;
        for machine in &self.machines {
            let until = &mut machine.lock().full_until;
            *until = until.map(|_| Instant::now());
        }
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

    /// To the store, it is as if every host had been suspended for two hours.
    fn lapse_leases(&mut self) {
        self.bucket.lock().clock.step(SignedDuration::from_hours(2));
        self.weather.count("every lease lapsed", 1);
    }

    /// Ends the faults, and checks that everything can be removed, down to the last object.
    async fn wind_up(&mut self, daemon: Daemon) -> Check {
        self.calm();
        self.finish_outsiders().await?;
        sleep(LATEST_LANDING).await;
        let daemon = self.relocate(daemon).await?;
        self.audit().await?;

        // As if the clones were removed, and the leases that faults left behind had expired.
        let holds = keys::holds(self.record.id);
        (self.bucket.lock().objects).retain(|key, _| !key.starts_with(&holds));
        let clean = async {
            let catalog = SimStore::catalog(&self.bucket, &Process::new(&self.weather));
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
        daemon.kill();
        self.require_no_garbage().await
    }
}
