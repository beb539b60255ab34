//! VirtualBox's VDI: a header, a block map, and the allocated blocks end to end.

use super::{Error, Image, Result, le};

const UNDO: u64 = 3;
const DIFFERENCING: u64 = 4;

pub fn vet(image: &Image) -> Result<()> {
    let header = image.read("its header", 0, 512)?;
    let field = |at: usize| le(&header[at..at + 4]);
    if matches!(field(0x4c), UNDO | DIFFERENCING) {
        return Err(Error::Differencing);
    }
    let (map_offset, data_offset) = (field(0x154), field(0x158));
    let (block_bytes, blocks, allocated) = (field(0x178), field(0x180), field(0x184));
    image.require("its block map", map_offset, 4 * blocks)?;
    match allocated {
        0 => Ok(()),
        _ => image.require("its data", data_offset, allocated * block_bytes),
    }
}
