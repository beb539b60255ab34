//! Looking things up by name. Nothing here writes.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use futures::{Stream, StreamExt, TryStreamExt, future, stream};
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;

use super::inventory::{NameFiles, Nameless};
use super::{Catalog, Error, Result, VolumeInfo, keys};
use crate::format::device::SectorSize;
use crate::format::record::{
    ImageRecord, Manifest, NameRecord, Snapshot, StreamKind, VolumeRecord,
};
use crate::format::{Name, NameError, StreamId};
use crate::store::StoreError;

/// How many small records are read at once, where there is one for each clone.
pub(super) const SCAN_REQUESTS: usize = 256;
/// How many volumes a listing looks into at once. Each has up to three requests in flight.
const VOLUMES_AT_ONCE: usize = 64;
/// How often a scan lists the names before it gives up on their holding still.
const SCAN_PASSES: usize = 8;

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

impl Resolved {
    pub fn sector_size(&self) -> SectorSize {
        match self {
            Self::Image(image) => image.sector_size,
            Self::Volume(volume) | Self::Snapshot(volume, _) => volume.sector_size,
        }
    }
}

/// The names in a store, and the state of the volumes that they name.
#[derive(Clone, Copy)]
pub struct Names<'a> {
    pub(super) catalog: &'a Catalog,
}

impl<'a> Names<'a> {
    pub async fn find_image(self, name: &Name) -> Result<Option<ImageRecord>> {
        let found = self.find(name).await?;
        Ok(found.inspect(|image| self.catalog.recent.note_image(image)))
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
            records.extend(stand_in(&nameless, &name, &error));
        }
        records.sort_by(|a, b| a.name().cmp(b.name()));
        Ok(records)
    }

    /// In order, from a list alone. No record is read, so a stray file can pass for a name.
    pub async fn list(self, kind: StreamKind) -> Result<Vec<Name>> {
        let listed = self.catalog.list(keys::names(kind), None).await?;
        let names = listed.iter().map(|entry| keys::last_part(&entry.key));
        Ok(names.filter_map(|name| name.parse().ok()).collect())
    }

    /// These volumes in order, as they arrive, less any that has gone. One that cannot be read is
    /// an inner error, and does not hide the others.
    pub fn volume_infos_of(
        self,
        names: Vec<Name>,
    ) -> impl Stream<Item = Result<Result<VolumeInfo>>> + 'a {
        let nameless = Arc::new(OnceCell::new());
        let look_into = move |name: Name| {
            let nameless = Arc::clone(&nameless);
            async move {
                let key = keys::name(StreamKind::Volume, &name);
                let record = match self.catalog.get::<VolumeRecord>(&key).await {
                    Err(error) if error.is_stray_file() => None,
                    Err(error) if error.is_damage() => {
                        let found = nameless.get_or_try_init(|| Nameless::find(self.catalog));
                        stand_in(found.await?, &name, &error)
                    }
                    read => read?.filter(|record| record.name == name),
                };
                let Some(record) = record else {
                    return Ok(None);
                };
                match self.volume_info(record).await {
                    Err(Error::Unknown { .. }) => Ok(None),
                    Err(error @ Error::Store(_)) => Err(error),
                    other => Ok(Some(other)),
                }
            }
        };
        (stream::iter(names).map(look_into).buffered(VOLUMES_AT_ONCE)).try_filter_map(future::ok)
    }

    /// Every stream that has a name. This reads every name, and each must be readable.
    pub(super) async fn named_streams(self) -> Result<BTreeSet<StreamId>> {
        let (images, volumes) =
            futures::try_join!(self.scan::<ImageRecord>(), self.scan::<VolumeRecord>())?;
        Ok(&images | &volumes)
    }

    /// A volume that is renamed during a pass can be missed under both names. So the last pass is
    /// one that follows another, and in which no name went between the list and its read.
    async fn scan<R: NameRecord>(self) -> Result<BTreeSet<StreamId>> {
        let (mut streams, mut seen) = (BTreeSet::new(), BTreeSet::new());
        for pass in 0..SCAN_PASSES {
            let mut listed = self.catalog.list(keys::names(R::KIND), None).await?;
            listed.retain(|entry| !seen.contains(&(entry.key.clone(), entry.modified)));
            let mut reads = stream::iter(listed)
                .map(|entry| async move { (self.catalog.get::<R>(&entry.key).await, entry) })
                .buffer_unordered(SCAN_REQUESTS);
            let mut held_still = pass > 0;
            while let Some((read, entry)) = reads.next().await {
                match read {
                    Ok(Some(record)) => streams.extend([record.id()]),
                    Ok(None) => {
                        held_still = false;
                        continue;
                    }
                    Err(error) if error.is_stray_file() => {}
                    Err(error) => return Err(error),
                }
                seen.insert((entry.key, entry.modified));
            }
            if held_still {
                return Ok(streams);
            }
        }
        let why = "names are changing too fast to be searched; try again";
        Err(StoreError::Unavailable(why.into()).into())
    }

    pub async fn snapshot(self, volume: &VolumeRecord, name: &Name) -> Result<Snapshot> {
        self.snapshot_in(volume, None, name).await
    }

    /// Like [`Self::snapshot`], with no request if the manifest in force is given.
    pub(super) async fn snapshot_in(
        self,
        volume: &VolumeRecord,
        manifest: Option<Manifest>,
        name: &Name,
    ) -> Result<Snapshot> {
        let manifest = match manifest {
            Some(manifest) => manifest,
            None => self.manifest(volume).await?,
        };
        self.catalog.recent.note_manifest(volume, &manifest);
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

/// What a listing shows for a name that cannot be read.
fn stand_in<R: NameRecord>(nameless: &Nameless<R>, name: &Name, error: &Error) -> Option<R> {
    let mirror = nameless.mirror_of(name).filter(|_| error.is_repairable());
    match mirror {
        Some(_) => tracing::warn!(%error, "reading its mirror instead"),
        // No stream lacks a name, so this file never was one.
        None if error.is_unrecognised() && !nameless.any_anonymous => {}
        None => tracing::warn!(%error, "it is left out"),
    }
    mirror
}
