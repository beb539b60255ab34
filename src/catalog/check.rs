//! Verifies every object that a source needs, and says which parts of the disk any damage affects.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

use super::error::{Error, Result, if_intact};
use super::handle::{Catalog, READ_TRIES};
use super::keys;
use super::source::{Resolved, Source};
use super::view::View;
use crate::format::object::{Header, Object, damaged_frames};
use crate::format::{Layout, Piece};
use crate::store::StoreError;
use crate::uring::blocking;

const PARALLEL_OBJECTS: usize = 4;

#[derive(Debug, Clone, Default, Serialize)]
pub struct CheckReport {
    pub sources: u64,
    pub objects: u64,
    pub bytes: u64,
    /// How many records and checkpoints have no mirror yet, which is no damage.
    pub unmirrored: u64,
    pub problems: Vec<Problem>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Fault {
    Missing,
    Corrupt,
}

#[derive(Debug, Clone, Serialize)]
pub struct Problem {
    pub source: Source,
    pub key: String,
    pub fault: Fault,
    pub detail: String,
    /// The bytes of the disk that cannot be read: none if the damage is in a part that the source
    /// does not use, and absent if the source cannot be opened at all.
    pub ranges: Option<Vec<Range<u64>>>,
}

/// What is wrong with one object.
pub(super) struct Damage {
    fault: Fault,
    detail: String,
    /// In order. Absent if all are lost.
    frames: Option<Vec<u32>>,
}

impl Damage {
    fn of(object: &Object, bytes: &[u8]) -> Option<Self> {
        let (detail, frames) = match damaged_frames(object, bytes) {
            Err(cause) => (format!("its frame table cannot be read: {cause}"), None),
            Ok(bad) if !bad.is_empty() => {
                let detail = format!("{} of its {} frames are bad", bad.len(), object.frames());
                (detail, Some(bad))
            }
            Ok(none) => {
                let cause = Header::decode_first(bytes).and(Header::decode_last(bytes));
                let detail = format!("a copy of its header cannot be read: {}", cause.err()?);
                (detail, Some(none))
            }
        };
        Some(Self {
            fault: Fault::Corrupt,
            detail,
            frames,
        })
    }

    /// The disk ranges that map to the lost frames, merged.
    pub(super) fn ranges(&self, object: &Object, layout: &Layout) -> Vec<Range<u64>> {
        let lost = |piece: &Piece| {
            let frames = self.frames.as_ref();
            frames.is_none_or(|frames| frames.binary_search(&piece.frame_index()).is_ok())
        };
        let pieces = layout
            .all_pieces()
            .filter(|p| p.at.object.tag == object.tag);
        let mut ranges: Vec<Range<u64>> = Vec::new();
        for piece in pieces.flat_map(Piece::by_frame).filter(lost) {
            let range = piece.start.byte_offset()..piece.end().byte_offset();
            match ranges.last_mut() {
                Some(last) if last.end == range.start => last.end = range.end,
                _ => ranges.push(range),
            }
        }
        ranges
    }

    pub(super) fn into_error(self, object: &Object) -> Error {
        match self.fault {
            Fault::Missing => Error::missing(&keys::object(object)),
            Fault::Corrupt => Error::Invalid(format!(
                "{} is corrupt: {}; `foreblk check` shows what that affects",
                keys::object(object),
                self.detail
            )),
        }
    }
}

/// Reads a whole object, again if it arrives damaged.
pub(super) async fn inspect(
    catalog: &Catalog,
    object: &Arc<Object>,
) -> Result<(bytes::Bytes, Option<Damage>)> {
    let mut tries = 1;
    loop {
        let bytes = match catalog.store.read(&keys::object(object), None).await {
            Err(StoreError::NotFound(_)) => {
                let damage = Damage {
                    fault: Fault::Missing,
                    detail: "it is not in the store".into(),
                    frames: None,
                };
                return Ok((bytes::Bytes::new(), Some(damage)));
            }
            other => other?,
        };
        let (object, copy) = (Arc::clone(object), bytes.clone());
        let damage = blocking(move || Damage::of(&object, &copy)).await;
        if damage.is_none() || tries == READ_TRIES {
            return Ok((bytes, damage));
        }
        tries += 1;
    }
}

/// Opens each source that is still there, and reads its objects.
pub(super) async fn check_data(
    catalog: &Catalog,
    sources: Vec<Source>,
    progress: &(dyn Fn(u64) + Sync),
) -> Result<CheckReport> {
    let mut checker = Checker {
        catalog,
        progress,
        report: CheckReport::default(),
        seen: BTreeMap::new(),
    };
    for source in sources {
        let (key, fault, detail) = match View::open(catalog, &source).await {
            Ok(view) => {
                let checked = checker.check(&source, &view).await;
                view.close().await;
                checked?;
                continue;
            }
            Err(Error::Unknown { .. }) => continue,
            Err(Error::Missing { key }) => (key, Fault::Missing, "it is not in the store".into()),
            Err(Error::Unreadable { key, cause }) => (key, Fault::Corrupt, cause.to_string()),
            Err(error) => return Err(error),
        };
        checker.report.sources += 1;
        checker.report.problems.push(Problem {
            source,
            key,
            fault,
            detail,
            ranges: None,
        });
    }
    Ok(checker.report)
}

/// The sources, with each volume followed by its snapshots.
pub(super) async fn with_snapshots(catalog: &Catalog, named: Vec<Source>) -> Result<Vec<Source>> {
    let (names, mut sources) = (catalog.names(), Vec::new());
    for source in named {
        sources.push(source.clone());
        let Source::Volume(name) = source else {
            continue;
        };
        match names.info(&name).await {
            Ok(info) => {
                let snapshots = info.manifest.snapshots.into_iter();
                sources.extend(snapshots.map(|s| Source::Snapshot(name.clone(), s.name)));
            }
            Err(error @ Error::Store(_)) => return Err(error),
            // Checking the volume itself reports it.
            Err(_) => {}
        }
    }
    Ok(sources)
}

struct Checker<'a> {
    catalog: &'a Catalog,
    progress: &'a (dyn Fn(u64) + Sync),
    report: CheckReport,
    /// By tag. Clones share objects, and each is read once.
    seen: BTreeMap<u128, Option<Damage>>,
}

impl Checker<'_> {
    async fn check(&mut self, source: &Source, view: &View) -> Result<()> {
        let catalog = self.catalog;
        let with_memory = match &view.source {
            // The audit reports a checkpoint that is lost.
            Resolved::Image(image) => if_intact(catalog.memory_checkpoint(image).await)?.flatten(),
            _ => None,
        };
        let layout = &with_memory.as_ref().unwrap_or(&view.state).layout;
        let objects = layout.live_objects();
        let mut new = objects.clone();
        new.retain(|object| !self.seen.contains_key(&object.tag));
        let mut inspected = stream::iter(new)
            .map(|object| async move {
                let (bytes, damage) = inspect(catalog, &object).await?;
                Ok::<_, Error>((object.tag, bytes.len() as u64, damage))
            })
            .buffered(PARALLEL_OBJECTS);
        while let Some((tag, bytes, damage)) = inspected.try_next().await? {
            self.report.objects += 1;
            self.report.bytes += bytes;
            (self.progress)(bytes);
            self.seen.insert(tag, damage);
        }
        self.report.sources += 1;
        for object in &objects {
            if let Some(Some(damage)) = self.seen.get(&object.tag) {
                self.report.problems.push(Problem {
                    source: source.clone(),
                    key: keys::object(object),
                    fault: damage.fault,
                    detail: damage.detail.clone(),
                    ranges: Some(damage.ranges(object, layout)),
                });
            }
        }
        Ok(())
    }
}
