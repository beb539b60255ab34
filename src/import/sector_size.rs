//! Finds the sector size that a disk's partition table was written for.
//!
//! A GPT's header is in the second sector, which tells. An MBR does not, so its partitions are
//! looked for at the places that each size would give them.

use std::collections::BTreeSet;

use parking_lot::Mutex;

use crate::format::device::SectorSize;
use crate::util::bytes::{has, le};

const PAGE_BYTES: usize = 4096;
/// More pages than can be read ahead of the disk's first frame.
const MAX_SIGNATURES: usize = 1 << 14;

/// What a partition starts with, and at which offset: ext, XFS, NTFS, exFAT, FAT, LVM, LUKS, MD RAID
/// and swap.
const SIGNATURES: [(usize, &[u8]); 10] = [
    (1080, b"\x53\xef"),
    (0, b"XFSB"),
    (3, b"NTFS    "),
    (3, b"EXFAT   "),
    (54, b"FAT1"),
    (82, b"FAT32"),
    (512, b"LABELONE"),
    (0, b"LUKS\xba\xbe"),
    (0, b"\xfc\x4e\x2b\xa9"),
    (4086, b"SWAPSPACE2"),
];

#[derive(Default)]
pub struct Detector(Mutex<Seen>);

#[derive(Default)]
struct Seen {
    table: Option<Table>,
    /// The offsets of pages that look like the start of a partition.
    signatures: BTreeSet<u64>,
}

enum Table {
    Gpt(SectorSize),
    /// The first sector and the length of each partition. A disk with no table has none.
    Mbr(Vec<(u64, u64)>),
}

impl Table {
    fn read(head: &[u8]) -> Self {
        for (offset, size) in [(512, SectorSize::Bytes512), (4096, SectorSize::Bytes4096)] {
            if has(head, offset, b"EFI PART") {
                return Self::Gpt(size);
            }
        }
        let entries = head.get(446..510).filter(|_| has(head, 510, b"\x55\xaa"));
        let used = entries.unwrap_or_default().chunks(16).filter(|e| e[4] != 0);
        Self::Mbr(used.map(|e| (le(&e[8..12]), le(&e[12..]))).collect())
    }

    fn may_start_partition_at(&self, offset: u64) -> bool {
        let starts_there = |&(first, _): &(u64, u64)| [first * 512, first * 4096].contains(&offset);
        matches!(self, Self::Mbr(partitions) if partitions.iter().any(starts_there))
    }
}

impl Detector {
    /// Takes the disk's frames, on any thread and in nearly their order.
    pub fn inspect(&self, offset: u64, frame: &[u8]) {
        if offset == 0 {
            self.0.lock().table = Some(Table::read(frame));
        }
        for (offset, page) in (offset..).step_by(PAGE_BYTES).zip(frame.chunks(PAGE_BYTES)) {
            if SIGNATURES.iter().any(|&(at, magic)| has(page, at, magic)) {
                let seen = &mut *self.0.lock();
                let wanted = match &seen.table {
                    Some(table) => table.may_start_partition_at(offset),
                    None => seen.signatures.len() < MAX_SIGNATURES,
                };
                seen.signatures.extend(wanted.then_some(offset));
            }
        }
    }

    /// It is 512 bytes unless the disk says otherwise.
    pub fn conclude(&self, disk_bytes: u64) -> SectorSize {
        let seen = self.0.lock();
        let partitions = match &seen.table {
            Some(Table::Gpt(size)) => return *size,
            Some(Table::Mbr(partitions)) => partitions.as_slice(),
            None => &[],
        };
        let finds_one = |sector: u64| {
            (partitions.iter()).any(|(first, _)| seen.signatures.contains(&(first * sector)))
        };
        let fits = |(first, length): &(u64, u64)| (first + length) * 4096 <= disk_bytes;
        match finds_one(4096) && !finds_one(512) && partitions.iter().all(fits) {
            true => SectorSize::Bytes4096,
            false => SectorSize::Bytes512,
        }
    }
}
