//! Keeps zeros out of files.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use super::is_zero;

/// Writes `data` to a part of a file that is all zeros, and leaves a hole for each page of zeros.
pub fn write_sparse(file: &File, offset: u64, data: &[u8]) -> io::Result<()> {
    const HOLE_BYTES: usize = 4096;
    let zero: Vec<bool> = data.chunks(HOLE_BYTES).map(is_zero).collect();
    let mut from = 0;
    for alike in zero.chunk_by(PartialEq::eq) {
        let to = data.len().min(from + alike.len() * HOLE_BYTES);
        if !alike[0] {
            file.write_all_at(&data[from..to], offset + from as u64)?;
        }
        from = to;
    }
    Ok(())
}
