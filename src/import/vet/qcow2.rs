//! qcow2, after docs/interop/qcow2 in QEMU's source.

use std::io::{self, Read};

use super::{Error, External, Image, Result, be, sound};
use crate::format::SECTOR_BYTES;

const CORRUPT: u64 = 1 << 1;
const DATA_FILE: u64 = 1 << 2;
/// A compression type other than zlib, of which there is one.
const ZSTD: u64 = 1 << 3;
const EXTENDED_L2: u64 = 1 << 4;

const OFFSET_MASK: u64 = 0x00ff_ffff_ffff_fe00;
const COMPRESSED: u64 = 1 << 62;
const READS_AS_ZERO: u64 = 1;
const SUBCLUSTERS: u64 = 32;

struct Header {
    cluster_bits: u64,
    size: u64,
    features: u64,
}

/// How far into the file the clusters reach.
#[derive(Default)]
struct Reach {
    plain_end: u64,
    /// The start of the last compressed cluster, and the end of its last sector.
    compressed: (u64, u64),
}

pub fn vet(image: &Image) -> Result<Option<External>> {
    let bytes = image.read("its header", 0, 104)?;
    let header = Header {
        cluster_bits: be(&bytes[20..24]),
        size: be(&bytes[24..32]),
        features: if be(&bytes[4..8]) >= 3 {
            be(&bytes[72..80])
        } else {
            0
        },
    };
    if be(&bytes[32..36]) != 0 {
        return Err(Error::Encrypted);
    }
    sound(
        (9..=21).contains(&header.cluster_bits),
        "its cluster size is invalid",
    )?;
    sound(
        !header.has(CORRUPT),
        "QEMU has marked it corrupt; see qemu-img check",
    )?;
    // The last cluster of a file need not be written in full.
    image.require("its reference count table", be(&bytes[48..56]), 8)?;

    let l1 = image.read("its L1 table", be(&bytes[40..48]), 8 * be(&bytes[36..40]))?;
    let reach = header.walk(image, &l1)?;
    if header.has(DATA_FILE) {
        return Ok(Some(External::DataFile {
            needed: reach.plain_end,
        }));
    }
    image.require("its data", 0, reach.plain_end)?;
    header.require_compressed(image, reach.compressed)?;

    let (name_offset, name_bytes) = (be(&bytes[8..16]), be(&bytes[16..20]));
    if name_offset == 0 || name_bytes == 0 {
        return Ok(None);
    }
    let name = image.read("its backing file's name", name_offset, name_bytes.min(1023))?;
    Ok(Some(External::Backing(
        String::from_utf8_lossy(&name).into(),
    )))
}

impl Header {
    fn has(&self, feature: u64) -> bool {
        self.features & feature != 0
    }

    fn cluster(&self) -> u64 {
        1 << self.cluster_bits
    }

    fn walk(&self, image: &Image, l1: &[u8]) -> Result<Reach> {
        let cluster = self.cluster();
        let entry_bytes = if self.has(EXTENDED_L2) { 16 } else { 8 };
        let offsets = l1.chunks_exact(8).map(|entry| be(entry) & OFFSET_MASK);
        let tables = (0..).zip(offsets).filter(|&(_, offset)| offset != 0);
        let mut reach = Reach::default();
        for (walked, (index, offset)) in tables.enumerate() {
            let table = image.read("an L2 table", offset, cluster)?;
            image.require_room_for(walked, cluster)?;
            let first: u64 = index * (cluster / entry_bytes);
            for (number, entry) in (first..).zip(table.chunks_exact(entry_bytes as usize)) {
                let in_disk = self.size.saturating_sub(number.saturating_mul(cluster));
                if in_disk > 0 {
                    self.add_entry(&mut reach, entry, in_disk);
                }
            }
        }
        Ok(reach)
    }

    /// `in_disk` is the distance from the cluster's start to the disk's end.
    fn add_entry(&self, reach: &mut Reach, entry: &[u8], in_disk: u64) {
        let word = be(&entry[..8]);
        if word & COMPRESSED != 0 {
            let offset_bits = 62 - (self.cluster_bits - 8);
            let start = word & ((1 << offset_bits) - 1);
            let sectors = ((word & (COMPRESSED - 1)) >> offset_bits) + 1;
            let end = (start / SECTOR_BYTES + sectors) * SECTOR_BYTES;
            reach.compressed = reach.compressed.max((start, end));
            return;
        }
        let used = if self.has(EXTENDED_L2) {
            let allocated = be(&entry[12..16]) as u32;
            (SUBCLUSTERS - u64::from(allocated.leading_zeros())) * self.cluster() / SUBCLUSTERS
        } else if word & READS_AS_ZERO == 0 && word != 0 {
            self.cluster()
        } else {
            0
        };
        if used > 0 {
            reach.plain_end = reach
                .plain_end
                .max((word & OFFSET_MASK) + used.min(in_disk));
        }
    }

    /// A compressed cluster's length is given in sectors, and the file may rightly end inside the
    /// last of them. Only unpacking the cluster tells.
    fn require_compressed(&self, image: &Image, (start, end): (u64, u64)) -> Result<()> {
        if end <= image.length {
            return Ok(());
        }
        image.require("its data", start, 1)?;
        let stored = image.read("its data", start, image.length - start)?;
        let decoder: Box<dyn Read> = match self.has(ZSTD) {
            true => Box::new(zstd::Decoder::with_buffer(&stored[..])?),
            false => Box::new(flate2::bufread::DeflateDecoder::new(&stored[..])),
        };
        match io::copy(&mut decoder.take(self.cluster()), &mut io::sink()) {
            Ok(length) if length == self.cluster() => Ok(()),
            _ => image.require("its data", 0, end),
        }
    }
}
