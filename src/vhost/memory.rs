//! The guest's memory, as the front end shares it.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use nix::sys::statfs::{HUGETLBFS_MAGIC, fstatfs};
use vhost::vhost_user::message::VhostUserMemoryRegion;
use vm_memory::{
    FileOffset, GuestAddress, GuestMemoryBackend, GuestMemoryMmap, GuestRegionMmap, MmapRegion,
};

use crate::format::cast::to_usize;
use crate::uring::sigbus::{Faults, Watch};

/// As many as KVM has slots for a guest.
pub const MAX_REGIONS: usize = 509;

#[derive(Default)]
pub struct Memory {
    /// Declared first, so that each watch ends before its mapping.
    regions: Vec<(VhostUserMemoryRegion, Watch)>,
    mapped: GuestMemoryMmap,
    faults: Faults,
}

impl Memory {
    /// They count for the whole connection.
    pub fn faults(&self) -> &Faults {
        &self.faults
    }

    pub fn clear(&mut self) {
        self.regions.clear();
        self.mapped = GuestMemoryMmap::default();
    }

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
        let (start, length) = (mapping.as_ptr(), mapping.size());
        let placed = GuestRegionMmap::new(mapping, GuestAddress(region.guest_phys_addr))
            .ok_or_else(|| io::Error::other("a memory region ends past the last address"))?;
        let grown = self.mapped.insert_region(Arc::new(placed));
        let grown = grown.map_err(io::Error::other)?;
        // SAFETY: it is a whole mapping of guest memory, and every removal drops the watch first.
        let watch = unsafe { self.faults.watch(start, length) }?;
        self.regions.push((*region, watch));
        self.mapped = grown;
        Ok(())
    }

    pub fn remove(&mut self, region: &VhostUserMemoryRegion) -> io::Result<()> {
        let start = region.guest_phys_addr;
        let shrunk = self
            .mapped
            .remove_region(GuestAddress(start), region.memory_size);
        let shrunk = shrunk.map_err(io::Error::other)?.0;
        self.regions
            .retain(|(kept, _)| { kept.guest_phys_addr } != start);
        self.mapped = shrunk;
        Ok(())
    }

    /// Tells this guest from others: the device and inode of the file that has its lowest memory.
    pub fn file_id(&self) -> u64 {
        let lowest = self.mapped.iter().next();
        let file = lowest.and_then(|region| region.file_offset()?.file().metadata().ok());
        file.map_or(0, |file| file.dev().rotate_left(32) ^ file.ino())
    }

    /// The guest's address for an address in the front end's process.
    pub fn translate(&self, address: u64) -> Option<GuestAddress> {
        self.regions.iter().find_map(|(region, _)| {
            let offset = address.checked_sub(region.user_addr)?;
            (offset < region.memory_size).then(|| GuestAddress(region.guest_phys_addr + offset))
        })
    }
}

/// Memory other than the guest's that may be shared with the front end. Access it only atomically.
pub struct Mapping {
    /// Declared first, so that it ends before the mapping.
    _watch: Option<Watch>,
    memory: MmapRegion,
}

impl Mapping {
    pub fn shared(file: File, offset: u64, length: u64, faults: &Faults) -> io::Result<Self> {
        let memory = map_shared(file, offset, length)?;
        // SAFETY: it is a whole mapping that holds only atomics, and the watch is dropped first.
        let _watch = Some(unsafe { faults.watch(memory.as_ptr(), memory.size()) }?);
        Ok(Self { _watch, memory })
    }

    pub fn private(length: usize) -> io::Result<Self> {
        let memory = MmapRegion::new(length).map_err(io::Error::other)?;
        Ok(Self {
            _watch: None,
            memory,
        })
    }

    pub fn as_ptr(&self) -> *mut u8 {
        self.memory.as_ptr()
    }

    pub fn size(&self) -> usize {
        self.memory.size()
    }
}

/// Maps part of a file. [`Faults`] must watch the mapping before anything touches it.
fn map_shared(file: File, offset: u64, length: u64) -> io::Result<MmapRegion> {
    let metadata = file.metadata()?;
    if metadata.is_file() && offset.saturating_add(length) > metadata.len() {
        return Err(io::Error::other("shared memory is longer than its file"));
    }
    // Part of a huge page can be neither replaced after a fault nor unmapped.
    let system = fstatfs(&file)?;
    let page = u64::try_from(system.block_size()).map_err(io::Error::other)?;
    if system.filesystem_type() == HUGETLBFS_MAGIC && !length.is_multiple_of(page) {
        return Err(io::Error::other("shared memory ends within a huge page"));
    }
    MmapRegion::from_file(FileOffset::new(file, offset), to_usize(length)).map_err(io::Error::other)
}
