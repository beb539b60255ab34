//! Notices a guest that flushes after every so many records, as a database does at each commit.
//!
//! The sync can then start while the guest is still hearing of its write. A wrong guess costs one
//! needless sync, and a flush never ends before a sync has covered it.

/// How often the same run of records must repeat before it is counted on.
const REPEATS: u32 = 4;

#[derive(Debug, Default)]
pub struct FlushPredictor {
    records: u32,
    /// The records between the last two flushes, and how many times in a row it was that many.
    usual: u32,
    repeats: u32,
}

impl FlushPredictor {
    pub fn appended(&mut self) {
        self.records = self.records.saturating_add(1);
    }

    pub fn flushed(&mut self) {
        match std::mem::take(&mut self.records) {
            0 => {}
            records if records == self.usual => self.repeats = self.repeats.saturating_add(1),
            records => (self.usual, self.repeats) = (records, 1),
        }
    }

    pub fn expects_flush(&self) -> bool {
        self.repeats >= REPEATS && self.records == self.usual
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Appends records and flushes, and says after which records a flush was expected.
    fn commit(predictor: &mut FlushPredictor, records: u32) -> Vec<u32> {
        let expected = (1..=records).filter(|_| {
            predictor.appended();
            predictor.expects_flush()
        });
        let expected = expected.collect();
        predictor.flushed();
        expected
    }

    #[test]
    fn a_rhythm_is_learned_and_a_change_costs_one_wrong_guess() {
        let mut predictor = FlushPredictor::default();
        assert!((0..REPEATS).all(|_| commit(&mut predictor, 2).is_empty()));
        assert_eq!(commit(&mut predictor, 2), [2]);
        assert_eq!(commit(&mut predictor, 100), [2]);
        assert!(commit(&mut predictor, 2).is_empty());
    }
}
