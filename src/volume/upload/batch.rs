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

/// How much data is gathered for one write to the cache. It stays in the processor's cache while it
/// is checksummed and copied.
const STAGE_BYTES: usize = 8 * FRAME_BYTES;
/// A run of this length is encoded from where it lies, and is not gathered first.
const LONG_RUN_BYTES: usize = 4 * FRAME_BYTES;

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
            cache.insert(object.stream, builder.next_id(), data);
        }
        for frame in data.chunks(FRAME_BYTES) {
            builder.push(frame, Effort::Fast);
        }
    };
    let mut stage = Vec::with_capacity(STAGE_BYTES.min(data_bytes));
    for run in &contents.runs {
        let mut data = &contents.buffer[run.clone()];
        while !data.is_empty() {
            let is_long = data.len() >= LONG_RUN_BYTES;
            let len = if !is_long {
                data.len().min(STAGE_BYTES - stage.len())
            } else if stage.is_empty() {
                data.len().min(STAGE_BYTES) / FRAME_BYTES * FRAME_BYTES
            } else {
                stage.len().next_multiple_of(FRAME_BYTES) - stage.len()
            };
            let (head, rest) = data.split_at(len);
            data = rest;
            if is_long && stage.is_empty() {
                push(head);
                continue;
            }
            stage.extend_from_slice(head);
            if is_long || stage.len() == STAGE_BYTES {
                push(&stage);
                stage.clear();
            }
        }
    }
    push(&stage);
    builder.finish()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::object::FrameTable;
    use crate::format::{LogSeq, Position, Sector, StreamId};

    #[test]
    fn an_object_holds_its_runs_end_to_end_whatever_their_lengths() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut buffer = vec![0; 2 << 20];
        random.fill(&mut buffer);
        let runs: Vec<_> = (0..40)
            .map(|_| {
                let start = random.usize(..1 << 20);
                let sectors = [1, 8, 128, 512, 700, 2048][random.usize(..6)];
                start..start + sectors * 512
            })
            .collect();
        let parts: Vec<_> = runs.iter().map(|run| &buffer[run.clone()]).collect();
        let expected = parts.concat();
        let extents = vec![Extent {
            start: Sector(0),
            sectors: expected.len() as u64 / SECTOR_BYTES,
            change: Change::Write,
        }];
        let header = Header::new(StreamId(1), Position::default(), LogSeq(1), extents.clone());
        let contents = Contents {
            extents,
            buffer,
            runs,
        };

        let stored = encode(&header, &contents, None);
        let table = FrameTable::decode(&header.object, &stored).unwrap();
        for (index, expected) in (0..).zip(expected.chunks(FRAME_BYTES)) {
            let span = table.span(index..index + 1);
            let stored = &stored[to_usize(span.start)..to_usize(span.end)];
            let mut found = vec![0; expected.len()];
            frame::decode(header.object.frame_id(index), stored, &mut found).unwrap();
            assert!(found == expected, "frame {index}");
        }
    }
}
