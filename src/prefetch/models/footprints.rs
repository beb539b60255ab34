//! Which blocks of each region have been used before, by any clone of an image on this host.
//!
//! It outlasts both the window of features and the cache. The table has a fixed
//! size, and a region takes the place of whichever one it collides with.

const SETS: usize = 4096;
const WAYS: usize = 2;

#[derive(Clone, Copy, Debug, Default)]
struct Footprint {
    tag: u32,
    blocks: u32,
}

#[derive(Debug)]
pub struct Footprints(Box<[[Footprint; WAYS]]>);

impl Default for Footprints {
    fn default() -> Self {
        Self(vec![Default::default(); SETS].into())
    }
}

impl Footprints {
    /// Adds a bit for each of `blocks` to a region's footprint, and returns what it held before.
    pub fn add(&mut self, image: u32, region: u32, blocks: u32) -> u32 {
        let hash = (u64::from(image) << 32 | u64::from(region)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let (set, tag) = (
            &mut self.0[(hash >> 48) as usize % SETS],
            (hash >> 16) as u32,
        );
        let way = set.iter().position(|footprint| footprint.tag == tag);
        let before = way.map_or(0, |way| set[way].blocks);
        set[..=way.unwrap_or(WAYS - 1)].rotate_right(1);
        set[0] = Footprint {
            tag,
            blocks: before | blocks,
        };
        before
    }

    pub fn memory(&self) -> usize {
        size_of_val(&*self.0)
    }
}
