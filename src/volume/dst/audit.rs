//! The record of all that has been promised, and the checks of the store against it.

use std::collections::BTreeMap;

use super::Check;
use super::model::{self, Contents, History, Promise};
use super::store::SimStore;
use super::world::World;
use crate::catalog::{Catalog, Source, View, keys};
use crate::format::{Name, Sector};

pub const VOLUME: &str = "disk";

pub fn name(text: &str) -> Name {
    text.parse().unwrap()
}

pub struct KnownSnapshot {
    pub contents: Contents,
    /// Nobody has tried to remove it.
    pub must_exist: bool,
}

pub struct Ledger {
    pub history: History,
    /// Histories as they were before a failure cut them short. Outsiders may have seen those.
    earlier: Vec<History>,
    pub snapshots: BTreeMap<Name, KnownSnapshot>,
    pub clones: BTreeMap<Name, Contents>,
    /// The least size that the volume may have.
    pub size: u64,
}

impl Ledger {
    pub fn new(base: Contents, size: u64) -> Self {
        Self {
            history: History::new(base),
            earlier: Vec::new(),
            snapshots: BTreeMap::new(),
            clones: BTreeMap::new(),
            size,
        }
    }

    pub fn recover(&mut self, found: Contents, kept: Promise) -> Check<usize> {
        self.earlier.push(self.history.clone());
        self.history.recover(found, kept)
    }

    /// The store has been restored to a time when this was the history.
    pub fn go_back(&mut self, history: History) {
        self.earlier
            .push(std::mem::replace(&mut self.history, history));
    }

    pub fn require_once_true(&self, what: &str, found: &Contents) -> Check {
        let mut histories = self.earlier.iter().chain([&self.history]).rev();
        let known = histories.any(|history| history.prefix(found).is_some());
        known
            .then_some(())
            .ok_or_else(|| format!("{what} is not a prefix of the writes"))
    }

    pub fn snapshot_made(&mut self, name: Name, contents: Contents, rounds: usize) -> Check {
        if self.history.prefix(&contents) < Some(rounds) {
            return Err(format!("snapshot {name} lacks writes from before it"));
        }
        self.snapshots.insert(
            name,
            KnownSnapshot {
                contents,
                must_exist: true,
            },
        );
        Ok(())
    }
}

pub async fn contents_of(catalog: &Catalog, source: &Source) -> Check<Contents> {
    let read = async {
        let view = View::open(catalog, source).await?;
        let data = view.read(Sector(0)..Sector::containing(view.size)).await;
        view.close().await;
        data
    };
    model::whole_disk(&read.await.map_err(|error| format!("{source}: {error}"))?)
}

impl World {
    /// Were every host to vanish now, all that was promised would still be in the store.
    pub async fn audit(&self) -> Check {
        let (catalog, volume) = (
            SimStore::of_copy(&self.bucket),
            Source::Volume(name(VOLUME)),
        );
        let replica = SimStore::of_copy(&self.replica);
        let found = contents_of(&catalog, &volume).await?;
        let stored = self.ledger.history.clone().recover(found, Promise::Stored);
        stored.map_err(|broken| format!("in the store: {broken}"))?;
        self.audit_snapshots(&catalog, true).await?;
        for (clone, contents) in &self.ledger.clones {
            if contents_of(&catalog, &Source::Volume(clone.clone())).await? != *contents {
                return Err(format!("clone {clone} differs from its snapshot"));
            }
        }
        if let Some(copy) = replica.names().find_by_id(self.record.id).await.unwrap() {
            let volume = Source::Volume(copy.record.name);
            let whole = async {
                let found = contents_of(&replica, &volume).await?;
                self.ledger.require_once_true("it", &found)?;
                self.audit_snapshots(&replica, false).await
            };
            whole
                .await
                .map_err(|broken| format!("in the replica: {broken}"))?;
            self.weather.count("replica opened", 1);
        }
        Ok(())
    }

    async fn audit_snapshots(&self, catalog: &Catalog, complete: bool) -> Check {
        let info = catalog
            .names()
            .volume_info(self.record.clone())
            .await
            .unwrap();
        let manifest = info.manifest;
        for snapshot in &manifest.snapshots {
            let source = Source::Snapshot(info.record.name.clone(), snapshot.name.clone());
            let found = contents_of(catalog, &source).await?;
            match self.ledger.snapshots.get(&snapshot.name) {
                Some(known) if known.contents != found => return Err(format!("{source} changed")),
                Some(_) => {}
                None => self.ledger.require_once_true("a snapshot", &found)?,
            }
        }
        let mut required = self
            .ledger
            .snapshots
            .iter()
            .filter(|(_, known)| complete && known.must_exist);
        match required.find(|(name, _)| manifest.snapshot(name).is_none()) {
            Some((name, _)) => Err(format!("snapshot {name} has vanished")),
            None => Ok(()),
        }
    }

    /// With no snapshot or reader left and the collector done, only live objects remain.
    pub async fn require_no_garbage(&self) -> Check {
        let view = View::open(
            &SimStore::of_copy(&self.bucket),
            &Source::Volume(name(VOLUME)),
        )
        .await
        .unwrap();
        let live: Vec<String> = view
            .layout()
            .live_objects()
            .iter()
            .map(|o| keys::object(o))
            .collect();
        let bucket = self.bucket.lock();
        let mut all = bucket
            .objects
            .keys()
            .filter(|key| key.starts_with(&keys::objects(self.record.id)));
        all.find(|key| !live.contains(key))
            .map_or(Ok(()), |key| Err(format!("{key} was left behind")))
    }
}
