//! Converts a store of format version 1 or 2, and gives a new store its identity.
//!
//! A conversion rewrites records, and never objects or checkpoints. It can be interrupted at any
//! step and run again, because each stream is converted by one create-only write of its first new
//! manifest, and its old records go only afterwards. The store's identity comes last. Until then,
//! every request of this release finishes the conversion first.
//!
//! Earlier releases are kept out from the first step: they find a name that "a newer foreblk wrote",
//! which stops their sweeps and repairs, and each volume's owner is fenced.

mod old;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, TryStreamExt, stream};

use super::error::{Error, Result, if_intact};
use super::handle::{Catalog, PARALLEL_REQUESTS};
use super::intents::leave_to_sweep;
use super::keys::{self, Pointer};
use super::lease::{self, hostname};
use super::manifests::{RACE_TRIES, tombstone};
use super::mirror;
use super::naming::{made_up_name, put_pointer, require_name_free};
use crate::format::envelope::{self, Record};
use crate::format::record::{
    Heartbeat, Hold, Holder, ImageRecord, Manifest, StoreRecord, StreamKind, Subject, VolumeRecord,
};
use crate::format::{FormatError, Name, Revision, StreamId, Token};

/// Gives an empty store its identity, unless another process has just done so.
pub(super) async fn initialise(catalog: &Catalog) -> Result<StoreRecord> {
    catalog.require_create_only().await?;
    keep_old_releases_out(catalog).await?;
    write_identity(catalog).await
}

async fn keep_old_releases_out(catalog: &Catalog) -> Result<()> {
    let magics = [ImageRecord::MAGIC, old::VolumeName::MAGIC];
    for (key, magic) in keys::GUARDS.into_iter().zip(magics) {
        catalog
            .store
            .put(key, envelope::seal(&magic, &[]).into())
            .await?;
    }
    Ok(())
}

/// Fails in a store that has no room for a conversion, while the old release can still make some.
async fn require_room(catalog: &Catalog, streams: usize) -> Result<()> {
    // Eight records, each in a block of its own.
    const ROOM_FOR_STREAM: usize = 32 << 10;
    const LARGEST_BALLAST: usize = 64 << 20;
    let key = "upgrade-ballast".to_owned();
    let ballast = vec![0; (ROOM_FOR_STREAM * (streams + 1)).min(LARGEST_BALLAST)];
    let written = catalog
        .store
        .put(&key, envelope::seal(b"FBLKROOM", &ballast).into())
        .await;
    catalog.try_delete([key]).await;
    Ok(written?)
}

async fn write_identity(catalog: &Catalog) -> Result<StoreRecord> {
    if let Some(existing) = mirror::get(catalog, keys::STORE).await? {
        return Ok(existing);
    }
    let record = StoreRecord {
        id: Token::random(),
        created: catalog.clock().wall(),
        create_only: catalog.create_only_works().await?,
    };
    if catalog.create(keys::STORE, &record).await? {
        mirror::add(catalog, keys::STORE, &record).await;
        return Ok(record);
    }
    let rivals = mirror::get(catalog, keys::STORE).await?;
    rivals.ok_or_else(|| Error::missing(keys::STORE))
}

/// One stream, as the survey found it.
#[derive(Default)]
struct Stream {
    stored: old::Keys,
    /// The keys of its names, of which an interrupted rename leaves two, and what they say.
    names: Vec<(String, Subject)>,
    /// What the mirror of its name says.
    mirrored: Option<Subject>,
    intent: Option<old::Intent>,
    /// The host of a command that is still making or removing the stream.
    worker: Option<String>,
}

impl Stream {
    /// What the stream is. One that has lost its name gets no pointer, which `repair` then writes.
    fn subject(&self) -> Option<&Subject> {
        let mut named = self.names.iter().map(|(_, subject)| subject);
        // A rename wrote the new name first, and the mirror last.
        let newer = named.clone().find(|it| Some(*it) != self.mirrored.as_ref());
        let unnamed = self.mirrored.as_ref().filter(|_| self.intent.is_none());
        newer.or(named.next()).or(unnamed)
    }
}

/// A conversion that has been planned. Nothing has been written for it yet.
pub struct Upgrade<'a> {
    catalog: &'a Catalog,
    streams: BTreeMap<StreamId, Stream>,
    /// The hosts that hold volumes, by id.
    holders: BTreeMap<Token, String>,
    /// The hosts that have a reader or an ephemeral volume, by name.
    readers: BTreeSet<String>,
}

impl<'a> Upgrade<'a> {
    /// Reads every record. It fails if one is damaged beyond what its mirror mends.
    pub async fn plan(catalog: &'a Catalog) -> Result<Self> {
        let mut upgrade = Self {
            catalog,
            streams: BTreeMap::new(),
            holders: BTreeMap::new(),
            readers: BTreeSet::new(),
        };
        match upgrade.survey().await {
            Err(cause) if cause.is_repairable() => Err(Error::Unconvertible {
                store: catalog.store.describe(),
                cause: cause
                    .to_string()
                    .replace("; see `foreblk repair --dry-run`", ""),
            }),
            surveyed => surveyed.map(|()| upgrade),
        }
    }

    /// How many images and volumes are still to be converted.
    pub fn count(&self, kind: StreamKind) -> usize {
        let left = self
            .streams
            .values()
            .filter(|it| it.stored.is_established());
        let kinds = left.filter_map(|stream| Some(stream.subject()?.name()?.0));
        kinds.filter(|found| *found == kind).count()
    }

    /// Whether the store has no image or volume in any format.
    pub fn is_empty(&self) -> bool {
        self.streams.is_empty()
    }

    /// The hosts whose daemons must be stopped first.
    pub fn hosts_other_than(&self, own: Option<Token>) -> Vec<String> {
        let holders = self.holders.iter().filter(|(id, _)| Some(**id) != own);
        let own_name = hostname();
        let readers = self.readers.iter().filter(|name| **name != own_name);
        // A command of the earlier release must end first, even on this host.
        let workers = self.streams.values().filter_map(|it| it.worker.as_ref());
        let names =
            BTreeSet::from_iter(holders.map(|(_, name)| name).chain(readers).chain(workers));
        names.into_iter().cloned().collect()
    }

    async fn survey(&mut self) -> Result<()> {
        let catalog = self.catalog;
        for entry in catalog.store.list(keys::STREAMS, None).await? {
            if let Some(stream) = keys::stream_of(&entry.key) {
                self.streams
                    .entry(stream)
                    .or_default()
                    .stored
                    .all
                    .push(entry.key);
            }
        }
        self.survey_intents().await?;
        let reads =
            (self.streams.iter_mut()).map(|(&id, stream)| survey_stream(catalog, id, stream));
        let reads = stream::iter(Vec::from_iter(reads)).buffer_unordered(PARALLEL_REQUESTS);
        let users: Vec<_> = reads.try_collect().await?;
        for (holders, readers) in users {
            self.holders.extend(holders);
            self.readers.extend(readers);
        }
        for kind in [StreamKind::Image, StreamKind::Volume] {
            self.survey_names(kind).await?;
        }
        for (&id, stream) in &self.streams {
            let is_volume = matches!(stream.names.first(), Some((_, Subject::Volume(_))));
            // A removal that had deleted the manifests has left an intent, or no key at all.
            if is_volume
                && !stream.stored.all.is_empty()
                && !stream.stored.has_manifest()
                && stream.intent.is_none()
            {
                return Err(Error::missing(&keys::manifests(id)));
            }
        }
        Ok(())
    }

    async fn survey_intents(&mut self) -> Result<()> {
        let now = self.catalog.store.now().await?;
        for entry in self.catalog.store.list(old::INTENTS, None).await? {
            let Ok(id) = keys::last_part(&entry.key).parse::<StreamId>() else {
                continue;
            };
            let intent = if_intact(self.catalog.get::<old::Intent>(&entry.key).await)?.flatten();
            let heartbeat = intent.as_ref().and_then(|intent| intent.heartbeat.as_ref());
            let live = heartbeat.filter(|it| !lease::has_lapsed(it, &entry, now));
            let stream = self.streams.entry(id).or_default();
            stream.worker = live.map(|heartbeat| heartbeat.process.hostname.clone());
            stream.intent = intent;
        }
        Ok(())
    }

    async fn survey_names(&mut self, kind: StreamKind) -> Result<()> {
        let catalog = self.catalog;
        let listed = catalog
            .store
            .list(old::names(kind), None)
            .await?
            .into_iter();
        let listed = listed.filter(|entry| !keys::GUARDS.contains(&entry.key.as_str()));
        let named = listed.filter_map(|entry| {
            let name: Name = entry.key[old::names(kind).len()..].parse().ok()?;
            Some((entry.key, name))
        });
        let read =
            async |(key, name): (String, Name)| (old::read_name(catalog, &key).await, key, name);
        let mut reads = stream::iter(Vec::from_iter(named))
            .map(read)
            .buffered(PARALLEL_REQUESTS);
        let (mut damaged, mut strays) = (Vec::new(), Vec::new());
        while let Some((found, key, name)) = reads.next().await {
            match found {
                // A record under another name than its own is someone's backup of it.
                Ok(Some(subject)) if subject.name() == Some((kind, &name)) => {
                    self.add_name(key, subject)
                }
                Ok(_) => {}
                Err(error) if error.is_repairable() => damaged.push((key, name, error)),
                Err(error) => return Err(error),
            }
        }
        for (key, name, error) in damaged {
            let unnamed = self.streams.values().filter(|it| it.names.is_empty());
            let mut mirrors = unnamed.filter_map(|stream| stream.mirrored.clone());
            match (mirrors.find(|it| it.name() == Some((kind, &name))), &error) {
                (Some(subject), _) => self.add_name(key, subject),
                (
                    None,
                    Error::Unreadable {
                        cause: FormatError::Magic | FormatError::Truncated,
                        ..
                    },
                ) => {
                    strays.push(error);
                }
                (None, _) => return Err(error),
            }
        }
        // A file that is no record is a stray one, unless some stream has no name that can be read.
        let is_anonymous = |it: &Stream| {
            it.subject().is_none() && it.intent.is_none() && it.stored.is_established()
        };
        match strays
            .pop()
            .filter(|_| self.streams.values().any(is_anonymous))
        {
            Some(error) => Err(error),
            None => Ok(()),
        }
    }

    fn add_name(&mut self, key: String, subject: Subject) {
        if let Some(id) = subject.stream() {
            self.streams
                .entry(id)
                .or_default()
                .names
                .push((key, subject));
        }
    }

    pub async fn run(self) -> Result<StoreRecord> {
        let catalog = self.catalog;
        catalog.require_create_only().await?;
        require_room(catalog, self.streams.len()).await?;
        keep_old_releases_out(catalog).await?;
        let conversions = (self.streams.iter()).map(|(&id, stream)| convert(catalog, id, stream));
        let conversions = stream::iter(Vec::from_iter(conversions));
        (conversions
            .buffer_unordered(PARALLEL_REQUESTS)
            .try_collect::<()>())
        .await?;
        write_identity(catalog).await
    }
}

/// Reads what a stream holds. Returns the hosts that hold it, and those that are reading it.
async fn survey_stream(
    catalog: &Catalog,
    id: StreamId,
    stream: &mut Stream,
) -> Result<(Vec<(Token, String)>, Vec<String>)> {
    let (mut holders, mut readers) = (Vec::new(), Vec::new());
    if stream.stored.is_converted() {
        return Ok((holders, readers));
    }
    if let Some(key) = stream.stored.name_mirror() {
        stream.mirrored = if_intact(old::read_name(catalog, key).await)?.flatten();
    }
    let mut volume = old::Volume::read(catalog, id, &stream.stored).await;
    if matches!(volume, Err(Error::Missing { .. })) {
        // Its owner, or another conversion, has deleted the manifest that was listed.
        stream.stored = list_stream(catalog, id).await?;
        volume = old::Volume::read(catalog, id, &stream.stored).await;
    }
    if let Some(volume) = volume? {
        let (claim, displaced) = volume.claims();
        let hosts = claim.into_iter().chain(displaced).map(|claim| claim.host);
        holders.extend(hosts.map(|host| (host.id, host.name)));
    }
    let holds = keys::holds(id);
    let has_holds = stream.stored.all.iter().any(|key| key.starts_with(&holds));
    if has_holds {
        let live = if_intact(catalog.holds().live(id).await)?.unwrap_or_default();
        readers.extend(live.into_iter().filter_map(|hold| match hold.holder {
            Holder::Reader(Heartbeat { process, .. }) => Some(process.hostname),
            Holder::Clone(_) => None,
        }));
    }
    Ok((holders, readers))
}

async fn list_stream(catalog: &Catalog, id: StreamId) -> Result<old::Keys> {
    let listed = catalog.store.list(&keys::stream(id), None).await?;
    let all = listed.into_iter().map(|entry| entry.key).collect();
    Ok(old::Keys { all })
}

async fn convert(catalog: &Catalog, id: StreamId, stream: &Stream) -> Result<()> {
    // Its command may yet name it, and the next `foreblk upgrade` then converts it.
    if stream.worker.is_some() && stream.names.is_empty() {
        return Ok(());
    }
    // Written again in the new version, a name keeps earlier releases from using the stream, and
    // from taking it for one that is half removed. It stays until the stream is purged.
    for (key, subject) in stream
        .names
        .iter()
        .filter(|_| stream.stored.is_established())
    {
        match subject {
            Subject::Image(image) => catalog.put(key, image).await?,
            Subject::Volume(volume) => catalog.put(key, &old::VolumeName(volume.clone())).await?,
            Subject::Nameless(_) => {}
        }
    }
    let (stored, volume) = fence(catalog, id).await?;
    let first = match (stream.subject().cloned(), volume) {
        _ if stored.is_converted() => None,
        (Some(subject), Some(volume)) if !volume.is_removed() => Some(volume.convert(subject)),
        // The stream has been purged since its name was written again.
        _ if stored.all.is_empty() && stream.intent.is_none() => None,
        (Some(Subject::Image(image)), _) if !stored.all.is_empty() => {
            let size = image.size;
            Some(Manifest::new(Subject::Image(image), size))
        }
        (subject, volume) => {
            let is_removed = volume.as_ref().is_some_and(old::Volume::is_removed);
            let links = (stream.intent.as_ref().map(old::Intent::links))
                .or(is_removed.then(|| subject.map(|it| it.links()).unwrap_or_default()));
            // With neither a name nor an intent, the stream is left to `repair` or to `volume gc`.
            let Some(links) = links else {
                return Ok(());
            };
            let last = volume.map(|it| it.convert(Subject::Nameless(links.clone())));
            let revision = last.as_ref().map_or(Revision::FIRST, |it| it.revision);
            leave_to_sweep(catalog, id, links.clone()).await?;
            Some(tombstone(last.as_ref(), revision, links))
        }
    };
    if let Some(first) = first {
        convert_mirrored_holds(catalog, id, &stored).await?;
        write_first(catalog, id, stream, first).await?;
    }
    if let Some(revision) = stored.unmirrored_revision()
        && let Some(manifest) = catalog.manifests(id).load(revision).await?
    {
        catalog.manifests(id).add_mirror(&manifest).await;
    }
    let intent = stream
        .intent
        .as_ref()
        .map(|_| format!("{}{id}", old::INTENTS));
    catalog.delete(intent).await?;
    delete_obsolete(catalog, id, &stored).await
}

/// Writes a stream's first new manifest, after a pointer if the stream has a name.
async fn write_first(
    catalog: &Catalog,
    id: StreamId,
    stream: &Stream,
    mut first: Manifest,
) -> Result<()> {
    let manifests = catalog.manifests(id);
    let named = first.subject.name().filter(|_| !stream.names.is_empty());
    let Some((kind, name)) = named else {
        return manifests.append(&first).await.map(drop);
    };
    let old_key = keys::hint(kind, name);
    let mut pointer = Pointer {
        kind,
        name: name.clone(),
        stream: id,
        revision: first.revision,
    };
    put_pointer(catalog, &pointer).await?;
    match require_name_free(catalog, &pointer, None).await {
        // An earlier release has created the stream in a store that was converted already.
        Err(Error::Taken { .. }) => {
            let taken = std::mem::replace(&mut pointer.name, made_up_name(id));
            tracing::warn!(
                "the name {taken} is in use, so what had it before is now {}",
                pointer.name
            );
            first.subject = first.subject.renamed(pointer.name.clone());
            put_pointer(catalog, &pointer).await?;
        }
        free => free?,
    }
    if manifests.append(&first).await? {
        // If this process had stalled, another may have converted the stream and then removed it.
        let still_named = if_intact(old::read_name(catalog, &old_key).await)?;
        if still_named.is_some_and(|it| it.and_then(|it| it.stream()) != Some(id)) {
            let own = manifests.keys([first.revision]).into_iter();
            catalog.delete(own.chain([pointer.key()])).await?;
        }
    }
    Ok(())
}

/// Fences any owner of a stream that is not yet converted, and then reads the stream.
async fn fence(catalog: &Catalog, id: StreamId) -> Result<(old::Keys, Option<old::Volume>)> {
    for _ in 0..RACE_TRIES {
        let stored = list_stream(catalog, id).await?;
        if stored.is_converted() {
            return Ok((stored, None));
        }
        match old::Volume::read(catalog, id, &stored).await {
            Ok(Some(volume)) if volume.fence(catalog).await? => {}
            // Its owner, or another conversion, has deleted the manifest that was listed.
            Err(Error::Missing { .. }) => {}
            volume => return Ok((stored, volume?)),
        }
    }
    Err(Error::Contended(keys::stream(id)))
}

/// Release 0.1 left a hold's mirror behind, so a mirror counts only while its clone has keys.
async fn convert_mirrored_holds(catalog: &Catalog, id: StreamId, stored: &old::Keys) -> Result<()> {
    for key in stored.mirrored_holds() {
        if let Some(clone) = keys::holder(key)
            && let Some(hold) = if_intact(catalog.get::<Hold>(key).await)?.flatten()
            && !list_stream(catalog, clone).await?.all.is_empty()
        {
            mirror::put(catalog, &keys::hold(id, clone.0), hold.encode().into()).await?;
        }
    }
    Ok(())
}

async fn delete_obsolete(catalog: &Catalog, id: StreamId, stored: &old::Keys) -> Result<()> {
    for keys in stored.obsolete(id) {
        catalog.delete(keys).await?;
    }
    Ok(())
}

/// Converts the stream that an ephemeral volume has in the state directory, if it needs that.
pub async fn upgrade_ephemeral(catalog: &Catalog, volume: &VolumeRecord) -> Result<()> {
    let stored = list_stream(catalog, volume.id).await?;
    if !stored.is_converted()
        && let Some(old) = old::Volume::read(catalog, volume.id, &stored).await?
    {
        let first = old.convert(Subject::Volume(volume.clone()));
        (catalog.put(&keys::manifest(volume.id, first.revision), &first)).await?;
    }
    delete_obsolete(catalog, volume.id, &stored).await
}
