//! The collector's choices, on layouts alone.

use std::ops::Range;

use super::census::{Census, Tags};
use super::plan::{Plan, sectors};
use crate::format::object::{Change, Extent, Header, Object};
use crate::format::{Layout, LogSeq, Position, Sector, Seq, StreamId};

const STREAM: StreamId = StreamId(1);
const ROOM: u64 = (24 << 20) / 512;

/// A layout whose objects are numbered from 1, and have their numbers as tags.
#[derive(Default)]
struct Disk {
    layout: Layout,
    objects: u64,
}

impl Disk {
    /// One object for each range of sectors.
    fn of(writes: impl IntoIterator<Item = Range<u64>>) -> Self {
        let mut disk = Self::default();
        writes.into_iter().for_each(|range| disk.write([range]));
        disk
    }

    fn write(&mut self, ranges: impl IntoIterator<Item = Range<u64>>) {
        let extent = |range: Range<u64>| Extent {
            start: Sector(range.start),
            sectors: range.end - range.start,
            change: Change::Write,
        };
        self.apply(ranges.into_iter().map(extent).collect());
    }

    fn apply(&mut self, extents: Vec<Extent>) {
        self.objects += 1;
        let position = Position {
            seq: Seq(self.objects),
            ..Position::default()
        };
        let mut header = Header::new(STREAM, position, LogSeq(0), extents);
        header.object.tag = self.objects.into();
        self.layout.apply(&header);
    }

    fn census(&self, kept: &[(u128, u64)], room: u64) -> Census {
        let kept = |object: &Object| kept.iter().find(|k| k.0 == object.tag).map_or(0, |k| k.1);
        Census::take(&self.layout, STREAM, &Tags::new(), kept, room)
    }

    /// Merges all that is due, and returns the sectors copied.
    fn merge(&mut self, settled: bool) -> u64 {
        let mut copied = 0;
        loop {
            let small = self.census(&[], ROOM).first_small(&self.layout, settled);
            let Some(plan) = Plan::moving(&self.layout, &small, &Tags::new()) else {
                return copied;
            };
            copied += sectors(plan.bytes as u64);
            self.apply(plan.extents);
        }
    }
}

#[test]
fn the_emptiest_objects_are_taken_until_three_quarters_is_live() {
    // Objects 1 to 3 are 60%, 10% and 30% live. Emptying the second brings 60% to 73%.
    let disk = Disk::of([0..100, 200..300, 400..500, 0..40, 200..290, 400..470]);
    assert_eq!(disk.census(&[], 1000).emptiest(), [2, 3].into());
    assert_eq!(disk.census(&[], 20).emptiest(), [2].into());
    assert_eq!(disk.census(&[(2, 100)], 1000).emptiest(), [3].into());
    let nearly_full = Disk::of([0..100, 0..30]);
    assert_eq!(nearly_full.census(&[], 1000).emptiest(), [].into());
}

#[test]
fn a_kept_object_is_emptied_only_if_its_snapshots_use_under_half_of_it() {
    let disk = Disk::of([0..100, 0..99]);
    assert_eq!(disk.census(&[(1, 10)], 1000).emptiest(), [1].into());
    assert_eq!(disk.census(&[(1, 50)], 1000).emptiest(), [].into());
}

#[test]
fn a_hole_of_8_kib_is_plugged_and_a_larger_one_is_not() {
    for (hole, extents) in [(16, 2), (17, 4)] {
        let mut disk = Disk::of([0..1000, 100..100 + hole, 200..1000]);
        let census = disk.census(&[], 1000);
        let plan = Plan::moving(&disk.layout, &census.emptiest(), &census.unkept());
        disk.apply(plan.unwrap().extents);
        assert_eq!(disk.layout.extents(), extents);
    }
}

#[test]
fn appended_pages_are_copied_once_and_under_twice_however_often_the_guest_stops() {
    const PAGES: u64 = 1500;
    for (stops_every, most_copies) in [(PAGES, 1), (1, 2), (17, 2), (100, 2)] {
        let (mut disk, mut copied) = (Disk::default(), 0);
        for page in 1..=PAGES {
            disk.write(std::iter::once(page * 8..page * 8 + 8));
            copied += disk.merge(page % stops_every == 0);
        }
        let objects = disk.layout.live_objects().len();
        assert!(objects <= 36, "{stops_every}: {objects} objects");
        assert!(copied <= most_copies * PAGES * 8, "{stops_every}: {copied}");
    }
}

#[test]
fn a_backlog_of_small_objects_is_merged_in_disk_order() {
    let mut pages = Vec::from_iter(0..5000);
    fastrand::Rng::with_seed(1).shuffle(&mut pages);
    let mut disk = Disk::of(pages.into_iter().map(|page| page * 8..page * 8 + 8));
    assert_eq!(disk.merge(true), 5000 * 8);
    assert_eq!(disk.layout.extents(), 3);
}

#[test]
fn the_most_fragmented_ranges_are_rewritten_first_and_damage_is_left_out() {
    let mut disk = Disk::default();
    disk.write((0..4).map(|n| 10 * n..10 * n + 1));
    disk.write((0..9).map(|n| 1000 + 10 * n..1001 + 10 * n));
    disk.write([5000..5001, 6000..6001]);
    let rewritten = |damaged: Tags, room| -> Vec<(u64, u64)> {
        let plan = Plan::rewriting(&disk.layout, &damaged, room).unwrap_or_default();
        let extents = plan.extents.iter();
        extents.map(|e| (e.start.0, e.sectors)).collect()
    };
    assert_eq!(rewritten([].into(), ROOM), [(0, 31), (1000, 81)]);
    assert_eq!(rewritten([].into(), 256), [(1000, 81)]);
    assert_eq!(rewritten([2].into(), 256), [(0, 31)]);
    assert_eq!(rewritten([1, 2].into(), ROOM), []);
}
