//! The commands that race.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::report::Report;
use super::scene::{BLANK, FIRST_STAMP, Holder, IMAGE, NEW, Need, OLD, SNAPSHOT, Scene};
use super::served::{Served, host, owner_of};
use super::store::{Client, Request};
use crate::catalog::{
    self, Base, Catalog, Error, Outcome, RepairOptions, Result, Source, Step, Takeover,
};
use crate::format::StreamId;
use crate::format::record::StreamKind;
use crate::volume::dst::audit::name;

/// A command, with the name of the volume that it makes or acts on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Command {
    Create(&'static str),
    CloneImage(&'static str),
    /// Makes [`NEW`] from the snapshot of [`OLD`].
    CloneSnapshot,
    /// Opens the volume, and stores a write.
    Attach(&'static str),
    /// The same, by force.
    Takeover(&'static str),
    /// Stores a write, and closes the volume.
    Detach(Holder),
    /// The same, with a write that leaves a dead object to delete.
    DetachAndPrune,
    /// Renames the volume to [`NEW`].
    Rename(Holder),
    Snapshot(Holder),
    /// Overwrites the snapshot's data, removes the snapshot and prunes.
    RemoveSnapshot,
    Remove(&'static str),
    ForceRemove(&'static str),
    RemoveImage,
    Repair,
    Sweep,
    /// A sweep before which two hours pass, while the other command is paused.
    LateSweep,
}

impl Command {
    pub fn needs(self) -> Vec<Need> {
        match self {
            Self::Create(OLD) | Self::Attach(OLD) | Self::Remove(OLD) | Self::ForceRemove(OLD) => {
                vec![Need::Volume]
            }
            Self::CloneImage(_) | Self::RemoveImage => vec![Need::Image],
            Self::CloneSnapshot => vec![Need::Volume, Need::Snapshot],
            Self::Takeover(OLD) | Self::DetachAndPrune => vec![Need::Owner(Holder::Current)],
            Self::Detach(holder) | Self::Rename(holder) | Self::Snapshot(holder) => {
                vec![Need::Owner(holder)]
            }
            Self::RemoveSnapshot => vec![Need::Owner(Holder::Current), Need::Snapshot],
            Self::Repair => vec![Need::Damage],
            Self::Sweep => vec![Need::Leftovers],
            _ => Vec::new(),
        }
    }

    fn holder(self) -> Option<Holder> {
        self.needs().into_iter().find_map(|need| match need {
            Need::Owner(holder) if !matches!(self, Self::Takeover(_)) => Some(holder),
            _ => None,
        })
    }
}

/// One of the two racing processes.
pub struct Actor<'a> {
    pub scene: &'a Scene,
    pub client: Arc<Client>,
    /// 0 or 1.
    pub side: usize,
    pub reports: &'a RefCell<Vec<Report>>,
}

impl Actor<'_> {
    fn report(&self, report: Report) {
        self.reports.borrow_mut().push(report);
    }

    pub async fn run(&self, command: Command) -> Result<()> {
        let catalog = self.client.catalog();
        let Some(holder) = command.holder() else {
            self.client.start_parking();
            return Box::pin(self.run_without_volume(&catalog, command)).await;
        };
        let (_, manifest, head) = self.scene.owners.iter().find(|it| it.0 == holder).unwrap();
        let served = Served {
            owner: owner_of(&self.client, &catalog, manifest).await,
            head: head.clone(),
            catalog,
        };
        self.client.start_parking();
        Box::pin(self.run_as_owner(served, command)).await
    }

    async fn run_without_volume(&self, catalog: &Catalog, command: Command) -> Result<()> {
        let clone_of = |from| Base::Clone { from, size: None };
        match command {
            Command::Create(volume) => self.create(catalog, volume, BLANK).await,
            Command::CloneImage(volume) => {
                let base = clone_of(Source::Image(name(IMAGE)));
                self.create(catalog, volume, base).await
            }
            Command::CloneSnapshot => {
                let base = clone_of(Source::Snapshot(name(OLD), name(SNAPSHOT)));
                self.create(catalog, NEW, base).await
            }
            Command::Attach(volume) => self.attach(catalog, volume, Takeover::Never).await,
            Command::Takeover(volume) => self.attach(catalog, volume, Takeover::Force).await,
            Command::Remove(volume) => self.remove_volume(catalog, volume, Takeover::Never).await,
            Command::ForceRemove(volume) => {
                self.remove_volume(catalog, volume, Takeover::Force).await
            }
            Command::RemoveImage => {
                let image = name(IMAGE);
                let stream = self.scene.reports.iter().find_map(|report| match report {
                    Report::Created(stream, made) if *made == image => Some(*stream),
                    _ => None,
                });
                let removal = async { catalog::remove_image(catalog, &image).await.map(drop) };
                self.remove(stream.unwrap(), false, removal).await
            }
            Command::Repair => {
                let (outcome, losses) = repair(catalog).await;
                (self.reports.borrow_mut()).extend(losses.into_iter().map(Report::Loss));
                outcome
            }
            Command::Sweep => catalog::sweep_thoroughly(catalog).await.map(drop),
            Command::LateSweep => {
                self.client.send(Request::Lapse).await;
                catalog::sweep_thoroughly(catalog).await.map(drop)
            }
            _ => unreachable!("{command:?} needs an owner"),
        }
    }

    async fn run_as_owner(&self, mut served: Served, command: Command) -> Result<()> {
        let stream = served.head.stream;
        match command {
            Command::Detach(_) | Command::DetachAndPrune => {
                let has_garbage = command == Command::DetachAndPrune;
                let sector = if has_garbage { 0 } else { 1 + self.side };
                self.write(&mut served, sector).await?;
                let writer = served.owner.manifest().await.writer;
                self.report(Report::Releasing(writer));
                served.close(has_garbage).await?;
                self.report(Report::Released(writer));
            }
            Command::Rename(_) => {
                self.report(Report::Renaming(stream, name(NEW)));
                served.owner.rename(&name(NEW)).await?;
                self.report(Report::Renamed(stream, name(NEW)));
            }
            Command::Snapshot(_) => {
                let snapshot = name(&format!("by{}", self.side));
                served.create_snapshot(&snapshot).await?;
                self.report(Report::Snapshot(stream, snapshot));
            }
            Command::RemoveSnapshot => {
                self.write(&mut served, 0).await?;
                self.report(Report::RemovingSnapshot(stream));
                served.owner.remove_snapshot(&name(SNAPSHOT)).await?;
                served.checkpoint_and_prune().await?;
            }
            _ => unreachable!("{command:?} needs no owner"),
        }
        Ok(())
    }

    async fn create(&self, catalog: &Catalog, volume: &str, base: Base) -> Result<()> {
        let record = catalog::create_volume(catalog, &name(volume), &base).await?;
        self.report(Report::Created(record.id, record.name));
        if matches!(base, Base::Clone { .. }) {
            self.report(Report::Stored(record.id, 0, FIRST_STAMP));
        }
        Ok(())
    }

    async fn attach(&self, catalog: &Catalog, volume: &str, takeover: Takeover) -> Result<()> {
        let host = host(10 + self.side as u8);
        let mut served = Served::open(catalog, &name(volume), &host, takeover).await?;
        let manifest = served.owner.manifest().await;
        // The volume must stay even if its creation has not been reported.
        self.report(Report::Created(served.head.stream, name(volume)));
        self.report(Report::took(&manifest, takeover == Takeover::Force));
        self.write(&mut served, 1 + self.side).await
    }

    async fn write(&self, served: &mut Served, sector: usize) -> Result<()> {
        served.write(sector, FIRST_STAMP + 1).await?;
        self.report(Report::Stored(served.head.stream, sector, FIRST_STAMP + 1));
        Ok(())
    }

    async fn remove_volume(&self, catalog: &Catalog, volume: &str, force: Takeover) -> Result<()> {
        let volume = name(volume);
        let host = host(10 + self.side as u8);
        let stream = catalog.names().locate(StreamKind::Volume, &volume).await?;
        let removal = catalog::remove_volume(catalog, (&volume, stream), &host, force);
        self.remove(stream, force == Takeover::Force, removal).await
    }

    async fn remove(
        &self,
        stream: StreamId,
        is_forced: bool,
        removal: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        self.report(Report::Removing { stream, is_forced });
        let outcome = removal.await;
        match outcome {
            Ok(()) => self.report(Report::Removed(stream)),
            Err(Error::Store(_)) => {}
            // A removal that refuses must have removed nothing.
            Err(_) => self.reports.borrow_mut().clear(),
        }
        outcome
    }
}

/// Repairs the whole store. Also returns what the repair says is lost, or is still broken.
pub async fn repair(catalog: &Catalog) -> (Result<()>, Vec<String>) {
    let options = RepairOptions {
        dry_run: false,
        force: false,
        host: host(20),
        served: BTreeSet::new(),
    };
    let mut steps = Vec::new();
    let outcome = catalog::repair(catalog, None, &options, &mut steps, &drop).await;
    steps.retain(|step| step.lost.is_some() || step.outcome != Outcome::Done);
    let describe = |step: Step| format!("{} {}: {}", step.key, step.problem, step.action);
    (outcome, steps.into_iter().map(describe).collect())
}
