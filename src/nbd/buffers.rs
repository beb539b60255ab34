//! The memory for one connection's data. It is page-aligned, as direct I/O needs, and is reused, so
//! steady I/O maps nothing.

use memmap2::MmapMut;

use super::wire::reply::Failure;

const SMALLEST_BYTES: usize = 4096;

/// Its length is a power of two. It may hold an earlier request's data, but no other connection's.
pub type Buffer = MmapMut;

pub struct Buffers {
    /// With this much lent, nothing new is started. One request can take it beyond that.
    budget_bytes: usize,
    /// By the logarithm of their length. The last to come back is the first to go out.
    spare: [Vec<Buffer>; 32],
    spare_bytes: usize,
    lent_bytes: usize,
}

impl Buffers {
    pub fn new(budget_bytes: usize) -> Self {
        Self {
            budget_bytes,
            spare: Default::default(),
            spare_bytes: 0,
            lent_bytes: 0,
        }
    }

    pub fn has_room(&self) -> bool {
        self.lent_bytes < self.budget_bytes
    }

    pub fn take(&mut self, at_least: usize) -> Result<Buffer, Failure> {
        let length = at_least.max(SMALLEST_BYTES).next_power_of_two();
        let buffer = match self.spare[length.ilog2() as usize].pop() {
            Some(buffer) => {
                self.spare_bytes -= length;
                buffer
            }
            None => {
                if self.lent_bytes + self.spare_bytes + length > 2 * self.budget_bytes {
                    self.free_spares();
                }
                MmapMut::map_anon(length).map_err(|_| Failure::NoMemory)?
            }
        };
        self.lent_bytes += length;
        Ok(buffer)
    }

    pub fn give_back(&mut self, buffer: Buffer) {
        self.lent_bytes -= buffer.len();
        self.spare_bytes += buffer.len();
        self.spare[buffer.len().ilog2() as usize].push(buffer);
    }

    pub fn has_spares(&self) -> bool {
        self.spare_bytes > 0
    }

    pub fn free_spares(&mut self) {
        self.spare.iter_mut().for_each(Vec::clear);
        self.spare_bytes = 0;
    }
}
