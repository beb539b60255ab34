//! What the disk may hold. It knows only what a guest could: what it sent, and what it was told.
//!
//! The guest writes in rounds. A round's writes are concurrent and do not overlap, and the next
//! round starts when all have completed. A prefix of the writes is therefore some whole rounds, and
//! any of the writes of the next.

use std::ops::Range;

use super::Check;

pub const SECTORS: usize = 512;
pub const SECTOR_BYTES: usize = 512;

/// For each sector, the stamp of the write that it holds, or 0 for zeros.
pub type Contents = Vec<u32>;

/// The strongest promise that has been made about a write.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Promise {
    None,
    Acknowledged,
    Flushed,
    Stored,
}

#[derive(Debug, Clone)]
pub struct Write {
    pub sectors: Range<usize>,
    pub stamp: u32,
    pub promise: Promise,
}

#[derive(Debug, Clone)]
pub struct History {
    base: Contents,
    pub rounds: Vec<Vec<Write>>,
    /// After all the rounds.
    pub current: Contents,
}

/// The bytes of a sector. Half of all writes compress well, and half not at all.
fn sector_bytes(stamp: u32, sector: usize) -> [u8; SECTOR_BYTES] {
    static NOISE: std::sync::LazyLock<Vec<u8>> = std::sync::LazyLock::new(|| {
        let mut noise = vec![0; (SECTORS + 1) * SECTOR_BYTES];
        fastrand::Rng::with_seed(1).fill(&mut noise);
        noise
    });
    let mut bytes = [0; SECTOR_BYTES];
    if stamp % 2 == 1 {
        let from = sector * SECTOR_BYTES + stamp as usize % SECTOR_BYTES;
        bytes.copy_from_slice(&NOISE[from..][..SECTOR_BYTES]);
    }
    if stamp != 0 {
        bytes[..4].copy_from_slice(&stamp.to_le_bytes());
        bytes[SECTOR_BYTES - 8..].copy_from_slice(&sector.to_le_bytes());
    }
    bytes
}

/// The bytes of one write.
pub fn bytes(stamp: u32, sectors: Range<usize>) -> Vec<u8> {
    let sectors: Vec<_> = sectors.map(|sector| sector_bytes(stamp, sector)).collect();
    sectors.into_flattened()
}

/// The stamps of sectors that were read from `first` on.
pub fn stamps(first: usize, data: &[u8]) -> Check<Contents> {
    let stamp_of = |(bytes, sector): (&[u8], usize)| {
        let stamp = u32::from_le_bytes(*bytes.first_chunk().unwrap());
        let intact = bytes == sector_bytes(stamp, sector);
        intact
            .then_some(stamp)
            .ok_or_else(|| format!("sector {sector} holds bytes that nobody wrote there"))
    };
    data.chunks(SECTOR_BYTES)
        .zip(first..)
        .map(stamp_of)
        .collect()
}

/// The stamps of a whole disk, which may not have been grown to its full size yet.
pub fn whole_disk(data: &[u8]) -> Check<Contents> {
    let mut contents = stamps(0, data)?;
    contents.resize(SECTORS, 0);
    Ok(contents)
}

impl Write {
    fn is_in(&self, contents: &Contents) -> bool {
        contents[self.sectors.clone()]
            .iter()
            .all(|&stamp| stamp == self.stamp)
    }
}

impl History {
    pub fn new(base: Contents) -> Self {
        Self {
            current: base.clone(),
            base,
            rounds: Vec::new(),
        }
    }

    /// Adds a write to the last round.
    pub fn record(&mut self, sectors: Range<usize>, stamp: u32) {
        self.current[sectors.clone()].fill(stamp);
        let promise = Promise::None;
        self.rounds.last_mut().unwrap().push(Write {
            sectors,
            stamp,
            promise,
        });
    }

    pub fn promise(&mut self, rounds: usize, promise: Promise) {
        for write in self.rounds.iter_mut().take(rounds).flatten() {
            write.promise = write.promise.max(promise);
        }
    }

    /// The most whole rounds that `found` can hold, if it is a prefix of the writes at all.
    pub fn prefix(&self, found: &Contents) -> Option<usize> {
        let (mut state, mut longest) = (self.base.clone(), None);
        for (whole, round) in self.rounds.iter().enumerate() {
            for write in round.iter().filter(|write| write.is_in(found)) {
                state[write.sectors.clone()].fill(write.stamp);
            }
            if state == *found {
                longest = Some(whole);
            }
            round
                .iter()
                .for_each(|write| state[write.sectors.clone()].fill(write.stamp));
        }
        if state == *found {
            Some(self.rounds.len())
        } else {
            longest
        }
    }

    /// Checks that `found` is a prefix with every write that has at least this promise, and forgets
    /// the writes after it. Returns the whole rounds that are left.
    pub fn recover(&mut self, found: Contents, kept: Promise) -> Check<usize> {
        let whole = self
            .prefix(&found)
            .ok_or("the disk is not a prefix of the writes")?;
        let mut later = self.rounds.split_off(whole);
        if let Some(partial) = later.first_mut() {
            self.rounds.push(
                partial
                    .extract_if(.., |write| write.is_in(&found))
                    .collect(),
            );
        }
        if let Some(lost) = later.iter().flatten().find(|write| write.promise >= kept) {
            return Err(format!("lost {lost:?}"));
        }
        self.current = found;
        Ok(whole)
    }
}

#[test]
fn the_model_refuses_reordered_torn_and_lost_writes() {
    let disk = |start: &[u32]| [start, &vec![0; SECTORS - start.len()]].concat();
    let mut history = History::new(disk(&[]));
    for (sectors, stamp) in [(0..2, 1), (2..3, 2)] {
        history.rounds.push(Vec::new());
        history.record(sectors, stamp);
    }
    history.promise(1, Promise::Flushed);
    assert_eq!(history.prefix(&disk(&[1, 1, 0])), Some(1));
    assert_eq!(history.prefix(&disk(&[0, 0, 2])), None);
    assert_eq!(history.prefix(&disk(&[1, 0, 0])), None);
    assert!(
        history
            .clone()
            .recover(disk(&[]), Promise::Flushed)
            .is_err()
    );
    assert_eq!(history.recover(disk(&[]), Promise::Stored), Ok(0));
}
