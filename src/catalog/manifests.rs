//! A stream's numbered sequence of manifests, which decides everything about the stream.
//!
//! Each change is a create-only write of the next revision, so of two writers that start from the
//! same manifest only one succeeds. Old revisions are deleted, and a writer that has stalled can
//! then create one of them again. A write therefore counts only once a later list shows it as the
//! newest, beside the revision before it. Without that predecessor, the stream had been removed.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::error::{Error, Result};
use super::handle::Catalog;
use super::{keys, mirror};
use crate::format::envelope::Record;
use crate::format::record::{Links, Manifest, Subject};
use crate::format::{FormatError, Revision, StreamId, ensure};

/// How often a step is tried while other hosts keep writing newer manifests.
pub(super) const RACE_TRIES: usize = 8;

/// What a stream's highest revision is.
#[derive(Debug, Clone)]
pub(super) enum Newest {
    Absent,
    /// A stalled writer created it after the stream was removed, unless its predecessor is lost.
    Orphan(Revision),
    InForce(Box<Manifest>),
}

impl Newest {
    pub fn in_force(self) -> Option<Manifest> {
        match self {
            Self::InForce(manifest) => Some(*manifest),
            Self::Absent | Self::Orphan(_) => None,
        }
    }
}

/// Decodes the manifest whose key has this revision.
pub(super) fn decode_at(revision: Revision) -> impl Fn(&Bytes) -> Result<Manifest, FormatError> {
    move |bytes| {
        let manifest = Manifest::decode(bytes)?;
        ensure(manifest.revision == revision, "it is another manifest").map(|()| manifest)
    }
}

/// The revision that follows `last`. `is_copy` says that `replicate` brings the stream here.
pub(super) fn next_revision(last: Option<&Manifest>, is_copy: bool) -> Revision {
    let next = last.map_or(Revision::FIRST, |last| last.revision.next());
    if is_copy {
        return next.max(Revision::FIRST_OF_COPY);
    }
    next
}

/// The manifest that takes a stream's name away, or keeps it from ever getting one.
pub(super) fn tombstone(last: Option<&Manifest>, revision: Revision, links: Links) -> Manifest {
    Manifest {
        revision,
        epoch: last.map(|last| last.epoch).unwrap_or_default(),
        ..Manifest::new(Subject::Nameless(links), 0)
    }
}

/// The manifests of one stream.
#[derive(Clone, Copy)]
pub(super) struct Manifests<'a> {
    catalog: &'a Catalog,
    stream: StreamId,
}

impl Catalog {
    pub(super) fn manifests(&self, stream: StreamId) -> Manifests<'_> {
        let catalog = self;
        Manifests { catalog, stream }
    }
}

impl Manifests<'_> {
    pub async fn list(self) -> Result<BTreeSet<Revision>> {
        mirror::list(self.catalog, &keys::manifests(self.stream), keys::revision).await
    }

    pub async fn load(self, revision: Revision) -> Result<Option<Manifest>> {
        let key = keys::manifest(self.stream, revision);
        let found = mirror::load(self.catalog, &key, decode_at(revision)).await?;
        Ok(found.map(|(manifest, _)| manifest))
    }

    /// The manifest in force. It never falls back on an older one, which may lack a snapshot, a
    /// resize or an owner.
    pub async fn newest(self) -> Result<Option<Manifest>> {
        Ok(self.look(None).await?.in_force())
    }

    /// Like [`Self::newest`]. It takes one round trip, and not two, if the newest revision is
    /// `guess` or the one that this process saw last.
    pub async fn look(self, guess: Option<Revision>) -> Result<Newest> {
        let mut guess = guess.max(self.catalog.recent.revision(self.stream));
        let mut doubted = None;
        for _ in 0..RACE_TRIES {
            let (listed, guessed) = futures::join!(self.list(), self.load_guess(guess.take()));
            let listed = listed?;
            let Some(&revision) = listed.last() else {
                return Ok(Newest::Absent);
            };
            let found = match guessed.filter(|guessed| guessed.revision == revision) {
                Some(guessed) => Some(guessed),
                None => self.load(revision).await?,
            };
            let follows = listed.contains(&revision.previous());
            let is_orphan = |it: &Manifest| !(follows || it.is_first || it.is_tombstone());
            match found {
                Some(manifest) if !is_orphan(&manifest) => {
                    let now = self.catalog.clock().monotonic();
                    (self.catalog.recent).note_manifest(self.stream, &manifest, now);
                    return Ok(Newest::InForce(manifest.into()));
                }
                // A newer manifest may have been written, and older ones deleted, during this look.
                _ if doubted.replace(revision) != Some(revision) => {}
                Some(_) => return Ok(Newest::Orphan(revision)),
                None => return Err(Error::missing(&keys::manifest(self.stream, revision))),
            }
        }
        Err(Error::Contended(keys::manifests(self.stream)))
    }

    /// Any failure is left for the read that follows the list to meet and report.
    async fn load_guess(self, guess: Option<Revision>) -> Option<Manifest> {
        let key = keys::manifest(self.stream, guess?);
        self.catalog.load(&key, decode_at(guess?)).await.ok()?
    }

    /// The newest manifest that is intact, for mending or removing a damaged stream.
    pub async fn newest_intact(self) -> Result<Option<Manifest>> {
        for revision in self.list().await?.into_iter().rev() {
            match self.load(revision).await {
                Ok(None) => {}
                Err(error) if error.is_repairable() => {}
                found => return found,
            }
        }
        Ok(None)
    }

    /// Writes a manifest unless its revision is taken. That alone does not put it in force.
    pub async fn create(self, manifest: &Manifest) -> Result<bool> {
        let key = keys::manifest(self.stream, manifest.revision);
        match self.catalog.create(&key, manifest).await {
            Err(error) if error.is_full() => {
                mirror::make_room(self.catalog, self.stream).await?;
                self.catalog.create(&key, manifest).await
            }
            created => created,
        }
    }

    pub async fn add_mirror(self, manifest: &Manifest) {
        let key = keys::manifest(self.stream, manifest.revision);
        mirror::add(self.catalog, &key, manifest).await;
    }

    /// For the winner of [`Self::create`]: adds the mirror, and deletes the revision that is no longer
    /// needed as a predecessor. A prune deletes any that this misses.
    pub async fn complete(self, manifest: &Manifest) {
        let spare = Some(manifest.revision.previous().previous());
        let spare = self.keys(spare.filter(|revision| *revision >= Revision::FIRST));
        futures::join!(self.add_mirror(manifest), self.catalog.try_delete(spare));
    }

    /// Writes a manifest, and says whether it was then found to be in force.
    pub async fn append(self, manifest: &Manifest) -> Result<bool> {
        Ok(self.create(manifest).await? && self.confirm(manifest).await?)
    }

    /// For the winner of [`Self::create`]: completes the manifest, and says whether it is in force.
    pub async fn confirm(self, manifest: &Manifest) -> Result<bool> {
        let looked = self.look(Some(manifest.revision));
        match futures::join!(looked, self.complete(manifest)).0? {
            Newest::InForce(newest) => Ok(*newest == *manifest),
            Newest::Orphan(revision) if revision == manifest.revision => self
                .catalog
                .delete(self.keys([revision]))
                .await
                .map(|()| false),
            Newest::Absent | Newest::Orphan(_) => Ok(false),
        }
    }

    /// The keys of these revisions and of their mirrors.
    pub fn keys(self, revisions: impl IntoIterator<Item = Revision>) -> Vec<String> {
        let originals = revisions
            .into_iter()
            .map(|it| keys::manifest(self.stream, it));
        originals.flat_map(keys::with_mirror).collect()
    }
}
