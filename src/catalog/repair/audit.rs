//! Examines the records and checkpoints of one image or volume, and of what it descends from.
//! Nothing here writes, or takes the volume.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use futures::TryStreamExt;
use tokio::sync::OnceCell;

use super::finding::{Finding, Remedy, Stored};
use super::mended::Mended;
use super::rebuild::History;
use super::survey::Target;
use crate::catalog::error::Result;
use crate::catalog::handle::Catalog;
use crate::catalog::holds::{clone_hold, holds_needed_by};
use crate::catalog::manifests::decode_at;
use crate::catalog::objects::decode_checkpoint;
use crate::catalog::source::Source;
use crate::catalog::{keys, lease};
use crate::format::envelope::Record;
use crate::format::record::{
    Hold, Holder, ImageRecord, Keeps, Manifest, Origin, StoreRecord, Subject, VolumeRecord,
};
use crate::format::{FormatError, Position, StreamId};

pub struct Auditor<'a> {
    catalog: &'a Catalog,
    pub mended: Mended<'a>,
    /// The keys that were examined for earlier targets, and for this one. Clones share some.
    examined: BTreeSet<String>,
    examining: BTreeSet<String>,
    volumes: OnceCell<Vec<VolumeRecord>>,
    findings: Vec<Finding>,
}

/// A key and its mirror.
struct Pair<T> {
    key: String,
    original: Stored<T>,
    mirror: Stored<T>,
}

fn decode<R: Record>(bytes: &Bytes) -> Result<R, FormatError> {
    R::decode(bytes)
}

impl<'a> Auditor<'a> {
    pub fn new(catalog: &'a Catalog, targets: &[Target]) -> Self {
        Self {
            catalog,
            mended: Mended {
                catalog,
                checkpoints: BTreeMap::new(),
                manifests: BTreeMap::new(),
                reached: targets.iter().map(|it| (it.stream, it.reached)).collect(),
            },
            examined: BTreeSet::new(),
            examining: BTreeSet::new(),
            volumes: OnceCell::new(),
            findings: Vec::new(),
        }
    }

    /// A writer or a pruner at work leaves a key without its mirror for a moment, so damage counts
    /// only if a second look finds it too.
    pub async fn audit(&mut self, target: &Target) -> Result<Vec<Finding>> {
        let mut findings = self.look(target).await?;
        if findings.iter().any(|finding| finding.fault.is_some()) {
            let first = BTreeSet::from_iter(findings.into_iter().map(|finding| finding.key));
            findings = self.look(target).await?;
            findings.retain(|finding| first.contains(&finding.key));
        }
        if !findings.is_empty() && self.mended.is_gone(target.stream).await? {
            return Ok(Vec::new());
        }
        self.examined.append(&mut self.examining);
        Ok(findings)
    }

    async fn look(&mut self, target: &Target) -> Result<Vec<Finding>> {
        self.examining.clear();
        if let Err(error) = self.examine(target).await {
            self.findings = vec![Finding::too_new(&target.source, error)?];
        }
        Ok(std::mem::take(&mut self.findings))
    }

    fn is_new(&mut self, key: &str) -> bool {
        !self.examined.contains(key) && self.examining.insert(key.into())
    }

    /// Mends a key and its mirror from whichever is intact. If neither is, returns them.
    async fn mend<T>(
        &mut self,
        source: &Source,
        key: String,
        decode: impl Fn(&Bytes) -> Result<T, FormatError>,
    ) -> Result<Result<T, Pair<T>>> {
        let mirror_key = keys::mirror(&key);
        let (original, mirror) = futures::try_join!(
            Stored::read(self.catalog, &key, &decode),
            Stored::read(self.catalog, &mirror_key, &decode)
        )?;
        let pair = Pair {
            key,
            original,
            mirror,
        };
        if let Stored::Good(value, bytes) = pair.original {
            let finding = Finding::for_mirror(source, &mirror_key, &pair.mirror, &bytes);
            self.findings.extend(finding);
            return Ok(Ok(value));
        }
        if let Stored::Good(value, bytes) = pair.mirror {
            let (write, action) = (Remedy::Write(bytes), "restore it from its mirror");
            let finding = Finding::new(source, &pair.key, &pair.original, write, action);
            self.findings.push(finding);
            return Ok(Ok(value));
        }
        let Some((value, bytes)) = pair.original.with_one_bit_corrected(decode) else {
            return Ok(Err(pair));
        };
        self.replace(source, &pair, bytes, "correct one flipped bit", None);
        Ok(Ok(value))
    }

    fn replace<T>(
        &mut self,
        source: &Source,
        pair: &Pair<T>,
        bytes: Bytes,
        action: &str,
        lost: Option<String>,
    ) {
        let mirror = Finding::for_mirror(source, &keys::mirror(&pair.key), &pair.mirror, &bytes);
        let original = Finding::new(
            source,
            &pair.key,
            &pair.original,
            Remedy::Write(bytes),
            action,
        );
        self.findings.push(original.losing(lost));
        self.findings.extend(mirror);
    }

    async fn examine(&mut self, target: &Target) -> Result<()> {
        let source = &target.source;
        if self.is_new(keys::STORE) {
            // The store could not have been opened without one intact copy.
            let identity = self.mend(source, keys::STORE.into(), decode::<StoreRecord>);
            drop(identity.await?);
        }
        let manifest = self.newest_manifest(source, target.stream).await?;
        match &target.subject {
            _ if manifest.as_ref().is_some_and(Manifest::is_tombstone) => Ok(()),
            Subject::Image(image) => self.image(source, image).await,
            Subject::Volume(volume) => self.volume(source, volume, manifest).await,
            Subject::Nameless(_) => Ok(()),
        }
    }

    async fn image(&mut self, source: &Source, image: &ImageRecord) -> Result<()> {
        (self.needed_checkpoint(source, image.id, image.position, None)).await?;
        if let Some(saved) = &image.saved {
            (self.needed_checkpoint(source, image.id, saved.position, None)).await?;
        }
        self.holds_on(source, image.id).await
    }

    async fn volume(
        &mut self,
        source: &Source,
        volume: &VolumeRecord,
        manifest: Option<Manifest>,
    ) -> Result<()> {
        for (depth, origin) in volume.ancestry.iter().enumerate().rev() {
            let parent = volume.ancestry.get(depth + 1);
            (self.needed_checkpoint(source, origin.stream, origin.position, parent)).await?;
        }
        for (clone, name, origin) in holds_needed_by(volume) {
            let hold = clone_hold(origin, name);
            self.clone_hold(source, origin.stream, clone, &hold).await?;
        }
        self.holds_on(source, volume.id).await?;

        let Some(manifest) = manifest else {
            return Ok(());
        };
        let origin = volume.ancestry.first();
        for snapshot in &manifest.snapshots {
            let source = Source::Snapshot(volume.name.clone(), snapshot.name.clone());
            (self.needed_checkpoint(&source, volume.id, snapshot.position, origin)).await?;
        }
        let history = History::list(&self.mended, volume.id, Some(&manifest)).await?;
        if let Some(at) = history.newest_checkpoint(&manifest) {
            self.needed_checkpoint(source, volume.id, at, origin)
                .await?;
        }
        Ok(())
    }

    async fn newest_manifest(
        &mut self,
        source: &Source,
        stream: StreamId,
    ) -> Result<Option<Manifest>> {
        let Some(&revision) = self.catalog.manifests(stream).list().await?.last() else {
            return Ok(None);
        };
        let key = keys::manifest(stream, revision);
        if let Ok(manifest) = self.mend(source, key, decode_at(revision)).await? {
            self.mended.manifests.insert(stream, manifest);
        }
        self.mended.manifest(stream).await
    }

    async fn clone_hold(
        &mut self,
        source: &Source,
        origin: StreamId,
        clone: StreamId,
        hold: &Hold,
    ) -> Result<()> {
        let key = keys::hold(origin, clone.0);
        if self.is_new(&key)
            && let Err(pair) = self.mend(source, key, decode::<Hold>).await?
        {
            let action = "write it again from the clone's record";
            self.replace(source, &pair, hold.encode().into(), action, None);
        }
        Ok(())
    }

    /// The holds that others have on a stream.
    async fn holds_on(&mut self, source: &Source, stream: StreamId) -> Result<()> {
        let catalog = self.catalog;
        for holder in catalog.holds().holders(stream).await? {
            let volumes = self.volumes.get_or_try_init(|| readable_volumes(catalog));
            let needed = Vec::from_iter(volumes.await?.iter().flat_map(holds_needed_by));
            let known = (needed.into_iter())
                .find(|(clone, _, origin)| (*clone, origin.stream) == (holder, stream));
            if let Some(hold) = known.map(|(_, name, origin)| clone_hold(origin, name)) {
                self.clone_hold(source, stream, holder, &hold).await?;
                continue;
            }
            let mut key = keys::hold(stream, holder.0);
            let mut stored = Stored::read(catalog, &key, decode::<Hold>).await?;
            if matches!(stored, Stored::Absent) {
                key = keys::mirror(&key);
                stored = Stored::read(catalog, &key, decode::<Hold>).await?;
            }
            let is_stream = async || {
                let intents = catalog.list_keys(&keys::intents(holder)).await?;
                let stored = catalog.list_keys(&keys::stream(holder)).await?;
                Result::<_>::Ok(!intents.is_empty() || !stored.is_empty())
            };
            let (remedy, action) = match &stored {
                // A new clone writes its hold beside its intent, so a young one may lack that.
                Stored::Good(
                    Hold {
                        holder: Holder::Clone(_),
                        ..
                    },
                    _,
                ) if !is_stream().await? && is_old(catalog, &keys::holds(stream), &key).await? => {
                    (Remedy::SetAside, "set it aside, since its clone is gone")
                }
                Stored::Good(..) | Stored::Absent => continue,
                Stored::Bad(..) if is_stream().await? => {
                    if self
                        .mend(source, keys::original(&key).into(), decode::<Hold>)
                        .await?
                        .is_ok()
                    {
                        continue;
                    }
                    let action = "it is a nameless clone's; run `repair` on the whole store";
                    (Remedy::None, action)
                }
                Stored::Bad(..) => {
                    let hold = Hold {
                        holder: Holder::Reader(lease::by_unknown_process(catalog).await?),
                        keeps: Keeps::Since(Position::default()),
                        snapshot: None,
                        ephemeral: None,
                    };
                    let action = "write a reader's hold that keeps everything for an hour";
                    (Remedy::Write(hold.encode().into()), action)
                }
            };
            let finding = Finding::new(source, &key, &stored, remedy, action);
            self.findings.push(finding);
        }
        Ok(())
    }

    /// `origin` is what the checkpoint's stream started from.
    async fn needed_checkpoint(
        &mut self,
        source: &Source,
        stream: StreamId,
        at: Position,
        origin: Option<&Origin>,
    ) -> Result<()> {
        let key = keys::checkpoint(stream, at);
        if !self.is_new(&key) {
            return Ok(());
        }
        let before = self.findings.len();
        let pair = match self
            .mend(source, key, decode_checkpoint(stream, at))
            .await?
        {
            Ok(checkpoint) => {
                if self.findings[before..].iter().any(|f| f.fault.is_some()) {
                    self.mended.checkpoints.insert((stream, at), checkpoint);
                }
                return Ok(());
            }
            Err(pair) => pair,
        };
        let manifest = self.mended.manifest(stream).await?;
        let history =
            History::leading_to(&self.mended, stream, manifest.as_ref(), Some(at)).await?;
        let Some((checkpoint, gaps)) = history.rebuild(&self.mended, at, origin).await? else {
            let action = "objects are lost too; restore it from a backup or a replica";
            let finding = Finding::new(source, &pair.key, &pair.original, Remedy::None, action);
            let lost = Some("the whole disk".into());
            self.findings.push(finding.losing(lost).blocking(true));
            return Ok(());
        };
        let lost = (gaps > 0).then(|| {
            format!(
                "perhaps nothing. It lacks {gaps} of the objects before it, which is normal after \
                 garbage collection, so a range that was discarded or zeroed may show older data"
            )
        });
        let action = "rebuild it from the objects' headers";
        self.replace(source, &pair, checkpoint.encode().into(), action, lost);
        self.mended.checkpoints.insert((stream, at), checkpoint);
        Ok(())
    }
}

async fn readable_volumes(catalog: &Catalog) -> Result<Vec<VolumeRecord>> {
    let infos: Vec<_> = catalog.names().volume_infos().try_collect().await?;
    Ok(infos.into_iter().flatten().map(|it| it.record).collect())
}

async fn is_old(catalog: &Catalog, prefix: &str, key: &str) -> Result<bool> {
    let now = catalog.store.now().await?;
    let listed = catalog.list(prefix, None).await?;
    Ok((listed.iter()).any(|entry| entry.key == key && lease::is_old(entry, now)))
}
