//! What the guest is told about its disk: the feature bits and the configuration space.
//!
//! A running guest keeps these across an upgrade, so a feature may be added but never withdrawn.

use std::mem::offset_of;

use vhost::vhost_user::VhostUserVirtioFeatures;
use vhost::vhost_user::message::VHOST_USER_CONFIG_OFFSET;
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_F_BLK_SIZE, VIRTIO_BLK_F_DISCARD, VIRTIO_BLK_F_FLUSH, VIRTIO_BLK_F_MQ,
    VIRTIO_BLK_F_RO, VIRTIO_BLK_F_SEG_MAX, VIRTIO_BLK_F_TOPOLOGY, VIRTIO_BLK_F_WRITE_ZEROES,
    virtio_blk_config,
};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};

use crate::format::SECTOR_BYTES;
use crate::format::cast::narrow;
use crate::format::device::SectorSize;

/// QEMU asks for a queue per vCPU, and fails if it is offered fewer. The messages that pass a
/// queue's descriptors have eight bits for its index.
pub const MAX_QUEUES: u16 = 256;
pub const MAX_QUEUE_SIZE: u16 = 1024;
/// With its header and status, a request then fits QEMU's default queue of 128.
const MAX_SEGMENTS: u32 = 126;
/// Any sector may be addressed, but whole pages are the cheapest.
const PAGE_BYTES: u64 = 4096;
/// Any length is accepted, but drivers turn this one into bytes in 32 bits, some of them signed.
/// Linux before 6.11 zeroes nothing, and reports success, if that overflows.
const MAX_ZERO_SECTORS: u32 = 1 << 21;
const _: () = assert!(MAX_ZERO_SECTORS as u64 * SECTOR_BYTES <= i32::MAX as u64);

/// A set of virtio feature bits.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Features(pub u64);

impl Features {
    /// The write cache cannot be switched: QEMU would not tell a restarted daemon its setting.
    pub fn offered(read_only: bool) -> Self {
        let always = [
            VIRTIO_F_VERSION_1,
            VIRTIO_RING_F_EVENT_IDX,
            VIRTIO_RING_F_INDIRECT_DESC,
            VIRTIO_BLK_F_SEG_MAX,
            VIRTIO_BLK_F_BLK_SIZE,
            VIRTIO_BLK_F_TOPOLOGY,
            VIRTIO_BLK_F_MQ,
            VIRTIO_BLK_F_FLUSH,
            VIRTIO_BLK_F_DISCARD,
            VIRTIO_BLK_F_WRITE_ZEROES,
        ];
        let bits = always
            .into_iter()
            .chain(read_only.then_some(VIRTIO_BLK_F_RO));
        let protocol =
            VhostUserVirtioFeatures::PROTOCOL_FEATURES | VhostUserVirtioFeatures::LOG_ALL;
        Self(bits.fold(protocol.bits(), |all, bit| all | 1 << bit))
    }

    pub fn event_index(self) -> bool {
        self.0 & 1 << VIRTIO_RING_F_EVENT_IDX != 0
    }

    /// Whether the front end wants to know which guest pages we write, as it does in a migration.
    pub fn logs_pages(self) -> bool {
        self.0 & VhostUserVirtioFeatures::LOG_ALL.bits() != 0
    }

    /// A driver that cannot flush, such as SeaBIOS, expects every write to be durable.
    pub fn write_through(self) -> bool {
        self.0 & 1 << VIRTIO_BLK_F_FLUSH == 0
    }

    /// Whether the front end enables each queue by a message of its own.
    pub fn explicit_enable(self) -> bool {
        self.0 & VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits() != 0
    }
}

/// Exactly `length` bytes of the configuration space of a disk of `size` bytes.
pub fn read_space(size: u64, sector: SectorSize, offset: usize, length: usize) -> Vec<u8> {
    // The topology is in logical blocks, and all else in 512-byte sectors.
    let blocks_in_page = PAGE_BYTES / sector.bytes();
    let mut space = [0; size_of::<virtio_blk_config>()];
    macro_rules! set {
        ($field:ident, $value:expr) => {
            let bytes = $value.to_le_bytes();
            space[offset_of!(virtio_blk_config, $field)..][..bytes.len()].copy_from_slice(&bytes);
        };
    }
    set!(capacity, size / SECTOR_BYTES);
    set!(seg_max, MAX_SEGMENTS);
    set!(blk_size, narrow::<_, u32>(sector.bytes()));
    set!(physical_block_exp, narrow::<_, u8>(blocks_in_page.ilog2()));
    set!(min_io_size, narrow::<_, u16>(blocks_in_page));
    set!(wce, 1u8);
    set!(num_queues, MAX_QUEUES);
    set!(max_discard_sectors, MAX_ZERO_SECTORS);
    set!(max_discard_seg, 1u32);
    set!(
        discard_sector_alignment,
        narrow::<_, u32>(PAGE_BYTES / SECTOR_BYTES)
    );
    set!(max_write_zeroes_sectors, MAX_ZERO_SECTORS);
    set!(max_write_zeroes_seg, 1u32);
    set!(write_zeroes_may_unmap, 1u8);
    let padded = space.into_iter().chain(std::iter::repeat(0));
    // Cloud Hypervisor before 2026 counts from where the space lies among virtio-mmio's registers.
    let offset = offset
        .checked_sub(VHOST_USER_CONFIG_OFFSET as usize)
        .unwrap_or(offset);
    padded.skip(offset).take(length).collect()
}
