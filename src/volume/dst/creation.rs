//! Making the run's volume by attaching it, under a guest that writes from the first moment.

use std::sync::Arc;

use tokio::task::JoinSet;
use tokio::time::sleep;

use super::audit::{VOLUME, name};
use super::daemon::{self, ATTACH, Daemon};
use super::disk::SimDisk;
use super::guest::{Guest, Outcome};
use super::model::{History, Promise, SECTOR_BYTES, SECTORS};
use super::process::Process;
use super::store::{Bucket, LATEST_LANDING, SimStore};
use super::world::World;
use super::{Check, chance};
use crate::catalog::{Base, Draft};
use crate::format::StreamId;
use crate::volume::Volume;

impl World {
    /// Tries until the volume exists. A try that leaves no volume must have acknowledged no write.
    pub async fn create_by_attaching(&mut self, base: &Base) -> Check<Daemon> {
        let contents = self.ledger.history.current.clone();
        loop {
            *self.weather.fault_rate.lock() = self.fault_rate;
            let lifetime = chance(0.4).then(|| fastrand::u32(1..120));
            if let Some(daemon) = self.try_creating(base, lifetime).await? {
                self.weather.count("created by attaching", 1);
                return Ok(daemon);
            }
            sleep(2 * LATEST_LANDING).await;
            let (store, volume) = (SimStore::of_copy(&self.bucket), name(VOLUME));
            if let Some(record) = store.names().find_volume(&volume).await.unwrap() {
                self.record = record;
                let when = "after a creation that was cut short";
                return self.start(0, ATTACH, Promise::Acknowledged, when).await;
            }
            (self.ledger.recover(contents.clone(), Promise::Acknowledged))
                .map_err(|broken| format!("in a volume that never came to exist: {broken}"))?;
            self.weather.count("creation came to nothing", 1);
        }
    }

    /// `None` if the daemon has failed, or was to die after `lifetime` calls.
    async fn try_creating(&mut self, base: &Base, lifetime: Option<u32>) -> Check<Option<Daemon>> {
        let process = Process::new(&self.weather);
        (lifetime.into_iter()).for_each(|calls| process.die_after(calls));
        let disk = SimDisk::new(&self.machines[0], &process);
        let create = async {
            let host = daemon::boot(&disk, &self.bucket, self.tuning)?;
            let draft = Draft::new(&host.catalog, &name(VOLUME), base, StreamId::random()).await?;
            Volume::create(&host, &draft, host.fetcher.client(), false).await
        };
        let mut served = None;
        if let Some(Ok(volume)) = process.finish(Box::pin(create)).await? {
            let mut guest = Guest::new(&volume, &disk);
            let outcome = guest.round(&mut self.ledger.history).await?;
            let created = process.finish(volume.created()).await?;
            if let (Outcome::Failed(error), Some(Ok(()))) = (&outcome, &created) {
                return Err(format!("the guest of a new volume got an error: {error}"));
            }
            if lifetime.is_none() && matches!(created, Some(Ok(()))) {
                self.record = volume.record().clone();
                served = Some(Daemon {
                    guest,
                    commands: JoinSet::new(),
                    volume,
                    disk: disk.clone(),
                    machine: 0,
                    resumed_offline: false,
                });
            } else {
                disk.kill();
            }
        } else {
            disk.kill();
        }
        Ok(served)
    }
}

#[tokio::test(start_paused = true)]
async fn only_an_ephemeral_volume_answers_a_flush_without_a_sync() {
    for id in [StreamId::random(), StreamId::ephemeral()] {
        let disk = SimDisk::new(&Arc::default(), &Process::new(&Arc::default()));
        let mut tuning = daemon::some_tuning();
        tuning.batch_bytes = tuning.log_bytes;
        tuning.least_map_bytes = 1 << 20;
        let host = daemon::boot(&disk, &Bucket::named("the store"), tuning).unwrap();
        let size = (SECTORS * SECTOR_BYTES) as u64;
        let (volume, base) = (name(VOLUME), Base::Blank { size });
        let draft = Draft::new(&host.catalog, &volume, &base, id).await.unwrap();
        let volume = Volume::create(&host, &draft, host.fetcher.client(), false);
        let volume = volume.await.unwrap();
        let (mut guest, mut history) = (Guest::new(&volume, &disk), History::new(vec![0; SECTORS]));
        assert_eq!(guest.round(&mut history).await, Ok(Outcome::Completed));
        guest.flush_all(&mut history).await.unwrap();
        let log = volume.disk.log().unwrap();
        assert_eq!(log.durable() < log.written(), id.is_ephemeral());
    }
}
