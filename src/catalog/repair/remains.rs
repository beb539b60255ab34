//! Works out what a stream is from the keys that are left, when its newest manifest is lost.

use std::collections::BTreeMap;

use super::finding::Stored;
use crate::catalog::error::{Result, if_intact};
use crate::catalog::handle::Catalog;
use crate::catalog::inventory::Stock;
use crate::catalog::keys::{self, Pointer};
use crate::catalog::manifests::decode_at;
use crate::catalog::mirror;
use crate::catalog::naming::made_up_name;
use crate::format::device::SectorSize;
use crate::format::record::{
    Hold, ImageRecord, ImageRef, Keeps, Labels, Manifest, Origin, StreamKind, Subject, VolumeRecord,
};
use crate::format::{Epoch, Layout, Name, SECTOR_BYTES, StreamId};

pub type Streams = BTreeMap<StreamId, Stock>;

const IMAGE_LOSES: &str = "its labels, its date, and any zeros at its end, for which a clone needs \
    --size, or sectors of 4096 bytes, for which it needs --sector-size";
const VOLUME_LOSES: &str = "the date of its creation, its serial, and a sector size of its own";

pub fn used_size(layout: &Layout) -> u64 {
    (layout.all_pieces().last()).map_or(0, |piece| piece.end().byte_offset())
}

/// The newest manifest that has a name and can be read, perhaps once a flipped bit is corrected.
pub async fn newest_named(catalog: &Catalog, stream: StreamId) -> Result<Option<Manifest>> {
    for revision in catalog.manifests(stream).list().await?.into_iter().rev() {
        for key in keys::with_mirror(keys::manifest(stream, revision)) {
            let found = match Stored::read(catalog, &key, decode_at(revision)).await? {
                Stored::Good(manifest, _) => Some(manifest),
                damaged => (damaged.with_one_bit_corrected(decode_at(revision))).map(|it| it.0),
            };
            if let Some(manifest) = found.filter(|manifest| !manifest.is_tombstone()) {
                return Ok(Some(manifest));
            }
        }
    }
    Ok(None)
}

/// What a stream is, and what that lacks if it had to be made up. `None` if too little is left.
pub async fn subject_of(
    catalog: &Catalog,
    streams: &Streams,
    stream: StreamId,
    pointer: Option<&Pointer>,
) -> Result<Option<(Subject, Option<&'static str>)>> {
    if let Some(manifest) = newest_named(catalog, stream).await? {
        // The lost manifest may have been a rename.
        let subject = match pointer.filter(|pointer| pointer.revision > manifest.revision) {
            Some(pointer) => manifest.subject.renamed(pointer.name.clone()),
            None => manifest.subject,
        };
        return Ok(Some((subject, None)));
    }
    // An ancestor that is kept for its clones has an intent, and needs no name.
    if pointer.is_none() && streams[&stream].has_intent {
        return Ok(None);
    }
    let checkpoints = catalog.objects().checkpoints(stream).await?;
    let is_image = match pointer {
        Some(pointer) => pointer.kind == StreamKind::Image,
        None => checkpoints.first().is_some_and(|at| at.epoch == Epoch(0)),
    };
    let name = pointer.map_or_else(|| made_up_name(stream), |pointer| pointer.name.clone());
    if !is_image {
        let volume = volume_from_holds(catalog, streams, stream, name).await?;
        return Ok(volume.map(|volume| (Subject::Volume(volume), Some(VOLUME_LOSES))));
    }
    let hint = if_intact(
        catalog
            .get::<ImageRecord>(&keys::hint(StreamKind::Image, &name))
            .await,
    )?;
    if let Some(image) = hint.flatten().filter(|image| image.id == stream) {
        return Ok(Some((Subject::Image(image), None)));
    }
    let image = image_from_checkpoint(catalog, stream, name).await?;
    Ok(image.map(|image| (Subject::Image(image), Some(IMAGE_LOSES))))
}

async fn image_from_checkpoint(
    catalog: &Catalog,
    id: StreamId,
    name: Name,
) -> Result<Option<ImageRecord>> {
    // A saved state's disk comes first.
    let Some(&position) = catalog.objects().checkpoints(id).await?.first() else {
        return Ok(None);
    };
    let Some(checkpoint) = if_intact(catalog.objects().checkpoint(id, position).await)? else {
        return Ok(None);
    };
    let listed = catalog.list(&keys::objects(id), None).await?;
    if (listed.len() as u64) < position.seq.0 {
        return Ok(None);
    }
    let layout = checkpoint.layout;
    let sectors: u64 = layout.all_pieces().map(|piece| piece.sectors).sum();
    Ok(Some(ImageRecord {
        name,
        id,
        created: catalog.clock().wall(),
        size: used_size(&layout).max(SECTOR_BYTES),
        data_bytes: sectors * SECTOR_BYTES,
        stored_bytes: listed.iter().map(|entry| entry.size).sum(),
        position,
        labels: Labels::default(),
        parent: None,
        sector_size: SectorSize::default(),
        saved: None,
    }))
}

/// The stream on which a clone has a hold.
fn origin_of(streams: &Streams, clone: StreamId) -> Option<StreamId> {
    let is_held = |(stream, stock): &(&StreamId, &Stock)| {
        stock.count_under(&keys::hold(**stream, clone.0)) > 0
    };
    streams.iter().find(is_held).map(|(stream, _)| *stream)
}

async fn volume_from_holds(
    catalog: &Catalog,
    streams: &Streams,
    id: StreamId,
    name: Name,
) -> Result<Option<VolumeRecord>> {
    let mut ancestry: Vec<Origin> = Vec::new();
    let mut sector_size = SectorSize::default();
    let mut clone = id;
    while let Some(stream) = origin_of(streams, clone)
        && ancestry.iter().all(|origin| origin.stream != stream)
    {
        let hold = if_intact(mirror::get::<Hold>(catalog, &keys::hold(stream, clone.0)).await)?;
        let Some(Hold {
            keeps: Keeps::Checkpoint(position),
            snapshot,
            ..
        }) = hold.flatten()
        else {
            return Ok(None);
        };
        let origin = newest_named(catalog, stream).await?;
        if let Some(image) = origin.as_ref().and_then(Manifest::image) {
            sector_size = image.sector_size;
        }
        let name = origin.as_ref().and_then(|origin| origin.subject.name());
        ancestry.push(Origin {
            name: name.map_or_else(|| made_up_name(stream), |(_, name)| name.clone()),
            snapshot,
            stream,
            position,
        });
        clone = stream;
    }
    let image = ancestry.last().filter(|origin| origin.snapshot.is_none());
    Ok(Some(VolumeRecord {
        name,
        id,
        created: catalog.clock().wall(),
        image: image.map(|origin| ImageRef {
            name: origin.name.clone(),
            id: origin.stream,
        }),
        ancestry,
        sector_size,
        serial: None,
    }))
}
