//! A volume's changing state: which manifest is in force, and who holds the newest claim.

use std::collections::BTreeSet;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, future, stream};

use super::{Error, Names, PARALLEL_REQUESTS, READ_TRIES, Result, keys, mirror};
use crate::format::envelope::Record;
use crate::format::record::{Claim, Manifest, Phase, StreamKind, VolumeRecord};
use crate::format::{Epoch, FormatError, Position, StreamId, Token, ensure};

#[derive(Debug, Clone)]
pub struct VolumeInfo {
    pub record: VolumeRecord,
    pub manifest: Manifest,
    /// The newest epoch that has been claimed.
    pub epoch: Epoch,
    /// Its claim, unless the volume is free to take.
    pub holder: Option<Claim>,
}

impl VolumeInfo {
    /// Whether its last owner has released it, and nobody has claimed it since.
    pub fn is_released(&self) -> bool {
        self.manifest.phase == Phase::Released && self.epoch == self.manifest.epoch
    }

    pub fn is_held_by(&self, host: Token) -> bool {
        (self.holder.as_ref()).is_some_and(|claim| claim.host.id == host)
    }
}

/// Decodes the manifest whose key has this epoch and revision.
pub(super) fn decode_at(at: Position) -> impl Fn(&Bytes) -> Result<Manifest, FormatError> {
    move |bytes| {
        let manifest = Manifest::decode(bytes)?;
        let right = (manifest.epoch, manifest.revision) == (at.epoch, at.seq.0);
        ensure(right, "it is another manifest").map(|()| manifest)
    }
}

impl Names<'_> {
    /// The manifest in force. A volume that is being removed is unknown.
    pub async fn manifest(self, volume: &VolumeRecord) -> Result<Manifest> {
        match self.newest_manifest(volume.id).await? {
            Some(manifest) if manifest.phase != Phase::Removed => Ok(manifest),
            None if self.find_volume(&volume.name).await?.as_ref() == Some(volume) => {
                Err(Error::missing(&keys::manifests(volume.id)))
            }
            _ => Err(Error::unknown("volume", &volume.name)),
        }
    }

    /// It never falls back to an older one, which may lack a snapshot, a resize or an epoch.
    pub(super) async fn newest_manifest(self, stream: StreamId) -> Result<Option<Manifest>> {
        let prefix = keys::manifests(stream);
        let (mut vanished, mut doubts) = (None, 0);
        while doubts < READ_TRIES {
            let listed = self.catalog.list(&prefix, None).await?;
            let Some(newest) = listed.iter().filter_map(|e| keys::position(&e.key)).max() else {
                // A removal deletes the claims first. With claims, either the list fell between an
                // owner's write and its delete, or the manifest is lost.
                if self.claimed_epochs(stream).await?.is_empty() {
                    return Ok(None);
                }
                doubts += 1;
                continue;
            };
            if listed.iter().all(|entry| keys::is_mirror(&entry.key))
                && self.had_unmirrored_owner(stream, newest.epoch).await?
            {
                doubts += 1;
                continue;
            }
            let key = keys::manifest(stream, newest.epoch, newest.seq.0);
            if let Some((manifest, _)) = mirror::load(self.catalog, &key, decode_at(newest)).await?
            {
                return Ok(Some(manifest));
            }
            // Its owner wrote a newer one and deleted this one, unless the store contradicts itself.
            if vanished.replace(newest) == Some(newest) {
                return Err(Error::missing(&key));
            }
        }
        Err(Error::missing(&prefix))
    }

    /// Whether a host that keeps no mirrors may have owned the volume after `epoch`. Its pruning
    /// leaves older mirrors behind, which say nothing about what it wrote since.
    pub(super) async fn had_unmirrored_owner(self, stream: StreamId, epoch: Epoch) -> Result<bool> {
        // Each failed try at opening the volume leaves a claim, so there may be thousands.
        let later = self.claimed_epochs(stream).await?.split_off(&epoch.next());
        let claims = stream::iter(later).map(|later| self.claim(stream, later));
        (claims.buffered(PARALLEL_REQUESTS))
            .try_any(|claim| future::ready(!claim.is_some_and(|claim| claim.mirrors)))
            .await
    }

    /// The epochs in the keys of a volume's claims and their mirrors.
    pub(super) async fn claimed_epochs(self, stream: StreamId) -> Result<BTreeSet<Epoch>> {
        let (claims, mirrors) = (keys::claims(stream), keys::claim_mirrors(stream));
        let (claims, mirrors) = futures::try_join!(
            self.catalog.list(&claims, None),
            self.catalog.list(&mirrors, None)
        )?;
        let listed = claims.iter().chain(&mirrors);
        Ok(listed.filter_map(|e| keys::claim_epoch(&e.key)).collect())
    }

    /// A claim that cannot be read still takes its epoch, for a host that is not known.
    pub(super) async fn claim(self, stream: StreamId, epoch: Epoch) -> Result<Option<Claim>> {
        match mirror::get(self.catalog, &keys::claim(stream, epoch)).await {
            Err(error) if error.is_repairable() => {
                tracing::warn!(%error, "the host that made this claim is not known");
                Ok(Some(Claim::by_unknown_host(self.catalog.clock.wall())))
            }
            other => other,
        }
    }

    /// Whether this epoch of the stream is known to have been that host's.
    pub async fn was_claimed_by(self, stream: StreamId, epoch: Epoch, host: Token) -> Result<bool> {
        let claim = self.claim(stream, epoch).await?;
        Ok(claim.is_some_and(|claim| claim.host.id == host))
    }

    pub(super) async fn newest_claim(self, stream: StreamId) -> Result<Option<(Epoch, Claim)>> {
        let Some(&epoch) = self.claimed_epochs(stream).await?.last() else {
            return Ok(None);
        };
        let claim = self.claim(stream, epoch).await?;
        Ok(claim.map(|claim| (claim.raised_to.unwrap_or(epoch), claim)))
    }

    pub async fn volume_info(self, record: VolumeRecord) -> Result<VolumeInfo> {
        let (manifest, mut newest) =
            futures::try_join!(self.manifest(&record), self.newest_claim(record.id))?;
        let current = |(epoch, _): &(Epoch, Claim)| *epoch >= manifest.epoch;
        let held = manifest.phase == Phase::Held;
        // A claim comes before its manifest, so this one is either very new or lost.
        if held && !newest.as_ref().is_some_and(current) {
            newest = self.newest_claim(record.id).await?;
        }
        let (epoch, claim) = (newest.filter(current))
            .unwrap_or_else(|| (manifest.epoch, Claim::by_unknown_host(record.created)));
        let released = epoch == manifest.epoch && !held;
        Ok(VolumeInfo {
            epoch,
            holder: Some(claim).filter(|claim| !released && !claim.replicating),
            record,
            manifest,
        })
    }

    /// Every volume. One that cannot be read is an error of its own, and does not hide the others.
    pub async fn volume_infos(self) -> Result<Vec<Result<VolumeInfo>>> {
        let names = self.list(StreamKind::Volume).await?;
        self.volume_infos_of(names).try_collect().await
    }
}
