//! The manifests and image records that this process has lately read or written.
//!
//! Any of them may be out of date. They only say what to ask the store for first, or what to base a
//! create-only write on, so a wrong one costs a round trip and nothing else.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::format::record::{ImageRecord, Manifest, StreamKind};
use crate::format::{Name, Revision, StreamId};

/// How many manifests are remembered, and how many images.
const KEPT: usize = 256;

#[derive(Clone)]
struct Sighting {
    stream: StreamId,
    manifest: Arc<Manifest>,
    /// By the monotonic clock.
    at: Duration,
}

/// Each list has its latest entry first.
#[derive(Default)]
pub(super) struct Recent {
    manifests: Mutex<VecDeque<Sighting>>,
    images: Mutex<VecDeque<ImageRecord>>,
}

impl Recent {
    pub fn note_manifest(&self, stream: StreamId, manifest: &Manifest, now: Duration) {
        if let Some(image) = manifest.image() {
            self.note_image(image);
        }
        let sighting = Sighting {
            stream,
            manifest: Arc::new(manifest.clone()),
            at: now,
        };
        let mut manifests = self.manifests.lock();
        manifests.retain(|known| known.stream != stream);
        manifests.push_front(sighting);
        manifests.truncate(KEPT);
    }

    pub fn note_image(&self, image: &ImageRecord) {
        let mut images = self.images.lock();
        images.retain(|known| known.id != image.id);
        images.push_front(image.clone());
        images.truncate(KEPT);
    }

    fn find(&self, wanted: impl Fn(&&Sighting) -> bool) -> Option<Sighting> {
        self.manifests.lock().iter().find(wanted).cloned()
    }

    pub fn revision(&self, stream: StreamId) -> Option<Revision> {
        let found = self.find(|known| known.stream == stream)?;
        Some(found.manifest.revision)
    }

    pub fn stream_named(&self, kind: StreamKind, name: &Name) -> Option<StreamId> {
        let found = self.find(|known| known.manifest.subject.name() == Some((kind, name)))?;
        Some(found.stream)
    }

    /// The stream's manifest, if it was the newest at some time after `since`.
    pub fn manifest_since(&self, stream: StreamId, since: Duration) -> Option<Manifest> {
        let found = self.find(|known| known.stream == stream && known.at >= since)?;
        Some(Manifest::clone(&found.manifest))
    }

    pub fn image(&self, stream: StreamId) -> Option<ImageRecord> {
        let images = self.images.lock();
        images.iter().find(|known| known.id == stream).cloned()
    }
}
