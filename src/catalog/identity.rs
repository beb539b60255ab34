//! What this process knows about the identity of its store. `open` has the layer that checks it.

use parking_lot::Mutex;

use crate::format::record::StoreRecord;

#[derive(Default)]
pub(super) struct Identity(Mutex<Knowledge>);

#[derive(Default)]
struct Knowledge {
    /// The first record that was read. No other is accepted afterwards.
    record: Option<StoreRecord>,
    /// While this is false, each request first reads the record again.
    is_confirmed: bool,
    mismatches: u64,
}

impl Identity {
    pub fn record(&self) -> Option<StoreRecord> {
        self.0.lock().record.clone()
    }

    pub fn is_confirmed(&self) -> bool {
        self.0.lock().is_confirmed
    }

    pub fn confirm(&self, record: StoreRecord) {
        let mut knowledge = self.0.lock();
        knowledge.record = Some(record);
        knowledge.is_confirmed = true;
    }

    /// Makes the next request fail as in an outage, unless the store is still the same one.
    pub fn doubt(&self) {
        self.0.lock().is_confirmed = false;
    }

    pub fn note_mismatch(&self) {
        self.0.lock().mismatches += 1;
    }

    /// How often another store, or none, has been found in this one's place.
    pub fn mismatches(&self) -> u64 {
        self.0.lock().mismatches
    }
}
