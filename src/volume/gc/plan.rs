//! The garbage collector's choices, which are pure, and its gathering of live data.
//!
//! It is greedy: it empties the least-used objects first, once a volume's own objects are under 70%
//! live, until they are 75% live. Objects that a snapshot keeps are left out, since copying from
//! them frees nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use crate::catalog;
use crate::format::object::{Change, Extent, Object};
use crate::format::{FRAME_BYTES, Layout, Piece, SECTOR_BYTES, Seq};
use crate::uring::blocking;
use crate::volume::Host;
use crate::volume::upload::Contents;

pub const START_BELOW: f64 = 0.70;
pub const STOP_AT: f64 = 0.75;
/// A gap of up to 8 KiB between two copied runs is copied too, which makes one extent of three.
const MAX_HOLE_SECTORS: u64 = 16;
/// How many frames are fetched from the store at once.
const FETCH_FRAMES: usize = 128;

/// The sectors in the objects that the collector may work on, and how many are live.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Usage {
    pub live: u64,
    pub total: u64,
    /// In objects with nothing live, which only wait for a checkpoint. They are not in `total`.
    pub dead: u64,
}

impl Usage {
    pub fn of(layout: &Layout, eligible: impl Fn(&Object) -> bool) -> Self {
        let mut usage = Self::default();
        for (_, object, live) in layout.usage().filter(|(_, object, _)| eligible(object)) {
            match live {
                0 => usage.dead += u64::from(object.sectors),
                _ => usage.total += u64::from(object.sectors),
            }
            usage.live += live;
        }
        usage
    }

    pub fn is_below(&self, fraction: f64) -> bool {
        (self.live as f64) < self.total as f64 * fraction
    }
}

/// One frame's share of a new object: ranges of the frame, and where each goes in the object.
type Copies = Vec<(Range<usize>, usize)>;

/// One new object, and where to get its data.
pub struct Plan {
    extents: Vec<Extent>,
    sources: BTreeMap<Seq, (Arc<Object>, BTreeMap<u32, Copies>)>,
    pub bytes: usize,
}

/// Chooses the emptiest objects whose live data fills one new one. `None` once 75% is live.
pub fn plan(layout: &Layout, eligible: impl Fn(&Object) -> bool, sectors: u64) -> Option<Plan> {
    let mut candidates: Vec<(&Arc<Object>, u64)> = (layout.usage())
        .filter(|(_, object, live)| *live > 0 && eligible(object))
        .map(|(_, object, live)| (object, live))
        .collect();
    let size = |object: &Object| u64::from(object.sectors);
    candidates.sort_by(|(a, a_live), (b, b_live)| (a_live * size(b)).cmp(&(b_live * size(a))));
    let mut usage = Usage {
        live: candidates.iter().map(|(_, live)| live).sum(),
        total: candidates.iter().map(|(object, _)| size(object)).sum(),
        dead: 0,
    };
    let (mut victims, mut moving) = (BTreeSet::new(), 0);
    for (object, live) in candidates {
        if !usage.is_below(STOP_AT) || (moving > 0 && moving + live > sectors) {
            break;
        }
        victims.insert(object.tag);
        moving += live;
        usage.total -= size(object) - live;
    }
    if victims.is_empty() {
        return None;
    }

    let mut plan = Plan {
        extents: Vec::new(),
        sources: BTreeMap::new(),
        bytes: 0,
    };
    // Plugging adds to the copying, so it may add only so much.
    let mut plug_budget = moving / 4;
    let mut end = None;
    for piece in layout
        .all_pieces()
        .filter(|p| victims.contains(&p.at.object.tag))
    {
        if let Some(end) = end
            && piece.start - end <= MAX_HOLE_SECTORS.min(plug_budget)
        {
            let hole = || layout.pieces(end..piece.start);
            let movable = hole().filter(|plug| eligible(plug.at.object));
            if movable.map(|plug| plug.sectors).sum::<u64>() == piece.start - end {
                plug_budget -= piece.start - end;
                hole().for_each(|plug| plan.add(plug));
            }
        }
        plan.add(piece);
        end = Some(piece.end());
    }
    Some(plan)
}

impl Plan {
    fn add(&mut self, piece: Piece) {
        let (object, offset) = (piece.at.object, piece.at.offset);
        let from = object.position.seq;
        self.extents.push(Extent {
            start: piece.start,
            sectors: piece.sectors,
            change: Change::Move { from, offset },
        });
        let source = self.sources.entry(from);
        let (_, frames) = source.or_insert_with(|| (Arc::clone(object), BTreeMap::new()));
        for part in piece.by_frame() {
            let bytes = part.frame_offset()..part.frame_offset() + part.byte_len();
            frames
                .entry(part.frame_index())
                .or_default()
                .push((bytes, self.bytes));
            self.bytes += part.byte_len();
        }
    }

    /// Reads the data, from the cache where it can, and says whether that was most of it. A failure
    /// names the object that it was reading.
    pub async fn gather(self, host: &Host) -> Result<(Contents, bool), (Seq, catalog::Error)> {
        let Self {
            extents,
            mut sources,
            bytes,
        } = self;
        let frames = |sources: &BTreeMap<_, (_, BTreeMap<_, _>)>| -> usize {
            sources.values().map(|(_, frames)| frames.len()).sum()
        };
        let (wanted, cache) = (frames(&sources), Arc::clone(host.fetcher.cache()));
        let (mut buffer, uncached) = blocking(move || {
            let (mut buffer, mut scratch) = (vec![0; bytes], vec![0; FRAME_BYTES]);
            for (object, frames) in sources.values_mut() {
                frames.retain(|&index, copies| {
                    let frame = &mut scratch[..object.frame_len(index)];
                    let cached = cache.read(object.frame_id(index), frame);
                    if cached {
                        copy(frame, copies, &mut buffer);
                    }
                    !cached
                });
            }
            (buffer, sources)
        })
        .await;

        let warm = frames(&uncached) * 2 <= wanted;
        for (seq, (object, frames)) in uncached {
            let indexes: Vec<u32> = frames.keys().copied().collect();
            for indexes in indexes.chunks(FETCH_FRAMES) {
                let fetched = host.catalog.objects().frames(&object, indexes).await;
                for (index, frame) in indexes.iter().zip(fetched.map_err(|error| (seq, error))?) {
                    copy(&frame, &frames[index], &mut buffer);
                }
            }
        }
        let runs = std::iter::once(0..bytes).collect();
        Ok((
            Contents {
                extents,
                buffer,
                runs,
            },
            warm,
        ))
    }
}

fn copy(frame: &[u8], copies: &Copies, buffer: &mut [u8]) {
    for (from, to) in copies {
        buffer[*to..][..from.len()].copy_from_slice(&frame[from.clone()]);
    }
}

pub fn sectors(bytes: u64) -> u64 {
    bytes / SECTOR_BYTES
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::object::Header;
    use crate::format::{LogSeq, Position, Sector, StreamId};

    fn apply(layout: &mut Layout, seq: u64, extents: Vec<Extent>) {
        let position = Position {
            seq: Seq(seq),
            ..Position::default()
        };
        layout.apply(&Header::new(StreamId(1), position, LogSeq(0), extents));
    }

    /// One object for each range of sectors, numbered from 1.
    fn layout_of(writes: &[Range<u64>]) -> Layout {
        let mut layout = Layout::default();
        for (seq, range) in (1..).zip(writes) {
            let (start, sectors) = (Sector(range.start), range.end - range.start);
            apply(
                &mut layout,
                seq,
                vec![Extent {
                    start,
                    sectors,
                    change: Change::Write,
                }],
            );
        }
        layout
    }

    fn sources(plan: Option<Plan>) -> Vec<u64> {
        plan.iter()
            .flat_map(|plan| plan.sources.keys())
            .map(|seq| seq.0)
            .collect()
    }

    #[test]
    fn the_emptiest_objects_are_taken_until_three_quarters_is_live() {
        // Objects 1 to 3 are 60%, 10% and 30% live. Emptying the second brings 60% to 73%.
        let layout = layout_of(&[0..100, 200..300, 400..500, 0..40, 200..290, 400..470]);
        assert_eq!(sources(plan(&layout, |_| true, 1000)), [2, 3]);
        assert_eq!(sources(plan(&layout, |_| true, 20)), [2]);
        let not_second = |object: &Object| object.position.seq != Seq(2);
        assert_eq!(sources(plan(&layout, not_second, 1000)), [3]);
        assert!(plan(&layout_of(&[0..100, 0..30]), |_| true, 1000).is_none());
    }

    #[test]
    fn a_hole_of_8_kib_is_plugged_and_a_larger_one_is_not() {
        for (hole, extents) in [(16, 2), (17, 4)] {
            let mut layout = layout_of(&[0..1000, 100..100 + hole, 200..1000]);
            let plan = plan(&layout, |_| true, 1000).unwrap();
            apply(&mut layout, 4, plan.extents);
            assert_eq!(layout.extents(), extents);
        }
    }
}
