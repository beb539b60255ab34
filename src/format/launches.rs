//! What has been learned of an image's application launches.
//!
//! The body is a count, and then for each launch a byte that is 1 if it is confirmed, a count, and each block number as
//! a zigzag difference from the one before. All numbers are varints.

use super::envelope::{self, Magic, Reader, put_varint};
use super::plan::Block;
use super::{FormatError, ensure};

const MAGIC: Magic = *b"FBLKLNCH";

pub const MAX_LAUNCHES: usize = 96;
/// 512 MiB of disk in one launch, and 2 GiB in all.
pub const MAX_LAUNCH_BLOCKS: usize = 8192;
pub const MAX_TOTAL_BLOCKS: usize = 4 * MAX_LAUNCH_BLOCKS;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Launch {
    /// It has recurred. Otherwise it is a burst that was seen once.
    pub confirmed: bool,
    /// In the order of their first reads.
    pub blocks: Vec<Block>,
}

/// Oldest first.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Launches(pub Vec<Launch>);

impl Launches {
    pub fn encode(&self) -> Vec<u8> {
        let mut body = Vec::new();
        put_varint(&mut body, self.0.len() as u64);
        for launch in &self.0 {
            body.push(launch.confirmed.into());
            put_varint(&mut body, launch.blocks.len() as u64);
            let mut previous = 0;
            for &Block(block) in &launch.blocks {
                let step = block.wrapping_sub(previous).cast_signed();
                put_varint(&mut body, (step << 1 ^ step >> 31).cast_unsigned().into());
                previous = block;
            }
        }
        envelope::seal(&MAGIC, &body)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let mut reader = Reader::new(envelope::open(&MAGIC, bytes)?);
        let (mut launches, mut total) = (Vec::new(), 0);
        for _ in 0..reader.bounded(MAX_LAUNCHES as u64)? {
            let confirmed = reader.bounded(1)? == 1;
            let count = reader.count(1)?;
            total += count;
            ensure(
                count <= MAX_LAUNCH_BLOCKS && total <= MAX_TOTAL_BLOCKS,
                "its launches are too long",
            )?;
            let (mut blocks, mut block) = (Vec::with_capacity(count), 0u32);
            for _ in 0..count {
                let zigzag = reader.bounded_u32(u32::MAX.into())?;
                block = block.wrapping_add(zigzag >> 1 ^ (zigzag & 1).wrapping_neg());
                blocks.push(Block(block));
            }
            launches.push(Launch { confirmed, blocks });
        }
        reader.finish().map(|()| Self(launches))
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn launches_come_back_as_they_were_stored(launches in vec((any::<bool>(), vec(any::<u32>().prop_map(Block), 0..20)), 0..5)) {
            let launches = Launches(launches.into_iter().map(|(confirmed, blocks)| Launch { confirmed, blocks }).collect());
            prop_assert_eq!(Launches::decode(&launches.encode()), Ok(launches));
        }

        #[test]
        fn any_body_is_refused_or_survives_another_round(body in vec(prop_oneof![0..3u8, any::<u8>()], 0..12)) {
            if let Ok(launches) = Launches::decode(&envelope::seal(&MAGIC, &body)) {
                prop_assert_eq!(Launches::decode(&launches.encode()), Ok(launches));
            }
        }
    }

    #[test]
    fn a_library_beyond_the_limits_is_refused() {
        for (launches, blocks) in [
            (MAX_LAUNCHES + 1, 1),
            (1, MAX_LAUNCH_BLOCKS + 1),
            (5, MAX_LAUNCH_BLOCKS),
        ] {
            let launch = Launch {
                confirmed: true,
                blocks: vec![Block(0); blocks],
            };
            assert!(Launches::decode(&Launches(vec![launch; launches]).encode()).is_err());
        }
    }
}
