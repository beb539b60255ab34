//! One writer: claiming a volume, and proving later that the claim still stands.
//!
//! A host claims the next epoch with a create-only write, and only then reads the stream. So if an
//! owner finds no later claim *after* one of its writes has returned, every later owner will see
//! that write. [`Owner::verify`] is that test.
//!
//! A released volume does not change until it is claimed. So its next owner may read it first, and
//! confirm what it read beside its own first manifest: see [`Owner::claim_released`].

use jiff::Timestamp;
use tokio::sync::Mutex;

use super::holds::require_unused;
use super::sweep::is_named;
use super::{Catalog, Error, Result, VolumeInfo, keys, mirror};
use crate::format::envelope::Record;
use crate::format::record::{Claim, HostId, Manifest, Phase, VolumeRecord};
use crate::format::{Epoch, Name, Token};

/// How often a claim is tried while other hosts keep winning the race for it.
const CLAIM_TRIES: usize = 8;

/// When a claim may displace another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Takeover {
    /// Only if the volume is free, or this host holds it.
    Never,
    Force,
    /// Only if this log still feeds the volume: a guest that is still running must not find that
    /// another host has written to its disk meanwhile.
    Resume(Token),
    /// For `replicate`: only while nothing else has written here, at this epoch or a later one.
    Replica(Epoch),
    /// For a migrating guest: as `Never`, or from an owner that has handed the volume over.
    /// `displace` is the time of a later claim that has not begun its epoch, and is to be overridden.
    HandedOver {
        displace: Option<Timestamp>,
    },
}

struct Committed {
    manifest: Manifest,
    next_revision: u64,
    /// A write failed, so the store may hold, now or later, a manifest that differs from this one.
    in_doubt: bool,
    /// The claim, until a manifest that was read before it has been confirmed as the newest.
    unconfirmed: Option<Claim>,
}

/// The holder of one epoch.
pub struct Owner {
    pub(super) catalog: Catalog,
    volume: VolumeRecord,
    epoch: Epoch,
    claim_key: String,
    host: Token,
    write_id: Token,
    committed: Mutex<Committed>,
}

fn permit(volume: &Name, manifest: &Manifest, takeover: Takeover) -> Result<()> {
    match takeover {
        Takeover::Resume(log) if manifest.log != Some(log) => Err(Error::Fenced {
            volume: volume.clone(),
            reason: "another host has served it since this one did".into(),
        }),
        Takeover::Replica(_) if manifest.phase != Phase::Replica => Err(Error::Invalid(format!(
            "volume {volume} has been attached in the target store, so it is no longer a replica; \
             remove it there to start again"
        ))),
        _ => Ok(()),
    }
}

/// Refuses a volume that this host may not take.
pub(super) async fn require_available(
    catalog: &Catalog,
    info: &VolumeInfo,
    host: &HostId,
    takeover: Takeover,
) -> Result<()> {
    let own = |holder: &Claim| match takeover {
        Takeover::Replica(_) => false,
        // The claim is lost, but only this host has the log that the same epoch's manifest names.
        Takeover::Resume(log) if holder.is_by_unknown_host() => {
            (info.manifest.epoch, info.manifest.log) == (info.epoch, Some(log))
        }
        _ => holder.host.id == host.id,
    };
    let on_offer = |holder: &Claim| match takeover {
        Takeover::HandedOver { displace } if info.manifest.handed_over => {
            info.epoch == info.manifest.epoch || displace == Some(holder.since)
        }
        _ => false,
    };
    let held_by = |holder: &Claim| Error::Held {
        volume: info.record.name.clone(),
        host: holder.host.name.clone(),
        since: holder.since,
    };
    if let Some(holder) = &info.holder
        && !own(holder)
        && !on_offer(holder)
        && takeover != Takeover::Force
    {
        return Err(held_by(holder));
    }
    // This host's claim came to nothing, and the owner before it may have unstored writes.
    let manifest = &info.manifest;
    if takeover == Takeover::Never
        && (manifest.phase, manifest.handed_over) == (Phase::Held, false)
        && manifest.epoch < info.epoch
        && let Some(writer) = (catalog.names().claim(info.record.id, manifest.epoch)).await?
        && !own(&writer)
        && !writer.is_by_unknown_host()
    {
        return Err(held_by(&writer));
    }
    permit(&info.record.name, &info.manifest, takeover)
}

/// Tries to win a claim's key.
async fn win(catalog: &Catalog, volume: &VolumeRecord, key: &str, claim: &Claim) -> Result<bool> {
    match catalog.create(key, claim).await {
        Err(error) if error.is_full() => {
            mirror::make_room(catalog, volume.id).await?;
            catalog.create(key, claim).await
        }
        other => other,
    }
}

fn overtaken(volume: &VolumeRecord) -> Error {
    let name = &volume.name;
    Error::Invalid(format!(
        "another host has just claimed volume {name}; try again"
    ))
}

fn new_claim(catalog: &Catalog, host: &HostId, replicating: bool) -> Claim {
    Claim {
        host: host.clone(),
        since: catalog.clock().wall(),
        write_id: Token::random(),
        replicating,
        raised_to: None,
        mirrors: true,
    }
}

impl Owner {
    pub async fn claim(
        catalog: &Catalog,
        volume: &VolumeRecord,
        host: &HostId,
        takeover: Takeover,
    ) -> Result<Self> {
        for _ in 0..CLAIM_TRIES {
            // This probes the store meanwhile. Making the claim reports a probe that failed.
            let (info, _) = futures::join!(
                catalog.names().volume_info(volume.clone()),
                catalog.create_only_works()
            );
            let info = info?;
            require_available(catalog, &info, host, takeover).await?;
            let next = info.epoch.next();
            let raised_to = match takeover {
                Takeover::Replica(lowest) if lowest > next => Some(lowest),
                _ => None,
            };
            let (epoch, claim_key) = (raised_to.unwrap_or(next), keys::claim(volume.id, next));
            let claim = Claim {
                raised_to,
                ..new_claim(catalog, host, matches!(takeover, Takeover::Replica(_)))
            };
            if !win(catalog, volume, &claim_key, &claim).await? {
                continue;
            }
            // Only the winner may write the mirror, so that waits until now.
            let mirror_key = keys::mirror(&claim_key);
            let mirrored = mirror::add(catalog, &mirror_key, &claim);
            let manifest = futures::join!(catalog.names().manifest(volume), mirrored).0?;
            if manifest.epoch < epoch {
                permit(&volume.name, &manifest, takeover)?;
                return Ok(Self::new(catalog, volume, next, &claim, manifest));
            }
        }
        let name = &volume.name;
        Err(Error::Invalid(format!(
            "other hosts keep claiming volume {name}; try again"
        )))
    }

    /// Claims a volume that [is released](VolumeInfo::is_released), in one round trip. `None` if
    /// another host came first. The first [`Self::commit`] fails with `Outdated` if `info` was, and
    /// does not verify: it shows only that the volume was this owner's at some time during the call.
    pub async fn claim_released(
        catalog: &Catalog,
        info: &VolumeInfo,
        host: &HostId,
    ) -> Result<Option<Self>> {
        let (volume, epoch) = (&info.record, info.epoch.next());
        let claim = new_claim(catalog, host, false);
        if !win(catalog, volume, &keys::claim(volume.id, epoch), &claim).await? {
            return Ok(None);
        }
        let mut owner = Self::new(catalog, volume, epoch, &claim, info.manifest.clone());
        owner.committed.get_mut().unconfirmed = Some(claim);
        Ok(Some(owner))
    }

    /// Claims a volume whose manifest was `mark`, to finish its removal. A host that has claimed it
    /// since may have read the manifest before that, so it counts as the holder.
    pub(super) async fn claim_marked(
        catalog: &Catalog,
        volume: &VolumeRecord,
        host: &HostId,
        takeover: Takeover,
        mark: Manifest,
    ) -> Result<Self> {
        let names = catalog.names();
        let later = names.newest_claim(volume.id).await?;
        let (epoch, holder) = later.filter(|(epoch, _)| *epoch > mark.epoch).unzip();
        let info = VolumeInfo {
            record: volume.clone(),
            epoch: epoch.unwrap_or(mark.epoch),
            manifest: mark,
            holder,
        };
        require_available(catalog, &info, host, takeover).await?;
        let mut owner =
            Self::seize(catalog, volume, host, info.epoch.next(), info.manifest).await?;
        match names.newest_manifest(volume.id).await {
            Ok(Some(newest)) if newest.epoch >= owner.epoch => return Err(overtaken(volume)),
            Ok(Some(newest)) => owner.committed.get_mut().manifest = newest,
            // The first removal has got that far.
            Ok(None) | Err(Error::Missing { .. }) => {}
            Err(error) => return Err(error),
        }
        Ok(owner)
    }

    /// The owner of a volume that has no name yet, and the keys that make it so once they are
    /// written. No other host knows the stream, so none can race for them.
    pub(super) fn first(
        catalog: &Catalog,
        volume: &VolumeRecord,
        host: &HostId,
        manifest: Manifest,
    ) -> (Self, Vec<(String, Vec<u8>)>) {
        let (epoch, claim) = (manifest.epoch, new_claim(catalog, host, false));
        let writes = vec![
            (keys::claim(volume.id, epoch), claim.encode()),
            (keys::manifest(volume.id, epoch, 0), manifest.encode()),
        ];
        let mut owner = Self::new(catalog, volume, epoch, &claim, manifest);
        owner.committed.get_mut().next_revision = 1;
        (owner, writes)
    }

    /// Claims an epoch without reading a manifest, and starts from this one.
    pub(super) async fn seize(
        catalog: &Catalog,
        volume: &VolumeRecord,
        host: &HostId,
        epoch: Epoch,
        manifest: Manifest,
    ) -> Result<Self> {
        let key = keys::claim(volume.id, epoch);
        let claim = new_claim(catalog, host, manifest.phase == Phase::Replica);
        if !win(catalog, volume, &key, &claim).await? {
            return Err(overtaken(volume));
        }
        mirror::add(catalog, &keys::mirror(&key), &claim).await;
        Ok(Self::new(catalog, volume, epoch, &claim, manifest))
    }

    /// `won` is the epoch in the claim's key.
    fn new(
        catalog: &Catalog,
        volume: &VolumeRecord,
        won: Epoch,
        claim: &Claim,
        manifest: Manifest,
    ) -> Self {
        Self {
            catalog: catalog.clone(),
            volume: volume.clone(),
            epoch: claim.raised_to.unwrap_or(won),
            claim_key: keys::claim(volume.id, won),
            host: claim.host.id,
            write_id: claim.write_id,
            committed: Mutex::new(Committed {
                manifest,
                next_revision: 0,
                in_doubt: false,
                unconfirmed: None,
            }),
        }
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

    /// Fails with `Fenced` unless this is still the newest epoch.
    pub async fn verify(&self) -> Result<()> {
        let next_key = keys::claim(self.volume.id, self.epoch.next());
        let next_mirror = keys::mirror(&next_key);
        let (next, next_mirror, stands) = futures::join!(
            self.successor(&next_key),
            self.successor(&next_mirror),
            self.claim_stands()
        );
        let reason = match next?.or(next_mirror?) {
            Some(reason) => reason,
            None if stands? => return Ok(()),
            None => "it has been removed".into(),
        };
        let volume = self.volume.name.clone();
        Err(Error::Fenced { volume, reason })
    }

    /// Who made the claim at this key, in words. One that cannot be read fences all the same.
    async fn successor(&self, key: &str) -> Result<Option<String>> {
        match self.catalog.get::<Claim>(key).await {
            Err(error) if error.is_damage() => Ok(Some("another host took it over".into())),
            found => Ok(found?.map(|Claim { host, since, .. }| {
                format!("{} took it over at {since:.0}", host.name)
            })),
        }
    }

    async fn claim_stands(&self) -> Result<bool> {
        let decode = |bytes: &bytes::Bytes| Claim::decode(bytes);
        Ok(
            match mirror::load(&self.catalog, &self.claim_key, decode).await? {
                None => false,
                // A replica that is removed and copied again has the same keys as before.
                Some((claim, _)) if claim.write_id != self.write_id => false,
                Some((_, mirror::ReadFrom::Original)) => true,
                // The mirror may have landed after a removal.
                Some((_, mirror::ReadFrom::Mirror)) => self.has_name().await?,
            },
        )
    }

    async fn has_name(&self) -> Result<bool> {
        let named = self.catalog.names().find_volume(&self.volume.name).await?;
        Ok(named.is_some_and(|named| named.id == self.volume.id)
            || is_named(&self.catalog, self.volume.id).await?)
    }

    /// Writes a changed manifest. On success, every later owner starts from it.
    pub async fn commit(&self, change: impl FnOnce(&mut Manifest) -> Result<()>) -> Result<()> {
        let mut committed = self.committed.lock().await;
        let mut manifest = Manifest {
            epoch: self.epoch,
            revision: committed.next_revision,
            ..committed.manifest.clone()
        };
        change(&mut manifest)?;
        committed.next_revision += 1;
        committed.in_doubt = true;
        let key = keys::manifest(self.volume.id, self.epoch, manifest.revision);
        let bytes = manifest.encode().into();
        let write = mirror::put_making_room(&self.catalog, self.volume.id, &key, bytes);
        if committed.unconfirmed.is_some() {
            self.confirm(&committed, write).await?;
        } else {
            write.await?;
            self.verify().await?;
        }
        self.catalog.recent.note_manifest(&self.volume, &manifest);
        committed.manifest = manifest;
        (committed.in_doubt, committed.unconfirmed) = (false, None);
        Ok(())
    }

    /// Looks, beside the first `write` of a manifest, whether the one before is still the newest.
    /// If not, it takes the write back.
    async fn confirm(
        &self,
        committed: &Committed,
        write: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let (catalog, stream, before) = (&self.catalog, self.volume.id, &committed.manifest);
        let (prefix, claim_mirror) = (keys::manifests(stream), keys::mirror(&self.claim_key));
        let mirrored = async {
            if let Some(claim) = &committed.unconfirmed {
                mirror::add(catalog, &claim_mirror, claim).await;
            }
        };
        // A removal deletes the name before the claims, so a claim that was won again finds none.
        let (written, (), listed, named) = futures::join!(
            write,
            mirrored,
            catalog.objects().positions(&prefix, None),
            self.has_name()
        );
        let newest = listed?.into_iter().rfind(|at| at.epoch != self.epoch);
        let named = match named {
            // A removal leaves no name at all.
            Err(error) if error.is_repairable() => true,
            named => named?,
        };
        if named && newest.map(|at| (at.epoch, at.seq.0)) == Some((before.epoch, before.revision)) {
            return written;
        }
        let own = (0..committed.next_revision).map(|at| keys::manifest(stream, self.epoch, at));
        let mut own = Vec::from_iter(own.flat_map(|key| [keys::mirror(&key), key]));
        if !named {
            own.extend([claim_mirror, self.claim_key.clone()]);
        }
        catalog.store.delete(&own).await?;
        Err(match named {
            true => Error::Outdated(self.volume.name.clone()),
            false => Error::unknown("volume", &self.volume.name),
        })
    }

    /// The manifest, once it is certain that the store will never hold a newer one of this epoch.
    pub(super) async fn settled_manifest(&self) -> Result<Manifest> {
        if self.committed.lock().await.in_doubt {
            self.commit(|_| Ok(())).await?;
        }
        Ok(self.manifest().await)
    }

    /// Gives back a claim that came to nothing, so that other hosts need no `--force`. A volume
    /// that was held before stays held, since a log somewhere may have writes for it.
    pub async fn abandon(&self) {
        let give_back = async {
            if self.was_free().await? {
                self.commit(|_| Ok(())).await?;
            }
            Result::<()>::Ok(())
        };
        if let Err(error) = give_back.await {
            tracing::warn!(volume = %self.volume.name, %error, "cannot give back a claim");
        }
    }

    /// A host that claims a released volume does not verify its first manifest. So it may be serving
    /// under one that landed after this owner had looked, and which a copy of the older must not hide.
    async fn was_free(&self) -> Result<bool> {
        let manifest = self.manifest().await;
        let next = manifest.epoch.next();
        if manifest.phase == Phase::Released && next < self.epoch {
            let between = self.catalog.names().claim(self.volume.id, next).await?;
            return Ok(between.is_none_or(|claim| claim.host.id == self.host));
        }
        Ok(manifest.phase != Phase::Held || manifest.handed_over)
    }

    /// Forgets a snapshot. The next prune deletes what only it needed.
    pub async fn remove_snapshot(&self, name: &Name) -> Result<()> {
        let label = format!("{}@{name}", self.volume.name);
        let manifest = self.manifest().await;
        let Some(snapshot) = manifest.snapshot(name) else {
            return Err(Error::unknown("snapshot", label));
        };
        let users = self
            .catalog
            .holds()
            .users(self.volume.id, Some(name))
            .await?;
        require_unused(format!("snapshot {label}"), users)?;
        self.commit(|manifest| {
            manifest.snapshots.retain(|other| other != snapshot);
            Ok(())
        })
        .await
    }
}
