//! A saved state: an image that also holds the memory and devices of the VM that had it as its disk.
//!
//! The stream has two checkpoints. The first is the disk, and is all that a clone sees. The second
//! adds, beyond the disk's end, the guest's memory and then QEMU's migration stream.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::record::ImageRecord;
use super::{FRAME_BYTES, Name, NameError, Position, StreamId};

const SUFFIX: &str = ".saved";

/// The name of the image that holds an image's saved state.
pub fn state_name(image: &Name) -> Result<Name, NameError> {
    format!("{image}{SUFFIX}").parse()
}

pub fn is_state_name(name: &Name) -> bool {
    name.as_str().ends_with(SUFFIX)
}

/// Where the memory starts in the stream of a disk of this size.
pub fn memory_offset(disk_size: u64) -> u64 {
    disk_size.next_multiple_of(FRAME_BYTES as u64)
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SavedState {
    /// Where the second checkpoint is.
    pub position: Position,
    /// What the memory and the devices take in the store.
    pub stored_bytes: u64,
    pub vm: SavedVm,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SavedVm {
    pub memory_bytes: u64,
    pub device_bytes: u64,
    /// QEMU's arguments, with their placeholders.
    pub args: Vec<String>,
    pub machine: Machine,
}

/// What QEMU made of its arguments on one host.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Machine {
    /// QEMU's major and minor version.
    pub qemu: (u64, u64),
    /// With its version, as in `pc-q35-10.0`.
    pub machine_type: String,
    pub kvm: bool,
    /// The vendor, family and model that the guest sees.
    pub cpu: String,
    /// A checksum of the CPU features that the guest sees.
    pub cpu_features: u64,
}

/// A saved state's memory and devices, as one range of a stream.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct MemoryImage {
    pub stream: StreamId,
    pub checkpoint: Position,
    pub bytes: Range<u64>,
}

impl SavedVm {
    pub fn total_bytes(&self) -> u64 {
        self.memory_bytes.saturating_add(self.device_bytes)
    }
}

impl ImageRecord {
    /// `None` unless it is a saved state.
    pub fn memory_image(&self) -> Option<MemoryImage> {
        let (saved, start) = (self.saved.as_ref()?, memory_offset(self.size));
        Some(MemoryImage {
            stream: self.id,
            checkpoint: saved.position,
            bytes: start..start.saturating_add(saved.vm.total_bytes()),
        })
    }

    /// Whether it is a saved state of this very image, and not of an earlier one of that name.
    pub fn is_saved_from(&self, image: &Self) -> bool {
        self.saved.is_some() && (self.parent.as_ref()).is_some_and(|parent| parent.id == image.id)
    }
}
