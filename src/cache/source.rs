//! Where stored frames can be had: their own object, or a pack that holds copies.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use super::PackSource;
use crate::catalog::keys;
use crate::format::FrameId;
use crate::format::frame::{HEADER_BYTES, MAX_STORED_BYTES};
use crate::format::object::{FrameRef, FrameTable, Object};

/// A pack that has yielded this many damaged frames is not used again.
const MAX_PACK_FAILURES: u32 = 8;
/// Half of the memory that frame tables may take. The whole describes about 200 GiB of data.
const TABLE_GENERATION_BYTES: u64 = 8 << 20;
/// What a cached table costs beyond its offsets.
const TABLE_OVERHEAD_BYTES: u64 = 96;

pub struct Pack {
    pub key: String,
    frames: Vec<FrameRef>,
    /// Where each frame starts, then where the last one ends.
    offsets: Vec<u64>,
    /// Positions in `frames`, sorted by id.
    by_id: Vec<u32>,
    failures: AtomicU32,
    /// The objects whose frame tables follow the frames.
    pub tables: Vec<Arc<Object>>,
    tables_requested: AtomicBool,
}

impl Pack {
    /// A frame of impossible length ends the pack, so that no length need be checked later.
    pub fn new(source: PackSource) -> Self {
        let (mut frames, mut offsets, mut end) = (Vec::new(), vec![source.start], source.start);
        for (frame, len) in source.frames {
            let possible = (HEADER_BYTES..=MAX_STORED_BYTES).contains(&(len as usize));
            let Some(next) = end.checked_add(len.into()).filter(|_| possible) else {
                break;
            };
            end = next;
            frames.push(frame);
            offsets.push(end);
        }
        let mut by_id: Vec<u32> = (0..frames.len() as u32).collect();
        by_id.sort_by_key(|&position| frames[position as usize].id());
        Self {
            key: source.key,
            frames,
            offsets,
            by_id,
            failures: AtomicU32::new(0),
            tables: source.tables,
            tables_requested: AtomicBool::new(false),
        }
    }

    pub fn position(&self, id: FrameId) -> Option<u32> {
        let id_at = |&position: &u32| self.frames[position as usize].id();
        let found = self.by_id.binary_search_by_key(&id, id_at).ok()?;
        self.is_usable().then(|| self.by_id[found])
    }

    /// True at most once: the pack has this object's table, and the caller is to fetch all its tables.
    pub fn claim_tables(&self, object: &Object) -> bool {
        let has_it = || self.tables.iter().any(|own| own.tag == object.tag);
        !self.tables_requested.load(Ordering::Relaxed)
            && has_it()
            && !self.tables_requested.swap(true, Ordering::Relaxed)
    }

    pub fn tables_span(&self) -> Range<u64> {
        let start = self.offsets[self.frames.len()];
        let bytes: u64 = self.tables.iter().map(|object| object.table_len()).sum();
        start..start.saturating_add(bytes)
    }

    pub fn is_usable(&self) -> bool {
        self.failures.load(Ordering::Relaxed) < MAX_PACK_FAILURES
    }

    /// Counts a damaged frame. A pack that is `gone` becomes unusable at once.
    pub fn record_failure(&self, gone: bool, cause: &str) {
        if self.is_usable() {
            self.failures
                .fetch_add(if gone { MAX_PACK_FAILURES } else { 1 }, Ordering::Relaxed);
            if !self.is_usable() {
                tracing::warn!(
                    key = self.key,
                    cause,
                    "a pack is unusable; reading the image instead"
                );
            }
        }
    }
}

/// Stored frames that lie end to end, so that one ranged GET fetches any run of them.
#[derive(Clone)]
pub enum Source {
    Object(Arc<Object>, Arc<FrameTable>),
    Pack(Arc<Pack>),
}

impl Source {
    pub fn key(&self) -> String {
        match self {
            Self::Object(object, _) => keys::object(object),
            Self::Pack(pack) => pack.key.clone(),
        }
    }

    pub fn frame(&self, position: u32) -> FrameRef {
        match self {
            Self::Object(object, _) => FrameRef {
                object: Arc::clone(object),
                index: position,
            },
            Self::Pack(pack) => pack.frames[position as usize].clone(),
        }
    }

    pub fn span(&self, run: Range<u32>) -> Range<u64> {
        match self {
            Self::Object(_, table) => table.span(run),
            Self::Pack(pack) => pack.offsets[run.start as usize]..pack.offsets[run.end as usize],
        }
    }

    pub fn bytes(&self, run: Range<u32>) -> u64 {
        let span = self.span(run);
        span.end - span.start
    }

    pub fn id(&self, position: u32) -> Option<FrameId> {
        match self {
            Self::Object(object, _) => {
                (position < object.frames()).then(|| object.frame_id(position))
            }
            Self::Pack(pack) => pack.frames.get(position as usize).map(FrameRef::id),
        }
    }

    /// Lengthens a run at its end, up to `bytes` in all, for as long as `take` agrees.
    pub fn grow_on(&self, run: &mut Range<u32>, bytes: u64, mut take: impl FnMut(FrameId) -> bool) {
        while let Some(id) = self.id(run.end)
            && self.bytes(run.start..run.end + 1) <= bytes
            && take(id)
        {
            run.end += 1;
        }
    }

    /// Like [`Self::grow_on`], at the run's start.
    pub fn grow_back(
        &self,
        run: &mut Range<u32>,
        bytes: u64,
        mut take: impl FnMut(FrameId) -> bool,
    ) {
        while let Some(id) = run.start.checked_sub(1).and_then(|before| self.id(before))
            && self.bytes(run.start - 1..run.end) <= bytes
            && take(id)
        {
            run.start -= 1;
        }
    }
}

/// The frame tables used lately, by their objects' tags. When the young generation is full it
/// becomes the old one, and what was not used meanwhile is dropped.
#[derive(Default)]
pub struct Tables {
    young: BTreeMap<u128, Arc<FrameTable>>,
    old: BTreeMap<u128, Arc<FrameTable>>,
    young_bytes: u64,
}

impl Tables {
    pub fn source(&mut self, object: &Arc<Object>) -> Option<Source> {
        if let Some(table) = self.old.remove(&object.tag) {
            self.insert(object, table);
        }
        let table = Arc::clone(self.young.get(&object.tag)?);
        Some(Source::Object(Arc::clone(object), table))
    }

    pub fn insert(&mut self, object: &Object, table: Arc<FrameTable>) {
        if self.young_bytes >= TABLE_GENERATION_BYTES {
            self.old = std::mem::take(&mut self.young);
            self.young_bytes = 0;
        }
        self.young_bytes += object.table_len() + TABLE_OVERHEAD_BYTES;
        self.young.insert(object.tag, table);
    }
}
