//! The read cache's labels: which frame each slot of its data file holds.
//!
//! The label file is a header, then one label a slot: `id:u128 checksum:u64 flags:u64`. The checksum
//! covers the id and the frame's data. Nothing is synced, so a label is only a claim until the data
//! beside it has been checked; that check catches a torn label too.

use super::cast::narrow;
use super::envelope::{self, Magic, Reader};
use super::{FRAME_BYTES, FormatError, FrameId, checksum, ensure};

const HEADER_MAGIC: Magic = *b"FBLKSLOT";
const HOT_MAGIC: Magic = *b"FBLKHOTS";
const PROTECTED: u64 = 1;

/// The length of a label, and of the header.
pub const LABEL_BYTES: usize = 32;

pub fn header() -> Vec<u8> {
    envelope::seal(&HEADER_MAGIC, &narrow::<_, u32>(FRAME_BYTES).to_le_bytes())
}

pub fn check_header(bytes: &[u8]) -> Result<(), FormatError> {
    let slot_bytes = Reader::new(envelope::open(&HEADER_MAGIC, bytes)?).u32()?;
    ensure(
        slot_bytes as usize == FRAME_BYTES,
        "its slots are not frames",
    )
}

/// Where a slot's label is in the label file.
pub fn label_offset(slot: u32) -> u64 {
    (u64::from(slot) + 1) * LABEL_BYTES as u64
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Label {
    pub id: FrameId,
    /// The frame entered the cache as part of a boot or a launch.
    pub protected: bool,
    checksum: u64,
}

impl Label {
    /// The label of a slot that holds nothing.
    pub const VACANT: [u8; LABEL_BYTES] = [0; LABEL_BYTES];

    pub fn new(id: FrameId, data: &[u8], protected: bool) -> Self {
        Self {
            id,
            protected,
            checksum: checksum(&[&id.0.to_le_bytes(), data]),
        }
    }

    /// Whether `data` is the frame `id`, as it was when this label was made.
    pub fn vouches_for(&self, id: FrameId, data: &[u8]) -> bool {
        *self == Self::new(id, data, self.protected)
    }

    pub fn encode(&self) -> [u8; LABEL_BYTES] {
        let flags = if self.protected { PROTECTED } else { 0 };
        let mut bytes = Self::VACANT;
        bytes[..16].copy_from_slice(&self.id.0.to_le_bytes());
        bytes[16..24].copy_from_slice(&self.checksum.to_le_bytes());
        bytes[24..].copy_from_slice(&flags.to_le_bytes());
        bytes
    }

    /// `None` if the slot is vacant, or the label is plainly not one.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader::new(bytes);
        let id = FrameId(reader.u128().ok()?);
        let (checksum, flags) = (reader.u64().ok()?, reader.u64().ok()?);
        (bytes != Self::VACANT && flags <= PROTECTED).then_some(Self {
            id,
            protected: flags == PROTECTED,
            checksum,
        })
    }
}

/// The slots whose frames had earned their place when the set was saved, a bit each. It is advice.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct HotSlots(Vec<u8>);

impl HotSlots {
    pub fn new(slots: u32, is_hot: impl Fn(u32) -> bool) -> Self {
        let mut bits = vec![0; slots.div_ceil(8) as usize];
        for slot in (0..slots).filter(|&slot| is_hot(slot)) {
            bits[slot as usize / 8] |= 1 << (slot % 8);
        }
        Self(bits)
    }

    pub fn contains(&self, slot: u32) -> bool {
        let byte = self.0.get(slot as usize / 8);
        byte.is_some_and(|byte| byte >> (slot % 8) & 1 == 1)
    }

    pub fn encode(&self) -> Vec<u8> {
        envelope::seal(&HOT_MAGIC, &self.0)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        envelope::open(&HOT_MAGIC, bytes).map(|bits| Self(bits.to_vec()))
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_header_takes_the_room_of_one_label() {
        assert_eq!(header().len() as u64, label_offset(0));
        assert_eq!(check_header(&header()), Ok(()));
    }

    proptest! {
        #[test]
        fn a_label_vouches_for_its_frame_only_while_intact(
            id: u128,
            data in vec(any::<u8>(), 1..600),
            protected: bool,
            bit in 0..24 * 8usize,
        ) {
            let mut bytes = Label::new(FrameId(id), &data, protected).encode();
            let label = Label::decode(&bytes).unwrap();
            prop_assert_eq!(label.protected, protected);
            prop_assert!(label.vouches_for(FrameId(id), &data));
            prop_assert!(!label.vouches_for(FrameId(id), &data[1..]));
            bytes[bit / 8] ^= 1 << (bit % 8);
            let damaged = Label::decode(&bytes).unwrap();
            prop_assert!(!damaged.vouches_for(damaged.id, &data));
        }

        #[test]
        fn hot_slots_read_back(hot in vec(any::<bool>(), 0..100)) {
            let set = HotSlots::new(hot.len() as u32, |slot| hot[slot as usize]);
            let set = HotSlots::decode(&set.encode()).unwrap();
            for slot in 0..120 {
                prop_assert_eq!(set.contains(slot as u32), hot.get(slot) == Some(&true));
            }
        }

        #[test]
        fn noise_is_never_taken_for_the_truth(bytes in vec(any::<u8>(), 0..80)) {
            prop_assert!(check_header(&bytes).is_err());
            prop_assert!(HotSlots::decode(&bytes).is_err());
            prop_assert!(Label::decode(&bytes).is_none_or(|label| !label.vouches_for(label.id, &[])));
        }
    }
}
