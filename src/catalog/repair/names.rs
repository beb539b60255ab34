//! Gives every stream that has lost its name one again, and sees to damaged intents.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::audit::Target;
use super::finding::{Finding, Remedy, Stored};
use super::restart::used_size;
use crate::catalog::inventory::{self, NameFiles, has_any, is_established, is_removed};
use crate::catalog::{Catalog, Error, Result, Source, keys, lease, mirror};
use crate::format::device::SectorSize;
use crate::format::envelope::Record;
use crate::format::record::{
    Hold, ImageRecord, ImageRef, Intent, Keeps, Labels, NameRecord, Origin, StreamKind,
    VolumeRecord,
};
use crate::format::{Name, SECTOR_BYTES, StreamId};

/// What is wrong with the names, and the images and volumes to examine, each after its ancestors.
pub async fn audit(
    catalog: &Catalog,
    only: Option<&Source>,
) -> Result<(Vec<Finding>, Vec<Target>)> {
    let wanted = |source: &Source| match (only, source) {
        (Some(Source::Either(name)), Source::Image(other) | Source::Volume(other))
        | (Some(Source::Snapshot(name, _)), Source::Volume(other)) => name == other,
        _ => only.is_none_or(|only| only == source),
    };
    if let Some(only) = only
        && let Some(target) = intact(catalog, only).await?
    {
        return Ok((Vec::new(), vec![target]));
    }
    let mut survey = Survey::take(catalog).await?;
    let (images, volumes) = futures::try_join!(NameFiles::read(catalog), NameFiles::read(catalog))?;
    survey.learn(&images.records, &volumes.records);
    let images: Vec<ImageRecord> = survey.name_all(images).await?;
    let mut volumes: Vec<VolumeRecord> = survey.name_all(volumes).await?;
    survey.mend_intents().await?;
    volumes.sort_by_key(|volume| volume.ancestry.len());

    let targets = (images.into_iter().map(Target::Image))
        .chain(volumes.into_iter().map(Target::Volume))
        .filter(|target| wanted(&target.source()));
    let findings = survey.findings.into_iter().filter(|f| wanted(&f.source));
    let (findings, targets) = (Vec::from_iter(findings), Vec::from_iter(targets));
    if let Some(only) = only.filter(|_| findings.is_empty() && targets.is_empty()) {
        catalog.names().resolve(only).await?;
    }
    Ok((findings, targets))
}

/// A source whose own name can be read, which spares a list of the whole store.
async fn intact(catalog: &Catalog, source: &Source) -> Result<Option<Target>> {
    async fn read<R: NameRecord>(catalog: &Catalog, name: &Name) -> Result<Option<R>> {
        let found = catalog.get::<R>(&keys::name(R::KIND, name)).await?;
        Ok(found.filter(|record| record.name() == name))
    }
    let image = async |name| Result::<_>::Ok(read(catalog, name).await?.map(Target::Image));
    let volume = async |name| Result::<_>::Ok(read(catalog, name).await?.map(Target::Volume));
    let found = match source {
        Source::Image(name) => image(name).await,
        Source::Volume(name) | Source::Snapshot(name, _) => volume(name).await,
        Source::Either(name) => {
            (futures::try_join!(image(name), volume(name))).map(|(image, volume)| image.xor(volume))
        }
    };
    match found {
        Err(error) if error.is_repairable() => Ok(None),
        other => other,
    }
}

fn source(kind: StreamKind, name: &Name) -> Source {
    match kind {
        StreamKind::Image => Source::Image(name.clone()),
        StreamKind::Volume => Source::Volume(name.clone()),
    }
}

/// The name for a stream whose own is lost or taken.
fn made_up_name(stream: StreamId) -> Result<Name> {
    let name = format!("recovered-{stream}").parse::<Name>();
    name.map_err(|error| Error::Invalid(error.to_string()))
}

struct Survey<'a> {
    catalog: &'a Catalog,
    streams: BTreeMap<StreamId, BTreeSet<String>>,
    intents: BTreeMap<StreamId, Stored<Intent>>,
    /// The streams that have a name, or are given one.
    named: BTreeMap<StreamId, Source>,
    /// What each stream is called by its own record, or else by its clones'.
    known_as: BTreeMap<StreamId, Name>,
    findings: Vec<Finding>,
}

/// A name that cannot be read, and has not been matched to a stream.
struct Damaged<R> {
    name: Name,
    stored: Stored<R>,
    error: Error,
}

/// A record that can be made up from what its stream holds.
trait Rebuild: NameRecord {
    /// With what it lacks. `None` if the stream is not whole.
    async fn rebuild(survey: &Survey<'_>, stream: StreamId)
    -> Result<Option<(Self, &'static str)>>;
}

impl<'a> Survey<'a> {
    async fn take(catalog: &'a Catalog) -> Result<Self> {
        let (streams, mut intents) = (inventory::streams(catalog).await?, BTreeMap::new());
        for entry in catalog.list(keys::INTENTS, None).await? {
            if let Ok(stream) = keys::last_part(&entry.key).parse() {
                let stored = Stored::read(catalog, &entry.key, |bytes| Intent::decode(bytes));
                intents.insert(stream, stored.await?);
            }
        }
        Ok(Self {
            catalog,
            streams,
            intents,
            named: BTreeMap::new(),
            known_as: BTreeMap::new(),
            findings: Vec::new(),
        })
    }

    fn learn(&mut self, images: &[ImageRecord], volumes: &[VolumeRecord]) {
        let origins = volumes.iter().flat_map(|volume| &volume.ancestry);
        (self.known_as).extend(origins.map(|origin| (origin.stream, origin.name.clone())));
        images.iter().for_each(|image| self.note_named(image));
        volumes.iter().for_each(|volume| self.note_named(volume));
    }

    fn note_named<R: NameRecord>(&mut self, record: &R) {
        self.named
            .insert(record.id(), source(R::KIND, record.name()));
        self.known_as.insert(record.id(), record.name().clone());
    }

    fn kind_of(&self, stream: StreamId) -> Option<StreamKind> {
        let stored = self.streams.get(&stream)?;
        keys::kind_of(stream, |prefix| has_any(stored, prefix))
    }

    /// The stream on which this one has a hold.
    fn origin_of(&self, clone: StreamId) -> Option<StreamId> {
        let held = |(stream, stored): &(&StreamId, &BTreeSet<String>)| {
            stored.contains(&keys::hold(**stream, clone.0))
        };
        self.streams.iter().find(held).map(|(stream, _)| *stream)
    }

    /// Returns every record of one kind, as it is after the repair.
    async fn name_all<R: Rebuild>(&mut self, files: NameFiles<R>) -> Result<Vec<R>> {
        let (mut records, mut damaged) = (files.records, Vec::new());
        let decode = |bytes: &Bytes| R::decode(bytes);
        for (name, error) in files.unreadable {
            // There is no telling which stream it names, so none is given a name.
            if !error.is_repairable() {
                (self.findings).push(Finding::too_new(&source(R::KIND, &name), error)?);
                return Ok(records);
            }
            let stored = Stored::read(self.catalog, &keys::name(R::KIND, &name), decode).await?;
            match stored.with_one_bit_corrected(decode) {
                Some((record, _)) if *record.name() == name => {
                    self.write_name(&record, &stored, "correct one flipped bit", None);
                    records.push(record);
                }
                None if matches!(stored, Stored::Bad(..)) => damaged.push(Damaged {
                    name,
                    stored,
                    error,
                }),
                _ => {}
            }
        }

        let mut nameless = self.nameless::<R>(&damaged).await?;
        if !nameless.is_empty() {
            // A volume that was renamed as the names were read was missed under both.
            let named = NameFiles::<R>::read(self.catalog).await?.records;
            nameless.retain(|(record, _)| named.iter().all(|other| other.id() != record.id()));
        }
        let anonymous = nameless.iter().filter(|(_, lost)| lost.is_some()).count();
        // Those with a mirror choose first.
        nameless.sort_by_key(|(_, lost)| lost.is_some());
        for (record, lost) in nameless {
            let (id, own) = (record.id().to_string(), record.name().clone());
            let mentions_it = |file: &Damaged<R>| {
                let mut windows = file
                    .stored
                    .bytes()
                    .into_iter()
                    .flat_map(|b| b.windows(id.len()));
                windows.any(|window| window == id.as_bytes())
            };
            let mut suspects = (0..damaged.len()).filter(|&at| !damaged[at].error.is_stray_file());
            let only_suspect = (suspects.next())
                .filter(|_| suspects.next().is_none() && anonymous == 1 && lost.is_some());
            let file = (damaged.iter().position(mentions_it))
                .or_else(|| damaged.iter().position(|file| file.name == own))
                .or(only_suspect);
            let (name, stored) = match file.map(|at| damaged.remove(at)) {
                Some(file) => (file.name, file.stored),
                // Its name has gone to another stream, so it is being removed.
                None if self.has_intent(record.id()) => continue,
                None if self.is_free::<R>(&own).await? => (own, Stored::Absent),
                None => (made_up_name(record.id())?, Stored::Absent),
            };
            let action = match lost {
                None => "restore it from its mirror",
                Some(_) => "write it again from what its stream holds",
            };
            let record = record.with_name(name);
            self.write_name(&record, &stored, action, lost);
            records.push(record);
        }

        for Damaged {
            name,
            stored,
            error,
        } in damaged
        {
            if !error.is_unrecognised() || (anonymous > 0 && !error.is_stray_file()) {
                let (source, key) = (source(R::KIND, &name), keys::name(R::KIND, &name));
                let (remedy, action) = match self.has_bare_objects() {
                    true => (
                        Remedy::None,
                        "its stream's records are lost too; restore it from a backup",
                    ),
                    false => (
                        Remedy::SetAside,
                        "set it aside, since no stream can be matched to it",
                    ),
                };
                let finding = Finding::new(&source, &key, &stored, remedy, action);
                self.findings.push(finding.blocking(true));
            }
        }
        Ok(records)
    }

    /// Whether some stream is only objects, which the sweep deletes once every name can be read.
    fn has_bare_objects(&self) -> bool {
        self.streams.iter().any(|(&stream, stored)| {
            let has = |prefix: String| has_any(stored, &prefix);
            let known = self.named.contains_key(&stream) || self.intents.contains_key(&stream);
            !known
                && has(keys::objects(stream))
                && !has(keys::checkpoints(stream))
                && !has(keys::manifests(stream))
        })
    }

    fn has_intent(&self, stream: StreamId) -> bool {
        matches!(self.intents.get(&stream), Some(Stored::Good(..)))
    }

    async fn is_free<R: NameRecord>(&self, name: &Name) -> Result<bool> {
        let (source, key) = (source(R::KIND, name), keys::name(R::KIND, name));
        let stored = self.catalog.load(&key, |_| Ok(())).await?;
        Ok(stored.is_none() && !self.named.values().any(|named| *named == source))
    }

    /// A record for each stream that should have a name, and what it lacks if it is no mirror's.
    async fn nameless<R: Rebuild>(
        &mut self,
        damaged: &[Damaged<R>],
    ) -> Result<Vec<(R, Option<&'static str>)>> {
        let (mut nameless, mut announced) = (Vec::new(), Vec::new());
        for stream in Vec::from_iter(self.streams.keys().copied()) {
            if self.named.contains_key(&stream) || self.kind_of(stream) != Some(R::KIND) {
                continue;
            }
            let list = match self.intents.get(&stream) {
                // An intent can outlast the naming, and the sweep must then find the name.
                Some(Stored::Good(intent, _)) if damaged.iter().any(|f| f.name == intent.name) => {
                    self.known_as.insert(stream, intent.name.clone());
                    &mut announced
                }
                _ if !is_established(self.catalog, stream).await? => continue,
                // Its removal has lost its intent.
                _ if is_removed(self.catalog, stream).await? => {
                    self.intents.entry(stream).or_insert(Stored::Absent);
                    continue;
                }
                _ => &mut nameless,
            };
            match self.catalog.get::<R>(&keys::name_mirror(stream)).await {
                Ok(Some(record)) if record.id() == stream => list.push((record, None)),
                Err(error) if !error.is_repairable() => return Err(error),
                _ => {
                    list.extend((R::rebuild(self, stream).await?).map(|(r, lost)| (r, Some(lost))))
                }
            }
        }
        announced.retain(|(own, _)| nameless.iter().all(|(other, _)| other.name() != own.name()));
        nameless.append(&mut announced);
        Ok(nameless)
    }

    fn write_name<R: NameRecord>(
        &mut self,
        record: &R,
        stored: &Stored<R>,
        action: &str,
        lost: Option<&str>,
    ) {
        let (name, write) = (record.name(), Remedy::Write(record.encode().into()));
        let (source, key) = (source(R::KIND, name), keys::name(R::KIND, name));
        let blocks = lost.is_some() || matches!(stored, Stored::Absent);
        let finding = Finding::new(&source, &key, stored, write, action).blocking(blocks);
        self.findings.push(finding.losing(lost.map(str::to_owned)));
        self.note_named(record);
    }

    async fn mend_intents(&mut self) -> Result<()> {
        for (&stream, stored) in &self.intents {
            let removed =
                !self.named.contains_key(&stream) && is_removed(self.catalog, stream).await?;
            let key = keys::intent(stream);
            let kept = match stored {
                Stored::Good(..) => true,
                Stored::Absent => !removed,
                Stored::Bad(..) => false,
            };
            if kept {
                continue;
            }
            let intent = Intent {
                kind: self.kind_of(stream).unwrap_or(StreamKind::Image),
                name: made_up_name(stream)?,
                origin: self.origin_of(stream),
                heartbeat: match removed {
                    true => None,
                    false => Some(lease::by_unknown_process(self.catalog).await?),
                },
            };
            let write = Remedy::Write(intent.encode().into());
            let made_up = source(intent.kind, &intent.name);
            let (source, remedy, action) = match self.named.get(&stream) {
                Some(source) => (
                    source,
                    Remedy::SetAside,
                    "set it aside, since its work is done",
                ),
                None if removed => (
                    &made_up,
                    write,
                    "write one, so that `volume gc` ends the removal",
                ),
                None => (
                    &made_up,
                    write,
                    "write one that keeps the unfinished stream for an hour",
                ),
            };
            (self.findings).push(Finding::new(source, &key, stored, remedy, action));
        }
        Ok(())
    }

    fn name_for(&self, stream: StreamId) -> Result<Name> {
        (self.known_as.get(&stream).cloned()).map_or_else(|| made_up_name(stream), Ok)
    }
}

impl Rebuild for ImageRecord {
    async fn rebuild(survey: &Survey<'_>, id: StreamId) -> Result<Option<(Self, &'static str)>> {
        let catalog = survey.catalog;
        // A saved state's disk comes first.
        let Some(&position) = catalog.objects().checkpoints(id).await?.first() else {
            return Ok(None);
        };
        let layout = match catalog.objects().checkpoint(id, position).await {
            Err(error) if error.is_repairable() => return Ok(None),
            other => other?.layout,
        };
        let listed = catalog.list(&keys::objects(id), None).await?;
        if (listed.len() as u64) < position.seq.0 {
            return Ok(None);
        }
        let sectors: u64 = layout.all_pieces().map(|piece| piece.sectors).sum();
        let record = Self {
            name: survey.name_for(id)?,
            id,
            created: catalog.clock.wall(),
            size: used_size(&layout).max(SECTOR_BYTES),
            data_bytes: sectors * SECTOR_BYTES,
            stored_bytes: listed.iter().map(|entry| entry.size).sum(),
            position,
            labels: Labels::default(),
            parent: None,
            sector_size: SectorSize::default(),
            saved: None,
        };
        let lost = "its labels, its date, and any zeros at its end, for which a clone needs --size, or \
            sectors of 4096 bytes, for which it needs --sector-size";
        Ok(Some((record, lost)))
    }
}

impl Rebuild for VolumeRecord {
    async fn rebuild(survey: &Survey<'_>, id: StreamId) -> Result<Option<(Self, &'static str)>> {
        let (mut ancestry, mut clone): (Vec<Origin>, _) = (Vec::new(), id);
        while let Some(stream) = survey.origin_of(clone)
            && ancestry.iter().all(|origin| origin.stream != stream)
        {
            let hold = match mirror::get(survey.catalog, &keys::hold(stream, clone.0)).await {
                Err(error) if error.is_repairable() => None,
                other => other?,
            };
            let Some(Hold {
                keeps: Keeps::Checkpoint(position),
                snapshot,
                ..
            }) = hold
            else {
                return Ok(None);
            };
            ancestry.push(Origin {
                name: survey.name_for(stream)?,
                snapshot,
                stream,
                position,
            });
            clone = stream;
        }
        let image = ancestry.last().filter(|origin| origin.snapshot.is_none());
        let source = match image {
            Some(image) => survey
                .catalog
                .names()
                .find_image(&image.name)
                .await
                .ok()
                .flatten(),
            None => None,
        };
        let record = Self {
            sector_size: source.map(|image| image.sector_size).unwrap_or_default(),
            serial: None,
            name: survey.name_for(id)?,
            id,
            created: survey.catalog.clock.wall(),
            image: image.map(|origin| ImageRef {
                name: origin.name.clone(),
                id: origin.stream,
            }),
            ancestry,
        };
        Ok(Some((
            record,
            "the date of its creation, its serial, and a sector size of its own",
        )))
    }
}
