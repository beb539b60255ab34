//! Which parts of a disk hold data.

use std::ops::Range;

use super::Volume;
use super::log::Found;
use crate::format::{SECTOR_BYTES, Sector};

/// Surveys go by pages, which suits either sector size.
pub(super) const PAGE_BYTES: u64 = 4096;
/// How much of the map is looked at under one hold of its lock.
const STEP_BYTES: u64 = 8 << 20;

/// The pages that have some property, from the start of a range up to `end`. That is always beyond
/// the start, but may be short of the range's end.
#[derive(Debug)]
pub struct Survey {
    /// In bytes, in order, and never adjacent.
    pub marked: Vec<Range<u64>>,
    pub end: u64,
}

impl Survey {
    pub(super) fn starting_at(end: u64) -> Self {
        let marked = Vec::new();
        Self { marked, end }
    }

    /// Marks every page that these bytes touch. Calls must come in the order of the disk.
    pub(super) fn mark(&mut self, bytes: Range<u64>) {
        let pages = whole_pages(bytes);
        match self.marked.last_mut() {
            Some(last) if last.end >= pages.start => last.end = pages.end,
            _ => self.marked.push(pages),
        }
    }
}

pub(super) fn whole_pages(bytes: Range<u64>) -> Range<u64> {
    bytes.start - bytes.start % PAGE_BYTES..bytes.end.next_multiple_of(PAGE_BYTES)
}

impl Volume {
    /// Marks the pages that hold data, in the log or in the store. The others read as zeros. It may
    /// stop once it has more than `enough` ranges.
    pub fn allocation(&self, bytes: Range<u64>, enough: usize) -> Survey {
        let bytes = whole_pages(bytes);
        let mut survey = Survey::starting_at(bytes.start);
        while survey.end < bytes.end && survey.marked.len() <= enough {
            let step = Sector::covering(survey.end..bytes.end.min(survey.end + STEP_BYTES));
            self.disk.maps.read().resolve(step, |sectors, found| {
                let run = survey.end..survey.end + sectors * SECTOR_BYTES;
                survey.end = run.end;
                if !matches!(found, Found::Zeros) {
                    survey.mark(run);
                }
            });
        }
        survey
    }
}
