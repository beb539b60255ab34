//! A volume's one writer.
//!
//! There is one way to become the owner: write the volume's next manifest, with a new epoch and a
//! new random token. The owner *verifies* by finding that the newest manifest still has its token.
//! A later owner reads the volume only after its own manifest is in force, so it sees every object
//! that was stored before a successful verify.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use tokio::sync::Mutex;

use super::error::{Error, Result};
use super::handle::Catalog;
use super::holds::require_unused;
use super::keys::{self, Pointer};
use super::manifests::{Newest, RACE_TRIES};
use super::naming::{put_pointer, require_name_free, tidy_pointers};
use crate::format::record::{
    Claim, HostId, Links, Manifest, Phase, StreamKind, Subject, VolumeRecord,
};
use crate::format::{Epoch, Name, Revision, Seq, Token};

/// When a host may take a volume.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Takeover {
    /// Only if the volume is free, or this host holds it.
    Never,
    Force,
    /// Only if this log still feeds the volume: a guest that is still running must not find that
    /// another host has written to its disk meanwhile.
    Resume(Token),
    /// For a migrating guest: as `Never`, or from an owner that has handed the volume over.
    HandedOver,
}

impl Takeover {
    /// Refuses a volume that `host` may not take.
    pub(super) fn permit(self, volume: &Name, manifest: &Manifest, host: &HostId) -> Result<()> {
        let is_on_offer = self == Self::HandedOver && manifest.handed_over;
        let mut claims = manifest.claim.iter().chain(&manifest.displaced);
        if let Some(claim) = claims.find(|claim| claim.host.id != host.id)
            && self != Self::Force
            && !is_on_offer
        {
            return Err(Error::Held {
                volume: volume.clone(),
                host: claim.host.name.clone(),
                since: claim.since,
            });
        }
        match self {
            Self::Resume(log) if manifest.log != Some(log) => Err(Error::Fenced {
                volume: volume.clone(),
                reason: "another host has served it since this one did".into(),
            }),
            _ => Ok(()),
        }
    }
}

struct Committed {
    manifest: Manifest,
    /// A write has failed, so the store may hold, now or later, a manifest that differs from this one.
    in_doubt: bool,
}

/// The holder of one epoch.
pub struct Owner {
    pub(super) catalog: Catalog,
    /// As it was when this epoch was taken.
    volume: VolumeRecord,
    epoch: Epoch,
    writer: Token,
    /// The highest revision of this owner's that is known to have been in force.
    confirmed: AtomicU64,
    committed: Mutex<Committed>,
}

impl Manifest {
    /// The next manifest, for a new owner. The caller says what else changes.
    pub fn for_next_owner(&self) -> Self {
        Self {
            revision: self.revision.next(),
            is_first: false,
            writer: Token::random(),
            epoch: self.epoch.next(),
            ..self.clone()
        }
    }

    /// The next manifest, by which `host` takes the volume.
    pub fn claimed_by(&self, catalog: &Catalog, host: &HostId, takeover: Takeover) -> Result<Self> {
        if let Some((_, name)) = self.subject.name() {
            takeover.permit(name, self, host)?;
        }
        let mut next = self.for_next_owner();
        if !self.is_at_rest() {
            let last_writer = self.displaced.as_ref().or(self.claim.as_ref());
            next.displaced = last_writer.filter(|it| it.host.id != host.id).cloned();
        }
        next.phase = Phase::Held;
        // Until the epoch begins, a guest that gives up on this host can take the volume back.
        next.handed_over = self.is_at_rest();
        next.claim = Some(Claim {
            host: host.clone(),
            since: catalog.clock().wall(),
        });
        Ok(next)
    }
}

impl Owner {
    /// Becomes the owner by writing `manifest`, which comes from [`Manifest::for_next_owner`].
    /// `None` if another writer came first.
    pub async fn take(
        catalog: &Catalog,
        volume: &VolumeRecord,
        manifest: Manifest,
    ) -> Result<Option<Self>> {
        Self::take_and_tell(catalog, volume, manifest, || ()).await
    }

    /// Like [`Self::take`]. `written` is called once the store has the manifest, which is a round trip
    /// before that is known to be in force.
    pub async fn take_and_tell(
        catalog: &Catalog,
        volume: &VolumeRecord,
        manifest: Manifest,
        written: impl FnOnce(),
    ) -> Result<Option<Self>> {
        let manifests = catalog.manifests(volume.id);
        if !manifests.create(&manifest).await? {
            return Ok(None);
        }
        written();
        let won = manifests.confirm(&manifest).await?;
        Ok(won.then(|| Self::new(catalog, volume, manifest)))
    }

    /// The owner that has put `manifest` in force.
    pub(super) fn new(catalog: &Catalog, volume: &VolumeRecord, manifest: Manifest) -> Self {
        Self {
            catalog: catalog.clone(),
            volume: volume.clone(),
            epoch: manifest.epoch,
            writer: manifest.writer,
            confirmed: manifest.revision.0.into(),
            committed: Mutex::new(Committed {
                manifest,
                in_doubt: false,
            }),
        }
    }

    /// Reads the volume's manifest and takes the volume, again if another writer comes first.
    pub async fn claim(
        catalog: &Catalog,
        volume: &VolumeRecord,
        host: &HostId,
        takeover: Takeover,
    ) -> Result<Self> {
        for _ in 0..RACE_TRIES {
            let last = catalog.names().manifest(volume).await?;
            let next = last.claimed_by(catalog, host, takeover)?;
            if let Some(owner) = Self::take(catalog, volume, next).await? {
                return Ok(owner);
            }
        }
        Err(Error::Contended(format!("volume {}", volume.name)))
    }

    pub fn volume(&self) -> &VolumeRecord {
        &self.volume
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub async fn manifest(&self) -> Manifest {
        self.committed.lock().await.manifest.clone()
    }

    /// Fails with `Fenced` unless this is still the owner.
    pub async fn verify(&self) -> Result<()> {
        self.find_own(None).await.map(drop)
    }

    /// The newest manifest, if it is this owner's.
    async fn find_own(&self, guess: Option<Revision>) -> Result<Manifest> {
        match self.look_once(guess).await {
            Err(Error::Fenced { .. }) => {
                // A fence is for good, so first rule out a store that is unmounted or swapped.
                self.catalog.identity.doubt();
                self.look_once(guess).await
            }
            other => other,
        }
    }

    async fn look_once(&self, guess: Option<Revision>) -> Result<Manifest> {
        let confirmed = Revision(self.confirmed.load(SeqCst));
        let manifests = self.catalog.manifests(self.volume.id);
        let newest = match manifests.look(guess.or(Some(confirmed))).await {
            Err(Error::Unreadable { key, .. })
                if keys::revision(&key) > guess.max(Some(confirmed)) =>
            {
                return Err(self.fenced("another host took it over"));
            }
            newest => newest?.in_force(),
        };
        let manifest = newest.ok_or_else(|| self.fenced("it has been removed"))?;
        if manifest.revision < confirmed {
            return Err(self.fenced("the store has gone back in time, as after a restore"));
        }
        if manifest.writer != self.writer {
            return Err(self.fenced(match &manifest.claim {
                Some(Claim { host, since }) => format!("{} took it over at {since:.0}", host.name),
                None if manifest.is_tombstone() => "it has been removed".into(),
                None => "another host took it over".into(),
            }));
        }
        self.confirmed.fetch_max(manifest.revision.0, SeqCst);
        Ok(manifest)
    }

    fn fenced(&self, reason: impl Into<String>) -> Error {
        Error::Fenced {
            volume: self.volume.name.clone(),
            reason: reason.into(),
        }
    }

    /// Writes a changed manifest. On success, every later owner starts from it.
    pub async fn commit(&self, change: impl FnOnce(&mut Manifest) -> Result<()>) -> Result<()> {
        let committed = &mut *self.committed.lock().await;
        let mut manifest = committed.manifest.clone();
        change(&mut manifest)?;
        self.write(committed, manifest).await
    }

    async fn write(&self, committed: &mut Committed, mut manifest: Manifest) -> Result<()> {
        let manifests = self.catalog.manifests(self.volume.id);
        let is_rename = manifest.subject != committed.manifest.subject;
        let mut last = committed.manifest.clone();
        manifest.is_first = false;
        committed.in_doubt = true;
        for _ in 0..RACE_TRIES {
            manifest.revision = last.revision.next();
            if !is_rename {
                // A rename that had failed may have landed, and its old name be in use again.
                manifest.subject = last.subject.clone();
            }
            if let Some(pointer) = self.pointer_to(&manifest)
                && manifest.subject.name() != last.subject.name()
            {
                put_pointer(&self.catalog, &pointer).await?;
                require_name_free(&self.catalog, &pointer, None).await?;
            }
            let is_release = last.claim.is_some() && manifest.claim.is_none();
            let pointer = self.pointer_to(&manifest).filter(|_| is_release);
            let (won, pointers) =
                futures::join!(manifests.create(&manifest), self.pointers_beside(&pointer));
            let won = won?;
            let tidy = async {
                if won {
                    let repoint = self.repoint(pointer, pointers);
                    futures::join!(manifests.complete(&manifest), repoint);
                }
            };
            // If the write lost, this owner is fenced, or an earlier write of its own has landed.
            let (found, ()) = futures::join!(self.find_own(Some(manifest.revision)), tidy);
            if won && matches!(found, Err(Error::Fenced { .. })) {
                self.take_back_if_orphan(&manifest).await;
            }
            last = found?;
            if last == manifest {
                committed.manifest = manifest;
                committed.in_doubt = false;
                return Ok(());
            }
        }
        Err(Error::Contended(format!("volume {}", self.volume.name)))
    }

    /// An orphan does no harm, but only a thorough sweep would delete it.
    async fn take_back_if_orphan(&self, manifest: &Manifest) {
        let manifests = self.catalog.manifests(self.volume.id);
        let newest = manifests.look(Some(manifest.revision)).await;
        if matches!(newest, Ok(Newest::Orphan(revision)) if revision == manifest.revision) {
            let pointer = self.pointer_to(manifest).map(|pointer| pointer.key());
            let own = manifests.keys([manifest.revision]).into_iter();
            self.catalog.try_delete(own.chain(pointer)).await;
        }
    }

    /// Records that the stream reaches this object. Readers then take an object that the store loses
    /// for damage, and not for an upload that never finished. A full store goes without that.
    pub async fn raise_floor(&self, floor: Seq) -> Result<()> {
        let committed = &mut *self.committed.lock().await;
        if committed.manifest.floor >= floor {
            return Ok(());
        }
        let manifest = Manifest {
            floor,
            ..committed.manifest.clone()
        };
        let was_in_doubt = committed.in_doubt;
        let written = self.write(committed, manifest).await;
        // If this write lands late, it changes nothing that a prune depends on.
        committed.in_doubt &= was_in_doubt;
        written.or_else(|error| if error.is_full() { Ok(()) } else { Err(error) })
    }

    fn pointer_to(&self, manifest: &Manifest) -> Option<Pointer> {
        let volume = manifest.volume().filter(|it| !it.id.is_ephemeral())?;
        Some(Pointer {
            kind: StreamKind::Volume,
            name: volume.name.clone(),
            stream: volume.id,
            revision: manifest.revision,
        })
    }

    /// The volume's pointers under the same name as `new`.
    async fn pointers_beside(&self, new: &Option<Pointer>) -> Vec<Pointer> {
        let Some(new) = new else {
            return Vec::new();
        };
        let listed = self.catalog.names().pointers(new.kind, &new.name).await;
        let all = listed.into_iter().flatten();
        all.filter(|old| old.stream == new.stream).collect()
    }

    /// Points the name at the manifest of a release, which saves the next owner one round trip. The
    /// latest of the `old` pointers stays, in case the new one does not land.
    async fn repoint(&self, new: Option<Pointer>, mut old: Vec<Pointer>) {
        if let (Some(new), Some(_)) = (new, old.pop()) {
            let repeated = self.catalog.try_delete(old.iter().map(Pointer::key));
            if let (Err(error), ()) = futures::join!(put_pointer(&self.catalog, &new), repeated) {
                tracing::debug!(%error, "cannot point a name at its newest manifest");
            }
        }
    }

    /// Lets go of a volume whose last object is `floor`, and has been verified. `change` may add to
    /// the manifest.
    pub async fn release(&self, floor: Seq, change: impl FnOnce(&mut Manifest)) -> Result<()> {
        let released = self.commit(|manifest| {
            manifest.release(floor);
            change(manifest);
            Ok(())
        });
        match released.await {
            // Another host may take the volume at once. It has every write, whether it took the
            // volume before this manifest or after it.
            Err(Error::Fenced { .. }) => Ok(()),
            other => other,
        }
    }

    /// Gives back a volume that was taken and never served, so that other hosts need no `--force`.
    /// `before` is the manifest that it was taken from. A volume that was not at rest stays held,
    /// since a log somewhere may have writes for it.
    pub async fn abandon(&self, before: &Manifest) {
        if !before.is_at_rest() {
            return;
        }
        let restored = self.commit(|manifest| {
            *manifest = Manifest {
                writer: manifest.writer,
                epoch: manifest.epoch,
                terms: std::mem::take(&mut manifest.terms),
                ..before.clone()
            };
            Ok(())
        });
        if let Err(error) = restored.await {
            tracing::warn!(volume = %self.volume.name, %error, "cannot give the volume back");
        }
    }

    /// The manifest, once it is certain that no write of this owner's can still land after it.
    pub(super) async fn settled_manifest(&self) -> Result<Manifest> {
        let committed = &mut *self.committed.lock().await;
        if committed.in_doubt {
            self.write(committed, committed.manifest.clone()).await?;
        }
        Ok(committed.manifest.clone())
    }

    /// Moves the volume to another name.
    pub async fn rename(&self, name: &Name) -> Result<()> {
        let before = self.settled_manifest().await?;
        let Some(mut volume) = before.volume().cloned().filter(|it| it.name != *name) else {
            return Err(Error::taken("volume", name));
        };
        volume.name = name.clone();
        let renamed = self.commit(|manifest| {
            manifest.subject = Subject::Volume(volume.clone());
            Ok(())
        });
        let renamed = renamed.await;
        // After a failure, this makes one of the two names' pointers dead.
        let settled = self.settled_manifest().await;
        let is_renamed = (settled.as_ref()).is_ok_and(|now| now.volume() == Some(&volume));
        let tidy = async {
            if !is_renamed {
                return tidy_pointers(&self.catalog, volume.id, &Links::of_volume(&volume)).await;
            }
            tidy_pointers(&self.catalog, volume.id, &before.subject.links()).await?;
            // A clone's hold has its name, for those who ask what uses the origin.
            match volume.ancestry.first() {
                Some(origin) => {
                    self.catalog
                        .holds()
                        .add_clone(origin, volume.id, name)
                        .await
                }
                None => Ok(()),
            }
        };
        if let Err(error) = tidy.await {
            tracing::warn!(volume = %name, %error, "cannot tidy up after a rename");
        }
        if is_renamed { Ok(()) } else { renamed }
    }

    /// Forgets a snapshot. The next prune deletes what only it needed.
    pub async fn remove_snapshot(&self, name: &Name) -> Result<()> {
        let label = format!("{}@{name}", self.volume.name);
        let manifest = self.manifest().await;
        let Some(snapshot) = manifest.snapshot(name) else {
            return Err(Error::unknown("snapshot", label));
        };
        let holds = self.catalog.holds();
        let users = holds.users(self.volume.id, Some(name)).await?;
        require_unused(format!("snapshot {label}"), users)?;
        self.commit(|manifest| {
            manifest.snapshots.retain(|other| other != snapshot);
            Ok(())
        })
        .await
    }
}
