//! What operators do beside the guest: commands to the daemon, and commands run on other hosts.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::audit::{VOLUME, contents_of, name};
use super::model::{self, Contents, SECTOR_BYTES, SECTORS};
use super::process::Process;
use super::store::SimStore;
use super::world::World;
use super::{Check, chance, some_time};
use crate::catalog::{self, Base, Replicator, Source, View};
use crate::format::{Name, Sector};
use crate::volume::{self, Volume};

/// What a command that succeeded has promised, or seen. Rounds count those before it began.
pub enum Report {
    Synced {
        rounds: usize,
    },
    SnapshotMade {
        name: Name,
        rounds: usize,
    },
    Grown,
    Cloned {
        name: Name,
        snapshot: Name,
    },
    Read(Contents),
    Replicated,
    Swept,
    Repaired,
    /// It promises nothing, or was stopped by a fault.
    Nothing,
}

/// A command may fail for a fault, a fence or a refusal, but it must never find damage.
fn outcome(result: Result<Report, impl Into<volume::Error>>) -> Check<Report> {
    match result.map_err(Into::into) {
        Ok(report) => Ok(report),
        Err(volume::Error::Catalog(error)) if error.is_damage() => Err(error.to_string()),
        Err(volume::Error::Catalog(error @ catalog::Error::Diverged(_))) => Err(error.to_string()),
        Err(error @ volume::Error::LogDamaged { .. }) => Err(error.to_string()),
        Err(_) => Ok(Report::Nothing),
    }
}

impl World {
    fn some_snapshot(&self) -> Option<Name> {
        fastrand::choice(self.ledger.snapshots.keys()).cloned()
    }

    /// A command for the daemon that serves `volume`.
    pub fn command(
        &mut self,
        volume: &Arc<Volume>,
        rounds: usize,
    ) -> impl Future<Output = Check<Report>> + use<> {
        let (volume, choice) = (Arc::clone(volume), fastrand::u32(..10));
        let (new, old) = (
            name(&format!("s{}", fastrand::u32(..))),
            self.some_snapshot(),
        );
        if let (8, Some(old)) = (choice, &old) {
            self.ledger.snapshots.get_mut(old).unwrap().must_exist = false;
        }
        async move {
            outcome(match (choice, old) {
                (0..3, _) => volume.sync().await.map(|()| Report::Synced { rounds }),
                (3..6, _) => volume.collect().await.map(|_| Report::Synced { rounds }),
                (8, Some(old)) => volume.remove_snapshot(&old).await.map(|()| Report::Nothing),
                (9, _) => {
                    let size = (SECTORS * SECTOR_BYTES) as u64;
                    volume.resize(size).await.map(|()| Report::Grown)
                }
                _ => {
                    let made = volume.create_snapshot(&new).await;
                    made.map(|_| Report::SnapshotMade { name: new, rounds })
                }
            })
        }
    }

    /// Starts a reader, a clone, a replication, a sweep or a repair on some other host.
    pub fn start_outsider(&mut self) {
        let process = Process::new(&self.weather);
        let catalog = SimStore::catalog(&self.bucket, &process);
        let source = Source::Volume(name(VOLUME));
        match (fastrand::u32(..8), self.some_snapshot()) {
            (0..2, Some(snapshot)) => self.outsiders.spawn(async move {
                let clone = name(&format!("c{}", fastrand::u32(..)));
                let from = Source::Snapshot(name(VOLUME), snapshot.clone());
                // A process that has seen the manifest holds the snapshot in another way.
                if chance(0.5) {
                    let _ = catalog.names().resolve(&from).await;
                }
                let made =
                    catalog::create_volume(&catalog, &clone, &Base::Clone { from, size: None })
                        .await;
                outcome(made.map(|_| Report::Cloned {
                    name: clone,
                    snapshot,
                }))
            }),
            (2, _) => self.outsiders.spawn(async move {
                outcome(
                    catalog::sweep_thoroughly(&catalog)
                        .await
                        .map(|_| Report::Swept),
                )
            }),
            (7, _) => self.outsiders.spawn(async move {
                (super::catalog::repair(&catalog).await).unwrap_or_else(|error| outcome(Err(error)))
            }),
            (3..5, _) if Arc::strong_count(&self.replicating) == 1 => {
                let (turn, replica) = (
                    Arc::clone(&self.replicating),
                    SimStore::catalog(&self.replica, &process),
                );
                if chance(0.3) {
                    process.die_after(fastrand::u32(1..300));
                }
                self.outsiders.spawn(async move {
                    let (_turn, mut replicator) =
                        (turn, Replicator::new(catalog, replica, source, drop));
                    let follow = async {
                        for _ in 0..fastrand::u32(1..4) {
                            replicator.pass().await?;
                        }
                        Ok::<_, catalog::Error>(Report::Replicated)
                    };
                    process
                        .finish(follow)
                        .await?
                        .map_or(Ok(Report::Nothing), outcome)
                })
            }
            _ => self.outsiders.spawn(async move {
                let view = match View::open(&catalog, &source).await {
                    Ok(view) => view,
                    Err(error) => return outcome(Err(error)),
                };
                sleep(some_time(Duration::from_secs(3)) * 10).await;
                let read = view.read(Sector(0)..Sector::containing(view.size)).await;
                view.close().await;
                match read {
                    Ok(data) => model::whole_disk(&data).map(Report::Read),
                    Err(error) => outcome(Err(error)),
                }
            }),
        };
    }

    /// Holds a finished command to its word.
    pub async fn note(&mut self, report: Report) -> Check {
        let event = match report {
            Report::Nothing => return Ok(()),
            Report::Synced { rounds } => {
                self.ledger.history.promise(rounds, model::Promise::Stored);
                "sync"
            }
            Report::SnapshotMade { name: made, rounds } => {
                self.ledger.history.promise(rounds, model::Promise::Stored);
                let source = Source::Snapshot(name(VOLUME), made.clone());
                let contents = contents_of(&SimStore::of_copy(&self.bucket), &source).await?;
                self.ledger.snapshot_made(made, contents, rounds)?;
                "snapshot"
            }
            Report::Grown => {
                self.ledger.size = (SECTORS * SECTOR_BYTES) as u64;
                "resize"
            }
            Report::Cloned { name, snapshot } => {
                let contents = self.ledger.snapshots[&snapshot].contents.clone();
                self.ledger.clones.insert(name, contents);
                "clone"
            }
            Report::Read(contents) => {
                self.ledger
                    .require_once_true("a reader's view", &contents)?;
                "outside read"
            }
            Report::Replicated => "replication",
            Report::Swept => "sweep",
            Report::Repaired => "repair",
        };
        self.weather.count(event, 1);
        Ok(())
    }
}
