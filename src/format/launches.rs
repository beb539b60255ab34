//! What has been learned of an image's application launches.
//!
//! The body is a count, and then for each launch a byte that is 1 if it is confirmed, a count, and each frame number as
//! a zigzag difference from the one before. All numbers are varints.

use super::envelope::{self, Magic, Reader, put_varint};
use super::{FormatError, ensure};

const MAGIC: Magic = *b"FBLKLNCH";

pub const MAX_LAUNCHES: usize = 96;
/// 512 MiB of disk in one launch, and 2 GiB in all.
pub const MAX_LAUNCH_FRAMES: usize = 8192;
pub const MAX_TOTAL_FRAMES: usize = 4 * MAX_LAUNCH_FRAMES;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Launch {
    /// It has recurred. Otherwise it is a burst that was seen once.
    pub confirmed: bool,
    /// Disk offsets in units of 64 KiB, in the order of their first reads.
    pub frames: Vec<u32>,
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
            put_varint(&mut body, launch.frames.len() as u64);
            let mut previous = 0;
            for &frame in &launch.frames {
                let step = frame.wrapping_sub(previous).cast_signed();
                put_varint(&mut body, (step << 1 ^ step >> 31).cast_unsigned().into());
                previous = frame;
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
                count <= MAX_LAUNCH_FRAMES && total <= MAX_TOTAL_FRAMES,
                "its launches are too long",
            )?;
            let (mut frames, mut frame) = (Vec::with_capacity(count), 0u32);
            for _ in 0..count {
                let zigzag = reader.bounded_u32(u32::MAX.into())?;
                frame = frame.wrapping_add(zigzag >> 1 ^ (zigzag & 1).wrapping_neg());
                frames.push(frame);
            }
            launches.push(Launch { confirmed, frames });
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
        fn launches_come_back_as_they_were_stored(launches in vec((any::<bool>(), vec(any::<u32>(), 0..20)), 0..5)) {
            let launches = Launches(launches.into_iter().map(|(confirmed, frames)| Launch { confirmed, frames }).collect());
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
        for (launches, frames) in [
            (MAX_LAUNCHES + 1, 1),
            (1, MAX_LAUNCH_FRAMES + 1),
            (5, MAX_LAUNCH_FRAMES),
        ] {
            let launch = Launch {
                confirmed: true,
                frames: vec![0; frames],
            };
            assert!(Launches::decode(&Launches(vec![launch; launches]).encode()).is_err());
        }
    }
}
