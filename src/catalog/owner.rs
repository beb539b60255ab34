//! One writer: claiming a volume, and proving later that the claim still stands.
//!
//! A host claims the next epoch with a create-only write, and only then reads the stream. So if an
//! owner finds no later claim *after* one of its writes has returned, every later owner will see
//! that write. [`Owner::verify`] is that test.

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
    /// `displace` also takes it from a host that has claimed it since, and not begun its epoch.
    HandedOver {
        displace: bool,
    },
}

struct Committed {
    manifest: Manifest,
    next_revision: u64,
    /// A write failed, so the store may hold, now or later, a manifest that differs from this one.
    in_doubt: bool,
}

/// The holder of one epoch.
pub struct Owner {
    pub(super) catalog: Catalog,
    volume: VolumeRecord,
    epoch: Epoch,
    claim_key: String,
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
pub(super) fn require_available(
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
    let on_offer = matches!(takeover, Takeover::HandedOver { displace }
        if info.manifest.handed_over && (displace || info.epoch == info.manifest.epoch));
    if let Some(holder) = &info.holder
        && !own(holder)
        && !on_offer
        && takeover != Takeover::Force
    {
        return Err(Error::Held {
            volume: info.record.name.clone(),
            host: holder.host.name.clone(),
            since: holder.since,
        });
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
            require_available(&info, host, takeover)?;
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

    /// For `repair`: claims an epoch without reading a manifest, and starts from this one.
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
            let name = &volume.name;
            return Err(Error::Invalid(format!(
                "another host has just claimed volume {name}; try again"
            )));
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
            write_id: claim.write_id,
            committed: Mutex::new(Committed {
                manifest,
                next_revision: 0,
                in_doubt: false,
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
                Some((_, mirror::ReadFrom::Mirror)) => {
                    let named = self.catalog.names().find_volume(&self.volume.name).await?;
                    named.is_some_and(|named| named.id == self.volume.id)
                        || is_named(&self.catalog, self.volume.id).await?
                }
            },
        )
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
        mirror::put_making_room(&self.catalog, self.volume.id, &key, bytes).await?;
        self.verify().await?;
        committed.manifest = manifest;
        committed.in_doubt = false;
        Ok(())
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
        let manifest = self.manifest().await;
        if (manifest.phase != Phase::Held || manifest.handed_over)
            && let Err(error) = self.commit(|_| Ok(())).await
        {
            tracing::warn!(volume = %self.volume.name, %error, "cannot give back a claim");
        }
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
