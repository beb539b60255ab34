//! The free slots, handed out so that a run of frames lands in a run of slots.

pub struct FreeSlots {
    bits: Vec<u64>,
    count: u32,
    /// Where the next run starts. The slots just behind it are left to the runs already begun.
    cursor: u32,
}

impl FreeSlots {
    /// Room for `slots`, none of them free yet.
    pub fn none(slots: u32) -> Self {
        Self {
            bits: vec![0; slots.div_ceil(64) as usize],
            count: 0,
            cursor: 0,
        }
    }

    pub fn count(&self) -> u32 {
        self.count
    }

    pub fn add(&mut self, slot: u32) {
        self.bits[slot as usize / 64] |= 1 << (slot % 64);
        self.count += 1;
    }

    /// Makes the next run start no later than this.
    pub fn rewind(&mut self, slot: u32) {
        self.cursor = self.cursor.min(slot);
    }

    /// Takes the slot after `previous` if it is free. Otherwise starts a new run, and leaves a gap
    /// for the frames `following`. A gap that stays empty is used when the cursor comes round again.
    pub fn take(&mut self, previous: Option<u32>, following: u32) -> Option<u32> {
        let next = previous
            .map(|slot| slot + 1)
            .filter(|&slot| self.contains(slot));
        let slot = next.or_else(|| self.first_from(self.cursor))?;
        if next.is_none() || slot == self.cursor {
            self.cursor = slot + 1 + following;
        }
        self.remove(slot);
        Some(slot)
    }

    /// Takes a slot that is free.
    pub fn remove(&mut self, slot: u32) {
        self.bits[slot as usize / 64] &= !(1 << (slot % 64));
        self.count -= 1;
    }

    pub fn contains(&self, slot: u32) -> bool {
        let word = self.bits.get(slot as usize / 64);
        word.is_some_and(|word| word >> (slot % 64) & 1 == 1)
    }

    /// The first free slot at or after `start`, wrapping round.
    fn first_from(&self, start: u32) -> Option<u32> {
        if self.count == 0 {
            return None;
        }
        let first = (start as usize / 64).min(self.bits.len());
        let ahead = self
            .bits
            .get(first)
            .map(|word| (first, word & u64::MAX << (start % 64)));
        let others = (first + 1..self.bits.len()).chain(0..self.bits.len());
        ahead
            .into_iter()
            .chain(others.map(|at| (at, self.bits[at])))
            .find(|&(_, word)| word != 0)
            .map(|(at, word)| at as u32 * 64 + word.trailing_zeros())
    }
}
