//! The map of what is in the log, over the layout of what is in the store.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::{Record, Segment};
use crate::format::extent_map::{CONSTANT, ExtentMap, Mapping};
use crate::format::log::{Entry, PAGE_BYTES};
use crate::format::object::Extent;
use crate::format::{Layout, LogSeq, Piece, SECTOR_BYTES, Sector};

/// Where every sector's newest data is: in the log if it maps there, and otherwise in the store.
#[derive(Default)]
pub struct Maps {
    pub stored: Layout,
    /// Targets are log addresses. Zeros are `CONSTANT`, with the address of their record.
    logged: ExtentMap,
    /// The segments that `logged` may point into, oldest first, with the last record of each.
    segments: VecDeque<(Arc<Segment>, LogSeq)>,
}

/// Where a run of sectors is to be read from.
pub enum Found<'a> {
    Zeros,
    Log {
        segment: &'a Arc<Segment>,
        offset: u64,
    },
    Stored(Piece<'a>),
}

/// Turns a record's entries into mappings, given the address of the record's first page.
pub fn mappings(address: u64, entries: &[Entry]) -> impl Iterator<Item = Mapping> + '_ {
    let mut data = address + PAGE_BYTES as u64 / SECTOR_BYTES;
    entries.iter().map(move |entry| {
        let target = if entry.zero { CONSTANT | address } else { data };
        data += entry.data_sectors();
        Mapping {
            start: entry.start,
            sectors: entry.sectors,
            target,
        }
    })
}

impl Maps {
    pub fn new(stored: Layout) -> Self {
        Self {
            stored,
            ..Self::default()
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.stored.map_bytes() + self.logged.memory_bytes()
    }

    /// Makes a record's writes visible. Records come in order.
    pub fn publish(&mut self, record: &Record, entries: &[Entry]) {
        mappings(record.address(), entries).for_each(|mapping| self.logged.insert(mapping));
        match self.segments.back_mut() {
            Some((segment, last)) if Arc::ptr_eq(segment, &record.segment) => *last = record.seq,
            _ => (self.segments).push_back((Arc::clone(&record.segment), record.seq)),
        }
    }

    /// Lets the stored layout show through these extents, except where the log has a write from
    /// `newer` on.
    pub fn retire(&mut self, extents: &[Extent], newer: u64) {
        let mut old = Vec::new();
        for extent in extents {
            let logged = self
                .logged
                .range(extent.start..extent.start + extent.sectors);
            old.extend(logged.filter(|mapping| mapping.target & !CONSTANT < newer));
        }
        for mapping in old {
            self.logged.remove(mapping.start..mapping.end());
        }
    }

    /// Lets go of the segments that hold nothing after `stored`.
    pub fn release_segments(&mut self, stored: LogSeq) {
        while self
            .segments
            .pop_front_if(|(_, last)| *last <= stored)
            .is_some()
        {}
    }

    /// Visits the runs that make up `range`, in order, each with its length in sectors. No stored
    /// run crosses a frame.
    pub fn resolve<'a>(&'a self, range: Range<Sector>, mut visit: impl FnMut(u64, Found<'a>)) {
        let mut at = range.start;
        for mapping in self.logged.range(range.clone()) {
            self.resolve_stored(at..mapping.start, &mut visit);
            visit(mapping.sectors, self.in_log(mapping.target));
            at = mapping.end();
        }
        self.resolve_stored(at..range.end, &mut visit);
    }

    fn resolve_stored<'a>(&'a self, range: Range<Sector>, visit: &mut impl FnMut(u64, Found<'a>)) {
        if range.is_empty() {
            return;
        }
        let mut at = range.start;
        for piece in self.stored.pieces(range.clone()).flat_map(Piece::by_frame) {
            if at < piece.start {
                visit(piece.start - at, Found::Zeros);
            }
            visit(piece.sectors, Found::Stored(piece));
            at = piece.end();
        }
        if at < range.end {
            visit(range.end - at, Found::Zeros);
        }
    }

    fn in_log(&self, address: u64) -> Found<'_> {
        if address & CONSTANT != 0 {
            return Found::Zeros;
        }
        let after = (self.segments).partition_point(|(segment, _)| segment.address(0) <= address);
        let (segment, _) = &self.segments[after - 1];
        Found::Log {
            segment,
            offset: (address - segment.address(0)) * SECTOR_BYTES,
        }
    }
}
