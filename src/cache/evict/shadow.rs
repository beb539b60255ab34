//! A cache of keys with no data, for trying out an eviction policy.

use hashbrown::HashMap;

use super::{Admission, Evictor, Hint, Policy};

#[derive(Debug)]
pub struct ShadowCache {
    pub(super) evictor: Evictor,
    slots: HashMap<u64, u32>,
    keys: Vec<u64>,
    capacity: usize,
}

impl ShadowCache {
    pub fn new(policy: Policy, capacity: usize) -> Self {
        Self {
            evictor: Evictor::new(policy, capacity),
            slots: HashMap::new(),
            keys: Vec::new(),
            capacity,
        }
    }

    pub fn slot(&self, key: u64) -> Option<u32> {
        self.slots.get(&key).copied()
    }

    /// Gives `key` a slot, if it has none.
    pub fn admit(&mut self, key: u64, admission: Admission) -> u32 {
        if let Some(slot) = self.slot(key) {
            return slot;
        }
        let victim = (self.keys.len() >= self.capacity)
            .then(|| self.evictor.evict(|_| false))
            .flatten();
        let slot = victim.unwrap_or(self.keys.len() as u32);
        match self.keys.get_mut(slot as usize) {
            Some(held) => drop(self.slots.remove(&std::mem::replace(held, key))),
            None => self.keys.push(key),
        }
        self.slots.insert(key, slot);
        self.evictor.insert(slot, key, admission);
        slot
    }

    pub fn hint(&mut self, key: u64, hint: Hint) {
        if let Some(slot) = self.slot(key) {
            self.evictor.hint(slot, hint);
        }
    }

    pub fn memory(&self) -> usize {
        // A key, and the evictor's share of a slot.
        self.slots.allocation_size() + self.capacity * (8 + 16)
    }

    /// Says whether it was a hit.
    pub fn read(&mut self, key: u64) -> bool {
        let held = self.slot(key);
        let slot = held.unwrap_or_else(|| self.admit(key, Admission::Trial));
        self.evictor.touch(slot);
        held.is_some()
    }
}
