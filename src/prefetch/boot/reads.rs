//! A boot as training sees it: its reads in whole blocks, and the order of their first reads.

use std::collections::BTreeMap;
use std::ops::Range;

use hashbrown::HashSet;

use super::record::csv::{Op, Trace};
use crate::format::plan::{BLOCK_BYTES, Block, Blocks};

/// The most blocks taken from one boot: 8 GiB. A guest that reads more is no longer booting.
pub const MAX_BLOCKS: usize = 1 << 17;

/// The most block reads taken from one boot, repeats included.
const MAX_BLOCK_READS: usize = 1 << 20;

#[derive(Debug, Clone, PartialEq)]
pub struct Read {
    /// In seconds since the boot's first read.
    pub time: f64,
    pub blocks: Blocks,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Boot {
    pub reads: Vec<Read>,
    /// Each block that is worth preloading, once, in the order of its first read.
    pub order: Vec<Block>,
}

impl Boot {
    pub fn of(trace: &Trace) -> Self {
        Self::new(trace, BLOCK_BYTES)
    }

    /// Leaves out reads of what the boot itself had written, which never come from the store.
    pub fn new(trace: &Trace, block_bytes: u64) -> Self {
        let start = trace.reads().next().map_or(0, |read| read.time_us);
        let mut boot = Self::default();
        let mut seen = HashSet::new();
        let mut written = Written::default();
        let mut block_reads = 0;
        for event in trace.events.iter().filter(|event| event.length > 0) {
            let bytes = event.bytes();
            if event.op == Op::Write {
                written.insert(bytes);
            } else if !written.covers(&bytes) {
                let blocks = Blocks::covering(bytes, block_bytes);
                block_reads += blocks.0.len();
                if boot.order.len() >= MAX_BLOCKS || block_reads > MAX_BLOCK_READS {
                    break;
                }
                boot.order
                    .extend(blocks.clone().filter(|&block| seen.insert(block)));
                let time = (event.time_us - start) as f64 / 1e6;
                boot.reads.push(Read { time, blocks });
            }
        }
        boot
    }

    /// The share of reads that want a block which is not among `planned`.
    pub fn share_outside(&self, planned: &[Block]) -> f64 {
        let planned: HashSet<_> = planned.iter().collect();
        let outside: HashSet<_> = self.order.iter().filter(|b| !planned.contains(b)).collect();
        let strays = |read: &&Read| read.blocks.clone().any(|block| outside.contains(&block));
        self.reads.iter().filter(strays).count() as f64 / self.reads.len().max(1) as f64
    }
}

/// Byte ranges that neither overlap nor touch, as start and end.
#[derive(Default)]
struct Written(BTreeMap<u64, u64>);

impl Written {
    fn insert(&mut self, mut bytes: Range<u64>) {
        while let Some((&start, &end)) = self.0.range(..=bytes.end).next_back()
            && end >= bytes.start
        {
            bytes = start.min(bytes.start)..end.max(bytes.end);
            self.0.remove(&start);
        }
        self.0.insert(bytes.start, bytes.end);
    }

    fn covers(&self, bytes: &Range<u64>) -> bool {
        let before = self.0.range(..=bytes.start).next_back();
        before.is_some_and(|(_, &end)| end >= bytes.end)
    }
}

#[cfg(test)]
impl Boot {
    /// A boot that reads these blocks, one every millisecond.
    pub fn reading(blocks: impl IntoIterator<Item = u32>) -> Self {
        let read = |(index, block): (u64, u32)| crate::format::trace::Event {
            time_us: index * 1000,
            op: Op::Read,
            offset: Block(block).bytes().start,
            length: 4096,
        };
        let events = (0..).zip(blocks).map(read).collect();
        Self::of(&Trace { events })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::prefetch::boot::record::csv::parse_csv;

    #[test]
    fn a_read_of_the_boots_own_writes_is_not_learnt() {
        let rows = "5,R,65000,1000\n6,W,655360,512\n7,W,655872,512\n8,R,655360,1024\n\
                    9,W,131072,512\n10,R,131072,1024\n11,R,0,512";
        let boot = Boot::of(&parse_csv(rows.as_bytes()).unwrap());
        assert_eq!(boot.order, [0, 1, 2]);
        assert_eq!(boot.reads.len(), 3);
        assert_eq!(boot.share_outside(&[Block(0), Block(1)]), 1.0 / 3.0);
    }
}
