//! The store as it is before two commands race.

use std::sync::Arc;

use super::report::{Report, SECTORS};
use super::served::{Served, host};
use super::store::{Client, Contents, Request, run_alone, time_at};
use crate::catalog::keys::{self, Pointer};
use crate::catalog::{self, Base, Catalog, EncodedFrame, ImageWriter, Result, Takeover};
use crate::format::checkpoint::Checkpoint;
use crate::format::record::{Heartbeat, Intent, Links, Manifest, Process, StreamKind};
use crate::format::{Name, Revision, SECTOR_BYTES, StreamId, Token};
use crate::volume::dst::audit::name;

/// The volume that most commands act on.
pub const OLD: &str = "old";
/// The name that creations and renames compete for.
pub const NEW: &str = "new";
/// A second volume, for a second rename.
pub const OTHER: &str = "other";
pub const IMAGE: &str = "image";
pub const SNAPSHOT: &str = "first";
/// What the image, the snapshot and each volume have in their first sector.
pub const FIRST_STAMP: u8 = 1;

pub const BLANK: Base = Base::Blank {
    size: SECTORS as u64 * SECTOR_BYTES,
};

/// An owner that is running when the race begins.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Holder {
    /// The owner of [`OLD`].
    Current,
    /// The owner of [`OLD`] before that one. It does not know that it has been displaced.
    Stale,
    /// The owner of [`OTHER`].
    OfOther,
}

/// Something that a command needs in the store.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Image,
    /// [`OLD`], released unless an owner is needed too.
    Volume,
    Owner(Holder),
    Snapshot,
    /// [`OLD`]'s newest manifest has lost its mirror.
    Damage,
    /// Hours ago, a removal of [`OLD`] died before its manifest. With no volume, a creation of
    /// [`NEW`] did.
    Leftovers,
}

#[derive(Default)]
pub struct Scene {
    pub contents: Contents,
    /// What the commands that set the scene have reported.
    pub reports: Vec<Report>,
    pub owners: Vec<(Holder, Manifest, Checkpoint)>,
}

impl Scene {
    pub fn new(needs: &[Need]) -> Self {
        let mut scene = Self::default();
        let set = async |client: &Arc<Client>| scene.set(client, needs).await;
        let (outcome, contents) = run_alone(&Contents::default(), 100, set);
        outcome.unwrap();
        Self { contents, ..scene }
    }

    async fn set(&mut self, client: &Arc<Client>, needs: &[Need]) -> Result<()> {
        let catalog = &client.catalog();
        // The first write gives the store its identity.
        catalog.store().put(keys::INTENTS, "".into()).await?;
        catalog.store().delete(&[keys::INTENTS.into()]).await?;
        if needs.contains(&Need::Image) {
            self.import(catalog).await?;
        }
        if needs.contains(&Need::Owner(Holder::OfOther)) {
            let served = self.create(catalog, OTHER).await?;
            self.keep(Holder::OfOther, served).await;
        }
        let is_held = needs.iter().any(|need| matches!(need, Need::Owner(_)));
        let mut old = None;
        let is_only_repaired = needs.iter().all(|need| *need == Need::Damage) && needs.len() > 1;
        if is_held || is_only_repaired || needs.contains(&Need::Volume) {
            old = Some(self.create_old(catalog, needs, is_held).await?);
        }
        if let Some(stream) = old.filter(|_| needs.contains(&Need::Damage)) {
            let listed = catalog.list(&keys::manifests(stream), None).await?;
            let mirror = keys::mirror(&listed.last().unwrap().key);
            catalog.store().delete(&[mirror]).await?;
        }
        if needs.contains(&Need::Leftovers) {
            leave_leftovers(catalog, old).await?;
            client.send(Request::Lapse).await;
        }
        Ok(())
    }

    async fn import(&mut self, catalog: &Catalog) -> Result<()> {
        let mut writer = ImageWriter::begin(catalog, &name(IMAGE)).await?;
        let data = [FIRST_STAMP; SECTOR_BYTES as usize];
        writer.push(EncodedFrame::new(0, &data)).await?;
        let size = SECTORS as u64 * SECTOR_BYTES;
        let sealed = writer.seal(size, Default::default(), Default::default(), None);
        self.note_made(sealed.await?.id, name(IMAGE));
        Ok(())
    }

    async fn create(&mut self, catalog: &Catalog, volume: &str) -> Result<Served> {
        let record = catalog::create_volume(catalog, &name(volume), &BLANK).await?;
        let mut served = Served::open(catalog, &record.name, &host(1), Takeover::Never).await?;
        served.write(0, FIRST_STAMP).await?;
        self.note_made(record.id, record.name);
        Ok(served)
    }

    async fn create_old(
        &mut self,
        catalog: &Catalog,
        needs: &[Need],
        is_held: bool,
    ) -> Result<StreamId> {
        let mut served = self.create(catalog, OLD).await?;
        let stream = served.head.stream;
        if needs.contains(&Need::Snapshot) {
            served.create_snapshot(&name(SNAPSHOT)).await?;
            self.reports.push(Report::Snapshot(stream, name(SNAPSHOT)));
        }
        if needs.contains(&Need::Owner(Holder::Stale)) {
            self.keep(Holder::Stale, served).await;
            served = Served::open(catalog, &name(OLD), &host(2), Takeover::Force).await?;
        }
        if is_held {
            self.keep(Holder::Current, served).await;
        } else {
            served.close(false).await?;
        }
        Ok(stream)
    }

    fn note_made(&mut self, stream: StreamId, name: Name) {
        self.reports.push(Report::Created(stream, name));
        self.reports.push(Report::Stored(stream, 0, FIRST_STAMP));
    }

    async fn keep(&mut self, holder: Holder, served: Served) {
        let manifest = served.owner.manifest().await;
        let is_forced = manifest.claim.as_ref().is_some_and(|it| it.host != host(1));
        self.reports.push(Report::took(&manifest, is_forced));
        self.owners.push((holder, manifest, served.head));
    }
}

async fn leave_leftovers(catalog: &Catalog, old: Option<StreamId>) -> Result<()> {
    let intent = |volume, heartbeat| Intent {
        links: Links {
            name: Some((StreamKind::Volume, name(volume))),
            origins: Vec::new(),
        },
        is_copy: false,
        heartbeat,
    };
    if let Some(old) = old {
        let key = keys::intent(old, Token::random());
        return catalog.put(&key, &intent(OLD, None)).await;
    }
    let pointer = Pointer {
        kind: StreamKind::Volume,
        name: name(NEW),
        stream: StreamId::random(),
        revision: Revision::FIRST,
    };
    let heartbeat = Heartbeat {
        process: Process {
            hostname: "dead".into(),
            scope: String::new(),
            pid: 0,
        },
        expires: time_at(1),
    };
    let key = keys::intent(pointer.stream, Token::random());
    catalog.put(&key, &intent(NEW, Some(heartbeat))).await?;
    Ok(catalog.store().put(&pointer.key(), "".into()).await?)
}
