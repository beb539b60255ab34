//! Reads raw disks and fixed VHDs, which are a raw disk and a footer. A stream needs no temporary
//! copy: its last sector is held back until its end shows which of the two it is.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use nix::errno::Errno;
use nix::unistd::{Whence, lseek};

use super::detect::{self, HEAD_BYTES};
use super::pipeline::{CHUNK_BYTES, Sink};
use super::ranges::DataRanges;
use super::stream::{Source, Stream, read_up_to};
use super::vet::{partitions, vhd};
use super::{Error, Format, Options, Result, is_zero};
use crate::catalog::require_valid_size;
use crate::format::SECTOR_BYTES;

const SECTOR: usize = SECTOR_BYTES as usize;

/// Returns the disk's size and format. The file's holes are never read.
pub fn read_file(mut file: File, options: &Options, sink: &Sink) -> Result<(u64, Format)> {
    let modified = file.metadata()?.modified()?;
    let length = file.seek(SeekFrom::End(0))?;
    let head = read_range(&file, 0..length.min(HEAD_BYTES as u64))?;
    let tail = read_range(&file, length.saturating_sub(SECTOR_BYTES)..length)?;
    let (data_length, format) = measure(&head, &tail, length, options)?;

    let data = find_data(&file, data_length)?;
    sink.progress().stage("importing", Some(data.bytes()));
    let file = Arc::new(file);
    for range in data.split(CHUNK_BYTES as u64) {
        let (file, offset, bytes) = (Arc::clone(&file), range.start, range.end - range.start);
        sink.submit_blocking(offset, move || {
            let chunk = read_range(&file, range);
            if file.metadata()?.modified()? != modified {
                return Err(Error::Changed);
            }
            Ok(whole_sectors(chunk?))
        })?;
        sink.progress().advance(bytes);
    }
    Ok((data_length.next_multiple_of(SECTOR_BYTES), format))
}

/// Returns the disk's size and format.
pub fn read_stream(
    mut stream: Stream<'_>,
    options: &Options,
    sink: &Sink,
) -> Result<(u64, Format)> {
    let submit = |offset, chunk: Vec<u8>| match is_zero(&chunk) {
        true => Ok(()),
        false => sink.submit_blocking(offset, move || Ok(whole_sectors(chunk))),
    };
    let mut pending = read_up_to(&mut stream, CHUNK_BYTES + SECTOR)?;
    let head = pending[..pending.len().min(HEAD_BYTES)].to_vec();
    let mut offset = 0;
    while pending.len() == CHUNK_BYTES + SECTOR {
        if is_zero(&pending) {
            // These zeros serve as well for the last of a hole as for its first.
            offset += stream.skip_zeros(CHUNK_BYTES as u64);
        }
        let next = read_up_to(pending[CHUNK_BYTES..].chain(&mut stream), pending.len())?;
        pending.truncate(CHUNK_BYTES);
        submit(offset, std::mem::replace(&mut pending, next))?;
        offset += CHUNK_BYTES as u64;
        require_valid_size(offset)?;
    }
    let tail = &pending[pending.len().saturating_sub(SECTOR)..];
    let (data_length, format) = measure(&head, tail, offset + pending.len() as u64, options)?;
    pending.truncate((data_length - offset) as usize);
    submit(offset, pending)?;
    Ok((data_length.next_multiple_of(SECTOR_BYTES), format))
}

/// How much of a file is the disk, and the file's format. `tail` is its last 512 bytes.
fn measure(head: &[u8], tail: &[u8], length: u64, options: &Options) -> Result<(u64, Format)> {
    let asked = options.format;
    if asked != Some(Format::Raw) {
        if let Some(size) = vhd::fixed_size(tail, length)? {
            require_valid_size(size)?;
            return Ok((size, Format::Vhd));
        } else if asked == Some(Format::Vhd) {
            return Err(Error::CutOff("it does not end in a VHD footer".into()));
        }
        detect::refuse_by_tail(tail)?;
        judge_content(head, length, options)?;
    }
    require_valid_size(length.next_multiple_of(SECTOR_BYTES))?;
    if !length.is_multiple_of(SECTOR_BYTES) {
        tracing::warn!(
            length,
            "the file ends inside a sector, which is filled up with zeros"
        );
    }
    Ok((length, Format::Raw))
}

fn judge_content(head: &[u8], length: u64, options: &Options) -> Result<()> {
    match partitions::least_length(head).filter(|&end| end > length) {
        Some(end) if options.digests.is_empty() => {
            return Err(Error::CutOff(format!(
                "its contents reach to byte {end}, but it has only {length} \
                 (with its published digest, or --format raw, it would be taken as it is)"
            )));
        }
        // OpenWrt, for one, leaves out the unused end of its last partition.
        Some(end) => tracing::warn!(
            "its contents reach past its end; give its volumes a --size of at least {end}"
        ),
        None if !detect::has_known_content(head) => tracing::warn!(
            "it holds no partition table or file system that foreblk knows, and is taken for a \
             raw disk; --format raw says that it is one"
        ),
        None => {}
    }
    Ok(())
}

pub fn find_data(file: &File, length: u64) -> io::Result<DataRanges> {
    let seek = |from: u64, whence| lseek(file, from.cast_signed(), whence).map(i64::cast_unsigned);
    let (mut data, mut end) = (DataRanges::new(length), 0);
    while end < length {
        let range = match seek(end, Whence::SeekData) {
            Ok(start) => start..seek(start, Whence::SeekHole)?,
            Err(Errno::ENXIO) => break,
            // Block devices and some file systems cannot tell.
            Err(_) => end..length,
        };
        end = range.end;
        data.add(range);
    }
    Ok(data)
}

pub fn read_range(file: &File, range: Range<u64>) -> io::Result<Vec<u8>> {
    let mut data = vec![0; (range.end - range.start) as usize];
    file.read_exact_at(&mut data, range.start)?;
    Ok(data)
}

pub fn whole_sectors(mut chunk: Vec<u8>) -> Vec<u8> {
    chunk.resize(chunk.len().next_multiple_of(SECTOR), 0);
    chunk
}
