//! A list of every stream in the store, for the sweep and for `repair`.

use std::collections::BTreeMap;

use super::error::Result;
use super::handle::Catalog;
use super::keys::{self, Pointer};
use crate::format::StreamId;
use crate::format::record::Manifest;
use crate::store::Entry;

/// The keys that have to do with one stream.
#[derive(Default)]
pub(super) struct Stock {
    pub stored: Vec<Entry>,
    pub has_intent: bool,
    pub pointers: Vec<Pointer>,
}

impl Stock {
    pub fn count_under(&self, prefix: &str) -> usize {
        let stored = self.stored.iter();
        stored.filter(|it| it.key.starts_with(prefix)).count()
    }

    /// Whether the keys could all be writes that landed after the stream had been removed: a fenced
    /// host's last uploads or its checkpoint, a failed clone's hold, a trace, or a stalled manifest.
    /// `newest` is the manifest in force.
    pub fn is_only_late_writes(&self, stream: StreamId, newest: Option<&Manifest>) -> bool {
        let count = |folder: fn(StreamId) -> String| self.count_under(&folder(stream));
        // A creation that has failed adds no mirror, and uploads nothing.
        let is_lone = count(keys::manifests) == 1;
        // A volume that has lost its records has objects under its checkpoints, and a hold on it
        // keeps a checkpoint.
        let kinds = [keys::objects, keys::checkpoints, keys::holds];
        let kinds_present = kinds.into_iter().filter(|kind| count(*kind) > 0).count();
        let kinds_allowed = usize::from(newest.is_none());
        self.pointers.is_empty()
            && kinds_present <= kinds_allowed
            && newest.is_none_or(|newest| is_lone && !newest.is_tombstone())
    }

    /// Whether the highest revision has both of its copies. A removal's tombstone has one.
    pub fn has_mirrored_manifest(&self, stream: StreamId) -> bool {
        let folder = keys::manifests(stream);
        let last = self.stored.iter().rfind(|it| it.key.starts_with(&folder));
        last.is_some_and(|last| self.count_under(keys::original(&last.key)) == 2)
    }
}

/// The lists are made in the order in which a new stream gets its keys: it has an intent from before
/// its data until after its pointer. So a stream that is listed with neither is not being made.
pub(super) async fn take_stock(catalog: &Catalog) -> Result<BTreeMap<StreamId, Stock>> {
    let mut streams: BTreeMap<StreamId, Stock> = BTreeMap::new();
    for entry in catalog.list(keys::STREAMS, None).await? {
        if let Some(stream) = keys::stream_of(&entry.key) {
            streams.entry(stream).or_default().stored.push(entry);
        }
    }
    for key in catalog.list_keys(keys::INTENTS).await? {
        if let Some(stream) = keys::stream_of(&key) {
            streams.entry(stream).or_default().has_intent = true;
        }
    }
    for pointer in catalog.names().pointers_under(keys::NAMES).await? {
        let stock = streams.entry(pointer.stream).or_default();
        stock.pointers.push(pointer);
    }
    Ok(streams)
}
