//! Renames, and repairs of the catalog's records, under a running guest.

use std::collections::BTreeSet;

use super::admin::Report;
use super::audit::{VOLUME, name};
use super::daemon::{Daemon, RESUME};
use super::model::Promise;
use super::store::SimStore;
use super::world::World;
use super::{Check, chance};
use crate::catalog::{self, Catalog, Outcome, RepairOptions, keys};
use crate::format::record::HostId;
use crate::format::{Name, Token};

const OTHER_NAME: &str = "renamed";

/// Repairs a store that has lost at most one copy of any record. That must cost nothing.
pub async fn repair(catalog: &Catalog) -> catalog::Result<Check<Report>> {
    let options = RepairOptions {
        dry_run: false,
        force: false,
        host: HostId {
            id: Token::random(),
            name: "repairer".into(),
        },
        served: BTreeSet::new(),
    };
    let mut steps = Vec::new();
    catalog::repair(catalog, None, &options, &mut steps, &drop).await?;
    let costly = (steps.iter()).find(|step| step.outcome == Outcome::Done && step.lost.is_some());
    Ok(match costly {
        Some(step) => Err(format!("a repair gave something up: {step:?}")),
        None => Ok(Report::Repaired),
    })
}

impl World {
    /// Renames the volume and renames it back, while the daemon may die at any step.
    pub async fn rename(&mut self, mut daemon: Daemon) -> Check<Daemon> {
        self.finish_commands(&mut daemon).await?;
        for wanted in [OTHER_NAME, VOLUME].map(name) {
            while self.present_name().await? != wanted {
                let is_doomed = chance(0.3);
                if is_doomed {
                    daemon.disk.process.die_after(fastrand::u32(1..40));
                }
                let renamed = daemon.disk.process.finish(daemon.volume.rename(&wanted));
                match renamed.await? {
                    Some(Ok(())) if self.present_name().await? != wanted => {
                        return Err("a rename succeeded and did nothing".into());
                    }
                    Some(Err(error))
                        if !error.is_outage() && self.present_name().await? != wanted =>
                    {
                        return Err(format!("a rename failed: {error}"));
                    }
                    _ => {}
                }
                if is_doomed {
                    let when = "after a crash in a rename";
                    daemon =
                        (self.start(daemon.kill(), RESUME, Promise::Acknowledged, when)).await?;
                }
                self.work(&mut daemon, 0..3).await?;
            }
            self.weather.count("rename", 1);
        }
        Ok(daemon)
    }

    /// The volume always has exactly one name.
    async fn present_name(&self) -> Check<Name> {
        let catalog = SimStore::of_copy(&self.bucket);
        let mut found = Vec::new();
        for candidate in [VOLUME, OTHER_NAME].map(name) {
            let named = catalog.names().find_volume(&candidate).await;
            found.extend(named.map_err(|error| format!("{candidate}: {error}"))?);
        }
        match &found[..] {
            [only] if only.id == self.record.id => Ok(only.name.clone()),
            _ => Err(format!("the volume has these names: {found:?}")),
        }
    }

    /// Destroys one copy of a record of the volume's, lets the guest go on, and repairs it.
    pub async fn damage_record(&mut self, daemon: &mut Daemon) -> Check {
        {
            let objects = &mut self.bucket.lock().objects;
            let folder = keys::stream(self.record.id);
            let is_twin = |key: &&String| objects.contains_key(&keys::mirror(key));
            let twins = objects.keys().filter(|key| key.starts_with(&folder));
            let Some(key) = fastrand::choice(Vec::from_iter(twins.filter(is_twin))) else {
                return Ok(());
            };
            let [mirror, original] = keys::with_mirror(key.clone());
            let victim = if chance(0.7) { original } else { mirror };
            objects.insert(victim, vec![0x55; 100].into());
        }
        self.work(daemon, 0..4).await?;
        self.bucket.lock().down_until = None;
        let repaired = repair(&SimStore::direct(&self.bucket)).await;
        repaired.map_err(|error| format!("a repair failed: {error}"))??;
        self.weather.count("damaged record repaired", 1);
        self.audit().await
    }
}
