//! A raw disk does not state its length, but a partition table, or an ext file system that fills
//! the disk, says how long it is at least.

use super::le;
use crate::format::SECTOR_BYTES;

const GPT_MAGIC: &[u8] = b"EFI PART";
const MBR_MAGIC: &[u8] = b"\x55\xaa";
const EXT_MAGIC: &[u8] = b"\x53\xef";
const PROTECTIVE: u8 = 0xee;

/// How long the raw disk that starts with `head` should be at least.
pub fn least_length(head: &[u8]) -> Option<u64> {
    let gpt = [512, 4096]
        .into_iter()
        .find_map(|sector| gpt_end(head, sector));
    gpt.or_else(|| mbr_end(head)).or_else(|| ext_end(head))
}

fn gpt_end(head: &[u8], sector: u64) -> Option<u64> {
    let header = head.get(sector as usize..)?.get(..92)?;
    let (count, entry_bytes) = (le(&header[80..84]), le(&header[84..88]));
    if !header.starts_with(GPT_MAGIC) || entry_bytes < 128 {
        return None;
    }
    let table = head.get(le(&header[72..80]).checked_mul(sector)? as usize..)?;
    let entries = table
        .chunks_exact(entry_bytes as usize)
        .take(count as usize);
    let used = entries.filter(|entry| entry[..16] != [0; 16]);
    used.map(|entry| le(&entry[40..48]).saturating_add(1).saturating_mul(sector))
        .max()
}

fn mbr_end(head: &[u8]) -> Option<u64> {
    let entries = head
        .get(446..512)?
        .strip_suffix(MBR_MAGIC)?
        .chunks_exact(16);
    // A file system's boot sector has the same magic, with code or text where the table would be.
    if entries.clone().any(|entry| !matches!(entry[0], 0 | 0x80)) {
        return None;
    }
    let used = entries.filter(|entry| !matches!(entry[4], 0 | PROTECTIVE));
    used.map(|entry| (le(&entry[8..12]) + le(&entry[12..16])) * SECTOR_BYTES)
        .max()
}

fn ext_end(head: &[u8]) -> Option<u64> {
    let superblock = head.get(1024..2048)?;
    let (blocks, log_block_kib) = (le(&superblock[4..8]), le(&superblock[24..28]));
    let valid = &superblock[56..58] == EXT_MAGIC && log_block_kib <= 6;
    valid.then(|| blocks << (10 + log_block_kib))
}
