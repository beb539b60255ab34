//! Copies a stream to a temporary file, for the formats that cannot be read front to back.
//!
//! The file is sparse and has no name, so nothing can be left behind. It stays in proportion to
//! the input, and never takes the last of the folder's room.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use nix::sys::statvfs::fstatvfs;

use super::meter::Meter;
use super::stream::{Source, Stream, read_up_to};
use super::{Error, Result, is_zero};
use crate::format::{FRAME_BYTES, MAX_DISK_BYTES};
use crate::util::scratch_folder;
use crate::util::size::Size;

/// The copy may hold this much data, and this many times the input besides. Real images shrink to
/// a tenth at best, their zeros aside.
const ALLOWED_BYTES: u64 = 512 << 20;
const ALLOWED_RATIO: u64 = 200;
/// What is left free for other programs. In a small file system it is a tenth.
const RESERVE_BYTES: u64 = 256 << 20;

pub fn copy(mut stream: Stream<'_>, meter: &Meter<'_>) -> Result<File> {
    let folder = scratch_folder();
    let no_room = |error: io::Error| {
        let folder = folder.display();
        Error::Refused(format!("cannot copy it to {folder}: {error}; set TMPDIR"))
    };
    let file = tempfile::tempfile_in(&folder).map_err(no_room)?;
    let (mut length, mut written) = (0, 0);
    loop {
        length += stream.skip_zeros(FRAME_BYTES as u64);
        let data = read_up_to(&mut stream, FRAME_BYTES)?;
        if data.is_empty() {
            file.set_len(length).map_err(no_room)?;
            return Ok(file);
        } else if !is_zero(&data) {
            written += data.len() as u64;
            require_proportion(written, meter.input_bytes())?;
            require_room(&file).map_err(no_room)?;
            file.write_all_at(&data, length).map_err(no_room)?;
        }
        length += data.len() as u64;
        if length > 2 * MAX_DISK_BYTES {
            return Err(Error::NotADisk("larger than any disk of 16 TiB".into()));
        }
    }
}

fn require_proportion(written: u64, input: u64) -> Result<()> {
    if written.saturating_sub(ALLOWED_BYTES) / ALLOWED_RATIO <= input {
        return Ok(());
    }
    Err(Error::Refused(format!(
        "{} of it unpack to over {}, which is past the limit for a temporary copy; \
         if you trust it, unpack it first",
        Size(input),
        Size(written),
    )))
}

fn require_room(file: &File) -> io::Result<()> {
    // Some file systems do not tell, or tell zeros.
    let Ok(space) = fstatvfs(file) else {
        return Ok(());
    };
    let bytes = |blocks: u64| blocks.saturating_mul(space.fragment_size());
    match bytes(space.blocks_available()) < RESERVE_BYTES.min(bytes(space.blocks()) / 10) {
        true => Err(io::Error::other("it is nearly full")),
        false => Ok(()),
    }
}
