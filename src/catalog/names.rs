//! Looking things up by name. Nothing here writes.

use std::fmt;
use std::str::FromStr;

use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::{Catalog, Error, PARALLEL_REQUESTS, READ_TRIES, Result, keys};
use crate::format::envelope::Record;
use crate::format::record::{
    Claim, ImageRecord, Manifest, Phase, Snapshot, StreamKind, VolumeRecord,
};
use crate::format::{Epoch, Name, NameError, StreamId};

/// Something that can be read, as a user names it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub enum Source {
    /// `NAME`: an image or a volume. It is an error if both exist.
    Either(Name),
    /// `image:NAME`
    Image(Name),
    /// `volume:NAME`
    Volume(Name),
    /// `VOLUME@SNAPSHOT`
    Snapshot(Name, Name),
}

impl FromStr for Source {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        Ok(if let Some((volume, snapshot)) = text.split_once('@') {
            Self::Snapshot(volume.parse()?, snapshot.parse()?)
        } else if let Some(name) = text.strip_prefix("image:") {
            Self::Image(name.parse()?)
        } else if let Some(name) = text.strip_prefix("volume:") {
            Self::Volume(name.parse()?)
        } else {
            Self::Either(text.parse()?)
        })
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Either(name) => write!(f, "{name}"),
            Self::Image(name) => write!(f, "image:{name}"),
            Self::Volume(name) => write!(f, "volume:{name}"),
            Self::Snapshot(volume, snapshot) => write!(f, "{volume}@{snapshot}"),
        }
    }
}

impl From<Source> for String {
    fn from(source: Source) -> Self {
        source.to_string()
    }
}

impl TryFrom<String> for Source {
    type Error = NameError;
    fn try_from(text: String) -> Result<Self, NameError> {
        text.parse()
    }
}

/// What a [`Source`] names.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Resolved {
    Image(ImageRecord),
    Volume(VolumeRecord),
    Snapshot(VolumeRecord, Snapshot),
}

#[derive(Debug, Clone)]
pub struct VolumeInfo {
    pub record: VolumeRecord,
    pub manifest: Manifest,
    /// The newest epoch that has been claimed.
    pub epoch: Epoch,
    /// Its claim, unless the volume is free to take.
    pub holder: Option<Claim>,
}

/// The names in a store, and the state of the volumes that they name.
#[derive(Clone, Copy)]
pub struct Names<'a> {
    pub(super) catalog: &'a Catalog,
}

impl Names<'_> {
    pub async fn find_image(self, name: &Name) -> Result<Option<ImageRecord>> {
        self.catalog.get(&keys::name(StreamKind::Image, name)).await
    }

    pub async fn find_volume(self, name: &Name) -> Result<Option<VolumeRecord>> {
        self.catalog
            .get(&keys::name(StreamKind::Volume, name))
            .await
    }

    pub async fn image(self, name: &Name) -> Result<ImageRecord> {
        let found = self.find_image(name).await?;
        found.ok_or_else(|| Error::unknown("image", name))
    }

    pub async fn volume(self, name: &Name) -> Result<VolumeRecord> {
        let found = self.find_volume(name).await?;
        found.ok_or_else(|| Error::unknown("volume", name))
    }

    /// In order of name, and less any whose record is damaged, as is [`Self::volumes`].
    pub async fn images(self) -> Result<Vec<ImageRecord>> {
        self.named(keys::IMAGES).await
    }

    pub async fn volumes(self) -> Result<Vec<VolumeRecord>> {
        self.named(keys::VOLUMES).await
    }

    async fn named<R: Record>(self, prefix: &str) -> Result<Vec<R>> {
        let records = self.catalog.readable_records(prefix).await?;
        Ok(records.into_iter().map(|(_, record)| record).collect())
    }

    pub async fn snapshot(self, volume: &VolumeRecord, name: &Name) -> Result<Snapshot> {
        let manifest = self.manifest(volume).await?;
        let found = manifest.snapshot(name).cloned();
        found.ok_or_else(|| Error::unknown("snapshot", format!("{}@{name}", volume.name)))
    }

    pub async fn resolve(self, source: &Source) -> Result<Resolved> {
        match source {
            Source::Image(name) => self.image(name).await.map(Resolved::Image),
            Source::Volume(name) => self.volume(name).await.map(Resolved::Volume),
            Source::Snapshot(volume, name) => {
                let volume = self.volume(volume).await?;
                let snapshot = self.snapshot(&volume, name).await?;
                Ok(Resolved::Snapshot(volume, snapshot))
            }
            Source::Either(name) => {
                match futures::try_join!(self.find_image(name), self.find_volume(name))? {
                    (Some(image), None) => Ok(Resolved::Image(image)),
                    (None, Some(volume)) => Ok(Resolved::Volume(volume)),
                    (None, None) => Err(Error::Invalid(format!(
                        "there is no image or volume named {name}"
                    ))),
                    (Some(_), Some(_)) => Err(Error::Invalid(format!(
                        "{name} is both an image and a volume; write image:{name} or volume:{name}"
                    ))),
                }
            }
        }
    }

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

    pub(super) async fn newest_manifest(self, stream: StreamId) -> Result<Option<Manifest>> {
        let (mut vanished, mut empty_lists) = (None, 0);
        loop {
            let mut listed = self
                .catalog
                .store
                .list(&keys::manifests(stream), None)
                .await?;
            listed.retain(|entry| keys::position(&entry.key).is_some());
            let Some(newest) = listed.pop() else {
                // A removal deletes the claims first. With claims, either the list fell between an
                // owner's write and its delete, or the manifest is lost.
                if self.newest_claim(stream).await?.is_none() {
                    return Ok(None);
                }
                empty_lists += 1;
                if empty_lists == READ_TRIES {
                    return Err(Error::missing(&keys::manifests(stream)));
                }
                continue;
            };
            if let Some(manifest) = self.catalog.get(&newest.key).await? {
                return Ok(Some(manifest));
            }
            // Its owner wrote a newer one and deleted this one, unless the store contradicts itself.
            if vanished.replace(newest.key.clone()) == Some(newest.key.clone()) {
                return Err(Error::missing(&newest.key));
            }
        }
    }

    pub(super) async fn newest_claim(self, stream: StreamId) -> Result<Option<(Epoch, Claim)>> {
        let listed = self.catalog.store.list(&keys::claims(stream), None).await?;
        let epochs = listed.iter().filter_map(|e| keys::claim_epoch(&e.key));
        let Some(epoch) = epochs.max() else {
            return Ok(None);
        };
        let claim = self.catalog.get(&keys::claim(stream, epoch)).await?;
        Ok(claim.map(|claim: Claim| (claim.raised_to.unwrap_or(epoch), claim)))
    }

    pub async fn volume_info(self, record: VolumeRecord) -> Result<VolumeInfo> {
        let (manifest, claim) =
            futures::try_join!(self.manifest(&record), self.newest_claim(record.id))?;
        let claimed = claim.as_ref().map_or(Epoch(0), |(epoch, _)| *epoch);
        let released = manifest.epoch >= claimed && manifest.phase != Phase::Held;
        Ok(VolumeInfo {
            epoch: claimed.max(manifest.epoch),
            holder: claim
                .map(|(_, claim)| claim)
                .filter(|claim| !released && !claim.replicating),
            record,
            manifest,
        })
    }

    /// Every volume. One that cannot be read is an error of its own, and does not hide the others.
    pub async fn volume_infos(self) -> Result<Vec<Result<VolumeInfo>>> {
        stream::iter(self.volumes().await?)
            .map(|record| self.volume_info(record))
            .buffered(PARALLEL_REQUESTS)
            .map(|info| match info {
                Err(Error::Unknown { .. }) => Ok(None),
                Err(error @ Error::Store(_)) => Err(error),
                other => Ok(Some(other)),
            })
            .try_filter_map(futures::future::ok)
            .try_collect()
            .await
    }
}
