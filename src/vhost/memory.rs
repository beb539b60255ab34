//! The guest's memory, as the front end shares it.

use std::fs::File;
use std::io;
use std::sync::Arc;

use vhost::vhost_user::message::VhostUserMemoryRegion;
use vm_memory::{FileOffset, GuestAddress, GuestMemoryMmap, GuestRegionMmap, MmapRegion};

use crate::format::cast::to_usize;

/// As many as KVM has slots for a guest.
pub const MAX_REGIONS: usize = 509;

#[derive(Default)]
pub struct Memory {
    mapped: GuestMemoryMmap,
    regions: Vec<VhostUserMemoryRegion>,
}

impl Memory {
    /// A clone of this keeps every region mapped.
    pub fn mapped(&self) -> &GuestMemoryMmap {
        &self.mapped
    }

    pub fn add(&mut self, region: &VhostUserMemoryRegion, file: File) -> io::Result<()> {
        if self.regions.len() == MAX_REGIONS {
            return Err(io::Error::other("the guest has too many memory regions"));
        }
        let mapping = map_shared(file, region.mmap_offset, region.memory_size)?;
        // SAFETY: the range is one whole mapping, and the advice changes none of its contents.
        // It keeps the guest's secrets out of our core dumps, and failing is harmless.
        unsafe { libc::madvise(mapping.as_ptr().cast(), mapping.size(), libc::MADV_DONTDUMP) };
        let placed = GuestRegionMmap::new(mapping, GuestAddress(region.guest_phys_addr))
            .ok_or_else(|| io::Error::other("a memory region ends past the last address"))?;
        let grown = self.mapped.insert_region(Arc::new(placed));
        self.mapped = grown.map_err(io::Error::other)?;
        self.regions.push(*region);
        Ok(())
    }

    pub fn remove(&mut self, region: &VhostUserMemoryRegion) -> io::Result<()> {
        let start = region.guest_phys_addr;
        let shrunk = self
            .mapped
            .remove_region(GuestAddress(start), region.memory_size);
        self.mapped = shrunk.map_err(io::Error::other)?.0;
        self.regions
            .retain(|kept| { kept.guest_phys_addr } != start);
        Ok(())
    }

    /// The guest's address for an address in the front end's process.
    pub fn translate(&self, address: u64) -> Option<GuestAddress> {
        self.regions.iter().find_map(|region| {
            let offset = address.checked_sub(region.user_addr)?;
            (offset < region.memory_size).then(|| GuestAddress(region.guest_phys_addr + offset))
        })
    }
}

/// Maps part of a file. Touching a page past a file's end would kill the daemon, so that is refused.
pub fn map_shared(file: File, offset: u64, length: u64) -> io::Result<MmapRegion> {
    let metadata = file.metadata()?;
    if metadata.is_file() && offset.saturating_add(length) > metadata.len() {
        return Err(io::Error::other("shared memory is longer than its file"));
    }
    MmapRegion::from_file(FileOffset::new(file, offset), to_usize(length)).map_err(io::Error::other)
}
