//! The order in which regions are filled: outwards from the latest misses, nearest first. No I/O.

use std::collections::VecDeque;
use std::ops::Range;

use hashbrown::HashSet;

use crate::format::plan::{BLOCK_BYTES, Block, Landmarks};

/// A region is 4 MiB, so that it takes one request.
const REGION_BLOCKS: u32 = 64;
/// Nothing further than this many regions from a miss is filled: 1 GiB.
const REACH: u32 = 256;
const REMEMBERED_MISSES: usize = 32;
/// Landmarks go before regions that are this far from every miss.
const LANDMARK_DISTANCE: u32 = 3;
/// More regions than this are forgotten at once, and may then be offered again.
const MAX_OFFERED: usize = 1 << 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Region(pub u32);

impl Region {
    pub fn of(block: Block) -> Self {
        Self(block.0 / REGION_BLOCKS)
    }

    pub fn bytes(self) -> Range<u64> {
        let bytes = u64::from(REGION_BLOCKS) * BLOCK_BYTES;
        u64::from(self.0) * bytes..(u64::from(self.0) + 1) * bytes
    }
}

/// A walk outwards from one miss, which takes turns on its two sides.
struct Walk {
    centre: Region,
    steps: u32,
}

impl Walk {
    fn distance(&self) -> u32 {
        self.steps.div_ceil(2)
    }

    /// `None` for a step that is before the start of the disk.
    fn step(&mut self) -> Option<Region> {
        let distance = self.distance();
        self.steps += 1;
        if self.steps.is_multiple_of(2) {
            Some(Region(self.centre.0 + distance))
        } else {
            self.centre.0.checked_sub(distance).map(Region)
        }
    }
}

#[derive(Default)]
pub struct Order {
    /// The regions of the boot loader and the kernels, which every boot reads first.
    boot: VecDeque<Region>,
    landmarks: VecDeque<Region>,
    /// The latest miss first.
    walks: VecDeque<Walk>,
    offered: HashSet<Region>,
}

impl Order {
    pub fn add_landmarks(&mut self, landmarks: &Landmarks) {
        let regions = |blocks: &[Block]| {
            let mut regions: Vec<_> = blocks.iter().copied().map(Region::of).collect();
            regions.dedup();
            regions
        };
        self.boot = regions(&landmarks.boot).into();
        self.landmarks = regions(&landmarks.others).into();
        // An initrd has no mark of its own, but tends to lie beside its kernel.
        for region in self.boot.clone() {
            self.missed(region);
        }
    }

    pub fn missed(&mut self, centre: Region) {
        if self.walks.iter().all(|walk| walk.centre != centre) {
            self.walks.push_front(Walk { centre, steps: 0 });
            self.walks.truncate(REMEMBERED_MISSES);
        }
    }

    pub fn is_miss(&self, region: Region) -> bool {
        self.walks.iter().any(|walk| walk.centre == region)
    }

    /// Starts afresh, since what was filled long ago may have been evicted.
    pub fn forget(&mut self) {
        self.walks = VecDeque::new();
        self.offered = HashSet::new();
    }

    /// The next region of the boot loader or a kernel.
    pub fn next_of_boot(&mut self) -> Option<Region> {
        std::iter::from_fn(|| self.boot.pop_front()).find(|&region| self.offered.insert(region))
    }

    /// Each region is offered once.
    pub fn next(&mut self) -> Option<Region> {
        if self.offered.len() >= MAX_OFFERED {
            self.offered.clear();
        }
        if let Some(region) = self.next_of_boot() {
            return Some(region);
        }
        loop {
            let nearest = self.walks.iter_mut().min_by_key(|walk| walk.distance());
            let region = match nearest.filter(|walk| walk.distance() <= REACH) {
                Some(walk) if walk.distance() < LANDMARK_DISTANCE || self.landmarks.is_empty() => {
                    walk.step()
                }
                _ => Some(self.landmarks.pop_front()?),
            };
            if let Some(region) = region.filter(|&region| self.offered.insert(region)) {
                return Some(region);
            }
        }
    }
}
