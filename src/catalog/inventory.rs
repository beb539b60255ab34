//! Matching names to streams, when a name cannot be read. This lists the whole store.
//!
//! A name's mirror lies in its stream, so it goes with the stream whichever release removes that.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, TryStreamExt, stream};

use super::sweep::is_named;
use super::{Catalog, Error, PARALLEL_REQUESTS, Result, keys};
use crate::format::record::{Intent, NameRecord, Phase};
use crate::format::{Name, StreamId};

/// The files in the folder of images or of volumes, less copies that were saved under another name.
pub(super) struct NameFiles<R> {
    pub records: Vec<R>,
    pub unreadable: Vec<(Name, Error)>,
}

impl<R: NameRecord> NameFiles<R> {
    pub async fn read(catalog: &Catalog) -> Result<Self> {
        let listed = catalog.list(keys::names(R::KIND), None).await?.into_iter();
        let names = listed.filter_map(|entry| keys::last_part(&entry.key).parse::<Name>().ok());
        let mut reads = stream::iter(Vec::from_iter(names))
            .map(|name| async move {
                match catalog.get::<R>(&keys::name(R::KIND, &name)).await {
                    Err(error) if !error.is_damage() => Err(error),
                    read => Ok((name, read)),
                }
            })
            .buffered(PARALLEL_REQUESTS);
        let (mut records, mut unreadable) = (Vec::new(), Vec::new());
        while let Some((name, read)) = reads.try_next().await? {
            match read {
                Ok(record) => records.extend(record.filter(|record| *record.name() == name)),
                Err(error) => unreadable.push((name, error)),
            }
        }
        Ok(Self {
            records,
            unreadable,
        })
    }
}

pub(super) struct OtherNames<R> {
    pub records: Vec<R>,
    /// Why a name cannot be read, which may be one more.
    pub unreadable: Option<Error>,
}

/// The records that lead to a stream under another name than this one. It reads every name.
pub(super) async fn other_names<R: NameRecord>(
    catalog: &Catalog,
    stream: StreamId,
    name: &Name,
) -> Result<OtherNames<R>> {
    let NameFiles {
        mut records,
        unreadable,
    } = NameFiles::<R>::read(catalog).await?;
    records.retain(|record| record.id() == stream && record.name() != name);
    let unreadable = (unreadable.into_iter())
        .find_map(|(other, error)| (other != *name && !error.is_stray_file()).then_some(error));
    Ok(OtherNames {
        records,
        unreadable,
    })
}

/// Every stream's keys.
pub(super) async fn streams(catalog: &Catalog) -> Result<BTreeMap<StreamId, BTreeSet<String>>> {
    let mut streams: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
    for entry in catalog.list(keys::STREAMS, None).await? {
        if let Some(stream) = keys::stream_of(&entry.key) {
            streams.entry(stream).or_default().insert(entry.key);
        }
    }
    Ok(streams)
}

pub(super) fn has_any(keys: &BTreeSet<String>, prefix: &str) -> bool {
    let first = keys.range(prefix.to_owned()..).next();
    first.is_some_and(|key| key.starts_with(prefix))
}

/// Whether a stream is an image or a volume with no intent, which should therefore have a name.
pub(super) async fn is_established(catalog: &Catalog, stream: StreamId) -> Result<bool> {
    let intent = match catalog.get::<Intent>(&keys::intent(stream)).await {
        Err(error) if error.is_repairable() => None,
        other => other?,
    };
    let listed = catalog.list(&keys::stream(stream), None).await?;
    let has = |prefix: &str| listed.iter().any(|entry| entry.key.starts_with(prefix));
    Ok(intent.is_none() && keys::kind_of(stream, has).is_some())
}

pub(super) async fn is_removed(catalog: &Catalog, stream: StreamId) -> Result<bool> {
    match catalog.names().newest_manifest(stream).await {
        Err(error) if error.is_repairable() => Ok(false),
        found => Ok(found?.is_some_and(|manifest| manifest.phase == Phase::Removed)),
    }
}

/// For a stream that is about to get an intent. With one, a stream that has lost its name would pass
/// for unfinished work: `repair` would leave it nameless, and the sweep would delete it.
pub(super) async fn require_name_not_lost(
    catalog: &Catalog,
    stream: StreamId,
    name: &Name,
) -> Result<()> {
    // In this order, since a new stream has its intent until it has its name.
    if !is_established(catalog, stream).await?
        || is_removed(catalog, stream).await?
        || is_named(catalog, stream).await?
    {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "the copy of {name} in {} has lost its name; run `foreblk repair` on that store",
        catalog.store.describe()
    )))
}

/// The streams of one kind that no readable name leads to, and that no one is making or removing.
pub(super) struct Nameless<R> {
    mirrors: Vec<R>,
    /// Whether one of them has no mirror to say what its name was.
    pub any_anonymous: bool,
}

impl<R: NameRecord> Nameless<R> {
    pub async fn find(catalog: &Catalog) -> Result<Self> {
        // In this order, since a new stream has its intent until it has its name.
        let mut streams = streams(catalog).await?;
        for intent in catalog.list(keys::INTENTS, None).await? {
            streams.retain(|&stream, _| keys::intent(stream) != intent.key);
        }
        for record in NameFiles::<R>::read(catalog).await?.records {
            streams.remove(&record.id());
        }
        let (mut mirrors, mut any_anonymous) = (Vec::new(), false);
        for (stream, stored) in streams {
            if keys::kind_of(stream, |prefix| has_any(&stored, prefix)) != Some(R::KIND) {
                continue;
            }
            match catalog.get::<R>(&keys::name_mirror(stream)).await {
                Ok(Some(record)) if record.id() == stream => mirrors.push(record),
                Err(error) if !error.is_damage() => return Err(error),
                _ => any_anonymous = true,
            }
        }
        Ok(Self {
            mirrors,
            any_anonymous,
        })
    }

    /// The record that a damaged name held, if exactly one stream says that it had that name.
    pub fn mirror_of(&self, name: &Name) -> Option<R> {
        let mut matching = self.mirrors.iter().filter(|record| record.name() == name);
        matching
            .next()
            .filter(|_| matching.next().is_none())
            .cloned()
    }
}
