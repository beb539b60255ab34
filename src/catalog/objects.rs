//! Verified reads of objects and checkpoints, for everything but the guest's misses.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;

use super::error::{Error, Result};
use super::handle::Catalog;
use super::keys;
use super::mirror::{self, ReadFrom};
use crate::format::checkpoint::Checkpoint;
use crate::format::object::{FrameTable, Header, Object};
use crate::format::{FormatError, Position, StreamId, ensure, frame};
use crate::uring::blocking;

/// Unwanted frames between two wanted ones are fetched too, up to this many, to save a request.
const MAX_FRAME_GAP: u32 = 8;
/// Enough for the table and header of nearly any object.
const HEADER_PREFIX_BYTES: u64 = 128 << 10;

/// Decodes the checkpoint whose key has this stream and position.
pub(super) fn decode_checkpoint(
    stream: StreamId,
    at: Position,
) -> impl Fn(&Bytes) -> Result<Checkpoint, FormatError> {
    move |bytes| {
        let checkpoint = Checkpoint::decode(bytes)?;
        let right = (checkpoint.stream, checkpoint.position) == (stream, at);
        ensure(right, "it is another checkpoint").map(|()| checkpoint)
    }
}

/// The objects and checkpoints in a store.
#[derive(Clone, Copy)]
pub struct Objects<'a> {
    catalog: &'a Catalog,
}

impl Catalog {
    pub fn objects(&self) -> Objects<'_> {
        Objects { catalog: self }
    }
}

impl Objects<'_> {
    /// The positions of the objects or checkpoints under a prefix, in order.
    pub(super) async fn positions(
        self,
        prefix: &str,
        after: Option<&str>,
    ) -> Result<BTreeSet<Position>> {
        let listed = self.catalog.list(prefix, after).await?;
        Ok(listed
            .iter()
            .filter_map(|entry| keys::position(&entry.key))
            .collect())
    }

    pub async fn checkpoints(self, stream: StreamId) -> Result<BTreeSet<Position>> {
        mirror::list(self.catalog, &keys::checkpoints(stream), keys::position).await
    }

    /// Fails unless a checkpoint and the stream's own objects under it are all in the store.
    pub(super) async fn require_whole(self, checkpoint: &Checkpoint) -> Result<()> {
        let stream = checkpoint.stream;
        let original = |key: &str| Some(keys::original(key).to_owned());
        let stored = mirror::list(self.catalog, &keys::stream(stream), original).await?;
        let objects = checkpoint.layout.live_objects().into_iter();
        let own = objects.filter(|object| object.stream == stream);
        let mut needed = (own.map(|object| keys::object(&object)))
            .chain([keys::checkpoint(stream, checkpoint.position)]);
        match needed.find(|key| !stored.contains(key)) {
            Some(key) => Err(Error::DeletedMeanwhile(key)),
            None => Ok(()),
        }
    }

    pub async fn checkpoint(self, stream: StreamId, at: Position) -> Result<Checkpoint> {
        Ok(self.checkpoint_and_copy(stream, at).await?.0)
    }

    pub(super) async fn checkpoint_and_copy(
        self,
        stream: StreamId,
        at: Position,
    ) -> Result<(Checkpoint, ReadFrom)> {
        let key = keys::checkpoint(stream, at);
        let found = mirror::load(self.catalog, &key, decode_checkpoint(stream, at)).await?;
        found.ok_or_else(|| Error::missing(&key))
    }

    /// Returns the bytes that it takes, with its mirror.
    pub async fn put_checkpoint(self, checkpoint: &Checkpoint) -> Result<u64> {
        let (stream, checkpoint) = (checkpoint.stream, checkpoint.clone());
        let key = keys::checkpoint(stream, checkpoint.position);
        let bytes = Bytes::from(blocking(move || checkpoint.encode()).await);
        let len = bytes.len() as u64;
        match mirror::put(self.catalog, &key, bytes.clone()).await {
            // Dead objects can be deleted only once a checkpoint is stored.
            Err(error) if error.is_full() => {
                mirror::make_room(self.catalog, stream).await?;
                self.catalog.store.put(&key, bytes).await?;
            }
            other => other?,
        }
        Ok(2 * len)
    }

    /// An object's header, from whichever of its two copies is intact.
    pub async fn header(self, stream: StreamId, at: Position) -> Result<Header> {
        let key = keys::object_at(stream, at);
        let expected = |header: Header| {
            let right = (header.object.stream, header.object.position) == (stream, at);
            ensure(right, "it is another object").map(|()| header)
        };
        let from_prefix = |bytes: &Bytes| Ok(Header::decode_first(bytes).and_then(expected).ok());
        let prefix = Some(0..HEADER_PREFIX_BYTES);
        if let Some(header) = self
            .catalog
            .read_verified(&key, prefix, from_prefix)
            .await?
        {
            return Ok(header);
        }
        let from_whole = |bytes: &Bytes| {
            let header = Header::decode_first(bytes).or_else(|_| Header::decode_last(bytes));
            header.and_then(expected)
        };
        self.catalog.read_verified(&key, None, from_whole).await
    }

    pub async fn frame_table(self, object: &Object) -> Result<FrameTable> {
        let decode = |bytes: &Bytes| FrameTable::decode(object, bytes);
        self.catalog
            .read_verified(&keys::object(object), Some(0..object.table_len()), decode)
            .await
    }

    /// The stored form of some frames of an object, verified. `indexes` ascend, and must exist.
    pub async fn stored_frames(self, object: &Object, indexes: &[u32]) -> Result<Vec<Bytes>> {
        let key = keys::object(object);
        let table = self.frame_table(object).await?;
        let mut frames = Vec::with_capacity(indexes.len());
        for run in indexes.chunk_by(|a, b| b - a <= MAX_FRAME_GAP + 1) {
            let span = table.span(run[0]..run[run.len() - 1] + 1);
            let split = |bytes: &Bytes| {
                let one = |&index: &u32| {
                    let Range { start, end } = table.span(index..index + 1);
                    let within = (start - span.start) as usize..(end - span.start) as usize;
                    let stored = bytes.get(within.clone()).ok_or(FormatError::Truncated)?;
                    frame::verify(object.frame_id(index), stored).map(|()| bytes.slice(within))
                };
                run.iter().map(one).collect::<Result<Vec<_>, _>>()
            };
            frames.extend(
                self.catalog
                    .read_verified(&key, Some(span.clone()), split)
                    .await?,
            );
        }
        Ok(frames)
    }

    /// Like [`Self::stored_frames`], decompressed.
    pub async fn frames(self, object: &Object, indexes: &[u32]) -> Result<Vec<Bytes>> {
        let stored = self.stored_frames(object, indexes).await?;
        let (object, indexes) = (object.clone(), indexes.to_vec());
        blocking(move || {
            let decode = |(index, stored): (u32, Bytes)| {
                let mut data = vec![0; object.frame_len(index)];
                frame::decode(object.frame_id(index), &stored, &mut data)
                    .map_err(|cause| Error::unreadable(&keys::object(&object), cause))?;
                Ok(data.into())
            };
            indexes.into_iter().zip(stored).map(decode).collect()
        })
        .await
    }
}
