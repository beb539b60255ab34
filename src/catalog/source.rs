//! How a user names something that can be read, and what such a name leads to.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::format::device::SectorSize;
use crate::format::record::{ImageRecord, Snapshot, StreamKind, VolumeRecord};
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

impl Source {
    pub(super) fn of(kind: StreamKind, name: &Name) -> Self {
        match kind {
            StreamKind::Image => Self::Image(name.clone()),
            StreamKind::Volume => Self::Volume(name.clone()),
        }
    }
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

impl Resolved {
    pub fn sector_size(&self) -> SectorSize {
        match self {
            Self::Image(image) => image.sector_size,
            Self::Volume(volume) | Self::Snapshot(volume, _) => volume.sector_size,
        }
    }
}
