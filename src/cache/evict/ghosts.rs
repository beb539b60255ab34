//! What S3-FIFO remembers of the frames that it has dropped: two bytes each.
//!
//! Each bucket is a tiny FIFO of fingerprints, so a ghost lasts for about as many evictions as the table has entries.
//! A rare false match only promotes a frame early.

const WAYS: usize = 4;
const VACANT: u16 = 0;

#[derive(Debug, Default)]
pub struct Ghosts {
    buckets: Vec<[u16; WAYS]>,
}

impl Ghosts {
    /// Remembers `tag`. The table is sized on first use, and again if the cache has doubled since.
    pub fn add(&mut self, tag: u32, slots_in_use: usize) {
        let wanted = (slots_in_use / WAYS).max(1);
        if wanted >= self.buckets.len() * 2 {
            self.buckets = vec![[VACANT; WAYS]; wanted];
        }
        if let Some(bucket) = self.bucket(tag) {
            bucket.rotate_right(1);
            bucket[0] = fingerprint(tag);
        }
    }

    /// Forgets `tag`, and says whether it was there.
    pub fn take(&mut self, tag: u32) -> bool {
        let Some(bucket) = self.bucket(tag) else {
            return false;
        };
        let Some(way) = bucket.iter().position(|&held| held == fingerprint(tag)) else {
            return false;
        };
        bucket[way] = VACANT;
        bucket[way..].rotate_left(1);
        true
    }

    #[cfg(test)]
    pub fn memory(&self) -> usize {
        size_of_val(self.buckets.as_slice())
    }

    fn bucket(&mut self, tag: u32) -> Option<&mut [u16; WAYS]> {
        // The high bits choose the bucket, which leaves the low ones for the fingerprint.
        let index = (u64::from(tag) * self.buckets.len() as u64) >> 32;
        self.buckets.get_mut(index as usize)
    }
}

fn fingerprint(tag: u32) -> u16 {
    (tag as u16).max(VACANT + 1)
}
