//! The checkpoint: a stream's whole layout at one position, so that recovery need not read the
//! objects before it. It lists live objects only.

use std::sync::Arc;

use super::cast::to_usize;
use super::envelope::{self, Magic, Reader, put_varint};
use super::extent_map::Mapping;
use super::object::Object;
use super::{Epoch, FormatError, Layout, LogSeq, Position, Sector, Seq, StreamId, ensure};

pub const MAGIC: Magic = *b"FBLKCKPT";

#[derive(Debug, Clone)]
pub struct Checkpoint {
    pub stream: StreamId,
    pub position: Position,
    /// The last log record that the layout holds.
    pub log_seq: LogSeq,
    pub layout: Layout,
}

impl Checkpoint {
    pub fn encode(&self) -> Vec<u8> {
        let mut body = self.stream.0.to_le_bytes().to_vec();
        put_varint(&mut body, self.position.epoch.0);
        put_varint(&mut body, self.position.seq.0);
        put_varint(&mut body, self.log_seq.0);

        let live: Vec<_> = self.layout.usage().filter(|entry| entry.2 > 0).collect();
        let mut index_of_slot = vec![0; self.layout.objects.len()];
        put_varint(&mut body, live.len() as u64);
        for (index, (slot, object, _)) in (0..).zip(live) {
            index_of_slot[slot.0 as usize] = index;
            object.encode(&mut body);
        }

        put_varint(&mut body, self.layout.extents() as u64);
        let mut end = Sector(0);
        for mapping in self.layout.map.iter() {
            put_varint(&mut body, mapping.start - end);
            put_varint(&mut body, mapping.sectors);
            put_varint(&mut body, index_of_slot[(mapping.target >> 32) as usize]);
            put_varint(&mut body, mapping.target & u64::from(u32::MAX));
            end = mapping.end();
        }
        envelope::seal(&MAGIC, &body)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let mut reader = Reader::new(envelope::open(&MAGIC, bytes)?);
        let stream = StreamId(reader.u128()?);
        let position = Position {
            epoch: Epoch(reader.varint()?),
            seq: Seq(reader.varint()?),
        };
        let log_seq = LogSeq(reader.varint()?);
        let objects: Vec<Object> = (0..reader.count(Object::MIN_ENCODED_BYTES)?)
            .map(|_| Object::decode(&mut reader))
            .collect::<Result<_, _>>()?;

        let mut layout = Layout::default();
        let mut end = Sector(0);
        for _ in 0..reader.count(4)? {
            let start = end + reader.bounded(Sector::LIMIT - end)?;
            let sectors = reader.bounded(Sector::LIMIT - start)?;
            let index = reader.bounded(i32::MAX as u64)?;
            let offset = reader.bounded(u32::MAX.into())?;
            let object = objects.get(to_usize(index));
            ensure(
                sectors > 0 && object.is_some_and(|o| offset + sectors <= o.sectors.into()),
                "an extent lies outside its object",
            )?;
            layout.map.push(Mapping {
                start,
                sectors,
                target: index << 32 | offset,
            });
            end = start + sectors;
        }
        reader.finish()?;
        layout.objects = Arc::new(objects.into_iter().map(|o| Some(Arc::new(o))).collect());
        Ok(Self {
            stream,
            position,
            log_seq,
            layout,
        })
    }
}
