//! The boot plan, the pack that holds copies of its frames, and an image's landmarks.
//!
//! The pack's index is stored with the plan, so that one GET tells a host all it needs to start
//! streaming. A pack is stored in parts. Each is a short envelope and then stored frames, end to end,
//! and the first ends with copies of frame tables.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::cast::{narrow, to_usize};
use super::envelope::{self, Magic, Reader, put_varint};
use super::object::{FrameRef, Object};
use super::{FRAME_BYTES, FormatError, MAX_DISK_BYTES, Name, Token, ensure, frame};

const PLAN_MAGIC: Magic = *b"FBLKPLAN";
const PACK_MAGIC: Magic = *b"FBLKPACK";
const LANDMARKS_MAGIC: Magic = *b"FBLKLAND";
/// The most bytes of frames in one part of a pack. Version 1 has no second part.
const PART_BYTES: u64 = 256 << 20;
const MAX_PACKED_TABLES: usize = 1024;
const BLOCK_LIMIT: u64 = MAX_DISK_BYTES / FRAME_BYTES as u64;

pub const BLOCK_BYTES: u64 = FRAME_BYTES as u64;

/// The number of a 64 KiB piece of a disk. The volume's map says which stored frames hold it: one
/// in an image, and any number once it has been written. The simulator also uses larger pieces.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Block(pub u32);

impl Block {
    pub fn bytes(self) -> Range<u64> {
        u64::from(self.0) * BLOCK_BYTES..(u64::from(self.0) + 1) * BLOCK_BYTES
    }

    pub fn index(self) -> usize {
        self.0 as usize
    }

    pub fn offset(self, distance: i64) -> Option<Self> {
        (i64::from(self.0) + distance).try_into().ok().map(Self)
    }
}

#[cfg(test)]
impl PartialEq<u32> for Block {
    fn eq(&self, number: &u32) -> bool {
        self.0 == *number
    }
}

/// Consecutive blocks, by number.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Blocks(pub Range<u32>);

impl Blocks {
    /// The blocks of `block_bytes` that hold some of these bytes. Numbers stop at `u32::MAX`.
    pub fn covering(bytes: Range<u64>, block_bytes: u64) -> Self {
        let number = |block: u64| u32::try_from(block).unwrap_or(u32::MAX);
        match bytes.is_empty() {
            true => Self::default(),
            false => {
                Self(number(bytes.start / block_bytes)..number(bytes.end.div_ceil(block_bytes)))
            }
        }
    }
}

impl Iterator for Blocks {
    type Item = Block;

    fn next(&mut self) -> Option<Block> {
        self.0.next().map(Block)
    }
}

/// What a plan was made from.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", tag = "kind", content = "from")]
pub enum Basis {
    /// The image's own boots. Every other kind is provisional.
    Trained,
    /// The plan of the image that this one was committed from.
    Inherited(Name),
    /// A relative's boot, found in this image by content.
    Matched(Name),
}

impl fmt::Display for Basis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Trained => f.write_str("trained"),
            Self::Inherited(parent) => write!(f, "inherited from {parent}"),
            Self::Matched(relative) => write!(f, "matched by content with {relative}"),
        }
    }
}

/// The weights of a block's access count and mean time in its score. First time has the rest.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Weights {
    pub count: f64,
    pub mean_time: f64,
}

/// What training found for one group at one bandwidth.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Tuning {
    pub bytes_per_second: u64,
    pub weights: Weights,
    /// The simulated stall of a boot with this order, and with no preloading.
    pub stall_us: u64,
    pub lazy_stall_us: u64,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Bin {
    pub tuning: Tuning,
    pub order: Vec<Block>,
}

/// Boots that are alike.
#[derive(Debug, Clone, PartialEq)]
pub struct Group {
    /// How many there were.
    pub boots: u32,
    /// The blocks of the most typical one, in the order that it first read them.
    pub centroid: Vec<Block>,
    /// At least one. Each holds the same blocks.
    pub bins: Vec<Bin>,
}

impl Group {
    /// Its blocks, in one of its orders.
    pub fn blocks(&self) -> &[Block] {
        &self.bins[0].order
    }

    pub fn tunings(&self) -> impl Iterator<Item = Tuning> {
        self.bins.iter().map(|bin| bin.tuning)
    }
}

/// One frame of a pack.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PackEntry {
    /// Where the image has it.
    pub block: Block,
    pub frame: FrameRef,
    pub stored_len: u32,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PackIndex {
    /// Starts with the time, so that keys sort by age.
    pub id: Token,
    /// Those of the entries, and perhaps more of the image's, by ascending tag.
    pub objects: Vec<Arc<Object>>,
    pub entries: Vec<PackEntry>,
}

impl PackIndex {
    /// The bytes that each part starts with. The first frame follows them.
    pub fn header(&self) -> Vec<u8> {
        envelope::seal(&PACK_MAGIC, &self.id.0.to_le_bytes())
    }

    /// The entries of each part. There is at least one.
    pub fn parts(&self) -> Vec<&[PackEntry]> {
        let (mut parts, mut start, mut bytes) = (Vec::new(), 0, 0);
        for (at, entry) in self.entries.iter().enumerate() {
            if bytes + u64::from(entry.stored_len) > PART_BYTES {
                parts.push(&self.entries[start..at]);
                (start, bytes) = (at, 0);
            }
            bytes += u64::from(entry.stored_len);
        }
        parts.push(&self.entries[start..]);
        parts
    }

    /// The objects whose frame tables end a part. A pack that release 0.1 wrote lacks them.
    pub fn tables(&self, part: usize) -> &[Arc<Object>] {
        match part {
            0 => &self.objects[..self.objects.len().min(MAX_PACKED_TABLES)],
            _ => &[],
        }
    }

    pub fn frame_bytes(&self) -> u64 {
        self.entries
            .iter()
            .map(|entry| u64::from(entry.stored_len))
            .sum()
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.id.0.to_le_bytes());
        put_varint(out, self.objects.len() as u64);
        self.objects.iter().for_each(|object| object.encode(out));
        let tags: Vec<u128> = self.objects.iter().map(|object| object.tag).collect();
        put_varint(out, self.entries.len() as u64);
        for entry in &self.entries {
            let object = narrow(tags.partition_point(|&tag| tag < entry.frame.object.tag));
            for field in [entry.block.0, object, entry.frame.index, entry.stored_len] {
                put_varint(out, field.into());
            }
        }
    }

    fn decode(reader: &mut Reader) -> Result<Self, FormatError> {
        let id = Token(reader.u128()?);
        let objects: Vec<Arc<Object>> = (0..reader.count(Object::MIN_ENCODED_BYTES)?)
            .map(|_| Object::decode(reader).map(Arc::new))
            .collect::<Result<_, _>>()?;
        let ascending = objects.is_sorted_by(|a, b| a.tag < b.tag);
        ensure(ascending, "its objects are out of order")?;
        let mut entries = Vec::new();
        for _ in 0..reader.count(4)? {
            let block = Block(reader.bounded_u32(BLOCK_LIMIT - 1)?);
            let object = (objects.get(to_usize(reader.varint()?)).cloned())
                .ok_or(FormatError::Malformed("a frame is of an unknown object"))?;
            let index = reader.bounded_u32(u32::MAX.into())?;
            ensure(index < object.frames(), "a frame is beyond its object")?;
            let stored_len = reader.bounded_u32(frame::MAX_STORED_BYTES as u64)?;
            ensure(
                stored_len as usize >= frame::HEADER_BYTES,
                "a frame is too short",
            )?;
            entries.push(PackEntry {
                block,
                frame: FrameRef { object, index },
                stored_len,
            });
        }
        Ok(Self {
            id,
            objects,
            entries,
        })
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Plan {
    pub created: Timestamp,
    pub basis: Basis,
    /// The latency that its boots met, if any of them measured it.
    pub latency_us: Option<u64>,
    /// At least one, the likeliest first.
    pub groups: Vec<Group>,
    pub pack: PackIndex,
}

/// All of a plan but its lists of blocks.
#[derive(Serialize, Deserialize)]
struct Outline {
    created: Timestamp,
    basis: Basis,
    latency_us: Option<u64>,
    groups: Vec<GroupOutline>,
}

#[derive(Serialize, Deserialize)]
struct GroupOutline {
    boots: u32,
    bins: Vec<Tuning>,
}

impl Plan {
    pub fn encode(&self) -> Vec<u8> {
        let outline = |group: &Group| GroupOutline {
            boots: group.boots,
            bins: group.tunings().collect(),
        };
        let outline = Outline {
            created: self.created,
            basis: self.basis.clone(),
            latency_us: self.latency_us,
            groups: self.groups.iter().map(outline).collect(),
        };
        let mut body = Vec::new();
        envelope::put_json(&mut body, &outline);
        for group in &self.groups {
            put_blocks(&mut body, &group.centroid);
            for bin in &group.bins {
                put_blocks(&mut body, &bin.order);
            }
        }
        self.pack.encode(&mut body);
        envelope::seal(&PLAN_MAGIC, &body)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let mut reader = Reader::new(envelope::open(&PLAN_MAGIC, bytes)?);
        let outline: Outline = reader.json()?;
        ensure(!outline.groups.is_empty(), "it has no group")?;
        let mut groups = Vec::new();
        for GroupOutline { boots, bins } in outline.groups {
            ensure(!bins.is_empty(), "a group has no order")?;
            let centroid = blocks(&mut reader)?;
            let bins = (bins.into_iter())
                .map(|tuning| blocks(&mut reader).map(|order| Bin { tuning, order }))
                .collect::<Result<_, _>>()?;
            groups.push(Group {
                boots,
                centroid,
                bins,
            });
        }
        let pack = PackIndex::decode(&mut reader)?;
        reader.finish()?;
        Ok(Self {
            created: outline.created,
            basis: outline.basis,
            latency_us: outline.latency_us,
            groups,
            pack,
        })
    }
}

/// The blocks that an image's content marks as likely to be read by any boot.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Landmarks {
    /// Of the boot loader, and then of kernels.
    pub boot: Vec<Block>,
    /// Of file systems' superblocks and inodes, and then of what a committed volume had changed.
    pub others: Vec<Block>,
}

impl Landmarks {
    pub fn encode(&self) -> Vec<u8> {
        let mut body = Vec::new();
        put_blocks(&mut body, &self.boot);
        put_blocks(&mut body, &self.others);
        envelope::seal(&LANDMARKS_MAGIC, &body)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let mut reader = Reader::new(envelope::open(&LANDMARKS_MAGIC, bytes)?);
        let boot = blocks(&mut reader)?;
        let others = blocks(&mut reader)?;
        reader.finish().map(|()| Self { boot, others })
    }
}

/// Most blocks follow the one before, so each is a step from it, with the sign in the low bit.
fn put_blocks(out: &mut Vec<u8>, blocks: &[Block]) {
    put_varint(out, blocks.len() as u64);
    let mut last = 0;
    for &Block(block) in blocks {
        put_varint(
            out,
            u64::from(block.abs_diff(last)) << 1 | u64::from(block < last),
        );
        last = block;
    }
}

fn blocks(reader: &mut Reader) -> Result<Vec<Block>, FormatError> {
    let mut last: u64 = 0;
    (0..reader.count(1)?)
        .map(|_| {
            let step = reader.bounded(2 * BLOCK_LIMIT)?;
            last = match step & 1 {
                0 => last + (step >> 1),
                _ => last.wrapping_sub(step >> 1),
            };
            ensure(last < BLOCK_LIMIT, "a block is beyond the largest disk")
                .map(|()| Block(narrow(last)))
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::format::{Position, StreamId};

    fn plan(order: Vec<u32>) -> Plan {
        let order: Vec<_> = order.into_iter().map(Block).collect();
        let mut objects =
            [1, 2].map(|id| Arc::new(Object::new(StreamId(id), Position::default(), 999)));
        objects.sort_by_key(|object| object.tag);
        let entry = |&block: &Block| PackEntry {
            block,
            frame: FrameRef {
                object: objects[block.index() % 2].clone(),
                index: block.0 % 7,
            },
            stored_len: 100 + block.0 % 5000,
        };
        let tuning = Tuning {
            bytes_per_second: 10_000_000,
            weights: Weights {
                count: 0.125,
                mean_time: 0.5,
            },
            stall_us: 5,
            lazy_stall_us: 70,
        };
        Plan {
            created: Timestamp::UNIX_EPOCH,
            basis: Basis::Matched("debian".parse().unwrap()),
            latency_us: Some(30_000),
            pack: PackIndex {
                id: Token(9),
                objects: objects.to_vec(),
                entries: order.iter().map(entry).collect(),
            },
            groups: vec![Group {
                boots: 3,
                centroid: order.clone(),
                bins: vec![Bin { tuning, order }],
            }],
        }
    }

    #[test]
    fn a_pack_of_8_gib_has_parts_of_bounded_size() {
        let mut large = plan((0..1 << 17).collect());
        (large.pack.entries.iter_mut()).for_each(|entry| entry.stored_len = 65_536);
        let lengths: Vec<_> = large.pack.parts().iter().map(|part| part.len()).collect();
        assert_eq!(lengths, vec![4096; 32]);
        assert!(Plan::decode(&large.encode()) == Ok(large));
    }

    proptest! {
        #[test]
        fn a_plan_decodes_to_itself(order in prop::collection::vec(0..BLOCK_LIMIT as u32, 0..40)) {
            let plan = plan(order);
            prop_assert_eq!(Plan::decode(&plan.encode()), Ok(plan));
        }

        #[test]
        fn whatever_decodes_names_only_frames_that_exist(at: prop::sample::Index, byte: u8) {
            let sealed = plan((0..60).rev().collect()).encode();
            let mut body = envelope::open(&PLAN_MAGIC, &sealed).unwrap().to_vec();
            *at.get_mut(&mut body) = byte;
            if let Ok(decoded) = Plan::decode(&envelope::seal(&PLAN_MAGIC, &body)) {
                prop_assert!(decoded.pack.entries.iter().all(|entry| entry.frame.data_len() > 0));
            }
        }
    }
}
