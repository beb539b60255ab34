//! Makes a rewrite safe to store as plain writes, by leaving out whatever has changed under it.
//!
//! Objects never change, so a sector that maps to the same place as when its data was gathered, or
//! to none both times, holds the same data. Compared with the layout that the new object directly
//! follows, the rewrite therefore changes nothing that the disk reads as, live or in recovery.

use std::ops::Range;

use super::Contents;
use crate::format::cast::to_usize;
use crate::format::object::Extent;
use crate::format::{Layout, SECTOR_BYTES, Sector};

/// `contents` were gathered from `then`, end to end in their buffer.
pub fn drop_changed(contents: &mut Contents, then: &Layout, now: &Layout) {
    let byte = |sector: u64| to_usize(sector * SECTOR_BYTES);
    contents.runs.clear();
    let mut gathered = 0;
    for extent in std::mem::take(&mut contents.extents) {
        let range = extent.start..extent.start + extent.sectors;
        let both = std::iter::zip(places(then, range.clone()), places(now, range));
        let unchanged: Vec<bool> = both.map(|(then, now)| then == now).collect();
        let mut start = extent.start;
        for run in unchanged.chunk_by(|a, b| a == b) {
            let sectors = run.len() as u64;
            // A part with one extent or none has nothing to gain.
            if run[0] && now.pieces(start..start + sectors).nth(1).is_some() {
                contents.runs.push(byte(gathered)..byte(gathered + sectors));
                contents.extents.push(Extent {
                    start,
                    sectors,
                    ..extent
                });
            }
            (start, gathered) = (start + sectors, gathered + sectors);
        }
    }
}

/// For each sector, the tag of its object and its offset there.
fn places(layout: &Layout, range: Range<Sector>) -> Vec<Option<(u128, u32)>> {
    let mut places = vec![None; to_usize(range.end - range.start)];
    for piece in layout.pieces(range.clone()) {
        let own = &mut places[to_usize(piece.start - range.start)..][..to_usize(piece.sectors)];
        for (place, offset) in own.iter_mut().zip(piece.at.offset..) {
            *place = Some((piece.at.object.tag, offset));
        }
    }
    places
}
