//! What is known of one image's launches: sequences, and bursts that have been seen only once.
//!
//! A burst that a sequence covers changes nothing. Any other is kept as a candidate, and when a second one like it
//! comes, what the two have in common becomes a sequence. So a sequence that misses too much stays in use until it has
//! been learned again, and one disturbed launch does it no harm.

use crate::format::launches::{Launch, Launches, MAX_LAUNCHES, MAX_TOTAL_FRAMES};

/// A shorter burst stalls too little to be worth learning.
pub const MIN_FRAMES: usize = 8;
/// A sequence is learned again when it lacks more than this share of a launch's frames, in percent.
const MAX_MISSED_PERCENT: usize = 10;

/// What a burst taught the library.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Learned {
    Nothing,
    Candidate,
    Sequence,
}

#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub launch: Launch,
    /// Positions in the launch, ordered by the frame that stands there.
    by_frame: Vec<u16>,
}

impl Entry {
    fn new(launch: Launch) -> Self {
        let mut by_frame: Vec<u16> = (0..launch.frames.len() as u16).collect();
        by_frame.sort_unstable_by_key(|&position| launch.frames[usize::from(position)]);
        Self { launch, by_frame }
    }

    pub fn position(&self, frame: u32) -> Option<usize> {
        let found = self.by_frame.binary_search_by_key(&frame, |&position| {
            self.launch.frames[usize::from(position)]
        });
        found.ok().map(|index| usize::from(self.by_frame[index]))
    }

    fn len(&self) -> usize {
        self.by_frame.len()
    }

    fn common(&self, frames: &[u32]) -> impl Iterator<Item = u32> {
        frames
            .iter()
            .copied()
            .filter(|&frame| self.position(frame).is_some())
    }
}

#[derive(Clone, Debug, Default)]
pub struct LaunchSet {
    /// Oldest first.
    entries: Vec<Entry>,
}

impl LaunchSet {
    pub fn from_stored(stored: Launches) -> Self {
        Self {
            entries: stored.0.into_iter().map(Entry::new).collect(),
        }
    }

    pub fn to_stored(&self) -> Launches {
        Launches(
            self.entries
                .iter()
                .map(|entry| entry.launch.clone())
                .collect(),
        )
    }

    pub fn sequence_count(&self) -> usize {
        self.sequences().count()
    }

    pub(super) fn sequences(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| entry.launch.confirmed)
    }

    /// Whether a burst is too short to learn, or a sequence already has nearly all of it.
    pub fn covers(&self, burst: &[u32]) -> bool {
        let needed = burst.len() * (100 - MAX_MISSED_PERCENT);
        burst.len() < MIN_FRAMES
            || self.sequences().any(|sequence| {
                let common = sequence.common(burst).count();
                // A small program deserves its own sequence, even if a large one reads all that it does.
                common * 100 >= needed && common * 2 >= sequence.len()
            })
    }

    /// Learns from a burst's distinct frames, in the order of their first reads.
    pub fn learn(&mut self, burst: &[u32]) -> Learned {
        if self.covers(burst) {
            return Learned::Nothing;
        }
        let candidates = self
            .entries
            .iter()
            .enumerate()
            .filter(|(_, entry)| !entry.launch.confirmed);
        let partner = candidates
            .map(|(index, entry)| (entry.common(burst).count(), index, entry.len()))
            .filter(|&(common, _, len)| common >= MIN_FRAMES && common * 2 >= len.min(burst.len()))
            .max();
        let Some((common, index, len)) = partner else {
            self.add(burst.to_vec(), false);
            return Learned::Candidate;
        };
        let frames: Vec<u32> = self.entries[index].common(burst).collect();
        // A side that is mostly something else may yet be a launch of its own.
        if common * 2 >= len {
            self.entries.remove(index);
        }
        self.entries.retain(|old| {
            !old.launch.confirmed || old.common(&frames).count() * 2 < old.len().max(common)
        });
        self.add(frames, true);
        if common * 2 < burst.len() {
            self.add(burst.to_vec(), false);
        }
        Learned::Sequence
    }

    /// Makes room at the expense of old candidates while they hold over a third of it, and then of old sequences.
    fn add(&mut self, frames: Vec<u32>, confirmed: bool) {
        self.entries.push(Entry::new(Launch { confirmed, frames }));
        while fullness(self.entries.iter()) > 1.0 {
            let candidates = self.entries.iter().filter(|entry| !entry.launch.confirmed);
            let drop_a_sequence = fullness(candidates) <= 1.0 / 3.0;
            let oldest = self
                .entries
                .iter()
                .position(|entry| entry.launch.confirmed == drop_a_sequence);
            self.entries.remove(oldest.unwrap_or(0));
        }
    }
}

/// The share of the library's tighter limit that these entries use.
fn fullness<'a>(entries: impl Iterator<Item = &'a Entry>) -> f32 {
    let (count, frames) = entries.fold((0, 0), |(count, frames), entry| {
        (count + 1, frames + entry.len())
    });
    (count as f32 / MAX_LAUNCHES as f32).max(frames as f32 / MAX_TOTAL_FRAMES as f32)
}
