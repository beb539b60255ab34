//! What this process has lately read or written under a name, which saves a clone some requests.
//!
//! Any of it may be out of date. A manifest is therefore only looked for where it was last seen, and
//! counts if a list made at the same time shows that it is still the newest.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::manifests::decode_at;
use super::{Names, Result, keys};
use crate::format::record::{ImageRecord, ImageRef, Manifest, Phase, VolumeRecord};
use crate::format::{Name, Position, Seq, StreamId};

/// How many images are remembered, and how many volumes.
const NAMES_KEPT: usize = 256;

/// The latest first.
struct ByName<T>(Mutex<VecDeque<(Name, T)>>);

impl<T> Default for ByName<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Clone> ByName<T> {
    fn get(&self, name: &Name) -> Option<T> {
        let entries = self.0.lock();
        let found = entries.iter().find(|(known, _)| known == name);
        found.map(|(_, value)| value.clone())
    }

    fn put(&self, name: &Name, value: T) {
        let mut entries = self.0.lock();
        entries.retain(|(known, _)| known != name);
        entries.push_front((name.clone(), value));
        entries.truncate(NAMES_KEPT);
    }
}

#[derive(Clone, Default)]
pub(super) struct Recent {
    images: Arc<ByName<ImageRecord>>,
    manifests: Arc<ByName<(StreamId, Position)>>,
}

impl Recent {
    pub fn note_image(&self, image: &ImageRecord) {
        self.images.put(&image.name, image.clone());
    }

    pub fn note_manifest(&self, volume: &VolumeRecord, manifest: &Manifest) {
        let at = Position {
            epoch: manifest.epoch,
            seq: Seq(manifest.revision),
        };
        self.manifests.put(&volume.name, (volume.id, at));
    }
}

impl Names<'_> {
    /// An image's record, with no request if it was read lately. The image may have gone since.
    pub async fn recent_image(self, image: &ImageRef) -> Result<ImageRecord> {
        match self.catalog.recent.images.get(&image.name) {
            Some(known) if known.id == image.id => Ok(known),
            _ => self.image(&image.name).await,
        }
    }

    /// A volume, and in the same round trip its manifest, if that is where it was last seen.
    pub(super) async fn volume_and_manifest(
        self,
        name: &Name,
    ) -> Result<(VolumeRecord, Option<Manifest>)> {
        let unmoved = async { Ok(self.unmoved_manifest(name).await) };
        let (volume, unmoved) = futures::try_join!(self.volume(name), unmoved)?;
        let unmoved = unmoved.filter(|(stream, _)| *stream == volume.id);
        Ok((volume, unmoved.map(|(_, manifest)| manifest)))
    }

    /// Any failure is left for [`Self::manifest`] to meet and report.
    async fn unmoved_manifest(self, name: &Name) -> Option<(StreamId, Manifest)> {
        let (stream, at) = self.catalog.recent.manifests.get(name)?;
        let prefix = keys::manifests(stream);
        let key = keys::manifest(stream, at.epoch, at.seq.0);
        let (listed, manifest) = futures::try_join!(
            self.catalog.objects().positions(&prefix, None),
            self.catalog.load(&key, decode_at(at))
        )
        .ok()?;
        let manifest = manifest.filter(|manifest| manifest.phase != Phase::Removed)?;
        (listed.last() == Some(&at)).then_some((stream, manifest))
    }
}
