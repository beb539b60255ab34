//! One new object that the collector makes: its extents, and the gathering of its data.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::ops::Range;
use std::sync::Arc;

use futures::future::try_join_all;

use super::census::Tags;
use crate::catalog;
use crate::format::cast::to_usize;
use crate::format::object::{Change, Extent, Object};
use crate::format::{FRAME_BYTES, Layout, Piece, SECTOR_BYTES, Sector};
use crate::uring::blocking;
use crate::volume::Host;
use crate::volume::upload::Contents;

/// A gap of up to 8 KiB between two copied runs is copied too, which makes one extent of three.
const MAX_HOLE_SECTORS: u64 = 16;
/// The longest range that a rewrite turns into one extent: 128 KiB. Any two such ranges that follow
/// each other span more than that, so rewriting can bring a map down to 16,384 extents a GiB.
const MAX_REWRITE_SECTORS: u64 = 256;
/// How many frames are fetched from the store at once, and from how many objects.
const FETCH_FRAMES: usize = 128;
const FETCH_OBJECTS: usize = 16;

/// One frame's share of a new object: ranges of the frame, and where each goes in the object.
type Copies = Vec<(Range<usize>, usize)>;

/// An object that data is copied from.
struct Source {
    object: Arc<Object>,
    frames: BTreeMap<u32, Copies>,
}

/// Why the data could not be gathered, and the tag of the object that was being read.
pub struct Unreadable {
    pub tag: u128,
    pub error: catalog::Error,
}

#[derive(Default)]
pub struct Plan {
    pub extents: Vec<Extent>,
    /// By tag. Whatever they do not fill is zeros.
    sources: BTreeMap<u128, Source>,
    pub bytes: usize,
}

impl Plan {
    /// Moves all that is live out of `victims`, and fills small gaps in that from `plugs`.
    pub fn moving(layout: &Layout, victims: &Tags, plugs: &Tags) -> Option<Self> {
        if victims.is_empty() {
            return None;
        }
        let from = |tags: &Tags, piece: &Piece| tags.contains(&piece.at.object.tag);
        let pieces: Vec<Piece> = layout.all_pieces().filter(|p| from(victims, p)).collect();
        // Plugging adds to the copying, so it may add only so much.
        let mut plug_budget = pieces.iter().map(|piece| piece.sectors).sum::<u64>() / 4;
        let (mut plan, mut end) = (Self::default(), None);
        for piece in pieces {
            if let Some(end) = end
                && piece.start - end <= MAX_HOLE_SECTORS.min(plug_budget)
            {
                let hole = || layout.pieces(end..piece.start);
                let movable = hole().filter(|plug| from(plugs, plug));
                if movable.map(|plug| plug.sectors).sum::<u64>() == piece.start - end {
                    plug_budget -= piece.start - end;
                    hole().for_each(|plug| plan.add_move(plug));
                }
            }
            plan.add_move(piece);
            end = Some(piece.end());
        }
        Some(plan)
    }

    /// Writes the most fragmented ranges again, each as one extent, whoever's objects their data is
    /// in and with their holes as zeros. `None` if no range would have fewer extents for it.
    pub fn rewriting(layout: &Layout, damaged: &Tags, room: u64) -> Option<Self> {
        let mut plan = Self::default();
        for range in most_fragmented(layout, damaged, room) {
            let (start, sectors) = (range.start, range.end - range.start);
            for piece in layout.pieces(range) {
                plan.copy(piece, plan.bytes + byte_len(piece.start - start));
            }
            plan.add(start, sectors, Change::Write);
        }
        (plan.bytes > 0).then_some(plan)
    }

    fn add_move(&mut self, piece: Piece) {
        let (from, offset) = (piece.at.object.position.seq, piece.at.offset);
        self.copy(piece, self.bytes);
        self.add(piece.start, piece.sectors, Change::Move { from, offset });
    }

    fn add(&mut self, start: Sector, sectors: u64, change: Change) {
        self.extents.push(Extent {
            start,
            sectors,
            change,
        });
        self.bytes += byte_len(sectors);
    }

    /// Notes that a piece's data goes to the byte `to` of the new object.
    fn copy(&mut self, piece: Piece, mut to: usize) {
        let object = piece.at.object;
        let source = self.sources.entry(object.tag).or_insert_with(|| Source {
            object: Arc::clone(object),
            frames: BTreeMap::new(),
        });
        for part in piece.by_frame() {
            let bytes = part.frame_offset()..part.frame_offset() + part.byte_len();
            let copies = source.frames.entry(part.frame_index()).or_default();
            copies.push((bytes, to));
            to += part.byte_len();
        }
    }

    /// Reads the data, from the cache where it can, and says whether that was most of it.
    pub async fn gather(self, host: &Host) -> Result<(Contents, bool), Unreadable> {
        let Self {
            extents,
            sources,
            bytes,
        } = self;
        let mut sources: Vec<Source> = sources.into_values().collect();
        let frames = |sources: &[Source]| sources.iter().map(|s| s.frames.len()).sum::<usize>();
        let (wanted, cache) = (frames(&sources), Arc::clone(host.fetcher.cache()));
        let (mut buffer, uncached) = blocking(move || {
            let (mut buffer, mut scratch) = (vec![0; bytes], vec![0; FRAME_BYTES]);
            for Source { object, frames } in &mut sources {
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
        for round in fetch_rounds(&uncached) {
            let mut fetches = Vec::new();
            for (Source { object, .. }, indexes) in &round {
                fetches.push(async move {
                    let frames = host.catalog.objects().frames(object, indexes).await;
                    let tag = object.tag;
                    frames.map_err(|error| Unreadable { tag, error })
                });
            }
            for ((source, indexes), frames) in round.iter().zip(try_join_all(fetches).await?) {
                for (index, frame) in indexes.iter().zip(frames) {
                    copy(&frame, &source.frames[index], &mut buffer);
                }
            }
        }
        let contents = Contents {
            extents,
            buffer,
            runs: std::iter::once(0..bytes).collect(),
        };
        Ok((contents, warm))
    }
}

/// Groups the frames to fetch, so that many small objects are read at once and memory is bounded.
fn fetch_rounds(sources: &[Source]) -> Vec<Vec<(&Source, Vec<u32>)>> {
    let (mut rounds, mut round, mut frames) = (Vec::new(), Vec::new(), 0);
    for source in sources {
        let indexes: Vec<u32> = source.frames.keys().copied().collect();
        for indexes in indexes.chunks(FETCH_FRAMES) {
            if round.len() == FETCH_OBJECTS || frames + indexes.len() > FETCH_FRAMES {
                rounds.push(std::mem::take(&mut round));
                frames = 0;
            }
            frames += indexes.len();
            round.push((source, indexes.to_vec()));
        }
    }
    rounds.push(round);
    rounds
}

/// The short ranges with the most extents in them, in disk order, up to `room` sectors in all.
/// Each has at least two, and cuts none.
fn most_fragmented(layout: &Layout, damaged: &Tags, room: u64) -> Vec<Range<Sector>> {
    let longest = MAX_REWRITE_SECTORS.min(room);
    let readable = |piece: &Piece| !damaged.contains(&piece.at.object.tag);
    let (mut pieces, mut best) = (layout.all_pieces().peekable(), BinaryHeap::new());
    while let Some(first) = pieces.find(readable) {
        let (mut extents, mut end) = (1, first.end());
        while let Some(next) = pieces.next_if(|p| p.end() - first.start <= longest && readable(p)) {
            (extents, end) = (extents + 1, next.end());
        }
        if extents > 1 {
            best.push((Reverse(extents), first.start, end));
        }
        if best.len() as u64 > room / longest {
            best.pop();
        }
    }
    let mut ranges: Vec<_> = best.into_iter().map(|(_, start, end)| start..end).collect();
    ranges.sort_by_key(|range| range.start);
    ranges
}

fn copy(frame: &[u8], copies: &Copies, buffer: &mut [u8]) {
    for (from, to) in copies {
        buffer[*to..][..from.len()].copy_from_slice(&frame[from.clone()]);
    }
}

fn byte_len(sectors: u64) -> usize {
    to_usize(sectors * SECTOR_BYTES)
}

pub fn sectors(bytes: u64) -> u64 {
    bytes / SECTOR_BYTES
}
