//! One writer: claiming a volume, and proving later that the claim still stands.
//!
//! A host claims the next epoch with a create-only write, and only then reads the stream. So if an
//! owner finds no later claim *after* one of its writes has returned, every later owner will see
//! that write. [`Owner::verify`] is that test.

use tokio::sync::Mutex;

use super::holds::require_unused;
use super::{Catalog, Error, Result, VolumeInfo, keys};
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

impl Owner {
    pub async fn claim(
        catalog: &Catalog,
        volume: &VolumeRecord,
        host: &HostId,
        takeover: Takeover,
    ) -> Result<Self> {
        for _ in 0..CLAIM_TRIES {
            let (info, ()) = futures::try_join!(
                catalog.names().volume_info(volume.clone()),
                catalog.require_create_only()
            )?;
            let VolumeInfo {
                manifest, holder, ..
            } = &info;
            let own = |holder: &Claim| {
                holder.host.id == host.id && !matches!(takeover, Takeover::Replica(_))
            };
            if let Some(holder) = holder
                && !own(holder)
                && takeover != Takeover::Force
            {
                return Err(Error::Held {
                    volume: volume.name.clone(),
                    host: holder.host.name.clone(),
                    since: holder.since,
                });
            }
            permit(&volume.name, manifest, takeover)?;
            let next = info.epoch.next();
            let raised_to = match takeover {
                Takeover::Replica(lowest) if lowest > next => Some(lowest),
                _ => None,
            };
            let (epoch, claim_key) = (raised_to.unwrap_or(next), keys::claim(volume.id, next));
            let claim = Claim {
                host: host.clone(),
                since: catalog.clock().wall(),
                write_id: Token::random(),
                replicating: matches!(takeover, Takeover::Replica(_)),
                raised_to,
            };
            if !catalog.create(&claim_key, &claim).await? {
                continue;
            }
            let manifest = catalog.names().manifest(volume).await?;
            if manifest.epoch < epoch {
                permit(&volume.name, &manifest, takeover)?;
                return Ok(Self {
                    catalog: catalog.clone(),
                    volume: volume.clone(),
                    epoch,
                    claim_key,
                    write_id: claim.write_id,
                    committed: Mutex::new(Committed {
                        manifest,
                        next_revision: 0,
                        in_doubt: false,
                    }),
                });
            }
        }
        let name = &volume.name;
        Err(Error::Invalid(format!(
            "other hosts keep claiming volume {name}; try again"
        )))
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
        let claim = |key| self.catalog.get::<Claim>(key);
        let reason = match futures::try_join!(claim(&next_key), claim(&self.claim_key))? {
            // A replica that is removed and copied again has the same keys as before.
            (None, Some(own)) if own.write_id == self.write_id => return Ok(()),
            (Some(Claim { host, since, .. }), _) => {
                format!("{} took it over at {since:.0}", host.name)
            }
            (None, _) => "it has been removed".into(),
        };
        let volume = self.volume.name.clone();
        Err(Error::Fenced { volume, reason })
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
        self.catalog.put(&key, &manifest).await?;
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
        if self.manifest().await.phase != Phase::Held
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
