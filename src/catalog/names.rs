//! Looking things up by name. Nothing here writes.
//!
//! A name is a folder of pointers. A pointer counts only while the newest manifest of its stream
//! has that name, so the manifest alone decides when a name begins and ends.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::{Stream, StreamExt, TryStreamExt, future, stream};

use super::error::{Error, Result, if_intact};
use super::handle::Catalog;
use super::keys::{self, Pointer};
use super::manifests::Newest;
use super::source::{Resolved, Source};
use crate::format::record::{
    Claim, ImageRecord, ImageRef, Manifest, Snapshot, StreamKind, VolumeRecord,
};
use crate::format::{Name, Revision, StreamId, Token};

/// How many streams a listing looks into at once. Each has two requests in flight.
const STREAMS_AT_ONCE: usize = 96;
/// For how long a manifest that was read is a likely basis for the next.
const JUST_NOW: Duration = Duration::from_secs(1);

#[derive(Debug, Clone)]
pub struct VolumeInfo {
    pub record: VolumeRecord,
    pub manifest: Manifest,
    /// Absent if the volume is free to take.
    pub holder: Option<Claim>,
}

impl VolumeInfo {
    fn of(manifest: Manifest) -> Option<Self> {
        Some(Self {
            record: manifest.volume()?.clone(),
            holder: manifest.claim.clone(),
            manifest,
        })
    }

    pub fn is_held_by(&self, host: Token) -> bool {
        (self.holder.as_ref()).is_some_and(|claim| claim.host.id == host)
    }
}

/// What a stream's newest manifest says about a pointer to the stream.
pub(super) enum Verdict {
    Agrees(Manifest),
    /// The pointer's revision has not been written. The manifest is the one before, if any.
    Pending(Option<Manifest>),
    /// The stream has passed the pointer's revision, and has another name or none. That is final.
    Dead,
}

/// The pointers in the order of their keys, and of those with one name and stream only the latest.
pub(super) fn latest(pointers: &[Pointer]) -> Vec<Pointer> {
    let same = |a: &Pointer, b: &Pointer| a.name == b.name && a.stream == b.stream;
    let groups = pointers.chunk_by(same);
    groups.filter_map(|group| group.last().cloned()).collect()
}

/// The names in a store, and the state of what they name.
#[derive(Clone, Copy)]
pub struct Names<'a> {
    catalog: &'a Catalog,
}

impl Catalog {
    pub fn names(&self) -> Names<'_> {
        Names { catalog: self }
    }
}

impl<'a> Names<'a> {
    pub(super) async fn pointers_under(self, prefix: &str) -> Result<Vec<Pointer>> {
        let listed = self.catalog.list_keys(prefix).await?;
        Ok(listed.iter().filter_map(|it| Pointer::parse(it)).collect())
    }

    pub(super) async fn pointers(self, kind: StreamKind, name: &Name) -> Result<Vec<Pointer>> {
        self.pointers_under(&keys::pointers(kind, name)).await
    }

    pub(super) async fn judge(self, pointer: &Pointer) -> Result<Verdict> {
        let manifests = self.catalog.manifests(pointer.stream);
        let manifest = match manifests.look(Some(pointer.revision)).await? {
            Newest::InForce(manifest) => *manifest,
            Newest::Absent => return self.judge_without_manifest(pointer, None).await,
            Newest::Orphan(orphan) => {
                return self.judge_without_manifest(pointer, Some(orphan)).await;
            }
        };
        let agrees = manifest.subject.name() == Some((pointer.kind, &pointer.name));
        Ok(match (agrees, manifest.revision >= pointer.revision) {
            (true, true) => Verdict::Agrees(manifest),
            // A pointer under the stream's present name is written after its manifest.
            (true, false) => {
                let key = keys::manifest(pointer.stream, pointer.revision);
                return Err(Error::missing(&key));
            }
            (false, true) => Verdict::Dead,
            (false, false) => Verdict::Pending(Some(manifest)),
        })
    }

    /// A stream that has existed and has no manifest in force is damaged, unless it is being removed.
    async fn judge_without_manifest(
        self,
        pointer: &Pointer,
        orphan: Option<Revision>,
    ) -> Result<Verdict> {
        let (catalog, stream) = (self.catalog, pointer.stream);
        // In this order, since a new stream keeps its intent until it has its manifest.
        if catalog.list_keys(&keys::intents(stream)).await?.is_empty() {
            let stored = catalog.list_keys(&keys::stream(stream)).await?;
            let has = |folder: String| stored.iter().any(|key| key.starts_with(&folder));
            let has_existed = has(keys::objects(stream))
                || has(keys::checkpoints(stream))
                || (orphan.is_none() && self.was_published(pointer).await?);
            if has_existed
                && catalog.manifests(stream).newest().await?.is_none()
                && self.has_pointer(pointer).await?
            {
                return Err(Error::missing(&keys::manifests(stream)));
            }
        }
        if orphan >= Some(pointer.revision) {
            return Ok(Verdict::Dead);
        }
        Ok(Verdict::Pending(None))
    }

    /// Whether a pointer cannot just have landed late, after a failed creation or a removal. An image's
    /// hint follows its manifest, a volume that has been released has two pointers, and a replica
    /// keeps a manifest even once it is removed.
    async fn was_published(self, pointer: &Pointer) -> Result<bool> {
        if pointer.kind == StreamKind::Image {
            let hint = self.hint(&pointer.name).await;
            return Ok(hint.is_some_and(|image| image.id == pointer.stream));
        }
        let pointers = self.pointers(pointer.kind, &pointer.name).await?;
        let own = pointers.iter().filter(|it| it.stream == pointer.stream);
        Ok(own.count() > 1 || pointer.revision >= Revision::FIRST_OF_COPY)
    }

    async fn has_pointer(self, pointer: &Pointer) -> Result<bool> {
        let pointers = self.pointers(pointer.kind, &pointer.name).await?;
        Ok(pointers.contains(pointer))
    }

    /// The manifest of the stream that has a name, given that name's pointers.
    async fn follow(self, pointers: &[Pointer]) -> Result<Option<Manifest>> {
        let (mut named, mut damage) = (Vec::new(), None);
        for pointer in latest(pointers) {
            match self.judge(&pointer).await {
                Ok(Verdict::Agrees(manifest)) => named.push(manifest),
                Ok(_) => {}
                Err(error) if error.is_damage() => damage = Some(error),
                Err(error) => return Err(error),
            }
        }
        // Two streams agree only while a new saved state is replacing an older one.
        named.sort_by_key(|manifest| manifest.image().map(|image| image.created));
        match (named.pop(), damage) {
            (None, Some(error)) => Err(error),
            (found, _) => Ok(found),
        }
    }

    /// The manifest of the stream that has this name. It takes one round trip if this process has
    /// seen that manifest before.
    pub(super) async fn find(self, kind: StreamKind, name: &Name) -> Result<Option<Manifest>> {
        let guess = async {
            let stream = self.catalog.recent.stream_named(kind, name)?;
            let manifest = self.catalog.manifests(stream).newest().await.ok()??;
            (manifest.subject.name() == Some((kind, name))).then_some((stream, manifest))
        };
        let (pointers, guess) = futures::join!(self.pointers(kind, name), guess);
        let pointers = pointers?;
        match (&latest(&pointers)[..], guess) {
            ([only], Some((stream, manifest)))
                if only.stream == stream && only.revision <= manifest.revision =>
            {
                Ok(Some(manifest))
            }
            _ => self.follow(&pointers).await,
        }
    }

    /// The stream that has this name, or whose removal was interrupted. Its manifest may be damaged.
    pub async fn locate(self, kind: StreamKind, name: &Name) -> Result<StreamId> {
        let pointers = latest(&self.pointers(kind, name).await?);
        if let [only] = &pointers[..] {
            return Ok(only.stream);
        }
        let mut found = self.follow(&pointers).await.map(|it| it?.subject.stream());
        if let Err(Error::Missing { key } | Error::Unreadable { key, .. }) = &found {
            found = Ok(keys::stream_of(key));
        }
        found?.ok_or_else(|| Error::unknown(kind.noun(), name))
    }

    pub async fn find_image(self, name: &Name) -> Result<Option<ImageRecord>> {
        let found = self.find(StreamKind::Image, name).await?;
        Ok(found.and_then(|manifest| manifest.image().cloned()))
    }

    /// Like [`Self::find_image`] in one round trip, with the image's pointer. The image may be under
    /// removal, so a clone writes its hold and then looks at the manifest.
    pub(super) async fn find_image_quickly(
        self,
        name: &Name,
    ) -> Result<Option<(ImageRecord, Option<Pointer>)>> {
        let (pointers, hint) =
            futures::join!(self.pointers(StreamKind::Image, name), self.hint(name));
        self.follow_hint(&pointers?, hint).await
    }

    async fn hint(self, name: &Name) -> Option<ImageRecord> {
        let key = keys::hint(StreamKind::Image, name);
        self.catalog.get(&key).await.ok()?
    }

    async fn follow_hint(
        self,
        pointers: &[Pointer],
        hint: Option<ImageRecord>,
    ) -> Result<Option<(ImageRecord, Option<Pointer>)>> {
        if let ([only], Some(image)) = (pointers, hint)
            && (image.id, &image.name) == (only.stream, &only.name)
        {
            self.catalog.recent.note_image(&image);
            return Ok(Some((image, Some(only.clone()))));
        }
        let found = self.follow(pointers).await?;
        Ok(found.and_then(|manifest| Some((manifest.image()?.clone(), None))))
    }

    /// An image's record, with no request if it was read lately. The image may have gone since.
    pub async fn recent_image(self, image: &ImageRef) -> Result<ImageRecord> {
        match self.catalog.recent.image(image.id) {
            Some(known) => Ok(known),
            None => self.image(&image.name).await,
        }
    }

    pub async fn image(self, name: &Name) -> Result<ImageRecord> {
        let found = self.find_image(name).await?;
        found.ok_or_else(|| Error::unknown("image", name))
    }

    pub async fn find_volume(self, name: &Name) -> Result<Option<VolumeRecord>> {
        let found = self.find(StreamKind::Volume, name).await?;
        Ok(found.and_then(|manifest| manifest.volume().cloned()))
    }

    pub async fn volume(self, name: &Name) -> Result<VolumeRecord> {
        Ok(self.info(name).await?.record)
    }

    pub async fn info(self, name: &Name) -> Result<VolumeInfo> {
        let found = self.find(StreamKind::Volume, name).await?;
        (found.and_then(VolumeInfo::of)).ok_or_else(|| Error::unknown("volume", name))
    }

    /// The volume that a stream is, under whichever name it has now.
    pub async fn find_by_id(self, stream: StreamId) -> Result<Option<VolumeInfo>> {
        let newest = self.catalog.manifests(stream).newest().await?;
        Ok(newest.and_then(VolumeInfo::of))
    }

    /// The volume as it is now. It may have been renamed.
    pub async fn volume_info(self, record: VolumeRecord) -> Result<VolumeInfo> {
        if let Some(info) = self.find_by_id(record.id).await? {
            return Ok(info);
        }
        // This look tells a removal from an outage, and from manifests that were lost.
        self.catalog.identity.doubt();
        self.find_volume(&record.name).await?;
        Err(Error::unknown("volume", &record.name))
    }

    /// The manifest in force. A volume that is being removed is unknown.
    pub async fn manifest(self, volume: &VolumeRecord) -> Result<Manifest> {
        Ok(self.volume_info(volume.clone()).await?.manifest)
    }

    /// The volume's manifest, with no request, if this process has only just seen it.
    pub fn manifest_just_seen(self, volume: &VolumeRecord) -> Option<Manifest> {
        let since = self.catalog.clock().monotonic().saturating_sub(JUST_NOW);
        let seen = self.catalog.recent.manifest_since(volume.id, since);
        seen.filter(|manifest| !manifest.is_tombstone())
    }

    /// In order, from a list alone. A name that is being given or taken away may be among them.
    pub async fn list(self, kind: StreamKind) -> Result<Vec<Name>> {
        Ok(self.by_name(kind).await?.into_keys().collect())
    }

    async fn by_name(self, kind: StreamKind) -> Result<BTreeMap<Name, Vec<Pointer>>> {
        let mut names: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for pointer in self.pointers_under(&keys::names(kind)).await? {
            names.entry(pointer.name.clone()).or_default().push(pointer);
        }
        Ok(names)
    }

    /// Every manifest of one kind, in order of name, as they arrive. One that cannot be read is an
    /// inner error, and does not hide the others.
    fn all(self, kind: StreamKind) -> impl Stream<Item = Result<Result<Manifest>>> + 'a {
        let look_into = move |pointers: Vec<Pointer>| async move {
            match self.follow(&pointers).await {
                Err(error) if error.is_damage() => Ok(Some(Err(error))),
                found => Ok(found?.map(Ok)),
            }
        };
        stream::once(self.by_name(kind))
            .map_ok(move |names| {
                let looks = stream::iter(names.into_values()).map(look_into);
                looks.buffered(STREAMS_AT_ONCE)
            })
            .try_flatten()
            .try_filter_map(future::ok)
    }

    /// Every volume in order of name, as they arrive. One that cannot be read is an inner error.
    pub fn volume_infos(self) -> impl Stream<Item = Result<Result<VolumeInfo>>> + 'a {
        let info = |found: Result<Manifest>| future::ok(found.map(VolumeInfo::of).transpose());
        self.all(StreamKind::Volume).try_filter_map(info)
    }

    /// Every image in order of name. One that cannot be read is an inner error.
    pub async fn all_images(self) -> Result<Vec<Result<ImageRecord>>> {
        let image =
            |found: Result<Manifest>| future::ok(found.map(|it| it.image().cloned()).transpose());
        let images = self.all(StreamKind::Image).try_filter_map(image);
        images.try_collect().await
    }

    /// In order of name, from their hints, at one GET each. It leaves out any that cannot be read,
    /// and may include one that is being removed.
    pub async fn images(self) -> Result<Vec<ImageRecord>> {
        let look_into = move |(name, pointers): (Name, Vec<Pointer>)| async move {
            let found = self.follow_hint(&pointers, self.hint(&name).await).await;
            Ok(if_intact(found)?.flatten().map(|(image, _)| image))
        };
        let looks = stream::iter(self.by_name(StreamKind::Image).await?).map(look_into);
        let found = looks.buffered(STREAMS_AT_ONCE).try_filter_map(future::ok);
        found.try_collect().await
    }

    pub async fn snapshot(self, volume: &VolumeRecord, name: &Name) -> Result<Snapshot> {
        snapshot_in(&self.manifest(volume).await?, &volume.name, name)
    }

    pub async fn resolve(self, source: &Source) -> Result<Resolved> {
        match source {
            Source::Image(name) => self.image(name).await.map(Resolved::Image),
            Source::Volume(name) => self.volume(name).await.map(Resolved::Volume),
            Source::Snapshot(volume, name) => {
                let info = self.info(volume).await?;
                let snapshot = snapshot_in(&info.manifest, volume, name)?;
                Ok(Resolved::Snapshot(info.record, snapshot))
            }
            Source::Either(name) => {
                match futures::try_join!(self.find_image(name), self.find_volume(name))? {
                    (Some(image), None) => Ok(Resolved::Image(image)),
                    (None, Some(volume)) => Ok(Resolved::Volume(volume)),
                    (None, None) => Err(Error::NoSuchSource(name.clone())),
                    (Some(_), Some(_)) => Err(Error::Ambiguous(name.clone())),
                }
            }
        }
    }

    /// For someone who has just written a hold on an image or a snapshot: fails if a removal came
    /// first, since that has not seen the hold. `pointer` saves a round trip.
    pub(super) async fn require_unchanged(
        self,
        source: &Resolved,
        pointer: Option<&Pointer>,
    ) -> Result<()> {
        let guess = pointer.map(|pointer| pointer.revision);
        match source {
            Resolved::Image(image) => {
                let newest = self.catalog.manifests(image.id).look(guess).await?;
                if newest.in_force().is_some_and(|it| !it.is_tombstone()) {
                    return Ok(());
                }
                self.image(&image.name).await?;
                Err(Error::Replaced(format!("image {}", image.name)))
            }
            Resolved::Snapshot(volume, snapshot) => {
                if self.snapshot(volume, &snapshot.name).await? == *snapshot {
                    return Ok(());
                }
                Err(Error::Replaced(format!(
                    "{}@{}",
                    volume.name, snapshot.name
                )))
            }
            Resolved::Volume(volume) => self.manifest(volume).await.map(drop),
        }
    }
}

fn snapshot_in(manifest: &Manifest, volume: &Name, name: &Name) -> Result<Snapshot> {
    let found = manifest.snapshot(name).cloned();
    found.ok_or_else(|| Error::unknown("snapshot", format!("{volume}@{name}")))
}
