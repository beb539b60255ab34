//! VHDX, after Microsoft's [MS-VHDX]. qemu-img maps all of such a disk as data, so the walk that
//! finds its blocks whole also notes where they are.

use super::{DataRanges, Error, Image, Result, le, sound};
use crate::format::MAX_DISK_BYTES;

const REGION_TABLE_OFFSET: u64 = 192 << 10;
const TABLE_BYTES: u64 = 64 << 10;
const ENTRY_BYTES: usize = 32;

// GUIDs, each by its first field, which is enough to tell the standard ones apart.
const BLOCK_TABLE_REGION: u64 = 0x2dc2_7766;
const METADATA_REGION: u64 = 0x8b7c_a206;
const FILE_PARAMETERS: u64 = 0xcaa1_6737;
const DISK_SIZE: u64 = 0x2fa5_4224;
const LOGICAL_SECTOR_SIZE: u64 = 0x8141_bf1d;

const HAS_PARENT: u64 = 1 << 1;
const STATE_MASK: u64 = 7;
/// This state and the one above it have a block in the file.
const FULLY_PRESENT: u64 = 6;
const OFFSET_MASK: u64 = !0xf_ffff;
/// After the blocks of this many sectors, the table has an entry for their bitmap.
const SECTORS_PER_CHUNK: u64 = 1 << 23;

pub fn vet(image: &Image) -> Result<DataRanges> {
    let regions = image.read("its region table", REGION_TABLE_OFFSET, TABLE_BYTES)?;
    let region = |id| Ok::<_, Error>(le(&entry(&regions[16..], id)?[16..24]));
    let metadata = region(METADATA_REGION)?;
    let items = image.read("its metadata", metadata, TABLE_BYTES)?;
    let item = |id, bytes| {
        let offset = metadata + le(&entry(&items[ENTRY_BYTES..], id)?[16..20]);
        image.read("its metadata", offset, bytes)
    };
    let parameters = item(FILE_PARAMETERS, 8)?;
    if le(&parameters[4..]) & HAS_PARENT != 0 {
        return Err(Error::Differencing);
    }
    let (block, size) = (le(&parameters[..4]), le(&item(DISK_SIZE, 8)?));
    let sector = le(&item(LOGICAL_SECTOR_SIZE, 4)?);
    let valid = block.is_power_of_two() && (1 << 20..=256 << 20).contains(&block);
    sound(
        valid && matches!(sector, 512 | 4096),
        "its block size is invalid",
    )?;
    if size > MAX_DISK_BYTES {
        return Err(Error::NotADisk("larger than the limit of 16 TiB".into()));
    }

    let (table, mut data) = (region(BLOCK_TABLE_REGION)?, DataRanges::new(size));
    let chunk_bytes = SECTORS_PER_CHUNK * sector;
    for chunk in 0..size.div_ceil(chunk_bytes) {
        let first = chunk * chunk_bytes;
        let blocks = (size - first).min(chunk_bytes).div_ceil(block);
        let offset = table.saturating_add(8 * chunk * (chunk_bytes / block + 1));
        let entries = image.read("its block table", offset, 8 * blocks)?;
        for (start, entry) in (first..)
            .step_by(block as usize)
            .zip(entries.chunks_exact(8))
        {
            if le(entry) & STATE_MASK >= FULLY_PRESENT {
                image.require("its data", le(entry) & OFFSET_MASK, block.min(size - start))?;
                data.add(start..start + block);
            }
        }
    }
    Ok(data)
}

fn entry(table: &[u8], id: u64) -> Result<&[u8]> {
    let found = table
        .chunks_exact(ENTRY_BYTES)
        .find(|entry| le(&entry[..4]) == id);
    found.ok_or_else(|| Error::Damaged("a required entry is missing from its tables".into()))
}
