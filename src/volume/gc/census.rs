//! Which of a volume's own objects to empty, and when. It is pure.
//!
//! For garbage the choice is greedy: the least-used objects go first, once the volume's are under
//! 70% in use, until they are 75% in use. For small objects it keeps the copying low: a merge
//! either makes an object that is never merged again, or one 16 times as large as each of its parts.

use std::collections::{BTreeMap, BTreeSet};

use super::plan::sectors;
use crate::format::object::Object;
use crate::format::{Layout, StreamId};

const START_BELOW: f64 = 0.70;
const STOP_AT: f64 = 0.75;
/// An object of this size takes about twice the requests to read that a full one does, byte for byte.
const SMALL_BYTES: u64 = 1 << 20;
/// A merge saves too few requests with fewer objects than this.
const LEAST_MERGED: usize = 8;
/// With this many small objects, a merge waits no longer for more data.
const MANY_SMALL: usize = 512;
/// The most objects that one merge reads.
const MOST_MERGED: usize = 2048;
const GROWTH: u64 = 16;

/// Objects, by their tags.
pub type Tags = BTreeSet<u128>;

/// One object's sectors.
#[derive(Debug, Clone, Copy)]
struct Count {
    tag: u128,
    size: u64,
    /// Those that the disk maps to.
    live: u64,
    /// Those that a snapshot or a clone maps to. They include the live ones, unless there are none.
    kept: u64,
}

impl Count {
    fn used(&self) -> u64 {
        self.live.max(self.kept)
    }

    /// Copying from a kept object frees nothing until its snapshots go, and until then the copy
    /// takes space too. That is worth it only if the snapshots themselves use little of the object.
    fn may_collect(&self) -> bool {
        self.live > 0 && self.kept * 2 < self.size
    }
}

/// The sectors in the objects that no snapshot keeps.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Usage {
    pub live: u64,
    pub total: u64,
    /// In objects with nothing live, which only wait for a checkpoint. They are not in `total`.
    pub dead: u64,
}

/// It refers to no object, so it does not hold back a delete.
pub struct Census {
    objects: Vec<Count>,
    /// The sectors in a full object.
    room: u64,
}

impl Census {
    /// `kept` gives the most sectors of an object that any snapshot maps to.
    pub fn take(
        layout: &Layout,
        stream: StreamId,
        damaged: &Tags,
        kept: impl Fn(&Object) -> u64,
        room: u64,
    ) -> Self {
        let objects = (layout.usage())
            .filter(|(_, object, _)| object.stream == stream && !damaged.contains(&object.tag))
            .map(|(_, object, live)| Count {
                tag: object.tag,
                size: object.sectors.into(),
                live,
                kept: kept(object),
            });
        Self {
            objects: objects.collect(),
            room,
        }
    }

    pub fn objects(&self) -> usize {
        self.objects.len()
    }

    /// In all the objects.
    pub fn sectors(&self) -> u64 {
        self.objects.iter().map(|object| object.size).sum()
    }

    pub fn usage(&self) -> Usage {
        let mut usage = Usage::default();
        for object in self.objects.iter().filter(|object| object.kept == 0) {
            match object.live {
                0 => usage.dead += object.size,
                _ => usage.total += object.size,
            }
            usage.live += object.live;
        }
        usage
    }

    /// The objects that no snapshot keeps.
    pub fn unkept(&self) -> Tags {
        let unkept = self.objects.iter().filter(|object| object.kept == 0);
        unkept.map(|object| object.tag).collect()
    }

    fn collectable(&self) -> impl Iterator<Item = &Count> {
        self.objects.iter().filter(|object| object.may_collect())
    }

    /// The sectors that are in use in the collectable objects, and all their sectors.
    fn used_of_total(&self) -> (u64, u64) {
        let add = |(used, total), object: &Count| (used + object.used(), total + object.size);
        self.collectable().fold((0, 0), add)
    }

    /// Whether the daemon should start to collect. It leaves a full object's worth of garbage alone,
    /// or as little as an eighth of that if there is less data than garbage.
    pub fn has_much_garbage(&self) -> bool {
        let (used, total) = self.used_of_total();
        is_below(used, total, START_BELOW) && total - used >= used.clamp(self.room / 8, self.room)
    }

    /// The sectors of garbage that may be added before the collector must go first. The limit is twice
    /// the data in use, or half of it while the store is `short_of_room`. At either limit the volume
    /// [has much garbage](Self::has_much_garbage).
    pub fn room_for_garbage(&self, short_of_room: bool) -> u64 {
        let (used, total) = self.used_of_total();
        let limit = if short_of_room {
            (used / 2).max(self.room)
        } else {
            (used * 2).max(self.room * 4)
        };
        limit.saturating_sub(total - used)
    }

    /// The emptiest objects whose live data fills one new one. None once 75% is in use.
    pub fn emptiest(&self) -> Tags {
        let mut candidates: Vec<&Count> = self.collectable().collect();
        candidates.sort_by(|a, b| (a.used() * b.size).cmp(&(b.used() * a.size)));
        let (mut used, mut total) = self.used_of_total();
        let (mut victims, mut moving) = (Tags::new(), 0);
        for object in candidates {
            let full = moving > 0 && moving + object.live > self.room;
            if full || !is_below(used, total, STOP_AT) {
                break;
            }
            victims.insert(object.tag);
            moving += object.live;
            used -= object.used() - object.live;
            total -= object.size - object.live;
        }
        victims
    }

    /// The small objects that are due to be merged, with the live sectors of each. While more are
    /// coming, they wait until one copy is enough to be done with them. `settled` means that none are.
    fn small(&self, settled: bool) -> Vec<(u64, u128)> {
        let small = sectors(SMALL_BYTES).min(self.room / 4);
        let mut objects: Vec<(u64, u128)> = (self.objects.iter())
            .filter(|object| object.live > 0 && object.size < small)
            .map(|object| (object.live, object.tag))
            .collect();
        let mut live: u64 = objects.iter().map(|(live, _)| live).sum();
        let eager = settled || objects.len() >= MANY_SMALL;
        if objects.len() < LEAST_MERGED || (!eager && live < 4 * small) {
            return Vec::new();
        }
        if live < small {
            objects.sort_unstable();
            while let Some((largest, _)) = objects.pop_if(|(largest, _)| *largest * GROWTH > live) {
                live -= largest;
            }
        }
        objects
    }

    pub fn has_small_objects(&self, settled: bool) -> bool {
        !self.small(settled).is_empty()
    }

    /// The small objects that are due, from the start of the disk on, as far as one new object goes.
    pub fn first_small(&self, layout: &Layout, settled: bool) -> Tags {
        let due = self.small(settled).into_iter();
        let mut due: BTreeMap<_, _> = due.map(|(live, tag)| (tag, live)).collect();
        let (mut victims, mut moving) = (Tags::new(), 0);
        for tag in layout.all_pieces().map(|piece| piece.at.object.tag) {
            if due.is_empty() || victims.len() == MOST_MERGED {
                break;
            }
            if let Some(live) = due.remove(&tag) {
                moving += live;
                if moving > self.room {
                    break;
                }
                victims.insert(tag);
            }
        }
        victims
    }
}

fn is_below(used: u64, total: u64, fraction: f64) -> bool {
    (used as f64) < total as f64 * fraction
}
