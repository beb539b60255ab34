//! Copies that pass for the real thing: a store restored from a backup, a state directory on a
//! second machine, and a replica, whose stream has the same id.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::sleep;

use super::audit::{VOLUME, contents_of, name};
use super::daemon::{self, ATTACH, Daemon, FORCE, RESUME};
use super::disk::SimDisk;
use super::events::Events;
use super::model::{self, Promise, SECTOR_BYTES};
use super::process::Process;
use super::store::{Bucket, LATEST_LANDING, SimStore};
use super::world::World;
use super::{Check, STACK_BYTES, chance, simulate};
use crate::catalog::{
    self, Base, EncodedFrame, ImageWriter, Owner, Replicator, Source, Takeover, View,
};
use crate::format::record::HostId;
use crate::format::{Sector, Token};
use crate::volume::Error;

impl World {
    fn replicator(&self, to: &Arc<Mutex<Bucket>>) -> Replicator {
        let (from, to) = (SimStore::direct(&self.bucket), SimStore::direct(to));
        Replicator::new(from, to, Source::Volume(name(VOLUME)), drop)
    }

    /// Neither a guest that is still running nor a new one may be served.
    async fn require_divergence(&self, machine: usize, when: &str) -> Check {
        for options in [RESUME, ATTACH] {
            match self.open(machine, options).await? {
                Err(Error::Diverged { .. }) => {}
                Err(error) => return Err(format!("{when}: the wrong cause: {error}")),
                Ok(_) => return Err(format!("{when}: the volume was served without a word")),
            }
        }
        Ok(())
    }

    /// The store loses writes that it had reported as stored, and that a replica has.
    pub async fn restore_store(&mut self, mut daemon: Daemon) -> Check<Daemon> {
        const WHEN: &str = "after a restore of the store";
        self.finish_commands(&mut daemon).await?;
        self.finish_outsiders().await?;
        if !self.settle(&mut daemon).await? {
            return Ok(daemon);
        }
        let (backup, history) = (self.bucket.lock().back_up(), self.ledger.history.clone());
        if chance(0.5) {
            daemon = self
                .start(
                    daemon.kill(),
                    RESUME,
                    Promise::Acknowledged,
                    "after a daemon crash",
                )
                .await?;
        }
        self.work(&mut daemon, 1..4).await?;
        self.sync(&daemon).await?;
        self.settle(&mut daemon).await?;
        let machine = daemon.kill();
        sleep(LATEST_LANDING).await;
        let (second, source) = (
            Bucket::named("a second store"),
            Source::Volume(name(VOLUME)),
        );
        let mut follower = self.replicator(&second);
        follower.pass().await.map_err(|error| error.to_string())?;
        let copied = contents_of(&SimStore::of_copy(&second), &source).await?;

        self.bucket.lock().restore(backup);
        self.ledger.go_back(history);
        self.replica = Bucket::named("the replica");

        self.require_divergence(machine, WHEN).await?;
        let mut daemon = self.start(machine, FORCE, Promise::Stored, WHEN).await?;

        // The source now uses the same numbers again, and may overtake the replica.
        self.work(&mut daemon, 0..8).await?;
        self.sync(&daemon).await?;
        if chance(0.5) {
            follower = self.replicator(&second);
        }
        let outcome = follower.pass().await;
        let kept = contents_of(&SimStore::of_copy(&second), &source).await? == copied;
        if !kept || !matches!(outcome, Err(catalog::Error::Diverged(_))) {
            return Err(format!("a replica followed a restored source: {outcome:?}"));
        }
        self.weather.count("replica refused a restored source", 1);
        Ok(daemon)
    }

    /// The copy takes the volume without asking. The original must notice, and must not fence it.
    pub async fn copy_state_directory(&mut self, mut daemon: Daemon) -> Check<Daemon> {
        const WHEN: &str = "from a copied state directory";
        if !self.settle(&mut daemon).await? {
            return Ok(daemon);
        }
        let original = daemon.kill();
        let mut copy = self.machines[original].lock().clone();
        copy.cut_power();
        self.machines[1 - original] = Arc::new(copy.into());
        let mut daemon = self
            .start(1 - original, ATTACH, Promise::Flushed, WHEN)
            .await?;
        self.work(&mut daemon, 0..4).await?;
        self.require_divergence(original, WHEN).await?;
        self.sync(&daemon).await?;
        self.machines[original] = Arc::default();
        Ok(daemon)
    }

    /// While the daemon is down with a dirty log, its host opens or removes the volume's replica.
    pub async fn visit_second_store(&mut self, mut daemon: Daemon) -> Check<Daemon> {
        self.calm();
        self.work(&mut daemon, 1..4).await?;
        let (machine, second) = (daemon.kill(), Bucket::named("a second store"));
        self.replicator(&second)
            .pass()
            .await
            .map_err(|error| error.to_string())?;

        let disk = SimDisk::new(&self.machines[machine], &Process::new(&self.weather));
        let visit = async {
            let host = daemon::boot(&disk, &second, self.tuning)?;
            if chance(0.6) {
                let (volume, _) = daemon::open(&host, &self.record, FORCE).await?;
                if chance(0.5) {
                    return Ok(());
                }
                volume.close().await?;
            }
            match host.remove(&self.record.name, self.record.id, true).await {
                // It has snapshots.
                Err(Error::Catalog(catalog::Error::InUse { .. })) => Ok(()),
                removed => removed.map(drop),
            }
        };
        let visited = disk.process.finish(Box::pin(visit)).await?.unwrap();
        visited.map_err(|error| format!("in a second store: {error}"))?;
        disk.kill();
        self.start(
            machine,
            RESUME,
            Promise::Acknowledged,
            "after a visit to a second store",
        )
        .await
    }
}

/// A first copy is suspended after so many calls. Meanwhile the volume grows, and a second copy
/// runs to its end. False if the first ended before that.
async fn copy_twice(source: &Source, calls: u32) -> catalog::Result<bool> {
    const SECTOR: u64 = SECTOR_BYTES as u64;
    let (store, second) = (Bucket::named("the store"), Bucket::named("a second store"));
    let (from, to) = (SimStore::direct(&store), SimStore::direct(&second));
    let (data, image) = (model::bytes(1, 0..1), name("image"));
    let mut writer = ImageWriter::begin(&from, &image).await?;
    writer.push(EncodedFrame::new(0, &data)).await?;
    (writer.seal(SECTOR, Default::default(), Default::default(), None)).await?;
    let base = Base::Clone {
        from: Source::Image(image),
        size: None,
    };
    let volume = catalog::create_volume(&from, &name(VOLUME), &base).await?;

    let process = Process::new(&Arc::default());
    process.pause_after(calls);
    let slow = SimStore::catalog(&second, &process);
    let mut first = Replicator::new(from.clone(), slow, source.clone(), drop);
    let mut first = tokio::spawn(async move { first.pass().await });
    tokio::select! {
        biased;
        () = process.until(Process::is_paused) => {}
        done = &mut first => return done.unwrap().map(|_| false),
    }
    sleep(Duration::from_secs(45 * 60)).await;
    let host = HostId {
        id: Token::random(),
        name: "host".into(),
    };
    let owner = Owner::claim(&from, &volume, &host, Takeover::Never).await?;
    let grown = owner.commit(|manifest| {
        manifest.size = 2 * SECTOR;
        Ok(())
    });
    grown.await?;
    let mut again = Replicator::new(from.clone(), to.clone(), source.clone(), drop);
    again.pass().await?;
    process.wake();
    drop(first.await.unwrap());

    sleep(Duration::from_secs(2 * 3600)).await;
    catalog::sweep_thoroughly(&to).await?;
    let copy = View::open(&to, source).await?;
    assert_eq!(copy.read(Sector(0)..Sector(1)).await?, data);
    let size = View::open(&from, source).await?.size;
    assert_eq!(copy.size, size, "{source} went back, after {calls} calls");
    Ok(true)
}

#[test]
fn a_first_copy_that_wakes_after_a_second_has_ended_neither_deletes_nor_undoes_that() {
    let at_every_call = |source: Source| {
        simulate(0, async || {
            let mut calls = 1;
            while (Box::pin(copy_twice(&source, calls)).await)
                .map_err(|error| format!("{source}, after {calls} calls: {error}"))?
            {
                calls += 1;
            }
            Ok(Events::from([("calls", calls.into())]))
        })
    };
    let outcomes = [Source::Image(name("image")), Source::Volume(name(VOLUME))].map(|source| {
        let thread = std::thread::Builder::new().stack_size(STACK_BYTES);
        thread.spawn(move || at_every_call(source)).unwrap().join()
    });
    for outcome in outcomes {
        assert!(outcome.unwrap().unwrap()["calls"] > 20);
    }
}
