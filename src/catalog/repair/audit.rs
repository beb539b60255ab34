//! Examines the records and checkpoints of one image or volume, and of what it descends from.
//! Nothing here writes, or needs the volume's claim.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use tokio::sync::OnceCell;

use super::finding::{Finding, Remedy, Stored};
use super::rebuild::History;
use crate::catalog::holds::clone_hold;
use crate::catalog::manifests::decode_at;
use crate::catalog::objects::decode_checkpoint;
use crate::catalog::{Catalog, Error, Result, Source, keys, lease};
use crate::format::checkpoint::Checkpoint;
use crate::format::envelope::Record;
use crate::format::record::{
    Claim, Hold, Holder, ImageRecord, Keeps, Manifest, NameRecord, Origin, Phase, VolumeRecord,
};
use crate::format::{Epoch, FormatError, Position, Seq, StreamId};

pub enum Target {
    Image(ImageRecord),
    Volume(VolumeRecord),
}

impl Target {
    pub fn source(&self) -> Source {
        match self {
            Self::Image(image) => Source::Image(image.name.clone()),
            Self::Volume(volume) => Source::Volume(volume.name.clone()),
        }
    }
}

pub struct Auditor<'a> {
    pub catalog: &'a Catalog,
    /// What the store holds once the findings so far are carried out, where it did not before.
    checkpoints: BTreeMap<(StreamId, Position), Checkpoint>,
    manifests: BTreeMap<StreamId, Manifest>,
    names: BTreeSet<String>,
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
    /// `pending` are the findings on names that are not carried out.
    pub fn new(catalog: &'a Catalog, pending: &[Finding]) -> Self {
        Self {
            catalog,
            checkpoints: BTreeMap::new(),
            manifests: BTreeMap::new(),
            names: pending.iter().map(|finding| finding.key.clone()).collect(),
            examined: BTreeSet::new(),
            examining: BTreeSet::new(),
            volumes: OnceCell::new(),
            findings: Vec::new(),
        }
    }

    /// A checkpoint as it is after the repair. `None` if it is lost.
    pub async fn checkpoint(&self, stream: StreamId, at: Position) -> Result<Option<Checkpoint>> {
        match self.catalog.objects().checkpoint(stream, at).await {
            Err(error) if error.is_repairable() => Ok(self.checkpoints.get(&(stream, at)).cloned()),
            other => other.map(Some),
        }
    }

    /// Where a stream has checkpoints after the repair.
    pub async fn checkpoints(&self, stream: StreamId) -> Result<BTreeSet<Position>> {
        let mut positions = self.catalog.objects().checkpoints(stream).await?;
        let mended = self.checkpoints.keys().filter(|(of, _)| *of == stream);
        positions.extend(mended.map(|(_, at)| at));
        Ok(positions)
    }

    /// The manifest in force after the repair. `None` if it is lost.
    pub async fn manifest(&self, stream: StreamId) -> Result<Option<Manifest>> {
        match self.catalog.names().newest_manifest(stream).await {
            Err(error) if error.is_repairable() => Ok(self.manifests.get(&stream).cloned()),
            other => other,
        }
    }

    /// Whether it has been removed or renamed since the names were read. A removal deletes the name
    /// before what would be missed, so this is asked after looking.
    pub async fn is_gone<R: NameRecord>(&self, record: &R) -> Result<bool> {
        let key = keys::name(R::KIND, record.name());
        match self.catalog.get::<R>(&key).await {
            _ if self.names.contains(&key) => Ok(false),
            Err(error) if error.is_damage() => Ok(false),
            named => Ok(named?.is_none_or(|named| named.id() != record.id())),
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
        let is_gone = async || match target {
            Target::Image(image) => self.is_gone(image).await,
            Target::Volume(volume) => self.is_gone(volume).await,
        };
        if !findings.is_empty() && is_gone().await? {
            return Ok(Vec::new());
        }
        self.examined.append(&mut self.examining);
        Ok(findings)
    }

    async fn look(&mut self, target: &Target) -> Result<Vec<Finding>> {
        self.examining.clear();
        let source = target.source();
        let looked = match target {
            Target::Image(image) => self.image(&source, image).await,
            Target::Volume(volume) => self.volume(&source, volume).await,
        };
        if let Err(error) = looked {
            self.findings = vec![Finding::too_new(&source, error)?];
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

    async fn name_mirror<R: NameRecord>(&mut self, source: &Source, record: &R) -> Result<()> {
        let key = keys::name_mirror(record.id());
        let stored = Stored::read(self.catalog, &key, decode::<R>).await?;
        if !matches!(&stored, Stored::Good(mirror, _) if mirror == record) {
            let finding = Finding::for_mirror(source, &key, &stored, &record.encode().into());
            self.findings.extend(finding);
        }
        Ok(())
    }

    async fn image(&mut self, source: &Source, image: &ImageRecord) -> Result<()> {
        self.name_mirror(source, image).await?;
        (self.needed_checkpoint(source, image.id, image.position, None)).await?;
        if let Some(saved) = &image.saved {
            (self.needed_checkpoint(source, image.id, saved.position, None)).await?;
        }
        self.holds_on(source, image.id).await
    }

    async fn volume(&mut self, source: &Source, volume: &VolumeRecord) -> Result<()> {
        let manifest = self.newest_manifest(source, volume.id).await?;
        if (manifest.as_ref()).is_some_and(|manifest| manifest.phase == Phase::Removed) {
            return Ok(());
        }
        self.name_mirror(source, volume).await?;
        self.claims(source, volume.id, manifest.as_ref()).await?;
        for (depth, origin) in volume.ancestry.iter().enumerate().rev() {
            let parent = volume.ancestry.get(depth + 1);
            (self.needed_checkpoint(source, origin.stream, origin.position, parent)).await?;
        }
        for (clone, hold, origin) in holds_needed_by(volume) {
            self.clone_hold(source, origin, clone, &hold).await?;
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
        let history = History::list(self, volume.id, Some(&manifest)).await?;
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
        let newest = match self.catalog.names().newest_manifest(stream).await {
            Ok(found) => found.map(|manifest| Position {
                epoch: manifest.epoch,
                seq: Seq(manifest.revision),
            }),
            Err(Error::Unreadable { key, .. }) => keys::position(&key),
            Err(error) if error.is_repairable() => None,
            Err(error) => return Err(error),
        };
        let Some(at) = newest else {
            return Ok(None);
        };
        let key = keys::manifest(stream, at.epoch, at.seq.0);
        let manifest = self.mend(source, key, decode_at(at)).await?.ok();
        self.manifests
            .extend(manifest.clone().map(|found| (stream, found)));
        Ok(manifest)
    }

    async fn claims(
        &mut self,
        source: &Source,
        stream: StreamId,
        manifest: Option<&Manifest>,
    ) -> Result<()> {
        let names = self.catalog.names();
        let mut epochs = names.claimed_epochs(stream).await?;
        let claimed = (names.newest_claim(stream).await?).map_or(Epoch(0), |(epoch, _)| epoch);
        epochs.extend(manifest.map(|m| m.epoch).filter(|epoch| *epoch > claimed));
        for &epoch in &epochs {
            let (key, before) = (keys::claim(stream, epoch), self.findings.len());
            if let Err(pair) = self.mend(source, key, decode::<Claim>).await? {
                let claim = Claim::by_unknown_host(self.catalog.clock.wall());
                let held = manifest.is_none_or(|m| m.phase == Phase::Held || m.epoch < epoch);
                let lost = (held && epochs.last() == Some(&epoch))
                    .then(|| "which host holds the volume, so `attach` needs --force".into());
                let action = "write a claim for an unknown host";
                self.replace(source, &pair, claim.encode().into(), action, lost);
            }
            // An old claim needs no mirror.
            if epochs.last() != Some(&epoch) {
                let found = self.findings.split_off(before).into_iter();
                self.findings.extend(found.filter(|f| f.fault.is_some()));
            }
        }
        Ok(())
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
            let volumes = self.volumes.get_or_try_init(|| catalog.names().volumes());
            let mut needed = volumes.await?.iter().flat_map(holds_needed_by);
            let known = needed.find(|(clone, _, origin)| (*clone, *origin) == (holder, stream));
            drop(needed);
            if let Some((_, hold, _)) = known {
                self.clone_hold(source, stream, holder, &hold).await?;
                continue;
            }
            let key = keys::hold(stream, holder.0);
            let stored = Stored::read(catalog, &key, decode::<Hold>).await?;
            let is_stream = async || {
                let intent = catalog.load(&keys::intent(holder), |_| Ok(())).await?;
                let listed = catalog.list(&keys::stream(holder), None).await?;
                Result::<_>::Ok(intent.is_some() || !listed.is_empty())
            };
            let (remedy, action) = match &stored {
                // A new clone writes its hold beside its intent, so a young one may lack that.
                Stored::Good(
                    Hold {
                        holder: Holder::Clone(_),
                        ..
                    },
                    _,
                ) if !is_stream().await?
                    && lease::is_old(catalog, &keys::holds(stream), &key).await? =>
                {
                    (Remedy::SetAside, "set it aside, since its clone is gone")
                }
                Stored::Good(..) | Stored::Absent => continue,
                Stored::Bad(..) if is_stream().await? => {
                    if self
                        .mend(source, key.clone(), decode::<Hold>)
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
                    self.checkpoints.insert((stream, at), checkpoint);
                }
                return Ok(());
            }
            Err(pair) => pair,
        };
        let manifest = self.manifest(stream).await?;
        let history = History::leading_to(self, stream, manifest.as_ref(), Some(at)).await?;
        let Some((checkpoint, gaps)) = history.rebuild(self, at, origin).await? else {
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
        self.checkpoints.insert((stream, at), checkpoint);
        Ok(())
    }
}

/// The holds that keep a volume's data: each clone's stream, its hold, and the stream that it holds.
fn holds_needed_by(volume: &VolumeRecord) -> Vec<(StreamId, Hold, StreamId)> {
    let ancestors = (volume.ancestry.iter()).map(|origin| (origin.stream, &origin.name));
    let clones = std::iter::once((volume.id, &volume.name)).chain(ancestors);
    (clones.zip(&volume.ancestry))
        .map(|((clone, name), origin)| (clone, clone_hold(origin, name), origin.stream))
        .collect()
}
