//! Turns a volume's requests into feature vectors, after "Employing streaming machine learning for modeling workload
//! patterns in multi-tiered data storage systems".
//!
//! The paper sees files. Here a region of the disk stands for a file, the volume for its directory, and the image family
//! for its format; a region closes when it has been idle. The window holds a bounded number of regions, each with a few
//! slices of time. Every feature is scaled to a byte.

use hashbrown::HashMap;

use crate::format::plan::BLOCK_BYTES;
use crate::prefetch::Request;

pub const REGION_BLOCKS: u32 = u32::BITS;
pub const REGION_BYTES: u64 = REGION_BLOCKS as u64 * BLOCK_BYTES;
pub const SLICE_US: u64 = 2_000_000;
const SLICES: usize = 8;
/// A region is forgotten when it has been idle this long, or when newer ones need its place.
const WINDOW_US: u64 = 3_600_000_000;
const MAX_REGIONS: usize = 1024;
/// A region closes when it has been idle this long.
pub const CLOSE_AFTER_US: u64 = 1_000_000;
/// Reads closer together than this are intense, and the rest mild.
const INTENSE_US: u64 = 30_000;
/// The regions on each side that count as a region's neighbourhood.
const NEIGHBOURS: u32 = 4;
/// The volume's ratios follow about this many reads.
const RATIO_MEMORY: f32 = 64.0;

pub const FEATURES: usize = 28;
pub type Features = [u8; FEATURES];

/// Whether a read was intense, sequential and of uniform length, in that order.
type Patterns = [bool; 3];

#[derive(Debug, Default)]
pub struct Region<T> {
    /// What the window's owner keeps for the region.
    pub notes: T,
    /// For each slice, newest first, a bit for each block that was read in it.
    slices: [u32; SLICES],
    /// For each block, the volume's count of reads when it was last read.
    read_at: [u32; REGION_BLOCKS as usize],
    created_us: u64,
    last_us: u64,
    written_us: Option<u64>,
    open: bool,
    /// Where in the region the last read ended, how long it was, and how far it began from the one before.
    end: u32,
    length: u32,
    jump: i32,
    gap_us: u64,
    patterns: Patterns,
    pattern_counts: [u32; 3],
    reads: u32,
    opens: u32,
    bytes: u64,
}

impl<T> Region<T> {
    pub fn end(&self) -> u32 {
        self.end
    }

    pub fn is_sequential(&self) -> bool {
        self.patterns[1]
    }

    /// A bit for each block read after the volume's read number `read`.
    pub fn read_since(&self, read: u32) -> u32 {
        self.read_at
            .iter()
            .rev()
            .fold(0, |bits, &at| bits << 1 | u32::from(at > read))
    }

    /// The share of the blocks that were read in each slice, newest first.
    pub fn shares(&self, now_us: u64) -> [f32; SLICES] {
        let age = self.age_in_slices(now_us);
        let bits = |slice: usize| slice.checked_sub(age).map_or(0, |slice| self.slices[slice]);
        std::array::from_fn(|slice| share(bits(slice)))
    }

    /// What was read in each slice, weighted inversely to its age. A region read whole just now has hotness 1.
    fn hotness(&self, now_us: u64) -> f32 {
        self.shares(now_us)
            .iter()
            .zip(1u8..)
            .map(|(share, age)| share / f32::from(age))
            .sum()
    }

    fn age_in_slices(&self, now_us: u64) -> usize {
        (now_us / SLICE_US)
            .saturating_sub(self.last_us / SLICE_US)
            .min(SLICES as u64) as usize
    }
}

/// The share of a region that a set of its blocks makes up.
pub fn share(blocks: u32) -> f32 {
    blocks.count_ones() as f32 / REGION_BLOCKS as f32
}

/// The positions of the set bits.
pub fn members(bits: u32) -> impl Iterator<Item = u8> {
    (0..REGION_BLOCKS as u8).filter(move |block| bits >> block & 1 == 1)
}

/// A bit for each block of a region that holds some of the bytes from `start` to `end`, counted from its beginning.
pub fn block_bits(start: u64, end: u64) -> u32 {
    let below = |block: u64| ((1u64 << block.min(u64::from(REGION_BLOCKS))) - 1) as u32;
    below(end.div_ceil(BLOCK_BYTES)) & !below(start / BLOCK_BYTES)
}

/// Maps a distance within a region to 0..=1, finely near zero, which is 0.5.
pub fn compand(jump: i64) -> f32 {
    let magnitude =
        (jump.unsigned_abs() as f32 / 4096.0).ln_1p() / (REGION_BYTES as f32 / 4096.0).ln_1p();
    0.5 + magnitude.copysign(jump as f32) / 2.0
}

pub fn expand(value: f32) -> i64 {
    let magnitude =
        ((value * 2.0 - 1.0).abs() * (REGION_BYTES as f32 / 4096.0).ln_1p()).exp_m1() * 4096.0;
    magnitude.copysign(value - 0.5).round() as i64
}

#[derive(Debug)]
pub struct Window<T> {
    regions: HashMap<u32, Box<Region<T>>>,
    volume_id: u8,
    family_id: u8,
    ratios: [f32; 3],
    /// The share of recent reads that went to a region not seen before.
    novelty: f32,
    reads: u32,
}

impl<T: Default> Window<T> {
    pub fn new(volume_id: u8, family_id: u8) -> Self {
        Self {
            regions: HashMap::new(),
            volume_id,
            family_id,
            ratios: [0.0; 3],
            novelty: 0.0,
            reads: 0,
        }
    }

    /// How many reads have been recorded.
    pub fn reads(&self) -> u32 {
        self.reads
    }

    pub fn contains(&self, number: u32) -> bool {
        self.regions.contains_key(&number)
    }

    pub fn region(&mut self, number: u32) -> Option<&mut Region<T>> {
        self.regions.get_mut(&number).map(Box::as_mut)
    }

    /// Records a request that lies within region `number`. Writes only mark regions that are already known.
    pub fn record(&mut self, number: u32, request: &Request) {
        let now_us = request.time_us;
        if request.write {
            return self
                .region(number)
                .into_iter()
                .for_each(|region| region.written_us = Some(now_us));
        }
        if self.reads == u32::MAX {
            *self = Self::new(self.volume_id, self.family_id);
        }
        self.reads += 1;
        self.make_room();
        let start = (request.offset % REGION_BYTES) as u32;
        let follows_neighbour = start == 0
            && self
                .region(number.wrapping_sub(1))
                .is_some_and(|before| u64::from(before.end) == REGION_BYTES);
        let region = self.regions.entry(number).or_default();
        let is_new = region.reads == 0;
        if is_new {
            region.created_us = now_us;
        }
        let age = region.age_in_slices(now_us);
        region.slices.rotate_right(age);
        region.slices[..age].fill(0);
        let bits = block_bits(u64::from(start), u64::from(start + request.length));
        region.slices[0] |= bits;
        for block in bits.trailing_zeros()..REGION_BLOCKS - bits.leading_zeros() {
            region.read_at[block as usize] = self.reads;
        }
        region.gap_us = if is_new {
            WINDOW_US
        } else {
            now_us.saturating_sub(region.last_us)
        };
        region.jump = if follows_neighbour {
            0
        } else {
            start.cast_signed() - region.end.cast_signed()
        };
        let sequential = follows_neighbour || (!is_new && region.jump == 0);
        region.patterns = [
            region.gap_us <= INTENSE_US,
            sequential,
            request.length == region.length,
        ];
        for (index, &seen) in region.patterns.iter().enumerate() {
            region.pattern_counts[index] += u32::from(seen);
            self.ratios[index] += (f32::from(u8::from(seen)) - self.ratios[index]) / RATIO_MEMORY;
        }
        self.novelty += (f32::from(u8::from(is_new)) - self.novelty) / RATIO_MEMORY;
        region.opens += u32::from(!std::mem::replace(&mut region.open, true));
        region.reads += 1;
        region.bytes += u64::from(request.length);
        (region.last_us, region.end, region.length) =
            (now_us, start + request.length, request.length);
    }

    /// Closes the regions that have gone idle, and returns them in disk order.
    pub fn close_idle(&mut self, now_us: u64) -> Vec<u32> {
        let idle_for = |region: &Region<T>| now_us.saturating_sub(region.last_us);
        self.regions
            .retain(|_, region| region.open || idle_for(region) < WINDOW_US);
        let mut closed = Vec::new();
        for (&number, region) in &mut self.regions {
            if region.open && idle_for(region) >= CLOSE_AFTER_US {
                region.open = false;
                closed.push(number);
            }
        }
        closed.sort_unstable();
        closed
    }

    /// Describes region `number` as of its last read or its close.
    pub fn features(&self, number: u32, now_us: u64) -> Option<Features> {
        let region = self.regions.get(&number)?;
        let hotness_at = |number: u32| {
            self.regions
                .get(&number)
                .map_or(0.0, |region| region.hotness(now_us))
        };
        let pairs: [_; NEIGHBOURS as usize] = std::array::from_fn(|index| {
            let distance = index as u32 + 1;
            [
                hotness_at(number.wrapping_sub(distance)),
                hotness_at(number.wrapping_add(distance)),
            ]
        });
        let neighbourhood = pairs.as_flattened().iter().sum::<f32>() / (2 * NEIGHBOURS) as f32;
        let flag = |set: bool| u8::MAX * u8::from(set);
        let frequency =
            |pattern: usize| unit(region.pattern_counts[pattern] as f32 / region.reads as f32);
        let since =
            |then_us: u64| logarithmic(now_us.saturating_sub(then_us) / 1000, WINDOW_US / 1000);
        Some([
            // The request.
            flag(region.open),
            unit(region.end as f32 / REGION_BYTES as f32),
            logarithmic(u64::from(region.length) / 4096, 256),
            unit(compand(region.jump.into())),
            // The region.
            (number.wrapping_mul(0x9e37_79b9) >> 24) as u8,
            since(region.created_us),
            logarithmic(region.gap_us / 1000, WINDOW_US / 1000),
            region.written_us.map_or(u8::MAX, since),
            unit((region.hotness(now_us) / 2.0).sqrt()),
            // Its temporal, spatial, length and frequency patterns.
            flag(region.patterns[0]),
            frequency(0),
            flag(region.patterns[1]),
            frequency(1),
            flag(region.patterns[2]),
            frequency(2),
            logarithmic(region.reads.into(), 1024),
            logarithmic(region.opens.into(), 64),
            logarithmic(region.bytes / BLOCK_BYTES, 16 * u64::from(REGION_BLOCKS)),
            // Its neighbours: a file may span several regions, and related files lie close together.
            unit(pairs[0][0].sqrt()),
            unit(pairs[0][1].sqrt()),
            unit(neighbourhood.sqrt()),
            // The volume and its family.
            self.volume_id,
            unit(self.ratios[0]),
            unit(self.ratios[1]),
            unit(self.ratios[2]),
            unit(self.novelty.sqrt()),
            logarithmic(self.regions.len() as u64, MAX_REGIONS as u64),
            self.family_id,
        ])
    }

    pub fn memory(&self) -> usize {
        self.regions.allocation_size() + self.regions.len() * size_of::<Region<T>>()
    }

    /// Drops the longest idle eighth of a full table.
    fn make_room(&mut self) {
        if self.regions.len() >= MAX_REGIONS {
            let mut ages: Vec<_> = self
                .regions
                .iter()
                .map(|(&number, region)| (region.last_us, number))
                .collect();
            for (_, number) in ages.select_nth_unstable(MAX_REGIONS / 8).0 {
                self.regions.remove(number);
            }
        }
    }
}

fn unit(value: f32) -> u8 {
    (value * 255.0) as u8
}

fn logarithmic(value: u64, max: u64) -> u8 {
    unit((value as f32).ln_1p() / (max as f32).ln_1p())
}
