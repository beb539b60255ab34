//! A disk as the store holds it: which place in which object each sector maps to.
//!
//! A layout is flat. A clone starts as a copy of its origin's layout, so a read never walks a chain
//! of parents, and a sector that maps to nothing reads as zeros. It is a pure function of the
//! objects applied to it, which is what makes a checkpoint and a replay agree.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::cast::{narrow, to_usize};
use super::extent_map::{ExtentMap, Mapping};
use super::object::{Change, Extent, FrameRef, Header, Object};
use super::{FRAME_SECTORS, SECTOR_BYTES, Sector};

/// A place in an object's data.
#[derive(Debug, Clone, Copy)]
pub struct Location<'a> {
    pub object: &'a Arc<Object>,
    /// In sectors.
    pub offset: u32,
}

/// A run of sectors that is contiguous both on the disk and in one object.
#[derive(Debug, Clone, Copy)]
pub struct Piece<'a> {
    pub start: Sector,
    pub sectors: u64,
    pub at: Location<'a>,
}

impl<'a> Piece<'a> {
    pub fn end(&self) -> Sector {
        self.start + self.sectors
    }

    pub fn byte_len(&self) -> usize {
        to_usize(self.sectors * SECTOR_BYTES)
    }

    /// The index of the frame that the piece starts in.
    pub fn frame_index(&self) -> u32 {
        narrow(u64::from(self.at.offset) / FRAME_SECTORS)
    }

    /// The byte of that frame at which the piece starts.
    pub fn frame_offset(&self) -> usize {
        to_usize(u64::from(self.at.offset) % FRAME_SECTORS * SECTOR_BYTES)
    }

    pub fn frame(&self) -> FrameRef {
        FrameRef {
            object: Arc::clone(self.at.object),
            index: self.frame_index(),
        }
    }

    /// The piece cut at frame boundaries.
    pub fn by_frame(mut self) -> impl Iterator<Item = Piece<'a>> {
        std::iter::from_fn(move || {
            let room = FRAME_SECTORS - u64::from(self.at.offset) % FRAME_SECTORS;
            let sectors = self.sectors.min(room);
            let part = Piece { sectors, ..self };
            self.start = self.start + sectors;
            self.sectors -= sectors;
            self.at.offset += narrow::<_, u32>(sectors);
            (sectors > 0).then_some(part)
        })
    }
}

/// An object's index in one layout's table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Slot(pub(super) u32);

/// A clone is cheap, and shares its memory with the original until either changes.
#[derive(Debug, Clone, Default)]
pub struct Layout {
    /// Targets are a slot in the high half, and a sector of that object in the low half.
    pub(super) map: ExtentMap,
    pub(super) objects: Arc<Vec<Option<Arc<Object>>>>,
    free_slots: Vec<Slot>,
}

impl Layout {
    pub fn extents(&self) -> usize {
        self.map.extents()
    }

    pub fn map_bytes(&self) -> usize {
        self.map.memory_bytes()
    }

    /// The mapped parts of `range`, in disk order.
    pub fn pieces(&self, range: Range<Sector>) -> impl Iterator<Item = Piece<'_>> {
        self.map.range(range).map(|mapping| self.piece(mapping))
    }

    pub fn all_pieces(&self) -> impl Iterator<Item = Piece<'_>> {
        self.map.iter().map(|mapping| self.piece(mapping))
    }

    /// The frames that hold these bytes of the disk, in disk order. A frame may repeat.
    pub fn frames(&self, bytes: Range<u64>) -> impl Iterator<Item = FrameRef> + '_ {
        let pieces = self.pieces(Sector::covering(bytes));
        pieces.flat_map(Piece::by_frame).map(|piece| piece.frame())
    }

    fn piece(&self, mapping: Mapping) -> Piece<'_> {
        let object = self.objects[(mapping.target >> 32) as usize].as_ref();
        Piece {
            start: mapping.start,
            sectors: mapping.sectors,
            at: Location {
                object: object.expect("a slot is freed only once nothing maps to it"),
                offset: (mapping.target & 0xffff_ffff) as u32,
            },
        }
    }

    /// Every object in the table, with how many of its sectors the disk still maps to.
    pub fn usage(&self) -> impl Iterator<Item = (Slot, &Arc<Object>, u64)> {
        let mut live = vec![0; self.objects.len()];
        for mapping in self.map.iter() {
            live[(mapping.target >> 32) as usize] += mapping.sectors;
        }
        let slots = (0..).map(Slot).zip(self.objects.iter()).zip(live);
        slots.filter_map(|((slot, object), live)| Some((slot, object.as_ref()?, live)))
    }

    /// The objects that the disk maps to, each once, in the order of their streams.
    pub fn live_objects(&self) -> Vec<Arc<Object>> {
        let live = self.usage().filter(|&(_, _, live)| live > 0);
        let sorted: BTreeMap<_, _> = live
            .map(|(_, object, _)| ((object.stream, object.position), Arc::clone(object)))
            .collect();
        sorted.into_values().collect()
    }

    /// Drops an object that [`Self::usage`] showed to be dead. A dead object never comes back.
    pub fn forget(&mut self, slot: Slot) {
        if Arc::make_mut(&mut self.objects)[slot.0 as usize]
            .take()
            .is_some()
        {
            self.free_slots.push(slot);
        }
    }

    pub fn apply(&mut self, header: &Header) {
        let mut cursor = self.begin(header.object.clone());
        self.apply_extents(&mut cursor, &header.extents);
    }

    /// Starts to apply an object in steps, for a caller that must not hold a lock for long.
    pub fn begin(&mut self, object: Object) -> Cursor {
        let objects = Arc::make_mut(&mut self.objects);
        let slot = self.free_slots.pop().unwrap_or_else(|| {
            objects.push(None);
            Slot(narrow(objects.len() - 1))
        });
        objects[slot.0 as usize] = Some(Arc::new(object));
        Cursor(u64::from(slot.0) << 32)
    }

    /// Applies the object's next extents.
    pub fn apply_extents(&mut self, cursor: &mut Cursor, extents: &[Extent]) {
        for extent in extents {
            let whole = Mapping {
                start: extent.start,
                sectors: extent.sectors,
                target: cursor.0,
            };
            match extent.change {
                Change::Zero => self.map.remove(whole.start..whole.end()),
                Change::Write => self.map.insert(whole),
                Change::Move { from, offset } => {
                    let stream = self.piece(whole).at.object.stream;
                    let unchanged: Vec<Mapping> = self
                        .pieces(whole.start..whole.end())
                        .filter(|piece| {
                            let Location { object, offset: at } = piece.at;
                            (object.stream, object.position.seq) == (stream, from)
                                && u64::from(at) == u64::from(offset) + (piece.start - whole.start)
                        })
                        .map(|piece| Mapping {
                            start: piece.start,
                            sectors: piece.sectors,
                            target: whole.target + (piece.start - whole.start),
                        })
                        .collect();
                    unchanged.into_iter().for_each(|part| self.map.insert(part));
                }
            }
            cursor.0 += extent.data_sectors();
        }
    }
}

/// How far [`Layout::apply_extents`] has come through an object's data.
pub struct Cursor(u64);
