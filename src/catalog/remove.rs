//! Removing images and volumes.
//!
//! A removal writes a tombstone as the stream's next manifest, which ends the name and fences any
//! owner, and then purges the stream. A clone or a reader that raced with the removal keeps its
//! data, which goes with the last hold.

use super::error::{Error, Result, if_intact};
use super::handle::Catalog;
use super::holds::require_unused;
use super::intents::leave_to_sweep;
use super::manifests::{RACE_TRIES, tombstone};
use super::owner::Takeover;
use super::purge::{Purged, purge};
use super::{keys, mirror};
use crate::format::envelope::Record;
use crate::format::record::{HostId, Links, Manifest, Phase, StreamKind};
use crate::format::{Name, Revision, StreamId};

/// What is to be removed, and on which conditions.
pub(super) struct Removal<'a> {
    pub catalog: &'a Catalog,
    pub kind: StreamKind,
    pub name: &'a Name,
    pub stream: StreamId,
    /// The host that asks, unless a volume is to be taken from whichever host holds it.
    pub unforced_by: Option<&'a HostId>,
    /// Take the name even if something holds the stream. The data then goes with the last hold.
    pub when_unused: bool,
}

/// Returns the image's stream.
pub async fn remove_image(catalog: &Catalog, name: &Name) -> Result<StreamId> {
    let kind = StreamKind::Image;
    let removal = Removal {
        catalog,
        kind,
        name,
        stream: catalog.names().locate(kind, name).await?,
        unforced_by: None,
        when_unused: false,
    };
    removal.run().await.map(|()| removal.stream)
}

/// Use `volume::Host::remove`, which also minds this host's log.
pub async fn remove_volume(
    catalog: &Catalog,
    (name, stream): (&Name, StreamId),
    host: &HostId,
    takeover: Takeover,
) -> Result<()> {
    let removal = Removal {
        catalog,
        kind: StreamKind::Volume,
        name,
        stream,
        unforced_by: (takeover != Takeover::Force).then_some(host),
        when_unused: false,
    };
    removal.run().await
}

impl Removal<'_> {
    pub async fn run(&self) -> Result<()> {
        for round in 0..RACE_TRIES {
            let (last, users) = futures::join!(self.last_manifest(), self.users());
            let purged = match last? {
                // Another removal, or the sweep, has finished the work.
                None if round > 0 => return Ok(()),
                None => return Err(Error::unknown(self.kind.noun(), self.name)),
                // `replicate` is bringing the stream back, which is no longer this removal's.
                Some(last) if last.is_tombstone() && last.phase == Phase::Replica => return Ok(()),
                Some(last) if last.is_tombstone() => {
                    let links = last.subject.links();
                    self.purge(last.revision, &links).await?
                }
                Some(last) => {
                    self.permit(&last, users?)?;
                    self.bury(&last).await?
                }
            };
            if purged != Purged::Superseded {
                return Ok(());
            }
        }
        Err(Error::Contended(self.label()))
    }

    async fn purge(&self, tombstone: Revision, links: &Links) -> Result<Purged> {
        purge(
            self.catalog,
            self.stream,
            Some(tombstone),
            links,
            self.unforced_by,
        )
        .await
    }

    fn label(&self) -> String {
        format!("{} {}", self.kind.noun(), self.name)
    }

    async fn users(&self) -> Result<Vec<String>> {
        if self.when_unused {
            return Ok(Vec::new());
        }
        self.catalog.holds().users(self.stream, None).await
    }

    /// The manifest that the tombstone follows. A stream whose manifests are damaged can be neither
    /// opened nor taken, so a forced removal goes on with whatever is left of them.
    async fn last_manifest(&self) -> Result<Option<Manifest>> {
        let (names, manifests) = (self.catalog.names(), self.catalog.manifests(self.stream));
        let damage = match manifests.newest().await {
            Ok(Some(last)) => return Ok(Some(last)),
            Ok(None) => match names.find(self.kind, self.name).await {
                Ok(_) => return Ok(None),
                Err(error) => error,
            },
            Err(error) => error,
        };
        if !damage.is_repairable() || self.unforced_by.is_some() {
            return Err(damage);
        }
        require_unused(self.label(), self.users().await?)?;
        let intact = manifests.newest_intact().await?;
        let mut links = intact
            .as_ref()
            .map(|it| it.subject.links())
            .unwrap_or_default();
        links.name = Some((self.kind, self.name.clone()));
        let pointers = names.pointers(self.kind, self.name).await?;
        let own = pointers.iter().filter(|it| it.stream == self.stream);
        let revisions = own.map(|it| it.revision).chain(manifests.list().await?);
        let revision = revisions.max().unwrap_or_default().next();
        let buried = tombstone(intact.as_ref(), revision, links.clone());
        match self.write_tombstone(&buried, links).await {
            Err(error) if error.is_full() => {}
            written => {
                written?;
            }
        }
        Ok(if_intact(manifests.newest().await)?
            .flatten()
            .or(Some(buried)))
    }

    fn permit(&self, last: &Manifest, users: Vec<String>) -> Result<()> {
        if last.subject.name() != Some((self.kind, self.name)) {
            return Err(Error::unknown(self.kind.noun(), self.name));
        }
        let snapshots = last.snapshots.iter();
        let snapshots = snapshots.map(|it| format!("snapshot {}@{}", self.name, it.name));
        require_unused(self.label(), snapshots.chain(users).collect())?;
        match self.unforced_by {
            Some(host) => Takeover::Never.permit(self.name, last, host),
            None => Ok(()),
        }
    }

    async fn write_tombstone(&self, tombstone: &Manifest, links: Links) -> Result<bool> {
        let (won, announced) = futures::join!(
            self.catalog.manifests(self.stream).create(tombstone),
            leave_to_sweep(self.catalog, self.stream, links)
        );
        if let Err(error) = announced {
            tracing::debug!(%error, "only `volume gc` would finish an interrupted removal");
        }
        won.inspect_err(|error| {
            if matches!(error, Error::Store(_)) && !error.is_full() {
                let what = self.label();
                tracing::warn!("the removal of {what} may still take effect; run it again");
            }
        })
    }

    async fn bury(&self, last: &Manifest) -> Result<Purged> {
        let links = last.subject.links();
        let tombstone = tombstone(Some(last), last.revision.next(), links.clone());
        match self.write_tombstone(&tombstone, links.clone()).await {
            Ok(true) => {}
            Ok(false) => return Ok(Purged::Superseded),
            Err(error) if error.is_full() => {
                self.withdraw(last).await?;
                return self.purge(last.revision, &links).await;
            }
            Err(error) => return Err(error),
        }
        let purged = self.purge(tombstone.revision, &links).await?;
        if purged == Purged::NameOnly || tombstone.revision >= Revision::FIRST_OF_COPY {
            let manifests = self.catalog.manifests(self.stream);
            manifests.add_mirror(&tombstone).await;
        }
        Ok(purged)
    }

    /// Takes the place of a tombstone in a store that is too full for one. Without its manifests, no
    /// host can take or clone the stream. If one came first, this puts the manifest back and fails.
    async fn withdraw(&self, last: &Manifest) -> Result<()> {
        let (catalog, manifests) = (self.catalog, self.catalog.manifests(self.stream));
        let mut listed = manifests.list().await?;
        if listed.pop_last() != Some(last.revision) {
            return Err(Error::Contended(self.label()));
        }
        let older = manifests.keys(listed);
        // The older ones go first, so that none of them comes into force.
        catalog.delete(older).await?;
        catalog.delete(manifests.keys([last.revision])).await?;
        let undisturbed = async {
            let (later, users) = futures::try_join!(manifests.list(), self.users())?;
            if !later.is_empty() {
                return Err(Error::Contended(self.label()));
            }
            require_unused(self.label(), users)
        };
        let outcome = undisturbed.await;
        if outcome.is_err() {
            let key = keys::manifest(self.stream, last.revision);
            let restored = Manifest {
                is_first: true,
                ..last.clone()
            };
            mirror::put(catalog, &key, restored.encode().into()).await?;
        }
        outcome
    }
}
