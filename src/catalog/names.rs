//! Looking things up by name. Nothing here writes.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::inventory::{NameFiles, Nameless};
use super::{Catalog, Error, Result, keys};
use crate::format::record::{ImageRecord, NameRecord, Snapshot, VolumeRecord};
use crate::format::{Name, NameError};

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

/// The names in a store, and the state of the volumes that they name.
#[derive(Clone, Copy)]
pub struct Names<'a> {
    pub(super) catalog: &'a Catalog,
}

impl Names<'_> {
    pub async fn find_image(self, name: &Name) -> Result<Option<ImageRecord>> {
        self.find(name).await
    }

    pub async fn find_volume(self, name: &Name) -> Result<Option<VolumeRecord>> {
        self.find(name).await
    }

    /// A mirror stands in for a damaged name, but not for an absent one: release 0.1 may have
    /// renamed the volume since. Only `repair` brings that back.
    async fn find<R: NameRecord>(self, name: &Name) -> Result<Option<R>> {
        match self.catalog.get::<R>(&keys::name(R::KIND, name)).await {
            Err(error) if error.is_repairable() => {
                let nameless = Nameless::<R>::find(self.catalog).await?;
                let record = nameless.mirror_of(name).ok_or_else(|| error.clone())?;
                tracing::warn!(%error, "reading its mirror instead");
                Ok(Some(record))
            }
            // A record under another name than its own is someone's backup of it.
            found => Ok(found?.filter(|record| record.name() == name)),
        }
    }

    pub async fn image(self, name: &Name) -> Result<ImageRecord> {
        let found = self.find_image(name).await?;
        found.ok_or_else(|| Error::unknown("image", name))
    }

    pub async fn volume(self, name: &Name) -> Result<VolumeRecord> {
        let found = self.find_volume(name).await?;
        found.ok_or_else(|| Error::unknown("volume", name))
    }

    /// In order of name, and less any whose record is lost, as is [`Self::volumes`].
    pub async fn images(self) -> Result<Vec<ImageRecord>> {
        self.all().await
    }

    pub async fn volumes(self) -> Result<Vec<VolumeRecord>> {
        self.all().await
    }

    async fn all<R: NameRecord>(self) -> Result<Vec<R>> {
        let NameFiles {
            mut records,
            mut unreadable,
        } = NameFiles::<R>::read(self.catalog).await?;
        unreadable.retain(|(_, error)| !error.is_stray_file());
        if unreadable.is_empty() {
            return Ok(records);
        }
        let nameless = Nameless::<R>::find(self.catalog).await?;
        for (name, error) in unreadable {
            match nameless.mirror_of(&name).filter(|_| error.is_repairable()) {
                Some(record) => {
                    tracing::warn!(%error, "reading its mirror instead");
                    records.push(record);
                }
                // No stream lacks a name, so this file never was one.
                None if error.is_unrecognised() && !nameless.any_anonymous => {}
                None => tracing::warn!(%error, "it is left out"),
            }
        }
        records.sort_by(|a, b| a.name().cmp(b.name()));
        Ok(records)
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
}
