//! VHD, after Microsoft's "Virtual Hard Disk Image Format Specification". Every VHD ends in a
//! footer, so one that has lost its end has lost that.

use super::{Error, Image, Result, be};
use crate::import::detect::VHD_MAGIC;

const FOOTER_BYTES: u64 = 512;
const FIXED: u64 = 2;
const DIFFERENCING: u64 = 4;

fn kind(footer: &[u8]) -> u64 {
    be(&footer[60..64])
}

pub fn vet(image: &Image) -> Result<()> {
    let tail = image.read_back("its footer", FOOTER_BYTES, FOOTER_BYTES)?;
    // The copy at the start of a dynamic disk does not count. Before 2004 a footer had 511 bytes.
    let at = [0, 1]
        .into_iter()
        .find(|&at| tail[at..].starts_with(VHD_MAGIC));
    let Some(at) = at.filter(|_| image.length > FOOTER_BYTES) else {
        return Err(Error::CutOff("it does not end in a VHD footer".into()));
    };
    // QEMU would read the parent's share of the disk as zeros.
    let first = image.read("its header", 0, FOOTER_BYTES)?;
    let copy = first.starts_with(VHD_MAGIC).then(|| kind(&first));
    if kind(&tail[at..]) == DIFFERENCING || copy == Some(DIFFERENCING) {
        return Err(Error::Differencing);
    }
    Ok(())
}

/// The size of the disk, if `tail`, the last 512 of `length` bytes, is a fixed VHD's footer.
pub fn fixed_size(tail: &[u8], length: u64) -> Result<Option<u64>> {
    let Some(at) = tail
        .windows(VHD_MAGIC.len())
        .position(|bytes| bytes == VHD_MAGIC)
    else {
        return Ok(None);
    };
    let footer = &tail[at..];
    let size = length - footer.len() as u64;
    if !size.is_multiple_of(FOOTER_BYTES) {
        return Ok(None);
    } else if at > 1 || footer.len() < 511 {
        return Err(Error::CutOff("it ends inside its VHD footer".into()));
    } else if kind(footer) != FIXED || be(&footer[48..56]) > size {
        let problem = "it ends in a VHD footer that does not fit it; \
                       if it is a raw disk, pass --format raw";
        return Err(Error::Damaged(problem.into()));
    }
    Ok(Some(size))
}
