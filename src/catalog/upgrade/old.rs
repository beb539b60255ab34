//! Reads the records of format versions 1 and 2. No other code knows their keys or their fields.
//!
//! In those versions `images/NAME` and `volumes/NAME` hold the records that give a stream its name.
//! A volume has a *claim* for each epoch, under `epochs/`, and manifests named `EPOCH-REVISION`.
//! Mirrors of names, claims and holds lie under `mirror/`.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::catalog::error::{Error, Result, if_intact};
use crate::catalog::handle::{Catalog, PARALLEL_REQUESTS};
use crate::catalog::{keys, mirror};
use crate::format::envelope::{Magic, Record};
use crate::format::migration::GuestStop;
use crate::format::record::{
    self, Heartbeat, HostId, ImageRecord, KEPT_EPOCHS, Links, Snapshot, StreamKind, Subject, Term,
    VolumeRecord,
};
use crate::format::{Epoch, FormatError, LogSeq, Name, Position, Revision, Seq, StreamId, Token};

pub const INTENTS: &str = "intents/";
/// The host in the claim by which a conversion fences a volume's owner.
const CONVERTER: Token = Token(1);

pub fn names(kind: StreamKind) -> &'static str {
    match kind {
        StreamKind::Image => "images/",
        StreamKind::Volume => "volumes/",
    }
}

#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub struct VolumeName(pub VolumeRecord);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    host: HostId,
    since: Timestamp,
    write_id: Token,
    replicating: bool,
    /// The owner's epoch, if that is later than the one in the key.
    raised_to: Option<Epoch>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Phase {
    Held,
    Released,
    Replica,
    Removed,
}

#[derive(Serialize, Deserialize)]
struct Manifest {
    epoch: Epoch,
    phase: Phase,
    size: u64,
    lineage: Vec<Position>,
    floor: Seq,
    last_write: Option<(Epoch, LogSeq)>,
    log: Option<Token>,
    opening: Option<Token>,
    snapshots: Vec<Snapshot>,
    copied_from: Option<CopiedFrom>,
    #[serde(default)]
    handed_over: bool,
    #[serde(default)]
    stops: Vec<GuestStop>,
}

#[derive(Serialize, Deserialize)]
struct CopiedFrom {
    claim: Option<(Epoch, Token)>,
    manifest: (Epoch, u64),
    settled: Seq,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Intent {
    kind: StreamKind,
    name: Name,
    origin: Option<StreamId>,
    pub heartbeat: Option<Heartbeat>,
}

impl Record for VolumeName {
    const MAGIC: Magic = *b"FBLKVOLU";
}

impl Record for Claim {
    const MAGIC: Magic = *b"FBLKCLAM";
}

impl Record for Manifest {
    const MAGIC: Magic = *b"FBLKMANI";
}

impl Record for Intent {
    const MAGIC: Magic = *b"FBLKINTT";
}

impl Intent {
    pub fn links(&self) -> Links {
        Links {
            name: Some((self.kind, self.name.clone())),
            origins: Vec::from_iter(self.origin),
        }
    }
}

/// The record of a name, or of a name's mirror. `None` if the key is absent.
pub async fn read_name(catalog: &Catalog, key: &str) -> Result<Option<Subject>> {
    let decode = |bytes: &bytes::Bytes| match ImageRecord::decode(bytes) {
        Err(FormatError::Magic) => VolumeName::decode(bytes).map(|it| Subject::Volume(it.0)),
        image => image.map(Subject::Image),
    };
    catalog.load(key, decode).await
}

/// The keys of one stream.
#[derive(Default)]
pub struct Keys {
    pub all: Vec<String>,
}

impl Keys {
    fn under<'a>(&'a self, folders: &'a [&str]) -> impl Iterator<Item = &'a String> {
        self.all.iter().filter(move |key| {
            let within = key.splitn(3, '/').nth(2).unwrap_or_default();
            folders.iter().any(|folder| within.starts_with(folder))
        })
    }

    pub fn name_mirror(&self) -> Option<&String> {
        self.under(&["mirror/name"]).next()
    }

    pub fn mirrored_holds(&self) -> impl Iterator<Item = &String> {
        self.under(&["mirror/holds/"])
    }

    pub fn is_converted(&self) -> bool {
        (self.under(&["manifests/"])).any(|key| keys::revision(key).is_some())
    }

    /// The first new manifest, if an interrupted conversion has left it without a mirror.
    pub fn unmirrored_revision(&self) -> Option<Revision> {
        let mut revisions = self
            .under(&["manifests/"])
            .filter_map(|key| keys::revision(key));
        revisions.next().filter(|_| revisions.next().is_none())
    }

    pub fn has_manifest(&self) -> bool {
        self.is_converted() || self.newest_manifest().is_some()
    }

    /// Whether the stream was once a whole image or volume, and still has the old layout.
    pub fn is_established(&self) -> bool {
        !self.is_converted() && self.under(&["manifests/", "checkpoints/"]).next().is_some()
    }

    fn newest_manifest(&self) -> Option<&str> {
        let manifests = self.under(&["manifests/"]);
        let newest = manifests
            .filter_map(|key| Some((keys::position(key)?, key)))
            .max()?;
        Some(keys::original(newest.1))
    }

    fn claimed_epochs(&self) -> BTreeSet<Epoch> {
        let claims = self.under(&["epochs/", "mirror/epochs/"]);
        (claims.filter_map(|key| keys::number(keys::last_part(key)).map(Epoch))).collect()
    }

    /// What a converted stream no longer needs, in two steps. An old owner that found its own claim
    /// and not the converter's would go on, so the newest claim is in the second.
    pub fn obsolete(&self, stream: StreamId) -> [Vec<String>; 2] {
        let newest = self
            .claimed_epochs()
            .last()
            .map(|it| claim_key(stream, *it));
        let is_old_manifest = |key: &&String| keys::position(key).is_some();
        let manifests = self.under(&["manifests/"]).filter(is_old_manifest);
        let others = self.under(&["epochs/", "mirror/", "renames/"]);
        let others = others.filter(|key| {
            let last = keys::last_part(key);
            last == "name" || last.chars().all(|c| c.is_ascii_hexdigit())
        });
        let all = manifests.chain(others).cloned();
        let (last, first) = all.partition(|key| Some(key) == newest.as_ref());
        [first, last]
    }
}

fn claim_key(stream: StreamId, epoch: Epoch) -> String {
    format!("{}epochs/{:016x}", keys::stream(stream), epoch.0)
}

async fn read_claim(catalog: &Catalog, stream: StreamId, epoch: Epoch) -> Result<Option<Claim>> {
    let key = claim_key(stream, epoch);
    for key in [key.clone(), key.replace("/epochs/", "/mirror/epochs/")] {
        if let Some(claim) = if_intact(catalog.get(&key).await)?.flatten() {
            return Ok(Some(claim));
        }
    }
    Ok(None)
}

/// A volume's newest manifest and its latest claims.
pub struct Volume {
    stream: StreamId,
    manifest: Manifest,
    /// By the epoch in the key. `None` for a claim that is damaged. The converter's are left out.
    claims: BTreeMap<Epoch, Option<Claim>>,
    /// The highest epoch that anyone has claimed.
    epoch: Epoch,
    is_fenced: bool,
}

impl Volume {
    /// `None` if the stream has no manifest.
    pub async fn read(catalog: &Catalog, stream: StreamId, stored: &Keys) -> Result<Option<Self>> {
        let Some(key) = stored.newest_manifest() else {
            return Ok(None);
        };
        let manifest: Manifest = (mirror::get(catalog, key).await?).ok_or(Error::missing(key))?;
        let mut epochs = stored.claimed_epochs();
        let latest = Vec::from_iter(epochs.iter().rev().take(KEPT_EPOCHS + 2).copied());
        // Each failed try at opening the volume left a claim, so its owner's may be far back.
        let owners = epochs.take(&manifest.epoch);
        let read = async |epoch| Ok::<_, Error>((epoch, read_claim(catalog, stream, epoch).await?));
        let reads = stream::iter(latest.into_iter().chain(owners)).map(read);
        let mut claims: BTreeMap<Epoch, Option<Claim>> =
            reads.buffered(PARALLEL_REQUESTS).try_collect().await?;
        let newest = claims.last_key_value();
        let raised =
            newest.map(|(key, claim)| claim.as_ref().and_then(|it| it.raised_to).unwrap_or(*key));
        let is_converters =
            |claim: &Option<Claim>| claim.as_ref().is_some_and(|it| it.host.id == CONVERTER);
        let is_fenced = newest.is_some_and(|(_, claim)| is_converters(claim));
        claims.retain(|_, claim| !is_converters(claim));
        Ok(Some(Self {
            stream,
            epoch: raised.unwrap_or_default().max(manifest.epoch),
            manifest,
            claims,
            is_fenced,
        }))
    }

    pub fn is_removed(&self) -> bool {
        self.manifest.phase == Phase::Removed
    }

    /// Claims the next epoch, so that an owner that is still running fails its next verify. False if
    /// that had been done before this was read.
    pub async fn fence(&self, catalog: &Catalog) -> Result<bool> {
        if self.is_fenced {
            return Ok(false);
        }
        let claim = Claim {
            host: HostId {
                id: CONVERTER,
                name: "`foreblk upgrade`".into(),
            },
            since: catalog.clock().wall(),
            write_id: Token::random(),
            replicating: false,
            raised_to: None,
        };
        let key = claim_key(self.stream, self.epoch.next());
        catalog.create(&key, &claim).await.map(|_| true)
    }

    /// Who holds the volume, and from whom that host was taking it.
    pub fn claims(&self) -> (Option<record::Claim>, Option<record::Claim>) {
        let manifest = &self.manifest;
        let convert = |claim: Option<&Option<Claim>>| match claim {
            Some(Some(claim)) => record::Claim {
                host: claim.host.clone(),
                since: claim.since,
            },
            _ => record::Claim::by_unknown_host(Timestamp::UNIX_EPOCH),
        };
        // A volume that is not held has all its writes in the store, whoever has claimed it since.
        if manifest.phase != Phase::Held {
            return (None, None);
        }
        let owner = convert(self.claims.get(&manifest.epoch));
        let later = self.claims.range(manifest.epoch.next()..).next_back();
        match later.map(|(_, claim)| convert(Some(claim))) {
            Some(later) if !manifest.handed_over && later.host.id != owner.host.id => {
                (Some(later), Some(owner))
            }
            _ => (Some(owner), None),
        }
    }

    /// The same state in the current format. The volume must have been fenced before it was read.
    pub fn convert(self, subject: Subject) -> record::Manifest {
        let (claim, displaced) = self.claims();
        let old = self.manifest;
        let mut terms = Vec::from_iter(self.claims.iter().filter_map(|(&epoch, claim)| {
            claim.as_ref().map(|claim| Term {
                epoch,
                host: claim.host.id,
                writer: claim.write_id,
            })
        }));
        terms.drain(..terms.len().saturating_sub(KEPT_EPOCHS));
        let is_copy = self.epoch.generation() > 0;
        record::Manifest {
            revision: if is_copy {
                Revision::FIRST_OF_COPY
            } else {
                Revision::FIRST
            },
            epoch: self.epoch,
            phase: match old.phase {
                Phase::Held => record::Phase::Held,
                Phase::Replica => record::Phase::Replica,
                Phase::Released | Phase::Removed => record::Phase::Released,
            },
            claim,
            displaced,
            lineage: old.lineage,
            terms,
            floor: old.floor,
            last_write: old.last_write,
            log: old.log,
            opening: old.opening,
            snapshots: old.snapshots,
            copied_from: old.copied_from.map(|note| record::CopiedFrom {
                manifest: (note.manifest.0, Revision::default()),
                term: note.claim,
                settled: note.settled,
            }),
            handed_over: old.handed_over,
            stops: old.stops,
            ..record::Manifest::new(subject, old.size)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::envelope::seal_as;

    /// The sample records of one kind that release 0.2 wrote, with every field set.
    fn samples<R: Record>() -> Vec<R> {
        let lines = include_str!("../../format/tests/records-v2.txt").lines();
        let own = lines.filter_map(|line| line.as_bytes().strip_prefix(&R::MAGIC));
        let decode = |rest: &[u8]| R::decode(&seal_as(2, &R::MAGIC, &rest[3..])).unwrap();
        let samples = Vec::from_iter(own.map(decode));
        assert!(!samples.is_empty());
        samples
    }

    #[test]
    fn a_manifest_of_version_2_keeps_its_state_and_its_holder() {
        let volume = samples::<VolumeName>().remove(0).0;
        let claim = samples::<Claim>().remove(0);
        assert!(
            samples::<Intent>()
                .iter()
                .all(|it| it.links().name.is_some())
        );
        for manifest in samples::<Manifest>() {
            let before = serde_json::to_value(&manifest).unwrap();
            let is_held = manifest.phase == Phase::Held;
            let old = Volume {
                stream: volume.id,
                epoch: manifest.epoch.next(),
                claims: BTreeMap::from([(manifest.epoch, Some(claim.clone()))]),
                manifest,
                is_fenced: true,
            };
            let new = old.convert(Subject::Volume(volume.clone()));
            assert_eq!(
                new.claim.as_ref().map(|it| &it.host),
                is_held.then_some(&claim.host)
            );
            let after = serde_json::to_value(&new).unwrap();
            for field in [
                "size",
                "lineage",
                "floor",
                "last_write",
                "log",
                "opening",
                "snapshots",
            ] {
                assert_eq!(after[field], before[field], "{field}");
            }
        }
    }
}
