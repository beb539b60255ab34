//! The read cache's labels: which frame each slot of its data file holds.
//!
//! The label file is a header, then one label a slot. A label has a checksum of itself, and one for
//! each page of its frame. Nothing is synced, so a label is only a claim about the slot: each page
//! is checked against the label whenever it is read.

use super::cast::narrow;
use super::envelope::{self, Magic, Reader};
use super::page::{FRAME_PAGES, PageChecksum};
use super::{FRAME_BYTES, FormatError, FrameId, StreamId, ensure};

const HEADER_MAGIC: Magic = *b"FBLKLABL";
const HOT_MAGIC: Magic = *b"FBLKHOTS";
const PROTECTED: u32 = 1;

/// The frame's id, its stream, the checksums of its pages, and the flags.
const CHECKED_BYTES: usize = 16 + 16 + 4 * FRAME_PAGES + 4;
/// The length of a label, and of the header.
pub const LABEL_BYTES: usize = CHECKED_BYTES + 4;

pub fn header() -> Vec<u8> {
    let mut header = envelope::seal(&HEADER_MAGIC, &narrow::<_, u32>(FRAME_BYTES).to_le_bytes());
    header.resize(LABEL_BYTES, 0);
    header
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
    /// The image or volume whose object has the frame. Removing that stream erases the frame.
    pub stream: StreamId,
    /// Zero for the pages that a short frame lacks.
    pub pages: [PageChecksum; FRAME_PAGES],
    /// The frame entered the cache as part of a boot or a launch.
    pub protected: bool,
}

impl Label {
    /// The label of a slot that holds nothing.
    pub const VACANT: [u8; LABEL_BYTES] = [0; LABEL_BYTES];

    pub fn new(id: FrameId, stream: StreamId, data: &[u8], protected: bool) -> Self {
        let mut checksums = PageChecksum::of_each_page(data);
        Self {
            id,
            stream,
            pages: std::array::from_fn(|_| checksums.next().unwrap_or_default()),
            protected,
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let flags = if self.protected { PROTECTED } else { 0 };
        let mut bytes = Vec::with_capacity(LABEL_BYTES);
        bytes.extend_from_slice(&self.id.0.to_le_bytes());
        bytes.extend_from_slice(&self.stream.0.to_le_bytes());
        for page in self.pages {
            bytes.extend_from_slice(&page.0.to_le_bytes());
        }
        bytes.extend_from_slice(&flags.to_le_bytes());
        let checksum = PageChecksum::of(&bytes);
        bytes.extend_from_slice(&checksum.0.to_le_bytes());
        bytes
    }

    /// `None` if the slot is vacant, or the label is damaged.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader::new(bytes);
        let checked = reader.take(CHECKED_BYTES).ok()?;
        if PageChecksum(reader.u32().ok()?) != PageChecksum::of(checked) {
            return None;
        }
        let mut reader = Reader::new(checked);
        let id = FrameId(reader.u128().ok()?);
        let stream = StreamId(reader.u128().ok()?);
        let mut pages = [PageChecksum::default(); FRAME_PAGES];
        for page in &mut pages {
            *page = PageChecksum(reader.u32().ok()?);
        }
        let flags = reader.u32().ok()?;
        (flags <= PROTECTED).then_some(Self {
            id,
            stream,
            pages,
            protected: flags == PROTECTED,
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

    #[test]
    fn a_vacant_label_names_no_frame() {
        assert_eq!(Label::decode(&Label::VACANT), None);
    }

    proptest! {
        #[test]
        fn a_label_reads_back_only_while_intact(
            id: u128,
            stream: u128,
            data in vec(any::<u8>(), 1..5000),
            protected: bool,
            bit in 0..LABEL_BYTES * 8,
        ) {
            let label = Label::new(FrameId(id), StreamId(stream), &data, protected);
            let mut bytes = label.encode();
            prop_assert_eq!(Label::decode(&bytes), Some(label));
            bytes[bit / 8] ^= 1 << (bit % 8);
            prop_assert_eq!(Label::decode(&bytes), None);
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
        fn noise_is_never_taken_for_the_truth(bytes in vec(any::<u8>(), 0..2 * LABEL_BYTES)) {
            prop_assert!(check_header(&bytes).is_err());
            prop_assert!(HotSlots::decode(&bytes).is_err());
            prop_assert!(Label::decode(&bytes).is_none());
        }
    }
}
