//! The checks on a store in which a race has ended, and the work that follows the race.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::command::repair;
use super::report::{Disk, Disks, Report, SECTORS, Stamps, require_true};
use super::scene::{BLANK, FIRST_STAMP, IMAGE, NEW, OLD, OTHER};
use super::served::{Served, host, owner_of};
use super::store::{Client, Contents, Request, Sabotage, run_alone};
use super::table::{Id, Table};
use crate::catalog::keys::{self, Pointer};
use crate::catalog::{self, Catalog, Owner, Result, Source, Takeover, View};
use crate::format::envelope::Record;
use crate::format::record::{Manifest, StreamKind};
use crate::format::{SECTOR_BYTES, Sector};
use crate::volume::dst::Check;
use crate::volume::dst::audit::name;

/// In the order of their removal: a clone comes before its source.
const VOLUMES: [&str; 3] = [NEW, OLD, OTHER];
/// The sector that the work after a race writes.
const LAST_SECTOR: usize = SECTORS - 1;

/// Work that runs alone after a race.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Work {
    /// Each volume is taken, written and released, which deletes its earlier manifests. Each free
    /// name is then used.
    Reuse,
    /// The leases lapse, and a thorough sweep runs. So does a repair, if there are holds.
    Tidy,
    RemoveAll,
}

/// Every store that a search has met, and what is known about each.
#[derive(Default)]
pub struct Stores {
    pub contents: Table<Contents>,
    pub sabotage: Option<Sabotage>,
    disks: HashMap<Id, Check<Disks>>,
    results: HashMap<(Id, Work), Check<Id>>,
}

impl Stores {
    pub fn new(sabotage: Option<Sabotage>) -> Self {
        Self {
            sabotage,
            ..Self::default()
        }
    }

    /// `late` is a write that failed, and has not landed yet.
    pub fn check_end(&mut self, store: Id, reports: &[Report], late: Option<&Request>) -> Check {
        self.check_reports(store, reports)?;
        let reused = self.reuse(store)?;
        let emptied = self.empty(store)?;
        self.empty(reused)?;
        let Some(late) = late else {
            return Ok(());
        };
        let landed = self.land(store, late);
        let at_once = self.check_end(landed, reports, None);
        at_once.map_err(|fault| format!("if it lands after both commands, {fault}"))?;
        for (store, when) in [(reused, "further work"), (emptied, "all is removed")] {
            let harmless = self.require_harmless(store, late);
            harmless.map_err(|fault| format!("if it lands after {when}, {fault}"))?;
        }
        Ok(())
    }

    pub fn land(&mut self, store: Id, late: &Request) -> Id {
        let overwrites = self.sabotage == Some(Sabotage::OverwritesLate);
        let mut contents = self.contents[store].clone();
        contents.apply(late, overwrites.then_some(Sabotage::Overwrites));
        self.contents.add(contents)
    }

    fn require_harmless(&mut self, store: Id, late: &Request) -> Check {
        let landed = self.land(store, late);
        let mut expected = self.disks(store)?;
        // A removal that timed out may still take effect, and no later work changes an image.
        expected.retain(|named, disk| {
            let manifests = keys::manifests(disk.stream);
            let is_removed = matches!(late, Request::PutNew(key, _) if key.starts_with(&manifests));
            !(is_removed && *named == name(IMAGE))
        });
        let mut found = self.disks(landed)?;
        found.retain(|named, _| *named != name(IMAGE) || expected.contains_key(named));
        if found != expected {
            return Err("a late write changes a volume".into());
        }
        self.empty(landed).map(drop)
    }

    fn check_reports(&mut self, store: Id, reports: &[Report]) -> Check {
        require_true(reports, &self.disks(store)?)?;
        let owners = Vec::from_iter(reports.iter().filter_map(|report| match report {
            Report::Took { manifest, .. } => Some(manifest),
            _ => None,
        }));
        if owners.len() < 2 {
            return Ok(());
        }
        let verify = async |client: &Arc<Client>| {
            let mut verified = BTreeSet::new();
            for manifest in owners {
                let manifest = Manifest::decode(manifest).unwrap();
                let owner = owner_of(client, &client.catalog(), &manifest).await;
                if owner.verify().await.is_ok() && !verified.insert(owner.volume().id) {
                    return Err("two owners of one volume verify".into());
                }
            }
            Ok(())
        };
        run_alone(&self.contents[store], 200, verify).0
    }

    fn disks(&mut self, store: Id) -> Check<Disks> {
        let contents = &self.contents[store];
        let read = || {
            require_unique_names(contents)?;
            let work = async |client: &Arc<Client>| read_disks(&client.catalog()).await;
            let disks = run_alone(contents, 200, work).0;
            let disks = disks.map_err(|error| format!("what has a name does not open: {error}"))?;
            let streams = BTreeSet::from_iter(disks.values().map(|disk| disk.stream));
            if streams.len() < disks.len() {
                return Err("a volume has two names".into());
            }
            Ok(disks)
        };
        self.disks.entry(store).or_insert_with(read).clone()
    }

    fn after(&mut self, store: Id, work: Work) -> Check<Id> {
        if let Some(known) = self.results.get(&(store, work)) {
            return known.clone();
        }
        let run = async |client: &Arc<Client>| match work {
            Work::Reuse => reuse(&client.catalog()).await.map(|()| Vec::new()),
            Work::Tidy => tidy(client).await,
            Work::RemoveAll => remove_all(&client.catalog()).await.map(|()| Vec::new()),
        };
        let result = match run_alone(&self.contents[store], 300 + work as u64, run) {
            (Err(error), _) => Err(format!("{work:?} fails: {error}")),
            (Ok(losses), contents) if losses.is_empty() => Ok(self.contents.add(contents)),
            (Ok(losses), _) => Err(format!("a later repair reports a loss: {}", losses[0])),
        };
        self.results.insert((store, work), result.clone());
        result
    }

    fn reuse(&mut self, store: Id) -> Check<Id> {
        let reused = self.after(store, Work::Reuse)?;
        let now = self.disks(reused)?;
        for (volume, mut disk) in self.disks(store)? {
            if volume != name(IMAGE) {
                disk.stamps[LAST_SECTOR] = FIRST_STAMP;
                disk.holder = None;
            }
            if now.get(&volume) != Some(&disk) {
                return Err("a volume changes when it is next attached".into());
            }
        }
        Ok(reused)
    }

    /// Removes everything, which must leave no key.
    fn empty(&mut self, store: Id) -> Check<Id> {
        let tidied = self.after(store, Work::Tidy)?;
        if self.disks(tidied)? != self.disks(store)? {
            return Err("a later sweep or repair changes a volume".into());
        }
        let removed = self.after(tidied, Work::RemoveAll)?;
        let emptied = self.after(removed, Work::Tidy)?;
        let mut left = Vec::from_iter(self.contents[emptied].objects.keys().cloned());
        left.retain(|key| {
            keys::is_of_catalog(key) || *key == keys::hint(StreamKind::Image, &name(IMAGE))
        });
        if !left.is_empty() {
            return Err(format!("keys are left behind: {}", left.join(" ")));
        }
        Ok(emptied)
    }
}

/// Looks at the keys themselves, since a lookup would return only one of two streams with a name.
pub fn require_unique_names(contents: &Contents) -> Check {
    let pointers = Vec::from_iter(contents.objects.keys().filter_map(|it| Pointer::parse(it)));
    let is_rival = |a: &Pointer, b: &Pointer| a.name == b.name && a.stream != b.stream;
    let counts = |pointer: &Pointer| {
        let folder = keys::manifests(pointer.stream);
        let newest = (contents.objects.iter()).rfind(|(key, _)| key.starts_with(&folder));
        newest.is_some_and(|(_, (bytes, _))| {
            let manifest = Manifest::decode(bytes).unwrap();
            let predecessor = keys::manifest(pointer.stream, manifest.revision.previous());
            let follows = (keys::with_mirror(predecessor).iter())
                .any(|key| contents.objects.contains_key(key));
            (follows || manifest.is_first)
                && manifest.subject.name() == Some((pointer.kind, &pointer.name))
        })
    };
    for a in &pointers {
        if (pointers.iter()).any(|b| is_rival(a, b) && counts(a) && counts(b)) {
            return Err("two volumes have one name".into());
        }
    }
    Ok(())
}

async fn read_stamps(view: View) -> Result<Stamps> {
    let data = view.read(Sector(0)..Sector(SECTORS as u64)).await?;
    Ok(std::array::from_fn(|at| data[at * SECTOR_BYTES as usize]))
}

async fn read_disks(catalog: &Catalog) -> Result<Disks> {
    let mut disks = Disks::new();
    if let Some(image) = catalog.names().find_image(&name(IMAGE)).await? {
        let view = View::open(catalog, &Source::Image(name(IMAGE))).await?;
        let disk = Disk {
            stream: image.id,
            stamps: read_stamps(view).await?,
            snapshots: BTreeMap::new(),
            holder: None,
        };
        disks.insert(image.name, disk);
    }
    for volume in VOLUMES.map(name) {
        let manifest = match catalog.names().info(&volume).await {
            Err(catalog::Error::Unknown { .. }) => continue,
            info => info?.manifest,
        };
        let mut snapshots = BTreeMap::new();
        for snapshot in &manifest.snapshots {
            let source = Source::Snapshot(volume.clone(), snapshot.name.clone());
            let stamps = read_stamps(View::open(catalog, &source).await?).await?;
            snapshots.insert(snapshot.name.clone(), stamps);
        }
        let view = View::open(catalog, &Source::Volume(volume.clone())).await?;
        let disk = Disk {
            stream: view.state.stream,
            stamps: read_stamps(view).await?,
            snapshots,
            holder: manifest.claim.map(|_| manifest.writer),
        };
        disks.insert(volume, disk);
    }
    Ok(disks)
}

async fn reuse(catalog: &Catalog) -> Result<()> {
    let mut free = Vec::new();
    for volume in VOLUMES {
        match Served::open(catalog, &name(volume), &host(30), Takeover::Force).await {
            Err(catalog::Error::Unknown { .. }) => free.push(volume),
            served => {
                let mut served = served?;
                served.write(LAST_SECTOR, FIRST_STAMP).await?;
                served.owner.commit(|_| Ok(())).await?;
                served.close(true).await?;
            }
        }
    }
    for volume in free.into_iter().filter(|volume| *volume != OTHER) {
        catalog::create_volume(catalog, &name(volume), &BLANK).await?;
    }
    Ok(())
}

/// Returns what the repair says is lost.
async fn tidy(client: &Arc<Client>) -> Result<Vec<String>> {
    let catalog = &client.catalog();
    client.send(Request::Lapse).await;
    catalog::sweep_thoroughly(catalog).await?;
    let has_holds = (client.contents.lock().objects.keys()).any(|key| key.contains("/holds/"));
    if !has_holds {
        return Ok(Vec::new());
    }
    let (outcome, losses) = repair(catalog).await;
    outcome?;
    catalog::sweep_thoroughly(catalog).await?;
    Ok(losses)
}

async fn remove_all(catalog: &Catalog) -> Result<()> {
    let host = host(30);
    for volume in VOLUMES.map(name) {
        let info = match catalog.names().info(&volume).await {
            Err(catalog::Error::Unknown { .. }) => continue,
            info => info?,
        };
        for snapshot in &info.manifest.snapshots {
            let owner = Owner::claim(catalog, &info.record, &host, Takeover::Force).await?;
            owner.remove_snapshot(&snapshot.name).await?;
        }
        catalog::remove_volume(catalog, (&volume, info.record.id), &host, Takeover::Force).await?;
    }
    if catalog.names().find_image(&name(IMAGE)).await?.is_some() {
        catalog::remove_image(catalog, &name(IMAGE)).await?;
    }
    Ok(())
}
