//! Giving disk space back, when a write log cannot do without it.

use super::Cache;
use super::index::data_offset;
use crate::format::FRAME_BYTES;

impl Cache {
    /// Evicts about `bytes` of frames, and returns the blocks of every unused slot to the file
    /// system. False if there was nothing to give. It blocks.
    pub fn shed(&self, bytes: u64) -> bool {
        self.free_retired();
        let frames = bytes.div_ceil(FRAME_BYTES as u64);
        let (evicted, mut slots) = self.updated_space().take_unused(&self.index, frames);
        for &slot in &evicted {
            // At worst the frame fails its check after a restart.
            let _ = self.files.clear_label(slot);
        }
        slots.extend(evicted);
        slots.sort_unstable();
        let punch = |run: &[u32]| {
            let range = data_offset(run[0])..data_offset(run[run.len() - 1] + 1);
            self.files.frames.punch(range)
        };
        let punched = slots.chunk_by(|a, b| a + 1 == *b).try_for_each(punch);
        let mut space = self.space.lock();
        slots.iter().for_each(|&slot| space.release(slot));
        punched.is_ok() && !slots.is_empty()
    }
}
