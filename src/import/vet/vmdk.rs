//! VMDK, after VMware's "Virtual Disk Format 5.0". Offsets and sizes in it count sectors.

use super::{Error, External, Image, Result, le, sound};
use crate::format::SECTOR_BYTES as SECTOR;
use crate::import::detect::VMDK_SPARSE_MAGIC;

/// In place of the directory's offset: a footer near the end of the file has it.
const DIRECTORY_AT_END: u64 = u64::MAX;
const COMPRESSED: u64 = 1 << 16;
/// The entry of a table or grain that reads as zeros. Zero is that of one that is absent.
const ZEROED: u64 = 1;
const GRAIN_MARKER_BYTES: u64 = 12;

pub fn vet(image: &Image) -> Result<Option<External>> {
    if image.read("its header", 0, 4)? != VMDK_SPARSE_MAGIC {
        return Ok(Some(External::Extents));
    }
    let mut header = image.read("its header", 0, SECTOR)?;
    // A header with no capacity only wraps a descriptor, whose extents QEMU would open.
    if le(&header[12..20]) == 0 {
        return Ok(Some(External::Extents));
    }
    if le(&header[56..64]) == DIRECTORY_AT_END {
        header = image.read_back("its footer", 2 * SECTOR, SECTOR)?;
        if !header.starts_with(VMDK_SPARSE_MAGIC) {
            return Err(Error::CutOff("it does not end in a VMDK footer".into()));
        }
    }
    let bytes = |field: &[u8]| le(field).saturating_mul(SECTOR);
    let (size, grain) = (bytes(&header[12..20]), bytes(&header[20..28]));
    let entries = le(&header[44..48]);
    sound(grain > 0 && entries > 0, "its grain size is invalid")?;

    let tables = size.div_ceil(grain.saturating_mul(entries));
    let directory = image.read("its grain directory", bytes(&header[56..64]), 4 * tables)?;
    // The place in the file and the number of the grain that is stored last.
    let mut last = (0, 0);
    for (walked, (index, offset)) in stored(&directory).enumerate() {
        let table = image.read("a grain table", offset, 4 * entries)?;
        image.require_room_for(walked, 4 * entries)?;
        let grains = stored(&table).map(|(slot, offset)| (offset, index * entries + slot));
        last = grains.fold(last, Ord::max);
    }
    let (offset, number) = last;
    if offset == 0 {
        return Ok(None);
    }
    let length = match le(&header[8..12]) & COMPRESSED {
        0 => grain.min(size.saturating_sub(number.saturating_mul(grain))),
        _ => GRAIN_MARKER_BYTES + le(&image.read("its data", offset, GRAIN_MARKER_BYTES)?[8..]),
    };
    image.require("its data", offset, length).map(|()| None)
}

/// Whether a sparse file describes its disk itself. An extent has no room for that, or leaves it blank.
pub fn has_descriptor(image: &Image) -> Result<bool> {
    let offset = le(&image.read("its header", 28, 8)?).saturating_mul(SECTOR);
    Ok(offset != 0 && image.read("its descriptor", offset, 1)? != [0])
}

/// The index and byte offset of each entry that points into the file.
fn stored(table: &[u8]) -> impl Iterator<Item = (u64, u64)> {
    let entries = (0..).zip(table.chunks_exact(4).map(le));
    entries.filter_map(|(index, sector)| (sector > ZEROED).then_some((index, sector * SECTOR)))
}
