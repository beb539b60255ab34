//! Turns log records, or data that the collector has gathered, into an object. These calls block.

use std::sync::Arc;

use crate::cache::Cache;
use crate::format::cast::to_usize;
use crate::format::extent_map::{CONSTANT, ExtentMap};
use crate::format::frame::{self, Effort};
use crate::format::log::RecordHeader;
use crate::format::object::{Change, Extent, Header, ObjectBuilder};
use crate::format::{FRAME_BYTES, SECTOR_BYTES};
use crate::volume::log::{Record, mappings, read_pages};
use crate::volume::{Error, Result};

/// How much data is gathered for one write to the cache.
const STAGE_BYTES: usize = 32 * FRAME_BYTES;

/// An object's extents, and where their data lies in a buffer.
pub struct Contents {
    pub extents: Vec<Extent>,
    pub buffer: Vec<u8>,
    /// The byte ranges of the buffer that make up the object's data, in order.
    pub runs: Vec<std::ops::Range<usize>>,
}

/// Reads records back, verified, and merges their overwrites. With `last_try`, a page that
/// cannot be read is damage, and no longer an error that may pass.
pub fn read_records(records: &[Record], last_try: bool) -> Result<Contents> {
    let mut buffer = vec![0; records.iter().map(|record| record.len).sum()];
    let (mut merged, mut end) = (ExtentMap::default(), 0);
    // Records that follow each other in a segment are read with one call.
    for together in records.chunk_by(|a, b| Arc::ptr_eq(&a.segment, &b.segment)) {
        let (segment, offset) = (&together[0].segment, together[0].offset);
        let len: usize = together.iter().map(|record| record.len).sum();
        let bytes = &mut buffer[end..end + len];
        if last_try {
            read_pages(&*segment.file, bytes, offset);
        } else {
            (segment.file.read_at(bytes, offset)).map_err(Error::local(segment.path()))?;
        }
        for record in together {
            let header = RecordHeader::open(segment.nonce, &buffer[end..end + record.len]);
            let header = header.map_err(|cause| Error::LogDamaged {
                path: segment.path().to_owned(),
                cause: format!("record {} cannot be read: {cause}", record.seq),
            })?;
            mappings(end as u64 / SECTOR_BYTES, &header.entries).for_each(|m| merged.insert(m));
            end += record.len;
        }
    }

    let (mut extents, mut runs) = (Vec::<Extent>::new(), Vec::new());
    for mapping in merged.iter() {
        let change = if mapping.target & CONSTANT == 0 {
            let from = to_usize(mapping.target * SECTOR_BYTES);
            runs.push(from..from + to_usize(mapping.sectors * SECTOR_BYTES));
            Change::Write
        } else {
            Change::Zero
        };
        match extents.last_mut() {
            Some(last) if last.change == change && last.start + last.sectors == mapping.start => {
                last.sectors += mapping.sectors;
            }
            _ => extents.push(Extent {
                start: mapping.start,
                sectors: mapping.sectors,
                change,
            }),
        }
    }
    Ok(Contents {
        extents,
        buffer,
        runs,
    })
}

/// Encodes the object. Its frames also go into `cache`, so that what a guest has written stays
/// local after it has left the log.
pub fn encode(header: &Header, contents: &Contents, cache: Option<&Cache>) -> Vec<u8> {
    let object = &header.object;
    let data_bytes = to_usize(u64::from(object.sectors) * SECTOR_BYTES);
    let stored_bytes = data_bytes + object.frames() as usize * frame::HEADER_BYTES;
    let mut builder = ObjectBuilder::new(header, stored_bytes);
    let mut push = |data: &[u8]| {
        if let Some(cache) = cache {
            cache.insert(builder.next_id(), data);
        }
        for frame in data.chunks(FRAME_BYTES) {
            builder.push(frame, Effort::Fast);
        }
    };
    let mut stage = Vec::with_capacity(STAGE_BYTES.min(data_bytes));
    for run in &contents.runs {
        let mut data = &contents.buffer[run.clone()];
        while !data.is_empty() {
            let (head, rest) = data.split_at(data.len().min(STAGE_BYTES - stage.len()));
            data = rest;
            stage.extend_from_slice(head);
            if stage.len() == STAGE_BYTES {
                push(&stage);
                stage.clear();
            }
        }
    }
    push(&stage);
    builder.finish()
}
